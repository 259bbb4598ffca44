"""Keeps some of a model's tensors at the site, as FedBN and private heads do."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from keyfold import _models, _names
from keyfold._models import Model
from keyfold._views import View
from keyfold.errors import ModelError, SettingError


def shared(model: Model, *, local: str | Sequence[str]) -> Model:
    """Selects all of a model's tensors but those that stay at the site.

    Pass the result wherever a model is expected. Local tensors are neither sent nor overwritten, so
    their shapes may differ from site to site.

    Args:
        model: Any model.
        local: Patterns for whole names, in which `*` stands for any text, such as `"head.*"`.

    Raises:
        ModelError: A pattern matches no tensor, nothing is left, or a tied tensor is only partly local.
    """
    patterns = [local] if isinstance(local, str) else local
    if not isinstance(patterns, Sequence) or not all(
        isinstance(it, str) for it in patterns
    ):
        raise SettingError('local must be patterns for names, such as ["head.*"]')
    view = _Shared(model, patterns)
    view.check()
    return view


class _Shared(View):
    def __init__(self, model: Model, patterns: Sequence[str]) -> None:
        super().__init__(model)
        self._patterns = {
            it: re.compile(".*".join(map(re.escape, it.split("*"))), re.DOTALL)
            for it in patterns
        }

    def check(self) -> None:
        names = list(own := _models.with_aliases(self._model))
        for text, pattern in self._patterns.items():
            # A misspelt pattern would otherwise share what was meant to stay.
            if not any(map(pattern.fullmatch, names)):
                nearest = _names.nearest(text, names)
                raise ModelError(
                    f'the pattern "{text}" matches no tensor. It must cover a whole name, such as'
                    f' "{nearest}", with * for any text'
                )
        if all(map(self._is_local, names)):
            raise ModelError("every tensor is local: narrow the patterns")
        for group in _models.ties(own):
            if len(set(map(self._is_local, group))) > 1:
                raise ModelError(
                    f"the names {group} are one tensor: make all of them local, or none"
                )

    def _is_local(self, name: str) -> bool:
        return any(it.fullmatch(name) for it in self._patterns.values())

    def _select(self, tensors: Mapping[str, Any]) -> dict[str, Any]:
        return {name: it for name, it in tensors.items() if not self._is_local(name)}

    def _check_privacy(self, unit: str) -> None:
        if unit == "record":
            raise ModelError(
                "record-level privacy allows no local tensors, since one record could move the"
                " others' gradients through them. Share them, freeze them, or use the unit `client`"
            )
