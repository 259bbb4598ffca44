"""Noisy counts and means, with their error bars."""

from typing import Any

import numpy as np
import pandas as pd

from keyfold.stats import _frequencies, _summaries
from keyfold.stats._distributions import Z_95
from keyfold.stats._inquiry import Inquiry, Result
from keyfold.stats._private import steps
from keyfold.stats._private.question import SIGNIFICANT, ask


def counts(inquiry: Inquiry) -> "pd.Series[Any]":
    """The rows in each category, or in each bin of a histogram."""
    [index] = _frequencies.axes(inquiry)
    cells, noise = ask(inquiry)
    return _counted(
        inquiry, [pd.Series(it, index, name="count") for it in cells], noise
    )


def crosstab(inquiry: Inquiry) -> pd.DataFrame:
    """The rows in each pair of categories."""
    index, columns = _frequencies.axes(inquiry)
    cells, noise = ask(inquiry)
    return _counted(inquiry, [pd.DataFrame(it, index, columns) for it in cells], noise)


def missing(inquiry: Inquiry) -> pd.DataFrame:
    """How many values each column has, and how many it lacks."""
    index = pd.Index([it.name for it in inquiry.analysis.variables], name="column")
    cells, noise = ask(inquiry)
    groups = [pd.DataFrame(it, index, ["present", "missing"]) for it in cells]
    return _counted(inquiry, groups, noise)


def describe(inquiry: Inquiry) -> pd.DataFrame:
    """The count and the mean of each column, and the standard deviation of the noise in each."""
    answer, noise = ask(inquiry)
    count, total = answer[..., 0], answer[..., 1]
    centres, units = np.transpose(
        [steps.standardisation(it) for it in inquiry.analysis.numbers]
    )
    divisor = np.where(count > SIGNIFICANT * noise, count, np.nan)
    mean = np.clip(total / divisor, -1, 1)
    # The delta method, for a ratio of two numbers with independent noise.
    mean_noise = noise * np.hypot(1, mean) / divisor
    figures = {
        "count": count,
        "mean": centres + units * mean,
        "count_noise": np.full(count.shape, noise),
        "mean_noise": units * mean_noise,
    }
    inquiry.notes.append(
        "count_noise and mean_noise are standard deviations of the noise, and a 95% error"
        f" bar reaches {Z_95:.2f} of them to each side. A mean is left out if its count"
        " could be noise alone. Values beyond a declared range count as its nearer end."
    )
    rows = np.array([it.ravel() for it in figures.values()])
    return _summaries.frame(inquiry, rows, pd.Index(list(figures)))


def _counted(inquiry: Inquiry, groups: list[Result], noise: float) -> Result:
    result = inquiry.joined(groups)
    result.attrs.update(noise=noise, margin=Z_95 * noise)
    inquiry.notes.append(
        f"Each count has noise with a standard deviation of {noise:.3g}, so its 95% error"
        f" bar is ±{Z_95 * noise:.3g}. Counts are not rounded or cut at zero, which would"
        " bias their sums."
    )
    return result
