"""What a tournament measures, its 95% intervals, and the ranking that follows from them.

A side's *payoff* here is its mean per round, or in a Markov game its discounted total per episode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from codipas._common.checks import Array
from codipas.games import decisions
from codipas.games.cells import cells_of
from codipas.games.markov import MarkovGame
from codipas.games.seats import AnyGame
from codipas.solvers import minimax, saddle

from .entrants import unranked


def quantities_of(game: AnyGame) -> dict[str, str]:
    """Name each quantity that is kept, and the field of a match's `Result` that has it.

    Checkpoints store them in this order. The first is kept as the attacker's payoff itself, and
    the baseline is taken off afterwards.
    """
    has_episodes = cells_of(game).transitions is not None
    payoff = "episode_total" if has_episodes else "mean_payoff"
    kept = {
        "relative_payoff": f"attacker.{payoff}",
        "exploitability": "exploitability",
        "average_exploitability": "average_exploitability",
    }
    if not has_episodes:
        kept |= {"attacker_regret": "attacker.regret", "defender_regret": "defender.regret"}
    if not has_fixed_sum(game):
        kept["defender_payoff"] = f"defender.{payoff}"
    return kept


def has_fixed_sum(game: AnyGame) -> bool:
    """Tell whether the two payoffs add up to one number in every run.

    If play can terminate, how many rounds pay the game's constant is a matter of chance.
    """
    cells = cells_of(game)
    can_terminate = cells.transitions is not None and cells.transitions.can_terminate
    return cells.is_mirrored and not (cells.constant and can_terminate)


def expected_sum(game: AnyGame) -> Any:
    """Find what the two payoffs add up to on average, in a constant-sum game."""
    cells = cells_of(game)
    return cells.constant if cells.transitions is None else decisions.episode_sum(cells)


def check_long_enough(game: AnyGame, rounds: int) -> None:
    if isinstance(game, MarkovGame) and rounds < game.episode_length:
        raise ValueError(
            f"a tournament scores whole episodes, and one may last {game.episode_length:,} "
            f"rounds; raise rounds from {rounds:,}, or lower the game's episode_length"
        )


def value_and_baseline(game: AnyGame) -> tuple[float | None, float | None]:
    """Find the game's value and the attacker's payoff in optimal play, if the sum is constant."""
    if game.constant is None:
        return None, None
    if isinstance(game, MarkovGame):
        optimal = saddle.solve(game)
        return float(game.start @ optimal.values), episode_total(game, optimal)
    value = minimax.solve(game.matrix)[2]
    return value, value


def episode_total(game: MarkovGame, play: saddle.Solution) -> float:
    """Find the attacker's expected discounted total until termination or truncation."""
    cells = cells_of(game)
    states = zip(play.own, play.other, cells.action_counts.T, strict=True)
    shares = np.concatenate([np.outer(f[:m], g[:n]).ravel() for f, g, (m, n) in states])
    sizes, onward = np.diff(cells.first_cells), game.discount * game.transitions.T
    total, state_weights = 0.0, game.start
    for _ in range(game.episode_length):
        weights = np.repeat(state_weights, sizes) * shares
        total, state_weights = total + float(weights @ cells.means(0)), onward @ weights
        if state_weights.sum() * game.horizon < 1e-16:
            break
    return total


def payoff_and_baseline_names(game: AnyGame) -> tuple[str, str]:
    if cells_of(game).transitions is None:
        return "mean payoff", "game's value"
    return "total per episode", "optimal play's"


CONFIDENCE = 0.95
TAIL = (1 - CONFIDENCE) / 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Means:
    """One quantity of every match in a tournament. A match that failed has NaN.

    Attributes:
        mean: (attackers, defenders). The mean over the runs.
        low, high: (attackers, defenders). Its 95% interval, which one run leaves unbounded.
        samples: (attackers, defenders, runs). The value in each run.
    """

    mean: Array
    low: Array
    high: Array
    samples: Array

    def __repr__(self) -> str:
        return f"<Means: (attackers, defenders, runs) = {self.samples.shape}>"


def means_of(samples: Array, least: float = -math.inf) -> Means:
    low, high = bounds(samples)
    return Means(mean=samples.mean(axis=-1), low=np.maximum(low, least), high=high, samples=samples)


def bounds(samples: Array, tail: float = TAIL) -> tuple[Array, Array]:
    """Bound the true mean below and above. Each bound is wrong with chance `tail`.

    This is Student's interval, stretched on the side of the sample's longer tail by the first
    Cornish–Fisher term. Learners have rare bad runs, which Student's alone allows too little for.
    """
    from scipy.special import stdtrit

    runs, mean = samples.shape[-1], samples.mean(axis=-1)
    if runs == 1:
        return mean - math.inf, mean + math.inf
    # In units of the sample's range, so that powers neither overflow nor vanish.
    span = np.ptp(samples, axis=-1)
    scaled = (samples - mean[..., None]) / np.where(span > 0, span, math.inf)[..., None]
    variance = (scaled * scaled).sum(axis=-1) / (runs - 1)
    deviation = np.sqrt(variance)
    skew = (scaled * scaled * scaled).mean(axis=-1) / np.where(span > 0, variance * deviation, 1)
    t, error = -float(stdtrit(runs - 1, tail)), span * deviation / math.sqrt(runs)
    stretch = skew * (2 * t * t + 1) / (6 * math.sqrt(runs))
    below, above = t + np.maximum(-stretch, 0), t + np.maximum(stretch, 0)
    return mean - below * error, mean + above * error


