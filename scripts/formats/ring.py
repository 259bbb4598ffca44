"""The ring product of the mask, and the packing of its coefficients."""

import math
from collections.abc import Sequence
from functools import cache

from .primitives import DEGREE, little

Q, PSI = 2**50 - 2**14 + 1, 1080667890455


@cache
def powers(root: int) -> list[int]:
    return [pow(root, i, Q) for i in range(DEGREE)]


def evaluate(coefficients: Sequence[int], root: int) -> list[int]:
    """A polynomial's values at each power of a root of unity."""
    if len(coefficients) == 1:
        return list(coefficients)
    even = evaluate(coefficients[::2], root * root % Q)
    odd = evaluate(coefficients[1::2], root * root % Q)
    return [
        (even[i % len(even)] + powers(root)[i] * odd[i % len(odd)]) % Q
        for i in range(len(coefficients))
    ]


def multiply(words: Sequence[int], s: Sequence[int]) -> list[int]:
    """The coefficients of a·s, where word i is a at ψ^(2·rev(i) + 1)."""
    at_odd_powers = evaluate([c * powers(PSI)[i] for i, c in enumerate(s)], PSI**2)
    product = [
        v * words[int(f"{i:011b}"[::-1], 2)] for i, v in enumerate(at_odd_powers)
    ]
    twisted = evaluate(product, pow(PSI, -2, Q))
    untwist, scale = powers(pow(PSI, -1, Q)), pow(DEGREE, -1, Q)
    return [c * untwist[i] * scale % Q for i, c in enumerate(twisted)]


def packing(b: int, n: int) -> tuple[int, int, int]:
    """lane, k and w."""
    lane = b + (n - 1).bit_length()
    rounding = min((n + 1) / 2, 10 * math.sqrt((n + 1) / 12))
    noise = 10 * math.sqrt(32 * n) + 2 * (n + 1)
    return next(
        (lane, k, w)
        for k in range(49 // lane, 0, -1)
        for w in range(k * lane + 1, 50)
        if 2 ** (w - k * lane - 1) > rounding + noise / 2 ** (50 - w)
    )


def deal(coefficients: Sequence[int], w: int) -> bytes:
    streams = [
        sum(c << (r * w) for r, c in enumerate(coefficients[s::32])) for s in range(32)
    ]
    return little(((s >> (64 * j)) % 2**64 for j in range(w) for s in streams), 8)
