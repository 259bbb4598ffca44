"""Splits a module into its trainable parameters and a digest of its frozen ones."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

from keyfold import _names, _tensors
from keyfold.errors import ModelError


@dataclass(frozen=True)
class _Origin:
    """A reference from the result of `trainable` back to its module, which pickling drops."""

    module: Any

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A pickle or a deep copy of the parameters must not take the whole module along.
        return OrderedDict, ()


def trainable(module: Any) -> dict[str, Any]:
    """Selects the parameters of a module that are being trained, such as adapters or a head.

    Pass the result wherever a model is expected, and only those parameters are exchanged.

    Args:
        module: A PyTorch module. It may be wrapped by `torch.compile` or `DataParallel`.

    Returns:
        The parameters that require a gradient, by name. They are the module's own, not copies.

    Raises:
        ModelError: `module` is not a PyTorch module.
    """
    module = unwrap(module)
    if not hasattr(module, "named_parameters"):
        kind = type(module).__name__
        raise ModelError(f"pass the PyTorch module itself, and not a {kind}")
    reshard(module)
    # OrderedDict takes attributes. `torch.func` and `torch.load` refuse a subclass of our own.
    parameters = OrderedDict(
        (name, it) for name, it in module.named_parameters() if it.requires_grad
    )
    vars(parameters)["_keyfold_origin"] = _Origin(module)
    return parameters


def frozen_digest(module: Any) -> str:
    """Hashes the parameters that `trainable` leaves out: the base model that all sites must share.

    The digest covers their types, shapes and values. Devices, wrappers and PEFT's adapters do not
    change it.

    Args:
        module: A PyTorch module.

    Returns:
        The digest, as a campaign's `frozen_digest` term takes it.
    """
    return digest_without(unwrap(module), trainable(module))


def digest_without(
    module: Any, trained: Container[str], whole: Callable[[Any], Any] | None = None
) -> str:
    """Hashes the parameters not in `trained`. Campaigns store this, so a change needs a new
    version.
    """
    parameters = all_parameters(module)
    seen = {id(value) for name, value in parameters.items() if name in trained}
    in_training = {_names.adapter(name) for name in parameters if name in trained}
    digest = hashlib.sha256()
    # Names are not hashed. They only set the order, so a wrapper's prefix changes nothing.
    for name in sorted(parameters, key=_names.canonical):
        value, adapter = parameters[name], _names.adapter(name)
        # Frozen parts of the adapter being trained are hashed, since sites must share them too.
        is_other_adapter = adapter is not None and adapter not in in_training
        # PEFT trains a copy of such a module. The unused original is often a random new head.
        is_replaced = "original_module" in name.split(".")
        if id(value) in seen or is_other_adapter or is_replaced:
            continue
        seen.add(id(value))
        value = whole(value) if whole else value
        _tensors.check_dense(name, value)
        kind = str(value.dtype).removeprefix("torch.")
        digest.update(f"{kind} {list(value.shape)}\n".encode())
        digest.update(_tensors.to_bytes(name, value))
    return f"v1:{digest.hexdigest()}"


def origin(model: object) -> Any:
    """The module from which `trainable` made `model`, or None if it did not."""
    found = getattr(model, "_keyfold_origin", None)
    return found.module if isinstance(found, _Origin) else None


def all_parameters(module: Any) -> dict[str, Any]:
    """A module's parameters, with a tied one under each of its names."""
    return dict(module.named_parameters(remove_duplicate=False))


def reshard(module: Any) -> None:
    """Drops the gathered copies that FSDP2 keeps after a forward pass, which would go stale."""
    if fsdp := _tensors.loaded_class("torch.distributed.fsdp", "FSDPModule"):
        for part in module.modules():
            if isinstance(part, fsdp):
                part.reshard()


def unwrap(module: Any) -> Any:
    """The module inside torch.compile and DataParallel, whose wrappers add to tensors' names."""
    torch = _tensors.loaded_torch()
    if hasattr(module, "_orig_mod"):
        return unwrap(module._orig_mod)
    if torch and isinstance(
        module, torch.nn.DataParallel | torch.nn.parallel.DistributedDataParallel
    ):
        return unwrap(module.module)
    return module
