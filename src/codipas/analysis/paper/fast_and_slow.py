"""T1 and T2: a fast CRL1 tracks its response to a slow RL2, which follows a reduced ODE."""

from collections.abc import Iterator

import numpy as np

from codipas._common.checks import Array
from codipas._engine.layout import Rounds
from codipas.agents import CRL1, RL2, Polynomial
from codipas.analysis.dynamics.ode import two_time_scales
from codipas.runner import Result
from codipas.solvers.logit import logit_response, softmax

from .claim import (
    EPSILON,
    INTRUSION,
    MISPRINTED,
    SADDLE_REASON,
    WIDTH,
    Check,
    Claim,
    Match,
    Played,
    best_gain,
    listed,
    slope,
)

TITLE = "Two time scales"
FAST_RATE, SLOW_RATE = Polynomial(0.8, offset=100), Polynomial(1, offset=100, scale=WIDTH)
FAST, SLOW = CRL1(epsilon=EPSILON, strategy_rate=FAST_RATE), RL2(strategy_rate=SLOW_RATE)
STOPS = (10**5, 10**6, 10**7)
T1, T2 = Match(SLOW, FAST, STOPS[-1], 32, STOPS), Match(FAST, SLOW, STOPS[-1], 32, STOPS)
MATCHES = [T1, T2]

FALLING = -0.1
REASON = (
    "The slope is in log t. The ratio of the two rates falls as t^−0.2, the slowest source of "
    "error; a wrong limit gives a slope of 0. This is halfway."
)


def claims(played: Played) -> Iterator[Claim]:
    says = "A fast CRL1 defender tracks β(f), and a slow RL2 attacker follows the reduced ODE."
    yield tracks("T1", "T1", says, played[T1], slow=0)
    yield tracks_as_printed(played[T2])
    says = "Our reading: T1 with the roles swapped, so that the fast CRL1 attacker tracks β(g)."
    yield tracks("T2: roles of T1 swapped", "T2", says, played[T2], slow=1)

    cases = ("T1", "T2", "T2_as_printed")
    ends = [two_time_scales(INTRUSION, case, times=[80], epsilon=EPSILON) for case in cases]
    gains = [best_gain(INTRUSION, e.attacker.strategy, e.defender.strategy)[0] for e in ends]
    yield Claim(
        name="T1 and T2: the limit",
        says="The reduced ODEs lead to an ε-saddle point.",
        found="The gain from deviating at time 80, from uniform play.",
        checks=[
            Check(case.replace("_", " "), gain, EPSILON)
            for case, gain in zip(cases, gains, strict=True)
        ],
        reason=SADDLE_REASON,
    )


def tracks(name: str, case: str, says: str, result: Result, slow: int) -> Claim:
    strategies = result.attacker.strategy[:, 1:], result.defender.strategy[:, 1:]
    payoffs = strategies[1] @ INTRUSION.matrix.T if slow else -strategies[0] @ INTRUSION.matrix
    rounds = result.rounds[1:]
    ode = two_time_scales(INTRUSION, case, times=clock(SLOW_RATE, rounds) / WIDTH, epsilon=EPSILON)
    lag = median_distance(strategies[1 - slow] - logit_response(payoffs, EPSILON))
    drift = median_distance(strategies[slow] - (ode.attacker, ode.defender)[slow].strategy)
    return Claim(
        name=name,
        says=says,
        found=f"{method(result)} the fast player is {listed(lag)} from its response, and the "
        f"slow one {listed(drift)} from the ODE.",
        checks=[
            Check("slope, fast player", slope(rounds, lag), FALLING),
            Check("slope, slow player", slope(rounds, drift), FALLING),
        ],
        reason=REASON,
    )


def tracks_as_printed(result: Result) -> Claim:
    rounds = result.rounds[1:]
    payoffs = result.defender.strategy[:, 1:] @ INTRUSION.matrix.T
    response = softmax(clock(FAST_RATE, rounds)[:, None] * payoffs)
    lag = median_distance(result.attacker.strategy[:, 1:] - response)
    return Claim(
        name="T2: as printed",
        says="Against a slow RL2 defender, a fast CRL1 attacker tracks ξ ∝ exp(t u).",
        found=f"{method(result)} the attacker is {listed(lag)} from ξ, with t on its own clock.",
        checks=[Check("slope, fast player", slope(rounds, lag), FALLING)],
        reason=REASON,
        otherwise=MISPRINTED,
    )


def clock(rate: Polynomial, rounds: Rounds) -> Array:
    """Find a player's own time, which is the sum of its steps so far."""
    pieces = [
        sum(rate.over(np.arange(t, min(t + 10**5, end), 1.0)).sum() for t in range(0, end, 10**5))
        for end in rounds.tolist()
    ]
    return np.array(pieces)


def median_distance(differences: Array) -> Array:
    """Find the largest difference at each record, and take its median over the runs."""
    return np.asarray(np.median(np.abs(differences).max(axis=-1), axis=0))


def method(result: Result) -> str:
    return (
        "The fast rate is (t + 100)^−0.8 and the slow one 1/(t + 100). In the median of "
        f"{result.runs} runs, at rounds {listed(result.rounds[1:], '.0e')},"
    )
