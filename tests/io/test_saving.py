import csv

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from codipas.envs import Game, MarkovGame, load_game, save_game

pytestmark = pytest.mark.filterwarnings("error")

AWKWARD = ["", " ", "0", "1", "-5", "1,5", "nan", "=1+1", "'=1", "'", "#x", "a\r\nb", '"', "a\\"]
LABELS = st.sampled_from([*AWKWARD, '\\"', "Total", "1;2;3", "1\t2", "sep=;"]) | st.text(max_size=5)
PAYOFFS = st.floats(-1e199, 1e199) | st.integers(0, 2).map(float)


@st.composite
def games(draw):
    matrix = draw(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=4), elements=PAYOFFS))
    sides = (st.none() | st.lists(LABELS, min_size=n, max_size=n) for n in matrix.shape)
    return Game(matrix, None, draw(PAYOFFS), *map(draw, sides), name=draw(LABELS) or "game")


@pytest.mark.parametrize("suffix", ["csv", "json", "nfg"])
@settings(max_examples=150)
@given(games())
@example(Game(np.eye(14), None, 0, AWKWARD, AWKWARD))
@example(Game(np.eye(2), None, 0, ["", ""], ["", ""]))
@example(Game([[5]], None, 0, ["a"], ["1;2;3"]))
def test_a_game_survives_writing_and_reading(tmp_path, suffix, game):
    if suffix == "csv":
        game = Game(game.matrix, None, 0, game.attacker_actions, game.defender_actions)
    save_game(game, tmp_path / f"game.{suffix}")
    back = load_game(tmp_path / f"game.{suffix}")
    assert back.matrix.tolist() == game.matrix.tolist()
    for part in ("attacker_actions", "defender_actions", "constant", "name"):
        assert getattr(back, part) == getattr(game, part)


STATES = Game.from_states([[[1, 2]], [[3, 5]]], [0.25, 0.75])


@pytest.mark.parametrize("game", ["intrusion", "hosts", "jamming", STATES])
def test_json_holds_the_noise_and_the_states(tmp_path, game):
    save_game(game, tmp_path / "game.JSON")
    game, back = load_game(game), load_game(tmp_path / "game.JSON")
    assert (back.noise, back.payoff_range) == (game.noise, game.payoff_range)
    for part in ("matrix", "states", "probabilities"):
        assert np.array_equal(getattr(back, part), getattr(game, part))


def make_markov_game(**settings):
    return MarkovGame([[[1, 2]]], np.ones((1, 1, 2, 1)), 0.5, **settings)


SAMPLER = Game.from_sampler(lambda rng: [[1]], samples=1)


@pytest.mark.parametrize(
    ("game", "name", "message"),
    [
        ("intrusion", "game.nfg", ".nfg cannot hold the game's noise; save it as .json or .toml"),
        ("intrusion", "game.csv", ".csv cannot hold the game's noise; save it as .json or .toml"),
        (STATES, "game.csv", "hidden states; save it as .json or .toml"),
        (Game([[1e20]], constant=3), "game.csv", "constant; save it as .json, .toml or .nfg"),
        (make_markov_game(episode_length=99), "game.csv", "episode_length; save it as .json or"),
        (make_markov_game(noise="normal:1"), "game.csv", "noise; save it as .json or .toml"),
        (SAMPLER, "game.json", "no format can hold the game's sampler"),
        (Game([[1]], attacker_actions=["\udc80"]), "game.json", "the game's attacker_actions$"),
    ],
)
def test_an_error_names_what_the_format_cannot_hold(tmp_path, game, name, message):
    with pytest.raises(ValueError, match=message):
        save_game(game, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("game", "expected"),
    [("intrusion", [[5, 2], [1, 3]]), (STATES, [[2.5, 4.25]]), (SAMPLER, [[1]])],
)
def test_a_table_holds_the_expected_payoffs_once_the_noise_is_removed(tmp_path, game, expected):
    save_game(load_game(game, noise="none"), tmp_path / "game.csv")
    assert load_game(tmp_path / "game.csv").matrix.tolist() == expected


def test_a_table_holds_the_constant_as_the_defenders_payoffs(tmp_path):
    save_game(Game([[70, 40], [20, 60]], constant=100), path := tmp_path / "game.csv")
    game = load_game(path)
    assert (game.constant, game.defender_matrix.tolist()) == (100, [[30, 60], [80, 40]])
    save_game(make_markov_game(constant=10), path)
    game = load_game(path)
    assert (game.constant, game.defender_payoffs[0].tolist()) == (10, [[9, 8]])


def test_a_file_above_the_size_limit_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("codipas.io.source.MOST_BYTES", 100)
    with pytest.raises(ValueError, match=r"would not load.*100"):
        save_game(Game(np.eye(9)), tmp_path / "game.csv")
    assert not list(tmp_path.iterdir())


def test_a_spreadsheet_gets_labels_as_text_and_negative_numbers_as_numbers(tmp_path):
    save_game(Game([[-2, 1]], None, 0, ["=1+1"], ["@x", "-5"]), tmp_path / "game.csv")
    with (tmp_path / "game.csv").open(newline="") as file:
        header, row = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert (header[1:], row) == (["'@x", "-5"], ["'=1+1", -2, 1])


def test_numpy_reads_a_table_without_labels(tmp_path):
    save_game("matching_pennies", tmp_path / "game.csv", labels=False)
    assert np.loadtxt(tmp_path / "game.csv", delimiter=",").tolist() == [[1, -1], [-1, 1]]


def test_an_unknown_format_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(ValueError, match=r"must end in \.csv, \.json, \.nfg"):
        save_game("intrusion", tmp_path / "game.xlsx")
    assert not list(tmp_path.iterdir())
