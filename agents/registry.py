"""Agents by name."""

import copy
import inspect
from collections.abc import Callable
from typing import TypeVar

from codipas._common import checks, spec
from codipas._common.faults import note_place

from .adapters.loading import load_object
from .adapters.per_state import PerState
from .adapters.policy import PolicyAgent
from .anchored import Anchored
from .crl0 import CRL0
from .crl1 import CRL1
from .crl2 import CRL2
from .decentralised_q import DecentralisedQ
from .exp3ix import Exp3IX
from .fixed import Fixed
from .protocol import METHODS, Agent
from .q_learner import QLearner
from .regret_matching import RegretMatching
from .rl2 import RL2
from .rl3 import RL3
from .schedules import SCHEDULES
from .thompson import Thompson
from .tsallis_inf import TsallisINF
from .ucb import UCB

T = TypeVar("T")

AGENTS: dict[str, Callable[..., Agent]] = {
    "crl0": CRL0,
    "crl1": CRL1,
    "crl2": CRL2,
    "rl2": RL2,
    "rl3": RL3,
    "exp3ix": Exp3IX,
    "tsallis_inf": TsallisINF,
    "anchored": Anchored,
    "q_learner": QLearner,
    "ucb": UCB,
    "thompson": Thompson,
    "regret_matching": RegretMatching,
    "decentralised_q": DecentralisedQ,
    "fixed": Fixed,
}


def make_agent(description: str) -> Agent:
    """Build an agent from `name`, `file.py:Class` or `package.module:Class`, and its settings.

    A trained policy is `model.zip` or `policy:file.py:name`; see `PolicyAgent`. The setting
    `value_rate`, for Markov games, puts the agent in a `PerState`.

    >>> make_agent("crl1,epsilon=1/10,strategy_rate=harmonic")
    CRL1(epsilon=0.1, strategy_rate=Harmonic())
    """
    return as_agent(construct(description))


def construct(description: str) -> object:
    """Build what a description names, and do not check that it is an agent."""
    if not isinstance(description, str):
        raise ValueError(f"an agent's description is text, not {checks.shown(description)}")
    name, settings = spec.parse(description, SCHEDULES)
    source = name.removeprefix("policy:")
    # With no second colon, `policy:Name` is a class in a module that is called policy.
    if source.endswith(".zip") or (source != name and (":" in source or source.endswith(".py"))):
        return spec.build(PolicyAgent, settings, source)
    if name.endswith(".py"):
        raise ValueError(f"name the class as well as the file, as in {name}:MyAgent")
    factory = load_object(name) if ":" in name else spec.find(name, AGENTS)
    if factory is None:
        raise ValueError(f"{checks.unknown('agent', name, AGENTS)}, or give file.py:Class")
    if is_policy(factory) and not settings:
        raise ValueError(f"{name} looks like a policy and not an agent; write policy:{name}")
    if not callable(factory):
        raise ValueError(f"{name} must be a class, or a function that returns an agent")
    try:
        if "value_rate" in settings and not takes_value_rate(factory):
            value_rate = settings.pop("value_rate")
            return PerState(spec.build(factory, settings), value_rate=value_rate)
        return spec.build(factory, settings)
    except Exception as error:
        if ":" in name:
            note_place(error, f"while building {name}")
        raise


def takes_value_rate(factory: Callable[..., object]) -> bool:
    parameters = spec.signature_of(factory).parameters.values()
    return any(each.name == "value_rate" or each.kind is each.VAR_KEYWORD for each in parameters)


def is_policy(found: object) -> bool:
    if inspect.isfunction(found):
        return next(iter(spec.signature_of(found).parameters), "") in ("obs", "observation")
    return hasattr(found, "predict") and not isinstance(found, type)


def refuse_class(agent: object) -> None:
    if isinstance(agent, type):
        raise ValueError(f"{agent.__name__} is a class; pass an agent, as in {agent.__name__}()")


def as_agent(agent: object) -> Agent:
    """Accept an agent object or its description."""
    if isinstance(agent, str):
        return make_agent(agent)
    refuse_class(agent)
    if is_policy(agent) and not hasattr(agent, "act"):
        raise ValueError(f"{spec.name_of(agent)} is a policy; seat it as PolicyAgent(policy)")
    missing = [name for name in METHODS if not callable(getattr(agent, name, None))]
    if missing:
        raise ValueError(
            f"{type(agent).__name__} is not an agent: it lacks {', '.join(missing)}. An agent has "
            "reset(seat), act(observation) and learn(action, payoff)"
        )
    return agent  # type: ignore[return-value]


def copy_of(agent: T) -> T:
    try:
        return copy.deepcopy(agent)
    except Exception as error:
        raise ValueError(
            f"each run needs its own copy of {type(agent).__name__}, but copying failed ({error}); "
            "open files and connections in reset, or define __deepcopy__"
        ) from error
