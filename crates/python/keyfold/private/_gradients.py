"""The gradients of single examples of a PyTorch module, by `torch.func`."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

from keyfold import _tensors
from keyfold.errors import ModelError, SettingError

#: Each trained parameter's gradients by name, and the losses. Both have a row for each example or unit.
Rows: TypeAlias = tuple[dict[str, Any], Any]
#: A program whose first examples all fail, up to this many, is taken to have a mistake.
_TRIED = 100
_log = logging.getLogger("keyfold")


class ExampleGradients:
    """Applies a module to each example on its own, so that none can move another's gradient.

    The server chooses the model, and could choose one on which a single record fails. So an example that
    raises gives NaN, which counts as zeros, and the site goes on.
    """

    def __init__(self, module: Any, data: Any, loss: Callable[[Any, Any], Any]) -> None:
        self._torch = _tensors.loaded_torch()
        self._module, self._data, self._loss = module, data, loss
        self._has_warned = False
        if not self._parameters():
            raise ModelError("no parameter of the model requires a gradient")
        #: The number of values in one gradient.
        self.size: int = sum(it.numel() for it in self._parameters().values())
        if len(data):
            self._try_out()

    def of(self, examples: Sequence[int]) -> Rows:
        """The gradients of these examples, of which there must be at least one."""
        # This fails for examples of different forms, and for layers that `vmap` cannot handle.
        with suppress(Exception):
            return self._vectorised(examples)
        gradients, losses = zip(*map(self._single_or_nan, examples), strict=True)
        stack = self._torch.stack
        rows = {name: stack([it[name] for it in gradients]) for name in gradients[0]}
        return rows, stack([it.float().cpu() for it in losses])

    def mean_of_each(self, units: Sequence[Sequence[int]], batch_size: int) -> Rows:
        """For each unit, the mean gradient and loss of its examples."""
        torch = self._torch
        examples = [it for unit in units for it in unit]
        sizes = torch.tensor([len(unit) for unit in units])
        owners = torch.repeat_interleave(sizes)
        # The losses are under `None`.
        sums: dict[Any, Any] = {}
        for start in range(0, len(examples), batch_size):
            gradients, losses = self.of(examples[start : start + batch_size])
            for name, rows in [*gradients.items(), (None, losses)]:
                if name not in sums:
                    sums[name] = torch.zeros(len(units), *rows.shape[1:])
                sums[name].index_add_(
                    0, owners[start : start + batch_size], rows.float().cpu()
                )
        means = {
            name: it / sizes.view(-1, *[1] * (it.ndim - 1)) for name, it in sums.items()
        }
        losses = means.pop(None)
        return means, losses

    def _parameters(self) -> dict[str, Any]:
        named = self._module.named_parameters()
        return {name: it.detach() for name, it in named if it.requires_grad}

    def _try_out(self) -> None:
        """Raises for a mistake in the program, with the site's own model and before it has joined."""
        versions = [it._version for it in self._module.parameters()]
        tried = min(len(self._data), _TRIED)
        for example in range(tried - 1):
            with suppress(Exception):
                self._single(example)
                break
        else:
            self._single(tried - 1)
        if versions != [it._version for it in self._module.parameters()]:
            raise ModelError(
                "the model changes its own parameters when it is applied, so one record would move the"
                " others' gradients"
            )

    def _single_or_nan(self, example: int) -> Rows:
        try:
            return self._single(example)
        except Exception:  # noqa: BLE001 - no record may stop the site
            if not self._has_warned:
                _log.exception(
                    "An example has failed, and counts as zeros. The server is not told"
                )
            self._has_warned = True
        nan = {
            name: self._torch.full_like(it, math.nan)
            for name, it in self._parameters().items()
        }
        return nan, self._torch.tensor(math.nan)

    def _vectorised(self, examples: Sequence[int]) -> Rows:
        func = self._torch.func

        def loss_of(parameters: dict[str, Any], example: Any) -> Any:
            return self._loss_of(parameters, _map(lambda it: it.unsqueeze(0), example))

        each = func.vmap(
            func.grad_and_value(loss_of), (None, 0), randomness="different"
        )
        gradients, losses = each(self._parameters(), self._collate(examples))
        return gradients, losses

    def _single(self, example: int) -> Rows:
        parameters = {
            name: it.requires_grad_() for name, it in self._parameters().items()
        }
        with self._torch.enable_grad():
            loss = self._loss_of(parameters, self._collate([example]))
        gradients = self._torch.autograd.grad(
            loss, list(parameters.values()), materialize_grads=True
        )
        return dict(zip(parameters, gradients, strict=True)), loss.detach()

    def _loss_of(self, parameters: dict[str, Any], batch: Any) -> Any:
        *inputs, target = batch
        by_name = inputs.pop() if isinstance(inputs[-1], Mapping) else {}
        # Each call gets copies of the buffers, so that it cannot leave anything for the next example.
        buffers = {name: it.clone() for name, it in self._module.named_buffers()}
        output = self._torch.func.functional_call(
            self._module, (parameters, buffers), tuple(inputs), dict(by_name)
        )
        return self._loss(output, target).sum()

    def _collate(self, examples: Sequence[int]) -> Any:
        items = [self._data[it] for it in examples]
        if not isinstance(items[0], tuple | list) or len(items[0]) < 2:
            raise SettingError("each item of the data set must be `(input, target)`")
        # Collating would take one example's keys for all, and convert all to the widest type.
        if len({_form(it) for it in items}) > 1:
            raise SettingError("these examples cannot share a batch")
        device = next(iter(self._parameters().values())).device
        return _map(
            lambda it: it.to(device), self._torch.utils.data.default_collate(items)
        )


def _form(nested: Any) -> object:
    """An example's keys, types and shapes."""
    if isinstance(nested, Mapping):
        return frozenset((key, _form(it)) for key, it in nested.items())
    if isinstance(nested, tuple | list):
        return tuple(map(_form, nested))
    return type(nested), getattr(nested, "dtype", None), getattr(nested, "shape", None)


def _map(function: Callable[[Any], Any], nested: Any) -> Any:
    """Applies `function` to each tensor in lists and dicts."""
    if isinstance(nested, Mapping):
        return {key: _map(function, it) for key, it in nested.items()}
    if isinstance(nested, tuple | list):
        return [_map(function, it) for it in nested]
    if not _tensors.is_torch(nested):
        raise SettingError(
            f"an example must hold tensors, arrays or numbers, and not a {type(nested).__name__}"
        )
    return function(nested)
