"""Lays noisy counts and means out with the ends of their error bars, for the dashboard."""

from typing import Any

import numpy as np
import pandas as pd

from keyfold.stats._analysis import Analysis
from keyfold.stats._distributions import Z_95


def table(analysis: Analysis, result: "pd.DataFrame | pd.Series[Any]") -> pd.DataFrame:
    """A row for each figure, whose first three columns are its estimate and its 95% bounds."""
    if isinstance(result, pd.DataFrame) and analysis.method == "describe":
        return _means(analysis, result)
    index = result.index if isinstance(result, pd.Series) else _cells(result)
    counts, margin = result.to_numpy().ravel(), result.attrs["margin"]
    bounds = {"count": counts, "lower": counts - margin, "upper": counts + margin}
    return pd.DataFrame(bounds, index)


def _means(analysis: Analysis, result: pd.DataFrame) -> pd.DataFrame:
    by_figure = result.to_numpy().reshape(analysis.groups, 4, -1).swapaxes(0, 1)
    count, mean, count_noise, mean_noise = np.reshape(by_figure, (4, -1))
    index = result.columns.rename("column")
    if by := analysis.by:
        levels: list[list[Any]] = [list(by.values), list(index)]
        index = pd.MultiIndex.from_product(levels, names=[by.name, "column"])
    figures = {
        "mean": mean,
        "lower": mean - Z_95 * mean_noise,
        "upper": mean + Z_95 * mean_noise,
        "mean_noise": mean_noise,
        "count": count,
        "count_noise": count_noise,
    }
    return pd.DataFrame(figures, index)


def _cells(result: pd.DataFrame) -> pd.MultiIndex:
    """The label of each cell, row by row."""
    rows = [it if isinstance(it, tuple) else (it,) for it in result.index]
    labels = [(*row, column) for row in rows for column in result.columns]
    names = [*result.index.names, result.columns.name]
    return pd.MultiIndex.from_tuples(labels, names=names)
