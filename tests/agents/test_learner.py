import dataclasses
import math

import numpy as np
import pytest

from codipas.agents import CRL0, CRL1, RL2, Fixed, Learner, PerState, Seat, rules


def seated(agent, n=2):
    agent.reset(Seat(n, (0, 1), 0))
    return agent


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: CRL1(epsilon=-1), "epsilon must be a finite number, 0 or more, not -1"),
        (lambda: CRL1(epsilon=math.nan), "epsilon"),
        (lambda: CRL1(epsilom=1), "did you mean 'epsilon'"),
        (lambda: RL2(epsilon=1), "unknown RL2 setting 'epsilon'"),
        (lambda: RL2(exploration=2), "exploration must be a number from 0 to 1"),
        (lambda: RL2(initial_strategy=[0.5, 0.6]), "must sum to 1, not 1.1"),
        (lambda: Fixed([1.5, -0.5]), "negative"),
        (lambda: CRL0(initial_estimates=[0, math.inf]), "initial_estimates must be finite"),
        (lambda: seated(Fixed([1, 0, 0])), "must have 2 probabilities, not 3"),
        (lambda: seated(CRL0(initial_estimates=[1, 2, 3])), "must have 2 entries, not 3"),
        (lambda: CRL1().act(None), r"call reset\(seat\) first"),
        (lambda: seated(Learner()), "needs a static method update"),
        (lambda: seated(PerState(CRL1())), "action_counts and discount"),
        (lambda: Seat(0, (0, 1), 0), "n_actions"),
        (lambda: Seat(2, (1, 0), 0), "payoff_range"),
        (lambda: Seat(2, (0, 1), -1), "seed"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("action", "payoff"), [(2, 0.5), (-1, 0.5), (0.5, 0.5), (0, math.nan), (0, math.inf), (0, "1")]
)
def test_a_refused_lesson_changes_nothing(action, payoff):
    agent = seated(CRL0())
    with pytest.raises(ValueError, match=r"(action|payoff) must be"):
        agent.learn(action, payoff)
    assert agent.strategy.tolist() == agent.estimates.tolist() == [0.5, 0.5]


def test_numpy_numbers_are_accepted():
    agent = seated(CRL0(payoff_rate=np.float32(0.5)))
    agent.learn(np.int32(1), np.float32(1))
    agent.learn(np.array([0]), np.array(0))
    assert agent.estimates.tolist() == [0.25, 0.75]


def test_settings_are_fixed_and_replace_makes_another_learner():
    agent = CRL1(epsilon=0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        agent.epsilon = 0.2
    assert repr(dataclasses.replace(agent, exploration=0.5)) == "CRL1(epsilon=0.1, exploration=0.5)"


def test_the_callers_arrays_are_left_alone():
    start = np.array([0.5, 0.5])
    seated(RL2(initial_strategy=start)).learn(0, 1.0)
    assert start.tolist() == [0.5, 0.5]


def test_a_new_scheme_can_have_its_own_tables_constants_and_rates():
    class Counting(Learner):
        weight: float = 2.0

        def variables(self, seat):
            own = {"estimates": np.ones(seat.n_actions), "clock": lambda t: t / 10}
            return super().variables(seat) | own

        @staticmethod
        def update(me, turn):
            bonus = rules.where(turn.payoff > 0.5, me.clock, 0.0)
            me.estimates[turn.action] += me.weight * turn.payoff + bonus

    agent = seated(Counting(weight=3), n=3)
    for action, payoff in [(2, 0.25), (0, 1.0), (2, 0.75)]:
        agent.learn(action, payoff)
    assert agent.estimates == pytest.approx([4.1, 1, 4.2])


def test_a_rule_that_cannot_be_compiled_is_explained():
    class Misspelt(Learner):
        @staticmethod
        def update(me, turn):
            me.stratgy[0] = 1.0

    with pytest.raises(ValueError, match=r"(?s)cannot be compiled.*Did you mean strategy"):
        seated(Misspelt())


@pytest.mark.parametrize("plain", [False, True])
def test_any_table_can_be_read_as_a_copy_in_its_own_shape(plain):
    class Totals(Learner):
        plain_python = plain

        def variables(self, seat):
            return super().variables(seat) | {"totals": np.zeros((seat.n_actions, 2))}

        @staticmethod
        def update(me, turn):
            me.totals[turn.action, 1] += turn.payoff

    agent = Totals()
    with pytest.raises(ValueError, match=r"call reset\(seat\) first"):
        agent.table("totals")
    seated(agent, n=3).learn(2, 0.75)
    agent.table("totals")[:] = 9
    assert agent.table("totals").tolist() == [[0, 0], [0, 0], [0, 0.75]]
    assert agent.table("action_counts").tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="did you mean 'totals'"):
        agent.table("total")
