"""Any agent as a batched one, which plays many runs in each call."""

import copy
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, ClassVar

import numpy as np
from numpy.random import SeedSequence

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.faults import fault_of
from codipas._common.state import STATE_KEY, Stateful
from codipas.agents._runtime.learner_spec import narrowed
from codipas.agents._runtime.seat_spec import SeedDependentError, resume_agent, seat_spec_of
from codipas.agents.base import UNSEATED, Unseated
from codipas.agents.ignored import shown
from codipas.agents.protocol import END, RESTED, Agent, Seat, batch_seat
from codipas.agents.registry import as_agent, copy_of

from .arrays import (
    Integers,
    as_array,
    batch_of,
    checked_actions,
    checked_next_states,
    checked_payoffs,
)
from .per_state import PerState, copies_of, for_seat, shown_name

NEEDS_STATES = (
    "in a Markov game, learn needs the states reached too, as in "
    "learn(actions, payoffs, envs.next_states)"
)
HAS_NO_STATES = "learn was given next states, but its seat has no states; leave them out"
NO_TERMINATIONS = (
    "next_states must have −1 after a termination, as envs.next_states does, but learn was given "
    "the array of the next observations. If that array is right, pass a copy of it"
)
# A lower bound on the memory of one run's seed and tables.
BYTES_PER_RUN = 500


