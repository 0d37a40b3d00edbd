import copy
import dataclasses
import pickle
from math import sqrt
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codipas._common.digest import ObjectDigest
from codipas.agents import CRL1, Anchored, Exp3IX, Polynomial, Seat, TsallisINF, make_agent
from codipas.agents.base import learner_spec
from codipas.agents.registry import AGENTS
from codipas.agents.rules import Turn
from codipas.analysis import mean_field
from codipas.envs import Game, Normal
from codipas.runner import play, simulate

RATES = ["strategy_rate", "payoff_rate", "pull_rate", "anchor_rate"]


def run(game, attacker, defender, rounds=100_000):
    return simulate(game, attacker, defender, rounds, runs=16, seed=0, threads=1, records=2)


def test_the_first_step_by_hand():
    agent = Anchored(strategy_rate=0.1, payoff_rate=1 / 8)
    agent.reset(Seat(2, (-6, 0)))
    agent.learn(0, 0.0)
    # γ = 1/2, so x + γ = 1, d = 1/2 and g = (1, 1/2). Nothing leads, and the anchors are at x.
    w = 0.5 / sqrt(0.25 + 0.0001 / 8), 0.5 / sqrt(0.25)
    climb = 0.1 * w[0] * w[1] / (w[0] + w[1]) * (1 - 0.5)
    assert_allclose(agent.strategy, [0.5 + climb, 0.5 - climb], rtol=1e-12)
    assert_allclose(agent.estimates, [-6 + 6 * (0.5 + 0.5 / 8), -3])


def test_the_pull_by_hand():
    first_only = Anchored(
        strategy_rate=lambda t: 0.1 * (t == 0), payoff_rate=0, pull_rate=0.4, anchor_rate=0
    )
    first_only.reset(Seat(2, (0, 1)))
    first_only.learn(0, 1.0)  # w = (√2, √2) and g = (3/2, 1/2)
    assert first_only.strategy[0] == pytest.approx(0.5 + 0.1 * sqrt(2) / 2)
    first_only.learn(1, 0.5)  # κ + κ/4 is half of the way back.
    assert first_only.strategy[0] == pytest.approx(0.5 + 0.1 * sqrt(2) / 4)


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("start", [[0.5, 0.5], [0.1, 0.2, 0.3, 0.4, 0.0]])
def test_a_long_log_follows_the_equations(start, follows):
    n, rng = len(start), np.random.default_rng(0)
    agent = Anchored(initial_strategy=start, follows_change=follows)
    agent.reset(Seat(n, (2, 6), 0))
    x = y = z = np.array(start)
    u, v, reached = np.full(n, 0.5), np.full(n, 0.25), set()
    m, age = np.zeros(n), 0  # The age is s·t.
    found, expected = [], []
    for t in range(6000):
        lam, mu, kappa, alpha = 7 / (age + 10), 2 / (age + 60), 6 / (age + 800), 3.2 / (age + 800)
        a, gamma = rng.choice(n, p=x), 4 * mu
        r = np.clip(0.5 + 0.3 * np.sin(2 * a + t / 1500) + rng.normal(0, 0.1), 0, 1)
        d = r - u[a]
        g = u + np.eye(n)[a] * d / (x[a] + gamma)
        v[a] += mu * (d**2 + 0.01**2 - v[a]) / (x[a] + gamma)
        h = np.minimum(4, 1 + z * (u - x @ u) ** 2 / (5 * gamma * v))
        w = h * x / np.sqrt((z + gamma) * v)
        y, z = y + alpha * (x - y), z + alpha * h * (x - z) / (4 * sqrt(n))
        free = x + lam * w * (g - w @ g / w.sum()) + kappa * (y - x) + kappa * (z - x) / 4
        limits = np.array([free, x / 2, np.full(n, gamma / n)])
        reached |= {*limits.argmax(axis=0), h.max()}
        m = (1 - gamma) * (m + (g - u) * np.sqrt(2 * gamma * x / v))
        f = min(0.3, 0.003 * max(0, m @ m - n - 30)) if follows else 0
        age, u = (1 - f) * (age + 1), (1 - f) * (u + mu * (g - u)) + f * x @ u
        x, y, z = ((1 - f) * each + f / n for each in (limits.max(axis=0), y, z))
        x /= x.sum()
        agent.learn(a, 2 + 4 * r)
        found.append([agent.strategy, agent.estimates])
        expected.append([x, 2 + 4 * u])
    assert_allclose(found, expected, rtol=1e-7)
    assert n == 2 or reached >= {0, 1, 2, 4}, "the log should reach both floors and full haste"
    assert (age < 3000) == follows, "the log should change enough to be noticed"


