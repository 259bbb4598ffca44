"""Lets a Lightning `Trainer` take part in a campaign."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from keyfold import _signals
from keyfold._driver import RoundDriver
from keyfold._models import Model

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    try:
        from lightning.pytorch import Callback
    except ModuleNotFoundError:
        from pytorch_lightning import Callback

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
    """Makes `trainer.fit` take part in a campaign, and return when that ends.

    After a round's last batch, the update is sent and the next model is loaded. So validation and
    checkpoints see the joint model. Whatever the module logs can be one of the campaign's metrics.

    Args:
        trainer: A Lightning `Trainer`, with enough epochs for all rounds.
        epochs: How many epochs make a round. By default, one.
        steps: How many steps of the optimiser make a round, in place of `epochs`.
        weight: The site's share in the mean. By default, the length of its training set.
        model: What to exchange, such as `keyfold.shared(module, local=…)`. By default the whole
            module, or its trainable parameters if it has PEFT adapters.
        **options: Passed on to `keyfold.join`.
    """
    driver = RoundDriver(model, weight, epochs, steps, options)
    # First, so that a checkpoint after the same batch has the joint model.
    trainer.callbacks.insert(0, _Rounds(driver))


class _Rounds(Callback):
    def __init__(self, driver: RoundDriver) -> None:
        self._driver = driver
        self._last_step = 0
        self._cleanup = ExitStack()

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        # Lightning's handler only sets a flag, which nothing reads during a wait for a round. It
        # does call any handler that was there before it.
        self._cleanup.enter_context(_signals.leaving_at_sigterm())

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._last_step = trainer.global_step
        self._driver.start(
            pl_module, getattr(trainer.train_dataloader, "dataset", None)
        )
        self._stop_if_ended(trainer)

    def on_train_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        has_stepped = trainer.global_step > self._last_step
        self._last_step = trainer.global_step
        ends_epoch = (
            trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches
        )
        if self._driver.count_step(has_stepped=has_stepped, ends_epoch=ends_epoch):
            # Means over the epoch would reach `callback_metrics` only after the round.
            means = trainer._results.metrics(on_step=False)["callback"]
            self._driver.exchange({**trainer.callback_metrics, **means})
            self._stop_if_ended(trainer)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._driver.finish()
        self._cleanup.close()

    def on_exception(
        self, trainer: Any, pl_module: Any, exception: BaseException
    ) -> None:
        self._driver.leave()
        self._cleanup.close()

    def _stop_if_ended(self, trainer: Any) -> None:
        if self._driver.has_ended:
            trainer.should_stop = True
            # Lightning would otherwise train on until it had reached these.
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
