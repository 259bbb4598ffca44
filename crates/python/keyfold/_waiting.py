"""Waits for a campaign to end or for a question's answer, and logs what holds them up."""

import logging
import math
import time
from collections.abc import Callable
from typing import Any

from keyfold._arguments import Duration, milliseconds
from keyfold.errors import QuestionError
from keyfold.records import Activity, Campaign, Sums

_POLL_SECONDS = 0.2
_QUESTION_POLL_SECONDS = 2
#: What an analyst is told while a question cannot be put to the sites.
_QUESTION_WAITS = {
    "clients": "The question waits until every site of the study is online",
    "start": "The question waits until the study is started",
    "quota": "The question waits for room in the tenant's quota",
}
_log = logging.getLogger("keyfold")


class Wait:
    """One wait on a campaign. Its time runs from now, and it logs each remark once."""

    def __init__(
        self, activity: Callable[[], Activity], timeout: Duration | None
    ) -> None:
        limit = math.inf if timeout is None else milliseconds("timeout", timeout) / 1000
        self._deadline = time.monotonic() + limit
        self._activity = activity
        self._logged: set[str] = set()

    def for_end(self, fetch: Callable[[], Campaign]) -> Campaign:
        """The campaign once it has ended."""
        while True:
            campaign = fetch()
            self._log_news(is_question=False)
            if campaign.has_ended:
                return campaign
            if not self._seconds_left():
                raise TimeoutError(
                    f"campaign {campaign.name!r} is still {campaign.state}"
                )
            time.sleep(_POLL_SECONDS)

    def for_sums(self, poll: Callable[[int], Any]) -> Sums:
        """A question's sums. `poll` gives the question once it is settled, or after so many ms."""
        while True:
            seconds = min(_QUESTION_POLL_SECONDS, self._seconds_left())
            question = poll(round(seconds * 1000))
            if question["status"] != "waiting":
                break
            self._log_news(is_question=True)
            if not self._seconds_left():
                raise TimeoutError("the question is still waiting for its sites")
        if failure := question["failure"]:
            raise QuestionError(failure["reason"], failure["detail"])
        typed = question["sums"].items()
        sums = Sums((name, values) for name, it in typed for values in it.values())
        sums.noise = question.get("noise")
        return sums

    def _seconds_left(self) -> float:
        return max(0, self._deadline - time.monotonic())

    def _log_news(self, *, is_question: bool) -> None:
        activity = self._activity()
        absent = [it for it in activity.absent if it.reason != "not_joined"]
        remarks = {f"{it.name or it.client} is absent: {it.detail}" for it in absent}
        if not is_question:
            # A study's only warning is about its list, and was logged when it was created.
            remarks.update(activity.warnings)
        elif wait := _QUESTION_WAITS.get(activity.waiting_for or ""):
            remarks.add(wait)
        for remark in sorted(remarks - self._logged):
            _log.warning("%s", remark)
        self._logged = remarks
