import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.envs import load_game

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = [[5.5, -2, 1200], [1, 3.25, 0]]
ROWS, COLUMNS = ("scan it", "phish"), ("défend", "wait", "patch")
TABLE = ",défend,wait,patch\nscan it,5.5,-2,1200\nphish,1,3.25,0\n"
GERMAN = TABLE.replace(",", ";").replace(".", ",")
BARE = "5.5,-2,1200\n1,3.25,0\n"

LABELLED = {
    "filled corner": "who" + TABLE,
    "title": "Payoffs\n" + TABLE,
    "title with a comma and a number": "Payoffs, version 2\n" + TABLE,
    "Excel's padded title": '"Payoffs, 2024",,,\r\n,,,\r\n' + TABLE + ",,,\r\n",
    "export details": "Exported,2024-05-01\nRows,2\n\nwho" + TABLE,
    "comments": '# a "note, 1\n' + TABLE.replace("1200", "1200  # high") + "  # end",
    "a comment that Excel has saved": TABLE + '"# a, b",,,\n',
    "empty columns": "".join(f",{line.replace(',', ',,')},\n" for line in TABLE.splitlines()),
    "dashes for units": "who" + TABLE.replace("\n", "\n,-,-,-\n", 1),
    "empty rows": TABLE.replace("\n", "\n  \n\n"),
    "spaces after commas": TABLE.replace(",", ", "),
    "tabs after commas": TABLE.replace(",", ",\t"),
    "semicolons": TABLE.replace(",", ";"),
    "pipes": TABLE.replace(",", "|"),
    "German Excel": GERMAN.replace("1200", "1.200").replace("\n", "\r\n").encode("cp1252"),
    "French Excel": GERMAN.replace("1200", "1\xa0200,00").encode("cp1252"),
    "English Excel": TABLE.replace("1200", '"1,200"').encode("utf-8-sig"),
    "Excel's Unicode text": TABLE.replace(",", "\t").encode("utf-16"),
    "Excel's sep line": "sep=;\n" + GERMAN,
    "German LibreOffice": TABLE.replace("5.5", '"5,5"').replace("3.25", '"3,25"'),
    "R's write.csv2": '"";"défend";"wait";"patch"\n"scan it";5,5;-2;1200\n"phish";1;3,25;0\n',
    "R's write.table": '"défend" "wait" "patch"\n"scan it" 5.5 -2 1200\n"phish" 1 3.25 0\n',
    "aligned": "         défend  wait  patch\nscan it     5.5    -2   1200\nphish  1  3.25  0",
    "UTF-16 without a mark": TABLE.encode("utf-16-be"),
    "UTF-32": TABLE.encode("utf-32"),
    "old Mac line ends": TABLE.replace("\n", "\r"),
    "other numbers": TABLE.replace("5.5", "11/2").replace("-2", "−2").replace("3.25", "325e-2"),
}


@pytest.mark.parametrize("content", LABELLED.values(), ids=LABELLED)
def test_each_spelling_gives_the_same_game_and_labels(read, content):
    game = read(content, "GAME.CSV")
    assert game.matrix.tolist() == MATRIX
    assert (game.attacker_actions, game.defender_actions, game.noise) == (ROWS, COLUMNS, None)


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        "Payoffs\n" + BARE,
        "a,b,c\n" + BARE,
        "a,5.5,-2,1200\nb,1,3.25,0",
        "none,5.5,-2,1200\n10.0.0.1,1,3.25,0",
        "Intrusion game\n5.5   -2 1200\n  1 3.25    0",
        "Table 1\n5,5 -2 1200\n1 3,25 0",
        '"","V1","V2","V3"\n"1",5.5,-2,1200\n"2",1,3.25,0',
        '"V1" "V2" "V3"\n"1" 5.5 -2 1200\n"2" 1 3.25 0',
        "     [,1]  [,2] [,3]\n[1,]  5.5 -2.00 1200\n[2,]  1.0  3.25    0",
        "Attacker \\ Defender,10,20,50\n5,5.5,-2,1200\n7,1,3.25,0",
        "Unnamed: 0,a,b,c\n0,5.5,-2,1200\n1,1,3.25,0",
    ],
)
def test_headers_and_labels_are_told_from_payoffs(read, text):
    assert read(text, "game.txt").matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ","}, {"decimal": ","}, {"sep": " "}, {"quoting": 1}]
)
@pytest.mark.parametrize("index_name", [None, "attacker"])
@pytest.mark.parametrize("labels", [(None, None), (ROWS, COLUMNS)])
def test_what_pandas_writes_is_read(read, labels, index_name, options):
    frame = pd.DataFrame(MATRIX, *labels).rename_axis(index_name)
    game = read(frame.to_csv(**options))
    assert game.matrix.tolist() == MATRIX
    assert game.defender_actions == tuple(map(str, frame.columns))


