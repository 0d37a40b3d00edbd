"""The payoffs observed in each cell, their bootstrap, and the cautious strategies that they give.

Payoffs are shares of the range. A side's loss is the attacker's share for the defender, and one
less that for the attacker, so both minimise. The bootstrap of a cell's mean loss has one extra
round at the greatest loss, which is `hi` for the defender and `lo` for the attacker.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas.solvers.minimax import solve

Indices: TypeAlias = NDArray[np.intp]

# The work grows with the cube of this; and a column with more labels is seldom one of actions.
MOST_ACTIONS = 1000
# The variance of all cells counts for this many rounds in that of each.
PRIOR_ROUNDS = 16
ONLY_ONE_PAYOFF = (
    "a general-sum game cannot be estimated: give the attacker's payoff alone, or average each "
    "side's payoffs yourself and use Game(matrix, defender_matrix=...)"
)
ONLY_ONE_STATE = (
    "a Markov game cannot be estimated: take whole policies as the actions and an episode's total "
    "as the payoff, or give the transitions to MarkovGame"
)


def checked_range(payoff_range: object) -> tuple[float, float]:
    low, high = checks.payoff_range(payoff_range)
    if low == high:
        raise ValueError(f"payoff_range must have two different ends, not ({low:g}, {high:g})")
    return low, high


@dataclass(frozen=True, eq=False)
class Sample:
    """Each cell's different payoffs in rising order, with the cells in row order.

    Attributes:
        cells: The cell of each payoff, which is the row times the columns, plus the column.
        weights: How often each was seen.
        symmetric: Whether cell (j, i) is the mirror of (i, j) about the middle of the range. Then
            both list the rounds of either, and the diagonal is the middle.
        design_effects: For each cell, or for all, how many rounds are worth one independent round.
    """

    shape: tuple[int, int]
    payoff_range: tuple[float, float]
    cells: Indices
    payoffs: Array
    weights: Array
    symmetric: bool = False
    design_effects: Array | float = 1.0

    @staticmethod
    def of(
        shape: tuple[int, int],
        payoff_range: tuple[float, float],
        cells: Indices,
        payoffs: Array,
        weights: Array | None = None,
        symmetric: bool = False,
    ) -> "Sample":
        """Gather rounds into a sample, which does not depend on their order."""
        if symmetric:
            (rows, columns), (low, high) = np.divmod(cells, shape[1]), payoff_range
            apart = rows != columns
            cells = np.concatenate([cells, (columns * shape[1] + rows)[apart]])
            mirrored = (low + high - payoffs[apart]).clip(low, high)
            payoffs = np.concatenate([np.where(apart, payoffs, (low + high) / 2), mirrored])
            weights = None if weights is None else np.concatenate([weights, weights[apart]])
        small = cells.astype(np.min_scalar_type(shape[0] * shape[1]))
        if weights is None or (weights == 1).all():
            # NumPy sorts small integers in linear time, and values much faster than their places.
            order = small.argsort(kind="stable")
            sizes, payoffs, weights = np.bincount(cells), payoffs[order], None
            small = np.arange(len(sizes), dtype=small.dtype).repeat(sizes)
            for end, size in zip(sizes.cumsum()[sizes > 1], sizes[sizes > 1], strict=True):
                payoffs[end - size : end].sort()
        else:
            order = np.lexsort((payoffs, small))
            small, payoffs, weights = small[order], payoffs[order], weights[order]
        is_new = np.append(True, (payoffs[1:] != payoffs[:-1]) | (small[1:] != small[:-1]))
        if weights is None:
            weights = np.diff(np.flatnonzero(is_new), append=len(is_new)).astype(float)
        else:
            weights = np.bincount(is_new.cumsum(), weights)[1:].astype(float)
        cells = small[is_new].astype(np.intp)
        return Sample(shape, payoff_range, cells, payoffs[is_new], weights, symmetric)

    def totals(self, values: Any) -> Array:
        sums = np.bincount(self.cells, self.weights * values, self.shape[0] * self.shape[1])
        return sums.reshape(self.shape).astype(float)

    def averages(self, values: Array, default: float) -> Array:
        averages = np.full(self.shape, default)
        np.divide(self.totals(values), self.counts, averages, where=self.counts > 0)
        return averages

    @cached_property
    def counts(self) -> NDArray[np.int64]:
        return self.totals(1.0).round().astype(np.int64)

    @cached_property
    def exact(self) -> NDArray[np.bool_]:
        """The cells whose mean is known without a round."""
        return np.eye(*self.shape, dtype=bool) & self.symmetric

    @cached_property
    def played(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """For the rows and for the columns, whether each has had a round."""
        return self.counts.sum(axis=1) > 0, self.counts.sum(axis=0) > 0

    @cached_property
    def shares(self) -> Array:
        """The payoffs as shares of the range, in which no square overflows."""
        low, high = self.payoff_range
        return (self.payoffs - low) / (high - low)

    @cached_property
    def mean_shares(self) -> Array:
        """Each cell's mean share, with the middle of the range for a cell never played."""
        return self.averages(self.shares, 0.5)

    @cached_property
    def central_sums(self) -> tuple[Array, Array]:
        """Each cell's sums of the squares and of the cubes of its shares, less their mean."""
        deviations = self.shares - self.mean_shares.ravel()[self.cells]
        squares = deviations**2
        return self.totals(squares), self.totals(squares * deviations)

    @cached_property
    def variances(self) -> Array:
        """The variance of one round's share is shrunk toward all cells': few ties prove little."""
        squares = self.central_sums[0]
        freedom = np.where(self.exact, 0, self.counts - 1).clip(0)
        pooled = squares.sum() / freedom.sum() if freedom.any() else 0.25
        shrunk = (squares + PRIOR_ROUNDS * pooled) / (freedom + PRIOR_ROUNDS)
        return np.where(self.exact, 0.0, np.where(self.counts, shrunk, 0.25))

    @cached_property
    def errors(self) -> Array:
        """The standard error of each mean share."""
        errors: Array = np.sqrt(self.variances / self.counts.clip(1))
        return errors


