"""Nash equilibria: pairs of strategies from which neither player gains by deviating alone."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from math import comb
from operator import and_
from typing import Any, overload

import numpy as np

from codipas._common.checks import Array
from codipas._common.progress import Progress, reporting
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.markov import MarkovGame
from codipas.games.scales import TOLERANCE, origin_of, payoff_bounds, spread
from codipas.io.loading import GameLike, load_game, matrix_game

from . import lemke_howson, pivoting
from .barrier import follow_barrier_path
from .dominance import preferences, survivors
from .equilibrium import (
    Equilibria,
    Equilibrium,
    MarkovEquilibrium,
    equilibrium_of,
    markov_equilibrium_of,
)
from .minimax import Pair, pure
from .pivoting import Tableau, Whole, positive
from .saddle import saddle_point

# Every extreme Nash equilibrium, by pairing the vertices of two polytopes.
#
# With positive payoffs A and B, the polytopes are {f ≥ 0: Bᵀf ≤ 1} and {g ≥ 0: A g ≤ 1}. A vertex
# has an action's *label* if it does not play that action, or if that action is a best reply to it.
# Two vertices other than 0 are an equilibrium, once scaled to sum to 1, if they have every label.


def extreme_pairs(attackers: Whole, defenders: Whole) -> Iterator[tuple[Whole, Whole]]:
    """Yield both players' weights in each extreme equilibrium. The matrices are [row, column]."""
    rows, columns = attackers.shape
    if rows > columns:
        yield from ((f, g) for g, f in extreme_pairs(defenders.T, attackers.T))
        return
    firsts = vertices(positive(defenders).T)
    # The second polytope has more dimensions. A column that is never a best reply need not be one.
    used = [j for j in range(columns) if any(j in replies for replies in firsts)]
    seconds = list(vertices(positive(attackers)[:, used]).items())
    # For each label, the second vertices that have it, as the bits of one number.
    best_for = [bits([i in zeros for zeros, _ in seconds]) for i in range(rows)]
    unplayed = {j: bits([not g[k] for _, g in seconds]) for k, j in enumerate(used)}
    for zeros, f in firsts.items():
        needed = [best_for[i] for i in range(rows) if f[i]]
        partners = reduce(and_, needed + [unplayed[j] for j in used if j not in zeros])
        while partners:
            partner, g = partners.bit_length() - 1, np.zeros(columns, dtype=object)
            g[used] = seconds[partner][1]
            partners ^= 1 << partner
            yield f, g


def bits(flags: list[bool]) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def vertices(matrix: Whole) -> dict[frozenset[int], Whole]:
    """Find each vertex of {x ≥ 0: M x ≤ 1} but 0, keyed by the variables that are 0 there."""
    start = Tableau(matrix)
    found, waiting = {}, [(start, first := sum(1 << k for k in start.basic))]
    seen = {first}
    while waiting:
        at, basis = waiting.pop()
        at.work = 0  # `most_work` has bounded the whole search beforehand.
        if (point := at.point()).any():
            vanished = (k for k, x in zip(at.basic, at.table[:-1, -1], strict=True) if not x)
            found[frozenset((*at.others, *vanished))] = point
        for column, entering in enumerate(at.others):
            row = at.leaving_row(column)
            if (onward := basis ^ (1 << entering) ^ (1 << at.basic[row])) not in seen:
                seen.add(onward)
                waiting.append((at.pivoted(row, column), onward))
    return found


