"""Declared columns, and the reading of a site's table. Expected values are written by hand."""

import datetime
import gzip
import io
import json
import random
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from keyfold.errors import FileError, SettingError
from keyfold.stats import _columns
from keyfold.stats._table import TableError, read

NAN = float("nan")


def number(least=0, most=10**7):
    return {"type": "number", "min": least, "max": most}


def category(*values):
    return {"type": "category", "values": list(values)}


def declare(**columns):
    return _columns.parse(columns)


COLUMNS = declare(age=number(0, 120), home_town=category("Zürich", "Bern"))
CLEAN = pd.DataFrame(
    {
        "age": [34.5, NAN, 71],
        "home_town": pd.Categorical(["Zürich", "Bern", None], ["Zürich", "Bern"]),
    }
)
TEXT = "id,age,home_town\nP1,34.5,Zürich\nP2,,Bern\nP3,71,\n"
ROWS = [
    ["id", "age", "home_town"],
    ["P1", 34.5, "Zürich"],
    ["P2", None, "Bern"],
    ["P3", 71, None],
]


def saved(content, name="site.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def xlsx(change=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(sheet)
    book.save("site.xlsx")
    return "site.xlsx"


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(at, column, cell)
    book.save("site.xls")
    return "site.xls"


def ods(rows):
    def cell(it):
        if isinstance(it, str):
            return f'<table:table-cell office:value-type="string"><text:p>{it}</text:p></table:table-cell>'
        value = "" if it is None else f'office:value-type="float" office:value="{it}"'
        return f"<table:table-cell {value}/>"

    body = "".join(
        f"<table:table-row>{''.join(map(cell, it))}</table:table-row>" for it in rows
    )
    with zipfile.ZipFile("site.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr(
            "content.xml", f'<table:table table:name="data">{body}</table:table>'
        )
    return "site.ods"


def parquet(rows):
    pd.DataFrame(rows[1:], columns=rows[0]).to_parquet("site.parquet")
    return "site.parquet"


def column_file(cells, separator=";"):
    lines = [
        f"id{separator}x",
        *(f'{at}{separator}"{it}"' for at, it in enumerate(cells)),
    ]
    return saved("\n".join(lines))


def listed(source, column):
    return [None if pd.isna(it) else it for it in read(source, declare(x=column))["x"]]


def refusal(source, columns=COLUMNS):
    with pytest.raises(TableError) as caught:
        read(source, columns)
    return str(caught.value)


def assert_clean(source):
    pd.testing.assert_frame_equal(read(source, COLUMNS), CLEAN, check_index_type=True)


def test_columns_keep_their_order_and_types_through_sorted_json():
    columns = declare(z=number(-1, 2.5), a=category("x", 2, True))
    sent = json.dumps(_columns.to_json(columns), sort_keys=True)
    assert repr(list(_columns.from_json(json.loads(sent)).values())) == (
        "[Number(name='z', min=-1.0, max=2.5), Category(name='a', values=('x', 2, True))]"
    )


@pytest.mark.parametrize(
    ("declared", "cause"),
    [
        (["age"], "must be a dict"),
        ({}, "from 1 to 200 columns"),
        ({f"c{it}": number() for it in range(201)}, "from 1 to 200 columns"),
        ({"a" * 101: number()}, "1 to 100 characters"),
        ({"a\nb": number()}, "control character"),
        ({"Heart rate": number(), "heart_rate": number()}, "but for case or spacing"),
        ({"a": "number"}, "needs the type"),
        ({"a": {"type": "number", "min": 0}}, "lacks 'max'"),
        ({"a": number() | {"unit": "kg"}}, "unknown key 'unit'"),
        ({"a": number(1, 1)}, "less than max"),
        *(
            ({"a": number(0, it)}, "must be a number")
            for it in (NAN, 10**400, "1", True)
        ),
        ({"a": {"type": "category", "values": "fm"}}, "must be a list"),
        ({"a": category(*range(201))}, "from 1 to 200 values"),
        ({"a": category(1.5)}, "whole number"),
        ({"a": category(" ")}, "not blank"),
        *(
            ({"a": category(*it)}, "keep one")
            for it in [("f", "F "), (1, "1"), (1, True), ("é", "e\u0301")]
        ),
    ],
)
def test_a_bad_declaration_is_refused(declared, cause):
    with pytest.raises(SettingError, match=cause):
        _columns.parse(declared)


@pytest.mark.parametrize(
    "data",
    [None, {}, [], [1], [{}], [{"name": []}], [{"name": "a", "type": []}]]
    + [[{"name": "a"} | number()] * 2, [{"name": "a"} | category([1])]],
)
def test_a_servers_columns_are_checked(data):
    with pytest.raises(SettingError):
        _columns.from_json(data)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(TEXT.replace(",", it) for it in [";", "\t", "|", ", "]),
        *(
            TEXT.replace("\n", it)
            for it in ["\r\n", "\r", "\r\r\n", ",\n", "\n,,\n \n"]
        ),
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("34.5", '"34,5"'),
        TEXT.replace("\n", ",\n").replace(",\n", "\n", 1),
        "sep=:\n" + TEXT.replace(",", ":"),
        "Export; by age, 2024\n\nWard,3\n" + TEXT,
        TEXT.replace("P1", '"P1, ""the\nfirst"""'),
        TEXT.replace("age,home_town", " AGE ,Home\u00a0Town").replace("Bern", " BERN"),
        TEXT.replace("ü", "u\u0308"),
        TEXT.replace(",,", ",N/A,").replace("71,", "71,null"),
        TEXT.rstrip() + "\x1a",
        *(TEXT.encode(it) for it in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
        *(TEXT.encode(it) for it in ["utf-32", "cp1252", "mac_roman", "cp850"]),
    ],
)
def test_a_csv_file_gives_the_clean_table(content):
    assert_clean(saved(content))


