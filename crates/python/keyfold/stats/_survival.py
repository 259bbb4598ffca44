"""Kaplan-Meier curves and the log-rank test, from pooled counts on a grid of times."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keyfold.errors import SettingError
from keyfold.stats._checks import Integers
from keyfold.stats._columns import Category
from keyfold.stats._distributions import Z_95, chi_squared_tail
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._newton import FitError


def kaplan_meier(inquiry: Inquiry) -> pd.DataFrame:
    """The curve of each group, with its 95% band."""
    inquiry.notes.append(
        "Times are rounded up to the grid. Bands are pointwise, at 95%."
    )
    groups = zip(*_life_table(inquiry), strict=True)
    return inquiry.joined([_curve(inquiry, *it) for it in groups])


def logrank(inquiry: Inquiry) -> "pd.Series[Any]":
    """Tests whether the groups have the same survival."""
    at_risk, events = _life_table(inquiry)
    if (is_small := inquiry.is_small(at_risk[:, 0])).any():
        inquiry.notes.append(
            f"Groups of fewer than {inquiry.min_cell} rows are left out of the test."
        )
    at_risk, events = at_risk[~is_small], events[~is_small]
    total, failed = at_risk.sum(axis=0).astype(float), events.sum(axis=0)
    shares = at_risk / np.maximum(total, 1)
    excess = (events - shares * failed).sum(axis=1)
    weights = failed * (total - failed) / np.maximum(total - 1, 1)
    covariance = np.diag(shares @ weights) - (shares * weights) @ shares.T
    # The excesses sum to zero, so one of the groups that were ever compared is redundant.
    compared = np.flatnonzero((shares * (1 - shares)) @ weights > 0)[1:]
    if not len(compared) or inquiry.is_small(failed.sum()):
        raise FitError(
            "the log-rank test needs two groups that are at risk together, and at least"
            f" {max(inquiry.min_cell, 1)} events within the grid: widen the filter or the grid",
            "too_few_rows",
        )
    excess, covariance = excess[compared], covariance[np.ix_(compared, compared)]
    statistic = float(excess @ np.linalg.solve(covariance, excess))
    figures = {
        "statistic": statistic,
        "degrees_of_freedom": len(compared),
        "p_value": chi_squared_tail(statistic, len(compared)),
    }
    return pd.Series(figures, name="logrank")


def check_event(inquiry: Inquiry, invalid: int) -> None:
    """Refuses an event with a third value, and notes which of its two values is the event."""
    column = inquiry.analysis.outcome
    if invalid:
        raise SettingError(
            f"column {column.name!r} has values other than 0 and 1: recode it at the sites,"
            f" or keep only those with where=[({column.name!r}, 'in', [0, 1])]"
        )
    note_event(inquiry)


def note_event(inquiry: Inquiry) -> None:
    """Notes which of a category's two values is the event."""
    if isinstance(column := inquiry.analysis.outcome, Category):
        inquiry.notes.append(f"The event is {column.name} = {column.values[1]}.")


def _life_table(inquiry: Inquiry) -> tuple[Integers, Integers]:
    """The rows at risk and the events, by group and time."""
    answer = inquiry.ask("events")
    check_event(inquiry, int(answer["invalid"]))
    at_risk = answer["exits"][:, ::-1].cumsum(axis=1)[:, ::-1]
    return at_risk[:, :-1], answer["events"]


def _curve(inquiry: Inquiry, at_risk: Integers, events: Integers) -> pd.DataFrame:
    hazard = events / np.maximum(at_risk, 1)
    survival = np.cumprod(1 - hazard)
    with np.errstate(all="ignore"):
        # Greenwood's variance on the scale of log(-log S), which keeps the band within 0 and 1.
        variance = np.cumsum(hazard / np.maximum(at_risk - events, 1))
        spread = np.exp(Z_95 * np.sqrt(variance) / -np.log(survival))
    spread[(survival == 0) | (survival == 1)] = 1
    columns = {
        "survival": survival,
        "lower": survival**spread,
        "upper": survival ** (1 / spread),
    }
    hidden, columns["at_risk"], columns["events"] = _merged(inquiry, at_risk, events)
    # A group without rows has no curve.
    if not at_risk[0]:
        columns |= dict.fromkeys(("survival", "lower", "upper"), survival * np.nan)
    return pd.DataFrame(
        {name: inquiry.blank(it, hidden) for name, it in columns.items()},
        pd.Index(inquiry.analysis.points, name=inquiry.analysis.variables[0].name),
    )


def _merged(
    inquiry: Inquiry, at_risk: Integers, events: Integers
) -> tuple[NDArray[np.bool_], NDArray[Any], NDArray[Any]]:
    """Which times to hide, with the rows at risk and the events since the last one shown.

    A step of the curve gives its events away, so a time is hidden until enough have gathered.
    """
    hidden, hidden_risk = np.ones(len(events), bool), np.zeros(len(events), bool)
    entering, failing = np.zeros_like(at_risk), np.zeros_like(events)
    start = gathered = 0
    # The rows that a reader would expect to be at risk, if none had been censored.
    expected = at_risk[0]
    for time in range(len(events)):
        gathered += events[time]
        cells = np.array([gathered, at_risk[time], at_risk[time] - events[time]])
        if inquiry.is_small(cells).any():
            continue
        hidden[time], entering[time], failing[time] = False, at_risk[start], gathered
        hidden_risk[time] = inquiry.is_small(expected - at_risk[start])
        expected = (expected if hidden_risk[time] else at_risk[start]) - gathered
        start, gathered = time + 1, 0
    return hidden, inquiry.blank(entering, hidden_risk), failing
