"""The model that the rounds send, its file, and the changes that clients make to it."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .primitives import little

# numpy has no bfloat16, so those are kept as their bits.
DTYPES = {
    "I64": "<i8",
    "F64": "<f8",
    "F32": "<f4",
    "I32": "<i4",
    "BF16": "<u2",
    "F16": "<f2",
    "U8": "u1",
    "BOOL": "u1",
}
METADATA = {"format": "pt", "author": "Zoë"}
TIED = [["head.weight", "embed.weight"]]
METRICS = ["loss", "accuracy", "drift"]
RANGES = {"Zeta": 3, "bias": -2, "gain": 0, "head.weight": -1, "hits": 16}
RANGES |= {"mask": 3, "scale": 1, "wide": -3, "écart": -30}
SCALARS = ["done", "steps"]


@dataclass(frozen=True)
class Tensor:
    """A tensor whose bytes are a pattern repeated, which keeps the vectors small."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    pattern: bytes

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        return np.dtype(DTYPES[self.dtype]).itemsize

    @property
    def data(self) -> bytes:
        return (self.pattern * self.count)[: self.count * self.width]

    def elements(self) -> list[float]:
        array = np.frombuffer(self.data, DTYPES[self.dtype])
        if self.dtype == "BF16":
            array = (array.astype("<u4") << 16).view("<f4")
        return list(array.tolist())

    def minus(self, received: "Tensor") -> list[float]:
        pairs = zip(self.elements(), received.elements(), strict=True)
        return [0 if new == old else new - old for new, old in pairs]


def safetensors(tensors: Sequence[Tensor], metadata: dict[str, str]) -> bytes:
    header: dict[str, object] = {"__metadata__": metadata}
    data = b""
    for t in sorted(tensors, key=lambda t: (-t.width, t.name)):
        offsets = [len(data), len(data) + len(t.data)]
        header[t.name] = {"dtype": t.dtype, "shape": t.shape, "data_offsets": offsets}
        data += t.data
    compact = json.JSONEncoder(
        separators=(",", ":"), sort_keys=True, ensure_ascii=False
    )
    text = compact.encode(header).encode()
    text += b" " * (-len(text) % 8)
    return little([len(text)], 8) + text + data


def counters(delta: Sequence[float]) -> list[int]:
    m = max(map(abs, delta))
    index = next((i for i in range(1, 63) if m <= 2.0 ** (i - 31)), 63) if m else 0
    return [int(i == index) for i in range(64)]


def model(version: int) -> list[Tensor]:
    """The model that is sent (version 0), or what a client trains it into."""

    def wave(period: int, size: float) -> list[float]:
        steps = ((i * i + 7 * version * (i + 1)) % 23 for i in range(period))
        return [size * (step - 11) / 11 for step in steps]

    def tensor(name: str, dtype: str, shape: tuple[int, ...], v: list[float]) -> Tensor:
        if dtype == "BF16":
            v = list((np.array(v, "<f4").view("<u4") >> 16).tolist())
        return Tensor(name, dtype, shape, np.array(v, DTYPES[dtype]).tobytes())

    return [
        tensor("wide", "F64", (90, 91), wave(13, 0.1)),
        tensor("head.weight", "F32", (30, 7), wave(11, 0.3)),
        tensor("embed.weight", "F32", (30, 7), wave(11, 0.3)),
        tensor("bias", "F16", (9,), [-math.inf, *wave(8, 0.1)]),
        tensor("gain", "BF16", (5,), wave(5, 0.7)),
        tensor("scale", "F32", (), wave(1, 1.0)),
        tensor("écart", "F32", (2,), [1.0, 2.0]),
        tensor("Zeta", "U8", (3,), [version, 200 - version, 7]),
        tensor("hits", "I32", (2, 2), [1000 * version, -(version**7)]),
        tensor("mask", "BOOL", (4,), [version % 2, 1 - version % 2, 1]),
        tensor("steps", "I64", (), [2**60 - 1001 * version]),
        tensor("done", "BOOL", (1, 1), [version % 2]),
        tensor("nothing", "F32", (0, 3), []),
    ]


def changes(trained: Sequence[Tensor]) -> dict[str, list[float]]:
    pairs = zip(trained, model(0), strict=True)
    return {new.name: new.minus(old) for new, old in pairs}


def quantised(trained: Sequence[Tensor]) -> tuple[list[float], list[int]]:
    """Each Δ / range, and the counters."""
    deltas, names = changes(trained), sorted(RANGES, key=str.encode)
    fractions = [x / 2.0 ** RANGES[name] for name in names for x in deltas[name]]
    return fractions, [count for name in names for count in counters(deltas[name])]


def describe(tensors: Sequence[Tensor]) -> list[object]:
    return [
        {**vars(t), "bytes": len(t.data), "pattern": t.pattern.hex()} for t in tensors
    ]
