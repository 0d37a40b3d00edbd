"""Plays many runs a round at a time, with Python in between. Importing it loads Numba."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lanes import WIDTH
from codipas._compiler.simd import word_at
from codipas.agents._runtime.kernel import call_at
from codipas.agents._runtime.learner_spec import ACTION, PAYOFF, aligned_copy
from codipas.agents._runtime.per_state_spec import REACHED, SEAT_ROWS, STATE
from codipas.agents._runtime.run_arrays import WORD, direct, read_row, take_actions, takes
from codipas.agents._runtime.seat_spec import rates_for

from .compiled_match import MEMORY_NAMES, NATURE, CompiledMatch, Streams, by_run, set_runs

LOOKAHEAD = 256


class RunGroups:
    """The groups of many runs: the attacker's, the defender's, and perhaps nature's."""

    groups: list[Array]
    runs: int
    round: int

    def export_memory(self) -> dict[str, Array]:
        """Return a copy of the groups, as arrays [run, row]."""
        parts = zip(MEMORY_NAMES, self.groups, strict=False)
        return {name: by_run(groups)[: self.runs].copy() for name, groups in parts}

    def give(self, side: int, actions: NDArray[np.int64], n_actions: int) -> None:
        """Set an outside seat's actions, which must be a new array that has been checked."""
        direct(take_actions)(self.groups[side], actions, n_actions)

    def payoffs(self, side: int) -> Array:
        return self.row(side, PAYOFF)

    def row(self, part: int, row: int) -> Array:
        """Copy one row of the attacker (0), the defender (1) or nature (2), by run."""
        values = np.empty(self.runs)
        direct(read_row)(self.groups[part], row, values)
        return values


class SampledRounds(RunGroups):
    """The runs of a sampler game, which only Python can draw. Each has a `Nature` of its own."""

    def __init__(self, natures: list[Any]) -> None:
        self.natures, self.runs, self.round = natures, len(natures), 0
        self.groups = [np.zeros((-(-self.runs // WIDTH), SEAT_ROWS, WIDTH)) for _ in range(2)]

    def import_memory(self, memory: dict[str, Array], round_index: int) -> None:
        for name, groups in zip(MEMORY_NAMES, self.groups, strict=False):
            set_runs(groups, np.arange(self.runs), memory[name])
        self.round = round_index

    def actions(self) -> tuple[NDArray[np.int64], ...]:
        return tuple(self.row(side, ACTION).view(np.int64) for side in (0, 1))

    def step(self) -> None:
        self.step_without(np.zeros(self.runs, bool))

    def step_without(self, resting: NDArray[np.bool_]) -> None:
        for run, cell in enumerate(np.transpose(self.actions()).tolist()):
            if not resting[run]:
                payoffs = self.natures[run].payoffs(*cell)
                for groups, payoff in zip(self.groups, payoffs, strict=True):
                    groups[run // WIDTH, PAYOFF, run % WIDTH] = payoff
        self.round += 1


class Lockstep(RunGroups):
    """The runs of a compiled match. A seat holds a compiled learner, or is given its actions."""

    def __init__(self, match: CompiledMatch, streams: Streams, runs: int, last_round: int) -> None:
        """No user's rate function is asked about `last_round` or any later one."""
        self.__setstate__((match, match.start(streams), runs, last_round, 0))

    def __getstate__(self) -> tuple[Any, ...]:
        return self.match, self.groups, self.runs, self.last_round, self.round

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.match, groups, self.runs, self.last_round, self.round = state
        self.groups = list(map(aligned_copy, groups))
        self.rates_until = self.round
        self.play_round = direct(play_round)

    def import_memory(self, memory: dict[str, Array], round_index: int) -> None:
        self.match.load(self.groups, memory, round_index)
        self.rewind(round_index)

    def step(self) -> None:
        if self.round == self.rates_until:
            self.look_ahead()
        self.play_round(self.words_at, self.round - self.rates_from)
        self.round += 1

    def step_without(self, resting: NDArray[np.bool_]) -> None:
        """Step a game without states or learners, and leave some runs' streams as they were."""
        nature, runs = self.groups[NATURE], np.flatnonzero(resting)
        before = by_run(nature)[runs]
        self.step()
        set_runs(nature, runs, before)

    def rewind(self, to_round: int) -> None:
        """Call this after a change to the match or the memory. No learner may be further on."""
        self.round = self.rates_until = to_round

    def states(self) -> NDArray[np.int64]:
        """Return each run's state to act in, which is a first state after a finished episode."""
        return self.row(0, STATE).view(np.int64)

    def reached(self) -> NDArray[np.int64]:
        """Return the state that each run's last round led to, or END after a termination."""
        return self.row(0, REACHED).view(np.int64)

    def look_ahead(self) -> None:
        rounds = range(self.round, min(self.round + LOOKAHEAD, self.last_round))
        match = self.match
        self.rates = [
            rates_for(*seat, rounds) for seat in zip(match.specs, self.groups, strict=False)
        ]
        words = [*match.nature_call[:2], len(self.groups[0]), *(g.ctypes.data for g in self.groups)]
        for stepper, rates in zip(match.steppers, self.rates, strict=True):
            words += [stepper.step, stepper.size, stepper.constants.ctypes.data]
            words += [rates.ctypes.data, rates.strides[0] if len(rates) > 1 else 0]
        self.words = np.array(words, dtype=np.int64)
        self.words_at = self.words.ctypes.data
        self.rates_from, self.rates_until = rounds.start, rounds.stop


@takes(WORD, WORD)
def play_round(words: int, rate_row: int) -> int:
    n_groups, natures = word_at(words, 2), word_at(words, 5)
    attackers, defenders = word_at(words, 3), word_at(words, 4)
    call_at(word_at(words, 0), attackers, defenders, natures, n_groups, word_at(words, 1))
    for side in range(2):
        seat = words + 8 * (6 + 5 * side)
        step = word_at(seat, 0)
        if step:
            rates = word_at(seat, 3) + rate_row * word_at(seat, 4)
            size, constants = word_at(seat, 1), word_at(seat, 2)
            call_at(step, word_at(words, 3 + side), n_groups, size, constants, rates)
    return 0