def test_a_printed_frame_keeps_labels_that_end_in_numbers(read):
    frame = pd.DataFrame(MATRIX, ["host 1", "host 2"], ["host 1", "host 2", "host 3"])
    game = read(frame.to_string())
    assert (game.matrix.tolist(), game.attacker_actions) == (MATRIX, ("host 1", "host 2"))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_what_numpy_writes_is_read_to_the_last_bit(tmp_path, delimiter):
    matrix = np.random.default_rng(0).normal(size=(60, 70))
    np.savetxt(tmp_path / "m.txt", matrix, delimiter=delimiter, header="a b", footer="end")
    assert np.array_equal(load_game(tmp_path / "m.txt").matrix, matrix)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [("5", [[5]]), ("5,2", [[5, 2]]), ("5\n2", [[5], [2]]), (",a\nb,5", [[5]]), ("a\n5", [[5]])],
)
def test_a_player_may_have_one_action(read, text, matrix):
    assert read(text).matrix.tolist() == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        (",a,b\n", "no payoffs"),
        ("5,,2\n1,3,4", "row 1, column 2: the cell is empty"),
        (",2\n1,3", "row 1, column 1: the cell is empty.*--header"),
        ("5,2\n,3", "row 2, column 1: the cell is empty"),
        ("5,2\n1,3,4", "row 1, column 3.*row 2 has 3 cells, but row 1 has 2"),
        ("a,5\nb,1,3\nc,2,4", "row 1, column 3"),
        ("a,b\n5,2,1\n7,3,4", "row 1, column 3.*--labels"),
        ("oops,2\n1,3", "row 1, column 1: 'oops' is not a number.*--labels"),
        ("5,oops\n1,3", "row 1, column 2: 'oops'.*--header"),
        ("nan,nan\n1,3\n2,4", "row 1, column 1: 'nan'"),
        ("NA,2\nNA,3", "row 1, column 1: 'NA'"),
        ("5,2\n#N/A,3\n1,4", "row 2, column 1: '#N/A'"),
        ("5;2\n#¡DIV/0!;3\n1;4", "row 2, column 1"),
        ("5 #N/A\n1 #N/A", "row 1, column 2"),
        (",x,y\na,,\nb,1,2", "row 2, column 2"),
        (",x,y\na,low,high\nb,1,2", "row 2, column 2: 'low'"),
        ("a;x;2,5\nb;1;3,5", "row 1, column 2: 'x'"),
        ("5,3-Jan\n1,3", "for a date"),
        ('5,2\n1,"3', "row 2: .*close each quote"),
        ("1,5;2.5\n1;3", "row 1, column 2.*decimal mark is ','"),
        ("host 1 5 2\nhost 2 1 3", "labels repeat"),
        (TABLE.encode("utf-16")[:-1], "cut short"),
        (b"\x81,5,2\nb,1,3", "--encoding"),
    ],
)
def test_a_fault_is_refused_with_its_file_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"game.csv: .*{message}"):
        read(text)


def test_a_small_game_that_starts_0_1_gives_no_warning(read):
    assert read("0,1\n1,0").matrix.tolist() == [[0, 1], [1, 0]]


def test_a_label_in_quotes_is_no_comment(read):
    assert read(',x,y\n"#1",5,2\nb,1,3').attacker_actions == ("#1", "b")


