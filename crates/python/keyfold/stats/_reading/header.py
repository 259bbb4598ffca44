"""Finds the declared columns among a table's headers, and the header among its rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from keyfold.stats._columns import MAX_CHARACTERS, Columns
from keyfold.stats._reading.problems import TableError
from keyfold.stats._reading.spelling import fold_name

#: The header is looked for in this many rows, not counting empty ones.
SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    """Where each declared column appears in one row. Other cells are not kept."""

    found: dict[str, list[int]]
    missing: list[str]

    def positions(self, origin: str) -> dict[str, int]:
        """Each declared column's position, or raises `TableError` unless it has just one."""
        if self.missing:
            names = ", ".join(map(repr, self.missing[:10]))
            more = f" and {len(self.missing) - 10} more" if self.missing[10:] else ""
            raise TableError(
                f"{origin} has no column {names}{more}: name each column as the study"
                " declares it, and add an empty one for what is not recorded"
            )
        for name, positions in self.found.items():
            if len(positions) > 1:
                raise TableError(
                    f"{origin} has {name!r} twice, as columns {positions[0] + 1} and"
                    f" {positions[1] + 1}: delete or rename one"
                )
        return {name: positions[0] for name, positions in self.found.items()}


def match(labels: Iterable[object], columns: Columns) -> Header:
    """Matches one row of labels to the declared columns."""
    return best([list(labels)], columns)[1]


def best(rows: Iterable[Sequence[object]], columns: Columns) -> tuple[int, Header]:
    """The first of the rows that name the most declared columns, and its position."""
    names = {fold_name(name): name for name in columns}
    result = 0, Header({}, list(columns))
    for index, row in enumerate(rows):
        found: dict[str, list[int]] = {}
        for position, label in enumerate(row):
            if (name := names.get(_key(label))) is not None:
                found.setdefault(name, []).append(position)
        if len(found) > len(result[1].found):
            ordered = {name: found[name] for name in columns if name in found}
            result = index, Header(ordered, [it for it in columns if it not in found])
            if not result[1].missing:
                break
    return result


def _key(label: object) -> str:
    # A spreadsheet stores a header such as 2024 as a number.
    if isinstance(label, int | float) and abs(label) < 10**15:
        label = str(label).removesuffix(".0")
    is_name = isinstance(label, str) and 0 < len(label) <= 10 * MAX_CHARACTERS
    return fold_name(str(label)) if is_name else ""
