"""The joint ODE of Theorem 1 and its corollary, and the reduced ODEs T1 and T2."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas.envs import Game
from codipas.games.cells import ROLES, seat_ranges
from codipas.io.loading import GameLike
from codipas.solvers import arguments
from codipas.solvers.arguments import DEFAULT_END, Epsilon, Start
from codipas.solvers.logit import logit_response, softmax

from .one_player import ABSOLUTE_ERROR, DynamicLike, check_smooth, make_dynamic, name_of, states_at


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlayerTrajectory:
    """One player's path.

    Attributes:
        name: Its dynamic.
        strategy: (times, actions).
        estimates: (times, actions). Its estimate of each action's payoff.
        epsilon: The ε that its dynamic was given.
    """

    name: str
    strategy: Array
    estimates: Array
    epsilon: float | None = None

    def __repr__(self) -> str:
        return f"<PlayerTrajectory of {self.name}: (times, actions) = {self.strategy.shape}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trajectory:
    """Both players' paths at each of `times`."""

    game: Game
    times: Array
    attacker: PlayerTrajectory
    defender: PlayerTrajectory

    @cached_property
    def exploitability(self) -> Array:
        """(times,). What the two players could gain by a best reply, added up."""
        gaps: Array = self.game.exploitability(self.attacker.strategy, self.defender.strategy)
        return gaps

    def __repr__(self) -> str:
        return (
            f"<Trajectory of {self.attacker.name} against {self.defender.name} "
            f"on {self.game.name!r}, to time {self.times[-1]:g}>"
        )


def integrate(
    game: GameLike,
    attacker: DynamicLike = "smooth_best_response",
    defender: DynamicLike = "replicator",
    times: ArrayLike = DEFAULT_END,
    start: Start = None,
    epsilon: Epsilon = None,
    speeds: tuple[float, float] = (1, 1),
    *,
    initial_estimates: tuple[ArrayLike, ArrayLike] = (0, 0),
) -> Trajectory:
    """Solve dx/dt = k · dynamic(x, u) and dû/dt = u − û for both players.

    x is a player's strategy, u its expected payoffs against the other's strategy, and û its
    estimates, which follow u and steer nothing. In a general-sum game each has its own payoffs.

    Args:
        attacker, defender: "replicator", "adjusted_replicator", "smooth_best_response",
            "imitative_logit", or a function of (x, u) that returns dx/dt.
        times: Increasing times to report, or an end time, for 801 evenly spaced ones.
        start: The two strategies at time 0. None is uniform.
        epsilon: ε in payoff units, or one for each player. None is its payoff range / 120.
        speeds: k₁ and k₂. A player of speed 0 keeps its strategy.
        initial_estimates: For each player, one number or one for each action.

    >>> start = [1 / 3, 2 / 3]
    >>> path = integrate("intrusion", times=[0, 1, 80], start=(start, start), epsilon=0.05)
    >>> path.attacker.strategy[:, 0].round(4)
    array([0.3333, 0.6492, 0.4   ])
    """
    game, times = arguments.stateless_game(game, "integrate"), arguments.checked_times(times)
    starts = arguments.checked_starts(game, start)
    epsilons = arguments.checked_epsilons(game, epsilon)
    k_f, k_g = (checks.number("each of speeds", k, low=0) for k in arguments.pair("speeds", speeds))
    estimates = arguments.pair("initial_estimates", initial_estimates)
    first_estimates = list(map(checked_estimates, ROLES, estimates, game.shape))
    ranges = seat_ranges(game)
    rows, columns = map(make_dynamic, (attacker, defender), ROLES, starts, epsilons, ranges)
    matrix_f, matrix_g = arguments.payoff_matrices(game)
    # The estimates' equation is linear. So the solver takes only the part that play adds, in
    # units of the payoff range, and the decay of the first estimates is added afterwards.
    units = rows.width or 1.0, columns.width or 1.0
    parts = [rows.first_state(), columns.first_state(), *map(np.zeros, game.shape)]
    edges = np.cumsum([0, *map(len, parts)]).tolist()
    at_f, at_g, *at_estimates = (slice(*ends) for ends in pairwise(edges))

    def velocity(t: float, state: Array) -> Array:
        f, g = rows.strategy(state[at_f]), columns.strategy(state[at_g])
        u_f, u_g = matrix_f @ g, matrix_g @ f
        return np.concatenate(
            [
                k_f * rows.velocity(state[at_f], f, u_f),
                k_g * columns.velocity(state[at_g], g, u_g),
                u_f / units[0] - state[at_estimates[0]],
                u_g / units[1] - state[at_estimates[1]],
            ]
        )

    def check(state: Array, t: float) -> None:
        rows.check(state[at_f], t)
        columns.check(state[at_g], t)

    errors = [rows.errors(), columns.errors(), np.full(sum(game.shape), ABSOLUTE_ERROR)]
    states = states_at(times, velocity, np.concatenate(parts), np.concatenate(errors), check)
    strategies = rows.strategy(states[:, at_f]), columns.strategy(states[:, at_g])
    decayed, risen = np.exp(-times)[:, None], -np.expm1(-times)[:, None]
    first, second = (
        PlayerTrajectory(
            name=name_of(dynamic),
            epsilon=epsilons[side],
            strategy=strategies[side],
            estimates=decayed * first_estimates[side]
            + (risen * ranges[side][0] + units[side] * states[:, at_estimates[side]]),
        )
        for side, dynamic in enumerate((attacker, defender))
    )
    return Trajectory(game=game, times=times, attacker=first, defender=second)


