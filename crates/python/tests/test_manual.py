"""The examples, and the manual's commands as they are printed."""

import os
import re
import subprocess
import sys
from pathlib import Path

import keyfold
import numpy as np
import pandas as pd
import pytest
from conftest import BUILT, ROOT, background, long_run
from lifelines import CoxPHFitter
from safetensors.numpy import load_file
from sklearn.metrics import roc_auc_score


def blocks(page):
    """Each fenced block's language and text."""
    return re.findall(
        r"^```(\w+)\S*\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL
    )


def shell(script, **environment):
    command = ["bash", "-euo", "pipefail", "-c", script]
    return subprocess.check_output(
        command, env={**os.environ, **environment}, text=True
    )


def accuracy(output):
    return float(re.search(r"Held-out accuracy: ([\d.]+)", output)[1])


# Guessing would score 0.1, 0.63 and 0.33.
@pytest.mark.parametrize(
    ("example", "least"),
    [("cnn", 0.85), ("logistic_regression", 0.9), ("fine_tune", 0.7)],
)
def test_an_example_learns(example, least):
    script = ROOT / f"crates/python/examples/{example}.py"
    assert (
        accuracy(subprocess.check_output([sys.executable, script], text=True)) >= least
    )


def patch(text):
    lines = text.splitlines()
    file = Path(lines[0].removeprefix("# ").strip())
    assert sum(line.startswith("+") for line in lines) <= 5
    for hunk in "\n".join(lines[1:]).split("\n ...\n"):
        side = lambda other, hunk=hunk: "\n".join(
            it[1:] for it in hunk.split("\n") if it[:1] != other
        )
        assert file.read_text().count(side("+")) == 1
        file.write_text(file.read_text().replace(side("+"), side("-")))


def test_the_tutorial_takes_a_script_to_three_clients():
    server, output = None, ""
    try:
        for language, text in blocks("docs/guides/tutorial.md"):
            if language in ("python", "toml"):
                Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
            elif language == "diff":
                patch(text)
            elif language == "sh" and text.startswith("keyfold serve"):
                # Any free port will do, since the profile has it.
                environment = {**os.environ, "KEYFOLD_LISTEN": "127.0.0.1:0"}
                server = subprocess.Popen(
                    ["bash", "-c", f"exec {text}"],
                    env=environment,
                    stdout=subprocess.PIPE,
                )
                assert server.stdout.readline().startswith(b"Listening")
            elif language == "sh":
                output += shell(text)
        rounds = keyfold.Admin().rounds("digits")
    finally:
        if server:
            server.kill()
            server.communicate()
    assert [it.participation.sealed for it in rounds] == [3] * 10
    assert "is completed" in output and accuracy(output) >= 0.85


def follow(guide, prelude="", **environment):
    """Saves a guide's files, and runs its commands in one shell. Returns their output."""
    save_files(guide)
    commands = [text for language, text in blocks(guide) if language == "sh"]
    return shell("".join([prelude, *commands, "wait"]), **environment)


def save_files(guide):
    """Writes each block that starts with a comment that names its file."""
    for _, text in blocks(guide):
        if name := re.match(r"# (\w+\.(?:py|toml))\n", text):
            Path(name[1]).write_text(text)


def trained(tensor):
    return keyfold.load("trained.safetensors")[tensor]


def test_the_tenants_guide_trains_a_line(server):
    save_files("docs/guides/join-as-a-site.md")
    follow("docs/guides/run-a-campaign.md")
    rounds = server.admin.rounds("scans")
    assert [it.participation.sealed for it in rounds] == [3] * 5
    assert rounds[-1].metrics["loss"] < rounds[0].metrics["loss"] / 10
    assert trained("line") == pytest.approx([2, 1], abs=0.3)
    site = (ROOT / "docs/guides/join-as-a-site.md").read_text()
    fetch = re.search(r"`(keyfold final-model .*?)`", site)[1]
    shell(fetch, KEYFOLD_INVITATION_FILE="invitation.txt")
    assert (keyfold.load("final.safetensors")["line"] == trained("line")).all()


def test_the_sites_guide_adds_its_update_to_a_round(server):
    terms = {"rounds": 1, "metrics": ["loss"], "settings": {"rate": 1}}
    server.admin.create_campaign("scans", {"line": np.zeros(2)}, start=True, **terms)
    invitation = server.admin.invite("scans", 3)
    Path("invitation.txt").write_text(invitation)

    def idle(name):
        list(keyfold.join(invitation=invitation, name=name, weight=200))

    peers = [background(idle, name) for name in ("lyon", "porto")]
    follow("docs/guides/join-as-a-site.md")
    for peer in peers:
        peer.result()
    # One full step reaches about (2, 1), and the two peers change nothing.
    assert server.admin.model("scans")["line"] * 3 == pytest.approx([2, 1], abs=1.2)
    assert Path("zurich.key").exists()


