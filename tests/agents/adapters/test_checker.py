import random
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import CRL1, check_agent
from codipas.agents.adapters.checker import log_evidence, mismatch
from codipas.agents.registry import AGENTS


class Sound:
    """Softmax on running payoffs. Each subclass changes one thing."""

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
        self.estimates = np.zeros(seat.n_actions)

    @property
    def strategy(self):
        return np.exp(self.estimates) / np.exp(self.estimates).sum()

    def act(self, observation):
        return self.rng.choice(len(self.estimates), p=Sound.strategy.fget(self))

    def learn(self, action, payoff):
        self.estimates[action] += 0.1 * (payoff - self.estimates[action])


def variant(**changes):
    return type("Mine", (Sound,), changes)()


def reset_then(change):
    def reset(self, seat):
        Sound.reset(self, seat)
        change(self, seat)

    return reset


def seeded_by(make):
    return reset_then(lambda self, seat: setattr(self, "rng", make(seat)))


class Hoarder(Sound):
    def __init__(self):
        self.estimates = np.zeros(2)

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)


class SeededOnce(Sound):
    """In `simulate`, every run's copy would make the same draws."""

    def __init__(self):
        self.rng = np.random.default_rng()

    def reset(self, seat):
        self.estimates = np.zeros(seat.n_actions)


class WorksItOutInAct(Sound):
    strategy = None

    def reset(self, seat):
        super().reset(seat)
        self.strategy = np.eye(seat.n_actions)[0]

    def act(self, observation):
        self.strategy = np.roll(self.strategy, 1)
        return self.strategy.argmax()


def greedy(self, observation):
    return int(self.estimates.argmax())


def secretly_explores(self, observation):
    return self.rng.integers(2) if self.rng.random() < 0.01 else 0


FAULTY = {
    "no learn": (variant(learn=None), r"no learn method. Add `def learn\(self, action, payoff\)`"),
    "arguments": (variant(act=lambda self: 0), r"Write `def act\(self, observation\)`"),
    "from 1": (variant(act=lambda self, _: len(self.estimates)), "from 0 to 1, not 2"),
    "fraction": (variant(act=lambda self, _: 1.0), r"not 1.0. Return an int"),
    "no return": (variant(act=lambda self, _: None), "not None"),
    "one size": (variant(strategy=[0.5, 0.5], act=lambda s, _: s.rng.integers(2)), "--actions"),
    "weights": (variant(strategy=np.ones(2)), "`strategy` must sum to 1, not 2"),
    "nan": (variant(strategy=np.full(2, np.nan)), "`strategy` must be finite"),
    "method": (variant(strategy=lambda self: [0.5, 0.5]), "add @property"),
    "late": (
        variant(strategy=None, learn=lambda self, *_: setattr(self, "strategy", [1, 0])),
        "appears only later",
    ),
    "estimates": (
        variant(strategy=None, act=lambda *_: 0, reset=lambda s, _: setattr(s, "estimates", {})),
        r"`estimates` must have 2 entries, not {}",
    ),
    "argmax": (variant(act=greedy), "does not act from its `strategy`"),
    "uniform": (variant(act=lambda self, _: self.rng.integers(2)), "rounds, against .* expected"),
    "explores": (variant(strategy=[1, 0], act=secretly_explores), "whose probability was 0"),
    "no seed": (variant(reset=seeded_by(lambda _: np.random.default_rng())), "differently each"),
    "global": (variant(strategy=None, act=lambda *_: random.randrange(2)), "differently each"),
    "own seed": (variant(reset=seeded_by(lambda _: np.random.default_rng(0))), "whatever the seed"),
    "own seed, no strategy": (
        variant(strategy=None, reset=seeded_by(lambda _: np.random.default_rng(0))),
        "whatever the seed",
    ),
    "seeded once": (SeededOnce(), "whatever the seed"),
    "integer seed": (variant(reset=seeded_by(lambda s: random.Random(s.seed))), "SeedSequence"),
    "survives": (Hoarder(), "State survives reset.* Set self.estimates afresh"),
    "uncopyable": (variant(__init__=lambda s: setattr(s, "lock", threading.Lock())), "simulate"),
}


@pytest.mark.parametrize(("agent", "message"), FAULTY.values(), ids=FAULTY)
def test_each_fault_is_named_and_no_other(agent, message):
    with pytest.raises(ValueError, match=message) as caught:
        check_agent(agent)
    assert str(caught.value).count("\n- ") == 1


def test_several_faults_are_listed_at_once():
    with pytest.raises(ValueError, match=r"no reset .*\n.*no act .*\n.*no learn "):
        check_agent(object())
    with pytest.raises(ValueError, match=r"does not act from .*\n.*State survives"):
        check_agent(type("Mine", (Hoarder,), {"act": greedy})())


@pytest.mark.parametrize(
    "agent",
    [Sound(), WorksItOutInAct(), variant(strategy=None, act=greedy), CRL1(epsilon=0)],
    ids=["softmax", "strategy set in act", "deterministic", "best response"],
)
def test_a_sound_agent_passes_and_is_left_untouched(agent):
    before = dict(vars(agent))
    check_agent(agent)
    assert vars(agent) == before


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("n_actions", [None, 1])
def test_every_built_in_agent_passes(name, n_actions):
    assert check_agent(name, n_actions=n_actions) is None


def test_an_agent_may_decline_some_seats_and_that_is_said(caplog):
    check_agent("fixed,strategy=[0.2,0.3,0.5]")
    assert "declined 2 actions" in caplog.text
    assert "declined 3 actions" not in caplog.text
    with pytest.raises(ValueError, match="give that as n_actions"):
        check_agent("fixed,strategy=[0.1,0.2,0.3,0.4]")
    check_agent("fixed,strategy=[0.1,0.2,0.3,0.4]", n_actions=4)


def test_the_agents_own_exception_passes_through_with_its_place():
    with pytest.raises(ZeroDivisionError, match="in round 0, in a check with 2 actions"):
        check_agent(variant(learn=lambda *_: 1 / 0))


def test_a_class_or_a_bad_action_count_is_refused():
    with pytest.raises(ValueError, match=r"as in Sound\(\)"):
        check_agent(Sound)
    with pytest.raises(ValueError, match="n_actions must be a whole number"):
        check_agent(Sound(), n_actions=0)


@given(st.floats(0.01, 0.99))
def test_the_evidence_has_mean_one_if_the_chance_is_right(p):
    hit, miss = (np.exp(log_evidence(np.array([x]), np.array([p]))) for x in (True, False))
    assert p * hit + (1 - p) * miss == pytest.approx(1)


@given(seed=st.integers(0, 2**32), n=st.integers(2, 6), spread=st.floats(0.05, 5))
def test_draws_from_a_changing_strategy_are_never_accused(seed, n, spread):
    rng = np.random.default_rng(seed)
    strategies = rng.dirichlet([spread] * n, 500)
    actions = rng.multinomial(1, strategies).argmax(axis=1)
    assert mismatch(list(actions), list(strategies)) is None


def test_errors_that_cancel_in_each_actions_count_are_still_found():
    strategies = [np.roll([0.7, 0.3], t) for t in range(1000)]
    assert "likeliest action in 1,000 of 1,000 rounds, against 700" in mismatch(
        [0, 1] * 500, strategies
    )
