"""Takes part as one site from several processes, as under `torchrun` with DDP or FSDP2.

Rank 0 is the site's client. Before each step that needs the others, it tells them what comes next.
"""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from keyfold import _client, _evaluation, _models, _tensors, _views, records
from keyfold._client import Round
from keyfold._evaluation import Evaluate
from keyfold._models import Model
from keyfold._tensors import Array
from keyfold.errors import KeyfoldError

__all__ = ["Rounds", "join"]

# The other ranks wait for as long as rank 0 waits for a round. They notice at once if it dies.
_TIMEOUT = timedelta(days=365)
_log = logging.getLogger("keyfold")


def join(
    model: Model,
    *,
    weight: int,
    evaluate: Evaluate | None = None,
    frozen_digest: str | None = None,
    **options: Any,
) -> "Rounds | _client.Rounds":
    """As `keyfold.join`, but every rank of the default process group calls it, and runs the loop.

    All ranks get each round and its model. The site sends rank 0's copy of a replicated tensor, and
    all shards of a sharded one. Without a process group, this is `keyfold.join`.

    Args:
        model: This rank's model. It may be wrapped by DDP, or sharded by FSDP2.
        weight: The whole site's share in the mean.
        evaluate: As for `keyfold.join`. Every rank calls it, and rank 0's result is the site's.
        frozen_digest: As for `keyfold.join`.
        **options: Passed on to `keyfold.join`.
    """
    options = {**options, "weight": weight}
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        return Rounds(model, evaluate, frozen_digest, options)
    return _client.join(
        model, evaluate=evaluate, frozen_digest=frozen_digest, **options
    )


class Rounds:
    """What `join` returns on each of several ranks. All of them must use it in the same way."""

    def __init__(
        self,
        model: Model,
        evaluate: Evaluate | None,
        frozen_digest: str | None,
        options: dict[str, Any],
    ) -> None:
        self._model, self._evaluate, self._ranks = model, evaluate, _Ranks()
        #: On rank 0, the whole model in main memory. That is the model which the client sees.
        self._copy: dict[str, Any] = {}
        digest = frozen_digest or _models.frozen_digest_of(model, _whole)
        self._rounds = _client.join(
            self._copy,
            evaluate=evaluate and self._lead_evaluation,
            frozen_digest=digest,
            **options,
        )

    @property
    def evaluations(self) -> list[records.Figures]:
        """On rank 0, the figures of the site's own test rows."""
        return self._rounds.evaluations

    def __iter__(self) -> Iterator[Round]:
        self._gather(self._model)
        return self._lead() if self._ranks.is_first else self._follow()

    def result(self, into: Model | None = None) -> dict[str, Array]:
        """Downloads the final model, and copies it into `into` on every rank.

        Rank 0 also gets its arrays, and the other ranks get an empty dict.
        """
        if into is not None:
            self._gather(into)
        arrays = {}
        if self._ranks.is_first:
            with self._ranks.sharing_errors():
                arrays = self._rounds.result(None if into is None else self._copy)
        self._ranks.announce()
        if into is not None:
            self._scatter(into)
        return arrays

    def _lead(self) -> Iterator[Round]:
        with self._ranks.sharing_errors(), closing(self._rounds.__iter__()) as rounds:
            for round in rounds:
                fields = ["number", "model_version", "settings", "metrics", "weight"]
                self._ranks.announce("train", {it: getattr(round, it) for it in fields})
                self._scatter(self._model)
                own = replace(round, model=self._model, _is_late=self._late(round))
                yield own

                own._is_late = _client.constant(round.is_late)
                self._gather(own.model)
                round.weight, round._skipped = own.weight, own._skipped
                round._reported = own._reported
        self._ranks.announce("end", None)

    def _follow(self) -> Iterator[Round]:
        while (message := self._ranks.announce())[0] != "end":
            self._scatter(self._model)
            if message[0] == "evaluate":
                self._follow_evaluation()
                continue
            round = Round(
                **message[1],
                model=self._model,
                _fixed_weight=None,
                _model_digest="",
                _is_late=self._late(None),
            )
            yield round

            round._is_late = _client.constant(False)
            self._gather(round.model)

    def _late(self, round: Round | None) -> Any:
        """Asks rank 0, since ranks that ended a pass at different steps would wait for ever."""
        return lambda: self._ranks.announce(round and round.is_late)[0]

    def _lead_evaluation(self, _copy: Any) -> Any:
        self._ranks.announce("evaluate", None)
        self._scatter(self._model)
        return self._predict()

    def _follow_evaluation(self) -> None:
        try:
            self._predict()
        except Exception:  # noqa: BLE001 - it is the site's own code
            # Rank 0 stays in the campaign after such a failure, so the others must too.
            _log.exception("This rank could not evaluate the model")

    def _predict(self) -> Any:
        with _evaluation.keeping_modes(self._model):
            return self._evaluate and self._evaluate(_views.innermost(self._model))

    def _gather(self, model: Model) -> None:
        """Replaces rank 0's copy. The other ranks hold one whole tensor at a time."""
        self._copy.clear()
        by_id: dict[int, Any] = {}
        for name, value in _models.with_aliases(model).items():
            if id(value) not in by_id:
                whole = _whole(value)
                by_id[id(value)] = (
                    _cpu_copy(name, whole) if self._ranks.is_first else None
                )
            if self._ranks.is_first:
                self._copy[name] = by_id[id(value)]

    def _scatter(self, into: Model) -> None:
        _models.write(into, self._ranks.broadcast(self._copy))


class _Ranks:
    """Messages from rank 0. They have a group of their own, since the program's has a short timeout."""

    def __init__(self) -> None:
        self.is_first = dist.get_rank() == 0
        self._group: Any = dist.new_group(backend="gloo", timeout=_TIMEOUT)

    def announce(self, *message: Any) -> tuple[Any, ...]:
        """Returns rank 0's message on every rank, or raises the error that it has sent instead."""
        box = [message]
        dist.broadcast_object_list(box, src=0, group=self._group)
        if not self.is_first and box[0] and isinstance(box[0][0], Exception):
            raise box[0][0]
        return box[0]

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Lets the other ranks raise Keyfold's errors too. They arise only while those wait."""
        try:
            yield
        except KeyfoldError as error:
            self.announce(error)
            raise

    def broadcast(self, tensors: dict[str, Any]) -> Iterator[tuple[str, Array]]:
        """Yields a copy of each of rank 0's tensors, on every rank."""
        sizes = [
            (*_tensors.signature(name, it), it.nbytes) for name, it in tensors.items()
        ]
        for name, code, shape, size in self.announce(*sizes):
            content = bytearray(
                _tensors.to_bytes(name, tensors[name]) if self.is_first else size
            )
            if size:
                wire = torch.frombuffer(content, dtype=torch.uint8)
                dist.broadcast(wire, src=0, group=self._group)
            yield name, _tensors.from_bytes(code, shape, content)


def _whole(value: Any) -> Any:
    """All of a tensor's values. For a sharded one, every rank must ask."""
    return value.detach().full_tensor() if _tensors.is_distributed(value) else value


def _cpu_copy(name: str, value: Any) -> Any:
    _tensors.signature(name, value)
    return torch.as_tensor(value).detach().to("cpu", copy=True)
