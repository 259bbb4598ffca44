"""The columns that a study declares, as an analyst writes them and as they travel."""

import math
import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from keyfold.errors import SettingError
from keyfold.stats._reading.spelling import fold_name, fold_value, quote

MAX_COLUMNS = 200
MAX_VALUES = 200
MAX_CHARACTERS = 100
#: Whole numbers up to here are exact in float64, and in any reader of JSON.
MAX_MAGNITUDE = 10**15


@dataclass(frozen=True)
class Number:
    """A column of numbers from `min` to `max`, both included."""

    name: str
    min: float
    max: float


@dataclass(frozen=True)
class Category:
    """A column whose cells each hold one of `values`."""

    name: str
    values: tuple[str | int | bool, ...]


Column: TypeAlias = Number | Category
Columns: TypeAlias = dict[str, Column]

_NUMBER = '{"type": "number", "min": 0, "max": 120}'
_CATEGORY = '{"type": "category", "values": ["f", "m"]}'


def parse(declared: object) -> Columns:
    """Checks a dict from names to descriptions, or raises `SettingError`."""
    if not isinstance(declared, Mapping):
        raise SettingError(
            f'columns must be a dict such as {{"age": {_NUMBER}}}, not {quote(declared)}'
        )
    return _columns(list(declared.items()))


def to_json(columns: Columns) -> list[dict[str, Any]]:
    """The columns as a list, which keeps their order where an object's keys are sorted."""
    return [
        {"name": it.name, "type": "number", "min": it.min, "max": it.max}
        if isinstance(it, Number)
        else {"name": it.name, "type": "category", "values": list(it.values)}
        for it in columns.values()
    ]


def from_json(data: object) -> Columns:
    """Reverses `to_json`. The data comes from a server, so it gets every check of `parse`."""
    if not isinstance(data, list) or not all(isinstance(it, dict) for it in data):
        raise SettingError(
            "the study's columns are not a list of objects: ask its analyst to create it"
            " with keyfold.stats"
        )
    return _columns(
        [(it.get("name"), {k: v for k, v in it.items() if k != "name"}) for it in data]
    )


def _columns(pairs: list[tuple[object, object]]) -> Columns:
    if not 1 <= len(pairs) <= MAX_COLUMNS:
        raise SettingError(f"declare from 1 to {MAX_COLUMNS} columns, not {len(pairs)}")
    columns: Columns = {}
    seen: dict[str, str] = {}
    for given, description in pairs:
        name = _text("a column's name", given)
        key = fold_name(name)
        if not key:
            raise SettingError(f"the name {name!r} is only spacing: add a letter")
        if key in seen:
            raise SettingError(
                f"the columns {seen[key]!r} and {name!r} are the same but for case or"
                " spacing, which a header may change: rename one"
            )
        seen[key] = name
        columns[name] = _column(name, description)
    return columns


def _column(name: str, description: object) -> Column:
    kind = description.get("type") if isinstance(description, Mapping) else None
    if isinstance(description, Mapping) and isinstance(kind, str):
        if kind == "number":
            _check_keys(name, description, ("type", "min", "max"), _NUMBER)
            return _number(name, description["min"], description["max"])
        if kind == "category":
            _check_keys(name, description, ("type", "values"), _CATEGORY)
            return _category(name, description["values"])
    raise SettingError(
        f'column {name!r} needs the type "number" or "category": describe it like'
        f" {_NUMBER} or {_CATEGORY}"
    )


def _check_keys(
    name: str, description: Mapping[Any, Any], keys: tuple[str, ...], example: str
) -> None:
    faults = [f"has the unknown key {quote(k)}" for k in description if k not in keys]
    faults += [f"lacks {key!r}" for key in keys if key not in description]
    if faults:
        raise SettingError(f"column {name!r} {faults[0]}: describe it like {example}")


def _number(name: str, least: object, most: object) -> Number:
    column = Number(name, _bound(name, "min", least), _bound(name, "max", most))
    if column.min >= column.max:
        raise SettingError(
            f"column {name!r} has min {least} and max {most}: make min less than max"
        )
    return column


def _bound(name: str, key: str, value: object) -> float:
    bound = math.nan
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        try:
            bound = float(value)
        except OverflowError:
            pass
    if not abs(bound) <= MAX_MAGNITUDE:
        raise SettingError(
            f"the {key} of column {name!r} must be a number from -1e15 to 1e15, not"
            f" {quote(value)}"
        )
    return bound


def _category(name: str, given: object) -> Category:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, str | bytes) or not isinstance(given, Sequence):
        raise SettingError(
            f"the values of column {name!r} must be a list, not {quote(given)}"
        )
    if not given or len(given[: MAX_VALUES + 1]) > MAX_VALUES:
        raise SettingError(
            f"column {name!r} must have from 1 to {MAX_VALUES} values: list them all, or"
            " merge the rare ones"
        )
    values = tuple(_value(name, it) for it in given)
    seen: dict[object, object] = {}
    for value in values:
        # The second key finds 1 beside True, which pandas takes for one category.
        keys = (fold_value(str(value)), value)
        for key in keys:
            if key in seen:
                raise SettingError(
                    f"column {name!r} has the values {seen[key]!r} and {value!r}, which"
                    " are the same but for case, spacing or type: keep one"
                )
        seen |= dict.fromkeys(keys, value)
    return Category(name, values)


def _value(name: str, value: object) -> str | int | bool:
    what = f"a value of column {name!r}"
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer) and abs(int(value)) <= MAX_MAGNITUDE:
        return int(value)
    if isinstance(value, str):
        return _text(what, value)
    raise SettingError(
        f"{what} must be text, True, False or a whole number from -1e15 to 1e15, not"
        f" {quote(value)}. Missing cells need no value"
    )


def _text(what: str, text: object) -> str:
    if not isinstance(text, str) or len(text) > MAX_CHARACTERS or not fold_value(text):
        raise SettingError(
            f"{what} must be text of 1 to {MAX_CHARACTERS} characters that is not blank,"
            f" not {quote(text)}"
        )
    if any(_is_control(it) for it in text):
        raise SettingError(f"{what}, {quote(text)}, has a control character: remove it")
    return str(text)


def _is_control(character: str) -> bool:
    """Whether a character could break or reorder a line of a log."""
    # Persian and Indic words need the two joiners.
    is_joiner = character in "\u200c\u200d"
    kind = unicodedata.category(character)
    return not is_joiner and kind in ("Cc", "Cf", "Cs", "Zl", "Zp")
