"""A column's cells as they were found, and the distinct values among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]
from numpy.typing import NDArray

Cells: TypeAlias = "pd.Series[Any]"
Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.integer[Any]]


@dataclass(frozen=True)
class RawTable:
    """The cells under each declared header, not yet checked."""

    cells: dict[str, Cells]
    #: Names the row at a position, as the user sees it in the source.
    place: Callable[[int], str]
    #: Whether the source is of a kind that writes decimal points, unless its cells differ.
    decimal_point: bool
    #: Whether a person may have added a row of totals.
    may_have_totals: bool = False


def distinct_texts(cells: Cells) -> tuple[Codes, pa.Array] | None:
    """Each cell's code, or -1 for none, and the texts. None unless all cells are text."""
    if cells.dtype != object and not pd.api.types.is_string_dtype(cells.dtype):
        return None
    try:
        texts = pa.array(cells, type=pa.large_string(), from_pandas=True)
    except (pa.ArrowException, ValueError, TypeError, ArithmeticError):
        return None
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    encoded = texts.dictionary_encode()
    return encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary


def is_null(cell: object) -> bool:
    """Whether a cell is one of the objects that pandas uses for no value."""
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or cell is pd.NA or cell is pd.NaT


def first(mask: NDArray[np.bool_]) -> int:
    """The position of the first true entry."""
    return int(mask.argmax())
