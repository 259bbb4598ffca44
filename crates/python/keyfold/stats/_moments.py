"""Pooled means, deviations and correlations.

A sum's noise is in proportion to the bound on it, and at first the only bound is the declared
range. Each pass therefore centres and scales by the result of the one before.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keyfold.stats._analysis import MAX_MOMENT_PASSES
from keyfold.stats._checks import Floats, Integers
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._steps import UNIT_ERROR

#: A variance of this many squared units has a relative error below 1e-8.
_RESOLVED = 2.0**-9


@dataclass(frozen=True)
class Moments:
    """Of each sample: each number column in the first group, then in the second..."""

    means: Floats
    #: With the count as the divisor.
    deviations: Floats
    #: Whether it holds only 0 and 1, and so few of one that its mean is a cell below the threshold.
    is_rare_flag: NDArray[np.bool_]


def moments(inquiry: Inquiry, counts: Integers) -> Moments:
    """Measures the samples of these sizes. One of size 0 is not asked about, and gets NaN."""
    analysis = inquiry.analysis
    ends = [(it.min, it.max) for it in analysis.numbers] * analysis.groups
    low, high = np.reshape(ends, (-1, 2)).T
    # Throughout, a unit is at least the root mean square distance from the centre.
    centres, units = (low + high) / 2, high - low
    means, deviations = np.full((2, len(counts)), np.nan)
    pending = counts > 0
    for _ in range(MAX_MOMENT_PASSES):
        if not pending.any():
            break
        first, second = inquiry.ask(
            "moments", counts=counts * pending, centres=centres, units=units
        )["moments"]
        variances = np.maximum(second - first**2, 0)
        centres = centres + first * units
        # What is within the noise of zero is zero, as for a constant column.
        means[pending] = (centres * (abs(centres) > UNIT_ERROR * units))[pending]
        spreads = units * np.sqrt(variances * (variances > UNIT_ERROR))
        deviations[pending] = spreads[pending]
        pending &= variances < _RESOLVED
        units = units * np.sqrt(variances + UNIT_ERROR) + np.spacing(abs(centres))
    is_flag = np.isclose(deviations**2, means * (1 - means), rtol=1e-5, atol=0)
    rarer = np.rint(np.minimum(means, 1 - means) * counts)
    return Moments(means, deviations, is_flag & inquiry.is_small(rarer))


def correlations(inquiry: Inquiry) -> pd.DataFrame:
    """Pearson's coefficient for each pair of columns, over the rows that have both."""
    present = inquiry.ask("present")["present"]
    counts = np.where(inquiry.is_small(present), 0, present).ravel()
    pooled = moments(inquiry, counts)
    varies = pooled.deviations > 0
    answer = inquiry.ask(
        "products",
        counts=counts * varies,
        centres=np.where(varies, pooled.means, 0),
        units=np.where(varies, pooled.deviations, 1),
    )
    pairs, (sums, squares, products) = answer["pairs"], answer["sums"]
    sums = sums * np.sqrt(present)[:, :, None]
    with np.errstate(all="ignore"):
        spreads = squares - sums**2 / pairs
        spreads[(pairs < 2) | (spreads < UNIT_ERROR)] = np.nan
        covariances = products - sums * sums.swapaxes(1, 2) / pairs
        found = covariances / np.sqrt(spreads * spreads.swapaxes(1, 2))
    # The noise differs on the two sides of the diagonal, and on it.
    found = np.clip((found + found.swapaxes(1, 2)) / 2, -1, 1)
    found = np.where(np.eye(present.shape[1], dtype=bool), np.round(found), found)
    hidden = inquiry.is_small(pairs) | inquiry.is_small(present)[:, :, None]
    names = [it.name for it in inquiry.analysis.numbers]
    return inquiry.joined(
        [pd.DataFrame(it, names, names) for it in inquiry.blank(found, hidden)]
    )
