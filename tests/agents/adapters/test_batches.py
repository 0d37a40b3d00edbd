"""Batched agents, and agents that know about states: their faults in play and in the checker."""

import traceback

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import CRL1, Seat, check_agent
from codipas.agents.adapters import checker
from codipas.agents.adapters.arrays import checked_actions
from codipas.agents.adapters.per_state import PerState
from codipas.runner import play, simulate, tournament


class Batched:
    batched = True

    def reset(self, seat):
        self.rng, self.runs = np.random.default_rng(seat.seed), np.arange(seat.runs)
        self.estimates = np.zeros((seat.runs, seat.n_actions))

    @property
    def strategy(self):
        return np.exp(self.estimates) / np.exp(self.estimates).sum(axis=-1, keepdims=True)

    def draws(self):
        return self.rng.random((len(self.runs), 1))

    def act(self, observations):
        return (Batched.strategy.fget(self).cumsum(axis=1)[:, :-1] <= self.draws()).sum(axis=1)

    def learn(self, actions, payoffs):
        self.estimates[self.runs, actions] += 0.1 * (payoffs - self.estimates[self.runs, actions])


class Tabular:
    """It knows about states, and plays no other kind of game."""

    strategy = Batched.strategy

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
        self.estimates = np.zeros((seat.n_states, seat.n_actions))

    def act(self, state):
        self.state = state
        return int((Batched.strategy.fget(self)[state].cumsum()[:-1] <= self.rng.random()).sum())

    def learn(self, action, payoff, next_state):
        self.estimates[self.state, action] = payoff


class BatchedTabular(Batched):
    def reset(self, seat):
        super().reset(seat)
        self.estimates = np.zeros((seat.runs, seat.n_states, seat.n_actions))

    def act(self, states):
        self.states = states
        return (self.strategy[self.runs, states].cumsum(axis=1)[:, :-1] <= self.draws()).sum(axis=1)

    def learn(self, actions, payoffs, next_states):
        self.estimates[self.runs, self.states, actions] = payoffs


def variant(base=Batched, **changes):
    return type("Mine", (base,), changes)()


def answering(answer):
    return variant(act=lambda self, observations: answer)


@pytest.fixture(autouse=True)
def short_trials(monkeypatch):
    monkeypatch.setattr(checker, "LONG", 400)
    monkeypatch.setattr(checker, "SHORT", 100)


def test_a_seat_of_many_runs_has_a_seed_for_each_and_the_first_is_its_own():
    draws = [np.random.default_rng(seed).random() for seed in Seat(2, (0, 1), 7, runs=5).seeds]
    assert len(set(draws)) == 5
    assert draws[0] == np.random.default_rng(7).random()


@given(st.lists(st.integers(-2, 4), min_size=1), st.sampled_from([list, np.int8, np.int64]))
def test_the_first_bad_run_is_named(actions, form):
    if bad := [run for run, action in enumerate(actions) if action not in (0, 1, 2)]:
        with pytest.raises(ValueError, match=f"run {bad[0]} .* 0 to 2, not {actions[bad[0]]}$"):
            checked_actions("the actions", form(actions), len(actions), 3)
    else:
        assert checked_actions("the actions", form(actions), len(actions), 3).tolist() == actions


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (answering(0), r"shape \(3,\), with one action for each run, not \(\)"),
        (answering(None), r"shape \(3,\)"),
        (answering(np.zeros((3, 1), dtype=int)), r"not \(3, 1\)"),
        (answering([0, [1], 0]), "must be an array"),
        (answering(np.zeros(3)), "run 0 must be an integer from 0 to 1, not 0.0"),
        (answering(np.ones(3, dtype=bool)), "run 0 .* not True"),
        (answering([0, 1, True]), "run 2 .* not True"),
        (answering(np.array([0, 2**64 - 1, 2], dtype=np.uint64)), "run 1 .* not 1844"),
        (variant(strategy=[0.5, 0.5]), r"shape \(3, 2\), by run and action, not of shape \(2,\)"),
        (variant(strategy=[[1, 0], [1, 1], [2, 2]]), "of Mine in run 1 must sum to 1, not 2"),
        (variant(strategy=[[1, 0], [1, 0], [np.nan, 1]]), "in run 2 must be finite"),
    ],
)
def test_a_bad_array_is_refused_with_its_seat(agent, message):
    with pytest.raises(ValueError, match=message) as raised:
        simulate("intrusion", "crl1", agent, 5, 3)
    assert raised.value.__notes__ == ["Raised by the defender in round 0."]


