"""Thompson sampling, with normal beliefs."""

from typing import Any

from codipas._common import checks

from .base import Learner, Numbers
from .protocol import Seat
from .rules import Turn, Variables, play_best, sqrt


class Thompson(Learner):
    """Draw each action's mean payoff from a belief about it, and play the best draw.

        ûₐ += (U − ûₐ) / (Nₐ + 1)
        θ  = û + s W Z / √(N + 1),   with a standard normal Z for each action
        x is shared equally among the actions with the greatest θ

    N counts an action's plays, W is the width of the payoff range, and s is `spread`. This is
    Bayes's rule if payoffs, and the first belief, are normal with standard deviation s W; within
    the range, none can exceed W / 2. It assumes that the opponent never changes. `strategy` is
    the choice once θ is drawn, so it is pure: judge the learner by its average strategy.

    With s = 1, and û starting at the lowest payoff, it is Agrawal and Goyal's "Gaussian priors",
    as public implementations give it. It has not been checked against their paper.

    >>> agent = Thompson(spread=0)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy, agent.estimates
    (array([1., 0.]), array([4.5, 3. ]))
    """

    spread: float = 0.5
    initial_estimates: Numbers | float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "spread", checks.number("spread", self.spread, 0, 1e6))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        low, high = seat.payoff_range
        return super().variables(seat) | {"deviation": self.spread * (high - low)}

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        u, plays, drawn, a = me.estimates, me.action_counts, me.scratch, turn.action
        u[a] += (turn.payoff - u[a]) / (plays[a] + 1)
        for i in range(len(u)):
            drawn[i] = u[i] + me.deviation * turn.normal() / sqrt(plays[i] + 1)
        play_best(me, drawn)
