"""Anchored: gradient steps, damped by a pull toward the strategy's own past."""

import math
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._compiler.lanes import Lanes

from .base import Learner, Numbers
from .protocol import Seat
from .rules import TINY, Turn, Variables, anywhere, sqrt
from .schedules import Harmonic, Polynomial, Rate, is_function, rates_over

# Keeps an action of probability 0 from dividing by 0 when the payoff rate is 0 as well.
LEAST_GAMMA = 1e-30
RATES = ("strategy_rate", "payoff_rate", "pull_rate", "anchor_rate")


class Anchored(Learner):
    """Climb the payoff gradient, pulled toward a fast and a slow average of past strategies.

    Two gradient learners circle an equilibrium. The pull damps that, and since the anchors y and
    z follow x, it does not move the point where x comes to rest. In order, with γ = 4μ:

        d  = r − ûₐ                                 the surprise
        gᵢ = ûᵢ + [i = a] d / (xₐ + γ)              the gradient; û cuts its noise
        vₐ += μ (d² + 0.01² − vₐ) / (xₐ + γ)        the variance of each action's reward
        hᵢ = min(4, 1 + zᵢ (ûᵢ − x·û)² / (5γ vᵢ))   haste, if its lead or lag is not noise
        wᵢ = hᵢ xᵢ / √((zᵢ + γ) vᵢ)                 the weight of its step
        y  += α (x − y),   z += α h (x − z) / (4√K)
        x  += λ w (g − w·g / Σw) + κ (y − x) + κ (z − x) / 4
        û  += μ (g − û)

    No xᵢ may fall below half its last value, or below γ / K; then x is scaled to sum to 1. K is
    the number of actions, κ `pull_rate` and α `anchor_rate`. û starts at 1/2 and v at 1/4, in
    rewards; `estimates` is û in payoff units. `Learner` explains the other settings.

    With `follows_change`, it forgets a share f of its past when its surprises lean one way. It
    counts only a share s of the t rounds played, and each rate ρ becomes 1 / (s / ρ + (1 − s) / ρ₀)
    for its first value ρ₀. A default rate so takes its value of round s·t. Before x is scaled:

        m = (1 − γ) (m + (g − û) √(2γ x / v))       the drift; with no change, |m|² is about K
        f = min(0.3, 0.003 max(0, |m|² − K − 30))
        s = (1 − f) (s + (1 − s) / (t + 1))
        û moves the share f of the way to x·û, and x, y and z to uniform play

    Here γ is at most 1, and m and x·û use the x and û of the round's start. m starts at 0, s at 1.

    The scheme is this project's own, and has no proof: docs/which-learner.md gives the evidence.
    The pull is the idea of magnetic mirror descent (Sokota et al., arXiv:2206.05825).

    >>> agent = Anchored(payoff_rate=1 / 8)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.estimates
    array([3.375, 3.   ])
    """

    strategy_rate: Rate = Polynomial(1, offset=10, scale=7)
    payoff_rate: Rate = Polynomial(1, offset=60, scale=2)
    pull_rate: Rate = Polynomial(1, offset=800, scale=6)
    anchor_rate: Rate = Polynomial(1, offset=800, scale=3.2)
    initial_strategy: Numbers | None = None
    follows_change: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(given := self.follows_change, bool | np.bool_):
            raise ValueError(f"follows_change is True or False, not {checks.shown(given)}")
        object.__setattr__(self, "follows_change", bool(given))

    def variables(self, seat: Seat) -> dict[str, Any]:
        found, n, (low, high) = super().variables(seat), seat.n_actions, seat.payoff_range
        found |= {
            "fast_anchor": found["strategy"],
            "slow_anchor": found["strategy"],
            "rewards": [1 / 2] * n,
            "variances": [1 / 4] * n,
            "estimates": [(low + high) / 2] * n,
            "payoff_width": high - low,
            "slowness": 1 / (4 * math.sqrt(n)),
        }
        # The rule asks for a table, and not for the setting, so that without one it costs nothing.
        if found.pop("follows_change", False):
            found |= {"surprise_drift": [0] * n, "counted": [1], "round_share": Harmonic()}
            for name in RATES:
                first = rates_over(name, found[name], range(1), 1).item()
                if first == 0 and is_function(found[name]):
                    raise ValueError(
                        f"with follows_change, {name} must start above 0: "
                        "a change would send it back to 0 for good"
                    )
                found[f"{name}_at_first"] = first
        return found

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        x, y, z, u, v = me.strategy, me.fast_anchor, me.slow_anchor, me.rewards, me.variances
        w, a, n = me.scratch, turn.action, len(x)
        step, mu, kappa, alpha = rates_of(me)
        gamma = max(4 * mu, LEAST_GAMMA)
        surprise, importance = turn.reward - u[a], 1 / (turn.chance + gamma)
        correction = importance * surprise  # g − û, for the action played
        v[a] += mu * importance * (surprise * surprise + 0.01**2 - v[a])

        expected, weighted = 0.0, 0.0
        for i in range(n):
            expected += x[i] * u[i]
        for i in range(n):
            lead = u[i] - expected
            haste = min(4.0, 1 + z[i] * lead * lead / (5 * gamma * v[i]))
            w[i] = haste * x[i] / sqrt((z[i] + gamma) * v[i])
            weighted += w[i] * (u[i] + (a == i) * correction)
            y[i] += alpha * (x[i] - y[i])
            z[i] += alpha * me.slowness * haste * (x[i] - z[i])
        mean = weighted / sum(w)
        for i in range(n):
            climb = step * w[i] * (u[i] + (a == i) * correction - mean)
            pull = kappa * (y[i] - x[i] + (z[i] - x[i]) / 4)
            # The floor keeps every action on trial, so one that becomes good can be found again.
            x[i] = max(x[i] + climb + pull, max(x[i] / 2, gamma / n))
            u[i] += mu * (a == i) * correction
        if hasattr(me, "surprise_drift"):
            follow_change(me, turn, correction, expected, min(gamma, 1.0))
        share = 1 / sum(x)
        for i in range(n):
            x[i] *= share
            me.estimates[i] = me.lowest_payoff + me.payoff_width * u[i]


