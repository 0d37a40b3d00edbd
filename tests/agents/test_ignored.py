"""All that an agent says takes effect, or raises in play and fails the check."""

import dataclasses
import math
import pickle

import cloudpickle
import numpy as np
import pytest

from codipas.agents import (
    CRL1,
    RL2,
    UCB,
    Anchored,
    Learner,
    Polynomial,
    Seat,
    check_agent,
    rules,
)
from codipas.agents.adapters import checker
from codipas.agents.registry import AGENTS
from codipas.envs import MarkovGame, SingleAgentEnv
from codipas.runner import play, simulate

TWO_STATES = MarkovGame([np.eye(2)] * 2, [np.full((2, 2, 2), 0.5)] * 2, 0.5)


def subclass(base, **members):
    return type("Mine", (base,), {"__module__": __name__} | members)


def with_variables(base, added, **members):
    return subclass(base, variables=lambda s, seat: base.variables(s, seat) | added, **members)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("epsilon", 0.5),
        ("strategy_rate", Polynomial(0.6, offset=3)),
        ("payoff_rate", lambda t: 0.3),
        ("exploration", 0.25),
        ("initial_strategy", [0.1, 0.9]),
        ("initial_estimates", np.array([1.0, 4.0])),
    ],
)
def test_a_default_without_an_annotation_plays_as_that_setting(name, value):
    def strategies(agent):
        return play("intrusion", agent, "fixed", 30, seed=0).attacker.strategy.tolist()

    soft, mixin = subclass(CRL1, **{name: value}), type("Mixin", (), {name: value})
    expected = strategies(CRL1(**{name: value}))
    assert expected != strategies(CRL1())
    kinds = soft, subclass(soft), type("Mixed", (mixin, CRL1), {})
    for kind in (*kinds, pickle.loads(cloudpickle.dumps(soft))):
        assert strategies(kind()) == expected


def test_such_a_default_is_a_setting_like_any_other():
    class Soft(CRL1):
        weight: float = 2
        epsilon = 0.5

    assert Soft(epsilon=None).epsilon is None
    assert dataclasses.replace(Soft(), weight=3).epsilon == 0.5
    with pytest.raises(ValueError, match="epsilon must be"):
        subclass(CRL1, epsilon=-1)()


def test_an_inherited_init_is_kept_when_a_default_changes():
    class Explorer(CRL1):
        def __init__(self, share):
            super().__init__(exploration=share)

    agent = subclass(Explorer, epsilon=0.5)(0.25)
    assert agent.exploration == 0.25
    with pytest.raises(ValueError, match="epsilon is set on the class"):
        agent.reset(Seat(2, (0, 1), 0))


def with_attribute(agent, **attributes):
    vars(agent).update(attributes)
    return agent


def forgets_me(me, turn):
    strategy = me.scratch
    strategy[turn.action] = 1


def plays_best(me, turn):
    strategy = me.scratch
    rules.play_best(me, strategy)


def explores_by_itself(me, turn):
    me.strategy[0] = 1 - me.exploration / 2
    me.strategy[1] = me.exploration / 2


def notes_temperature(me, turn):
    me.scratch[0] = me.temperature


class Rescaled(RL2):
    reward_scale: float = 7.0


class Passive:
    def reset(self, seat):
        self.told = []

    def act(self, observation):
        return 0


HOT = {"temperature": Polynomial(0.5, scale=10)}
IGNORED = {
    "no such setting": (subclass(UCB, exploration=0.1)(), "Mine.exploration has no effect"),
    "misspelt": (subclass(CRL1, epsilom=0.1)(), "Did you mean epsilon"),
    "on the object": (with_attribute(RL2(), epsilon=0.1), "RL2.epsilon has no effect"),
    "set in __init__": (
        subclass(UCB, __init__=lambda self: setattr(self, "initial_strategy", [1, 0]))(),
        "initial_strategy has no effect",
    ),
    "own __init__": (
        subclass(CRL1, epsilon=0.5, __init__=lambda self: CRL1.__init__(self))(),
        "epsilon is set on the class",
    ),
    "replaced": (Rescaled(), "reward_scale is replaced"),
    "epsilon": (with_variables(CRL1, {"epsilon": Polynomial(1)})(), "variables gives epsilon"),
    "start": (with_variables(CRL1, {"initial_estimates": 9})(), "gives initial_estimates"),
    "capped": (with_variables(RL2, HOT)(), "temperature starts at 10, above largest_rate=1"),
    "explores twice": (
        subclass(RL2, update=staticmethod(explores_by_itself))(exploration=0.1),
        "which the engine applies too",
    ),
    "never given": (
        subclass(Passive, learn=lambda self, action, payoff, opponent_action=None: None)(),
        "never passed `opponent_action`",
    ),
    "swapped": (subclass(Passive, learn=lambda self, reward, action: None)(), "action as `reward`"),
    "faulty property": (
        subclass(Passive, learn=lambda *_: None, estimates=property(lambda self: self.totls))(),
        "estimates raises AttributeError: .*totls",
    ),
    "local strategy": (subclass(RL2, update=staticmethod(forgets_me))(), "a local `strategy`"),
    "misspelt method": (subclass(RL2, variable=lambda self, seat: {})(), "Did you mean variables"),
    "misspelled annotation": (
        subclass(CRL1, epsilom=0.1, __annotations__={"epsilom": float})(),
        "Did you mean epsilon",
    ),
    "returns": (subclass(RL2, update=staticmethod(lambda me, turn: 1))(), "must return None"),
    "returns in plain Python": (
        subclass(RL2, update=staticmethod(lambda me, turn: 1), plain_python=True)(),
        "must return None",
    ),
}


