"""The saddle point of a matrix game, checked before it is returned."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from codipas._common.checks import Array
from codipas.games.interrupts import call_highs, interruptible
from codipas.games.scales import (
    TOLERANCE,
    equaliser,
    normalised,
    origin_of,
    payoff_bounds,
    scaled_copies,
    spread,
)

from . import pivoting

# The tightest feasibility tolerance that HiGHS accepts.
TIGHTEST = 1e-10
# Up to this many cells, exact arithmetic is quicker than a second linear programme.
SMALL = 150

Pair: TypeAlias = tuple[Array, Array]
Method: TypeAlias = Literal["highs-ds", "highs-ipm"]
# The interior-point method is as quick as the simplex on a large game, and more accurate.
METHODS: tuple[Method, ...] = ("highs-ipm", "highs-ds")


@interruptible
def solve(matrix: Array) -> tuple[Array, Array, float]:
    """Find optimal strategies f for the rows, which maximise, and g for the columns; and the value.

    The duality gap is within TOLERANCE of the payoffs' `spread`, or this raises `ValueError`.

    >>> solve(np.array([[5.0, 2.0], [1.0, 3.0]]))[:2]
    (array([0.4, 0.6]), array([0.2, 0.8]))
    """
    rows, columns = matrix.shape
    row, column = matrix.min(axis=1).argmax(), matrix.max(axis=0).argmin()
    if matrix[row].min() == matrix[:, column].max():
        return pure(row, rows), pure(column, columns), float(matrix[row, column])
    # Measuring from an ordinary entry keeps a large offset from costing digits.
    origin, size = origin_of(matrix), spread(matrix)
    shifted, least_gap, best = matrix - origin, np.inf, None
    for f, g in candidates(shifted, size):
        gap = payoff_bounds(shifted, g)[1].max() - payoff_bounds(shifted.T, f)[0].min()
        if gap < least_gap:
            least_gap, best = gap, (f, g, origin + float(f @ shifted @ g))
            if gap <= TOLERANCE * size + 1e-14 * abs(best[2] - origin):
                return best
    with contextlib.suppress(pivoting.TooMuchWorkError):
        return solve_exactly(matrix)
    if best is None or least_gap > TOLERANCE * min(
        np.ptp(matrix), max(size, abs(best[2] - origin))
    ):
        raise ValueError(
            f"no saddle point of this {rows}×{columns} game could be certified: the duality gap "
            f"must be at most {TOLERANCE * size:.3g}, got {least_gap:.3g}; round the payoffs, make "
            "the largest ones smaller, or remove their actions"
        )
    return best


def pure(action: int | np.integer[Any], n_actions: int) -> Array:
    """Return the strategy that always plays one action."""
    return np.where(np.arange(n_actions) == action, 1.0, 0.0)


def solve_exactly(matrix: Array) -> tuple[Array, Array, float]:
    whole, unit = pivoting.whole_numbers(matrix)
    best = pivoting.Tableau(pivoting.positive(whole)).maximised()
    f, g = best.multipliers(), best.point()
    if (f @ whole).min() * g.sum() != (whole @ g).max() * f.sum():
        raise ArithmeticError("the exact saddle point failed its check")
    return pivoting.chances(f), pivoting.chances(g), float(pivoting.expected(whole, unit, f, g))


def candidates(matrix: Array, size: float) -> Iterator[Pair]:
    """Yield strategies that may be optimal, cheapest first. The first pair saves loading SciPy."""
    if len(matrix) == matrix.shape[1]:
        yield from equalisers(matrix, np.ones(len(matrix)), np.ones(len(matrix)))
    # One programme nearly always does. Where ties are broken in the ninth digit, it can stall or
    # miss, and the other method or the other player's programme does not.
    for is_turned in (False, True):
        for method in METHODS:
            for scaled in scaled_copies(matrix, size):
                # Maximise Σy subject to (M + 1) y ≤ 1. Then g ∝ y, and f ∝ the rows' multipliers.
                limits = (1 - scaled.T if is_turned else scaled) + 1
                for pair in maximise(np.ones(limits.shape[1]), limits, 1.0, method):
                    f, g = map(normalised, pair if is_turned else pair[::-1])
                    yield from equalisers(matrix, f, g)
                    yield f, g
                if matrix.size <= SMALL:
                    return


def equalisers(matrix: Array, f: Array, g: Array) -> Iterator[Pair]:
    """Yield the strategies on the same actions that leave the other side indifferent, if any."""
    rows, columns = np.flatnonzero(f), np.flatnonzero(g)
    if len(rows) == len(columns) > 0:
        yield equaliser(matrix.T, columns, rows), equaliser(matrix, rows, columns)


def maximise(gains: Array, matrix: Array, bounds: Any, method: Method) -> Iterator[Pair]:
    """Yield the x ≥ 0 with M x ≤ bounds that gains most, and its multipliers, if HiGHS finds it."""
    from scipy.optimize import linprog

    solve_program = partial(
        linprog,
        c=-gains,
        A_ub=matrix,
        b_ub=np.broadcast_to(bounds, len(matrix)),
        method=method,
        options={
            "presolve": False,
            "maxiter": 1000 + 100 * sum(matrix.shape),
            "primal_feasibility_tolerance": TIGHTEST,
            "dual_feasibility_tolerance": TIGHTEST,
        },
    )
    found = call_highs(solve_program, matrix.size)
    if found.x is not None and found.success:
        yield found.x, -found.ineqlin.marginals
