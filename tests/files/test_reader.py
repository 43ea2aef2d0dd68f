import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import numpyro_levy as nl

TABLES = {
    "galaxies": pd.DataFrame({"velocity": nl.datasets.galaxies()}),
    "fans": nl.datasets.fans(),
    "coal": pd.DataFrame({"année": nl.datasets.coal()}),
    "faithful": nl.datasets.faithful(),
}
DIALECTS = [(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return nl.read_table(tmp_path / "data", **options)

    return read


@pytest.mark.parametrize("name", TABLES)
def test_every_form_gives_the_same_numbers(name, read):
    table = TABLES[name]
    forms = itertools.product(DIALECTS, ["plain", "title", "no header", "untidy"])
    endings, encodings = (
        itertools.cycle(["\n", "\r\n", "\r"]),
        itertools.cycle(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    )
    for ((separator, decimal), layout), ending, encoding in zip(
        forms, endings, encodings, strict=False
    ):
        lines = [
            separator.join(str(x).replace(".", decimal) for x in row)
            for row in table.astype(object).itertuples(index=False)
        ]
        lines = lines if layout == "no header" else [separator.join(table.columns), *lines]
        if layout == "title":
            lines = ["Measured in 1986, second survey", "", *lines]
        if layout == "untidy":
            lines = [
                " " + line.replace(separator, f" {separator} ") + " " + ending * (i % 7 == 0)
                for i, line in enumerate(lines)
            ]
        content = ending.join(lines).encode(encoding)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The file is not UTF-8")
            try:
                found = read(content)
            except ValueError as error:
                assert layout == "no header" and "one number or two" in str(error)
                found = read(
                    content, **({"decimal": ","} if decimal == "," else {"separator": ","})
                )
        np.testing.assert_array_equal(
            found.to_numpy(), table.to_numpy(), str((separator, decimal, layout))
        )
        assert layout == "no header" or list(found) == list(table)


def test_a_workbook(tmp_path):
    path = tmp_path / "fans.xlsx"
    TABLES["fans"].to_excel(path, index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(nl.read_table(path), TABLES["fans"])
    with pd.ExcelWriter(path) as book:
        for name in ("fans", "coal"):
            TABLES[name].to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="sheet="):
        nl.read_table(path)
    pd.testing.assert_frame_equal(nl.read_table(path, sheet="coal"), TABLES["coal"])


def test_no_row_is_dropped(read):
    assert read("x\n1\nNA\n3\n").x.isna().tolist() == [False, True, False]
    assert read("x\n1\n2O\n3\n").x.tolist() == ["1", "2O", "3"]
    for first in ("NA", "inf", "#DIV/0!", "about 2"):
        assert read(f"x\n{first}\n3\n").x.shape == (2,)
    assert read("a,b\nu,\nv,2\n").attrs["lines"] == (2, 3)
    assert read("sep=;\na;b\n1.234,5;2\n").a[0] == 1234.5
    assert read("date\n2020-01-03\n2020-02-04\n").shape == (2, 1)


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("", {}, "no rows"),
        ("a,b\n1,2\n3,4\n5,6\n7,8,9\n", {}, "line 5 has 3 cells"),
        ("a;b\n1,5;2.5\n", {}, "decimal mark is unclear"),
        ("1,5\n2,5\n", {}, "one number or two"),
        ("a,a\n1,2\n", {}, "twice"),
        (bytes(range(1, 9)), {}, "neither a text table"),
        ("x\n1\n2\n", {"max_bytes": 3}, "max_bytes"),
    ],
)
def test_unclear_files_are_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_nul_byte_is_named(read):
    with pytest.raises(ValueError, match="line 3 has a NUL byte"):
        read(b"name,x\nann,1\nb\0b,2\ncy,3\n" + b"di,4\n" * 20)


def test_utf_16_without_a_byte_order_mark(read):
    assert read(("名前,x\n" + "東京都の山田,1\n" * 9).encode("utf-16-le")).x.tolist() == [1] * 9
    # Every byte of these characters is also ASCII, so the file could be text with NUL bytes.
    ambiguous = ("名前,x\n" + "山田,1\n" * 9).encode("utf-16-le")
    with pytest.raises(ValueError, match="encoding='utf-16-le'"):
        read(ambiguous)
    assert read(ambiguous, encoding="utf-16-le").x.tolist() == [1] * 9


@pytest.mark.parametrize("units", ["s,m/s2", "(s),", ",%", "[s],[s]"])
def test_a_row_of_units(read, units):
    with pytest.warns(UserWarning, match="Line 2 .* units"):
        table = read(f"time,speed\n{units}\n1,2.5\n3,4\n")
    assert table.to_numpy().tolist() == [[1, 2.5], [3, 4]] and table.attrs["lines"] == (3, 4)
    assert ",".join(table.attrs["units"].values()) == units


def test_numbers_in_other_characters_and_a_stray_word(read):
    assert read("x,名\n１２．５,Ａ\n－３,b\n٤٫٥,c\n").to_numpy().tolist() == [
        [12.5, "Ａ"],
        [-3, "b"],
        [4.5, "c"],
    ]
    with pytest.warns(UserWarning, match='"x" stays text, because line 2 has "unknown"'):
        assert len(read("name,x\nann,unknown\nbob,1\ncy,2\n")) == 3


def test_serial_dates_are_converted_or_pointed_out(read):
    days = "".join(f"{45306 + 40 * k},{k}\n" for k in range(5))
    for name in ("visit date", "visitDate", "DOB"):
        with pytest.warns(UserWarning, match="read as a spreadsheet's dates"):
            assert read(f"{name},x\n{days}")[name][1] == "2024-02-24"
    with pytest.warns(UserWarning, match='rename it "visit date"'):
        assert read(f"visit,x\n{days}").visit[1] == 45346


@pytest.mark.parametrize(
    "content, shape, warning",
    [
        (
            "# by me, in May\n# more\nsource,target\na,b\n# again\nb,c\n",
            (2, 2),
            "Line [15] .* comment",
        ),
        ("x;y\n1,5;2\n2,5;3\n\nSource: me\n", (2, 2), "Line 5 .* note"),
        ("a,b\n1,2\n,\n3,4\n,\n", (3, 2), "Line 5 .* empty row"),
        ("name,x\nann,1\nbob,2\nmean,7\n", (3, 2), "Line 4 .* no sum or mean"),
        ("a,b;c\nu,v;w\nx,y;z\n", (2, 2), "also be cut at ';'"),
        ("town,2019,2020\na,1,2\nb,3,4\nc,2,2\n", (3, 3), "read as the header"),
    ],
)
def test_every_line_is_accounted_for(read, content, shape, warning):
    with pytest.warns(UserWarning) as notes:
        assert read(content).shape == shape
    assert any(re.search(warning, str(x.message)) for x in notes)


@pytest.mark.parametrize("rows", [3, 30_000])
@pytest.mark.parametrize("name", ["Müller", "José", "Åsa", "5 €", "O\u2019Neil"])
def test_one_accented_name_in_every_encoding(name, rows, read):
    text = "name;x\r\n" + "".join(f"a{i};{i}\r\n" for i in range(rows)) + f"{name};7\r\n"
    orders = [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
    for encoding in ["utf-8", "utf-8-sig", *orders]:
        table = read(text.encode(encoding))
        assert table.name.iloc[-1] == name and encoding[:5].upper() in table.attrs["notes"][0]
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        assert read(text.encode("cp1252")).name.iloc[-1] == name
    assert read("a\nИван\n".encode("cp1251"), encoding="cp1251", header=True).a[0] == "Иван"
