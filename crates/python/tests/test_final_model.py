"""A site takes the final model home, and chooses the protocols that it accepts."""

import keyfold
import numpy as np
import pytest
import torch
from conftest import background, shift

NAMES = ["zurich", "lyon", "porto"]


def create(admin, **terms):
    admin.create_campaign(
        "scans", {"w": np.zeros(2, "f4")}, start=True, rounds=2, **terms
    )
    return admin.invite("scans", 3)


def train(invitation):
    for it in [
        background(shift, invitation, *it) for it in zip(NAMES, [0, 1, 5], strict=True)
    ]:
        it.result()


@pytest.mark.parametrize("terms", [{"share_final_model": True}, {"protocol": 2}])
def test_a_site_fetches_the_tenants_last_version_without_a_loop(admin, terms):
    invitation = create(admin, **terms)
    rounds = keyfold.join(invitation=invitation, name="lyon", weight=1)
    with pytest.raises(keyfold.ConflictError, match="only once it has ended"):
        rounds.result()
    train(invitation)

    expected = admin.model("scans")["w"].tolist()
    assert expected == pytest.approx([4, 4], abs=0.01)
    assert rounds.result()["w"].tolist() == expected
    module = torch.nn.ParameterDict({"w": torch.zeros(2)})
    assert rounds.result(into=module)["w"].tolist() == module["w"].tolist() == expected
    with pytest.raises(keyfold.ModelError, match="the campaign's is F32"):
        rounds.result(into={"w": np.zeros(3, "f4")})


@pytest.mark.parametrize("terms", [{}, {"protocol": 2, "share_final_model": False}])
def test_a_model_that_is_not_shared_stays_with_the_tenant(admin, terms):
    invitation = create(admin, **terms)
    train(invitation)
    with pytest.raises(keyfold.ConflictError, match="share_final_model"):
        keyfold.join(invitation=invitation, name="lyon", weight=1).result()


def test_a_campaign_that_evaluates_cannot_keep_its_model(admin):
    with pytest.raises(ValueError, match="share_final_model"):
        create(admin, evaluation={}, share_final_model=False)


def test_a_simulated_client_fetches_it_after_its_loop():
    def client():
        own = {"w": np.zeros(1)}
        rounds = keyfold.join(own, weight=1)
        for _ in rounds:
            own["w"] += steps.pop()
        rounds.result(into=own)
        fetched.append(own["w"].tolist())

    model, steps, fetched = {"w": np.zeros(1)}, [0, 1, 5], []
    keyfold.simulate(model, [client] * 3, rounds=1, share_final_model=True)
    assert fetched == [model["w"].tolist()] * 3


def test_min_protocol_refuses_an_earlier_version():
    def client():
        for round in keyfold.join(weight=1, min_protocol=2):
            round.model["w"] += 1

    model = {"w": np.zeros(1)}
    with pytest.raises(keyfold.RefusedError, match="protocol"):
        keyfold.simulate(model, [client] * 3, rounds=1)
    keyfold.simulate(model, [client] * 3, rounds=1, protocol=2)
    assert model["w"] == pytest.approx([1], abs=0.01)
