"""The defender's best plan, its rounding for print, and daily schedules that implement it.

The best plan leaves the attacker indifferent among many targets, so rounding may hand it the
defender's worst. Rounding down to p places raises its payoff at a target by less than 10⁻ᵖ of its
largest gap. A plan with that much more margin therefore keeps its value. It also keeps its
`min_coverage`, if that was first rounded up to p places.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_text
from codipas._common.progress import Progress
from codipas._common.reports import ReportTable
from codipas.solvers.equilibrium import is_short
from codipas.solvers.programme import GAP, TIME_LIMIT, Clock, timed

from . import quantal, several_types, single_type
from .budget import Budget, count_min_guards
from .game import SecurityGame
from .single_type import Attacker, bisect, defender_unit, extend_clock
from .value_search import ValueSearch

# A schedule counts chances in whole ticks: in floats, ten chances of 0.1 can lose their guard.
TICKS = 10**12
# This margin is the least there is, so it only makes ties go against the defender.
TIES_LOST = np.finfo(float).tiny.item()
BLOCK = 2**18
# A schedule has at most this many days, and this many entries [day, target].
MAX_DAYS, MAX_SCHEDULE_SIZE = 10**6, 4 * 10**8


@dataclass(frozen=True, eq=False, kw_only=True)
class CoveragePlan:
    """A chance of cover for each target.

    Attributes:
        coverage: The chances, [target]. They add up to less than the guards if more cover would
            not help, as when it would drive the attacker to a target that costs more.
        value: What the defender earns from one attack, on average.
        worst_tie: What it earns if the attacker strikes the best target for itself, and of equals
            the worst for the defender.
        upper_bound: No coverage earns more. It equals `value` if the plan is proved best.
        attack: The chance that each target is the one attacked.
        game: The game that it is for.
        margin, rationality: The model of the attacker that `value` assumes. `margin` is 0 with a
            `rationality`. Both are None in a stored plan that did not record them.
    """

    coverage: Array
    value: float
    worst_tie: float
    upper_bound: float
    attack: Array = field(repr=False)
    game: SecurityGame = field(repr=False)
    margin: float | None = None
    rationality: float | None = None

    def _repr_html_(self) -> str:
        order = np.argsort(-self.coverage, kind="stable")
        rows = ((self.game.targets[i], float(self.coverage[i])) for i in order)
        caption = f"{self.game.outline()}: the defender earns {number_text(self.value)}"
        if self.rationality is not None:
            caption += f" with rationality {self.rationality:g}"
        elif self.margin is not None:
            caption += f" with margin {self.margin:g}"
        return ReportTable(("target", "coverage"), rows, caption).html()

    def percentages(self, targets: Iterable[int]) -> list[str]:
        """Write these targets' chances in per cent, and in full if all the plan's are short."""
        places = next((p for p in range(3, 10) if is_short(self.coverage, p)), 3)
        return [f"{self.coverage[i]:.{places - 2}%}" for i in targets]

    def schedule(self, days: int = 7, seed: int | None = None) -> NDArray[np.bool_]:
        """Draw which targets are guarded on each day, [day, target], with the plan's chances.

        Days are independent. Whoever knows the `seed` knows them all, so give none for real use.

        Each day the chances are laid end to end in a random order, and a guard is put at every
        whole number from a random offset. In a fixed order, one guard would give the others away.
        """
        days = validate_days("days", days, self.game)
        seed = None if seed is None else checks.count("seed", seed, 0)
        rng, ticks = np.random.default_rng(seed), self.ticks()
        guarded, used = np.zeros((days, len(ticks)), bool), np.flatnonzero(ticks)
        for block in np.array_split(guarded, min(days, 1 + days * len(used) // BLOCK)):
            order = rng.permuted(np.tile(used, (len(block), 1)), axis=1)
            offsets = rng.integers(TICKS, size=(len(block), 1))
            np.put_along_axis(block, order, are_guarded(ticks[order], offsets), axis=1)
        return guarded

    def to_strategy(self) -> Array:
        """Find a mix of the defender's actions in `game.to_game()` that has this coverage."""
        places, ticks = {own: at for at, own in enumerate(self.game.guarded_sets())}, self.ticks()
        if ticks.sum() < self.game.busy_guards * TICKS:
            raise ValueError(
                "the plan leaves a guard idle at times, which to_game() does not allow"
            )
        # The set that is guarded changes only at these offsets.
        offsets = np.unique(np.append(-ticks.cumsum() % TICKS, 0))
        strategy = np.zeros(len(places))
        for offset, length in zip(offsets, np.diff(offsets, append=TICKS), strict=True):
            strategy[places[tuple(np.flatnonzero(are_guarded(ticks, offset)))]] += length / TICKS
        return strategy

    def ticks(self) -> NDArray[np.int64]:
        """Give the chances as whole numbers, whose sum is exact if it is a number of guards."""
        total = float(self.coverage.sum())
        is_whole = abs(total - round(total)) <= 1e-11 * total
        whole = round(total) * TICKS if is_whole else round(total * TICKS)
        return rounded(self.coverage, TICKS, whole, self.coverage > 0)


