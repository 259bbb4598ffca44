"""Refuses a PyTorch module through which one record could change what another one sends."""

from collections.abc import Mapping
from typing import Any

from keyfold import _jax, _tensors, _trainable, _views
from keyfold.errors import ModelError


def module_of(model: object) -> Any:
    """The module behind a model, or None if it is only arrays."""
    model = _views.innermost(model)
    return (
        _trainable.unwrap(model)
        if _tensors.is_module(model)
        else _trainable.origin(model)
    )


def check_for_training(model: object) -> None:
    """Raises `ModelError` for a layer that mixes examples, or a trained tensor that would stay local."""
    _check_views(model)
    if _jax.is_model(model) and _jax.statistics(model):
        raise ModelError(
            "the model has a BatchNorm, through which one record would change the others' results."
            " Use GroupNorm or LayerNorm"
        )
    if (module := module_of(model)) is None:
        return
    _check_layers(module, allows_statistics=False)
    if isinstance(model, Mapping):
        shared = {id(it) for it in model.values()}
        for name, parameter in module.named_parameters():
            if parameter.requires_grad and id(parameter) not in shared:
                raise ModelError(
                    f"parameter {name!r} is trained but would stay local, so one record could move the"
                    " others' gradients through it. Freeze it, or make it part of the campaign's model"
                )


def check_for_evaluation(model: object) -> None:
    """Raises `ModelError` for a layer that mixes examples even in `eval()` mode, or for local tensors."""
    _check_views(model)
    if (module := module_of(model)) is not None:
        _check_layers(module, allows_statistics=True)


def _check_views(model: object) -> None:
    for view in _views.views(model):
        view._check_privacy("record")


def _check_layers(module: Any, *, allows_statistics: bool) -> None:
    batch_norm = _tensors.loaded_torch().nn.modules.batchnorm._BatchNorm
    for name, layer in module.named_modules():
        if isinstance(layer, batch_norm) and not (
            allows_statistics and layer.track_running_stats
        ):
            remedy = "Use GroupNorm or LayerNorm"
        # Such an embedding rescales the rows that an example looks up, in place.
        elif getattr(layer, "max_norm", None) is not None:
            remedy = "Leave out its max_norm"
        else:
            continue
        raise ModelError(
            f"layer {name!r} is a {type(layer).__name__}, through which one record would change the"
            f" others' results. {remedy}"
        )
