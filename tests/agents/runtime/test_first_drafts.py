"""Eight rules from the literature, as a newcomer first writes them, against ordinary NumPy.

The formulas are from memory: these test the compiler, and are no reference for the algorithms.
"""

import math
from collections import deque

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

from codipas.agents import Learner, Polynomial, Rate, Seat, rules


class WoLFPHC(Learner):
    alpha_rate: Rate = Polynomial(0.6, offset=10)
    delta_win: float = 0.001
    delta_lose: float = 0.004
    exploration: float = 0.05

    def variables(self, seat):
        n = seat.n_actions
        return super().variables(seat) | {"Q": np.zeros(n), "avg": np.ones(n) / n}

    @staticmethod
    def update(me, turn):
        a, n = turn.action, len(me.strategy)
        me.Q[a] += me.alpha_rate * (turn.payoff - me.Q[a])
        me.avg += (me.strategy - me.avg) / (turn.round + 1)
        delta = me.delta_win if me.strategy @ me.Q > me.avg @ me.Q else me.delta_lose
        best = np.argmax(me.Q)
        for i in range(n):
            if i != best:
                d = min(me.strategy[i], delta / (n - 1))
                me.strategy[i] -= d
                me.strategy[best] += d


class FAQ(Learner):
    alpha: float = 0.1
    beta: float = 0.01
    tau: float = 0.1
    initial_estimates: float | None = None

    @staticmethod
    def update(me, turn):
        a = turn.action
        me.estimates[a] += (
            min(me.beta / turn.chance, 1) * me.alpha * (turn.payoff - me.estimates[a])
        )
        w = np.exp(me.estimates / me.tau)
        me.strategy[:] = w / w.sum()


class OMWU(Learner):
    eta: float = 0.01
    gamma: float = 0.01

    def variables(self, seat):
        return super().variables(seat) | {"last": np.zeros(seat.n_actions)}

    @staticmethod
    def update(me, turn):
        g = np.zeros(len(me.strategy))
        g[turn.action] = (1 - turn.reward) / (turn.chance + me.gamma)
        me.strategy *= np.exp(-me.eta * (2 * g - me.last))
        me.strategy /= me.strategy.sum()
        me.last = g


class RothErev(Learner):
    forget: float = 0.01
    experiment: float = 0.1

    def variables(self, seat):
        return super().variables(seat) | {"q": np.ones(seat.n_actions)}

    @staticmethod
    def update(me, turn):
        n = len(me.q)
        for i in range(n):
            e = (
                turn.reward * (1 - me.experiment)
                if i == turn.action
                else turn.reward * me.experiment / (n - 1)
            )
            me.q[i] = (1 - me.forget) * me.q[i] + e
        total = sum(me.q)
        for i in range(n):
            me.strategy[i] = me.q[i] / total


class SWUCB(Learner):
    window: int = 200
    c: float = 0.6

    def variables(self, seat):
        return super().variables(seat) | {
            "acts": np.zeros(self.window, dtype=int),
            "rews": np.zeros(self.window),
            "N": np.zeros(seat.n_actions),
            "S": np.zeros(seat.n_actions),
        }

    @staticmethod
    def update(me, turn):
        k = turn.round % me.window
        if turn.round >= me.window:
            old = me.acts[k]
            me.N[old] -= 1
            me.S[old] -= me.rews[k]
        me.acts[k], me.rews[k] = turn.action, turn.reward
        me.N[turn.action] += 1
        me.S[turn.action] += turn.reward
        for i in range(len(me.N)):
            if me.N[i] == 0:
                me.scratch[i] = float("inf")
            else:
                me.scratch[i] = me.S[i] / me.N[i] + math.sqrt(
                    me.c * math.log(min(turn.round + 1, me.window)) / me.N[i]
                )
        rules.play_best(me, me.scratch)


class IndividualQ(Learner):
    tau: float = 0.1
    payoff_rate: Rate = Polynomial(0.7, offset=100)
    initial_estimates: float | None = None

    @staticmethod
    def update(me, turn):
        rules.estimate_weighted(me, turn)
        me.strategy[:] = rules.softmax(me.estimates / me.tau)


class CLWZ(Learner):
    eta_rate: Rate = Polynomial(5 / 8)
    beta_rate: Rate = Polynomial(3 / 8)
    eps_rate: Rate = Polynomial(1 / 8)

    @staticmethod
    def update(me, turn):
        x, t = me.strategy, turn.round + 1
        g = me.eps_rate * np.log(x)
        g[turn.action] += (1 - turn.reward) / (x[turn.action] + me.beta_rate)
        me.strategy = rules.project(x * np.exp(-me.eta_rate * g), 1 / (len(x) * (t + 1) ** 2))


