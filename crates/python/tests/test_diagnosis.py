"""A site and its tenant are told what is wrong, and what to do."""

import signal
import subprocess
import sys
import threading
from datetime import timedelta
from functools import partial
from pathlib import Path

import keyfold
import numpy as np
import pytest
import torch
from conftest import background, eventually, shift


def zeros():
    return {"w": np.zeros(1, "f4")}


def absences(admin, campaign):
    return {it.name: it for it in admin.activity(campaign).absent}


def test_the_strongest_privacy_takes_four_steps(admin):
    sites = ["a", "b", "c"]
    lines = [keyfold.keys.show(f"{site}.key", site) for site in sites]
    Path("peers.txt").write_text("".join(lines))
    terms = {"strict": True, "members": "peers.txt", "rounds": 2}
    campaign = admin.create_campaign("c", zeros(), start=True, **terms)
    invitation = admin.invite(campaign, 3)

    def client(site, weight):
        options = {"key_file": f"{site}.key", "pin": "peers.txt", "strict": True}
        for round in keyfold.join(invitation=invitation, weight=weight, **options):
            round.model["w"] += weight

    for done in [background(client, *it) for it in zip(sites, [1, 2, 6], strict=True)]:
        done.result()
    assert admin.model(campaign)["w"] == pytest.approx(6, abs=1e-3)
    assert (campaign.spec["colluders"], campaign.spec["membership"]) == (1, "listed")

    listed = keyfold.keys.peers(invitation=invitation, key_file="a.key")
    Path("listed.txt").write_text(listed)
    assert keyfold.keys.fingerprint("listed.txt") == keyfold.keys.fingerprint(
        "peers.txt"
    )
    admin.expel(campaign, lines[0])
    admin.expel(campaign, "b")
    assert [it.name for it in admin.members(campaign)] == ["c"]


@pytest.mark.parametrize(
    ("terms", "options", "argument"),
    [
        ({"min_cohort": 2}, {}, "join with `min_cohort=2`"),
        ({}, {"colluders": 2}, "join with `colluders=0`"),
        ({}, {"equal_weights": True}, "another `weighting`"),
        ({}, {"min_range": 0.1}, "join with `min_range=0`"),
        ({}, {"min_precision": 17}, "another `precision`"),
        ({}, {"min_key_holders": 65}, "another `max_key_holders`"),
    ],
)
def test_a_refusal_names_the_argument_to_change(admin, terms, options, argument):
    campaign = admin.create_campaign("c", zeros(), **terms)
    invitation = admin.invite(campaign)
    with pytest.raises(keyfold.RefusedError, match=argument):
        list(keyfold.join(invitation=invitation, weight=1, name="a", **options))
    assert absences(admin, campaign)["a"].reason == "refused"


def test_strict_needs_pins():
    with pytest.raises(keyfold.SettingError, match="strict needs pin"):
        list(keyfold.join(weight=1, strict=True))


def test_pins_without_a_key_file_are_explained_before_training(admin, caplog):
    sites = ["a", "b", "c"]
    Path("peers.txt").write_text(
        "".join(keyfold.keys.show(f"{it}.key") for it in sites)
    )
    campaign = admin.create_campaign("c", zeros(), start=True)
    join = partial(keyfold.join, invitation=admin.invite(campaign, 3), weight=1)
    clients = [background(list, join(name=site, pin="peers.txt")) for site in sites]
    told = lambda: [
        it for it in absences(admin, campaign).values() if "key file" in it.detail
    ]
    eventually(lambda: len(told()) == 3)
    admin.stop(campaign)
    assert [client.result() for client in clients] == [[]] * 3
    assert caplog.text.count("`pin` was given without `key_file`") == 3


def test_a_model_of_another_shape_is_refused_on_joining(admin):
    campaign = admin.create_campaign("c", zeros())
    model = {"w": np.zeros(2, "f4")}
    with pytest.raises(keyfold.ModelError, match=r"\[2\]"):
        list(keyfold.join(model, invitation=admin.invite(campaign), weight=1, name="a"))
    assert "tensors are not the campaign's" in absences(admin, campaign)["a"].detail


