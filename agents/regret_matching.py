"""Hart and Mas-Colell's regret matching, for a player who sees only its own payoffs."""

from typing import Any

import numpy as np

from codipas._common import checks

from .base import Learner, Numbers
from .protocol import Seat
from .rules import Turn, Variables, where
from .schedules import Polynomial, Rate

# A log may replay an action that had no chance.
LEAST_CHANCE = 1e-50


class RegretMatching(Learner):
    """Keep the last action, or switch to another in proportion to the regret of not having used it.

        Sⱼₐ += (xⱼ / xₐ) (r − 1/2)     for each j: what a would have earned in the rounds of j
        Rₖ  = max(0, Sₐₖ − Sₐₐ) / t     the regret of having played a, and not k
        xₖ  = (1 − δ) min(Rₖ / μ, 1 / (K − 1)) + δ / K     for k ≠ a, and a gets the rest

    t counts the rounds played. μ is K times `inertia`; less of it means quicker switches. δ is
    `exploration_rate`. Their theorem, that the frequencies of joint play approach the correlated
    equilibria, needs μ > K − 1, and δ to fall as t^−γ for a γ below 1/4. `strategy` is nearly
    pure, so judge the learner by its average strategy.

    It is meant to be the procedure of Hart and Mas-Colell (2001), "A reinforcement procedure
    leading to correlated equilibrium", with r − 1/2 as the payoff. The formulas and the theorem's
    conditions have not been checked against that paper.

    >>> agent = RegretMatching(inertia=1, exploration_rate=0)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=0.0)  # R₁ = 1/2, and μ = 2
    >>> agent.strategy
    array([0.75, 0.25])
    """

    inertia: float = 1.0
    exploration_rate: Rate = Polynomial(0.2, scale=0.01)
    initial_strategy: Numbers | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "inertia", checks.number("inertia", self.inertia, 1e-9, 1e9))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        return super().variables(seat) | {"earnings": np.zeros((seat.n_actions, seat.n_actions))}

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        x, earnings, a, n = me.strategy, me.earnings, turn.action, len(me.strategy)
        weighted = (turn.reward - 0.5) / max(turn.chance, LEAST_CHANCE)
        earnings[:, a] += x * weighted
        own, delta = earnings[a, a], me.exploration_rate
        eagerness, most = 1 / ((turn.round + 1) * me.inertia * n), 1 / max(n - 1, 1)
        switch = np.clip((earnings[a] - own) * eagerness, 0.0, most)
        x[:] = where(np.arange(n) == a, 0.0, (1 - delta) * switch + delta / n)
        x[a] = max(1 - sum(x), 0.0)
