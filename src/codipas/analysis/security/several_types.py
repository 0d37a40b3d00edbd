"""The best coverage c against several types of attacker, as a mixed-integer programme.

For each type, the binary qᵢ marks its best target, and yᵢ stands for qᵢcᵢ. Its payoff
v = Σ (rewardᵢ qᵢ − deterrenceᵢ yᵢ) must be at least its payoff Uᵢ at every target, and the defender
gets w ≤ Σ (exposedᵢ qᵢ + protectionᵢ yᵢ). With a margin, each target either has Uᵢ ≤ v − margin, or
else is marked by the binary zᵢ and pays the defender at least w.

The guards cannot hold v below some floor. Targets that pay less need no variables, and yᵢ is at
most the cover that holds target i to the floor. That makes the programme tight.

What HiGHS does not prove in its share of the time limit is left to `ValueSearch`.
"""

from collections.abc import Sequence

import numpy as np

from codipas._common.checks import Array
from codipas.solvers.programme import GAP, Clock, Programme

from . import single_type
from .budget import Budget
from .single_type import Attacker, defender_unit, extend_clock, typical
from .value_search import ValueSearch

# HiGHS's tolerances are absolute, so a gap this many times the median may hide the others.
OUTLIER = 1000
# A smaller share of the median gap would be lost in those tolerances.
LEAST_MARGIN = 1e-8
# A floor within those tolerances of the truth would shift the answer, and could break its ties.
FLOOR_SLACK = 1e-4
# Beyond this many targets, HiGHS's share of the time falls, as `ValueSearch` scales better.
FEW_TARGETS = 10
# HiGHS runs only if it has a second for this many pairs of a type and a target. It needs as much
# for its presolve and first relaxation.
MAX_CELLS_PER_SECOND = 1000


def solve(
    attackers: Sequence[Attacker],
    budget: Budget,
    margins: Sequence[float],
    clock: Clock,
    start: Array | None = None,
) -> tuple[Array, float]:
    """Return the best coverage that was found, and an upper bound on what any earns.

    The search starts from an even spread, and from `start` if the guards suffice for it.
    """
    extended, target_count = extend_clock(clock), len(attackers[0].reward)
    even_spread = budget.spread_evenly()
    bounds = np.array([(one.exposed + one.protection).max() for one in attackers])
    bound_clock = extended.part(0.5)
    for index, (one, margin) in enumerate(zip(attackers, margins, strict=True)):
        if bound_clock.left():
            _, bounds[index] = single_type.solve(one, budget, margin, bound_clock)
    bound = float(np.dot([one.prior for one in attackers], bounds))
    if not extended.left():
        return even_spread, bound

    search, candidates = ValueSearch(attackers, budget, margins), []
    for origin in (even_spread, start):
        if origin is not None and origin.sum() <= budget.total + 1e-9:
            values = search.compute_values(origin) - 1e-9 * search.unit
            candidates += [origin, search.search_line(values, bounds, 1e-4, extended)]

    solver_clock = clock.part(min(1.0, FEW_TARGETS / target_count))
    if search.reward.size <= MAX_CELLS_PER_SECOND * solver_clock.left():
        programme = TypesProgramme(attackers, budget, margins, bounds, clock)
        point, relative_bound = programme.programme.solve(solver_clock)
        if point is not None:
            candidates.insert(0, budget.make_feasible(point[programme.coverage]))
        if not has_outliers(attackers):
            bound += search.unit * min(relative_bound, 0)

    def compute_value(coverage: Array) -> float:
        return float(search.priors @ search.compute_values(coverage))

    best = max((coverage for coverage in candidates if coverage is not None), key=compute_value)
    if extended.left() and bound > compute_value(best) + GAP * search.unit:
        best = search.improve_coverage(best, extended.part(0.6))
        best, box_bound = search.branch_and_bound(best, bounds, clock)
        bound = min(bound, box_bound)
    return best, bound


class TypesProgramme:
    """The programme, with each side's payoffs in units of its median gap.

    `bounds` has an upper bound on the defender's payoff from each type.
    """

    def __init__(
        self,
        attackers: Sequence[Attacker],
        budget: Budget,
        margins: Sequence[float],
        bounds: Array,
        clock: Clock,
    ):
        self.budget, self.clock = budget, clock
        self.programme, self.unit = Programme(), defender_unit(attackers)
        self.coverage = self.programme.add(len(budget.min_coverage), low=budget.min_coverage)
        self.programme.require((1, self.coverage[None]), at_most=budget.total)
        for one, margin, bound in zip(attackers, margins, bounds, strict=True):
            self.add_type(one, margin, bound)

    def add_type(self, one: Attacker, margin: float, most: float) -> None:
        """Measure the attacker's payoffs from its floor, and the defender's from the `most`."""
        add, require, c = self.programme.add, self.programme.require, self.coverage
        unit, min_coverage = typical(one.deterrence), self.budget.min_coverage
        floor = single_type.payoff_floor(one, self.budget, FLOOR_SLACK * unit + one.tie, self.clock)
        if margin:
            margin = max(one.resolvable(margin), LEAST_MARGIN * unit)
        # HiGHS drops tiny coefficients, so the floor is put at 1 and not at 0.
        reward, deterrence = 1 + (one.reward - floor) / unit, one.deterrence / unit
        exposed, protection = (one.exposed - most) / self.unit, one.protection / self.unit
        best, near = (
            np.flatnonzero(one.payoffs(min_coverage) >= floor - lag) for lag in (0, margin)
        )

        q, y = add(len(best), binary=True), add(len(best))
        v, w = add(1, high=np.inf), add(1, gains=one.prior, low=-np.inf, high=0)
        zeros = np.zeros(len(best))
        require((1, q[None]), at_most=1, exactly=True)
        max_cover = np.minimum(one.cover_to_hold(floor, min_coverage)[best], 1)
        require((1, y), (-max_cover, q), at_most=zeros)
        require((1, y), (-1, c[best]), at_most=zeros)
        require((1, c[best]), (-1, y), (1, q), at_most=zeros + 1)
        require((1, v), (-reward[best], q[None]), (deterrence[best], y[None]), at_most=0)
        require((1, w), (-exposed[best], q[None]), (-protection[best], y[None]), at_most=0)
        behind = (-deterrence[near], c[near]), (-1, v)
        if not margin:
            require(*behind, at_most=-reward[near])
            return

        z = add(len(near), binary=True)
        lead = np.minimum(margin / unit, reward.max() - reward[near] + deterrence[near] + 1)
        require(*behind, (-lead, z), at_most=-reward[near] - lead)
        require((1, q), (-1, z[np.searchsorted(near, best)]), at_most=zeros)
        loss = np.maximum(-exposed[near], 0)
        require((1, w), (-protection[near], c[near]), (loss, z), at_most=exposed[near] + loss)


def has_outliers(attackers: Sequence[Attacker]) -> bool:
    """Return whether a gap is so large that HiGHS's bound cannot be trusted."""
    gap_arrays = (gaps for one in attackers for gaps in (one.deterrence, one.protection))
    return any(gaps.max() > OUTLIER * typical(gaps) for gaps in gap_arrays)