def rates_of(me: Variables) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return λ, μ, κ and α."""
    if not hasattr(me, "surprise_drift"):
        return me.strategy_rate, me.payoff_rate, me.pull_rate, me.anchor_rate
    return (
        turned_back(me.strategy_rate, me.strategy_rate_at_first, me.counted[0]),
        turned_back(me.payoff_rate, me.payoff_rate_at_first, me.counted[0]),
        turned_back(me.pull_rate, me.pull_rate_at_first, me.counted[0]),
        turned_back(me.anchor_rate, me.anchor_rate_at_first, me.counted[0]),
    )


def turned_back(rate: Lanes, first: Lanes, s: Lanes) -> Lanes:
    """1 / (s / ρ + (1 − s) / ρ₀)"""
    # The two inner divisions are the same for every run, and so are done once for all.
    return 1 / (s * (1 / max(rate, TINY)) + (1 - s) * (1 / max(first, TINY)))


def follow_change(
    me: Variables, turn: Turn, correction: Lanes, expected: Lanes, gamma: Lanes
) -> None:
    """Update m and s, and forget the share f. Most rounds have f = 0 in every run."""
    m, s, a, n = me.surprise_drift, me.counted, turn.action, len(me.strategy)
    m[a] += correction * sqrt(2 * gamma * turn.chance / me.variances[a])
    m *= 1 - gamma
    s[0] += (1 - s[0]) * me.round_share
    excess = sum(m * m) - n - 30
    if anywhere(excess > 0):
        f = min(0.3, 0.003 * max(0.0, excess))
        s[0] *= 1 - f
        me.rewards += f * (expected - me.rewards)
        me.strategy += f * (1 / n - me.strategy)
        me.fast_anchor += f * (1 / n - me.fast_anchor)
        me.slow_anchor += f * (1 / n - me.slow_anchor)
