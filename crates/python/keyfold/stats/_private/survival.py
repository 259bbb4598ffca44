"""Kaplan-Meier curves from noisy counts of events and of censoring."""

import numpy as np
import pandas as pd

from keyfold.stats import _survival
from keyfold.stats._checks import Floats
from keyfold.stats._distributions import Z_95
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._private.question import SIGNIFICANT, ask


def kaplan_meier(inquiry: Inquiry) -> pd.DataFrame:
    """The curve of each group, with a 95% band for its noise."""
    answer, noise = ask(inquiry)
    inquiry.notes.append(
        "Times are rounded up to the grid. At each time, the band has about a 95% chance"
        " to hold the curve that these rows would give without noise. It is not a"
        " confidence band for the population. A curve ends where the rows at risk could"
        " be noise alone."
    )
    _survival.note_event(inquiry)
    # Twice the usual margin, so that noise never raises this alarm.
    if (invalid := answer[:, -1].sum()) > 2 * SIGNIFICANT * noise * len(answer) ** 0.5:
        inquiry.notes.append(
            f"About {invalid:.0f} rows are left out, since {inquiry.analysis.outcome.name}"
            " is neither 0 nor 1 in them: recode it at the sites."
        )
    times = pd.Index(inquiry.analysis.points, name=inquiry.analysis.variables[0].name)
    return inquiry.joined([pd.DataFrame(curve(it[:-1], noise), times) for it in answer])


def curve(exits: Floats, noise: float) -> dict[str, Floats]:
    """From the censored rows and the events at each time in turn, and then the rows that remain.

    Negative counts are kept. To cut each at zero would add false events at every quiet time.
    """
    events, at_risk = exits[1::2], exits[::-1].cumsum()[::-1][:-1:2]
    summed = np.arange(len(exits), 1, -2, dtype=np.float64)
    is_clear = at_risk > SIGNIFICANT * noise * np.sqrt(summed)
    end = int(np.logical_and.accumulate(is_clear).sum())
    raw, spread = _product_limit(at_risk[:end], events[:end], summed[:end] - 2)
    survival = np.clip(_decreasing(raw, spread**-2), 0, 1)
    margin = Z_95 * noise * spread
    # The band is around the raw estimate, whose error is known, and stretches to hold the curve.
    columns = {
        "survival": survival,
        "lower": np.clip(raw - margin, 0, survival),
        "upper": np.clip(raw + margin, survival, 1),
    }
    unknown = np.full(len(events) - end, np.nan)
    columns = {name: np.append(it, unknown) for name, it in columns.items()}
    return columns | {"at_risk": at_risk, "events": events}


def _product_limit(
    at_risk: Floats, events: Floats, later: Floats
) -> tuple[Floats, Floats]:
    """The estimate at each time, and the length of its gradient in all the counts.

    By the delta method, that length times the counts' noise is the estimate's. `later` says how
    many counts come after each time. They all have one slope, since they only add to those at risk.
    """
    survival, slope, squares = 1.0, 0.0, 0.0
    found = np.empty((2, len(events)))
    for time, (risk, failed) in enumerate(zip(at_risk, events, strict=True)):
        share = 1 - failed / risk
        event_slope = share * (slope - survival / risk)
        slope = share * slope + survival * failed / risk**2
        squares = share**2 * squares + event_slope**2 + slope**2
        survival *= share
        found[:, time] = survival, np.sqrt(squares + later[time] * slope**2)
    # The length can be zero once the estimate is, and its inverse serves as a weight.
    return found[0], np.maximum(found[1], 1e-100)


def _decreasing(values: Floats, weights: Floats) -> Floats:
    """The nearest sequence that never rises, by pooling adjacent violators."""
    pools: list[tuple[float, float, int]] = []
    for mean, weight in zip(values, weights, strict=True):
        size = 1
        while pools and pools[-1][0] < mean:
            last_mean, last_weight, last_size = pools.pop()
            mean = (mean * weight + last_mean * last_weight) / (weight + last_weight)
            weight, size = weight + last_weight, size + last_size
        pools.append((mean, weight, size))
    return np.array([mean for mean, _, size in pools for _ in range(size)], np.float64)
