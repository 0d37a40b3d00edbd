import json
from pathlib import Path

import numpy as np
import pytest

from codipas.envs import MarkovGame, Uniform, load_game, save_game

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parent / "samples"
TABLE = """State,Attacker,Defender,Payoff,Next state,Probability
outside,phish,watch,-1,outside,1
outside,phish,rest,0,outside,0.25
outside,phish,rest,4,inside,0.75
outside,wait,watch,0.5,outside,
outside,wait,rest,0,outside,1
inside,steal,restore,2,outside,50%
inside,steal,restore,,end,1/2
"""
KEYS = json.loads((SAMPLES / "version2_markov.json").read_text())


def check(game, discount=0.9):
    assert [matrix.tolist() for matrix in game.payoffs] == [[[-1, 3], [0.5, 0]], [[2]]]
    moves = [[1, 0], [0.25, 0.75], [1, 0], [1, 0], [0.5, 0]]
    assert game.transitions.toarray().tolist() == moves
    assert (game.states, game.discount, game.may_end) == (("outside", "inside"), discount, True)
    assert game.attacker_actions == (("phish", "wait"), ("steal",))
    assert game.defender_actions == (("watch", "rest"), ("restore",))


@pytest.mark.parametrize("suffix", ["json", "toml", "csv"])
def test_each_stored_format_is_read(suffix):
    check(game := load_game(SAMPLES / f"version2_markov.{suffix}"))
    assert game.start.tolist() == [1, 0]
    assert game.noise == (None if suffix == "csv" else Uniform(1))
    check(load_game(SAMPLES / f"version2_markov.{suffix}", discount=0.5), 0.5)


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        "A campaign\n\n" + TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace("Next state", "next_state").replace("Payoff", "reward").replace(",", "\t"),
        TABLE.replace("\n", ",a note\n"),
    ],
)
def test_a_table_has_a_row_for_each_state_pair_and_next_state(read, text):
    check(read(text, discount=0.9))


def test_so_has_a_sheet_or_a_range_of_it(read, workbook):
    rows = [line.split(",") for line in TABLE.splitlines()]
    check(read(workbook([["Title"], *rows]), "game.xlsx", discount=0.9))
    check(read(workbook([*rows, ["a note"]]), "game.xlsx", discount=0.9, range="A1:F8"))


def test_a_matrix_whose_actions_are_called_state_and_next_is_still_a_matrix(read):
    assert read("attacker,state,next\na,5,2\nb,1,3").shape == (2, 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4,inside", "4,insdie", "row 4, .*unknown state 'insdie' .did you mean 'inside'"),
        ("outside,wait,rest,0,outside,1\n", "", "no row for state 'outside' .*'wait' and 'rest'"),
        ("0.75", "0.85", "row 3, .*state 'outside' with actions 'phish' and 'rest' sum to 1.1$"),
        ("0.75", "0.65", "sum to 0.9; .*'end'"),
        ("0.75", "-0.75", "row 4, .*below 0"),
        ("0.75", "", "row 4, .*empty"),
        ("0.5,outside", ",outside", "row 5, .*empty"),
        ("0.5,outside", "half,outside", "row 5, .*'half' is not a number"),
        (",end,", ",,", "row 8, .*write 'end'"),
        ("outside,wait,rest", ",wait,rest", "row 6, .*empty"),
        ("Next state", "Then", "no column for 'next state'"),
        ("Probability", "Weight", "--column ROLE=HEADING"),
    ],
)
def test_a_fault_in_a_table_is_refused_with_its_place(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(TABLE.replace(old, new), discount=0.9)


def moves(cell):
    return {"transitions": [KEYS["transitions"][0], [[cell]]]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (moves({"outsdie": 1}), "state 'inside', row 1, column 1: unknown state 'outsdie'"),
        (moves({"outside": 0.6, "inside": 0.5}), "'steal' and 'restore' sum to 1.1"),
        (moves([1, 0, 0]), "a list of 2 chances"),
        ({"transitions": [[[{}, {}], [{}]], [[{}]]]}, "row 2 must list 2 columns"),
        ({"may_end": False}, "sum to 0.5"),
        ({"discount": None}, "--discount"),
        ({"discount": 1.5}, "discount"),
        ({"discount": 1}, "could go on for ever"),
        ({"states": ["a"]}, "states has 1 entries, but payoffs has 2"),
        ({"states": ["outside", "outside"]}, "two states are called 'outside'"),
        ({"defender_matrix": [[1]]}, "does not go with transitions"),
        ({"transitions": None}, "needs transitions"),
    ],
)
def test_a_fault_in_a_document_is_refused_with_its_place(read, change, message):
    with pytest.raises(ValueError, match=message):
        read(json.dumps(KEYS | change), "game.json")


