"""The administration API."""

import dataclasses
import json
import pickle
import subprocess
import sys
import urllib.request
from datetime import UTC, datetime, timedelta

import keyfold
import numpy as np
import openapi_spec_validator
import pytest
from conftest import ROOT, background, eventually, shift
from keyfold import records

MODEL = {"w": np.zeros(2)}


def test_a_campaign_is_run_from_its_draft_to_its_deletion(server):
    admin = server.admin
    keyfold.save(MODEL, "initial")
    terms = {
        "rounds": 2,
        "optimizer": "FedAvg",
        "timeouts": {"upload": timedelta(minutes=5)},
    }
    campaign = admin.create_campaign("scans", "initial", keep_models=9, **terms)
    assert (campaign.state, campaign.spec["timeouts"]["upload_ms"]) == (
        "draft",
        300_000,
    )
    assert abs(campaign.created_at - datetime.now(UTC)) < timedelta(hours=1)
    assert admin.activity("scans").waiting_for == "start"
    assert [admin.start(campaign).state, admin.pause(campaign.id).state] == [
        "running",
        "paused",
    ]
    with pytest.raises(TimeoutError, match="still paused"):
        admin.wait(campaign, timeout=0)

    invitation = admin.invite(campaign, uses=3)
    clients = [background(shift, invitation, name) for name in "abc"]
    admin.start("scans")
    assert admin.wait(campaign).progress.completion == "rounds"
    assert [client.result() for client in clients] == [None] * 3
    assert [it.outcome.model_version for it in admin.rounds(campaign, after=1)] == [2]

    admin.save_model(campaign, "first", version=1)
    assert [
        keyfold.load("first")["w"][0],
        admin.model(campaign)["w"][0],
    ] == pytest.approx([1, 2], abs=2e-3)
    assert admin.revert_model(campaign, 0).copy_of == 0
    assert admin.keep_models(campaign, 1).retention.keep_models == 1
    assert [it.version for it in admin.models(campaign)] == [3]
    assert admin.resume(campaign, rounds=4).progress.rounds_left == 4
    assert admin.stop(campaign).has_ended

    admin.delete_campaign(campaign)
    assert admin.campaigns() == [] and admin.audit()[-1].action == "campaign.delete"


def test_clients_are_admitted_expelled_and_revoked(admin):
    admin.create_campaign("open", MODEL, start=True)
    admin.create_campaign("listed", MODEL, membership="listed")
    waiting = background(shift, admin.invite("open", 2), "site")
    [client] = eventually(admin.clients)
    admin.admit("listed", client)
    assert admin.members("listed") == [client]
    admin.expel("listed", client.id)
    assert admin.members("listed") == []

    admin.revoke_invitation(admin.invitations()[0])
    admin.revoke_client(client)
    assert admin.invitations()[0].revoked_at and admin.clients()[0].revoked_at
    admin.stop("open")
    waiting.exception()


def test_the_operator_manages_tenants_and_credentials(server):
    operator = keyfold.Admin(server.url, server.operator_credential)
    tenant = operator.create_tenant("banks")
    issued = operator.create_credential("ci", tenant=tenant, lifetime=timedelta(days=1))
    assert issued.secret not in repr(issued) and issued.expires_at > issued.created_at
    with pytest.raises(keyfold.SettingError, match="pass `tenant`"):
        operator.usage()

    operator.set_quotas(tenant, dataclasses.replace(tenant.quotas, campaigns=0))
    operator.rotate_token_key(overlap=0)
    admin = keyfold.Admin(server.url, issued.secret)
    assert (admin.tenant().quotas.campaigns, admin.usage().campaigns) == (0, 0)
    with pytest.raises(keyfold.QuotaError):
        admin.create_campaign("c", MODEL)

    renewed = admin.rotate_credential(issued)
    admin.revoke_credential(renewed)
    assert [bool(it.revoked_at) for it in admin.credentials()] == [False, True]
    operator.delete_tenant(tenant)
    assert [it.name for it in operator.tenants()] == ["clinics"]


def test_each_failure_has_its_class_and_leaves_nothing_behind(admin, home):
    admin.create_campaign("taken", MODEL)
    (home / "pointer").write_text("version https://git-lfs.github.com/spec/v1\n")
    viewer = keyfold.Admin(
        admin.url, admin.create_credential("eyes", role="viewer").secret
    )
    for call, error, cause in [
        (
            lambda: admin.create_campaign("c", MODEL, ronuds=1),
            keyfold.SettingError,
            "mean `rounds`",
        ),
        (
            lambda: admin.create_campaign("c", MODEL, range=np.nan),
            keyfold.SettingError,
            "finite",
        ),
        (
            lambda: admin.create_campaign("c", MODEL, min_cohort=1),
            ValueError,
            "min_cohort: must be",
        ),
        (lambda: admin.create_campaign("c", "absent"), keyfold.FileError, "absent"),
        (
            lambda: admin.create_campaign("c", "pointer"),
            keyfold.InvalidRequestError,
            "Git LFS",
        ),
        (
            lambda: admin.create_campaign("taken", MODEL),
            keyfold.ConflictError,
            "name_taken",
        ),
        (lambda: admin.start("absent"), keyfold.NotFoundError, "no campaign 'absent'"),
        (lambda: admin.model("taken", 7), LookupError, "no such model version"),
        (lambda: admin.revoke_client("site"), keyfold.SettingError, "no client"),
        (lambda: admin.resume("taken", -1), keyfold.SettingError, "-1"),
        (lambda: viewer.model("taken"), keyfold.AccessError, "forbidden"),
        (
            lambda: keyfold.Admin("http://keyfold.example", "x"),
            keyfold.SettingError,
            "https://",
        ),
        (keyfold.Admin, keyfold.SettingError, "there is no profile"),
    ]:
        with pytest.raises(error, match=cause) as caught:
            call()
        assert isinstance(caught.value, keyfold.KeyfoldError)
        assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert [it.name for it in admin.campaigns()] == ["taken"]


def test_records_have_the_fields_of_the_rest_interface():
    schemas = json.loads((ROOT / "openapi/keyfold.json").read_text())["components"][
        "schemas"
    ]

    def names(schema):
        if "$ref" in schema:
            return names(schemas[schema["$ref"].split("/")[-1]])
        return set(schema.get("properties", ())).union(
            *map(names, schema.get("allOf", ()))
        )

    kinds = [it for it in vars(records).values() if dataclasses.is_dataclass(it)]
    assert len(kinds) > 15
    for kind in kinds:
        # A list's items are written out in the schema of its page.
        schema = (
            schemas.get(kind.__name__)
            or schemas[f"Page_{kind.__name__}"]["properties"]["items"]["items"]
        )
        # A site's own figures come from the SDK, which says what version they measure.
        added = {"model_version"} if kind is records.Figures else set()
        expected = names(schema) | added
        assert {it.name for it in dataclasses.fields(kind)} == expected, kind


def test_the_stubs_describe_the_native_module():
    subprocess.run(
        [sys.executable, "-m", "mypy.stubtest", "keyfold._native"], check=True
    )


def test_the_served_openapi_document_is_valid(admin):
    with urllib.request.urlopen(f"{admin.url}/openapi.json") as reply:
        openapi_spec_validator.validate(json.load(reply))