def test_adapters_on_another_base_are_refused(admin, caplog):
    def network(seed):
        torch.manual_seed(seed)
        base = torch.nn.Linear(2, 2).requires_grad_(False)
        return torch.nn.Sequential(base, torch.nn.Linear(2, 1))

    adapters = lambda seed: keyfold.trainable(network(seed))
    digest = keyfold.frozen_digest(network(0))
    terms = {"frozen_digest": digest, "rounds": 1, "start": True}
    campaign = admin.create_campaign("c", adapters(0), **terms)
    assert "frozen" not in caplog.text
    join = partial(keyfold.join, invitation=admin.invite(campaign, 4), weight=1)
    with pytest.raises(keyfold.ModelError, match="frozen part"):
        list(join(adapters(1), name="odd"))
    assert "frozen part" in absences(admin, campaign)["odd"].detail
    clients = [background(list, join(adapters(0), name=name)) for name in "abc"]
    assert [len(client.result()) for client in clients] == [1] * 3

    admin.create_campaign("unchecked", adapters(0))
    assert "pass `frozen_digest=" in caplog.text


def test_no_reported_value_is_an_error_or_dropped_in_silence(caplog):
    unusable = {
        "nan": float("nan"),
        "infinite": torch.tensor(float("inf")),
        "large": 1e30,
        "huge": 10**400,
        "none": None,
        "text": "high",
        "vector": torch.ones(2),
        "array": np.ones(2),
        "list": [1, 2],
        "complex": 1j,
    }
    usable = {"val/loss": torch.ones(1, requires_grad=True) * 2, "flag": np.True_}

    def client():
        for round in keyfold.join(weight=1):
            round.model["w"] += 1
            round.report(usable, **unusable)

    metrics = [*unusable, *usable]
    rounds = keyfold.simulate(zeros(), [client] * 2, rounds=2, metrics=metrics)
    assert rounds[1].metrics == {"val/loss": 2, "flag": 1}
    for name in unusable:
        assert caplog.text.count(f"The metric '{name}' was not sent") == 2


def test_a_lightning_trainer_that_is_reused_is_warned_of(caplog):
    import lightning

    class Network(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)

        def training_step(self, batch, index):
            return (self.layer(batch) - 5).square().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    turn = threading.Lock()

    def client():
        quiet = {
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
        }
        model, trainer = Network(), lightning.Trainer(max_epochs=1, **quiet)
        for _ in keyfold.join(model, weight=1):
            with turn:
                trainer.fit(model, torch.utils.data.DataLoader(torch.ones(4, 1)))

    rounds = keyfold.simulate(Network(), [client] * 2, rounds=3)
    assert [it.outcome.unchanged for it in rounds] == [False, True, True]
    assert caplog.text.count("Training left the model exactly as it arrived") == 2


def test_a_client_says_what_it_waits_for_and_that_it_never_trained(admin, caplog):
    campaign = admin.create_campaign("c", zeros())
    client = background(shift, admin.invite(campaign), "a")
    eventually(lambda: "Waiting until the tenant starts the campaign" in caplog.text)
    admin.stop(campaign)
    client.result()
    assert "The campaign is stopped, and this client was in no round" in caplog.text


def test_a_lost_key_file_is_pointed_out_and_its_client_can_be_replaced(admin, caplog):
    campaign = admin.stop(admin.create_campaign("c", zeros()))
    invitation = admin.invite(campaign)
    shift(invitation, "St Mary's")
    [file] = Path("config/keyfold/keys").absolute().iterdir()
    assert file.name.startswith("St-Mary-s-")

    # The first release's name for the same file.
    old = file.rename(file.with_name(file.name.removeprefix("St-Mary-s-")))
    shift(invitation, "St Mary's")
    assert caplog.text.count(f"Created new keys in {file}") == 1

    old.unlink()
    with pytest.raises(keyfold.AccessError, match="used up") as raised:
        shift(invitation, "St Mary's")
    assert "key file" in str(raised.value)
    assert caplog.text.count(f"Created new keys in {file}") == 2


