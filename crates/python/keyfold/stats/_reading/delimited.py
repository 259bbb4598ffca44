"""Reads CSV, with whichever separator makes a header of the declared names."""

import csv
import io
import re
from collections.abc import Iterator

from keyfold.stats._columns import Columns
from keyfold.stats._reading import encoding, rows
from keyfold.stats._reading.cells import RawTable
from keyfold.stats._reading.problems import MAX_ROWS, SMALLER, TableError

MAX_LINE_CHARACTERS = 2**20
_SEPARATORS = ",;\t|"
# For a file of one column, whose cells may hold decimal commas. `_lines` lets none through.
_NO_SEPARATOR = "\0"
_SEP_LINE = re.compile(
    r'"?sep=(?P<separator>[^\w"\r\n])"?[,;\t| ]*[\r\n]*', re.IGNORECASE
)


def read(data: bytes, columns: Columns, origin: str, is_private: bool) -> RawTable:
    """The declared columns' cells, as text."""
    # Room for a title, and for an empty line after each row.
    if max(data.count(b"\n"), data.count(b"\r")) > 2 * MAX_ROWS + 1000:
        raise TableError(
            f"{origin} has more than the limit of {MAX_ROWS:,} rows: {SMALLER}"
        )
    if is_private:
        text = _Text(*encoding.detect_by_header(data, columns, origin), origin)
    else:
        text = _Text(data, encoding.detect(data, columns, origin), origin)
    attempts = {
        separator: rows.find_header(
            text.rows(separator, strict=False), columns, is_private
        )
        for separator in text.named_separator or _SEPARATORS
    }
    if is_private:
        # The server chooses the declarations, and a wrong separator could make many rows of one record.
        # In a tie the comma loses, since it is the likeliest to be part of a name.
        separator = max(reversed(attempts), key=lambda it: _width(attempts[it][0]))
    else:
        separator = min(attempts, key=lambda it: len(attempts[it][1].missing))
    top, found = attempts[separator]
    if len(found.missing) == len(columns) and text.is_markup:
        raise TableError(
            f"{origin} is HTML, XML or JSON, whatever its name: open it in a spreadsheet"
            " program, and save it as .xlsx or CSV"
        )
    if _width(top) == 1 and not text.named_separator:
        separator = _NO_SEPARATOR
    return rows.collect(
        text.rows(separator, strict=True),
        top,
        found,
        columns,
        origin,
        is_text=True,
        is_private=is_private,
        decimal_point=separator == ",",
    )


def _width(top: list[rows.Row]) -> int:
    """The number of cells in the header, which is the last of these rows."""
    return len(top[-1][2]) if top else 0


class _Text:
    """A file's text, which can be read from its start any number of times."""

    def __init__(self, data: bytes, codec: str, origin: str) -> None:
        self._data, self._codec, self._origin = data, codec, origin
        first = next(self._lines(), "")
        named = _SEP_LINE.fullmatch(first)
        #: The separator from Excel's `sep=` line, or "".
        self.named_separator = named["separator"] if named else ""
        self.is_markup = first.lstrip().startswith(("<", "{", "["))

    def rows(self, separator: str, *, strict: bool) -> Iterator[rows.Row]:
        """The rows. Unless `strict`, it bears with bad quotes, as a wrong separator gives."""
        row_characters = 0

        def lines() -> Iterator[str]:
            # Line breaks inside quotes could make one row of the whole file.
            nonlocal row_characters
            for it in self._lines():
                row_characters += len(it)
                if row_characters > MAX_LINE_CHARACTERS:
                    raise csv.Error
                yield it

        reader = csv.reader(
            lines(),
            delimiter=separator,
            skipinitialspace=separator != " ",
            strict=strict,
        )
        number, line = 0, 1
        try:
            # Excel does not show the `sep=` line, or count it.
            if self.named_separator:
                next(reader)
                line = 2
            for number, cells in enumerate(reader, 1):
                end, row_characters = reader.line_num, 0
                if strict and end > line and _holds_rows(cells, separator):
                    raise TableError(
                        f"{rows.place(self._origin, number, line)} has a quote that makes"
                        f' one cell of the rows up to line {end}: remove the ", or remove'
                        " the line breaks if it is one cell"
                    )
                yield number, line, cells
                line = end + 1
        except csv.Error:
            if strict:
                raise TableError(
                    f"{rows.place(self._origin, number + 1, line)} has a quote that is not"
                    f" closed where its cell ends, or a cell of over"
                    f" {csv.field_size_limit():,} characters, or is itself over {MAX_LINE_CHARACTERS:,}"
                    ' characters: put quotes around the whole cell, and write a quote inside it as ""'
                ) from None

    def _lines(self) -> Iterator[str]:
        # Bytes that the codec lacks do no harm in an undeclared column. In a declared one
        # they become a character that is in no number, and so are refused.
        stream = io.TextIOWrapper(io.BytesIO(self._data), self._codec, "replace", "")
        number = 0
        while line := stream.readline(MAX_LINE_CHARACTERS + 1):
            number += 1
            if "\0" in line:
                raise TableError(
                    f"{self._origin} has a zero byte in line {number}, so it is damaged or"
                    " is not text: save it as CSV, Excel or Parquet"
                )
            if len(line) > MAX_LINE_CHARACTERS:
                raise TableError(
                    f"{self._origin}, line {number} is longer than the limit of"
                    f" {MAX_LINE_CHARACTERS:,} characters: {SMALLER}"
                )
            # DOS programs end a file with Ctrl-Z. A program that adds a byte order mark to
            # text that has one leaves two.
            yield line.removesuffix("\x1a").lstrip("\ufeff")


def _holds_rows(cells: list[str], separator: str) -> bool:
    """Whether each line of this row is a whole row, as between two ditto marks."""
    lines = re.split("[\r\n]+", separator.join(cells))
    is_wide = len(cells) > 1
    return is_wide and all(it.count(separator) >= len(cells) - 1 for it in lines)
