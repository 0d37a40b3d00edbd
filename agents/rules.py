"""The update rules that the schemes are composed from.

A rule changes `me`, the learner's own variables, in the light of one `Turn`. It is written for
one run and compiled for many (see docs/own-rules.md). A strategy rule reads the estimates and a
payoff rule changes them, so a scheme calls its strategy rule first: both then see the round's
starting values.

In the equations x is `me.strategy`, û `me.estimates`, λ `me.strategy_rate`, μ `me.payoff_rate`,
and 1/ε `me.sharpness`. Of the turn, a is the action, U the payoff, r the reward and pₐ the chance;
eₐ is the pure strategy of the action played.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from codipas._compiler.lanes import Lanes, anywhere
from codipas._compiler.language import (
    argmax,
    boltzmann_weights,
    exp,
    log,
    project,
    softmax,
    sqrt,
    where,
)

__all__ = [
    "Turn",
    "Variables",
    "anywhere",
    "argmax",
    "boltzmann_weights",
    "estimate",
    "estimate_weighted",
    "exp",
    "follow_boltzmann",
    "follow_imitative_boltzmann",
    "log",
    "play_best",
    "project",
    "reinforce",
    "reinforce_normalised",
    "softmax",
    "sqrt",
    "where",
]

Variables: TypeAlias = Any  # `Learner.variables`, as attributes

TINY = 1e-300


class Seen(NamedTuple):
    action: Lanes
    payoff: Lanes
    reward: Lanes
    chance: Lanes


class Turn(Seen):
    """What a player saw in one round. It unpacks as (action, payoff, reward, chance).

    Attributes:
        action: The index of the action played.
        payoff: What the action paid.
        reward: The payoff mapped from the seat's payoff range to [0, 1], and clipped there.
        chance: The probability with which the action was played, exploration included.
        round: The round, from 0; in a Markov game, the earlier visits to this state.
        uniform: Gives a fresh draw from [0, 1), of this run's own.
        normal: Likewise, from the standard normal law.
    """

    round: int
    uniform: Callable[[], Lanes]
    normal: Callable[[], Lanes]


def reinforce(me: Variables, turn: Turn) -> None:
    """x += λ r (eₐ − x)"""
    move_to_action(me, turn.action, me.strategy_rate * turn.reward)


def reinforce_normalised(me: Variables, turn: Turn) -> None:
    """x += λr / (1 + λr) · (eₐ − x)"""
    gain = me.strategy_rate * turn.reward
    move_to_action(me, turn.action, gain / (1 + gain))


def follow_boltzmann(me: Variables, turn: Turn) -> None:
    """x += λ (β − x), where β ∝ exp(û / ε)"""
    weights = me.scratch
    boltzmann_weights(me.estimates, me.sharpness, weights)
    move_to_weights(me, weights)


def follow_imitative_boltzmann(me: Variables, turn: Turn) -> None:
    """x += λ (σ − x), where σ ∝ x · exp(û / ε)"""
    x, u, weights = me.strategy, me.estimates, me.scratch
    # Shifting by the best action still in use, and the factor 1e150, keep the sum of the
    # weights clear of 0 however small x gets.
    best = -1e300
    for i in range(len(u)):  # In loops this is a seventh faster than on whole tables.
        best = where(x[i] > 0, max(best, u[i]), best)
    weights[:] = 1e150 * x * exp(np.where(u - best > 0, 0.0, u - best) * me.sharpness)
    move_to_weights(me, weights)


def estimate(me: Variables, turn: Turn) -> None:
    """ûₐ += μ (U − ûₐ)"""
    u, a = me.estimates, turn.action
    old = u[a]
    u[a] = old + me.payoff_rate * (turn.payoff - old)


def estimate_weighted(me: Variables, turn: Turn) -> None:
    """ûₐ += min(1, μ / pₐ) (U − ûₐ)"""
    u, a = me.estimates, turn.action
    old = u[a]
    u[a] = old + min(1.0, me.payoff_rate / max(turn.chance, TINY)) * (turn.payoff - old)


def play_best(me: Variables, scores: Lanes) -> None:
    """x is shared equally among the actions with the highest score."""
    x, best, ties = me.strategy, max(scores), 0.0
    for i in range(len(x)):
        ties += scores[i] == best
    share = 1 / ties
    for i in range(len(x)):
        x[i] = where(scores[i] == best, share, 0.0)


def move_to_action(me: Variables, action: Lanes, step: Lanes) -> None:
    x = me.strategy
    x += step * ((np.arange(len(x)) == action) - x)


def move_to_weights(me: Variables, weights: Lanes) -> None:
    x, share = me.strategy, 1 / sum(weights)
    x += me.strategy_rate * (weights * share - x)
