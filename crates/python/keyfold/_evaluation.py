"""Calls a site's `evaluate` function, and hands what it returns to the native half."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from keyfold import _native, _tensors, _trainable, _views
from keyfold._units import NO_ID, unit_numbers
from keyfold.errors import SettingError

#: Takes the model, and returns `labels` and `scores` for the test rows, and any `sums` by name.
Evaluate: TypeAlias = Callable[[Any], Mapping[str, Any]]

_KEYS = ({"labels", "scores"}, {"labels", "scores", "sums"}, {"sums"})
_log = logging.getLogger("keyfold")


def send_predictions(session: _native.Session, evaluate: Evaluate, model: Any) -> None:
    """Checks the shapes. The SDK checks the values."""
    with keeping_modes(model):
        result = evaluate(_views.innermost(model))
    if not isinstance(result, Mapping) or set(result) - {"patients"} not in _KEYS:
        raise SettingError(
            'evaluate must return a dict with "labels" and "scores", or "sums", or all three'
        )
    labels, scores = (_floats(it, result.get(it, [])) for it in ("labels", "scores"))
    is_column = labels.ndim == 1 or labels.shape[1:] == (1,)
    if not is_column or scores.ndim not in (1, 2) or len(scores) != len(labels):
        raise SettingError(
            "evaluate must give each test row one label, and one score or one for each class, but"
            f" the labels have shape {labels.shape} and the scores {scores.shape}"
        )
    sums = _sums(result.get("sums", {}))
    patients = unit_numbers("patients", result.get("patients", []))
    if NO_ID in patients and len(patients) == len(labels):
        _log.warning(
            "%d test rows have no patient's id, and are left out", patients.count(NO_ID)
        )
        has_id = np.array(patients) != NO_ID
        labels, scores = labels[has_id], scores[has_id]
    patients = [it for it in patients if it != NO_ID]
    session.send_predictions(labels.ravel().data, scores.ravel().data, sums, patients)


@contextmanager
def keeping_modes(model: Any) -> Iterator[None]:
    """Undoes a call of `eval()`, which would turn off dropout in all the training that follows."""
    model = _views.innermost(model)
    module = model if _tensors.is_module(model) else _trainable.origin(model)
    parts = [] if module is None else module.modules()
    modes = [(part, part.training) for part in parts if hasattr(part, "training")]
    try:
        yield
    finally:
        for part, was_training in modes:
            part.training = was_training


def _sums(given: Any) -> dict[str, float]:
    if isinstance(given, Mapping):
        sums = {str(name): _floats(name, it) for name, it in given.items()}
        if all(it.size == 1 for it in sums.values()):
            return {name: it.item() for name, it in sums.items()}
    raise SettingError(
        'evaluate must give "sums" as a dict with one number for each name'
    )


def _floats(name: str, values: Any) -> NDArray[np.float64]:
    if hasattr(values, "detach"):
        values = values.detach().cpu().double()
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        # NumPy's message would quote the site's data.
        raise SettingError(
            f"evaluate must give {name!r} as numbers, in one array or tensor"
        ) from None
