import io
import sys

import numpy as np
import pandas as pd
import pytest

from codipas.envs import Bernoulli, Game, Normal, Uniform, load_game
from codipas.games.noise import Empirical

MATRIX = [[5, 2, 0], [1, 3, 4]]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "game.csv").write_text(",x,y,z\na,5,2,0\nb,1,3,4\n")


def test_a_game_passes_through_and_a_name_takes_settings():
    game = load_game("hosts,worth=[" + "1," * 300 + "]")
    assert game.shape == (300, 300)
    assert load_game(game) is game


def test_noise_replaces_the_games_own():
    assert load_game("game.csv", "normal:2").noise == Normal(2)
    assert load_game("intrusion", "none").noise is None


def test_a_file_may_begin_with_a_built_in_name(tmp_path):
    (tmp_path / "game.csv").rename("hosts, second try.csv")
    assert load_game("hosts, second try.csv").matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("intrusoin", {}, "did you mean 'intrusion'"),
        ("gone.csv", {}, "there is no file 'gone.csv'"),
        (".", {}, "that is a folder"),
        (MATRIX, {}, r"wrap a matrix as Game\(matrix\)"),
        ("intrusion", {"header": True}, "header option does not apply to a built-in game"),
        ("game.csv", {"sheet": "A"}, "sheet option does not apply to a table in text"),
        ("game.csv", {"header": 0}, "header must be True or False"),
        ("game.csv", {"decimal": "coma"}, "did you mean 'comma'"),
        ("game.csv", {"separator": "::"}, "choose from comma, semicolon"),
        ("game.csv", {"encoding": "klingon"}, "unknown encoding: klingon"),
    ],
)
def test_a_mistake_is_named(source, options, message):
    with pytest.raises(ValueError, match=message):
        load_game(source, **options)


def saved(write, *arguments):
    write(file := io.BytesIO(), *arguments)
    return file.getvalue()


@pytest.mark.parametrize(
    "data",
    [
        b"5 2 0\n1 3 4",
        b'{"matrix": [[5, 2, 0], [1, 3, 4]]}',
        b"# a game\nmatrix = [[5, 2, 0], [1, 3, 4]]",
        b'NFG 1 R "" { "A" "D" } { 2 3 } 5 -5 1 -1 2 -2 3 -3 0 0 4 -4',
        saved(np.save, np.array(MATRIX, ">i2", order="F")),
        saved(pd.DataFrame(MATRIX).to_excel),
    ],
    ids=["table", "json", "toml", "nfg", "npy", "xlsx"],
)
def test_standard_input_may_hold_any_format(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert load_game("-").matrix.tolist() == MATRIX


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (saved(np.save, np.array([[{}, 1]])), "Object arrays cannot be loaded"),
        (saved(np.save, np.ones((2, 2, 2))), r"not float64 of shape \(2, 2, 2\)"),
        (saved(np.save, np.ones((2, 2), complex)), "not complex128"),
        (saved(np.save, np.array([[1, np.nan]])), r"nan at \[0, 1\]"),
        (saved(np.save, np.eye(3))[:-8], "expected 72 bytes got 64"),
    ],
    ids=["pickle", "cube", "complex", "nan", "cut short"],
)
def test_an_array_must_be_a_whole_matrix_of_real_numbers(tmp_path, data, message):
    (tmp_path / "game.npy").write_bytes(data)
    with pytest.raises(ValueError, match=f"game.npy: .*{message}"):
        load_game("game.npy")


def test_transpose_swaps_the_labels_and_costs_negates():
    game = load_game("game.csv", transpose=True)
    assert game.matrix.tolist() == [[5, 1], [2, 3], [0, 4]]
    assert (game.attacker_actions, game.defender_actions) == (("x", "y", "z"), ("a", "b"))
    assert load_game("game.csv", costs=True).matrix.tolist() == [[-5, -2, 0], [-1, -3, -4]]


def test_both_together_swap_the_players_with_their_noise_and_states():
    def swapped(game):
        return load_game(game, transpose=True, costs=True)

    game = swapped(Game([[1, 2]], Bernoulli(0, [[3, 4]]), constant=10))
    assert (game.matrix.tolist(), game.noise) == ([[9], [8]], Bernoulli([[7], [6]], 10))
    assert swapped(Game([[1, 2]], Uniform([[3, 4]]))).noise == Uniform([[3], [4]])
    game = swapped(Game.from_states([[[1, 2]], [[3, 4]]], [0.25, 0.75]))
    assert (game.states.tolist(), game.probabilities[0]) == ([[[-1], [-2]], [[-3], [-4]]], 0.25)


FRAME = pd.DataFrame(MATRIX, ["a", "b"], [10, 20, 30])


def test_a_data_frame_keeps_its_labels_unless_others_are_given():
    for game in (Game(FRAME), Game(FRAME.convert_dtypes()), Game.from_states([FRAME, FRAME])):
        assert game.matrix.tolist() == MATRIX
        assert (game.attacker_actions, game.defender_actions) == (("a", "b"), ("10", "20", "30"))
    assert Game(FRAME, attacker_actions=["p", "q"]).attacker_actions == ("p", "q")


def test_frames_whose_rows_are_in_different_orders_are_not_averaged():
    with pytest.raises(ValueError, match="same labels"):
        Game.from_states([FRAME, FRAME[::-1]])


def test_an_index_that_pandas_read_as_a_column_is_not_payoffs():
    with pytest.raises(ValueError, match="index_col=0"):
        Game(pd.read_csv(io.StringIO(",x,y\n0,5,2\n1,1,3")))


def test_the_readers_load_only_when_a_file_is_read(python):
    names = python("-c", "import sys, codipas.envs; print(*sys.modules)").split()
    assert {"pandas", "python_calamine", "codipas.io.formats"}.isdisjoint(names)


def test_in_a_general_sum_game_costs_negates_both_and_with_transpose_swaps_the_players():
    game = Game([[1, 2]], (Bernoulli(0, 4), Normal([[1, 2]])), defender_matrix=[[7, 9]])
    costs = load_game(game, costs=True)
    assert (costs.matrix.tolist(), costs.defender_matrix.tolist()) == ([[-1, -2]], [[-7, -9]])
    assert costs.noise[0] == Bernoulli(-4, 0)
    other = load_game(game, transpose=True, costs=True)
    assert (other.matrix.tolist(), other.defender_matrix.tolist()) == ([[7], [9]], [[1], [2]])
    assert other.noise == (Normal([[1], [2]]), Bernoulli(0, 4))


def test_logged_payoffs_move_with_their_cells():
    law = Empirical([1, 0, 4, 3, 4, 5, 6], [1] * 7, [[1, 2, 1], [1, 1, 1]])
    game = load_game(Game([[1, 2, 3], [4, 5, 6]], law), transpose=True, costs=True)
    assert game.noise.payoffs.tolist() == [-1, -4, 0, -4, -5, -3, -6]