def test_an_agents_exception_keeps_its_traceback_and_fails_only_its_matches():
    def stumble(self, actions, payoffs):
        raise KeyError("my own fault")

    with pytest.raises(KeyError) as raised:
        simulate("intrusion", variant(learn=stumble), "crl1", 5, 3)
    assert traceback.extract_tb(raised.tb)[-1].name == "stumble"
    field = {"sound": Batched(), "broken": variant(learn=stumble)}
    league = tournament("intrusion", field, ["crl1"], 50, 4, seed=0)
    assert [(f.attacker, f.culprit) for f in league.failures] == [("broken", "attacker")]
    alone = simulate("intrusion", Batched(), "crl1", 50, 4, seed=0)
    assert league.exploitability.mean[0, 0] == pytest.approx(alone.exploitability[:, -1].mean())


@pytest.mark.parametrize("game", ["inspection", "campaign"])
def test_it_enters_a_tournament_on_any_kind_of_game(game):
    agent = BatchedTabular() if game == "campaign" else Batched()
    league = tournament(game, [agent], ["crl1", agent], 30, 3, seed=0)
    alone = simulate(game, agent, agent, 30, 3, seed=0)
    assert league.exploitability.mean[0, 1] == pytest.approx(alone.exploitability[:, -1].mean())


def test_it_is_called_once_a_round_with_every_run_and_play_trains_it(caplog):
    def act(self, observations):
        shapes.append((observations.shape, observations.dtype))
        return Batched.act(self, observations)

    shapes, agent = [], variant(act=act)
    simulate("intrusion", agent, "crl1", 4, 300, threads=2)
    assert (shapes, vars(agent), caplog.text) == ([((300, 2), np.float32)] * 4, {}, "")
    result = play("intrusion", agent, "crl1", 4)
    assert (result.attacker.estimates[:, -1] == agent.estimates).all()


@pytest.mark.slow
@pytest.mark.parametrize("library", [pytest.param("torch", marks=pytest.mark.torch), "jax.numpy"])
def test_its_arrays_may_be_another_librarys(library):
    convert = pytest.importorskip(library).asarray
    tracked = {"requires_grad": True} if library == "torch" else {}
    foreign = variant(
        act=lambda self, seen: convert(Batched.act(self, convert(seen))),
        strategy=property(lambda self: convert(Batched.strategy.fget(self), **tracked)),
    )
    for job in (
        lambda a: simulate("hosts", a, "rl2", 20, 3, 0),
        lambda a: play("hosts", a, "rl2", 20, 0),
    ):
        found, expected = job(foreign).attacker, job(Batched()).attacker
        assert (found.mean_payoff == expected.mean_payoff).all()
        assert found.average_strategy == pytest.approx(expected.average_strategy, abs=1e-6)
    check_agent(foreign, n_actions=2)


@pytest.mark.parametrize("agent", [Batched(), Tabular(), BatchedTabular(), PerState(CRL1())])
def test_a_sound_agent_passes_the_check(agent):
    assert check_agent(agent) is None


def by_first_state(self, states):
    actions, self.states = BatchedTabular.act(self, 0 * states + states[0]), states
    return actions


@pytest.mark.parametrize(
    ("agent", "fault"),
    [
        (answering(0), r"with 2 actions and 32 runs, the actions must have shape \(32,\)"),
        (variant(draws=lambda self: self.rng.random()), "All its runs make the same random"),
        (variant(draws=lambda self: 0 * Batched.draws(self)), "does not act from its `strategy`"),
        (variant(draws=lambda self: np.random.default_rng().random((32, 1))), "differently each"),
        (variant(strategy=[0.5, 0.5]), r"`strategy` must be numbers of shape \(32, 2\)"),
        (variant(act=lambda self, seen: Batched.act(self, seen).squeeze()), r"shape \(1,\)"),
        (variant(Tabular, strategy=[0.5, 0.5]), r"shape \(4, 2\), by state and action"),
        (variant(Tabular, values=[0.0]), r"`values` must have 4 entries"),
        (variant(Tabular, act=lambda self, s: Tabular.act(self, s) * 0), "does not act from"),
        (variant(Tabular, learn=lambda self, a, b, c, d: 0), "action, payoff, next_state"),
        (variant(BatchedTabular, act=by_first_state), "does not act from"),
    ],
)
def test_the_check_names_each_fault(agent, fault):
    with pytest.raises(ValueError, match=fault):
        check_agent(agent)


def test_the_check_ends_play_now_and_then():
    agent = variant(Tabular, learn=lambda self, action, payoff, next_state: next_state + 1)
    with pytest.raises(TypeError, match="NoneType") as raised:
        check_agent(agent, n_states=6)
    assert raised.value.__notes__ == ["Raised in round 9, in a check with 2 actions in 6 states."]
