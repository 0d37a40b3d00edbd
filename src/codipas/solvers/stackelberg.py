"""What a player should commit to if the other observes its strategy before choosing.

For each reply j, a linear programme finds the leader's best strategy x among those to which j is
a best reply. With its own payoffs L made positive, and the follower's F,

    maximise Σ xᵢ Lᵢⱼ   subject to   Σ xᵢ (Fᵢₖ − Fᵢⱼ) ≤ 0 for every k,   Σ xᵢ ≤ 1,   x ≥ 0

gives x = 0 if there is none. The best of these is the answer.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_text
from codipas._common.progress import Progress
from codipas._common.reports import ReportTable
from codipas.games.arguments import is_numbered
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.scales import (
    HUGE,
    TOLERANCE,
    equaliser,
    normalised,
    origin_of,
    payoff_bounds,
    scaled_copies,
    spread,
)
from codipas.io.loading import GameLike, matrix_game

from . import minimax, pivoting
from .arguments import side_of
from .dominance import as_leader, preferences
from .equilibrium import Actions, Equilibrium, equilibrium_of, mix_text
from .nash import WholeGame, is_best_reply, uncertified
from .pivoting import Whole
from .programme import GAP, TIME_LIMIT, Clock, Programme, timed

# The defender's best commitment x against several types of attacker, each with its own game.
#
# For each type, the binary qⱼ marks its reply, and zⱼᵢ stands for qⱼxᵢ. With its payoffs F,
#
#     Σⱼ zⱼᵢ = xᵢ,   Σᵢ zⱼᵢ = qⱼ,   Σᵢ zⱼᵢ (Fₖᵢ − Fⱼᵢ) ≤ 0 for every k
#
# say that it replies with a best action. They hold no large constant, so the programme is tight.

# The programme has a coefficient for each pair of a type's actions and each of the defender's.
MOST_COEFFICIENTS = 20_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class TypesEquilibrium:
    """The defender's commitment, and each type's reply.

    Attributes:
        attacker: For each type, a strategy that plays one action.
        defender: The commitment, over the first game's columns.
        value: The attacker's payoff, as a mean over the types.
        payoffs: That, and the defender's.
        upper_bound: No commitment earns the defender more. It is `payoffs[1]` if that is proved.
    """

    attacker: tuple[Array, ...]
    defender: Array
    value: float
    payoffs: tuple[float, float]
    upper_bound: float
    _actions: tuple[Actions, ...] = field(repr=False)

    def _repr_html_(self) -> str:
        players = ["defender", *(f"type {k}" for k in range(len(self.attacker)))]
        mixes = map(mix_text, self._actions, (self.defender, *self.attacker))
        attackers, defenders = map(number_text, self.payoffs)
        caption = f"Mean payoffs of the commitment: attacker {attackers}, defender {defenders}"
        return ReportTable(("player", "strategy"), zip(players, mixes, strict=True), caption).html()


def commitment_against_types(
    games: Sequence[Game], priors: ArrayLike, clock: Clock
) -> TypesEquilibrium:
    chances = normalised(checks.distribution("priors", priors, len(games)))
    columns = [shared_columns(games[0], game, k) for k, game in enumerate(games)]
    followers = [game.matrix[:, own] for game, own in zip(games, columns, strict=True)]
    leaders = [game.defender_matrix[:, own] for game, own in zip(games, columns, strict=True)]
    origin, unit = origin_of(np.vstack(leaders)), spread(np.vstack(leaders))
    # Each type is a prior, its own payoffs and the defender's, in units of their spreads.
    types = [
        (prior, (own - origin_of(own)) / spread(own), (other - origin) / unit)
        for prior, own, other in zip(chances, followers, leaders, strict=True)
    ]
    types_in_play = [kind for kind in types if kind[0]]
    check_size(types_in_play)

    def earned(x: Array) -> float:
        return float(sum(prior * other[reply(own, other, x)] @ x for prior, own, other in types))

    programme = clock.watch(partial(programme_of, types_in_play))
    point, bound = programme.solve(clock) if programme else (None, np.inf)
    n = games[0].shape[1]
    found = [] if point is None else [normalised(point[:n])]
    pure_payoffs = np.sum(
        [prior * score_columns(own, other) for prior, own, other in types], axis=0
    )
    x = max([*found, minimax.pure(pure_payoffs.argmax(), n)], key=earned)
    if max(abs(payoffs).max() for kind in types_in_play for payoffs in kind[1:]) > HUGE:
        bound = np.inf  # HiGHS's tolerances are absolute, so its bound may be too low.
    bound = min(bound, sum(prior * other.max() for prior, _, other in types))
    replies = [reply(own, other, x) for _, own, other in types]
    attackers, defenders = (
        float(chances @ [own[j] @ x for own, j in zip(matrices, replies, strict=True)])
        for matrices in (followers, leaders)
    )
    bound = origin + unit * bound if bound > earned(x) + GAP else defenders
    clock.has_failed |= bound > defenders
    clock.warn_if_unproved(defenders, bound)
    return TypesEquilibrium(
        attacker=tuple(map(minimax.pure, replies, map(len, followers))),
        defender=x,
        value=attackers,
        payoffs=(attackers, defenders),
        upper_bound=float(bound),
        _actions=(games[0].defender_actions, *(game.attacker_actions for game in games)),
    )


def shared_columns(first: Game, game: Game, k: int) -> list[int]:
    """Match a type's columns to the first game's by their labels, if both games have labels."""
    wanted, own = first.defender_actions, game.defender_actions
    if len(wanted) == len(own) and (wanted == own or is_numbered(wanted) or is_numbered(own)):
        return list(range(len(own)))
    if sorted(wanted) != sorted(own) or len(set(own)) < len(own):
        raise ValueError(
            f"every type's game needs the same actions for the defender, but game 0 has "
            f"{checks.shown(wanted)} and game {k} has {checks.shown(own)}"
        )
    return list(map(own.index, wanted))


def reply(own: Array, other: Array, x: Array) -> int:
    """Find the type's best reply to x, and of equals the best for the defender."""
    payoffs = own @ x
    return int(np.where(payoffs >= payoffs.max() - TOLERANCE, other @ x, -np.inf).argmax())


