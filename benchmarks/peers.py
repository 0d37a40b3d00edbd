"""CRL1 self-play as a careful user would write it, in JAX and in NumPy.

Both run the same round, in float64, on arrays [action, run], with uniform noise of ±1. Each
returns the attacker's average strategy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


class SelfPlay:
    def __init__(self, xp: Any, matrix: np.ndarray) -> None:
        self.xp, self.matrix = xp, xp.asarray(matrix)
        self.actions = xp.arange(len(matrix))[:, None]
        self.middle, self.epsilon = (matrix.min() + matrix.max()) / 2, (np.ptp(matrix) + 2) / 120

    def start(self, runs: int) -> Any:
        ones = self.xp.ones((len(self.matrix), runs))
        return tuple((ones / len(ones), sign * self.middle * ones, 0 * ones) for sign in (1, -1))

    def learn(self, player: Any, action: Any, payoff: Any, t: Any) -> Any:
        xp, (x, u, total) = self.xp, player
        weights = xp.exp((u - u.max(axis=0)) * (1 / self.epsilon))
        moved = x + (weights * (1 / weights.sum(axis=0)) - x) * (1 / (t + 10))
        step = xp.minimum(1, (t + 10) ** -0.55 / xp.take_along_axis(x, action[None], axis=0))
        return moved, xp.where(self.actions == action, u + step * (payoff - u), u), total + x

    def round(self, players: Any, draws: Any, t: Any) -> Any:
        a, b = ((p[0].cumsum(axis=0)[:-1] <= draws[i]).sum(axis=0) for i, p in enumerate(players))
        payoff = self.matrix[a, b] + 2 * draws[2] - 1
        return self.learn(players[0], a, payoff, t), self.learn(players[1], b, -payoff, t)


def with_numpy(matrix: np.ndarray, rounds: int, runs: int) -> Callable[[], np.ndarray]:
    def run() -> np.ndarray:
        match, rng = SelfPlay(np, matrix), np.random.Generator(np.random.SFC64(0))
        players = match.start(runs)
        for t in range(rounds):
            players = match.round(players, rng.random((3, runs)), t)
        return players[0][2] / rounds

    return run


def with_jax(
    matrix: np.ndarray, rounds: int, runs: int, generator: str
) -> Callable[[], np.ndarray]:
    import jax

    jax.config.update("jax_enable_x64", True)
    match = SelfPlay(jax.numpy, matrix)

    @jax.jit
    def run(key: Any) -> Any:
        def one_round(players: Any, t: Any) -> Any:
            draws = jax.random.uniform(jax.random.fold_in(key, t), (3, runs))
            return match.round(players, draws, t.astype(float)), None

        return jax.lax.scan(one_round, match.start(runs), jax.numpy.arange(rounds))[0]

    return lambda: np.asarray(run(jax.random.key(0, impl=generator))[0][2]) / rounds
