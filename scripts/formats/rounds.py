"""What every version shares: clients, descriptors, the model's delivery and uploads."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .models import METADATA, METRICS, RANGES, TIED, model, safetensors
from .primitives import DEGREE, Stream, dh, digest, label, pin, public, seed
from .ring import Q, deal, multiply, packing

PAD_MODULUS = 65521
CHUNK = 65536
MODEL_FILE = safetensors(model(0), METADATA)
SERVER_SECRETS = ["model_key", "opening_key", "content_key"]


@dataclass(frozen=True)
class Client:
    number: int

    def secret(self, name: str) -> bytes:
        return seed(f"client {self.number} {name}")

    @property
    def signer(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(self.secret("signing_key"))

    @property
    def identity(self) -> bytes:
        return self.signer.public_key().public_bytes_raw()

    @property
    def weight(self) -> int:
        return 100 + 37 * self.number

    @property
    def mask_key(self) -> list[int]:
        return Stream(self.secret("first_seed"), 0).noise()

    def public(self, name: str) -> bytes:
        return public(self.secret(name))

    def sign(self, purpose: str, parts: bytes, version: int = 1) -> bytes:
        return self.signer.sign(label(purpose, version) + parts)


class Round:
    def __init__(self, fields: Mapping[str, Any]) -> None:
        self.fields = fields
        self.version: int = fields["scheme"]["version"]
        self.descriptor = json.dumps(fields, ensure_ascii=False)
        self.is_probe = fields.get("kind") == "probe"
        purpose = "probe descriptor" if self.is_probe else "descriptor"
        self.id = digest(label(purpose, self.version) + self.descriptor.encode())

    @property
    def packing(self) -> tuple[int, int, int]:
        if self.is_probe:
            return packing(16, 64)
        return packing(self.fields["encoding"]["precision"], self.fields["roster"])

    def derive(self, secret: bytes, purpose: str, parts: bytes) -> bytes:
        info = label(purpose, self.version) + parts
        return HKDF(SHA256(), 32, self.id, info).derive(secret)

    def message(self, letter: str, body: bytes) -> bytes:
        return b"KF" + letter.encode() + bytes([self.version]) + self.id + body

    def encrypt(self, key: bytes, plain: bytes) -> bytes:
        return b"".join(
            AESGCM(key).encrypt(j.to_bytes(12, "big"), plain[at : at + CHUNK], self.id)
            for j, at in enumerate(range(0, len(plain), CHUNK))
        )

    def wrapped_key(self, client: Client) -> bytes:
        pk = client.public("exchange_key")
        secret = dh(seed("model_key"), pk)
        key = self.derive(secret, "wrap", client.identity + pk)
        return self.message("W", self.encrypt(key, seed("content_key")))

    def upload(self, client: Client, fractions: list[float], tail: list[int]) -> bytes:
        """Mask each Δ / range in `fractions`, and then the integers in `tail`."""
        encoding = self.fields["encoding"]
        half = 2 ** (encoding["precision"] - 1) - 1
        scale = half * 2**16 * (client.weight / encoding["max_weight"])
        fixed = [half * 2**16 + round(max(-1, min(x, 1)) * scale) for x in fractions]
        return self.mask(client, fixed + [value << 16 for value in tail])

    def mask(self, client: Client, values: list[int]) -> bytes:
        """Mask values with 16 bits after the point. A dither leaves whole ones alone."""
        lane, k, w = self.packing
        fixed = values + [0] * 64
        fixed += [0] * (-len(fixed) % (DEGREE * k))

        s = client.mask_key
        blocks = b""
        for t, start in enumerate(range(0, len(fixed), DEGREE * k)):
            a = Stream(self.derive(self.id, "ring", b""), t).draw(50, Q)
            own = Stream(client.secret("second_seed"), t)
            e = own.noise()
            v = [(x + own.word(16)) >> 16 for x in fixed[start : start + DEGREE * k]]
            sent = []
            for i, mask in enumerate(multiply(a, s)):
                lanes = sum(x << (at * lane) for at, x in enumerate(v[i::DEGREE]))
                x = (mask + e[i] + (lanes << (50 - k * lane))) % Q
                sent.append(((x + (x >> 36) + 2 ** (49 - w)) >> (50 - w)) % 2**w)
            blocks += deal(sent, w)
        return self.message("U", blocks + digest(blocks + (0).to_bytes(4, "little")))

    def aggregator_key(self, committee: bytes, sender: Client) -> bytes:
        """The key of k_i0."""
        beta = public(seed("opening_key"))
        parts = digest(committee) + sender.public("round_key") + sender.identity + beta
        return self.derive(
            dh(sender.secret("round_key"), beta), "aggregator-pad", parts
        )

    def opening(self, has_model: bool = True) -> dict[str, object]:
        """The fields that a round's test vector starts with."""
        encrypted = self.message("M", self.encrypt(seed("content_key"), MODEL_FILE))
        return {
            "secrets": {name: seed(name).hex() for name in SERVER_SECRETS},
            "descriptor": self.descriptor,
            "round_id": ("2:" if self.version == 2 else "") + self.id.hex(),
            "encrypted_model": pin(encrypted) if has_model else None,
        }


def roster_of(size: int) -> list[Client]:
    return sorted(map(Client, range(1, size + 1)), key=lambda c: c.identity)


def common_fields(version: int) -> dict[str, object]:
    """Those of every kind of descriptor."""
    return {
        "scheme": {"name": "keyfold", "version": version},
        "campaign": "6f1c1f0e-52b7-4a55-9d0c-3f6a8e2b7c41",
        "round": 7,
        "nonce": seed("nonce").hex(),
        "model_key": public(seed("model_key")).hex(),
        "opening_key": public(seed("opening_key")).hex(),
        "model": {"version": 6, **pin(MODEL_FILE)},
    }


def train_fields(
    version: int, clients: Sequence[Client], precision: int
) -> dict[str, object]:
    return common_fields(version) | {
        "settings": {"epochs": 2},
        "roster": len(clients),
        "min_cohort": 3,
        "colluders": 0,
        "equal_weights": False,
        "encoding": {
            "precision": precision,
            "max_weight": max(client.weight for client in clients),
            "ranges": RANGES,
            "tied": TIED,
            "metrics": METRICS,
        },
    }


def add(terms: Sequence[Sequence[int]], modulus: int) -> list[int]:
    return [sum(column) % modulus for column in zip(*terms, strict=True)]


def sealed(
    secret: Sequence[int],
    own: Sequence[int],
    pads: Sequence[Sequence[int]],
    spares: int,
    modulus: int,
) -> list[list[int]]:
    """One part of d_i and of each h_im, from k_i0 in `own` and each k_ij in `pads`."""
    parities = [
        add([[j**m * x for x in k] for j, k in enumerate(pads, 1)], modulus)
        for m in range(1, spares + 1)
    ]
    return [add([secret, own, *pads], modulus), *parities]
