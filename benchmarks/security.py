"""Coverage of targets, beside the textbook programmes on the same solver."""

import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog, milp

from codipas.analysis import SecurityGame, best_coverage

from .measure import Row, in_turns

# The big-M form is stopped after this many seconds, which then count as its time.
PATIENCE = 30
GAMES = 5


def random_game(seed: int, n: int, types: int = 1) -> SecurityGame:
    """There are three guards for every twenty targets."""
    rng = np.random.default_rng(seed)
    ranges = (-20, -1), (10, 100), (0, 10), (-100, -10)
    payoffs = [rng.uniform(*ends, (types, n)) for ends in ranges]
    return SecurityGame(*payoffs, guards=3 * n // 20, priors=np.full(types, 1 / types))


def programme_for_each_target(game: SecurityGame) -> float:
    """Find the best coverage that leads the attacker to each target, with sparse constraints."""
    (one,), n, best = game.attackers, len(game.targets), -math.inf
    fixed = sparse.vstack([sparse.diags(-one.deterrence), np.ones((1, n))]).tocsc()
    for t in range(n):
        column = np.full(n, one.deterrence[t]), (np.arange(n), np.full(n, t))
        rows = fixed + sparse.csc_matrix(column, fixed.shape)
        limits = np.append(one.reward[t] - one.reward, game.guards)
        found = linprog(-np.eye(1, n, t)[0], rows, limits, bounds=(0, 1))
        if found.success:
            best = max(best, one.exposed[t] + one.protection[t] * found.x[t])
    return best


def big_m(game: SecurityGame) -> float | None:
    """Each type has a binary q for each target, its own payoff v, and the defender's w.

    Then 0 ≤ v − Uᵢ ≤ (1 − qᵢ) M and w − Dᵢ ≤ (1 − qᵢ) M, each with the least M that is valid.
    """
    n, types = len(game.targets), len(game.types)
    ones = np.ones((n, 1))
    shared, own, limits = [np.ones((1, n))], [], [[game.guards]]
    for one in game.attackers:
        big_a = one.reward.max() - (one.reward - one.deterrence)
        big_d = (one.exposed + one.protection).max() - one.exposed
        shared += [sparse.diags(x) for x in (-one.deterrence, one.deterrence, -one.protection)]
        shared.append(np.zeros((2, n)))
        blocks = [[None, -ones, None], [sparse.diags(big_a), ones, None]]
        blocks.append([sparse.diags(big_d), None, ones])
        own.append(sparse.bmat([*blocks, [np.vstack([ones.T, -ones.T]), None, None]]))
        limits += [-one.reward, one.reward + big_a, one.exposed + big_d, [1, -1]]
    right = sparse.vstack([np.zeros((1, types * (n + 2))), sparse.block_diag(own)])
    rows = sparse.hstack([sparse.vstack([sparse.csr_matrix(x) for x in shared]), right])
    is_binary = np.append(np.zeros(n), np.tile([1] * n + [0, 0], types))
    is_free = np.append(np.zeros(n), np.tile([0] * n + [1, 1], types)) > 0
    costs = np.append(np.zeros(n), np.outer(game.priors, [0] * (n + 1) + [-1]))
    found = milp(
        costs,
        integrality=is_binary,
        bounds=(np.where(is_free, -np.inf, 0), np.where(is_free, np.inf, 1)),
        constraints=(rows, -np.inf, np.concatenate(limits)),
        options={"time_limit": PATIENCE, "mip_rel_gap": 0},
    )
    return -found.fun if found.success else None


def check_value(game: SecurityGame, value: float | None) -> None:
    if value is not None and not math.isclose(value, best_coverage(game, 0).value, abs_tol=1e-3):
        raise ArithmeticError(f"the two methods disagree on {game}")


def rows() -> Iterator[Row]:
    game = random_game(0, 200)
    check_value(game, programme_for_each_target(game))
    ours, theirs = in_turns(
        partial(best_coverage, game, 0), partial(programme_for_each_target, game)
    )
    yield Row("`best_coverage`, 200 targets", ours, "A programme for each", theirs, "ms", 100)

    large, small = (partial(best_coverage, random_game(0, n), 0) for n in (10**6, 10**4))
    ours, theirs = in_turns(large, lambda: [small() for _ in range(100)], turns=3)
    work = "`best_coverage`, 1,000,000 targets"
    yield Row(work, ours, "100 games of 10,000", theirs, "s", at_most=2)

    for n in (40, 200):
        ours, theirs, stopped = [], [], 0
        for game in (random_game(seed, n, types=3) for seed in range(GAMES)):
            ours += in_turns(partial(best_coverage, game, 0, progress=False), turns=1)[0]
            started = time.perf_counter()
            value = big_m(game)
            theirs.append(time.perf_counter() - started)
            check_value(game, value)
            stopped += value is None
        peer = f"Big-M form, stopped in {stopped}" if stopped else "Big-M form"
        work = f"`best_coverage`, {GAMES} games of {n} targets and 3 types"
        yield Row(work, ours, peer, theirs, "ms", 5)
