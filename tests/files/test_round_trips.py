"""What the standard libraries write comes back whole."""

import csv
import datetime
import gzip
import json
import sys
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import numpyro_levy as nl
from numpyro_levy.files.formats import as_matrix
from numpyro_levy.files.reader import read_sheet
from numpyro_levy.files.writing import write_back

PIECES = [
    *",;|\t\"\n '#%",
    "\r\n",
    ", ",
    "; ",
    "a",
    "Book",
    "é",
    "語",
    "7",
    "1.5",
    "1,5",
    "2020-01-02",
]
RAW = st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join)
CELLS = RAW.map(str.strip).filter(bool)
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
pytestmark = pytest.mark.filterwarnings("ignore:Column .* stays text")


@st.composite
def tables(draw, cells=CELLS):
    size, kinds = (
        draw(st.integers(3, 8)),
        draw(st.lists(st.sampled_from("tttif"), min_size=1, max_size=4)),
    )
    each = {"t": cells, "i": st.integers(-(2**59), 2**59), "f": st.floats(-1e9, 1e9, width=32)}
    columns = [draw(st.lists(each[kind], min_size=size, max_size=size)) for kind in kinds]
    # One word makes a column text. It comes late, so that the first rows can be anything.
    columns = [
        [*x[:-1], "word"] if kind == "t" else x for x, kind in zip(columns, kinds, strict=True)
    ]
    return pd.DataFrame({f"name{j}": column for j, column in enumerate(columns)})


def assert_whole(path, table, **options):
    found = nl.read_table(path, **options)
    assert found.to_dict("list") == table.to_dict("list"), path.read_bytes()[:400]


@seeded
@given(tables(), st.sampled_from(",\t;"), st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
def test_pandas_csv(tmp_path, table, separator, quoting):
    separator = separator if table.shape[1] > 1 else ","
    table.to_csv(tmp_path / "t.csv", index=False, sep=separator, quoting=quoting)
    assert_whole(tmp_path / "t.csv", table, decimal="." if separator == ";" else None)


@seeded
@given(tables(RAW))
def test_the_output_holds_every_cell(tmp_path, table):
    rows = [list(table), *table.astype(str).to_numpy().tolist()]
    with open(tmp_path / "t.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        write_back(read_sheet(tmp_path / "t.csv"), {}, {}, tmp_path / "o.csv")
    with open(tmp_path / "o.csv", newline="", encoding="utf-8-sig") as file:
        assert list(csv.reader(file)) == rows or "apostrophe" in str(notes[-1].message)


@settings(seeded, max_examples=30)
@given(tables(), st.sampled_from(["xlsx", "parquet", "jsonl", "csv.gz"]))
def test_typed_formats(tmp_path, table, ending):
    path = tmp_path / f"t.{ending}"
    if ending == "xlsx":
        table = table.replace("\r", "", regex=True).map(
            lambda x: x if isinstance(x, str) else x % 512 // 1
        )
        table.to_excel(path, index=False)
    elif ending == "jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in table.to_dict("records")))
    else:
        (table.to_parquet if ending == "parquet" else table.to_csv)(path, index=False)
    assert_whole(path, table)


@settings(seeded, max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
def test_matrix_market(tmp_path, seed, is_symmetric):
    matrix = np.random.default_rng(seed).poisson(0.7, (6, 6))
    matrix = matrix + matrix.T * is_symmetric
    scipy.io.mmwrite(tmp_path / "m.mtx", sparse.coo_array(matrix))
    np.testing.assert_array_equal(as_matrix(nl.read_table(tmp_path / "m.mtx")).toarray(), matrix)


@settings(seeded, max_examples=20)
@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, max_size=8))
def test_graphml(tmp_path, pairs):
    nx.write_graphml(nx.MultiDiGraph(pairs), tmp_path / "g.graphml")
    found = nl.read_table(tmp_path / "g.graphml")
    assert sorted(zip(found.source, found.target, strict=True)) == sorted(pairs)


def test_a_workbook_s_types_merged_labels_and_formulas(tmp_path):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 1, 2)
    rows = [["north", "007", 1.234, day, True], [None, "1.10", 5.678, day, "=1+1"]]
    for row in [["site", "code", "x", "when", "flag"], *rows]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.save(tmp_path / "b.xlsx")
    with pytest.warns(UserWarning, match="no saved value.*1, in E3"):
        found = nl.read_table(tmp_path / "b.xlsx")
    assert found.iloc[1, :4].tolist() == ["north", "1.10", 5.678, day] and found.code[0] == "007"
    assert found.when.dtype.kind == "M" and found.flag[0] is True


def test_a_long_cell_is_read_and_a_workbook_says_that_it_cuts_it(tmp_path):
    table = pd.DataFrame({"text": ["word " * 10**5 + "end", "b"], "x": [1, 2]})
    table.to_csv(tmp_path / "t.csv", index=False)
    assert_whole(tmp_path / "t.csv", table)
    with pytest.warns(UserWarning, match="A2 has 500,003 characters"):
        write_back(read_sheet(tmp_path / "t.csv"), {}, {}, tmp_path / "o.xlsx")


def test_a_folder_of_texts(tmp_path):
    (tmp_path / "a.txt").write_text("one, two\nthree")
    (tmp_path / "b.txt.gz").write_bytes(gzip.compress(b"four"))
    (tmp_path / "c.png").write_bytes(bytes(range(9)))
    with pytest.warns(UserWarning, match="c.png was set aside"):
        assert nl.read_table(tmp_path).text.tolist() == ["one, two\nthree", "four"]


def test_a_compressed_file_is_held_to_the_limit(tmp_path):
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"1\n" * 10**6))
    with pytest.raises(ValueError, match="unpacks .* max_bytes"):
        nl.read_table(tmp_path / "t.gz", max_bytes=10**5)


def test_a_missing_library_gives_the_line_to_install_it(tmp_path, monkeypatch):
    nx.write_graphml(nx.path_graph(3), tmp_path / "g.graphml")
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match=r"pip install .numpyro-levy\[graphml\]"):
        nl.read_table(tmp_path / "g.graphml")


@pytest.mark.parametrize("index", [True, False])
def test_pandas_own_column_numbers_are_a_header(tmp_path, index):
    pd.DataFrame(np.arange(12).reshape(4, 3) / 8).to_csv(tmp_path / "t.csv", index=index)
    assert nl.read_table(tmp_path / "t.csv").shape == (4, 3 + index)
