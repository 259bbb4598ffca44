"""Reads the declared columns of a Parquet file."""

import pandas as pd
import pyarrow as pa  # type: ignore[import-untyped]
import pyarrow.parquet as pq  # type: ignore[import-untyped]

from keyfold.stats._columns import Columns
from keyfold.stats._reading import header
from keyfold.stats._reading.cells import Cells, RawTable
from keyfold.stats._reading.problems import TableError, check_rows, check_unpacked


def read(data: bytes, columns: Columns, origin: str, is_private: bool) -> RawTable:
    """Undeclared columns are not unpacked, and pandas' own metadata is not used."""
    try:
        cells = _cells(data, columns, origin, is_private)
    except TableError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, OverflowError):
        raise TableError(
            f"{origin} is damaged, encrypted or cut short: export the Parquet file again"
        ) from None
    return RawTable(cells, lambda it: f"{origin}, row {it + 1}", decimal_point=True)


def _cells(
    data: bytes, columns: Columns, origin: str, is_private: bool
) -> dict[str, Cells]:
    file = pq.ParquetFile(pa.BufferReader(data))
    schema, metadata = file.schema_arrow, file.metadata
    positions = header.match(schema.names, columns).positions(origin)
    fields = {name: schema.field(position) for name, position in positions.items()}
    for name, field in fields.items():
        if not _is_plain(field.type):
            raise TableError(
                f"{origin}, column {name!r} holds dates, times or nested values: export it"
                " as numbers or text"
            )
    stored = [field.name for field in fields.values()]
    groups = [metadata.row_group(it) for it in range(metadata.num_row_groups)]
    check_rows(origin, sum(group.num_rows for group in groups), len(columns))
    # Not the declared columns' own sizes: pyarrow aborts on a damaged column's metadata.
    check_unpacked(origin, sum(group.total_byte_size for group in groups))
    # As dictionaries, a text that many rows share is unpacked once.
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=stored).read(stored)
    table.validate(full=True)
    if table.num_rows != metadata.num_rows:
        raise ValueError("rows are missing")
    # One null would otherwise make floats of a column's integers, and so merge long ids.
    return {
        name: pd.Series(table[field.name].to_pandas(integer_object_nulls=is_private))
        for name, field in fields.items()
    }


def _is_plain(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    is_extension = isinstance(kind, pa.BaseExtensionType)
    return not (is_extension or pa.types.is_nested(kind) or pa.types.is_temporal(kind))
