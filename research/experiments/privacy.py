"""Plots accuracy against ε, for Keyfold and for Opacus. Start it with research/experiments/privacy."""

import argparse
import json
import logging
import os
import tempfile
from pathlib import Path
from statistics import mean

import private_training
import report
import torch
from matplotlib.figure import Figure
from measure import ROOT, TARGET

EPSILONS = [0.5, 1.0, 2.0, 4.0, 8.0]
# How each trains, and its label, colour and marker.
METHODS = {
    "opacus": (
        private_training.in_opacus,
        "Opacus, on the pooled data",
        "#555555",
        "s",
    ),
    "keyfold": (private_training.in_keyfold, "Keyfold, with ten sites", "#0072b2", "o"),
}
#: For each method and ε, the accuracy of each seed.
Accuracies = dict[str, dict[float, list[float]]]


def measure(
    folder: Path, method: str, epsilon: float, seed: int, resume: bool
) -> float:
    kept = TARGET / "experiments" / f"privacy-{method}-{epsilon}-{seed}.json"
    if not (resume and kept.exists()):
        train, test = (private_training.mnist(folder, it) for it in ("train", "t10k"))
        # The seed gives both methods the same initial model. Keyfold's noise cannot be seeded.
        torch.manual_seed(seed)
        states = METHODS[method][0](private_training.network(), train, epsilon)
        kept.write_text(json.dumps(private_training.accuracy(states, test)))
    accuracy: float = json.loads(kept.read_text())
    print(f"{method}, ε = {epsilon}, seed {seed}: {accuracy:.2f}%", flush=True)
    return accuracy


def plot(accuracies: Accuracies) -> Figure:
    figure, [panel] = report.panels(["A CNN on MNIST, with δ = 10⁻⁵"], "ε")
    figure.set_figwidth(6)
    for method, (_, label, colour, marker) in METHODS.items():
        runs = accuracies[method].values()
        low, middle, high = (
            [summary(it) for it in runs] for summary in (min, mean, max)
        )
        panel.fill_between(EPSILONS, low, high, color=colour, alpha=0.15, lw=0)
        panel.plot(
            EPSILONS, middle, label=label, color=colour, marker=marker, fillstyle="none"
        )
    panel.set_xscale("log", base=2)
    panel.set_xticks(EPSILONS, [f"{it:g}" for it in EPSILONS])
    panel.set_ylabel("test accuracy, %")
    return figure


def table(accuracies: Accuracies) -> str:
    rows = [
        "| ε | Opacus, % | Keyfold, % | Keyfold − Opacus, of the means |",
        "| --- | --- | --- | --- |",
    ]
    for epsilon in EPSILONS:
        theirs, ours = (accuracies[method][epsilon] for method in METHODS)
        cells = " | ".join(
            ", ".join(f"{it:.2f}" for it in runs) for runs in (theirs, ours)
        )
        rows.append(f"| {epsilon:g} | {cells} | {mean(ours) - mean(theirs):+.2f} |")
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="research/experiments/privacy")
    parser.add_argument("mnist", type=Path, help="a folder with the four gzipped files")
    parser.add_argument("--seeds", type=int, default=2, help="runs of each; default 2")
    parser.add_argument(
        "--resume", action="store_true", help="keep the runs that finished"
    )
    arguments = parser.parse_args()
    logging.getLogger("keyfold").setLevel(logging.ERROR)

    accuracies: Accuracies = {method: {it: [] for it in EPSILONS} for method in METHODS}
    with tempfile.TemporaryDirectory() as folder:
        # The sites' keys go here, and the user's own budget is not touched.
        os.environ["XDG_CONFIG_HOME"] = folder
        os.environ.pop("KEYFOLD_LEDGER", None)
        for seed in range(arguments.seeds):
            for method, by_epsilon in accuracies.items():
                for epsilon, runs in by_epsilon.items():
                    runs.append(
                        measure(
                            arguments.mnist, method, epsilon, seed, arguments.resume
                        )
                    )
    docs = ROOT / "docs/evidence"
    report.save(plot(accuracies), docs / "plots/privacy.svg")
    report.fill(docs / "privacy.md", {"cnn": table(accuracies)})


if __name__ == "__main__":
    main()
