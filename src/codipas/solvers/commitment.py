"""What a strategy guarantees, the safest strategy, and a commitment that survives rounding.

A Stackelberg equilibrium usually leaves the follower indifferent between replies, and counts on
it to pick the leader's favourite. Rounding the chances may then hand it the leader's worst.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas.games import decisions
from codipas.games.cells import by_state, cells_of
from codipas.games.game import Game
from codipas.games.interrupts import interruptible
from codipas.games.markov import MarkovGame, joined
from codipas.games.scales import TOLERANCE, normalised, origin_of, size_of, spread, without_noise
from codipas.io.loading import GameLike, load_game

from . import minimax, saddle
from .arguments import side_of
from .dominance import as_leader, preferences
from .equilibrium import COMMITMENT, MOST_PLACES, Equilibrium, equilibrium_of, total_size, unpadded
from .stackelberg import strategy_for_reply

# The share of its payoffs' range that the defender gives up for chances with fewer digits.
LARGEST_LOSS = 0.003


class Score(NamedTuple):
    """What a strategy earns the side that plays it.

    Attributes:
        guarantee: The least that it earns, whatever the other side does.
        best_guarantee: The most that any strategy guarantees.
        best_reply: The other side's best action; of equals, the one that hurts most.
        against_best_reply: What it earns against that.
    """

    guarantee: float
    best_guarantee: float
    best_reply: Any  # In a Markov game, a list with one for each state.
    against_best_reply: float


class Leader:
    """One side of a game, whose strategy the other side sees before it replies.

    Both sides' payoffs are [own action, reply], and are measured from an ordinary one.
    """

    def __init__(self, game: Game, side: int) -> None:
        own, other = as_leader(side, *preferences(game))
        self.origin = origin_of(own)
        if side and game.constant:
            self.origin += game.constant
        self.own, self.other = own - origin_of(own), other - origin_of(other)
        self.own_spread, self.other_spread = spread(own), spread(other)

    def worst_reply(self, strategy: Array) -> int:
        """Of the other side's best replies, find the one that earns this side least."""
        tempting = strategy @ self.other
        replies = np.flatnonzero(tempting >= tempting.max() - TOLERANCE * self.other_spread)
        return int(replies[(strategy @ self.own)[replies].argmin()])

    def earned(self, strategy: Array) -> float:
        """Give what a strategy earns if the other side settles every tie against it."""
        return float(strategy @ self.own[:, self.worst_reply(strategy)])

    def score(self, strategy: Array) -> Score:
        earned, reply = strategy @ self.own + self.origin, self.worst_reply(strategy)
        best = max(minimax.solve(self.own)[2] + self.origin, earned.min())
        return Score(float(earned.min()), float(best), reply, float(earned[reply]))

    def with_margin(self, reply: int, margin: float) -> Array:
        """Find the best strategy to which `reply` beats any other by a share of the stakes.

        It is all 0 if there is none. No margin can part replies that always pay the other side
        alike, so among those `reply` must be the one that earns this side least.
        """
        gains = self.other - self.other[:, reply, None]
        is_twin = ~gains.any(axis=0)
        gains[:, ~is_twin] += margin * np.maximum(abs(gains[:, ~is_twin]), self.other_spread)
        losses = self.own[:, reply, None] - self.own[:, is_twin]
        gains[:, is_twin] = losses / self.own_spread * self.other_spread
        return strategy_for_reply(self.own, gains, reply)

    def slack(self, reply: int) -> float:
        """Give the loss that counts as small against a reply."""
        stakes = min(self.own_spread, float(np.ptp(self.own[:, reply])))
        return LARGEST_LOSS * stakes + TOLERANCE * self.own_spread


@interruptible
def firm_commitment(game: Game, strong: Equilibrium) -> Equilibrium:
    """Find a commitment for the defender that has few digits, and counts on no tie going its way.

    The reply and the payoffs are those of the rounded chances, at the attacker's worst tie. They
    are close to those of the Stackelberg equilibrium `strong`, unless no margin can break its tie.
    """
    leader = Leader(game, 1)
    ideal = best_without_ties(leader, strong)
    reply = leader.worst_reply(ideal)
    enough, tried = leader.earned(ideal) - leader.slack(reply), []
    for mix in roundings(leader, reply, [strong.defender, ideal]):
        tried.append(mix)
        if leader.earned(mix) >= enough:
            break
    best = max(tried, key=leader.earned)
    attack = minimax.pure(leader.worst_reply(best), game.shape[0])
    return equilibrium_of(game, attack, best, COMMITMENT)


def best_without_ties(leader: Leader, strong: Equilibrium) -> Array:
    """Find the best strategy, before rounding, if ties go against the leader."""
    first, best = int(strong.attacker.argmax()), strong.defender
    enough = best @ leader.own[:, first] - leader.slack(first)
    for reply in dict.fromkeys([first, *range(leader.own.shape[1])]):
        if leader.earned(best) < min(enough, leader.own[:, reply].max()):
            mix = leader.with_margin(reply, 10.0 ** (1 - MOST_PLACES))
            best = max(best, mix, key=leader.earned) if mix.any() else best
    return best