class PGA(Learner):
    step_rate: Rate = Polynomial(0.75, offset=10, scale=0.2)
    exploration: float = 0.1

    @staticmethod
    def update(me, turn):
        v = me.strategy.copy()
        v[turn.action] += me.step_rate * turn.reward / turn.chance
        me.strategy[:] = rules.project(v)


def by_sorting(v, floor=0.0):
    ordered = np.sort(v)[::-1]
    levels = (np.cumsum(ordered) - (1 - len(v) * floor)) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels[ordered > levels][-1], 0) + floor


# Each of these yields its strategy, and is sent the round, the action and a payoff from 0 to 1.
def wolf_phc(x):
    q, history = np.zeros_like(x), []
    while True:
        t, a, r = yield 0.95 * x + 0.05 / len(x)
        q[a] += (t + 10) ** -0.6 * (r - q[a])
        history.append(x)
        is_winning = np.sum((x - np.mean(history, axis=0)) * q) > 1e-15
        x = np.maximum(x - (0.001 if is_winning else 0.004) / (len(x) - 1), 0)
        x[q.argmax()] += 1 - x.sum()


def faq(x):
    q = np.full_like(x, 0.5)
    while True:
        _, a, r = yield x
        q[a] += min(0.01 / x[a], 1) * 0.1 * (r - q[a])
        x = softmax(q * 10)


def omwu(x):
    total = np.zeros_like(x)
    while True:
        _, a, r = yield x
        loss = np.eye(len(x))[a] * (1 - r) / (x[a] + 0.01)
        total += loss
        x = softmax(-0.01 * (total + loss))


def roth_erev(x):
    q = np.ones_like(x)
    while True:
        _, a, r = yield q / q.sum()
        q = 0.99 * q + r * np.where(np.arange(len(x)) == a, 0.9, 0.1 / (len(x) - 1))


def sliding_window_ucb(x):
    window = deque(maxlen=200)
    while True:
        window.append((yield x))
        rewards = [[r for _, a, r in window if a == i] for i in range(len(x))]
        reach = 0.6 * math.log(len(window))
        bounds = np.array([np.mean(r) + (reach / len(r)) ** 0.5 if r else np.inf for r in rewards])
        x = (bounds == bounds.max()) / np.sum(bounds == bounds.max())


def individual_q(x):
    q = np.full_like(x, 0.5)
    while True:
        t, a, r = yield x
        q[a] += min((t + 100) ** -0.7 / x[a], 1) * (r - q[a])
        x = softmax(q * 10)


def clwz(x):
    while True:
        t, a, r = yield x
        eta, beta, epsilon = (t + 1.0) ** -np.array([5 / 8, 3 / 8, 1 / 8])
        weights = x ** (1 - eta * epsilon)
        weights[a] *= math.exp(-eta * (1 - r) / (x[a] + beta))
        x = by_sorting(weights, 1 / (len(x) * (t + 2) ** 2))


def pga(x):
    while True:
        played = 0.9 * x + 0.1 / len(x)
        t, a, r = yield played
        x = by_sorting(x + np.eye(len(x))[a] * 0.2 * (t + 10) ** -0.75 * r / played[a])


ORACLES = {
    WoLFPHC: wolf_phc,
    FAQ: faq,
    OMWU: omwu,
    RothErev: roth_erev,
    SWUCB: sliding_window_ucb,
    IndividualQ: individual_q,
    CLWZ: clwz,
    PGA: pga,
}


@pytest.mark.parametrize("n", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3, 40))])
@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kind", ORACLES)
def test_a_first_draft_equals_its_numpy_version(kind, plain, n):
    agent, oracle, rng = kind(), ORACLES[kind](np.full(n, 1 / n)), np.random.default_rng(n)
    agent.plain_python = plain
    agent.reset(Seat(n, (0, 1), 0))
    found, expected = [agent.strategy], [next(oracle)]
    for t in range(260):
        action = agent.act()
        payoff = rng.beta(1 + action % 3, 2)
        agent.learn(action, payoff)
        found.append(agent.strategy)
        expected.append(oracle.send((t, action, payoff)))
    assert_allclose(found, expected, atol=1e-9)
