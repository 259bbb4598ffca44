"""Secure aggregation for federated learning.

    for round in keyfold.join(model, weight=len(data)):
        train(model, data)

`join` takes part in a campaign, `Admin` runs one, and `simulate` does both on this machine.
`keyfold.stats` describes the sites' pooled data, and `keyfold.private` protects each record.
`keyfold.flower`, `keyfold.lightning`, `keyfold.transformers` and `keyfold.distributed` join from those
frameworks, and `keyfold.tracking` copies a campaign's progress to MLflow or TensorBoard.
"""

from importlib import import_module
from types import ModuleType

from keyfold import _extras, _native, flower, keys, private, records, tracking
from keyfold._admin import Admin
from keyfold._client import Round, Rounds, join
from keyfold._local import local, simulate
from keyfold._models import Model, load, save
from keyfold._scaffold import Scaffold
from keyfold._shared import shared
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
    "Scaffold",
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
    "shared",
    "simulate",
    "tracking",
    "trainable",
]


#: The modules that import other libraries, each with the extra that installs those.
_EXTRAS = {
    "distributed": "torch",
    "lightning": "lightning",
    "stats": "stats",
    "transformers": "transformers",
}


def __getattr__(name: str) -> ModuleType:
    if name not in _EXTRAS:
        raise AttributeError(f"module 'keyfold' has no attribute {name!r}")
    with _extras.needing(_EXTRAS[name]):
        return import_module(f"keyfold.{name}")
