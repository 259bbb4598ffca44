"""Tables of counts.

None has a margin or a share, from which a cell that was left out could be worked out.
"""

from typing import Any

import numpy as np
import pandas as pd

from keyfold.stats._checks import Floats
from keyfold.stats._columns import Category
from keyfold.stats._inquiry import Inquiry


def counts(inquiry: Inquiry) -> "pd.Series[Any]":
    """The rows in each category, or in each bin of a histogram."""
    [index] = axes(inquiry)
    return inquiry.joined(
        [pd.Series(it, index, name="count") for it in _cells(inquiry)]
    )


def crosstab(inquiry: Inquiry) -> pd.DataFrame:
    """The rows in each pair of categories."""
    index, columns = axes(inquiry)
    return inquiry.joined([pd.DataFrame(it, index, columns) for it in _cells(inquiry)])


def missing(inquiry: Inquiry) -> pd.DataFrame:
    """How many values each column has, and how many it lacks."""
    answer = inquiry.ask("present")
    present = answer["present"]
    cells = np.stack([present, answer["rows"][:, None] - present], axis=-1)
    # The two add up to the same total in every row, so either would give the other away.
    is_small = inquiry.is_small(cells)
    shown = inquiry.blank(cells, is_small | is_small[..., ::-1])
    index = pd.Index([it.name for it in inquiry.analysis.variables], name="column")
    return inquiry.joined(
        [pd.DataFrame(it, index, ["present", "missing"]) for it in shown]
    )


def _cells(inquiry: Inquiry) -> Floats:
    cells = inquiry.ask("cells")["cells"]
    return inquiry.blank(cells, inquiry.is_small(cells))


def axes(inquiry: Inquiry) -> list["pd.Index[Any]"]:
    """The labels of each column's cells."""
    edges = list(inquiry.analysis.points)
    return [
        pd.Index(it.values, name=it.name)
        if isinstance(it, Category)
        else pd.IntervalIndex.from_breaks(edges, closed="left", name=it.name)
        for it in inquiry.analysis.variables
    ]
