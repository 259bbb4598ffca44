"""Copies a campaign's metrics and models to MLflow or TensorBoard, while it runs or afterwards."""

import logging
import pathlib
import time
from collections.abc import Sequence
from contextlib import ExitStack
from tempfile import TemporaryDirectory
from typing import Literal

from keyfold import _extras, records
from keyfold._admin import Admin
from keyfold._models import Path
from keyfold.errors import NotFoundError, SettingError
from keyfold.tracking._tracker import Tracker

__all__ = ["follow"]

_POLL_SECONDS = 1
_log = logging.getLogger("keyfold")


def follow(
    admin: Admin,
    campaign: records.Campaign | str,
    *,
    mlflow: str | None = None,
    tensorboard: Path | None = None,
    models: Literal["last", "all", "none"] = "last",
) -> None:
    """Logs all that a campaign has published so far, and then each round, until it has ended.

    A metric's step is the version that its round published, and an evaluation's is the version that
    it measured. Following a campaign again carries on in the same run, and repeats nothing.

    Args:
        admin: Whose campaign it is.
        campaign: Its record, name or id.
        mlflow: The name of an experiment, at MLflow's current tracking URI.
        tensorboard: A log folder. The campaign gets a folder of its own in it.
        models: Which versions to log. MLflow gets their files, and TensorBoard their histograms.
    """
    if mlflow is None and tensorboard is None:
        raise SettingError("give an MLflow experiment, a TensorBoard folder, or both")
    if models not in ("last", "all", "none"):
        raise SettingError(f"models must be last, all or none, not {models!r}")
    campaign = admin.campaign(campaign)
    if campaign.spec.get("study") is not None:
        raise SettingError("a study has no metrics or models to follow")
    with ExitStack() as stack:
        trackers: list[Tracker] = []
        if mlflow is not None:
            with _extras.needing("mlflow"):
                from keyfold.tracking._mlflow import track as track_in_mlflow
            trackers.append(stack.enter_context(track_in_mlflow(campaign, mlflow)))
        if tensorboard is not None:
            with _extras.needing("tensorboard"):
                from keyfold.tracking._tensorboard import track as track_in_tensorboard
            trackers.append(
                stack.enter_context(track_in_tensorboard(campaign, tensorboard))
            )
        _Follower(admin, campaign, trackers).run(models)


class _Follower:
    def __init__(
        self, admin: Admin, campaign: records.Campaign, trackers: Sequence[Tracker]
    ) -> None:
        self._admin, self._campaign, self._trackers = admin, campaign, trackers
        self._last_round = self._last_evaluation = 0

    def run(self, models: str) -> None:
        while True:
            # The state is read first, so that no round ends unseen between the two requests.
            now = self._admin.campaign(self._campaign)
            for version in self._copy_rounds():
                if models == "all":
                    self._copy_model(version)
            if now.has_ended:
                break
            time.sleep(_POLL_SECONDS)
        if models != "none" and now.model_version is not None:
            self._copy_model(now.model_version)

    def _copy_rounds(self) -> list[int]:
        """Logs the rounds that have ended since the last call, and returns their new versions."""
        versions, has_sums = [], False
        for round in self._admin.rounds(self._campaign, after=self._last_round):
            if round.ended_at is None:
                break
            self._last_round = round.number
            has_sums |= round.kind == "sum"
            if round.kind == "train" and round.outcome:
                versions.append(version := round.outcome.model_version)
                seconds = (round.ended_at - round.opened_at).total_seconds()
                about = {
                    "round/clients": round.participation.sealed,
                    "round/seconds": seconds,
                }
                for tracker in self._trackers:
                    tracker.log_metrics(round.metrics | about, version, round.ended_at)
                _log.info("Round %d: version %d", round.number, version)
        if has_sums:
            self._copy_evaluations()
        return versions

    def _copy_evaluations(self) -> None:
        for it in self._admin.evaluations(self._campaign):
            if it.round > self._last_evaluation:
                self._last_evaluation = it.round
                metrics = {
                    f"evaluation/{name}": value for name, value in it.metrics.items()
                }
                for tracker in self._trackers:
                    tracker.log_metrics(metrics, it.model_version, it.created_at)

    def _copy_model(self, version: int) -> None:
        wanting = [it for it in self._trackers if not it.has_model(version)]
        if not wanting:
            return
        with TemporaryDirectory() as folder:
            file = pathlib.Path(folder, f"version-{version}.safetensors")
            try:
                self._admin.save_model(self._campaign, file, version)
            except NotFoundError:
                _log.warning(
                    "Version %d is no longer kept, so it is not logged", version
                )
                return
            for tracker in wanting:
                tracker.log_model(file, version)
