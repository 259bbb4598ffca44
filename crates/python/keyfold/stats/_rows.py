"""The rows of a site's table that one analysis covers."""

from functools import cached_property

import numpy as np
import pandas as pd

from keyfold.stats._analysis import Analysis
from keyfold.stats._checks import Floats, Integers
from keyfold.stats._columns import Category, Column
from keyfold.stats._methods import METHODS


class Rows:
    """The rows that pass the filters, by group. It is kept between an analysis's questions."""

    def __init__(self, table: pd.DataFrame, analysis: Analysis) -> None:
        self.analysis = analysis
        self._table = table
        tests = [it.passes(self._all(it.column)) for it in analysis.where]
        if METHODS[analysis.method].is_fit:
            tests += [~np.isnan(self._all(it)) for it in analysis.variables]
        passes = np.all(tests, axis=0) if tests else True
        self._groups: list[slice | Integers]
        if analysis.by:
            codes = self._all(analysis.by)
            self._groups = [
                np.flatnonzero((codes == code) & passes)
                for code in range(analysis.groups)
            ]
        else:
            # A slice copies nothing.
            self._groups = [np.flatnonzero(passes) if tests else slice(None)]

    def by_group(self, column: Column) -> list[Floats]:
        """A column's values, with a category's codes as numbers and NaN for a missing value."""
        values = self._all(column)
        return [values[group] for group in self._groups]

    def positions(self) -> list[Integers]:
        """Where each group's rows are in the table."""
        positions = np.arange(len(self._table))
        return [positions[group] for group in self._groups]

    def column(self, column: Column) -> Floats:
        """The same, for an analysis without groups."""
        [values] = self.by_group(column)
        return values

    def complete(self) -> list[list[Floats]]:
        """For each group, the analysis's columns in the rows that have them all."""
        groups = []
        for columns in zip(*map(self.by_group, self.analysis.variables), strict=True):
            is_complete = ~np.isnan(columns).any(axis=0)
            groups.append([it[is_complete] for it in columns])
        return groups

    @cached_property
    def samples(self) -> list[Floats]:
        """The sorted values of each number column in the first group, then in the second..."""
        columns = [
            [np.sort(it) for it in self.by_group(column)]
            for column in self.analysis.numbers
        ]
        # NaN sorts last.
        return [
            it[: np.searchsorted(it, np.nan)]
            for group in zip(*columns, strict=True)
            for it in group
        ]

    def _all(self, column: Column) -> Floats:
        series = self._table[column.name]
        if isinstance(column, Category):
            codes = series.cat.codes.to_numpy()
            return np.where(codes < 0, np.nan, codes).astype(np.float64, copy=False)
        return series.to_numpy(np.float64)