class Batched(Stateful):
    """Plays `seat.runs` independent runs of `agent`, which may be an agent's description.

    Run i plays as a copy of the agent would with the seed `seat.seeds[i]`, and in a Markov game as
    a `PerState` of it. A learner or a compiled rule takes all its runs in one compiled call, and
    any other agent takes them one by one. The agent itself is left untouched, unless it is batched
    already: then it plays as it is.

    >>> learners = Batched("crl1")
    >>> learners.reset(Seat(2, payoff_range=(0, 1), seed=0, runs=3))
    >>> for _ in range(2000):
    ...     actions = learners.act()
    ...     learners.learn(actions, payoffs=actions == [0, 1, 0])
    >>> learners.strategy.argmax(axis=1)
    array([0, 1, 0])
    """

    batched = True
    _STORED_ATTRIBUTES: ClassVar = {"unused_seed": "_unused_seed", "next_states": "_next_states"}
    _DERIVED_ATTRIBUTES = ("_runs", "_seat")
    warm_start_state: Any = None  # see `warm_start.py`

    def __init__(self, agent: Agent | str) -> None:
        self.agent = as_agent(agent)
        self._runs: Any = UNSEATED
        self._seat: Seat = UNSEATED
        # The seed of a seat in which it has not yet learned, and the next states last given.
        self._unused_seed: Any = None
        self._next_states: Any = None

    def reset(self, seat: Seat) -> None:
        """Forget everything, and take a seat of `seat.runs` runs."""
        if are_siblings(self._unused_seed, seat.seed):
            raise ValueError(
                f"{self!r} has taken the other player's seat; make a Batched for each player"
            )
        if seat.runs > 2**16 and seat.runs * BYTES_PER_RUN > (limit := checks.get_memory_limit()):
            raise ValueError(
                f"runs={seat.runs:,} needs more than the {limit / 1e9:,.1f} GB of memory here"
            )
        if self.warm_start_state:
            self._continue(seat)
            return
        self._runs, self._seat = seated_runs(self.agent, seat), seat
        self._unused_seed, self._next_states = seat.seed or 0, None

    def _continue(self, seat: Seat) -> None:
        """Go back to `warm_start_state`, in which each run has a random stream of its own."""
        old = self.warm_start_state[STATE_KEY]["seat"]
        for name in ("runs", "n_actions", "action_counts"):
            if getattr(seat, name) != getattr(old, name):
                raise ValueError(
                    f"warm_start=True needs {name}={checks.shown(getattr(old, name))}, with which "
                    f"{self!r} has learned, not {checks.shown(getattr(seat, name))}. "
                    "agent_of_run(i) gives one run's agent"
                )
        self.__setstate__(copy.deepcopy(self.warm_start_state))

    def act(self, observations: Any = None) -> Integers:
        """Return an action for each run. In a Markov game the observations are the states."""
        if self._seat.may_end and observations is self._next_states and observations is not None:
            raise ValueError(NO_TERMINATIONS)
        return self._runs.act(observations)  # type: ignore[no-any-return]

    def learn(self, actions: Any, payoffs: Any, next_states: Any = None) -> None:
        """Teach each run its own action and payoff.

        Args:
            next_states: In a Markov game, the state that each run reached. It is −1 after a
                termination, and −2 for a run that played no round and is to learn nothing.
        """
        if (next_states is None) != (self._seat.action_counts is None):
            raise ValueError(NEEDS_STATES if next_states is None else HAS_NO_STATES)
        if next_states is None:
            self._runs.learn(actions, payoffs)
        else:
            self._runs.learn(actions, payoffs, next_states)
        self._unused_seed, self._next_states = None, next_states

    @property
    def strategy(self) -> Array | None:
        """The agent's `strategy`, with the runs as its first axis, or None if it has none."""
        return self._shown("strategy")

    @property
    def estimates(self) -> Array | None:
        """The agent's `estimates`, likewise."""
        return self._shown("estimates")

    @property
    def values(self) -> Array | None:
        """The agent's `values` in a Markov game, likewise."""
        return self._shown("values")

    def table(self, name: str) -> Array:
        """Return what `Learner.table` does, with the runs as the first axis."""
        new = seated_copy(self.agent, self._seat, self._seat.seed)
        if not hasattr(new, "table"):
            raise ValueError(f"{shown_name(new)} has no tables; see agent_of_run")
        dtype = new.table(name).dtype
        return narrowed(self._runs.table(name), dtype)

    def agent_of_run(self, run: int) -> Any:
        """Return a copy of one run's agent, with all that it has learned in that run."""
        seat, runs = self._seat, self._runs
        run = checks.count("run", run, low=0, high=seat.runs - 1)
        if isinstance(runs, SeparateRuns):
            return copy_of(runs.agents[run])
        if batch_of(self.agent, seat) is not None:
            raise ValueError(f"{shown_name(self.agent)} plays all the runs as one object")
        agent = seated_copy(self.agent, seat, seat.seeds[run])
        resume_agent(agent, runs.seat_spec, copy_of(runs).rows_of_run(run), runs.round)
        return agent

    def _shown(self, name: str) -> Array | None:
        # With no seat, reading the runs raises the error that says so.
        table: Array | None = shown(self._runs, name) if self._seat.runs else None
        return table

    def _export_state(self) -> dict[str, Any]:
        if isinstance(self._seat, Unseated):
            return {}
        runs = None if self._runs is self.agent else self._runs.export_state()
        return {"seat": self._seat, "runs": runs}

    def _import_state(self, state: dict[str, Any]) -> None:
        self._runs, self._seat = UNSEATED, state.get("seat", UNSEATED)
        if "runs" not in state:
            return
        if state["runs"] is None:
            self._runs = self.agent
        elif "agents" in state["runs"]:
            self._runs = SeparateRuns(state["runs"]["agents"], self._seat)
        else:
            self._runs = seated_runs(self.agent, self._seat)
            self._runs.import_state(state["runs"])

    def __repr__(self) -> str:
        return f"Batched({shown_name(self.agent)})"


def are_siblings(first: Any, second: Any) -> bool:
    """Tell whether two seeds are different children of one, as those of two players are."""
    if not (isinstance(first, SeedSequence) and isinstance(second, SeedSequence)):
        return False
    keys = first.spawn_key, second.spawn_key
    has_same_root = np.array_equal(first.entropy, second.entropy)  # type: ignore[arg-type]
    # The third number of an environment's key is the episode, which one player may skip.
    return has_same_root and keys[0][:-1] == keys[1][:-1] and keys[0][:2] != keys[1][:2]


