"""SCAFFOLD, by Karimireddy et al. (arXiv 1910.06378), with its second option for the variates.

The paper's variates are gradients. Here they are multiplied by the number of steps and the learning
rate, so they are movements per round. With the same steps and rate everywhere, nothing changes. If
those differ, a site's new variate is still its update times a factor that all sites share. The paper's
factor would give the server two differently weighted sums of the updates, and so single a site out.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from keyfold import _client, _models, _tensors, _trainable
from keyfold._arguments import count
from keyfold._client import Round
from keyfold._models import Model, Path
from keyfold._tensors import Array
from keyfold._views import View, innermost
from keyfold.errors import ModelError, SettingError

_SUFFIX = ".control_variate"
_SHARE = "scaffold_share"


class Scaffold(View):
    """A model together with SCAFFOLD's control variates, which correct for sites whose data differs.

    Create the campaign from it, and pass it as `into` to fetch a result. At each site, loop over its
    `join` and call `correct` after every step of the optimiser.

    Args:
        model: A PyTorch module, or a dict or list of arrays or tensors. It may come from
            `keyfold.trainable` or `keyfold.shared`. A module's trained parameters get variates, and
            otherwise all floats do.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._joint = _zeros(model)
        #: What each step is owed in this pass, on its tensor's device. It is None between passes.
        self._corrections: list[tuple[Any, Any]] | None = None
        self._applied = 0.0

    def join(
        self, *, weight: int, variates_file: Path | None = None, **options: Any
    ) -> Iterator[Round]:
        """Takes part in a campaign, as `keyfold.join` does.

        Args:
            weight: This client's share in the mean. It should not change during the campaign.
            variates_file: Where this site keeps its own variates in this campaign. A site that
                restarts without them biases the model. They are as secret as an update.
            **options: Passed on to `keyfold.join`, but for `strict`.
        """
        if options.get("strict"):
            raise SettingError(
                "a strict client cannot use SCAFFOLD, since a server that deviates could learn its"
                " variates, and so its update. Use keyfold.join"
            )
        own = _OwnVariates(_zeros(self._model), variates_file)
        try:
            for round in _client.join(self, weight=weight, **options):
                if round.model_version == 0:
                    own.reset()
                share, before = _share(round), self._begin(own.values)
                round.model = self._model
                yield round

                self._corrections = None
                if round._skipped is None and not round.is_late:
                    self._check_pass(round)
                    # The campaign's variates are the sites' mean only if both take the same changes.
                    round._on_counted = partial(own.add, self._finish(before, share))
                round.model = self
        finally:
            self._corrections = None

    def correct(self, steps: int) -> None:
        """Applies one step's part of the round's correction. Call it after each step.

        Args:
            steps: How many steps this pass of the loop takes in all.
        """
        if self._corrections is None:
            raise SettingError(
                "call `correct` inside the loop over this object's `join`"
            )
        steps = count("steps", steps, least=1)
        with _tensors.write_mode():
            for tensor, correction in self._corrections:
                tensor += correction / steps
        self._applied += 1 / steps

    def _begin(self, own: Mapping[str, Array]) -> dict[str, Array]:
        """Works out the round's correction, and returns a copy of the tensors as they came."""
        trained = _trained(self._model)
        self._corrections = [
            (tensor, _like(tensor, own[name] - self._joint[name]))
            for name, tensor in trained.items()
        ]
        self._applied = 0
        return {name: _values(name, tensor) for name, tensor in trained.items()}

    def _check_pass(self, round: Round) -> None:
        if round.model is not self._model:
            raise ModelError("under SCAFFOLD, train the model in place")
        if abs(self._applied - 1) > 1e-6:
            raise SettingError(
                f"this pass applied {self._applied:.0%} of SCAFFOLD's correction: call"
                " `correct(steps)` once after each of its steps"
            )

    def _finish(self, before: Mapping[str, Array], share: float) -> dict[str, Array]:
        """Puts the change of the site's variates into the upload, and returns it."""
        changes = {
            name: before[name] - _values(name, tensor) - self._joint[name]
            for name, tensor in _trained(self._model).items()
        }
        # Only the change travels. A sum of the variates themselves would show a site's own as soon
        # as it missed a round.
        for name, change in changes.items():
            self._joint[name] += share * change
        return changes

    def _select(self, tensors: Mapping[str, Any]) -> dict[str, Any]:
        return {**tensors, **{name + _SUFFIX: it for name, it in self._joint.items()}}

    def _take_own(
        self, arrays: Iterable[tuple[str, Array]]
    ) -> Iterator[tuple[str, Array]]:
        for name, array in arrays:
            if name.endswith(_SUFFIX):
                self._joint[name.removesuffix(_SUFFIX)] = array
            else:
                yield name, array

    def _statistics(self) -> list[str]:
        return [f"*{_SUFFIX}"]

    def _check_privacy(self, unit: str) -> None:
        cause = (
            "one record could move the others' gradients through its control variates"
            if unit == "record"
            else "the clip would cut the link between the sites' variates and the campaign's"
        )
        raise ModelError(
            f"a private campaign cannot use SCAFFOLD, since {cause}. Pass the model itself"
        )


