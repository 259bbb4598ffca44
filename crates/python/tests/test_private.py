"""Training and evaluation with differential privacy, and a site's budget."""

import json
import subprocess

import keyfold
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import background
from dp_accounting import get_sigma_gaussian
from keyfold.private._gradients import ExampleGradients
from scipy import stats
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import TensorDataset

# So little noise that a round can be compared with a calculation.
QUIET = {"unit": "record", "epsilon": 1e6, "delta": 1e-5}
LOSS = nn.CrossEntropyLoss()


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))


def examples(site, count=40):
    generator = torch.Generator().manual_seed(site)
    # The scales differ, so that only some gradients are clipped.
    scales = torch.rand(count, 1, generator=generator) * 4
    inputs = torch.randn(count, 4, generator=generator) * scales
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def gradient(model, inputs, targets):
    parts = torch.autograd.grad(LOSS(model(inputs), targets), list(model.parameters()))
    return torch.cat([it.flatten() for it in parts])


def expected_step(make, groups, clip=1.0):
    """One step of DP-SGD without noise, over each group of examples of three sites."""
    model = make()
    rows = torch.stack(
        [gradient(model, *examples(site)[it]) for site in range(3) for it in groups]
    )
    lengths = rows.norm(dim=1, keepdim=True)
    assert (lengths > clip).any() and (lengths < clip).any()
    return -(rows * (clip / lengths).clamp(max=1)).mean(0)


def one_step(make, site, clip=1.0, **terms):
    model = make()
    clients = [lambda it=it: site(it) for it in range(3)]
    privacy = {**QUIET, "clip": clip, **terms.pop("privacy", {})}
    [round] = keyfold.simulate(model, clients, rounds=1, privacy=privacy, **terms)
    return flat(model) - flat(make()), round.outcome


def is_near(step, expected):
    return (step - expected).abs().max() < 2e-4 < expected.abs().max() / 20


SINGLES = [[it] for it in range(40)]


@pytest.mark.parametrize("batch_size", [None, 7])
def test_a_round_is_one_step_of_clipped_gradients(batch_size):
    step, outcome = one_step(
        network,
        lambda it: keyfold.private.train(
            network(), examples(it), LOSS, batch_size=batch_size
        ),
        metrics=["loss"],
        privacy={"metric_bounds": {"loss": [0, 3]}},
    )
    assert is_near(step, expected_step(network, SINGLES))
    losses = [
        LOSS(network()(x), y).item() for x, y in (examples(it)[:] for it in range(3))
    ]
    assert outcome.metrics["loss"] == pytest.approx(np.mean(losses), abs=2e-3)
    assert outcome.clipping.units == pytest.approx(120, abs=0.1)


def test_a_patients_examples_are_one_unit_and_those_without_an_id_are_left_out():
    # One patient has more examples than a batch holds.
    ids = ["large"] * 13 + [f"p{it % 9}" for it in range(23)]
    groups = [np.flatnonzero(np.array(ids) == it).tolist() for it in set(ids)]
    patients = [*ids, None, np.nan, pd.NA, ""]
    step, outcome = one_step(
        network,
        lambda it: keyfold.private.train(
            network(), examples(it), LOSS, patients=patients, batch_size=8
        ),
        clip=0.6,
    )
    assert is_near(step, expected_step(network, groups, clip=0.6))
    assert outcome.clipping.units == pytest.approx(30, abs=0.1)


class Branching(nn.Module):
    """A layer that `vmap` cannot handle, since it branches on a value."""

    def forward(self, inputs):
        if inputs.abs().max() > 1e6:
            raise ValueError("an outlier")
        return inputs


def branching():
    return nn.Sequential(Branching(), network())


def test_an_example_that_fails_counts_as_zeros_and_the_others_count_in_full(caplog):
    def site(number):
        inputs, targets = examples(number)[:]
        outliers = torch.tensor([[1e9] * 4, [np.nan] * 4])
        data = TensorDataset(
            torch.cat([outliers, inputs]), torch.cat([targets[:2], targets])
        )
        keyfold.private.train(branching(), data, LOSS)

    step, outcome = one_step(branching, site)
    assert is_near(step, expected_step(branching, SINGLES))
    assert outcome.clipping.units == pytest.approx(120, abs=0.1)
    assert "An example has failed" in caplog.text


