"""`PerState` of a compiled learner, reduced to numbers, and the memory that its runs live in.

A group has a few rows of its own, then for each state its value, its visits and the rows of its
copy of the learner, and last some room to work in. States with equal action counts are of one
*kind*, and share a spec.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lanes import WIDTH, Lanes
from codipas.agents.rules import TINY
from codipas.agents.schedules import Rate, rates_over

from .learner_spec import ACTION, FIRST_TABLE, LearnerSpec, shift_range

# After ACTION and PAYOFF, nature writes the state to act in next and the state just reached,
# which differ at a truncation. States are stored as integers' bits, as actions are.
STATE, REACHED, SEAT_ROWS = 2, 3, 4
ACTED_IN, LEAST, MOST, AGE, FIRST_STATE = range(SEAT_ROWS, SEAT_ROWS + 5)
# A state's rows are counted from its learner's first.
VALUE, VISITS = -2, -1
# Rates are worked out for pages of this many visit counts.
PAGE_BITS = 6
PAGE = 1 << PAGE_BITS


class PerStateSettings(NamedTuple):
    """The numbers that a `PerState` derives from its seat. Its pickle has them in this order."""

    counts: tuple[int, ...]
    n_actions: int
    low: float
    width: float
    discount: float
    may_end: bool
    first_value: float
    value_rate: Rate
    learns_totals: bool  # as `DecentralisedQ` does
    copy_range: tuple[float, float]


# `PerState` objects run these two on floats, and the engine runs them in lanes.
def scaled(
    payoff: Lanes, onward: Lanes, least: Lanes, most: Lanes, low: float, width: float, gamma: float
) -> Lanes:
    """lo + W z, where z = (U + γ V(s′) − lo − γ min V) / (W + γ (max V − min V))"""
    share = width / max(width + gamma * (most - least), TINY)
    return low + share * (payoff - low + gamma * (onward - least))


def moved(value: Lanes, target: Lanes, rate: Lanes) -> Lanes:
    return value + rate * (target - value)


@dataclass(frozen=True, eq=False)
class PerStateSpec:
    settings: PerStateSettings
    kinds: tuple[LearnerSpec, ...]
    warm_memory: Array | None = None  # one run's rows, after a warm start

    @cached_property
    def starting_memory(self) -> Array:
        """One run's rows before the first round, but for its streams and actions."""
        if self.warm_memory is not None:
            return self.warm_memory
        memory = np.zeros(self.n_rows)
        memory[[LEAST, MOST, *(self.first_rows + VALUE)]] = self.settings.first_value
        for kind, _, rows in self.rows_by_kind():
            memory[rows[:, FIRST_TABLE:]] = kind.starting_rows()
        return memory

    @cached_property
    def first_round(self) -> int:
        """The most visits that a state has had before the first round."""
        return int(self.starting_memory[self.first_rows + VISITS].max())

    @property
    def n_actions(self) -> int:
        return self.settings.n_actions

    @cached_property
    def kind_of(self) -> NDArray[np.int64]:
        """Each state's kind. The kinds are in order of their action counts."""
        return np.unique(self.settings.counts, return_inverse=True)[1]

    @cached_property
    def first_rows(self) -> NDArray[np.int64]:
        """The first row of each state's learner."""
        sizes = np.array([kind.n_rows - VALUE for kind in self.kinds])[self.kind_of]
        rows: NDArray[np.int64] = FIRST_STATE - VALUE + sizes.cumsum() - sizes
        return rows

    @cached_property
    def work_row(self) -> int:
        return int(self.first_rows[-1] + self.kinds[self.kind_of[-1]].n_rows)

    @cached_property
    def rate_counts(self) -> list[int]:
        return [kind.rate_table(range(0)).shape[1] for kind in self.kinds]

    @property
    def n_rows(self) -> int:
        return self.work_row + max(k.n_rows for k in self.kinds) + max(self.rate_counts)

    @property
    def rates(self) -> dict[str, Rate]:
        return self.kinds[-1].rates | {"value_rate": self.settings.value_rate}

    def rate_table(self, rounds: range) -> Array:
        """Return an array [visit count, rate], with the value rate and then each kind's rates."""
        own = rates_over("value_rate", self.settings.value_rate, rounds, 1.0)
        return np.column_stack([own, *(kind.rate_table(rounds) for kind in self.kinds)])

    def paged_rates(self, groups: Array, rounds: range) -> Array:
        """Return the rates that these rounds can need, as one row that serves them all.

        It starts with the place of each page in the rest, so it stays short however far apart
        the states' visit counts are.
        """
        rounds = shift_range(rounds, self.first_round)
        visits = groups[:, self.first_rows + VISITS].astype(np.int64).ravel()
        n_pages = ((rounds.stop - 1) >> PAGE_BITS) + 1
        opened, closed = (
            np.bincount(np.minimum(page, n_pages), minlength=n_pages + 1)
            for page in (visits >> PAGE_BITS, ((visits + len(rounds) - 1) >> PAGE_BITS) + 1)
        )
        is_needed = (opened - closed).cumsum()[:n_pages] > 0
        edges = np.flatnonzero(np.diff(is_needed, prepend=False, append=False)) * PAGE
        # A user's function is never asked about a round that the match does not have.
        spans = np.minimum(edges, rounds.stop).reshape(-1, 2).tolist()
        places = n_pages + (is_needed.cumsum() - 1) * PAGE * (1 + sum(self.rate_counts))
        parts = [self.rate_table(range(*span)).ravel() for span in spans]
        return np.concatenate([places.view(np.float64), *parts])[None]

    def rows_by_kind(self) -> list[tuple[LearnerSpec, Any, Any]]:
        """List each kind, its states, and their learners' rows as [state, row]."""
        states = (np.flatnonzero(self.kind_of == k) for k in range(len(self.kinds)))
        return [
            (kind, some, self.first_rows[some, None] + np.arange(kind.n_rows))
            for kind, some in zip(self.kinds, states, strict=True)
        ]

    def check(self, groups: Array, runs: int | range, who: str) -> None:
        """Raise a fault as `LearnerSpec.check` does. A copy's rounds are its state's visits."""
        if not self.kinds[0].checked:
            return
        for kind, states, rows in self.rows_by_kind():
            for at in np.flatnonzero((groups[:, rows[:, kind.fault_row]] < 0).any(axis=(0, 2))):
                kind.check(groups[:, rows[at]], runs, f"the copy of {who} for state {states[at]}")

    def enter(self, groups: Array) -> None:
        """Take up the action that each lane's copy for its STATE has drawn."""
        words = groups.view(np.int64)
        words[:, ACTED_IN] = words[:, STATE]
        rows = self.first_rows[words[:, STATE]]
        words[:, ACTION] = words[np.arange(len(groups))[:, None], rows, np.arange(WIDTH)]
