import datetime
import io
import re
import zipfile

import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = [[5.5, -2, 1200], [1, 3.25, 0]]
TABLE = [[None, "x", "y", "z"], ["a", *MATRIX[0]], ["b", *MATRIX[1]]]
FORMULAS = [[5, 2], ["=A1+1", "=B1-2"], [1, 3]]


@pytest.mark.parametrize(
    "rows",
    [
        MATRIX,
        TABLE,
        [["Payoffs"], [], *([None, *row] for row in TABLE), [None, "# a note"]],
        [["5,5", "−2", 1200], [1, "13/4", " 0 "]],
    ],
)
def test_a_sheet_is_read_like_any_table(read, workbook, rows):
    assert read(workbook(rows), "game.XLSX").matrix.tolist() == MATRIX


def test_pandas_numeric_labels_stay_whole_numbers(read):
    pd.DataFrame(MATRIX).to_excel(file := io.BytesIO())
    game = read(file.getvalue(), "game.xlsx")
    assert (game.matrix.tolist(), game.defender_actions) == (MATRIX, ("0", "1", "2"))


def test_notes_and_hidden_sheets_are_passed_over(read, workbook):
    data = workbook(Notes=[["Read me"]], Payoffs=TABLE, Old=[[1, 2], [3, 4]], hidden=["Old"])
    assert read(data, "game.xlsx").matrix.tolist() == MATRIX


def test_two_tables_need_the_sheet_option(read, workbook):
    data = workbook(Old=[[1, 2], [3, 4]], New=TABLE)
    with pytest.raises(ValueError, match=r"'Old', 'New' all hold such a table.*--sheet"):
        read(data, "game.xlsx")
    assert read(data, "game.xlsx", sheet="new").matrix.tolist() == MATRIX
    with pytest.raises(ValueError, match=r"unknown sheet 'Newer'.*Old, New"):
        read(data, "game.xlsx", sheet="Newer")


def test_a_sheet_of_formulas_is_not_passed_over_for_the_one_with_their_inputs(read, workbook):
    data = workbook(Inputs=[[1, 2], [3, 4]], Game=[["=Inputs!A1", "=1"], ["=2", "=3"]])
    with pytest.raises(ValueError, match="--sheet"):
        read(data, "game.xlsx")


def test_a_sheet_with_a_few_numbers_is_passed_over(read, workbook, caplog):
    assert read(workbook(Notes=[["Year", 2024]], Game=TABLE), "game.xlsx").shape == (2, 3)
    assert "read the sheet 'Game'" in caplog.text


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["#DIV/0!", "#N/A"], "'#DIV/0!' is not a number"),
        ([True, False], "'True' is not a number"),
        ([datetime.date(2024, 1, 3)] * 2, "for a date"),
        (["=1+1", "=2+2"], "'=1\\+1'.*no stored value"),
    ],
)
@pytest.mark.parametrize("at", [0, 1, 2])
def test_a_whole_row_that_is_not_numbers_does_not_vanish(read, workbook, row, message, at):
    rows = [[5, 2], [1, 3]]
    rows.insert(at, row)
    with pytest.raises(ValueError, match=f"sheet 'Payoffs': cell A{at + 1}: .*{message}"):
        read(workbook(rows), "game.xlsx")


def stored(xml, *values):
    for value in values:
        xml = re.sub(r"<v\s*/>|<v></v>", f"<v>{value}</v>", xml, count=1)
    return xml


def test_a_formulas_stored_value_is_read(read, workbook):
    data = workbook(FORMULAS, edit=lambda xml: stored(xml, 6, 0).replace('fullCalcOnLoad="1"', ""))
    assert read(data, "game.xlsx").matrix.tolist() == [[5, 2], [6, 0], [1, 3]]


def test_the_zeros_that_xlsxwriter_stores_for_formulas_are_not_payoffs(read, workbook):
    with pytest.raises(ValueError, match=r"cell A2.*no stored value"):
        read(workbook(FORMULAS, edit=lambda xml: stored(xml, 0, 0)), "game.xlsx")


def test_cells_need_no_references(read, workbook):
    data = workbook(MATRIX, edit=lambda xml: re.sub(r' r="\w+"', "", xml))
    assert read(data, "game.xlsx").matrix.tolist() == MATRIX


def test_a_far_away_cell_with_a_format_and_no_value_does_no_harm(read, workbook):
    far = '<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'
    data = workbook(MATRIX, edit=lambda xml: xml.replace("</sheetData>", far))
    assert read(data, "game.xlsx").matrix.tolist() == MATRIX


def test_a_file_or_a_sheet_that_is_cut_short_is_refused(read, workbook):
    cut_sheet = workbook(MATRIX, edit=lambda xml: xml.partition('<row r="2"')[0])
    for data in (workbook(MATRIX)[:-30], cut_sheet):
        with pytest.raises(ValueError, match="damaged or cut short"):
            read(data, "game.xlsx")


def test_other_kinds_of_workbook_are_named(read):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", "<a/>")
    for data in (file.getvalue(), b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"):
        with pytest.raises(ValueError, match="save it as"):
            read(data, "game.ods")


def test_a_declared_size_that_is_too_small_loses_no_cell(read, workbook):
    data = workbook(MATRIX, edit=lambda xml: xml.replace("A1:C2", "A1:A1"))
    assert read(data, "game.xlsx").matrix.tolist() == MATRIX
