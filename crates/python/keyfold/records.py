"""The read-only records that `Admin` returns. Their fields are those of the REST API.

A field that lists its values may gain others in a later release.
"""

from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass
from datetime import datetime
from types import UnionType
from typing import Any, get_args, get_origin


@dataclass(frozen=True)
class Amounts:
    """A tenant's quotas, or how much of each it uses.

    Attributes:
        campaigns: Campaigns in any state, until they are deleted.
        clients: Clients that are enrolled and not revoked.
        stored_bytes: All model versions, plus the most that the rounds in progress can store.
    """

    campaigns: int
    clients: int
    stored_bytes: int


@dataclass(frozen=True)
class Tenant:
    """An organisation. Nothing of one tenant is visible to another.

    Attributes:
        id: Its UUID.
        name: Its name, which the operator chose.
        quotas: The most that it may use.
        created_at: When it was created.
    """

    id: str
    name: str
    quotas: Amounts
    created_at: datetime


@dataclass(frozen=True)
class Credential:
    """A long-lived login for one of a tenant's people or programs, without its secret.

    Attributes:
        id: Its UUID.
        tenant: The id of its tenant.
        name: A label that says who uses it.
        role: `admin`, or `viewer` for one that may only read.
        created_at: When it was created.
        expires_at: When it stops working, or None if it does not expire.
        revoked_at: When it was revoked, or None.
    """

    id: str
    tenant: str
    name: str
    role: str
    created_at: datetime
    expires_at: datetime | None
    revoked_at: datetime | None


@dataclass(frozen=True)
class IssuedCredential(Credential):
    """A new `Credential`, with its secret.

    Attributes:
        secret: The secret to sign in with. Keep it, because it cannot be read again.
    """

    secret: str = field(repr=False)


@dataclass(frozen=True)
class Invitation:
    """A permission for clients to enrol in a tenant, without its secret.

    Attributes:
        id: Its UUID.
        uses: How many clients may enrol with it.
        used: How many have done so.
        created_at: When it was created.
        expires_at: When it stops working.
        revoked_at: When it was revoked, or None.
        campaign: The id of the one campaign that it admits to, or None.
    """

    id: str
    uses: int
    used: int
    created_at: datetime
    expires_at: datetime
    revoked_at: datetime | None
    campaign: str | None = None


@dataclass(frozen=True)
class Client:
    """A client that has enrolled in a tenant.

    Attributes:
        id: Its UUID, which stays the same when it changes its keys.
        tenant: The id of its tenant.
        name: The name that it gave when it enrolled, if any.
        identity: Its public Ed25519 key in hexadecimal, by which peers pin it.
        exchange_key: Its public X25519 key in hexadecimal.
        created_at: When it enrolled.
        revoked_at: When it was revoked, or None.
    """

    id: str
    tenant: str
    name: str | None
    identity: str
    exchange_key: str
    created_at: datetime
    revoked_at: datetime | None


@dataclass(frozen=True)
class Best:
    """The best value so far of the metric that a campaign's early stop watches.

    Attributes:
        value: The metric's value.
        model_version: The version that was published by the round that gave this value.
        measured_version: The version that the value was measured on. Clients measure the model that
            they receive, which is the one before `model_version`. An evaluation or a scorer measures
            `model_version` itself.
    """

    value: float
    model_version: int
    measured_version: int | None = None


@dataclass(frozen=True)
class Progress:
    """How far a campaign has come since it started or was last resumed.

    Attributes:
        rounds_left: The most rounds that it will still publish, or None if there is no limit.
        best: The early stop's best value, if there is one yet.
        rounds_since_best: How many rounds have failed to improve on `best`.
        completion: Why its training is complete (`rounds`, `target`, `plateau` or `attempts`), or
            None.
        lacks_last_evaluation: Whether it has completed without evaluating its last version.
    """

    rounds_left: int | None
    best: Best | None
    rounds_since_best: int
    completion: str | None
    lacks_last_evaluation: bool = False


@dataclass(frozen=True)
class Retention:
    """How many of a campaign's model versions are kept.

    Attributes:
        keep_models: The number of latest versions to keep, or None for all. Those of the early
            stop's best round are kept too.
    """

    keep_models: int | None


@dataclass(frozen=True)
class Campaign:
    """The training of one model, round after round.

    Attributes:
        id: Its UUID.
        tenant: The id of its tenant.
        state: `draft`, `running`, `paused`, `stopped` or `completed`.
        model_version: The latest version: 0 for the initial model, and None before that is
            uploaded.
        progress: How close it is to completion.
        retention: How many model versions it keeps.
        created_at: When it was created.
        spec: Its terms, as the REST API gives them.
    """

    id: str
    tenant: str
    state: str
    model_version: int | None
    progress: Progress
    retention: Retention
    created_at: datetime
    spec: dict[str, Any]

    @property
    def name(self) -> str:
        """The campaign's name, which is unique in its tenant."""
        return str(self.spec["name"])

    @property
    def has_ended(self) -> bool:
        """Whether the campaign is stopped or completed."""
        return self.state in ("stopped", "completed")


