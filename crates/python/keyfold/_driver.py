"""Takes part in a campaign from inside a framework's own training loop."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from keyfold import _trainable, distributed
from keyfold._arguments import count
from keyfold._client import Round
from keyfold._member import Member
from keyfold._models import Model
from keyfold.errors import ConflictError, SettingError

_log = logging.getLogger("keyfold")


class RoundDriver:
    """Cuts one run of a trainer into rounds, so that its optimiser, schedules and callbacks last."""

    def __init__(
        self,
        model: Model | None,
        weight: int | None,
        epochs: int | None,
        steps: int | None,
        options: dict[str, Any],
    ) -> None:
        if epochs is not None and steps is not None:
            raise SettingError("give a round's length as epochs or as steps, not both")
        # A misspelt option is refused now, and not once the data has been loaded.
        own = ("evaluate", "frozen_digest")
        Member.of(**{key: it for key, it in options.items() if key not in own})
        self._given, self._weight, self._options = model, weight, options
        self._by_steps = steps is not None
        length = steps if self._by_steps else epochs
        name = "steps" if self._by_steps else "epochs"
        self._length = 1 if length is None else count(name, length, least=1)
        self._done = 0
        self._model: Any = None
        self._rounds: Any = None
        self._passes: Iterator[Round] | None = None
        self._round: Round | None = None

    @property
    def has_ended(self) -> bool:
        """Whether the campaign has no more rounds for this site, so that the trainer must stop."""
        return self._round is None

    def start(self, module: Any, data: Any) -> None:
        """Joins, and waits for the first round's model."""
        weight = _size(data) if self._weight is None else self._weight
        self._model = _exchanged(module) if self._given is None else self._given
        self._rounds = distributed.join(self._model, weight=weight, **self._options)
        self._passes = iter(self._rounds)
        self._next()

    def count_step(self, *, has_stepped: bool, ends_epoch: bool) -> bool:
        """Notes a batch, and says whether the round's training is done."""
        self._done += has_stepped if self._by_steps else ends_epoch
        return not self.has_ended and self._done >= self._length

    def exchange(self, metrics: Mapping[str, Any]) -> None:
        """Sends the update, and waits for the next model, or for the final one."""
        if self._round is not None:
            self._round.report(metrics)
            self._next()

    def load_result(self) -> None:
        try:
            self._rounds.result(into=self._model)
        except ConflictError as error:
            _log.warning(
                "The model is still this site's own, and not the campaign's last: %s. A campaign"
                " hands that out if it has the term share_final_model",
                error,
            )

    def finish(self) -> None:
        """Leaves the campaign after the trainer has ended of its own accord."""
        if not self.has_ended:
            _log.warning(
                "The trainer has ended before the campaign, so this site leaves. To stay, give it"
                " enough epochs or steps for every round, void ones included"
            )
        self.leave()

    def leave(self) -> None:
        # Dropping the generator closes it, which ends the session.
        self._passes = self._round = self._rounds = self._model = None

    def _next(self) -> None:
        self._done, self._round = 0, None
        self._round = next(self._passes or iter(()), None)
        if self._round is None:
            self.load_result()


def _exchanged(module: Any) -> Any:
    """Only the adapters of a PEFT model, and all of any other."""
    has_adapters = any(hasattr(it, "peft_config") for it in module.modules())
    return _trainable.trainable(module) if has_adapters else module


def _size(data: Any) -> int:
    try:
        return len(data)
    except TypeError:
        raise SettingError(
            "the training data has no length: pass its number of examples as `weight`"
        ) from None
