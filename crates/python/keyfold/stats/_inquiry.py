"""The analyst's side of one analysis: its questions, its threshold and its groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keyfold.records import Sums
from keyfold.stats import _checks, _request, _steps
from keyfold.stats._analysis import Analysis
from keyfold.stats._checks import Floats, Integers

Result = TypeVar("Result", pd.DataFrame, "pd.Series[Any]")


@dataclass
class Inquiry:
    """An analysis that is under way."""

    analysis: Analysis
    min_cell: int
    #: Puts a request and its vectors to the sites, and gives the sums.
    send: Callable[..., Sums]
    #: The campaign's term `privacy`, which is empty unless the study is private.
    privacy: dict[str, Any]
    #: What a reader of the result should know.
    notes: list[str] = field(default_factory=list)

    def ask(self, name: str, **given: object) -> dict[str, NDArray[Any]]:
        """The pooled vectors of one step."""
        parameters = {key: _checks.plain(it) for key, it in given.items()}
        vectors = _steps.parse(self.analysis, name, parameters).vectors
        request = _request.write(self.analysis, name, parameters)
        sums = self.send(request, [it.to_json() for it in vectors])
        return {it.name: np.reshape(sums[it.name], it.shape) for it in vectors}

    def is_small(self, counts: Integers | Floats | int) -> NDArray[np.bool_]:
        """Which cells are below the threshold. An empty one describes nobody, and is not."""
        return np.asarray((counts > 0) & (counts < self.min_cell))

    def blank(self, values: NDArray[Any], hidden: NDArray[np.bool_]) -> Floats:
        """The values with NaN where they are hidden, which the notes then mention."""
        if not hidden.any():
            return values
        self.note_threshold()
        return np.where(hidden, np.nan, values)

    def note_threshold(self) -> None:
        note = f"Figures that rest on fewer than {self.min_cell} rows, or would give such a count away, are left out."
        if note not in self.notes:
            self.notes.append(note)

    def joined(self, results: Sequence[Result]) -> Result:
        """The groups' results, under an outer level of the index if there are groups."""
        if not (by := self.analysis.by):
            return results[0]
        joined: Result = pd.concat(results, keys=list(by.values), names=[by.name])
        return joined
