"""The explicit solutions of the paper's two lemmas and its proposition, against a given opponent.

Each returns the player's strategies as (times, actions). The opponent is one strategy, a function
of time that returns one, or a strategy for each of `times`, to be joined by straight lines.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas.games.arguments import strategies
from codipas.io.loading import GameLike
from codipas.solvers import arguments
from codipas.solvers.logit import log_of, logit_response, softmax

Opponent: TypeAlias = ArrayLike | Callable[[float], ArrayLike]

# e⁻⁴⁰ is lost in rounding, so the smooth best response is integrated no further back than this.
LONGEST_SPAN = 40.0
# The error allowed in an integral of probabilities, for each unit of time.
TOLERANCE = 1e-10


def smooth_best_response_solution(
    game: GameLike,
    opponent: Opponent,
    times: ArrayLike,
    *,
    role: str = "attacker",
    start: ArrayLike | None = None,
    epsilon: float | None = None,
) -> Array:
    """x(t) = e⁻ᵗ x₀ + ∫₀ᵗ eˢ⁻ᵗ softmax(u(s) / ε) ds, where u is the payoffs against `opponent`.

    >>> smooth_best_response_solution("intrusion", [1, 0], [0, np.log(2)], epsilon=0)
    array([[0.5 , 0.5 ],
           [0.75, 0.25]])
    """
    player = AgainstOpponent(game, role, opponent, times, start)
    epsilon = arguments.checked_epsilon(player.game, epsilon, player.side)

    def response(t: float) -> Array:
        return logit_response(player.matrix @ player.at(t), epsilon)

    def added(earlier: float, later: float) -> Array:
        if player.is_constant:
            return response(0.0) * float(-np.expm1(earlier - later))
        span = min(later - earlier, LONGEST_SPAN)
        return integral(lambda age: np.exp(-age) * response(later - age), 0.0, span)

    path = [player.start]
    for earlier, later in player.intervals:
        path.append(np.exp(earlier - later) * path[-1] + added(earlier, later))
    solution: Array = path[1:] / np.sum(path[1:], axis=1, keepdims=True)
    return solution


def replicator_solution(
    game: GameLike,
    opponent: Opponent,
    times: ArrayLike,
    *,
    role: str = "attacker",
    start: ArrayLike | None = None,
) -> Array:
    """x(t) ∝ x₀ · exp ∫₀ᵗ u(s) ds, where u is the payoffs against `opponent`.

    >>> replicator_solution("intrusion", [0, 1], [0, np.log(3)])
    array([[0.5 , 0.5 ],
           [0.25, 0.75]])
    """
    player = AgainstOpponent(game, role, opponent, times, start)
    earned = player.totals() @ player.matrix.T
    # Only a lead over the other actions in use counts; a large total would swamp log x₀.
    lead = earned - earned[:, player.start > 0].max(axis=1, keepdims=True)
    return softmax(log_of(player.start) + lead)


def response_to_average(
    game: GameLike, opponent: Opponent, times: ArrayLike, *, role: str = "attacker"
) -> Array:
    """Find the smooth best response, with ε = 1/t, to the opponent's average up to time t.

    The paper's proposition is that this solves the replicator equation from a uniform start.

    >>> response_to_average("intrusion", [0, 1], [np.log(3)])
    array([[0.25, 0.75]])
    """
    player = AgainstOpponent(game, role, opponent, times, None)
    return np.array(
        [
            logit_response(player.matrix @ (total / t), 1 / t) if t else player.start
            for t, total in zip(player.times.tolist(), player.totals(), strict=True)
        ]
    )


class AgainstOpponent:
    """A player's payoffs and start, and its opponent's strategy at any time."""

    def __init__(
        self,
        game: GameLike,
        role: str,
        opponent: Opponent,
        times: ArrayLike,
        start: ArrayLike | None,
    ) -> None:
        self.side = arguments.side_of(role, "role")
        self.game = arguments.stateless_game(game, "an explicit solution")
        self.matrix = arguments.payoff_matrices(self.game)[self.side]
        self.start = arguments.checked_strategy("start", start, len(self.matrix))
        self.times = arguments.checked_times(times)
        self.intervals = list(pairwise([0.0, *self.times.tolist()]))
        self.function = opponent if callable(opponent) else None
        self.is_constant = False
        if not callable(opponent):
            given = strategies("the opponent's strategy", opponent, self.matrix.shape[1])
            self.is_constant = given.ndim == 1
            if not self.is_constant and (given.shape[:-1] != self.times.shape or self.times[0]):
                raise ValueError(
                    "an opponent's path needs a strategy for each of times, and times that start "
                    f"at 0; it has shape {given.shape}, for {len(self.times)} times "
                    f"from {self.times[0]:g}"
                )
            self.given: Array = given / given.sum(axis=-1, keepdims=True)

    def at(self, t: float) -> Array:
        if self.function is not None:
            name = f"the opponent's strategy at time {t:g}"
            return checks.distribution(name, self.function(t), self.matrix.shape[1])
        if self.is_constant:
            return self.given
        after = int(np.searchsorted(self.times, t))
        if not after:
            return np.asarray(self.given[0])
        earlier, later = self.intervals[after]
        share = (t - earlier) / (later - earlier)
        between: Array = (1 - share) * self.given[after - 1] + share * self.given[after]
        return between

    def totals(self) -> Array:
        """Integrate the opponent's strategy from 0 to each time."""
        if self.is_constant:
            return np.outer(self.times, self.given)
        if self.function is not None:
            return np.cumsum([integral(self.at, *ends) for ends in self.intervals], axis=0)
        areas = np.diff(self.times)[:, None] * (self.given[1:] + self.given[:-1]) / 2
        return np.cumsum([np.zeros_like(self.given[0]), *areas], axis=0)


def integral(function: Callable[[float], Array], low: float, high: float) -> Array:
    from scipy.integrate import quad_vec

    allowed = TOLERANCE * (high - low)
    if not allowed:
        return np.zeros_like(function(low))
    total, error = quad_vec(function, low, high, allowed, 0.0, norm="max", limit=2000)
    if not error <= allowed:
        raise ValueError(
            "the integral over the opponent's path did not converge: the path changes too often "
            f"in a span of {high - low:g}; give more closely spaced times"
        )
    return np.asarray(total)
