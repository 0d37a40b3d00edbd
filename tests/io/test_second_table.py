import io
import sys
from pathlib import Path

import pytest

from codipas.envs import Game, Normal, Uniform, load_game

pytestmark = pytest.mark.filterwarnings("error")

GAINS, LOSSES = [[5, 2, 0], [1, 3, 4]], [[9, 1, 0], [2, 8, 7]]
PAYOFFS = [[-9, -1, 0], [-2, -8, -7]]
FIRST = [[None, "x", "y", "z"], ["a", *GAINS[0]], ["b", *GAINS[1]]]
SECOND = [[None, "z", "x", "y"], ["b", 7, 2, 8], ["a", 0, 9, 1]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("gains.csv").write_text(",x,y,z\na,5,2,0\nb,1,3,4\n")


def with_losses(text, **options):
    Path("losses.csv").write_text(text)
    return load_game("gains.csv", defender_losses="losses.csv", **options)


@pytest.mark.parametrize(
    "text", [",Z,x,y\nB,7,2,8\na ,0,9,1", "9,1,0\n2,8,7", ",a,b\nx,9,2\ny,1,8\nz,0,7"]
)
def test_two_tables_are_matched_by_their_labels_or_else_by_place(text):
    game = with_losses(text)
    assert (game.matrix.tolist(), game.defender_matrix.tolist()) == (GAINS, PAYOFFS)
    assert (game.name, game.defender_actions) == ("gains", ("x", "y", "z"))
    with pytest.raises(ValueError, match=r"--defender-losses.*--keep losses\.csv"):
        load_game("gains.csv", defender_payoffs="losses.csv")
    game = load_game("gains.csv", defender_payoffs="losses.csv", keep="losses.csv")
    assert game.defender_matrix.tolist() == LOSSES


def test_losses_that_equal_the_gains_make_a_zero_sum_game():
    assert load_game("gains.csv", defender_losses="gains.csv").constant == 0


def test_the_second_table_may_be_a_sheet_or_a_range(workbook, monkeypatch):
    Path("book.xlsx").write_bytes(workbook(Gains=FIRST, Losses=SECOND))
    Path("one.xlsx").write_bytes(workbook([*FIRST, [], *SECOND]))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("book.xlsx").read_bytes())))
    for first, cells, second in [
        ("book.xlsx", None, "losses"),
        ("-", None, "Losses"),
        ("gains.csv", None, "book.xlsx!Losses"),
        ("gains.csv", None, "book.xlsx!Losses!A1:D3"),
        ("one.xlsx", "A1:D3", "A5:D7"),
    ]:
        game = load_game(first, range=cells, defender_losses=second)
        assert (game.matrix.tolist(), game.defender_matrix.tolist()) == (GAINS, PAYOFFS)


def test_transpose_and_drop_apply_to_both_tables_and_costs_to_the_first():
    game = with_losses(",x,y\na,9,1\nb,2,8", transpose=True, costs=True, drop="z")
    assert game.matrix.tolist() == [[-5, -1], [-2, -3]]
    assert game.defender_matrix.tolist() == [[-9, -2], [-1, -8]]


def test_each_side_may_have_its_own_noise():
    game = with_losses("9,1,0\n2,8,7", noise=("uniform:1", "normal:2"))
    assert (game.noise, game.defender_matrix.tolist()) == ((Uniform(1), Normal(2)), PAYOFFS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9,1\n2,8", "the attacker's table is 2×3, but the defender's 2×2"),
        (",x,y,w\na,9,1,0\nb,2,8,7", "columns do not match: .*has 'z', and .*has 'w'"),
        (",x,y,z\na,9,1,0", "rows do not match: only the attacker's has 'b'"),
        (",x,y,z\na,9,1,0\nb,2,8,7\na,1,1,1", "two rows are called 'a'"),
        ("9,1,0\n2,,7", "losses.csv: row 2, column 2"),
        ("(1, 2);(3, 5)", "already has payoffs for both"),
    ],
)
def test_tables_that_do_not_match_are_refused_with_the_difference(text, message):
    with pytest.raises(ValueError, match=message):
        with_losses(text)


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        ("gains.csv", {"defender_losses": "gone.csv"}, "there is no file 'gone.csv'"),
        ("gains.csv", {"defender_losses": LOSSES}, r"Game\(matrix, defender_matrix"),
        ("gains.csv", {"defender_losses": "a", "defender_payoffs": "b"}, "not both"),
        ("big_match", {"defender_losses": "gains.csv"}, "Markov game"),
        (Game.from_states([GAINS]), {"defender_losses": "gains.csv"}, "defender_matrices"),
    ],
)
def test_a_second_table_that_cannot_be_used_is_refused(game, options, message):
    with pytest.raises(ValueError, match=message):
        load_game(game, **options)
