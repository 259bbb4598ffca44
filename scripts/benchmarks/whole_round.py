"""Whole rounds as a user runs them, with a Python process for each site."""

import multiprocessing
import socket
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
import page
from deployment import (
    Deployment,
    await_socket,
    cpu_seconds,
    embedded,
    free_port,
    separate,
)
from page import figure
from relay import BITS_A_SECOND, ROUND_TRIP, Relay
from sites import Site, check_mean, flower_server, flower_site, keyfold_site

# Parameters, sites, the rounds of one run, and the runs. A run with long rounds varies less.
CASES = [
    (40_000, 10, 80, 3),
    (1_000_000, 10, 24, 3),
    (11_700_000, 10, 8, 1),
    (100_000, 100, 16, 1),
]
# The first rounds use more bits, and fill the caches.
WARM_UP = 2

spawn = multiprocessing.get_context("spawn")


@dataclass(frozen=True)
class Cost:
    """Of one round, in seconds."""

    time: float
    server_cpu: float


def run_sites(
    main: Callable[..., None],
    sites: Sequence[Site],
    arguments: Sequence[tuple[object, ...]],
    rounds: int,
    server_cpu: Callable[[], float],
) -> Cost:
    """Runs each site in a process, and times the rounds as the first one sees them."""
    ticks = spawn.Queue()
    sites = [replace(sites[0], ticks=ticks), *sites[1:]]
    processes = [
        spawn.Process(target=main, args=(site, *more), daemon=True)
        for site, more in zip(sites, arguments, strict=True)
    ]
    for process in processes:
        process.start()
    # Flower's server may be gone before the last round could be read.
    samples = [(ticks.get(timeout=600), server_cpu()) for _ in range(rounds - 1)]
    for process in processes:
        process.join(600)
        if process.exitcode != 0:
            sys.exit("a site failed")
    times, cpu = zip(*samples[WARM_UP:], strict=True)
    spans = [later - earlier for earlier, later in pairwise(times)]
    return Cost(median(spans), (cpu[-1] - cpu[0]) / len(spans))


def flower(sites: list[Site], rounds: int) -> Cost:
    port = free_port()
    address = f"127.0.0.1:{port}"
    arguments = (sites, rounds, address)
    server = spawn.Process(target=flower_server, args=arguments, daemon=True)
    server.start()
    await_socket(socket.AF_INET, ("127.0.0.1", port))
    pid, addresses = server.pid or 0, [(address,)] * len(sites)
    cost = run_sites(flower_site, sites, addresses, rounds, lambda: cpu_seconds(pid))
    server.join(600)
    if server.exitcode != 0:
        sys.exit("Flower's server failed")
    return cost


def keyfold(
    it: Deployment,
    sites: list[Site],
    rounds: int,
    urls: Sequence[str] = (),
    late: int = 0,
    **terms: object,
) -> Cost:
    """Each site uses its own of `urls`, if any. The last `late` sites must be left out."""
    package = import_module("keyfold")
    operator = package.Admin(url=it.url, credential=it.credential.strip())
    tenant = operator.create_tenant("benchmark")
    credential = operator.create_credential("admin", tenant=tenant).secret
    admin = package.Admin(url=it.url, credential=credential)
    model = {"w": np.zeros(sites[0].params, np.float32)}
    terms |= {"rounds": rounds, "min_roster": len(sites), "keep_models": 2}
    campaign = admin.create_campaign("benchmark", model, start=True, **terms)

    def invitation(url: str) -> Any:
        authority = it.authority if url.startswith("https") else None
        inviter = package.Admin(url=url, credential=credential, ca_file=authority)
        return inviter.invite(campaign)

    arguments = [(invitation(url), it.folder) for url in urls or [it.url] * len(sites)]
    cost = run_sites(keyfold_site, sites, arguments, rounds, it.server_cpu_seconds)
    check_mean(admin.model(campaign)["w"], sites[: len(sites) - late], rounds)
    return cost


def fleet(params: int, count: int) -> list[Site]:
    return [Site(number, params) for number in range(count)]


def one_run(sites: list[Site], rounds: int) -> list[Cost]:
    costs = [flower(sites, rounds)]
    for start in (embedded, separate):
        with start() as it:
            costs.append(keyfold(it, sites, rounds))
    print(*costs, file=sys.stderr)
    return costs


def beside_flower() -> None:
    ratios = [
        [
            "parameters × clients",
            "time of a round, `serve` ÷ Flower",
            "server CPU, `serve` ÷ Flower",
            "server CPU, three services ÷ `serve`",
        ]
    ]
    names = ["Flower, no privacy", "`keyfold serve`", "three services"]
    every = [["parameters × clients", "system", "a round, ms", "server CPU, ms"]]
    for params, count, rounds, repeats in CASES:
        runs = [one_run(fleet(params, count), rounds) for _ in range(repeats)]
        case = f"{params:,} × {count}"
        each_run = [
            (b.time / a.time, b.server_cpu / a.server_cpu, c.server_cpu / b.server_cpu)
            for a, b, c in runs
        ]
        ratios.append([case, *(figure(median(it)) for it in zip(*each_run))])
        for name, costs in zip(names, zip(*runs), strict=True):
            seconds = [[it.time for it in costs], [it.server_cpu for it in costs]]
            first = case if name == names[0] else ""
            every.append([first, name, *(figure(1e3 * median(it)) for it in seconds)])
    page.write_table("whole-ratios", ratios)
    page.write_table("whole", every)


def at_a_distance() -> None:
    def run(sites: list[Site], rounds: int) -> tuple[Cost, Relay]:
        with separate(tls=True) as it:
            relays = [it.stack.enter_context(Relay(it.tls_port)) for _ in sites]
            urls = [f"https://localhost:{relay.port}" for relay in relays]
            return keyfold(it, sites, rounds, urls), relays[0]

    small, _ = run(fleet(40_000, 10), 12)
    _, link = run(fleet(11_700_000, 3), 5)
    rows = [
        [f"{1e3 * ROUND_TRIP:.0f} ms, {BITS_A_SECOND / 1e6:.0f} Mbit/s, TLS", "result"],
        ["40,000 × 10: round trips in a round", figure(small.time / ROUND_TRIP)],
    ]
    for name, direction in [("download", link.down), ("upload", link.up)]:
        share = f"{median(direction.shares_used()):.0%}"
        rows.append(
            [f"11,700,000 × 3: share of the link that a site's {name} fills", share]
        )
    page.write_table("distance", rows)


def with_a_slow_site() -> None:
    usual = [replace(site, seconds=0.5) for site in fleet(40_000, 10)]
    one_slow = [*usual[:-1], replace(usual[-1], seconds=5)]
    quorum = {"upload_quorum": 9, "timeouts": {"grace": "250ms"}}
    rows = [["ten sites that train for 0.5 s", "a round, s"]]
    for case, sites, late in [
        ("none is slow", usual, 0),
        ("one takes 5 s", one_slow, 0),
        ("one takes 5 s, with a quorum of 9", one_slow, 1),
    ]:
        with embedded() as it:
            cost = keyfold(it, sites, 7, (), late, **(quorum if late else {}))
        rows.append([case, figure(cost.time)])
    page.write_table("slow-site", rows)


def run() -> None:
    beside_flower()
    at_a_distance()
    with_a_slow_site()
