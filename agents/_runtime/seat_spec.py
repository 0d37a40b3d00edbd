"""A seat as compiled code sees it, whether it holds a learner, a `PerState` or an outside agent."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np
from numpy.random import SeedSequence
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._common.digest import ObjectDigest
from codipas._compiler.lanes import WIDTH
from codipas._compiler.stream import next_word, seeded_streams
from codipas.agents.adapters.per_state import (
    PerState,
    for_seat,
    get_learned_state,
    in_state_of,
    resume_per_state,
    settings_of,
)
from codipas.agents.base import Learner, is_built_in, is_compiled, learner_spec, resume_learner
from codipas.agents.protocol import Agent, Seat

from .learner_spec import ACTION, FIRST_TABLE, LearnerSpec, aligned_zeros
from .per_state_spec import ACTED_IN, AGE, LEAST, MOST, SEAT_ROWS, VALUE, VISITS, PerStateSpec

# None stands for an outside agent, whose group has only the rows that nature reads and writes.
SeatSpec: TypeAlias = LearnerSpec | PerStateSpec | None


class SeedDependentError(Exception):
    """A learner's variables differ from run to run, so no one spec serves all its runs."""


class WatchedSeat(Seat):
    """A seat that notes whether its seed is read."""

    seed_was_read = False

    def __getattribute__(self, name: str) -> Any:
        if name == "seed":
            object.__setattr__(self, "seed_was_read", True)
        return super().__getattribute__(name)


def shared_spec(learner: Learner, seat: Seat) -> LearnerSpec:
    """Return the one spec of all the learner's runs in this seat, whatever their seeds."""
    if is_built_in(learner):
        return learner_spec(learner, seat)
    watched = WatchedSeat(seat.n_actions, seat.payoff_range, SeedSequence(0))
    object.__setattr__(watched, "seed_was_read", False)  # Checking the seat has read it.
    spec = learner_spec(learner, watched)
    # A second spec shows a draw from any other source, such as a global generator.
    specs = spec, learner_spec(learner, watched)
    digests = {ObjectDigest(each.export_variables()).digest for each in specs}
    if watched.seed_was_read or len(digests) > 1:
        raise SeedDependentError
    return spec


def seat_spec_of(agent: Agent, seat: Seat) -> SeatSpec:
    """Return what compiled code needs to run the agent, or None if it is no compiled rule."""
    seated = for_seat(agent, seat)
    if is_compiled(seated):
        return shared_spec(seated, seat)
    if type(seated) is not PerState or not is_compiled(seated.agent):
        return None
    settings, kinds = settings_of(seated, seat), []
    for n in sorted(set(settings.counts)):
        with in_state_of(n):
            kinds.append(shared_spec(seated.agent, Seat(n, settings.copy_range)))
    spec = PerStateSpec(settings, tuple(kinds))
    return continue_spec(spec, seated) if seated.warm_start_state else spec


def continue_spec(spec: PerStateSpec, agent: PerState) -> PerStateSpec:
    """Return the spec that starts from the agent's `warm_start_state`."""
    learned, memory = get_learned_state(agent, spec.settings), np.zeros(spec.n_rows)
    memory[[LEAST, MOST]] = learned["min_value"], learned["max_value"]
    memory[AGE] = learned["rounds_since_bounds"]
    memory[spec.first_rows + VALUE] = learned["values"]
    memory[spec.first_rows + VISITS] = learned["visits"]
    for learner, kind, row in zip(learned["agents"], spec.kind_of, spec.first_rows, strict=True):
        own = spec.kinds[kind].continue_from(learner.warm_start_state)
        memory[row + FIRST_TABLE : row + own.n_rows] = own.starting_rows()
    # A copy's round is its state's visits, plus any that the learner had before it was copied.
    first_round = own.first_round - learned["visits"][-1]
    kinds = tuple(dataclasses.replace(kind, first_round=first_round) for kind in spec.kinds)
    return PerStateSpec(spec.settings, kinds, memory)


def resume_agent(agent: Any, spec: SeatSpec, rows: Array, rounds: int) -> None:
    """Give a seated agent object the rows of one run of its spec, after so many rounds."""
    if isinstance(spec, PerStateSpec):
        resume_per_state(agent, spec, rows)
    else:
        resume_learner(agent, rows, rounds)


def learner_of(spec: Any) -> LearnerSpec:
    """Return a compiled seat's learner; in a Markov game, that of the states with most actions."""
    return spec.kinds[-1] if isinstance(spec, PerStateSpec) else spec


