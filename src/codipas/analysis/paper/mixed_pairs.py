"""The last theorem: five pairs of different learners reach an ε-saddle point."""

from collections.abc import Iterator

import numpy as np

from codipas.agents import CRL0, CRL1, CRL2, RL2, RL3
from codipas.runner import Result
from codipas.runner.results.player import players_of
from codipas.solvers.logit import logit_equilibrium

from .claim import (
    EPSILON,
    INTRUSION,
    NOT_REACHED,
    SADDLE_REASON,
    Check,
    Claim,
    Match,
    Played,
    best_gain,
    listed,
    size_text,
)

TITLE = "Convergence to saddle points"
ROUNDS, RUNS = 2 * 10**6, 192
PAIRS = {
    (one.__name__, other.__name__): (
        Match(one(), other(), ROUNDS, RUNS, 41),
        Match(other(), one(), ROUNDS, RUNS, 41),
    )
    for one, other in ((CRL0, CRL1), (CRL0, CRL2), (CRL1, CRL2), (CRL1, RL2), (CRL1, RL3))
}
MATCHES = [match for both_roles in PAIRS.values() for match in both_roles]
EPSILONS = (0.5, 0.05, 0.005, 0.0005)


def claims(played: Played) -> Iterator[Claim]:
    for names, matches in PAIRS.items():
        yield reaches(names, [played[match] for match in matches])
    gains = []
    for match in MATCHES:
        f, g = (player.average_strategy[:, -1] for player in players_of(played[match]))
        gains.append(np.median(best_gain(match.game, f, g)))
    yield Claim(
        name="All pairs, time averages",
        says="A weaker reading: the time averages reach an ε-saddle point.",
        found=f"In the ten matches above, the median gains are {listed(gains, '.3f')}.",
        checks=[Check("largest of the ten", max(gains), EPSILON)],
        reason=SADDLE_REASON,
        otherwise=NOT_REACHED,
    )
    yield vanishing_epsilon()


def reaches(names: tuple[str, str], results: list[Result]) -> Claim:
    """Play circles the rest point, so the last quarter says more than the last round does."""
    gains = [best_gain(r.game, r.attacker.strategy, r.defender.strategy) for r in results]
    rounds = results[0].rounds
    late, early = rounds >= 0.75 * rounds[-1], (rounds > 0) & (rounds <= 0.1 * rounds[-1])
    return Claim(
        name=f"{names[0]} with {names[1]}",
        says="If one learns faster, the pair almost surely reaches an ε-saddle point in the limit.",
        found=f"The median gain from deviating over the last quarter of "
        f"{size_text(results[0])}, at the default rates. Over the first tenth it was "
        f"{listed((np.median(gain[:, early]) for gain in gains), '.3f')}.",
        checks=[
            Check(f"gain, {name} attacking", np.median(gain[:, late]), EPSILON)
            for name, gain in zip(names, gains, strict=True)
        ],
        reason=SADDLE_REASON,
        otherwise=NOT_REACHED,
    )


def vanishing_epsilon() -> Claim:
    gaps = [logit_equilibrium(INTRUSION, epsilon).exploitability for epsilon in EPSILONS]
    return Claim(
        name="Logit equilibrium as ε → 0",
        says="As ε falls, the logit equilibrium approaches the saddle point.",
        found=f"At ε = {listed(EPSILONS)} its exploitability is {listed(gaps)}.",
        checks=[Check("exploitability / ε", max(np.divide(gaps, EPSILONS)), np.log(4))],
        reason="A softmax over two actions gives up at most ε ln 2, and there are two players.",
    )
