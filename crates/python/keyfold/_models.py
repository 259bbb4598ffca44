"""Copies models between their Python forms, the Rust extension and safetensors files."""

from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias, cast

from keyfold import _jax, _keras, _mismatch, _names, _native, _tensors, _trainable
from keyfold._tensors import Array
from keyfold._views import View, innermost
from keyfold.errors import ModelError

Path: TypeAlias = str | PathLike[str]


class Module(Protocol):
    """Any object with a `state_dict` method, such as a PyTorch module."""

    def state_dict(self) -> Mapping[str, Any]: ...


#: A PyTorch module, or a dict or list of arrays or tensors. A list's are named "0", "1" and so on.
#: It may also be a Keras model, a Flax NNX module or a JAX pytree.
Model: TypeAlias = Module | Mapping[str, Any] | list[Any] | View
#: Each tensor's type, as safetensors names it, and its shape, by name.
Schema: TypeAlias = Mapping[str, tuple[str, Sequence[int]]]

_IMMUTABLE = "this pytree cannot be changed in place: put it in a dict or a list, here and in the campaign"


def save(model: Model, path: Path) -> None:
    """Writes a model as a safetensors file, which `keyfold campaign create --model` accepts.

    Args:
        model: Any model that `join` takes.
        path: The file to write. If writing fails, an existing file is left as it was.

    Raises:
        ModelError: A tensor is of a kind that Keyfold cannot store.
        FileError: The file cannot be written.
    """
    pack(model).save(path)


def load(path: Path, into: Model | None = None) -> dict[str, Array]:
    """Reads a checkpoint.

    Args:
        path: A safetensors file, the `index.json` of a sharded checkpoint, or the folder of either.
        into: A model with the same tensors, into which the values are copied too.

    Returns:
        The tensors as NumPy arrays, by name.

    Raises:
        FileError: The checkpoint cannot be read.
        ModelError: The tensors of `into` are not the checkpoint's.
    """
    return arrays(_native.Model.load(path), into)


def frozen_digest_of(
    model: object, whole: Callable[[Any], Any] | None = None
) -> str | None:
    """The frozen digest of the module behind a model from `trainable`, or None for other models.

    `whole` gathers a tensor that is sharded over processes.
    """
    model = innermost(model)
    module = _trainable.origin(model)
    if module is None or not isinstance(model, Mapping):
        return None
    return _trainable.digest_without(module, model, whole)


def has_frozen_part(model: object) -> bool:
    """Whether `model` came from `trainable`, and its module has frozen parameters."""
    module = _trainable.origin(innermost(model))
    parameters = {} if module is None else _trainable.all_parameters(module)
    return any(not parameter.requires_grad for parameter in parameters.values())


def tensors(model: Model) -> Mapping[str, Any]:
    """A model's tensors by name, whichever form the model has."""
    if isinstance(model, View):
        return model._select(tensors(model._model))
    if _keras.has_keras_names(model):
        return _keras.variables(model)
    if _jax.is_model(model):
        return _jax.arrays(model)
    if isinstance(model, Mapping):
        return model
    if isinstance(model, list | tuple):
        return {str(index): value for index, value in enumerate(model)}
    if not hasattr(model, "state_dict"):
        kind = type(model).__name__
        raise ModelError(
            "a model is a PyTorch, Keras or Flax module, a JAX pytree, or a dict or list of"
            f" arrays, not a {kind}"
        )
    state: Mapping[str, Any] = _trainable.unwrap(model).state_dict()
    return state


def signatures(model: Model) -> list[_tensors.Signature]:
    """The name, type and shape of each tensor. Raises `ModelError` if one cannot be sent."""
    return [_tensors.signature(name, value) for name, value in tensors(model).items()]


def ties(model: Model) -> list[list[str]]:
    """The groups of names that refer to the same tensor, as with tied embeddings."""
    groups: dict[object, list[str]] = {}
    for name, value in tensors(model).items():
        if (key := _tensors.storage_key(value)) is not None:
            groups.setdefault(key, []).append(name)
    return [names for names in groups.values() if len(names) > 1]


def check(signatures: Schema, model: Model) -> None:
    """Raises `ModelError` unless `model` could take part in a campaign with these tensors."""
    model = _as_named(signatures, model)
    own = with_aliases(model)
    for name in _match_writable(signatures, model, own).values():
        _tensors.check_readable(name, own[name])


def pack(model: Model, into: _native.Model | None = None) -> _native.Model:
    """Copies a model to Rust: into a new native model, or over `into`, which must match it."""
    if into is None:
        into, own = _native.Model(), tensors(model)
        pairs = {name: name for name in own}
    else:
        model = _as_named(_schema(into), model)
        own = with_aliases(model)
        pairs = _match_tensors(_schema(into), model, own)
    for theirs, name in pairs.items():
        _, code, shape = _tensors.signature(name, own[name])
        into.put((theirs, code, shape), _tensors.to_bytes(name, own[name]))
    return into


