"""A study, as its analyst sees it."""

import logging
import secrets
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from keyfold._admin import Admin
from keyfold._arguments import Duration
from keyfold.errors import KeyfoldError, QuestionError, SettingError
from keyfold.records import Campaign
from keyfold.stats import (
    _analysis,
    _checks,
    _columns,
    _frequencies,
    _moments,
    _publish,
    _regression,
    _summaries,
    _survival,
)
from keyfold.stats._inquiry import Inquiry, Result
from keyfold.stats._private import summaries as private_summaries
from keyfold.stats._private import survival as private_survival

Names: TypeAlias = str | Iterable[str]
#: Conditions that a row must all meet, such as `[("age", ">=", 50), ("sex", "==", "f")]`.
Where: TypeAlias = Sequence[tuple[str, str, Any]] | None
_log = logging.getLogger("keyfold")

_PRIVATE: dict[str, Callable[[Inquiry], Any]] = {
    "describe": private_summaries.describe,
    "counts": private_summaries.counts,
    "missing": private_summaries.missing,
    "histogram": private_summaries.counts,
    "crosstab": private_summaries.crosstab,
    "kaplan_meier": private_survival.kaplan_meier,
}


class Study:
    """Asks a study's sites for statistics of their pooled rows. `Study(admin, name)` reopens one.

    Each method waits for all the sites, and also puts its result on the dashboard. `where` keeps
    the rows that meet all its conditions. `by` names a category, whose values become an outer
    level of the index. A figure that the threshold leaves out is NaN, and `attrs["notes"]` says
    how to read a result. If a site refuses, a method raises `keyfold.errors.QuestionError`.

    A private study has `counts`, `histogram`, `crosstab`, `missing`, `describe` and `kaplan_meier`.
    Each call uses one of its questions. A table of counts then has the standard deviation of its
    noise in `attrs["noise"]`, and half the width of its 95% error bars in `attrs["margin"]`.

    Attributes:
        timeout: How long each question may wait for the sites. By default, for ever.
    """

    def __init__(self, admin: Admin, name: Campaign | str) -> None:
        self._admin, self._campaign = admin, admin.campaign(name)
        if (study := self._campaign.spec.get("study")) is None:
            raise SettingError(
                f"campaign {self._campaign.name!r} is not a study: make one with"
                " `keyfold.stats.create`"
            )
        self._columns, self._min_cell = _analysis.read_study(study)
        self._privacy: dict[str, Any] = self._campaign.spec.get("privacy") or {}
        self.timeout: Duration | None = None

    def __repr__(self) -> str:
        return f"Study({self._campaign.name!r})"

    @property
    def questions_left(self) -> int | None:
        """How many more questions a private study allows. It is `None` in any other study."""
        if (spent := self._admin.activity(self._campaign).privacy) is None:
            return None
        return max(int(self._privacy["max_rounds"]) - spent.attempts, 0)

    def invite(self, uses: int = 1, **options: Any) -> str:
        """A secret string with which `uses` sites can join. `options` are `Admin.invite`'s."""
        return self._admin.invite(self._campaign, uses, **options)

    def close(self) -> None:
        """Ends the study and sends its sites home. Its results stay on the dashboard."""
        if not self._admin.campaign(self._campaign).has_ended:
            self._admin.stop(self._campaign)

    def describe(
        self,
        columns: Names | None = None,
        *,
        by: str | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """The `count`, `mean`, `std` and quartiles of these number columns, or of all.

        A private study gives `count` and `mean`, and the standard deviation of the noise in each
        as `count_noise` and `mean_noise`.
        """
        names = self._numbers(columns)
        return self._run(_summaries.describe, "describe", names, by, where)

    def counts(
        self, column: str, *, by: str | None = None, where: Where = None
    ) -> "pd.Series[Any]":
        """How many rows have each value of a category."""
        return self._run(_frequencies.counts, "counts", [column], by, where)

    def missing(
        self,
        columns: Names | None = None,
        *,
        by: str | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """How many values are `present` and `missing` in each of these columns, or of all."""
        others = [it for it in self._columns if it != by]
        names = others if columns is None else _names(columns)
        return self._run(_frequencies.missing, "missing", names, by, where)

    def quantiles(
        self,
        columns: Names | None = None,
        probabilities: float | Iterable[float] = _analysis.QUARTILES,
        *,
        by: str | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """The exact quantiles of these number columns, or of all, by increasing probability."""
        points = _checks.plain(probabilities)
        options = {"probabilities": points if isinstance(points, list) else [points]}
        names = self._numbers(columns)
        return self._run(_summaries.quantiles, "quantiles", names, by, where, **options)

    def histogram(
        self,
        column: str,
        bins: int | Iterable[float] = 10,
        *,
        by: str | None = None,
        where: Where = None,
    ) -> "pd.Series[Any]":
        """The rows in each bin. `bins` is their edges, or their number across the declared range.

        A bin includes its left edge, and the last one also its right.
        """
        edges, declared = _checks.plain(bins), self._columns.get(str(column))
        if not isinstance(edges, list) and isinstance(declared, _columns.Number):
            most = _analysis.MAX_POINTS["edges"]
            [size] = _checks.wholes("bins", [edges], 1, range(1, most))
            edges = np.linspace(declared.min, declared.max, size + 1)
        compute = _frequencies.counts
        return self._run(compute, "histogram", [column], by, where, edges=edges)

    def crosstab(
        self, index: str, columns: str, *, by: str | None = None, where: Where = None
    ) -> pd.DataFrame:
        """How many rows have each pair of values of two categories."""
        return self._run(_frequencies.crosstab, "crosstab", [index, columns], by, where)

    def correlations(
        self,
        columns: Names | None = None,
        *,
        by: str | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """Pearson's correlation of each pair of number columns, in the rows that have both."""
        names = self._numbers(columns)
        return self._run(_moments.correlations, "correlations", names, by, where)

    def kaplan_meier(
        self,
        time: str,
        event: str,
        grid: Iterable[float],
        *,
        by: str | None = None,
        where: Where = None,
    ) -> pd.DataFrame:
        """The `survival` at each time of the grid, with `lower`, `upper`, `at_risk` and `events`.

        Times are rounded up to the grid. `event` is a number that is 0 or 1, or a category of two
        values, of which the second is the event. In a private study, `lower` and `upper` cover the
        noise, and not sampling error.
        """
        compute = _survival.kaplan_meier
        return self._run(compute, "kaplan_meier", [time, event], by, where, grid=grid)

    def logrank(
        self,
        time: str,
        event: str,
        grid: Iterable[float],
        by: str,
        *,
        where: Where = None,
    ) -> "pd.Series[Any]":
        """Tests whether groups differ in survival: `statistic`, `degrees_of_freedom`, `p_value`.

        The arguments are those of `kaplan_meier`. Times after the grid count as censored.
        """
        if by is None:
            raise SettingError(
                "the log-rank test compares groups: name a category as `by`"
            )
        return self._run(
            _survival.logrank, "logrank", [time, event], by, where, grid=grid
        )

    def glm(
        self,
        outcome: str,
        predictors: Names,
        family: Literal["gaussian", "binomial", "poisson"] = "binomial",
        *,
        where: Where = None,
    ) -> pd.DataFrame:
        """Fits a linear, logistic or Poisson regression to the rows without a missing value.

        A category becomes indicators such as `sex=m`, against its first value that has rows. A
        binomial outcome is coded as the event of `kaplan_meier` is.

        Returns:
            `coef`, `std_err`, `z`, `p_value`, `lower` and `upper`, for `intercept` and each term.

        Raises:
            FitError: The predictors are collinear, the rows are too few, or it does not converge.
        """
        names = [outcome, *_names(predictors)]
        return self._run(_regression.fit, "glm", names, None, where, family=family)

    def cox(
        self, time: str, event: str, predictors: Names, *, where: Where = None
    ) -> pd.DataFrame:
        """Fits Cox's regression, stratified by site and with Efron's handling of ties.

        Its predictors, result and errors are those of `glm`, without the intercept.
        """
        names = [time, event, *_names(predictors)]
        return self._run(_regression.fit, "cox", names, None, where)

    def _numbers(self, columns: Names | None) -> list[str]:
        if columns is not None:
            return _names(columns)
        return [k for k, it in self._columns.items() if isinstance(it, _columns.Number)]

    def _run(
        self,
        compute: Callable[[Inquiry], Result],
        method: str,
        variables: list[str],
        by: str | None,
        where: Where,
        **options: object,
    ) -> Result:
        asked = {
            "id": secrets.token_hex(8),
            "method": method,
            "variables": variables,
            "by": by,
            "where": [] if where is None else _checks.plain(where),
            "options": {key: _checks.plain(it) for key, it in options.items()},
        }
        analysis = _analysis.parse(asked, self._columns, bool(self._privacy))
        if analysis.is_private:
            compute = _PRIVATE[method]
            if self.questions_left == 0:
                raise QuestionError(
                    "privacy_spent",
                    "the study has ended, since it has used all the questions that its noise"
                    f" was made for (max_rounds = {self._privacy['max_rounds']}): create a"
                    " new study, which costs the sites more of their privacy",
                )
        send = partial(self._admin.ask, self._campaign, timeout=self.timeout)
        inquiry = Inquiry(analysis, self._min_cell, send, self._privacy)
        result = compute(inquiry)
        result.attrs["notes"] = inquiry.notes
        try:
            shown = _publish.layout(analysis, result, inquiry.notes)
            self._admin.publish_result(self._campaign, shown)
        except KeyfoldError as error:
            # The sites have answered, and asking again would cost their operators' time.
            _log.warning("The result is not on the dashboard: %s", error)
        return result


def _names(given: Names) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    return list(given)
