"""The columns of the one array [run, record, column] that `play` and the engine both fill."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas.games.cells import cells_of
from codipas.games.seats import AnyGame

Rounds: TypeAlias = NDArray[np.int64]  # the round of each record

# The means that a record holds of a player's payoffs: per round as received, per round as expected,
# and the discounted total of expected payoffs per finished episode, or NaN until there is one.
RECEIVED, EXPECTED, PER_EPISODE = range(3)
# A player's tables, each with a column per state and action. A state's average and frequencies are
# over its own visits, and are its first strategy before any. An action that a state lacks has 0, or
# NaN as an estimate. In a Markov game the last two follow, with a column per state; a player that
# keeps no values has NaN.
STRATEGY, AVERAGE, FREQUENCIES, ESTIMATES, VALUES, VISITS = range(6)
FIRST_PLAYER = 2


@dataclass(frozen=True)
class RecordLayout:
    """A record has the attacker's two means, each player's tables, and the defender's means.

    Attributes:
        means: Each (player, mean) that is recorded, in order. A mirrored payoff's means per round
            are derived from the attacker's, and are not recorded.
    """

    n_states: int
    n_actions: tuple[int, int]
    has_estimates: tuple[bool, bool]
    has_values: bool
    means: tuple[tuple[int, int], ...]

    def sizes(self, side: int) -> list[int]:
        """Count the columns of each of a player's tables."""
        size = self.n_states * self.n_actions[side]
        estimates = size if self.has_estimates[side] else 0
        values = self.n_states if self.has_values else 0
        return [size, size, size, estimates, values, values]

    def first(self, side: int) -> int:
        """Find the first column of the attacker (0), the defender (1) or what follows (2)."""
        return FIRST_PLAYER + sum(sum(self.sizes(s)) for s in range(side))

    @property
    def width(self) -> int:
        return self.first(2) + len(self.means) - FIRST_PLAYER

    def player_columns(self, side: int) -> slice:
        return slice(self.first(side), self.first(side + 1))

    def columns(self, side: int, table: int) -> slice:
        start = self.first(side) + sum(self.sizes(side)[:table])
        return slice(start, start + self.sizes(side)[table])

    def table(self, records: Array, side: int, table: int) -> Array:
        """View one of a player's tables as [..., state, action]."""
        columns = records[..., self.columns(side, table)]
        return columns.reshape(*records.shape[:-1], self.n_states, -1)

    def mean_column(self, side: int, mean: int) -> int:
        place = self.means.index((side, mean))
        return place if place < FIRST_PLAYER else self.first(2) + place - FIRST_PLAYER

    def check_fits(self, runs: int, records: int, working: int = 0) -> None:
        # A few more columns are derived: payoffs, regrets, guarantees and exploitabilities.
        check_memory(runs, records, self.width + 5 + 3 * self.sizes(0)[VALUES], working)


def layout_of(game: AnyGame, players: Sequence[Any]) -> RecordLayout:
    """Lay out a match's records. Of the players, only `has_estimates` is read."""
    cells = cells_of(game)
    has_episodes = cells.transitions is not None
    kinds = RECEIVED, PER_EPISODE if has_episodes else EXPECTED
    means = tuple(
        (side, kind)
        for side in (0, 1)
        for kind in kinds
        if side < len(cells.laws) or kind == PER_EPISODE
    )
    has_estimates = players[0].has_estimates, players[1].has_estimates
    return RecordLayout(cells.n_states, cells.shape, has_estimates, has_episodes, means)


def check_memory(runs: int, records: int, columns: int, working: int = 0) -> None:
    needed = 8 * runs * (records * columns + working)
    if needed > 2**24 and needed > 0.8 * (limit := checks.get_memory_limit()):
        may_fit = 8 * (min(records, 2) * columns + working) <= 0.8 * limit
        remedy = "lower runs or records" if may_fit else "the game is too large for even one run"
        raise ValueError(
            f"runs={runs:,} with records={records:,} needs {needed / 1e9:,.1f} GB, too much for "
            f"the {limit / 1e9:,.1f} GB of memory here; {remedy}"
        )
