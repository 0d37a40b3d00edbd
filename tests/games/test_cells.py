"""The cell table, a game's parts, and `dataclasses.replace`."""

import dataclasses
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from codipas.envs import Game, MarkovGame, parallel_env
from codipas.games.cells import cells_of
from codipas.games.parts import from_parts, to_parts

A, B = np.array([[1.0, 0, 2], [0, 3, 1]]), np.array([[2.0, 1, 0], [1, 0, 4]])


def sample(rng):
    return rng.random((2, 3))


GAMES = {
    "noise": Game(A, "normal:1", constant=3),
    "general-sum": Game(A, "uniform:1", defender_matrix=B),
    "a law for each": Game(A, ("uniform:1", "normal:2"), constant=1),
    "states": Game.from_states([A, B], [0.3, 0.7], constant=1),
    "states for each": Game.from_states([A, B], defender_matrices=[B, B]),
    "states whose means have a constant sum": Game.from_states([A, B], defender_matrices=[-B, -A]),
    "sampler": Game.from_sampler(sample, samples=20),
    "markov": MarkovGame([A, [[5]]], [np.full((2, 3, 2), 0.5), [[[1, 0]]]], 0.9, noise="normal:1"),
}


def payoffs(game):
    env = parallel_env(game)
    env.reset(seed=0)
    return [env.step({"attacker_0": t % 2, "defender_0": t % 3})[1] for t in range(12)]


def test_a_matrix_game_has_one_state_and_no_transitions():
    cells = cells_of(GAMES["noise"])
    assert (cells.n_states, cells.transitions, cells.action_counts.tolist()) == (
        1,
        None,
        [[2], [3]],
    )
    assert cells.means(0).tolist() == [1, 0, 2, 0, 3, 1]
    assert cells.means(1).tolist() == [2, 3, 1, 3, 0, 2]
    assert cells.payoff_ranges == ((-4, 7), (-4, 7))


def test_cells_are_counted_by_state_then_row_then_column():
    cells = cells_of(GAMES["markov"])
    assert cells.first_cells.tolist() == [0, 6, 7]
    assert cells.means(0).tolist() == [1, 0, 2, 0, 3, 1, 5]
    assert [matrix.tolist() for matrix in cells.matrices(1)] == [(-A).tolist(), [[-5]]]


def test_a_constant_sum_and_a_mirrored_payoff_are_two_questions():
    found = {name: (cells_of(g).constant, cells_of(g).is_mirrored) for name, g in GAMES.items()}
    assert found["noise"] == (3, True)
    assert found["a law for each"] == (1, False)
    assert found["states whose means have a constant sum"] == (0, False)
    assert found["general-sum"] == (None, False)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize(
    "copy",
    [
        lambda game: dataclasses.replace(game, name="x"),
        lambda game: from_parts(to_parts(game)),
        lambda game: pickle.loads(pickle.dumps(game)),
    ],
    ids=["replace", "parts", "pickle"],
)
def test_a_copy_is_the_same_game(name, copy):
    game = GAMES[name]
    with warnings.catch_warnings(action="error"):
        copied = copy(game)
    assert payoffs(copied) == payoffs(game)
    assert (copied.estimated, copied.payoff_range) == (game.estimated, game.payoff_range)
    assert repr(copied).partition(":")[2] == repr(game).partition(":")[2]


def test_replacing_the_constant_keeps_the_states():
    game = dataclasses.replace(GAMES["states"], constant=10)
    assert_array_equal(game.states, [A, B])
    assert {paid["attacker_0"] + paid["defender_0"] for paid in payoffs(game)} == {10}


@pytest.mark.parametrize("name", ["states", "states for each", "sampler"])
@pytest.mark.parametrize("change", [{"matrix": 2 * A}, {"noise": "normal:1"}])
def test_replace_does_not_drop_hidden_states(name, change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} cannot be replaced .* states"):
        dataclasses.replace(GAMES[name], **change)


def test_replace_does_not_drop_the_defenders_hidden_states():
    with pytest.raises(ValueError, match="defender_matrix cannot be replaced"):
        dataclasses.replace(GAMES["states for each"], defender_matrix=3 * A)


@pytest.mark.parametrize("name", ["states for each", "states whose means have a constant sum"])
def test_replace_with_no_defender_matrix_mirrors_the_hidden_states(name):
    game = dataclasses.replace(GAMES[name], defender_matrix=None)
    assert_array_equal(game.states, GAMES[name].states)
    assert {paid["attacker_0"] + paid["defender_0"] for paid in payoffs(game)} == {0}


def test_replace_takes_default_labels_from_the_new_matrix():
    assert dataclasses.replace(Game(A), matrix=[[1, 2, 3]]).defender_actions == ("0", "1", "2")
    labeled = Game([[1], [2]], attacker_actions=["a", "b"], defender_actions=["x"])
    game = dataclasses.replace(labeled, matrix=pd.DataFrame([[2], [1]], index=["b", "a"]))
    assert (game.attacker_actions, game.defender_actions) == (("b", "a"), ("x",))


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 4)), min_size=1, max_size=5))
def test_each_state_gets_its_own_matrix_back(shapes):
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=shape) for shape in shapes]
    moves = [np.full((*shape, len(shapes)), 1 / len(shapes)) for shape in shapes]
    cells = cells_of(MarkovGame(matrices, moves, 0.5))
    for found, given_matrix in zip(cells.matrices(0), matrices, strict=True):
        assert_array_equal(found, given_matrix)
