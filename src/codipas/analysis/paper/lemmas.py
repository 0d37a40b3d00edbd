"""The two lemmas and the proposition, against a solver that knows only the equations."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common.checks import Array
from codipas.analysis.dynamics.explicit import (
    replicator_solution,
    response_to_average,
    smooth_best_response_solution,
)
from codipas.solvers.logit import logit_response

from .claim import (
    EPSILON,
    FAILS,
    INTRUSION,
    MISPRINTED,
    NUMERICAL,
    NUMERICAL_REASON,
    START,
    Check,
    Claim,
    Match,
    Played,
    distance,
)

TITLE = "The explicit solutions"
MATCHES: list[Match] = []
TIMES, UNIFORM = np.linspace(0, 10, 41), (0.5, 0.5)
CONSTANT = np.array([0.25, 0.75])

Opponent: TypeAlias = Array | Callable[[float], Array]


def varying_opponent(t: float) -> Array:
    """Keep crossing 0.2, where the attacker's best response changes."""
    chance = 0.2 + 0.15 * np.sin(t)
    return np.array([chance, 1 - chance])


def smooth_best_response(f: Array, u: Array) -> Array:
    return logit_response(u, EPSILON) - f


def replicator(f: Array, u: Array) -> Array:
    growth: Array = u - f @ u
    return f * growth


def solved(dynamic: Callable[[Array, Array], Array], opponent: Opponent, start: ArrayLike) -> Array:
    """The attacker's payoffs are positive, so the plain equations stay on the simplex."""
    from scipy.integrate import solve_ivp

    def velocity(t: float, f: Array) -> Array:
        return dynamic(f, INTRUSION.matrix @ (opponent(t) if callable(opponent) else opponent))

    first = np.asarray(start, dtype=np.float64)
    path = solve_ivp(velocity, (0, TIMES[-1]), first, "DOP853", TIMES, rtol=1e-11, atol=1e-11)
    return np.asarray(path.y.T)


def claims(played: Played) -> Iterator[Claim]:
    yield solves(
        "Lemma: smooth best response",
        "f(t) = e⁻ᵗ f₀ + ∫ eˢ⁻ᵗ β(g(s)) ds solves the smooth best response equation.",
        lambda g: smooth_best_response_solution(INTRUSION, g, TIMES, start=START, epsilon=EPSILON),
        smooth_best_response,
        START,
    )
    yield solves(
        "Lemma: replicator, no f₀",
        "f(t) ∝ exp ∫ u ds solves the replicator equation from any interior start.",
        lambda g: replicator_solution(INTRUSION, g, TIMES),
        replicator,
        START,
        MISPRINTED,
    )
    yield solves(
        "Lemma: replicator, with f₀",
        "Our reading of its “normalization factor f₀”: f(t) ∝ f₀ exp ∫ u ds.",
        lambda g: replicator_solution(INTRUSION, g, TIMES, start=START),
        replicator,
        START,
    )
    yield solves(
        "Proposition: any start",
        "The replicator's solution is the response, at ε = 1/t, to the opponent's average.",
        lambda g: response_to_average(INTRUSION, g, TIMES),
        replicator,
        START,
        MISPRINTED,
    )
    yield solves(
        "Proposition: uniform start",
        "Our reading: the same, from a uniform start.",
        lambda g: response_to_average(INTRUSION, g, TIMES),
        replicator,
        UNIFORM,
    )


def solves(
    name: str,
    says: str,
    formula: Callable[[Opponent], Array],
    dynamic: Callable[[Array, Array], Array],
    start: tuple[float, float],
    otherwise: str = FAILS,
) -> Claim:
    opponents: dict[str, Opponent] = {"constant": CONSTANT, "varying": varying_opponent}
    return Claim(
        name=name,
        says=says,
        found=f"The formula against numerical integration up to time {TIMES[-1]:g}, from "
        f"f₀(attack) = {start[0]:.3g}, with g(defend) = 0.25 or 0.2 + 0.15 sin t.",
        checks=[
            Check(f"error, {kind} g", distance(formula(g), solved(dynamic, g, start)), NUMERICAL)
            for kind, g in opponents.items()
        ],
        reason=NUMERICAL_REASON,
        otherwise=otherwise,
    )
