"""Taking part in a campaign, from a loop of one's own."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsFloat

from keyfold import _models
from keyfold._arguments import Duration, count
from keyfold._evaluation import Evaluate
from keyfold._member import Member
from keyfold._models import Model, Path
from keyfold._participation import Participation, check_arguments
from keyfold.errors import SettingError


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
    #: Called after the pass, as soon as the round has been published with this client's update.
    _on_counted: Callable[[], None] = field(default=lambda: None, repr=False)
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

        With `share`, the tenant sees the reason, so it must not depend on this client's data. In a
        private campaign, the client sends noise alone, and never the reason.
        """
        self._skipped = str(reason), bool(share)


def constant(answer: bool) -> Callable[[], bool]:
    """Stands in for `Round._is_late` once a pass is over."""
    return lambda: answer


def _number(value: Any) -> float:
    """NaN for whatever is not one number. The SDK then leaves it out, and warns."""
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except Exception:  # noqa: BLE001 - each array library raises its own kinds
        return math.nan


@dataclass(frozen=True, eq=False)
class Rounds(Participation):
    """What `join` returns: an iterable that joins the campaign afresh for each loop.

    It is not a generator itself, because a variable that held one would keep the client in the
    campaign after its loop had been interrupted.
    """

    _weight: int = field(repr=False)

    def __iter__(self) -> Generator[Round, None, None]:
        weight = self._weight
        round: Round | None = None

        def on_counted() -> None:
            if round is not None:
                round._on_counted()

        with self._member.session(weight, self._evaluate is not None) as session:
            for arguments, received in self._training_calls(session, on_counted):
                round = Round(
                    **arguments,
                    model=self._load(received),
                    weight=weight,
                    _is_late=session.is_late,
                )
                yield round

                round._is_late = constant(round.is_late)
                weight = count("weight", round.weight, least=1)
                session.declare(weight)
                if round._skipped is None:
                    trained = _models.pack(round.model, into=received)
                    session.send(trained, round._reported)
                else:
                    session.sit_out(*round._skipped)


def join(
    model: Model | None = None,
    *,
    weight: int,
    evaluate: Evaluate | None = None,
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
    min_protocol: int = 1,
    ledger: Path | None = None,
    round_time: Duration | None = None,
    frozen_digest: str | None = None,
    ca_file: Path | None = None,
    allow_insecure_http: bool = False,
    patience: Duration | None = None,
) -> Rounds:
    """Takes part in a campaign, and yields each round that this client is drawn for.

    Before each pass of the loop, `model` is overwritten with the campaign's. After it, the change
    is sent, masked. Leaving the loop early sends nothing more, and leaves the campaign. Another
    loop joins it again.

    Args:
        model: What to train. Without one, `round.model` is a new dict of arrays.
        weight: This client's share in the mean, usually its number of examples. The server sees it,
            unless the campaign is private.
        evaluate: For a campaign that evaluates. It gets the model, overwritten with the version to
            measure, and returns `{"labels": …, "scores": …}` for this site's test rows, with
            any `"sums"` by name. Scores are probabilities: one for each row if there are two
            classes, and otherwise a column for each class. For a private evaluation, `"patients"` may
            say whose each row is.
        invitation: From `keyfold campaign invite`. By default, `KEYFOLD_INVITATION`.
        name: What the tenant sees this client as. By default, `KEYFOLD_NAME`.
        key_file: This client's keys, created if missing. By default, one for each campaign and name,
            or for each tenant and name if the campaign evaluates.
        min_cohort: Refuse a round whose sum may cover fewer clients. By default, 3.
        colluders: Refuse a round that is built to withstand fewer colluding clients.
        pin: Refuse every peer but those in this pin file.
        strict: Turn on every protection. It needs `pin`, and the other arguments can only add to it.
        equal_weights: Refuse a round in which clients have weights of their own.
        min_range: Refuse a round that clips any tensor's changes below this size.
        min_precision: Refuse a round with fewer bits for each value.
        min_key_holders: Refuse a round with fewer key holders.
        min_protocol: Refuse a round under an earlier version of the protocol.
        ledger: The ledger with this site's privacy budget. By default, `KEYFOLD_LEDGER`, or the one
            that `keyfold budget set` has made. A site that has one joins only private campaigns.
        round_time: In a private campaign, send nothing until this long after a round's model has come, so
            that its time does not show how much data it had.
        frozen_digest: To compare with the campaign's. By default, that of a `trainable` model.
        ca_file: Trust these authorities, in place of the invitation's or the system's.
        allow_insecure_http: Allow plain HTTP to another machine.
        patience: How long to repeat a failing request, or wait to be admitted. By default, ten minutes.
    """
    if evaluate is not None and not callable(evaluate):
        raise SettingError("evaluate must be a function that takes the model")
    member = Member.of(
        invitation=invitation,
        name=name,
        key_file=key_file,
        min_cohort=min_cohort,
        colluders=colluders,
        pin=pin,
        strict=strict,
        equal_weights=equal_weights,
        min_range=min_range,
        min_precision=min_precision,
        min_key_holders=min_key_holders,
        min_protocol=min_protocol,
        ledger=ledger,
        round_time=round_time,
        ca_file=ca_file,
        allow_insecure_http=allow_insecure_http,
        patience=patience,
    )
    weight = count("weight", weight, least=1)
    check_arguments(model, frozen_digest)
    return Rounds(member, model, frozen_digest, evaluate, weight)