def score_columns(own: Array, other: Array) -> Array:
    """Return the defender's payoff from each of its pure strategies, given the type's `reply`."""
    payoffs: Array = np.where(own >= own.max(axis=0) - TOLERANCE, other, -np.inf).max(axis=0)
    return payoffs


def check_size(types: Sequence[tuple[float, Array, Array]]) -> None:
    if (size := sum(own.size * len(own) for _, own, _ in types)) > MOST_COEFFICIENTS:
        raise ValueError(
            f"these games are too large to solve with types: the programme would have {size:,} "
            f"coefficients, and the limit is {MOST_COEFFICIENTS:,}"
        )


def programme_of(types: Sequence[tuple[float, Array, Array]]) -> Programme:
    """The first variables are the defender's strategy."""
    programme, n = Programme(), types[0][1].shape[1]
    x = programme.add(n)
    programme.require((1, x[None]), at_most=1, exactly=True)
    for prior, *payoffs in types:
        # Replies that are alike for both sides would each be searched.
        own, other = np.hsplit(np.unique(np.hstack(payoffs), axis=0), 2)
        q = programme.add(len(own), binary=True)
        z = programme.add(own.size, gains=prior * other.ravel()).reshape(own.shape)
        programme.require((1, z.T), (-1, x), at_most=np.zeros(n), exactly=True)
        programme.require((1, z), (-1, q), at_most=np.zeros(len(own)), exactly=True)
        for j, row in enumerate(own):
            programme.require((own - row, z[j, None]), at_most=np.zeros(len(own)))
    return programme


NAME = "Stackelberg equilibrium"
# Up to this many cells, every programme is solved exactly.
SMALL = 400


