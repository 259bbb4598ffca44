"""The vectors of version 1, from docs/reference/formats.md."""

from collections.abc import Sequence

from .models import METRICS, SCALARS, changes, model, quantised
from .primitives import Stream, dh, digest, little, pin
from .rounds import PAD_MODULUS, Client, Round, add, roster_of, sealed, train_fields

CLIENT_SECRETS = [
    "signing_key",
    "exchange_key",
    "first_seed",
    "second_seed",
    "round_key",
]


def exact(weight: int, value: float | None, b: int) -> list[int]:
    def limbs(number: int, bits: int) -> list[int]:
        return [(number >> at) % 2 ** (b - 1) for at in range(0, bits, b - 1)]

    if value is None:
        weight, value = 0, 0
    number = 2**111 + round(weight * value * 2**40)
    return limbs(weight, 32) + limbs(number, 112)


class RoundOne(Round):
    def entries(self, clients: Sequence[Client]) -> bytes:
        keys = [(c, c.identity + c.public("round_key")) for c in clients]
        return b"".join(key + c.sign("round-key", self.id + key) for c, key in keys)

    def pad(self, committee: bytes, sender: Client, holder: Client) -> list[int]:
        parts = digest(committee) + sender.public("round_key") + sender.identity
        secret = dh(sender.secret("round_key"), holder.public("round_key"))
        key = self.derive(secret, "holder-pad", parts + holder.identity)
        return Stream(key, 0).draw(16, PAD_MODULUS)

    def seal(
        self, committee: bytes, sender: Client, holders: Sequence[Client]
    ) -> bytes:
        spares = int.from_bytes(committee[36:38], "little")
        own = Stream(self.aggregator_key(committee, sender), 0).draw(16, PAD_MODULUS)
        pads = [self.pad(committee, sender, holder) for holder in holders]
        vectors = sealed(sender.mask_key, own, pads, spares, PAD_MODULUS)
        return self.message("S", b"".join(little(vector, 2) for vector in vectors))


def round_vector(precision: int, roster: int, holders: int, spares: int) -> object:
    clients = roster_of(roster)
    this = RoundOne(train_fields(1, clients, precision))
    chosen = clients[-holders:]
    committee = this.message("D", little([spares], 2) + this.entries(chosen))

    def member(client: Client) -> object:
        trained, weight = model(client.number), client.weight
        # With an odd weight, the drift lies halfway between two exact numbers.
        metrics = {"loss": client.number / 7, "drift": -(2.0**-41)}
        fractions, tail = quantised(trained)
        scalars = [changes(trained)[name][0] for name in SCALARS]
        for value in [*map(metrics.get, METRICS), *scalars]:
            tail += exact(weight, value, precision)
        pads = [this.pad(committee, sender, client) for sender in clients]
        response = this.message("R", little(add(pads, PAD_MODULUS), 2))
        return {
            "secrets": {name: client.secret(name).hex() for name in CLIENT_SECRETS},
            "weight": weight,
            "metrics": metrics,
            "trained": {t.name: t.pattern.hex() for t in trained},
            "wrapped_key": this.wrapped_key(client).hex(),
            "upload": pin(this.upload(client, fractions, tail)),
            "round_key": this.message("K", this.entries([client])).hex(),
            "seal": pin(this.seal(committee, client, chosen)),
            "response": pin(response) if client in chosen else None,
        }

    return this.opening() | {
        "spares": spares,
        "committee": committee.hex(),
        "challenge": this.message("C", this.entries(clients)).hex(),
        "members": [member(client) for client in clients],
    }


def bound_sign_in_vector() -> object:
    client, challenge, url = Client(1), "a challenge", "https://keyfold.example"
    signed = client.identity + digest(challenge.encode()) + digest(url.encode())
    signature = client.sign("bound-sign-in", signed).hex()
    return {"challenge": challenge, "url": url, "signature": signature}


def enrolment_vector() -> object:
    client, invitation, challenge = Client(1), "invitation für Zoë", "a challenge"
    keys = client.identity + client.public("exchange_key")
    return {
        "signing_key": client.secret("signing_key").hex(),
        "exchange_key": client.secret("exchange_key").hex(),
        "identity": client.identity.hex(),
        "public_key": client.public("exchange_key").hex(),
        "invitation": invitation,
        "enrol": client.sign("enrol", keys + digest(invitation.encode())).hex(),
        "challenge": challenge,
        "sign_in": client.sign(
            "sign-in", client.identity + digest(challenge.encode())
        ).hex(),
    }
