"""The conditions in `where`, which are data and never expressions."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keyfold.errors import SettingError
from keyfold.stats import _checks
from keyfold.stats._columns import MAX_VALUES, Category, Column, Columns
from keyfold.stats._reading.spelling import quote

MAX_CONDITIONS = 20
_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_OPERATORS = ("==", "!=", *_ORDERINGS, "in", "not in")


@dataclass(frozen=True)
class Condition:
    """One test of one column."""

    column: Column
    operator: str
    #: One value, a tuple for `in` and `not in`, or `None` to test for a missing value.
    value: Any

    def __str__(self) -> str:
        if self.value is None:
            state = "missing" if self.operator == "==" else "not missing"
            return f"{self.column.name!r} is {state}"
        return f"{self.column.name!r} {self.operator} {self.to_json()[2]!r}"

    def to_json(self) -> list[Any]:
        return [self.column.name, self.operator, _checks.plain(self.value)]

    def passes(self, values: _checks.Floats) -> NDArray[np.bool_]:
        """Which values pass. A category's are its codes, and a missing one is NaN."""
        missing = np.isnan(values)
        if self.value is None:
            return missing if self.operator == "==" else ~missing
        if self.operator in _ORDERINGS:
            return np.asarray(_ORDERINGS[self.operator](values, self.value))
        wanted = self.value if isinstance(self.value, tuple) else (self.value,)
        if isinstance(self.column, Category):
            wanted = tuple(self.column.values.index(it) for it in wanted)
        found = np.isin(values, wanted)
        return found if self.operator in ("==", "in") else ~found & ~missing


def parse(where: object, columns: Columns) -> tuple[Condition, ...]:
    """Checks a list of `[column, operator, value]`."""
    if not isinstance(where, list) or not all(
        isinstance(it, list) and len(it) == 3 for it in where
    ):
        raise SettingError(
            "where must be a list of conditions, each a column, an operator and a value,"
            ' such as [("age", ">=", 50)]'
        )
    return tuple(
        _condition(columns[_checks.choice("a filter's column", name, columns)], *test)
        for name, *test in _checks.items("where", where, 0, MAX_CONDITIONS)
    )


def _condition(column: Column, given: object, value: object) -> Condition:
    test = _checks.choice("a filter's operator", given, _OPERATORS)
    if value is None and test in ("==", "!="):
        return Condition(column, test, None)
    if test in ("in", "not in"):
        values = _checks.items(f"the value after {test!r}", value, 1, MAX_VALUES)
        return Condition(column, test, tuple(_value(column, it) for it in values))
    if test in _ORDERINGS and isinstance(column, Category):
        raise SettingError(
            f"the category {column.name!r} has no order: use ==, !=, in or not in"
        )
    return Condition(column, test, _value(column, value))


def _value(column: Column, value: Any) -> object:
    if not isinstance(column, Category):
        return _checks.number(f"a filter's value for {column.name!r}", value)
    if value not in column.values:
        raise SettingError(
            f"column {column.name!r} has no value {quote(value)}: choose from"
            f" {', '.join(map(repr, column.values))}"
        )
    return column.values[column.values.index(value)]
