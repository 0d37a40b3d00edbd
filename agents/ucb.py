"""UCB: optimism about the actions that are least known."""

import math
from typing import Any

from codipas._common import checks

from .base import Learner
from .protocol import Seat
from .rules import Turn, Variables, log, play_best, sqrt, where


class UCB(Learner):
    """Play the action whose mean payoff could plausibly be highest: its upper confidence bound.

        ûₐ += (U − ûₐ) / Nₐ
        x is shared equally among the actions with the greatest û + c W √(ln t / N)

    N counts an action's plays, t the rounds played, and an action not yet played comes first. W is
    the width of the payoff range, and c is `optimism`. It assumes that the opponent never changes.

    With c = √2 it is UCB1 (Auer, Cesa-Bianchi and Fischer 2002), as SMPyBandits states it.

    >>> agent = UCB()
    >>> agent.reset(Seat(n_actions=3, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy
    array([0. , 0.5, 0.5])
    """

    optimism: float = math.sqrt(2)

    def __post_init__(self) -> None:
        object.__setattr__(self, "optimism", checks.number("optimism", self.optimism, 0, 1e6))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        low, high = seat.payoff_range
        own = {"estimates": [(low + high) / 2] * seat.n_actions, "payoff_width": high - low}
        return super().variables(seat) | own

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        u, plays, bounds, a = me.estimates, me.action_counts, me.scratch, turn.action
        u[a] += (turn.payoff - u[a]) / plays[a]
        reach = me.optimism * me.payoff_width * sqrt(log(turn.round + 1))
        bounds[:] = where(plays > 0, u + reach / sqrt(plays), math.inf)
        play_best(me, bounds)