@pytest.mark.parametrize(
    ("encoding", "values"),
    [
        ("cp1251", ["м", "ж"]),
        ("koi8_r", ["м", "ж"]),
        ("cp1250", ["Łódź", "Plzeň"]),
        ("cp932", ["男", "女"]),
        ("gb18030", ["男", "女"]),
    ],
)
def test_the_declared_values_choose_the_encoding(encoding, values):
    assert (
        listed(saved("\n".join(["x", *values]).encode(encoding)), category(*values))
        == values
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "site.csv is empty"),
        ("id,age\nP1,3\n", "site.csv, row 1 has no column 'home_town'"),
        (TEXT.replace("id", "Age"), "has 'age' twice, as columns 1 and 2"),
        (
            "Title\n\n" + TEXT.replace("71", "171"),
            "row 6, column 'age': '171' is outside",
        ),
        ("sep=,\n" + TEXT.replace("71", "x"), "row 4 (line 5), column 'age'"),
        (
            TEXT.replace("P1", '"P\n1"').replace("71", "x"),
            "row 4 (line 5), column 'age'",
        ),
        (TEXT.replace("71", "2024-01-02"), "'2024-01-02' is a date"),
        (TEXT.replace("71", "1.2.24"), "is a date"),
        (TEXT.replace("71", "-inf"), "is infinite"),
        (TEXT.replace("71", "1e999"), "is infinite"),
        (TEXT.replace("71", "=1+1"), "never evaluated"),
        (
            TEXT.replace("Bern", "Basel"),
            "row 3, column 'home_town': 'Basel' is not one",
        ),
        (TEXT.replace("34.5", "34,5"), "row 2 has 4 cells, and the header has 3"),
        (TEXT.replace("71,", "71"), "row 4 has 2 cells, and the header has 3"),
        (
            "home_town,age,id\nBern,1,P1\nBern,2,5,\n",
            "row 3 has 4 cells, and row 2 has 3",
        ),
        (TEXT.replace("P2", '"P2'), "row 3 has a quote that is not closed"),
        (
            'age,home_town,note\n1,Bern,"\n2,Bern,"\n',
            "row 2 has a quote that makes one",
        ),
        (TEXT + "Total,105.5,\n", "row 5 is labelled like a row of totals"),
        (TEXT + "Mean:,52.75,Bern\n", "row 5 is labelled like a row of totals"),
        (TEXT + "P4,1,Bern\n,106.5,\n", "row 6 holds the sums"),
        (TEXT + "Printed on Monday,,\n", "row 5 has text in one cell only"),
        (TEXT + TEXT, "row 5, column 'age': 'age' repeats the header"),
        ("P0,3,Bern\n" + TEXT, "row 1 looks like a record"),
        (TEXT + "\0", "zero byte in line 5"),
        ("<html><table>", "is HTML"),
        (gzip.compress(TEXT.encode()), "is compressed"),
    ],
)
def test_a_doubtful_csv_file_is_refused(content, message):
    assert message in refusal(saved(content))


