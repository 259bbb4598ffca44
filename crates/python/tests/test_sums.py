"""A study's questions, and the one list over which a site answers them."""

import json
from base64 import urlsafe_b64decode, urlsafe_b64encode
from functools import partial
from pathlib import Path

import keyfold
import numpy as np
import pytest
from conftest import background, eventually
from keyfold import _sums, keys

NAMES = ["zurich", "lyon", "porto"]
VECTORS = [
    {"name": "count", "type": "whole", "length": 1},
    {"name": "total", "type": "real", "length": 2, "scale": 0},
]


class Site:
    """Refuses or fails if the request names it."""

    def __init__(self, name):
        self.name = name

    def check_study(self, study):
        pass

    def review(self, question):
        if question.request.get("refuse") == self.name:
            raise _sums.Declined("not on Fridays")

    def answer(self, question):
        if question.request.get("fail") == self.name:
            raise OSError("the disk is gone")
        return {"count": [len(self.name)], "total": [0.25, -len(self.name)]}


def create(admin, study="study", sites=3):
    admin.create_campaign(study, None, start=True, study={}, sites=sites)
    return admin.invite(study, sites)


def answer(invitation, names=NAMES):
    join = partial(_sums.answer_questions, invitation=invitation)
    return [background(partial(join, Site(it), name=it)) for it in names]


def stop(admin, study, sites):
    admin.stop(study)
    for it in sites:
        it.result()


def key_files(name="*"):
    return sorted(Path("config/keyfold/keys").glob(f"{name}-*.key"))


def identities(text):
    return {it.split()[0] for it in text.splitlines()}


def test_a_refusal_names_its_site_and_a_failure_does_not(admin, caplog):
    sites = answer(create(admin))
    with pytest.raises(keyfold.QuestionError, match="lyon refuses: not on Fridays"):
        admin.ask("study", {"refuse": "lyon"}, VECTORS)
    with pytest.raises(keyfold.QuestionError) as failure:
        admin.ask("study", {"fail": "lyon"}, VECTORS)
    assert failure.value.reason == "invalid_sum"
    assert "lyon" not in failure.value.detail and "disk" not in failure.value.detail
    sums = admin.ask("study", {}, VECTORS)
    assert sums == {"count": [15], "total": pytest.approx([0.75, -15])}
    stop(admin, "study", sites)
    assert "the disk is gone" in caplog.text


def test_a_question_waits_for_every_site_and_is_withdrawn_at_its_timeout(admin, caplog):
    invitation = create(admin)
    sites = answer(invitation, NAMES[:2])
    with pytest.raises(TimeoutError):
        admin.ask("study", {"refuse": "lyon"}, VECTORS, timeout=0.3)
    assert "until every site of the study is online" in caplog.text
    sites += answer(invitation, NAMES[2:])
    assert admin.ask("study", {}, VECTORS)["count"] == [15]
    assert len(admin.rounds("study")) == 1
    stop(admin, "study", sites)


def test_a_question_ends_with_its_study(admin, caplog):
    create(admin)
    asked = background(admin.ask, "study", {}, VECTORS)
    eventually(lambda: "The question waits" in caplog.text)
    admin.stop("study")
    with pytest.raises(keyfold.QuestionError):
        asked.result(timeout=20)
    with pytest.raises(keyfold.ConflictError):
        admin.ask("study", {}, VECTORS)


def test_a_question_that_cannot_be_asked_is_refused_at_once(admin):
    create(admin)
    for vectors in (VECTORS * 2, [{"name": "count"}]):
        with pytest.raises(ValueError):
            admin.ask("study", {}, vectors, timeout=5)
    with pytest.raises(keyfold.SettingError, match="timeout"):
        admin.ask("study", {}, VECTORS, timeout="soon")
    admin.create_campaign("scans", {"w": np.zeros(1)}, start=True)
    with pytest.raises(keyfold.ConflictError, match="study"):
        admin.ask("scans", {}, VECTORS, timeout=5)


