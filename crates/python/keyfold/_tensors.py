"""Checks single arrays, PyTorch tensors and Keras variables, and converts them to and from bytes."""

import sys
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeAlias

import ml_dtypes
import numpy as np
from numpy.typing import NDArray

from keyfold.errors import ModelError

Array: TypeAlias = NDArray[Any]
Signature: TypeAlias = tuple[str, str, Sequence[int]]

# The safetensors code of each type, by the name that NumPy and PyTorch both use for it.
_CODES = {
    "bool": "BOOL",
    "bfloat16": "BF16",
    **{f"float{bits}": f"F{bits}" for bits in (16, 32, 64)},
    **{f"int{bits}": f"I{bits}" for bits in (8, 16, 32, 64)},
    **{f"uint{bits}": f"U{bits}" for bits in (8, 16, 32, 64)},
}
_DTYPES = {
    code: np.dtype(getattr(ml_dtypes, name, name)) for name, code in _CODES.items()
}


def loaded_torch() -> Any:
    """The `torch` module if the program has imported it, or None. Keyfold never imports it."""
    return sys.modules.get("torch")


def loaded_class(module: str, name: str) -> Any:
    """The class `name` in `module` if the program has imported that module, or None."""
    return getattr(sys.modules.get(module), name, None)


def is_torch(value: object) -> bool:
    torch = loaded_torch()
    return torch is not None and isinstance(value, torch.Tensor)


def is_module(value: object) -> bool:
    torch = loaded_torch()
    return torch is not None and isinstance(value, torch.nn.Module)


def signature(name: str, value: Any) -> Signature:
    """A tensor's name, safetensors type and shape. Raises `ModelError` if it cannot be sent."""
    if not isinstance(name, str):
        raise ModelError(f"a tensor's name must be text, and {name!r} is not")
    if is_torch(value):
        check_dense(name, value)
    elif not (hasattr(value, "dtype") and hasattr(value, "shape")):
        raise ModelError(
            f'"{name}" is a {type(value).__name__}, and not an array or a tensor: pass a'
            " dict of only the tensors, or keyfold.trainable(model)"
        )
    kind = getattr(value.dtype, "name", None) or str(value.dtype).removeprefix("torch.")
    if kind not in _CODES:
        raise ModelError(
            f'tensor "{name}" holds {kind}, and Keyfold takes {", ".join(_CODES)}:'
            " convert it, or leave it out with keyfold.trainable(model)"
        )
    return name, _CODES[kind], tuple(value.shape)


def check_dense(name: str, value: Any) -> None:
    """Fails unless this process holds all of a PyTorch tensor's values, as a plain array."""
    torch = loaded_torch()
    if torch.nn.parameter.is_lazy(value):
        cause = "is in a lazy module and has no shape yet: run one batch through the model first"
    elif value.is_meta:
        cause = (
            "is on the meta device and has no values: load the model without offloading,"
            " or call model.to_empty(device=...) if it is about to be overwritten"
        )
    elif value.is_nested:
        cause = "is nested: pass its parts as separate tensors"
    elif value.layout != torch.strided:
        cause = "is sparse, or has another special layout: call to_dense() on it"
    elif is_distributed(value) and value.device_mesh.size() > 1:
        # Gathering it here would deadlock, since the other ranks are not in Keyfold's loop.
        cause = (
            f"is a DTensor over {value.device_mesh.size()} processes: call"
            " keyfold.distributed.join on every rank, or gather the model with PyTorch's"
            " get_model_state_dict and full_state_dict=True"
        )
    else:
        return
    raise ModelError(f'tensor "{name}" {cause}')


def check_readable(name: str, value: Any) -> None:
    """Reads a tensor subclass once, since only trying shows whether its values can be read."""
    torch = loaded_torch()
    if is_torch(value) and type(value) not in (torch.Tensor, torch.nn.Parameter):
        to_bytes(name, value)


