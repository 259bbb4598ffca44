"""The vectors of private rounds, from protocol-privacy.md and formats-2.md."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from fractions import Fraction
from itertools import count, cycle, islice

import numpy as np

from .models import DTYPES, TIED, Tensor, changes, model
from .primitives import DEGREE, Stream, pin
from .rounds import Client, common_fields, roster_of
from .version_2 import RoundTwo, Values, box_muller, declare, normal_samples

STEPS = 16
METRIC_BOUNDS = {"loss": (0.0, 4.0), "accuracy": (-0.5, 1.0)}
# The model's tensor `gain` plays the running statistic.
STATISTICS = ["*.running_*", "g*n"]
CHANGE_SHARE = math.sqrt(0.95)
NUMBER_SHARE = math.sqrt(0.05 / (len(METRIC_BOUNDS) + 2))
# A published tensor is given by each element of its start, and then by one in this many.
START, STRIDE = 4, 997


@dataclass(frozen=True)
class Unit:
    """A record's negative gradient, or a client's change, over the tensors that travel."""

    g: Sequence[float]
    metrics: Mapping[str, float]


def travelling() -> list[Tensor]:
    copies = [name for group in TIED for name in group[1:]]
    return [
        t
        for t in sorted(model(0), key=lambda t: t.name.encode())
        if t.dtype in ("F64", "F32", "F16", "BF16")
        and t.name not in copies
        and not any(fnmatchcase(t.name, pattern) for pattern in STATISTICS)
    ]


def length(vector: Sequence[float]) -> float:
    return math.sqrt(math.fsum(x * x for x in vector))


def total(vectors: Sequence[Sequence[float]], size: int) -> list[float]:
    return [math.fsum(vector[i] for vector in vectors) for i in range(size)]


def bounded(unit: Unit, clip: float) -> list[float]:
    """u."""
    norm = length(unit.g)
    if not math.isfinite(norm) or any(map(math.isnan, unit.metrics.values())):
        return [0.0] * (len(unit.g) + len(METRIC_BOUNDS) + 2)
    numbers = [1.0, 1.0 if norm > clip else -1.0]
    for name, (low, high) in METRIC_BOUNDS.items():
        value = max(low, min(unit.metrics.get(name, (low + high) / 2), high))
        numbers.append(2 * (value - low) / (high - low) - 1)
    change = [CHANGE_SHARE * x / max(norm, clip) for x in unit.g]
    return change + [NUMBER_SHARE * x for x in numbers]


def upload_noise(seed: bytes, block_size: int) -> Iterator[float]:
    for block in count():
        stream = Stream(seed, block)
        for _ in range(block_size // 256):
            low, high, b = ([stream.word(64) for _ in range(128)] for _ in range(3))
            pairs = [box_muller(low[i] + (high[i] << 64), b[i]) for i in range(128)]
            yield from (cosine for cosine, _ in pairs)
            yield from (sine for _, sine in pairs)


class PrivateRound(RoundTwo):
    @property
    def sigma(self) -> float:
        terms = self.fields["privacy"]["terms"]
        honest = terms["min_cohort"] - max(terms["colluders"], 1)
        return float(terms["noise_multiplier"]) / math.sqrt(honest)

    def numbers(self, client: Client, values: Values) -> list[int]:
        normal = normal_samples(Stream(client.secret("number_seed"), 0))
        xs = [x for vector in self.fields["vectors"] for x in values[vector["name"]]]
        steps = [Fraction(STEPS * x / self.sigma) for x in xs]
        return [*(round(x + STEPS * Fraction(next(normal))) for x in steps), 0]

    def real(self, total: int, scale: int) -> float:
        bound: float = self.fields["privacy"].get("bound", 1.0)
        return total * self.sigma / STEPS * bound


class PrivateTraining(PrivateRound):
    def __init__(
        self, terms: Mapping[str, object], clip: float, precision: int
    ) -> None:
        self.clients, self.clip = roster_of(4), clip
        self.half: int = 2 ** (precision - 1) - 1
        self.size = sum(t.count for t in travelling())
        limits = {"min_cohort": 3, "colluders": 0}
        fields = common_fields(2) | {
            "kind": "train",
            "settings": {},
            "roster": len(self.clients),
            **limits,
            "equal_weights": True,
            "encoding": {
                "precision": precision,
                "max_weight": 1,
                "ranges": {},
                "tied": TIED,
                "metrics": [*METRIC_BOUNDS],
            },
            "vectors": [
                declare("units", "real", 1),
                declare("clipped", "real", 1),
                declare("metrics", "real", len(METRIC_BOUNDS)),
            ],
            "privacy": {
                "terms": {"kind": "train", **terms, **limits},
                "clip": clip,
                "metric_bounds": [*METRIC_BOUNDS.values()],
                "statistics": STATISTICS,
            },
        }
        super().__init__(fields, self.clients, spares=1)

    def sample(self, client: Client, units: int) -> list[int]:
        rate = Fraction(self.fields["privacy"]["terms"]["rate"])
        stream = Stream(client.secret("sample_seed"), 0)
        return [k for k in range(units) if stream.word(64) >> 1 < int(rate * 2**63)]

    def noisy(self, client: Client, xs: Sequence[float]) -> list[int]:
        """The tensors' part of the vector of values."""
        noise = upload_noise(client.secret("noise_seed"), DEGREE * self.packing[1])
        limit = self.half - 216
        steps = (max(-limit, min(STEPS * x / self.sigma, limit)) for x in xs)
        return [self.half + round(x + STEPS * next(noise)) for x in steps]

    def published(self, uploads: Sequence[Sequence[int]], sums: Values) -> object:
        """The first round's result, under a server optimiser that adds the mean."""
        n = float(len(uploads))
        if self.fields["privacy"]["terms"]["unit"] == "record":
            deviation = self.sigma * math.sqrt(n)
            n = max(sums["units"][0], 2 * deviation) / NUMBER_SHARE
        steps = (sum(v) - len(v) * self.half for v in zip(*uploads, strict=True))
        means = (self.clip * self.real(it, 0) / (CHANGE_SHARE * n) for it in steps)
        tensors: dict[str, list[float]] = {}
        for t in travelling():
            moved = [old + next(means) for old in t.elements()]
            # An element that is not finite stays as it was.
            moved = [it for it in moved if math.isfinite(it)]
            tensors[t.name] = list(np.array(moved, DTYPES[t.dtype]).tolist())
        for first, *copies in TIED:
            tensors |= dict.fromkeys(copies, tensors[first])
        bounds = zip(METRIC_BOUNDS.items(), sums["metrics"], strict=True)
        return {
            "metrics": {
                name: low + (high - low) * (it / NUMBER_SHARE / n + 1) / 2
                for (name, (low, high)), it in bounds
            },
            "elements": {
                name: " ".join(map(repr, it[:START] + it[START::STRIDE]))
                for name, it in tensors.items()
                if it
            },
            "unchanged": [t.name for t in model(0) if not tensors.get(t.name)],
        }

    def run(
        self,
        units: Mapping[Client, Sequence[Unit]],
        inputs: Mapping[Client, dict[str, object]],
        seeds: Sequence[str],
    ) -> dict[str, object]:
        answers: dict[Client, Values] = {}
        uploads, members = [], {}
        for client, own in units.items():
            vectors = [bounded(unit, self.clip) for unit in own]
            x = total(vectors, self.size + len(METRIC_BOUNDS) + 2)
            counted, clipped, *metrics = x[self.size :]
            answers[client] = {
                "units": [counted],
                "clipped": [clipped],
                "metrics": metrics,
            }
            uploads.append(self.noisy(client, x[: self.size]))
            upload = self.mask(client, [v << 16 for v in uploads[-1]])
            members[client] = inputs[client] | {"upload": pin(upload)}
        published = self.published(uploads, self.sums(answers) or {})
        return self.vector(answers, members, seeds) | {"published": published}


