"""Tunes Anchored's rates on the tuning family, one number at a time. No held-out game is played.

The score is the geometric mean of the exploitability in self-play. A number is multiplied and
divided by the factor, and the change is kept if it beats the score by three standard errors.
"""

import argparse
import dataclasses
from collections.abc import Sequence

import numpy as np
from game_families import tuning_games

from codipas._common.checks import Array
from codipas.agents import Anchored, Polynomial, make_agent
from codipas.envs import Game
from codipas.runner import simulate

RATES = ("strategy_rate", "payoff_rate", "pull_rate", "anchor_rate")
# A share of the payoff range. Without it the score would chase decades on games already solved.
GOOD_ENOUGH = 2e-4


def log_gaps(agent: Anchored, games: Sequence[Game], rounds: int, threads: int | None) -> Array:
    """For each game, the mean over runs, and over times from a tenth of the rounds to all."""
    records = np.geomspace(rounds / 10, rounds, 4).round().astype(int)
    scores = []
    for seed, game in enumerate(games):
        result = simulate(game, agent, agent, rounds, 8, seed, threads, records=records)
        shares = result.exploitability[:, 1:] / np.ptp(game.payoff_range)
        scores.append(np.log(shares + GOOD_ENOUGH).mean())
    return np.array(scores)


def scaled(agent: Anchored, rate: str, part: str, factor: float) -> Anchored:
    schedule = getattr(agent, rate)
    value = float(f"{getattr(schedule, part) * factor:.3g}")
    return dataclasses.replace(agent, **{rate: dataclasses.replace(schedule, **{part: value})})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--start", default="anchored", help="the settings to start from")
    parser.add_argument("--draws", type=int, default=3, help="each draw is 28 games")
    parser.add_argument("--rounds", type=int, default=100_000)
    parser.add_argument("--factor", type=float, default=1.5)
    parser.add_argument("--sweeps", type=int, default=5, help="stop after so many at the latest")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    if options.draws < 1 or options.rounds < 10 or not options.factor > 1:
        parser.error("it needs 1 or more --draws, 10 or more --rounds, and a --factor above 1")
    try:
        agent, games = make_agent(options.start), tuning_games(options.draws)
    except ValueError as error:
        parser.error(str(error))
    if not isinstance(agent, Anchored) or any(
        not isinstance(getattr(agent, rate), Polynomial) for rate in RATES
    ):
        parser.error(f"--start must be anchored with polynomial rates, not {options.start!r}")

    best = log_gaps(agent, games, options.rounds, options.threads)
    print(f"Start: {np.exp(best.mean()):.3%} of the payoff range, over {len(games)} games")
    for _ in range(options.sweeps):
        before = agent
        for rate in RATES:
            for part in ("scale", "offset"):
                for factor in (options.factor, 1 / options.factor):
                    trial = scaled(agent, rate, part, factor)
                    scores = log_gaps(trial, games, options.rounds, options.threads)
                    change = (scores - best).mean()
                    noise = (scores - best).std(ddof=1) / np.sqrt(len(games))
                    kept = change < -3 * noise
                    line = f"{rate} {part} × {factor:.2f}: {change:+.1%} ± {noise:.1%}"
                    print(line + ", kept" * bool(kept), flush=True)
                    if kept:
                        agent, best = trial, scores
                        break
        if agent is before:
            break
    print(f"End: {np.exp(best.mean()):.3%} with {agent!r}")


if __name__ == "__main__":
    main()
