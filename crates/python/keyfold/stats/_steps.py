"""All that a site can be asked to compute.

Each function checks a step's parameters, without touching any data, and gives the vectors that
they imply with the way to compute a site's share of them.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from keyfold.errors import SettingError
from keyfold.stats import _checks, _likelihoods, _thresholds
from keyfold.stats._analysis import MAX_INTERVALS, MAX_TERMS, SEARCH_PARTS, Analysis
from keyfold.stats._checks import Floats
from keyfold.stats._columns import Category
from keyfold.stats._rows import Rows

MAX_NUMBERS = 2**18 - 1
#: A real value travels only if it is below this in size, once scaled.
MAX_SCALED = 2.0**10
#: For sums that are standardised to at most 1. It leaves room for rounding.
_UNIT_SCALE = 8
#: More than the error of such a sum: eight deviations of the noise of 1,024 sites.
UNIT_ERROR = 2.0**-36
_ROWS = range(2**53)

Shares: TypeAlias = Mapping[str, ArrayLike]


@dataclass(frozen=True)
class Vector:
    name: str
    shape: tuple[int, ...]
    #: A vector without a scale holds counts.
    scale: int | None = None

    def to_json(self) -> dict[str, Any]:
        vector = {"name": self.name, "type": "whole", "length": math.prod(self.shape)}
        if self.scale is not None:
            vector |= {"type": "real", "scale": self.scale}
        return vector


@dataclass(frozen=True)
class Step:
    vectors: list[Vector]
    compute: Callable[[Rows], Shares]


def parse(analysis: Analysis, name: str, parameters: object) -> Step:
    """Checks a step, or raises `SettingError`."""
    make, keys = _STEPS[name]
    step = make(analysis, *_checks.fields(f"the step {name}", parameters, *keys))
    check_size(step.vectors)
    return step


def check_size(vectors: list[Vector]) -> None:
    """Refuses vectors that are too long for one answer."""
    if (size := sum(math.prod(it.shape) for it in vectors)) > MAX_NUMBERS:
        raise SettingError(
            f"the answer would have {size} numbers, and the limit is {MAX_NUMBERS}:"
            " ask for fewer groups, columns or points"
        )


def _present(analysis: Analysis) -> Step:
    """Each group's rows, and how many of them have a value in each column."""

    def compute(rows: Rows) -> Shares:
        present = [
            [np.count_nonzero(it == it) for it in rows.by_group(column)]  # noqa: PLR0124 - false for NaN
            for column in analysis.variables
        ]
        sizes = [len(it) for it in rows.by_group(analysis.variables[0])]
        return {"rows": sizes, "present": np.transpose(present)}

    shape = analysis.groups, len(analysis.variables)
    return Step([Vector("rows", shape[:1]), Vector("present", shape)], compute)


def _standardisation(
    analysis: Analysis, counts: object, centres: object, units: object
) -> list[tuple[int, float, float]]:
    """The pooled count, centre and unit of each sample. A count of 0 leaves a sample out."""
    size = analysis.groups * len(analysis.numbers)
    return list(
        zip(
            _checks.wholes("counts", counts, size, _ROWS),
            _checks.reals("centres", centres, size),
            _checks.positives("units", units, size),
            strict=True,
        )
    )


def _moments(analysis: Analysis, *parameters: object) -> Step:
    """The mean of each standardised sample, and of its squares."""
    pooled = _standardisation(analysis, *parameters)

    def compute(rows: Rows) -> Shares:
        moments = np.zeros((2, len(pooled)))
        for index, (count, centre, unit) in enumerate(pooled):
            if count:
                values = rows.samples[index] - centre
                values /= unit
                moments[:, index] = values.sum() / count, values @ values / count
        return {"moments": moments}

    return Step([Vector("moments", (2, len(pooled)), _UNIT_SCALE)], compute)


def _products(analysis: Analysis, *parameters: object) -> Step:
    """For each pair of standardised columns, sums over the rows that have both."""
    width = len(analysis.numbers)
    pooled = np.reshape(_standardisation(analysis, *parameters), (-1, width, 3))

    def of_group(values: Floats, counts: Floats, centres: Floats, units: Floats) -> Any:
        present = ~np.isnan(values) & (counts > 0)
        roots = np.sqrt(np.maximum(counts, 1))
        z = np.where(present, (values - centres) / (units * roots), 0)
        ones = present.astype(np.float64)
        return ones.T @ ones, (z / roots).T @ ones, np.square(z).T @ ones, z.T @ z

    def compute(rows: Rows) -> Shares:
        groups = zip(*map(rows.by_group, analysis.numbers), strict=True)
        sums = np.stack(
            [
                of_group(np.column_stack(columns), *it.T)
                for columns, it in zip(groups, pooled, strict=True)
            ],
            axis=1,
        )
        return {"pairs": sums[0].astype(np.int64), "sums": sums[1:]}

    shape = analysis.groups, width, width
    vectors = [Vector("pairs", shape), Vector("sums", (3, *shape), _UNIT_SCALE)]
    return Step(vectors, compute)