# How good a pair of strategies is, by a Bayesian bootstrap that is padded against thin cells.
#
# Each draw puts Dirichlet weights on a cell's payoffs and on one extra payoff. With the extra at
# the bottom of the range the means are the matrix `lo`, and with it at the top, `hi`.

RISK = 0.05
# The interval's ends are quantiles at RISK / (2 · actions), which need this many draws to resolve.
FEWEST_DRAWS, DRAWS_PER_ACTION = 2000, 40
STRETCHES = 8
NUMBERS_AT_ONCE = 2**18


class Bounds(NamedTuple):
    """The bounds on the value and on the exploitability, as shares of the payoff range."""

    low: float
    high: float
    exploitability: float


def bounds(sample: Sample, f: Array, g: Array, rng: np.random.Generator) -> Bounds:
    m, n = sample.shape
    floors, ceilings = guarantees(
        sample, f, g, max(FEWEST_DRAWS, DRAWS_PER_ACTION * max(m, n)), rng
    )
    found = (
        np.quantile(floors, RISK / 2 / m),
        np.quantile(ceilings, 1 - RISK / 2 / n),
        # In a symmetric game the two sides' errors are one, and the full risk covered only 93%.
        np.quantile(ceilings - floors, 1 - RISK / (1 + sample.symmetric)),
    )
    return Bounds(*np.clip(found, 0, 1).tolist())


