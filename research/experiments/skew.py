"""Plots accuracy by round, for sites that have two digits each. Start it with research/experiments/skew."""

import argparse
import logging
from functools import partial
from pathlib import Path

import keyfold
import numpy as np
import report
import torch
from matplotlib.figure import Figure
from measure import ROOT
from private_training import mnist
from torch import nn
from torch.utils.data import TensorDataset

SITES, ROUNDS, STEPS, BATCH, RATE = 10, 30, 30, 32, 0.05
#: Each method's label, FedProx's μ, and a colour.
METHODS = {
    "FedAvg": (0.0, "#555555"),
    "FedProx, μ = 0.1": (0.1, "#e69f00"),
    "FedProx, μ = 1": (1.0, "#d55e00"),
    "SCAFFOLD": (0.0, "#0072b2"),
}
#: For each method, the test accuracy of each seed after each round, in per cent.
Curves = dict[str, np.typing.NDArray[np.float64]]


def network() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def split(train: TensorDataset) -> list[TensorDataset]:
    """Site i has one half of digit i, and the other half of the next digit."""
    labels = train.tensors[1]
    halves = [(labels == digit).nonzero().ravel().chunk(2) for digit in range(10)]
    rows = [torch.cat([halves[it][0], halves[(it + 1) % 10][1]]) for it in range(SITES)]
    return [TensorDataset(*train[it]) for it in rows]


def site(method: str, data: TensorDataset, test: TensorDataset, seed: int) -> None:
    model, batches = network(), torch.Generator().manual_seed(seed)
    optimiser, (mu, _) = torch.optim.SGD(model.parameters(), RATE), METHODS[method]
    scaffold = keyfold.Scaffold(model) if method == "SCAFFOLD" else None

    def evaluate(model: nn.Module) -> dict[str, torch.Tensor]:
        images, labels = test.tensors
        with torch.no_grad():
            return {"labels": labels, "scores": model(images).double().softmax(1)}

    join = scaffold.join if scaffold else partial(keyfold.join, model)
    for _ in join(weight=len(data), evaluate=evaluate):
        received = [it.detach().clone() for it in model.parameters()]
        for rows in torch.randint(len(data), (STEPS, BATCH), generator=batches):
            images, labels = data[rows]
            optimiser.zero_grad()
            loss = nn.functional.cross_entropy(model(images), labels)
            for parameter, start in zip(model.parameters(), received) if mu else []:
                loss = loss + mu / 2 * (parameter - start).square().sum()
            torch.autograd.backward(loss)
            optimiser.step()
            if scaffold:
                scaffold.correct(STEPS)


def run(
    method: str, sites: list[TensorDataset], test: TensorDataset, seed: int
) -> list[float]:
    """A campaign through real services. The test set is dealt out, and measured by its evaluation."""
    torch.manual_seed(seed)
    model = keyfold.Scaffold(network()) if method == "SCAFFOLD" else network()
    clients = [
        partial(
            site, method, data, TensorDataset(*test[index::SITES]), SITES * seed + index
        )
        for index, data in enumerate(sites)
    ]
    evaluation = {"metrics": ["accuracy"], "classes": 10}
    history = keyfold.simulate(model, clients, rounds=ROUNDS, evaluation=evaluation)
    accuracies = [100 * it.metrics["accuracy"] for it in history.evaluations]
    print(f"{method}, seed {seed}: {accuracies[-1]:.2f}%", flush=True)
    return accuracies


def plot(curves: Curves) -> Figure:
    figure, [panel] = report.panels(["MNIST, with two digits at each site"], "round")
    figure.set_figwidth(7)
    rounds = range(1, ROUNDS + 1)
    for method, runs in curves.items():
        colour = METHODS[method][1]
        panel.fill_between(
            rounds, runs.min(0), runs.max(0), color=colour, alpha=0.15, lw=0
        )
        panel.plot(rounds, runs.mean(0), label=method, color=colour)
    panel.set_ylabel("test accuracy, %")
    return figure


def table(curves: Curves) -> str:
    rows = [
        f"| method | after {ROUNDS} rounds, %, by seed | rounds until the mean reaches 80% |",
        "| --- | --- | --- |",
    ]
    for method, runs in curves.items():
        last = ", ".join(f"{it:.1f}" for it in runs[:, -1])
        reached = np.flatnonzero(runs.mean(0) >= 80)
        rows.append(
            f"| {method} | {last} | {reached[0] + 1 if reached.size else 'not yet'} |"
        )
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="research/experiments/skew")
    parser.add_argument("mnist", type=Path, help="a folder with the four gzipped files")
    parser.add_argument("--seeds", type=int, default=2, help="runs of each; default 2")
    arguments = parser.parse_args()
    logging.getLogger("keyfold").setLevel(logging.ERROR)

    train, test = (mnist(arguments.mnist, it) for it in ("train", "t10k"))
    sites, seeds = split(train), range(arguments.seeds)
    curves = {
        it: np.array([run(it, sites, test, seed) for seed in seeds]) for it in METHODS
    }
    docs = ROOT / "docs/evidence"
    report.save(plot(curves), docs / "plots/skew.svg")
    report.fill(docs / "experiments.md", {"skew": table(curves)})


if __name__ == "__main__":
    main()
