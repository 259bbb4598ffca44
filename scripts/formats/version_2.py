"""The vectors of version 2, from docs/reference/formats-2.md."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache

from kyber_py.ml_kem import ML_KEM_768  # type: ignore[import-untyped]

from .models import METRICS, SCALARS, changes, model, quantised
from .primitives import Stream, dh, digest, little, pin
from .rounds import (
    PAD_MODULUS,
    Client,
    Round,
    add,
    common_fields,
    roster_of,
    sealed,
    train_fields,
)

P = 2**127 - 1
CLIENT_SECRETS = [
    "signing_key",
    "exchange_key",
    "number_seed",
    "round_key",
    "capsule_seed",
]

Values = Mapping[str, Sequence[float]]


def kem_seed(client: Client) -> bytes:
    return client.secret("d") + client.secret("z")


@cache
def kem_key(client: Client) -> bytes:
    ek, _ = ML_KEM_768.key_derive(kem_seed(client))
    return bytes(ek)


def box_muller(a: int, b: int) -> tuple[float, float]:
    r = math.sqrt(-2 * math.log((a + 0.5) / 2**128))
    theta = 2 * math.pi * ((b + 0.5) / 2**64 - 0.5)
    return r * math.cos(theta), r * math.sin(theta)


def normal_samples(stream: Stream) -> Iterator[float]:
    while True:
        yield from box_muller(stream.word(128), stream.word(64))


def declare(name: str, kind: str, length: int, scale: int = 0) -> dict[str, object]:
    return {"name": name, "type": kind, "length": length, "scale": scale}


class RoundTwo(Round):
    def __init__(
        self, fields: Mapping[str, object], holders: Sequence[Client], spares: int
    ) -> None:
        super().__init__(fields)
        self.holders, self.spares = holders, spares
        self.trains = fields["kind"] != "sum"
        self.vectors = self.fields.get("vectors", [])
        self.count = sum(vector["length"] for vector in self.vectors) + 1
        keys = b"".join(self.entry(holder) + kem_key(holder) for holder in holders)
        self.committee = self.message("D", little([spares], 2) + keys)

    def entry(self, client: Client) -> bytes:
        keys = client.identity + client.public("round_key")
        signed = self.id + keys + digest(kem_key(client))
        return keys + client.sign("round-key", signed, version=2)

    def numbers(self, client: Client, values: Values) -> list[int]:
        """z_i."""
        seed = client.secret("number_seed")
        normal, numbers, fit = normal_samples(Stream(seed, 0)), [], True
        for vector in self.vectors:
            for value in values[vector["name"]]:
                if vector["type"] == "whole":
                    fit &= abs(value) < 2**110
                    numbers.append(int(value))
                else:
                    y = math.ldexp(value, vector["scale"])
                    fit &= abs(y) < (2**70 if self.trains else 2**10)
                    numbers.append(
                        round(Fraction(y) * 2**40 + 16 * Fraction(next(normal)))
                    )
        return [*numbers, 0] if fit else self.second_part(seed)

    def first_part(self, key: bytes) -> list[int]:
        return Stream(key, 0).draw(16, PAD_MODULUS) if self.trains else []

    def second_part(self, key: bytes) -> list[int]:
        return Stream(key, 1).draw(127, P, self.count)

    def link(self, sender: Client, holder: Client) -> tuple[bytes, bytes]:
        """The key of k_ij, and the capsule with its tag."""
        m = Stream(sender.secret("capsule_seed"), self.holders.index(holder)).read(32)
        ss, ct = ML_KEM_768._encaps_internal(kem_key(holder), m)
        context = digest(self.committee) + sender.public("round_key")
        context += sender.identity + holder.identity + digest(ct)
        shared = dh(sender.secret("round_key"), holder.public("round_key"))
        tag = self.derive(shared, "capsule-tag", context)
        return self.derive(shared + ss, "holder-pad", context), ct + tag

    def seal(self, sender: Client, values: Values) -> bytes:
        own = self.aggregator_key(self.committee, sender)
        keys, capsules = zip(
            *(self.link(sender, it) for it in self.holders), strict=True
        )
        s, z = sender.mask_key if self.trains else [], self.numbers(sender, values)
        firsts, seconds = (
            sealed(secret, part(own), [*map(part, keys)], self.spares, modulus)
            for secret, part, modulus in [
                (s, self.first_part, PAD_MODULUS),
                (z, self.second_part, P),
            ]
        )
        vectors = [
            little(a, 2) + little(b, 16) for a, b in zip(firsts, seconds, strict=True)
        ]
        return self.message("S", b"".join([*vectors, *capsules]))

    def exchange(self, holder: Client, cohort: Sequence[Client]) -> dict[str, object]:
        """A holder's challenge and its response."""
        if holder not in self.holders:
            return {"challenge": None, "response": None}
        keys, capsules = zip(*(self.link(it, holder) for it in cohort), strict=True)
        entries = [
            self.entry(member) + digest(kem_key(member)) + capsule
            for member, capsule in zip(cohort, capsules, strict=True)
        ]
        first = add([*map(self.first_part, keys)], PAD_MODULUS)
        second = add([*map(self.second_part, keys)], P)
        return {
            "challenge": pin(self.message("C", b"".join(entries))),
            "response": pin(self.message("R", little(first, 2) + little(second, 16))),
        }

    def real(self, total: int, scale: int) -> float:
        return math.ldexp(total, -40 - scale)

    def sums(self, answers: Mapping[Client, Values]) -> Values | None:
        """What the aggregator reads, here found without any seal."""
        totals = add([self.numbers(*answer) for answer in answers.items()], P)
        signed = (total - P if total > P // 2 else total for total in totals)
        sums: dict[str, Sequence[float]] = {}
        for vector in self.vectors:
            numbers = [next(signed) for _ in range(vector["length"])]
            reals = [self.real(it, vector["scale"]) for it in numbers]
            sums[vector["name"]] = numbers if vector["type"] == "whole" else reals
        return sums if next(signed) == 0 else None

    def as_text(self, values: Values) -> object:
        return {
            it["name"]: {it["type"]: [*map(repr, values[it["name"]])]}
            for it in self.vectors
        }

    def vector(
        self,
        answers: Mapping[Client, Values],
        inputs: Mapping[Client, dict[str, object]],
        seeds: Sequence[str] = (),
    ) -> dict[str, object]:
        """The round's test vector, with `inputs` among each member's fields."""
        has_model, sums = self.fields["model"] is not None, self.sums(answers)
        names = CLIENT_SECRETS + (["first_seed", "second_seed"] if self.trains else [])

        def member(client: Client) -> object:
            secrets = {name: client.secret(name).hex() for name in [*names, *seeds]}
            return {
                "secrets": secrets | {"kem_seed": kem_seed(client).hex()},
                "wrapped_key": self.wrapped_key(client).hex() if has_model else None,
                **inputs[client],
                "round_key": pin(
                    self.message("K", self.entry(client) + kem_key(client))
                ),
                "seal": pin(self.seal(client, answers[client])),
                **self.exchange(client, list(answers)),
            }

        return self.opening(has_model) | {
            "spares": self.spares,
            "committee": pin(self.committee),
            "members": [member(client) for client in answers],
            "sums": sums and self.as_text(sums),
        }


def train_vector() -> object:
    clients = roster_of(8)
    vectors = [
        declare("metric_weights", "whole", len(METRICS)),
        declare("metric_values", "real", len(METRICS)),
        declare("metric_counts", "whole", len(METRICS)),
        declare("scalar_weights", "whole", len(SCALARS)),
        declare("scalar_changes", "whole", len(SCALARS)),
    ]
    fields = train_fields(2, clients, 16) | {"kind": "train", "vectors": vectors}
    this = RoundTwo(fields, clients[1:], spares=2)
    answers: dict[Client, Values] = {}
    inputs: dict[Client, dict[str, object]] = {}
    for client in clients:
        trained, w = model(client.number), client.weight
        # Nobody reports an accuracy, and the drift fits only for the lighter clients.
        metrics = {"loss": client.number / 7 - 0.5, "drift": -(2.0**62)}
        products = [w * metrics.get(name, math.nan) for name in METRICS]
        counts = [int(abs(product) < 2**70) for product in products]
        answers[client] = {
            "metric_weights": [w * count for count in counts],
            "metric_values": [it if abs(it) < 2**70 else 0.0 for it in products],
            "metric_counts": counts,
            "scalar_weights": [w for _ in SCALARS],
            "scalar_changes": [w * changes(trained)[name][0] for name in SCALARS],
        }
        inputs[client] = {
            "weight": w,
            "metrics": metrics,
            "trained": {t.name: t.pattern.hex() for t in trained},
            "upload": pin(this.upload(client, *quantised(trained))),
        }
    return this.vector(answers, inputs)


def sum_vector(void: bool) -> object:
    sites = roster_of(4)
    fields = common_fields(2) | {
        "kind": "sum",
        "request": {"describe": ["âge", "dose"], "bins": 3},
        # An odd number of reals comes first, so that one pair of samples spans two vectors.
        "vectors": [
            declare("squares", "real", 3, -20),
            declare("counts", "whole", 4),
            declare("none", "real", 0),
            declare("doses", "real", 2, 30),
        ],
        "list": [site.identity.hex() for site in sites],
        "colluders": 1,
    }
    this = RoundTwo(fields | {"model": None} if void else fields, sites, spares=0)

    def answer(n: int) -> Values:
        largest = 2.0**30 if void and n == 2 else math.nextafter(2.0**30, 0)
        return {
            "squares": [n * 1e6 / 7, 0.0, -largest],
            "counts": [n, -(n**40), 2**110 - 1, 1 - 2**110],
            "none": [],
            "doses": [1e-7 / n, -3e-22 * n],
        }

    answers = {site: answer(site.number) for site in sites}
    return this.vector(
        answers, {site: {"values": this.as_text(it)} for site, it in answers.items()}
    )