def test_the_privacy_guide_runs_a_strict_campaign(server):
    follow("docs/guides/strongest-privacy.md")
    assert trained("mean") == pytest.approx([3], abs=1e-3)
    assert len(keyfold.keys.site_list("lyon.key").splitlines()) == 3


def test_the_differential_privacy_guide_spends_its_budget(server):
    output = follow("docs/guides/differential-privacy.md")
    assert len(server.admin.rounds("risk")) == 40
    [evaluation] = server.admin.evaluations("risk-test")
    # The best possible accuracy is 1 - atan(0.5 / sqrt(2)) / pi, which is 0.892.
    assert evaluation.metrics["accuracy"] == pytest.approx(0.89, abs=0.06)
    assert "40 of 40" in output and re.search(r"Left +ε = 0\.000", output)


def test_the_study_guide_agrees_with_the_pooled_rows(server):
    guide, names = "docs/guides/study.md", ["zurich", "lyon", "porto"]
    output, text = follow(guide), (ROOT / guide).read_text()
    table = pd.concat(pd.read_csv(f"{it}.csv").assign(site=it) for it in names)
    age = f"{table.age.mean():.1f}"
    assert age in output and f"mean age is {age}" in text

    columns = ["horTh", "age", "tsize", "pnodes", "progrec", "time", "event", "site"]
    coded = table[columns].assign(horTh=table.horTh == "yes").reset_index(drop=True)
    expected = CoxPHFitter().fit(coded, "time", "event", strata="site").params_
    assert list(pd.read_csv("cox.csv").coef) == pytest.approx(list(expected), rel=1e-4)
    assert f"hazard ratio of {np.exp(expected.horTh):.2f}" in text

    final, tests = server.admin.model("relapse"), []
    for name in [*names, "final"]:
        assert (keyfold.load(f"{name}.safetensors")["coef"] == final["coef"]).all()
    # The script's first half has a site's test rows.
    script = Path("train.py").read_text().split("\nmodel = ")[0]
    for name in names:
        exec(script.replace("sys.argv[1]", repr(name)), site := {})  # noqa: S102
        tests.append(pd.DataFrame(site["evaluate"](final)))
    rows = pd.concat(tests)
    auc = roc_auc_score(rows.labels, rows.scores)
    evaluations = server.admin.evaluations("relapse")
    assert [it.model_version for it in evaluations] == [5, 10]
    assert evaluations[-1].metrics["auc"] == pytest.approx(auc, abs=1e-3)
    assert f"AUC of {auc:.2f} on {len(rows)} rows" in text

    assert len(server.admin.clients()) == 3
    for name in names:
        listed = keyfold.keys.fingerprint(f"{name}.key.list")
        assert listed == keyfold.keys.fingerprint("peers.txt")


def test_the_flower_guide_moves_towards_the_mean(server):
    follow("docs/guides/flower.md")
    assert trained("0") == pytest.approx([3.5], abs=1e-3)
    void, first, *_ = server.admin.rounds("readings")
    squares = np.square([1, 2, 3, 4, 5, 9])
    assert void.void and first.metrics["loss"] == pytest.approx(
        squares.mean(), abs=1e-3
    )


@long_run
def test_the_lightning_guide_trains_a_line(server):
    follow("docs/guides/lightning.md")
    line = trained("layer.weight").item(), trained("layer.bias").item()
    assert line == pytest.approx((2, 1), abs=0.05)
    assert server.admin.rounds("line")[-1].metrics["loss"] < 0.01


@long_run
def test_the_trainers_guide_ends_in_one_adapter_that_peft_loads(server):
    import peft
    import transformers

    follow("docs/guides/transformers.md")
    first, *others = [
        load_file(f"{it}/adapter/adapter_model.safetensors")
        for it in ("zurich", "lyon", "porto")
    ]
    np.testing.assert_equal(others, [first, first])
    tuned = peft.AutoPeftModelForCausalLM.from_pretrained("zurich/adapter").eval()
    tokenizer = transformers.AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    unseen = tokenizer(
        "Ward lyon, bed 40: pulse steady, no fever.", return_tensors="pt"
    )
    loss = lambda: tuned(**unseen, labels=unseen.input_ids).loss.item()
    with tuned.disable_adapter():
        base = loss()
    print(f"The loss on an unseen note falls from {base:.2f} to {loss():.2f}")
    assert loss() < 0.75 * base


@long_run
def test_the_torchrun_guide_trains_a_layer(server):
    follow("docs/guides/torchrun.md")
    assert trained("weight") == pytest.approx(3 * np.eye(2), abs=0.05)
    assert len(server.admin.clients()) == 3