def most_work(rows: int, columns: int) -> int:
    """Count the entries of all the tableaux that a search may visit, by the upper bound theorem."""

    def most_vertices(dimension: int, others: int) -> int:
        return comb(others + dimension // 2, others) + comb(others + (dimension - 1) // 2, others)

    return (most_vertices(rows, columns) + most_vertices(columns, rows)) * rows * columns


NASH = "Nash equilibrium"
MOST_WORK = most_work(13, 13)
# In `BarrierSystem`'s count of operations, this is about a minute.
MOST_MARKOV_WORK = 5e10
# Up to this many cells, exact arithmetic is quicker than loading compiled code.
SMALL = 150


def nash_equilibria(game: GameLike) -> list[Equilibrium]:
    """Every extreme Nash equilibrium, found in exact arithmetic; the purest come first.

    Where payoffs tie there may be whole segments of equilibria, and these are their corners. The
    work grows exponentially, so a game beyond about 13×13 is refused. Strictly dominated actions
    do not count toward that size.

    >>> for found in nash_equilibria(Game([[4, 0], [3, 3]], defender_matrix=[[4, 3], [0, 3]])):
    ...     print(found.attacker, found.defender, found.payoffs)
    [1. 0.] [1. 0.] (4.0, 4.0)
    [0. 1.] [0. 1.] (3.0, 3.0)
    [0.75 0.25] [0.75 0.25] (3.0, 3.0)
    """
    game = matrix_game(game, "nash_equilibria", "use saddle_point or nash_equilibrium")
    payoffs = preferences(game)
    rows, columns = survivors(*payoffs)
    if is_too_large(len(rows), len(columns)):
        raise ValueError(
            f"{game.name!r} is too large to list every equilibrium: {len(rows)}×{len(columns)} "
            "without its dominated actions, and the limit is about 13×13; nash_equilibrium finds "
            "one at any size"
        )
    whole = WholeGame(game, payoffs, rows, columns)
    found = [whole.equilibrium(f, g) for f, g in extreme_pairs(*whole.matrices)]
    return Equilibria(sorted(found, key=purest_first))


def can_enumerate(game: Game) -> bool:
    """Say whether `nash_equilibria` takes a game of this size."""
    return not is_too_large(*map(len, survivors(*preferences(game))))


def is_too_large(rows: int, columns: int) -> bool:
    return rows * columns > 10_000 or most_work(rows, columns) > MOST_WORK


def purest_first(found: Equilibrium) -> list[float]:
    both = np.append(found.attacker, found.defender)
    return [int(np.count_nonzero(both)), *(-both).tolist()]


@overload
def nash_equilibrium(game: Game, *, progress: Progress = None) -> Equilibrium: ...
@overload
def nash_equilibrium(game: MarkovGame, *, progress: Progress = None) -> MarkovEquilibrium: ...
@overload
def nash_equilibrium(game: GameLike, *, progress: Progress = None) -> Any: ...
def nash_equilibrium(game: GameLike, *, progress: Progress = None) -> Any:
    """One Nash equilibrium of a game of any kind, always the same one.

    It is the saddle point if the sum is constant. In a matrix game it is a pure one if there is
    any, and no action in play falls short of a best reply by more than 1e-9 of that player's
    payoffs that matter.

    In a Markov game it is stationary: each side has a strategy for each state. No reply of any
    kind gains more than that share of the payoffs times the horizon. A game that takes more than
    about a minute's work is refused.

    Args:
        progress: As in `play`. Only a general-sum Markov game takes long enough to show any.

    >>> found = nash_equilibrium(Game([[2, 0], [0, 1]], defender_matrix=[[0, 1], [3, 0]]))
    >>> found.attacker, found.defender.round(3)
    (array([0.75, 0.25]), array([0.333, 0.667]))
    """
    game = load_game(game)
    if game.constant is not None:
        return saddle_point(game)
    if isinstance(game, MarkovGame):
        return stationary_equilibrium(game, progress)
    return find_matrix_equilibrium(game)


@interruptible
def find_matrix_equilibrium(game: Game) -> Equilibrium:
    # Making ties is slower than this search, and it removes no pure equilibrium.
    if found := pure_equilibrium(game, game.matrix, game.defender_matrix):
        return found
    a, b = preferences(game)
    has_new_ties = a is not game.matrix or b is not game.defender_matrix
    if has_new_ties and (found := pure_equilibrium(game, a, b)):
        return found
    if a.size > SMALL:
        sizes, first, second = [spread(a), spread(b)], a - origin_of(a), b - origin_of(b)
        for f, g in lemke_howson.rounded_ends(first, second, sizes):
            if is_best_reply(first, f, g, sizes[0]) and is_best_reply(second.T, g, f, sizes[1]):
                return equilibrium_of(game, f, g, NASH)
    with contextlib.suppress(pivoting.TooMuchWorkError):
        whole = WholeGame(game, (a, b), *survivors(a, b))
        return whole.equilibrium(*lemke_howson.exact_end(*whole.matrices))
    raise uncertified("Nash", game)


def pure_equilibrium(game: Game, a: Array, b: Array) -> Equilibrium | None:
    is_pure = (a == a.max(axis=0)) & (b == b.max(axis=1, keepdims=True))
    if not is_pure.any():
        return None
    row, column = divmod(int(is_pure.argmax()), a.shape[1])
    return equilibrium_of(game, pure(row, a.shape[0]), pure(column, a.shape[1]), NASH)


def stationary_equilibrium(
    game: MarkovGame, progress: Progress = None, limit: float = MOST_MARKOV_WORK
) -> MarkovEquilibrium:
    try:
        with reporting(progress, "Solving") as report:
            found = follow_barrier_path(game, limit, report)
    except pivoting.TooMuchWorkError:
        raise NoEquilibriumError(
            f"a Nash equilibrium of {game.name!r} takes too much work to find"
        ) from None
    if found is None:
        raise NoEquilibriumError(
            f"no Nash equilibrium of {game.name!r} could be certified in floating point"
        )
    gaps = found.gains[0] + found.gains[1]
    return markov_equilibrium_of(game, found.strategies, found.values, gaps, NASH)


class NoEquilibriumError(ValueError):
    """No equilibrium of a Markov game was found. A command can go on without one."""

    def __str__(self) -> str:
        return f"{self.args[0]}; use safest_strategy, which works at any size, or a simpler game"


def is_best_reply(payoffs: Array, own: Array, other: Array, size: float) -> bool:
    """Check that each row in play earns the most, within TOLERANCE of `size` even if rounded."""
    if not np.isfinite(own.sum() + other.sum()):
        return False
    low, high = payoff_bounds(payoffs, other)
    return bool(high.max() - low[own > 0].min() <= TOLERANCE * size + 1e-14 * abs(high.max()))


def uncertified(kind: str, game: Game) -> ValueError:
    return ValueError(
        f"no {kind} equilibrium of {game.name!r} could be certified: its payoffs differ too much "
        "in size for floating point, and it is too large for exact arithmetic; round the payoffs, "
        "or make the largest ones smaller"
    )


class WholeGame:
    """Some rows and columns of a game, in whole numbers."""

    def __init__(self, game: Game, payoffs: Pair, rows: Whole, columns: Whole) -> None:
        self.game, self.actions = game, (rows, columns)
        read = [pivoting.whole_numbers(own[np.ix_(rows, columns)]) for own in payoffs]
        self.matrices, self.units = (read[0][0], read[1][0]), (read[0][1], read[1][1])

    def equilibrium(self, f: Whole, g: Whole) -> Equilibrium:
        """Return the Nash equilibrium with these weights, once they are seen to be one."""
        for weights, earned in ((f, self.matrices[0] @ g), (g, f @ self.matrices[1])):
            if weights.min() < 0 or weights @ earned != weights.sum() * earned.max():
                raise ArithmeticError("an exact equilibrium failed its check")
        return self.outcome(f, g, NASH if self.game.constant is None else "saddle point")

    def outcome(self, f: Whole, g: Whole, name: str) -> Equilibrium:
        strategies = [np.zeros(n) for n in self.game.shape]
        for strategy, actions, weights in zip(strategies, self.actions, (f, g), strict=True):
            strategy[actions] = pivoting.chances(weights)
        payoffs = [
            pivoting.expected(*own, f, g) for own in zip(self.matrices, self.units, strict=True)
        ]
        payoffs[1] += Fraction(repr(self.game.constant or 0))
        return equilibrium_of(self.game, strategies[0], strategies[1], name, payoffs)
