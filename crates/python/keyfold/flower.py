"""Runs an unchanged Flower `NumPyClient` in a campaign. It does not import Flower."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from keyfold import _client
from keyfold._arguments import count
from keyfold._client import Round, Rounds
from keyfold._tensors import Array
from keyfold.errors import ModelError, SettingError

__all__ = ["join"]

_EVALUATION_PREFIX = "eval_"


class NumPyClient(Protocol):
    """The methods of Flower's `NumPyClient` that `join` calls."""

    def fit(
        self, parameters: Any, config: Any, /
    ) -> tuple[Any, int, Mapping[str, Any]]: ...
    def evaluate(
        self, parameters: Any, config: Any, /
    ) -> tuple[float, int, Mapping[str, Any]]: ...


class _FitResult(NamedTuple):
    """The result of one call to `fit`, which can be kept for the next round if it was not sent."""

    #: The `_inputs` of the round that it was computed for.
    inputs: str
    model: dict[str, Array]
    examples: int
    metrics: dict[str, Any]


def join(
    client: NumPyClient,
    *,
    weight: int | None = None,
    names: Sequence[str] | None = None,
    evaluate: Callable[[list[Array]], Mapping[str, Any]] | None = None,
    **options: Any,
) -> Rounds:
    """Takes part in a campaign with a Flower client, calling its `fit` in each round until the end.

    Args:
        client: A Flower `NumPyClient`. Its `config` holds the campaign's settings and
            `server_round`. If the campaign has a metric that starts with `eval_`, `evaluate` is
            called too, on each model as it arrives.
        weight: The number of examples that `fit` will return. A round fixes its weights before
            training, so without this the client skips its first round to learn the number.
        names: The tensors' names, in the order of the client's arrays. By default "0", "1" and so
            on, as in a campaign that was created from a list.
        evaluate: For a campaign with the term `evaluation`. It is as for `keyfold.join`, but gets
            the list of arrays that `fit` would. The client's own `evaluate` cannot stand in for it,
            because that gives no labels or scores.
        **options: Passed on to `keyfold.join`.

    Returns:
        What `keyfold.join` does, after its loop: `result()` downloads the final model, and
            `evaluations` has this site's own figures.

    Raises:
        ModelError: `names`, or the arrays that `fit` returns, do not match the campaign's tensors.
    """
    client = getattr(client, "numpy_client", client)
    if evaluate is not None:
        if not callable(evaluate):
            raise SettingError("evaluate must be a function that takes the arrays")
        options["evaluate"] = lambda model: evaluate(
            [model[name] for name in _order(model, names)]
        )
    # A client has to declare some weight to go online. Until `fit` gives one, 1 is a placeholder.
    true_weights = set() if weight is None else {weight}
    unsent: _FitResult | None = None
    rounds = _client.join(weight=1 if weight is None else weight, **options)
    for round in rounds:
        # Reuse a result only for the same inputs, or a server could single it out in the sum.
        fit = (
            unsent
            if unsent and unsent.inputs == _inputs(round)
            else _fit(client, round, names)
        )
        unsent = None
        if fit.examples == 0:
            round.skip("fit had no examples")
            continue
        round.weight = count("the number of examples from fit", fit.examples)
        true_weights.add(round.weight)
        if round._fixed_weight is None or round._fixed_weight in true_weights:
            round.model = fit.model
            round.report(fit.metrics)
        else:
            reason = "the round opened before it knew its weight: pass `weight` to avoid that"
            round.skip(reason, share=True)
            unsent = fit
    return rounds


def _order(model: Mapping[str, Array], names: Sequence[str] | None) -> list[str]:
    """The names of the campaign's tensors, in the order of the client's arrays."""
    order = (
        [str(index) for index in range(len(model))] if names is None else list(names)
    )
    if sorted(order) != sorted(model):
        odd = min(set(order) ^ set(model), default="")
        raise ModelError(
            f'pass `names`, with each of the campaign\'s tensors once: see "{odd}"'
        )
    return order


def _inputs(round: Round) -> str:
    """All that determines what `fit` is given. It is JSON text, so that 1, 1.0 and true differ."""
    return json.dumps(
        [round._model_digest, round.model_version, round.settings, round.metrics]
    )


def _fit(client: NumPyClient, round: Round, names: Sequence[str] | None) -> _FitResult:
    """Calls the client's `evaluate`, if the campaign wants its metrics, and then its `fit`."""
    order = _order(round.model, names)
    parameters = [round.model[name] for name in order]
    inputs = _inputs(round)
    config = {**round.settings, "server_round": round.model_version + 1}

    metrics: dict[str, Any] = {}
    if any(name.startswith(_EVALUATION_PREFIX) for name in round.metrics):
        loss, examples, scores = client.evaluate(
            [array.copy() for array in parameters], dict(config)
        )
        # NumPyClient's own `evaluate` gives a loss of 0 on no examples.
        scores = {"loss": loss, **scores} if examples else {}
        metrics = {_EVALUATION_PREFIX + name: value for name, value in scores.items()}
    trained, examples, reported = client.fit(parameters, config)
    if len(trained) != len(order):
        raise ModelError(
            f"fit returned {len(trained)} arrays, and the campaign has {len(order)}"
        )

    model = {
        name: _cast_like(round.model[name], it)
        for name, it in zip(order, trained, strict=True)
    }
    return _FitResult(inputs, model, examples, {**metrics, **reported})


def _cast_like(received: Array, trained: Any) -> Array:
    """Casts floats back to the width that was received, since Flower lets a client change it."""
    array = np.asarray(trained)
    return (
        array.astype(received.dtype)
        if array.dtype.kind == received.dtype.kind == "f"
        else array
    )
