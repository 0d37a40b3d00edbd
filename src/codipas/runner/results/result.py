"""The records of a match."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._common.atomic import PathLike
from codipas._common.checks import Array
from codipas._common.reports import Destination
from codipas._common.state import Stateful
from codipas.games.cells import ROLES

from . import result_file, tables
from .player import PlayerResult, from_the_start, gaps, players_of, seated, tables_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Stateful):
    """K records of each run of a match.

    Attributes:
        game: The `Game` or `MarkovGame` that was played.
        rounds: (K,). The rounds played before each record, from 0 to the last.
        seed: The seed given, or the one drawn. None if nothing was random.
        first_run: Row i holds run `first_run + i`, which `play(..., seed=seed, run=...)` replays.
        visits: (runs, K, states). The rounds played in each state of a Markov game; or None.
    """

    game: Any
    rounds: NDArray[np.int64]
    attacker: PlayerResult
    defender: PlayerResult
    seed: int | None
    first_run: int = 0
    visits: Array | None = None
    _DERIVED_ATTRIBUTES = ("_state_gaps",)

    def __post_init__(self) -> None:
        for side, role in enumerate(ROLES):
            object.__setattr__(self, role, seated(getattr(self, role), self.game, side))

    @property
    def runs(self) -> int:
        """How many runs it holds."""
        return len(self.attacker.strategy)

    @cached_property
    def exploitability(self) -> Array:
        """(runs, K). What both sides would gain by a best reply, summed, in payoff units.

        In a Markov game it is of the discounted total from the start.
        """
        return from_the_start(self.game, self._state_gaps)

    @cached_property
    def average_exploitability(self) -> Array:
        """(runs, K). The same for the two average strategies."""
        return from_the_start(self.game, self._gaps_of("average_strategy"))

    @property
    def state_exploitability(self) -> Array | None:
        """(runs, K, states). `exploitability` from each state of a Markov game; otherwise None."""
        return None if self.visits is None else self._state_gaps

    @cached_property
    def _state_gaps(self) -> Array:
        return self._gaps_of("strategy")

    def _gaps_of(self, table: str) -> Array:
        f, g = (tables_of(player)[table] for player in players_of(self))
        return gaps(self.game, f, g)

    def save(self, path: PathLike) -> None:
        """Write one .npz file, with no pickle in it, to exactly this path."""
        result_file.save(self, path)

    @staticmethod
    def load(path: PathLike) -> "Result":
        """Read a file that `save` wrote, in this release or an earlier one."""
        return Result(**result_file.read_fields(path))

    def to_csv(self, path: Destination) -> None:
        """Write the table of `to_dataframe` to a path or an open file."""
        tables.write_csv(self, path)

    def to_dataframe(self) -> Any:
        """A tidy pandas table, with columns run, round, player, quantity, action, label, value.

        A Markov game's has a state column too.
        """
        return tables.dataframe(self)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.attacker.name} against {self.defender.name} on {self.game.name!r}: "
            f"runs={self.runs}, rounds={self.rounds[-1]}, seed={self.seed}>"
        )

    def _repr_html_(self) -> str:
        return tables.html(tables.last_record(self))
