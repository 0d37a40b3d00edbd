"""Each state law, against SciPy's distributions. The engine draws the same numbers."""

import numpy as np
import pytest
from scipy import stats

from codipas.envs import Bernoulli, Game, Normal, Uniform, parallel_env

MATRIX = [[1, 2, 0], [4, 0.5, 1]]
WIDTHS = [[9, 9, 9], [9, 2, 9]]
DRAWS = 20_000
# A right law fails a test once in this many seeds.
RARE = 1e-5


def payoffs(game, draws=DRAWS):
    env = parallel_env(game, max_cycles=draws)
    env.reset(seed=0)
    steps = [env.step({"attacker_0": 1, "defender_0": 1})[1] for _ in range(draws)]
    assert all(step["defender_0"] == game.constant - step["attacker_0"] for step in steps)
    return np.array([step["attacker_0"] for step in steps])


@pytest.mark.parametrize(
    ("game", "law"),
    [
        (Game(MATRIX, Uniform(3), constant=2), stats.uniform(-2.5, 6)),
        (Game(MATRIX, Uniform(WIDTHS)), stats.uniform(-1.5, 4)),
        (Game(MATRIX, Normal(3)), stats.norm(0.5, 3)),
        (Game(MATRIX, Normal(WIDTHS)), stats.norm(0.5, 2)),
        (Game.from_sampler(lambda rng: rng.exponential(MATRIX), samples=9), stats.expon(0, 0.5)),
    ],
)
def test_continuous_noise_has_its_law_and_no_memory(game, law):
    drawn = payoffs(game)
    assert stats.kstest(drawn, law.cdf).pvalue > RARE
    assert stats.spearmanr(drawn[1:], drawn[:-1]).pvalue > RARE


@pytest.mark.parametrize(
    ("game", "law"),
    [
        (Game(MATRIX, Bernoulli(-1, 5)), {-1: 0.75, 5: 0.25}),
        (
            Game.from_states(np.multiply.outer([2, 4, 6, 8], MATRIX), [0.1, 0, 0.6, 0.3]),
            {1: 0.1, 3: 0.6, 4: 0.3},
        ),
    ],
)
def test_discrete_states_have_their_chances(game, law):
    values, counts = np.unique(payoffs(game), return_counts=True)
    assert values.tolist() == list(law)
    assert stats.chisquare(counts, DRAWS * np.array(list(law.values()))).pvalue > RARE


def test_without_noise_the_payoff_is_the_cell():
    assert set(payoffs(Game(MATRIX), 10)) == {0.5}
