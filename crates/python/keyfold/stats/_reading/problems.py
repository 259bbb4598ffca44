"""The errors and limits that all formats share."""

from keyfold.errors import KeyfoldError

MAX_FILE_BYTES = 2**30
MAX_UNPACKED_BYTES = 2**31
MAX_ROWS = 10_000_000
#: Rows times declared columns.
MAX_CELLS = 200_000_000

SMALLER = "export only the study's columns and rows, or pass a DataFrame"


class TableError(KeyfoldError, ValueError):
    """A table does not fit the declared columns, or can be read in more than one way.

    The message may quote a cell, so it must not leave the site.
    """


class CellError(Exception):
    """A cell's fault, raised by code that knows its position but not its file."""

    def __init__(self, position: int, fault: str) -> None:
        super().__init__(position, fault)
        self.position = position
        self.fault = fault


def check_rows(origin: str, rows: int, columns: int) -> None:
    """Refuses a file with more rows than its number of declared columns allows."""
    most = min(MAX_ROWS, MAX_CELLS // columns)
    if rows > most:
        raise TableError(
            f"{origin} has more than the limit of {most:,} rows: {SMALLER}"
        )


def check_unpacked(origin: str, size: int) -> None:
    """Refuses a compressed file that would unpack to too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        raise TableError(
            f"{origin} unpacks to {size:,} bytes, and the limit is"
            f" {MAX_UNPACKED_BYTES:,}: {SMALLER}"
        )
