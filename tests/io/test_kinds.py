"""A table is read as the kind that it is, or refused. It is never answered as another kind."""

import json
from pathlib import Path
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.analysis import estimate_from_log, nash_equilibrium
from codipas.envs import load_game

pytestmark = pytest.mark.filterwarnings("error")

CASES = Path(__file__).parent / "cases"
CELLS = "attacker,defender,payoff\na,x,5\na,y,2\nb,x,1\nb,y,3\n"
STATES = "state,attacker,defender,payoff,next state\ns,a,x,5,s\ns,a,y,2,s\n"
MATRIX = [[5, 2], [1, 3]]


def with_column(text, *cells):
    return "".join(f"{line},{cell}\n" for line, cell in zip(text.splitlines(), cells, strict=True))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sgamesolver_layout.csv", "a table of states in another layout"),
        ("targets.csv", "a table of targets"),
    ],
)
def test_a_kind_that_has_no_reader_is_refused_by_name(name, message):
    with pytest.raises(ValueError, match=message):
        load_game(CASES / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Site;Attacker (covered);Attacker (not covered)\ngate;1;5\nwall;0;3", "of targets"),
        ("site,Covered defender,Uncovered defender\ngate,1,5\nwall,0,3", "of targets"),
        (",gate,wall\nattacker_covered,1,0\nattacker_uncovered,5,3", "of targets"),
        ("s,a,b,r,s'\n0,0,0,5,1\n1,0,0,2,0", "states in another layout"),
        ("place,gain,next state\n1,5,2\n2,3,1", "states in another layout"),
        (CELLS.replace("attacker,defender,payoff", "model,attack,accuracy"), "a row for each cell"),
        (CELLS.partition("\n")[2], "a row for each cell"),
        ("id,m,k,u\nr1,a,x,5\nr2,a,y,2\nr3,b,x,1\nr4,b,y,3", "a row for each cell"),
        ("m,k,mean,std\na,x,5,1\n,y,2,1\nb,x,1,1\n,y,3,1", "a row for each cell"),
        ("m,budget,u\na,10,5\na,20,2\nb,10,1\nb,20,3", "a row for each cell"),
        (CELLS + "a,x,4", "row 6 repeats actions 'a' and 'x'.*codipas estimate"),
        (CELLS.replace("b,y,3\n", ""), "no row for actions 'b' and 'y'"),
    ],
)
def test_another_shape_is_not_read_as_a_matrix(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_the_labels_option_says_that_it_is_a_matrix():
    assert load_game(CASES / "targets.csv", labels=True).shape == (3, 4)


@pytest.mark.parametrize(
    "text",
    [
        "Payoff attacker vs defender\nwho x y\na 5 2\nb 1 3",
        "Attacker payoff by state\n,x,y\na,5,2\nb,1,3",
        "attacker,defender,reward\na,5,2\nb,1,3",
        "state,phish,covered\na,5,2\nb,1,3",
    ],
)
def test_a_matrix_may_have_the_same_words_in_its_title_or_labels(read, text):
    assert read(text).matrix.tolist() == MATRIX


def test_a_row_for_each_cell_gives_the_matrix():
    game = load_game(CASES / "row_per_cell.csv")
    assert game.matrix.tolist() == [[0.2, 0.7], [0.6, 0.3]]
    assert (game.attacker_actions, game.defender_actions) == (("a1", "a2"), ("d1", "d2"))


@settings(max_examples=25)
@given(
    st.integers(2, 6), st.integers(1, 30), st.sampled_from(["{}", "host {}"]), st.integers(0, 99)
)
def test_cells_and_columns_may_come_in_any_order(read, height, width, label, seed):
    random = Random(seed)
    rows = [[label.format(i), label.format(j), 100 * i + j] for i, j in np.ndindex(height, width)]
    random.shuffle(rows)
    order = random.sample(range(3), 3)
    lines = ([row[at] for at in order] for row in [["attacker", "defender", "payoff"], *rows])
    game = read("\n".join(",".join(map(str, line)) for line in lines))
    sides = game.attacker_actions, game.defender_actions
    i, j = (np.array([int(action.split()[-1]) for action in side]) for side in sides)
    assert game.shape == (height, width)
    assert np.array_equal(game.matrix, 100 * i[:, None] + j)


@pytest.mark.parametrize(("heading", "sign"), [("defender payoff", 1), ("Defender_loss", -1)])
def test_a_row_for_each_cell_may_have_the_defenders_numbers(read, heading, sign):
    game = read(with_column(CELLS, heading, 0, 7, 4, 1))
    assert (sign * game.defender_matrix).tolist() == [[0, 7], [4, 1]]


@pytest.mark.parametrize(
    ("cells", "constant"),
    [
        (["defender payoff", -5, -2], 0),
        (["defender loss", 5, 2], 0),
        (["defender reward", 1, 4], 6),
    ],
)
def test_a_table_of_states_may_have_the_defenders_numbers_if_the_sum_is_constant(
    read, cells, constant
):
    assert read(with_column(STATES, *cells), discount=0.9).constant == constant


def test_a_sum_other_than_zero_is_not_constant_if_play_may_end(read):
    text = with_column(STATES.replace("2,s", "2,end"), "defender payoff", 1, 4)
    assert read(text, discount=0.9).constant is None
    assert read(text, discount=0.9, drop="defender payoff").constant == 0


def test_the_defenders_column_in_a_table_of_states_is_used():
    found = nash_equilibrium(load_game(CASES / "states_two_payoffs.csv", discount=0.9))
    assert [found.attacker[0].max(), found.defender[0].max()] == pytest.approx([0.75, 0.625])


def test_start_probabilities_are_read():
    with pytest.warns(UserWarning, match="never reaches state 'b'"):
        assert load_game(CASES / "start_probability.csv", discount=0.9).start.tolist() == [1, 0]


def test_an_unused_column_of_numbers_must_be_mapped_or_dropped(read, caplog, workbook):
    with pytest.raises(ValueError, match=r"column 6 \('cost'\).*--column ROLE=.*--drop cost"):
        read(with_column(STATES, "cost", 1, 2), discount=0.9)
    game = read(with_column(STATES, "cost", 1, 7), discount=0.9, columns={"defender_loss": "Cost"})
    assert game.defender_payoffs[0].tolist() == [[-1, -7]]
    book = workbook([line.split(",") for line in with_column(STATES, "", 7, 9).splitlines()])
    with pytest.raises(ValueError, match=r"column F \('7'\).*--drop 7"):
        read(book, "game.xlsx", discount=0.9)
    read(book, "game.xlsx", discount=0.9, drop="7")
    read(with_column(STATES, "cost", 1, 2), discount=0.9, drop="Cost")
    read("".join(map("{},{}\n".format, ["", 0, 1], STATES.splitlines())), discount=0.9)
    assert not caplog.text
    read(with_column(STATES, "owner", "IT", "HR"), discount=0.9)
    assert "game.csv: left out column 6 ('owner')" in caplog.text


def test_any_heading_can_be_mapped_to_its_role(read):
    text = CELLS.replace("attacker,defender,payoff", "defender,model,Error rate")
    columns = {"attacker": "defender", "defender": "Model", "payoff": "error_rate"}
    assert read(text, columns=columns).matrix.tolist() == MATRIX
    with pytest.raises(ValueError, match=r"unknown role 'payof' \(did you mean 'payoff'"):
        read(text, columns={"payof": "Error rate"})
    with pytest.raises(ValueError, match="unknown column 'loss'"):
        read(CELLS, columns={"payoff": "loss"})


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("plus_minus.csv", [[20.1, 70], [60.2, 30.5]]),
        ("footnote_mark.md", [[0.995, 0.355, 0.389, 0.275], [0.963, 0.925, 0.919, 0.064]]),
    ],
)
def test_a_papers_table_is_read_without_its_errors_and_marks(caplog, name, matrix):
    assert load_game(CASES / name, transpose=True).matrix.T[:2].tolist() == matrix
    assert caplog.text.count("errors and footnote marks") == 1


