"""The steps by which `_table.read` turns a file or a DataFrame into declared columns."""
