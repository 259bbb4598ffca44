"""Matches a model's tensor names to the campaign's, although wrappers may have renamed them."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import groupby

# Name parts added by torch.compile, DataParallel, FSDP, activation checkpointing and Fabric.
_WRAPPERS = {
    "_orig_mod",
    "module",
    "_fsdp_wrapped_module",
    "_checkpoint_wrapped_module",
    "_forward_module",
    "_original_module",
}
# In a PEFT model, the adapter's name follows each of these. PEFT's files leave that name out.
_ADAPTER = re.compile(
    r"(?<![^.])(lora_(?:[ABE]|embedding_[AB]|magnitude_vector)|ia3_l|(?:hada|lokr)_[wt]\w+"
    r"|vera_lambda_[bd]|oft_R|modules_to_save)\.(?!(?:weight|bias)$)([^.]+)"
)
_PEFT = re.compile(r"(?<![^.])(?:base_model\.model|base_layer|modules_to_save)\.")
# Each prefix costs a pass over all names, and the server chooses the campaign's.
_MAX_PREFIXES = 32
_KERAS = "_torch_params."
_NUMBERED = re.compile(r"([^0-9]*)([0-9]+)")


@dataclass(frozen=True)
class Match:
    """One way to pair the campaign's names with a model's."""

    #: The model's name for each of the campaign's that it has.
    pairs: dict[str, str]
    #: The campaign's names that the model lacks.
    missing: list[str]
    #: The model's names for the tensors that the campaign lacks.
    extra: list[str]
    #: What the model's names have in front of the campaign's.
    prefix: str


def match(
    campaign: Collection[str], own: Collection[str], ties: Iterable[list[str]]
) -> Match:
    """Pairs the campaign's names with a model's `own`, trying the most literal rules first.

    It returns the first complete match, or else the one with the most pairs. Each group in `ties`
    is one tensor of the model's, so the campaign needs only one of its names.
    """
    groups = {name: group[0] for group in ties for name in group}
    best = Match({}, list(campaign), list(own), "")
    for pairs, prefix in _pairings(campaign, own):
        covered = {groups.get(name, name) for name in pairs.values()}
        missing = [name for name in campaign if name not in pairs]
        extra = [name for name in own if groups.get(name, name) not in covered]
        if not missing and not extra:
            return Match(pairs, missing, extra, prefix)
        if len(pairs) > len(best.pairs):
            best = Match(pairs, missing, extra, prefix)
    return best


def nearest(name: str, others: Iterable[str]) -> str | None:
    """The name in `others` that is most like `name`, preferring one that differs by a prefix."""
    by_key = {canonical(other): other for other in others}
    key = canonical(name)
    nested = [it for it in by_key if it.endswith(f".{key}") or key.endswith(f".{it}")]
    closest = get_close_matches(key, nested or by_key, n=1, cutoff=0)
    return by_key[closest[0]] if closest else None


def canonical(name: str) -> str:
    """A name without what PyTorch's wrappers and PEFT add to it."""
    name = _PEFT.sub("", _ADAPTER.sub(r"\1", unwrapped(name)))
    # PEFT's files have DoRA's vector under the name of its module.
    return name.replace("lora_magnitude_vector.weight", "lora_magnitude_vector")


def adapter(name: str) -> str | None:
    """The name of the PEFT adapter that a tensor belongs to."""
    found = _ADAPTER.search(unwrapped(name))
    return found[2] if found else None


def in_order(names: Collection[str]) -> list[str]:
    """Sorts names like "10" or "arr_10" by number, to restore a list's order, and others as text."""
    parts = {name: it for name in names if (it := _NUMBERED.fullmatch(name))}
    if len(parts) < len(names) or len({it[1] for it in parts.values()}) > 1:
        return sorted(names)
    digits = {name: it[2].lstrip("0") for name, it in parts.items()}
    return sorted(names, key=lambda name: (len(digits[name]), digits[name]))


def unwrapped(name: str) -> str:
    """A name without what PyTorch's wrappers add to it."""
    *modules, last = name.split(".")
    return ".".join([*(it for it in modules if it not in _WRAPPERS), last])


def _pairings(
    campaign: Collection[str], own: Collection[str]
) -> Iterator[tuple[dict[str, str], str]]:
    """Yields candidate pairings, each with the prefix that the model's names have.

    Each applies one rule to all names, so that none is paired by coincidence. Only one side may
    have a prefix: `encoder.weight` is not `decoder.weight`.
    """
    rules: list[Callable[[str], str]] = [str, unwrapped, canonical]
    for rule in rules:
        theirs, ours = _by_key(campaign, rule), _by_key(own, rule)
        for prefix in ["", *_prefixes(ours, theirs)]:
            yield _pair(theirs, ours, prefix), prefix
        for prefix in _prefixes(theirs, ours):
            yield {b: a for a, b in _pair(ours, theirs, prefix).items()}, ""
    yield _pair(_renumbered(campaign), _renumbered(own), ""), ""


def _renumbered(names: Iterable[str]) -> dict[str, str]:
    """Indexes the names of a Keras model on PyTorch, with each layer's number replaced by its rank.

    Keras numbers layers through the whole process, so a second model that is built alike has others.
    """
    paths = {
        name: [_keras_layer(it) for it in name.removeprefix(_KERAS).split("/")]
        for name in names
        if name.startswith(_KERAS)
    }
    layers = sorted({layer for path in paths.values() for layer in path})
    ranks = {
        layer: f"{stem} {rank}"
        for stem, group in groupby(layers, key=lambda it: it[0])
        for rank, layer in enumerate(group)
    }
    return {"/".join(ranks[it] for it in path): name for name, path in paths.items()}


def _keras_layer(name: str) -> tuple[str, int]:
    numbered = re.fullmatch(r"(.*)_([0-9]{1,9})", name)
    return (numbered[1], int(numbered[2])) if numbered else (name, -1)


def _by_key(names: Iterable[str], rule: Callable[[str], str]) -> dict[str, str]:
    """Indexes names by `rule(name)`. Names that collide, as those of two adapters do, are dropped."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(rule(name), []).append(name)
    return {key: group[0] for key, group in groups.items() if len(group) == 1}


def _prefixes(outer: Iterable[str], inner: Iterable[str]) -> list[str]:
    """The prefixes that turn the longest name in `inner` into a name in `outer`."""
    anchor = max(inner, key=len, default="")
    prefixes = [key.removesuffix(anchor) for key in outer if key.endswith(f".{anchor}")]
    return prefixes[:_MAX_PREFIXES]


def _pair(
    inner: Mapping[str, str], outer: Mapping[str, str], prefix: str
) -> dict[str, str]:
    """Maps each name in `inner` to the one in `outer` whose key is the same after `prefix`."""
    return {
        name: outer[prefix + key]
        for key, name in inner.items()
        if prefix + key in outer
    }
