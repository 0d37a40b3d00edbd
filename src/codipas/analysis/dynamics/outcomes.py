"""What can happen to a player in one round, as a short list of (action, payoff) with chances."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._compiler.lanes import WIDTH
from codipas.agents.rules import TINY
from codipas.envs import Bernoulli, Game, Normal, Uniform
from codipas.games.arguments import checked_matrix
from codipas.games.cells import PayoffLaw, cells_of
from codipas.games.noise import Empirical

# Gauss's rule with this many nodes is exact for polynomials of degree 15.
NODES = 8
# How many payoffs a player's actions share among them, and the least that each one gets.
MOST_OUTCOMES, LEAST_PER_ACTION = 512, 8
MOST_SAMPLES, MOST_SAMPLED_CELLS = 4096, 2**23


@dataclass(frozen=True)
class Outcomes:
    """Outcome i is to play `actions[i]` and be paid `payoffs[i]`.

    `chances[b, i]` is the chance of that payoff, given that action and the other's action b.
    Outcomes of no chance fill up the last group of lanes.
    """

    actions: NDArray[np.int64]
    payoffs: Array
    chances: Array


def outcomes_of(game: Game) -> tuple[Outcomes, Outcomes]:
    """List the attacker's outcomes and the defender's."""
    cells = cells_of(game)
    laws = [np.broadcast_arrays(*cell_laws(law)) for law in cells.laws]
    own, chances = (cells.mirrored(laws[0][0]), laws[0][1]) if cells.is_mirrored else laws[1]
    ranges = cells.payoff_ranges
    return (
        merged(laws[0][0], laws[0][1], ranges[0]),
        merged(own.swapaxes(0, 1), chances.swapaxes(0, 1), ranges[1]),
    )


def cell_laws(law: PayoffLaw) -> tuple[Array, Array]:
    """List one side's payoffs [row, column, point], and chances that broadcast to them."""
    mean = law.mean[..., None]
    match law.noise:
        case Uniform(half_width):
            nodes, weights = np.polynomial.legendre.leggauss(NODES)
            return mean + np.multiply.outer(half_width, nodes), weights / weights.sum()
        case Normal(std):
            nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)
            return mean + np.multiply.outer(std, nodes), weights / weights.sum()
        case Bernoulli() as noise:
            high = noise.chance_of_high(law.mean)
            return np.dstack(noise.outcomes(law.mean)), np.dstack([1 - high, high])
        case Empirical() as noise:
            return logged_laws(noise)
    if law.matrices is not None and law.probabilities is not None:
        return np.moveaxis(law.matrices, 0, -1), law.probabilities / law.probabilities.sum()
    if law.sampler is None:
        return mean, np.ones(1)
    rng = np.random.Generator(np.random.SFC64(0))
    count = min(MOST_SAMPLES, math.ceil(MOST_SAMPLED_CELLS / mean.size))
    name = "the sampler's matrix"
    drawn = np.dstack(
        [checked_matrix(name, law.sampler(rng), law.mean.shape) for _ in range(count)]
    )
    return mean + balanced(drawn - mean), np.full(count, 1 / count)


def logged_laws(noise: Empirical) -> tuple[Array, Array]:
    """Pad each cell's list to one length. A very long one is merged into groups of like payoffs.

    A group is replaced by its mean, which is exact for a rule that is linear in the payoff.
    """
    sizes = noise.sizes.astype(np.int64).ravel()
    length = min(sizes.max(), max(NODES, min(MOST_SAMPLES, MOST_SAMPLED_CELLS // len(sizes))))
    cells = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort((noise.payoffs, cells))
    rank = np.arange(len(cells)) - (sizes.cumsum() - sizes)[cells]
    slots = cells * length + rank * length // np.maximum(sizes, length)[cells]
    weights, totals = (
        np.bincount(slots, each[order], len(sizes) * length).reshape(*noise.sizes.shape, length)
        for each in (noise.weights, noise.weights * noise.payoffs)
    )
    return totals / np.maximum(weights, TINY), weights / weights.sum(axis=-1, keepdims=True)


def balanced(deviations: Array) -> Array:
    """Shrink the heavier side of 0 until the mean is 0. A shift could pass the payoff range."""
    sides = deviations.clip(min=0), (-deviations).clip(min=0)
    totals = [side.sum(axis=-1, keepdims=True) for side in sides]
    above, below = (
        side * (np.minimum(*totals) / np.maximum(total, TINY))
        for side, total in zip(sides, totals, strict=True)
    )
    centred: Array = above - below
    return centred


def merged(payoffs: Array, chances: Array, payoff_range: tuple[float, float]) -> Outcomes:
    """Merge the laws [own action, other's action, point] into one list."""
    most = max(LEAST_PER_ACTION, MOST_OUTCOMES // len(payoffs))
    laws = [action_law(*row, payoff_range, most) for row in zip(payoffs, chances, strict=True)]
    actions = np.repeat(np.arange(len(laws)), [len(grid) for grid, _ in laws])
    spare = -len(actions) % WIDTH
    return Outcomes(
        actions=np.pad(actions, (0, spare), mode="edge"),
        payoffs=np.pad(np.concatenate([grid for grid, _ in laws]), (0, spare), mode="edge"),
        chances=np.pad(np.hstack([shares for _, shares in laws]), ((0, 0), (0, spare))),
    )


def action_law(
    payoffs: Array, chances: Array, payoff_range: tuple[float, float], most: int
) -> tuple[Array, Array]:
    """List one action's payoffs, and their chances [other's action, payoff].

    If there are over `most`, each is shared between its two neighbours on a grid, so as to keep
    its mean. The grid includes the points where rewards are clipped, so their mean is kept too.
    """
    others, points = np.nonzero(chances)
    values, weights = payoffs[others, points], chances[others, points]
    grid = np.unique(values)
    if len(grid) > most:
        kinks = np.clip(payoff_range, grid[0], grid[-1])
        grid = np.union1d(np.linspace(grid[0], grid[-1], most), kinks)
    position = np.interp(values, grid, np.arange(len(grid)))
    below = position.astype(np.int64)
    shares = np.zeros((len(payoffs), len(grid) + 1))
    np.add.at(shares, (others, below), weights * (1 - (position - below)))
    np.add.at(shares, (others, below + 1), weights * (position - below))
    return grid, shares[:, :-1]