def test_one_key_file_and_list_span_a_study_and_a_campaign(admin):
    sites = answer(create(admin))
    admin.ask("study", {}, VECTORS)
    stop(admin, "study", sites)
    files = key_files()
    [listed] = {keys.site_list(it) for it in files}
    assert identities(listed) == {it.identity for it in admin.clients()}

    def train(campaign, names):
        terms = {"rounds": 1, "evaluation": {"timeout_ms": 1000}, "sites": 3}
        admin.create_campaign(campaign, {"w": np.zeros(1)}, start=True, **terms)
        join = partial(
            keyfold.join,
            weight=1,
            invitation=admin.invite(campaign),
            evaluate=lambda _: {"labels": [1], "scores": [0.9]},
        )
        for it in [background(list, join(name=name)) for name in names]:
            it.result()
        return admin.evaluations(campaign)

    assert len(train("same", NAMES)) == 1
    assert key_files() == files and len(admin.clients()) == 3
    # Training is outside the rule, so only the evaluation is refused.
    assert train("other", ["zurich", "lyon", "graz"]) == []
    assert admin.campaign("other").model_version == 1
    assert {keys.site_list(it) for it in files} == {listed}


def test_only_a_sites_operator_changes_its_list(admin, caplog):
    sites = answer(create(admin))
    admin.ask("study", {}, VECTORS)
    stop(admin, "study", sites)

    sites = answer(create(admin, "larger", sites=4), [*NAMES, "graz"])
    with pytest.raises(keyfold.QuestionError, match="list"):
        admin.ask("larger", {}, VECTORS)
    Path("peers.txt").write_text("".join(map(keys.show, key_files())))
    for it in key_files():
        keys.set_list(it, "peers.txt")
    assert "expose each site that joined or left" in caplog.text
    assert admin.ask("larger", {}, VECTORS)["count"] == [19]

    [key_file] = key_files("lyon")
    Path(f"{key_file}.list").unlink()
    with pytest.raises(keyfold.FileError, match="lost"):
        keys.site_list(key_file)
    with pytest.raises(keyfold.QuestionError, match="lyon refuses"):
        admin.ask("larger", {}, VECTORS)
    stop(admin, "larger", sites)


def test_a_list_has_its_own_site_and_needs_a_key_file():
    own, peer = keys.show("own.key"), keys.show("peer.key", "lyon")
    Path("peers.txt").write_text(peer)
    assert keys.site_list("own.key") is None
    keys.set_list("own.key", "peers.txt")
    assert identities(keys.site_list("own.key")) == identities(own + peer)
    with pytest.raises(keyfold.FileError):
        keys.set_list("mistyped.key", "peers.txt")
    assert not Path("mistyped.key").exists()


def test_a_campaigns_existing_key_file_is_still_used(admin):
    invitation = create(admin)
    # An invitation of the release before names no tenant, so its key file is the campaign's.
    fields = json.loads(urlsafe_b64decode(invitation.removeprefix("kfj1_") + "=="))
    del fields["tenant"]
    earlier = "kfj1_" + urlsafe_b64encode(json.dumps(fields).encode()).decode()
    for it in (earlier, invitation):
        keys.peers(invitation=it, name="lyon")
    assert len(key_files()) == len(admin.clients()) == 1
    keys.peers(invitation=create(admin, "next"), name="lyon")
    assert len(key_files()) == 2


def test_plain_campaigns_and_other_tenants_have_key_files_of_their_own(server):
    def enrol(admin, campaign, **terms):
        admin.create_campaign(campaign, {"w": np.zeros(1)}, **terms)
        keys.peers(invitation=admin.invite(campaign), name="lyon")
        return len(key_files())

    operator = keyfold.Admin(server.url, server.operator_credential)
    credential = operator.create_credential(
        "other", tenant=operator.create_tenant("other")
    )
    assert [enrol(server.admin, it, evaluation={}) for it in "ab"] == [1, 1]
    assert [enrol(server.admin, it) for it in "cd"] == [2, 3]
    assert enrol(keyfold.Admin(server.url, credential.secret), "a", evaluation={}) == 4
