"""Takes the records from the rows of a CSV file or a sheet, as people lay them out."""

import itertools
import logging
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]

from keyfold.stats._columns import Category, Columns
from keyfold.stats._reading import header
from keyfold.stats._reading.cells import Cells, RawTable
from keyfold.stats._reading.convert import convert
from keyfold.stats._reading.problems import TableError, check_rows
from keyfold.stats._reading.spelling import is_missing

#: A row's number in a spreadsheet program, its line in an editor, and its cells.
Row: TypeAlias = tuple[int, int, Sequence[object]]

# Few enough rows to stay in the processor's cache.
_BATCH = 512
_TOTALS = re.compile(
    r"\W{0,3}((grand|sub)[ -]?)?(totals?|totale|totaal|totaux|totalt|sum|summe|somme|suma"
    r"|gesamt|insgesamt|gesamtergebnis|mean|average|median|mittelwert|moyenne|итого|合计|合計)"
    r"\s*([:(].*)?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"^[#*]|[\s:]")
_log = logging.getLogger("keyfold")


def place(origin: str, number: int, line: int) -> str:
    """Names a row. Its line differs after a cell with a line break, or a `sep=` line."""
    return f"{origin}, row {number}" + ("" if line == number else f" (line {line})")


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Leaves out the empty rows."""
    return (row for row in rows if _first_filled(row[2]) is not None)


def find_header(
    rows: Iterable[Row], columns: Columns, is_private: bool
) -> tuple[list[Row], header.Header]:
    """The filled rows up to and including the likeliest header, and what that names."""
    # A server could declare a value as a column's name, and see if a record passes for the header.
    searched = 1 if is_private else header.SEARCHED_ROWS
    top = list(itertools.islice(filled(rows), searched))
    index, found = header.best((cells for _, _, cells in top), columns)
    return top[: index + 1], found


def collect(
    rows: Iterable[Row],
    top: list[Row],
    found: header.Header,
    columns: Columns,
    origin: str,
    *,
    is_text: bool,
    is_private: bool,
    decimal_point: bool = False,
) -> RawTable:
    """The declared cells of all `rows` below the header, which is the last row of `top`."""
    if not top:
        raise TableError(f"{origin} is empty: it needs a header and the rows below it")
    *titles, (start, line, labels) = top
    positions = found.positions(place(origin, start, line) if found.found else origin)
    for title in titles:
        _check_title(title, positions, columns, origin)
    below = itertools.dropwhile(lambda row: row[0] <= start, rows)
    if is_private:
        records = _private_records(below, labels, set(positions.values()), origin)
    else:
        records = _records(below, labels, positions, columns, origin)

    numbers, lines = array("q"), array("q")
    pieces: dict[str, list[object]] = {name: [] for name in columns}
    # A batch keeps only the declared cells, since a row may have a million others.
    wanted = list(positions.values())
    declared = (
        (number, line, *[cells[it] for it in wanted]) for number, line, cells in records
    )
    while batch := list(itertools.islice(declared, _BATCH)):
        its_numbers, its_lines, *by_column = zip(*batch, strict=True)
        numbers.extend(its_numbers)
        lines.extend(its_lines)
        check_rows(origin, len(numbers), len(columns))
        for name, column in zip(positions, by_column, strict=True):
            if is_text:
                pieces[name].append(pa.array(column, pa.large_string()))
            else:
                pieces[name].extend(column)
    cells: dict[str, Cells] = {
        name: pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(it)))
        if is_text and it
        else pd.Series(np.array(it, dtype=object), dtype=object)
        for name, it in pieces.items()
    }
    return RawTable(
        cells,
        lambda it: place(origin, numbers[it], lines[it]),
        decimal_point,
        may_have_totals=True,
    )


def _records(
    rows: Iterable[Row],
    labels: Sequence[object],
    positions: dict[str, int],
    columns: Columns,
    origin: str,
) -> Iterator[Row]:
    """The filled rows. Raises `TableError` for one that is ragged, or is not a record."""
    declared = set(positions.values())
    categories = [positions[n] for n, it in columns.items() if isinstance(it, Category)]
    named = _named(labels)
    model: Row | None = None
    # Words such as "total" are also data, as in "total" or "partial" resection.
    total_rows, is_total = 0, False
    for row in rows:
        number, line, cells = row
        if (at := _first_filled(cells)) is None:
            continue
        label = str(cells[at])
        model = model or row
        # One empty cell too many may be the only sign of a comma that split a number.
        if len(cells) != len(model[2]) or not named <= len(cells) <= len(labels):
            _check_width(row, model, labels, named, origin)
        is_total = at not in declared and _TOTALS.fullmatch(label) is not None
        total_rows += is_total
        if is_total and all(is_missing(str(cells[it])) for it in categories):
            raise _totals(place(origin, number, line))
        is_alone = at not in declared and _first_filled(cells[at + 1 :]) is None
        if is_alone and _NOTE.search(label.strip()):
            raise TableError(
                f"{place(origin, number, line)} has text in one cell only, like a note:"
                " delete it, or write NA in a declared column if it is a record"
            )
        last = number, line
        yield row
    if is_total and total_rows == 1:
        raise _totals(place(origin, *last))


def _private_records(
    rows: Iterable[Row], labels: Sequence[object], declared: set[int], origin: str
) -> Iterator[Row]:
    """The filled rows, each judged on its own. One that is not a record is left out."""
    named = _named(labels)
    left_out, first = 0, ""
    for number, line, cells in rows:
        if (at := _first_filled(cells)) is None:
            continue
        label = str(cells[at]).strip()
        is_alone = at not in declared and _first_filled(cells[at + 1 :]) is None
        if (
            not named <= len(cells) <= len(labels)
            # A total depends on every record, so no declaration may make it pass for one.
            or _TOTALS.fullmatch(label)
            or (is_alone and _NOTE.search(label))
        ):
            left_out, first = left_out + 1, first or place(origin, number, line)
        else:
            yield number, line, cells[:named]
    if left_out:
        _log.warning(
            "%d of the rows have too few or too many cells, or look like totals or notes,"
            " and are left out. The first is %s. The study is not told",
            left_out,
            first,
        )


def _named(labels: Sequence[object]) -> int:
    """How many cells a header has, up to its last name."""
    return max(at for at, label in enumerate(labels) if not _is_blank(label)) + 1


def _check_width(
    row: Row, model: Row, labels: Sequence[object], named: int, origin: str
) -> None:
    number, line, cells = row
    if len(cells) < named or (
        len(cells) > len(labels) and _first_filled(cells[named:]) is not None
    ):
        expected = f"the header has {len(labels)}"
    elif len(cells) != len(model[2]):
        expected = f"row {model[0]} has {len(model[2])}"
    else:
        return
    count = "1 cell" if len(cells) == 1 else f"{len(cells)} cells"
    raise TableError(
        f"{place(origin, number, line)} has {count}, and {expected}: give each row a cell"
        " for each column, put quotes around a cell that holds the separator, and delete"
        " any notes or totals"
    )


def _totals(where: str) -> TableError:
    return TableError(
        f"{where} is labelled like a row of totals: delete it, or remove the label if it"
        " is a record"
    )


def _check_title(
    row: Row, positions: dict[str, int], columns: Columns, origin: str
) -> None:
    """Refuses to skip a record, which sorting a table with its header can put above it."""
    number, line, cells = row
    if len(cells) <= max(positions.values()):
        return
    own = {name: cells[position] for name, position in positions.items()}
    present = sum(not is_missing(str(it)) for it in own.values())
    if present < min(2, len(own)):
        return
    series = {name: pd.Series([it], dtype=object) for name, it in own.items()}
    try:
        convert(RawTable(series, str, decimal_point=True), columns)
    except TableError:
        return
    raise TableError(
        f"{place(origin, number, line)} looks like a record, but is above the header: move"
        " it below, or delete it"
    )


def _is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _first_filled(cells: Sequence[object]) -> int | None:
    for position, cell in enumerate(cells):
        if cell != "" and not _is_blank(cell):
            return position
    return None
