"""Newton's method on a likelihood whose every evaluation is a question to the sites.

The sites give the score and the information in a basis in which the last information was the
identity. The sums are then near 1 in every direction, so that their noise costs no more digits for
correlated predictors than for independent ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from keyfold.errors import KeyfoldError, QuestionError
from keyfold.stats._analysis import MAX_EVALUATIONS
from keyfold.stats._checks import Floats
from keyfold.stats._inquiry import Inquiry
from keyfold.stats._steps import MAX_SCALED, UNIT_ERROR

#: An eigenvalue of the information below this may be only noise.
_NOISE_FLOOR = 1e-8
#: Standardised predictors are collinear if some mix of them has less variance than this.
_COLLINEAR = 1e-12
#: Bounds on Newton's decrement, which is the squared length of a step in standard errors.
_CONVERGED, _FLAT = 1e-10, 1e-7
_MAX_OVERFLOWS = 20


class FitError(KeyfoldError):
    """The pooled rows give no estimate.

    Attributes:
        reason: `collinear`, `separation`, `no_convergence` or `too_few_rows`.
        terms: The predictors at fault, as a result would name them.
    """

    def __init__(self, detail: str, reason: str, terms: Sequence[str] = ()) -> None:
        super().__init__(detail, reason, terms)
        self.reason = reason
        self.terms = list(terms)

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Problem:
    """A likelihood in standardised terms."""

    #: The step's parameter of that name.
    model: dict[str, Any]
    names: list[str]
    start: Floats
    rows: int
    #: At least the loss at the start, and at least `rows`.
    loss_bound: float
    #: About how much information one row has at the start.
    row_information: float


@dataclass(frozen=True)
class Estimate:
    coefficients: Floats
    #: The inverse of the information is this times its transpose.
    root: Floats
    loss: float


@dataclass(frozen=True)
class _Evaluation:
    point: Floats
    basis: Floats
    loss: float
    #: At least the true loss, whatever the noise was.
    loss_bound: float
    score: Floats
    #: Of the information, in ascending order.
    eigenvalues: Floats
    eigenvectors: Floats

    @property
    def whitening(self) -> Floats:
        """Takes `basis` to one in which the information is the identity."""
        return self.eigenvectors / np.sqrt(np.maximum(self.eigenvalues, _NOISE_FLOOR))


class Newton:
    """One fit."""

    def __init__(self, inquiry: Inquiry, problem: Problem) -> None:
        self._inquiry, self._problem = inquiry, problem
        self._evaluations = self._overflows = 0

    def solve(self) -> Estimate:
        """Minimises the loss, or raises `FitError`."""
        here = self._start()
        was_close, shrinking = False, 0
        while True:
            root, score = here.basis @ here.whitening, here.score @ here.whitening
            step, decrement = root @ score, score @ score
            if was_close and abs(here.eigenvalues - 1).max() < 1e-3:
                return Estimate(here.point + step, root, here.loss)
            # On the way to an infinite coefficient, the loss flattens while each step divides
            # the information by e. Near a true minimum, the information settles.
            shrinking = shrinking + 1 if here.eigenvalues[0] < 0.6 else 0
            if shrinking >= 3 and decrement < _FLAT:
                raise self._error(
                    "separation",
                    step,
                    "the fit does not converge, because of separation: {} can predict the"
                    " outcome of some rows perfectly, so a coefficient is infinite. Leave"
                    " out that predictor, or those rows",
                )
            before, here = here, self._advance(here, step, root)
            # A loss far below its bound was measured coarsely, and is asked for again.
            is_precise = here.loss_bound > before.loss_bound / 16
            was_close = bool(decrement < _CONVERGED) and is_precise

    def _start(self) -> _Evaluation:
        """The first evaluation, unless the predictors are collinear."""
        problem = self._problem
        basis = np.eye(len(problem.start)) / math.sqrt(problem.rows)
        # Here the information is at most 1, or in Cox's model about the logarithm of the rows.
        here = self._evaluate(problem.start, basis, problem.loss_bound, 64)
        if here.eigenvalues[0] > _NOISE_FLOOR:
            return here
        # A second look magnifies the directions that were lost in the noise.
        basis = here.basis @ here.whitening
        here = self._evaluate(problem.start, basis, problem.loss_bound, 64)
        limit = _COLLINEAR * problem.row_information / _NOISE_FLOOR
        if (is_null := here.eigenvalues < max(limit, _NOISE_FLOOR)).any():
            null, _ = np.linalg.qr(here.basis @ here.eigenvectors[:, is_null])
            within = " within each site" * (self._inquiry.analysis.method == "cox")
            raise self._error(
                "collinear",
                np.linalg.norm(null, axis=1),
                f"the predictors are collinear: a mix of {{}} is constant{within}. Leave out"
                " one of them",
                share=1e-4,
            )
        return here

    def _advance(self, here: _Evaluation, step: Floats, basis: Floats) -> _Evaluation:
        """Takes as much of the step as does not raise the loss."""
        part = 1.0
        while self._evaluations < MAX_EVALUATIONS and self._overflows < _MAX_OVERFLOWS:
            point = here.point + part * step
            try:
                there = self._evaluate(point, basis, here.loss_bound, MAX_SCALED)
            except QuestionError as error:
                if error.reason != "invalid_sum":
                    raise
                self._overflows += 1
                part /= 8
                continue
            # Where the information has collapsed, the next step would be wild.
            if there.loss <= here.loss_bound and there.eigenvalues[0] > 1e-3:
                return there
            part /= 2
        raise self._error(
            "no_convergence",
            step,
            f"the fit did not converge in {self._evaluations} steps, and the coefficients of"
            " {} were still moving. Look for separation or extreme values there, or leave out"
            " a predictor",
        )

    def _evaluate(
        self, point: Floats, basis: Floats, loss_bound: float, information_bound: float
    ) -> _Evaluation:
        self._evaluations += 1
        # A triangle spans the same ellipsoid in half the numbers.
        basis = np.linalg.qr(basis.T)[1].T
        lower = np.tril_indices(len(point))
        # The room above the bounds is for a step that overshoots.
        loss_room = 1024 * loss_bound
        # A linear model's score shrinks with its residuals, which keeps a close fit precise.
        is_linear = self._inquiry.analysis.family == "gaussian"
        score_room = 32 * math.sqrt(
            loss_bound if is_linear else self._problem.loss_bound
        )
        answer = self._inquiry.ask(
            "likelihood",
            model=self._problem.model,
            coefficients=point,
            basis=basis[lower],
            scales=[_scale(it) for it in (loss_room, score_room, information_bound)],
        )
        information = np.zeros_like(basis)
        information[lower] = answer["information"]
        loss = max(float(answer["loss"]), 0)
        error = UNIT_ERROR * (loss_room + self._problem.rows / 16)
        eigenvalues, eigenvectors = np.linalg.eigh(information, "L")
        return _Evaluation(
            point, basis, loss, loss + error, answer["score"], eigenvalues, eigenvectors
        )

    def _error(
        self, reason: str, direction: Floats, template: str, share: float = 0.05
    ) -> FitError:
        """Names the predictors that have at least this share in a direction."""
        first = int(self._inquiry.analysis.method == "glm" and len(direction) > 1)
        names, sizes = self._problem.names[first:], abs(direction[first:])
        terms = [names[it] for it in np.flatnonzero(sizes >= share * sizes.max())]
        return FitError(template.format(", ".join(map(repr, terms))), reason, terms)


def _scale(bound: float) -> int:
    """The largest scale at which any value below `bound` can travel."""
    return math.floor(math.log2(MAX_SCALED / bound))