class Masked(nn.Linear):
    def forward(self, inputs, mask=1):
        return super().forward(inputs * mask)


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        (
            {"inputs": torch.ones(2), "mask": torch.tensor([1, 0])},
            {"inputs": torch.ones(2)},
        ),
        ({"inputs": torch.ones(2, dtype=torch.long)}, {"inputs": torch.ones(2)}),
    ],
)
def test_an_example_of_another_form_changes_no_other_in_its_batch(usual, odd):
    gradients = ExampleGradients(Masked(2, 2), [(odd, 0), *[(usual, 0)] * 3], LOSS)
    without, with_it = (
        gradients.of(it)[0]["weight"] for it in ([1, 2, 3], [0, 1, 2, 3])
    )
    torch.testing.assert_close(with_it[1:], without, equal_nan=True)


class Drifting(nn.Linear):
    def forward(self, inputs):
        with torch.no_grad():
            self.bias.add_(inputs.sum())
        return super().forward(inputs)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (nn.Sequential(nn.Linear(4, 2), nn.BatchNorm1d(2)), "'1' is a BatchNorm1d"),
        (nn.Sequential(nn.Embedding(4, 2, max_norm=1)), "Leave out its max_norm"),
        (Drifting(4, 2), "changes its own parameters"),
        (nn.Linear(4, 2).requires_grad_(False), "no parameter"),
        ({"w": np.zeros(2)}, "keyfold.private.join"),
    ],
)
def test_a_model_that_cannot_be_private_is_refused_before_joining(model, cause):
    with pytest.raises(keyfold.ModelError, match=cause):
        keyfold.private.train(model, examples(0), LOSS)


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (torch.utils.data.DataLoader(examples(0)), {}, "not a loader"),
        (torch.zeros(3, 4), {}, r"\(input, target\)"),
        (examples(0), {"patients": [1, 2]}, "40 examples and 2 patients"),
    ],
)
def test_data_in_another_form_is_refused(data, options, cause):
    with pytest.raises(keyfold.SettingError, match=cause):
        keyfold.private.train(network(), data, LOSS, **options)


def test_numpy_gives_single_units_and_keyfold_samples_and_bounds_them():
    samples = []

    def site():
        for step in keyfold.private.join(units=2000):
            samples.append(step.sample)
            for batch in np.array_split(step.sample, 3):
                step.add({"w": np.tile([30.0, -40.0], (len(batch), 1))})
            with pytest.raises(keyfold.SettingError, match="more gradients than"):
                step.add({"w": np.zeros((1, 2))})
            with pytest.raises(keyfold.ModelError, match="axis for the units"):
                step.add({"w": np.zeros(2)})

    model = {"w": np.zeros(2)}
    privacy = {**QUIET, "epsilon": 50, "sample_rate": 0.25, "clip": 2}
    keyfold.simulate(model, [site] * 3, rounds=2, privacy=privacy)
    # These sums are too large for the default precision, so the server must have raised it.
    assert model["w"] == pytest.approx([-2.4, 3.2], abs=0.2)
    # The standard deviation of a sample's size is 19.
    assert [len(it) for it in samples] == pytest.approx([500] * 6, abs=120)
    assert len({it.tobytes() for it in samples}) == 6


def test_the_unit_client_keeps_the_loop_and_ignores_weights():
    def site(change, weight):
        for round in keyfold.join(weight=weight):
            round.model["w"] += change

    changes = [([0.3, 0], 1), ([0, 0.6], 50), ([300, 400], 1000)]
    model, privacy = {"w": np.zeros(2)}, {**QUIET, "unit": "client"}
    clients = [lambda it=it: site(*it) for it in changes]
    keyfold.simulate(model, clients, rounds=1, privacy=privacy)
    assert model["w"] == pytest.approx([0.9 / 3, 1.4 / 3], abs=3e-3)


def test_a_published_model_has_normal_noise_of_the_designed_size():
    model, privacy = {"w": np.zeros(500_000)}, {**QUIET, "unit": "client", "epsilon": 1}
    sites = [lambda: list(keyfold.join(weight=1))] * 5
    keyfold.simulate(model, sites, rounds=1, min_cohort=4, privacy=privacy)
    # Five sites each add a third of the curator's variance.
    deviation = get_sigma_gaussian(1, 0.99e-5) * np.sqrt(5 / 3 / 0.95) / 5
    noise = model["w"] / deviation
    print(f"variance {noise.var():.4f}, excess kurtosis {stats.kurtosis(noise):.4f}")
    # The noise cannot be seeded, so each limit is six standard errors.
    assert noise.var() == pytest.approx(1, abs=0.012)
    assert abs(noise.mean()) < 0.0085 and abs(stats.kurtosis(noise)) < 0.042
    # The sum is whole steps of 1/36 of a deviation, which alone gives a distance of 0.0056.
    assert stats.kstest(noise, "norm").statistic < 0.0056 + 0.0045


