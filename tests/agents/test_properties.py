"""What every built-in learner must do."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, CRL2, Agent, Seat
from codipas.agents.registry import AGENTS
from codipas.envs import Game, Uniform
from codipas.runner import play, simulate

every_learner = pytest.mark.parametrize("learner", AGENTS.values(), ids=AGENTS)
scales = st.integers(-9, 9).map(lambda power: 10.0**power)
# An action, to be taken modulo their number, and a payoff as a fraction of the range.
logs = st.lists(st.tuples(st.integers(0, 99), st.floats(-3, 4)), max_size=60)


def assert_sound(strategy, estimates):
    assert strategy.min() >= 0
    assert_allclose(strategy.sum(axis=-1), 1, atol=1e-9)
    assert estimates is None or np.isfinite(estimates).all()


def replay(agent, n, low, width, log):
    agent.reset(Seat(n, (low, low + width), 0))
    for action, fraction in log:
        try:
            agent.learn(action % n, low + fraction * width)
        except ValueError as error:
            if 0 <= fraction <= 1 or "must cover the payoffs" not in str(error):
                raise
        assert_sound(agent.strategy, agent.estimates)
        assert 0 <= agent.act(None) < n


def trajectory(agent, rounds):
    actions = []
    for t in range(rounds):
        actions.append(agent.act(None))
        agent.learn(actions[-1], (actions[-1] * 7 + t) % 5 / 4)
    return actions, agent.strategy.tolist()


@every_learner
@given(n=st.integers(1, 6), low=st.floats(-5, 5), width=st.floats(0, 5), scale=scales, log=logs)
def test_any_log_leaves_a_distribution(learner, n, low, width, scale, log):
    replay(learner(), n, low * scale, width * scale, log)


@pytest.mark.parametrize("learner", [CRL1, CRL2])
@given(
    n=st.integers(1, 4),
    epsilon=st.sampled_from([0, 5e-324, 1e-300, 1e-12, 1, 1e300]),
    rate=st.sampled_from([0, 0.5, 1 - 1e-16, 1]),
    scale=scales,
    log=logs,
)
def test_extreme_temperatures_and_rates_leave_a_distribution(learner, n, epsilon, rate, scale, log):
    replay(learner(epsilon=epsilon, strategy_rate=rate), n, -scale, 2 * scale, log)


@every_learner
@pytest.mark.parametrize("matrix", [[[3]], [[0, 0], [0, 0]], [[-2, 5, 1]], [[9, 8], [-9, -8]]])
def test_degenerate_games_stay_sound_for_long(learner, matrix):
    result = simulate(Game(matrix), learner(), learner(), 50_000, runs=8, seed=0, threads=1)
    for player in (result.attacker, result.defender):
        assert_sound(player.strategy, player.estimates)
        assert_sound(player.average_strategy, None)


@every_learner
@given(scale=scales, origin=st.floats(-100, 100), seed=st.integers(0, 99))
def test_play_does_not_depend_on_the_payoffs_unit_or_origin(learner, scale, origin, seed):
    matrix = np.array([[5, 2, 4], [1, 3, 0]])
    games = Game(matrix, Uniform(1)), Game((matrix + origin) * scale, Uniform(scale), 7 * scale)
    plain, moved = (simulate(g, learner(), learner(), 200, 1, seed, threads=1) for g in games)
    for before, after in ((plain.attacker, moved.attacker), (plain.defender, moved.defender)):
        assert_array_equal(before.frequencies[:, 1:], after.frequencies[:, 1:])
        assert_allclose(before.strategy, after.strategy, atol=1e-7)


@every_learner
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
@given(rounds=st.sampled_from([0, 1, 17, 1023, 1030]), pending=st.booleans())
def test_a_copy_taken_mid_run_continues_identically(learner, clone, rounds, pending):
    agent = learner()
    agent.reset(Seat(3, (0, 1), 5))
    trajectory(agent, rounds)
    if pending:
        agent.act(None)
    twin = clone(agent)
    assert trajectory(agent, 30) == trajectory(twin, 30)


@every_learner
def test_reset_forgets_everything_and_the_seed_decides(learner):
    agent, paths = learner(), []
    for seed in (1, 2, 1):
        agent.reset(Seat(3, (0, 1), seed))
        paths.append(trajectory(agent, 50))
    assert isinstance(agent, Agent)
    assert paths[0] == paths[2] != paths[1]


@every_learner
def test_what_it_shows_is_a_copy(learner):
    agent = learner()
    agent.reset(Seat(2, (0, 1), 0))
    agent.strategy[:] = 9
    assert agent.strategy.tolist() == [0.5, 0.5]


@every_learner
@pytest.mark.parametrize("game", ["intrusion", "hosts"])
def test_a_run_does_not_depend_on_its_neighbours_in_the_engine(learner, game):
    many = simulate(game, learner(), learner(), 1500, runs=12, seed=3, threads=1)
    one = play(game, learner(), learner(), 1500, seed=3, run=10)
    assert_array_equal(many.attacker.frequencies[10], one.attacker.frequencies[0])
    assert_allclose(many.defender.strategy[10], one.defender.strategy[0], rtol=0, atol=1e-12)