def as_text(values: Mapping[str, float]) -> dict[str, str]:
    """JSON has no numbers that are not finite."""
    return {name: repr(value) for name, value in values.items()}


# Each tensor's gradient is the pattern, repeated. The first is about 0.6 long, and the
# second about 100.
RECORDS: list[tuple[list[float], dict[str, float]]] = [
    ([2**-7, -(2**-8), 2**-7], {"loss": 0.75, "accuracy": 1.0}),
    ([1.5, -0.25, 0.0, -2.0, 0.5], {"loss": 9.0, "accuracy": -math.inf}),
    ([0.5, math.inf], {"loss": 1.0, "accuracy": 0.0}),
    ([-0.125], {"accuracy": 0.25}),
    ([2**-9], {"loss": math.nan, "accuracy": 0.5}),
]


def record_vector() -> object:
    terms = {"unit": "record", "epsilon": 60.0, "delta": 1e-5, "attempts": 3}
    terms |= {"rate": 0.6, "noise_multiplier": 0.3}
    this = PrivateTraining(terms, clip=1.5, precision=16)
    records = [
        Unit([-x for t in travelling() for x in islice(cycle(pattern), t.count)], it)
        for pattern, it in RECORDS
    ]
    units, inputs = {}, {}
    for client, held in zip(this.clients, [12, 0, 7, 17], strict=True):
        sample = this.sample(client, held)
        units[client] = [records[k % len(records)] for k in sample]
        inputs[client] = dict[str, object](units=held, sample=sample)
    used = [unit for own in units.values() for unit in own]
    assert all(any(it is unit for unit in used) for it in records)
    return {
        "records": [
            {"gradient": " ".join(map(repr, pattern)), "metrics": as_text(metrics)}
            for pattern, metrics in RECORDS
        ],
        **this.run(units, inputs, ["sample_seed", "noise_seed"]),
    }


