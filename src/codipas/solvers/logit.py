"""The softmax, and the logit equilibrium: each strategy is the softmax response to the other."""

import sys
from itertools import islice

import numpy as np

from codipas._common.checks import Array
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.scales import ROUNDING, origin_of, spread
from codipas.io.loading import GameLike, matrix_game

from .arguments import Epsilon, checked_epsilons, is_sequence
from .dominance import preferences
from .equilibrium import Equilibrium, equilibrium_of
from .minimax import Pair
from .nash import nash_equilibrium
from .path_following import Path, Place, one_thread


def softmax(scores: Array) -> Array:
    weights = np.exp(scores - scores.max(axis=-1, keepdims=True))
    strategy: Array = weights / weights.sum(axis=-1, keepdims=True)
    return strategy


def log_softmax(scores: Array) -> Array:
    shifted = scores - scores.max(axis=-1, keepdims=True)
    logs: Array = shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return logs


def logit_scores(payoffs: Array, epsilon: float) -> Array:
    """Return (u − max u) / ε. At ε = 0 that is 0 for the best actions, which share the weight."""
    shortfall: Array = payoffs - payoffs.max(axis=-1, keepdims=True)
    with np.errstate(over="ignore"):
        return shortfall / max(epsilon, sys.float_info.min)


def logit_response(payoffs: Array, epsilon: float) -> Array:
    """Return the strategy β ∝ exp(u / ε)."""
    return softmax(logit_scores(payoffs, epsilon))


def log_of(strategy: Array) -> Array:
    """Take the logarithm, which is −∞ for an action that is never played."""
    with np.errstate(divide="ignore"):
        return np.log(strategy)


# The path of f = softmax(λ A g) and g = softmax(λ B f), from uniform play at λ = 0 to λ = 1.
#
# Iterating the responses cycles, and the path can turn back in λ. A point is (log f, log g, λ).
# Lengths are relative to each coordinate's own size, so a huge penalty does not dwarf the rest.

# A log-probability is its response's to within TOLERANCE of the terms in it. Where those are huge
# and cancel, the answer's is still to within LOOSEST of itself, or there is no answer.
TOLERANCE, LOOSEST = 1e-13, 1e-4
MOST_STAGES, MOST_STEPS, MOST_BLURRED = 20_000, 10, 50


@interruptible
def follow_path(a: Array, b: Array) -> Pair | None:
    """Each matrix is [own action, other's action]. Return None if the path is lost."""
    if len(a) > len(b):
        found = follow_path(b, a)
        return found and (found[1], found[0])
    with np.errstate(all="ignore"), one_thread():
        return LogitPath(a, b).end()


class LogitPath(Path):
    longest, farthest, least_cosine = 3.0, 0.15, 0.9

    def __init__(self, a: Array, b: Array) -> None:
        self.matrices, self.sizes = (a, b), (abs(a), abs(b))
        self.parts = slice(len(a)), slice(len(a), len(a) + len(b))
        self.first_bend = 1 / max(np.ptp(a), np.ptp(b), 1.0)
        self.upward = np.eye(1, len(a) + len(b) + 1, len(a) + len(b))[0]

    def end(self) -> Pair | None:
        blurred = 0
        for here, has_moved in islice(self.follow(0 * self.upward, 1.0), MOST_STAGES):
            if here.point[-1] >= 1:
                return np.exp(here.point[self.parts[0]]), np.exp(here.point[self.parts[1]])
            if not has_moved:
                blur = ROUNDING * self.misses(here.point)[1] * self.weights(here.point)[:-1]
                blurred += blur.max() > LOOSEST
            if blurred > MOST_BLURRED:
                break
        return None

    def weights(self, point: Array) -> Array:
        return 1 / (abs(point) + np.where(self.upward, self.first_bend, 1.0))

    def normalised(self, point: Array) -> Array:
        return np.concatenate([*(log_softmax(point[part]) for part in self.parts), point[-1:]])

    def misses(self, point: Array) -> tuple[Array, Array]:
        """Find how far each log-probability is from its response's, and the terms' size."""
        strategies = [np.exp(point[part]) for part in self.parts]
        responses, sizes = [], []
        for side in (0, 1):
            responses.append(log_softmax(point[-1] * (self.matrices[side] @ strategies[1 - side])))
            terms = abs(point[-1]) * (self.sizes[side] @ strategies[1 - side])
            sizes.append(1 + terms + strategies[side] @ terms)
        return np.concatenate(responses) - point[:-1], np.concatenate(sizes)

    def corrected(self, point: Array, across: Array) -> Place | None:
        before = np.inf
        for _ in range(MOST_STEPS):
            point = self.normalised(point)
            misses, sizes = self.misses(point)
            try:
                step, tangent, system = self.linearised(point, misses, across)
            except np.linalg.LinAlgError:
                return None
            weights = self.weights(point)
            loosest = LOOSEST / weights[:-1] if across is self.upward else np.inf
            if (abs(misses) <= np.minimum(TOLERANCE * sizes, loosest)).all():
                return Place(point, tangent, np.linalg.slogdet(system).sign)
            stride = abs(step * weights).max()
            if not stride < max(min(before, 1.0), LOOSEST):
                return None
            point, before = point + step, stride
            if across is self.upward:
                point[-1] = round(point[-1])
        return None

    def linearised(self, point: Array, misses: Array, across: Array) -> tuple[Array, Array, Array]:
        """Find Newton's step, the tangent and their matrix, with the second player eliminated."""
        first, second = self.parts
        f, g = np.exp(point[first]), np.exp(point[second])
        f_by_g, f_by_sharpness = derivatives(self.matrices[0], f, g, point[-1])
        g_by_f, g_by_sharpness = derivatives(self.matrices[1], g, f, point[-1])
        f_miss, g_miss = misses[first] - f @ misses[first], misses[second] - g @ misses[second]
        g_by_rest = np.column_stack([g_by_f, g_by_sharpness])
        system = np.vstack([-f_by_g @ g_by_rest, across[second] @ g_by_rest])
        system[:-1] += np.column_stack([np.eye(len(f)), -f_by_sharpness])
        system[-1] += np.append(across[first], across[-1])
        sides = np.zeros((len(system), 2))
        sides[:, 0], sides[-1, 1] = np.append(f_miss + f_by_g @ g_miss, -across[second] @ g_miss), 1
        units = np.delete(1 / self.weights(point), second)
        system *= units
        scales = abs(system).max(axis=1, keepdims=True)
        rest = np.linalg.solve(system / scales, sides / scales) * units[:, None]
        step, tangent = np.vstack([rest[:-1], g_by_rest @ rest, rest[-1:]]).T
        step[second] += g_miss
        return step, tangent, system / scales


