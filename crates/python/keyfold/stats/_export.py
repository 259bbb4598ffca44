"""Writes results for spreadsheets, in which no text may turn into a formula."""

import csv
import numbers
import re
from typing import Any

import pandas as pd

from keyfold._models import Path
from keyfold.errors import FileError, SettingError

#: A spreadsheet that expects another separator also starts a cell after a semicolon or a tab.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])')


def to_csv(result: "pd.DataFrame | pd.Series[Any]", path: Path) -> None:
    """Saves a result as a CSV file that is safe to open in a spreadsheet.

    Text that starts with `=`, `+`, `-` or `@` gets an apostrophe before it. Numbers stay numbers,
    and a figure that was left out is an empty cell.

    Args:
        result: What a method of `Study` returned.
        path: The file to write, in UTF-8 with the byte order mark that Excel needs.
    """
    if not isinstance(result, pd.DataFrame | pd.Series):
        raise SettingError(
            f"a result must be a DataFrame or a Series, not {type(result).__name__}"
        )
    frame = result.to_frame() if isinstance(result, pd.Series) else result
    rows = [[*frame.index.names, *frame.columns]]
    for key, *values in frame.itertuples(name=None):
        rows.append([*(key if frame.index.nlevels > 1 else [key]), *values])
    try:
        with open(path, "w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows(map(_cell, row) for row in rows)
    except OSError as error:
        raise FileError(
            f"{str(path)!r} cannot be written ({error.strerror}): choose another path"
        ) from error


def _cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, numbers.Real):
        return str(value)
    return _FORMULA.sub(r"\1'", str(value))