def mean_of_rows(samples: Array) -> tuple[float, float, float]:
    """Estimate and bound the mean of the rows' true means.

    Run i of every row has the same random streams, so the rows are averaged within each run.
    """
    by_run = samples.mean(axis=0)
    low, high = bounds(by_run)
    return float(by_run.mean()), float(low), float(high)


def least_of_rows(samples: Array) -> tuple[float, float, float]:
    """Estimate and bound the least of the rows' true means, however the rows depend on each other.

    The lower bound can be wrong only if the truly least row's is. The upper one is wrong if any
    row is unlucky, so the rows share its chance of error.
    """
    low, high = bounds(samples)[0], bounds(samples, TAIL / len(samples))[1]
    return float(samples.mean(axis=-1).min()), float(low.min()), float(high.min())


SCORES = {"worst_case": least_of_rows, "mean": mean_of_rows}


@dataclass(frozen=True, kw_only=True)
class Standing:
    """An entrant's place in one ranking.

    Attributes:
        score: Its own payoff, so higher is better. Where the sum is constant, what optimal play
            would give it is taken off.
        low, high: The score's 95% interval.
        rank: The best and the worst place that the intervals allow it, from 1.
        tied_with: The entrants whose intervals overlap its own. They need not tie each other.
        hardest_opponent: The one against which its mean payoff was lowest.
    """

    name: str
    score: float
    low: float
    high: float
    rank: tuple[int, int]
    tied_with: tuple[str, ...]
    hardest_opponent: str


def ranking(result: Any, side: int, by: str) -> list[Standing]:
    own, opponents = ranked(result, side), ranked(result, 1 - side)
    if by == "mean":
        opponents = {name: opponents[name] for name, *_ in identical_groups(result, 1 - side)}
    gains = gains_of(result, side).swapaxes(0, side)
    gains = np.ascontiguousarray(gains[list(own.values())][:, list(opponents.values())])
    return standings(list(own), list(opponents), gains, by, rounding_of(result.game, side))


def ranked(result: Any, side: int) -> dict[str, int]:
    """Find the entrants that count, with their indices in the arrays."""
    names, left_out = (result.attackers, result.defenders)[side], unranked(result.failures, side)
    return {name: index for index, name in enumerate(names) if name not in left_out}


def gains_of(result: Any, side: int) -> Any:
    """Give what a side is ranked by, as [attacker, defender, run]."""
    if result.baseline is None:
        return (result.attacker_payoff, result.defender_payoff)[side].samples
    if side == 0:
        return result.relative_payoff.samples
    if has_fixed_sum(result.game):
        # The constant cancels, so it is left out, and adds no rounding.
        return 0.0 - result.relative_payoff.samples
    return result.defender_payoff.samples - (expected_sum(result.game) - result.baseline)


def rounding_of(game: Any, side: int) -> float:
    """Bound the gap that rounding may leave between two of a side's scores."""
    low, high = cells_of(game).payoff_ranges[0 if has_fixed_sum(game) else side]
    return float(getattr(game, "horizon", 1.0) * (1e-9 * (high - low) + 1e-12 * max(-low, high)))


def identical_groups(result: Any, side: int) -> list[list[str]]:
    """Group the ranked entrants that gave the same figures in every run of every match."""
    own, opponents = ranked(result, side), list(ranked(result, 1 - side).values())
    payoffs = result.attacker_payoff.samples.swapaxes(0, side)[:, opponents]
    gaps = result.exploitability.samples.swapaxes(0, side)[:, opponents]
    rounding = rounding_of(result.game, side)

    def are_alike(i: int, j: int) -> bool:
        is_paid_alike = bool(opponents) and np.array_equal(payoffs[i], payoffs[j])
        return is_paid_alike and np.allclose(gaps[i], gaps[j], atol=rounding)

    groups: list[list[str]] = []
    for name, index in own.items():
        if group := next((group for group in groups if are_alike(own[group[0]], index)), None):
            group.append(name)
        else:
            groups.append([name])
    return groups


def standings(
    names: Sequence[str], opponents: Sequence[str], gains: Array, by: str, rounding: float
) -> list[Standing]:
    """Rank by `gains` [entrant, opponent, run], best first. A gap within `rounding` is no gap."""
    if not opponents:
        return []
    scores = [SCORES[by](row) for row in gains]
    order = sorted(range(len(names)), key=lambda i: -scores[i][0])

    def beats(i: int, j: int) -> bool:
        return scores[i][1] > scores[j][2] + rounding

    def standing(i: int) -> Standing:
        score, low, high = scores[i]
        return Standing(
            name=names[i],
            score=score,
            low=low,
            high=high,
            rank=(1 + sum(beats(j, i) for j in order), sum(not beats(i, j) for j in order)),
            tied_with=tuple(names[j] for j in order if not (i == j or beats(i, j) or beats(j, i))),
            hardest_opponent=opponents[int(gains[i].mean(axis=-1).argmin())],
        )

    return [standing(i) for i in order]
