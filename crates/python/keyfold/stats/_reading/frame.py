"""Takes the declared columns from a DataFrame."""

import pandas as pd

from keyfold.stats._columns import Columns
from keyfold.stats._reading import header
from keyfold.stats._reading.cells import Cells, RawTable


def read(frame: pd.DataFrame, columns: Columns) -> RawTable:
    """A named level of the index stands in for a column that the DataFrame lacks."""
    labels: list[object] = list(frame.columns)
    found = header.match(labels, columns)
    if found.missing:
        found = header.match([*labels, *frame.index.names], columns)
    cells: dict[str, Cells] = {
        name: frame.iloc[:, position]
        if position < len(labels)
        else pd.Series(frame.index.get_level_values(position - len(labels)))
        for name, position in found.positions("the DataFrame").items()
    }
    # The index is not quoted, since it often holds patients' numbers.
    return RawTable(
        cells,
        lambda it: f"the DataFrame, row {it + 1} (iloc[{it}])",
        decimal_point=True,
    )
