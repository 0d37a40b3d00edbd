"""A payoff outside the seat's range is an error once clipping it biases an action's mean."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import CRL1, RL2, Anchored, Batched, Exp3IX, Seat
from codipas.envs import Game
from codipas.runner import play

REFUSAL = r"payoff_range \(0, 1\) must cover the payoffs"


def seat(agent, **options):
    agent.reset(Seat(2, (0, 1), seed=0, **options))
    return agent


@pytest.mark.parametrize("is_plain", [False, True])
def test_one_far_payoff_is_refused_and_not_learned(is_plain):
    agent = Anchored()
    agent.plain_python = is_plain
    with pytest.raises(ValueError, match=f"{REFUSAL} of Anchored, but it got 100, .* action 1"):
        seat(agent).learn(1, 100.0)
    assert agent.strategy.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("excess", "is_refused"), [(0.009, False), (0.02, True), (-1.03, True)])
def test_the_limit_is_a_hundredth_of_the_range_across_pickles(excess, is_refused):
    agent, errors = seat(RL2()), []
    for _ in range(300):
        agent = pickle.loads(pickle.dumps(agent))
        try:
            agent.learn(0, 1 + excess)
        except ValueError as error:
            errors.append(error)
    assert bool(errors) == is_refused


def test_a_learner_that_reads_the_payoff_itself_is_not_clipped():
    agent = seat(CRL1(payoff_rate=1.0))
    agent.learn(1, 100.0)
    assert agent.estimates[1] == 100


def test_gaussian_tails_beyond_three_standard_deviations_are_no_error():
    rng, batch = np.random.default_rng(0), seat(Batched(RL2()), runs=200)
    alone = [seat(RL2()) for _ in range(200)]
    payoffs = rng.normal(0.5, 1 / 6, (100, 200))
    for row in payoffs:
        batch.learn(batch.act(), row)
        for agent, payoff in zip(alone, row.tolist(), strict=True):
            agent.learn(agent.act(), payoff)
    assert (abs(payoffs - 0.5) > 0.5).sum() > 20


def test_a_batch_is_checked_too_but_not_for_runs_that_played_no_round():
    with pytest.raises(ValueError, match=REFUSAL):
        seat(Batched(RL2()), runs=3).learn([0, 1, 1], [0.5, 0.5, 30.0])
    batch = Batched(RL2())
    batch.reset(Seat(2, (5, 6), 0, action_counts=(2,), discount=0.5, runs=2))
    batch.learn(batch.act([0, 0]), [5.5, 0.0], [0, -2])
    with pytest.raises(ValueError, match="must cover the payoffs"):
        batch.learn(batch.act([0, 0]), [5.5, 0.0], [0, 0])


def test_a_sampler_with_too_narrow_a_range_is_refused():
    game = Game.from_sampler(lambda rng: 3 * rng.random((2, 2)), payoff_range=(0, 1))
    with pytest.raises(ValueError, match=REFUSAL):
        play(game, "anchored", "crl1", 200, seed=0)


@given(st.floats(-1e9, 1e9), st.floats(0, 1e9))
def test_payoffs_at_the_edges_of_any_range_are_not_counted_as_clipped(low, width):
    agent, edges = Exp3IX(), (low, low + width)
    agent.reset(Seat(2, edges, seed=0))
    for payoff in edges * 8:
        agent.learn(agent.act(), payoff)
    assert agent.table("action_counts").sum() == 16
