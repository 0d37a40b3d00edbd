"""Games with a defender's matrix, and nature's draw of them and of logged payoffs."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from codipas._engine.nature import Nature
from codipas.envs import Bernoulli, Game, Normal, Uniform, load_game
from codipas.games.cells import seat_ranges
from codipas.games.noise import Empirical

A, B = np.array([[3.0, 0], [5, 1]]), np.array([[2.0, 7], [0, 1]])
RARE = 1e-5  # A right law fails a test once in this many seeds.


def drawn(game, row=0, column=1, draws=10_000):
    nature = Nature.seeded(game, 0, 0)
    return np.array([nature.payoffs(row, column) for _ in range(draws)]).T


def test_exploitability_is_both_sides_gains_from_a_best_reply():
    game = Game(A, defender_matrix=B)
    assert (game.constant, game.exploitability([0, 1], [0, 1])) == (None, 0)
    assert game.exploitability([1, 0], [1, 0]) == (5 - 3) + (7 - 2)
    assert_allclose(game.exploitability([[0.5, 0.5], [0, 1]], [0.5, 0.5]), [0.75 + 1.5, 0.5])


@given(
    arrays(float, (2, 3), elements=st.integers(-999, 999).map(lambda n: n / 100)),
    st.integers(-99, 99),
)
def test_decimals_with_a_constant_sum_are_a_constant_sum_game(matrix, tenths):
    game = Game(matrix, "uniform:1", defender_matrix=(tenths / 10 - matrix).round(2))
    assert game.constant == pytest.approx(tenths / 10, abs=1e-12)
    assert_array_equal(
        drawn(game, draws=3), drawn(Game(matrix, "uniform:1", game.constant), draws=3)
    )


@pytest.mark.parametrize(
    ("attacker", "defender"),
    [
        (A * 2.0**-30, B * 2.0**30),
        (A * 1e-20, B * 1e-20),
        ([[-1e20, 1], [2, 3]], [[1e20, 5], [1, 7]]),
        (A, np.full((2, 2), 1e20)),
    ],
)
def test_no_scale_makes_a_varying_sum_look_constant(attacker, defender):
    game = Game(attacker, defender_matrix=defender)
    assert game.constant is None
    assert_array_equal(game.defender_matrix, defender)


def test_every_game_has_a_read_only_defender_matrix():
    for game, matrix in [(Game(A, constant=6), 6 - A), (Game(A, defender_matrix=B), B)]:
        for one in (game, pickle.loads(pickle.dumps(game))):
            assert_array_equal(one.defender_matrix, matrix)
            assert not one.defender_matrix.flags.writeable


def test_replacing_a_field_keeps_a_constant_sum_and_never_drops_a_defenders_matrix():
    assert_array_equal(dataclasses.replace(Game(A), matrix=B).defender_matrix, -B)
    assert_array_equal(dataclasses.replace(Game(A, defender_matrix=B), name="x").defender_matrix, B)
    assert_array_equal(load_game(Game(A, defender_matrix=B), "normal:1").defender_matrix, B)


@pytest.mark.parametrize(
    ("game", "laws"),
    [
        (Game(A, Normal(2), defender_matrix=B), (stats.norm(0, 2), stats.norm(7, 2))),
        (
            Game(A, ("uniform:1", Normal(3)), defender_matrix=B),
            (stats.uniform(-1, 2), stats.norm(7, 3)),
        ),
        (Game(A, (Uniform(1), Uniform(1)), 4), (stats.uniform(-1, 2), stats.uniform(3, 2))),
    ],
)
def test_each_side_has_its_own_independent_noise(game, laws):
    payoffs = drawn(game)
    assert all(stats.kstest(u, law.cdf).pvalue > RARE for u, law in zip(payoffs, laws, strict=True))
    assert stats.spearmanr(*payoffs).pvalue > RARE


def test_both_sides_are_paid_in_the_same_hidden_state():
    game = Game.from_states([A, A + 1], [0.25, 0.75], defender_matrices=[B, 2 * B])
    attacker, defender = drawn(game)
    assert set(zip(attacker, defender, strict=True)) == {(0, 7), (1, 14)}
    assert stats.binomtest(int(attacker.sum()), len(attacker), 0.75).pvalue > RARE
    assert_array_equal(game.defender_matrix, 1.75 * B)
    assert seat_ranges(game) == ((0, 6), (0, 14))
    mirrored = Game.from_states([A, B], defender_matrices=[1 - A, 1 - B])
    assert (mirrored.constant, mirrored.defender_states) == (1, None)


def test_logged_payoffs_are_drawn_with_their_weights():
    log = Empirical([9, 0, 1, 4], [5, 1, 2, 1], [[1, 3]])
    game = Game([[9, 1.5]], log)
    values, counts = np.unique(drawn(game)[0], return_counts=True)
    assert values.tolist() == [0, 1, 4]
    assert stats.chisquare(counts, [2500, 5000, 2500]).pvalue > RARE
    assert game.payoff_range == (0, 9)


def test_a_notebook_shows_both_payoffs():
    html = Game(A, None, 0, ["<up>", "down"], defender_matrix=B)._repr_html_()
    assert "<th>&lt;up&gt;</th><td>3, 2</td><td>0, 7</td>" in html


def frame(rows):
    return pd.DataFrame(A, index=rows, columns=["x", "y"])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda: Game(A, defender_matrix=[[1, 2, 3]]),
            r"shape \(1, 3\), but the game's is \(2, 2\)",
        ),
        (lambda: Game(A, constant=1, defender_matrix=B), "add up to 2 to 7"),
        (lambda: Game(A, constant=1, defender_matrix=2 - A), "add up to 2;"),
        (lambda: Game(A, [None] * 3, defender_matrix=B), "one law or a pair"),
        (lambda: Game(A, Bernoulli(0, 5), defender_matrix=B), "cannot average 7"),
        (lambda: Game(frame(["a", "b"]), defender_matrix=frame(["a", "c"])), "'b' where .* 'c'"),
        (lambda: Game.from_states([A, B], defender_matrices=[A]), "defender_matrices has shape"),
        (lambda: Game([[1]], Empirical([0, 1], [1, 1], [[2]])), "average 0.5"),
        (lambda: Empirical([0, 1], [1, 1], [[3]]), "each list 3 numbers"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