def roundings(leader: Leader, reply: int, mixes: list[Array]) -> Iterator[Array]:
    """Yield strategies with ever more digits: `mixes`, and others with a margin for `reply`."""
    for places in range(3, MOST_PLACES + 1):
        margins = (leader.with_margin(reply, units * 10.0**-places) for units in (2, 8))
        for mix in filter(np.any, chain(mixes, margins)):
            yield rounded(mix, places)
            # Where the other side risks a huge penalty, the tiniest chance deters it.
            yield rounded(normalised(np.where(mix > 0, mix.clip(10.0**-places), 0.0)), places)


def rounded(strategy: Array, places: int) -> Array:
    """Round the chances so that they still sum to 1. The largest remainders go up."""
    units, remainders = np.divmod(strategy * 10**places, 1)
    units[np.argsort(-remainders, kind="stable")[: 10**places - round(units.sum())]] += 1
    chances: Array = units / 10**places
    return chances


@dataclass(frozen=True, eq=False)
class SafestStrategy:
    """The strategy with the best worst case, in a side's own payoffs.

    Attributes:
        strategy: A chance for each action. In a Markov game there is such an array for each state.
        guarantee: The least that it earns on average: in a Markov game, in total from the start.
        state_guarantee: That total from each state of a Markov game, or None.
    """

    strategy: Any
    guarantee: float
    state_guarantee: Array | None = None


def safest_strategy(game: GameLike, role: str = "defender") -> SafestStrategy:
    """The strategy that earns a side most if the other side does all it can to hurt it.

    It assumes nothing of the other side's aims, and ignores that side's payoffs. It is that side's
    half of the saddle point of its own payoffs, and is found and checked as `saddle_point` is.

    >>> safest = safest_strategy("inspection", "defender")
    >>> safest.strategy, safest.guarantee
    (array([1., 0.]), -1.0)
    """
    side, game = side_of(role, "role"), load_game(game)
    if isinstance(game, MarkovGame):
        found, size = saddle.solve(game, side), total_size(game, side)
        guarantee = float(without_noise(game.start @ found.values, size))
        strategy = unpadded(game, side, found.own)
        return SafestStrategy(strategy, guarantee, without_noise(found.values, size))
    own = as_leader(side, *preferences(game))[0]
    chances, _, value = minimax.solve(own)
    offset = (game.constant or 0.0) if side else 0.0
    return SafestStrategy(chances, offset + float(without_noise(value, size_of(own))))


def pair_totals(game: MarkovGame, side: int, own: Array, other: Array) -> Array:
    """Find what a side's policy earns it from each state, against a policy of the other side."""
    model, units = decisions.model_of(cells_of(game), side)
    return units.offset + units.size * decisions.for_each(decisions.totals, model, own, other)


@interruptible
def score_policy(game: MarkovGame, side: int, policy: Array, best_guarantee: float) -> Score:
    """Score a side's chances [state, action], which are padded with 0, in total from the start.

    `best_guarantee` is that of the side's safest policy.
    """
    cells = cells_of(game)
    (own, units), other = decisions.model_of(cells, side), decisions.model_of(cells, 1 - side)[0]
    guess = np.zeros((1, cells.n_states))

    def reply_values(model: Any) -> tuple[Array, Array]:
        """Find the least totals, and those [state, reply] if each reply is played once first."""
        least = decisions.least_totals(model, policy[None], guess)[0]
        ahead = model.payoffs + game.discount * (game.transitions @ least)
        by_reply = np.full((cells.n_states, cells.shape[1 - side]), np.inf)
        for s, matrix in enumerate(by_state(ahead, cells.action_counts)):
            matrix = matrix.T if side else matrix
            by_reply[s, : matrix.shape[1]] = policy[s, : len(matrix)] @ matrix
        return least, by_reply

    losses, by_reply = reply_values(other.mirrored())
    is_best = by_reply <= (losses + saddle.allowed_gaps(losses, game.horizon))[:, None]
    # To keep the other side to its best replies, let any other one pay this side hugely.
    shapes = zip(is_best, cells.action_counts.T, strict=True)
    allowed = [
        np.broadcast_to(row[:m, None] if side else row[:n], (m, n)) for row, (m, n) in shapes
    ]
    huge = 4 * game.horizon * (1 + abs(own.payoffs).max())
    earned, by_reply = reply_values(
        own._replace(payoffs=np.where(joined(allowed), own.payoffs, huge))
    )
    worst = decisions.least_totals(own, policy[None], guess)[0]
    totals = [units.offset + units.size * x @ game.start for x in (worst, earned)]
    least, against = without_noise(totals, total_size(game, side)).tolist()
    replies = by_reply.argmin(axis=1).tolist()
    return Score(least, max(best_guarantee, least), replies, against)