@overload
def stackelberg_equilibrium(game: GameLike, leader: str = "defender") -> Equilibrium: ...
@overload
def stackelberg_equilibrium(
    game: Sequence[GameLike],
    leader: str = "defender",
    *,
    priors: ArrayLike,
    time_limit: float = TIME_LIMIT,
    progress: Progress = None,
) -> TypesEquilibrium: ...
def stackelberg_equilibrium(
    game: GameLike | Sequence[GameLike],
    leader: str = "defender",
    *,
    priors: ArrayLike | None = None,
    time_limit: float = TIME_LIMIT,
    progress: Progress = None,
) -> Equilibrium | TypesEquilibrium:
    """The leader's best commitment, and the one action that the other player answers with.

    This is the strong form: among equally good replies, the follower picks the leader's
    favourite. The leader earns at least what any Nash equilibrium gives it. It would often gain by
    breaking its commitment, so the `exploitability` need not be 0. Rounding the chances can tip a
    tie the wrong way: `codipas solve` prints chances that are safe to use.

    Args:
        game: A game; or with `priors`, a list with a game for each type of attacker. These share
            the defender's actions. The answer's `attacker` then has a strategy for each type, its
            payoffs are means over the types, and `upper_bound` is the most the defender could earn.
        priors: The chance of each type.
        time_limit: With types, the search returns the best that it has after this many seconds.
        progress: With types, as in `simulate`.

    >>> game = Game([[1, 0], [0, 2]], defender_matrix=[[2, 4], [1, 3]])
    >>> found = stackelberg_equilibrium(game, leader="attacker")
    >>> found.attacker, found.defender, found.payoffs
    (array([0., 1.]), array([0., 1.]), (2.0, 3.0))
    """
    side = side_of(leader, "leader")
    if priors is not None:
        if not isinstance(game, list | tuple) or leader != "defender":
            raise ValueError(
                "priors are for types of attacker: give a list with a game for each, and let the "
                "defender lead"
            )
        with timed(time_limit, progress) as clock:
            return commitment_against_types(list(map(loaded, game)), priors, clock)
    if isinstance(game, list | tuple) and any(isinstance(own, GameLike) for own in game):
        raise ValueError("a list of games, one for each type of attacker, needs priors=[...]")
    if time_limit != TIME_LIMIT:
        raise ValueError("time_limit applies only to a list of games with priors")
    only = loaded(game)
    try:
        return best_commitment(only, side)
    except pivoting.TooMuchWorkError:
        raise uncertified("Stackelberg", only) from None


def loaded(source: Any) -> Game:
    return matrix_game(source, "stackelberg_equilibrium", "use saddle_point or nash_equilibrium")


@interruptible
def best_commitment(game: Game, side: int) -> Equilibrium:
    """Solve the programme of each reply that could beat the best so far."""
    payoffs, order = preferences(game), slice(None, None, -1 if side else 1)
    own, other = (matrix - origin_of(matrix) for matrix in as_leader(side, *payoffs))

    @cache
    def whole() -> WholeGame:
        return WholeGame(game, payoffs, *map(np.arange, game.shape))

    def outcome(x: Array, j: int) -> Equilibrium:
        f, g = (x, minimax.pure(j, own.shape[1]))[order]
        return equilibrium_of(game, f, g, NAME)

    def with_reply(j: int, to_beat: float) -> tuple[float, Equilibrium | None]:
        """Return what the leader earns above its origin, and how."""
        if in_floats and (x := in_floats.solve(j, to_beat)) is not None:
            return (float(x @ own[:, j]), outcome(x, j)) if x.any() else (-np.inf, None)
        leaders, followers = as_leader(side, *whole().matrices)
        if not (weights := exact_programme(leaders, followers, j)).any():
            return -np.inf, None
        pair = weights, np.eye(1, own.shape[1], j, dtype=object)[0]
        origin = leaders.flat[abs(own).argmin()]
        earned = pivoting.expected(leaders - origin, whole().units[side], *pair)
        f, g = pair[order]
        return float(earned), whole().outcome(f, g, NAME)

    if own.size > SMALL and game.constant is not None:
        safest = minimax.solve(own)[0]
        return outcome(safest, int((safest @ own).argmin()))
    in_floats = FloatProgrammes(own, other) if own.size > SMALL else None
    most, best = -np.inf, None
    for j in np.argsort(-own.max(axis=0), kind="stable").tolist():
        if own[:, j].max() > most and (found := with_reply(j, most))[0] > most:
            most, best = found
    if best is None:
        raise uncertified("Stackelberg", game)
    return best


