"""Which differences of spelling do not matter, and how a message quotes a cell."""

import re
import unicodedata

import numpy as np

_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")
_DASH = re.compile("[\u2010-\u2015\u2212]")
# Spacing between digits stays, since "1 2" is not "12".
_VALUE_SPACING = re.compile(r"(?<!\d) | (?!\d)")
# A hyphen at the end stays, since "CD4-" is not "CD4".
_NAME_SPACING = re.compile(r"_|(?<=\w)-(?=\w)")


def fold_value(text: str) -> str:
    """The form in which text is the same in any case, spacing and Unicode normal form."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).casefold()
        text = _DASH.sub("-", unicodedata.normalize("NFKC", text))
        text = text.replace("\u2019", "'")
    return _VALUE_SPACING.sub("", " ".join(text.lower().split()))


def fold_name(text: str) -> str:
    """As `fold_value`, for a header, where `_` and `-` also stand for a space."""
    return fold_value(_NAME_SPACING.sub(" ", text))


_MISSING = frozenset(
    ["", "-", "--", "---", ".", "..", "?", "\\n", "(blank)", "(null)", "<na>"]
    + ["na", "n/a", "n.a.", "nan", "nat", "null", "none", "missing", "unknown"]
    + ["notavailable", "notapplicable", "notrecorded", "k.a."]
    # Excel's #N/A, in English, German, Dutch, and Italian or Spanish.
    + ["#n/a", "#na", "#nv", "#n/b", "#n/d", "#null!"]
)


def is_missing(text: str) -> bool:
    """Whether this is a usual way to write that there is no value."""
    return fold_value(text) in _MISSING


def quote(value: object) -> str:
    """A short `repr`, in which nothing can act on a terminal or break a log's line."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, str):
        return repr(value) if len(value) <= 40 else f"{value[:40]!r}..."
    if value is None or isinstance(value, float):
        return repr(value)
    if isinstance(value, int):
        return repr(value) if abs(value) < 10**40 else "a number of over 40 digits"
    return f"a value of type {type(value).__name__}"