def test_a_discount_is_needed_by_a_markov_game_and_by_no_other(read):
    with pytest.raises(ValueError, match="--discount"):
        read(TABLE)
    with pytest.raises(ValueError, match="for a Markov game"):
        read("5,2\n1,3", discount=0.9)
    game = load_game("big_match", discount=0.99)
    assert (game.discount, game.episode_length) == (0.99, 200)


def test_transpose_and_costs_move_the_transitions_with_the_payoffs(read, caplog):
    game = read(TABLE, discount=0.9, transpose=True, costs=True)
    assert "its headings name the players" in caplog.text
    assert game.payoffs[0].tolist() == [[1, -0.5], [-3, 0]]
    assert game.transitions.toarray()[2].tolist() == [0.25, 0.75]
    assert game.attacker_actions[0] == ("watch", "rest")


def test_nfg_cannot_hold_one(tmp_path):
    with pytest.raises(ValueError, match=r"save it as \.json"):
        save_game("big_match", tmp_path / "game.nfg")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["json", "toml", "csv"])
def test_ten_thousand_states_take_a_few_megabytes(tmp_path, suffix):
    save_game(game := load_game("campaign,n=10000", "none"), path := tmp_path / f"game.{suffix}")
    assert path.stat().st_size < 2e7
    back = load_game(path)
    assert (back.transitions != game.transitions).nnz == 0
    assert np.array_equal(back.payoffs, game.payoffs)


@pytest.mark.parametrize("spelling", ["Inside", "in side", "ｉｎｓｉｄｅ"])
def test_spellings_of_a_state_are_merged_unless_one_is_kept(read, spelling):
    text = TABLE + f"{spelling},hide,restore,0,inside,1"
    assert read(text, discount=0.9).states == ("outside", "inside")
    assert read(text, discount=0.9, keep=spelling).states == ("outside", "inside", spelling)


def test_a_state_with_a_stray_point_needs_the_option(read):
    text = TABLE + "inside.,hide,restore,0,inside,1"
    with pytest.raises(ValueError, match=r"row 9.*--keep inside\."):
        read(text, discount=0.9)
    assert read(text, discount=0.9, keep="inside.").n_states == 3


def test_states_that_differ_in_case_stay_apart_in_a_saved_file(tmp_path):
    game = MarkovGame([[[1]], [[2]]], np.full((2, 1, 1, 2), 0.5), 0.9, states=["s", "S"])
    save_game(game, tmp_path / "game.csv")
    assert load_game(tmp_path / "game.csv").states == ("s", "S")


@pytest.mark.parametrize(
    ("old", "new", "cell"), [("0.75", "0.85", "G4"), ("4,inside", "4,in", "F5"), ("-1", "?", "E3")]
)
def test_a_refusal_names_a_workbooks_cell_as_excel_does(read, workbook, old, new, cell):
    rows = [[None, *line.split(",")] for line in TABLE.replace(old, new).splitlines()]
    with pytest.raises(ValueError, match=f"cell {cell} "):
        read(workbook([["Title"], *rows]), "game.xlsx", discount=0.9)
