"""Steps of DP-SGD, in which a loop of one's own gives the gradients of single units."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from keyfold import _models, _native
from keyfold._arguments import count
from keyfold._member import Member
from keyfold._models import Model
from keyfold._participation import Participation, check_arguments
from keyfold.errors import ModelError, SettingError
from keyfold.private import _modules


@dataclass(eq=False, slots=True)
class Step:
    """One round of a campaign whose unit is `record`, as a client sees it."""

    #: Counted from 1, void rounds included.
    number: int
    #: The version of the model. The initial one is 0.
    model_version: int
    #: The campaign's free-form settings.
    settings: dict[str, Any]
    #: The names of the metrics that the campaign averages.
    metrics: list[str]
    #: The model at which to take the gradients. Changes to it go nowhere.
    model: Any = field(repr=False)
    #: The numbers of the sampled units, in order. It may be empty, and it must stay secret.
    sample: NDArray[np.int64] = field(repr=False)
    #: The names of the model's tensors that get noise and a step, whether or not they get a gradient.
    tensors: list[str] = field(repr=False)
    #: For each of the model's names, the campaign's name and the tensor's shape.
    _targets: Mapping[str, tuple[str, tuple[int, ...]]] = field(repr=False)
    _session: _native.Session | None = field(repr=False)
    _added: int = field(default=0, repr=False)

    def add(self, gradients: Model, /, **metrics: Any) -> None:
        """Adds the gradients of some of the sample's units. Call it once, or for each batch.

        Keyfold scales each unit's gradient down to the clip. One that is not finite counts as zeros.

        Args:
            gradients: Arrays or tensors in the model's form, each with one more axis in front, for
                the units. They are gradients of the loss. A tensor that is left out counts as zeros.
            **metrics: One value for each of those units. Only those that the campaign names are used.

        Raises:
            ModelError: A name or a shape is not the model's.
            SettingError: There are more gradients than sampled units, or the step is over.
        """
        if self._session is None:
            raise SettingError(
                "this step is over: call `add` inside its pass of the loop"
            )
        rows = dict(self._rows(*it) for it in _models.tensors(gradients).items())
        values = {
            name: _array(f"metric {name!r}", it, np.float64)
            for name, it in metrics.items()
            if name in self.metrics
        }
        sizes = {it.shape[:1] for it in rows.values()} | {
            it.shape for it in values.values()
        }
        if len(sizes) != 1 or len(size := sizes.pop()) != 1:
            raise SettingError(
                "give every tensor and every metric one row for each of the same units"
            )
        if self._added + size[0] > len(self.sample):
            raise SettingError(
                "there are more gradients than sampled units: take only those in `step.sample`,"
                " and add up each unit's examples"
            )
        self._added += size[0]
        self._session.send_gradients(
            size[0],
            {name: it.ravel().data for name, it in rows.items()},
            {name: it.tolist() for name, it in values.items()},
        )
        # The SDK asks for more once it has added these.
        if self._session.next() is None:
            self._session = None

    def _rows(self, name: str, given: Any) -> tuple[str, NDArray[Any]]:
        if name not in self._targets:
            raise ModelError(
                f'there is a gradient for "{name}", and the model has no such tensor'
            )
        target, shape = self._targets[name]
        rows = _array(f'the gradient of "{name}"', given, np.float32)
        if rows.ndim == 0 or rows.shape[1:] != shape:
            raise ModelError(
                f'the gradient of "{name}" must have an axis for the units and then the shape'
                f" {list(shape)}, but has {list(rows.shape)}"
            )
        return target, rows


@dataclass(frozen=True, eq=False)
class Steps(Participation):
    """What `join` returns: an iterable that joins the campaign afresh for each loop."""

    _units: int = field(repr=False)

    def __iter__(self) -> Iterator[Step]:
        with self._member.session(self._units, program="records") as session:
            for arguments, received in self._training_calls(session):
                targets = _models.counterparts(received, self._model)
                travelling = set(arguments.pop("tensors"))
                step = Step(
                    sample=np.array(arguments.pop("sample"), dtype=np.int64),
                    model=self._load(received),
                    tensors=[own for own, it in targets.items() if it[0] in travelling],
                    _targets=targets,
                    _session=session,
                    **arguments,
                )
                yield step
                step._session = None
                session.end_gradients()


def join(
    model: Model | None = None,
    *,
    units: int,
    frozen_digest: str | None = None,
    **options: Any,
) -> Steps:
    """Takes part in a campaign whose unit is `record`, and yields each step that it is drawn for.

    Keyfold samples the units, bounds their gradients and adds the noise. The guarantee rests on the
    loop: a unit's gradient must depend only on that unit, the step's model and its settings. The
    loop must not raise because of one unit, since the server chooses the model: give NaN for that unit.

    Args:
        model: What each step's model is copied into. Without one, `step.model` is a dict of arrays.
        units: How many examples or patients this site has. The number never leaves it.
        frozen_digest: As for `keyfold.join`.
        **options: As for `keyfold.join`, such as `invitation`, `name`, `ledger` and `pin`.
    """
    member = Member.of(**options)
    check_arguments(model, frozen_digest)
    _modules.check_for_training(model)
    return Steps(member, model, frozen_digest, None, count("units", units))


def _array(what: str, values: Any, dtype: type[np.floating[Any]]) -> NDArray[Any]:
    if hasattr(values, "detach"):
        # NumPy has no bfloat16.
        values = values.detach().cpu()
        values = values.float() if dtype is np.float32 else values.double()
    try:
        # A value that overflows becomes infinite, and its unit then counts as zeros.
        with np.errstate(over="ignore"):
            return np.asarray(values, dtype=dtype, order="C")
    except (TypeError, ValueError, RuntimeError):
        # NumPy's message would quote the site's data.
        raise SettingError(f"{what} must be numbers, in one array or tensor") from None
