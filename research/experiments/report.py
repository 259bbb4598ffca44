"""The plots, and the tables in docs/evidence/experiments.md."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator
from results import Cost, Results

DATA_SETS = {"mnist": "MNIST", "cifar-10": "CIFAR-10", "cifar-100": "CIFAR-100"}
# A label, a colour and a marker, so that the lines also differ without colour.
SCHEMES = {
    "fedavg": ("FedAvg in the clear", "#555555", "s"),
    "keyfold": ("Keyfold", "#0072b2", "o"),
    "published": ("published scheme", "#d55e00", "^"),
    "pcfl": ("PCFL-style (sampled)", "#009e73", "D"),
}
FULL_TRAINING_SET = 50_000
# The data sets whose training time is added to that of aggregation.
TRAINED = ["mnist", "cifar-10"]


def write(results: Results, docs: Path) -> None:
    for name, plot in [("accuracy", accuracy), ("time", time), ("bytes", traffic)]:
        save(plot(results), docs / "plots" / f"{name}.svg")
    fill(docs / "experiments.md", tables(results))


def save(figure: Figure, path: Path) -> None:
    """Writes a plot, with its first panel's legend below it."""
    # Text stays text, and a rerun changes only what was measured.
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "keyfold"})
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))


def fill(page: Path, tables: dict[str, str]) -> None:
    """Replaces what is between each table's markers."""
    text = page.read_text()
    for name, table in tables.items():
        start, end = f"<!-- {name} -->\n", f"<!-- /{name} -->"
        text = re.sub(
            f"{start}.*?{end}", f"{start}{table}\n{end}", text, flags=re.DOTALL
        )
    page.write_text(text)


def panels(titles: Sequence[str], x_label: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = [figure.add_subplot(1, len(titles), n + 1) for n in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize=11)
        panel.set_xlabel(x_label)
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def line(panel: Axes, scheme: str, x: Sequence[float], y: Sequence[float]) -> None:
    label, colour, marker = SCHEMES[scheme]
    panel.plot(x, y, label=label, color=colour, marker=marker, fillstyle="none", lw=1.2)


def title(results: Results, data_set: str) -> str:
    images = results.runs_of(data_set, "fedavg")[0].train_images
    subset = f" ({images:,} subset)" if images < FULL_TRAINING_SET else ""
    return DATA_SETS[data_set] + subset


def accuracy(results: Results) -> Figure:
    figure, axes = panels([title(results, name) for name in DATA_SETS], "round")
    axes[0].set_ylabel("test accuracy, %")
    for panel, data_set in zip(axes, DATA_SETS, strict=True):
        clear = [run.accuracy[1:] for run in results.runs_of(data_set, "fedavg")]
        rounds = range(1, len(clear[0]) + 1)
        low, high = [[end(values) for values in zip(*clear)] for end in (min, max)]
        panel.fill_between(rounds, low, high, color="#555555", alpha=0.15, lw=0)
        for scheme in SCHEMES:
            line(
                panel, scheme, rounds, results.runs_of(data_set, scheme)[0].accuracy[1:]
            )
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def by_size(results: Results, panel: Axes, value: Callable[[Cost], float]) -> None:
    for scheme in SCHEMES:
        costs = results.costs_of(scheme)
        sizes = [cost.parameters for cost in costs]
        line(panel, scheme, sizes, [value(cost) for cost in costs])
        panel.set_xticks(sizes)
    panel.xaxis.set_major_formatter(FuncFormatter(lambda size, _: f"{size:,.0f}"))


def time(results: Results) -> Figure:
    titles = [f"with training on\n{title(results, name)}" for name in TRAINED]
    figure, axes = panels(["aggregation alone", *titles], "parameters")
    axes[0].set_ylabel("time a round")
    axes[0].set_yscale("log")
    training = [0.0, *map(results.training_seconds, TRAINED)]
    for panel, seconds in zip(axes, training, strict=True):
        by_size(results, panel, with_training(seconds))
        panel.yaxis.set_major_formatter(EngFormatter(unit="s"))
        if seconds:
            panel.set_ylim(bottom=0)
    return figure


def with_training(seconds: float) -> Callable[[Cost], float]:
    return lambda cost: cost.seconds + seconds


def traffic(results: Results) -> Figure:
    figure, axes = panels(["upload", "upload and download"], "parameters")
    axes[0].set_ylabel("bytes a round, for one client")
    by_size(results, axes[0], lambda cost: cost.upload_bytes)
    by_size(results, axes[1], lambda cost: cost.bytes)
    for panel in axes:
        panel.set_yscale("log")
        panel.yaxis.set_major_formatter(EngFormatter(unit="B"))
    return figure


def markdown(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def tables(results: Results) -> dict[str, str]:
    labels = [label for label, _, _ in SCHEMES.values()]
    finals, differences = [], []
    for data_set, name in DATA_SETS.items():
        last = {
            scheme: [run.accuracy[-1] for run in results.runs_of(data_set, scheme)]
            for scheme in SCHEMES
        }
        cells = [", ".join(f"{value:.2f}" for value in last[s]) for s in SCHEMES]
        finals.append([title(results, data_set), *cells])
        gaps = [a - b for a, b in zip(last["keyfold"], last["fedavg"], strict=True)]
        spread = max(last["fedavg"]) - min(last["fedavg"])
        row = [", ".join(f"{gap:+.2f}" for gap in gaps), f"{spread:.2f}"]
        differences.append([name, *row])

    largest = {scheme: results.costs_of(scheme)[-1] for scheme in SCHEMES}
    figures: dict[str, Callable[[Cost], str]] = {
        "a client's time, ms": lambda cost: f"{1e3 * cost.client_seconds:,.2f}",
        "the server's time, ms": lambda cost: f"{1e3 * cost.server_seconds:,.2f}",
        "upload, kB": lambda cost: f"{cost.upload_bytes / 1e3:,.0f}",
        "download, kB": lambda cost: f"{cost.download_bytes / 1e3:,.0f}",
    }
    costs = [[name, *map(show, largest.values())] for name, show in figures.items()]

    def ratios(first: str, second: str, value: Callable[[Cost], float]) -> list[str]:
        pairs = zip(results.costs_of(first), results.costs_of(second), strict=True)
        return [f"{value(a) / value(b):,.2f}" for a, b in pairs]

    claims = [
        ["PCFL-style ÷ published: time", *ratios("pcfl", "published", with_training(0))]
    ]
    for data_set in TRAINED:
        seconds = results.training_seconds(data_set)
        name = (
            f"the same, with {seconds:.1f} s of training on {title(results, data_set)}"
        )
        claims.append([name, *ratios("pcfl", "published", with_training(seconds))])
    claims += [
        [
            "published ÷ Keyfold: time",
            *ratios("published", "keyfold", with_training(0)),
        ],
        [
            "published ÷ FedAvg: bytes",
            *ratios("published", "fedavg", lambda c: c.bytes),
        ],
        ["Keyfold ÷ FedAvg: bytes", *ratios("keyfold", "fedavg", lambda c: c.bytes)],
    ]
    sizes = [f"{cost.parameters:,}" for cost in results.costs_of("fedavg")]
    return {
        "machine": f"The figures here are from {results.processor}, without a GPU.",
        "accuracy": markdown(["last round, %", *labels], finals),
        "differences": markdown(
            ["points", "Keyfold − FedAvg, by seed", "spread of FedAvg's seeds"],
            differences,
        ),
        "costs": markdown([f"{sizes[-1]} parameters", *labels], costs),
        "ratios": markdown(["ratio, by parameters", *sizes], claims),
    }
