import csv
import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.io.options import Options
from codipas.io.tables.cells import Headings
from codipas.io.tables.table import open_table, table_in

WANTED = ["move", "gain"]
SPELLINGS = {
    "plain": "move,gain\nup,1.5\ndown,-2\nup,1000\n",
    "no last line end": "move,gain\r\nup,1.5\r\ndown,-2\r\nup,1e3",
    "old Mac": "move,gain\rup,1.5\rdown,-2\rup,1000\r",
    "German": "sep=;\nMove;Gain;\nup;1,5;\ndown;−2;\nup;1.000;\n",
    "R": '"","move","gain"\n"1","up",1.5\n"2","down",-2\n"3","up",1000\n',
    "titled": "Tests, 1\n\n# by hand\nmove\tgain\nup\t3/2\n\n# lunch\ndown\t-200%\nup\t1,000.0\n",
    "spaces": "move gain\nup   1.5\n down -2\nup 1000 # odd\n",
    "Markdown": "| move | gain |\n|---|--:|\n| up | 1.5 |\n| down | -2 |\n| up | 1000 |\n",
    "notes": 'note,move,gain\n"a, b",up,1.5\n"two\nlines",down,-2\n,up,1000\n,,\n',
}


def text_columns(text, options, wanted=WANTED):
    return table_in(text, options, Headings(wanted)).columns()


def column(table, name):
    labels, codes = table.labels(name)
    return [labels[code] for code in codes]


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_columns(text):
    table = text_columns(text, Options(), WANTED)
    assert column(table, "move") == ["up", "down", "up"]
    assert table.numbers("gain").tolist() == [1.5, -2, 1000]


def test_a_fault_deep_in_a_long_file_names_its_row():
    text = "# a comment\nmove,gain\n" + "up,1\n" * 40_000 + "\nup,\nup,oops\n"
    with pytest.raises(ValueError, match="row 40005, column 'gain': 'oops' is not a number"):
        text_columns(text, Options(), WANTED).numbers("gain")


@pytest.mark.parametrize("line", ["up,{}\n", '"up","{}"\r\n', "up;{}\r\n", "up  {}\n"])
@pytest.mark.parametrize("blank", [None, 1, 7000, 8999])
def test_many_real_numbers_are_read_to_the_last_digit(line, blank):
    values = np.random.default_rng(0).normal(size=9000)
    cells = [repr(x).replace(".", "," if ";" in line else ".") for x in values.tolist()]
    if blank:
        values[blank], cells[blank] = math.nan, "NA" if "  " in line else ""
    text = line.replace("up", "move").format("gain") + "".join(map(line.format, cells))
    np.testing.assert_equal(text_columns(text, Options(), WANTED).numbers("gain"), values)


def test_blanks_are_nan():
    text = "move,gain\nup,1\nup,\nup,NA\nup,2\n"
    np.testing.assert_equal(
        text_columns(text, Options()).numbers("gain"), [1, math.nan, math.nan, 2]
    )


def test_a_row_that_may_be_a_comment_needs_an_option():
    text = '# a, b\nmove,gain\n# a remark\n#1,5\n"#2",6\n#3,7\n'
    with pytest.raises(ValueError, match=r"row 4 may be a comment.*--drop.*--keep"):
        text_columns(text, Options())
    assert column(text_columns(text, Options(drop="#")), "move") == ["#2"]
    assert column(text_columns(text, Options(keep="#")), "move") == ["#1", "#2", "#3"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("move;gian\nup;1\n", r"unknown column 'gain' \(did you mean 'gian'\?\)"),
        ("a,b\n1,2\n3,4\n5", "unknown column 'gain'"),
        ("move,gain,gain\nup,1,2\n", "2 columns are named 'gain'"),
        ("move,gain\nup,1\nup,1,5\n", "row 3 has 3 cells, but the header has 2"),
        ("move;gain\nup;1,500\n", "may be a decimal mark or may group thousands"),
        ("move;gain\n0,5;1.000\n", "the point in '1.000' may be a decimal mark"),
        ("move;gain\nup;1,5\nup;2.5\n", "row 3, column 'gain': '2.5' is not a number where"),
        ("move,gain\nup,1\nup,inf\n", "row 3, column 'gain': 'inf' is not a number"),
        ("\n", "it is empty"),
    ],
)
def test_what_cannot_be_read_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        text_columns(text, Options(), WANTED).numbers("gain")


