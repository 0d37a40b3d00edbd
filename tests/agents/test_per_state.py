"""`PerState` and decentralised Q-learning, against steps worked by hand."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from codipas.agents import CRL1, Fixed, Seat, make_agent
from codipas.agents._runtime.seat_spec import seat_spec_of
from codipas.agents.adapters.per_state import PerState, for_seat
from codipas.agents.decentralised_q import DecentralisedQ
from codipas.agents.registry import AGENTS

TWO_STATES = Seat(3, (0, 4), 0, action_counts=(2, 3), discount=0.5)


class Recorder:
    def reset(self, seat):
        self.seat, self.seen, self.lessons = seat, [], []

    def act(self, observation):
        self.seen.append(observation.tolist())
        return 0

    def learn(self, action, payoff):
        self.lessons.append((action, payoff))


def seated(agent, seat=TWO_STATES, **settings):
    agent = PerState(agent, **settings)
    agent.reset(seat)
    return agent


def test_three_rounds_follow_the_equations():
    agent = seated(Recorder())  # H = 2, so V starts at (4, 4).
    agent.learn(1, 4.0, 1)  # y = 6, z = 1, β = 1
    agent.learn(2, 1.0, 0)  # y = 4, z = (4 − 2) / (4 + 1)
    agent.learn(0, 0.0, 1)  # y = 2, z = 0, β = 2/3
    first, second = agent._copies
    assert (first.lessons, second.lessons) == ([(1, 4), (0, 0)], [(2, 1.6)])
    assert_allclose(agent.values, [6 - 8 / 3, 4])
    assert [(c.seat.n_actions, c.seat.payoff_range) for c in agent._copies] == [
        (2, (0, 4)),
        (3, (0, 4)),
    ]


def test_where_play_can_end_values_start_at_zero_and_an_end_is_worth_nothing():
    seat = Seat(2, (1, 3), 0, action_counts=(2,), discount=1, horizon=4, may_end=True)
    agent = seated(Recorder(), seat)
    agent.learn(0, 3.0, 0)  # V = 3, and 0 still counts as the least value.
    agent.learn(0, 2.0, None)  # z = (2 − 1) / (2 + 3), β = 4/5
    assert_allclose(agent._copies[0].lessons, [(0, 3), (0, 1.4)])
    assert_allclose(agent.values, [3 - 0.8])


def test_a_copy_observes_what_it_would_in_a_matrix_game_and_has_a_seed_of_its_own():
    agent = seated(Recorder())
    agent.learn(agent.act(0), 4.0, 0)
    agent.act(0), agent.act(np.int64(1))
    assert [copy.seen for copy in agent._copies] == [[[0, 1], [4, 0]], [[0, 1]]]
    assert agent._copies[0].seat.seed != agent._copies[1].seat.seed
    assert (agent.strategy, agent.estimates) == (None, None)


@pytest.mark.parametrize("name", ["crl0", "crl1", "crl2", "rl2", "rl3", "exp3ix", "anchored"])
@given(st.lists(st.tuples(st.integers(0, 2), st.floats(-1, 5)), max_size=30), st.floats(0, 0.99))
def test_with_one_state_it_learns_from_a_log_what_the_agent_alone_does(name, log, discount):
    alone, seat = AGENTS[name](), Seat(3, (-1, 5), 0, action_counts=(3,), discount=discount)
    alone.reset(Seat(3, (-1, 5), 0))
    wrapped = seated(AGENTS[name](), seat)
    for action, payoff in log:
        alone.learn(action, payoff)
        wrapped.learn(action, payoff, 0)
    assert_allclose(wrapped.strategy[0], alone.strategy, atol=1e-9)


@given(st.lists(st.tuples(st.floats(0, 4), st.integers(0, 1)), max_size=30))
def test_the_two_sides_values_cancel_and_every_lesson_is_in_range(log):
    mirror = Seat(3, (-4, 0), 0, action_counts=(2, 3), discount=0.5)
    attacker, defender = seated(Recorder()), seated(Recorder(), mirror)
    for payoff, state in log:
        attacker.learn(0, payoff, state)
        defender.learn(0, -payoff, state)
    assert_allclose(attacker.values, -defender.values)
    assert all(-1e-9 < u < 4 + 1e-9 for copy in attacker._copies for _, u in copy.lessons)


def test_a_state_has_no_weight_on_actions_that_it_lacks_and_a_surplus_one_is_its_last():
    agent = seated(CRL1(payoff_rate=1.0))
    agent.learn(2, 4.0, 0)
    assert_allclose(agent.strategy, [[1 / 2, 1 / 2, 0], [1 / 3] * 3])
    assert_allclose(agent.estimates, [[2, 4, np.nan], [2, 2, 2]])


def test_decentralised_q_takes_its_published_step():
    agent = seated(DecentralisedQ(payoff_rate=0.25, temperature=0.5, cooling=1), value_rate=0.5)
    agent.learn(0, 4.0, 1)  # q = V = 4 at first; y = 6, and α/π = 1/2
    assert_allclose(agent.estimates[0, :2], [5, 4])
    assert_allclose(agent.values, [4 + (4.5 - 4) / 2, 4])
    odds = np.exp((5 - 4) / (0.5 * 4 / 1.01))
    assert_allclose(agent.strategy[0], [odds / (1 + odds), 1 / (1 + odds), 0])


def test_a_pickle_plays_on_alike_and_the_agent_inside_is_left_alone():
    agent = seated(template := make_agent("anchored"))
    agent.learn(agent.act(1), 1.0, 0)
    twin = pickle.loads(pickle.dumps(agent))
    assert [agent.act(0) for _ in range(20)] == [twin.act(0) for _ in range(20)]
    assert not hasattr(template, "strategy")


def test_only_an_agent_that_knows_no_states_is_wrapped_and_only_in_a_markov_game():
    class Knowing(Recorder):
        def learn(self, action, payoff, next_state):
            pass

    plain, knowing = Recorder(), Knowing()
    assert for_seat(plain, TWO_STATES).agent is plain
    assert for_seat(knowing, TWO_STATES) is knowing
    assert for_seat(plain, Seat(2, (0, 1))) is plain


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: PerState(CRL1), r"takes an agent, as in PerState\(CRL1\(\)\)"),
        (lambda: PerState(PerState(CRL1())), "knows about states"),
        (lambda: PerState(CRL1(), value_rate=2), "value_rate must be a number from 0 to 1"),
        (lambda: PerState(CRL1()).act(0), r"no seat yet: call reset\(seat\)"),
        (lambda: PerState(CRL1()).strategy, "no seat yet"),
        (lambda: seated(CRL1(), Seat(2, (0, 1))), "for Markov games"),
        (lambda: seated(Fixed([0.5, 0.5])), "seated in a state with 3 actions"),
        (lambda: seat_spec_of(Fixed([0.5, 0.5]), TWO_STATES), "seated in a state with 3 actions"),
        (lambda: seated(CRL1()).act(2), "the state must be an integer from 0 to 1"),
        (lambda: seated(CRL1()).learn(0, 1.0, -1), "next_state must be an integer"),
        (lambda: seated(CRL1()).learn(0, np.nan, 0), "payoff must be"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
