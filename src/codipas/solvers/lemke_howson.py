"""One Nash equilibrium, by Lemke and Howson's path through the polytopes of `nash`.

The path starts at (0, 0), gives up one label, and pivots in each polytope by turns until that
label is back. Its length varies enormously with the label, so every label gets a short try
before any gets a long one.
"""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lazy_jit import lazy_jit
from codipas.games.chains import Indices
from codipas.games.scales import equaliser, scaled_copies

from .minimax import Pair
from .pivoting import Tableau, Whole, leaving_row, positive

FIRST_PIVOTS, GROWTH = 64, 4
# The bounds are moved by up to this much, to break ties. Each end of a path is solved afresh.
PERTURBATIONS = 1e-8, 1e-11
MOST_ENDS = 12
ARRIVED, UNDER_WAY, LOST = range(3)


class Polytope(NamedTuple):
    """A vertex of {x ≥ 0: M x ≤ bounds}. Its variables are the constraints' slacks, and then x.

    Few actions are in play along most paths, so the inverse of the basis is the identity but for
    the few columns of the tight constraints. A pivot updates only those, and not a whole tableau.

    Attributes:
        columns: M, by columns.
        table: The columns of that inverse; then the basic variables' values; then working space.
        is_kept: Which of these columns and values are in use.
        basic: The basic variable of each constraint.
    """

    columns: Array
    bounds: Array
    table: Array
    is_kept: NDArray[np.bool_]
    basic: Indices

    @staticmethod
    def of(columns: Array, bounds: Array) -> "Polytope":
        size = len(bounds)
        space = np.empty((size + 2, size)), np.empty(size + 1, bool), np.empty(size, np.int64)
        return Polytope(np.ascontiguousarray(columns), bounds, *space)

    def played(self) -> Indices:
        return self.basic[self.basic >= len(self.basic)] - len(self.basic)


def exact_end(attackers: Whole, defenders: Whole) -> tuple[Whole, Whole]:
    """Find both players' weights at the end of the first label's path."""
    rows, columns = attackers.shape
    sides = [Tableau(positive(defenders).T), Tableau(positive(attackers))]
    # A label is the number of its variable in the second tableau; the first counts from `rows`.
    shifts, label, side = (columns, 0), 0, 0
    while True:
        at = sides[side]
        column = at.others.index((label + shifts[side]) % (rows + columns))
        row = at.leaving_row(column)
        label = (at.basic[row] - shifts[side]) % (rows + columns)
        sides[side], side = at.pivoted(row, column), 1 - side
        if label == 0:
            return sides[0].point(), sides[1].point()


def rounded_ends(attackers: Array, defenders: Array, sizes: list[float]) -> Iterator[Pair]:
    """Yield strategies that are an equilibrium unless rounding has misled the path.

    `sizes` are the spreads of the two matrices.
    """
    firsts, seconds = (list(x) for x in map(scaled_copies, (attackers, defenders), sizes))
    for k in (0, -1) if len(firsts) > 1 or len(seconds) > 1 else (0,):
        for perturbation in PERTURBATIONS:
            for rows, columns in supports(firsts[k], seconds[k], perturbation):
                if len(rows) == len(columns) > 0:
                    yield equaliser(defenders.T, columns, rows), equaliser(attackers, rows, columns)


def supports(
    attackers: Array, defenders: Array, perturbation: float
) -> Iterator[tuple[Indices, Indices]]:
    """Yield the rows and the columns in play at the ends of the shortest paths."""
    rows, columns = attackers.shape
    bounds = 1 + perturbation * np.random.default_rng(0).random(rows + columns)
    first = Polytope.of(defenders + 1, bounds[rows:])
    second = Polytope.of(attackers.T + 1, bounds[:rows])
    untried, ends = list(range(rows + columns)), 0
    for attempt in count():
        for dropped in untried.copy():
            outcome = walk(first, second, dropped, FIRST_PIVOTS * GROWTH**attempt)
            if outcome == ARRIVED:
                yield first.played(), second.played()
            if outcome != UNDER_WAY:
                untried.remove(dropped)
                if (ends := ends + 1) == MOST_ENDS or not untried:
                    return


@lazy_jit
def walk(first: Polytope, second: Polytope, dropped: int, most: int) -> int:
    """Take at most `most` pivots from (0, 0). Labels are numbered as in `exact_end`."""
    rows, columns = len(second.basic), len(first.basic)
    go_to_origin(first)
    go_to_origin(second)
    label, is_first = dropped, dropped < rows
    for _ in range(most):
        polytope, shift = (first, columns) if is_first else (second, 0)
        leaving = enter(polytope, (label + shift) % (rows + columns))
        if leaving < 0:
            return LOST
        label, is_first = (leaving - shift) % (rows + columns), not is_first
        if label == dropped:
            return ARRIVED
    return UNDER_WAY


def go_to_origin(polytope: Polytope) -> None:
    size = len(polytope.basic)
    for k in range(size):
        polytope.table[size, k] = polytope.bounds[k]
        polytope.is_kept[k], polytope.basic[k] = False, k
    polytope.is_kept[size] = True


def enter(polytope: Polytope, variable: int) -> int:
    """Make a variable basic. Return the one that leaves, or −1 if nothing stops its growth."""
    columns, _, table, is_kept, basic = polytope
    size = len(basic)
    entering = table[size + 1]
    if variable < size:
        entering.fill(0.0)
        add_multiple(entering, 1.0, table[variable])
        is_kept[variable] = False
    else:
        given = columns[variable - size]
        for k in range(size):
            entering[k] = given[basic[k]] if basic[k] < size else 0.0
        for k in range(size):
            if is_kept[k]:
                add_multiple(entering, given[k], table[k])
    row = leaving_row(table.T, size, size + 1, size)
    if row < 0:
        return -1
    leaving, basic[row] = basic[row], variable
    if leaving < size:
        table[leaving].fill(0.0)
        table[leaving, row], is_kept[leaving] = 1.0, True
    inverse = 1 / entering[row]
    for k in range(size + 1):
        if is_kept[k]:
            factor = table[k, row] * inverse
            add_multiple(table[k], -factor, entering)
            table[k, row] = factor
    return int(leaving)


def add_multiple(target: Array, factor: float, source: Array) -> None:
    for k in range(len(target)):
        target[k] += factor * source[k]
