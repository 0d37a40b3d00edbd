import json
from types import SimpleNamespace

import nashpy
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from codipas.solvers import minimax, pivoting

WIDE = np.array([[5.0, 2, 6], [1, 3, 4]])


def check_saddle(matrix, f, g, value):
    for strategy, n_actions in zip((f, g), matrix.shape, strict=True):
        assert strategy.shape == (n_actions,)
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1, abs=1e-12)
    slack = 1e-9 * np.ptp(matrix) + 1e-15 * np.abs(matrix).max()
    assert (matrix @ g).max() - slack <= value <= (f @ matrix).min() + slack


@pytest.mark.parametrize("scale", [1e-190, 1e-10, 1, 1e15, 1e190])
@pytest.mark.parametrize("matrix", [[[4, 1], [1, 2]], [[4, 1, 5], [1, 2, 5]]])
def test_the_answer_is_the_same_in_any_unit(matrix, scale):
    f, g, value = minimax.solve(scale * np.array(matrix, dtype=float))
    assert f == pytest.approx([0.25, 0.75])
    assert g[:2] == pytest.approx([0.25, 0.75])
    assert value / scale == pytest.approx(1.75)


def test_a_large_offset_costs_no_digits():
    f, g, value = minimax.solve(WIDE + 1e12)
    assert [*f, *g] == pytest.approx([0.4, 0.6, 0.2, 0.8, 0], abs=1e-12)
    assert value == 1e12 + 2.6


def test_a_pure_saddle_point_is_exact():
    f, g, value = minimax.solve(np.array([[0.1, 0.9, 0.0], [0.4, 0.7, 0.3]]))
    assert (f.tolist(), g.tolist(), value) == ([0, 1], [0, 0, 1], 0.3)


@pytest.mark.parametrize("exponent", range(-11, 14, 3))
def test_random_games_have_nashpys_value_at_any_scale(exponent):
    rng = np.random.default_rng(exponent + 11)
    for _ in range(8):
        matrix = rng.normal(size=rng.integers(2, 30, size=2))
        f, g, value = minimax.solve(matrix * 10.0**exponent)
        check_saddle(matrix * 10.0**exponent, f, g, value)
        their_f, their_g = nashpy.Game(matrix).linear_program()
        assert value / 10.0**exponent == pytest.approx(their_f @ matrix @ their_g, abs=1e-7)


@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=7), elements=st.integers(-2, 2)))
def test_games_full_of_ties_are_solved(matrix):
    check_saddle(matrix, *minimax.solve(matrix))


def test_ties_broken_in_a_late_digit_are_solved():
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape = rng.integers(2, 25, size=2)
        matrix = rng.integers(0, 2, shape) + rng.normal(0, 10.0 ** rng.integers(-11, -6), shape)
        check_saddle(matrix, *minimax.solve(matrix))


def test_games_that_other_solvers_fail_on(shared):
    games = json.loads((shared / "games" / "hard.json").read_text())
    assert games
    for name, game in games.items():
        matrix = np.array(game["matrix"], dtype=float)
        f, g, value = minimax.solve(matrix)
        check_saddle(matrix, f, g, value)
        assert value == pytest.approx(game["value"], abs=1e-9), name


def pretended(success, rows=2, columns=3):
    duals = SimpleNamespace(marginals=-np.ones(rows))
    return SimpleNamespace(success=success, x=np.ones(columns), ineqlin=duals)


@pytest.mark.parametrize("success", [True, False])
def test_a_wrong_or_missing_answer_from_the_solver_is_never_returned(success, monkeypatch):
    monkeypatch.setattr(
        scipy.optimize, "linprog", lambda A_ub, **_: pretended(success, *A_ub.shape)
    )
    assert minimax.solve(WIDE)[2] == 2.6
    monkeypatch.setattr(pivoting, "MOST_WORK", 0)
    with pytest.raises(ValueError, match="no saddle point of this 2×3 game"):
        minimax.solve(WIDE)


def test_the_other_players_programme_stands_in_for_a_failed_one(monkeypatch):
    real = scipy.optimize.linprog

    def linprog(**given):
        return pretended(False) if given["A_ub"].shape == (2, 3) else real(**given)

    monkeypatch.setattr(scipy.optimize, "linprog", linprog)
    monkeypatch.setattr(minimax, "SMALL", 0)
    monkeypatch.setattr(pivoting, "MOST_WORK", 0)
    f, g, _ = minimax.solve(WIDE)
    assert [*f, *g] == pytest.approx([0.4, 0.6, 0.2, 0.8, 0])


def test_what_cannot_be_certified_raises(monkeypatch):
    # Rounding the stakes of 1e15 blurs every row's payoff by about 1.
    monkeypatch.setattr(pivoting, "MOST_WORK", 0)
    with pytest.raises(ValueError, match="could be certified: the duality gap must be"):
        minimax.solve(np.array([[1e15, -1e15], [-1e15, 1e15], [3, 1]]))


def test_exact_arithmetic_reads_payoffs_as_they_were_meant():
    for payoffs in ([0.1, 0.2, 0.3], [1 / 3, 2 / 3, 1], [0.1, 0.2, 0.1 + 0.2]):
        assert pivoting.whole_numbers(np.array([payoffs]))[0].tolist() == [[1, 2, 3]]
