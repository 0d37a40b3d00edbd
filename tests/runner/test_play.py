import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, RL2, Fixed
from codipas.envs import Game, parallel_env
from codipas.runner import play, simulate

GAME = Game([[1, 2, 0], [4, 0.5, 1]], constant=5)


class Cycle:
    """The least that an agent can be."""

    def __init__(self, *actions):
        self.actions = actions

    def reset(self, seat):
        self.t = 0

    def act(self, observation):
        return self.actions[self.t % len(self.actions)]

    def learn(self, action, payoff):
        self.t += 1


class OpenCycle(Cycle):
    @property
    def strategy(self):
        return np.eye(2)[self.act(None)]

    @property
    def estimates(self):
        return [self.t, -self.t]


def test_records_match_hand_calculation(caplog):
    # The cells played are (0, 1), (1, 0), (0, 0), (1, 1), which pay 2, 4, 1 and 0.5.
    result = play(GAME, OpenCycle(0, 1), Cycle(1, 0, 0), rounds=4, seed=0, records=[3])
    attacker, defender = result.attacker, result.defender
    assert result.rounds.tolist() == [0, 3, 4]
    assert_allclose(attacker.strategy[0], [[1, 0], [0, 1], [1, 0]])
    assert_allclose(attacker.average_strategy[0], [[1, 0], [2 / 3, 1 / 3], [1 / 2, 1 / 2]])
    assert_allclose(attacker.estimates[0], [[0, 0], [3, -3], [4, -4]])
    assert_allclose(attacker.mean_payoff[0], [0, 7 / 3, 7.5 / 4])
    assert_allclose(defender.mean_payoff[0], [0, 5 - 7 / 3, 5 - 7.5 / 4])
    # Row 1 would have earned 8.5 and then 9; column 2 would have cost 1 and then 2.
    assert_allclose(attacker.regret[0], [0, 8.5 - 7, 9 - 7.5])
    assert_allclose(defender.regret[0], [0, 7 - 1, 7.5 - 2])
    assert_allclose(defender.strategy[0, 1:], [[2 / 3, 1 / 3, 0], [1 / 2, 1 / 2, 0]])
    assert result.exploitability[0, -1] == 2.25 - 0
    assert result.average_exploitability[0, -1] == 2.25 - 0.5
    assert (attacker.from_frequencies, defender.from_frequencies) == (False, True)
    assert defender.estimates is None
    assert "defender, Cycle, has no `strategy`" in caplog.text


def test_regret_ignores_the_noise():
    result = play("intrusion", Fixed([0, 1]), Fixed([1, 0]), rounds=100, seed=0)
    assert result.attacker.regret[0, -1] == pytest.approx((5 - 1) * 100)
    assert result.defender.regret[0, -1] == pytest.approx(0)


def test_play_is_the_loop_that_a_user_writes_and_trains_the_objects_given():
    env = parallel_env("intrusion", max_cycles=3000)
    players = {"attacker_0": CRL1(epsilon=0.05), "defender_0": RL2(exploration=0.1)}
    observations, _ = env.reset(seed=4)
    for name, player in players.items():
        player.reset(env.seat(name))
    played = []
    while env.agents:
        played.append(players["defender_0"].strategy)
        actions = {name: player.act(observations[name]) for name, player in players.items()}
        observations, payoffs, *_ = env.step(actions)
        for name, player in players.items():
            player.learn(actions[name], payoffs[name])
    trained = CRL1(epsilon=0.05)
    result = play("intrusion", trained, "rl2,exploration=0.1", rounds=3000, seed=4)
    assert_array_equal(result.attacker.strategy[0, -1], players["attacker_0"].strategy)
    assert_array_equal(trained.estimates, players["attacker_0"].estimates)
    assert_allclose(result.defender.average_strategy[0, -1], np.mean(played, axis=0))


def test_an_agent_is_given_its_seat_its_own_payoff_and_nothing_else():
    class Spy(Cycle):
        def reset(self, seat):
            self.t, self.heard = 0, [seat.n_actions, seat.payoff_range, seat.seed.state]

        def act(self, observation):
            self.heard.append(observation.tolist())
            return 0

        def learn(self, *lesson):
            self.heard.append(lesson)

    # Other games, other opponents and other moves, but the same payoffs for the spy.
    first, second = Spy(), Spy()
    play(Game([[1, 2], [0, 4]]), first, Cycle(0, 1), rounds=6, seed=0)
    play(Game([[2, 0, 1], [4, 3, 3]], constant=9), second, Cycle(2, 0), rounds=6, seed=0)
    assert first.heard == second.heard
    assert first.heard[3:7] == [[0, 1], (0, 1), [1, 0], (0, 2)]


