"""`play(..., runs=n)`, against `simulate` and against `play` of one run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, Batched
from codipas.envs import Game
from codipas.runner import play, simulate


class Totals:
    """Plays at random, and sums each run's payoffs."""

    batched = True

    def reset(self, seat):
        self.rng, self.totals = np.random.default_rng(seat.seed), np.zeros(seat.runs)

    def act(self, observations):
        return self.rng.integers(2, size=len(self.totals))

    def learn(self, actions, payoffs):
        self.totals += payoffs


def sample(rng):
    return rng.random((2, 2))


def test_the_batched_object_is_trained_and_the_result_is_that_of_simulate():
    mine, opponent = Totals(), CRL1()
    result = play("intrusion", mine, opponent, rounds=40, runs=5, seed=2)
    assert_allclose(mine.totals / 40, result.attacker.mean_payoff[:, -1])
    expected = simulate("intrusion", Totals(), "crl1", rounds=40, runs=5, seed=2)
    assert_array_equal(result.defender.strategy, expected.defender.strategy)
    assert not hasattr(opponent, "strategy")


@pytest.mark.parametrize("game", ["campaign", Game.from_sampler(sample, samples=50)], ids=str)
def test_the_runs_start_from_the_one_named(game):
    mine = Batched(CRL1())
    result = play(game, "rl2", mine, rounds=30, seed=2, run=7, runs=3)
    alone = play(game, "rl2", "crl1", rounds=30, seed=2, run=9)
    assert (result.first_run, result.defender.settings) == (7, alone.defender.settings)
    assert_array_equal(mine.strategy[2], alone.defender.strategy[0, -1])
    assert_array_equal(result.attacker.strategy[2], alone.attacker.strategy[0])


def test_a_match_that_would_train_nothing_says_so(caplog):
    result = play("intrusion", CRL1(), "rl2", rounds=5, runs=3)
    assert len(result.exploitability) == 3
    assert "play trains only copies" in caplog.text
    with pytest.raises(ValueError, match=r"its learn takes no next states.*Batched\(Totals\(\)\)"):
        play("campaign", Totals(), "rl2", runs=3)


@pytest.mark.parametrize("named", [{"runs": 0}, {"runs": 2.5}, {"runs": 2, "run": 2**32 - 1}])
def test_a_bad_number_of_runs_is_refused(named):
    with pytest.raises(ValueError, match="runs must be a whole number"):
        play("intrusion", Totals(), "rl2", **named)