def unpack(source: _native.Model, into: Model) -> Model:
    """Copies a native model into `into`. If their tensors do not match, nothing is changed.

    It returns `into`, or in place of an immutable pytree a new one.
    """
    schema = _schema(source)
    named = _as_named(schema, into)
    pairs = _match_writable(schema, named, with_aliases(named))
    values = (
        (name, _tensors.from_bytes(*schema[theirs], source.get(theirs)))
        for theirs, name in pairs.items()
    )
    written = write(named, values)
    return written if named is into else into


def write(into: Model, values: Iterable[tuple[str, Array]]) -> Model:
    """Overwrites the tensors of these names, and returns what `unpack` does."""
    if isinstance(into, View):
        write(into._model, into._take_own(values))
        return into
    if _jax.is_model(into):
        return cast(Model, _jax.replace(into, dict(values)))
    own = with_aliases(into)
    for name, array in values:
        if _tensors.overwrite(name, own[name], array):
            continue
        if isinstance(into, list):
            into[int(name)] = array
        elif isinstance(into, MutableMapping):
            into[name] = array
    # A hook may have filled the state dict with copies, so load it back into the module.
    load_state_dict = getattr(_trainable.unwrap(into), "load_state_dict", None)
    if load_state_dict:
        try:
            with _tensors.write_mode(*own.values()):
                load_state_dict(own)
        except RuntimeError as error:
            raise ModelError(
                "the module cannot load its own state dict, so pass"
                f" keyfold.trainable(model) or a dict of its tensors: {error}"
            ) from error
    return into


def arrays(source: _native.Model, into: Model | None = None) -> dict[str, Array]:
    """A native model as a dict of arrays. It is also copied into `into`, if that is given."""
    if _jax.is_immutable(into):
        raise ModelError(_IMMUTABLE)
    if into is not None:
        unpack(source, into)
    schema = _schema(source)
    return {
        name: _tensors.from_bytes(*schema[name], source.get(name))
        for name in _names.in_order(schema)
    }


def counterparts(
    source: _native.Model, model: Model | None
) -> dict[str, tuple[str, tuple[int, ...]]]:
    """For each of a model's names, the name and the shape that the tensor has in `source`."""
    schema = _schema(source)
    names = {name: name for name in schema}
    if model is not None:
        model = _as_named(schema, model)
        own = with_aliases(model)
        names = {it: name for name, it in _match_tensors(schema, model, own).items()}
        # The campaign may have only one of a tied tensor's names.
        for group in ties(own):
            known = next(names[it] for it in group if it in names)
            names.update({it: known for it in group if it not in names})
    return {own: (name, tuple(schema[name][1])) for own, name in names.items()}


def _schema(source: _native.Model) -> Schema:
    return {name: (code, shape) for name, code, shape in source.signatures()}


def _as_named(schema: Schema, model: Model) -> Model:
    """Lets a Keras model on PyTorch take the names that a campaign has from another backend."""
    if _keras.is_model(model) and set(variables := _keras.variables(model)) == set(
        schema
    ):
        return variables
    return model


def with_aliases(model: Model) -> Mapping[str, Any]:
    """A model's tensors, in which every name of a tied parameter gives the same object."""
    if isinstance(model, View):
        return model._select(with_aliases(model._model))
    own, module = tensors(model), _trainable.origin(model)
    if module is not None:
        _trainable.reshard(module)
        held = {id(value) for value in own.values()}
        parameters = _trainable.all_parameters(module).items()
        return {**{name: it for name, it in parameters if id(it) in held}, **own}
    if _tensors.is_module(model) and isinstance(own, MutableMapping):
        # FSDP's state dict has a separate copy for each name.
        first: dict[int, Any] = {}
        for name, value in _trainable.all_parameters(_trainable.unwrap(model)).items():
            key = name if name in own else _names.unwrapped(name)
            if key in own:
                own[key] = first.setdefault(id(value), own[key])
    return own


def _match_tensors(
    schema: Schema, model: Model, own: Mapping[str, Any]
) -> dict[str, str]:
    """Maps the campaign's tensor names to the model's. Names, types and shapes must all match."""
    found = {name: _tensors.signature(name, value) for name, value in own.items()}
    match = _names.match(sorted(schema), own, ties(own))
    if match.missing or match.extra:
        raise ModelError(_mismatch.explain(match, model))
    for theirs, name in sorted(match.pairs.items()):
        (_, code, shape), (wanted_code, wanted_shape) = found[name], schema[theirs]
        if (code, list(shape)) != (wanted_code, list(wanted_shape)):
            remedy = (
                "convert the model to that type"
                if list(shape) == list(wanted_shape)
                else "build the model as the campaign's was"
            )
            raise ModelError(
                f'tensor "{name}" is {code} {list(shape)}, but the campaign\'s is'
                f" {wanted_code} {list(wanted_shape)}: {remedy}"
            )
    return match.pairs


def _match_writable(
    schema: Schema, model: Model, own: Mapping[str, Any]
) -> dict[str, str]:
    """As `_match_tensors`, but also fails if a tensor cannot be overwritten."""
    pairs = _match_tensors(schema, model, own)
    inner = innermost(model)
    if inner is not model and _jax.is_immutable(inner):
        raise ModelError(_IMMUTABLE)
    is_replaceable = isinstance(inner, list | MutableMapping) or _jax.is_model(inner)
    for name in pairs.values():
        _tensors.check_writable(name, own[name], is_replaceable)
    return pairs
