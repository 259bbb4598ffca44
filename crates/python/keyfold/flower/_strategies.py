"""Maps Flower's strategies, of both generations, to a campaign's terms."""

import logging
from typing import Any

from keyfold.errors import SettingError

#: What Keyfold cannot do for the strategies whose names begin like this.
_REFUSALS = {
    ("Bulyan", "Krum", "MultiKrum", "FedMedian", "FedTrimmedAvg", "QFedAvg"): (
        "it needs each client's own update, and the server sees only their sum"
    ),
    ("FedXgb",): "it joins trees, and Keyfold averages tensors",
    ("DifferentialPrivacy", "DPFedAvg"): (
        "Keyfold has its own differential privacy: use FedAvg, and give the campaign `privacy`"
    ),
}
_MIN_COHORT = 3
_log = logging.getLogger("keyfold")


def terms(strategy: Any) -> dict[str, Any]:
    """The keys of a campaign file that do what `strategy` does. It warns of what differs."""
    optimiser = _optimiser(strategy)
    least = [
        "min_available_nodes",
        "min_train_nodes",
        "min_available_clients",
        "min_fit_clients",
    ]
    fraction = getattr(strategy, "fraction_train", getattr(strategy, "fraction_fit", 1))
    if fraction != 1:
        _log.warning(
            "The strategy trains %g of the nodes in each round, and Keyfold takes a number: give"
            " the campaign a max_roster",
            fraction,
        )
    roster = max(_MIN_COHORT, *(getattr(strategy, it, 0) for it in least))
    return {"optimiser": optimiser, "min_roster": roster}


def _optimiser(strategy: Any) -> dict[str, Any]:
    name = type(strategy).__name__
    # A subclass may aggregate in any way, even under the same name.
    is_flowers = type(strategy).__module__.startswith("flwr.")
    match name if is_flowers else None:
        case "FedAvg" | "FedProx" | "FaultTolerantFedAvg":
            return {"name": "fedavg"}
        case "FedAvgM":
            rate, momentum = strategy.server_learning_rate, strategy.server_momentum
            return {"name": "fedavgm", "learning_rate": rate, "beta1": momentum}
        case "FedAdam" | "FedYogi":
            _log.warning(
                "Keyfold's %s follows the paper, and its first steps differ from Flower's",
                name,
            )
            return {
                "name": name.lower(),
                "learning_rate": strategy.eta,
                "beta1": strategy.beta_1,
                "beta2": strategy.beta_2,
                "tau": strategy.tau,
            }
    causes = (cause for starts, cause in _REFUSALS.items() if name.startswith(starts))
    other = (
        "no server optimiser does the same"
        if is_flowers
        else "no code of an app's runs on the server"
    )
    raise SettingError(
        f"the strategy {name} cannot run on Keyfold: {next(causes, other)}. These can: FedAvg,"
        " FedProx, FedAvgM, FedAdam and FedYogi"
    )
