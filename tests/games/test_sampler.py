import itertools
import random

import numpy as np
import pytest

from codipas import Game, play


def make_sampler(values):
    return lambda rng: [[next(values)]]


@pytest.mark.parametrize(
    ("make_values", "rounds"),
    [
        (lambda: itertools.cycle([0, 1]), 1),
        (lambda: iter(random.Random(0).random, None), 1),
        (lambda: (min(call // 1000, 1) for call in itertools.count()), 1200),
    ],
    ids=["alternating", "own generator", "late drift"],
)
def test_a_sampler_whose_payoffs_depend_on_its_state_raises(make_values, rounds):
    game = Game.from_sampler(make_sampler(make_values()), [[0]], payoff_range=(0, 1))
    with pytest.raises(ValueError, match="sample must depend on rng alone"):
        play(game, "fixed", "fixed", rounds)
    with pytest.raises(ValueError, match="sample must depend on rng alone"):
        Game.from_sampler(make_sampler(make_values()))


def test_a_sampler_may_keep_state_that_does_not_affect_its_payoffs():
    draws, buffer = [], np.empty((1, 1))

    def sample(rng):
        draws.append(rng.random(out=buffer).item())
        return buffer

    game = Game.from_sampler(sample, samples=300)
    expected = np.random.Generator(np.random.SFC64(0)).random(300).mean()
    assert game.matrix.item() == pytest.approx(expected)


def test_a_rare_payoff_that_the_estimated_matrix_missed_raises():
    def sample(rng):
        return [[1e6 * (rng.random() < 0.002), 1.0]]

    with pytest.raises(ValueError, match=r"returned 1e\+06, far outside the payoff range 0 to 1"):
        play(Game.from_sampler(sample, samples=2), "fixed", "fixed", 10_000, seed=0)