def test_total_can_be_data():
    text = "resection,age,home_town\ntotal,1,Bern\npartial,2,Bern\ntotal,4,Bern\n"
    assert list(read(saved(text), COLUMNS)["age"]) == [1, 2, 4]


def test_a_message_is_short_and_quotes_no_undeclared_cell():
    message = refusal(
        saved("surname,age,home_town\nMeier,\x1b" + "9" * 999 + ",Bern\n")
    )
    assert len(message) < 250 and message.isprintable()
    message += refusal(saved("surname,age\nMeier,1\n")) + refusal(saved("Meier,1\n"))
    message += refusal(pd.DataFrame({"age": -1, "home_town": "Bern"}, index=["Meier"]))
    assert "Meier" not in message and "surname" not in message


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "1,234"], [1234.5, 1234, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["７０．５", "－１"], [70.5, -1]),
        (["1,234", "2,5"], [1.234, 2.5]),
        (["0,123", "1234,567", "1.5"], [0.123, 1234.567, 1.5]),
        (["1 234", "1\u202f234,5", "1'234.5"], [1234, 1234.5, 1234.5]),
        (["+1", "\u22122", " 1,5E+3 ", ".5", "5.", "007"], [1, -2, 1500, 0.5, 5, 7]),
        (["", "NA", "#N/A", ".", "-", "NULL", "nan", "\\N"], [None] * 8),
    ],
)
def test_numbers_are_read_as_people_write_them(cells, expected):
    assert listed(column_file(cells), number(-10)) == expected


@pytest.mark.parametrize(
    "cells",
    [["1,234", "7"], ["1.234", "7"], ["1.234", "2,5"], ["1,234", "2,5", "1,234.5"]],
)
def test_three_digits_after_a_mark_are_ambiguous(cells):
    message = refusal(column_file(cells), declare(x=number()))
    assert f"row 2, column 'x': '{cells[0]}' may be 1.234 or 1234" in message


def test_what_else_shows_that_a_mark_is_decimal():
    assert listed(column_file(["1.234", "7"], ","), number()) == [1.234, 7]
    assert listed(column_file(["3,250", "2,980"]), number(0, 10)) == [3.25, 2.98]
    both = declare(x=number(), y=number())
    assert read(saved("x;y\n1,234;2,5"), both)["x"][0] == 1.234
    assert "may be" in refusal(saved("x;y\n1.234;2,5"), both)
    assert "may be" in refusal(saved('x,y\n1.234,"2,5"'), both)
    assert listed(saved("x\n1,5\n2\n"), number()) == [1.5, 2]


@pytest.mark.parametrize(
    "cell",
    ["<5", "5%", "5 kg", "1 2", "1,2,3", "1_0", "0x10", "10²", "(5)", "5-", "TRUE"],
)
def test_what_is_nearly_a_number_is_refused(cell):
    assert "is not a number" in refusal(column_file([cell]), declare(x=number()))


@pytest.mark.parametrize(
    ("values", "cells", "expected"),
    [
        ([1, 2], ["1.0", "2,0", "02", 1.0, Decimal(2)], [1, 2, 2, 1, 2]),
        ([0, 1], [True, "FALSE"], [1, 0]),
        (
            [True, False],
            ["TRUE", "falsch", "Yes", 0, "1"],
            [True, False, True, False, True],
        ),
        (
            ["none", "NA"],
            ["None", "na", "null", "", None],
            ["none", "NA", None, None, None],
        ),
        (["01", "2.50"], [1, 2.5, "2,50"], ["01", "2.50", "2.50"]),
        (["A+", "A-", "A"], ["a \u2212", "a", "A +"], ["A-", "A", "A+"]),
    ],
)
def test_categories_are_matched(values, cells, expected):
    assert listed(pd.DataFrame({"x": cells}), category(*values)) == expected


