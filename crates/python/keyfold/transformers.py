"""Lets a Hugging Face `Trainer` take part in a campaign."""

import functools
import math
from typing import Any

from transformers import TrainerCallback

from keyfold._driver import RoundDriver
from keyfold._models import Model

__all__ = ["join"]


def join(
    trainer: Any,
    *,
    epochs: int | None = None,
    steps: int | None = None,
    weight: int | None = None,
    model: Model | None = None,
    **options: Any,
) -> None:
    """Makes `trainer.train` take part in a campaign, and return when that ends.

    After a round's last step, the update is sent and the next model is loaded. So evaluation and
    checkpoints see the joint model. Whatever the trainer logs can be one of the campaign's metrics.

    Args:
        trainer: A `transformers.Trainer`, with enough epochs for all rounds.
        epochs: How many epochs make a round. By default, one.
        steps: How many steps of the optimiser make a round, in place of `epochs`.
        weight: The site's share in the mean. By default, the length of its training set.
        model: What to exchange, such as `keyfold.shared(module, local=…)`. By default the whole
            model, or its trainable parameters if it has PEFT adapters.
        **options: Passed on to `keyfold.join`.
    """
    driver = RoundDriver(model, weight, epochs, steps, options)
    trainer.add_callback(_Rounds(driver, trainer))
    train = trainer.train

    # No callback hears of an exception, and a notebook would stay in the campaign after one.
    @functools.wraps(train)
    def train_and_leave(*arguments: Any, **keywords: Any) -> Any:
        try:
            return train(*arguments, **keywords)
        finally:
            driver.leave()

    trainer.train = train_and_leave


class _Rounds(TrainerCallback):
    def __init__(self, driver: RoundDriver, trainer: Any) -> None:
        self._driver, self._trainer = driver, trainer
        self._is_due = self._came_too_late = False
        self._epochs = self._unlogged_steps = 0
        self._metrics: dict[str, Any] = {}
        #: The loss of each step of this round, as far as it has been logged.
        self._losses: list[float] = []

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._epochs = math.floor(state.epoch or 0)
        self._driver.start(self._trainer.model, self._trainer.train_dataset)
        self._came_too_late = self._driver.has_ended

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._came_too_late:
            # A trainer cannot be stopped before its first step, so that step is undone.
            self._driver.load_result()
            control.should_training_stop = True
            return
        self._unlogged_steps += 1
        before, self._epochs = self._epochs, math.floor(state.epoch)
        ends_epoch = self._epochs > before
        self._is_due = self._driver.count_step(has_stepped=True, ends_epoch=ends_epoch)
        # The loss is known only once it is logged, which is also just before any evaluation.
        control.should_log |= self._is_due

    def on_log(self, args: Any, state: Any, control: Any, **more: Any) -> None:
        logs = more["logs"]
        self._metrics.update(logs)
        if "loss" not in logs:
            return
        self._losses += [logs["loss"]] * self._unlogged_steps
        self._unlogged_steps = 0
        if self._is_due:
            loss = sum(self._losses) / len(self._losses)
            self._is_due, self._losses = False, []
            self._driver.exchange({**self._metrics, "loss": loss})
            control.should_training_stop |= self._driver.has_ended

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._driver.finish()
