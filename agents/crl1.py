"""CRL1: Boltzmann-Gibbs learning."""

from .base import Learner, Numbers
from .rules import Turn, Variables, estimate_weighted, follow_boltzmann
from .schedules import Polynomial, Rate


class CRL1(Learner):
    """Move toward the softmax of the estimated payoffs.

        x  += λ (β − x),  β ∝ exp(û / ε)
        ûₐ += min(1, μ / pₐ) (U − ûₐ)

    With λ/μ → 0 the strategy follows the smooth best response dynamics.

    Source: Zhu, Tembine and Başar (2010), arXiv:1103.2491, section II. `Learner` explains the
    settings, and `rules` the symbols.

    >>> from codipas.agents import Seat
    >>> agent = CRL1(payoff_rate=0.25)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)
    >>> agent.estimates
    array([4.5, 3. ])
    """

    epsilon: float | None = None
    strategy_rate: Rate = Polynomial(1, offset=10)
    payoff_rate: Rate = Polynomial(0.55, offset=10)
    exploration: float = 0.0
    initial_strategy: Numbers | None = None
    initial_estimates: Numbers | float | None = None

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        follow_boltzmann(me, turn)
        estimate_weighted(me, turn)
