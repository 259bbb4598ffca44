"""Whole campaigns on this machine, through real services and HTTP."""

import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from keyfold import _native, records
from keyfold._admin import Admin
from keyfold._arguments import count
from keyfold._member import SimulatedClient, simulated_client
from keyfold._models import Model
from keyfold.errors import KeyfoldError, SettingError

_MAX_CLIENTS = 100
#: An evaluation may take three void rounds to find a scale that has room for its sums.
_VOIDS_IN_A_ROW = {"train": 3, "sum": 4, "probe": None}
_SEE_WARNING = "If a site's predictions were at fault, its warning in the log says why"
_POLL_SECONDS = 0.2
#: How long a simulation that has failed waits for clients that are in the middle of a pass.
_GRACE_SECONDS = 5


@contextmanager
def local() -> Iterator[Admin]:
    """Starts all three services in this process, and gives a new tenant's administrator.

    They listen on loopback. When the block ends, their clients in this process leave their
    loops, and all that they store goes.
    """
    services = _native.Services()
    try:
        operator = Admin(services.url, services.credential)
        credential = operator.create_credential(
            "local", tenant=operator.create_tenant("local")
        )
        yield Admin(services.url, credential.secret)
    finally:
        services.close()


def simulate(
    model: Model, clients: Sequence[Callable[[], object]], *, rounds: int, **terms: Any
) -> records.History:
    """Runs a whole campaign, leaves its result in `model`, and returns its rounds.

    Each client is a function that calls `join` without an invitation, on a model of its own. It
    runs in a thread, and what it raises is raised here. `terms` are the keys of a campaign file.
    With the term `evaluation`, the result's `evaluations` has the pooled figures. With `privacy`, the
    minimum cohort is by default all the clients.
    """
    size = len(clients)
    if not 2 <= size <= _MAX_CLIENTS:
        raise SettingError(
            f"a simulation takes from 2 to {_MAX_CLIENTS} clients, not {size}"
        )
    if (
        terms.get("strict")
        or terms.get("members")
        or terms.get("membership") == "listed"
    ):
        raise SettingError(
            "a simulation's clients have no lasting keys to list: leave out `strict`, "
            "`members` and `membership`, or use `keyfold.local`"
        )
    is_private = terms.get("privacy") is not None
    terms = {
        # Each client adds enough noise for the minimum cohort, so a smaller one would waste it.
        "min_cohort": min(
            size, terms.get("min_roster", size), terms.get("max_roster", size)
        )
        if is_private
        else min(size, 3),
        **terms,
        "rounds": count("rounds", rounds, least=0 if is_private else 1),
    }
    terms.setdefault("min_roster", min(size, terms.get("max_roster", size)))
    if terms.get("evaluation") is not None:
        terms.setdefault("sites", size)

    with local() as admin:
        campaign = admin.create_campaign("simulation", model, start=True, **terms)
        if (needed := campaign.spec["min_roster"]) > size:
            raise SettingError(f"a round needs {needed} clients, and there are {size}")
        invitation = admin.invite(campaign, size)
        ended: queue.Queue[BaseException | None] = queue.Queue()
        closed, threads = threading.Event(), []
        try:
            for index, client in enumerate(clients):
                member = SimulatedClient(invitation, f"client-{index}", closed)
                thread = threading.Thread(
                    target=_run,
                    args=(client, member, ended),
                    name=member.name,
                    daemon=True,
                )
                thread.start()
                threads.append(thread)
            _supervise(admin, campaign, ended, size)
        except BaseException:
            closed.set()
            _native.leave(admin.url)
            deadline = time.monotonic() + _GRACE_SECONDS
            for thread in threads:
                thread.join(max(0, deadline - time.monotonic()))
            raise
        admin.model(campaign, into=model)
        if admin.campaign(campaign).progress.lacks_last_evaluation:
            raise KeyfoldError(f"the last version was not evaluated. {_SEE_WARNING}")
        history = records.History(admin.rounds(campaign))
        history.evaluations = admin.evaluations(campaign)
        return history


def _run(
    client: Callable[[], object],
    member: SimulatedClient,
    ended: queue.Queue[BaseException | None],
) -> None:
    simulated_client.set(member)
    try:
        client()
    except BaseException as error:  # noqa: BLE001 - the main thread raises it
        error.add_note(f"in {member.name} of the simulation")
        ended.put(error)
    else:
        ended.put(None)


def _supervise(
    admin: Admin,
    campaign: records.Campaign,
    ended: queue.Queue[BaseException | None],
    running: int,
) -> None:
    """Waits for the campaign and every client, unless the campaign can no longer end."""
    seen, has_ended = 0, False
    needed = max(campaign.spec["min_roster"], campaign.spec.get("sites") or 0)
    # Evaluations come between training rounds, so each kind has its own count.
    voids: Counter[str] = Counter()
    while running or not has_ended:
        try:
            if error := ended.get(timeout=_POLL_SECONDS):
                raise error
            running -= 1
        except queue.Empty:
            pass
        if has_ended := admin.campaign(campaign).has_ended:
            continue
        if running < needed and admin.activity(campaign).waiting_for == "clients":
            raise KeyfoldError(
                "a client returned before the campaign ended, and too few are left"
            )
        for round in admin.rounds(campaign, after=seen):
            if round.ended_at:
                seen = round.number
                voids[round.kind] = voids[round.kind] + 1 if round.void else 0
            if round.void and voids[round.kind] == _VOIDS_IN_A_ROW[round.kind]:
                advice = f". {_SEE_WARNING}" if round.kind == "sum" else ""
                raise KeyfoldError(
                    f"{voids[round.kind]} rounds in a row were void: {round.void.detail}{advice}"
                )
