"""Small files of the kinds that lose or change cells. All their values are made up."""

from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import numpyro_levy as nl
from numpyro_levy.files.reader import read_sheet
from numpyro_levy.files.writing import write_back

CASES = Path(__file__).with_name("cases")


@pytest.mark.parametrize("name", ["stale_dimension", "short_rows", "far_formatted_cell"])
def test_a_workbook_keeps_all_its_rows(name):
    assert len(nl.read_table(CASES / f"{name}.xlsx")) == 60


@pytest.mark.parametrize(
    ("name", "message"), [("unclosed_quote.csv", "line 2"), ("damaged.xlsx", "damaged")]
)
def test_a_broken_file_is_named_as_such(name, message):
    with pytest.raises(ValueError, match=message):
        nl.read_table(CASES / name)


def test_what_is_no_data_gives_a_warning():
    with pytest.warns(UserWarning, match="Total"):
        nl.read_table(CASES / "total_row.csv")


def test_an_undeclared_sentinel_is_refused():
    with pytest.raises(ValueError, match="-999"):
        nl.EncodedTable(nl.read_table(CASES / "sentinel.csv"))


def test_a_declared_sentinel_and_money_are_numbers():
    assert nl.read_table(CASES / "sentinel.csv", missing=["-999"]).min().min() > -999
    assert len(nl.read_table(CASES / "money.csv").select_dtypes(exclude="number").columns) == 0


@pytest.mark.parametrize("name", ["month_names", "clock_times"])
def test_dates_with_spaces_are_one_column(name):
    assert nl.read_table(CASES / f"{name}.csv").shape[1] == 1


def cells(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, dtype=str, keep_default_na=False, header=None).to_numpy().tolist()
    return [
        [(x.value, x.number_format) for x in row]
        for row in openpyxl.load_workbook(path, data_only=True).active
    ]


@pytest.mark.parametrize("name", ["identifiers.csv", "identifiers.xlsx"])
def test_cells_come_back_as_they_were(name, tmp_path):
    write_back(read_sheet(CASES / name), {}, {}, tmp_path / name)
    expected = cells(CASES / name)
    if name.endswith(".csv"):  # A spreadsheet would run this one.
        expected = [["'+1 pt" if x == "+1 pt" else x for x in row] for row in expected]
    assert cells(tmp_path / name) == expected


def test_a_control_character_fits_in_a_workbook(tmp_path):
    sheet = read_sheet(CASES / "control_character.csv")
    write_back(sheet, {}, {}, tmp_path / "o.xlsx")
    assert len(cells(tmp_path / "o.xlsx")) == len(sheet.table) + 1
