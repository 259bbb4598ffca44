"""The base of the models that stand for another, with some tensors left out or added."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from keyfold._tensors import Array


class View(ABC):
    """It holds none of the other model's tensors, so that model may move or replace them."""

    def __init__(self, model: Any) -> None:
        self._model = model

    @abstractmethod
    def _select(self, tensors: Mapping[str, Any]) -> dict[str, Any]:
        """The view's tensors, given those of the model behind it."""

    @abstractmethod
    def _check_privacy(self, unit: str) -> None:
        """Raises `ModelError` unless it suits differential privacy for this unit."""

    def _take_own(
        self, arrays: Iterable[tuple[str, Array]]
    ) -> Iterator[tuple[str, Array]]:
        """Stores the values of the tensors that the view has added, and yields the others."""
        return iter(arrays)

    def _statistics(self) -> list[str]:
        """Patterns for the added tensors that no server optimiser may touch."""
        return []


def views(model: object) -> Iterator[View]:
    """The views that `model` consists of, outermost first."""
    while isinstance(model, View):
        yield model
        model = model._model


def innermost(model: Any) -> Any:
    """The model behind all views."""
    while isinstance(model, View):
        model = model._model
    return model
