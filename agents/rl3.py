"""RL3: Arthur's normalised reinforcement."""

from typing import ClassVar

from .base import Learner, Numbers
from .rules import Turn, Variables, reinforce_normalised
from .schedules import Arthur, Rate


class RL3(Learner):
    """Add the reward to the played action's propensity, and normalise.

        x += λr / (1 + λr) · (eₐ − x),  λ = 1 / (nC)

    In the default rate n counts the rounds; a constant rate holds it fixed. The step stays below
    1 for any λ, so λ may pass 1. The strategy follows the replicator dynamics.

    Source: Zhu, Tembine and Başar (2010), arXiv:1103.2491, section II. `Learner` explains the
    settings, and `rules` the symbols.

    >>> from codipas.agents import Seat
    >>> agent = RL3(strategy_rate=1.0)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy
    array([0.75, 0.25])
    """

    largest_rate: ClassVar[float] = 1e100

    strategy_rate: Rate = Arthur(c=1 / 6, n=100)
    exploration: float = 0.0
    initial_strategy: Numbers | None = None

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        reinforce_normalised(me, turn)
