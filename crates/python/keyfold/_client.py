"""Taking part in a campaign, from a loop of one's own."""

import json
import math
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, SupportsFloat

from keyfold import _models, _native, _signals
from keyfold._arguments import Duration, count, milliseconds
from keyfold._models import Model, Path
from keyfold.errors import KeyfoldError, ModelError, SettingError


@dataclass(frozen=True)
class SimulatedClient:
    """The invitation and name that `simulate` gives one client's thread, in place of variables."""

    invitation: str = field(repr=False)
    name: str
    #: Set once the simulation is over, for a client that has yet to join.
    closed: threading.Event


simulated_client: ContextVar[SimulatedClient | None] = ContextVar(
    "simulated_client", default=None
)


@dataclass(eq=False, slots=True)
class Round:
    """One round, as a client sees it."""

    #: Counted from 1, void rounds included.
    number: int
    #: The version of the model that is being trained. The initial one is 0.
    model_version: int
    #: The campaign's free-form settings.
    settings: dict[str, Any]
    #: The names of the metrics that the campaign averages.
    metrics: list[str]
    #: What is sent when the loop's body ends. Change it in place, or assign another.
    model: Any = field(repr=False)
    #: This client's share in the mean. A change counts in the rounds that open after this pass.
    weight: int
    _fixed_weight: int | None = field(repr=False)
    _model_digest: str = field(repr=False)
    _is_late: Callable[[], bool] = field(default=lambda: False, repr=False)
    _reported: dict[str, float] = field(default_factory=dict, repr=False)
    _skipped: tuple[str, bool] | None = field(default=None, repr=False)

    @property
    def is_late(self) -> bool:
        """Whether the round has gone on without this client, as it may with an upload quorum.

        Nothing is sent then, so a loop that ends its pass at once is ready for the next round.
        """
        return self._is_late()

    def report(
        self,
        values: Mapping[str, SupportsFloat] | None = None,
        /,
        **metrics: SupportsFloat,
    ) -> None:
        """Sends these with the model, masked. Only those that the campaign names leave the client.

        The server chooses those names, and can read a metric that only this client reports.
        A value that is not one finite number is left out, with a warning.
        """
        if values is not None and not isinstance(values, Mapping):
            raise SettingError("give each metric a name, as in `report(loss=0.5)`")
        for name, value in {**(values or {}), **metrics}.items():
            if name in self.metrics:
                self._reported[name] = _number(value)

    def skip(
        self, reason: str = "the training loop skipped it", *, share: bool = False
    ) -> None:
        """Sends nothing in this round, and stays for the next.

        With `share`, the tenant sees the reason, so it must not depend on this client's data.
        """
        self._skipped = str(reason), bool(share)