def check_writable(name: str, value: Any, is_replaceable: bool) -> None:
    """Fails unless a tensor can be overwritten in place, or an array replaced in its container."""
    if not is_torch(value):
        if not (is_replaceable or _is_writable_array(value) or _is_keras(value)):
            raise ModelError(
                f'tensor "{name}" cannot be written to, or replaced: pass the model as a'
                " dict or a list"
            )
    elif value.numel() > 0 and any(
        size > 1 and stride == 0
        for size, stride in zip(value.shape, value.stride(), strict=True)
    ):
        raise ModelError(
            f'tensor "{name}" is an expanded view, whose elements share memory: replace it'
            " with its clone()"
        )


def storage_key(value: Any) -> Hashable | None:
    """A key that is equal for PyTorch tensors that are the same memory, and None for other values."""
    if not is_torch(value) or value.numel() == 0:
        return None
    local = _local_shard(value)
    if local.device.type not in ("cpu", "cuda") or not local.data_ptr():
        return id(value)
    return local.device, local.data_ptr(), local.dtype, local.shape, local.stride()


def to_bytes(name: str, value: Any) -> memoryview:
    """A tensor's values as little-endian bytes, in row-major order. They are copied only if need be."""
    if is_torch(value):
        with _as_model_error(name, value, "read"):
            flat = (
                _local_shard(value)
                .detach()
                .cpu()
                .resolve_conj()
                .resolve_neg()
                .reshape(-1)
            )
            # NumPy has no bfloat16, so floats go through integers of the same width.
            if flat.is_floating_point():
                flat = flat.view(
                    getattr(loaded_torch(), f"int{8 * flat.element_size()}")
                )
            value = flat.numpy(force=True)
    array = np.asarray(value)
    array = array.byteswap() if array.dtype.byteorder == ">" else array
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def from_bytes(code: str, shape: Sequence[int], content: bytearray) -> Array:
    return np.frombuffer(content, _DTYPES[code]).reshape(shape)


def overwrite(name: str, target: Any, source: Array) -> bool:
    """Copies into `target` in place, so that optimisers still refer to it. False if it cannot."""
    if is_torch(target):
        torch = loaded_torch()
        bits = source.view(np.int16) if target.dtype == torch.bfloat16 else source
        with _as_model_error(name, target, "written to"), write_mode(target):
            whole = torch.from_numpy(bits).view(target.dtype)
            _local_shard(target).copy_(_own_part(whole, target))
        return True
    if _is_keras(target):
        target.assign(source)
        return True
    if _is_writable_array(target):
        np.copyto(target, source)
        return True
    return False


def write_mode(*values: Any) -> AbstractContextManager[Any]:
    """The autograd mode for writing to these tensors. Inference tensors need inference mode."""
    torch = loaded_torch()
    if torch is None:
        return nullcontext()
    is_inference = any(is_torch(it) and it.is_inference() for it in values)
    mode: AbstractContextManager[Any] = (
        torch.inference_mode() if is_inference else torch.no_grad()
    )
    return mode


def _is_writable_array(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.flags.writeable


def _is_keras(value: object) -> bool:
    variable = loaded_class("keras", "Variable")
    return variable is not None and isinstance(value, variable)


def _own_part(whole: Any, target: Any) -> Any:
    """The part of `whole` that this process holds of `target`. It needs no other process."""
    if not is_distributed(target) or target.device_mesh.size() == 1:
        return whole
    distribute = loaded_class("torch.distributed.tensor", "distribute_tensor")
    layout = target.device_mesh, target.placements
    return distribute(whole, *layout, src_data_rank=None).to_local()


def is_distributed(value: object) -> bool:
    dtensor = loaded_class("torch.distributed.tensor", "DTensor")
    return dtensor is not None and isinstance(value, dtensor)


def _local_shard(value: Any) -> Any:
    """The part of a DTensor that this process holds, or any other tensor as it is."""
    return value.detach().to_local() if is_distributed(value) else value


@contextmanager
def _as_model_error(name: str, value: object, action: str) -> Iterator[None]:
    """Turns an error from PyTorch into a `ModelError` that names the tensor."""
    try:
        yield
    except (RuntimeError, TypeError) as error:
        raise ModelError(
            f'tensor "{name}" is a {type(value).__name__} that cannot be {action} ({error}):'
            " make it a plain tensor, or leave it out with keyfold.trainable(model)"
        ) from error
