"""Lays a result out as the table that the dashboard shows and plots."""

import hashlib
import math
from typing import Any

import pandas as pd

from keyfold.stats._analysis import Analysis
from keyfold.stats._private import error_bars

_MAX_TITLE, _MAX_TEXT = 200, 1000
_MAX_CELLS, _MAX_COLUMNS = 20_000, 256

_PLOTS = {
    "counts": "bars",
    "missing": "bars",
    "histogram": "bars",
    "crosstab": "heatmap",
    "correlations": "heatmap",
    "kaplan_meier": "steps",
    "glm": "intervals",
    "cox": "intervals",
}


def layout(
    analysis: Analysis, result: "pd.DataFrame | pd.Series[Any]", notes: list[str]
) -> dict[str, Any]:
    """The argument of `Admin.publish_result`."""
    plot = _PLOTS.get(analysis.method, "none")
    frame = result.to_frame() if isinstance(result, pd.Series) else result
    if analysis.is_private and plot != "steps":
        plot, frame = "intervals", error_bars.table(analysis, result)
    elif plot == "intervals":
        frame = frame[["coef", "lower", "upper", "std_err", "z", "p_value"]]
    if plot == "steps":
        # The curve is drawn through the times that the threshold has left.
        frame = frame.dropna(subset="survival")
        headings = [analysis.by.name if analysis.by else "group", frame.index.names[-1]]
        keys = frame.index if analysis.by else [("all", it) for it in frame.index]
        labels = [[str(group), float(time)] for group, time in keys]
    else:
        headings = [_label(tuple(filter(None, frame.index.names))) or "figure"]
        labels = [[_label(it)] for it in frame.index]
    columns = [str(it) for it in (*headings, *frame.columns)]
    width = min(len(columns), _MAX_COLUMNS)
    height = _MAX_CELLS // width
    if len(frame) > height or len(columns) > width:
        notes = [
            *notes,
            f"This is cut from {len(frame)} rows of {len(columns)} columns.",
        ]
    rows = [
        [*label, *(it if math.isfinite(it) else None for it in values)][:width]
        for label, values in zip(
            labels, frame.iloc[:height].to_numpy().tolist(), strict=False
        )
    ]
    return {
        "title": _title(analysis),
        "plot": plot,
        "columns": columns[:width],
        "rows": rows,
        "notes": [it[:_MAX_TEXT] for it in notes],
    }


def _label(key: object) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _title(analysis: Analysis) -> str:
    """A result replaces one of the same title, so it names the columns, groups and rows."""
    method = " ".join(filter(None, [analysis.family, analysis.method]))
    title = f"{method}: {', '.join(it.name for it in analysis.variables)}"
    if analysis.by:
        title += f" by {analysis.by.name}"
    if analysis.where:
        title += f" where {' and '.join(map(str, analysis.where))}"
    if len(title) > _MAX_TITLE:
        ending = f"… ({hashlib.sha256(title.encode()).hexdigest()[:8]})"
        title = title[: _MAX_TITLE - len(ending)] + ending
    return title
