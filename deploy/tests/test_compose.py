"""The shipped Compose file on a real engine. docs/evidence/testing.md says how to run it."""

import json
import os
import re
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import keyfold
import numpy as np
import pytest
import requests
from support import ROOT, SERVICES, SKEW, eventually, run, take_part

pytestmark = [
    pytest.mark.skipif(
        "COMPOSE" not in os.environ, reason="a long run on Docker: set COMPOSE"
    ),
    pytest.mark.timeout(3600),
]
PROJECT = f"keyfold-test-{os.getpid()}"


def compose(*arguments, **environment):
    return run(*os.environ["COMPOSE"].split(), *arguments, text="", **environment)


def replicas(service):
    """Asks the engine, which is far quicker than Compose."""
    labels = [f"project={PROJECT}", f"service={service}"]
    filters = [f"--filter=label=com.docker.compose.{it}" for it in labels]
    return run("docker", "ps", "-q", *filters).split()


def sql(statements):
    inside = ["docker", "exec", *replicas("postgres")]
    return run(*inside, "psql", "-U", "keyfold", "-Atc", statements)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def up():
    compose("up", "-d", *[f"--scale={service}=2" for service in SERVICES])
    eventually(lambda: answers(*replicas("gateway"), "curl", "-fs"))


def answers(container, *asker, path="/readyz"):
    command = ["docker", "exec", container, *asker, f"http://127.0.0.1:8750{path}"]
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


@pytest.fixture(scope="module", autouse=True)
def deployment(environment):
    environment.setenv("COMPOSE_PROJECT_NAME", PROJECT)
    environment.setenv("COMPOSE_FILE", str(ROOT / "docker-compose.yml"))
    for name in ["GATEWAY_ADDRESS", "PROMETHEUS_ADDRESS"]:
        environment.setenv(name, free_address())
    try:
        up()
        yield
    finally:
        compose("--profile=monitoring", "down", "--volumes", "--remove-orphans")


def test_ten_rounds_are_right_through_a_kill_a_partition_and_a_rolling_restart():
    [redis] = replicas("redis")
    services = [it for service in SERVICES for it in replicas(service)]
    victim, stores = replicas("round-coordinator")[0], f"{PROJECT}_stores"

    def published():
        count = "SELECT count(*) FROM rounds WHERE status = 'published'"
        return int(sql(count))

    def after_a_round(fault):
        before = published()
        eventually(lambda: loadtest.done() or published() > before, seconds=300)
        assert not loadtest.done(), loadtest.result()
        print(f"{fault}, with {published()} published")

    with ThreadPoolExecutor() as pool:
        loadtest = pool.submit(
            compose,
            *["run", "--rm", "-T", "loadtest"],
            LOADTEST_FLAGS="--clients 200 --params 100000 --rounds 10 --json",
        )
        after_a_round("Killing a coordinator")
        run("docker", "kill", victim)

        after_a_round("Cutting Redis off")
        run("docker", "network", "disconnect", stores, redis)
        time.sleep(10)
        run("docker", "network", "connect", "--alias=redis", stores, redis)
        run("docker", "start", victim)

        after_a_round("Restarting each replica")
        for replica in services:
            run("docker", "restart", replica)
            eventually(lambda it=replica: answers(it, "keyfold", "probe", path=""))
        print(f"Restarted, with {published()} published")
        assert 3 <= published() < 10

    print(report := json.loads(loadtest.result()))
    assert (report["rounds_published"], report["wrong_sums"]) == (10, 0)
    assert [it for service in SERVICES for it in replicas(service)] == services


def test_a_wrong_sum_fails_the_load_test():
    sql(SKEW)
    with pytest.raises(AssertionError, match="1 published models are wrong"):
        compose(
            "run",
            "--rm",
            "-T",
            "loadtest",
            LOADTEST_FLAGS="--clients 3 --params 100 --rounds 1",
        )
    sql("DROP FUNCTION skew CASCADE")


def test_a_campaign_carries_on_after_down_and_up(tmp_path):
    credential = compose("run", "--rm", "-T", "keyfold", "tenant", "create", "clinics")
    admin = keyfold.Admin(f"http://{os.environ['GATEWAY_ADDRESS']}", credential)
    admin.create_campaign("scans", {"w": np.zeros(100, "f4")}, rounds=40, start=True)
    with ThreadPoolExecutor() as pool:
        clients = pool.submit(take_part, admin.invite("scans", 3), tmp_path, pause=0.5)
        eventually(lambda: admin.campaign("scans").model_version >= 2)
        compose("down")
        assert not clients.done() and not replicas("postgres")
        up()
    clients.result()
    for version in admin.models("scans"):
        model = admin.model("scans", version.version)
        np.testing.assert_allclose(model["w"], version.version / 2, atol=1e-2)
    assert version.version == 40


def test_prometheus_finds_every_replica_and_has_the_alerts():
    compose("--profile=monitoring", "up", "-d", "prometheus")

    def ask(path):
        try:
            reply = requests.get(
                f"http://{os.environ['PROMETHEUS_ADDRESS']}/api/v1/{path}"
            )
        except requests.ConnectionError:
            return {}
        return reply.json()["data"] if reply.ok else {}

    eventually(
        lambda: len(ask("query?query=keyfold_build_info").get("result", [])) == 6
    )
    assert ask("rules")["groups"][0]["rules"]


def test_no_service_runs_as_root_or_sees_the_key_of_another():
    keys = set()
    for service in SERVICES:
        inside = ["docker", "exec", replicas(service)[0]]
        assert run(*inside, "id", "-u") == "10001\n"
        [key] = run(*inside, "find", "/secrets", "-name", "master-key").split()
        keys.add(run(*inside, "cat", key))
    assert [len(key) for key in keys] == [64, 64, 64]


def test_each_service_connects_as_a_role_of_its_own():
    remote = (
        "SELECT DISTINCT usename FROM pg_stat_activity WHERE client_addr <> '127.0.0.1'"
    )
    assert set(sql(remote).split()) == {it.replace("-", "_") for it in SERVICES}


def test_the_manuals_backup_restores_into_an_empty_deployment(tmp_path):
    manual = (ROOT / "docs/operations/compose.md").read_text().split("## Back up")[1]
    manual = manual.replace("docker compose", os.environ["COMPOSE"])
    back_up, restore = re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)
    credential = compose("run", "--rm", "-T", "keyfold", "tenant", "create", "restored")
    admin = keyfold.Admin(f"http://{os.environ['GATEWAY_ADDRESS']}", credential)
    admin.create_campaign("scans", {"w": np.zeros(100, "f4")}, rounds=2, start=True)
    take_part(invitation := admin.invite("scans", 3), tmp_path)

    run("bash", "-ec", f"cd {tmp_path}\n{back_up}", text="")
    compose("--profile=monitoring", "down", "--volumes")
    run("bash", "-ec", f"cd {tmp_path}\n{restore}", text="")
    admin.resume("scans", 1)
    take_part(invitation, tmp_path)
    np.testing.assert_allclose(admin.model("scans")["w"], 1.5, atol=1e-3)