def strategy_for_reply(own: Array, other: Array, j: int) -> Array:
    """Solve the programme of the reply j alone. The strategy is all 0 if none is found."""
    if own.size > SMALL and (x := FloatProgrammes(own, other).solve(j, -np.inf)) is not None:
        return x
    with suppress(pivoting.TooMuchWorkError):
        weights = exact_programme(
            pivoting.whole_numbers(own)[0], pivoting.whole_numbers(other)[0], j
        )
        if weights.any():
            return pivoting.chances(weights)
    return np.zeros(len(own))


def exact_programme(own: Whole, other: Whole, j: int) -> Whole:
    """Find the leader's weights for the reply j, checked against the programme's multipliers."""
    gains = pivoting.positive(own[:, j])
    limits = np.vstack([(other - other[:, j, None]).T, np.ones(len(own), dtype=object)])
    best = pivoting.Tableau(limits, [0] * other.shape[1] + [1], gains).maximised()
    x, y = best.point(), best.multipliers()
    is_feasible = min(x.min(), y.min()) >= 0 and (limits[:-1] @ x).max() <= 0
    if not (is_feasible and (y @ limits >= gains * best.scale).all() and y[-1] == gains @ x):
        raise ArithmeticError("an exact commitment failed its check")
    return x


class FloatProgrammes:
    """The programmes in floating point. An answer counts only if the true payoffs bear it out."""

    def __init__(self, own: Array, other: Array) -> None:
        self.own, self.other, self.sizes = own, other, (spread(own), spread(other))
        self.scaled = [next(x) for x in map(scaled_copies, (own, other), self.sizes)]
        # What a multiplier of the scaled payoffs is worth in the true payoffs.
        self.rate = slope(own, self.scaled[0]) / slope(other, self.scaled[1])

    def solve(self, j: int, to_beat: float) -> Array | None:
        """Find the strategy for the reply j. It is 0 if none earns `to_beat`, None if in doubt."""
        gains, deviations = self.own[:, j], self.other - self.other[:, j, None]
        reply = minimax.pure(j, deviations.shape[1])
        for x, weights in self.candidates(j, deviations):
            # Any weights on the follower's gains from other replies bound what the leader can earn.
            least = payoff_bounds(deviations, weights)[0]
            bound = (gains - least).max()
            if least.min() > 0 or bound <= to_beat:
                return np.zeros(len(x))
            earned = payoff_bounds(gains, x)[0]
            is_best = bound - earned <= TOLERANCE * self.sizes[0] + 1e-14 * abs(earned)
            if is_best and is_best_reply(self.other.T, reply, x, self.sizes[1]):
                return x
        return None

    def candidates(self, j: int, deviations: Array) -> Iterator[minimax.Pair]:
        """Solve the programme on the scaled payoffs, and then on the true ones of its actions."""
        own, other = self.scaled
        limits = np.vstack([(other - other[:, j, None]).T, np.ones(len(own))])
        bounds = np.append(np.zeros(len(limits) - 1), 1.0)
        for x, y in minimax.maximise(own[:, j] + 1, limits, bounds, "highs-ds"):
            y, x = y[:-1].clip(0), normalised(x if x.sum() > 0.5 else 0 * x)
            yield x, y * self.rate
            played, tight = np.flatnonzero(x > 0), np.union1d(np.flatnonzero(y), j)
            if len(played) == len(tight):
                # The multipliers leave the leader indifferent among the actions that it plays.
                costs = -deviations
                costs[:, j] = self.own[:, j]
                y = equaliser(costs, played, tight)
                yield equaliser(self.other.T, tight, played), y / (y[j] or np.nan)
            elif not len(played):
                _, y, _ = minimax.solve(-np.delete(deviations, j, axis=1))
                yield x, np.insert(y, j, 0.0)


def slope(matrix: Array, scaled: Array) -> float:
    """The payoff that one scaled unit stands for, among the payoffs that are not huge."""
    size = abs(matrix)
    origin, far = size.argmin(), np.where(size <= HUGE * spread(matrix), size, 0).argmax()
    rise = scaled.flat[far] - scaled.flat[origin]
    return float((matrix.flat[far] - matrix.flat[origin]) / rise) if rise else 1.0
