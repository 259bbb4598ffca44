"""A site's loop over a study's questions, whatever they ask."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from keyfold import _native
from keyfold._member import Member, check
from keyfold.errors import KeyfoldError


@dataclass(frozen=True)
class Question:
    """What every site of the list is asked in one round. It is data from the server."""

    round: int
    request: dict[str, Any]
    #: Each vector's `name`, `type`, `length` and `scale`.
    vectors: list[dict[str, Any]]


@dataclass(frozen=True)
class SparseUnits:
    """The vectors of a site's units. Each has all of a question's vectors, one after another."""

    #: For each entry, the unit that it belongs to. Entries of one unit and index are added up.
    units: NDArray[np.integer[Any]]
    indices: NDArray[np.integer[Any]]
    values: NDArray[np.float64]


class Declined(Exception):
    """A refusal to answer. The tenant sees its text, which must not depend on the site's data."""


class Answerer(Protocol):
    """The code that answers from one site's data."""

    def check_privacy(self, unit: str) -> None:
        """Raises if the site cannot answer a private study with this unit. It is called first."""

    def check_study(self, study: dict[str, Any]) -> None:
        """Raises if the site cannot take part, before it goes online."""

    def review(self, question: Question) -> None:
        """Raises `Declined` to refuse."""

    def answer(self, question: Question) -> Mapping[str, Sequence[Any]]:
        """The site's share of each vector, by name. An exception voids the round.

        In a private study whose unit is `client`, an exception counts as zeros.
        """

    def answer_by_unit(self, question: Question) -> SparseUnits:
        """Each record's own vector, in a private study whose unit is `record`."""


def answer_questions(answerer: Answerer, **options: Any) -> None:
    """Answers until the study ends. `options` are as for `keyfold.join`."""
    member = Member.of(**options)
    with member.session(None) as session:
        while call := member.next_call(session):
            method, arguments, _ = call
            if method == "check_study":
                check(session, answerer.check_study, json.loads(arguments))
            elif method == "check_privacy":
                check(session, answerer.check_privacy, json.loads(arguments))
            elif method == "review":
                question = Question(**json.loads(arguments))
                session.reply(_objection(answerer, question))
            else:
                with member.failing_privately(session, expected=(KeyfoldError,)):
                    if method == "answer_by_unit":
                        _send_units(session, answerer.answer_by_unit(question))
                    else:
                        _send(session, question, answerer.answer(question))


def _objection(answerer: Answerer, question: Question) -> str | None:
    try:
        answerer.review(question)
    except Declined as refusal:
        return str(refusal)
    return None


def _send(
    session: _native.Session, question: Question, answer: Mapping[str, Sequence[Any]]
) -> None:
    whole, real = (
        {
            it["name"]: list(answer[it["name"]])
            for it in question.vectors
            if it["type"] == kind
        }
        for kind in ("whole", "real")
    )
    session.send_answer(whole, real)


def _send_units(session: _native.Session, sparse: SparseUnits) -> None:
    order = np.argsort(sparse.units, kind="stable")
    ends = np.cumsum(np.unique(sparse.units, return_counts=True)[1])
    session.send_units(
        ends.astype(np.uint64).data,
        sparse.indices[order].astype(np.uint64).data,
        sparse.values[order].astype(np.float64).data,
    )
