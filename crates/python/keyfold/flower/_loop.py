"""The loop over rounds for Flower's clients, which give their weight only after training."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from keyfold._arguments import count
from keyfold._client import Round
from keyfold._tensors import Array
from keyfold.flower._adapter import Adapter, Declined, Reply

EVALUATION_PREFIX = "eval_"


class _Result(NamedTuple):
    """One round's work, which can be kept for the next round if it was not sent."""

    #: The `_inputs` of the round that it was computed for.
    inputs: str
    reply: Reply


def take_part(rounds: Iterable[Round], client: Adapter, weight: int | None) -> None:
    """Runs the client in each round, and uploads only under a weight that it has reported."""
    true_weights = set() if weight is None else {weight}
    unsent: _Result | None = None
    for round in rounds:
        # Reuse a result only for the same inputs, or a server could single it out in the sum.
        result = unsent if unsent and unsent.inputs == _inputs(round) else None
        unsent = None
        try:
            result = result or _Result(_inputs(round), _work(client, round))
        except Declined as error:
            round.skip(str(error))
            continue
        reply = result.reply
        if reply.examples == 0:
            round.skip("fit had no examples")
            continue
        round.weight = count("the number of examples from fit", reply.examples)
        true_weights.add(round.weight)
        if round._fixed_weight is None or round._fixed_weight in true_weights:
            round.model = reply.arrays
            round.report(reply.metrics)
        else:
            reason = "the round opened before it knew its weight: pass `weight` to avoid that"
            round.skip(reason, share=True)
            unsent = result


def _inputs(round: Round) -> str:
    """All that determines what the client is given. It is JSON text, so that 1, 1.0 and true differ."""
    return json.dumps(
        [round._model_digest, round.model_version, round.settings, round.metrics]
    )


def _work(client: Adapter, round: Round) -> Reply:
    """Has the client evaluate the model, if the campaign wants such metrics, and then train it."""
    evaluates = any(name.startswith(EVALUATION_PREFIX) for name in round.metrics)
    scores = client.evaluate(round) if evaluates else {}
    arrays, examples, metrics = client.train(round)
    model = {name: _cast_like(round.model.get(name), it) for name, it in arrays.items()}
    return Reply(model, examples, {**scores, **metrics})


def _cast_like(received: Array | None, trained: Any) -> Array:
    """Casts floats back to the width that was received, since Flower lets a client change it."""
    array = np.asarray(trained)
    if received is not None and array.dtype.kind == received.dtype.kind == "f":
        return array.astype(received.dtype)
    return array
