"""Keeps one TensorBoard run for each campaign."""

import pathlib
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime

import numpy as np
from tensorboardX import SummaryWriter

from keyfold import _models
from keyfold._models import Path
from keyfold.records import Campaign
from keyfold.tracking._tracker import Tracker

_SUFFIX = ".keyfold"


@contextmanager
def track(campaign: Campaign, logs: Path) -> Iterator[Tracker]:
    """The whole history is written each time, in place of this campaign's earlier file."""
    name = re.sub(r"[^\w\-]", "_", campaign.name)
    folder = pathlib.Path(logs, f"{name}-{campaign.id[-8:]}")
    for file in folder.glob(f"events.out.tfevents.*{_SUFFIX}"):
        file.unlink()
    with SummaryWriter(str(folder), filename_suffix=_SUFFIX) as writer:
        yield _Run(writer)


class _Run:
    def __init__(self, writer: SummaryWriter) -> None:
        self._writer = writer
        self._models: set[int] = set()

    def log_metrics(
        self, metrics: Mapping[str, float], step: int, at: datetime
    ) -> None:
        for name, value in metrics.items():
            self._writer.add_scalar(name, value, step, at.timestamp())
        self._writer.flush()

    def has_model(self, version: int) -> bool:
        return version in self._models

    def log_model(self, file: pathlib.Path, version: int) -> None:
        for name, tensor in _models.load(file).items():
            values = tensor.astype(np.float64)
            if (values := values[np.isfinite(values)]).size:
                self._writer.add_histogram(f"model/{name}", values, version)
        self._writer.flush()
        self._models.add(version)
