"""A game and its two seats, as compiled code plays them. Importing this loads Numba.

The memory of many runs is three arrays [group, row, lane]: the attacker's, the defender's and
nature's. A round is nature's `meet`, which reads both actions and writes both payoffs, and then
each seat's step.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._common.faults import blaming
from codipas._compiler.lanes import WIDTH
from codipas._compiler.stream import STREAM_ROWS, next_uniform
from codipas.agents._runtime import seat_spec
from codipas.agents._runtime.learner_spec import aligned_zeros
from codipas.agents._runtime.per_state_spec import STATE, PerStateSpec
from codipas.agents._runtime.seat_spec import SeatSpec, Stepper
from codipas.games import seeds
from codipas.games.cells import ROLES, CellTable, cells_of
from codipas.games.seats import AnyGame

from .compiled_nature import (
    AGE,
    LAW_ROWS,
    MOVES,
    ROWS_WITH_MOVES,
    WEIGHT,
    compile_meet,
    flattened,
    form_of,
)
from .nature import NatureState, nature_streams

# Gives the starting words [group, row, lane] of one of the streams that `seeds` names.
Streams: TypeAlias = Callable[[int], NDArray[np.uint64]]

NATURE = 2  # Its memory follows the two players'.
MEMORY_NAMES = (*ROLES, "nature")
NEVER = 2**62


class NatureCall(NamedTuple):
    """`meet(attackers, defenders, natures, n_groups, words)`, with addresses of this process."""

    meet: int
    words: int
    kept_alive: list[Any]


@dataclass(frozen=True)
class CompiledMatch:
    """A game with no sampler, and its seats. Episodes are truncated at `longest_episode` rounds."""

    game: AnyGame
    specs: tuple[SeatSpec, ...]
    longest_episode: int = NEVER
    one_group: bool = False  # whether to tune the steps for that; no number depends on it

    @property
    def cells(self) -> CellTable:
        return cells_of(self.game)

    @property
    def law_rows(self) -> list[int]:
        """The first of nature's rows for each law."""
        second = LAW_ROWS if self.cells.transitions is None else ROWS_WITH_MOVES
        return [0, second][: len(self.cells.laws)]

    @property
    def stream_rows(self) -> list[int]:
        """The first of nature's rows for each of `nature_streams`."""
        return self.law_rows if self.cells.transitions is None else [*self.law_rows, MOVES]

    @property
    def n_rows(self) -> tuple[int, ...]:
        first = LAW_ROWS if self.cells.transitions is None else ROWS_WITH_MOVES
        return *map(seat_spec.n_rows, self.specs), first + LAW_ROWS * (len(self.cells.laws) - 1)

    @cached_property
    def steppers(self) -> list[Stepper]:
        return [Stepper(spec, self.one_group) for spec in self.specs]

    @cached_property
    def nature_call(self) -> NatureCall:
        cells, laws = self.cells, list(map(flattened, self.cells.laws))
        kept: list[Any] = []
        words = [bits_of(cells.constant or 0.0), *self.n_rows[:NATURE], cells.shape[1]]
        for _, arrays in (laws[0], laws[-1]):
            # A short array is read as one whole vector.
            kept += [np.resize(a, WIDTH) if a.size < WIDTH else a for a in arrays]
            words += [*(a.ctypes.data for a in kept[-4:]), arrays[0].size, arrays[1].size]
        if (moves := cells.transitions) is not None:
            kept += [cells.first_cells, *cells.action_counts, *moves.choices]
            length = min(moves.episode_length, self.longest_episode)
            words += [array.ctypes.data for array in kept[-6:]]
            words += [int(cells.first_cells[-1]), bits_of(length), bits_of(moves.discount)]
        kept.append(np.array(words, dtype=np.int64))
        meet = compile_meet(tuple(form_of(*law) for law in laws), moves is not None)
        return NatureCall(meet.address, kept[-1].ctypes.data, kept)

    def start(self, streams: Streams) -> list[Array]:
        """The memory before the first round, with each learner's first action drawn."""
        seats = map(streams, seeds.SEATS)
        memory = list(map(seat_spec.new_groups, self.specs, seats))
        memory.append(nature := aligned_zeros(len(memory[0]), self.n_rows[NATURE], WIDTH))
        for row, stream in zip(self.stream_rows, nature_streams(self.cells), strict=True):
            nature.view(np.uint64)[:, row : row + STREAM_ROWS] = streams(stream)
        if self.cells.transitions is not None:
            self.start_episodes(memory, np.arange(len(nature) * WIDTH))
        return memory

    def start_episodes(self, memory: Sequence[Array], runs: NDArray[np.intp]) -> None:
        """Draw a first state for these runs of a Markov game."""
        moves: Any = self.cells.transitions
        nature, (group, lane) = memory[NATURE], np.divmod(runs, WIDTH)
        streams = nature[group, MOVES : MOVES + STREAM_ROWS, lane]
        memory[0].view(np.int64)[group, STATE, lane] = moves.first_states(next_uniform(streams.T))
        nature[group, MOVES : MOVES + STREAM_ROWS, lane] = streams
        nature[group, AGE, lane], nature[group, WEIGHT, lane] = 0.0, 1.0
        self.enter_states(memory, known_to=0)

    def enter_states(self, memory: Sequence[Array], known_to: int) -> None:
        """Put both seats in the states that one of them knows."""
        for spec, groups in zip(self.specs, memory, strict=False):
            groups[:, STATE] = memory[known_to][:, STATE]
            if isinstance(spec, PerStateSpec):
                spec.enter(groups)

    def check_rules(self, memory: Sequence[Array], runs: int) -> None:
        """Raise what a user's compiled rule has done wrong so far, if anything."""
        for role, spec, groups in zip(ROLES, self.specs, memory, strict=False):
            if spec is not None:
                with blaming(role):
                    spec.check(groups, runs, f"the {role}")

    def nature_state(self, memory: Sequence[Array], run: int) -> NatureState:
        """One run's random streams, as Python's nature takes them."""
        words, generators = rows_of_run(memory[NATURE], run).view(np.uint64), []
        for row in self.stream_rows:
            bits = np.random.SFC64(0)
            state: Any = bits.state | {"state": {"state": words[row : row + STREAM_ROWS].copy()}}
            bits.state = state
            generators.append(np.random.Generator(bits))
        return NatureState(generators)

    def exported(self, memory: Sequence[Array], runs: int) -> dict[str, Array]:
        """The memory as arrays [run, row], which do not depend on the width of a group."""
        return {name: by_run(part)[:runs] for name, part in zip(MEMORY_NAMES, memory, strict=True)}

    def load(self, memory: Sequence[Array], exported: dict[str, Any], rounds: int) -> None:
        """Fill the memory from a file's arrays. Compiled code checks nothing, so this does."""
        for name, part in zip(MEMORY_NAMES, memory, strict=True):
            set_runs(part, np.arange(len(exported[name])), exported[name])
        for spec, groups in zip(self.specs, memory, strict=False):
            has_states = self.cells.transitions is not None
            if has_states and groups.view(np.uint64)[:, STATE].max() >= self.cells.n_states:
                raise ValueError("it holds a state that the game does not have")
            if spec is not None:
                seat_spec.check_places(spec, groups, rounds)

    def for_workers(self) -> "CompiledMatch":
        """Drop the rates, which travel as numbers so that only one process calls a user's."""
        return dataclasses.replace(self, specs=tuple(map(seat_spec.without_rates, self.specs)))

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached addresses mean nothing in another process or to a copy.
        return CompiledMatch, (self.game, self.specs, self.longest_episode)


def by_run(groups: Array) -> Array:
    """Rearrange [group, row, lane] as [run, row]."""
    return groups.transpose(0, 2, 1).reshape(-1, groups.shape[1])


def set_runs(groups: Array, runs: NDArray[np.intp], rows: Array) -> None:
    groups[runs // WIDTH, :, runs % WIDTH] = rows


def rows_of_run(groups: Array, run: int) -> Array:
    rows: Array = groups[run // WIDTH, :, run % WIDTH]
    return rows


def bits_of(number: float) -> int:
    return int(np.float64(number).view(np.int64))