def guarantees(
    sample: Sample, f: Array, g: Array, draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return min(f·lo) and max(hi·g) in each draw, from the played cells that f or g reaches."""
    reached = (f > 0)[:, None] | (g > 0)
    if sample.symmetric:
        reached = np.triu(reached | reached.T, 1)
    cells, shares, weights = condensed(sample, reached.ravel()[sample.cells])
    weights = weights / np.broadcast_to(sample.design_effects, sample.shape).flat[cells]
    drawn, starts = np.unique(cells, return_index=True)
    rows, columns = np.divmod(drawn, len(g))
    if sample.symmetric:
        rows, columns = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    # What the other cells add: the middle where it is exact, and otherwise the end of the range.
    known = sample.exact / 2
    unknown = 1.0 - sample.exact
    unknown[rows, columns] = 0
    fixed_low, fixed_high = f @ known, (known + unknown) @ g
    floors, ceilings = np.empty((2, draws))
    step = max(1, NUMBERS_AT_ONCE // (len(cells) + len(f) + len(g)))
    for first in range(0, draws, step):
        size = min(step, draws - first)
        gammas = rng.standard_gamma(weights, (size, len(weights)))
        extra = rng.standard_exponential((size, len(drawn)))
        total = np.add.reduceat(gammas, starts, axis=1) + extra
        lo = np.add.reduceat(gammas * shares, starts, axis=1) / total
        hi = lo + extra / total
        if sample.symmetric:
            lo, hi = np.hstack([lo, 1 - hi]), np.hstack([hi, 1 - lo])
        floors[first : first + size] = (fixed_low + sums(lo * f[rows], columns, len(g))).min(1)
        ceilings[first : first + size] = (fixed_high + sums(hi * g[columns], rows, len(f))).max(1)
    return floors, ceilings


def sums(terms: Array, owners: Indices, length: int) -> Array:
    """Add up each owner's terms, in each row."""
    places = np.arange(len(terms))[:, None] * length + owners
    totals = np.bincount(places.ravel(), terms.ravel(), len(terms) * length)
    return np.asarray(totals.reshape(-1, length), float)


def condensed(sample: Sample, chosen: np.ndarray) -> tuple[Indices, Array, Array]:
    """Return the chosen payoffs' cells, shares and weights, with at most 2 · STRETCHES to a cell.

    Each stretch of neighbouring payoffs becomes two with its weight, mean and variance, one of
    them its farthest. So every draw keeps its mean and variance, and an outlier its place.
    """
    cells, shares, weights = sample.cells[chosen], sample.shares[chosen], sample.weights[chosen]
    sizes = np.bincount(cells)
    if sizes.max(initial=0) <= 2 * STRETCHES:
        return cells, shares, weights
    cuts = (sizes.cumsum() - sizes)[:, None] + sizes[:, None] * np.arange(STRETCHES) // STRETCHES
    starts = np.unique(cuts[sizes > 0])
    lengths = np.diff(starts, append=len(cells))
    total = np.add.reduceat(weights, starts)
    mean = np.add.reduceat(weights * shares, starts) / total
    variance = np.add.reduceat(weights * (shares - mean.repeat(lengths)) ** 2, starts) / total
    below, above = shares[starts] - mean, shares[starts + lengths - 1] - mean
    far = np.where(above > -below, above, below)
    near = -np.divide(variance, far, out=np.zeros_like(far), where=far != 0)
    part = np.divide(near, near - far, out=np.zeros_like(far), where=far != 0)
    return (
        cells[starts].repeat(2),
        np.column_stack([mean + far, mean + near]).ravel(),
        np.column_stack([total * part, total * (1 - part)]).ravel(),
    )


# A cautious mix solves the game in which each cell's loss is at this quantile.
CAUTION = 0.85
# The best guess replaces it if, at this normal score, it loses less by this share of the range.
SURE_SCORE, CLEARLY_SAFER = 2.0, 0.01
DRAWS = 4000


class CautiousPlay(NamedTuple):
    """A side's cautious mix, and the share that it earns the attacker or holds the attacker to."""

    mix: Array
    guarantee: float


class Moments(NamedTuple):
    """The means, variances and third central moments of some losses under the bootstrap."""

    mean: Array
    variance: Array
    third: Array

    def against(self, mix: Array) -> "Moments":
        """Return the moments of each reply's loss against a mix. Its cells are independent."""
        return Moments(self.mean @ mix, self.variance @ mix**2, self.third @ mix**3)

    def quantile(self, score: float | Array) -> Array:
        """Return the quantile at a normal score, by Wilson and Hilferty's formula for a gamma."""
        deviation = np.sqrt(self.variance)
        skew = self.third / (deviation**3).clip(1e-300)
        step = score / 6 - skew / 36
        scores = 2 * step * (3 + 3 * skew * step + (skew * step) ** 2)
        quantiles: Array = (self.mean + deviation * scores).clip(0, 1)
        return quantiles


def cautious_play(
    sample: Sample, best_guesses: tuple[Array, Array], rng: np.random.Generator
) -> tuple[CautiousPlay, CautiousPlay]:
    """Return the attacker's cautious mix with its guarantee, and then the defender's."""

    def play(side: int) -> CautiousPlay:
        losses = loss_moments(sample, side)
        tried = sample.played[side]
        mix = cautious_mix(losses, best_guesses[side], tried)
        return CautiousPlay(mix, greatest_loss(losses.against(mix), mix[tried], rng))

    defender = play(1)
    attacker = defender if sample.symmetric else play(0)
    return CautiousPlay(attacker.mix, 1 - attacker.guarantee), defender


def loss_moments(sample: Sample, side: int) -> Moments:
    """Return the exact moments of a side's mean loss in each cell, as [reply, own action]."""
    mean, exact = sample.mean_shares, sample.exact
    rounds, squares, cubes = np.array([sample.counts, *sample.central_sums]) / sample.design_effects
    if side == 0:
        mean, rounds, exact, squares, cubes = 1 - mean.T, rounds.T, exact.T, squares.T, -cubes.T
    # The extra round moves the mean by `shift`, and itself lies `rounds` times as far above it.
    size = rounds + 1.0
    shift = np.where(exact, 0.0, (1 - mean) / size)
    second = squares + rounds * size * shift**2
    third = cubes - 3 * shift * squares + rounds * size * (size - 2) * shift**3
    # These are the moments of a mean under Dirichlet weights.
    return Moments(
        mean + shift, second / (size * (size + 1)), 2 * third / (size * (size + 1) * (size + 2))
    )


def cautious_mix(losses: Moments, best_guess: Array, tried: NDArray[np.bool_]) -> Array:
    """Solve the game of pessimistic losses, but for the replies that are at worst in every cell."""
    pessimistic = losses.quantile(NormalDist().inv_cdf(CAUTION))[:, tried]
    # Such a reply, as one that was never tried, would make every mix look equally bad.
    telling = pessimistic.min(axis=1) < 1
    mix = np.zeros(len(tried))
    mix[tried] = solve(pessimistic[telling] if telling.any() else pessimistic)[1]
    mix.flags.writeable = False
    # The cells' quantiles give no credit for spreading a risk, so the best guess can be safer.
    own, other = (losses.against(x).quantile(SURE_SCORE).max() for x in (mix, best_guess))
    return best_guess if other < own - CLEARLY_SAFER else mix


def greatest_loss(replies: Moments, mix: Array, rng: np.random.Generator) -> float:
    """Return a bound, at 95%, on what the best reply takes from a mix of the tried actions."""
    draws = replies.quantile(rng.standard_normal((DRAWS, len(replies.mean)))).max(axis=1)
    # The mix was chosen on the sample that judges it. At worst all its actions were equally good
    # against some reply, and its largest probabilities went to the luckiest.
    luck = np.sort(rng.standard_normal((DRAWS, len(mix)))) @ np.sort(mix) / np.linalg.norm(mix)
    after_selection = replies.quantile(float(np.quantile(luck, 1 - RISK))).max()
    # Rounding makes the end of the range exact, where the mix does not quite add up to 1.
    return round(float(max(np.quantile(draws, 1 - RISK), after_selection)), 12)