@pytest.mark.parametrize(
    ("values", "cell", "message"),
    [
        (["1.1", "1.10"], 1.1, "may be '1.1' or '1.10'"),
        ([1, 1000], "1.000", "may be 1 or 1000"),
        (["250.0"], "250.00", "is not one of"),
        ([1, 2], 1.5, "is not one of"),
        ([12], "1 2", "is not one of"),
    ],
)
def test_a_doubtful_category_is_refused(values, cell, message):
    assert message in refusal(pd.DataFrame({"x": [cell]}), declare(x=category(*values)))


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_a_dataframe_gives_the_clean_table_and_is_not_changed(dtype):
    cells = {
        "Home Town": ["zürich", "Bern", None],
        7: ["", "", ""],
        "AGE": ["34.5", None, "71"],
    }
    frame = pd.DataFrame(cells, index=[5, 5, 2], dtype=dtype)
    before = frame.copy()
    assert_clean(frame)
    assert_clean(frame.set_index("AGE"))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", [object, "float32", "Float64", "double[pyarrow]"])
def test_any_type_of_number_becomes_float64(dtype):
    assert_clean(CLEAN.astype({"age": dtype}))


def test_a_float64_column_is_not_copied():
    assert np.shares_memory(
        read(CLEAN, COLUMNS)["age"].to_numpy(), CLEAN["age"].to_numpy()
    )


def test_edges_of_a_dataframe():
    assert listed(pd.DataFrame({"x": np.float32([0.1])}), number(0, 0.1)) == [0.1]
    assert listed(pd.DataFrame({"x": [True, False]}), number(0, 1)) == [1, 0]
    assert listed(pd.DataFrame({"x": np.array([2], ">f8")}), category(1, 2)) == [2]
    unused = pd.Categorical(["b"], ["a", "b"])
    assert listed(pd.DataFrame({"x": unused}), category("b")) == ["b"]
    dates = CLEAN.assign(age=pd.to_datetime([None, "2024-01-02", None]))
    assert "row 2 (iloc[1]), column 'age': '2024-01-02 00:00:00' is a date" in refusal(
        dates
    )
    assert "inf is infinite" in refusal(CLEAN.assign(age=np.inf))
    assert "not list" in refusal([1])


@pytest.mark.parametrize("write", [lambda it: xlsx(data=it), xls, ods, parquet])
def test_other_formats_give_the_clean_table_whatever_their_name(write):
    assert_clean(Path(write(ROWS)).rename("site.csv"))
    assert read(write(ROWS[:1]), COLUMNS).shape == (0, 2)


def test_the_sheet_with_the_columns_is_read():
    rows = [[], ["Ward 3"], *([None, *it] for it in ROWS)]
    assert_clean(xlsx(empty=[], notes=[["age", "in years"]], data=rows))
    assert "both sheet 'a' and sheet 'b'" in refusal(xlsx(a=ROWS, b=ROWS))


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        (datetime.date(2024, 1, 2), "'2024-01-02' is a date"),
        (datetime.timedelta(hours=30), "'1 day, 6:00:00' is a date or a time"),
        (True, "True is not a number"),
        ("1,234", "'1,234' may be"),
        ("=1+1", "'=1+1' is a formula"),
        ("#DIV/0!", "'#DIV/0!' is not a number"),
    ],
)
def test_a_doubtful_cell_of_a_sheet_is_refused(cell, message):
    rows = [[], *ROWS, ["P4", "7", "Bern"], ["P5", cell, "Bern"]]
    assert f"site.xlsx, sheet 'data', row 7, column 'age': {message}" in refusal(
        xlsx(data=rows)
    )


def test_merged_cells_are_not_taken_for_missing():
    path = xlsx(lambda it: it.merge_cells("B2:B3"), data=ROWS)
    assert "row 2, column 'age' is merged" in refusal(path)


def test_parquet_types():
    cells = {
        "age": [Decimal("34.5"), None, Decimal(71)],
        "home_town": ["Zürich", "Bern", None],
    }
    pq.write_table(
        pa.table(cells | {"other": [[1], [], None]}), "a.parquet", row_group_size=2
    )
    assert_clean("a.parquet")
    pq.write_table(pa.table(cells | {"age": [datetime.date.min] * 3}), "a.parquet")
    assert "column 'age' holds dates" in refusal("a.parquet")


