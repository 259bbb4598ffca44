"""Reads the one sheet of an Excel or OpenDocument workbook that has the declared columns."""

import io
import json
import logging
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from keyfold.stats._columns import Columns
from keyfold.stats._reading import rows
from keyfold.stats._reading.cells import RawTable
from keyfold.stats._reading.problems import SMALLER, TableError, check_unpacked
from keyfold.stats._reading.spelling import quote

MAX_WORKBOOK_CELLS = 30_000_000
_SECONDS = 600
_log = logging.getLogger("keyfold")
_PROGRAM = Path(__file__).with_name("workbook_process.py")
_FAULTS = {
    "password": "has a password: save a copy without one",
    "size": (
        f"has more than the limit of {MAX_WORKBOOK_CELLS:,} cells, or too much text:"
        f" {SMALLER}"
    ),
    "import": "needs the package python-calamine: pip install 'keyfold[stats]'",
    "damage": (
        "is damaged, is not a workbook, or has cells very far from its table: open it, and"
        " save the table as .xlsx or CSV"
    ),
}


@dataclass
class _Sheet:
    name: str
    is_hidden: bool
    #: The first and last cell of each merged range, as row and column from 0.
    merged: list[list[list[int]]]
    #: Each row as JSON, which is parsed only if it is needed.
    lines: list[bytes] = field(default_factory=list)

    def rows(self) -> Iterator[rows.Row]:
        return ((at, at, json.loads(it)) for at, it in enumerate(self.lines, 1))

    def __str__(self) -> str:
        return quote(self.name) + (" (hidden)" if self.is_hidden else "")


def read(data: bytes, columns: Columns, origin: str, is_private: bool) -> RawTable:
    """The declared columns' cells: numbers and flags as stored, and the rest as text."""
    if data.startswith(b"PK"):
        _check_archive(data, origin)
    # A server must not be able to choose a sheet of totals, by the columns that it declares.
    sheets = _sheets(data, origin)[: 1 if is_private else None]
    attempts = [
        (it, *rows.find_header(it.rows(), columns, is_private)) for it in sheets
    ]
    if not attempts:
        raise TableError(f"{origin} is empty: it needs a header and the rows below it")
    fitting = [sheet for sheet, _, found in attempts if not found.missing]
    if len(fitting) > 1:
        raise TableError(
            f"{origin} has the declared columns in both sheet {fitting[0]} and sheet"
            f" {fitting[1]}: save a copy with all the rows in one sheet, and no other"
        )
    sheet, top, found = min(attempts, key=lambda it: len(it[2].missing))
    if found.found:
        origin = f"{origin}, sheet {sheet}"
    table = rows.collect(
        sheet.rows(), top, found, columns, origin, is_text=False, is_private=is_private
    )
    # Only the first cell of a merged range has the value, and the rest would be missing.
    for (first_row, left), (last_row, right) in sheet.merged:
        for name, (position,) in found.found.items():
            is_covered = left < position or last_row > first_row
            if first_row >= top[-1][0] and left <= position <= right and is_covered:
                fault = (
                    f"{origin}, row {first_row + 1}, column {name!r} is merged with other"
                    " cells: unmerge them, and write the value in each"
                )
                if not is_private:
                    raise TableError(fault)
                _log.warning(
                    "%s. Until then, the covered cells count as missing", fault
                )
    return table


def _check_archive(data: bytes, origin: str) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OverflowError):
        raise TableError(f"{origin} {_FAULTS['damage']}") from None
    if not any(it.filename in ("[Content_Types].xml", "content.xml") for it in entries):
        raise TableError(
            f"{origin} is an archive: unpack it, and name the table's file"
        )
    check_unpacked(origin, sum(it.file_size for it in entries))


def _sheets(data: bytes, origin: str) -> list[_Sheet]:
    """The sheets that have any cells."""
    try:
        process = subprocess.run(
            # -P keeps this folder's modules from hiding the standard library's.
            [sys.executable, "-P", _PROGRAM, str(MAX_WORKBOOK_CELLS)],
            input=data,
            capture_output=True,
            timeout=_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TableError(
            f"{origin} was not read in {_SECONDS} seconds: {SMALLER}"
        ) from None
    except OSError as error:
        raise TableError(
            f"{origin} needs a second Python process, which did not start"
            f" ({error.strerror}): save it as CSV, or pass a DataFrame"
        ) from None
    if process.returncode != 0:
        cause = process.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise TableError(f"{origin} {_FAULTS.get(cause, _FAULTS['damage'])}")
    sheets: list[_Sheet] = []
    for line in process.stdout.splitlines():
        if line.startswith(b"{"):
            sheets.append(_Sheet(**json.loads(line)))
        elif sheets:
            sheets[-1].lines.append(line)
    return sheets
