"""Hands what a site's `evaluate` function returns to the native half."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from keyfold import _native
from keyfold.errors import SettingError

#: Takes the model, and returns `labels` and `scores` for the test rows, and any `sums` by name.
Evaluate: TypeAlias = Callable[[Any], Mapping[str, Any]]

_KEYS = {"labels", "scores", "sums"}


def send_predictions(session: _native.Session, result: Mapping[str, Any]) -> None:
    """Checks the shapes. The SDK checks the values."""
    if not isinstance(result, Mapping) or not result or result.keys() - _KEYS:
        raise SettingError(
            'evaluate must return a dict with "labels" and "scores", and any "sums"'
        )
    labels, scores = (_floats(it, result.get(it, [])) for it in ("labels", "scores"))
    is_column = labels.ndim == 1 or labels.shape[1:] == (1,)
    if not is_column or scores.ndim not in (1, 2) or len(scores) != len(labels):
        raise SettingError(
            "evaluate must give each test row one label, and one score or one for each class, but"
            f" the labels have shape {labels.shape} and the scores {scores.shape}"
        )
    sums = result.get("sums", {})
    if not isinstance(sums, Mapping):
        raise SettingError('"sums" must be a dict with a number for each name')
    own = {str(name): _floats(name, it).item() for name, it in sums.items()}
    session.send_predictions(labels.ravel().data, scores.ravel().data, own)


def _floats(name: str, values: Any) -> NDArray[np.float64]:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double()
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        # NumPy's message would quote the site's data.
        raise SettingError(f"evaluate must give {name!r} as numbers") from None
