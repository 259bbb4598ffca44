"""Pooled quantiles, and the table of `describe`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from keyfold.errors import KeyfoldError
from keyfold.stats import _moments, _thresholds
from keyfold.stats._analysis import MAX_INTERVALS, QUARTILES, SEARCH_PASSES
from keyfold.stats._checks import Floats, Integers
from keyfold.stats._inquiry import Inquiry


def describe(inquiry: Inquiry) -> pd.DataFrame:
    """The count, mean, deviation and quartiles of each column."""
    answer = inquiry.ask("present")
    counts = answer["present"].ravel()
    missing = (answer["rows"][:, None] - answer["present"]).ravel()
    is_small = inquiry.is_small(counts)
    pooled = _moments.moments(inquiry, np.where(is_small, 0, counts))
    correction = np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
    figures = [
        # Beside a full column's count, this one would give away the few missing values.
        inquiry.blank(counts, is_small | inquiry.is_small(missing)),
        inquiry.blank(pooled.means, pooled.is_rare_flag),
        inquiry.blank(pooled.deviations * correction, pooled.is_rare_flag),
        *_quantiles(inquiry, counts, QUARTILES),
    ]
    index = pd.Index(["count", "mean", "std", "25%", "50%", "75%"])
    return frame(inquiry, np.array(figures), index)


def quantiles(inquiry: Inquiry) -> pd.DataFrame:
    """Each column's quantiles, interpolated linearly."""
    counts = inquiry.ask("present")["present"].ravel()
    probabilities = inquiry.analysis.points
    figures = _quantiles(inquiry, counts, probabilities)
    return frame(inquiry, figures, pd.Index(probabilities, name="probability"))


def frame(inquiry: Inquiry, figures: Floats, index: "pd.Index") -> pd.DataFrame:
    """From a row for each figure, and a column for each sample."""
    names = [it.name for it in inquiry.analysis.numbers]
    groups = np.split(figures, inquiry.analysis.groups, axis=1)
    return inquiry.joined([pd.DataFrame(it, index, names) for it in groups])


def _quantiles(
    inquiry: Inquiry, counts: Integers, probabilities: Sequence[float]
) -> Floats:
    positions = np.outer(probabilities, counts - 1)
    below, above = np.floor(positions).astype(int), np.ceil(positions).astype(int)
    # A quantile near an end, such as the maximum, tells of the few rows out there.
    hidden = (counts > 0) & inquiry.is_small(np.minimum(below + 1, counts - above))
    wanted = (counts > 0) & ~hidden
    samples = np.nonzero(wanted)[1]
    ranks = np.concatenate([below[wanted], above[wanted]])
    low, high = np.split(_order_statistics(inquiry, np.tile(samples, 2), ranks), 2)
    found = np.full(positions.shape, np.nan)
    found[wanted] = low + (high - low) * (positions - below)[wanted]
    return inquiry.blank(found, hidden)


def _order_statistics(inquiry: Inquiry, samples: Integers, ranks: Integers) -> Floats:
    """Finds the value that has each rank, from 0, in its sample."""
    numbers = inquiry.analysis.numbers
    columns = [numbers[it % len(numbers)] for it in samples]
    # Each value is in its interval, both ends included.
    lows, highs = [it.min for it in columns], [it.max for it in columns]
    for _ in range(SEARCH_PASSES):
        searches: dict[tuple[int, float, float], list[int]] = {}
        for index, interval in enumerate(zip(samples, lows, highs, strict=True)):
            if lows[index] < highs[index]:
                searches.setdefault(interval, []).append(index)
        intervals = list(searches)
        for start in range(0, len(intervals), MAX_INTERVALS):
            batch = intervals[start : start + MAX_INTERVALS]
            which, low, high = zip(*batch, strict=True)
            answer = inquiry.ask("ranks", samples=which, lows=low, highs=high)
            for interval, at_most in zip(batch, answer["ranks"], strict=True):
                cuts = _thresholds.cut(*interval[1:])
                for index in searches[interval]:
                    part = np.searchsorted(at_most, ranks[index], "right")
                    if part > 0:
                        lows[index] = float(np.nextafter(cuts[part - 1], np.inf))
                    if part < len(cuts):
                        highs[index] = float(cuts[part])
    if lows != highs:
        raise KeyfoldError(
            "the sites' counts contradict each other, as when a site restarts with another"
            " table: ask again"
        )
    return np.array(highs)