def _number(value: Any) -> float:
    """NaN for whatever is not one number. The SDK then leaves it out, and warns."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except Exception:  # noqa: BLE001 - each array library raises its own kinds
        return math.nan


@dataclass(frozen=True)
class _Rounds:
    """What `join` returns: an iterable that joins the campaign afresh for each loop.

    It is not a generator itself, because a variable that held one would keep the client in the
    campaign after its loop had been interrupted.
    """

    start: Callable[[], Generator[Round, None, None]] = field(repr=False)

    def __iter__(self) -> Iterator[Round]:
        return self.start()


def join(
    model: Model | None = None,
    *,
    weight: int,
    invitation: str | None = None,
    name: str | None = None,
    key_file: Path | None = None,
    min_cohort: int | None = None,
    colluders: int = 0,
    pin: Path | None = None,
    strict: bool = False,
    equal_weights: bool = False,
    min_range: float = 0,
    min_precision: int = 0,
    min_key_holders: int = 0,
    frozen_digest: str | None = None,
    ca_file: Path | None = None,
    allow_insecure_http: bool = False,
    patience: Duration | None = None,
) -> Iterable[Round]:
    """Takes part in a campaign, and yields each round that this client is drawn for.

    Before each pass of the loop, `model` is overwritten with the campaign's. After it, the change
    is sent, masked. Leaving the loop early sends nothing more, and leaves the campaign. Another
    loop joins it again.

    Args:
        model: What to train. Without one, `round.model` is a new dict of arrays.
        weight: This client's share in the mean, usually its number of examples. The server sees it.
        invitation: From `keyfold campaign invite`. By default, `KEYFOLD_INVITATION`.
        name: What the tenant sees this client as. By default, `KEYFOLD_NAME`.
        key_file: This client's keys, created if missing. By default, one for each campaign and name.
        min_cohort: Refuse a round whose sum may cover fewer clients. By default, 3.
        colluders: Refuse a round that is built to withstand fewer colluding clients.
        pin: Refuse every peer but those in this pin file.
        strict: Turn on every protection. It needs `pin`, and the other arguments can only add to it.
        equal_weights: Refuse a round in which clients have weights of their own.
        min_range: Refuse a round that clips any tensor's changes below this size.
        min_precision: Refuse a round with fewer bits for each value.
        min_key_holders: Refuse a round with fewer key holders.
        frozen_digest: To compare with the campaign's. By default, that of a `trainable` model.
        ca_file: Trust these authorities, in place of the invitation's or the system's.
        allow_insecure_http: Allow plain HTTP to another machine.
        patience: How long to repeat a failing request, or wait to be admitted. By default, ten minutes.
    """
    simulated = simulated_client.get() if invitation is None else None
    if simulated:
        invitation, name = simulated.invitation, name or simulated.name
    if min_cohort is None:
        min_cohort = 2 if simulated else 3
    if not isinstance(min_range, Real):
        raise SettingError(f"min_range must be a number, not {min_range!r}")
    if not isinstance(frozen_digest, str | None):
        raise SettingError(
            "frozen_digest must be text, as from `keyfold.frozen_digest`"
        )
    policy = {
        "strict": bool(strict),
        "pin": pin,
        "min_cohort": count("min_cohort", min_cohort),
        "colluders": count("colluders", colluders),
        "equal_weights": bool(equal_weights),
        "min_range": float(min_range),
        "min_precision": count("min_precision", min_precision),
        "min_key_holders": count("min_key_holders", min_key_holders),
    }
    options = connection(
        invitation=invitation,
        name=name,
        key_file=key_file,
        ca_file=ca_file,
        allow_insecure_http=allow_insecure_http,
        patience=patience,
    )
    options["temporary"] = simulated is not None
    weight = count("weight", weight, least=1)
    if model is not None:
        _models.signatures(model)
    start = partial(_native.Session, options, policy, weight)
    return _Rounds(partial(_rounds, start, model, weight, frozen_digest, simulated))


def connection(
    *,
    invitation: str | None = None,
    name: str | None = None,
    key_file: Path | None = None,
    ca_file: Path | None = None,
    allow_insecure_http: bool = False,
    patience: Duration | None = None,
) -> dict[str, object]:
    """Who a client is and how it connects, as the native half takes that."""
    return {
        "invitation": invitation,
        "name": name or os.environ.get("KEYFOLD_NAME", "").strip() or None,
        "key_file": key_file,
        "temporary": False,
        "ca_file": ca_file,
        "allow_insecure_http": allow_insecure_http,
        "patience_ms": None if patience is None else milliseconds("patience", patience),
    }


def _rounds(
    start: Callable[[], _native.Session],
    model: Model | None,
    weight: int,
    frozen_digest: str | None,
    simulated: SimulatedClient | None,
) -> Generator[Round, None, None]:
    with _signals.leaving_at_sigterm(), closing(start()) as session:
        if simulated and simulated.closed.is_set():
            return
        while request := session.next():
            method, arguments, received = request
            if method == "check_tensors":
                _check_tensors(session, json.loads(arguments), model)
            elif method == "frozen_digest":
                session.reply(frozen_digest or _models.frozen_digest_of(model))
            else:
                if model is not None:
                    _models.unpack(received, model)
                own = _models.arrays(received) if model is None else model
                round = Round(
                    **json.loads(arguments),
                    model=own,
                    weight=weight,
                    _is_late=session.is_late,
                )
                yield round

                round._is_late = partial(bool, round.is_late)
                weight = count("weight", round.weight, least=1)
                session.declare(weight)
                if round._skipped is None:
                    trained = _models.pack(round.model, into=received)
                    session.send(trained, round._reported)
                else:
                    session.sit_out(*round._skipped)


def _check_tensors(
    session: _native.Session, schema: dict[str, Any], model: Model | None
) -> None:
    try:
        if model is not None:
            tensors = {name: (it["dtype"], it["shape"]) for name, it in schema.items()}
            _models.check(tensors, model)
    except ModelError as error:
        session.reply(str(error))
        # The session ends once it has told the tenant.
        with suppress(KeyfoldError):
            session.next()
        raise
    session.reply(None)
