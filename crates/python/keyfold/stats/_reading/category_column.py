"""Matches the cells of a category column to its declared values."""

import numbers
import re
from decimal import Decimal

import numpy as np
import pandas as pd

from keyfold.stats._columns import MAX_MAGNITUDE, Category
from keyfold.stats._reading.cells import Cells, Codes, distinct_texts, first, is_null
from keyfold.stats._reading.numerals import readings
from keyfold.stats._reading.problems import CellError
from keyfold.stats._reading.spelling import fold_name, fold_value, is_missing, quote

_MISSING = -1
_UNMATCHED = -2
# A spreadsheet saves TRUE and FALSE in its own language.
_FLAGS = dict.fromkeys(
    ["true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"], True
) | dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar"], False)
_ANSWERS = dict.fromkeys(["yes", "y", "t"], True) | dict.fromkeys(
    ["no", "n", "f"], False
)


def categorical(cells: Cells, column: Category) -> pd.Categorical:
    """The cells as declared values, or raises `CellError` for the first that is not one."""
    matcher = Matcher(column)
    codes, distinct = distinct_cells(cells)
    # The extra entry at the end is for the code -1.
    table = np.full(len(distinct) + 1, _MISSING, dtype=np.int16)
    for index, cell in enumerate(distinct):
        matches = matcher.matches(cell)
        table[index] = matches[0] if len(matches) == 1 else _UNMATCHED
        # A DataFrame's own categories may be unused, and are in no order of appearance.
        if len(matches) != 1 and not isinstance(cells.dtype, pd.CategoricalDtype):
            break
    matched = table[codes]
    if (unmatched := matched == _UNMATCHED).any():
        position = first(unmatched)
        raise CellError(position, matcher.fault(distinct[codes[position]]))
    dtype = pd.CategoricalDtype(list(column.values))
    return pd.Categorical.from_codes(matched, dtype=dtype, validate=False)


def distinct_cells(cells: Cells) -> tuple[Codes, list[object]]:
    """Each cell's code, or -1 for none, and the cells that the codes stand for."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.cat.codes.to_numpy(), list(cells.cat.categories)
    if cells.dtype.kind in "iufb":
        # Readers of SAS and FITS files give big-endian numbers, which pandas cannot hash.
        if isinstance(cells.dtype, np.dtype) and not cells.dtype.isnative:
            cells = cells.astype(cells.dtype.newbyteorder())
        codes, values = cells.factorize()
        return codes, list(values.tolist())
    if cells.dtype == object and (shared := _shared_objects(cells)) is not None:
        codes, distinct = _distinct_objects(shared[1])
        return codes[shared[0]], distinct
    return _distinct_objects(cells)


def _shared_objects(cells: Cells) -> "tuple[Codes, Cells] | None":
    """Groups cells that are the very same object, as pandas' readers make equal cells.

    Comparing their addresses is several times faster than comparing their text.
    """
    objects = cells.to_numpy()
    if len(set(map(id, objects[:1000]))) > 500:
        return None
    codes, addresses = pd.factorize(np.frombuffer(objects.tobytes(), dtype=np.intp))
    positions = np.empty(len(addresses), dtype=np.intp)
    positions[codes] = np.arange(len(codes))
    return codes, cells.iloc[positions]


def _distinct_objects(cells: Cells) -> tuple[Codes, list[object]]:
    if (encoded := distinct_texts(cells)) is not None:
        return encoded[0], encoded[1].to_pylist()
    seen: dict[object, int] = {}
    distinct: list[object] = []
    listed = []
    for cell in cells.tolist():
        # Other objects may not be hashable. The type keeps True apart from 1.
        key = (type(cell), cell) if isinstance(cell, str | int | float) else id(cell)
        code = seen.setdefault(key, len(distinct))
        if code == len(distinct):
            distinct.append(cell)
        listed.append(code)
    return np.array(listed, dtype=np.intp), distinct


class Matcher:
    """Finds the declared values that a cell can mean, by their positions."""

    def __init__(self, column: Category) -> None:
        self._column = column
        self._by_text = {fold_value(str(v)): i for i, v in enumerate(column.values)}
        self._flags = {v: i for i, v in enumerate(column.values) if isinstance(v, bool)}
        self._whole: dict[float, list[int]] = {}
        self._fractional: dict[float, list[int]] = {}
        for index, value in enumerate(column.values):
            if isinstance(value, int) or re.fullmatch("-?[0-9]{1,15}", value):
                self._whole.setdefault(int(value), []).append(index)
            elif re.fullmatch(r"-?[0-9]+\.[0-9]+", value):
                self._fractional.setdefault(float(value), []).append(index)

    def matches(self, cell: object) -> list[int]:
        if is_null(cell):
            return [_MISSING]
        if isinstance(cell, str):
            return self._from_text(cell)
        if isinstance(cell, bool | np.bool_):
            return self._from_text(str(cell))
        if isinstance(cell, Decimal) and cell.is_finite():
            cell = float(cell)
        if isinstance(cell, np.timedelta64) or not isinstance(cell, numbers.Real):
            return []
        if isinstance(cell, int) and abs(cell) > MAX_MAGNITUDE:
            return []
        # A stored number has lost its zeros, so it may be the code "01" or "1.10".
        number = float(cell)
        return self._whole.get(number, []) + self._fractional.get(number, [])

    def _from_text(self, text: str) -> list[int]:
        folded = fold_value(text)
        if folded in self._by_text:
            return [self._by_text[folded]]
        if is_missing(text):
            return [_MISSING]
        if folded in _FLAGS:
            spelt = self._by_text.get(str(_FLAGS[folded]).lower())
            return self._whole.get(_FLAGS[folded], []) if spelt is None else [spelt]
        if folded in _ANSWERS and _ANSWERS[folded] in self._flags:
            return [self._flags[_ANSWERS[folded]]]
        # Text keeps its zeros, and the code "250.00" is not the code "250.0".
        if folded.replace(",", ".") in self._by_text and len(readings(text)) == 1:
            return [self._by_text[folded.replace(",", ".")]]
        return [i for it in sorted(readings(text)) for i in self._whole.get(it, [])]

    def fault(self, cell: object) -> str:
        """Why a cell has no match or several, and the remedy."""
        values = self._column.values
        if matches := self.matches(cell):
            options = " or ".join(quote(values[it]) for it in matches[:2])
            return (
                f"{quote(cell)} may be {options}: write it as text, as it is declared"
            )
        if isinstance(cell, str) and fold_name(cell) == fold_name(self._column.name):
            return (
                f"{quote(cell)} repeats the header: delete the row, and keep one table in"
                " a file"
            )
        listed = ", ".join(map(quote, values[:10])) + (", ..." if values[10:] else "")
        remedy = "replace it with one of them, or empty the cell"
        if isinstance(cell, str) and not cell.isascii():
            remedy += ". If its letters look wrong here, save the file as UTF-8"
        return f"{quote(cell)} is not one of the declared values {listed}: {remedy}"
