"""A program that turns a workbook on its input into lines of JSON, for `workbook.py`.

It is a process of its own because calamine aborts when it cannot allocate, and it allocates
the whole rectangle around a sheet's cells: one stray cell in the far corner asks for 500 GB.
It imports nothing of Keyfold's, so that it starts quickly.

Each sheet is an object, followed by a list for each row. A failure ends with one word on
standard error.
"""

import contextlib
import io
import json
import posixpath
import re
import sys
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_MEMORY_BYTES = 2**32
_OUTPUT_BYTES = 2**30
# Worth parsing a sheet a second time for: an error, or a formula with no saved result.
_SUSPECT = re.compile(rb"""t=["']e["']|f>\s*<(?!(\w+:)?v>[^<])|<(\w+:)?f\b[^<>]*/></""")


def main(most_cells: int) -> None:
    _limit_memory()
    try:
        import python_calamine as calamine
    except ImportError:
        sys.exit("import")
    data = sys.stdin.buffer.read()
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    except calamine.PasswordError:
        sys.exit("password")
    encode = json.JSONEncoder(default=str, separators=(",", ":")).encode
    cells = written = 0
    for about in book.sheets_metadata:
        if about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        if sheet.end is None:
            continue
        # calamine gives these cells as empty, so they would count as missing.
        failed = list(_failed_formulas(data, about.name))
        height = 1 + max([sheet.end[0], *(it[0] for it in failed)])
        width = 1 + max([sheet.end[1], *(it[1] for it in failed)])
        cells += height * width
        if cells > most_cells:
            sys.exit("size")
        rows = sheet.to_python(skip_empty_area=False)
        rows += [[] for _ in range(height - len(rows))]
        for it in rows:
            it += [""] * (width - len(it))
        for row, column, text in failed:
            rows[row][column] = text
        is_hidden = about.visible != calamine.SheetVisibleEnum.Visible
        merged = sheet.merged_cell_ranges or []
        print(encode({"name": about.name, "is_hidden": is_hidden, "merged": merged}))
        for it in rows:
            written += sys.stdout.write(encode(it) + "\n")
            if written > _OUTPUT_BYTES:
                sys.exit("size")


def _limit_memory() -> None:
    if sys.platform != "win32":
        import resource

        # A core dump would put the patients' rows on the disk.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        # macOS refuses this limit, and so does a system that has set a lower one.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))


def _failed_formulas(data: bytes, name: str) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error or missing result in a sheet of an .xlsx."""
    xml = _sheet_xml(data, name)
    if not _SUSPECT.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column(cell.get("r", "")) if "r" in cell.attrib else column + 1
            value, formula = cell.findtext("{*}v"), cell.findtext("{*}f")
            if cell.get("t") == "e":
                yield row, column, value or "#VALUE!"
            # Empty text is a result too.
            elif formula is not None and not value and cell.get("t") != "str":
                yield row, column, f"={formula}"
        element.clear()


def _sheet_xml(data: bytes, name: str) -> bytes:
    """A sheet's part of an .xlsx, or nothing for the other formats."""
    if not data.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = {it.replace("\\", "/").lower(): it for it in archive.namelist()}
        if "xl/workbook.xml" not in parts:
            return b""
        book = ElementTree.fromstring(archive.read(parts["xl/workbook.xml"]))
        links = ElementTree.fromstring(
            archive.read(parts["xl/_rels/workbook.xml.rels"])
        )
        sheet = next(
            it for it in book.iterfind(".//{*}sheet") if it.get("name") == name
        )
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(it.attrib["Target"] for it in links if it.get("Id") == link)
        path = posixpath.normpath(posixpath.join("/xl", target))
        return archive.read(parts[path.lstrip("/").lower()])


def _column(reference: str) -> int:
    """The column of a reference such as "AB12", from 0."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = number * 26 + ord(letter) - ord("A") + 1
    return number - 1


if __name__ == "__main__":
    main(int(sys.argv[1]))