@pytest.mark.parametrize("separator", [",", ";", "\t", " | ", "   "])
@pytest.mark.parametrize(
    "cell",
    ["{}±1", "{} ± 0.4", "{} +/- .4", r"{} $\pm$ 1", "{} (0.4)", "{} [1-7]", "{}**", "{}† ± 1"],
)
def test_any_annotation_may_follow_a_number(read, cell, separator):
    rows = [["who", "x", "y"], ["a", *map(cell.format, "52")], ["b", *map(cell.format, "13")]]
    assert read("\n".join(map(separator.join, rows))).matrix.tolist() == MATRIX


def test_an_annotation_is_no_number_in_json(read):
    with pytest.raises(ValueError, match="is not a number"):
        read('[["5*"]]', "game.json")


def test_the_logs_get_what_a_matrix_gets():
    battles = {"attacker": "model_a", "defender": "model_b", "winner": "winner"}
    assert estimate_from_log(CASES / "battles.jsonl", **battles).means[0, 1] == 0.75
    visible = estimate_from_log(CASES / "hidden_sheet.xlsx", payoff_range=(0, 1))
    assert visible.means.tolist() == [[1, 1]]
    with pytest.raises(ValueError, match=r"the point in '1.000' .* may group thousands"):
        estimate_from_log(CASES / "thousands_in_log.csv", payoff_range=(0, 3000))


