"""What every path owes to every cell table, with values worked by hand."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, Fixed
from codipas.analysis import mean_field
from codipas.envs import MarkovGame, SingleAgentEnv, SingleAgentVectorEnv
from codipas.games.cells import noisy_law
from codipas.games.noise import Normal
from codipas.runner import play, simulate


class First:
    """Always takes the first action."""

    def reset(self, seat):
        self.runs = seat.runs

    def act(self, observation):
        return 0

    def learn(self, action, payoff, next_state):
        pass


class BatchedFirst(First):
    batched = True

    def act(self, observations):
        return np.zeros(self.runs, dtype=int)


each_path = pytest.mark.parametrize("agent", [Fixed(), First(), BatchedFirst()], ids=type)


@each_path
def test_the_defenders_total_is_what_it_earned(agent):
    # The attacker takes the whole constant in every round, however long the episode lasts.
    game = MarkovGame([[[1]]], [[[[0.5]]]], 1, constant=1, may_end=True)
    result = simulate(game, agent, "fixed", rounds=200, runs=3, seed=0, records=3)
    assert_array_equal(result.defender.episode_total[:, 1:], 0)
    assert (result.attacker.episode_total[:, 1:] > 1).all()


@each_path
def test_a_total_of_0_is_0_and_only_no_episode_gives_nan(agent):
    game = MarkovGame([[[0]]], [[[[0]]]], 0.9, constant=2, may_end=True, episode_length=50)
    result = simulate(game, agent, "fixed", rounds=2, runs=1, seed=0)
    assert_array_equal(result.attacker.episode_total, [[np.nan, 0, 0]])
    assert_array_equal(result.defender.episode_total, [[np.nan, 2, 2]])


class WithCosts(MarkovGame):
    """A cell table with transitions and a law for each player."""

    def _build_cells(self):
        cells = super()._build_cells()
        own = noisy_law(10.0 + np.arange(len(cells.means(0))), self.noise and Normal(2))
        return dataclasses.replace(cells, laws=(cells.laws[0], own), constant=None)


@each_path
def test_transitions_and_a_second_law_need_no_path_of_their_own(agent):
    there, back = [[[0, 1]]], [[[1, 0]]]
    game = WithCosts([[[1]], [[3]]], [there, back], 0.5, start=[1, 0], episode_length=2)
    result = simulate(game, agent, "fixed", rounds=4, runs=2, seed=0)
    assert_array_equal(result.attacker.episode_total[:, -1], 1 + 0.5 * 3)
    assert_array_equal(result.defender.episode_total[:, -1], 10 + 0.5 * 11)
    assert_array_equal(result.defender.mean_payoff[:, -1], 10.5)


def test_both_natures_draw_a_second_law_alike():
    moves = np.full((2, 2, 2, 2), 0.45)
    game = WithCosts(np.arange(8).reshape(2, 2, 2), moves, 0.8, noise="uniform:1", may_end=True)
    many = simulate(game, "crl1", "rl2", rounds=300, runs=9, seed=1)
    one = play(game, "crl1", "rl2", rounds=300, seed=1, run=8)
    for name in ("mean_payoff", "episode_total", "strategy", "values"):
        assert_allclose(getattr(many.defender, name)[8], getattr(one.defender, name)[0], 1e-12)

    vector = SingleAgentVectorEnv(3, game, role="defender")
    single = SingleAgentEnv(game, role="defender")
    vector.reset(seed=4), single.reset(seed=6)
    for t in range(40):
        _, paid, terminated, truncated, _ = single.step(t % 2)
        assert vector.step(np.full(3, t % 2))[1][2] == paid
        if terminated or truncated:
            vector.step(np.zeros(3, dtype=int)), single.reset()


class RandomStart(CRL1):
    def variables(self, seat):
        start = np.random.default_rng(seat.seed).dirichlet(np.ones(seat.n_actions))
        return super().variables(seat) | {"strategy": start}


class CoinStart(CRL1):
    """Two seeds often give it the same start."""

    def variables(self, seat):
        heads = np.random.default_rng(seat.seed).random() < 0.2
        return super().variables(seat) | {"estimates": np.full(seat.n_actions, 1.0 * heads)}


@pytest.mark.parametrize("learner", [RandomStart, CoinStart])
@pytest.mark.parametrize("game", ["intrusion", "campaign"])
@pytest.mark.parametrize("opponent", ["rl2", BatchedFirst()], ids=["compiled", "batched"])
def test_variables_drawn_from_the_seats_seed_are_each_runs_own(learner, game, opponent, caplog):
    if game == "intrusion" and opponent != "rl2":
        opponent = type("Stateless", (BatchedFirst,), {"learn": lambda self, a, u: None})()
    many = simulate(game, learner(), opponent, rounds=20, runs=12, seed=0, records=2)
    assert "whose variables differ between runs" in caplog.text
    for run in range(12):
        one = play(game, learner(), opponent, rounds=20, seed=0, run=run, records=2)
        assert_array_equal(many.attacker.strategy[run], one.attacker.strategy[0])
        assert_array_equal(many.attacker.estimates[run], one.attacker.estimates[0])


def test_a_random_start_has_no_mean_field():
    with pytest.raises(ValueError, match="RandomStart, has no mean field: its variables depend"):
        mean_field("intrusion", RandomStart(), "rl2", rounds=5)
