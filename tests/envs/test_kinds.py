"""General-sum games, Markov games and history, in each form of the environment."""

import copy
import io
import pickle

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import CRL1
from codipas.agents.adapters.history import History, history_of
from codipas.agents.adapters.per_state import PerState
from codipas.envs import Game, MarkovGame, SingleAgentEnv, env, load_game, parallel_env
from codipas.runner import simulate

BOTH = ("attacker_0", "defender_0")
DILEMMA = Game([[3, 0], [5, 1]], defender_matrix=[[3, 50], [0, 1]])
# In the hall the second row leads to the vault, where each side has one action and play ends.
HEIST = MarkovGame(
    [[[1, 2], [3, 4]], [[10]]],
    [[[[1, 0]] * 2, [[0, 1]] * 2], [[[0, 0]]]],
    0.5,
    start=[1, 0],
    may_end=True,
    episode_length=3,
    states=["hall", "vault"],
    attacker_actions=[["wait", "enter"], ["take"]],
    defender_actions=[["left", "right"], ["watch"]],
)


def step(game, row, column):
    return game.step(dict(zip(BOTH, (row, column), strict=True)))


def started(game, **settings):
    game = parallel_env(game, **settings)
    game.reset(seed=0)
    return game


def test_each_side_of_a_general_sum_game_gets_and_sees_its_own_payoff():
    game = started(DILEMMA)
    seen, paid, *_ = step(game, 0, 1)
    assert paid == {"attacker_0": 0, "defender_0": 50}
    assert [seen[name].tolist() for name in BOTH] == [[0, 0], [50, 0]]
    assert [game.seat(name).payoff_range for name in BOTH] == [(0, 5), (0, 50)]
    assert game.observation_space(BOTH[0]) == game.observation_space(BOTH[1])


@pytest.mark.parametrize(
    ("rows", "max_cycles", "states", "gains", "ended"),
    [
        ([1, 1], 9, [1, 1], [4, 10], True),  # A surplus action plays the state's last.
        ([0, 0, 0], 9, [0, 0, 0], [2, 2, 2], False),
        ([0, 1], 2, [0, 1], [2, 4], False),
        ([0, 1, 0], 9, [0, 1, 1], [2, 4, 10], True),  # An end in the last round is no cut.
    ],
)
def test_an_end_is_a_termination_and_a_cut_a_truncation(rows, max_cycles, states, gains, ended):
    game = started(HEIST, max_cycles=max_cycles)
    turns, single = env(HEIST, max_cycles), SingleAgentEnv(HEIST, Right(), max_cycles=max_cycles)
    assert game.observation_space(BOTH[0]) == single.observation_space == Discrete(2)
    turns.reset(seed=0)
    assert single.reset(seed=0) == (0, {})
    for t, (row, state, gain) in enumerate(zip(rows, states, gains, strict=True), 1):
        flags = t == len(rows) and ended, t == len(rows) and not ended
        found = step(game, row, 1)
        assert [part["defender_0"] for part in found] == [state, -gain, *flags, {}]
        turns.step(row)
        turns.step(1)
        assert turns.last() == single.step(row) == (state, gain, *flags, {})
    assert single.opponent.told[-1] == (1, -gains[-1], None if ended else states[-1])
    for _ in BOTH:
        turns.step(None)
    assert game.agents == turns.agents == []
    with pytest.raises(ValueError, match="the episode ended"):
        single.step(0)


class Right:
    def reset(self, seat):
        self.told = []

    def act(self, state):
        return 1

    def learn(self, action, payoff, next_state):
        self.told.append((action, payoff, next_state))


@pytest.mark.parametrize("game", ["inspections", "moving_target"])
def test_a_markov_opponent_keeps_learning_and_so_replays_a_run_of_simulate(game):
    single, agent = SingleAgentEnv(game, "crl1"), PerState(CRL1())
    state, _ = single.reset(seed=4, options={"run": 1})
    agent.reset(single.seat())
    for _ in range(200):
        state, reward, ended, cut, _ = single.step(action := agent.act(state))
        agent.learn(action, reward, None if ended else state)
        if ended or cut:
            state, _ = single.reset()
    result = simulate(game, "crl1", "crl1", 200, 2, seed=4, threads=1)
    assert agent.values == pytest.approx(result.attacker.values[1, -1], abs=1e-12)
    assert single.opponent.strategy == pytest.approx(result.defender.strategy[1, -1], abs=1e-12)


