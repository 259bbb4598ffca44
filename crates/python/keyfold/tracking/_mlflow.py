"""Keeps one MLflow run for each campaign."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric
from mlflow.exceptions import MlflowException

from keyfold.errors import KeyfoldError
from keyfold.records import Campaign
from keyfold.tracking._tracker import Tracker

_TAG = "keyfold.campaign"
_MAX_PARAMETER_CHARS = 6000


@contextmanager
def track(campaign: Campaign, experiment: str) -> Iterator[Tracker]:
    """The run stays open unless the campaign has ended, so that following can carry on."""
    try:
        client = MlflowClient()
        run = _find_or_create(client, campaign, experiment)
        client.update_run(run.info.run_id, status="RUNNING")
        yield _Run(client, run)
        client.set_terminated(run.info.run_id)
    except MlflowException as error:
        raise KeyfoldError(f"MLflow has failed: {error}") from error


def _find_or_create(client: Any, campaign: Campaign, experiment: str) -> Any:
    found = client.get_experiment_by_name(experiment)
    id = found.experiment_id if found else client.create_experiment(experiment)
    if runs := client.search_runs([id], f"tags.`{_TAG}` = '{campaign.id}'"):
        return runs[0]
    run = client.create_run(id, tags={_TAG: campaign.id}, run_name=campaign.name)
    for name, value in campaign.spec.items():
        if value not in (None, [], {}):
            text = value if isinstance(value, str) else json.dumps(value)
            client.log_param(run.info.run_id, name, text[:_MAX_PARAMETER_CHARS])
    return run


class _Run:
    def __init__(self, client: Any, run: Any) -> None:
        self._client, self._id = client, run.info.run_id
        self._logged = {
            (name, it.step)
            for name in run.data.metrics
            for it in client.get_metric_history(self._id, name)
        }
        self._models = {
            Path(it.path).name for it in client.list_artifacts(self._id, "models")
        }

    def log_metrics(
        self, metrics: Mapping[str, float], step: int, at: datetime
    ) -> None:
        milliseconds = round(at.timestamp() * 1000)
        named = {_allowed(name): value for name, value in metrics.items()}
        new = [
            Metric(name, value, milliseconds, step)
            for name, value in named.items()
            if (name, step) not in self._logged
        ]
        self._client.log_batch(self._id, metrics=new)

    def has_model(self, version: int) -> bool:
        return f"version-{version}.safetensors" in self._models

    def log_model(self, file: Path, version: int) -> None:
        self._client.log_artifact(self._id, str(file), "models")
        self._models.add(file.name)


def _allowed(name: str) -> str:
    """MLflow takes few characters in a name, and none that could be read as another path."""
    parts = re.sub(r"[^\w\-. /]", "_", name).split("/")
    return "/".join(it if it.strip(".") else "_" for it in parts).replace("..", "__")