@pytest.mark.parametrize(("agent", "message"), IGNORED.values(), ids=IGNORED)
def test_what_would_be_ignored_raises_and_fails_the_check(agent, message, monkeypatch):
    monkeypatch.setattr(checker, "LONG", 20)
    monkeypatch.setattr(checker, "SHORT", 20)
    for game in ("intrusion", TWO_STATES):
        with pytest.raises(ValueError, match=message):
            simulate(game, agent, "fixed", rounds=40, runs=3)
    with pytest.raises(ValueError, match=message) as caught:
        check_agent(agent, n_actions=2)
    assert str(caught.value).count("\n- ") == 1


def test_the_check_lists_each_cause():
    with pytest.raises(ValueError, match=r"\n- Mine.epsilom has no .*\n- Mine.exploratoin has no"):
        check_agent(subclass(CRL1, epsilom=0.1, exploratoin=0.1)())


@pytest.mark.parametrize("name", ["strategy", "estimates", "values"])
def test_a_table_that_appears_after_reset_raises(name):
    def learn(self, action, payoff, next_state=None):
        setattr(self, name, [0.5, 0.5])

    for game in [TWO_STATES] if name == "values" else ["intrusion", TWO_STATES]:
        with pytest.raises(ValueError, match=f"`{name}` of Mine is missing after reset"):
            play(game, subclass(Passive, learn=learn)(), "fixed", 40, seed=0)


def test_a_property_may_pass_on_another_objects_lack_of_it():
    forwarded = property(lambda self: self.told.strategy)
    agent = subclass(Passive, learn=lambda *_: None, strategy=forwarded)()
    assert play("intrusion", agent, "fixed", 3).attacker.from_frequencies


def test_a_flag_for_termination_raises():
    agent = subclass(Passive, learn=lambda self, action, payoff, next_state, done=False: None)()
    with pytest.raises(ValueError, match="never passed `done`"):
        play(TWO_STATES, agent, "fixed", 3)


class Annealed(RL2):
    epsilon = 0.25  # Its own code reads this.
    version = 2

    def variables(self, seat):
        return super().variables(seat) | {"start": self.epsilon}


def test_what_takes_effect_is_accepted():
    agents = [subclass(kind)() for kind in AGENTS.values()]
    agents += [Annealed(exploration=0.1, strategy_rate=Polynomial(1, scale=3))]
    agents += [with_variables(CRL1, {"epsilon": 0.5, "sharpness": 2.0})()]
    agents += [subclass(RL2, update=staticmethod(plays_best))()]
    agents += [with_variables(Annealed, {})(), subclass(CRL1, _epsilom=0.1)()]
    agents += [subclass(Anchored)(pull_rate=Polynomial(1, scale=3))]
    for agent in agents:
        agent.plain_python = True  # This spares compiling them.
        agent.reset(Seat(2, (0, 1), 0))
        assert agent.strategy.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("largest", "expected"), [(math.inf, 10), (1, 1)])
def test_a_class_that_states_its_largest_rate_is_obeyed(largest, expected):
    rule = staticmethod(notes_temperature)
    agent = with_variables(Learner, HOT, largest_rate=largest, update=rule)()
    agent.reset(Seat(2, (0, 1), 0))
    agent.learn(0, 1.0)
    assert agent.table("scratch")[0] == expected


def with_argument(argument, **members):
    name, found = argument.strip("*, ").partition("=")[0], {}
    exec(f"def learn(self, action, payoff, {argument}): self.told.append({name})", found)
    return subclass(Passive, learn=found["learn"], **members)()


@pytest.mark.parametrize(
    "name", ["s2", "nxt", "next_state", "s_", "s_prime", "next_obs", "newState", "_", "state=None"]
)
def test_an_argument_that_is_named_like_a_state_receives_it(name):
    agent = with_argument(name)
    play(TWO_STATES, agent, "fixed", 40, seed=0)
    assert set(agent.told) == {0, 1}


@pytest.mark.parametrize("name", ["opponent_action", "b", "a2", "next_action", "done", "t"])
def test_any_other_third_argument_raises(name):
    agent, message = with_argument(name), f"would receive the next state as `{name}`"
    with pytest.raises(ValueError, match=message):
        play(TWO_STATES, agent, "fixed", 40, seed=0)
    with pytest.raises(ValueError, match=message):
        SingleAgentEnv(TWO_STATES, agent).reset()
    batch = with_argument(name, batched=True, act=lambda self, seen: np.zeros(len(seen), int))
    with pytest.raises(ValueError, match=message):
        simulate(TWO_STATES, batch, "fixed", 3, 2)
    with pytest.raises(ValueError, match=message):
        check_agent(agent)


@pytest.mark.parametrize("argument", ["s2=None", "*, next_state=None"])
def test_a_next_state_that_is_never_passed_raises_in_a_markov_game(argument):
    with pytest.raises(ValueError, match="is never passed"):
        play(TWO_STATES, with_argument(argument), "fixed", 3)
    play("intrusion", agent := with_argument(argument), "fixed", 3)
    assert agent.told == [None] * 3
