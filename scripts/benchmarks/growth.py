"""How time and memory grow when a study, an evaluation or a private campaign is ten times as large."""

import logging
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import chdir
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import page
import pandas as pd
from page import figure

#: Prepares the inputs for a size, and returns the work that is measured.
Job = Callable[[int], Callable[[], object]]

COLUMNS: dict[str, dict[str, Any]] = {
    "age": {"type": "number", "min": 0, "max": 120},
    "days": {"type": "number", "min": 0, "max": 5000},
    "died": {"type": "number", "min": 0, "max": 1},
    "arm": {"type": "category", "values": ["a", "b", "c"]},
}
BUDGET = {"epsilon": 1, "delta": 1e-6, "max_rounds": 5}


def patients(rows: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    numbers = {
        name: rng.integers(0, COLUMNS[name]["max"] + 1, rows)
        for name in ("age", "days", "died")
    }
    return pd.DataFrame({**numbers, "arm": rng.choice(["a", "b", "c"], rows)})


def study(
    tables: list[Any], ask: Callable[[Any], object], **terms: Any
) -> Callable[[], None]:
    from keyfold import stats

    def work() -> None:
        with stats.simulate(tables, COLUMNS, **terms) as it:
            ask(it)

    return work


def describe_files(rows: int) -> Callable[[], None]:
    paths = [Path(f"{site}.csv") for site in range(3)]
    for site, path in enumerate(paths):
        patients(rows, site).to_csv(path, index=False)
    return study(paths, lambda it: it.describe())


def cox(rows: int) -> Callable[[], None]:
    tables = [patients(rows, site) for site in range(3)]
    return study(tables, lambda it: it.cox("days", "died", ["age", "arm"]))


def survival(times: int) -> Callable[[], None]:
    grid = np.linspace(1, 5000, times).tolist()
    tables = [patients(10_000, site) for site in range(3)]
    return study(tables, lambda it: it.kaplan_meier("days", "died", grid, by="arm"))


def private_counts(rows: int) -> Callable[[], None]:
    tables = [patients(rows, site) for site in range(3)]
    return study(
        tables, lambda it: it.counts("arm"), privacy={"unit": "record", **BUDGET}
    )


def counts(sites: int) -> Callable[[], None]:
    tables = [patients(1000, site) for site in range(sites)]
    return study(tables, lambda it: [it.counts("arm") for _ in range(5)])


def campaign(
    parameters: int, clients: int, rows: int = 0, **terms: Any
) -> Callable[[], object]:
    import keyfold

    def evaluate(_model: object) -> dict[str, Any]:
        rng = np.random.default_rng(0)
        return {"labels": rng.integers(0, 2, rows), "scores": rng.random(rows)}

    def client() -> None:
        for round in keyfold.join(weight=1, evaluate=evaluate if rows else None):
            round.model["w"] += 0.001

    model = {"w": np.zeros(parameters, np.float32)}
    return partial(keyfold.simulate, model, [client] * clients, rounds=5, **terms)


def evaluation(rows: int) -> Callable[[], object]:
    return campaign(1000, 3, rows, evaluation={"metrics": ["accuracy", "auc"]})


def private_training(parameters: int) -> Callable[[], object]:
    return campaign(parameters, 3, privacy={"unit": "client", "clip": 1, **BUDGET})


def version_2(clients: int) -> Callable[[], object]:
    return campaign(100_000, clients, protocol=2, max_key_holders=10)


JOBS: list[tuple[str, Job, int]] = [
    ("`describe` from CSV files: rows at each site", describe_files, 100_000),
    ("`cox`: rows at each site", cox, 100_000),
    ("`kaplan_meier`: times in the grid", survival, 500),
    ("private `counts`: rows at each site", private_counts, 100_000),
    ("five `counts`: sites", counts, 10),
    ("five evaluations with AUC: rows at each site", evaluation, 100_000),
    ("five private rounds: parameters", private_training, 1_000_000),
    ("five rounds of version 2, with ten key holders: clients", version_2, 10),
]


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def measure(job: Job, size: int) -> tuple[float, float]:
    """The CPU seconds of the services and all sites, and the peak memory that they add."""
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        work = job(size)
        # This resets the peak.
        Path("/proc/self/clear_refs").write_text("5")
        memory, start = megabytes("VmRSS"), time.process_time()
        work()
        return time.process_time() - start, megabytes("VmHWM") - memory


def run() -> None:
    rows = [["job: what grows", "from", "CPU seconds", "ratio", "MB", "ratio"]]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, job, size in JOBS:
            usual, large = pool.map(measure, [job, job], [size, 10 * size])
            rows.append([name, f"{size:,}"])
            for less, more in zip(usual, large, strict=True):
                rows[-1] += [f"{figure(less)} → {figure(more)}", figure(more / less)]
            print(*rows[-1], sep="\n    ", file=sys.stderr)
    page.write_table("growth", rows)