def checked_estimates(role: str, estimates: ArrayLike, n_actions: int) -> Array:
    name = f"the {role}'s initial_estimates"
    given = checks.finite_array(name, estimates)
    if given.shape not in ((), (n_actions,)):
        raise ValueError(f"{name} must be one number or {n_actions}, not {checks.shown(estimates)}")
    return given


# The slow player's side and dynamic, then the fast player's dynamic.
CASES = {
    "T1": (0, "replicator", "smooth_best_response"),
    "T2": (1, "replicator", "smooth_best_response"),
    "T2_as_printed": (1, "smooth_best_response", "replicator"),
}


def two_time_scales(
    game: GameLike,
    case: str = "T1",
    *,
    times: ArrayLike = DEFAULT_END,
    start: Start = None,
    epsilon: Epsilon = None,
) -> Trajectory:
    """Solve the slow player's ODE, with the fast player always at its response.

        "T1"             df/dt = f (u₁ − f·u₁),            g = softmax(u₂ / ε)
        "T2"             dg/dt = g (u₂ − g·u₂),            f = softmax(u₁ / ε)
        "T2_as_printed"  dg/dt = softmax(u₂ / ε) − g,      f = softmax(t · u₁)

    "T2" has the learners that the paper names, a fast CRL1 and a slow RL2; "T2_as_printed" has
    the formulas that it gives. The arguments are those of `integrate`. The fast player's start
    plays no part, and both players' estimates are their expected payoffs u.

    >>> path = two_time_scales("intrusion", "T1", epsilon=0.05)
    >>> path.attacker.strategy[-1].round(6)
    array([0.413863, 0.586137])
    """
    if not isinstance(case, str) or case not in CASES:
        raise ValueError(checks.unknown("case", case, CASES))
    game, times = arguments.stateless_game(game, "two_time_scales"), arguments.checked_times(times)
    starts = arguments.checked_starts(game, start)
    epsilons = arguments.checked_epsilons(game, epsilon)
    matrices, ranges = arguments.payoff_matrices(game), seat_ranges(game)
    slow, slow_name, fast_name = CASES[case]
    fast = 1 - slow
    dynamic = make_dynamic(slow_name, ROLES[slow], starts[slow], epsilons[slow], ranges[slow])
    if fast_name == "smooth_best_response":
        check_smooth(ROLES[fast], epsilons[fast])

    def response(t: float | Array, x: Array) -> Array:
        u = x @ matrices[fast].T
        return softmax(t * u) if fast_name == "replicator" else logit_response(u, epsilons[fast])

    def velocity(t: float, state: Array) -> Array:
        x = dynamic.strategy(state)
        return dynamic.velocity(state, x, matrices[slow] @ response(t, x))

    states = states_at(times, velocity, dynamic.first_state(), dynamic.errors(), dynamic.check)
    path = dynamic.strategy(states)
    strategies = {slow: path, fast: response(times[:, np.newaxis], path)}
    attacker, defender = (
        PlayerTrajectory(
            name=f"slow {slow_name}" if side == slow else f"fast {fast_name}",
            epsilon=epsilons[side],
            strategy=strategies[side],
            estimates=strategies[1 - side] @ matrices[side].T + ranges[side][0],
        )
        for side in (0, 1)
    )
    return Trajectory(game=game, times=times, attacker=attacker, defender=defender)
