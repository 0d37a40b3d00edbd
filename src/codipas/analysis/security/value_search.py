"""The best coverage against several types of attacker, by a search over the defender's payoffs.

Fix the payoff w that the defender must get from each type. More cover on any target can only lower
a type's best payoff, and so raise the cover that `single_type` requires at the others. Iterating
those requirements from `min_coverage` therefore converges to the least coverage that earns w. The
search is then over w, which has one entry for each type, whatever the number of targets.
"""

import heapq
import itertools
from collections.abc import Sequence

import numpy as np

from codipas._common.checks import Array
from codipas.solvers.programme import GAP, Clock

from .budget import Budget
from .single_type import ROUNDING, Attacker, bisect, defender_unit, least_cover

# The iteration stops when no target's cover changes by more than the tolerance.
MAX_ITERATIONS, TOLERANCE = 100, 1e-13
# The local search stops after this many consecutive trials for each type without an improvement.
MAX_FAILED_TRIALS = 150


class ValueSearch:
    """The types' payoffs as arrays [type, target]. `values` are the defender's payoffs, [type]."""

    def __init__(self, attackers: Sequence[Attacker], budget: Budget, margins: Sequence[float]):
        self.attackers, self.budget, self.margins = attackers, budget, margins
        self.priors, self.unit = (
            np.array([one.prior for one in attackers]),
            defender_unit(attackers),
        )
        self.reward = np.array([one.reward for one in attackers])
        self.deterrence = np.array([one.deterrence for one in attackers])
        self.exposed = np.array([one.exposed for one in attackers])
        self.protection = np.array([one.protection for one in attackers])
        pairs = zip(attackers, margins, strict=True)
        self.leads = np.array([one.resolvable(m) - ROUNDING / 5 * one.size for one, m in pairs])

    def compute_values(self, coverage: Array) -> Array:
        pairs = zip(self.attackers, self.margins, strict=True)
        return np.array([one.worth(coverage, margin) for one, margin in pairs])

    def find_coverage(self, values: Array, clock: Clock) -> Array | None:
        """Return the least coverage that earns `values`, or None if the guards do not suffice.

        If the iteration has not converged, the result is a lower bound on that coverage.
        """
        type_indices, coverage = np.arange(len(values)), self.budget.min_coverage
        required = least_cover(values[:, None] - self.exposed, self.protection, coverage)
        for _ in range(MAX_ITERATIONS):
            payoffs = self.reward - self.deterrence * required.clip(coverage, 1)
            payoffs[required > 1] = -np.inf
            attacked = payoffs.argmax(axis=1)
            levels = payoffs[type_indices, attacked] - self.leads
            cover = np.minimum(
                required, least_cover(self.reward - levels[:, None], self.deterrence, coverage)
            )
            cover[type_indices, attacked] = required[type_indices, attacked]
            previous, coverage = coverage, np.maximum(coverage, cover.max(axis=0))
            if not self.budget.fits(coverage):
                return None
            if (coverage - previous).max() <= TOLERANCE or not clock.left():
                break
        return coverage

    def search_line(self, low: Array, high: Array, precision: float, clock: Clock) -> Array | None:
        """Bisect from the values `low` to `high`, and return the last feasible coverage, if any."""
        best = None

        def is_feasible(fraction: float) -> bool:
            nonlocal best
            values = low + fraction * (high - low)
            coverage = self.find_coverage(values, clock)
            if coverage is None or (values - self.compute_values(coverage)).max() > GAP * self.unit:
                return False
            best = coverage
            return True

        if clock.left() and is_feasible(0.0):
            bisect(is_feasible, 0.0, 1.0, precision, clock)
        return best

    def improve_coverage(self, coverage: Array, clock: Clock) -> Array:
        """Raise one type's value and lower another's by less, by random steps, while that fits."""
        rng, values, failed_trials = np.random.default_rng(0), self.compute_values(coverage), 0
        while failed_trials < MAX_FAILED_TRIALS * len(values) and clock.left():
            raised, lowered = rng.integers(len(values), size=2)
            step = self.unit * self.priors[raised] * 10 ** rng.uniform(-3, 0)
            # The offset keeps rounding errors from making the current values infeasible.
            trial = values - 1e-12 * self.unit
            trial[raised] += step / self.priors[raised]
            trial[lowered] -= step / self.priors[lowered] * rng.uniform()
            failed_trials += 1
            if (candidate := self.find_coverage(trial, clock)) is not None:
                earned = self.compute_values(candidate)
                if self.priors @ (earned - values) > GAP * self.unit:
                    coverage, values, failed_trials = candidate, earned, 0
        return coverage

    def branch_and_bound(self, best: Array, bounds: Array, clock: Clock) -> tuple[Array, float]:
        """Improve on the coverage `best`, and on the upper bounds of the types' values.

        A box of values is discarded if its lowest corner is infeasible, and otherwise halved.

        Returns:
            The best coverage, and an upper bound on what any earns.
        """
        priors, value = self.priors, float(self.priors @ self.compute_values(best))
        # The heap's keys are minus the box's upper bound, and a counter that breaks ties.
        counter, root = itertools.count(1), np.array([self.exposed.min(axis=1), bounds])
        boxes = [(-float(priors @ bounds), 0, root)]
        while boxes and -boxes[0][0] > value + GAP * self.unit / 2 and clock.left():
            low, high = heapq.heappop(boxes)[2]
            # Below this corner, no point of the box earns more than `value`.
            low = np.maximum(low, high - (priors @ high - value) / priors)
            if (coverage := self.find_coverage(low, clock)) is None:
                continue
            if (earned := float(priors @ self.compute_values(coverage))) > value:
                best, value = coverage, earned
            widest = (priors * (high - low)).argmax()
            for corner in range(2):
                half = np.array([low, high])
                half[corner, widest] = (low[widest] + high[widest]) / 2
                heapq.heappush(boxes, (-float(priors @ half[1]), next(counter), half))
        return best, max(value, -boxes[0][0]) if boxes else value
