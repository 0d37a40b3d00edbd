"""Theorem 1 and its corollary: as the steps shrink, sampled play approaches the ODE.

The strategy's step is λ and the estimates' is μ = √λ, so that λ/μ → 0. The strategy's noise, √λ,
the estimates' lag, λ/μ, and the bias that their noise puts in the softmax, μ, then all go as √λ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codipas.agents import CRL1, RL2, RL3
from codipas.analysis.dynamics.ode import Trajectory, integrate
from codipas.runner import Result
from codipas.runner.results.records import DEFAULT_RECORDS

from .claim import (
    EPSILON,
    FAILS,
    INTRUSION,
    MISPRINTED,
    START,
    WIDTH,
    Check,
    Claim,
    Match,
    Played,
    listed,
    slope,
)

TITLE = "Theorem 1 and its corollary"
STEPS, END, RUNS = (1e-5, 1e-6, 1e-7), 2.0, 16
HALF_OF_THEORY = "Theory gives a slope of {}, and a wrong ODE one of 0. This is halfway."


@dataclass(frozen=True)
class StepSeries:
    """A CRL1 attacker against one defender, at each of the steps."""

    defender: type[RL2] | type[RL3] = RL2
    speeds: tuple[float, float] = (1, 1)
    start: tuple[float, float] = START

    @cached_property
    def matches(self) -> list[Match]:
        return [self.match_at(step) for step in STEPS]

    def match_at(self, step: float) -> Match:
        attacker = small_step_crl1(step, self.speeds[0], self.start)
        rate = WIDTH * self.speeds[1] * step
        defender = self.defender(strategy_rate=rate, initial_strategy=self.start)
        return Match(attacker, defender, round(END / step), RUNS)

    def ode(self, dynamic: str = "replicator", speed: float = 1.0) -> Trajectory:
        speeds = self.speeds[0], self.speeds[1] * speed
        starts, times = (self.start, self.start), np.linspace(0, END, DEFAULT_RECORDS)
        return integrate(INTRUSION, "smooth_best_response", dynamic, times, starts, EPSILON, speeds)


def small_step_crl1(step: float, speed: float = 1.0, start: Sequence[float] = START) -> CRL1:
    return CRL1(
        epsilon=EPSILON,
        strategy_rate=speed * step,
        payoff_rate=step**0.5,
        initial_strategy=start,
        initial_estimates=0,
    )


EQUAL = StepSeries()
FAST_DEFENDER, FAST_ATTACKER = StepSeries(speeds=(1, 3)), StepSeries(speeds=(3, 1))
# The two replicators differ by a factor of the mean payoff, which varies widely from this start.
NORMALISED = StepSeries(RL3, start=(0.9, 0.1))
MATCHES = [m for each in (EQUAL, NORMALISED, FAST_DEFENDER, FAST_ATTACKER) for m in each.matches]


def claims(played: Played) -> Iterator[Claim]:
    def results(series: StepSeries) -> list[Result]:
        return [played[match] for match in series.matches]

    yield follows(
        "Theorem 1: CRL1 v RL2",
        "The strategies follow the smooth best response and the replicator ODE.",
        results(EQUAL),
        EQUAL.ode(),
    )
    yield from estimates(results(EQUAL), EQUAL.ode())
    speed = best_speed(results(NORMALISED)[-1])
    yield follows(
        "Theorem 1: RL3, adjusted",
        "With RL3 in place of RL2, the ODE is the adjusted replicator.",
        results(NORMALISED),
        NORMALISED.ode("adjusted_replicator", speed),
        note=f" Both start at (0.9, 0.1), and the ODE has the speed that fits best, {speed:.2f}.",
        otherwise=MISPRINTED,
    )
    yield follows(
        "Theorem 1: RL3, standard",
        "Our reading: RL3 follows the same ODE as RL2.",
        results(NORMALISED),
        NORMALISED.ode(),
        note=" The runs are those of the row above.",
    )
    for name, series, who in (("C1", FAST_DEFENDER, "RL2"), ("C2", FAST_ATTACKER, "CRL1")):
        says = f"If {who} learns k times as fast, its equation is multiplied by k."
        yield follows(f"Corollary {name}", says, results(series), series.ode(), note=" k = 3.")


def follows(
    name: str,
    says: str,
    results: Sequence[Result],
    ode: Trajectory,
    note: str = "",
    otherwise: str = FAILS,
) -> Claim:
    distances = [distance_from_ode(result, ode) for result in results]
    return Claim(
        name=name,
        says=says,
        found=method("distance from the ODE", distances, results) + note,
        checks=[Check("slope in log λ", slope(STEPS, distances), 1 / 4, at_least=True)],
        reason=HALF_OF_THEORY.format("1/2"),
        otherwise=otherwise,
    )


def estimates(results: Sequence[Result], ode: Trajectory) -> Iterator[Claim]:
    """The estimates' noise is √μ, which is the fourth root of λ."""
    payoffs = ode.defender.strategy @ INTRUSION.matrix.T
    readings = {
        "û on one clock": ("In the same system, dû/dt = u − û.", ode.attacker.estimates),
        "û as the fast part": ("Our reading: since λ/μ → 0, û = u on that clock.", payoffs),
    }
    for reading, (says, expected) in readings.items():
        # Round 0 is left out: no step, however fast, has moved the estimates by then.
        errors = [np.abs(np.asarray(r.attacker.estimates) - expected)[:, 1:] for r in results]
        distances = [float(np.median(error.max(axis=(1, 2)))) for error in errors]
        yield Claim(
            name=f"Theorem 1: {reading}",
            says=says,
            found=method("error in the attacker's estimates", distances, results),
            checks=[Check("slope in log λ", slope(STEPS, distances), 1 / 8, at_least=True)],
            reason=HALF_OF_THEORY.format("1/4"),
            otherwise=FAILS if expected is payoffs else MISPRINTED,
        )


def method(quantity: str, distances: Sequence[float], results: Sequence[Result]) -> str:
    return (
        f"At λ = {listed(STEPS)} and μ = √λ, the largest {quantity} up to time {END:g} is "
        f"{listed(distances)} (medians of {results[0].runs} runs)."
    )


def distance_from_ode(result: Result, ode: Trajectory) -> float:
    """Find the median, over runs, of the largest difference in any probability at any time."""
    f = np.abs(result.attacker.strategy - ode.attacker.strategy).max(axis=(1, 2))
    g = np.abs(result.defender.strategy - ode.defender.strategy).max(axis=(1, 2))
    return float(np.median(np.maximum(f, g)))


def best_speed(result: Result) -> float:
    """The paper does not say on what clock RL3 is adjusted, so it gets the most favourable."""
    from scipy.optimize import minimize_scalar

    def misfit(speed: float) -> float:
        return distance_from_ode(result, NORMALISED.ode("adjusted_replicator", speed))

    return float(minimize_scalar(misfit, bounds=(1, WIDTH), options={"xatol": 1e-3}).x)