@long_run
def test_the_keras_and_jax_guide_finds_the_line():
    assert (
        follow("docs/guides/keras-and-jax.md", KERAS_HOME="keras") == "[2.0, 1.0]\n" * 2
    )


@long_run
def test_the_guide_to_differing_data_learns():
    assert follow("docs/guides/differing-data.md") == "halved: True\nx = 1.0\n"


@long_run
def test_the_tracking_guide_writes_to_both_tools(server):
    server.admin.create_campaign("scans", {"w": np.arange(3.0)}, start=True)
    server.admin.stop("scans")
    mlflow = {
        "MLFLOW_TRACKING_URI": "sqlite:///mlflow.db",
        "MLFLOW_DISABLE_TELEMETRY": "true",
    }
    follow("docs/guides/tracking.md", **mlflow)
    [model] = Path().glob("**/models/version-0.safetensors")
    assert keyfold.load(model)["w"].tolist() == [0, 1, 2]
    [events] = Path("logs").glob("scans-*/*")
    assert b"model/w" in events.read_bytes()


def test_the_doctors_guide_finds_a_site_ready(server):
    server.admin.create_campaign("scans", {"w": np.zeros(1)}, start=True)
    Path("invitation.txt").write_text(server.admin.invite("scans"))
    guide = "docs/guides/check-a-site.md"
    *lines, _, verdict = follow(guide).splitlines()
    checks = [it[9:21].strip() for it in lines if it[0] != " "]
    assert (
        checks
        == re.findall(r"^\| ([a-z ]+) \|", (ROOT / guide).read_text(), re.MULTILINE)[1:]
    )
    assert verdict == "This site is ready." and server.admin.invitations()[0].used == 0


def test_the_rust_guide_finds_the_mean(server):
    guide = "docs/guides/rust-client.md"
    [printed] = [text for language, text in blocks(guide) if language == "rust"]
    example = (ROOT / "crates/sdk/examples/readings.rs").read_text()
    code = lambda text: re.sub(r"//.*", "", text).split()
    assert code(printed) == code(example)
    # The example is already built, so it stands in for `cargo run --release --`.
    follow(
        guide, 'cargo() { "$CLIENT" "${@:4}"; }\n', CLIENT=BUILT / "examples/readings"
    )
    assert trained("mean") == pytest.approx([3.5], abs=1e-3)


def test_the_troubleshooting_guide_quotes_real_messages():
    patterns = [
        "crates/*/src/**/*.rs",
        "services/*/src/**/*.rs",
        "crates/python/keyfold/**/*.py",
    ]
    source = "".join(file.read_text() for it in patterns for file in ROOT.glob(it))
    # A backslash continues a Rust string on the next line.
    source = re.sub(r"\\\n\s*", "", source)
    guide = (ROOT / "docs/guides/troubleshooting.md").read_text()
    messages = re.findall(r"^\| `(.*?)` \|", guide, re.MULTILINE)
    assert len(messages) > 30
    pattern = lambda message: ".+".join(map(re.escape, message.split("…")))
    assert [it for it in messages if not re.search(pattern(it), source)] == []


def test_the_curl_guide_administers_a_campaign(server):
    keyfold.save({"w": np.arange(3.0)}, "initial.safetensors")
    output = follow("docs/guides/curl.md", KEYFOLD_URL=server.url)
    assert '"waiting_for":"clients"' in output
    assert keyfold.load("latest.safetensors")["w"].tolist() == [0, 1, 2]
    # The campaign has been stopped, so a client enrols and goes home.
    [invitation] = re.findall(r"kfj1_\S+", output)
    assert list(keyfold.join(invitation=invitation, weight=1)) == []


def test_the_peft_guide_makes_an_adapter_that_peft_loads():
    names = {}
    exec("".join(text for _, text in blocks("docs/guides/peft.md")), names)  # noqa: S102

    saved = load_file("adapter/adapter_model.safetensors")
    # LoRA's second matrix is zero until it is trained.
    assert all(it.any() for name, it in saved.items() if "lora_B" in name)
    text = names["texts"][0]
    loss = lambda model: model.eval()(text, labels=text).loss.item()
    assert loss(names["tuned"]) == pytest.approx(loss(names["model"]))
    assert loss(names["tuned"]) < loss(names["base"]())


def test_the_page_on_privacy_finds_the_mean():
    page = blocks("docs/reference/privacy.md")
    [program] = [text for language, text in page if language == "python"]
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output == "[0.5]\n"


def test_the_python_page_runs(server):
    page = [
        text
        for language, text in blocks("docs/reference/python.md")
        if language == "python"
    ]
    whole = [text for text in page if text.startswith("import ")]
    assert len(whole) == 2
    outputs = [
        subprocess.check_output([sys.executable, "-c", text], text=True)
        for text in whole
    ]
    assert outputs[0].startswith("[3.5]") and outputs[1].startswith("kfj1_")