@pytest.mark.parametrize("learner", [Anchored, Exp3IX, TsallisINF])
def test_the_rule_also_runs_as_plain_python(learner):
    agent, seat = learner(), Seat(3, (0, 1))
    agent.reset(seat)
    spec = learner_spec(agent, seat)
    me = SimpleNamespace(**spec.tables, **spec.constants)
    for t, reward in enumerate(np.random.default_rng(0).random(30)):
        vars(me).update({name: rate(t) for name, rate in spec.rates.items()})
        learner.update(me, Turn(t % 3, reward, reward, me.strategy[t % 3]))
        agent.learn(t % 3, reward)
    assert_allclose(me.strategy, agent.strategy, rtol=1e-9)


@given(
    rates=st.fixed_dictionaries(dict.fromkeys(RATES, st.sampled_from([0, 1e-300, 0.01, 1]))),
    start=st.sampled_from([[1], [1, 0], [0, 0.5, 0.5]]),
    follows=st.booleans(),
    log=st.lists(st.tuples(st.integers(0, 5), st.floats(-0.01, 1.01)), max_size=40),
)
def test_extreme_rates_leave_a_distribution_and_estimates_in_range(rates, start, follows, log):
    agent = Anchored(initial_strategy=start, follows_change=follows, **rates)
    agent.reset(Seat(len(start), (0, 1)))
    for action, payoff in log:
        agent.learn(action % len(start), payoff)
        assert agent.strategy.min() > 0
        assert agent.strategy.sum() == pytest.approx(1)
        assert 0 <= agent.estimates.min() <= agent.estimates.max() <= 1


@pytest.mark.parametrize(
    ("column", "best", "payoffs"), [((0.3, 0.7), 0, (2.9, 2.4)), ((0.1, 0.9), 1, (2.3, 2.8))]
)
def test_it_finds_the_best_response_to_a_fixed_opponent(column, best, payoffs):
    attacker = run("intrusion", "anchored", AGENTS["fixed"](strategy=column)).attacker
    assert attacker.strategy[:, -1, best].min() > 0.99
    assert attacker.estimates[:, -1, best] == pytest.approx(payoffs[best], abs=0.03)


def test_an_action_that_starts_with_no_weight_can_win():
    agent = Anchored(initial_strategy=[1, 0])
    final = run(Game([[0], [1]], Normal(0.5)), agent, "fixed").attacker.strategy[:, -1]
    assert np.median(final[:, 1]) > 0.99


@pytest.mark.parametrize("seed", range(10))
def test_it_returns_to_a_dropped_action_that_has_become_the_best(seed):
    agent = Anchored()
    agent.reset(Seat(2, (0, 1), seed))
    for payoffs, rounds, best in [((0.6, 0.4), 2000, 0), ((0.6, 0.9), 18_000, 1)]:
        for _ in range(rounds):
            action = agent.act()
            agent.learn(action, payoffs[action])
        assert agent.strategy[best] > 0.9


@pytest.mark.parametrize("game", ["intrusion", "rock_paper_scissors", "hosts"])
def test_self_play_leaves_under_half_of_crl1s_exploitability(game):
    ours, theirs = (run(game, name, name).exploitability[:, -1] for name in ("anchored", "crl1"))
    assert np.median(ours) < np.median(theirs) / 2


@pytest.mark.parametrize("rival", AGENTS)
def test_no_learner_takes_two_per_cent_of_the_range_from_it(rival):
    value, allowance = 2.6, 0.02 * 6
    assert run("intrusion", "anchored", rival).attacker.mean_payoff[:, -1].min() > value - allowance
    assert run("intrusion", rival, "anchored").attacker.mean_payoff[:, -1].max() < value + allowance


