"""One type of attacker, and the best coverage against it.

A target that is covered with chance c pays the attacker U = reward − deterrence × c, and the
defender D = exposed + protection × c.

Let sᵢ be the least cover that pays the defender D at target i. The attacker is led to the target
that pays it most, v, at sᵢ. Every other target gets the less of sᵢ and the cover that holds the
attacker to v − margin. The value D can be reached if the guards suffice for that. Each of these
covers is at least the target's `min_coverage`.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas.games.scales import normalised
from codipas.solvers.minimax import pure
from codipas.solvers.programme import Clock

from .budget import Budget

# The attacker's payoffs tie if they differ by these shares of its median gap and of their size.
TIE, ROUNDING = 1e-11, 1e-14
# A median that only scales tolerances is taken from at most this many gaps.
MAX_SAMPLE = 10**5


@dataclass(frozen=True, eq=False)
class Attacker:
    """Each array has an entry for each target.

    Attributes:
        prior: The chance that the attacker is of this type.
        reward, deterrence: Its payoff at an uncovered target, and what cover takes from that.
        exposed, protection: The defender's payoff there, and what cover adds to that.
    """

    prior: float
    reward: Array
    deterrence: Array
    exposed: Array
    protection: Array

    @cached_property
    def size(self) -> float:
        """The size of its best payoffs. A target that a huge penalty forbids does not count."""
        ends = self.reward.max(), (self.reward - self.deterrence).max()
        return float(np.abs(ends).max()) or typical(self.deterrence)

    @cached_property
    def tie(self) -> float:
        return TIE * min(typical(self.deterrence), self.size) + ROUNDING * self.size

    def payoffs(self, coverage: Array) -> Array:
        return self.reward - self.deterrence * coverage

    def defender_payoffs(self, coverage: Array) -> Array:
        return self.exposed + self.protection * coverage

    def resolvable(self, margin: float) -> float:
        """Raise a margin above 0 to the least that can be told from a tie."""
        return max(margin, 4 * self.tie) if margin else 0.0

    def candidates(self, coverage: Array, margin: float) -> NDArray[np.bool_]:
        """Mark its best targets, and those that are less than `margin` behind."""
        payoffs = self.payoffs(coverage)
        lag: Array = payoffs.max() - payoffs
        return lag <= max(self.tie, self.resolvable(margin) - self.tie)

    def target(self, coverage: Array, margin: float) -> int:
        """Find the candidate that is worst for the defender; or with no margin, best."""
        candidates = np.flatnonzero(self.candidates(coverage, margin))
        earned = self.defender_payoffs(coverage)[candidates]
        return int(candidates[earned.argmin() if margin else earned.argmax()])

    def attack(self, coverage: Array, margin: float, rationality: float | None) -> Array:
        """Give its chance of striking each target."""
        if rationality is None:
            return pure(self.target(coverage, margin), len(coverage))
        payoffs = self.payoffs(coverage)
        return normalised(np.exp(rationality * (payoffs - payoffs.max())))

    def worth(self, coverage: Array, margin: float, rationality: float | None = None) -> float:
        if rationality is None:
            index = self.target(coverage, margin)
            return float(self.exposed[index] + self.protection[index] * coverage[index])
        return float(self.attack(coverage, margin, rationality) @ self.defender_payoffs(coverage))

    def cover_to_hold(self, level: float, min_coverage: Array) -> Array:
        """Find the least cover that holds its payoff at each target to `level`.

        That is above 1 where no cover does.
        """
        # A few last bits of slack keep an exact tie from being lost to rounding.
        excess = self.reward - (level + ROUNDING / 5 * self.size)
        return least_cover(excess, self.deterrence, min_coverage)


def least_cover(needed: Array, effect: Array, min_coverage: Array) -> Array:
    """Return the least c ≥ `min_coverage` with `effect` × c ≥ `needed`. It may exceed 1."""
    with np.errstate(all="ignore"):
        return np.fmax(needed / effect, min_coverage)  # fmax ignores the NaN of 0 / 0.


def typical(gaps: Array) -> float:
    """Give the median of the gaps that are above 0, or else 1. A long array is subsampled."""
    positive = gaps[gaps > 0]
    return float(np.median(positive[:: 1 + len(positive) // MAX_SAMPLE])) if positive.size else 1.0


def defender_unit(attackers: Iterable[Attacker]) -> float:
    """Give the defender's median gap, which tolerances on its payoffs are shares of."""
    return typical(np.array([one.protection for one in attackers]))


def extend_clock(clock: Clock) -> Clock:
    """Return a clock with a later deadline, for the quick steps that every plan needs."""
    extended = copy.copy(clock)
    extended.allowed = 1.2 * clock.allowed + 0.2
    return extended


def bisect(
    holds: Callable[[float], bool], good: float, bad: float, precision: float, clock: Clock
) -> tuple[float, float]:
    """Narrow the interval between a point where the condition holds and one where it does not.

    The interval is wider than `precision` if `clock` runs out.
    """
    while abs(bad - good) > precision and clock.left():
        if (middle := (good + bad) / 2) in (good, bad):
            break
        if holds(middle):
            good = middle
        else:
            bad = middle
    return good, bad


def coverage_for(attacker: Attacker, value: float, margin: float, min_coverage: Array) -> Array:
    """Find the least coverage that earns `value`. It has chances above 1 if none does."""
    enough = least_cover(value - attacker.exposed, attacker.protection, min_coverage)
    payoffs = np.where(enough <= 1, attacker.payoffs(np.minimum(enough, 1)), -np.inf)
    bait = payoffs.argmax()
    coverage = np.minimum(enough, attacker.cover_to_hold(payoffs[bait] - margin, min_coverage))
    coverage[bait] = enough[bait]
    return coverage


def solve(attacker: Attacker, budget: Budget, margin: float, clock: Clock) -> tuple[Array, float]:
    """Return the least coverage that earns the most, and an upper bound on what any earns."""
    margin = attacker.resolvable(margin)

    def is_reached(value: float) -> bool:
        return budget.fits(coverage_for(attacker, value, margin, budget.min_coverage))

    low, high = float(attacker.exposed.min()), float((attacker.exposed + attacker.protection).max())
    if is_reached(high):
        low = high
    precision = 1e-16 * min(typical(attacker.protection), high - low)
    low, high = bisect(is_reached, low, high, precision, clock)
    return coverage_for(attacker, low, margin, budget.min_coverage), high


def payoff_floor(attacker: Attacker, budget: Budget, slack: float, clock: Clock) -> float:
    """Find a payoff that is one to two `slack`s below the least to which the guards can hold it."""

    def is_reached(level: float) -> bool:
        return budget.fits(attacker.cover_to_hold(level, budget.min_coverage))

    low, high = (attacker.reward - attacker.deterrence).max(), attacker.reward.max()
    return bisect(is_reached, high, low, slack, clock)[1] - slack
