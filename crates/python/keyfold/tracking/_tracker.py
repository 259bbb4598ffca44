"""What following a campaign needs from each tracking tool."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Protocol


class Tracker(Protocol):
    def log_metrics(
        self, metrics: Mapping[str, float], step: int, at: datetime
    ) -> None: ...
    def has_model(self, version: int) -> bool: ...
    def log_model(self, file: Path, version: int) -> None: ...
