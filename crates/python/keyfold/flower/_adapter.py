"""What the loop needs from each of Flower's kinds of client."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from keyfold._client import Round
from keyfold._tensors import Array
from keyfold.errors import ModelError


class Reply(NamedTuple):
    """What one call to train has given."""

    arrays: Mapping[str, Any]
    examples: int
    metrics: Mapping[str, Any]


class Declined(Exception):
    """The client has replied with an error, so it sits this round out, as it would under Flower."""


class Adapter(Protocol):
    def train(self, round: Round) -> Reply: ...

    def evaluate(self, round: Round) -> Mapping[str, Any]:
        """The client's metrics of the round's model, by the names that a campaign would give them."""
        ...

    def present(self, model: Mapping[str, Array]) -> Any:
        """A model in the form that the client's code takes."""
        ...


def list_order(model: Mapping[str, Array], names: Sequence[str] | None) -> list[str]:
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


def by_name(order: Sequence[str], arrays: Sequence[Any]) -> dict[str, Any]:
    if len(arrays) != len(order):
        raise ModelError(
            f"fit returned {len(arrays)} arrays, and the campaign has {len(order)}"
        )
    return dict(zip(order, arrays, strict=True))
