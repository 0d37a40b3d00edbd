"""Exp3-IX: exponential weights with implicit exploration."""

import math
from typing import Any

from codipas._common import checks

from .base import Learner
from .protocol import Seat
from .rules import TINY, Turn, Variables, boltzmann_weights
from .schedules import Polynomial


class Exp3IX(Learner):
    """Weigh each action by the exponential of its total loss, estimated a little too low.

        Lₐ += (1 − r) / (xₐ + γ),   γ = b η
        x  ∝ exp(−η L),             η = c / √t, with t = 1 in the first round

    c is `step_size`; None is √(ln K / K) for K actions. b is `implicit_exploration`; 0 gives Exp3.
    The defaults bound the regret with high probability against any opponent. That makes the
    average strategy good in self-play, but not the last one.

    Source: Neu (2015), "Explore no more", arXiv:1506.03271; the defaults are the rates of its
    Theorem 1 that need no horizon.

    >>> agent = Exp3IX(step_size=1)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=0.0)  # L = (1, 0), and η is next 1 / √2
    >>> agent.strategy.round(4)
    array([0.3302, 0.6698])
    """

    step_size: float | None = None
    implicit_exploration: float = 0.5

    def __post_init__(self) -> None:
        for name, value in self.setting_values().items():
            if name == "implicit_exploration" or (name == "step_size" and value is not None):
                object.__setattr__(self, name, checks.number(name, value, 0, 1e6))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        n = seat.n_actions
        own = {
            "step_size": math.sqrt(math.log(n) / n),
            "scores": [0.0] * n,  # −L
            "decay": Polynomial(0.5, offset=1),
            "next_decay": Polynomial(0.5, offset=2),
        }
        return own | super().variables(seat)

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        x, gamma = me.strategy, me.implicit_exploration * me.step_size * me.decay
        me.scores[turn.action] -= (1 - turn.reward) / max(turn.chance + gamma, TINY)
        boltzmann_weights(me.scores, me.step_size * me.next_decay, x)
        x *= 1 / sum(x)
