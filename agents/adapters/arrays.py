"""Agents that play many runs at once: reading their arrays, and seating one for a single run."""

from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF, Array
from codipas.agents.ignored import check_learn_arguments, shown
from codipas.agents.protocol import END, RESTED, Agent, Seat, is_batched, knows_states

from .policy import PolicyAgent, batched_policy

Integers: TypeAlias = NDArray[np.int64]


def as_array(name: str, value: Any) -> NDArray[Any]:
    """Read an array of NumPy, PyTorch or JAX, or nested lists, without a needless copy."""
    try:
        return np.asarray(checks.detached(value))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array, not {checks.shown(value)}") from None


def one_for_each(name: str, value: Any, runs: int, entry: str, unit: str = "run") -> NDArray[Any]:
    given = value if type(value) is np.ndarray else as_array(name, value)
    if given.shape != (runs,):
        fault = f"must have shape ({runs},), with one {entry} for each {unit}, not {given.shape}"
        if runs == 1 and unit == "run" and given.size > 1:
            fault += "; a Seat has one run unless it is given runs="
        raise ValueError(f"{name} {fault}")
    return given


def checked_actions(
    name: str, value: Any, runs: int, n_actions: int, unit: str = "run"
) -> Integers:
    """Return a new array with an action for each run. A refusal names the first bad `unit`."""
    given = one_for_each(name, value, runs, "action", unit)
    # NumPy reads [0, True] as integers, so a list is looked at entry by entry.
    if given.dtype.kind in "iu" and not isinstance(value, list | tuple):
        actions = given.astype(np.int64)
        if actions.view(np.uint64).max() < n_actions:  # A negative action reads as a huge one.
            return actions
    entries = value if isinstance(value, list | tuple) else given.tolist()
    return np.array(
        [
            checks.action_index(f"{name}: that of {unit} {run}", entry, n_actions)
            for run, entry in enumerate(entries)
        ],
        dtype=np.int64,
    )


def checked_payoffs(value: Any, runs: int) -> Array:
    """Return a new array with a payoff for each run. A refusal names the first bad run."""
    given = one_for_each("payoffs", value, runs, "payoff")
    if np.ma.is_masked(value):
        raise ValueError("payoffs has masked entries; every run needs a number")
    if given.dtype.kind in "biuf":
        payoffs = given.astype(np.float64)
        if abs(payoffs).max() <= LARGEST_PAYOFF:
            return payoffs
    entries = enumerate(given.tolist())
    return np.array([checks.payoff(f"payoffs: that of run {run}", one) for run, one in entries])


def checked_next_states(value: Any, runs: int, n_states: int) -> Integers:
    """Return the state that each run has reached, or else END or RESTED."""
    given = one_for_each("next_states", value, runs, "state")
    if given.dtype.kind not in "iu" or given.min() < RESTED or given.max() >= n_states:
        raise ValueError(
            f"next_states must be integers from 0 to {n_states - 1}, or {END} after a termination, "
            f"not {checks.shown(value)}"
        )
    return given.astype(np.int64)


def table_of(name: str, value: Any, axes: dict[str, int]) -> NDArray[Any]:
    """Read an agent's attribute as an array of numbers, with these axes."""
    table, shape = as_array(name, value), tuple(axes.values())
    if table.dtype.hasobject:  # It may hold fractions, or None for an unknown estimate.
        with suppress(TypeError, ValueError):
            table = table.astype(np.float64)
    if table.dtype.kind in "biuf" and table.shape == shape:
        return table
    if len(shape) == 1:
        raise ValueError(f"{name} must have {shape[0]} entries, not {checks.shown(value)}")
    found = f"of shape {table.shape}" if table.dtype.kind in "biuf" else checks.shown(value)
    raise ValueError(
        f"{name} must be numbers of shape {shape}, by {' and '.join(axes)}, not {found}"
    )


def check_rows(name: str, table: NDArray[Any], axes: dict[str, int]) -> None:
    """Refuse a table unless each row is a distribution, and name the first that is not."""
    is_sound = (table >= 0) & (abs(table.sum(axis=-1, keepdims=True) - 1) <= 1e-6)
    if not is_sound.all():
        index = np.argwhere(~is_sound)[0, :-1].tolist()
        place = ", ".join(f"{axis} {i}" for axis, i in zip(axes, index, strict=False))
        checks.distribution(f"{name} in {place}" if place else name, table[tuple(index)])


def batch_of(agent: Agent, seat: Seat) -> Any:
    """Validate a batched agent's `learn`, and return `find_batched_form` of it."""
    if is_batched(agent):
        check_learn_arguments(agent, bool(seat.n_states))
    return find_batched_form(agent, seat)


def find_batched_form(agent: Agent, seat: Seat) -> Any:
    """Return the form of an agent that plays many runs of this seat's game at once, or None."""
    if is_batched(agent):
        # Runs are in different states, so a copy for one state would have no whole batch to play.
        return agent if not seat.n_states or knows_states(agent) else None
    return batched_policy(agent) if isinstance(agent, PolicyAgent) else None


class OneRun:
    """A batched agent in a single seat, where it plays a batch of one."""

    def __init__(self, agent: Any, n_actions: int) -> None:
        self.agent, self.n_actions = agent, n_actions

    def reset(self, seat: Seat) -> None:
        self.agent.reset(seat)

    def act(self, observation: Any) -> int:
        actions = self.agent.act(np.array(observation)[None])
        name = f"the actions of {type(self.agent).__name__}"
        return int(checked_actions(name, actions, 1, self.n_actions)[0])

    def learn(self, action: int, payoff: float) -> None:
        self.agent.learn(np.array([action]), np.array([payoff]))

    @property
    def strategy(self) -> Any:
        return self.only_row("strategy")

    @property
    def estimates(self) -> Any:
        return self.only_row("estimates")

    @property
    def values(self) -> Any:
        return self.only_row("values")

    def only_row(self, attribute: str) -> Any:
        if (rows := shown(self.agent, attribute)) is None:
            return None
        name = f"the {attribute} of {type(self.agent).__name__}"
        if (rows := as_array(name, rows)).ndim < 2 or len(rows) != 1:
            raise ValueError(f"{name} must have a row for each run, not shape {rows.shape}")
        return rows[0]


class OneRunWithStates(OneRun):
    def learn(self, action: int, payoff: float, next_state: int | None) -> None:  # type: ignore[override]
        after = END if next_state is None else next_state
        self.agent.learn(np.array([action]), np.array([payoff]), np.array([after]))


def single(agent: Agent, seat: Seat) -> Agent:
    """Validate an agent's `learn`, and return `wrap_if_batched` of it."""
    check_learn_arguments(agent, bool(seat.n_states))
    return wrap_if_batched(agent, seat)


def wrap_if_batched(agent: Agent, seat: Seat) -> Agent:
    """Return the agent itself, or if it is batched, a wrapper that trains it on one run."""
    if not is_batched(agent):
        return agent
    wrapper = OneRunWithStates if seat.n_states and knows_states(agent) else OneRun
    return wrapper(agent, seat.n_actions)
