"""Measures how often the interval and the bound are true. With -s it prints each figure."""

import os

import numpy as np
import pytest
from scipy.stats import binom

from codipas import Game
from codipas.analysis import estimate_from_log, saddle_point

# The docs give the figures of 1,000, which take nearly three minutes.
LOGS = int(os.environ.get("LOGS_PER_SETTING", "600"))
GAMES = {
    "mixed": np.array([[0.8, 0.3, 0.4], [0.2, 0.7, 0.5], [0.4, 0.4, 0.9]]),
    "pure": np.array([[0.5, 0.6, 0.9], [0.4, 0.9, 0.2], [0.3, 0.1, 0.7]]),
    # Every row is a best reply to anything, which is where the ordinary bootstrap fails.
    "tied": np.tile([0.5, 0.6, 0.8], (6, 1)),
    "symmetric": np.array([[0.5, 0.3, 0.8], [0.7, 0.5, 0.4], [0.2, 0.6, 0.5]]),
}


def won(chances, rng):
    return rng.random(chances.shape) < chances


def logged_evenly(matrix, rounds, rng):
    rows, columns = np.divmod(np.arange(rounds) % matrix.size, matrix.shape[1])
    return ((rows, columns, won(matrix[rows, columns], rng)) for _ in range(LOGS))


def logged_by_learners(matrix, rounds, rng):
    """Each side favours the actions that have paid it best, so what is logged depends on luck."""
    totals = [np.zeros((LOGS, size)) for size in matrix.shape]
    plays = [np.ones((LOGS, size)) for size in matrix.shape]
    log, runs = np.empty((3, LOGS, rounds), np.int8), np.arange(LOGS)
    for t in range(rounds):
        row, column = (
            (10 * (total + 0.5) / n + rng.gumbel(size=n.shape)).argmax(1)
            for total, n in zip(totals, plays, strict=True)
        )
        log[:, :, t] = row, column, (payoff := won(matrix[row, column], rng))
        for side, (action, gain) in enumerate([(row, payoff), (column, 1 - payoff)]):
            totals[side][runs, action] += gain
            plays[side][runs, action] += 1
    return log.swapaxes(0, 1)


def check_coverage(kind, setting, tables, **columns):
    game, held = Game(GAMES[kind]), []
    value = saddle_point(game).value
    for seed, table in enumerate(tables):
        found = estimate_from_log(
            table,
            **columns,
            payoff_range=(0, 1),
            symmetric=kind == "symmetric",
            both_sides=False,
            seed=seed,
        )
        low, high = found.value_interval
        gap, bound = game.exploitability(found.attacker, found.defender), found.exploitability_bound
        held.append((low - 1e-9 <= value <= high + 1e-9, gap <= bound + 1e-9))
    interval, bound = np.mean(held, axis=0)
    print(f"| {kind} | {setting} | {interval:.1%} | {bound:.1%} |")
    # A true coverage of 95% falls below this in one of the 56 figures once in twenty times.
    assert min(interval, bound) >= binom.ppf(0.05 / 56, len(held), 0.95) / len(held)


@pytest.mark.slow
@pytest.mark.parametrize("logger", [logged_evenly, logged_by_learners])
@pytest.mark.parametrize("per_cell", [20, 200, 2000])
@pytest.mark.parametrize("kind", GAMES)
def test_the_interval_and_the_bound_hold_95_times_in_100(kind, per_cell, logger):
    matrix, rng = GAMES[kind], np.random.default_rng([per_cell, len(kind)])
    rows, columns = np.indices(matrix.shape).reshape(2, -1)

    def totals(log):
        cells = log[0] * matrix.shape[1] + log[1]
        rounds, wins = (np.bincount(cells, weights, matrix.size) for weights in (None, log[2]))
        return {"attacker": rows, "defender": columns, "payoff": wins, "rounds": rounds}

    logs = logger(matrix, per_cell * matrix.size, rng)
    check_coverage(kind, f"{per_cell}, {logger.__name__}", map(totals, logs), count="rounds")


@pytest.mark.slow
@pytest.mark.parametrize("kind", GAMES)
def test_they_hold_for_skewed_real_payoffs_too(kind):
    rng = np.random.default_rng(len(kind))
    rows, columns = np.tile(np.indices(GAMES[kind].shape).reshape(2, -1), 200)
    means = GAMES[kind][rows, columns]
    payoffs = (rng.beta(2 * means, 2 - 2 * means) for _ in range(LOGS // 4))
    tables = ({"attacker": rows, "defender": columns, "payoff": drawn} for drawn in payoffs)
    check_coverage(kind, "200, real payoffs", tables)