def test_a_markov_opponent_starts_afresh_if_told_to():
    single = SingleAgentEnv(HEIST, keep_learning=False)
    single.reset(seed=0)
    single.step(0)
    assert single.opponent.values[0] < 0
    single.reset()
    assert single.opponent.values.tolist() == [0, 0]


def test_history_is_the_own_last_rounds_newest_first_in_every_form():
    game = Game([[4, 0, 1], [-2, 3, 5]], constant=2)
    together, turns = started(game, history=2), env(game, history=2)
    single = SingleAgentEnv(game, "fixed,strategy=[0,0,1]", history=2)
    turns.reset()
    assert single.reset()[0].tolist() == [0, 1, 0, 0, 0, 0, 0, 0]
    for row in (1, 1, 0):
        seen, alone = step(together, row, 2)[0], single.step(row)[0]
        turns.step(row)
        turns.step(2)
        latest = [seen["attacker_0"].tolist(), turns.observe("attacker_0").tolist(), alone.tolist()]
        seen["attacker_0"][:] = alone[:] = 9
    assert latest == [[1, 0, 1, 1, 0, 5, 0, 1]] * 3
    assert seen["defender_0"].tolist() == [1, 0, 1, 0, 0, 1, -3, 0, 0, 1]
    assert seen["defender_0"] in together.observation_space("defender_0")
    assert single.observation_space.high.tolist() == [5, 1, 5, 1, 1, 5, 1, 1]
    assert together.reset()[0]["attacker_0"].tolist() == [0, 1, 0, 0, 0, 0, 0, 0]


ROUND = st.tuples(st.integers(-5, 5), st.integers(0, 2), st.booleans())


@given(st.integers(0, 3), st.lists(st.tuples(ROUND, ROUND), max_size=8))
def test_a_history_of_many_runs_holds_each_runs_own_list_of_rounds(rounds, steps):
    history, pasts = History(rounds, 3, runs=2), [[], []]
    for both in steps:
        plain = [[0, 1] if first else [payoff, 0] for payoff, _, first in both]
        found = history.extended(np.float32(plain), np.array([action for _, action, _ in both]))
        for run, (payoff, action, first) in enumerate(both):
            pasts[run] = [] if first else [payoff, *np.eye(3)[action], *pasts[run]]
            assert found[run].tolist() == plain[run] + (pasts[run] + [0] * 12)[: 4 * rounds]
    assert history_of(history.seen.shape[1:], 3) == rounds


@pytest.mark.parametrize("make", [parallel_env, env, SingleAgentEnv])
def test_a_bad_history_is_refused(make):
    with pytest.raises(ValueError, match="history must be a whole number from 0 to 10,000"):
        make(history=-1)
    with pytest.raises(ValueError, match="In a Markov game the observation is the state"):
        make(HEIST, history=1)


@pytest.mark.parametrize("game", ["intrusion", load_game("inspection", "normal:1"), "campaign"])
@pytest.mark.parametrize("mode", [None, "ansi"])
def test_a_generator_that_the_user_sets_decides_what_follows(game, mode):
    def rewards(single, seed, reset):
        single.np_random = np.random.default_rng(seed)
        if reset:
            single.reset()
        return repr([single.step(t % 2)[:2] for t in range(15)])

    fresh = SingleAgentEnv(game, render_mode=mode)
    used = copy.deepcopy(fresh)
    used.reset()
    used.step(0)
    for single, reset in ((fresh, True), (used, False)):
        first, same, other = (
            rewards(pickle.loads(pickle.dumps(single)), s, reset) for s in (1, 1, 2)
        )
        assert first == same != other
    assert rewards(used, 1, reset=True) == rewards(fresh, 1, reset=True)
    assert used.np_random_seed == -1


def test_a_spectator_sees_each_state_and_both_payoffs():
    heist, dilemma = started(HEIST, render_mode="ansi"), started(DILEMMA, render_mode="ansi")
    for game in (heist, heist, dilemma):
        step(game, 1, 1)
    assert [line.split() for line in heist.render().splitlines()] == [
        ["round", "state", "attacker", "payoff", "defender", "payoff"],
        ["1", "hall", "enter", "4", "right", "-4"],
        ["2", "vault", "take", "10", "watch", "-10"],
    ]
    assert pickle.loads(pickle.dumps(dilemma)).render().split()[-5:] == ["1"] * 5


def test_human_mode_escapes_what_the_console_cannot_encode(monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    step(started(Game([[1]], None, 0, ["攻"], ["x" * 99]), render_mode="human"), 0, 0)
    assert rb"\u653b" in console.buffer.getvalue()
