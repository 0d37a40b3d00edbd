"""What a player observes, and the spaces that say so."""

from typing import Any, TypeAlias

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas.agents.adapters.history import History
from codipas.games.cells import cells_of, seat_ranges
from codipas.games.seats import AnyGame

# A float32 array, or in a Markov game the state's index.
Observation: TypeAlias = Any

# Copying is the quickest way to a new array.
blank_observation = np.zeros(2, dtype=np.float32).copy
first_observation = np.array([0, 1], dtype=np.float32).copy


def sees_states(game: AnyGame) -> bool:
    """Whether a player observes the state, as in a Markov game, and not its own last payoff."""
    return cells_of(game).transitions is not None


def payoff_observations(payoffs: Array, low: float, high: float) -> NDArray[np.float32]:
    """What a player observes in each run, after these payoffs."""
    seen = np.zeros((len(payoffs), 2), dtype=np.float32)
    seen[:, 0] = payoffs.clip(low, high)
    return seen


def observation_bounds(game: AnyGame) -> tuple[float, float]:
    """One interval for both seats, as trainers that share a network need. It includes 0."""
    ends = np.clip([0.0, *np.ravel(seat_ranges(game))], -1e38, 1e38).astype(np.float32)
    return (float(ends.min()), float(ends.max())) if ends.any() else (-1.0, 1.0)


def observation_space(game: AnyGame, side: int, history: int) -> Space[Any]:
    if sees_states(game):
        return Discrete(cells_of(game).n_states)
    low, high = History(history, game.shape[side]).bounds(*observation_bounds(game))
    return Box(low, high)
