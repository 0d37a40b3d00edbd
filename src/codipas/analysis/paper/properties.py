"""S1 to S4, the theorem on dominated actions, and the cycles of RL2 against itself."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from codipas.agents import CRL0, CRL1, CRL2, RL2, RL3
from codipas.agents.schedules import rates_over
from codipas.analysis.dynamics.ode import Trajectory, integrate
from codipas.envs import Game
from codipas.runner import Result
from codipas.solvers.saddle import saddle_point

from .claim import (
    INTRUSION,
    MISPRINTED,
    NOT_REACHED,
    NUMERICAL,
    NUMERICAL_REASON,
    START,
    WIDTH,
    Check,
    Claim,
    Match,
    Played,
    size_text,
    turns,
)
from .mixed_pairs import PAIRS

TITLE = "Basic properties"
DOMINATED = Game([*INTRUSION.matrix, [0.5, 1.5]], INTRUSION.noise, name="dominated row")
PURE = Game([[5, 4], [1, 3]], name="pure saddle point")
END, STEP = 100.0, 2.5e-5

WITH_DOMINATED = {
    scheme.__name__: Match(scheme(), CRL1(), 10**6, 32, 2, DOMINATED)
    for scheme in (CRL0, CRL1, CRL2, RL2, RL3)
}
SLOW_RL2 = RL2(strategy_rate=WIDTH * STEP, initial_strategy=START)
BOTH_RL2 = Match(SLOW_RL2, SLOW_RL2, round(END / STEP), 32, 801)
WITH_CRL0 = PAIRS["CRL0", "CRL1"]
MATCHES = [*WITH_DOMINATED.values(), BOTH_RL2, *WITH_CRL0]


def claims(played: Played) -> Iterator[Claim]:
    results = {name: played[match] for name, match in WITH_DOMINATED.items()}
    says = "Under CRL1 a strictly dominated action vanishes. CRL2 is our addition."
    yield vanishes("Dominated actions", says, {n: results[n] for n in ("CRL1", "CRL2")})
    says = "From an interior start, dominated actions are eliminated."
    yield vanishes("S1", says, {n: results[n] for n in ("CRL0", "RL2", "RL3")})
    yield from boundary()
    orbit = replicators(INTRUSION, (START, START))
    yield surrounds(orbit)
    yield learns_payoffs(*(played[match] for match in WITH_CRL0))
    yield from cycles(played[BOTH_RL2], orbit)


def replicators(game: Game, start: tuple[tuple[float, ...], tuple[float, ...]]) -> Trajectory:
    return integrate(game, "replicator", "replicator", END, start)


def vanishes(name: str, says: str, results: dict[str, Result]) -> Claim:
    return Claim(
        name=name,
        says=says,
        found="The attacker gets a third row, (0.5, 1.5), and faces CRL1. Its median weight on "
        f"that row after {size_text(next(iter(results.values())))}.",
        checks=[
            Check(f"weight, {scheme}", np.median(result.attacker.strategy[:, -1, 2]), 1 / 300)
            for scheme, result in results.items()
        ],
        reason="A hundredth of the weight that it starts with.",
        otherwise=NOT_REACHED,
    )


def boundary() -> Iterator[Claim]:
    starts = product([(p, 1 - p) for p in (0.05, 0.5, 0.95)], repeat=2)
    worst = max(replicators(PURE, (f, g)).exploitability[-1] for f, g in starts)
    yield Claim(
        name="S2: to a boundary point",
        says="A path from the interior that goes to the boundary ends at an equilibrium.",
        found=f"The replicator ODE on [[5, 4], [1, 3]] at time {END:g}, from nine starts.",
        checks=[Check("largest exploitability", worst, NUMERICAL)],
        reason=NUMERICAL_REASON,
    )
    path = replicators(DOMINATED, ((1 / 3, 1 / 3, 1 / 3), START))
    least = path.exploitability[path.times > END / 2].min()
    yield Claim(
        name="S2: to a boundary face",
        says="The same, for a path that goes to the boundary without settling.",
        found="The replicator ODE with the dominated row, whose weight at time "
        f"{END:g} is {path.attacker.strategy[-1, 2]:.1g}; over the second half of that time.",
        checks=[Check("least exploitability", least, NUMERICAL)],
        reason=NUMERICAL_REASON,
        otherwise=MISPRINTED,
    )


def surrounds(orbit: Trajectory) -> Claim:
    saddle, f, g = saddle_point(INTRUSION), orbit.attacker.strategy, orbit.defender.strategy
    divergence = np.log(saddle.attacker / f) @ saddle.attacker
    divergence += np.log(saddle.defender / g) @ saddle.defender
    return Claim(
        name="S3",
        says="A cycle of the dynamics has an equilibrium inside it.",
        found=f"The replicator ODE up to time {END:g}. Its orbit is closed if the Kullback-Leibler "
        "divergence from the saddle point stays the same.",
        checks=[
            Check("change in divergence", np.ptp(divergence), NUMERICAL),
            Check("turns round the saddle", turns(f, g, centre()), 1, at_least=True),
        ],
        reason="Solver error; and a closed path winds round a point only if it encloses it.",
    )


def centre() -> tuple[float, float]:
    saddle = saddle_point(INTRUSION)
    return saddle.attacker[0], saddle.defender[0]


def learns_payoffs(attacking: Any, defending: Any) -> Claim:
    matrix, last = INTRUSION.matrix, int(attacking.rounds[-1])
    errors = {
        "attacking": attacking.attacker.estimates - attacking.defender.strategy @ matrix.T,
        "defending": defending.defender.estimates + defending.attacker.strategy @ matrix,
    }
    step = rates_over("payoff_rate", CRL0().payoff_rate, range(last, last + 1), 1)[0]
    bound = WIDTH / 2 * np.sqrt(step / 2)
    return Claim(
        name="S4",
        says="CRL0 learns the expected payoff of each action that it plays.",
        found=f"Against CRL1, the median of the larger error after {size_text(attacking)}.",
        checks=[
            Check(f"error, {role}", np.median(np.abs(error[:, -1]).max(axis=-1)), bound)
            for role, error in errors.items()
        ],
        reason="An average with step μ has a noise of σ √(μ/2), and σ is at most half the range.",
        otherwise=NOT_REACHED,
    )


def cycles(result: Result, orbit: Trajectory) -> Iterator[Claim]:
    late = slice(len(orbit.times) // 2, None)
    f, g = result.attacker.strategy[:, late], result.defender.strategy[:, late]
    ode_turns = turns(orbit.attacker.strategy[late], orbit.defender.strategy[late], centre())
    sampled_turns = np.median(turns(f, g, centre()))
    sampled_gap = np.median(result.exploitability[:, late])
    ode_gap = np.median(orbit.exploitability[late])
    yield Claim(
        name="RL2 v RL2 cycles",
        says="RL2 follows the replicator dynamics, and so circles the saddle point for ever.",
        found=f"Medians over the second half of {size_text(result)}, at a constant step that "
        f"makes them {END:g} units of time.",
        checks=[
            Check("turns round the saddle", sampled_turns, ode_turns / 2, at_least=True),
            Check("exploitability", sampled_gap, ode_gap / 2, at_least=True),
        ],
        reason="Half of the ODE's own. Play that converged or stuck would lose one or the other.",
    )
    bound = -2 * np.log(min(START)) / END
    yield Claim(
        name="RL2 v RL2, time average",
        says="The replicator's time average behaves as the smooth best response, which converges.",
        found="The median exploitability of the time averages at the end of those runs.",
        checks=[Check("exploitability", np.median(result.average_exploitability[:, -1]), bound)],
        reason="In the ODE each player's total regret is at most ln 3, from this start.",
        otherwise=NOT_REACHED,
    )
