"""Turns the cells of a number column into float64, within its declared range."""

import datetime
import math
import numbers
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]

from keyfold.stats._columns import Number
from keyfold.stats._reading.cells import (
    Cells,
    Codes,
    Floats,
    distinct_texts,
    first,
    is_null,
)
from keyfold.stats._reading.numerals import OTHER_MARK, Numerals, readings
from keyfold.stats._reading.problems import CellError
from keyfold.stats._reading.spelling import fold_name, fold_value, is_missing, quote

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}|(\d+days?,)?\d+:\d\d|\d+-[a-z]{3}$")
_DATE_FAULT = "is a date or a time: replace it with a number, such as a count of days"
FLAGS = {"true": 1.0, "false": 0.0}


class NumberColumn:
    """A column in two steps, since its decimal mark may depend on the other columns."""

    def __init__(self, cells: Cells, column: Number) -> None:
        self._cells, self._column = cells, column
        # Only in an indicator is it plain what True stands for.
        self._is_indicator = (column.min, column.max) == (0, 1)
        self._stored, encoded = self._split(cells)
        self._texts = None if encoded is None else (encoded[0], Numerals(encoded[1]))

    def decimal_marks(self) -> set[str]:
        """The decimal marks that this column's cells show to be in use."""
        if self._texts is None:
            return set()
        numerals = self._texts[1]
        return numerals.decimal_marks | {
            OTHER_MARK[m] for m in numerals.thousands_marks
        }

    def values(self, table_marks: set[str]) -> Floats:
        """The checked numbers. `table_marks` are the decimal marks of the whole table."""
        values = self._stored
        if self._texts is not None:
            codes, numerals = self._texts
            try:
                distinct = self._from_texts(numerals, table_marks)
            except CellError as error:
                raise CellError(first(codes == error.position), error.fault) from None
            values = np.where(codes < 0, values, np.append(distinct, np.nan)[codes])
        return self._within_range(values)

    def _split(self, cells: Cells) -> tuple[Floats, tuple[Codes, pa.Array] | None]:
        """The cells that are stored as numbers, and those that are text."""
        if cells.dtype.kind in "iuf" or (
            cells.dtype.kind == "b" and self._is_indicator
        ):
            if isinstance(cells.dtype, np.dtype):
                return cells.to_numpy(np.float64), None
            return cells.to_numpy(np.float64, na_value=np.nan), None
        stored = np.full(len(cells), np.nan)
        if (encoded := distinct_texts(cells)) is not None:
            return stored, encoded
        texts: list[str | None] = [None] * len(cells)
        for position, cell in enumerate(cells.tolist()):
            if type(cell) is float:
                stored[position] = cell
            elif isinstance(cell, str):
                texts[position] = cell.encode(errors="backslashreplace").decode()
            elif not is_null(cell):
                stored[position] = self._from_object(position, cell)
        if not any(texts):
            return stored, None
        return stored, distinct_texts(pd.Series(texts, dtype=object))

    def _from_object(self, position: int, cell: object) -> float:
        if isinstance(cell, bool | np.bool_):
            if self._is_indicator:
                return float(cell)
        elif isinstance(
            cell,
            datetime.date
            | datetime.time
            | datetime.timedelta
            | np.datetime64
            | np.timedelta64,
        ):
            raise CellError(position, f"{quote(str(cell))} {_DATE_FAULT}")
        elif isinstance(cell, numbers.Real | Decimal):
            try:
                return float(cell)
            except (OverflowError, ValueError):
                return math.inf
        raise CellError(position, f"{quote(cell)} is not a number: replace it with one")

    def _from_texts(self, numerals: Numerals, table_marks: set[str]) -> Floats:
        with_point, with_comma = numerals.read_with["."], numerals.read_with[","]
        values = np.where(np.isnan(with_point), with_comma, with_point)
        for index in map(int, np.flatnonzero(~numerals.is_number)):
            text = numerals.texts[index].as_py()
            if self._is_indicator and fold_value(text) in FLAGS:
                values[index] = FLAGS[fold_value(text)]
            elif not is_missing(text):
                raise CellError(index, f"{quote(text)} {self._fault(text)}")
        for mark, ambiguous in numerals.ambiguous.items():
            if not ambiguous.any():
                continue
            decimal = self._decimal_mark(numerals, mark, table_marks)
            if decimal is None:
                text = numerals.texts[first(ambiguous)].as_py()
                small, large = sorted(readings(text), key=abs)
                raise CellError(
                    first(ambiguous),
                    f"{quote(text)} may be {small:.3f} or {large:.0f}: save the column"
                    " without thousands separators, and with more or fewer than three"
                    " decimals",
                )
            values[ambiguous] = numerals.read_with[decimal][ambiguous]
        return values

    def _decimal_mark(
        self, numerals: Numerals, mark: str, table_marks: set[str]
    ) -> str | None:
        """The decimal mark for texts such as "1,234", with `mark` in them, if it is certain."""
        is_decimal = mark in numerals.decimal_marks
        is_thousands = mark in numerals.thousands_marks
        if is_decimal != is_thousands:
            return mark if is_decimal else OTHER_MARK[mark]
        if self.decimal_marks():
            return None
        # Other columns can show that a mark is decimal, but never that it separates
        # thousands: a table may join columns from systems with different decimal marks.
        if table_marks == {mark}:
            return mark
        # A column with three decimals throughout, such as birth weights in kilograms.
        as_thousands = numerals.read_with[OTHER_MARK[mark]]
        fits = (as_thousands >= self._column.min) & (as_thousands <= self._column.max)
        is_uniform = np.array_equal(numerals.ambiguous[mark], numerals.is_number)
        return mark if is_uniform and not fits.any() else None

    def _fault(self, text: str) -> str:
        folded = fold_value(text)
        if fold_name(text) == fold_name(self._column.name):
            return "repeats the header: delete the row, and keep one table in a file"
        if folded.lstrip("+-") in ("inf", "infinity", "\u221e"):
            return "is infinite: correct it, or empty the cell"
        if _DATE.match(folded):
            return _DATE_FAULT
        if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", folded):
            return "is not a number: if it is negative, write a minus sign before it"
        if folded.startswith("="):
            return "is a formula, which is never evaluated: save its value"
        return (
            "is not a number: write one without a unit or a sign such as < or %, or empty"
            " the cell"
        )

    def _within_range(self, values: Floats) -> Floats:
        least, most = self._column.min, self._column.max
        outside = (values < least) | (values > most)
        if outside.any() and str(self._cells.dtype).lower().startswith(
            ("float32", "float[")
        ):
            # The float32 nearest to a bound such as 0.1 may lie just beyond it.
            outside = (values < np.float32(least)) | (values > np.float32(most))
            values = values.clip(least, most) if not outside.any() else values
        if not outside.any():
            return values
        position = first(outside)
        cell = quote(self._cells.iloc[position])
        if np.isinf(values[position]):
            raise CellError(
                position, f"{cell} is infinite: correct it, or empty the cell"
            )
        count = int(outside.sum())
        others = f" ({count:,} cells of this column are)" if count > 1 else ""
        raise CellError(
            position,
            f"{cell} is outside the declared range of {least:.15g} to {most:.15g}{others}:"
            " check its unit, empty the cell if it stands for missing, or delete the row"
            " if it holds totals",
        )
