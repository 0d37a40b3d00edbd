"""Tsallis-INF: follow the leader, regularised by the 1/2-Tsallis entropy."""

from typing import Any

from codipas._common import checks

from .base import Learner
from .protocol import Seat
from .rules import Turn, Variables, anywhere, sqrt, where
from .schedules import Polynomial

# A log that keeps replaying a losing action would square its loss each round, until it overflowed.
LEAST_CHANCE = 1e-50
TOLERANCE, MOST_NEWTON_STEPS = 1e-12, 50


class TsallisINF(Learner):
    """Weigh each action by the inverse square of its estimated total loss.

        Lₐ += (1 − r) / xₐ
        xᵢ = 4 / (η (Lᵢ − ν))²,   η = c / √t, with t = 1 in the first round

    ν is the number below min L that makes x sum to 1, and c is `step_size`. Regret grows as √t
    against any opponent, and as log t against a fixed one with a single best response.

    Source: Zimmert and Seldin (2021), arXiv:1807.07623, with importance-weighted losses. This is
    the form that Ito, Luo, Tsuchiya and Wu (2025), arXiv:2502.17625, run in self-play.

    >>> agent = TsallisINF()
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=0.0)  # L = (2, 0), so x = 2 / (L − ν)²
    >>> agent.strategy.round(4)
    array([0.1594, 0.8406])
    """

    step_size: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "step_size", checks.number("step_size", self.step_size, 0, 1e6))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        own = {"losses": [0.0] * seat.n_actions, "next_decay": Polynomial(0.5, offset=2)}
        return super().variables(seat) | own

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        x, losses, half_eta = me.strategy, me.losses, me.step_size * me.next_decay / 2
        losses[turn.action] += (1 - turn.reward) / max(turn.chance, LEAST_CHANCE)
        # The unknown is margin = η (min L − ν) / 2 = 1 / √(max x), so the last x gives a start.
        least, margin = min(losses), 1 / sqrt(max(x))
        for _ in range(MOST_NEWTON_STEPS):
            total, cubes = 0.0, 0.0
            for i in range(len(x)):
                root = 1 / (half_eta * (losses[i] - least) + margin)
                x[i] = root * root
                total += x[i]
                cubes += x[i] * root
            unsettled = abs(total - 1) > TOLERANCE
            if not anywhere(unsettled):
                break
            # Newton on 1 / √total, which is concave and nearly linear in the margin. A settled
            # run stays put, so that its neighbours' further steps cannot change it.
            newton = margin + (sqrt(total) - 1) * total / cubes
            margin = where(unsettled, max(newton, 1.0), margin)
