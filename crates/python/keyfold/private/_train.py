"""DP-SGD for a PyTorch module, a data set and a loss."""

import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from keyfold import _trainable
from keyfold._arguments import count
from keyfold._models import Model
from keyfold._units import NO_ID, unit_numbers
from keyfold.errors import ModelError, SettingError
from keyfold.private import _modules
from keyfold.private._gradients import ExampleGradients
from keyfold.private._steps import Step, Steps, join

#: By default, a batch has as many examples as have gradients of this many values in all.
_BATCH_VALUES = 1 << 22
_MAX_BATCH = 256
_log = logging.getLogger("keyfold")


def train(
    model: Model,
    data: Any,
    loss: Callable[[Any, Any], Any],
    *,
    patients: Any = None,
    batch_size: int | None = None,
    **options: Any,
) -> Steps:
    """Trains a PyTorch module in a campaign whose unit is `record`, until it or its attempts end.

    Each round is one step of DP-SGD. The server's optimiser takes it, so the site needs none. A campaign
    may name the metric `loss`.

    Args:
        model: A module, or `keyfold.trainable(module)`. It must have no BatchNorm.
        data: A data set with a length, whose items are `(input, target)`. There may be several inputs,
            or one dict of them.
        loss: Takes the module's output and the target, for a batch of one, and returns one number.
        patients: An id for each example. Those with one id are sampled together, and the mean of their
            gradients is one unit. An example without an id is left out.
        batch_size: How many examples' gradients are in memory at once. It changes no result.
        **options: As for `keyfold.join`, such as `invitation`, `name`, `ledger` and `pin`.

    Returns:
        An object whose `result(into=model)` fetches the final model.

    Raises:
        ModelError: The model is not a module, or it mixes examples.
    """
    module = _modules.module_of(model)
    if module is None:
        raise ModelError(
            "pass a PyTorch module, or keyfold.trainable(module). For any other model, use"
            " keyfold.private.join"
        )
    if not hasattr(data, "__len__") or not hasattr(data, "__getitem__"):
        raise SettingError(
            "data must be a data set with a length and an index, and not a loader: Keyfold draws"
            " each sample itself"
        )
    _modules.check_for_training(model)
    gradients = ExampleGradients(module, data, loss)
    if batch_size is None:
        batch_size = min(max(_BATCH_VALUES // max(gradients.size, 1), 1), _MAX_BATCH)
    batch_size = count("batch_size", batch_size, least=1)
    units = None if patients is None else _examples_by_patient(patients, len(data))

    steps = join(model, units=len(data if units is None else units), **options)
    for index, step in enumerate(steps):
        if index == 0:
            _warn_of_untrained(step, module)
        if units is None:
            for batch in _batches(step.sample.tolist(), batch_size):
                rows, losses = gradients.of(batch)
                step.add(rows, loss=losses)
        else:
            for group in _groups([units[it] for it in step.sample], batch_size):
                rows, losses = gradients.mean_of_each(group, batch_size)
                step.add(rows, loss=losses)
    return steps


def _examples_by_patient(patients: Any, examples: int) -> list[list[int]]:
    numbers = unit_numbers("patients", patients)
    if len(numbers) != examples:
        raise SettingError(
            f"there are {examples} examples and {len(numbers)} patients: give an id for each example"
        )
    units: dict[int, list[int]] = {}
    for example, number in enumerate(numbers):
        units.setdefault(number, []).append(example)
    if without_id := units.pop(NO_ID, []):
        _log.warning(
            "%d examples have no patient's id, and are left out", len(without_id)
        )
    return list(units.values())


def _batches(examples: Sequence[int], size: int) -> Iterator[Sequence[int]]:
    return (examples[start : start + size] for start in range(0, len(examples), size))


def _groups(units: list[list[int]], size: int) -> Iterator[list[list[int]]]:
    """Whole units with up to `size` examples in all, or else one larger unit."""
    group: list[list[int]] = []
    examples = 0
    for unit in units:
        if group and examples + len(unit) > size:
            yield group
            group, examples = [], 0
        group.append(unit)
        examples += len(unit)
    if group:
        yield group


def _warn_of_untrained(step: Step, module: Any) -> None:
    parameters = _trainable.all_parameters(module)
    for name in step.tensors:
        if name not in parameters or not parameters[name].requires_grad:
            _log.warning(
                "Tensor %r gets no gradient here, and the campaign still adds noise to it. Make the"
                " campaign from keyfold.trainable(model), or list the tensor in its `statistics`",
                name,
            )
            return
