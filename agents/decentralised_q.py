"""Decentralised Q-learning, the published baseline for Markov games."""

from typing import Any, ClassVar

from codipas._common import checks

from .base import Learner
from .protocol import Seat
from .rules import TINY, Turn, Variables, boltzmann_weights, estimate_weighted
from .schedules import Harmonic, Polynomial, Rate


class DecentralisedQ(Learner):
    """Play the softmax of each action's estimated total, at a temperature that falls.

        qₐ += min(1, α / πₐ) (U + γ V(s′) − qₐ)
        V(s) += β (π·q − V(s))                      with the π that was played, and the new q
        π ∝ exp(q / τ),   τ = c W (1 + n / 100)^−k

    n counts the visits to the state, and W is the width of the payoff range. α is `payoff_rate`,
    c `temperature` and k `cooling`. β is the `value_rate` of `PerState`, which keeps V. In a
    matrix game there is no V, and this is individual Q-learning.

    Source: Sayin, Zhang, Leslie, Başar and Ozdaglar (2021), arXiv:2106.02748.
    docs/markov-learning.md says where this departs from it.

    >>> agent = DecentralisedQ(temperature=1, cooling=0)
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.learn(action=0, payoff=6.0)  # q = (6, 3), and τ = 6
    >>> agent.strategy.round(4)
    array([0.6225, 0.3775])
    """

    payoff_rate: Rate = Harmonic()
    temperature: float = 0.5
    cooling: float = 0.3

    # `PerState` gives it U + γ V(s′) unscaled, and moves V toward π·q.
    learns_totals: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "temperature", checks.number("temperature", self.temperature, 0, 1e6)
        )
        object.__setattr__(self, "cooling", checks.number("cooling", self.cooling, 0, 10))
        super().__post_init__()

    def variables(self, seat: Seat) -> dict[str, Any]:
        low, high = seat.payoff_range
        return super().variables(seat) | {
            "estimates": [(low + high) / 2] * seat.n_actions,
            "first_temperature": self.temperature * (high - low),
            "next_decay": Polynomial(self.cooling, offset=101, scale=100**self.cooling),
        }

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        x = me.strategy
        estimate_weighted(me, turn)
        boltzmann_weights(me.estimates, 1 / max(me.first_temperature * me.next_decay, TINY), x)
        x *= 1 / sum(x)
