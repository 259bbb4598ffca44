"""A site of two processes under torchrun, against the same training in one process."""

import json
import subprocess
import sys
from pathlib import Path

import keyfold
import pytest
import ranks
import torch
from conftest import background

ROUNDS, STEPS = 2, 3


def expected_scores(is_frozen):
    """Beside two idle peers of the same weight, the site moves the model by a third of its change."""
    model = ranks.network(is_frozen=is_frozen)
    for _ in range(ROUNDS):
        before = [it.detach().clone() for it in model.parameters()]
        for _ in range(STEPS):
            ranks.step(model, ranks.ROWS)
        for parameter, old in zip(model.parameters(), before, strict=True):
            parameter.data = (parameter.data + 2 * old) / 3
    return model(ranks.ROWS).ravel().tolist()


def peer(invitation, name):
    evaluate = lambda _: {"labels": [0.0], "scores": [0.0]}
    options = {"invitation": invitation, "name": name, "evaluate": evaluate}
    for round in keyfold.join(weight=8, **options):
        round.report(rank=1)


def test_all_ranks_get_each_model_and_one_speaks_for_the_site(admin):
    frozen, invitations, peers = ranks.network(is_frozen=True), {}, []
    terms = {
        "rounds": ROUNDS,
        "settings": {"steps": STEPS},
        "precision": 24,
        "range": 4,
        "metrics": ["rank"],
    }
    terms |= {"evaluation": {"metrics": ["mse"]}, "sites": 3, "start": True}
    admin.create_campaign("ddp", ranks.network(), **terms)
    admin.create_campaign("fsdp2", ranks.network(), **terms)
    digest = keyfold.frozen_digest(frozen)
    admin.create_campaign(
        "frozen", keyfold.trainable(frozen), frozen_digest=digest, **terms
    )
    for name in ("ddp", "fsdp2", "frozen"):
        invitations[name] = admin.invite(name, 3)
    admin.create_campaign("other", torch.nn.Linear(1, 1), **terms)
    in_turn = lambda name: [peer(it, name) for it in invitations.values()]
    peers = [background(in_turn, name) for name in ("lyon", "porto")]

    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node=2",
    ]
    given = json.dumps({"other": admin.invite("other"), **invitations})
    subprocess.run(
        [*torchrun, "--local-addr=127.0.0.1", ranks.__file__, given], check=True
    )

    for rank in (0, 1):
        results = json.loads(Path(f"rank-{rank}.json").read_text())
        assert results.pop("other").startswith('ModelError: tensor "')
        for name, result in results.items():
            assert result["seen"] == [[0, False, True], [1, False, True]], name
            scores = expected_scores(is_frozen=name == "frozen")
            assert result["scores"] == pytest.approx(scores, abs=1e-4), name
    [it.result() for it in peers]
    for name in invitations:
        errors = torch.tensor(results[name]["scores"]) - ranks.ROWS.sum(1)
        pooled = admin.evaluations(name)[-1]
        assert (pooled.rows, pooled.metrics["mse"]) == (
            10,
            pytest.approx((errors**2).sum().item() / 10, rel=1e-3),
        )
        trained = [it for it in admin.rounds(name) if it.kind == "train"]
        assert [it.metrics["rank"] for it in trained] == pytest.approx([1, 1], abs=1e-3)
    assert len([it for it in admin.clients() if it.name is None]) == 1
