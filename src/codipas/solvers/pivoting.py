"""Simplex pivoting: exact in integers, and in floating point for compiled code.

A table has a row for each basic variable and a column for each other, and then the right side.
"""

import copy
import math
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas.games.chains import Indices
from codipas.games.scales import as_fractions

Whole: TypeAlias = NDArray[Any]  # of Python's integers

# The work that one tableau may do, in products of 30-bit words: several seconds' worth.
MOST_WORK = 2e9


class TooMuchWorkError(Exception):
    """The numbers have grown too long, or the pivots too many."""


def whole_numbers(matrix: Array) -> tuple[Whole, Fraction]:
    """Return the payoffs, as they were meant, in multiples of one unit; and that unit."""
    levels, places = np.unique(matrix, return_inverse=True)
    meant = as_fractions(levels)
    unit = Fraction(
        math.gcd(*(x.numerator for x in meant)) or 1, math.lcm(*(x.denominator for x in meant))
    )
    multiples = np.array([int(x / unit) for x in meant], dtype=object)
    return multiples[places].reshape(matrix.shape), unit


def chances(weights: Whole) -> Array:
    """Turn weights into a strategy. Each chance is the float nearest to its share."""
    return np.array(weights / weights.sum(), dtype=np.float64)


class Tableau:
    """A vertex of {x ≥ 0: A x ≤ b}, where b ≥ 0. It starts at x = 0.

    Variables are numbered: first the slack of each row, and then x. The table has a row for each
    basic variable and a column for each other; then b; and below, the objective. All of it is to
    be divided by `scale`. Ties are broken as if b were perturbed by (δ, δ², …), so that no
    sequence of pivots can cycle.
    """

    def __init__(self, matrix: Whole, bounds: Any = 1, objective: Any = 1) -> None:
        rows, columns = matrix.shape
        self.table: Whole = np.zeros((rows + 1, columns + 1), dtype=object)
        self.table[:-1, :-1], self.table[:-1, -1], self.table[-1, :-1] = matrix, bounds, -objective
        self.basic, self.others = list(range(rows)), list(range(rows, rows + columns))
        self.scale, self.work = 1, 0

    def leaving_row(self, column: int) -> int:
        """Find the row that first stops the column's variable from growing. There must be one."""
        rates = self.table[:-1, column].tolist()
        rows = least_ratios([i for i, x in enumerate(rates) if x > 0], self.table[:, -1], rates)
        for slack in range(len(rates)):
            if len(rows) == 1:
                break
            if slack in self.others:
                rows = least_ratios(rows, self.table[:, self.others.index(slack)], rates)
            else:
                rows = [i for i in rows if self.basic[i] != slack]
        return rows[0]

    def pivoted(self, row: int, column: int) -> "Tableau":
        """Make the tableau with a row's variable exchanged for a column's."""
        old, new = self.table, copy.copy(self)
        new.scale = old[row, column]
        new.work += old.size * (30 + (new.scale.bit_length() // 30) ** 2)
        if new.work > MOST_WORK:
            raise TooMuchWorkError
        new.table = (old * new.scale - old[:, column, None] * old[row]) // self.scale
        new.table[row], new.table[:, column] = old[row], -old[:, column]
        new.table[row, column] = self.scale
        new.basic, new.others = self.basic.copy(), self.others.copy()
        new.basic[row], new.others[column] = self.others[column], self.basic[row]
        return new

    def maximised(self) -> "Tableau":
        """Run the simplex method. The objective must be bounded."""
        at = self
        while at.table[-1, column := int(at.table[-1, :-1].argmin())] < 0:
            at = at.pivoted(at.leaving_row(column), column)
        return at

    def point(self) -> Whole:
        """Return x, times `scale`."""
        return self._by_variable(self.basic, self.table[:-1, -1])[len(self.basic) :]

    def multipliers(self) -> Whole:
        """Return the multipliers of the rows of A, times `scale`."""
        return self._by_variable(self.others, self.table[-1, :-1])[: len(self.basic)]

    def _by_variable(self, variables: list[int], values: Whole) -> Whole:
        found = np.zeros(len(self.basic) + len(self.others), dtype=object)
        found[variables] = values
        return found


def least_ratios(rows: list[int], tops: Whole, bottoms: list[int]) -> list[int]:
    best = rows[:1]
    for row in rows[1:]:
        excess = tops[row] * bottoms[best[0]] - tops[best[0]] * bottoms[row]
        if excess <= 0:
            best = [row] if excess else [*best, row]
    return best


def positive(matrix: Whole) -> Whole:
    """Shift the payoffs so that all are above 0."""
    shifted: Whole = matrix - matrix.min() + 1
    return shifted


def expected(matrix: Whole, unit: Fraction, rows: Whole, columns: Whole) -> Fraction:
    """Find the payoff of two strategies that are given as weights."""
    return unit * Fraction(rows @ matrix @ columns, rows.sum() * columns.sum())


LEAST_PIVOT, LEAST_GAIN, SLACK = 1e-12, 1e-12, 1e-12


def pivot(table: Array, rows: int, columns: int, row: int, column: int) -> None:
    """Exchange a row's variable with a column's, in the table's first `rows` and `columns`."""
    source = table[row]
    inverse, source[column] = 1 / source[column], 1.0
    for j in range(columns):
        source[j] *= inverse
    for i in range(rows):
        target, factor = table[i], table[i, column]
        if i != row and factor != 0:
            target[column] = 0.0
            for j in range(columns):
                target[j] -= factor * source[j]


def leaving_row(table: Array, rows: int, column: int, side: int) -> int:
    """Find the row that first stops the column's variable from growing, or −1.

    Of rows that tie but for rounding it is the one with the largest entry, as Harris proposed,
    since dividing by a small one would magnify that rounding.
    """
    row, reach, largest = -1, np.inf, LEAST_PIVOT
    for i in range(rows):
        room = max(table[i, side], 0.0) + SLACK
        if table[i, column] > LEAST_PIVOT and room < reach * table[i, column]:
            reach = room / table[i, column]
    for i in range(rows):
        if table[i, column] > largest and table[i, side] <= reach * table[i, column]:
            row, largest = i, table[i, column]
    return row


def solve_small(matrix: Array, f: Array, g: Array, table: Array, labels: Indices) -> None:
    """Fill f and g with optimal strategies for the top left of `matrix`, of spread about 1."""
    m, n = len(f), len(g)
    f.fill(0.0)
    g.fill(0.0)
    low, high, safest_row, safest_column = -np.inf, np.inf, 0, 0
    for i in range(m):
        worst = np.inf
        for j in range(n):
            worst = min(worst, matrix[i, j])
        if worst > low:
            low, safest_row = worst, i
    for j in range(n):
        worst = -np.inf
        for i in range(m):
            worst = max(worst, matrix[i, j])
        if worst < high:
            high, safest_column = worst, j
    if high - low <= SLACK:
        f[safest_row] = g[safest_column] = 1.0
        return
    # Maximise Σy subject to M y ≤ 1, in units that put the value between 1 and 2. They come from
    # what each side can make sure of, so an action with a huge penalty costs no digits.
    for i in range(m + 1):
        for j in range(n):
            table[i, j] = 1 + (matrix[i, j] - low) / (high - low + 1) if i < m else -1.0
        table[i, n] = i < m
    for k in range(m + n):
        labels[k] = k
    for _ in range(20 * (m + n)):
        column = 0
        for j in range(n):
            column = j if table[m, j] < table[m, column] else column
        row = leaving_row(table, m, column, n)
        if table[m, column] > -LEAST_GAIN or row < 0:
            break
        pivot(table, m + 1, n + 1, row, column)
        labels[row], labels[m + column] = labels[m + column], labels[row]
    for i in range(m):
        if labels[i] >= m:
            g[labels[i] - m] = max(table[i, n], 0.0)
    for j in range(n):
        if labels[m + j] < m:
            f[labels[m + j]] = max(table[m, j], 0.0)
    normalise(f)
    normalise(g)


def normalise(weights: Array) -> None:
    total = 0.0
    for k in range(len(weights)):
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total
