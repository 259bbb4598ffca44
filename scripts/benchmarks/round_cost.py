"""The cost of one round: beside other systems, by stage and kernel, and by version."""

import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import matplotlib
import page
from matplotlib.figure import Figure
from page import KEYFOLD, ROOT, TARGET, figure, output_of

Case = tuple[int, int]
Costs = dict[str, dict[str, float]]

HERE = Path(__file__).parent
CASES = [
    (40_000, 10),
    (1_000_000, 10),
    (1_000_000, 100),
    (11_700_000, 10),
    (100_000, 1000),
]
STAGED = (1_000_000, 10)
RUNS = 3
PROTOCOL_CASES = [(40_000, 10), (1_000_000, 10), (1_000_000, 100)]
PROTOCOL_RUNS = 9
SYSTEMS = {
    "keyfold": ("Keyfold", "#0072b2"),
    "flower": ("Flower SecAgg+", "#e69f00"),
    "ckks": ("TenSEAL CKKS", "#009e73"),
    "plain": ("plain floats", "#999999"),
}
# Each field's title in the plot.
FIELDS = {
    "client_cpu_ms": "one client, ms",
    "server_cpu_ms": "the server, ms",
    "upload_share": "upload ÷ float32 size",
}
# A heading, Flower's field and Keyfold's.
RATIOS = [
    ("client", "client_cpu_ms", "client_cpu_ms"),
    ("server", "server_cpu_ms", "server_cpu_ms"),
    ("client, less the model's delivery", "client_cpu_ms", "client_undelivered_ms"),
    ("server, with its checks on a store", "server_cpu_ms", "server_stored_ms"),
]


def bench(case: Case, *flags: str) -> Any:
    sizes = [f"--params={case[0]}", f"--clients={case[1]}"]
    return output_of(KEYFOLD, "bench", "--json", *sizes, *flags)


def medians(runs: int, measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    results = [measure() for _ in range(runs)]
    return {field: median(it[field] for it in results) for field in results[0]}


def cost(system: str, case: Case) -> dict[str, float]:
    def once() -> dict[str, float]:
        rival = [sys.executable, HERE / "rivals.py", system, *case]
        result = bench(case) if system == "keyfold" else output_of(*rival)
        result["upload_share"] = result["upload_bytes"] / (4 * case[0])
        if system == "keyfold":
            delivery = result["client_stages_ms"]["receive_model"]
            result["client_undelivered_ms"] = result["client_cpu_ms"] - delivery
            checks = result["storage_checks_cpu_ms"]
            result["server_stored_ms"] = result["server_cpu_ms"] + checks
        return {name: it for name, it in result.items() if isinstance(it, float)}

    # A slow system's one run already spans many seconds.
    return medians(RUNS if system in ("keyfold", "plain") else 1, once)


def label(case: Case) -> str:
    return f"{case[0]:,} × {case[1]:,}"


def beside_peers() -> None:
    results = {case: {it: cost(it, case) for it in SYSTEMS} for case in CASES}
    processor = re.findall("model name.*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = bench((1, 2))["kernel"]
    page.write(
        "machine",
        f"The figures are from {len(processor)} cores of {processor[0]}, "
        f"whose fastest kernel is `{kernel}`.",
    )

    ratios = [["parameters × clients", *(title for title, _, _ in RATIOS)]]
    every = [["parameters × clients", "system", *FIELDS.values()]]
    for case, costs in results.items():
        ours, flower = costs["keyfold"], costs["flower"]
        times = [figure(flower[theirs] / ours[own]) for _, theirs, own in RATIOS]
        ratios.append([label(case), *times])
        for system, (name, _) in SYSTEMS.items():
            first = label(case) if system == "keyfold" else ""
            every.append([first, name, *(figure(costs[system][it]) for it in FIELDS)])
    page.write_table("ratios", ratios)
    page.write_table("peers", every)
    plot(results)


def plot(results: dict[Case, Costs]) -> None:
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "keyfold"})
    drawing = Figure(figsize=(10, 4.2), layout="constrained")
    for number, (field, title) in enumerate(FIELDS.items()):
        panel = drawing.add_subplot(1, len(FIELDS), number + 1)
        for offset, (system, (name, colour)) in enumerate(SYSTEMS.items()):
            places = [row + (offset - 1.5) / 5 for row in range(len(results))]
            values = [costs[system][field] for costs in results.values()]
            panel.scatter(
                values, places, label=name, color=colour, marker="os^x"[offset]
            )
        labels = [label(case) if number == 0 else "" for case in results]
        panel.set_yticks(range(len(results)), labels)
        panel.set_yticks([row + 0.5 for row in range(len(results))], minor=True)
        panel.tick_params(axis="y", which="both", length=0)
        panel.set(title=title, xscale="log", ylim=(len(results) - 0.5, -0.5))
        panel.grid(axis="x", alpha=0.25)
        panel.grid(axis="y", which="minor", alpha=0.5)
        panel.spines[["top", "right"]].set_visible(False)
    handles, names = drawing.axes[0].get_legend_handles_labels()
    drawing.legend(handles, names, loc="outside lower center", ncols=4, frameon=False)
    unsigned = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    drawing.savefig(ROOT / "docs/evidence/plots/peers.svg", metadata=unsigned)


def by_kernel() -> None:
    manifest = HERE / "kernels/Cargo.toml"
    apart = {**os.environ, "CARGO_TARGET_DIR": str(TARGET / "benchmarks/kernels")}
    run = ["cargo", "run", "-q", "--release", "--example=product"]
    products = output_of(*run, f"--manifest-path={manifest}", env=apart)
    rows = [[name, figure(microseconds)] for name, microseconds in products]
    page.write_table("product", [["one ring product", "µs"], *rows])

    def stages(kernel: str) -> dict[str, float]:
        result = bench(STAGED, f"--kernel={kernel}")
        return {
            f"{party}: `{stage}`": milliseconds
            for party in ("client", "server")
            for stage, milliseconds in result[f"{party}_stages_ms"].items()
        }

    kernels = [name for name, _ in products if "tfhe" not in name]
    columns = [medians(5, partial(stages, kernel)) for kernel in kernels]
    rows = [[stage, *(figure(it[stage]) for it in columns)] for stage in columns[0]]
    page.write_table("stages", [[f"{label(STAGED)}, ms", *kernels], *rows])


def by_protocol() -> None:
    fields = {
        "client_cpu_ms": "client",
        "server_cpu_ms": "server",
        "upload_bytes": "bytes that a key holder sends",
    }
    rows = [["version 2 ÷ version 1", *fields.values()]]
    for case in PROTOCOL_CASES:
        # The versions take turns, so that a change in the machine's speed affects both.
        pairs = [
            (bench(case, "--protocol=1"), bench(case, "--protocol=2"))
            for _ in range(PROTOCOL_RUNS)
        ]
        ratios = [
            median(two[field] for _, two in pairs)
            / median(one[field] for one, _ in pairs)
            for field in fields
        ]
        rows.append([label(case), *map(figure, ratios)])
    page.write_table("protocols", rows)