def client_vector() -> object:
    # So little noise, in so few bits, that the largest values are clamped.
    terms = {"unit": "client", "epsilon": 50000.0, "delta": 1e-5, "attempts": 2}
    terms |= {"rate": 1.0, "noise_multiplier": 0.005}
    this = PrivateTraining(terms, clip=8.0, precision=10)
    units, inputs = {}, {}
    for client in this.clients:
        trained = model(client.number)
        # One client's tied tensors differ, and another's change is not finite.
        spoilt = {1: "embed.weight", 4: "écart"}.get(client.number)
        nan = np.array([math.nan], "<f4").tobytes()
        trained = [replace(t, pattern=nan) if t.name == spoilt else t for t in trained]
        deltas, metrics = changes(trained), {"loss": client.number / 7}
        units[client] = [
            Unit([x for t in travelling() for x in deltas[t.name]], metrics)
        ]
        inputs[client] = dict[str, object](
            metrics=as_text(metrics), trained={t.name: t.pattern.hex() for t in trained}
        )
    return this.run(units, inputs, ["noise_seed"])


def private_sum_vector() -> object:
    sites, bound = roster_of(4), 2.5
    terms = {"kind": "sum", "unit": "record", "epsilon": 8.0, "delta": 1e-6}
    terms |= {"attempts": 2, "rate": 1.0, "noise_multiplier": 1.25}
    fields = common_fields(2) | {
        "kind": "sum",
        "model": None,
        "request": {"describe": ["âge"]},
        "vectors": [declare("counts", "real", 3), declare("doses", "real", 2)],
        "list": [site.identity.hex() for site in sites],
        "colluders": 2,
        "privacy": {"terms": terms | {"min_cohort": 4, "colluders": 2}, "bound": bound},
    }
    this = PrivateRound(fields, sites, spares=0)
    short, long = [1.0, 0.0, 0.0, -0.3, 0.7], [0.0, 1.0, 0.0, 40.0, -9.0]
    rows = [[short, long], [], [[0.0, 0.0, 1.0, math.inf, 0.0], long], [short] * 3]
    answers: dict[Client, Values] = {}
    inputs: dict[Client, dict[str, object]] = {}
    for site, own in zip(sites, rows, strict=True):
        finite = [row for row in own if math.isfinite(length(row))]
        x = total([[v / max(length(row), bound) for v in row] for row in finite], 5)
        answers[site] = {"counts": x[:3], "doses": x[3:]}
        inputs[site] = {"units": [" ".join(map(repr, row)) for row in own]}
    return this.vector(answers, inputs)
