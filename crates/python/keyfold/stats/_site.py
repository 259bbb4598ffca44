"""A site in a study: its table, its policy, and its answers."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from keyfold import _sums
from keyfold._arguments import count
from keyfold._models import Path
from keyfold.errors import FileError, KeyfoldError, SettingError
from keyfold.stats import _analysis, _checks, _log, _request, _steps, _table
from keyfold.stats._analysis import Analysis
from keyfold.stats._approval import Approvals
from keyfold.stats._columns import Columns
from keyfold.stats._methods import METHODS
from keyfold.stats._private.steps import PrivateStep
from keyfold.stats._reading.spelling import fold_name, quote
from keyfold.stats._rows import Rows

Table: TypeAlias = pd.DataFrame | Path
DEFAULT_MIN_ROWS = 10
_logger = logging.getLogger("keyfold")


def join(
    table: Table,
    *,
    columns: Iterable[str] | None = None,
    questions: Iterable[str] | None = None,
    min_rows: int = DEFAULT_MIN_ROWS,
    approve: Callable[[str], bool] | None = None,
    log: Path | None = _log.DEFAULT_PATH,
    patient: str | None = None,
    **options: Any,
) -> None:
    """Takes part in a study, and answers its questions until it is closed.

    The table is read once, and checked against the study's columns before the site goes online.

    Args:
        table: A DataFrame, or the path of a CSV, Excel or Parquet file.
        columns: Refuse a question that touches any other column, also in a filter or as its
            groups. The table needs only these. By default, all that the study declares.
        questions: Refuse all but these methods of `Study`, such as `["counts", "glm"]`.
        min_rows: Do not join with a table of fewer rows. It does not apply in a private study.
        approve: Is given a description of each analysis, and returns `True` to allow it.
        log: Where to append all that is asked, refused and answered. `None` keeps no log.
        patient: In a private study, a column of ids. The rows that share one are protected
            together. It never leaves the site. By default, each row is a patient.
        **options: As for `keyfold.join`: `invitation`, `name`, `key_file`, `min_cohort`,
            `colluders`, `pin`, `strict`, `min_key_holders`, `ca_file`, `allow_insecure_http`,
            `patience`, `ledger` and `round_time`.

    Raises:
        TableError: The table does not fit the study's columns.
        SettingError: An argument is not usable, or the table has too few rows.
        FileError: The log cannot be written.
    """
    name = options.get("name") or os.environ.get("KEYFOLD_NAME")
    site = Site(
        table, columns, questions, min_rows, approve, _log.Log(log, name), patient
    )
    site.run(**options)


class Site:
    """Reviews and answers the questions that `keyfold._sums` brings."""

    def __init__(
        self,
        source: Table,
        columns: Iterable[str] | None,
        questions: Iterable[str] | None,
        min_rows: int,
        approve: Callable[[str], bool] | None,
        log: _log.Log,
        patient: str | None,
    ) -> None:
        if not isinstance(source, pd.DataFrame | str | os.PathLike):
            raise SettingError(
                f"a table must be a DataFrame or a path, not {type(source).__name__}"
            )
        if approve is not None and not callable(approve):
            raise SettingError(
                "approve must be a function that takes a description and returns True or False"
            )
        if patient is not None and not (
            isinstance(patient, str) and fold_name(patient)
        ):
            raise SettingError(
                f"patient must be the name of a column of ids, not {quote(patient)}"
            )
        self._source = source
        self._patient = patient
        #: The unit of privacy, in a private study.
        self._unit: str | None = None
        self._columns = None if columns is None else _names("columns", columns)
        self._methods = _names("questions", METHODS if questions is None else questions)
        for method in self._methods:
            _checks.choice("a kind of question", method, METHODS)
        self._min_rows = count("min_rows", min_rows)
        self._approvals = Approvals(approve, log.write) if approve else None
        self._log = log
        self._declared: Columns = {}
        self._table = pd.DataFrame()
        #: In a private study, the number of each row's unit.
        self._units = np.empty(0, np.int64)
        self._rows: Rows | None = None
        #: Set once the table has passed its check.
        self.is_checked = threading.Event()

    def run(self, **options: Any) -> None:
        """Answers until the study ends."""
        policy = {
            "columns": self._columns,
            "questions": self._methods,
            "min_rows": self._min_rows,
            "approve": self._approvals is not None,
            "patient": self._patient,
        }
        self._log.write("started", policy=policy)
        try:
            _sums.answer_questions(self, **options)
        except BaseException as error:
            # Only its kind, since a table's error may quote a cell.
            with suppress(FileError):
                self._log.write("left", error=type(error).__name__)
            raise
        self._log.write("left", error=None)

    def check_privacy(self, unit: str) -> None:
        self._unit = unit

    def check_study(self, study: dict[str, Any]) -> None:
        self._declared, _ = _analysis.read_study(study)
        offered = {k: it for k, it in self._declared.items() if self._offers(k)}
        if not offered:
            raise SettingError(
                "this site's policy allows none of the study's columns: choose from"
                f" {', '.join(map(repr, self._declared))}"
            )
        for name in self._columns or ():
            if name not in offered:
                _logger.warning("The study has no column %r, which you allow", name)
        self._load(offered)
        self._log.write("joined", study=study, rows=len(self._table))
        _logger.info("The table's %d rows fit the study", len(self._table))
        self.is_checked.set()

    def review(self, question: _sums.Question) -> None:
        try:
            asked = {"request": question.request, "vectors": question.vectors}
            self._log.write("asked", round=question.round, **asked)
            if reason := self._objection(question):
                _logger.warning("Refused a question: %s", reason)
                self._log.write("refused", round=question.round, reason=reason)
                raise _sums.Declined(reason)
        except FileError as error:
            _logger.error("Refused a question: %s", error)
            raise _sums.Declined("the site cannot write its log") from error

    def answer(self, question: _sums.Question) -> dict[str, Any]:
        with self._logging_failure(question):
            answer = self._compute(*self._read(question))
        self._log.write("answered", round=question.round, answer=answer)
        return answer

    def answer_by_unit(self, question: _sums.Question) -> _sums.SparseUnits:
        with self._logging_failure(question):
            analysis, step = self._read(question)
            if not isinstance(step, PrivateStep):
                raise SettingError("this site has not joined a private study")
            rows = step.by_row(Rows(self._table, analysis))
        answer = {step.vector.name: step.total(rows).tolist()}
        self._log.write("answered", round=question.round, answer=answer)
        return replace(rows, units=self._units[rows.units])

    def _load(self, columns: Columns) -> None:
        self._rows = None
        if self._unit is not None:
            # No `min_rows` here: to stay away would tell the server the table's size.
            patient = self._patient if self._unit == "record" else None
            self._table, self._units = _table.read_private(
                self._source, columns, patient
            )
            return
        if self._patient is not None:
            raise SettingError(
                "the study has no differential privacy, so it cannot protect a patient's"
                " rows together: leave out `patient`, or join a private study"
            )
        self._table = _table.read(self._source, columns)
        if len(self._table) < self._min_rows:
            raise SettingError(
                f"the table has {len(self._table)} rows, and this site's policy needs"
                f" {self._min_rows}: check the table, or lower `min_rows`"
            )

    @contextmanager
    def _logging_failure(self, question: _sums.Question) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._log.write("failed", round=question.round, reason=str(error))
            raise

    def _offers(self, column: str) -> bool:
        if self._patient is not None and fold_name(column) == fold_name(self._patient):
            return False
        return self._columns is None or column in self._columns

    def _read(self, question: _sums.Question) -> tuple[Analysis, _request.AnyStep]:
        is_private = self._unit is not None
        return _request.read(
            question.request, question.vectors, self._declared, is_private
        )

    def _objection(self, question: _sums.Question) -> str | None:
        """Why the site refuses. The tenant sees this, so nothing here looks at the table."""
        try:
            analysis, _ = self._read(question)
        except SettingError as error:
            return f"the request is not valid: {error}"
        if analysis.method not in self._methods:
            return f"the site's policy does not allow {analysis.method}"
        for name in analysis.columns:
            if not self._offers(name):
                return f"the site's policy does not allow the column {name!r}"
        if self._approvals and not self._approvals.allow(analysis, question.request):
            return "the site's operator did not approve it"
        return None

    def _compute(self, analysis: Analysis, step: _request.AnyStep) -> dict[str, Any]:
        if self._rows is None or self._rows.analysis != analysis:
            self._rows = Rows(self._table, analysis)
        if isinstance(step, PrivateStep):
            return {step.vector.name: step.total(step.by_row(self._rows)).tolist()}
        answer = {}
        # A trial step of a fit may overflow. That is caught below.
        with np.errstate(all="ignore"):
            shares = step.compute(self._rows)
        for vector in step.vectors:
            values = np.ravel(shares[vector.name])
            if vector.scale is not None:
                limit = _steps.MAX_SCALED / 2.0**vector.scale
                if not (np.abs(values) < limit).all():
                    raise KeyfoldError(
                        f"this site's {vector.name} is too large for the question's scale."
                        " A fit then tries a shorter step"
                    )
            answer[vector.name] = values.tolist()
        return answer


def _names(what: str, given: Iterable[str]) -> list[str]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if is_list else []
    if not names or not all(isinstance(it, str) for it in names):
        raise SettingError(f"{what} must be a list of one or more names, not {given!r}")
    return names
