"""How many rounds of a simulator bring the median exploitability down to 2% of the payoff range.

Each round is a win or a loss. Even sampling gives every cell the same rounds, and solves the means.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np

from codipas import Game
from codipas.analysis import saddle_point
from codipas.analysis.estimation.call_log import MOST_IN_CALL
from codipas.analysis.estimation.estimate import first_stage, hedged_strategies, next_stage
from codipas.analysis.estimation.statistics import Sample

SIZE, GOAL, RESAMPLES = 10, 0.02, 1000
# What a call and each round in it cost, for a simulator whose call of one round takes 219 ms.
CALL_SECONDS, ROUND_SECONDS = 0.217, 0.002


def random_game(rng: np.random.Generator) -> np.ndarray:
    return rng.random((SIZE, SIZE))


def fully_mixed_game(rng: np.random.Generator) -> np.ndarray:
    """A random game, shifted so that two random strategies that use every action are optimal."""
    matrix, (f, g) = random_game(rng), rng.dirichlet(np.full(SIZE, 10), 2)
    matrix = matrix - (matrix @ g)[:, None] - f @ matrix
    return (matrix - matrix.min()) / np.ptp(matrix)


def adaptive(
    matrix: np.ndarray, budgets: np.ndarray, rng: np.random.Generator, batched: bool = False
) -> list[tuple[float, int]]:
    """Return each budget's exploitability and calls, in the stages of `estimate_from_simulator`.

    A stage is drawn at once, which is many times quicker. A job with a smaller budget plays the
    first rounds of a larger one, so one job gives all.
    """
    stages, wins = [], np.empty(0, bool)

    def sample(rounds: int) -> Sample:
        tally = np.bincount(2 * np.concatenate(stages)[:rounds] + wins[:rounds])
        (seen,) = tally.nonzero()
        return Sample(matrix.shape, (0, 1), seen // 2, seen % 2.0, tally[seen].astype(float))

    def calls(rounds: int) -> int:
        played = np.split(np.concatenate(stages)[:rounds], np.cumsum(list(map(len, stages))))
        most = MOST_IN_CALL if batched else 1
        return int(sum(np.ceil(np.bincount(cells) / most).sum() for cells in played))

    cells = first_stage(matrix.size, batched)
    while len(wins) < budgets[-1]:
        stages.append(cells)
        wins = np.append(wins, rng.random(len(cells)) < matrix.flat[cells])
        cells = next_stage(sample(len(wins)), rng, batched)
    game = Game(matrix)
    return [(game.exploitability(*hedged_strategies(sample(n))), calls(n)) for n in budgets]


def even(
    matrix: np.ndarray, budgets: np.ndarray, rng: np.random.Generator
) -> list[tuple[float, int]]:
    """Return each budget's exploitability and calls, with one batched call for each cell."""
    game, each = Game(matrix), budgets // matrix.size
    wins = np.cumsum([rng.binomial(more, matrix) for more in np.diff(each, prepend=0)], axis=0)
    solved = (saddle_point(Game(total / n)) for total, n in zip(wins, each, strict=True))
    return [(game.exploitability(found.attacker, found.defender), matrix.size) for found in solved]


METHODS = {
    "even, batched": even,
    "adaptive": adaptive,
    "adaptive, batched": partial(adaptive, batched=True),
}
# Roughly what each method needs. The budgets run from half of it to twice.
GUESSES = {random_game: (70_000, 18_000, 20_000), fully_mixed_game: (50_000, 45_000, 50_000)}


def rounds_needed(budgets: np.ndarray, exploitabilities: np.ndarray) -> float:
    """Find where a power law through the games' median at each budget meets the goal."""
    slope, start = np.polyfit(np.log(budgets), np.log(np.median(exploitabilities, axis=0)), 1)
    return float(np.exp((np.log(GOAL) - start) / slope))


def study(make: Callable[..., np.ndarray], count: int, seed: int) -> tuple[np.ndarray, list[float]]:
    """Return each method's rounds, on so many games and on resamples of them; and its calls."""
    rng, rounds, calls = np.random.default_rng(seed), [], []
    games = [make(rng) for _ in range(count)]
    choices = [np.arange(count), *rng.integers(count, size=(RESAMPLES, count))]
    for method, guess in zip(METHODS.values(), GUESSES[make], strict=True):
        budgets = np.geomspace(guess / 2, guess * 2, 6).round(-2).astype(int)
        found = np.array([method(game, budgets, rng) for game in games])
        rounds.append([rounds_needed(budgets, found[chosen, :, 0]) for chosen in choices])
        calls.append(float(np.interp(rounds[-1][0], budgets, found[..., 1].mean(axis=0))))
    return np.array(rounds), calls


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", type=int, default=1000, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print("| 10×10 games | Sampling | Rounds | Share | Its 95% interval | Calls | Minutes |")
    print("| --- " * 7 + "|")
    for kind, make in {"random": random_game, "every action in play": fully_mixed_game}.items():
        needs, call_counts = study(make, given.games, given.seed)
        for name, rounds, calls in zip(METHODS, needs, call_counts, strict=True):
            share, *resampled = rounds / needs[0]
            low, high = np.quantile(resampled, [0.025, 0.975])
            shares = "|" if low == high else f"{share:.0%} | {low:.0%} to {high:.0%}"
            minutes = (CALL_SECONDS * calls + ROUND_SECONDS * rounds[0]) / 60
            cost = f"{float(f'{calls:.2g}'):,.0f} | {minutes:.1f}"
            print(f"| {kind} | {name} | {round(rounds[0], -3):,.0f} | {shares} | {cost} |")