@pytest.mark.parametrize("is_training", [False, True])
def test_sigterm_leaves_at_once(admin, is_training):
    terms = {"timeouts": {"presence": "1h"}, "start": is_training}
    campaign = admin.create_campaign("c", zeros(), **terms)
    invitation = admin.invite(campaign, 3)
    program = (
        "import keyfold, sys, time\n"
        "for _ in keyfold.join(invitation=sys.argv[1], weight=1, name='a'):\n"
        "    print(flush=True); time.sleep(3600)"
    )
    others = [background(shift, invitation, name) for name in "bc"]
    command = [sys.executable, "-c", program, invitation]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        eventually(lambda: admin.activity(campaign).online == 3)
        if is_training:
            process.stdout.readline()
        process.terminate()
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert absences(admin, campaign)["a"].detail == "it has left"
    admin.stop(campaign)
    assert [it.result() for it in others] == [None] * 2


@pytest.mark.parametrize("failure", [ValueError, KeyboardInterrupt])
def test_a_simulation_takes_its_threads_with_it(failure):
    threads = []

    def client(index):
        threads.append(threading.current_thread())
        for round in keyfold.join(weight=1):
            round.model["w"] += 1
            if (index, round.number) == (0, 2):
                if failure is ValueError:
                    raise ValueError
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(failure):
        keyfold.simulate(
            zeros(), [partial(client, it) for it in range(3)], rounds=10**6
        )
    for thread in threads:
        thread.join(60)
    assert [thread.is_alive() for thread in threads] == [False] * 3


def test_terms_change_between_rounds_and_the_best_version_has_a_name(admin):
    stop = {"metric": "loss", "goal": "minimise", "patience": 1}
    campaign = admin.create_campaign("c", zeros(), early_stop=stop, settings={"a": 1})
    timeouts = {"upload": timedelta(minutes=2), "seal": "9s", "presence_ms": 40_000}
    change = {"timeouts": timeouts, "settings": {"a": None, "step": 2}, "max_roster": 7}
    spec = admin.update_campaign(campaign, **change).spec
    assert (spec["settings"], spec["max_roster"]) == ({"step": 2}, 7)
    assert list(spec["timeouts"].values()) == [120_000, 30_000, 9000, 30_000, 40_000]
    with pytest.raises(keyfold.SettingError, match="needs a unit"):
        admin.update_campaign(campaign, timeouts={"upload": 5})

    def client(name, invitation):
        for round in keyfold.join(invitation=invitation, name=name, weight=1):
            round.report(loss=abs(round.model["w"][0] - 2))
            round.model["w"] += round.settings["step"]

    invitation = admin.invite(admin.start(campaign), 3)
    for done in [background(client, name, invitation) for name in "abc"]:
        done.result()
    assert admin.model(campaign, "best")["w"] == pytest.approx(2, abs=1e-3)


def test_a_loop_hears_that_the_quorum_has_gone_on_without_it(admin):
    terms = {"min_roster": 4, "upload_quorum": 3, "timeouts": {"grace": "100ms"}}
    campaign = admin.create_campaign("c", zeros(), start=True, rounds=1, **terms)
    invitation, rounds = admin.invite(campaign, uses=4), {}

    def client(name):
        for round in keyfold.join(invitation=invitation, name=name, weight=1):
            rounds[name] = round
            if name == "slow":
                eventually(lambda round=round: round.is_late)
            round.model["w"] += 100 if name == "slow" else 1

    threads = [
        threading.Thread(target=client, args=[name]) for name in ["a", "b", "c", "slow"]
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [name for name, round in rounds.items() if round.is_late] == ["slow"]
    assert admin.model(campaign)["w"] == pytest.approx([1], abs=1e-3)
