"""RL2: Börgers and Sarin's reinforcement."""

from .base import Learner, Numbers
from .rules import Turn, Variables, reinforce
from .schedules import Polynomial, Rate


class RL2(Learner):
    """Reinforce the action played by its reward.

        x += λ r (eₐ − x)

    The strategy follows the replicator dynamics.

    Source: Zhu, Tembine and Başar (2010), arXiv:1103.2491, section II. `Learner` explains the
    settings, and `rules` the symbols.

    >>> from codipas.agents import Seat
    >>> agent = RL2(strategy_rate=0.5)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy
    array([0.75, 0.25])
    """

    strategy_rate: Rate = Polynomial(0.8, offset=100)
    exploration: float = 0.0
    initial_strategy: Numbers | None = None

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        reinforce(me, turn)
