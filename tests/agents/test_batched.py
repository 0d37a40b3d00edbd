"""The oracle for `Batched` is the agent itself, seated once for each run."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from codipas.agents import CRL1, RL2, Batched, Learner, PerState, Seat, check_agent, make_agent
from codipas.agents.protocol import batch_seat, knows_states
from codipas.agents.registry import AGENTS
from codipas.runner import simulate

RUNS = 11  # one whole group and part of another
MATRIX = Seat(3, (-1, 2), seed=4, runs=RUNS)
MARKOV = Seat(3, (-1, 2), 4, action_counts=(3, 2, 3, 1), discount=0.9, may_end=True, runs=RUNS)


class Restless:
    """An ordinary agent, whose action depends on its observation."""

    def reset(self, seat):
        self.rng, self.n_actions, self.total = np.random.default_rng(seat.seed), seat.n_actions, 0

    def act(self, observation):
        return (self.rng.integers(9) + int(observation[0] + self.total > 0)) % self.n_actions

    def learn(self, action, payoff):
        self.total += payoff * action


class RandomStart(CRL1):
    def variables(self, seat):
        estimates = np.random.default_rng(seat.seed).random(seat.n_actions)
        return super().variables(seat) | {"estimates": estimates}


class Counting(Learner):
    """Counts the pairs of consecutive actions, and goes wrong at a payoff of 2."""

    def variables(self, seat):
        pairs = np.zeros((seat.n_actions, seat.n_actions), dtype=int)
        return super().variables(seat) | {"pairs": pairs, "last": np.zeros(1, dtype=int)}

    @staticmethod
    def update(me, turn):
        me.pairs[me.last[0], turn.action] += 1
        me.last[0] = turn.action
        if turn.payoff == 2:
            me.strategy[0] = 5.0


def seated(agent, seat):
    """Return the batch, and an agent of its own for each run."""
    batch, singles = Batched(agent), []
    batch.reset(seat)
    for seed in seat.seeds:
        one = copy.deepcopy(batch.agent)
        singles.append(PerState(one) if seat.n_states and not knows_states(one) else one)
        singles[-1].reset(batch_seat(seat, [seed]))
    return batch, singles


def act(batch, singles, seat, rng):
    seen = rng.integers(seat.n_states, size=RUNS) if seat.n_states else rng.normal(size=(RUNS, 2))
    actions = batch.act(seen)
    assert actions.tolist() == [one.act(own) for one, own in zip(singles, seen, strict=True)]
    return actions


def learn(batch, singles, seat, rng, actions):
    lessons = [actions, rng.uniform(-1, 2, RUNS)]
    if seat.n_states:
        lessons.append(rng.integers(-1, seat.n_states, size=RUNS))
    batch.learn(*lessons)
    for one, action, payoff, *reached in zip(singles, *lessons, strict=True):
        one.learn(int(action), float(payoff), *(None if s < 0 else int(s) for s in reached))


def play(batch, singles, seat, rounds):
    rng = np.random.default_rng(rounds)
    for _ in range(rounds):
        learn(batch, singles, seat, rng, act(batch, singles, seat, rng))


def assert_shows_the_same(batch, singles):
    for name in ("strategy", "estimates", "values"):
        expected = [getattr(one, name, None) for one in singles]
        assert_array_equal(getattr(batch, name), None if expected[0] is None else expected)


@pytest.mark.parametrize("name", AGENTS)
def test_each_run_of_every_learner_plays_as_it_would_alone(name):
    batch, singles = seated(name, MATRIX)
    play(batch, singles, MATRIX, 40)
    assert_shows_the_same(batch, singles)


@pytest.mark.parametrize("seat", [MATRIX, MARKOV], ids=["matrix", "markov"])
@pytest.mark.parametrize(
    "agent",
    [CRL1(exploration=0.1), make_agent("decentralised_q"), Restless(), RandomStart()],
    ids=["compiled", "totals", "ordinary", "seeded start"],
)
def test_any_agent_plays_as_it_would_alone_and_a_pickle_plays_on(agent, seat):
    batch, singles = seated(agent, seat)
    play(batch, singles, seat, 30)
    batch = pickle.loads(pickle.dumps(batch))
    play(batch, singles, seat, 270 if type(agent) is CRL1 else 10)
    assert_shows_the_same(batch, singles)


@pytest.mark.parametrize("seat", [MATRIX, MARKOV], ids=["matrix", "markov"])
@settings(max_examples=15, deadline=None)
@given(st.lists(st.sampled_from(["act", "learn", "other", "take out"]), max_size=8))
def test_calls_may_come_in_any_order(seat, program):
    batch, singles = seated(RL2(), seat)
    rng = np.random.default_rng(0)
    for call in [*program, "learn", "act"]:
        if call == "take out":
            singles[9] = batch.agent_of_run(9)
            continue
        actions = act(batch, singles, seat, rng)
        if call != "act":
            learn(batch, singles, seat, rng, actions if call == "learn" else (actions + 1) % 3)
    assert_shows_the_same(batch, singles)


def test_a_log_can_be_replayed_with_no_act():
    batch, singles = seated(CRL1(), MATRIX)
    rng = np.random.default_rng(0)
    for _ in range(5):
        learn(batch, singles, MATRIX, rng, rng.integers(3, size=RUNS))
    play(batch, singles, MATRIX, 5)


@pytest.mark.parametrize("agent", [CRL1(), RandomStart()], ids=["compiled", "a run at a time"])
def test_a_run_that_played_no_round_learns_nothing(agent):
    batch, _ = seated(agent, MARKOV)
    before = batch.values
    batch.learn(batch.act(np.zeros(RUNS, int)), np.ones(RUNS), np.resize([-2, 1], RUNS))
    assert ((batch.values != before).any(axis=1) == np.resize([False, True], RUNS)).all()


def test_a_users_tables_keep_their_shape_and_type_and_a_fault_names_its_run():
    batch, _ = seated(Counting(), MATRIX)
    for action in (1, 1, 2):
        batch.learn(np.full(RUNS, action), np.zeros(RUNS))
    assert batch.table("pairs").dtype == np.int64
    assert batch.table("pairs").tolist() == [[[0, 1, 0], [0, 1, 1], [0, 0, 0]]] * RUNS
    with pytest.raises(ValueError, match=r"Counting, stopped in run 9, round 3: .*must sum to 1"):
        batch.learn(np.zeros(RUNS, int), 2.0 * (np.arange(RUNS) == 9))


def test_a_users_rate_is_asked_about_no_round_to_come():
    batch, singles = seated(CRL1(strategy_rate=lambda t: [0.5, 0.4, 0.3][t]), MATRIX)
    play(batch, singles, MATRIX, 3)
    assert_shows_the_same(batch, singles)


def test_arrays_of_any_layout_and_type_teach_the_same():
    actions, payoffs = np.arange(RUNS) % 3, np.arange(RUNS) % 2.0
    forms = [
        (actions, payoffs),
        (actions.tolist(), payoffs.tolist()),
        (np.repeat(actions, 2)[::2], payoffs),
        (actions, np.stack([payoffs, -payoffs], axis=1)[:, 0]),
        (actions.astype(np.uint8), payoffs.astype(bool)),
    ]
    found = []
    for form in forms:
        batch, _ = seated(CRL1(), MATRIX)
        batch.learn(*form)
        found.append(batch.estimates)
    assert (np.array(found) == found[0]).all()


@pytest.mark.parametrize("seat", [MATRIX, MARKOV], ids=["matrix", "markov"])
@pytest.mark.parametrize("agent", [CRL1(), Restless()], ids=["compiled", "ordinary"])
def test_a_bad_lesson_is_refused_by_run_and_teaches_nothing(agent, seat):
    batch, singles = seated(agent, seat)
    good, states = np.zeros(RUNS, int), [np.zeros(RUNS, int)] * bool(seat.n_states)
    spoiled = np.arange(RUNS) == 9
    mistakes = [
        ((good + 3 * spoiled, good * 1.0, *states), "run 9 must be an integer from 0 to 2, not 3"),
        ((good - spoiled, good * 1.0, *states), "run 9 must be an integer from 0 to 2, not -1"),
        ((good, np.where(spoiled, np.nan, 0), *states), "payoffs: that of run 9 must be a number"),
        ((good, 1.0, *states), r"payoffs must have shape \(11,\)"),
        ((good, good) if states else (good, good, good), "needs the states|has no states"),
    ]
    if states:
        mistakes.append(((good, good, good + 4), "next_states must be integers from 0 to 3"))
    for lesson, message in mistakes:
        with pytest.raises(ValueError, match=message):
            batch.learn(*lesson)
        play(batch, singles, seat, 1)
    assert_shows_the_same(batch, singles)


def test_more_runs_than_fit_in_memory_are_refused():
    with pytest.raises(ValueError, match="runs=1,000,000,000,000 needs more than"):
        Batched(CRL1()).reset(Seat(2, (0, 1), runs=10**12))


def test_it_has_nothing_to_show_before_it_is_seated():
    batch = Batched(CRL1(epsilon=0.5))
    assert repr(batch) == "Batched(CRL1(epsilon=0.5))"
    assert not hasattr(batch, "strategy")
    with pytest.raises(ValueError, match=r"call reset\(seat\) first"):
        batch.act()


@pytest.mark.slow
def test_it_passes_the_check_of_agents():
    check_agent(Batched(Batched(CRL1())))


def test_simulate_plays_and_saves_the_learner_inside_it(tmp_path, caplog):
    job = {"rounds": 50, "runs": 3, "seed": 1, "checkpoint": tmp_path / "job.npz"}
    found = simulate("intrusion", Batched("crl1"), "rl2", **job)
    assert "saved only when it ends" not in caplog.text
    assert_array_equal(
        simulate("intrusion", "crl1", "rl2", **job).attacker.strategy, found.attacker.strategy
    )


def one_object_in_two_seats():
    batch = Batched(CRL1())
    for seed in np.random.SeedSequence(0).spawn(2):
        batch.reset(Seat(2, (0, 1), seed))


def observations_as_next_states():
    batch, states = seated(CRL1(), MARKOV)[0], np.zeros(RUNS, int)
    batch.learn(batch.act(states), np.ones(RUNS), states)
    batch.act(states)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (one_object_in_two_seats, "make a Batched for each player"),
        (observations_as_next_states, "must have −1 after a termination"),
        (lambda: Batched(CRL1()).reset(Seat(2, (0, 1), discount=0.9)), "need action_counts"),
    ],
)
def test_a_loop_that_would_learn_another_game_is_refused(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_seat_that_was_given_no_runs_is_named_as_the_cause():
    batch = Batched(CRL1())
    batch.reset(Seat(2, (0, 1)))
    with pytest.raises(ValueError, match="a Seat has one run unless it is given runs="):
        batch.learn(np.zeros(5, int), np.zeros(5))
