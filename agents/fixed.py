"""A player that never learns."""

from typing import Any, ClassVar

from codipas._common import checks

from .base import Learner, Numbers
from .rules import Turn, Variables


class Fixed(Learner):
    """Play the same mixed strategy in every round; uniform by default.

    >>> from codipas.agents import Seat
    >>> agent = Fixed([0, 1])
    >>> agent.reset(Seat(n_actions=2, payoff_range=(0, 6), seed=0))
    >>> agent.act()
    1
    """

    _STORED_ATTRIBUTES: ClassVar = {"strategy": "_given"}

    def __init__(self, strategy: Numbers | None = None) -> None:
        given = None if strategy is None else checks.distribution("strategy", strategy).tolist()
        self._given = given

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        pass

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._given or ''})"

    def setting_values(self) -> dict[str, Any]:
        return {"initial_strategy": self._given}
