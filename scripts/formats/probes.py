"""The vectors of probes, from docs/reference/formats-2.md."""

from .primitives import little, pin
from .rounds import Client, common_fields, roster_of
from .version_1 import RoundOne
from .version_2 import RoundTwo, kem_seed

SECRETS = [
    "signing_key",
    "exchange_key",
    "first_seed",
    "second_seed",
    "round_key",
    "capsule_seed",
]


def probe_vector(version: int) -> object:
    clients, common = roster_of(2), common_fields(version)
    shared = ["scheme", "campaign", "round", "nonce", "opening_key"]
    fields = {name: common[name] for name in shared} | {"kind": "probe", "roster": 2}
    this: RoundOne | RoundTwo
    if version == 1:
        this = RoundOne(fields)
        committee = this.message("D", little([0], 2) + this.entries(clients))
        seals = [this.seal(committee, client, clients) for client in clients]
    else:
        this = RoundTwo(fields, clients, 0)
        seals = [this.seal(client, {}) for client in clients]

    def member(client: Client, seal: bytes) -> object:
        secrets = {name: client.secret(name).hex() for name in SECRETS}
        return {
            "secrets": secrets | {"kem_seed": kem_seed(client).hex()},
            "upload": pin(this.mask(client, [])),
            "seal": pin(seal),
        }

    return {
        "descriptor": this.descriptor,
        "members": [*map(member, clients, seals)],
    }