@dataclass(frozen=True)
class PhaseProgress:
    """The state of the phase that is now taking clients' messages.

    Attributes:
        round: The round's number.
        phase: `upload`, `roll-call`, `seal` or `response`.
        called: How many clients were asked for a message.
        answered: How many have sent it.
        awaited: The ids of up to 20 clients that are online, and have neither answered nor
            withdrawn.
        deadline: When the phase ends at the latest.
    """

    round: int
    phase: str
    called: int
    answered: int
    awaited: list[str]
    deadline: datetime


@dataclass(frozen=True)
class Absence:
    """A client that is missing from a campaign, or missed the last round that it was selected for.

    Attributes:
        client: Its id, or None for an identity that has been admitted but has not enrolled.
        name: Its name, if it has one.
        reason: `not_joined`, `not_admitted`, `offline`, `late`, `sat_out`, `refused` or
            `out_of_attempts`. It is `suspended` for a client that has spoiled sums.
        detail: The cause, for people. For `refused` and `sat_out`, these are the client's own
            words.
        since: When the absence began, if that is known.
    """

    client: str | None
    name: str | None
    reason: str
    detail: str
    since: datetime | None


@dataclass(frozen=True)
class Cost:
    """What a private campaign's terms cost in noise, which is in multiples of one unit's bound.

    Attributes:
        noise_multiplier: The noise that a trusted curator would add.
        site_noise: The share that each site adds.
        sites: The number of sites that `excess` is for.
        excess: How many times the curator's noise a sum over that many sites has.
        epsilon_alone: The ε that a site's own share gives, if every other site colludes.
    """

    noise_multiplier: float
    site_noise: float
    sites: int
    excess: float
    epsilon_alone: float

    def __str__(self) -> str:
        return (
            f"The noise multiplier is {self.noise_multiplier:.3f}. Each site adds"
            f" {self.site_noise:.3f}, so a sum over {self.sites} sites has {self.excess:.2f} times"
            " a trusted curator's noise. If every other site colludes, a site is left with"
            f" ε = {self.epsilon_alone:.2f}"
        )


@dataclass(frozen=True)
class PrivacyStatus:
    """What a private campaign has spent.

    Attributes:
        attempts: The most rounds for which any one client has been drawn.
        epsilon: The ε of that many attempts.
        cost: What its terms cost in noise.
    """

    attempts: int
    epsilon: float
    cost: Cost


@dataclass(frozen=True)
class Activity:
    """What a campaign is doing now.

    Attributes:
        online: How many clients have sent a recent heartbeat.
        waiting_for: `initial_model`, `start`, `clients`, `quota`, `coordinator`, `messages`,
            `aggregator` or `question`. It is None once the campaign has ended.
        phase: The phase that is taking messages, if any.
        absent: Up to 100 clients that are not taking part, and why.
        warnings: What may spoil the campaign's result, for people. The wording may change.
        privacy: What a private campaign has spent so far.
        quorum: How many clients must be online for a training round to open.
    """

    online: int
    waiting_for: str | None
    phase: PhaseProgress | None
    absent: list[Absence] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    privacy: PrivacyStatus | None = None
    quorum: int | None = None


@dataclass(frozen=True)
class ModelVersion:
    """The description of one version of a campaign's model.

    Attributes:
        version: Its number. The initial model is 0.
        round: The round that produced it, or None for the initial model and for a copy.
        copy_of: The earlier version that the campaign reverted to, if this is a copy of one.
        bytes: The size of its safetensors file.
        digest: The BLAKE3 hash of that file, in hexadecimal.
        created_at: When it was created.
    """

    version: int
    round: int | None
    copy_of: int | None
    bytes: int
    digest: str
    created_at: datetime


@dataclass(frozen=True)
class Participation:
    """How many clients reached each step of a round.

    All but `roster` are filled in when the last phase ends.

    Attributes:
        roster: Were selected for the round.
        uploaded: Uploaded a masked update.
        answered: Answered the roll call.
        key_holders: Were chosen as key holders.
        sealed: Sent their seal, which puts their update in the sum.
        responded: Responded as key holders. A round goes on as soon as enough have.
    """

    roster: int
    uploaded: int
    answered: int
    key_holders: int
    sealed: int
    responded: int


@dataclass(frozen=True)
class Clipping:
    """What the noisy sums of a private round of training say, beside its metrics.

    Attributes:
        clip: The round's clip.
        units: The estimated number of units in the sum.
        clipped_share: The share of those that were longer than the clip. With its noise, it can be
            outside 0 to 1.
    """

    clip: float
    units: float
    clipped_share: float


