"""Local tensors and SCAFFOLD, against the same algorithms written out in NumPy."""

from functools import partial

import keyfold
import numpy as np
import pytest
import torch
from conftest import background
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import (
    checkpoint_wrapper,
)

# Each site's loss is its curvature times half the squared distance from its own optimum.
CURVATURES, OPTIMA, WEIGHTS = (
    np.array([1.0, 4, 9, 2]),
    np.array([3.0, -1, 0.5, -2]),
    np.array([1, 2, 3, 2]),
)
RATE, STEPS = 0.02, 10


def network(classes):
    torch.manual_seed(classes)
    return nn.ModuleDict(
        {
            "body": nn.Linear(2, 2),
            "norm": nn.BatchNorm1d(2),
            "head": nn.Linear(2, classes),
        }
    )


def test_local_tensors_are_neither_sent_nor_overwritten_and_may_differ_in_shape():
    part = lambda model: keyfold.shared(model, local=["norm.*", "head.*"])

    def client(model, step):
        for _ in keyfold.join(part(model), weight=1):
            for tensor in model.state_dict().values():
                tensor += step

    model, sites = network(1), {step: network(step + 1) for step in (1, 2, 3)}
    keyfold.simulate(
        part(model), [partial(client, it, step) for step, it in sites.items()], rounds=2
    )
    torch.testing.assert_close(
        model.body.weight, network(1).body.weight + 4, atol=1e-3, rtol=0
    )
    assert torch.equal(model.head.weight, network(1).head.weight)
    for step, site in sites.items():
        torch.testing.assert_close(
            site.head.weight, network(step + 1).head.weight + 2 * step
        )
        assert site.norm.num_batches_tracked == 2 * step
    keyfold.save(part(model), "file")
    assert list(keyfold.load("file")) == ["body.bias", "body.weight"]


def test_patterns_that_would_not_do_what_they_say_are_refused():
    tied = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    tied[1].weight = tied[0].weight
    for model, local, cause in [
        (network(1), "head", 'matches no tensor.* "head.bias"'),
        (network(1), "*", "every tensor is local"),
        (tied, "1.*", "are one tensor"),
        # This dict has only one of the two names, but a campaign could ask for the other.
        (keyfold.trainable(tied), "0.*", "are one tensor"),
    ]:
        with pytest.raises(keyfold.ModelError, match=cause):
            keyfold.shared(model, local=local)


def test_the_frozen_digest_holds_behind_a_view(admin):
    def frozen(classes):
        model = network(classes)
        model.body.requires_grad_(False)
        return model

    admin.create_campaign(
        "c",
        keyfold.shared(keyfold.trainable(frozen(1)), local="head.*"),
        frozen_digest=keyfold.frozen_digest(frozen(1)),
    )
    other_base = keyfold.shared(keyfold.trainable(frozen(2)), local="head.*")
    with pytest.raises(keyfold.KeyfoldError, match="frozen"):
        list(keyfold.join(other_base, weight=1, invitation=admin.invite("c")))


def test_record_level_privacy_refuses_both_at_the_tenant_and_at_each_site(admin):
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1))
    local, scaffold = keyfold.shared(model, local="1.*"), keyfold.Scaffold(model)
    privacy = lambda unit: {
        "rounds": 1,
        "privacy": {"unit": unit, "epsilon": 1, "delta": 1e-5, "clip": 1},
    }
    for name, view in [("local", local), ("scaffold", scaffold)]:
        with pytest.raises(
            keyfold.ModelError, match="one record could move the others' gradients"
        ):
            admin.create_campaign(name, view, **privacy("record"))
        # A tenant can still make such a campaign from a file, so the site must not rely on that.
        keyfold.save(view, name)
        admin.create_campaign(name, name, start=True, **privacy("record"))
        invitation = admin.invite(name)
        with pytest.raises(
            keyfold.ModelError, match="one record could move the others' gradients"
        ):
            keyfold.private.train(view, [], None, invitation=invitation)
        with pytest.raises(keyfold.KeyfoldError, match="record"):
            list(keyfold.join(view, weight=1, invitation=invitation))
    with pytest.raises(keyfold.ModelError, match="cannot use SCAFFOLD"):
        admin.create_campaign("c", scaffold, **privacy("client"))
    admin.create_campaign("c", local, **privacy("client"))


def the_papers_scaffold(cohorts, weights, server_rate=1):
    """Algorithm 1 with option II, with weights."""
    x, c, own = 0.0, 0.0, np.zeros(4)
    for cohort in cohorts:
        y = np.full(4, x)
        for _ in range(STEPS):
            y = y - RATE * (CURVATURES * (y - OPTIMA) - own + c)
        new = own - c + (x - y) / (STEPS * RATE)
        x += server_rate * np.average((y - x)[cohort], weights=weights[cohort])
        c += (weights * (new - own))[cohort].sum() / weights.sum()
        own[cohort] = new[cohort]
    return x, c


