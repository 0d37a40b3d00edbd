from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas._common import checks
from codipas.agents import CRL0, PerState, Seat, check_agent
from codipas.envs import Game, MarkovGame
from codipas.runner import play


@given(st.lists(st.decimals(-(10**9), 10**9, places=4), min_size=1, max_size=4))
def test_a_decimal_payoff_is_the_float_that_it_spells(row):
    floats = [float(str(entry)) for entry in row]
    assert Game([row]).matrix.tolist() == [floats]
    assert checks.payoff("payoff", row[0]) == floats[0]


def test_decimals_serve_in_samplers_and_markov_games():
    matrix = [[Decimal("1.5"), Fraction(3, 2)]]
    sampled = Game.from_sampler(lambda rng: matrix, samples=2, constant=Decimal(2))
    markov = MarkovGame([matrix], [np.ones((1, 2, 1))], Decimal("0.5"), constant=Decimal(2))
    for game in (sampled, markov):
        result = play(game, "fixed", "fixed", rounds=4)
        assert result.defender.mean_payoff[0, -1] == 0.5


@pytest.mark.parametrize(
    "entry",
    [*map(Decimal, ["NaN", "sNaN", "-Inf", "1e4000000"]), np.datetime64(1, "ns"), "1", None],
    ids=repr,
)
def test_what_is_no_finite_number_is_refused_among_decimals(entry):
    with pytest.raises(ValueError, match="must hold finite real numbers"):
        Game([[Decimal(1), entry]])


def test_durations_are_no_payoffs():
    with pytest.raises(ValueError, match="not dates or durations"):
        Game(np.ones((2, 2), dtype="m8[ns]"))


@pytest.mark.parametrize("kind", [bool, np.bool_, np.array])
def test_a_win_or_a_loss_is_a_payoff_but_not_an_action(kind):
    agent = CRL0(payoff_rate=0.5)
    agent.reset(Seat(2, (0, 1), 0))
    agent.learn(0, kind(True))
    agent.learn(1, kind(False))
    assert agent.estimates.tolist() == [0.75, 0.25]
    with pytest.raises(ValueError, match="action must be an integer"):
        agent.learn(kind(True), 1.0)

    agent = PerState(CRL0())
    agent.reset(Seat(2, (0, 1), 0, action_counts=(2,), discount=0.5))
    agent.learn(0, kind(False), None)
    assert agent.values.tolist() == [0]


@pytest.mark.torch
def test_an_agent_may_answer_in_tensors():
    import torch

    class Second:
        def reset(self, seat):
            self.strategy = torch.eye(seat.n_actions, requires_grad=True)[1]

        def act(self, observation):
            return self.strategy.argmax()

        def learn(self, action, payoff):
            pass

    check_agent(Second())
    result = play(Game([[1.0], [5.0]]), Second(), "fixed", rounds=3)
    assert result.attacker.mean_payoff[0, -1] == 5
    assert checks.payoff("payoff", torch.tensor(0.5, requires_grad=True)) == 0.5
    for wrong in (torch.tensor(1.0), torch.tensor(True), torch.tensor([0, 1])):
        with pytest.raises(ValueError, match="must be an integer from 0 to 1"):
            checks.action_index("action", wrong, 2)
