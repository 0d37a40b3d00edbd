"""Many runs of a spec, a round at a time: the state inside `Batched`. Importing it loads Numba."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from codipas._common.checks import LARGEST_PAYOFF, Array
from codipas._compiler.lanes import WIDTH
from codipas.agents.adapters.arrays import (
    Integers,
    checked_actions,
    checked_next_states,
    checked_payoffs,
    one_for_each,
)
from codipas.agents.protocol import RESTED, Seat
from codipas.agents.schedules import is_function

from . import seat_spec
from .kernel import call_at
from .learner_spec import ACTION, PAYOFF, LearnerSpec, PayoffChecker, aligned_copy, perturbed
from .per_state_spec import ACTED_IN, REACHED, STATE, VALUE, PerStateSpec
from .run_arrays import (
    FLOAT64,
    GROUPS,
    INT64,
    NUMBER,
    NUMBERS,
    WORD,
    WORDS,
    address_of,
    direct,
    fill_row,
    read_row,
    take_actions,
    takes,
)

LOOKAHEAD = 256


class BatchState(PayoffChecker, ABC):
    """The runs lie in groups, as in the engine, and one call of the seat's step teaches them all.

    Attributes:
        is_drawn: Whether the memory holds actions that `act` has not yet given out.
    """

    def __init__(self, seat_spec: Any, groups: Array, runs: int, is_drawn: bool) -> None:
        self.__setstate__((seat_spec, groups, runs, 0, is_drawn))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.seat_spec, self.groups, self.runs, self.round, self.is_drawn

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        # Addresses mean nothing in another process or to a copy, so all are found afresh.
        self.seat_spec, groups, self.runs, self.round, self.is_drawn = state
        self.groups, self.shape = aligned_copy(groups), (self.runs,)
        self.spec = seat_spec.learner_of(self.seat_spec)
        self.n_actions = self.seat_spec.n_actions
        self.stepper = stepper = seat_spec.Stepper(self.seat_spec)
        call = stepper.step, stepper.size, stepper.constants.ctypes.data, self.n_actions
        self.call = np.array(call, dtype=np.int64)
        self.low, self.high = self.spec.unclipped_payoffs
        self.read_row, self.learn_all = direct(read_row), direct(learn_all)
        self.rates_until = self.round

    def export_state(self) -> dict[str, Any]:
        state = {"memory": self.by_run(slice(None)), "round": self.round}
        return state | {"is_drawn": self.is_drawn, "clipped_totals": self.clipped_totals}

    def import_state(self, state: dict[str, Any]) -> None:
        # The lanes beyond the last run repeat it.
        runs = np.arange(len(self.groups) * WIDTH).clip(max=self.runs - 1)
        self.groups[...] = state["memory"][runs].reshape(len(self.groups), WIDTH, -1).swapaxes(1, 2)
        self.round = self.rates_until = state["round"]
        self.is_drawn, self.clipped_totals = state["is_drawn"], state["clipped_totals"]

    @abstractmethod
    def draw(self) -> None:
        """Draw an action in place of each one that was last given out."""

    @abstractmethod
    def table(self, name: str) -> Array | None:
        """Return a table of each run's learner, or None if it has none of that name."""

    def act(self, observations: Any) -> Integers:
        if not self.is_drawn:
            self.draw()
        self.is_drawn = False
        actions = np.empty(self.runs, INT64)
        self.read_row(self.groups, ACTION, actions)
        return actions

    def step(self, actions: Integers, payoffs: Array) -> bool:
        """Teach every run. Do nothing, and say so, if an array holds what it should not."""
        t = self.round
        if t == self.rates_until:
            self.look_ahead()
        rates = self.rates_at + t * self.rate_bytes
        clipped = self.learn_all(
            self.groups, actions, payoffs, self.call, rates, self.low, self.high
        )
        if clipped < 0:
            return False
        self.round, self.is_drawn = t + 1, True
        if clipped:
            self.check_clipping(actions, payoffs)
        if self.spec.checked:
            self.seat_spec.check(self.groups, self.runs, "the batched learner")
        return True

    def look_ahead(self) -> None:
        """Work out the coming rates. A user's function may not be defined that far, so it waits."""
        has_function = any(map(is_function, self.seat_spec.rates.values()))
        rounds = range(self.round, self.round + (1 if has_function else LOOKAHEAD))
        self.rates = seat_spec.rates_for(self.seat_spec, self.groups, rounds)
        self.rate_bytes = self.rates.strides[0] if len(self.rates) > 1 else 0
        self.rates_at = self.rates.ctypes.data - rounds.start * self.rate_bytes
        self.rates_until = rounds.stop

    def draw_if_due(self) -> None:
        if not self.is_drawn:
            self.draw()
            self.is_drawn = True

    def rows_of_run(self, run: int) -> Array:
        """Return one run's memory, with its next action drawn."""
        self.draw_if_due()
        return self.groups[run // WIDTH, :, run % WIDTH]

    def by_run(self, rows: Any) -> Array:
        """Copy some rows of every group, with the runs as the first axis."""
        chosen = np.moveaxis(self.groups[:, rows], -1, 1)
        return np.array(chosen).reshape(-1, *chosen.shape[2:])[: self.runs]

    @property
    def estimates(self) -> Array | None:
        return self.table("estimates")


class LearnerBatch(BatchState):
    """The runs of a learner in a game without states."""

    def draw(self) -> None:
        seat_spec.draw_actions(self.spec, self.groups)

    def learn(self, actions: Any, payoffs: Any) -> None:
        are_usual = (
            type(actions) is type(payoffs) is np.ndarray
            and actions.dtype is INT64
            and payoffs.dtype is FLOAT64
            and actions.shape == payoffs.shape == self.shape
        )
        if not (are_usual and self.step(actions, payoffs)):
            actions = checked_actions("actions", actions, self.runs, self.n_actions)
            self.step(actions, checked_payoffs(payoffs, self.runs))

    def table(self, name: str) -> Array | None:
        if name not in self.spec.tables:
            return None
        return self.by_run(self.spec.rows_of(name)).reshape(-1, *self.spec.tables[name].shape)

    @property
    def strategy(self) -> Array:
        return played(self.spec, self.by_run(self.spec.rows_of("strategy")))


class PerStateBatch(BatchState):
    """The runs of a learner in a Markov game, each with a copy of it for each state."""

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        super().__setstate__(state)
        self.last_actions = np.array(self.seat_spec.settings.counts, INT64) - 1

    def draw(self) -> None:
        spec, words = self.seat_spec, self.groups.view(np.int64)
        states = words[:, ACTED_IN].ravel()
        for k, kind in enumerate(spec.kinds):
            lanes = np.flatnonzero(spec.kind_of[states] == k)
            # These are gathered into whole groups, in which a lane may stand twice.
            lanes = np.resize(lanes, (-(-len(lanes) // WIDTH), 1, WIDTH))
            rows = spec.first_rows[states[lanes]] + np.arange(kind.n_rows)[:, None]
            copies = np.ascontiguousarray(words[lanes // WIDTH, rows, lanes % WIDTH])
            seat_spec.draw_actions(kind, copies)
            words[lanes // WIDTH, rows, lanes % WIDTH] = copies

    def act(self, observations: Any) -> Integers:
        states = one_for_each("the observations", observations, self.runs, "state")
        states = checked_actions("the states", states, self.runs, len(self.last_actions))
        self.draw_if_due()
        direct(enter_states)(self.groups, states, self.seat_spec.first_rows)
        return super().act(states)

    def learn(self, actions: Any, payoffs: Any, next_states: Any) -> None:
        actions = checked_actions("actions", actions, self.runs, self.n_actions)
        payoffs = checked_payoffs(payoffs, self.runs)
        reached = checked_next_states(next_states, self.runs, len(self.last_actions))
        places = self.seat_spec.first_rows, self.last_actions
        direct(reach_states)(self.groups, actions, reached, *places)
        self.step(actions, np.where(reached == RESTED, self.low, payoffs))

    def table(self, name: str) -> Array | None:
        return self.by_state(name, np.nan) if name in self.spec.tables else None

    def by_state(self, name: str, missing: float) -> Array:
        """Return a table of the copies as [run, state, action]."""
        table = np.full((self.runs, len(self.last_actions), self.n_actions), missing)
        for kind, states, rows in self.seat_spec.rows_by_kind():
            found = self.by_run(rows[:, kind.rows_of(name)])
            if name == "strategy":
                found = played(kind, found)
            table[:, states, : kind.n_actions] = found
        return table

    @property
    def strategy(self) -> Array:
        return self.by_state("strategy", 0.0)

    @property
    def values(self) -> Array:
        return self.by_run(self.seat_spec.first_rows + VALUE)


def batch_state(spec: LearnerSpec | PerStateSpec, seat: Seat) -> BatchState:
    """Seat each run with its own one of the seat's seeds."""
    words = [np.random.SFC64(seed).state["state"]["state"] for seed in seat.seeds]
    words += [words[-1]] * (-seat.runs % WIDTH)
    streams = np.array(words).reshape(-1, WIDTH, len(words[0])).transpose(0, 2, 1)
    if isinstance(spec, PerStateSpec):
        return PerStateBatch(spec, seat_spec.new_groups(spec, streams), seat.runs, is_drawn=True)
    return LearnerBatch(spec, spec.new_groups(streams), seat.runs, is_drawn=False)


def played(spec: LearnerSpec, strategies: Array) -> Array:
    """Mix the learner's exploration into its own strategies."""
    exploration = spec.constants["exploration"]
    return perturbed(strategies, exploration, spec.n_actions) if exploration else strategies


@takes(GROUPS, WORDS, NUMBERS, WORDS, WORD, NUMBER, NUMBER)
def learn_all(
    groups: Array,
    actions: Integers,
    payoffs: Array,
    call: Integers,
    rates: int,
    low: float,
    high: float,
) -> int:
    """Take the step, and count the payoffs outside the range. Refuse bad arrays with −1."""
    step, size, constants, n_actions = call[0], call[1], call[2], call[3]
    if payoffs.strides[0] != payoffs.itemsize:
        return -1
    n_inside = 0
    for i in range(len(payoffs)):
        n_inside += (payoffs[i] >= low) & (payoffs[i] <= high)
    if n_inside < len(payoffs):
        n_sound = 0
        for i in range(len(payoffs)):
            n_sound += abs(payoffs[i]) <= LARGEST_PAYOFF
        if n_sound < len(payoffs):
            return -1
    if not take_actions(groups, actions, n_actions):
        return -1
    fill_row(groups, PAYOFF, payoffs)
    call_at(step, address_of(groups), len(groups), size, constants, rates)
    return len(payoffs) - n_inside


@takes(GROUPS, WORDS, WORDS)
def enter_states(groups: Array, states: Integers, first_rows: Integers) -> int:
    """Take up the action that each run's copy for its state has drawn."""
    words = groups.view(np.int64)
    fill_row(words, ACTED_IN, states)
    for g in range(len(words)):
        for lane in range(WIDTH):
            words[g, ACTION, lane] = words[g, first_rows[words[g, ACTED_IN, lane]] + ACTION, lane]
    return 0


@takes(GROUPS, WORDS, WORDS, WORDS, WORDS)
def reach_states(
    groups: Array, actions: Integers, reached: Integers, first_rows: Integers, last: Integers
) -> int:
    """Write what nature would, and tell each run's copy the action that was really played."""
    words = groups.view(np.int64)
    fill_row(words, ACTION, actions)
    fill_row(words, REACHED, reached)
    for g in range(len(words)):
        for lane in range(WIDTH):
            state, after = words[g, ACTED_IN, lane], words[g, REACHED, lane]
            words[g, STATE, lane] = after if after >= 0 else state
            if after != RESTED:
                played = min(words[g, ACTION, lane], last[state])
                words[g, first_rows[state] + ACTION, lane] = played
    return 0
