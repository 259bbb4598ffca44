"""The trial's whole life under the real Helm: install, test, upgrade and uninstall."""

import json
from base64 import b64decode

import keyfold
import numpy as np
import pytest
from support import SERVICES, TRIAL, eventually, helm, run, take_part

WHERE = ["trial", "--namespace=trial"]
WAIT = ["--wait", "--timeout=3m"]
URL = "http://trial-keyfold-gateway:8750"


def pods(node, component):
    labels = {"instance": "trial", "component": component}
    return node.find({f"app.kubernetes.io/{key}": it for key, it in labels.items()})


def secrets():
    found = run(
        "kubectl", "get", "secrets", "-ntrial", "-ojson", "--field-selector=type=Opaque"
    )
    return {it["metadata"]["name"]: it["data"] for it in json.loads(found)["items"]}


def sync_secrets_as_argo_cd_would(node):
    """It renders the chart with no sight of the cluster, and runs the hooks again."""
    hooks = helm("template", *WHERE, "--show-only=templates/secrets.yaml", values=TRIAL)
    run("kubectl", "apply", "-f-", text=hooks)
    eventually(lambda: [pod.exits() for pod in pods(node, "secrets")] == [[0], [0]])
    assert "Created 0 of 5" in pods(node, "secrets")[1].log()
    run("kubectl", "delete", "-f-", text=hooks)


@pytest.mark.timeout(900)
def test_a_trial_runs_a_campaign_across_an_upgrade(node, tmp_path):
    node.cluster.add_namespace("trial")
    with pytest.raises(AssertionError, match="violates PodSecurity"):
        run("kubectl", "run", "-ntrial", "unrestricted", "--image=any")
    notes = helm("install", *WHERE, *WAIT, values=TRIAL)
    eventually(lambda: [pod.exits() for pod in pods(node, "migrate")] == [[0]])
    run("helm", "test", *WHERE)
    assert "2 published" in pods(node, "test")[0].log()

    # The notes' commands, but with the Service's name in place of a forwarded port.
    commands = notes.split("make a tenant:\n")[1].split("\n\n")[0]
    commands = commands.replace("http://127.0.0.1:8750", f"{URL} --allow-insecure-http")
    run("bash", "-euo", "pipefail", "-c", commands)
    admin = keyfold.Admin(profile="clinics")
    admin.create_campaign("scans", {"w": np.zeros(100, "f4")}, rounds=2, start=True)
    invitation = admin.invite("scans", 3)
    take_part(invitation, tmp_path, allow_insecure_http=True)

    before = secrets()
    values = [b64decode(it) for data in before.values() for it in data.values()]
    assert len(before) == 5 and len(set(values)) == len(values)
    sync_secrets_as_argo_cd_would(node)
    assert secrets() == before
    changed = {
        **TRIAL,
        "defaults": {**TRIAL["defaults"], "env": {"KEYFOLD_LEASE": "10s"}},
    }
    helm("upgrade", *WHERE, *WAIT, values=changed)
    assert secrets() == before
    assert [pod.exits() for pod in pods(node, "migrate")] == [[0], [0]]
    for service in SERVICES:
        old, new = pods(node, service)
        assert new.is_ready
        eventually(lambda old=old: old.deleted.is_set() and old.exits() == [0])

    admin.resume("scans", 1)
    take_part(invitation, tmp_path, allow_insecure_http=True)
    np.testing.assert_allclose(admin.model("scans")["w"], 1.5, atol=1e-3)

    # The first step of a master key's rotation, which going back must not undo.
    name = "trial-keyfold-aggregator"
    both = f"{b64decode(before[name]['master-key']).decode()},{'7c' * 32}"
    patch = json.dumps({"stringData": {"master-key": both}})
    run("kubectl", "patch", "-ntrial", "secret", name, "--patch", patch)
    rotated = secrets()
    run("helm", "rollback", *WHERE, *WAIT, "--force-conflicts")
    run("helm", "uninstall", *WHERE)
    assert secrets() == rotated != before
