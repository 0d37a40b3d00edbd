"""CRL0: reinforcement, with payoff estimates on the side."""

from .base import Learner, Numbers
from .rules import Turn, Variables, estimate, reinforce
from .schedules import Polynomial, Rate


class CRL0(Learner):
    """Reinforce the action played by its reward, and estimate each action's payoff.

        x  += λ r (eₐ − x)
        ûₐ += μ (U − ûₐ)

    The estimates do not steer the strategy, which follows the replicator dynamics.

    Source: Zhu, Tembine and Başar (2010), arXiv:1103.2491, section II. `Learner` explains the
    settings, and `rules` the symbols.

    >>> from codipas.agents import Seat
    >>> agent = CRL0(strategy_rate=0.5, payoff_rate=0.5)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy, agent.estimates
    (array([0.75, 0.25]), array([4.5, 3. ]))
    """

    strategy_rate: Rate = Polynomial(0.8, offset=100)
    payoff_rate: Rate = Polynomial(0.55, offset=10)
    exploration: float = 0.0
    initial_strategy: Numbers | None = None
    initial_estimates: Numbers | float | None = None

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        reinforce(me, turn)
        estimate(me, turn)
