"""Reads a site's table, and checks it against a study's declared columns.

A misread inside a masked sum can never be found. So a table that can be read in two ways is
refused, with its row, its column and a remedy. A private study is the exception: see `read_private`.
"""

import os

import numpy as np
import pandas as pd

from keyfold._units import NO_ID
from keyfold.errors import FileError
from keyfold.stats._checks import Integers
from keyfold.stats._columns import Columns, Number
from keyfold.stats._reading import by_cell, delimited, frame, parquet, workbook
from keyfold.stats._reading.cells import RawTable
from keyfold.stats._reading.convert import convert
from keyfold.stats._reading.problems import MAX_FILE_BYTES, SMALLER, TableError

__all__ = ["TableError", "read", "read_private"]

# Zip, for .xlsx and .ods, and OLE, for .xls and for any workbook with a password.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# gzip, xz, Zstandard, bzip2, 7-Zip and RAR.
_ARCHIVES = (
    b"\x1f\x8b",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"BZh9",
    b"7z\xbc\xaf",
    b"Rar!",
)
# A header may start with "PAR1" too, but not with the byte that begins a page.
_PARQUET = b"PAR1\x15"


def read(
    source: pd.DataFrame | str | os.PathLike[str], columns: Columns
) -> pd.DataFrame:
    """The declared columns in their order: numbers as float64, categories as `Categorical`.

    A float64 column of a DataFrame is not copied, so do not change the result in place.

    Raises:
        TableError: The table does not fit the columns, is ambiguous, or is too large.
        FileError: The file cannot be opened or read.
    """
    return convert(_cells(source, columns, is_private=False), columns)


def read_private(
    source: pd.DataFrame | str | os.PathLike[str], columns: Columns, patient: str | None
) -> tuple[pd.DataFrame, Integers]:
    """As `read`, but each row is read on its own, and a bad cell only causes a warning.

    It also numbers each row's unit: by the ids in the column `patient`, or else one for each row.
    """
    # Only the name of this declaration is used, to find the column.
    ids = {} if patient is None else {patient: Number(patient, 0, 1)}
    cells = _cells(source, columns | ids, is_private=True)
    table = by_cell.convert(cells, columns)
    if patient is None:
        return table, np.arange(len(table))
    units = by_cell.units(cells, patient)
    has_id = units != NO_ID
    return table[has_id].reset_index(drop=True), units[has_id]


def _cells(
    source: pd.DataFrame | str | os.PathLike[str], columns: Columns, is_private: bool
) -> RawTable:
    if isinstance(source, pd.DataFrame):
        return frame.read(source, columns)
    if not isinstance(source, str | os.PathLike):
        raise TableError(
            f"a table must be a pandas DataFrame or a file's path, not {type(source).__name__}"
        )
    return _from_file(os.fsdecode(source), columns, is_private)


def _from_file(path: str, columns: Columns, is_private: bool) -> RawTable:
    """Goes by the content, since many a system's ".xls" is text with tabs."""
    origin = path if path.isprintable() else repr(path)
    data = _load(path, origin)
    if data.startswith(_WORKBOOKS):
        return workbook.read(data, columns, origin, is_private)
    if data.startswith(_PARQUET) or (
        data.startswith(b"PAR1") and data.endswith(b"PAR1")
    ):
        return parquet.read(data, columns, origin, is_private)
    if data.startswith(_ARCHIVES):
        raise TableError(
            f"{origin} is compressed: unpack it, and name the table's file"
        )
    return delimited.read(data, columns, origin, is_private)


def _load(path: str, origin: str) -> bytes:
    pieces: list[bytes] = []
    try:
        with open(os.path.expanduser(path), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size until it is read.
            while size <= MAX_FILE_BYTES and (piece := file.read(2**24)):
                pieces.append(piece)
                size = max(size, sum(map(len, pieces)))
    except (OSError, ValueError) as error:
        cause = (
            error.strerror if isinstance(error, OSError) else "it is not a valid path"
        )
        raise FileError(f"cannot read {origin}: {cause}") from None
    if size > MAX_FILE_BYTES:
        raise TableError(
            f"{origin} is larger than the limit of {MAX_FILE_BYTES:,} bytes: {SMALLER}"
        )
    return b"".join(pieces)
