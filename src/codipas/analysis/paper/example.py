"""Section IV: the numbers that the paper prints for its intrusion game."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from codipas._common.checks import Array
from codipas.agents import CRL1
from codipas.analysis.dynamics.ode import Trajectory, integrate
from codipas.runner.results.records import DEFAULT_RECORDS
from codipas.solvers.logit import logit_equilibrium
from codipas.solvers.saddle import saddle_point

from .claim import (
    EPSILON,
    INTRUSION,
    SADDLE_REASON,
    START,
    Check,
    Claim,
    Match,
    Played,
    best_gain,
    distance,
    even_and_early,
    listed,
    size_text,
)

TITLE = "The example"
PRINTED_SADDLE, PRINTED_VALUE = (0.4, 0.6, 0.2, 0.8), 2.6
PRINTED_ESTIMATES = np.array([2.5890, 2.6073, -2.6578, -2.5855])
# The paper's t = 8000 is read as 8,000 steps of 0.001.
END_OF_FIGURE_1, END_OF_FIGURE_3 = 8.0, 80.0

PAPERS_CRL1 = CRL1(epsilon=EPSILON, initial_strategy=START, initial_estimates=0)
BOTH_CRL1 = Match(PAPERS_CRL1, PAPERS_CRL1, 8000, 1000, even_and_early(8000, DEFAULT_RECORDS, 1))
MATCHES = [BOTH_CRL1]


def ode(defender: str, times: ArrayLike) -> Trajectory:
    return integrate(INTRUSION, "smooth_best_response", defender, times, (START, START), EPSILON)


def claims(played: Played) -> Iterator[Claim]:
    saddle = saddle_point(INTRUSION)
    both = np.concatenate([saddle.attacker, saddle.defender])
    yield Claim(
        name="Saddle point and value",
        says="f = (0.4, 0.6), g = (0.2, 0.8), and the value is 2.6.",
        found=f"The linear programme gives f = ({listed(saddle.attacker)}), "
        f"g = ({listed(saddle.defender)}) and {saddle.value:.6g}.",
        checks=[
            Check("error in f and g", distance(both, PRINTED_SADDLE), 1e-9),
            Check("error in the value", distance(saddle.value, PRINTED_VALUE), 1e-9),
        ],
        reason="The figures are exact, so only rounding is allowed.",
    )

    path, sampled = ode("smooth_best_response", END_OF_FIGURE_1), played[BOTH_CRL1]
    rest = logit_equilibrium(INTRUSION, EPSILON)
    at_rest = np.concatenate([INTRUSION.matrix @ rest.defender, -rest.attacker @ INTRUSION.matrix])
    at_end = np.concatenate([path.attacker.estimates[-1], path.defender.estimates[-1]])
    runs = np.hstack([np.asarray(p.estimates)[:, -1] for p in (sampled.attacker, sampled.defender)])
    yield four_estimates("rest point", "The payoffs at CRL1's rest point are", at_rest)
    yield four_estimates("ODE", "At time 8, or 8,000 steps of 0.001, the ODE gives", at_end)
    method = f"Its rates are not stated. At ours, the medians of {size_text(sampled)} are"
    yield four_estimates("sampled play", method, runs)

    late = path.times >= 0.75 * END_OF_FIGURE_1
    drift = max(
        distance(path.attacker.strategy[late], rest.attacker),
        distance(path.defender.strategy[late], rest.defender),
    )
    yield Claim(
        name="Figure 2 settles",
        says="With both on CRL1, the strategies have roughly converged after t = 6000.",
        found="The ODE from time 6 to 8, against the logit equilibrium.",
        checks=[Check("largest distance", drift, 0.01)],
        reason="A printed figure resolves about a hundredth of its axis.",
    )

    path = ode("replicator", END_OF_FIGURE_3)
    f, g = path.attacker.strategy[-1], path.defender.strategy[-1]
    yield Claim(
        name="Figure 4 settles",
        says="CRL1 against RL2 has converged by t = 80.",
        found=f"At time 80 the ODE is at f = ({listed(f, '.4f')}), g = ({listed(g, '.4f')}).",
        checks=[Check("gain from deviating", best_gain(INTRUSION, f, g), EPSILON)],
        reason=SADDLE_REASON,
    )


def four_estimates(source: str, method: str, estimates: Array) -> Claim:
    """Compare four estimates, or the four of each run, with those that the paper prints."""
    runs = np.atleast_2d(estimates)
    errors = np.abs(runs - PRINTED_ESTIMATES).max(axis=1)
    bound = float(np.abs(np.abs(PRINTED_ESTIMATES) - PRINTED_VALUE).min()) / 2
    found = f"{method} {listed(np.median(runs, axis=0), '.4f')}."
    quantity = "largest error"
    if len(runs) > 1:
        quantity += ", median"
        found += f" Runs with all four within the tolerance: {np.sum(errors <= bound)}."
    return Claim(
        name=f"Four estimates: {source}",
        says=f"Two CRL1 learners' estimates at t = 8000: {listed(PRINTED_ESTIMATES, '.4f')}.",
        found=found,
        checks=[Check(quantity, np.median(errors), bound)],
        reason="The paper puts each one's distance from the value down to ε. "
        "This is half of the least of those distances.",
    )
