"""A client's keys, policy and connection, which training and studies have in common."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from keyfold import _native, _signals
from keyfold._arguments import Duration, count, milliseconds
from keyfold._models import Path
from keyfold.errors import KeyfoldError, SettingError

_log = logging.getLogger("keyfold")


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


@dataclass(frozen=True, repr=False)
class Member:
    """All that the native half needs to put one client in a campaign."""

    options: dict[str, object]
    policy: dict[str, object]
    simulated: SimulatedClient | None

    @classmethod
    def of(
        cls,
        *,
        invitation: str | None = None,
        name: str | None = None,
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
        **others: Any,
    ) -> Self:
        """Checks the arguments, which are those of `keyfold.join`."""
        simulated = simulated_client.get() if invitation is None else None
        if simulated:
            invitation, name = simulated.invitation, name or simulated.name
        if min_cohort is None:
            min_cohort = 2 if simulated else 3
        if not isinstance(min_range, Real):
            raise SettingError(f"min_range must be a number, not {min_range!r}")
        policy = {
            "strict": bool(strict),
            "pin": pin,
            "min_cohort": count("min_cohort", min_cohort),
            "colluders": count("colluders", colluders),
            "equal_weights": bool(equal_weights),
            "min_range": float(min_range),
            "min_precision": count("min_precision", min_precision),
            "min_key_holders": count("min_key_holders", min_key_holders),
            "min_protocol": count("min_protocol", min_protocol),
            "ledger": ledger,
            "round_time_ms": None
            if round_time is None
            else milliseconds("round_time", round_time),
            "is_simulated": simulated is not None,
        }
        options = connection(invitation=invitation, name=name, **others)
        options["temporary"] = _native.TemporaryKeys() if simulated else None
        return cls(options, policy, simulated)

    @contextmanager
    def session(
        self, weight: int | None, evaluates: bool = False, program: str = "any"
    ) -> Iterator[_native.Session]:
        """Keeps the client in its campaign. Without a weight, that is a study.

        If the `program` is "records", the weight is the client's number of units, and never leaves it.
        If it is "evaluation", the campaign must be a private evaluation.
        """
        with (
            _signals.leaving_at_sigterm(),
            closing(
                _native.Session(self.options, self.policy, weight, evaluates, program)
            ) as session,
        ):
            yield session

    def next_call(
        self, session: _native.Session
    ) -> tuple[str, str, _native.Model] | None:
        """The SDK's next call, or `None` once the campaign or the simulation is over."""
        if self.simulated and self.simulated.closed.is_set():
            return None
        return session.next()

    @contextmanager
    def failing_privately(
        self, session: _native.Session, expected: tuple[type[Exception], ...] = ()
    ) -> Iterator[None]:
        """Turns an exception into a failed answer, since leaving would show which site has failed.

        A simulation has nothing to hide, and raises any exception that is not `expected`.
        """
        try:
            yield
        except expected as error:
            session.reply(str(error))
        except Exception as error:
            if self.simulated:
                raise
            _log.exception("This site could not work out its answer")
            session.reply(f"{type(error).__name__}: {error}")


def check(
    session: _native.Session, checker: Callable[..., None], *arguments: object
) -> None:
    """Replies to a check that the SDK makes before it goes online, and raises what fails it."""
    try:
        checker(*arguments)
    except KeyfoldError as error:
        session.reply(str(error))
        # The session ends once it has told the tenant.
        with suppress(KeyfoldError):
            session.next()
        raise
    session.reply(None)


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
        "temporary": None,
        "ca_file": ca_file,
        "allow_insecure_http": allow_insecure_http,
        "patience_ms": None if patience is None else milliseconds("patience", patience),
    }
