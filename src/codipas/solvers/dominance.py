"""What each side prefers, and the actions that another action beats."""

import numpy as np

from codipas._common.checks import Array
from codipas.games.chains import Indices
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.scales import with_ties

from .minimax import Pair


@interruptible
def preferences(game: Game) -> Pair:
    """Read both sides' payoffs [row, column] as every solver does, with rounding taken as ties.

    A constant sum is left out of the defender's, as it would round them.
    """
    attackers = with_ties(game.matrix)
    return attackers, with_ties(game.defender_matrix) if game.constant is None else -attackers


def as_leader(side: int, attackers: Array, defenders: Array) -> Pair:
    """One side's payoffs and then the other's, with that side's actions as the rows of both."""
    return (defenders.T, attackers.T) if side else (attackers, defenders)


def dominated(payoffs: Array, *, strictly: bool = False) -> dict[int, int]:
    """For each row that another beats, find an unbeaten row that does.

    A row beats another if it never earns less and sometimes more; or `strictly`, always more.
    """
    beaten: dict[int, int] = {}
    unbeaten = np.empty(0, dtype=np.intp)
    # In this order a row comes after all that beat it, and most rivals fail in the first columns.
    for row in np.lexsort(-payoffs.T[::-1]).tolist():
        rivals, start = unbeaten, 0
        while len(rivals) and start < payoffs.shape[1]:
            part = slice(start, start := 2 * start + 8)
            margins = payoffs[rivals, part] - payoffs[row, part]
            rivals = rivals[(margins > 0 if strictly else margins >= 0).all(axis=1)]
        rivals = rivals[(payoffs[rivals] > payoffs[row]).any(axis=1)]
        if len(rivals):
            beaten[row] = int(rivals[0])
        else:
            unbeaten = np.append(unbeaten, row)
    return dict(sorted(beaten.items()))


def survivors(attackers: Array, defenders: Array) -> tuple[Indices, Indices]:
    """Find the rows and columns left once strictly beaten ones are struck out, again and again.

    No equilibrium plays any other.
    """
    rows, columns = map(np.arange, attackers.shape)
    while True:
        cells = np.ix_(rows, columns)
        out = [list(dominated(x, strictly=True)) for x in (attackers[cells], defenders[cells].T)]
        if not any(out):
            return rows, columns
        rows, columns = np.delete(rows, out[0]), np.delete(columns, out[1])