def test_a_drawn_seed_is_kept_and_replays():
    first, second = (play("intrusion", "crl1", "rl2", 50) for _ in range(2))
    again = play("intrusion", "crl1", "rl2", 50, seed=first.seed)
    assert first.seed != second.seed
    assert_array_equal(first.attacker.estimates, again.attacker.estimates)


@pytest.mark.parametrize(
    ("rounds", "records", "expected"),
    [(3, 201, [0, 1, 2, 3]), (100, 3, [0, 50, 100]), (1e2, [10, 1, 10], [0, 1, 10, 100])],
)
def test_records_include_the_first_and_last_round(rounds, records, expected):
    assert play(GAME, "rl2", "rl2", rounds, records=records).rounds.tolist() == expected


@pytest.mark.parametrize("runner", [play, simulate])
def test_memory_does_not_grow_with_the_rounds(runner):
    def peak(rounds):
        tracemalloc.start()
        runner("intrusion", "crl1", "rl2", rounds, seed=0, records=2)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    short = 3000 if runner is play else 300_000
    peak(10)
    # tracemalloc also sees other threads, and the interpreter's own tables when they grow.
    limit = 1.5 * peak(short)
    assert any(peak(10 * short) < limit for _ in range(3))


def test_an_agents_own_exception_keeps_its_traceback_and_gains_its_place():
    class Faulty(Cycle):
        def learn(self, action, payoff):
            super().learn(action, 1 / (7 - self.t))

    with pytest.raises(ZeroDivisionError) as raised:
        play(GAME, "crl1", Faulty(0), seed=0, run=3)
    assert raised.value.__notes__ == ["Raised by the defender in run 3, round 7."]
    assert raised.traceback[-1].name == "learn"


@pytest.mark.parametrize("action", [2, -1, 0.5, 1.0, True, None, "0", [0, 1]])
def test_an_illegal_action_is_refused_with_its_seat_and_round(action):
    with pytest.raises(ValueError, match="must be an integer from 0 to 1") as raised:
        play(GAME, Cycle(0, np.int64(1), np.array([1]), action), "crl1")
    assert raised.value.__notes__ == ["Raised by the attacker in run 0, round 3."]


@pytest.mark.parametrize("strategy", [[0.5, 0.6], [1], np.array([2.0, -1]), np.full(2, np.nan)])
def test_a_strategy_that_is_no_distribution_is_refused(strategy):
    agent = Cycle(0)
    agent.strategy = strategy
    with pytest.raises(ValueError, match="the strategy of Cycle"):
        play(GAME, agent, "crl1")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"attacker": (same := RL2()), "defender": same}, "same agent object"),
        ({"attacker": RL2}, r"pass an agent, as in RL2\(\)"),
        ({"defender": object()}, "lacks reset, act, learn"),
        ({"game": [[1]]}, r"Game\(matrix\)"),
        ({"rounds": 0}, "rounds must be a whole number"),
        ({"rounds": 2.5}, "rounds must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"run": -1}, "run must be"),
        ({"records": 1}, "records must be"),
        ({"records": [9000]}, "each of records"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        play(**{"game": GAME, "attacker": "crl1", "defender": "crl1"} | arguments)


def test_progress_rises_to_one():
    seen = []
    play(GAME, "rl2", "rl2", 1000, progress=seen.append)
    assert all(a < b for a, b in itertools.pairwise(seen))
    assert seen[-1] == 1


def test_every_shared_table_plays(shared):
    tables = sorted((shared / "games").glob("*.csv"))
    assert tables
    for table in tables:
        result = play(table, "crl1", "rl2", 500, seed=0)
        assert np.isfinite(result.exploitability).all()


def test_learners_beat_uniform_play_on_the_penalty_kicks(shared):
    table = shared / "games" / "penalty_kicks_palacios_huerta_2003.csv"
    result = simulate(table, "crl1", "rl2", 100_000, runs=64, seed=0)
    assert result.exploitability[0, 0] == pytest.approx(5.8, abs=0.05)
    assert np.median(result.exploitability[:, -1]) < 3
