"""The processes of a whole campaign, under Keyfold or under Flower with no privacy.

Training only adds a fixed vector, and perhaps sleeps, so all that is timed is the system.
"""

import logging
import time
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.queues import Queue
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Site:
    number: int
    params: int
    #: How long it pretends to train.
    seconds: float = 0
    #: Where it notes the time at which each round reaches it, if anywhere.
    ticks: "Queue[float] | None" = None

    def change(self) -> Any:
        rng = np.random.default_rng(self.number)
        return rng.standard_normal(self.params, np.float32) / 100

    def tick(self) -> None:
        if self.ticks:
            self.ticks.put(time.monotonic())


def check_mean(model: Any, sites: list[Site], rounds: int) -> None:
    """Fails unless each round has added the mean of the sites' changes."""
    mean = sum(site.change().astype(np.float64) for site in sites) / len(sites)
    if not np.allclose(model, rounds * mean, rtol=0, atol=2e-3):
        raise SystemExit("the model is not the mean of the updates")


def keyfold_site(site: Site, invitation: str, folder: Path) -> None:
    keyfold, change = import_module("keyfold"), site.change()
    logging.disable(logging.WARNING)
    key_file = folder / f"{site.number}.key"
    for round in keyfold.join(weight=1, invitation=invitation, key_file=key_file):
        site.tick()
        done_at = time.monotonic() + site.seconds
        while time.monotonic() < done_at and not round.is_late:
            time.sleep(0.005)
        round.model["w"] += change


def flower_site(site: Site, address: str) -> None:
    client, change = import_module("flwr.client"), site.change()
    logging.disable(logging.WARNING)

    def fit(_: object, model: list[Any], config: object) -> Any:
        site.tick()
        return [model[0] + change], 1, {}

    adder = type("Adder", (client.NumPyClient,), {"fit": fit})
    client.start_client(
        server_address=address, client=adder().to_client(), insecure=True
    )


def flower_server(sites: list[Site], rounds: int, address: str) -> None:
    common, servers = import_module("flwr.common"), import_module("flwr.server")
    logging.disable(logging.WARNING)
    zeros = [np.zeros(sites[0].params, np.float32)]
    fedavg = servers.strategy.FedAvg(
        initial_parameters=common.ndarrays_to_parameters(zeros),
        min_available_clients=len(sites),
        min_fit_clients=len(sites),
        fraction_evaluate=0,
    )
    manager = servers.SimpleClientManager()
    server = servers.Server(client_manager=manager, strategy=fedavg)
    config = servers.ServerConfig(rounds)
    servers.start_server(server_address=address, server=server, config=config)
    check_mean(common.parameters_to_ndarrays(server.parameters)[0], sites, rounds)
