"""Groups a site's rows into units of privacy, such as patients."""

from collections.abc import Hashable, Iterable
from typing import Any

from keyfold.errors import SettingError

#: The number of a row that has no id. Such a row must be left out: as a unit of its own it could
#: double a patient, and together with the other such rows it would change a unit that is already there.
NO_ID = -1


def unit_numbers(name: str, ids: Any) -> list[int]:
    """Numbers the distinct ids from 0, and gives each row's number or `NO_ID`. `name` is for an error."""
    plain = ids.tolist() if hasattr(ids, "tolist") else ids
    if isinstance(plain, str) or not isinstance(plain, Iterable):
        raise SettingError(
            f"{name} must be a list or an array, with an id for each row"
        )
    numbers: dict[Hashable, int] = {}
    try:
        return [
            NO_ID if key is None else numbers.setdefault(key, len(numbers))
            for key in map(_key, plain)
        ]
    except TypeError:
        raise SettingError(
            f"{name} must have one number or text for each row"
        ) from None


def _key(id: Any) -> Any:
    # A tensor is hashed by its address.
    id = id.item() if getattr(id, "ndim", None) == 0 else id
    hash(id)
    # NaN, NaT and pandas' NA are the values that do not equal themselves.
    return id if (id == id) is True and id != "" else None  # noqa: PLR0124
