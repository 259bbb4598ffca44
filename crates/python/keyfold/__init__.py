"""Secure aggregation for federated learning.

    for round in keyfold.join(model, weight=len(data)):
        train(model, data)

`join` takes part in a campaign, `Admin` runs one, and `simulate` does both on this machine.
`keyfold.stats` describes the sites' pooled data, and `keyfold.private` protects each record.
"""

from importlib import import_module
from types import ModuleType

from keyfold import _native, flower, keys, private, records
from keyfold._admin import Admin
from keyfold._client import Round, Rounds, join
from keyfold._local import local, simulate
from keyfold._models import Model, load, save
from keyfold._trainable import frozen_digest, trainable
from keyfold.errors import (
    AccessError,
    ConflictError,
    FileError,
    InvalidRequestError,
    KeyfoldError,
    ModelError,
    NotFoundError,
    QuestionError,
    QuotaError,
    RefusedError,
    ServerError,
    SettingError,
    UnreachableError,
)

__version__ = _native.VERSION

__all__ = [
    "AccessError",
    "Admin",
    "ConflictError",
    "FileError",
    "InvalidRequestError",
    "KeyfoldError",
    "Model",
    "ModelError",
    "NotFoundError",
    "QuestionError",
    "QuotaError",
    "RefusedError",
    "Round",
    "Rounds",
    "ServerError",
    "SettingError",
    "UnreachableError",
    "flower",
    "frozen_digest",
    "join",
    "keys",
    "load",
    "local",
    "private",
    "records",
    "save",
    "simulate",
    "trainable",
]


def __getattr__(name: str) -> ModuleType:
    # `stats` needs pandas, which is an optional extra.
    if name == "stats":
        return import_module("keyfold.stats")
    raise AttributeError(f"module 'keyfold' has no attribute {name!r}")
