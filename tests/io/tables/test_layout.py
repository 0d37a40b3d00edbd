"""The game is the one rectangle of numbers, the text that borders it is labels, the rest goes."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.envs import load_game

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).parent.parent / "cases"
LOSSES = [[40, 150, 210], [310, 90, 180], [120, 260, 60]]
THREATS, CONTROLS = ("phishing", "ransomware", "insider"), ("training", "backups", "monitoring")
MARGINS = [[0, -2, 1], [2, 0, -3], [-1, 3, 0]]
WINS = [[0.5, 0.4, 0.6], [0.6, 0.5, 0.3], [0.4, 0.7, 0.5]]
TABLE = ",x,y\na,5,2\nb,1,3\n"
MATRIX = [[5, 2], [1, 3]]


@pytest.mark.parametrize(
    ("name", "matrix", "notice"),
    [
        ("total_row.csv", LOSSES, "left out the totals in row 5 ('Total (USD)')"),
        ("units_row.csv", LOSSES, "left out row 2 ('k$')"),
        ("notes_column.csv", LOSSES, "left out column 5 ('owner')"),
        ("footnote.xlsx", LOSSES, "row 1 ('Expected loss') and row 8 ('Source: risk register')"),
        ("side_caption.xlsx", LOSSES, "row 1 ('Defender') and column A ('Attacker')"),
        ("power_query.xlsx", LOSSES, None),
        ("currency.csv", [[1040, 150, -210], [-310, 90, 1180]], None),
        ("blank_diagonal.csv", MARGINS, "diagonal was filled with 0;"),
        ("dash_diagonal.csv", WINS, "diagonal was filled with 0.5;"),
        ("markdown.md", WINS, None),
        ("numpy_print.txt", MARGINS, None),
        ("size_line.txt", [[3, -1], [-2, 1]], None),
    ],
)
def test_a_table_as_people_keep_it_is_read_with_one_notice_at_most(notices, name, matrix, notice):
    game, messages = notices(load_game, CASES / name)
    assert game.matrix.tolist() == matrix
    assert [notice in text for text in messages] == [True] * bool(notice)
    if matrix is LOSSES:
        assert (game.attacker_actions, game.defender_actions) == (THREATS, CONTROLS)


def test_a_row_of_durations_is_not_labels():
    with pytest.raises(ValueError, match=r"row 1 is spelled unlike the rest"):
        load_game(CASES / "durations.xlsx")


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        (TABLE + "Source: a book", "row 4 ('Source: a book')"),
        (TABLE + "\nYear,2024", "row 5 ('Year')"),
        (TABLE + "* Estimated, by us", "row 4 ('* Estimated')"),
        (",x,y\nWeb,,\na,5,2\nMail,,\nb,1,3", "row 2 ('Web') and row 4 ('Mail')"),
        ("x y\na 5 2\nb 1 3\nFrom page 4 of the 2023 report", "row 4 ('From')"),
        ("no,who,x,y\n1,a,5,2\n2,b,1,3", "column 1 ('no')"),
        ("attacker\\defender,x,y\na,5,2\nb,1,3\nTotal,6,5", "the totals in row 4"),
        (",x,y,Remarks\na,5,2,checked\nb,1,3,checked", "column 4 ('Remarks')"),
        ("who,unit,x,y\na,k$,5,2\nb,k$,1,3", "column 2 ('unit')"),
        ("who,x,y\nunit,USD,USD\na,5,2\nb,1,3", "row 2 ('unit')"),
        (",x,y,,\na,5,2,,value\nb,1,3,,2.6", "column 5 ('value')"),
        (",x,y,Sum\na,5,2,7\nb,1,3,4\nGrand total,6,5,", "row 4 ('Grand total') and the totals in"),
        (",x,y\nTotal,6,5\na,5,2\nb,1,3", "the totals in row 2"),
    ],
)
def test_whatever_else_there_is_goes_with_one_notice(notices, read, text, left_out):
    game, (notice,) = notices(read, text)
    assert game.matrix.tolist() == MATRIX
    assert (game.attacker_actions, game.defender_actions) == (("a", "b"), ("x", "y"))
    assert left_out in notice


def test_a_header_that_is_partly_numbers_is_not_given_up_for_a_title(read):
    game = read("Author,Bob\n7,x,y\n5,2,0\n1,3,4", header=True)
    assert game.defender_actions == ("7", "x", "y")


def test_an_action_is_not_a_total_by_its_name_alone(read):
    assert read(TABLE + "total war,9,9").shape == (3, 2)
    assert read(TABLE + "Total,6,5", labels=True).shape == (3, 2)


@pytest.mark.parametrize(
    "text",
    [
        TABLE + "\n,x,y\nc,7,8\nd,9,6",
        TABLE + "Next year\nc,7,8\nd,9,6",
        ",x,y,,,x,y\na,5,2,,a,7,8\nb,1,3,,b,9,6",
        TABLE + "\nInputs\n7,8\n9,6",
    ],
)
def test_two_tables_are_refused_with_the_range_that_reads_the_first(read, text):
    with pytest.raises(ValueError, match="--range A1:C3"):
        read(text)
    assert read(text, range="A1:C3").matrix.tolist() == MATRIX


@pytest.mark.parametrize("cells", ["B3:D5", "C4:D5", "$d$5:$b$3", "Payoffs!B3:D5"])
def test_a_range_has_the_labels_that_it_holds_or_that_border_it(read, workbook, cells):
    rows = [[1, 2, 3], [], [7, None, "x", "y", "z"], [8, "a", 5, 2, 9], [9, "b", 1, 3, 9], [1] * 5]
    game = read(workbook(rows), "game.xlsx", range=cells)
    assert game.matrix.tolist() == MATRIX
    assert (game.attacker_actions, game.defender_actions) == (("a", "b"), ("x", "y"))


def test_drop_leaves_out_rows_and_columns_by_name_and_without_a_notice(read):
    text = "who,Likelihood,x,y,owner\na,0.1,5,2,IT\nold,?,,7,\nb,0.9,1,3,HR"
    assert read(text, drop=["likelihood", "old", "Owner"]).matrix.tolist() == MATRIX
    wide = "".join(f",d{n}" for n in range(30)) + "\na," + ",".join(map(str, range(100, 130)))
    assert read(wide, drop="d1").matrix.tolist() == [[100, *range(102, 130)]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE + "c,7,", {}, "row 4, column 3: the cell is empty.*--drop c"),
        (",x,note,y\na,5,ok,2\nb,1,ok,3", {}, "row 2, column 3.*--drop note"),
        (",x,y\na,,\nb,1,3", {}, "row 2, column 2.*--drop a"),
        (TABLE, {"drop": "xx"}, "did you mean 'x'"),
        (TABLE, {"drop": ["a", "b"]}, "no payoffs"),
        ("5,2\n1,3", {"drop": "x"}, "no labels.*--range"),
        (TABLE, {"range": "B5"}, "two corners, as in B5:F10"),
        (TABLE, {"range": "H8:K9"}, "the range H8:K9 is empty"),
        (TABLE, {"diagonal": 0}, "no blank cell"),
        (",a,b,c\na,,1,2\nb,3,,4\nc,5,7,", {}, "--diagonal VALUE"),
        (",x,y\na,,1\nb,3,", {}, "--diagonal VALUE"),
        (",a,b,c\na,,1,\nb,-1,,4\nc,5,-4,", {"diagonal": 0}, "row 2, column 4: the cell is empty"),
        ("[[ 0. ... 1.]\n ...\n [ 2. ... 3.]]", {}, "numpy.savetxt"),
        ("2 3\n1 2 3\n4 5 6\n7 8 9", {}, "2 or 4 rows must follow, but 3 do"),
        (',x,y\na,"(5, 1)",2\nb,"(1, 0)","(3, 3)"', {}, "row 2, column 3: '2' is not a pair"),
        ('<?xml version="1.0"?>\n<game>5,2</game>', {}, "no payoffs"),
        ("<table><tr><td>5</td></tr></table>", {}, "no payoffs"),
        (b"PAR1\x15\x04", {}, "parquet, and not text"),
        ("(3, -1),(0, 4)\n(5, -2),(1, 1)", {}, "put quotes around a pair"),
        (TABLE, {"columns": {"payoff": "x"}}, "no column for 'attacker', 'defender'"),
    ],
)
def test_a_refusal_names_the_cause_and_the_option_that_would_help(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize("blank", ["", "-", "—", "X", "n/a"])
@pytest.mark.parametrize("labels", [None, "abc", "123"])
def test_a_diagonal_is_filled_from_opposite_cells_or_by_the_option(read, blank, labels):
    rows = [[blank if x == 0.5 else str(x) for x in row] for row in WINS]
    if labels:
        rows = [["", *labels], *([label, *row] for label, row in zip(labels, rows, strict=True))]
    text = "\n".join(map(",".join, rows))
    assert read(text).matrix.tolist() == WINS
    assert read(text, diagonal=7).matrix.diagonal().tolist() == [7, 7, 7]


def test_a_league_table_loses_its_totals_before_its_diagonal_is_filled(notices, read):
    text = ",a,b,c,Total\na,-,4,6,10\nb,6,-,3,9\nc,4,7,-,11"
    assert notices(read, text)[0].matrix.tolist() == [[5, 4, 6], [6, 5, 3], [4, 7, 5]]


@pytest.mark.parametrize("shown", [str, repr, lambda array: repr(array.astype("f4"))])
def test_a_printed_array_is_read_though_its_rows_are_wrapped(read, shown):
    matrix = np.arange(-45, 45).reshape(3, 30) / 4
    assert np.array_equal(read(shown(matrix), "game.txt").matrix, matrix)


def test_markdown_needs_no_outer_pipes_and_may_be_bold(read):
    game = read("## Game\n\nwho | x | y\n:-- | --: | --:\n**a** | **5** | 2\nb | 1 | 3", "game.md")
    assert (game.matrix.tolist(), game.attacker_actions) == (MATRIX, ("a", "b"))


def test_labels_that_look_like_money_or_pairs_stay_labels(read):
    assert read(",$10,$20\n$1,5,2\n$2,1,3").matrix.tolist() == MATRIX
    assert read(";(2,0);(1,1)\n(1,0);5;2\n(0,1);1;3").defender_actions == ("(2,0)", "(1,1)")


ATTACKER, DEFENDER = [[3, 0, 1.5], [5, -1, 2]], [[-1, 4, 0], [-2, 1, 7]]


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(
    ("pair", "separator"),
    [
        *(("({}, {})", separator) for separator in [";", "\t", "   ", "|"]),
        *(("{},{}", separator) for separator in [";", "\t"]),
        ("{}, {}", "   "),
        ('"{}, {}"', ","),
        ('"{};{}"', ","),
        ('"[{}; {}]"', ";"),
    ],
)
def test_a_cell_may_hold_both_players_payoffs(read, pair, separator, labelled):
    rows = [list(map(pair.format, *sides)) for sides in zip(ATTACKER, DEFENDER, strict=True)]
    if labelled:
        rows = [["who", *"xyz"], ["a", *rows[0]], ["b", *rows[1]]]
    game = read("\n".join(map(separator.join, rows)))
    assert (game.matrix.tolist(), game.defender_matrix.tolist()) == (ATTACKER, DEFENDER)
    assert game.defender_actions == tuple("xyz" if labelled else "012")


def test_pairs_that_could_be_decimals_are_settled_by_the_decimal_mark(read):
    dilemma = '"3,3","0,5"\n"5,0","1,1"'
    with pytest.raises(ValueError, match=r"two readings.*--decimal point.*--decimal comma"):
        read(dilemma)
    assert read(dilemma, decimal="point").defender_matrix.tolist() == [[3, 5], [0, 1]]
    assert load_game(CASES / "payoff_pairs.csv", decimal="comma").matrix[0, 0] == 60.4


def test_a_size_line_is_followed_by_each_players_matrix(read):
    game = read("2 3\n3 0 1.5\n5 -1 2\n-1 4 0\n-2 1 7")
    assert (game.matrix.tolist(), game.defender_matrix.tolist()) == (ATTACKER, DEFENDER)
    assert read("2 3\n3 0 1.5\n5 -1 2").matrix.tolist() == ATTACKER
    assert read("1 2\n3 4\n5 6").shape == (3, 2)
    unclear = "2 2\n5 2\n1 3\n0 1\n1 0"
    with pytest.raises(ValueError, match=r"--header.*size.*--no-header"):
        read(unclear)
    assert read(unclear, header=False).shape == (5, 2)
    assert read(unclear, header=True).defender_matrix.tolist() == [[0, 1], [1, 0]]


@settings(max_examples=100)
@given(st.integers(2, 4), st.sampled_from([2, 3, 15]), st.sampled_from(",;\t"), st.data())
def test_no_surroundings_change_the_game_or_hide_a_hole(
    notices, read, height, width, separator, data
):
    def maybe(*choices):
        return data.draw(st.sampled_from([[], *choices]))

    matrix = np.random.default_rng(height * width).integers(100, 999, (height, width)).tolist()
    names = [f"plan {n}" for n in range(width)]
    side, remark = maybe([""], ["Attacker"]), maybe(["checked"], ["", "see above"])
    body = [[*side, f"host {n}", *map(str, row), *remark] for n, row in enumerate(matrix)]
    margin = [""] * len(side)
    above = [*maybe([["Losses"]], [["Losses"], []]), [*margin, "threat", *names]]
    above += maybe([[*margin, "", *["k$"] * width]])
    total = [*margin, "Total", *(str(sum(column)) for column in zip(*matrix, strict=True))]
    below = maybe([total]) + maybe([["Source: us"]], [[], ["Checked in", "2024"]])

    def text():
        return "\n".join(map(separator.join, above + body + below))

    game = notices(read, text())[0]
    assert (game.matrix.tolist(), game.defender_actions) == (matrix, tuple(names))
    row, column = (data.draw(st.integers(0, n - 1)) for n in (height, width))
    body[row][len(side) + 1 + column] = data.draw(st.sampled_from(["", "oops", "#N/A"]))
    place = f"row {len(above) + row + 1}, column {len(side) + column + 2}:"
    with pytest.raises(ValueError, match=re.escape(place)):
        read(text())


@pytest.mark.parametrize("separator", [",", ",\t"])
@pytest.mark.parametrize("has_header", [True, False])
@pytest.mark.parametrize("outer_cells", [["Attacker"], ["Red team"], ["7"], ["EU", "Attacker"]])
def test_columns_before_the_labels_do_not_change_the_separator(
    notices, read, outer_cells, has_header, separator
):
    matrix = [[753, 947], [892, 559]]
    header = [*[""] * len(outer_cells), "threat", "plan 0", "plan 1"]
    body = [[*outer_cells, f"host {n}", *map(str, row)] for n, row in enumerate(matrix)]
    game = notices(read, "\n".join(map(separator.join, [header] * has_header + body)))[0]
    assert (game.matrix.tolist(), game.attacker_actions) == (matrix, ("host 0", "host 1"))


def test_text_between_decimal_commas_is_not_read_as_a_label(read):
    with pytest.raises(ValueError, match="--separator"):
        read("a 1,5 oops 2,5\nb 1,5 oops 3,5")


@pytest.mark.parametrize("title", ["Bids", "Bids, by us", "Bids,by us", ",low,high"])
@pytest.mark.parametrize("names", [("$10", "$20"), ("(0,1)", "(1,0)")])
def test_a_header_of_money_or_pairs_needs_the_option_under_any_title(read, title, names):
    text = '{}\nbid,"{}","{}"\na,5,2\nb,1,3'.format(title, *names)
    with pytest.raises(ValueError, match="row 2 is spelled unlike"):
        read(text)
    game = read(text, header=True)
    assert (game.matrix.tolist(), game.defender_actions) == (MATRIX, names)


def test_brackets_after_a_currency_sign_are_no_annotation(read):
    assert read(',x,y\na,$(40),$ 2.00\nb," $ (1,040.00)",$ -').matrix.tolist() == [
        [-40, 2],
        [-1040, 0],
    ]


def test_one_currency_is_one_unit(read):
    assert read(",x,y\na,US$5,$2\nb,1,3 $").matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",x,y\na,5,2\n\nb,1,", "only one row of payoffs.*row 4 .*--range A1:C2"),
        ("a,5,\n\nb,1,3", "only one row of payoffs.*row 1"),
        ("a,5,tbd\nb,1,5x\nc,,2", "only one column of payoffs"),
        ("x,y,z\n,98,28\n31,33,84\n22,65,97", "row 2, column 1: the cell is empty"),
        ("x,y,z\n,5x,19\n54,38,88\n32,68,35", "row 2, column"),
    ],
)
def test_the_sound_part_of_a_damaged_table_is_not_taken_for_the_game(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_first_row_with_two_holes_does_not_become_labels_in_silence(read):
    with pytest.raises(ValueError, match="row 1, column 1: the cell is empty"):
        read(",99,?,48\n33,18,14,39\n7,8,9,5")
