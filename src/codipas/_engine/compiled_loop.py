"""The engine's inner loop. It is compiled once, and serves every game and pair of learners."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH
from codipas.agents._runtime.kernel import ROW_BYTES, call_at
from codipas.agents._runtime.learner_spec import FIRST_TABLE, LearnerSpec, aligned_copy, perturbed
from codipas.agents._runtime.per_state_spec import VALUE, VISITS
from codipas.agents._runtime.seat_spec import SeatSpec, get_starting_memory

from .compiled_match import CompiledMatch
from .compiled_nature import (
    ATTACKER_TOTAL,
    DEFENDER_TOTAL,
    EPISODES,
    EXPECTED_SUM,
    FINISHED,
    PAYOFF_SUM,
)
from .layout import (
    AVERAGE,
    ESTIMATES,
    FREQUENCIES,
    PER_EPISODE,
    RECEIVED,
    STRATEGY,
    VALUES,
    RecordLayout,
    Rounds,
)

# A block of groups plays many rounds before the next block starts, so it stays in the L1 cache.
BLOCK_BYTES = 24_000
COPIED_BYTES = 2**20


@dataclass(frozen=True)
class CompiledLoop:
    """Plays the rounds of a match on the memory that it is given, and fills their records.

    Call `set_up` before threads share it. From Python 3.12 two threads may both work out a cached
    property, and one value is then freed while compiled code still has the addresses in it.
    """

    match: CompiledMatch
    layout: RecordLayout

    @cached_property
    def seats(self) -> list[tuple[Any, ...]]:
        """Each seat as the loop takes it, less the rates, with addresses of this process."""
        return [
            (s.step, s.size, s.constants, record_columns(self.match.specs[side], self.layout, side))
            for side, s in enumerate(self.match.steppers)
        ]

    def set_up(self) -> None:
        _ = self.seats, self.match.nature_call, compiled_advance()

    def advance(
        self, rounds: range, rates: list[Array], stops: Rounds, state: list[Array], records: Array
    ) -> None:
        # Work on copies: a core prefetches past its own runs, into those of the next thread.
        own = [aligned_copy(part) if part.nbytes < COPIED_BYTES else part for part in state]
        self.play(rounds, rates, stops, own, records)
        for part, advanced in zip(state, own, strict=True):
            if advanced is not part:
                part[...] = advanced

    def write(self, t: int, state: list[Array], records: Array) -> None:
        """Fill `records[run, column]` after t rounds, but for outside agents' columns."""
        self.play(range(t, t), [np.zeros((1, 1))] * 2, np.array([t]), state, records[:, None])

    def play(
        self, rounds: range, rates: list[Array], stops: Rounds, state: list[Array], records: Array
    ) -> None:
        seats = [(*seat, table) for seat, table in zip(self.seats, rates, strict=True)]
        nature = *self.match.nature_call[:2], means_of(self.match, self.layout)
        compiled_advance()(*nature, *seats, *state, rounds.start, rounds.stop, stops, records)


class RecordColumns(NamedTuple):
    """Where a player's records come from and go. A matrix game has one state here."""

    first: int  # column
    n_actions: int
    values: int  # the first column of values, or 0
    states: NDArray[np.int64]  # of each: its first row, its actions, and its estimates' row or 0
    explorations: Array
    start: Array  # a run's rows before the first round, whose counts and sums are not recorded


def record_columns(spec: SeatSpec, layout: RecordLayout, side: int) -> RecordColumns:
    """Locate a player's columns. An outside agent has no states here, and so is skipped."""
    copies: list[tuple[LearnerSpec, Any]] = [(spec, 0)] if isinstance(spec, LearnerSpec) else []
    if not isinstance(spec, LearnerSpec | None):
        copies = [
            (spec.kinds[k], row) for k, row in zip(spec.kind_of, spec.first_rows, strict=True)
        ]
    has_estimates = layout.has_estimates[side]
    states = [(r, b.n_actions, has_estimates and b.rows_of("estimates").start) for b, r in copies]
    return RecordColumns(
        layout.first(side),
        layout.n_actions[side],
        layout.columns(side, VALUES).start if layout.has_values else 0,
        np.array(states, dtype=np.int64).reshape(-1, 3),
        np.array([spec.constants["exploration"] for spec, _ in copies]),
        get_starting_memory(spec),
    )


def means_of(match: CompiledMatch, layout: RecordLayout) -> NDArray[np.int64]:
    """For each mean, give its column, nature's row of its sum, and the row of its count or 0."""
    found = []
    for side, kind in layout.means:
        if kind == PER_EPISODE:
            rows = (ATTACKER_TOTAL, DEFENDER_TOTAL)[side] + FINISHED, EPISODES
        else:
            rows = match.law_rows[side] + (PAYOFF_SUM if kind == RECEIVED else EXPECTED_SUM), 0
        found.append((layout.mean_column(side, kind), *rows))
    return np.array(found, dtype=np.int64)


