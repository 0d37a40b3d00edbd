import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codipas.envs import Bernoulli, Game, Normal, Uniform, load_game, parallel_env

MATRIX = [[1, 2, 0], [4, 0.5, 1]]


def scaled_matrix(rng):
    return np.array(MATRIX) * rng.uniform(0, 2)


@pytest.mark.parametrize(
    ("noise", "bounds"),
    [
        (None, (0, 4)),
        (Uniform(1), (-1, 5)),
        (Uniform([[3, 0, 0], [0, 0, 0.5]]), (-2, 4)),
        (Normal(0.5), (-2, 6)),
        (Bernoulli(-1, 9), (-1, 9)),
        ("normal:1/4", (-1, 5)),
    ],
)
def test_each_seat_is_told_its_own_payoff_range(noise, bounds):
    env = parallel_env(Game(MATRIX, noise, constant=10))
    env.reset(seed=0)
    attacker, defender = env.seat("attacker_0"), env.seat("defender_0")
    assert (attacker.n_actions, attacker.payoff_range) == (2, bounds)
    assert (defender.n_actions, defender.payoff_range) == (3, (10 - bounds[1], 10 - bounds[0]))


def test_exploitability_is_the_duality_gap():
    # Against g the rows earn 1.25 and 1.5; against f the columns cost 2.5, 1.25 and 0.5.
    assert Game(MATRIX).exploitability([0.5, 0.5], [0.25, 0.5, 0.25]) == 1.5 - 0.5
    assert load_game("intrusion").exploitability([0.4, 0.6], [0.2, 0.8]) == pytest.approx(0)


@given(seed=st.integers(0, 999), rows=st.integers(1, 5), columns=st.integers(1, 5))
def test_exploitability_is_what_the_two_best_replies_gain(seed, rows, columns):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, columns))
    f, g = rng.dirichlet(np.ones(rows), 3), rng.dirichlet(np.ones(columns), 3)
    gains = [
        max(row @ y for row in matrix) - min(x @ column for column in matrix.T)
        for x, y in zip(f, g, strict=True)
    ]
    assert_allclose(Game(matrix).exploitability(f, g), gains, atol=1e-12)


def test_the_matrix_is_a_read_only_copy_even_after_pickling():
    given = np.array(MATRIX)
    game = pickle.loads(pickle.dumps(Game(given)))
    given[0, 0] = 9
    assert game.matrix[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        game.matrix[0, 0] = 9


def test_states_give_their_mean_and_the_range_of_those_that_can_occur():
    game = Game.from_states([[[0, 4]], [[8, 0]], [[99, -99]]], [0.75, 0.25, 0])
    assert game.matrix.tolist() == [[2, 3]]
    assert game.payoff_range == (0, 8)


def test_a_samplers_matrix_is_given_or_else_estimated_and_marked():
    exact, estimate = Game.from_sampler(scaled_matrix, MATRIX), Game.from_sampler(scaled_matrix)
    assert (exact.estimated, exact.matrix.tolist()) == (False, MATRIX)
    assert estimate.estimated
    assert "estimated" in repr(estimate)
    assert_allclose(estimate.matrix, MATRIX, rtol=5 / math.sqrt(3 * 10_000))
    assert estimate.payoff_range == pytest.approx((0, 8), abs=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Game([[1, math.nan]]), r"has nan at \[0, 1\]"),
        (lambda: Game([[1], [-math.inf]]), r"has -inf at \[1, 0\]"),
        (lambda: Game([]), "empty"),
        (lambda: Game([[], []]), "empty"),
        (lambda: Game([[1, 2], [3]]), "ragged"),
        (lambda: Game([1, 2]), "rows and columns"),
        (lambda: Game([["1", "2"]]), "real numbers, not '1'"),
        (lambda: Game([[1j]]), "real numbers"),
        (lambda: Game(MATRIX, constant=math.nan), "constant"),
        (lambda: Game(MATRIX, attacker_actions=["one"]), "must have 2 labels, not 1"),
        (lambda: Game(MATRIX, noise=0.5), "noise must be"),
        (lambda: Game(MATRIX, "unifrom:1"), "did you mean 'uniform'"),
        (lambda: Game(MATRIX, "uniform:1,2"), "too many"),
        (lambda: Game(MATRIX, Uniform(-1)), "half_width must be 0 or more"),
        (lambda: Game(MATRIX, Normal([[1, 1]])), r"std has shape \(1, 2\)"),
        (lambda: Game(MATRIX, Bernoulli(0, 3)), r"cannot average 4.*\[1, 0\]"),
        (lambda: Bernoulli(1, 0), "exceeds high"),
        (lambda: Game.from_states([MATRIX, MATRIX], [0.5, 0.6]), "must sum to 1, not 1.1"),
        (lambda: Game.from_states([MATRIX, MATRIX], [1]), "must have 2 probabilities"),
        (lambda: Game.from_states([MATRIX, [[1]]], [0.5, 0.5]), "ragged"),
        (lambda: Game.from_sampler(MATRIX), "must be a function"),
        (lambda: Game.from_sampler(scaled_matrix, [[1]]), "the sampler's matrix has shape"),
        (
            lambda: Game.from_sampler(lambda rng: [[math.nan]]),
            "the sampler's matrix must be finite",
        ),
        (lambda: Game(MATRIX).exploitability([1, 0], [1, 0]), "g must have 3 probabilities"),
        (lambda: Game(MATRIX).exploitability([1, 1], [1, 0, 0]), "f must sum to 1"),
    ],
)
def test_a_bad_game_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
