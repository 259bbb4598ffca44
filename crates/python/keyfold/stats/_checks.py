"""Checks on JSON that may come from a server. Each raises `SettingError`."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from keyfold.errors import SettingError
from keyfold.stats._reading.spelling import quote

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]


def fields(what: str, data: object, *names: str) -> list[Any]:
    """The values of an object that has exactly these keys."""
    if not isinstance(data, dict) or data.keys() != set(names):
        raise SettingError(
            f"{what} must be an object with exactly the keys {list(names)}"
        )
    return [data[name] for name in names]


def choice(what: str, value: object, choices: Collection[str]) -> str:
    """Text that is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise SettingError(
            f"{what} cannot be {quote(value)}: choose from {', '.join(choices)}"
        )
    return value


def items(what: str, data: object, least: int, most: int) -> list[Any]:
    """A list of a bounded length."""
    if not isinstance(data, list) or not least <= len(data) <= most:
        size = least if least == most else f"{least} to {most}"
        found = len(data) if isinstance(data, list) else quote(data)
        raise SettingError(f"{what} must be a list of {size} items, not {found}")
    return data


def number(what: str, value: object) -> float:
    """A finite number."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        try:
            if math.isfinite(value):
                return float(value)
        except OverflowError:
            pass
    raise SettingError(f"{what} must be finite and a number, not {quote(value)}")


def reals(what: str, data: object, length: int) -> Floats:
    """A list of this many finite numbers."""
    return np.array([number(what, it) for it in items(what, data, length, length)])


def positives(what: str, data: object, length: int) -> Floats:
    """A list of this many numbers above zero."""
    values = reals(what, data, length)
    if (values <= 0).any():
        raise SettingError(f"{what} must be above zero")
    return values


def wholes(what: str, data: object, length: int, allowed: range) -> Integers:
    """A list of this many whole numbers, each in `allowed`."""
    values = items(what, data, length, length)
    if not all(type(it) is int and it in allowed for it in values):
        raise SettingError(
            f"{what} must be whole numbers from {allowed.start} to {allowed.stop - 1}"
        )
    return np.array(values, np.int64)


def plain(value: object) -> Any:
    """An analyst's argument with JSON's types in place of NumPy's, pandas' and tuples."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return [plain(it) for it in value]
    return value
