"""Any agent in a Markov game: one copy of it for each state."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas._common.state import STATE_KEY, Stateful
from codipas.agents._runtime.per_state_spec import (
    ACTED_IN,
    AGE,
    LEAST,
    MOST,
    VALUE,
    VISITS,
    PerStateSettings,
    PerStateSpec,
    moved,
    scaled,
)
from codipas.agents.base import NotSeatedError, resume_learner
from codipas.agents.ignored import check_learn_arguments, shown
from codipas.agents.protocol import METHODS, Agent, Seat, is_batched, knows_states
from codipas.agents.schedules import Polynomial, Rate, checked_rate, rates_over

from .arrays import OneRun, single


class PerState(Stateful):
    """Keep a value V(s) and an unchanged copy of `agent` for each state. After a round in s:

        y = U + γ V(s′)                 V(s′) is 0 at a termination, but not at a truncation
        z = (y − lo − γ min V) / (W + γ (max V − min V))
        that state's copy learns the payoff lo + W z
        V(s) += β (y − V(s))

    The seat's range is [lo, lo + W], so a copy's settings mean what they do in a matrix game.
    Its rates, and β, are those of round n, where n counts the earlier visits to s. β is
    `value_rate`; None is 1 / (1 + n / H) for the horizon H. V starts at H times the middle of the
    range. If play can terminate it starts at 0, and 0 counts in min V and max V. Those two are
    found afresh once in as many rounds as there are states, and in between only widen.

    The scheme is this project's own, and has no proof; docs/markov-learning.md has the evidence.

    >>> from codipas.agents import CRL1
    >>> agent = PerState(CRL1())
    >>> agent.reset(Seat(2, (0, 1), seed=0, action_counts=(2, 1), discount=0.5))
    >>> agent.learn(agent.act(0), payoff=1.0, next_state=1)
    >>> agent.values
    array([1.5, 1. ])
    """

    _STORED_ATTRIBUTES: ClassVar = {
        "values": "_values",
        "visits": "_visits",
        "observations": "_seen",
        "state": "_state",
        "rounds_since_bounds": "_age",
        "min_value": "_least",
        "max_value": "_most",
    }
    _DERIVED_ATTRIBUTES = ("_settings", "_copies")
    warm_start_state: Any = None  # see `warm_start.py`

    def __init__(self, agent: Agent, *, value_rate: Rate | None = None) -> None:
        has_methods = all(callable(getattr(agent, name, None)) for name in METHODS)
        if isinstance(agent, type) or not has_methods:
            raise ValueError(f"PerState takes an agent, as in PerState(CRL1()), not {agent!r}")
        if knows_states(agent):
            raise ValueError(f"{type(agent).__name__} knows about states, and needs no PerState")
        self.agent = agent
        self.value_rate = None if value_rate is None else checked_rate("value_rate", value_rate, 1)

    def reset(self, seat: Seat) -> None:
        """Forget everything, and seat a fresh copy of the agent in each state."""
        settings = settings_of(self, seat)
        seeds = np.random.SFC64(seat.seed).random_raw(len(settings.counts)).tolist()
        check_learn_arguments(self.agent, has_states=True)
        learned = get_learned_state(self, settings) if self.warm_start_state else None
        templates = learned["agents"] if learned else [self.agent] * len(seeds)
        copies = wrap_batched(list(map(copy.deepcopy, templates)), settings)
        for one, n, seed in zip(copies, settings.counts, seeds, strict=True):
            with in_state_of(n):
                one.reset(Seat(n, settings.copy_range, seed))
        self._settings, self._copies = settings, copies
        self._values, self._visits = [settings.first_value] * len(copies), [0] * len(copies)
        # This is what each copy would observe in a matrix game.
        self._seen = [np.array([0, 1], dtype=np.float32) for _ in copies]
        self._state = self._age = 0
        self._least = self._most = settings.first_value
        if learned:
            self._values, self._visits = list(learned["values"]), list(learned["visits"])
            self._least, self._most = learned["min_value"], learned["max_value"]
            self._age = learned["rounds_since_bounds"]

    def act(self, observation: Any) -> int:
        """The observation is the state."""
        s = self._state = checks.action_index("the state", observation, len(self._copies))
        action = self._copies[s].act(self._seen[s])
        return checks.action_index(f"the action in state {s}", action, self._settings.counts[s])

    def learn(self, action: int, payoff: float, next_state: int | None) -> None:
        """Learn in the state last acted in or reached. `next_state` is None at a termination."""
        settings, values, s = self._settings, self._values, self._state
        action = checks.action_index("action", action, settings.n_actions)
        action = min(action, settings.counts[s] - 1)
        payoff = checks.payoff("payoff", payoff)
        if next_state is not None:
            next_state = checks.action_index("next_state", next_state, len(values))
        onward = 0.0 if next_state is None else values[next_state]
        n = self._visits[s]
        rate = rates_over("value_rate", settings.value_rate, range(n, n + 1), 1.0).item()
        learner: Any = self._copies[s]
        taught = target = payoff + settings.discount * onward
        if settings.learns_totals:
            played = learner.strategy
            learner.learn(action, taught)
            target = (played * learner.estimates).cumsum().item(-1)  # summed as the engine does
        else:
            bounds = self._least, self._most, settings.low, settings.width
            taught = scaled(payoff, onward, *bounds, settings.discount)
            learner.learn(action, taught)
        values[s], self._visits[s] = moved(values[s], target, rate), n + 1
        self._seen[s] = np.array([min(max(taught, -1e38), 1e38), 0], dtype=np.float32)
        self._state = s if next_state is None else next_state
        self._age += 1
        known = [self._least, self._most, values[s]]
        if self._age == len(values):
            self._age = 0
            known = [*values, 0.0] if settings.may_end else values
        self._least, self._most = min(known), max(known)

    @property
    def strategy(self) -> Array | None:
        """The copies' strategies [state, action], or None. An action that a state lacks has 0."""
        return self._by_state("strategy", 0.0)

    @property
    def estimates(self) -> Array | None:
        """The copies' estimates [state, action], or None. An action that a state lacks has NaN."""
        return self._by_state("estimates", np.nan)

    @property
    def values(self) -> Array:
        """V: the estimate of its own discounted total from each state."""
        return np.array(self._values)

    def _by_state(self, name: str, missing: float) -> Array | None:
        table = np.full((len(self._copies), self._settings.n_actions), missing)
        for row, one, n in zip(table, self._copies, self._settings.counts, strict=True):
            if (found := shown(one, name)) is None:
                return None
            if np.shape(found) != (n,):
                raise ValueError(f"{name} must have {n} entries, not {checks.shown(found)}")
            row[:n] = found
        return table

    def __getattr__(self, name: str) -> Any:
        if name in ("_settings", "_copies", "_values", "strategy", "estimates", "values"):
            raise NotSeatedError("this PerState has no seat yet: call reset(seat) first")
        raise AttributeError(f"'PerState' object has no attribute {name!r}")

    def _export_state(self) -> dict[str, Any]:
        if "_copies" not in vars(self):
            return {}
        agents = [agent.agent if isinstance(agent, OneRun) else agent for agent in self._copies]
        return {"settings": tuple(self._settings), "agents": agents}

    def _import_state(self, state: dict[str, Any]) -> None:
        if "agents" in state:
            self._settings = PerStateSettings(*state["settings"])
            self._copies = wrap_batched(state["agents"], self._settings)

    def __repr__(self) -> str:
        rate = getattr(self.value_rate, "__name__", self.value_rate)
        return f"PerState({shown_name(self.agent)}{'' if rate is None else f', value_rate={rate}'})"


