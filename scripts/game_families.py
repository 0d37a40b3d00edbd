"""Two families of games: one to tune `Anchored` on, and one to judge every learner on.

They share no game. The tuning family has uniform noise or none; the held-out family adds other
noise laws, other sizes and the built-in games. `follows_change` has two such families of its own.
"""

from collections.abc import Iterator

import numpy as np

from codipas._common.checks import Array
from codipas.envs import Bernoulli, Game, Normal, Uniform, load_game

TUNING_SHAPES = ((2, 2), (3, 3), (2, 4), (4, 4), (6, 6), (9, 6), (16, 16))
# Half-widths, for a matrix whose cells span 1.
TUNING_NOISES = (0.0, 0.1, 0.3, 0.8)
HELD_OUT_SHAPES = ((3, 2), (4, 3), (5, 5), (8, 3), (7, 12), (10, 10))
BUILT_IN = ("intrusion", "matching_pennies", "rock_paper_scissors", "hosts", "jamming")


def tuning_matrices(rng: np.random.Generator, shape: tuple[int, int]) -> Iterator[Array]:
    """Independent cells; a cyclic game; a game of hiding; and one with strong and weak actions."""
    n, m = shape
    yield rng.random(shape)
    square = rng.random((max(shape), max(shape)))
    yield (square - square.T)[:n, :m]
    meets = np.arange(n)[:, None] % min(shape) == np.arange(m) % min(shape)
    yield 0.3 * rng.random(shape) - meets * rng.uniform(0.3, 1, shape)
    yield rng.random(shape) + 0.5 * (rng.random((n, 1)) + rng.random(m))


def tuning_games(draws: int = 1) -> list[Game]:
    """28 games for each draw: every kind of matrix in every shape, with the noises in rotation."""
    games = []
    for draw in range(draws):
        rng = np.random.default_rng([1, draw])
        for size, shape in enumerate(TUNING_SHAPES):
            for kind, matrix in enumerate(tuning_matrices(rng, shape)):
                noise = TUNING_NOISES[(draw + size + kind) % len(TUNING_NOISES)]
                cells = (matrix - matrix.min()) / np.ptp(matrix)
                games.append(Game(cells, Uniform(noise), name=f"tuning {len(games)}"))
    return games


def held_out_games() -> list[Game]:
    rng = np.random.default_rng(2)
    # The first row and column meet at a saddle point.
    saddle = rng.normal(size=(5, 5))
    saddle[0], saddle[:, 0], saddle[0, 0] = abs(saddle[0]), -abs(saddle[:, 0]), 0.0
    drawn = [
        Game(rng.normal(size=(5, 5)), Normal(1), name="normal cells, normal noise"),
        Game(rng.exponential(size=(8, 3)), Normal(0.2), name="exponential cells, normal noise"),
        Game(rng.random((7, 12)), Bernoulli(), name="uniform cells, win or lose"),
        Game(rng.uniform(1, 5, (10, 10)), Uniform(1), name="uniform cells, uniform noise"),
        Game(rng.beta(0.5, 0.5, (20, 20)), Bernoulli(), name="U-shaped cells, win or lose"),
        Game(saddle, Normal(1), name="planted saddle, normal noise"),
    ]
    return [*map(load_game, BUILT_IN), *drawn]


def tuning_games_for_change() -> list[Game]:
    """Return one draw of the tuning games, and half of another with win-or-lose payoffs."""
    games = tuning_games(2)
    return [*games[:28], *(Game(game.matrix, Bernoulli()) for game in games[28::2])]


def held_out_games_for_change() -> list[Game]:
    """Return four kinds of game in each of six shapes, none of which is a tuning shape."""
    rng, games = np.random.default_rng(3), []
    for shape in HELD_OUT_SHAPES:
        games += [
            Game(rng.normal(size=shape), Normal(1)),
            Game(rng.exponential(size=shape), Normal(0.2)),
            Game(rng.random(shape), Bernoulli()),
            Game(rng.uniform(1, 5, shape), Uniform(1)),
        ]
    return games


def shuffled(game: Game) -> Game:
    """Return what a game changes into: its cells in another order, the same at every call."""
    rng = np.random.default_rng([4, *game.matrix.ravel().argsort()])
    return Game(rng.permutation(game.matrix.ravel()).reshape(game.shape), game.noise)
