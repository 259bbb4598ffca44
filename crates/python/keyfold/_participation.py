"""What a client that trains does in any campaign, apart from the training itself."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from keyfold import _models, _native, records
from keyfold._evaluation import Evaluate, send_predictions
from keyfold._member import Member, check
from keyfold._models import Model
from keyfold._tensors import Array
from keyfold.errors import SettingError


@dataclass(frozen=True, eq=False)
class Participation:
    """One client in one campaign, with the model that it trains."""

    _member: Member = field(repr=False)
    _model: Model | None = field(repr=False)
    _frozen_digest: str | None = field(repr=False)
    _evaluate: Evaluate | None = field(repr=False)
    #: The figures of this site's own test rows, for each version that it has evaluated. They never
    #: leave the site.
    evaluations: list[records.Figures] = field(
        default_factory=list, repr=False, kw_only=True
    )

    def result(self, into: Model | None = None) -> dict[str, Array]:
        """Downloads the final model, and copies it into the model `into` if that is given.

        It needs no loop before it, so a site that was offline at the end can call it later.

        Raises:
            ConflictError: The campaign has not ended, or does not share its final model.
        """
        return _models.arrays(_native.final_model(self._member.options), into)

    def _training_calls(
        self, session: _native.Session, on_counted: Callable[[], None] = lambda: None
    ) -> Iterator[tuple[dict[str, Any], _native.Model]]:
        """Yields the arguments and the model of each call to train, and replies to all the others.

        `on_counted` is called when a round has been published with this client's last update.
        """
        while call := self._next(session):
            method, arguments, received = call
            if method == "check_tensors":
                check(session, _check_tensors, json.loads(arguments), self._model)
            elif method == "counted":
                on_counted()
            elif method == "frozen_digest":
                session.send_digest(
                    self._frozen_digest or _models.frozen_digest_of(self._model)
                )
            elif self._evaluate and method == "evaluate":
                with self._member.failing_privately(session):
                    send_predictions(session, self._evaluate, self._load(received))
            else:
                yield json.loads(arguments), received

    def _next(self, session: _native.Session) -> tuple[str, str, _native.Model] | None:
        try:
            return self._member.next_call(session)
        finally:
            own = json.loads(session.take_figures())
            self.evaluations.extend(records._convert(list[records.Figures], own))

    def _load(self, received: _native.Model) -> Any:
        if self._model is None:
            return _models.arrays(received)
        return _models.unpack(received, self._model)


def check_arguments(model: Model | None, frozen_digest: str | None) -> None:
    """Raises now what would otherwise be raised only once the loop has begun."""
    if not isinstance(frozen_digest, str | None):
        raise SettingError(
            "frozen_digest must be text, as from `keyfold.frozen_digest`"
        )
    if model is not None:
        _models.signatures(model)


def _check_tensors(schema: dict[str, Any], model: Model | None) -> None:
    if model is not None:
        tensors = {name: (it["dtype"], it["shape"]) for name, it in schema.items()}
        _models.check(tensors, model)
