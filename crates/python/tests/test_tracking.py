"""Following a campaign, as MLflow's and TensorBoard's own readers see it."""

import subprocess
from pathlib import Path

import keyfold
import numpy as np
import pytest
from conftest import background, eventually

ODD = "../loss (%)"


def site(invitation, name):
    evaluate = lambda model: {"labels": [0.0], "scores": model["w"][:1]}
    for round in keyfold.join(
        weight=1, invitation=invitation, name=name, evaluate=evaluate
    ):
        round.report({ODD: 10 - round.model_version})
        round.model["w"] += 1


def test_both_tools_get_each_round_once_while_it_runs_and_after_it_resumes(
    server, monkeypatch
):
    from mlflow import MlflowClient
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    admin, terms = (
        server.admin,
        {"metrics": [ODD], "evaluation": {"metrics": ["mse"], "every": 1}},
    )
    admin.create_campaign(
        "a/b", {"w": np.zeros(4)}, start=True, rounds=2, sites=3, **terms
    )
    invitation = admin.invite("a/b", 3)
    train = lambda: [
        it.result() for it in [background(site, invitation, name) for name in "xyz"]
    ]

    command = "keyfold follow a/b --mlflow trials --tensorboard logs --models all"
    with subprocess.Popen(command.split()) as follower:
        eventually(lambda: Path("logs").exists() or follower.poll())
        train()
    assert follower.returncode == 0
    admin.resume("a/b", rounds=1)
    train()
    keyfold.tracking.follow(admin, "a/b", mlflow="trials", tensorboard="logs")

    client = MlflowClient()
    [run] = client.search_runs([client.get_experiment_by_name("trials").experiment_id])
    assert (run.info.run_name, run.info.status, run.data.params["rounds"]) == (
        "a/b",
        "FINISHED",
        "2",
    )
    [folder] = Path("logs").iterdir()
    events = EventAccumulator(str(folder), size_guidance={"histograms": 0}).Reload()
    [odd_tag] = [it for it in events.Tags()["scalars"] if "loss" in it]
    for name, tag, values in [
        ("_/loss ___", odd_tag, [10, 9, 8]),
        ("evaluation/mse", "evaluation/mse", [1, 4, 9]),
        ("round/clients", "round/clients", [3, 3, 3]),
    ]:
        for points in (
            client.get_metric_history(run.info.run_id, name),
            events.Scalars(tag),
        ):
            assert [it.step for it in points] == [1, 2, 3]
            assert [it.value for it in points] == pytest.approx(values, abs=1e-2)

    files = sorted(Path(client.download_artifacts(run.info.run_id, "models")).iterdir())
    assert [keyfold.load(it)["w"][0] for it in files] == pytest.approx(
        [1, 2, 3], abs=1e-2
    )
    [histogram] = events.Histograms("model/w")
    assert (histogram.step, histogram.histogram_value.sum) == (
        3,
        pytest.approx(12, abs=1e-2),
    )


def test_following_needs_somewhere_to_write(admin):
    with pytest.raises(keyfold.SettingError, match="or both"):
        keyfold.tracking.follow(admin, "c")
