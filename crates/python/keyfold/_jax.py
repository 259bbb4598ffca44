"""Names and replaces the arrays of a JAX pytree or a Flax NNX module. It imports neither library."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from keyfold import _tensors
from keyfold._tensors import Array
from keyfold.errors import ModelError


def is_model(value: object) -> bool:
    """Whether it needs this module. A flat dict or list of JAX arrays does not."""
    jax = sys.modules.get("jax")
    if jax is None:
        return False
    if _is_nnx(value):
        return True
    leaves = jax.tree.leaves(value)
    if any(map(_tensors.is_torch, leaves)):
        return False
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return not jax.tree_util.all_leaves(items)
    return any(isinstance(it, jax.Array) and it is not value for it in leaves)


def arrays(model: Any) -> dict[str, Any]:
    """The arrays by their paths, with dots between the keys. Random keys are left out."""
    if _is_nnx(model):
        return {name: it[...] for name, it in _variables(model).items()}
    return {name: leaf for name, leaf in _leaves(model) if _is_array(leaf)}


def replace(model: Any, values: Mapping[str, Array]) -> Any:
    """Returns the model with these values. Unless it is immutable, that is `model` itself."""
    jax = sys.modules["jax"]
    if _is_nnx(model):
        variables = _variables(model)
        for name, value in values.items():
            variables[name][...] = _like(variables[name][...], value)
        return model
    leaves = [
        _like(leaf, values[name]) if name in values else leaf
        for name, leaf in _leaves(model)
    ]
    tree = jax.tree.unflatten(jax.tree.structure(model), leaves)
    if isinstance(model, dict):
        model.update(tree)
    elif isinstance(model, list):
        model[:] = tree
    else:
        return tree
    return model


def is_immutable(model: object) -> bool:
    return is_model(model) and not (_is_nnx(model) or isinstance(model, dict | list))


def statistics(model: Any) -> list[str]:
    """Patterns for the running statistics of Flax's BatchNorm, if the model has any."""
    if not _is_nnx(model):
        return ["*batch_stats.*"] * any("batch_stats." in it for it in arrays(model))
    kind = sys.modules["flax.nnx"].BatchStat
    has_any = any(isinstance(it, kind) for it in _variables(model).values())
    return ["*.mean", "*.var"] * has_any


def _is_nnx(value: object) -> bool:
    module = _tensors.loaded_class("flax.nnx", "Module")
    return module is not None and isinstance(value, module)


def _variables(module: Any) -> dict[str, Any]:
    nnx = sys.modules["flax.nnx"]
    # Random streams and captured activations belong to one site.
    own = nnx.RngState, nnx.Intermediate, nnx.Cache
    named = _distinct(
        (".".join(map(str, path)), node)
        for path, node in nnx.iter_graph(module)
        if isinstance(node, nnx.Variable) and not isinstance(node, own)
    )
    return {name: it for name, it in named if _is_array(it.get_value())}


def _leaves(tree: Any) -> list[tuple[str, Any]]:
    util = sys.modules["jax"].tree_util
    # A tuple's items are named by number, as a list's are, even if it has fields.
    paths = util.tree_leaves_with_path(list(tree) if isinstance(tree, tuple) else tree)
    return _distinct(
        (util.keystr(path, simple=True, separator="."), leaf) for path, leaf in paths
    )


def _distinct(named: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    found: dict[str, Any] = {}
    for name, value in named:
        if name in found:
            raise ModelError(f'two arrays have the path "{name}": rename one')
        found[name] = value
    return list(found.items())


def _is_array(leaf: Any) -> bool:
    jax = sys.modules["jax"]
    if isinstance(leaf, jax.Array):
        return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, np.ndarray)


def _like(old: Any, value: Array) -> Any:
    """The value on the devices that held the old one."""
    jax = sys.modules["jax"]
    return jax.device_put(value, old.sharding) if isinstance(old, jax.Array) else value
