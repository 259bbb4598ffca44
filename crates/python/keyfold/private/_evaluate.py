"""Taking part in a private evaluation, which trains nothing."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from keyfold import records
from keyfold._evaluation import Evaluate
from keyfold._member import Member
from keyfold._models import Model
from keyfold._participation import Participation, check_arguments
from keyfold.errors import SettingError
from keyfold.private import _modules


def evaluate(
    model: Model | None,
    function: Evaluate,
    *,
    frozen_digest: str | None = None,
    **options: Any,
) -> records.Figures | None:
    """Takes part in a private evaluation, and returns once it has ended. It refuses any other campaign.

    Args:
        model: What the campaign's model is copied into. A module is in `eval()` mode while `function`
            runs. Without a model, `function` gets a dict of arrays.
        function: As `evaluate` of `keyfold.join`. Each row's scores must depend on that row alone, and
            no row may make it raise. Under `"patients"` it may return an id for each row.
        frozen_digest: As for `keyfold.join`.
        **options: As for `keyfold.join`, such as `invitation`, `name`, `ledger` and `pin`.

    Returns:
        The exact figures of this site's own rows, which never leave it, or None if it has none.
    """
    if not callable(function):
        raise SettingError("evaluate needs a function that takes the model")
    member = Member.of(**options)
    check_arguments(model, frozen_digest)
    _modules.check_for_evaluation(model)

    def in_eval_mode(loaded: Any) -> Mapping[str, Any]:
        if (module := _modules.module_of(loaded)) is not None:
            module.eval()
        result = function(loaded)
        if isinstance(result, Mapping) and "labels" in result:
            return {**result, "labels": _as_numbers(result["labels"])}
        return result

    site = Participation(member, model, frozen_digest, in_eval_mode)
    with member.session(1, evaluates=True, program="evaluation") as session:
        # This replies to every call, since the SDK makes none to train.
        next(site._training_calls(session), None)
    return site.evaluations[-1] if site.evaluations else None


def _as_numbers(labels: Any) -> Any:
    """Turns a label such as "?" into NaN, so that it costs its own row and not the site's whole answer."""
    if hasattr(labels, "detach"):
        return labels
    cells = np.asarray(labels, dtype=object)
    return np.array([_number(it) for it in cells.flat]).reshape(cells.shape)


def _number(label: Any) -> float:
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return math.nan
