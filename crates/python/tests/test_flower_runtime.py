"""The same apps' folders, under Flower's SuperLink and SuperNodes and under Keyfold."""

import os
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import keyfold
import numpy as np
import pytest
from conftest import eventually, long_run

APPS = Path(__file__).parent / "flower_apps"
# Flower starts a process for each message, so its rounds are slow.
ROUNDS = 2


def free_ports(count):
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            for _ in range(count)
        ]
        return [it.getsockname()[1] for it in sockets]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(*command):
    """Flower's services start processes of their own, so each gets a group."""
    with subprocess.Popen(command, start_new_session=True) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def under_flower(app, home):
    control, *nodes = free_ports(4)
    (home / "flower").mkdir()
    connection = f'[superlink.here]\naddress = "127.0.0.1:{control}"\ninsecure = true\n'
    (home / "flower/config.toml").write_text(connection)
    with ExitStack() as stack:
        link = [
            "flower-superlink",
            "--insecure",
            "--disable-runtime-dependency-installation",
        ]
        addresses = [
            "--host=127.0.0.1",
            f"--port={control}",
        ]
        process = stack.enter_context(running(*link, *addresses))
        eventually(lambda: process.poll() is not None or is_listening(control))
        for index, port in enumerate(nodes):
            node = [
                "flower-supernode",
                "--insecure",
                f"--superlink=127.0.0.1:{control}",
            ]
            own = [
                "--host=127.0.0.1",
                f"--port={port}",
                f"--node-config=partition-id={index}",
            ]
            stack.enter_context(running(*node, *own))
        result = f"--run-config=result='{home}/result.npz' num-server-rounds={ROUNDS}"
        subprocess.run(["flwr", "run", app, "here", "--stream", result], check=True)
    return np.load(home / "result.npz")


def under_keyfold(app, admin):
    subprocess.run(
        [
            "keyfold",
            "flower",
            "export",
            app,
            f"--run-config=num-server-rounds={ROUNDS}",
        ],
        check=True,
    )
    create = "keyfold campaign create c -f campaign.json --precision 24 --metric eval_loss --start"
    subprocess.run(create.split(), check=True)
    join = ["keyfold", "flower", "join", app, f"--invitation={admin.invite('c', 3)}"]
    sites = [
        subprocess.Popen([*join, f"--name={it}", f"--node-config=partition-id={it}"])
        for it in range(3)
    ]
    assert [it.wait() for it in sites] == [0, 0, 0]
    return admin.model("c")


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "name",
    [
        "scikit",
        *(pytest.param(it, marks=long_run) for it in ("pytorch", "huggingface")),
    ],
)
def test_an_app_ends_with_the_same_model(name, server, home, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(home / "flower"))
    monkeypatch.setenv("FLWR_TELEMETRY_ENABLED", "0")
    monkeypatch.setenv("FLWR_DISABLE_UPDATE_CHECK", "1")
    ours = under_keyfold(APPS / name, server.admin)
    theirs, initial = (
        under_flower(APPS / name, home),
        keyfold.load("initial.safetensors"),
    )

    # Flower turns BatchNorm's count of batches into a float.
    floats = [it for it in ours if ours[it].dtype.kind == "f"]
    distance = lambda a, b: np.linalg.norm(
        np.concatenate([(a[it] - b[it]).ravel() for it in floats])
    )
    share = distance(ours, theirs) / distance(theirs, initial)
    print(
        f"{name}: the models differ by {share:.1e} of the distance that training has moved them"
    )
    assert set(ours) == set(theirs) and share < 1e-3
    assert "eval_loss" in server.admin.rounds("c")[-1].metrics