def write_player(record: Array, lane: Array, columns: RecordColumns, t: int) -> None:
    """Write one run's columns."""
    n_states, start = len(columns.states), columns.start
    size = n_states * columns.n_actions
    for s in range(n_states):
        row, n, estimates = columns.states[s, 0], columns.states[s, 1], columns.states[s, 2]
        first, table, visits = columns.first + s * columns.n_actions, row + FIRST_TABLE, float(t)
        if columns.values:
            record[columns.values + s] = lane[row + VALUE]
            visits = lane[row + VISITS] - start[row + VISITS]
            record[columns.values + n_states + s] = visits
        for i in range(columns.n_actions):
            strategy = average = frequency = 0.0
            if i < n:
                strategy = average = frequency = perturbed(
                    lane[table + i], columns.explorations[s], n
                )
            if i < n and visits:
                total = lane[table + n + i] - start[table + n + i]
                average = perturbed(total / visits, columns.explorations[s], n)
                frequency = (lane[table + 2 * n + i] - start[table + 2 * n + i]) / visits
            record[first + STRATEGY * size + i] = strategy
            record[first + AVERAGE * size + i] = average
            record[first + FREQUENCIES * size + i] = frequency
            if estimates:
                record[first + ESTIMATES * size + i] = (
                    lane[row + estimates + i] if i < n else np.nan
                )


def count_blocks(n_groups: int, n_rows: int) -> int:
    """Return the fewest blocks that hold the groups. `n_rows` is a group's, in all three arrays."""
    return -(-n_groups // max(1, BLOCK_BYTES // (n_rows * ROW_BYTES)))


def advance(
    meet: int,
    words: int,
    means: NDArray[np.int64],
    seat_a: Any,
    seat_d: Any,
    attacker: Array,
    defender: Array,
    nature: Array,
    start: int,
    end: int,
    stops: Any,
    records: Array,
) -> None:
    """Play rounds `start` to `end` − 1 of each group, and fill `records[run, k]` at `stops[k]`."""
    step_a, size_a, constants_a, columns_a, rates_a = seat_a
    step_d, size_d, constants_d, columns_d, rates_d = seat_d
    rows_a, rows_d, rows_n = attacker.shape[1], defender.shape[1], nature.shape[1]
    stride_a = rates_a.strides[0] if len(rates_a) > 1 else 0
    stride_d = rates_d.strides[0] if len(rates_d) > 1 else 0
    n_blocks = count_blocks(len(nature), rows_a + rows_d + rows_n)
    for block in range(n_blocks):
        # Their sizes are even, as a block of one or two groups would overlap little.
        first = len(nature) * block // n_blocks
        n_groups = len(nature) * (block + 1) // n_blocks - first
        at_a = np.int64(attacker.ctypes.data) + first * rows_a * ROW_BYTES
        at_d = np.int64(defender.ctypes.data) + first * rows_d * ROW_BYTES
        at_n = np.int64(nature.ctypes.data) + first * rows_n * ROW_BYTES
        t = start
        for k in range(len(stops) + 1):
            stop = stops[k] if k < len(stops) else end
            while t < stop:
                call_at(meet, at_a, at_d, at_n, n_groups, words)
                now_a = rates_a.ctypes.data + (t - start) * stride_a
                now_d = rates_d.ctypes.data + (t - start) * stride_d
                call_at(step_a, at_a, n_groups, size_a, constants_a.ctypes.data, now_a)
                call_at(step_d, at_d, n_groups, size_d, constants_d.ctypes.data, now_d)
                t += 1
            if k < len(stops):
                for run in range(first * WIDTH, min((first + n_groups) * WIDTH, len(records))):
                    g, lane = run // WIDTH, run % WIDTH
                    record = records[run, k]
                    for m in range(len(means)):
                        count = nature[g, means[m, 2], lane] if means[m, 2] else max(t, 1)
                        total = nature[g, means[m, 1], lane]
                        record[means[m, 0]] = total / count if count else np.nan
                    write_player(record, attacker[g, :, lane], columns_a, t)
                    write_player(record, defender[g, :, lane], columns_d, t)


@cache
def compiled_advance() -> Any:
    int64, float64 = types.int64, types.float64
    vector, table = (types.Array(float64, ndim, "C", readonly=True) for ndim in (1, 2))
    fields = [int64, int64, int64, int64[:, ::1], float64[::1], float64[::1]]
    columns = types.NamedTuple(fields, RecordColumns)
    seat = types.Tuple([int64, int64, vector, columns, table])
    groups, stops = float64[:, :, ::1], types.Array(int64, 1, "C", readonly=True)
    players = int64[:, ::1], seat, seat, groups, groups, groups
    return compiled(
        advance, types.void(int64, int64, *players, int64, int64, stops, float64[:, :, :])
    )
