"""Converts each cell on its own and refuses none, as a private study needs.

The server chooses the declarations, so a refusal would tell it that some cell does not fit them.
And if one cell decided how others are read, one record could move a sum by more than its bound.
"""

import logging
import math
import numbers
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keyfold._units import unit_numbers
from keyfold.stats._columns import Category, Columns, Number
from keyfold.stats._reading.category_column import Matcher, distinct_cells
from keyfold.stats._reading.cells import Floats, RawTable, first, is_null
from keyfold.stats._reading.number_column import FLAGS
from keyfold.stats._reading.numerals import readings
from keyfold.stats._reading.spelling import fold_value, is_missing

#: Stands for a cell that is neither missing nor usable.
_UNREADABLE = math.inf
_log = logging.getLogger("keyfold")


def convert(table: RawTable, columns: Columns) -> pd.DataFrame:
    """The declared columns with their types. The site's operator is warned of each bad cell."""
    return pd.DataFrame(
        {
            name: _categories(table, it)
            if isinstance(it, Category)
            else _numbers(table, it)
            for name, it in columns.items()
        },
        copy=False,
    )


def units(table: RawTable, name: str) -> NDArray[np.int64]:
    """Each row's unit, from the column of ids. A row without one has `NO_ID`."""
    ids = [_id(it) for it in table.cells[name].tolist()]
    is_absent = np.array([it is None for it in ids], np.bool_)
    _warn(table, name, is_absent, "have no id, so their rows are left out")
    return np.array(unit_numbers(name, ids), np.int64)


def _id(cell: object) -> Hashable:
    """As text, since a sheet may hold one id both as a number and as text."""
    cell = _decoded(cell)
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        cell = int(cell)
    return None if is_null(cell) or is_missing(str(cell)) else str(cell).strip()


def _categories(table: RawTable, column: Category) -> pd.Categorical:
    matcher = Matcher(column)

    def code(cell: object) -> float:
        with suppress(OverflowError):
            if len(matches := matcher.matches(_decoded(cell))) == 1:
                return matches[0]
        return _UNREADABLE

    codes, distinct = distinct_cells(table.cells[column.name])
    # The extra entry at the end is for the code -1.
    found = np.array([*map(code, distinct), -1], np.float64)[codes]
    is_bad = np.isinf(found)
    _warn(table, column.name, is_bad, "are not declared values, and count as missing")
    dtype = pd.CategoricalDtype(list(column.values))
    matched = np.where(is_bad, -1, found).astype(np.int16)
    return pd.Categorical.from_codes(matched, dtype=dtype, validate=False)


def _numbers(table: RawTable, column: Number) -> Floats:
    cells = table.cells[column.name]
    if cells.dtype.kind in "iuf" and isinstance(cells.dtype, np.dtype):
        values = cells.to_numpy(np.float64)
    else:
        codes, distinct = distinct_cells(cells)
        read = [_number(_decoded(it), column, table.decimal_point) for it in distinct]
        values = np.array([*read, np.nan])[codes]
    is_outside = (values < column.min) | (values > column.max)
    # In an indicator, a code such as 9 is no nearer to yes than to no.
    is_bad = is_outside if _is_indicator(column) else np.isinf(values)
    for cells_meant, fate in [
        (is_bad, "are not usable numbers, and count as missing"),
        (is_outside & ~is_bad, "are outside the range, and count as its nearer end"),
    ]:
        _warn(table, column.name, cells_meant, fate)
    return np.where(is_bad, np.nan, values.clip(column.min, column.max))


def _number(cell: object, column: Number, decimal_point: bool) -> float:
    if is_null(cell):
        return math.nan
    if isinstance(cell, str | bool | np.bool_):
        return _from_text(str(cell), column, decimal_point)
    if isinstance(cell, numbers.Real | Decimal) and not isinstance(
        cell, np.timedelta64
    ):
        with suppress(OverflowError, ValueError):
            return float(cell)
    return _UNREADABLE


def _from_text(text: str, column: Number, decimal_point: bool) -> float:
    found = sorted(readings(text), key=abs)
    if len(found) > 1:
        # Such as "1.234", whose smaller reading takes the mark to be decimal.
        fitting = [it for it in found if column.min <= it <= column.max]
        found = found[:1] if decimal_point and "." in text else fitting
    if len(found) == 1:
        return found[0]
    if _is_indicator(column) and fold_value(text) in FLAGS:
        return FLAGS[fold_value(text)]
    return math.nan if is_missing(text) else _UNREADABLE


def _is_indicator(column: Number) -> bool:
    return (column.min, column.max) == (0, 1)


def _decoded(cell: object) -> object:
    """Arrow takes bytes for text only if all of a column is text, so here they always are."""
    is_bytes = isinstance(cell, bytes | bytearray | memoryview)
    return str(cell, errors="replace") if is_bytes else cell  # type: ignore[call-overload]


def _warn(table: RawTable, name: str, cells: NDArray[np.bool_], fate: str) -> None:
    if cells.any():
        _log.warning(
            "Column %r: %d of the cells %s. The first is in %s. The study is not told",
            name,
            cells.sum(),
            fate,
            table.place(first(cells)),
        )