def seated_runs(agent: Agent, seat: Seat) -> Any:
    """Return the quickest batched form of the agent, in this seat."""
    if (batch := batch_of(agent, seat)) is not None:
        batch.reset(seat)
        return batch
    try:
        spec = seat_spec_of(agent, batch_seat(seat, [None]))
    except SeedDependentError:
        spec = None
    if spec is None:
        return SeparateRuns([seated_copy(agent, seat, seed) for seed in seat.seeds], seat)
    from codipas.agents._runtime.batch_state import (
        batch_state,  # Numba loads here, and not on import.
    )

    return batch_state(spec, seat)


def seated_copy(agent: Agent, seat: Seat, seed: Any) -> Any:
    own_seat = batch_seat(seat, [seed])
    seated = for_seat(copy_of(agent), own_seat)
    seated.reset(own_seat)
    return seated


class SeparateRuns:
    """A copy of an ordinary agent for each run."""

    def __init__(self, agents: list[Any], seat: Seat) -> None:
        self.agents, self.seat = agents, seat

    def export_state(self) -> dict[str, Any]:
        return {"agents": self.agents}

    def map_runs(self, function: Callable[..., Any], *columns: Iterable[Any]) -> list[Any]:
        """Call `function` with each run's agent and entries. An exception gets the run's index."""
        results = []
        try:
            for result in map(function, self.agents, *columns):
                results.append(result)
        except Exception as error:
            fault_of(error).run = len(results)
            raise
        return results

    def act(self, observations: Any) -> Integers:
        runs = self.seat.runs
        seen: Any = [None] * runs
        if observations is not None:
            seen = as_array("the observations", observations)
            if seen.shape[:1] != (runs,):
                raise ValueError(f"the observations must have {runs} rows, not shape {seen.shape}")
        actions = self.map_runs(lambda agent, observation: agent.act(observation), seen)
        name, n_actions = f"the actions of {shown_name(self.agents[0])}", self.seat.n_actions
        return checked_actions(name, list(map(checks.scalar, actions)), runs, n_actions)

    def learn(self, actions: Any, payoffs: Any, next_states: Any = None) -> None:
        seat = self.seat
        actions = checked_actions("actions", actions, seat.runs, seat.n_actions).tolist()
        payoffs = checked_payoffs(payoffs, seat.runs).tolist()
        if seat.n_states is None:
            self.map_runs(lambda agent, *outcome: agent.learn(*outcome), actions, payoffs)
        else:
            reached = checked_next_states(next_states, seat.runs, seat.n_states).tolist()
            self.map_runs(learn_transition, actions, payoffs, reached)

    def table(self, name: str) -> Array:
        return np.array([agent.table(name) for agent in self.agents], dtype=np.float64)

    @property
    def strategy(self) -> Array | None:
        return self.stacked("strategy")

    @property
    def estimates(self) -> Array | None:
        return self.stacked("estimates")

    @property
    def values(self) -> Array | None:
        return self.stacked("values")

    def stacked(self, name: str) -> Array | None:
        tables = self.map_runs(shown, repeat(name))
        has_table = [table is not None for table in tables]
        if any(has_table) and not all(has_table):
            other_run = has_table.index(not has_table[0])
            raise ValueError(f"it has `{name}` in only one of runs 0 and {other_run}")
        return np.array([as_array(name, table) for table in tables]) if has_table[0] else None


def learn_transition(agent: Any, action: int, payoff: float, next_state: int) -> None:
    if next_state != RESTED:
        agent.learn(action, payoff, None if next_state == END else next_state)


def list_state_copies(agent: Any) -> list[list[Any]]:
    """Return the agents [run][state] of a `Batched` that has a `PerState` for each run, or []."""
    runs = getattr(agent._runs, "agents", []) if type(agent) is Batched else []
    return [copies_of(run) for run in runs if type(run) is PerState]