@dataclass(frozen=True)
class Outcome:
    """The result of a round that was published.

    Attributes:
        model_version: The version that the round produced.
        clipped: For each tensor whose range was too small, how many clients had values clipped.
        metrics: The weighted mean of each metric that enough clients reported, and the scorer's
            figures.
        unscored: Why the campaign's scorer gave no figures, if it has one and it gave none.
        withheld: The metrics that are left out, because fewer clients than the minimum cohort may
            have reported them.
        unchanged: Whether every client sent the model back as it had received it.
        noise: In a private campaign, the standard deviation of the noise in each metric.
        clipping: In a private round of training, the clip and how many units it reached.
    """

    model_version: int
    clipped: dict[str, int]
    metrics: dict[str, float]
    unscored: str | None
    withheld: list[str] = field(default_factory=list)
    unchanged: bool = False
    noise: dict[str, float] = field(default_factory=dict)
    clipping: Clipping | None = None


@dataclass(frozen=True)
class Void:
    """Why a round ended without changing the model.

    Attributes:
        reason: `too_few_clients`, `too_few_key_holders`, `too_little_weight`, `invalid_sum`,
            `interrupted` or `stopped`.
        detail: The cause, for people.
    """

    reason: str
    detail: str


@dataclass(frozen=True)
class Round:
    """The server's record of one round. A client's view of a round is `keyfold.Round`.

    Attributes:
        number: Counted from 1, void rounds included.
        status: `opening`, `open`, `aggregating`, `published` or `void`.
        base_version: The version of the model that the round trains.
        opened_at: When it started.
        ended_at: When it was published or became void, or None while it is in progress.
        precision: The number of bits for each value of an update.
        upload_bytes: The size of each client's upload.
        participation: How many clients reached each step.
        outcome: Its result, once it is published.
        void: Why it is void, if it is.
        kind: `train`, or `sum` for a question or an evaluation, which publishes no model.
    """

    number: int
    status: str
    base_version: int
    opened_at: datetime
    ended_at: datetime | None
    precision: int
    upload_bytes: int
    participation: Participation
    outcome: Outcome | None
    void: Void | None
    kind: str = "train"

    @property
    def metrics(self) -> dict[str, float]:
        """The outcome's metrics, or an empty dict unless the round was published."""
        return self.outcome.metrics if self.outcome else {}


@dataclass(frozen=True)
class CalibrationBin:
    """The test rows whose scores are within one tenth.

    Attributes:
        rows: How many they are.
        score: Their mean score: that of class 1, or of the likeliest class if there are more.
        frequency: The share of them that are in that class.
    """

    rows: int
    score: float
    frequency: float


@dataclass(frozen=True)
class Figures:
    """What one version of a model has measured on some test rows.

    Attributes:
        model_version: The version that was measured.
        rows: The number of test rows.
        metrics: Each metric and each sum, by name. One that the rows leave undefined is left out.
        confusion_matrix: If it was asked for, a row for each label and a column for each prediction.
        roc: With `auc`, points of the ROC curve: the false positive rate, and the true one.
        calibration: With `calibration`, each bin that has any rows.
        noise: In a private evaluation, the standard deviation of the noise in each metric.
    """

    model_version: int
    rows: int
    metrics: dict[str, float]
    confusion_matrix: list[list[int]]
    roc: list[list[float]]
    calibration: list[CalibrationBin]
    noise: dict[str, float] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class Evaluation(Figures):
    """The `Figures` of all sites' test rows, pooled.

    Attributes:
        round: The round that finished the measurement.
        sites: How many sites' rows were pooled.
        created_at: When it was finished.
    """

    round: int
    sites: int
    created_at: datetime


class Sums(dict[str, list[Any]]):
    """The sum of each of a question's vectors, by name.

    Attributes:
        noise: In a private study, the standard deviation of the noise in each number.
    """

    noise: float | None = None


class History(list[Round]):
    """The list of a simulation's rounds.

    Attributes:
        evaluations: The pooled figures of each version that was evaluated, oldest first.
    """

    evaluations: list[Evaluation]


@dataclass(frozen=True)
class AuditEntry:
    """One change to a tenant's resources, or one download of a model.

    Attributes:
        number: Counted from 1, without gaps.
        at: When it happened.
        actor: Who did it: `operator`, `credential`, `client` or `service`.
        actor_id: The id of the credential or the client.
        action: A kind of resource and a verb, such as `campaign.start`.
        subject: The id of that resource.
        detail: More about it, for people. The wording may change.
        person: After single sign-on, the `name`, `issuer` and `subject` of who did it.
    """

    number: int
    at: datetime
    actor: str
    actor_id: str | None
    action: str
    subject: str
    detail: str | None
    person: dict[str, str] | None = None


def _convert(kind: Any, value: Any) -> Any:
    """Converts a JSON value to the type that a record annotates it with."""
    if value is None:
        return None
    if isinstance(kind, UnionType):
        return _convert(get_args(kind)[0], value)
    if get_origin(kind) is list:
        return [_convert(get_args(kind)[0], item) for item in value]
    if isinstance(kind, type) and is_dataclass(kind):
        # A field that is left out has its default if it has one, and is otherwise None.
        given = [it for it in fields(kind) if it.name in value or not _has_default(it)]
        return kind(**{it.name: _convert(it.type, value.get(it.name)) for it in given})
    return datetime.fromisoformat(value) if kind is datetime else value


def _has_default(field: Field[Any]) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING
