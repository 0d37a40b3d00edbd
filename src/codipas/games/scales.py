"""The scale of a game's payoffs, which sets the tolerances for rounding errors and ties.

People forbid an action by a huge penalty. A share of the whole range would then hide the game.

In floating point 0.1 + 0.2 exceeds 0.3. Taken at its word, that difference removes equilibria and
decides a follower's reply.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array

ROUNDING = float(np.finfo(np.float64).eps)
# A best reply may gain this share of the spread on an answer.
TOLERANCE = 1e-9
# A payoff that is this many spreads from the ordinary ones is huge.
HUGE = 1e3
# The share of a number that the rounding in a computation may amount to.
NOISE = 1e-12
MOST_REFINEMENTS = 6


def spread(payoffs: Array) -> float:
    """Find the range that the payoffs would have if their wide gaps were like their narrow ones.

    It is never above the true range, and it is 1 if all payoffs are equal.

    >>> spread(np.array([1.0, 2, 3, 4])), spread(np.array([1.0, 2, 3, -1e10]))
    (3.0, 4.0)
    """
    # With 0 among the levels, one small payoff between huge ones keeps its own size.
    levels = np.sort(np.append(payoffs, 0.0))
    gaps = np.diff(levels)
    gaps = gaps[gaps > 4 * ROUNDING * abs(levels[1:])]
    if not gaps.size:
        return 1.0
    narrow = np.partition(gaps, len(gaps) // 4)[len(gaps) // 4]
    return float(min(narrow * len(gaps), np.ptp(payoffs))) or 1.0


def size_of(payoffs: Array) -> float:
    """Return the payoffs' spread; but where all are equal, at most their own size."""
    return min(spread(payoffs), float(abs(payoffs).max())) or 1.0


def without_noise(values: Any, size: float) -> Any:
    """Set to 0 the values that are only rounding, beside payoffs of this size."""
    return np.where(np.abs(values) <= NOISE * size, 0.0, values)


def origin_of(payoffs: Array) -> float:
    """Pick an ordinary payoff to measure from, so that a large offset costs no digits.

    It is the one nearest to 0: no payoff more than doubles when it is taken away.
    """
    return float(payoffs.flat[abs(payoffs).argmin()])


def scaled_copies(matrix: Array, size: float) -> Iterator[Array]:
    """Map a matrix whose spread is `size` to [0, 1], since a solver's tolerances are absolute.

    If some payoffs are huge, a map that compresses them comes first. It nearly always has the same
    actions in play as the true game, and `equaliser` then finds their true weights.
    """
    shifted, limit = matrix - origin_of(matrix), HUGE * size
    if (far := abs(shifted)).max() > 10 * limit:
        compressed = limit * (1 + np.log(np.maximum(far, limit)) - np.log(limit))
        yield unit_range(np.sign(shifted) * np.minimum(far, compressed))
    yield unit_range(matrix)


def unit_range(matrix: Array) -> Array:
    scaled: Array = (matrix - matrix.min()) / (np.ptp(matrix) or 1.0)
    return scaled


def payoff_bounds(matrix: Array, strategy: Array) -> tuple[Array, Array]:
    """Bound what each row may earn against a mix of columns, given rounding."""
    payoffs, error = matrix @ strategy, 4 * ROUNDING * (abs(matrix) @ strategy)
    return payoffs - error, payoffs + error


def equaliser(matrix: Array, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Array:
    """Find the mix of `columns` that pays all `rows` alike, right to each row's own scale.

    Negative weights become 0, and all are NaN if there is no one such mix.
    """
    weights, part = np.zeros(matrix.shape[1]), matrix[np.ix_(rows, columns)]
    with np.errstate(all="ignore"):
        # Measuring from the mildest row keeps one row's huge payoffs out of the other equations.
        mildest = abs(part).max(axis=1).argmin()
        system = part - part[mildest]
        system[mildest] = 1.0
        goal, found = np.arange(len(part)) == mildest, np.full(len(part), 1 / len(part))
        try:
            for attempt in range(MOST_REFINEMENTS):
                # With each equation in units of its own terms, tiny weights keep their digits.
                terms, misses = abs(system) @ abs(found), goal - system @ found
                if attempt and (abs(misses) <= 2 * ROUNDING * terms).all():
                    break
                terms[terms == 0] = 1.0
                if abs(misses / terms).max() > 1e-6:
                    found[:], misses = 0.0, goal
                found += np.linalg.solve(system / terms[:, None], misses / terms)
        except np.linalg.LinAlgError:
            found[:] = np.nan
        weights[columns] = found
        return normalised(weights)


def normalised(weights: Array) -> Array:
    with np.errstate(all="ignore"):
        strategy: Array = weights.clip(0) / weights.clip(0).sum() + 0.0
    return strategy


# Payoffs that tie are at least this many times nearer to each other than to any other payoff.
ISOLATION = 1e3
# Ratios cannot tell what rounding left of a 0 from an ordinary payoff beside a huge penalty. So
# near 0, a difference above this is taken to be meant.
LARGEST_RESIDUE = 1e-6
LARGEST_DENOMINATOR = 10**7


def with_ties(payoffs: Array) -> Array:
    """Make payoffs equal where they differ only by rounding.

    Such a run of payoffs lies far from all others, and is no wider than NOISE of its own size or
    of the gap beside it. It takes the value of its shortest member, unless all look typed.

    >>> with_ties(np.array([0.1 + 0.2, 0.3, 0.1 + 0.2 - 0.3, -1e10])).tolist()
    [0.3, 0.3, 0.0, -10000000000.0]
    """
    levels = np.unique(np.append(payoffs, 0.0))
    if np.diff(levels).min(initial=np.inf) > NOISE * max(-levels[0], levels[-1]):
        return payoffs
    own_noise, any_noise = NOISE * abs(levels), min(NOISE * abs(levels).max(), LARGEST_RESIDUE)
    gaps = np.concatenate([[np.inf], np.diff(levels), [np.inf]])
    edges = np.flatnonzero(gaps > np.append(np.maximum(own_noise, any_noise), 0.0))
    starts, stops = edges[:-1], edges[1:]
    widths, beside = levels[stops - 1] - levels[starts], gaps[np.array([starts, stops])]
    noise = np.maximum(own_noise[starts], NOISE * np.nan_to_num(beside, posinf=0).max(axis=0))
    is_tie = (widths > 0) & (widths <= np.minimum(noise, beside.min(axis=0) / ISOLATION))
    if not is_tie.any():
        return payoffs
    meant = levels.copy()
    for start, stop in zip(starts[is_tie], stops[is_tie], strict=True):
        if not are_typed(run := levels[start:stop]):
            meant[start:stop] = min(run.tolist(), key=lambda level: len(repr(level)))
    return meant[np.searchsorted(levels, payoffs)]


def are_typed(levels: Array) -> bool:
    """Say whether all are whole numbers or short decimals, which rounding seldom produces."""
    return all(
        float(f"{x:.14g}") == x or (x.is_integer() and abs(x) < 2**53) for x in levels.tolist()
    )


def as_fractions(levels: Array) -> list[Fraction]:
    """Find the exact numbers that some sorted, distinct payoffs stand for.

    A mix of actions can tie too, as when three thirds are 1. So computed payoffs are put on an
    even grid if they all lie on one but for rounding, or if all do that are not huge. Any other
    payoff is the decimal that it prints as.
    """
    decimals = [Fraction(repr(x)) for x in levels.tolist()]
    if len(levels) < 3 or are_typed(levels):
        return decimals
    size = spread(levels)
    ordinary = np.flatnonzero(abs(levels - origin_of(levels)) <= HUGE * size)
    for start, stop in ((0, len(levels)), (ordinary[0], ordinary[-1] + 1)):
        if stop - start > 2 and (grid := on_grid(decimals[start:stop], size)):
            return [*decimals[:start], *grid, *decimals[stop:]]
    return decimals


def on_grid(levels: list[Fraction], size: float) -> list[Fraction] | None:
    """Move the levels to simple shares of their range. Return None if rounding cannot explain it.

    `size` is the payoffs' spread.
    """
    low, width = levels[0], levels[-1] - levels[0]
    noises = [NOISE * size + 4 * ROUNDING * abs(level) for level in levels]
    # Two shares with denominators up to this cannot both be within the noise of one level.
    finest = max(1, int(math.sqrt(width / (2 * max(noises)))))
    denominator, grid = 1, list[Fraction]()
    for level, noise in zip(levels, noises, strict=True):
        share = ((level - low) / width).limit_denominator(finest)
        denominator, point = math.lcm(denominator, share.denominator), low + share * width
        if abs(point - level) > noise or denominator > LARGEST_DENOMINATOR or point in grid[-1:]:
            return None
        grid.append(point)
    # If 0 is on the grid too, the payoffs are small multiples of its step, and quick to work with.
    step = width / denominator
    offset = low - round(low / step) * step
    return [point - offset for point in grid] if abs(offset) <= min(noises) else grid