def after_a_swap(agent, rounds, seed=0):
    """Return its chance of the better action, a twentieth as long after two have changed places."""
    agent.reset(Seat(2, (0, 1), seed))
    rng = np.random.default_rng(seed)
    for wins, length in [((0.9, 0.4), rounds), ((0.4, 0.9), rounds // 20)]:
        for luck in rng.random(length):
            action = agent.act()
            agent.learn(action, float(luck < wins[action]))
    return agent.strategy[1]


def test_following_a_change_finds_the_new_best_action_long_before_anchored():
    usual, following = (
        np.mean([after_a_swap(make_agent(name), 8000, seed) for seed in range(8)])
        for name in ("anchored", "anchored,follows_change=true")
    )
    assert usual < 0.5
    assert following > 0.9


@pytest.mark.parametrize("rate", [Polynomial(0.9, offset=9, scale=3), lambda t: 7 / (t + 10), 0.01])
def test_any_kind_of_rate_plays_as_before_until_a_change_is_noticed(rate):
    agents = (Anchored(strategy_rate=rate, follows_change=each) for each in (False, True))
    usual, following = (play("intrusion", each, "fixed", 50, 0).attacker for each in agents)
    assert_allclose(following.strategy, usual.strategy, rtol=1e-9)


def test_a_change_is_followed_in_plain_python_and_by_a_rule_that_builds_on_it():
    class Mine(Anchored):
        @staticmethod
        def update(me, turn):
            Anchored.update(me, turn)

    plain = Anchored(follows_change=True)
    plain.plain_python = True
    found = [after_a_swap(agent, 1500) for agent in (plain, Mine(follows_change=True))]
    assert_allclose(found, after_a_swap(Anchored(follows_change=True), 1500), rtol=1e-6)
    assert plain.table("counted") < 0.5


@pytest.mark.parametrize("game", ["hosts", "inspections,n=3,m=1"])
def test_a_run_that_forgets_is_the_same_alone_and_in_the_engine(game):
    usual, agent = Anchored(), Anchored(follows_change=True)
    # This opponent plays uniformly until round 1,500, and then its best reply.
    rival = CRL1(strategy_rate=lambda t: 0.5 * (t >= 1500), epsilon=0)
    many = simulate(game, agent, rival, 4000, runs=9, seed=0, threads=1).attacker.strategy
    for run in (0, 8):
        alone = play(game, agent, rival, 4000, 0, run, warm_start=False).attacker.strategy
        assert_array_equal(alone[0], many[run])
    unchanged = simulate(game, usual, rival, 4000, 9, 0, 1, warm_start=False).attacker.strategy
    assert abs(many - unchanged).max() > 0.05


def test_the_mean_field_takes_it_and_notices_no_change_in_a_fixed_opponent():
    agents = Anchored(), Anchored(follows_change=True)
    usual, following = (mean_field("intrusion", each, "fixed", 500).attacker for each in agents)
    assert_allclose(following.strategy, usual.strategy, rtol=1e-7)


@pytest.mark.parametrize("value", [1, "no", None])
def test_follows_change_is_true_or_false(value):
    with pytest.raises(ValueError, match="follows_change is True or False"):
        Anchored(follows_change=value)


@pytest.mark.parametrize("name", RATES)
def test_a_rate_that_a_change_would_send_back_to_zero_is_refused(name):
    Anchored(follows_change=True, **{name: 0}).reset(Seat(2, (0, 1)))
    warming_up = Anchored(follows_change=True, **{name: lambda t: min(t / 1000, 0.01)})
    with pytest.raises(ValueError, match=f"{name} must start above 0"):
        warming_up.reset(Seat(2, (0, 1)))


def test_follows_change_is_fixed_in_a_learner_from_before_it_existed(root):
    path = root / "tests" / "release" / "5d17d8a" / "halfway.pickle"
    agent = pickle.loads(path.read_bytes())["single"].opponent
    assert agent.follows_change is False
    with pytest.raises(dataclasses.FrozenInstanceError):
        agent.follows_change = True


def test_a_copy_has_the_digest_of_the_learner_that_it_copies():
    agent = Anchored(follows_change=True)
    assert ObjectDigest(copy.copy(agent)).digest == ObjectDigest(agent).digest
    assert ObjectDigest(Anchored()).digest != ObjectDigest(agent).digest