class _OwnVariates:
    """A site's own variates, and the file that keeps them."""

    def __init__(self, zeros: dict[str, Array], file: Path | None) -> None:
        self.values, self._file = zeros, file
        if file is not None and os.path.exists(file) and os.path.getsize(file):
            _models.load(file, into=self.values)

    def reset(self) -> None:
        for values in self.values.values():
            values.fill(0)
        self._save()

    def add(self, changes: Mapping[str, Array]) -> None:
        for name, change in changes.items():
            self.values[name] += change
        self._save()

    def _save(self) -> None:
        if self._file is not None:
            # `save` keeps an existing file's permissions.
            os.close(os.open(self._file, os.O_CREAT | os.O_WRONLY, 0o600))
            _models.save(self.values, self._file)


def _share(round: Round) -> float:
    """The paper's |S| / N. It is a setting, so that every site of a round has the same."""
    share = round.settings.get(_SHARE, 1)
    if not isinstance(share, int | float) or not 0 < share <= 1:
        raise SettingError(
            f"the campaign's setting {_SHARE} must be above 0 and at most 1, not {share!r}"
        )
    return share


def _trained(model: Model) -> dict[str, Any]:
    """The tensors that get variates. They are among those that travel, and a tied one counts once."""
    module, parameters = innermost(model), None
    if _tensors.is_module(module):
        parameters = set(
            map(_tensors.storage_key, _trainable.trainable(module).values())
        )
    found: dict[object, tuple[str, Any]] = {}
    for name, tensor in _models.tensors(model).items():
        if not (_tensors.is_torch(tensor) or isinstance(tensor, np.ndarray)):
            raise ModelError(
                f'SCAFFOLD needs PyTorch tensors or NumPy arrays, and "{name}" is neither'
            )
        key = _tensors.storage_key(tensor) or id(tensor)
        is_float = "F" in _tensors.signature(name, tensor)[1]
        if is_float and (parameters is None or key in parameters):
            _tensors.check_writable(name, tensor, is_replaceable=False)
            found.setdefault(key, (name, tensor))
    return dict(found.values())


def _zeros(model: Model) -> dict[str, Array]:
    return {
        name: np.zeros_like(_values(name, it)) for name, it in _trained(model).items()
    }


def _values(name: str, tensor: Any) -> Array:
    """A copy of a tensor's values, in at least 32 bits."""
    _, code, shape = _tensors.signature(name, tensor)
    array = _tensors.from_bytes(code, shape, bytearray(_tensors.to_bytes(name, tensor)))
    return array.astype(np.float64 if code == "F64" else np.float32, copy=False)


def _like(tensor: Any, array: Array) -> Any:
    if _tensors.is_torch(tensor):
        return _tensors.loaded_torch().as_tensor(array, device=tensor.device)
    return array