def _ranks(analysis: Analysis, samples: object, lows: object, highs: object) -> Step:
    """How many values of a sample are at most each threshold that cuts an interval."""
    size = len(_checks.items("samples", samples, 1, MAX_INTERVALS))
    known = range(analysis.groups * len(analysis.numbers))
    indices = _checks.wholes("samples", samples, size, known)
    low, high = _checks.reals("lows", lows, size), _checks.reals("highs", highs, size)
    if (low > high).any():
        raise SettingError("an interval's low must not be above its high")

    def compute(rows: Rows) -> Shares:
        ranks = [
            np.searchsorted(rows.samples[index], _thresholds.cut(*ends), "right")
            for index, *ends in zip(indices, low, high, strict=True)
        ]
        return {"ranks": ranks}

    return Step([Vector("ranks", (size, SEARCH_PARTS - 1))], compute)


def cell_edges(analysis: Analysis) -> list[Floats]:
    """The edges of each column's bins. A category has a bin for each code."""
    return [
        np.arange(len(it.values) + 1.0)
        if isinstance(it, Category)
        else np.array(analysis.points)
        for it in analysis.variables
    ]


def _cells(analysis: Analysis) -> Step:
    """The rows in each bin, category or pair of categories."""
    edges = cell_edges(analysis)

    def compute(rows: Rows) -> Shares:
        cells = [np.histogramdd(it, edges)[0] for it in rows.complete()]
        return {"cells": np.array(cells, np.int64)}

    shape = analysis.groups, *(len(it) - 1 for it in edges)
    return Step([Vector("cells", shape)], compute)


def _events(analysis: Analysis) -> Step:
    """The rows that end at each time of the grid or after it, and the events among them."""
    size = len(analysis.points) + 1

    def compute(rows: Rows) -> Shares:
        exits, events, invalid = [], [], 0
        for time, event in rows.complete():
            rounded = np.searchsorted(analysis.points, time)
            exits.append(np.bincount(rounded, minlength=size))
            events.append(np.bincount(rounded[event == 1], minlength=size)[:-1])
            invalid += _not_binary(event)
        return {"exits": exits, "events": events, "invalid": invalid}

    vectors = [
        Vector("exits", (analysis.groups, size)),
        Vector("events", (analysis.groups, size - 1)),
        Vector("invalid", ()),
    ]
    return Step(vectors, compute)


def _design(analysis: Analysis) -> Step:
    """A fit's complete rows: all, those with an event or an unusable outcome, and by level."""
    is_binary = analysis.family in (None, "binomial")

    def compute(rows: Rows) -> Shares:
        outcome = rows.column(analysis.outcome)
        negative = np.count_nonzero(outcome < 0) if analysis.family == "poisson" else 0
        counts = {
            it.name: np.bincount(rows.column(it).astype(int), minlength=len(it.values))
            for it in analysis.variables
            if isinstance(it, Category)
        }
        levels = [
            0 if code is None else counts[column.name][code]
            for column, code in analysis.terms
        ]
        return {
            "rows": len(outcome),
            "events": np.count_nonzero(outcome == 1) if is_binary else 0,
            "invalid": _not_binary(outcome) if is_binary else negative,
            "levels": np.array(levels),
        }

    vectors = [Vector(name, ()) for name in ("rows", "events", "invalid")]
    if analysis.terms:
        vectors.append(Vector("levels", (len(analysis.terms),)))
    return Step(vectors, compute)


def _not_binary(values: Floats) -> int:
    return int(np.count_nonzero((values != 0) & (values != 1)))


def _likelihood(
    analysis: Analysis,
    model: object,
    coefficients: object,
    basis: object,
    scales: object,
) -> Step:
    """A fit's loss at some coefficients, with its score and information in a given basis."""
    chosen, centres, units = _checks.fields("model", model, "terms", "centres", "units")
    has_intercept = analysis.method == "glm"
    count = len(_checks.items("terms", chosen, int(not has_intercept), MAX_TERMS))
    terms = analysis.terms
    checked = _likelihoods.Model(
        [terms[it] for it in _checks.wholes("terms", chosen, count, range(len(terms)))],
        _checks.reals("centres", centres, 1 + count),
        _checks.positives("units", units, 1 + count),
    )
    size = count + has_intercept
    point = _checks.reals("coefficients", coefficients, size)
    lower = np.tril_indices(size)
    matrix = np.zeros((size, size))
    matrix[lower] = _checks.reals("basis", basis, len(lower[0]))
    powers = _checks.wholes("scales", scales, 3, range(-256, 257)).tolist()

    def compute(rows: Rows) -> Shares:
        loss, score, information = _likelihoods.evaluate(rows, checked, point, matrix)
        return {"loss": loss, "score": score, "information": information[lower]}

    vectors = [
        Vector("loss", (), powers[0]),
        Vector("score", (size,), powers[1]),
        Vector("information", lower[0].shape, powers[2]),
    ]
    return Step(vectors, compute)


_STEPS: dict[str, tuple[Callable[..., Step], tuple[str, ...]]] = {
    "present": (_present, ()),
    "moments": (_moments, ("counts", "centres", "units")),
    "products": (_products, ("counts", "centres", "units")),
    "ranks": (_ranks, ("samples", "lows", "highs")),
    "cells": (_cells, ()),
    "events": (_events, ()),
    "design": (_design, ()),
    "likelihood": (_likelihood, ("model", "coefficients", "basis", "scales")),
}