def get_learned_state(agent: PerState, settings: PerStateSettings) -> dict[str, Any]:
    """Return the state dict in the agent's `warm_start_state`, which must fit `settings`."""
    learned: dict[str, Any] = agent.warm_start_state[STATE_KEY]
    if (counts := PerStateSettings(*learned["settings"]).counts) != settings.counts:
        raise ValueError(
            f"warm_start=True needs a seat like the one in which {agent!r} has learned, with "
            f"action_counts {checks.shown(counts)}, not {checks.shown(settings.counts)}"
        )
    return learned


def wrap_batched(agents: list[Any], settings: PerStateSettings) -> list[Any]:
    """Return each state's agent, in a wrapper for one run if it is batched."""
    pairs = zip(agents, settings.counts, strict=True)
    return [OneRun(agent, count) if is_batched(agent) else agent for agent, count in pairs]


def shown_name(agent: Any) -> str:
    """Return an agent's `repr` if it has one of its own, and otherwise its class's name."""
    kind: Any = type(agent)
    return kind.__name__ if kind.__repr__ is object.__repr__ else repr(agent)


def settings_of(agent: PerState, seat: Seat) -> PerStateSettings:
    if seat.action_counts is None or seat.discount is None or seat.horizon is None:
        raise ValueError(
            "PerState and value_rate are for Markov games, whose seats have action_counts and "
            "discount; give the Seat both, or in a matrix game use the agent alone"
        )
    (low, high), horizon = seat.payoff_range, seat.horizon
    first_value = 0.0 if seat.may_end else horizon * (low + high) / 2
    learns_totals = getattr(agent.agent, "learns_totals", False)
    shift = seat.discount * first_value if learns_totals else 0.0
    default_rate = Polynomial(1, offset=horizon, scale=horizon)
    return PerStateSettings(
        counts=seat.action_counts,
        n_actions=seat.n_actions,
        low=low,
        width=high - low,
        discount=seat.discount,
        may_end=seat.may_end,
        first_value=first_value,
        value_rate=default_rate if agent.value_rate is None else agent.value_rate,
        learns_totals=learns_totals,
        copy_range=(low + shift, high + shift),
    )


def inside(agent: Any) -> Any:
    """Return the agent that a `PerState` copies. Any other agent is returned as it is."""
    return agent.agent if type(agent) is PerState else agent


def copies_of(agent: PerState) -> list[Any]:
    """Return a seated `PerState`'s copy for each state."""
    return agent._copies


def resume_per_state(agent: PerState, spec: PerStateSpec, rows: Array) -> None:
    """Give a seated `PerState` the rows of one run of its spec."""
    agent._values = rows[spec.first_rows + VALUE].tolist()
    agent._visits = rows[spec.first_rows + VISITS].astype(np.int64).tolist()
    agent._least, agent._most = rows.item(LEAST), rows.item(MOST)
    agent._state, agent._age = rows.view(np.int64).item(ACTED_IN), int(rows[AGE])
    new_visits = agent._visits - spec.starting_memory[spec.first_rows + VISITS]
    for learner, row, visits in zip(agent._copies, spec.first_rows, new_visits, strict=True):
        resume_learner(learner, rows[row:], int(visits))


@contextmanager
def in_state_of(n_actions: int) -> Iterator[None]:
    """Note the state's size on an error, since a setting may fit some states and not others."""
    try:
        yield
    except ValueError as error:
        error.add_note(f"It was seated in a state with {counted(n_actions, 'action')}.")
        raise


def for_seat(agent: Agent, seat: Seat) -> Any:
    """Return the agent as it takes one run's seat.

    In a Markov game that is `PerState(agent)`, unless it knows about states.
    """
    return PerState(agent) if seat.n_states and not knows_states(agent) else single(agent, seat)
