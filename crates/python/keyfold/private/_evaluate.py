"""Taking part in a private evaluation, which trains nothing."""

from typing import Any

from keyfold import _client, records
from keyfold._evaluation import Evaluate
from keyfold._models import Model
from keyfold.errors import SettingError


def evaluate(
    model: Model | None, function: Evaluate, **options: Any
) -> records.Figures | None:
    """Takes part in a private evaluation, and returns once it has ended.

    Args:
        model: What the campaign's model is copied into. Without one, `function` gets a dict of arrays.
        function: As `evaluate` of `keyfold.join`. Each row's scores must depend on that row alone, so
            put a module in `eval()` mode. Under `"patients"` it may return an id for each row.
        **options: As for `keyfold.join`.

    Returns:
        The exact figures of this site's own rows, which never leave it, or None if it has none.

    Raises:
        SettingError: The campaign trains.
    """
    rounds = _client.join(model, weight=1, evaluate=function, **options)
    for _ in rounds:
        raise SettingError("the campaign trains a model: use `keyfold.join`")
    return rounds.evaluations[-1] if rounds.evaluations else None
