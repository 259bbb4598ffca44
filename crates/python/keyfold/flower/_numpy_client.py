"""Calls a `NumPyClient` directly. It does not import Flower."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from keyfold._client import Round
from keyfold._tensors import Array
from keyfold.flower._adapter import Reply, by_name, list_order
from keyfold.flower._loop import EVALUATION_PREFIX


class NumPyClient(Protocol):
    """The methods of Flower's `NumPyClient` that `join` calls."""

    def fit(
        self, parameters: Any, config: Any, /
    ) -> tuple[Any, int, Mapping[str, Any]]: ...
    def evaluate(
        self, parameters: Any, config: Any, /
    ) -> tuple[float, int, Mapping[str, Any]]: ...


class NumPyClientAdapter:
    def __init__(self, client: NumPyClient, names: Sequence[str] | None) -> None:
        self._client, self._names = client, names

    def train(self, round: Round) -> Reply:
        arrays = self.present(round.model)
        trained, examples, metrics = self._client.fit(arrays, _config(round))
        order = list_order(round.model, self._names)
        return Reply(by_name(order, trained), examples, metrics)

    def evaluate(self, round: Round) -> Mapping[str, Any]:
        arrays = [array.copy() for array in self.present(round.model)]
        loss, examples, scores = self._client.evaluate(arrays, _config(round))
        # NumPyClient's own `evaluate` gives a loss of 0 on no examples.
        scores = {"loss": loss, **scores} if examples else {}
        return {EVALUATION_PREFIX + name: value for name, value in scores.items()}

    def present(self, model: Mapping[str, Array]) -> list[Array]:
        return [model[name] for name in list_order(model, self._names)]


def _config(round: Round) -> dict[str, Any]:
    return {**round.settings, "server_round": round.model_version + 1}
