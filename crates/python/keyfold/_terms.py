"""Puts a campaign's terms into the form that the REST interface takes."""

import json
import os
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from keyfold import _jax, _keras, _models, _native, _views
from keyfold._arguments import Duration, milliseconds
from keyfold._models import Model
from keyfold.errors import SettingError

_TIMEOUTS = ("upload", "grace", "roll_call", "seal", "response", "presence")


def read(
    terms: Mapping[str, Any], model: Model | None
) -> tuple[dict[str, Any], int | None]:
    """A new campaign's spec, with what follows from its model, and how many versions to keep."""
    if model is not None:
        terms = {"tied": _models.ties(model), **terms}
    text, keep_models = _native.Admin.read_terms(to_json(terms))
    spec = json.loads(text)
    if "statistics" not in terms:
        spec["statistics"] += _running_statistics(_views.innermost(model))
    for view in _views.views(model):
        spec["statistics"] += view._statistics()
        if privacy := spec.get("privacy"):
            view._check_privacy(privacy["unit"])
    return spec, keep_models


def _running_statistics(model: object) -> list[str]:
    """The patterns that a framework needs beside PyTorch's, which are the default."""
    if _keras.is_model(model):
        return _keras.STATISTICS
    return _jax.statistics(model) if _jax.is_model(model) else []


def timeout(name: str, value: Duration | str) -> tuple[str, int]:
    """A timeout, from any of the forms that `create_campaign` takes to the REST interface's."""
    if name.removesuffix("_ms") not in _TIMEOUTS:
        raise SettingError(
            f"there is no timeout {name!r}: choose from {', '.join(_TIMEOUTS)}"
        )
    if name.endswith("_ms") and isinstance(value, int):
        return name, value
    text = (
        f"{milliseconds(name, value)}ms" if isinstance(value, timedelta) else str(value)
    )
    return name.removesuffix("_ms") + "_ms", _native.Admin.read_duration(text)


def to_json(value: object) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, timedelta):
            return f"{milliseconds('a duration', value)}ms"
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return json.dumps(value, default=plain, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise SettingError(
            f"a value must be text, a finite number, a list or a dict: {error}"
        ) from None
