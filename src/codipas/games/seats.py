"""What each player is told of a game, of any kind."""

from typing import TypeAlias

from numpy.random import SeedSequence

from codipas.agents import Seat

from .cells import cells_of
from .game import Game
from .markov import MarkovGame

AnyGame: TypeAlias = Game | MarkovGame


def seat_of(game: AnyGame, side: int, seed: SeedSequence | None = None) -> Seat:
    """The attacker's seat (0) or the defender's (1)."""
    cells = cells_of(game)
    common = cells.shape[side], cells.payoff_ranges[side], seed
    if cells.transitions is None:
        return Seat(*common)
    return Seat(
        *common,
        action_counts=tuple(cells.action_counts[side].tolist()),
        discount=cells.transitions.discount,
        horizon=cells.transitions.horizon,
        may_end=cells.transitions.can_terminate,
    )