def test_a_dataframe_gives_its_columns_with_every_kind_of_blank():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"move": ["up", None, 3], "gain": pd.array([1, 2, None], dtype="Int64")})
    table = open_table(frame, Options(), WANTED).columns()
    assert column(table, "move") == ["up", "", "3"]
    np.testing.assert_equal(table.numbers("gain"), [1, 2, math.nan])


CELLS = st.text('ab1 ,;\t"\n', max_size=4).map("x{}x".format)


@given(st.lists(st.tuples(CELLS, CELLS), max_size=8), st.sampled_from(",;\t"))
def test_what_the_csv_module_writes_is_read_back(rows, separator):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=separator, quoting=csv.QUOTE_ALL)
    writer.writerows([["id", *WANTED], *([at, *row] for at, row in enumerate(rows))])
    table = text_columns(file.getvalue(), Options(), WANTED)
    assert list(zip(column(table, "move"), column(table, "gain"), strict=True)) == rows


@pytest.mark.parametrize("line", ["", "# lunch", ",", "#x,9", "up,2,"])
def test_a_late_irregular_line_is_read_as_an_early_one_is(line):
    text = "move,gain\n" + "up,1\n" * 20_000 + f"{line}\n" + "down,3\n" * 20_000
    table = text_columns(text, Options(drop="#"))
    assert table.numbers("gain").sum() == 80_000 + 2 * line.startswith("up")
    assert table.rows[-1] == 40_002


@pytest.mark.parametrize("unit", ["ns", "us", "s"])
def test_dates_and_durations_are_text_whatever_their_unit(unit):
    frame = {"move": np.array(["2024-01-02", "NaT"], f"M8[{unit}]")}
    frame["gain"] = np.array([5, 6], "m8[s]").astype(f"m8[{unit}]")
    table = open_table(frame, Options(), WANTED).columns()
    assert column(table, "move") == ["2024-01-02 00:00:00", ""]
    with pytest.raises(ValueError, match="'0:00:05' is not a number"):
        table.numbers("gain")


@pytest.mark.parametrize("labels", [3, 700, 20_000])
@pytest.mark.parametrize("spelling", ["{}", " é{} ", "a long label, number {}", "x" * 150 + "{}"])
def test_a_long_column_keeps_its_labels_apart_and_in_order_of_first_use(labels, spelling):
    moves = list(map(spelling.format, np.random.default_rng(0).integers(labels, size=12_000)))
    text = "gain;move\r\n" + "".join(f"1;{move}\r\n" for move in moves)
    table, moves = text_columns(text, Options()), [move.strip() for move in moves]
    assert column(table, "move") == moves
    assert table.labels("move")[0] == list(dict.fromkeys(moves))


def test_a_short_row_between_spaces_needs_the_separator_option():
    text = "move  gain  id\nup    5     1\nup    2\nup    3     4\n"
    with pytest.raises(ValueError, match=r"row 3 has 2 cells.*--separator gap"):
        text_columns(text, Options())
    assert text_columns(text, Options(separator="gap")).numbers("gain").tolist() == [5, 2, 3]


def test_line_breaks_in_quotes_survive_in_a_long_file():
    table = text_columns("move,gain\n" + '"up\nhigh",1\n"a,""b""",2\n' * 9000, Options())
    assert table.labels("move")[0] == ["up\nhigh", 'a,"b"']
    assert (table.numbers("gain").sum(), table.rows[-1]) == (27_000, 18_001)
