"""Chooses the encoding of a text file."""

import codecs
import io
import itertools
import re

from keyfold.stats._columns import Category, Columns
from keyfold.stats._reading.problems import TableError
from keyfold.stats._reading.spelling import fold_name

# UTF-32's marks come first, since one of them starts with one of UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp874", "iso8859_15", "iso8859_2", "mac_roman", "cp850", "cp852", "cp866"),
    *("koi8_r", "cp932", "euc_jp", "gb18030", "cp950", "cp949"),
]
_SAMPLE_BYTES = 2**16
_FIELD_END = re.compile('[,;\t|"\r\n]')


def detect(data: bytes, columns: Columns, origin: str) -> str:
    """The name of the codec that reads `data`."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and separators have a zero byte in UTF-16, always on the same side.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > 4 * min(even, odd) + min(len(data), 4096) // 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _is_utf8(data) else _legacy(data, columns, origin)


def detect_by_header(data: bytes, columns: Columns, origin: str) -> tuple[bytes, str]:
    """The text and its codec, chosen so that no row decides how another is read.

    Below a header that could be UTF-8, each line that is not is read as Windows-1252.
    """
    end = re.search(rb"[^\r\n][\r\n]", data)
    codec = detect(data[: end.end()] if end else data, columns, origin)
    if codec == "utf-8" and not _is_utf8(data):
        data = b"".join(
            it if _is_utf8(it) else it.decode(_LEGACY[0], "replace").encode()
            for it in data.splitlines(keepends=True)
        )
    return data, codec


def _is_utf8(data: bytes) -> bool:
    pieces = (data[at : at + 2**20] for at in range(0, len(data), 2**20))
    try:
        for _ in codecs.iterdecode(pieces, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _legacy(data: bytes, columns: Columns, origin: str) -> str:
    """The encoding that spells the most of the declared words.

    Only declared names and values are ever read as text, so they are better evidence than
    the letter frequencies on which detectors rely.
    """
    declared = list(columns)
    for column in columns.values():
        if isinstance(column, Category):
            declared += map(str, column.values)
    wanted = _words("\n".join(declared))
    if not wanted:
        return _LEGACY[0]
    lines = itertools.filterfalse(bytes.isascii, io.BytesIO(data))
    # Not split at "|", which can be the second byte of a character.
    fields = (field for line in lines for field in re.split(b'[,;\t"\r\n]', line))
    unusual = itertools.islice(itertools.filterfalse(bytes.isascii, fields), 100_000)
    # Shortest first, so that free text does not crowd out the categories.
    distinct: list[bytes] = sorted(dict.fromkeys(unusual), key=len)
    sample = b"\n".join(distinct)[:_SAMPLE_BYTES]
    spelt = {it: _words(sample.decode(it, "replace")) & wanted for it in _LEGACY}
    chosen = max(_LEGACY, key=lambda it: len(spelt[it]))
    for other, words in spelt.items():
        if len(words) == len(spelt[chosen]) and words != spelt[chosen]:
            raise TableError(
                f"{origin} may be in the encoding {chosen} or {other}, which give different"
                " values: save it as UTF-8"
            )
    return chosen


def _words(text: str) -> set[str]:
    return {fold_name(it) for it in set(_FIELD_END.split(text)) if not it.isascii()}