@pytest.mark.parametrize("text", ['"1,200",2\n1,3', "1,200;2\n1;3", "1,200\t2\n1\t3"])
def test_a_comma_before_three_digits_needs_the_option(read, text):
    with pytest.raises(ValueError, match=r"row 1, column 1: .*'1,200'.*--decimal"):
        read(text)
    assert read(text, decimal=",").matrix[0, 0] == 1.2
    assert read(text, decimal=".").matrix[0, 0] == 1200


@pytest.mark.parametrize(("other", "value"), [("0,125", 1.2), ("2,5", 1.2), ("2.5", 1200)])
def test_any_other_cell_may_settle_the_decimal_mark(read, other, value):
    assert read(f"1,200;2\n1;{other}").matrix[0, 0] == value


def test_a_long_row_follows_the_mark_that_a_later_row_settles(read):
    game = read("1.200;" * 20 + "7\n" + "2,5;" * 20 + "7")
    assert game.matrix.tolist() == [[1200] * 20 + [7], [2.5] * 20 + [7]]


@pytest.mark.parametrize("fault", ["", "nan", "1e999", "1_0"])
def test_a_fault_in_a_long_row_has_its_place(read, fault):
    with pytest.raises(ValueError, match="row 2, column 31"):
        read("7," * 40 + "7\n" + "7," * 30 + fault + ",7" * 10)


@st.composite
def tables(draw):
    """Payoffs, and their lines of cells with a header and labels as people add them."""
    rows, columns = draw(st.integers(2, 4)), draw(st.sampled_from([2, 3, 15]))
    cell = st.integers(200, 9999).map(lambda n: n / 100)
    line = st.lists(cell, min_size=columns, max_size=columns)
    matrix = draw(st.lists(line, min_size=rows, max_size=rows))
    mark, labelled = draw(st.sampled_from(".,")), draw(st.booleans())
    lines = [
        [f"host {n}"] * labelled + [str(x).replace(".", mark) for x in row]
        for n, row in enumerate(matrix)
    ]
    if draw(st.booleans()):
        corner = draw(st.sampled_from([[""], ["who"], []])) * labelled
        lines.insert(0, corner + [f"plan {n}" for n in range(columns)])
    return matrix, lines


def spell(lines, separator, title):
    def quoted(cell):
        return f'"{cell}"' if separator[0] in cell else cell

    return title + "\n".join(separator.join(map(quoted, line)) for line in lines)


SEPARATORS = st.sampled_from([",", ", ", ";", "\t", " ", "   "])
TITLES = st.sampled_from(["", "Payoffs\n", "Table 2: the payoffs\n\n", "# 1, 2\n"])


@settings(max_examples=200)
@given(tables(), SEPARATORS, TITLES)
def test_any_respelling_gives_the_same_payoffs(read, table, separator, title):
    matrix, lines = table
    assert read(spell(lines, separator, title)).matrix.tolist() == matrix


@settings(max_examples=200)
@given(tables(), SEPARATORS, TITLES, st.sampled_from(["", "nan", "oops", "#N/A"]), st.data())
def test_one_bad_payoff_never_passes_in_silence(read, table, separator, title, fault, data):
    matrix, lines = table
    row, column = (data.draw(st.integers(1, n)) for n in np.shape(matrix))
    lines[-row][-column] = fault
    with pytest.raises(ValueError, match=r"game\.csv: "):
        read(spell(lines, separator, title))


@pytest.mark.parametrize("label", ["£5 fee", "año", "it’s", "5 € – low", "Køge", "Straße", "½"])
def test_windows_1252_is_read_whatever_few_characters_show_it(read, label):
    assert read(f",x,y\n{label},5,2\nb,1,3".encode("cp1252")).attacker_actions == (label, "b")


@pytest.mark.parametrize(
    ("label", "encoding"), [("攻撃する", "cp932"), ("ворота", "cp1251"), ("επίθεση", "cp1253")]
)
def test_another_script_is_detected(read, label, encoding):
    assert read(f",x,y\n{label},5,2\nb,1,3".encode(encoding)).attacker_actions == (label, "b")


def test_an_encoding_that_is_not_detected_needs_the_option(read):
    data = ",x,y\nŁódź,5,2\nb,1,3".encode("cp1250")
    with pytest.raises(ValueError, match="--encoding"):
        read(data)
    assert read(data, encoding="cp1250").attacker_actions == ("Łódź", "b")
