"""A whole study on this machine, through real services and HTTP."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from keyfold._local import _GRACE_SECONDS, _MAX_CLIENTS, local
from keyfold._member import SimulatedClient, simulated_client
from keyfold.errors import KeyfoldError, SettingError
from keyfold.stats._create import create
from keyfold.stats._log import Log
from keyfold.stats._site import Site, Table
from keyfold.stats._study import Study


@contextmanager
def simulate(
    tables: Sequence[Table],
    columns: Mapping[str, Mapping[str, Any]],
    *,
    min_cell: int = 0,
    privacy: Mapping[str, Any] | None = None,
    patient: str | None = None,
    **terms: Any,
) -> Iterator[Study]:
    """Gives a study on this machine, with a site for each table, until the block ends.

    Each site runs in a thread, answers every question and keeps no log. What a site raises, such
    as a `TableError`, is raised here.

    Args:
        tables: From 2 to 100 DataFrames or paths.
        columns: As for `create`.
        min_cell: As for `create`, but by default nothing is left out.
        privacy: As for `create`.
        patient: As for `join`, at every site.
        **terms: As for `create`.
    """
    if not isinstance(tables, Sequence) or isinstance(tables, str):
        raise SettingError(
            "tables must be a list, with a DataFrame or a path for each site"
        )
    if not 2 <= (size := len(tables)) <= _MAX_CLIENTS:
        raise SettingError(
            f"a simulation takes from 2 to {_MAX_CLIENTS} tables, not {size}"
        )
    if refused := terms.keys() & {"sites", "members", "membership", "strict"}:
        raise SettingError(
            f"a simulation lists its own sites: leave out `{min(refused)}`, or use `keyfold.local`"
        )
    sites = [Site(it, None, None, 0, None, Log(None, None), patient) for it in tables]
    if privacy is None:
        terms = {"min_cohort": min(size, 3), **terms}
    with local() as admin:
        study = create(
            admin,
            "simulation",
            columns,
            sites=size,
            min_cell=min_cell,
            privacy=privacy,
            **terms,
        )
        invitation, closed = study.invite(size), threading.Event()
        errors: list[BaseException] = []

        def run(site: Site, member: SimulatedClient) -> None:
            simulated_client.set(member)
            try:
                site.run()
            except BaseException as error:  # noqa: BLE001 - the main thread raises it
                error.add_note(f"in {member.name} of the simulation")
                errors.append(error)
                # Otherwise a question would wait for this site for ever.
                with suppress(KeyfoldError):
                    study.close()
            finally:
                site.is_checked.set()

        threads = []
        try:
            for index, site in enumerate(sites):
                member = SimulatedClient(invitation, f"site-{index}", closed)
                thread = threading.Thread(
                    target=run, args=(site, member), name=member.name, daemon=True
                )
                thread.start()
                threads.append(thread)
            for site in sites:
                site.is_checked.wait()
            if errors:
                raise errors[0]
            try:
                yield study
            except KeyfoldError as error:
                if errors:
                    raise errors[0] from error
                raise
        finally:
            closed.set()
            with suppress(KeyfoldError):
                study.close()
            deadline = time.monotonic() + _GRACE_SECONDS
            for thread in threads:
                thread.join(max(0, deadline - time.monotonic()))
