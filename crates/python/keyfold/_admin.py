"""Administration: the operator's of tenants, and a tenant's of its own things."""

import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta
from typing import Any, Literal, TypeAlias, TypeVar
from uuid import UUID

from keyfold import _models, _native, _terms, records
from keyfold._arguments import Duration, count, milliseconds
from keyfold._models import Model, Path
from keyfold._tensors import Array
from keyfold._waiting import Wait
from keyfold.errors import (
    ConflictError,
    KeyfoldError,
    NotFoundError,
    QuestionError,
    SettingError,
)
from keyfold.records import Campaign, Client, IssuedCredential, ModelVersion, Tenant

_T = TypeVar("_T")
_log = logging.getLogger("keyfold")

#: A version's number, or "best" for the one that the early stop's best metric was measured on.
Version: TypeAlias = int | Literal["best"]


class Admin:
    """Acts in the role of a credential. Every call is safe against lost replies.

    Without arguments it finds its deployment and credential as the `keyfold` command does. A
    campaign or a client is given by its record, name or id, and anything else by its record or id.
    """

    def __init__(
        self,
        url: str | None = None,
        credential: str | None = None,
        *,
        profile: str | None = None,
        ca_file: Path | None = None,
        allow_insecure_http: bool = False,
        patience: Duration | None = None,
    ) -> None:
        if credential is not None and profile is not None:
            raise SettingError("give a credential or a profile, and not both")
        self._native = _native.Admin(
            {
                "url": url,
                "credential": credential,
                "profile": profile,
                "ca_file": ca_file,
                "allow_insecure_http": allow_insecure_http,
                "patience_ms": None
                if patience is None
                else milliseconds("patience", patience),
            }
        )

    def __repr__(self) -> str:
        return f"Admin({self.url!r})"

    @property
    def url(self) -> str:
        """The deployment's base URL."""
        return self._native.url()

    # Campaigns

    def create_campaign(
        self,
        name: str,
        model: Model | Path | None,
        *,
        start: bool = False,
        members: Path | None = None,
        **terms: Any,
    ) -> Campaign:
        """Creates a campaign from a model or its file. `terms` are the keys of a campaign file.

        `members` is a pin file. The campaign then has a list, with those identities on it. A
        campaign with the term `study` has no model.
        """
        if members is not None:
            if not isinstance(members, str | os.PathLike):
                raise SettingError("members must be the path of a pin file")
            terms.setdefault("membership", "listed")
        if (model is None) != (terms.get("study") is not None):
            raise SettingError("a campaign has either a model or the term `study`")
        in_memory = None if isinstance(model, str | os.PathLike) else model
        packed = None if in_memory is None else _models.pack(in_memory)
        spec, keep_models = _terms.read({"name": name, **terms}, in_memory)
        id = self._call(Campaign, "create_campaign", spec=spec).id
        try:
            if packed is not None:
                self._native.upload_model(id, packed)
            elif model is not None:
                self._do("upload_model_file", id=id, path=model)
            campaign = self._call(Campaign, "keep_models", id=id, count=keep_models)
            if members is not None:
                self._do("admit_all", id=id, pin_file=members)
        except BaseException:
            # An unfinished draft would only hold the name.
            with suppress(KeyfoldError):
                self._do("delete_campaign", id=id)
            raise
        activity = self.activity(campaign)
        if activity.privacy:
            _log.warning("%s", activity.privacy.cost)
        for warning in activity.warnings:
            _log.warning("%s", warning)
        if "frozen_digest" not in terms and _models.has_frozen_part(model):
            _log.warning(
                "Part of this model is frozen, and nothing checks that each client has the same "
                "base: pass `frozen_digest=keyfold.frozen_digest(model)`"
            )
        return self.start(campaign) if start else campaign

    def update_campaign(
        self,
        campaign: Campaign | str,
        *,
        min_roster: int | None = None,
        max_roster: int | None = None,
        upload_quorum: int | None = None,
        spoilers: str | None = None,
        settings: Mapping[str, Any] | None = None,
        timeouts: Mapping[str, Duration | str] | None = None,
    ) -> Campaign:
        """Changes only what is given, from the next round on. A setting of `None` is removed."""
        change = {
            "min_roster": min_roster,
            "max_roster": max_roster,
            "upload_quorum": upload_quorum,
            "spoilers": spoilers,
            "settings": dict(settings or {}),
            "timeouts": dict(_terms.timeout(*it) for it in (timeouts or {}).items()),
        }
        id = self._campaign(campaign)
        return self._call(Campaign, "update_campaign", id=id, change=change)

    def campaigns(self) -> list[Campaign]:
        """All of the tenant's campaigns."""
        return self._call(list[Campaign], "campaigns")

    def campaign(self, campaign: Campaign | str) -> Campaign:
        """The campaign as it is now."""
        return self._call(Campaign, "campaign", id=self._campaign(campaign))

    def activity(self, campaign: Campaign | str) -> records.Activity:
        """Who is online, who is absent and why, and what the campaign is waiting for."""
        return self._call(records.Activity, "activity", id=self._campaign(campaign))

    def rounds(self, campaign: Campaign | str, after: int = 0) -> list[records.Round]:
        """The campaign's rounds after the one of this number, oldest first."""
        id = self._campaign(campaign)
        return self._call(list[records.Round], "rounds_after", id=id, after=after)

    def evaluations(self, campaign: Campaign | str) -> list[records.Evaluation]:
        """The pooled figures of each version that has been evaluated, oldest first."""
        id = self._campaign(campaign)
        return self._call(list[records.Evaluation], "evaluations", id=id)

    def start(self, campaign: Campaign | str) -> Campaign:
        """Starts a draft, or lets a paused campaign carry on."""
        return self._call(Campaign, "start", id=self._campaign(campaign))

    def pause(self, campaign: Campaign | str) -> Campaign:
        """Lets the open round finish, and opens no other."""
        return self._call(Campaign, "pause", id=self._campaign(campaign))

    def stop(self, campaign: Campaign | str) -> Campaign:
        """Ends a campaign and sends its clients home. Its models stay."""
        return self._call(Campaign, "stop", id=self._campaign(campaign))

    def resume(self, campaign: Campaign | str, rounds: int | None = None) -> Campaign:
        """Runs a paused or ended campaign for at most `rounds` more."""
        return self._call(
            Campaign, "resume", id=self._campaign(campaign), rounds=rounds
        )

    def wait(
        self, campaign: Campaign | str, timeout: Duration | None = None
    ) -> Campaign:
        """Returns the campaign once it has ended, or raises `TimeoutError`.

        Meanwhile it logs the campaign's warnings, and why any client that has come is absent.
        """
        id = self._campaign(campaign)
        return self._wait(id, timeout).for_end(
            lambda: self._call(Campaign, "campaign", id=id)
        )

    def delete_campaign(self, campaign: Campaign | str) -> None:
        """Deletes a campaign for good, with its rounds and models."""
        self._do("delete_campaign", id=self._campaign(campaign))

    # Studies. `keyfold.stats` is built on these.

    def ask(
        self,
        study: Campaign | str,
        request: Mapping[str, Any],
        vectors: Sequence[Mapping[str, Any]],
        timeout: Duration | None = None,
        *,
        bound: float | None = None,
    ) -> records.Sums:
        """Asks every site of a study, and returns the sum of each vector by its name.

        It waits for absent sites, and logs why. If it raises, the question is withdrawn. In a
        private study, each unit's vector is scaled down to `bound`, by default the study's `clip`.

        Raises:
            QuestionError: A site refused, or the round was void.
            TimeoutError: There is no answer after `timeout`.
        """
        id = self._campaign(study)
        wait = self._wait(id, timeout)
        new = {"request": dict(request), "vectors": list(vectors), "bound": bound}
        which = {"id": id, "question": self._do("ask", id=id, question=new)["id"]}
        try:
            return wait.for_sums(lambda ms: self._do("question", **which, wait=ms))
        except QuestionError:
            raise
        except BaseException:
            with suppress(KeyfoldError):
                self._do("withdraw_question", **which)
            raise

    def publish_result(self, study: Campaign | str, result: Mapping[str, Any]) -> None:
        """Shows a table on the study's dashboard: its `title`, `columns`, `rows` and any `plot`."""
        self._do("publish_result", id=self._campaign(study), result=dict(result))

    # Models

    def model(
        self,
        campaign: Campaign | str,
        version: Version | None = None,
        *,
        into: Model | None = None,
    ) -> dict[str, Array]:
        """Downloads the latest model or another, and copies it into the model `into` if given."""
        return _models.arrays(
            self._native.download_model(*self._version(campaign, version)), into
        )

    def save_model(
        self, campaign: Campaign | str, path: Path, version: Version | None = None
    ) -> None:
        """Streams the latest model or another to a safetensors file."""
        id, version = self._version(campaign, version)
        self._do("download_model_file", id=id, version=version, path=path)

    def models(self, campaign: Campaign | str) -> list[ModelVersion]:
        """The versions of the campaign's model that are kept."""
        return self._call(list[ModelVersion], "models", id=self._campaign(campaign))

    def revert_model(self, campaign: Campaign | str, version: Version) -> ModelVersion:
        """Makes a copy of `version` the latest. The campaign must not be running."""
        id, number = self._version(campaign, version)
        return self._call(ModelVersion, "revert_model", id=id, version=number)

    def keep_models(self, campaign: Campaign | str, count: int | None) -> Campaign:
        """Keeps this many of the latest versions and those of the best round, or with `None` all."""
        return self._call(
            Campaign, "keep_models", id=self._campaign(campaign), count=count
        )

    # Clients

    def invite(
        self,
        campaign: Campaign | str,
        uses: int = 1,
        *,
        lifetime: Duration = timedelta(days=7),
        campaign_only: bool = False,
        public_url: str | None = None,
        public_certificate: bool = False,
    ) -> str:
        """A secret string with which `uses` clients can `join`. It cannot be read again later.

        They become the tenant's clients, and can also join its other campaigns that have no list,
        unless `campaign_only` is set.
        The string carries this `Admin`'s private authority, unless `public_certificate` is set.
        """
        terms: dict[str, object] = {
            "uses": count("uses", uses, least=1),
            "lifetime_ms": milliseconds("lifetime", lifetime),
            "campaign_only": campaign_only,
            "public_url": public_url,
            "public_certificate": public_certificate,
        }
        return self._native.invite(self._campaign(campaign), terms)

    def invitations(self) -> list[records.Invitation]:
        """The tenant's invitations, without their secrets."""
        return self._call(list[records.Invitation], "invitations")

    def revoke_invitation(self, invitation: records.Invitation | str) -> None:
        """Revokes an invitation. Clients that have enrolled with it stay."""
        self._do("revoke_invitation", id=_id(invitation))

    def clients(self) -> list[Client]:
        """The tenant's clients, revoked ones included."""
        return self._call(list[Client], "clients")

    def revoke_client(self, client: Client | str) -> None:
        """Refuses the client's next request, and keeps its keys from enrolling again."""
        self._do("revoke_client", id=self._client(_id(client)))

    def members(self, campaign: Campaign | str) -> list[Client]:
        """The clients that may take part."""
        return self._call(list[Client], "members", id=self._campaign(campaign))

    def admit(self, campaign: Campaign | str, client: Client | str) -> None:
        """Puts a client on a campaign's list. An identity can be admitted before it enrols."""
        self._set_member("admit", campaign, client)

    def expel(self, campaign: Campaign | str, client: Client | str) -> None:
        """Takes a client or an identity off a campaign's list."""
        self._set_member("expel", campaign, client)

    def readmit(self, campaign: Campaign | str, client: Client | str) -> None:
        """Lifts the suspension of a client that spoiled sums. Its site must then start it again."""
        id = self._campaign(campaign)
        self._do("readmit", id=id, client=self._client(_id(client)))

    # Tenants and credentials. `tenant` is for the operator, and is otherwise the credential's own.

    def audit(self, after: int = 0) -> list[records.AuditEntry]:
        """The tenant's audit log, after the entry of this number."""
        return self._call(list[records.AuditEntry], "audit", after=after)

    def create_tenant(self, name: str) -> Tenant:
        """Creates a tenant, as the operator."""
        return self._call(Tenant, "create_tenant", name=name)

    def tenants(self) -> list[Tenant]:
        """All tenants, as the operator."""
        return self._call(list[Tenant], "tenants")

    def tenant(self, tenant: Tenant | str | None = None) -> Tenant:
        """A tenant, with its quotas."""
        return self._call(Tenant, "tenant", id=self._tenant(tenant))

    def usage(self, tenant: Tenant | str | None = None) -> records.Amounts:
        """How much of its quotas a tenant uses."""
        return self._call(records.Amounts, "usage", id=self._tenant(tenant))

    def set_quotas(self, tenant: Tenant | str, quotas: records.Amounts) -> Tenant:
        """Replaces a tenant's quotas, as the operator."""
        return self._call(Tenant, "set_quotas", id=_id(tenant), quotas=asdict(quotas))

    def delete_tenant(self, tenant: Tenant | str) -> None:
        """Deletes a tenant for good, with all that it has."""
        self._do("delete_tenant", id=_id(tenant))

    def create_credential(
        self,
        name: str,
        *,
        role: Literal["admin", "viewer"] = "admin",
        lifetime: Duration | None = None,
        tenant: Tenant | str | None = None,
    ) -> IssuedCredential:
        """Creates a credential. Its secret cannot be read again later."""
        lifetime_ms = None if lifetime is None else milliseconds("lifetime", lifetime)
        new = {"name": name, "role": role, "lifetime_ms": lifetime_ms}
        return self._call(
            IssuedCredential, "create_credential", tenant=self._tenant(tenant), new=new
        )

    def credentials(
        self, tenant: Tenant | str | None = None
    ) -> list[records.Credential]:
        """A tenant's credentials, without their secrets."""
        return self._call(
            list[records.Credential], "credentials", tenant=self._tenant(tenant)
        )

    def rotate_credential(
        self,
        credential: records.Credential | str,
        *,
        overlap: Duration = timedelta(hours=1),
        tenant: Tenant | str | None = None,
    ) -> IssuedCredential:
        """Replaces a credential by one like it. The old one works for `overlap` at most."""
        old = {"tenant": self._tenant(tenant), "id": _id(credential)}
        overlap_ms = milliseconds("overlap", overlap)
        return self._call(
            IssuedCredential, "rotate_credential", **old, overlap=overlap_ms
        )

    def revoke_credential(
        self,
        credential: records.Credential | str,
        *,
        tenant: Tenant | str | None = None,
    ) -> None:
        """Refuses the credential, and its tokens, from the next request on."""
        self._do("revoke_credential", tenant=self._tenant(tenant), id=_id(credential))

    def rotate_token_key(self, overlap: Duration = timedelta(hours=1)) -> None:
        """Replaces the key that signs tokens, as the operator. Old tokens last `overlap` at most."""
        self._do("rotate_token_key", overlap=milliseconds("overlap", overlap))

    def _do(self, method: str, /, **arguments: object) -> Any:
        return json.loads(self._native.call(method, _terms.to_json(arguments)))

    def _call(self, kind: type[_T], method: str, /, **arguments: object) -> _T:
        result: _T = records._convert(kind, self._do(method, **arguments))
        return result

    def _wait(self, id: str, timeout: Duration | None) -> Wait:
        return Wait(lambda: self._call(records.Activity, "activity", id=id), timeout)

    def _set_member(
        self, verb: str, campaign: Campaign | str, client: Client | str
    ) -> None:
        if not isinstance(client, Client | str):
            raise SettingError(
                f"{verb} takes one client: its record, id, name or identity"
            )
        id, given = self._campaign(campaign), _id(client)
        # A line from a pin file starts with its identity.
        if identity := re.match(r"\s*([0-9a-fA-F]{64})(\s|$)", given):
            self._do(f"{verb}_identity", id=id, identity=identity[1])
        else:
            self._do(verb, id=id, client=self._client(given))

    def _client(self, id_or_name: str) -> str:
        """Clients choose their own names, so a name never stands in for an id."""
        with suppress(ValueError):
            return str(UUID(id_or_name))
        found = [
            it.id
            for it in self.clients()
            if it.name == id_or_name and not it.revoked_at
        ]
        if not found:
            raise SettingError(f"there is no client {id_or_name!r}: see `clients`")
        if len(found) > 1:
            raise SettingError(
                f"several clients call themselves {id_or_name!r}: give the id of one"
            )
        return found[0]

    def _campaign(self, campaign: Campaign | str) -> str:
        if isinstance(campaign, Campaign):
            return campaign.id
        if named := self._do("campaign_named", name=campaign):
            return str(named["id"])
        try:
            return str(UUID(campaign))
        except ValueError:
            raise NotFoundError(
                f"there is no campaign {campaign!r}", "not_found", 404
            ) from None

    def _version(
        self, campaign: Campaign | str, version: Version | None
    ) -> tuple[str, int]:
        current = self.campaign(campaign)
        if current.model_version is None:
            raise ConflictError("the campaign has no model yet", "wrong_state", 409)
        if version == "best":
            best = current.progress.best
            if best is None or best.measured_version is None:
                detail = "the campaign has no best version: that takes an early stop, and a round with its metric"
                raise ConflictError(detail, "wrong_state", 409)
            return current.id, best.measured_version
        return current.id, current.model_version if version is None else count(
            "version", version
        )

    def _tenant(self, tenant: Tenant | str | None) -> str:
        if id := self._do("own_tenant") if tenant is None else _id(tenant):
            return str(id)
        raise SettingError("the operator has no tenant of its own: pass `tenant`")


def _id(thing: Tenant | Client | records.Credential | records.Invitation | str) -> str:
    return thing if isinstance(thing, str) else thing.id
