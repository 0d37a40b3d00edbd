"""The constraints on a coverage: the number of guards, and the bounds of each target."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codipas._common.checks import Array


@dataclass(frozen=True, eq=False)
class Budget:
    """The set of coverages that a solver may return.

    Attributes:
        guards: The number of guards, which suffices for `min_coverage`.
        min_coverage, max_coverage: The bounds, [target]. The upper bound is 1 wherever cover
            changes a payoff, so it never limits the value, and only spare guards must observe it.
    """

    guards: int
    min_coverage: Array
    max_coverage: Array

    @cached_property
    def total(self) -> float:
        """The limit on a coverage's sum. It allows for rounding in the sum of the lower bounds."""
        return max(self.guards, float(self.min_coverage.sum()))

    def fits(self, coverage: Array) -> bool:
        """Return whether the guards suffice for `coverage`, which is at least `min_coverage`."""
        return bool(coverage.sum() <= self.total and coverage.max() <= 1)

    def make_feasible(self, coverage: Array) -> Array:
        """Clip `coverage` to the bounds, and scale its part above `min_coverage` to fit `total`."""
        coverage = np.nan_to_num(coverage).clip(self.min_coverage, self.max_coverage)
        if coverage.sum() <= self.total:
            return coverage
        reserved = self.min_coverage.sum()
        scale = float((self.total - reserved) / (coverage.sum() - reserved))
        return self.min_coverage + scale * (coverage - self.min_coverage)

    def spread_evenly(self) -> Array:
        """Return max(min_coverage, level), for the highest common level that fits."""
        # Each candidate keeps the k largest bounds, and divides the rest among the other targets.
        reserved = np.append(0, np.sort(self.min_coverage)[:0:-1].cumsum())
        levels = (self.total - reserved) / np.arange(len(reserved), 0, -1)
        return np.maximum(self.min_coverage, float(levels.min()))


def count_min_guards(min_coverage: Array) -> int:
    """Round the sum of `min_coverage` up, ignoring its floating-point error."""
    return math.ceil(float(min_coverage.sum()) * (1 - 1e-12))
