"""Q-learning with ε-greedy exploration."""

from .base import Learner, Numbers
from .rules import Turn, Variables, estimate, play_best
from .schedules import Polynomial, Rate


class QLearner(Learner):
    """Play the action with the best estimate, and now and then one at random.

        ûₐ += μ (U − ûₐ)
        x is shared equally among the actions with the greatest û

    `exploration` is the ε of "ε-greedy": the chance of a uniform draw in place of x. In a matrix
    game there is one state and nothing to discount, so this is all of Watkins's Q-learning.
    `Learner` explains the settings, and `rules` the symbols.

    >>> from codipas.agents import Seat
    >>> agent = QLearner(payoff_rate=0.5)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.strategy.round(4), agent.estimates
    (array([0.95, 0.05]), array([4.5, 3. ]))
    """

    payoff_rate: Rate = Polynomial(0.55, offset=10)
    exploration: float = 0.1
    initial_estimates: Numbers | float | None = None

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        estimate(me, turn)
        play_best(me, me.estimates)