def validate_days(name: str, days: int, game: SecurityGame) -> int:
    return checks.count(name, days, 1, min(MAX_DAYS, MAX_SCHEDULE_SIZE // len(game.targets)))


def are_guarded(ticks: NDArray[np.int64], offsets: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Lay the lengths end to end from the offset, and mark those that reach a whole number."""
    ends: NDArray[np.int64] = ticks.cumsum(axis=-1) + offsets
    return ends % TICKS < ticks


def rounded(
    coverage: Array, ticks: int, total: int, may_rise: NDArray[np.bool_]
) -> NDArray[np.int64]:
    """Round down to whole ticks, and then raise the largest remainders to reach `total`."""
    whole = ((coverage + 1e-13) * ticks).astype(np.int64)
    order = np.argsort(whole - coverage * ticks, kind="stable")
    while (missing := total - whole.sum()) > 0 and (has_room := may_rise & (whole < ticks)).any():
        whole[order[has_room[order]][:missing]] += 1
    # An excess is never taken from a target that is always covered.
    whole[(whole % ticks).argmax()] += min(missing, 0)
    return whole


def best_coverage(
    game: SecurityGame,
    margin: float | None = None,
    rationality: float | None = None,
    *,
    time_limit: float = TIME_LIMIT,
    progress: Progress = None,
) -> CoveragePlan:
    """The chances of cover that earn the defender most, if the attacker knows them.

    Each is at least the game's `min_coverage`.

    Args:
        margin: The attacker strikes the defender's worst target among those that pay it less than
            this below its best. The default is 5% of the attacker's payoff range, or 0 with a
            `rationality`. A huge margin gives the safest coverage. 0 gives the strong Stackelberg
            equilibrium, in which the attacker breaks ties in the defender's favour.
        rationality: In place of a margin, the attacker strikes each target with a chance
            proportional to exp(rationality × its payoff there). With several types the answer is
            the best of a few local optima.
        time_limit: After this many seconds a search returns the best plan that it has, with a
            warning that gives the upper bound.
        progress: As in `simulate`.

    >>> game = SecurityGame(0, [1, 2], 0, [-1, -100], guards=1)
    >>> plan = best_coverage(game)
    >>> plan.margin, plan.coverage, round(plan.value, 3)
    (0.1, array([0.3, 0.7]), -0.7)
    >>> textbook = best_coverage(game, margin=0)
    >>> round(textbook.value, 3), round(textbook.worst_tie, 3)
    (-0.667, -33.333)
    """
    if not isinstance(game, SecurityGame):
        raise ValueError(
            f"best_coverage needs a SecurityGame, not {checks.shown(game)}; SecurityGame.load "
            "reads a table of targets, and stackelberg_equilibrium solves an ordinary game"
        )
    margin, rationality = game.behaviour(margin, rationality)
    with timed(time_limit, progress) as clock:
        plan = search(game, margin, rationality, clock)
    clock.warn_if_unproved(plan.value, plan.upper_bound)
    return plan


def search(
    game: SecurityGame,
    margin: float,
    rationality: float | None,
    clock: Clock,
    start: Array | None = None,
) -> CoveragePlan:
    """Find the best plan. A search of several types that runs out of time also tries `start`."""
    attackers, budget = [one for one in game.attackers if one.prior], game.budget
    if len(attackers) == 1 and rationality is None:
        coverage, bound = single_type.solve(attackers[0], budget, margin, extend_clock(clock))
    elif rationality is None:
        margins = [margin] * len(attackers)
        coverage, bound = several_types.solve(attackers, budget, margins, clock, start)
    elif len(attackers) == 1:
        coverage, bound = quantal.solve(attackers[0], budget, rationality, clock)
    else:
        coverage, bound = search_quantal_types(attackers, budget, rationality, clock, start)
    coverage = assign_spare_guards(game, budget.make_feasible(coverage), margin, rationality, clock)
    clock.left()  # Records whether the time limit was reached.
    return plan_of(game, coverage, margin, rationality, bound)


def search_quantal_types(
    attackers: Sequence[Attacker],
    budget: Budget,
    rationality: float,
    clock: Clock,
    start: Array | None,
) -> tuple[Array, float]:
    """Return the best of several local optima, and the mean of each type's own upper bound."""
    bound, bound_clock, origins = 0.0, clock.part(0.4), []
    for index, one in enumerate(attackers):
        type_clock = bound_clock.part(1 / (len(attackers) - index))
        coverage, type_bound = quantal.solve(one, budget, rationality, type_clock)
        bound += one.prior * type_bound
        origins.append(coverage)
    margins = [0.0] * len(attackers)
    rational, _ = several_types.solve(attackers, budget, margins, clock.part(0.4), start)
    even_spread = budget.spread_evenly()
    origins = [rational, even_spread, *origins]
    optima = (quantal.improved(attackers, budget, rationality, x, clock) for x in origins)
    candidates = takewhile(lambda _: extend_clock(clock).left(), chain(origins, optima))
    best = max(
        map(budget.make_feasible, candidates),
        key=lambda x: sum(one.prior * one.worth(x, 0, rationality) for one in attackers),
        default=even_spread,
    )
    return best, bound


def plan_of(
    game: SecurityGame, coverage: Array, margin: float, rationality: float | None, bound: float
) -> CoveragePlan:
    """Score a coverage by the definition, so that no solver's own figure is passed on."""
    value = game.worth(coverage, margin, rationality)
    unit = defender_unit(game.attackers)
    attacks = [one.prior * one.attack(coverage, margin, rationality) for one in game.attackers]
    return CoveragePlan(
        coverage=coverage,
        value=value,
        worst_tie=game.worth(coverage, TIES_LOST),
        upper_bound=bound if bound > value + GAP * unit + 1e-12 * abs(value) else value,
        attack=np.sum(attacks, axis=0),
        game=game,
        margin=margin,
        rationality=rationality,
    )


def may_gain_cover(game: SecurityGame, coverage: Array) -> NDArray[np.bool_]:
    """Mark all but each type's best target. More cover on those can only help the defender."""
    attacked = [one.target(coverage, 0) for one in game.attackers if one.prior]
    return np.logical_not(np.bincount(attacked, minlength=len(coverage)))


def assign_spare_guards(
    game: SecurityGame, coverage: Array, margin: float, rationality: float | None, clock: Clock
) -> Array:
    """Add the guards that `coverage` leaves idle wherever that does not lower its value."""
    if rationality is not None:
        # Any other target already has all the cover that raises the value.
        effects = sum(x.prior * (x.protection + rationality * x.deterrence) for x in game.attackers)
        return coverage + share_spare_guards(game, coverage, np.equal(effects, 0))
    coverage = coverage + share_spare_guards(game, coverage, may_gain_cover(game, coverage))
    # Guards are still idle only if all but the attacked targets are fully covered.
    attacked, extended = np.flatnonzero(coverage < game.budget.max_coverage), extend_clock(clock)
    for indices in (*attacked[: len(game.types)], attacked):
        mask = np.isin(np.arange(len(coverage)), indices)
        if extended.left() and (extra := share_spare_guards(game, coverage, mask)).any():
            coverage = add_harmless_cover(game, coverage, extra, margin, extended)
    return coverage


def share_spare_guards(game: SecurityGame, coverage: Array, mask: NDArray[np.bool_]) -> Array:
    """Divide the idle guards among the targets in `mask`, in proportion to the cover lacking."""
    spare = game.busy_guards - coverage.sum()
    lacking = np.where(mask, game.budget.max_coverage - coverage, 0.0)
    if spare < 1e-12 * game.busy_guards or not lacking.any():
        return np.zeros(len(coverage))
    return lacking * min(1.0, spare / lacking.sum())


def add_harmless_cover(
    game: SecurityGame, coverage: Array, extra: Array, margin: float, clock: Clock
) -> Array:
    """Add the largest fraction of `extra` that keeps the value, however ties are broken."""
    # A tie that holds only to rounding can raise the value in its last bits, which is no gain.
    tolerance = 1e-12 * defender_unit(game.attackers)
    values = {m: game.worth(coverage, m) - tolerance for m in (margin, without_ties(margin, None))}

    def is_harmless(fraction: float) -> bool:
        return all(game.worth(coverage + fraction * extra, m) >= v for m, v in values.items())

    fraction = 1.0 if is_harmless(1.0) else bisect(is_harmless, 0.0, 1.0, 1e-6, clock)[0]
    return coverage + fraction * extra


PLACES = range(3, 10)
# The share of its median gap that the defender gives up for chances with fewer digits.
LARGEST_LOSS = 0.001
# The share of the time limit that the plan itself may take.
MAIN_SHARE = 0.7


def printed_plans(
    game: SecurityGame, margin: float | None, rationality: float | None, time_limit: float
) -> dict[int, tuple[CoveragePlan, CoveragePlan]]:
    """Give the plan to print and the exact one, for the game's guards, one fewer and one more.

    A number of guards that is too small for the game's `min_coverage` has no entry.
    """
    margin, rationality = game.behaviour(margin, rationality)
    with timed(time_limit, None) as whole:
        clock = whole.part(MAIN_SHARE)
        exact = search(game, margin, rationality, clock)
        clock.warn_if_unproved(exact.value, exact.upper_bound, "the plan, before rounding,")
        plans = {game.guards: (printed_plan(exact, margin, rationality, whole), exact)}
        for guards, share in ((game.guards - 1, 0.5), (game.guards + 1, 1.0)):
            # A game so large that the plan alone overruns the time limit gets no comparisons.
            if (
                guards >= count_min_guards(game.min_coverage)
                and extend_clock(extend_clock(whole)).left()
            ):
                clock, changed = whole.part(share), replace(game, guards=guards)
                other = search(changed, margin, rationality, clock, exact.coverage)
                if guards < game.guards:
                    other = replace(other, upper_bound=min(other.upper_bound, exact.upper_bound))
                plans[guards] = printed_plan(other, margin, rationality, whole), other
    return plans


def printed_plan(
    exact: CoveragePlan, margin: float, rationality: float | None, clock: Clock
) -> CoveragePlan:
    """Find a plan with few digits that counts on no tie, and earns nearly what `exact` does."""
    slack = LARGEST_LOSS * defender_unit(exact.game.attackers)
    firm_margin, tried = without_ties(margin, rationality), dict[CoveragePlan, int]()
    if not (budgets := round_budget(exact.game.budget)):
        # Bounds such as three thirds of one guard have no decimal form that fits.
        return rescore_plan(exact, exact.coverage, firm_margin)
    for places, coverage in drafts(exact, budgets, margin, rationality, clock):
        short = round_coverage(exact, coverage, budgets[places], places, firm_margin, clock)
        plan = rescore_plan(exact, short, firm_margin)
        tried[plan] = places
        if plan.value >= exact.value - slack:
            break
    enough = min(exact.value, max(plan.value for plan in tried)) - slack
    return min((plan for plan in tried if plan.value >= enough), key=tried.__getitem__)


def without_ties(margin: float, rationality: float | None) -> float:
    """Give the margin with which no tie goes the defender's way."""
    return max(margin, TIES_LOST) if rationality is None else 0.0


def round_budget(budget: Budget) -> dict[int, Budget]:
    """Round `min_coverage` up to each number of places at which the guards still suffice."""
    budgets = {}
    for places in PLACES:
        min_ticks = np.ceil((budget.min_coverage - 1e-13) * 10**places).astype(np.int64)
        if min_ticks.sum() <= budget.guards * 10**places:
            budgets[places] = replace(budget, min_coverage=min_ticks / 10**places)
    return budgets


def rescore_plan(exact: CoveragePlan, coverage: Array, margin: float) -> CoveragePlan:
    """Score `coverage` with `margin`, and keep the settings and the upper bound of `exact`."""
    plan = plan_of(exact.game, coverage, margin, exact.rationality, exact.upper_bound)
    return replace(plan, margin=exact.margin)


def round_coverage(
    exact: CoveragePlan, coverage: Array, budget: Budget, places: int, margin: float, clock: Clock
) -> Array:
    """Round a coverage down, and give what is left over to the targets where that is safe."""
    if (coverage != coverage.clip(budget.min_coverage, budget.max_coverage)).any():
        coverage = budget.make_feasible(coverage)
    game, rationality, ticks, may_rise = exact.game, exact.rationality, 10**places, coverage > 0
    if rationality is None:
        coverage = coverage + share_spare_guards(game, coverage, may_gain_cover(game, coverage))
        may_rise = may_gain_cover(game, coverage) & (coverage > 0)
    total = min(round(coverage.sum() * ticks), game.guards * ticks)
    short = rounded(coverage, ticks, total, may_rise) / ticks
    if short.sum() < game.busy_guards - 0.5 / ticks:
        filled = assign_spare_guards(game, short, margin, rationality, clock)
        candidates = np.floor((filled + 1e-13) * ticks) / ticks, short
        short = max(candidates, key=lambda candidate: game.worth(candidate, margin, rationality))
    # A bound such as 0.1 + 0.2 exceeds its decimal form in the last bit.
    return np.where(short < game.min_coverage, game.min_coverage, short)


def drafts(
    exact: CoveragePlan,
    budgets: dict[int, Budget],
    margin: float,
    rationality: float | None,
    clock: Clock,
) -> Iterator[tuple[int, Array]]:
    """Yield numbers of places, each with a coverage that may bear rounding to them."""
    attackers = [one for one in exact.game.attackers if one.prior]

    def margins(places: int) -> list[float]:
        return [margin + 10.0**-places * (one.deterrence.max() or one.size) for one in attackers]

    def widen_margin(places: int, clock: Clock) -> Array | None:
        """Find a coverage for `margins(places)` that loses little against any type."""
        search = ValueSearch(attackers, budgets[places], margins(places))
        values = np.array([one.worth(exact.coverage, margin) for one in attackers])
        return search.search_line(values - LARGEST_LOSS * search.unit, values, 1 / 16, clock)

    # Rounding `exact` itself may cost most of its value, so a safe draft is computed first.
    extended, fallback = extend_clock(clock), None
    if rationality is None and (last_clock := extend_clock(extended)).left():
        fallback = widen_margin(PLACES[-1], last_clock)
    for places in budgets:
        if not extended.left():
            break
        if not margin:
            yield places, exact.coverage
        if rationality is None and len(attackers) == 1:
            yield (
                places,
                single_type.solve(attackers[0], budgets[places], margins(places)[0], extended)[0],
            )
        elif rationality is None and (coverage := widen_margin(places, extended)) is not None:
            yield places, coverage
    if fallback is not None:
        yield PLACES[-1], fallback
    yield PLACES[-1], exact.coverage
    # If no margin has parted the exact plan's ties by now, the types need other targets.
    for places in list(budgets)[:2]:
        if rationality is None and len(attackers) > 1 and extended.left():
            yield (
                places,
                several_types.solve(attackers, budgets[places], margins(places), clock.part(0.3))[
                    0
                ],
            )