def site(index, weight, steps=STEPS, skips=lambda round: False, **options):
    model = nn.ParameterDict({"x": nn.Parameter(torch.zeros(1, dtype=torch.float64))})
    scaffold, optimiser = (
        keyfold.Scaffold(model),
        torch.optim.SGD(model.parameters(), RATE),
    )
    for round in scaffold.join(weight=weight, **options):
        for _ in range(steps):
            optimiser.zero_grad()
            (CURVATURES[index] / 2 * (model.x - OPTIMA[index]) ** 2).sum().backward()
            optimiser.step()
            scaffold.correct(steps)
        if (action := skips(round)) == "leave":
            return
        if action:
            round.skip()


def campaign(sites, **terms):
    model = {"x": np.zeros(1)}
    scaffold = keyfold.Scaffold(model)
    rounds = keyfold.simulate(scaffold, sites, precision=24, range=4, **terms)
    keyfold.save(scaffold, "result")
    return (
        model["x"][0],
        keyfold.load("result")["x.control_variate"][0] / (STEPS * RATE),
        rounds,
    )


def test_scaffold_is_the_papers_also_after_a_void_round_and_under_a_server_step():
    # Two sites miss round 3, so the two uploads that it does get count for nothing.
    skips = [lambda round: round.number == 3] * 2 + [lambda round: False] * 2
    sites = [partial(site, it, WEIGHTS[it], skips=skips[it]) for it in range(4)]
    *result, rounds = campaign(
        sites, rounds=5, optimiser={"name": "fedavg", "learning_rate": 1.5}
    )
    assert [bool(it.void) for it in rounds] == [False, False, True, False, False, False]
    assert result == pytest.approx(
        the_papers_scaffold([[0, 1, 2, 3]] * 5, WEIGHTS, 1.5), abs=1e-4
    )


def test_scaffold_is_the_papers_when_each_round_has_some_of_the_sites():
    sites = [
        partial(site, it, 1, skips=lambda round, it=it: round.model_version % 4 == it)
        for it in range(4)
    ]
    *result, _ = campaign(sites, rounds=6, settings={"scaffold_share": 0.75})
    cohorts = [[it for it in range(4) if it != version % 4] for version in range(6)]
    assert result == pytest.approx(the_papers_scaffold(cohorts, np.ones(4)), abs=1e-4)


def test_scaffold_is_the_papers_with_evaluations_between_its_rounds():
    evaluate = lambda _: {"labels": [0.0], "scores": [0.0]}
    sites = [partial(site, it, WEIGHTS[it], evaluate=evaluate) for it in range(4)]
    *result, _ = campaign(sites, rounds=3, evaluation={"metrics": ["mse"]})
    assert result == pytest.approx(
        the_papers_scaffold([[0, 1, 2, 3]] * 3, WEIGHTS), abs=1e-4
    )


def test_only_trained_tensors_that_travel_have_variates():
    model = network(1)
    model.body = checkpoint_wrapper(model.body)
    keyfold.save(
        keyfold.Scaffold(keyfold.shared(model, local=["body.weight", "head.*"])), "file"
    )
    variates = [it for it in keyfold.load("file") if "variate" in it]
    assert variates == [
        f"{it}.control_variate" for it in ("body.bias", "norm.bias", "norm.weight")
    ]


def test_a_strict_client_refuses_scaffold():
    with pytest.raises(keyfold.SettingError, match="a server that deviates"):
        site(0, 1, strict=True)


def test_a_site_that_restarts_with_its_file_loses_nothing(admin):
    terms = {"rounds": 4, "min_cohort": 4, "precision": 24, "range": 4}
    admin.create_campaign(
        "c", keyfold.Scaffold({"x": np.zeros(1)}), start=True, **terms
    )
    invitation = admin.invite("c", 4)
    sites = [
        partial(site, it, WEIGHTS[it], invitation=invitation, name=str(it))
        for it in range(4)
    ]
    others = [background(it) for it in sites[1:]]
    # What the file holds at version 0 is from another campaign.
    keyfold.save({"x": np.ones(1)}, "own")
    sites[0](
        variates_file="own", skips=lambda round: round.model_version == 2 and "leave"
    )
    sites[0](variates_file="own")
    [it.result() for it in others]
    expected, _ = the_papers_scaffold([[0, 1, 2, 3]] * 4, WEIGHTS)
    assert admin.model("c")["x"] == pytest.approx([expected], abs=1e-4)


def test_with_unequal_steps_the_variates_say_nothing_that_the_mean_update_does_not():
    sites = [
        partial(site, it, WEIGHTS[it], steps=steps)
        for it, steps in enumerate([3, 10, 10, 10])
    ]
    x, c, _ = campaign(sites, rounds=1)
    assert abs(x) > 0.01 and c * STEPS * RATE == pytest.approx(-x, abs=1e-5)


def test_a_pass_that_forgets_the_correction_is_refused():
    def forgetful():
        for _ in keyfold.Scaffold({"x": np.zeros(1)}).join(weight=1):
            pass

    with pytest.raises(
        keyfold.SettingError, match="applied 0% of SCAFFOLD's correction"
    ):
        campaign([forgetful] * 3, rounds=1)