def draw_actions(spec: LearnerSpec, groups: NDArray[Any]) -> None:
    """Draw each run's next action from its strategy."""
    from .kernel import compiled_draw_groups

    shape = len(groups), spec.n_rows, spec.n_actions
    compiled_draw_groups()(groups.ctypes.data, *shape, spec.constants["exploration"])


def n_rows(spec: SeatSpec) -> int:
    return SEAT_ROWS if spec is None else spec.n_rows


def new_groups(spec: SeatSpec, streams: NDArray[np.uint64]) -> Array:
    """Make starting memory [group, row, lane], with each learner's first action drawn."""
    if isinstance(spec, LearnerSpec):
        draw_actions(spec, groups := spec.new_groups(streams))
        return groups
    groups = aligned_zeros(len(streams), n_rows(spec), WIDTH)
    if spec is not None:
        stream = streams.transpose(1, 0, 2).copy().view(np.float64)
        seeds = np.stack([next_word(stream) for _ in spec.kind_of], axis=1)
        groups[...] = spec.starting_memory[:, None]
        for kind, states, rows in spec.rows_by_kind():
            words = seeded_streams(seeds[:, states].ravel()).reshape(4, -1, WIDTH)
            copies = kind.new_groups(words.transpose(1, 0, 2))
            by_state = copies.reshape(len(groups), *rows.shape, WIDTH)
            by_state[:, :, FIRST_TABLE:] = spec.starting_memory[rows[:, FIRST_TABLE:], None]
            draw_actions(kind, copies)
            groups[:, rows] = by_state
    return groups


def get_starting_memory(spec: SeatSpec) -> Array:
    """Return one run's rows before the first round. Records count from these."""
    if isinstance(spec, LearnerSpec):
        return np.concatenate([np.zeros(FIRST_TABLE), spec.starting_rows()])
    return np.zeros(SEAT_ROWS) if spec is None else spec.starting_memory


def rates_for(spec: SeatSpec, groups: Array, rounds: range) -> Array:
    """Return the rates as a row for each of the rounds, or as one row that serves them all."""
    if isinstance(spec, PerStateSpec):
        return spec.paged_rates(groups, rounds)
    return np.zeros((1, 1)) if spec is None else spec.rate_table(rounds)


def check_places(spec: LearnerSpec | PerStateSpec, groups: Array, rounds: int) -> None:
    """Refuse memory from a file that holds an index out of range. Compiled code checks none."""
    words = groups.view(np.uint64)
    if isinstance(spec, PerStateSpec):
        visits, rounds = groups[:, spec.first_rows + VISITS], spec.first_round + rounds
        if words[:, ACTED_IN].max() >= len(spec.kind_of):
            raise ValueError("it holds a state that the game does not have")
        if not (visits.min() >= 0 and visits.max() <= rounds and not (visits % 1).any()):
            raise ValueError("its counts of visits do not fit its round")
        if (words[:, spec.first_rows + ACTION].max(axis=(0, 2)) >= spec.settings.counts).any():
            raise ValueError("it holds an action that its state does not have")
    if words[:, ACTION].max() >= spec.n_actions:
        raise ValueError("it holds an action that the game does not have")


def without_rates(spec: SeatSpec) -> SeatSpec:
    """Drop the rates for a worker, which is sent them as numbers and needs no user's function."""
    if isinstance(spec, PerStateSpec):
        kinds: Any = tuple(map(without_rates, spec.kinds))
        return PerStateSpec(spec.settings._replace(value_rate=0.0), kinds, spec.warm_memory)
    if spec is None:
        return None
    return dataclasses.replace(spec, rates=dict.fromkeys(spec.rates, 0.0))


class Stepper:
    """A spec's round is `step(groups, n_groups, size, constants, rates)`, all five being words.

    It holds addresses of this process. An outside agent's `step` is 0.
    """

    def __init__(self, spec: SeatSpec, one_group: bool = False) -> None:
        from .kernel import Use, compile_step

        self.step, self.size, self.constants = 0, 0, np.zeros(0)
        if isinstance(spec, LearnerSpec):
            use = Use.ONE_GROUP if one_group else Use.MANY_GROUPS
            self.step, self.size = compile_step(spec, use), spec.n_actions
            self.constants = spec.constant_values()
        elif spec is not None:
            from .per_state_kernel import compiled_step_states, described

            self.step, self.size = compiled_step_states().address, spec.n_rows
            self.constants, self.kept_alive = described(spec)
