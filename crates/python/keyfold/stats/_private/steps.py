"""All that a site can be asked to compute in a private study.

Each row gives a vector that depends only on that row and the request. The SDK adds up each unit's
rows, bounds that sum and adds the noise, so the guarantee does not rest on `row_length`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from keyfold._sums import SparseUnits
from keyfold.stats import _checks, _steps
from keyfold.stats._analysis import Analysis
from keyfold.stats._checks import Floats, Integers
from keyfold.stats._columns import Number
from keyfold.stats._rows import Rows

#: For some of a group's rows: their positions in it, an index for each, and the values there.
_Entries: TypeAlias = Iterator[tuple[Integers, Integers | int, Floats | float]]


@dataclass(frozen=True)
class PrivateStep:
    """One question, whose vector has a part for each group."""

    vector: _steps.Vector
    #: The greatest Euclidean length of one row's vector.
    row_length: float
    #: From one group's values of each column, the entries in that group's part.
    entries: Callable[[list[Floats]], _Entries]

    @property
    def vectors(self) -> list[_steps.Vector]:
        return [self.vector]

    def by_row(self, rows: Rows) -> SparseUnits:
        """Each row's vector, with the row's position in the table as its unit."""
        part = math.prod(self.vector.shape[1:])
        groups = zip(*map(rows.by_group, rows.analysis.variables), strict=True)
        found = [
            np.broadcast_arrays(positions[chosen], group * part + indices, values)
            for group, (positions, columns) in enumerate(
                zip(rows.positions(), groups, strict=True)
            )
            for chosen, indices, values in self.entries(list(columns))
        ]
        return SparseUnits(*map(np.concatenate, zip(*found, strict=True)))

    def total(self, sparse: SparseUnits) -> Floats:
        """The sum of all the vectors, none of them bounded."""
        size = math.prod(self.vector.shape)
        return np.bincount(sparse.indices, sparse.values, size).astype(np.float64)


def parse(analysis: Analysis, name: str, parameters: object) -> PrivateStep:
    """Checks a step, or raises `SettingError`."""
    _checks.fields(f"the step {name}", parameters)
    step = _STEPS[name](analysis)
    _steps.check_size(step.vectors)
    return step


def standardisation(column: Number) -> tuple[float, float]:
    """The centre and the unit that map a declared range onto -1 to 1."""
    return (column.min + column.max) / 2, (column.max - column.min) / 2


def _vector(name: str, analysis: Analysis, *shape: int) -> _steps.Vector:
    return _steps.Vector(name, (analysis.groups, *shape), scale=0)


def _complete(columns: list[Floats]) -> Integers:
    return np.flatnonzero(~np.isnan(columns).any(axis=0))


def _cells(analysis: Analysis) -> PrivateStep:
    """A 1 in the row's bin, category or pair of categories."""
    edges = _steps.cell_edges(analysis)
    shape = [len(it) - 1 for it in edges]

    def entries(columns: list[Floats]) -> _Entries:
        pairs = list(zip(columns, edges, strict=True))
        is_inside = [(it >= ends[0]) & (it <= ends[-1]) for it, ends in pairs]
        chosen = np.flatnonzero(np.all(is_inside, axis=0))
        # Without the last edge, a value on it falls in the last bin.
        bins = [np.searchsorted(ends[1:-1], it[chosen], "right") for it, ends in pairs]
        yield chosen, np.ravel_multi_index(bins, shape), 1.0

    return PrivateStep(_vector("cells", analysis, *shape), 1.0, entries)


def _present(analysis: Analysis) -> PrivateStep:
    """For each column, a 1 in the first place if the row has a value, and else in the second."""
    width = len(analysis.variables)

    def entries(columns: list[Floats]) -> _Entries:
        for index, values in enumerate(columns):
            yield np.arange(len(values)), np.isnan(values) + 2 * index, 1.0

    vector = _vector("present", analysis, width, 2)
    return PrivateStep(vector, math.sqrt(width), entries)


def _sums(analysis: Analysis) -> PrivateStep:
    """For each column in which the row has a value, a 1 and the standardised value."""
    width = len(analysis.numbers)

    def entries(columns: list[Floats]) -> _Entries:
        for index, values in enumerate(columns):
            centre, unit = standardisation(analysis.numbers[index])
            chosen = _complete([values])
            yield chosen, 2 * index, 1.0
            yield chosen, 2 * index + 1, (values[chosen] - centre) / unit

    vector = _vector("sums", analysis, width, 2)
    return PrivateStep(vector, math.sqrt(2 * width), entries)


def _events(analysis: Analysis) -> PrivateStep:
    """A 1 in the place that says how the row ends.

    Each time of the grid has a place for censoring and then one for an event. The last two places
    are for a row that ends after the grid, and for one whose event is neither 0 nor 1.
    """
    after = 2 * len(analysis.points)

    def entries(columns: list[Floats]) -> _Entries:
        chosen = _complete(columns)
        time, event = (it[chosen] for it in columns)
        places = 2 * np.searchsorted(analysis.points, time) + (event == 1)
        is_binary = (event == 0) | (event == 1)
        yield chosen, np.where(is_binary, np.minimum(places, after), after + 1), 1.0

    return PrivateStep(_vector("exits", analysis, after + 2), 1.0, entries)


_STEPS = {
    "private_cells": _cells,
    "private_present": _present,
    "private_sums": _sums,
    "private_events": _events,
}
