"""A site's share of a regression's loss, score and information.

The loss is the negative log-likelihood, shifted so that no share is negative. A pooled loss then
bounds each site's, which lets the analyst choose the next scale.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keyfold.stats._checks import Floats
from keyfold.stats._columns import Column
from keyfold.stats._rows import Rows


@dataclass(frozen=True)
class Model:
    """The terms of a fit, and how they are standardised."""

    #: A number column, or a category with the code that the indicator stands for.
    terms: list[tuple[Column, int | None]]
    #: The outcome's, and then each term's.
    centres: Floats
    units: Floats


def evaluate(
    rows: Rows, model: Model, coefficients: Floats, basis: Floats
) -> tuple[float, Floats, Floats]:
    """The loss, with the score and the information along the columns of `basis`."""
    analysis = rows.analysis
    outcome = (rows.column(analysis.outcome) - model.centres[0]) / model.units[0]
    design = np.ones((len(outcome), 1 + len(model.terms)), order="F")
    for index, (column, code) in enumerate(model.terms, 1):
        values = rows.column(column) if code is None else rows.column(column) == code
        design[:, index] = (values - model.centres[index]) / model.units[index]
    if analysis.family is None:
        time = rows.column(analysis.variables[0])
        return _cox(time, outcome == 1, design[:, 1:], coefficients, basis)
    losses, residuals, weights = _FAMILIES[analysis.family](
        outcome, design @ coefficients
    )
    z = design @ basis
    return losses.sum(), residuals @ z, (z.T * weights) @ z


def _gaussian(y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    return np.square(y - eta) / 2, y - eta, np.ones_like(y)


def _binomial(y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    # In logarithms, since 1 - p has no digits left when the outcome is nearly certain.
    sign = 2 * y - 1
    right, wrong = np.logaddexp(0, -sign * eta), np.logaddexp(0, sign * eta)
    return right, sign * np.exp(-wrong), np.exp(-right - wrong)


def _poisson(y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
    mean = np.exp(eta)
    return y * (np.log(np.where(y > 0, y, 1)) - eta) - y + mean, y - mean, mean


_FAMILIES = {"gaussian": _gaussian, "binomial": _binomial, "poisson": _poisson}


def _cox(
    time: Floats,
    event: NDArray[np.bool_],
    design: Floats,
    coefficients: Floats,
    basis: Floats,
) -> tuple[float, Floats, Floats]:
    """The partial likelihood of one stratum, with Efron's handling of ties."""
    if not event.any():
        return 0, np.zeros(len(basis)), np.zeros_like(basis)
    # Latest first, so that a risk set is a prefix. Rows that end before any event are in none.
    order = np.argsort(-time)[: np.count_nonzero(time >= time[event].min())]
    time, event, design = time[order], event[order], design[order]
    # A shift changes nothing within a stratum. This one makes a predictor that is constant
    # here exactly zero, where rounding would otherwise pass for information.
    design -= np.median(design, axis=0)
    eta, z = design @ coefficients, design @ basis
    eta -= eta.max()
    risk = np.exp(eta)

    is_new = np.r_[True, time[1:] != time[:-1]]
    starts, moment = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    # For each event: its time's number, and the part of the tied events that has already gone.
    at = moment[event]
    gone = (np.arange(len(at)) - np.searchsorted(at, at)) / np.bincount(at)[at]

    weighted = risk[:, None] * np.column_stack([np.ones(len(z)), z])
    at_risk = np.add.reduceat(weighted, starts).cumsum(axis=0)
    tied = np.add.reduceat(weighted * event[:, None], starts)
    sums = at_risk[at] - gone[:, None] * tied[at]
    totals, means = sums[:, 0], sums[:, 1:] / sums[:, :1]

    # Summing by row, and not by event, needs no matrix for each risk set.
    hazard = np.bincount(at, 1 / totals, len(starts))[::-1].cumsum()[::-1]
    spared = np.bincount(at, gone / totals, len(starts))
    expected = risk * (hazard[moment] - event * spared[moment])
    return (
        (np.log(totals) - eta[event]).sum(),
        (z[event] - means).sum(axis=0),
        (z.T * expected) @ z - means.T @ means,
    )