def test_a_hidden_sheet_is_read_only_if_none_in_view_has_a_table(read, workbook, caplog):
    game = read(workbook(Notes=[["Read me"]], Data=MATRIX, hidden=["Data"]), "game.xlsx")
    assert "read the hidden sheet 'Data'" in caplog.text
    assert game.matrix.tolist() == MATRIX


LONG = [["é 1", "x", "1.5"], ["é 1", "y", "-2"], ["é 2", "x", "1200"], ["é 2", "y", "0.25"]]
TABLES = {
    "matrix": [["who", "x", "y"], ["é 1", "1.5", "-2"], ["é 2", "1200", "0.25"]],
    "cells": [["attacker", "defender", "payoff"], *LONG],
    "log": [["attacker", "defender", "payoff"], *LONG, *LONG],
    "states": [
        ["state", "attacker", "defender", "payoff", "next state"],
        *(["s", *row, "s"] for row in LONG),
    ],
}


def delimited(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def markdown(rows):
    header, *body = rows
    lines = [[f"**{cell}**" for cell in header], [":-:"] * len(header), *body]
    return "## Results\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


VARIATIONS = {
    "UTF-16 with tabs": lambda rows: delimited(rows, "\t").encode("utf-16"),
    "German Excel": lambda rows: delimited(rows, ";", "\r\n").replace(".", ",").encode("cp1252"),
    "declared": lambda rows: ("sep=|\n" + delimited(rows, "|")).encode("utf-8-sig"),
    "aligned": lambda rows: delimited(rows, "   "),
    "titled": lambda rows: "Attacker payoff, by defender\n\n# a, b\n" + delimited(rows, end="\r"),
    "capitals": lambda rows: delimited([[cell.upper() for cell in rows[0]], *rows[1:]]),
    "quoted": lambda rows: delimited([f'"{cell}"' for cell in row] for row in rows),
    "Markdown": markdown,
    "fenced": lambda rows: f"```csv\n{delimited(rows)}```\n",
    "dollars": lambda rows: delimited(rows).replace("1200", '"$1,200"').replace("-2", "($2)"),
}


def payoffs_in(path, kind):
    if kind == "log":
        found = estimate_from_log(path, payoff_range=(-2, 1200), seed=0)
        return found.attacker_actions, found.means.tolist()
    if kind == "states":
        game = load_game(path, discount=0.9)
        return game.attacker_actions[0], game.payoffs[0].tolist()
    game = load_game(path)
    return game.attacker_actions, game.matrix.tolist()


EXPECTED = ("é 1", "é 2"), [[1.5, -2], [1200, 0.25]]


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("variation", VARIATIONS)
def test_every_kind_of_table_gives_one_result_in_every_variation(tmp_path, kind, variation):
    content = VARIATIONS[variation](TABLES[kind])
    path = tmp_path / "t.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert payoffs_in(path, kind) == EXPECTED


@pytest.mark.parametrize("kind", ["cells", "log", "states"])
@pytest.mark.parametrize("name", ["t.jsonl", "t.json", "t"])
@pytest.mark.parametrize("as_array", [False, True])
def test_json_records_are_a_long_table(tmp_path, kind, name, as_array):
    header, *rows = TABLES[kind]
    records = [dict(zip(header, row, strict=True)) for row in rows]
    records = [record | {"payoff": json.loads(record["payoff"])} for record in records]
    records[1] = dict(reversed(records[1].items()))
    text = json.dumps(records, indent=1) if as_array else "\r\n".join(map(json.dumps, records))
    (tmp_path / name).write_bytes(text.encode())
    assert payoffs_in(tmp_path / name, kind) == EXPECTED


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"attacker": "a", "def', "line 3: not valid JSON"),
        ("5", "row 3 must be a JSON object"),
        ('{"attacker": "a", "defender": "y"}', "row 3, column 'payoff': the cell is empty"),
        ('{"attacker": "a", "defender": "y", "payoff": [1]}', "row 3, .* is not a number"),
        ("[" * 100_000, "line 3: .*nests too deep"),
        (json.dumps(dict.fromkeys(range(1000))), "more than 1,000 different keys"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_json_line_is_refused_with_its_place(read, line, message):
    with pytest.raises(ValueError, match=message):
        read('{"attacker": "a", "defender": "x", "payoff": 1}\n\n' + line, "game.jsonl")
