"""The best coverage against an attacker who strikes target i with chance ∝ exp(λUᵢ).

A coverage earns at least r if Σ exp(λUᵢ) (Dᵢ − r) ≥ 0. Each term is concave wherever it rises, so
the sum is greatest where all have one slope, which is the price of a guard. Bisecting on r, and
inside on the price, gives the global optimum for one type. Several types have local optima.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from codipas._common.checks import Array
from codipas.solvers.programme import Clock

from .budget import Budget
from .single_type import Attacker, bisect, defender_unit, typical

# The logarithm of any positive float is smaller than this.
LOG_RANGE = 800
# A step of the local search takes the cube of the number of targets that it moves.
MOST_MOVED = 300


def coverage_for(
    attacker: Attacker, budget: Budget, rationality: float, value: float, clock: Clock
) -> Array:
    """Maximise Σ exp(λUᵢ) (Dᵢ − value)."""
    from scipy.special import wrightomega

    height = rationality * (attacker.reward - attacker.reward.max())
    rate, gain = rationality * attacker.deterrence, attacker.protection
    shortfall = value - attacker.exposed
    with np.errstate(all="ignore"):
        log_gain, lead = np.log(gain), 1 + rate * shortfall / gain
        # Where cover does nothing else for the defender, it still drives the attacker away.
        is_flat, log_flat = ~np.isfinite(lead), np.log(np.maximum(rate * shortfall, 0))

    def at_price(log_price: float) -> Array:
        # The slope is exp(height − rate × c) × gain × t, where t + log t = x.
        with np.errstate(all="ignore"):
            x = log_price - height - log_gain + lead
            t = wrightomega(x)
            log_slope = np.where(is_flat, log_flat, log_gain + np.where(x < 1, x - t, np.log(t)))
            unbounded: Array = (height + log_slope - log_price) / rate
        return np.fmin(np.fmax(unbounded, budget.min_coverage), 1)  # fmax ignores a NaN.

    lowest, guards = (height - rate).min() - LOG_RANGE, budget.total
    if (free := at_price(lowest)).sum() <= guards:
        return free
    prices = bisect(lambda price: at_price(price).sum() <= guards, LOG_RANGE, lowest, 1e-11, clock)
    # A target whose cover does not move the attacker jumps from 0 to 1 between the two prices.
    less, more = map(at_price, prices)
    return less + (more - less) * float((guards - less.sum()) / (more.sum() - less.sum()))


def solve(
    attacker: Attacker, budget: Budget, rationality: float, clock: Clock
) -> tuple[Array, float]:
    """Return the best coverage against one type, and a bound on what any earns."""
    best = budget.spread_evenly()
    low = attacker.worth(best, 0, rationality)
    high = float((attacker.exposed + attacker.protection).max())
    precision = max(1e-10 * typical(attacker.protection), 1e-14 * abs(low))
    # Every other trial is just above the best so far, which near the optimum proves it at once.
    is_bisection = True
    while high - low > 2 * precision and clock.left():
        trial = (low + high) / 2 if is_bisection else low + precision
        coverage = coverage_for(attacker, budget, rationality, trial, clock)
        value = attacker.worth(coverage, 0, rationality)
        # A coverage that the time limit cut short is not the maximiser, and gives no bound.
        if value < trial and clock.left():
            high = trial
        if value > low:
            best, low = coverage, value
        precision, is_bisection = max(precision, 1e-14 * abs(low)), not is_bisection
    return best, high


def improved(
    attackers: Sequence[Attacker], budget: Budget, rationality: float, start: Array, clock: Clock
) -> Array:
    """Climb from `start` to a local optimum against several types, or until the time is up."""
    if not clock.left():
        return start
    from scipy.optimize import LinearConstraint, minimize

    unit = defender_unit(attackers)
    attacked = sum(one.prior * one.attack(start, 0, rationality) for one in attackers)
    moved = np.argsort(-(start - budget.min_coverage + attacked), kind="stable")[:MOST_MOVED]
    available, coverage = budget.total - np.delete(start, moved).sum(), start.copy()
    origin = value_and_slopes(attackers, rationality, start)[0]

    def loss(chances: Array) -> tuple[float, Array]:
        coverage[moved] = chances.clip(0, 1)
        if not clock.left():
            raise TimeoutError
        value, slopes = value_and_slopes(attackers, rationality, coverage)
        return (origin - value) / unit, -slopes[moved] / unit

    settings: Any = {
        "bounds": [(low, 1) for low in budget.min_coverage[moved]],
        "constraints": LinearConstraint(np.ones(len(moved)), ub=available),
        "options": {"ftol": 1e-13, "maxiter": 1000},
    }
    with suppress(TimeoutError):
        coverage[moved] = minimize(loss, start[moved], method="SLSQP", jac=True, **settings).x
    return coverage


def value_and_slopes(
    attackers: Iterable[Attacker], rationality: float, coverage: Array
) -> tuple[float, Array]:
    total, slopes = 0.0, np.zeros(len(coverage))
    for one in attackers:
        chances, earned = one.attack(coverage, 0, rationality), one.defender_payoffs(coverage)
        value = float(chances @ earned)
        total += one.prior * value
        diverted = rationality * one.deterrence * (value - earned)
        slopes += one.prior * chances * (one.protection + diverted)
    return total, slopes
