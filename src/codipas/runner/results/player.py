"""One player's part of a result, and what its strategies guarantee.

Strategies are arrays [run, record, state, action], and the figures are [run, record, state].

Users name a player by its role, and get no state axis in a matrix game. The inner code reads every
kind of game alike, through `players_of(result)[side]` and `tables_of(player)`.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from codipas._common.checks import Array
from codipas._common.state import Stateful
from codipas.games import decisions
from codipas.games.cells import cells_of
from codipas.games.game import forgone
from codipas.games.seats import AnyGame


def batches(records: Array) -> Iterator[slice]:
    """Slice the runs finely enough to keep temporary arrays in the cache."""
    size = max(1, 2**16 // records[0].size)
    return (slice(first, first + size) for first in range(0, len(records), size))


def guarantees(game: AnyGame, side: int, strategies: Array) -> Array:
    """Find a side's own payoff against the replies that hurt it most."""
    cells = cells_of(game)
    if cells.transitions is not None:
        return decisions.guarantees(cells, side, strategies)
    matrix = cells.matrices(side)[0]
    own_first = matrix.T if side else matrix
    least = [(strategies[runs, :, 0] @ own_first).min(axis=-1) for runs in batches(strategies)]
    return np.concatenate(least)[:, :, None]


def gaps(game: AnyGame, f: Array, g: Array) -> Array:
    """Find what both sides would gain by a best reply, summed."""
    cells = cells_of(game)
    if cells.transitions is not None:
        return decisions.gaps(cells, f, g)
    wider = max(f, g, key=np.size)
    found = [game.exploitability(f[runs, :, 0], g[runs, :, 0]) for runs in batches(wider)]
    return np.concatenate(found)[:, :, None]


def gains(game: AnyGame, side: int, own: Array, other: Array) -> Array:
    """Find what one side would gain by a best reply, in its own payoffs."""
    cells = cells_of(game)
    if cells.transitions is not None:
        return decisions.gains(cells, side, own, other)
    matrix = cells.matrices(side)[0]
    return np.asarray(forgone(own, other @ (matrix if side else matrix.T)))


def from_the_start(game: AnyGame, figures: Array) -> Array:
    """Average over the first states, which is valid since one reply is the best from them all."""
    start = cells_of(game).start
    return figures[:, :, 0] if len(start) == 1 else figures @ start


# The fields that hold records, by what else they run over. Files keep them in this order.
PER_ACTION = ("strategy", "average_strategy", "frequencies", "estimates")
PER_PLAYER = ("mean_payoff", "regret", "episode_total")
RECORDED = (*PER_ACTION, *PER_PLAYER, "values")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlayerResult(Stateful):
    """One player's records. Record k describes it after `rounds[k]` rounds.

    In a Markov game, "actions" below stands for (states, actions), and each state counts only
    the rounds played in it. An action that a state lacks has 0, or NaN as its estimate.

    Attributes:
        name: The agent, with the settings that differ from its defaults.
        settings: All its settings, as JSON values.
        strategy: (runs, K, actions). The distribution that its next action is drawn from.
        average_strategy: (runs, K, actions). The mean of the distributions played so far.
        frequencies: (runs, K, actions). The share of the rounds so far that each action got.
        estimates: (runs, K, actions), or None if it keeps none.
        mean_payoff: (runs, K). The mean of the payoffs it has received.
        regret: (runs, K). What its best fixed action would have earned against the actions that
            it met, less what its own actions earned: in total, and both by the expected matrix.
            None in a Markov game, where another action would have led to other states.
        values: (runs, K, states). What it takes each state of a Markov game to be worth, or None.
        episode_total: (runs, K). In a Markov game, its mean discounted total over the episodes
            that have terminated or been truncated, by the expected payoffs. NaN until there is one.
        from_frequencies: True if the agent has no `strategy`, so that both strategies here are
            its action frequencies, and it has no guarantees.

    At round 0 the average and the frequencies are the first strategy, and the payoff is 0.
    """

    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    strategy: Array
    average_strategy: Array
    frequencies: Array
    estimates: Array | None
    mean_payoff: Array
    regret: Any
    values: Array | None = None
    episode_total: Array | None = None
    from_frequencies: bool = False
    _seated_at: tuple[AnyGame, int] | None = None  # its game and its side
    _STORED_ATTRIBUTES: ClassVar = {"game_and_player": "_seated_at"}
    _DERIVED_ATTRIBUTES = ("_state_guarantees",)

    @cached_property
    def guarantee(self) -> Array | None:
        """(runs, K). The least that `strategy` earns on average, whatever the other side does.

        It is in this player's own payoff: in a Markov game, the discounted total from the start.
        It is None if `from_frequencies`: the agent may react to its payoffs, so its frequencies
        against one opponent do not bound its payoff against another.
        """
        if self.from_frequencies:
            return None
        return from_the_start(self._seat[0], self._state_guarantees)

    @cached_property
    def average_guarantee(self) -> Array | None:
        """(runs, K). The same for `average_strategy`."""
        if self.from_frequencies:
            return None
        found = guarantees(*self._seat, tables_of(self)["average_strategy"])
        return from_the_start(self._seat[0], found)

    @property
    def state_guarantee(self) -> Array | None:
        """(runs, K, states). `guarantee` from each state of a Markov game; otherwise None."""
        has_guarantee = self.strategy.ndim == 4 and not self.from_frequencies
        return self._state_guarantees if has_guarantee else None

    @cached_property
    def _state_guarantees(self) -> Array:
        return guarantees(*self._seat, tables_of(self)["strategy"])

    @property
    def _seat(self) -> tuple[AnyGame, int]:
        if self._seated_at is None:
            raise ValueError("a guarantee needs a game: put this player in a Result first")
        return self._seated_at

    def __repr__(self) -> str:
        axes = "states, actions" if self.strategy.ndim == 4 else "actions"
        return f"<PlayerResult of {self.name}: (runs, records, {axes}) = {self.strategy.shape}>"


def seated(player: PlayerResult, game: AnyGame, side: int) -> PlayerResult:
    """Make a copy that knows its game and side, and has nothing worked out for any other."""
    return dataclasses.replace(player, _seated_at=(game, side))


def players_of(result: Any) -> tuple[PlayerResult, PlayerResult]:
    return result.attacker, result.defender


def tables_of(player: PlayerResult) -> dict[str, Array]:
    """View each `PER_ACTION` field that a player has as [run, record, state, action]."""
    tables = arrays_of(player, PER_ACTION)
    return {name: table if table.ndim == 4 else table[:, :, None] for name, table in tables.items()}


def arrays_of(owner: Any, names: Iterable[str]) -> dict[str, Array]:
    """Get these fields of a result or a player, but for those that its kind of game lacks."""
    return {name: array for name in names if (array := getattr(owner, name)) is not None}
