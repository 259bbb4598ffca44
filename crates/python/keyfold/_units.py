"""Groups a site's rows into units of privacy, such as patients."""

from collections.abc import Hashable, Iterable
from typing import Any

from keyfold.errors import SettingError


def unit_numbers(name: str, ids: Any) -> list[int]:
    """Numbers the distinct ids from 0, and gives each row's number. `name` is for an error.

    The rows whose id is missing are one unit, since they may all be one patient's.
    """
    plain = ids.tolist() if hasattr(ids, "tolist") else ids
    if isinstance(plain, str) or not isinstance(plain, Iterable):
        raise SettingError(
            f"{name} must be a list or an array, with an id for each row"
        )
    numbers: dict[Hashable, int] = {}
    try:
        return [numbers.setdefault(_key(it), len(numbers)) for it in plain]
    except TypeError:
        raise SettingError(
            f"{name} must have one number or text for each row"
        ) from None


def _key(id: Any) -> Any:
    # A tensor is hashed by its address, and no NaN equals another.
    id = id.item() if getattr(id, "ndim", None) == 0 else id
    return None if isinstance(id, float) and id != id else id  # noqa: PLR0124
