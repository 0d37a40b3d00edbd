"""Checks on the arguments that the equilibria, the ODEs, their solutions and the plots share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas.agents.base import EPSILON_PER_RANGE
from codipas.games.cells import ROLES, cells_of, seat_ranges
from codipas.games.game import Game
from codipas.io.loading import GameLike, matrix_game

Start: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | None
Epsilon: TypeAlias = float | tuple[float | None, float | None] | None

DEFAULT_END = 80.0
DEFAULT_POINTS = 801


def stateless_game(game: GameLike, user: str) -> Game:
    """Load a game for the ODEs or the mean field, which follow one strategy for each player."""
    return matrix_game(
        game, user, "average many runs of simulate, or use saddle_point or nash_equilibrium"
    )


def side_of(role: object, name: str = "player") -> int:
    """Return 0 for "attacker" and 1 for "defender". `name` is that of the argument."""
    if not isinstance(role, str) or role not in ROLES:
        raise ValueError(checks.unknown(name, role, ROLES))
    return ROLES.index(role)


def checked_epsilon(game: Game, epsilon: Any, side: int = 0) -> float:
    """Take None for the learners' default. Where all payoffs are equal, any ε gives the same."""
    low, high = cells_of(game).drawn_range(side)
    if epsilon is None:
        return (high - low) * EPSILON_PER_RANGE or 1.0
    return checks.number("epsilon", epsilon, low=0)


def checked_epsilons(game: Game, epsilon: Epsilon) -> list[float]:
    given = pair("epsilon", epsilon) if is_sequence(epsilon) else (epsilon, epsilon)
    return [checked_epsilon(game, each, side) for side, each in enumerate(given)]


def checked_times(times: ArrayLike) -> Array:
    """Check that times increase from 0 on. One number is the end of an even grid."""
    given = checks.finite_array("times", times)
    if given.ndim == 0:
        return np.linspace(0, checks.positive("times", given.item()), DEFAULT_POINTS)
    if given.ndim != 1 or not given.size:
        raise ValueError(f"times must be an end time or a list of times, not {checks.shown(times)}")
    if given[0] < 0:
        raise ValueError(f"times must be 0 or more, not {given[0]:g}: the start is at time 0")
    if (stalls := np.flatnonzero(np.diff(given) <= 0)).size:
        earlier, later = given[stalls[0] : stalls[0] + 2]
        raise ValueError(f"times must increase, but {earlier:g} is followed by {later:g}")
    return given


def checked_strategy(name: str, strategy: ArrayLike | None, n_actions: int) -> Array:
    """Check a strategy and normalise it. None stands for uniform play."""
    given = np.full(n_actions, 1 / n_actions) if strategy is None else strategy
    chances = checks.distribution(name, given, n_actions)
    normalised: Array = chances / chances.sum()
    return normalised


def checked_starts(game: Game, start: Start) -> list[Array]:
    given = (None, None) if start is None else pair("start", start)
    return [
        checked_strategy(f"the {role}'s start", strategy, n_actions)
        for role, strategy, n_actions in zip(ROLES, given, game.shape, strict=True)
    ]


def is_sequence(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if not is_sequence(value) or len(value) != 2:
        raise ValueError(
            f"{name} must be a pair, the attacker's and the defender's, not {checks.shown(value)}"
        )
    return value[0], value[1]


def payoff_matrices(game: Game) -> tuple[Array, Array]:
    """Give each player's payoffs as [own action, other's action], from the bottom of its range.

    Measured so, a large offset or `constant` adds no rounding noise to a derivative.
    """
    low, high = game.payoff_range
    if not cells_of(game).is_mirrored:
        return game.matrix - low, game.defender_matrix.T - seat_ranges(game)[1][0]
    return game.matrix - low, high - game.matrix.T
