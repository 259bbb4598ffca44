"""Asks a site's operator before each analysis, and remembers the decision."""

import hashlib
import json
import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from keyfold.stats._analysis import Analysis
from keyfold.stats._methods import METHODS

#: An older decision is forgotten, and the operator is then asked again.
_REMEMBERED = 256
_log = logging.getLogger("keyfold")

_SHARES = {
    "present": "counts of rows and of missing values",
    "moments": "sums of values and of their squares",
    "products": "sums of products of columns",
    "ranks": "counts below thresholds that the analyst chooses, which can find single values",
    "cells": "the count of rows in each cell",
    "events": "counts of events and of censored rows at each time",
    "design": "counts of rows, of events and of each category",
    "likelihood": "the likelihood and its derivatives, at coefficients that the analyst chooses",
    "private_present": "counts of present and of missing values, with noise",
    "private_sums": "counts and sums of values, with noise",
    "private_cells": "the count of rows in each cell, with noise",
    "private_events": "counts of events and of censored rows at each time, with noise",
}


@dataclass
class _Decision:
    is_approved: bool
    #: The digests of the requests that it has covered.
    covered: set[bytes] = field(default_factory=set)


class Approvals:
    """One decision covers the questions of one analysis, up to the number that it can need."""

    def __init__(
        self, approve: Callable[[str], bool], record: Callable[..., None]
    ) -> None:
        self._approve = approve
        self._record = record
        self._decisions: dict[Analysis, _Decision] = {}

    def allow(self, analysis: Analysis, request: object) -> bool:
        """Whether the operator agrees. A repeated request never prompts again."""
        digest = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).digest()
        decision = self._decisions.get(analysis)
        if decision is None:
            decision = self._decide(analysis, describe(analysis))
        elif len(decision.covered | {digest}) > analysis.max_questions:
            warning = "This analysis has used all the questions that you approved.\n"
            decision = self._decide(analysis, warning + describe(analysis))
        if decision.is_approved:
            decision.covered.add(digest)
        return decision.is_approved

    def _decide(self, analysis: Analysis, description: str) -> _Decision:
        try:
            reply = self._approve(description)
        except Exception:  # noqa: BLE001 - the operator's own function may raise anything
            _log.exception("The approval failed, which counts as a refusal")
            reply = False
        # Text such as "no" would pass for true.
        decision = _Decision(isinstance(reply, bool | np.bool_) and bool(reply))
        self._record("decided", description=description, approved=decision.is_approved)
        self._decisions[analysis] = decision
        if len(self._decisions) > _REMEMBERED:
            del self._decisions[next(iter(self._decisions))]
        return decision


def describe(analysis: Analysis) -> str:
    """An analysis in plain words. `repr` escapes whatever in a name is not printable."""
    method = METHODS[analysis.method]
    lines = {
        "Columns": ", ".join(repr(it.name) for it in analysis.variables),
        "Rows": " and ".join(map(str, analysis.where)) or "all",
    }
    if analysis.by:
        lines["Grouped by"] = repr(analysis.by.name)
    if method.option:
        lines[method.option.capitalize()] = analysis.family or _outline(analysis.points)
    lines["Your site adds, masked"] = "; ".join(_SHARES[it] for it in analysis.steps)
    lines["Questions"] = f"at most {analysis.max_questions}"
    only_means = analysis.is_private and analysis.method == "describe"
    purpose = "counts and means" if only_means else method.purpose
    heading = f"The study asks for {purpose} ({analysis.method})."
    return "\n  ".join([heading, *(f"{key}: {it}" for key, it in lines.items())])


def _outline(points: tuple[float, ...]) -> str:
    if len(points) <= 12:
        return ", ".join(map(repr, points))
    closest = np.diff(points).min()
    return f"{len(points)} from {points[0]!r} to {points[-1]!r}, the closest {closest:g} apart"