def test_a_parquet_footer_with_the_wrong_type_for_a_column_does_not_abort():
    data = Path(parquet(ROWS)).read_bytes()
    # In Thrift, the physical types BYTE_ARRAY and DOUBLE in a column's metadata.
    text, double = b"\x1c\x15\x0c", b"\x1c\x15\x0a"
    assert text in data
    read_or_refuse(saved(data.replace(text, double)))


@pytest.mark.parametrize("path", ["absent.csv", ".", "a\0b"])
def test_a_file_that_cannot_be_opened(path):
    with pytest.raises(FileError, match="cannot read"):
        read(path, COLUMNS)


def test_limits():
    with open("sparse.csv", "wb") as file:
        file.truncate(2**30 + 1)
    assert "limit of 1,073,741,824 bytes" in refusal("sparse.csv")
    assert "limit of 10,000,000 rows" in refusal(saved("\n" * 21_000_000))
    assert "line 1 is longer" in refusal(saved("," * 2**21))
    nulls = pa.nulls(10_000_001)
    pq.write_table(pa.table({"age": nulls, "home_town": nulls}), "long.parquet")
    assert "limit of 10,000,000 rows" in refusal("long.parquet")
    assert "cells" in refusal(xlsx(lambda it: it.cell(2**20, 2**14, 1), data=ROWS))
    with zipfile.ZipFile(xlsx(data=ROWS), "a") as archive:
        archive.writestr("padding", "")
        archive.getinfo("padding").file_size = 2**31
    assert "unpacks to" in refusal("site.xlsx")


def read_or_refuse(source):
    try:
        table = read(source, COLUMNS)
    except TableError as error:
        assert str(error).isprintable()
    else:
        assert table.dtypes.equals(CLEAN.dtypes)
        assert table["age"].dropna().between(0, 120).all()


def damaged(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(data))
        piece = chance.choice(
            [chance.randbytes(1), *(bytes([it]) for it in b'",;\n\r.e-\xff')]
        )
        data[at : at + chance.choice([0, 1, 1, 1, 4])] = piece
    return bytes(data)


def test_no_damaged_file_crashes():
    chance = random.Random(1)
    samples = [(TEXT.encode(), 300), (TEXT.encode("utf-16"), 50)]
    for path, count in [(parquet(ROWS), 200), (xls(ROWS), 5), (xlsx(data=ROWS), 5)]:
        samples.append((Path(path).read_bytes(), count))
    for data, count in samples:
        for _ in range(count):
            read_or_refuse(saved(damaged(data, chance)))


def test_no_object_in_a_dataframe_crashes():
    chance = random.Random(2)
    odd = [
        None,
        pd.NA,
        pd.NaT,
        NAN,
        np.inf,
        10**5000,
        1j,
        True,
        b"\xff",
        "\ud800",
        "1\0",
        "",
    ]
    odd += [
        [1],
        {},
        np.zeros(2),
        Decimal("sNaN"),
        np.timedelta64(1, "D"),
        io.StringIO(),
    ]
    odd += [np.float16(1), np.uint64(2**63), 3, "3", "Bern", datetime.time()]
    for _ in range(400):
        cells = pd.Series([chance.choice(odd) for _ in range(3)], dtype=object)
        if chance.random() < 0.5:
            cells = cells.iloc[[0, 0, 0]].reset_index(drop=True)
        read_or_refuse(CLEAN.assign(**{chance.choice(list(COLUMNS)): cells}))


def test_random_numbers_survive_any_dialect():
    chance = random.Random(3)
    for _ in range(60):
        cents = [chance.randrange(10 ** chance.randint(1, 9)) for _ in range(20)]
        thousands, decimal = chance.choice(
            [",.", ".,", " ,", "'.", ("", ","), ("", ".")]
        )
        marks = str.maketrans({",": thousands, ".": decimal})
        cells = [f"{it // 100:,}.{it % 100:02}".translate(marks) for it in cents]
        path = column_file(cells, chance.choice(",;\t|"))
        assert listed(path, number()) == [it / 100 for it in cents]
