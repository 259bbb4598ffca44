"""Checks a table's cells against the declared columns, whatever their source."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from keyfold.stats._columns import Category, Columns, Number
from keyfold.stats._reading.category_column import categorical
from keyfold.stats._reading.cells import Floats, RawTable
from keyfold.stats._reading.number_column import NumberColumn
from keyfold.stats._reading.problems import CellError, TableError


def convert(table: RawTable, columns: Columns) -> pd.DataFrame:
    """The declared columns with their types, or raises `TableError` for a bad cell."""
    numbers: dict[str, NumberColumn] = {}
    for name, column in columns.items():
        if isinstance(column, Number):
            with _located(table, name):
                numbers[name] = NumberColumn(table.cells[name], column)
    marks = {mark for it in numbers.values() for mark in it.decimal_marks()}
    if not marks and table.decimal_point:
        marks = {"."}

    checked: dict[str, Floats | pd.Categorical] = {}
    for name, column in columns.items():
        with _located(table, name):
            if isinstance(column, Category):
                checked[name] = categorical(table.cells[name], column)
            else:
                checked[name] = numbers.pop(name).values(marks)
    if table.may_have_totals and _ends_with_sums(list(checked.values())):
        last = len(next(iter(checked.values()))) - 1
        raise TableError(
            f"{table.place(last)} holds the sums of the rows above it: delete it, or move"
            " it up if it is a record"
        )
    return pd.DataFrame(checked, copy=False)


@contextmanager
def _located(table: RawTable, name: str) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise TableError(
            f"{table.place(error.position)}, column {name!r}: {error.fault}"
        ) from None


def _ends_with_sums(columns: list[Floats | pd.Categorical]) -> bool:
    """Whether the last row is a footer that has no label, and fits the declared ranges."""
    categories = [it for it in columns if isinstance(it, pd.Categorical)]
    if len(columns[0]) < 3 or any(it.codes[-1] >= 0 for it in categories):
        return False
    terms = 0
    for values in columns:
        if isinstance(values, np.ndarray) and not np.isnan(values[-1]):
            above = np.nan_to_num(values[:-1])
            if not np.isclose(values[-1], above.sum(), rtol=1e-6, atol=0):
                return False
            terms += max(int(np.count_nonzero(above)) - 1, 0)
    # A few small numbers, such as 1, 2 and 3, add up by chance.
    return terms >= (2 if categories else 4)
