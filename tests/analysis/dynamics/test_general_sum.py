import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from codipas.agents import CRL0, RL2, RL3, Fixed
from codipas.analysis import (
    integrate,
    mean_field,
    replicator_solution,
    response_to_average,
    smooth_best_response_solution,
    two_time_scales,
)
from codipas.envs import Game, Uniform, load_game
from codipas.games.noise import Empirical

INSPECTION = load_game("inspection")
TABLES = arrays(float, (2, 2, 3), elements=st.integers(-5, 5))


@settings(max_examples=8)
@given(TABLES)
def test_the_ode_is_the_one_typed_in_by_hand(tables):
    a, b = tables

    def right_side(t, state):
        f, g = state[:2], state[2:]
        weights = np.exp(a @ g / 0.5)
        return [*(weights / weights.sum() - f), *(2 * g * (f @ b - f @ b @ g))]

    start = [0.3, 0.7], [0.2, 0.3, 0.5]
    by_hand = scipy.integrate.solve_ivp(right_side, (0, 0.5), np.hstack(start), rtol=1e-10).y
    game = Game(a, defender_matrix=b)
    path = integrate(game, times=[0.5], start=start, epsilon=0.5, speeds=(1, 2))
    found = np.hstack([path.attacker.strategy[0], path.defender.strategy[0]])
    assert found == pytest.approx(by_hand[:, -1], abs=1e-4)


def test_each_side_has_its_own_unit():
    small, large = 2.0**-30, 2.0**30
    scaled = Game(small * INSPECTION.matrix, defender_matrix=large * INSPECTION.defender_matrix)
    plain, path = (
        integrate(game, *["smooth_best_response"] * 2, times=[2]) for game in (INSPECTION, scaled)
    )
    assert path.defender.strategy == pytest.approx(plain.defender.strategy, abs=1e-8)
    assert path.attacker.estimates / small == pytest.approx(plain.attacker.estimates, abs=1e-8)
    assert path.defender.estimates / large == pytest.approx(plain.defender.estimates, abs=1e-8)
    assert (plain.attacker.epsilon, plain.defender.epsilon) == pytest.approx((4 / 120, 6 / 120))


def test_the_explicit_solutions_and_time_scales_use_the_defenders_own_payoffs():
    # Against a shirker, inspecting pays 3 more than trusting.
    solution = replicator_solution(INSPECTION, [1, 0], [np.log(2)], role="defender")
    assert solution[0] == pytest.approx([8 / 9, 1 / 9])
    # The slow worker ends indifferent, which takes an inspection a quarter of the time.
    path = two_time_scales(INSPECTION, "T1", epsilon=0.1)
    assert path.defender.strategy[-1] == pytest.approx([0.25, 0.75], abs=1e-6)


@pytest.mark.parametrize("noise", [None, (Uniform(1), Uniform(3))])
def test_the_mean_field_pays_each_side_its_own(noise):
    game = Game(INSPECTION.matrix, noise, defender_matrix=INSPECTION.defender_matrix)
    path = mean_field(game, Fixed([1, 0]), RL2(strategy_rate=0.1), rounds=1)
    width = 6 if noise is None else 12
    assert path.defender.strategy[0, -1, 0] == pytest.approx(0.5 + 0.1 * 0.25 * 3 / width)
    assert path.attacker.mean_payoff[0, -1] == pytest.approx(2)
    assert path.defender.mean_payoff[0, -1] == pytest.approx(-2.5)
    assert path.defender.regret[0, -1] == pytest.approx(1.5)


def test_the_mean_field_draws_on_each_cells_own_log():
    noise = Empirical([1, 0, 0.5], [1, 3, 2], [[2], [1]])
    path = mean_field(Game([[0.25], [0.5]], noise), RL3(strategy_rate=1), "fixed", rounds=1)
    # RL3 steps by r / (1 + r): 1/2 in a quarter of the first row's rounds, and 1/3 in the other's.
    assert path.attacker.strategy[0, -1, 0] == pytest.approx(0.5 + 0.25 * (1 / 8 - 1 / 3))


def test_a_very_long_log_keeps_its_mean():
    payoffs = np.random.default_rng(0).random(10_001) ** 3
    noise = Empirical(payoffs, np.ones(10_001), [[10_000, 1]])
    game = Game([[payoffs[:-1].mean(), payoffs[-1]]], noise)
    path = mean_field(game, CRL0(payoff_rate=1), Fixed([1, 0]), rounds=1)
    assert path.attacker.estimates[0, -1, 0] == pytest.approx(payoffs[:-1].mean(), abs=1e-12)


@pytest.mark.parametrize(
    "solve",
    [
        integrate,
        two_time_scales,
        partial(mean_field, attacker_agent="crl1", defender_agent="crl1"),
        *(
            partial(solution, opponent=[1, 0], times=1)
            for solution in (
                replicator_solution,
                response_to_average,
                smooth_best_response_solution,
            )
        ),
    ],
)
def test_a_markov_game_is_refused_with_what_to_use(solve):
    with pytest.raises(ValueError, match=r"cannot take a Markov game.*simulate"):
        solve("big_match")


def test_threads_never_step_one_solver_after_making_another(monkeypatch):
    """SciPy 1.13 raises if they do, since all its solvers share one state."""
    newest, made = [], threading.Semaphore(0)

    class SharedState(scipy.integrate.LSODA):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            newest[:] = [self]
            made.release()

        def step(self):
            # The first step gives the other thread every chance to make its solver.
            if not self.t and made.acquire(timeout=0):
                made.acquire(timeout=0.2)
            assert newest == [self]
            return super().step()

    monkeypatch.setattr(scipy.integrate, "LSODA", SharedState)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(partial(integrate, times=[1]), ["intrusion"] * 2)
    assert np.array_equal(first.attacker.strategy, second.attacker.strategy)
