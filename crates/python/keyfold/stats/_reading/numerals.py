"""Reads numbers that are written as text, with either decimal mark."""

import re

import numpy as np
import pyarrow as pa  # type: ignore[import-untyped]
import pyarrow.compute as pc  # type: ignore[import-untyped]
from numpy.typing import NDArray

from keyfold.stats._reading.cells import Floats

OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u2009\u202f"
_APOSTROPHES = "'\u2019"
_PADDING = _SPACES + "\t\r\n\u200b\u200e\u200f\ufeff\u3000"
# East Asian keyboards type full-width digits. NFKC would also turn 10² into 102.
_NARROW = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}


def _pattern(decimal: str) -> str:
    """The grammar of a number with this decimal mark, for both `re` and Arrow."""
    mark, other = f"[{decimal}]", f"[{OTHER_MARK[decimal]}]"
    wholes = [
        "[0-9]+",
        *(
            f"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+"
            for separator in (other, f"[{_SPACES}]", f"[{_APOSTROPHES}]")
        ),
        # Lakhs and crores: 12,34,567.
        *(["[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"] if decimal == "." else []),
    ]
    plain = f"(?:[0-9]+(?:{mark}[0-9]*)?|{mark}[0-9]+)[eE][-+]?[0-9]+"
    grouped = f"(?:{'|'.join(wholes)})(?:{mark}[0-9]*)?"
    return f"^[-+\u2212]?(?:{plain}|{grouped}|{mark}[0-9]+)$"


_PATTERNS = {mark: _pattern(mark) for mark in OTHER_MARK}


def readings(text: str) -> set[float]:
    """The numbers that one text can mean: none, one, or two for such as "1,234"."""
    text = text.strip(_PADDING).translate(_NARROW).replace("\u2212", "-")
    return {
        float(re.sub(f"[^-+0-9eE{mark}]", "", text).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if re.match(pattern, text)
    }


class Numerals:
    """The distinct texts of one column, read once with each decimal mark."""

    def __init__(self, texts: pa.Array) -> None:
        self.texts = texts
        trimmed = pc.utf8_trim(texts, _PADDING)
        if pc.any(pc.match_substring_regex(trimmed, "[\uff0b-\uff19]")).as_py():
            trimmed = pa.array([it.translate(_NARROW) for it in trimmed.to_pylist()])
        #: For each decimal mark, what each text means, or NaN if it is then no number.
        self.read_with = {mark: _read(trimmed, mark) for mark in OTHER_MARK}
        valid = {mark: ~np.isnan(it) for mark, it in self.read_with.items()}
        self.is_number = valid["."] | valid[","]
        #: For each mark, the texts in which it may be decimal or may separate thousands.
        self.ambiguous: dict[str, NDArray[np.bool_]] = {}
        #: The marks that some text shows to be decimal, and to separate thousands.
        self.decimal_marks: set[str] = set()
        self.thousands_marks: set[str] = set()
        for mark, other in OTHER_MARK.items():
            has_mark = _mask(pc.match_substring(trimmed, mark))
            self.ambiguous[mark] = has_mark & valid[mark] & valid[other]
            if (has_mark & valid[mark] & ~valid[other]).any():
                self.decimal_marks.add(mark)
            if (has_mark & valid[other] & ~valid[mark]).any():
                self.thousands_marks.add(mark)


def _read(texts: pa.Array, decimal: str) -> Floats:
    valid = pc.match_substring_regex(texts, _PATTERNS[decimal])
    numbers = texts.filter(valid)
    separators = f"[{OTHER_MARK[decimal]}{_SPACES}{_APOSTROPHES}]"
    # Looking is several times faster than replacing, and most columns have none.
    if pc.any(pc.match_substring_regex(numbers, "[^-0-9" + decimal + "]")).as_py():
        numbers = pc.replace_substring_regex(numbers, separators, "")
        numbers = pc.replace_substring(numbers, "\u2212", "-")
    if decimal == ",":
        numbers = pc.replace_substring(numbers, ",", ".")
    values = np.full(len(texts), np.nan)
    values[_mask(valid)] = numbers.cast(pa.float64()).to_numpy()
    return values


def _mask(flags: pa.Array) -> NDArray[np.bool_]:
    return np.asarray(flags.to_numpy(zero_copy_only=False), dtype=np.bool_)