def test_an_ordinary_loop_is_refused_where_the_unit_is_record():
    def site():
        list(keyfold.join(weight=1))

    with pytest.raises(keyfold.KeyfoldError, match="gradients one by one"):
        keyfold.simulate({"w": np.zeros(2)}, [site] * 3, rounds=1, privacy=QUIET)


def test_an_evaluation_is_near_the_pooled_figures_and_states_its_noise():
    generator = np.random.default_rng(0)
    labels = generator.integers(0, 2, (3, 2000))
    scores = 1 / (1 + np.exp(-generator.normal(2 * labels - 1, 1.2)))
    own = {}

    def site(number):
        rows = {"labels": labels[number], "scores": scores[number]}
        own[number] = keyfold.private.evaluate(None, lambda _: rows)

    [evaluation] = keyfold.simulate(
        {"w": np.zeros(2)},
        [lambda it=it: site(it) for it in range(3)],
        rounds=0,
        evaluation={"metrics": ["accuracy", "auc"]},
        privacy={**QUIET, "epsilon": 1},
    ).evaluations
    is_right = (scores > 0.5) == labels
    pooled = {
        "accuracy": is_right.mean(),
        "auc": roc_auc_score(labels.ravel(), scores.ravel()),
    }
    for name, exact in pooled.items():
        noise = evaluation.noise[name]
        assert 0 < abs(evaluation.metrics[name] - exact) < 6 * noise < 0.1
    assert own[0].metrics["accuracy"] == is_right[0].mean()


def test_an_evaluation_leaves_out_only_the_rows_at_fault_and_bounds_each_patient():
    rows = {
        "labels": [1, 0, "?", 1, *[1] * 50],
        "scores": [0.9, 0.9, 0.9, 0.9, *[0.9] * 50],
        "patients": ["a", "b", "c", None, *["often"] * 50],
    }
    [evaluation] = keyfold.simulate(
        {"w": np.zeros(2)},
        [lambda: keyfold.private.evaluate(None, lambda _: rows)] * 3,
        rounds=0,
        evaluation={},
        privacy=QUIET,
    ).evaluations
    assert evaluation.rows == 9
    assert evaluation.metrics["accuracy"] == pytest.approx(2 / 3, abs=0.01)


def budget(*arguments):
    return json.loads(
        subprocess.check_output(["keyfold", "budget", *arguments, "--json"])
    )


@pytest.mark.parametrize("place", ["default", "variable", "argument"])
def test_a_budget_binds_a_python_client_wherever_it_is(admin, monkeypatch, place):
    flags = [] if place == "default" else ["--ledger=site.ledger"]
    budget("set", "--unit=client", "--epsilon=1", "--delta=1e-5", *flags)
    if place == "variable":
        monkeypatch.setenv("KEYFOLD_LEDGER", "site.ledger")
    options = {"ledger": "site.ledger"} if place == "argument" else {}

    dear = {"unit": "client", "epsilon": 1.5, "delta": 1e-6}
    for name, terms in [("plain", {}), ("dear", {"privacy": dear})]:
        admin.create_campaign(name, {"w": np.zeros(2)}, rounds=1, start=True, **terms)
        with pytest.raises(keyfold.KeyfoldError, match="budget"):
            list(keyfold.join(invitation=admin.invite(name), weight=1, **options))
    assert budget("show", *flags)["campaigns"] == []


def test_a_ledger_records_what_each_campaign_has_spent(admin):
    privacy = {"unit": "client", "epsilon": 1, "delta": 1e-6, "max_rounds": 8}
    admin.create_campaign(
        "scans", {"w": np.zeros(2)}, rounds=2, privacy=privacy, start=True
    )
    invitation = admin.invite("scans", 3)

    def site(name):
        budget("set", "--unit=client", "--epsilon=3", "--delta=1e-5", "--ledger", name)
        list(keyfold.join(invitation=invitation, name=name, weight=1, ledger=name))

    for client in [background(site, name) for name in "abc"]:
        client.result()
    shown = budget("show", "--ledger=a")
    [campaign] = shown["campaigns"]
    assert (campaign["name"], campaign["attempts_used"]) == ("scans", 2)
    assert shown["left"] == pytest.approx({"epsilon": 2, "delta": 9e-6})
    # A quarter of the rounds costs a little under half of the ε.
    assert 0.45 < campaign["epsilon_spent"] < 0.5