def derivatives(payoffs: Array, own: Array, other: Array, sharpness: float) -> Pair:
    """Differentiate a response's logarithm by the other's log-probabilities and by λ."""
    # A softmax ignores a constant, and centring on the strategies keeps the matrix well scaled.
    centred = payoffs - own @ payoffs
    advantages = centred @ other
    return (centred - advantages[:, None]) * (sharpness * other), advantages


# Below this share of the payoffs' spread, rounding in u/ε swamps the probabilities.
SMALLEST_EPSILON = 1e-7


def logit_equilibrium(game: GameLike, epsilon: Epsilon = None) -> Equilibrium:
    """A pair with f ∝ exp(A g / ε) and g ∝ exp(Bᵀf / ε): where two CRL1 learners can rest.

    A constant-sum game has only one. Otherwise this is the first that is met on the path that
    starts at uniform play and lowers ε. Where that path forks it goes straight on, so a symmetric
    game gets a symmetric answer. The two equations are checked before the answer is returned.

    Args:
        epsilon: In payoff units; one number, or the attacker's and the defender's. None is the
            learners' default, each side's payoff range / 120. With 0 this is `nash_equilibrium`.

    >>> logit_equilibrium("intrusion", 0.05).attacker.round(6)
    array([0.414081, 0.585919])
    """
    game = matrix_game(game, "logit_equilibrium", "use saddle_point or nash_equilibrium")
    epsilons = resolvable_epsilons(game, epsilon)
    if not any(epsilons):
        return nash_equilibrium(game)
    with np.errstate(over="ignore"):
        a, b = ((x - origin_of(x)) / e for x, e in zip(preferences(game), epsilons, strict=True))
    found = follow_path(a, b.T)
    if found is None:
        shown = " and ".join(dict.fromkeys(f"{e:g}" for e in epsilons))
        raise ValueError(
            f"the logit equilibrium did not converge at epsilon={shown}; try a larger epsilon, "
            "or make the largest payoffs smaller"
        )
    return equilibrium_of(game, *found, "logit equilibrium")


def resolvable_epsilons(game: Game, given: Epsilon) -> list[float]:
    epsilons = checked_epsilons(game, given)
    for epsilon, payoffs in zip(epsilons, preferences(game), strict=True):
        least = SMALLEST_EPSILON * min(spread(payoffs), np.ptp(payoffs))
        if any(epsilons) and (epsilon == 0 or epsilon < least * (1 - 1e-6)):
            exact = "a Nash equilibrium" if game.constant is None else "the saddle point"
            zero = "0 on both sides" if is_sequence(given) else "0"
            raise ValueError(
                f"epsilon={epsilon:g} is too small to resolve in this game: it must be at least "
                f"{least:g}, or {zero} for {exact}"
            )
    return epsilons
