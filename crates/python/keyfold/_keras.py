"""Names the weights of a Keras 3 model, under any backend. It does not import Keras."""

import re
from collections import Counter
from typing import Any

from keyfold import _tensors
from keyfold.errors import ModelError

#: BatchNormalization's running statistics.
STATISTICS = ["*moving_mean", "*moving_variance"]


def has_keras_names(value: object) -> bool:
    """Under the PyTorch backend a model is also a module, and goes by the names of its state dict."""
    return is_model(value) and not _tensors.is_module(value)


def is_model(value: object) -> bool:
    layer = _tensors.loaded_class("keras", "Layer")
    return layer is not None and isinstance(value, layer)


def variables(model: Any) -> dict[str, Any]:
    """A model's weights, as `layer.weight`. Every model that is built alike has the same names."""
    if not model.built:
        raise ModelError(
            "the Keras model has no weights yet: give it an Input, or call it on one batch"
        )
    found: dict[int, tuple[str, Any]] = {}
    _collect(model, "", found)
    return dict(found.values())


def _collect(layer: Any, prefix: str, found: dict[int, tuple[str, Any]]) -> None:
    """Adds the weights that `found` lacks, by their ids. Only a model shows its sublayers."""
    sublayers = [it for it in getattr(layer, "layers", []) if is_model(it)]
    explicit = {it.name for it in sublayers if _stem(it) is None}
    labels = _Labels(taken=explicit)
    for sublayer in sublayers:
        stem = _stem(sublayer)
        label = sublayer.name if stem is None else labels.next(stem)
        _collect(sublayer, f"{prefix}{label}.", found)
    for weight in layer.weights:
        if id(weight) not in found:
            label = labels.next(re.sub(r"^variable_\d+$", "variable", weight.name))
            found[id(weight)] = prefix + label, weight


def _stem(layer: Any) -> str | None:
    """An automatic name without its number, which counts all such layers in the process."""
    stem = re.sub(r"_\d+$", "", layer.name)
    is_automatic = (
        stem.replace("_", "") == type(layer).__name__.replace("_", "").lower()
    )
    return stem if is_automatic else None


class _Labels:
    """Numbers names as a fresh process would: `dense`, `dense_1` and so on."""

    def __init__(self, taken: set[str]) -> None:
        self._taken = taken
        self._counts: Counter[str] = Counter()

    def next(self, stem: str) -> str:
        while True:
            label = f"{stem}_{self._counts[stem]}" if self._counts[stem] else stem
            self._counts[stem] += 1
            if label not in self._taken:
                self._taken.add(label)
                return label
