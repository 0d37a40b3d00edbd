"""What an agent is told, and what it must provide."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from inspect import Parameter
from typing import Any, ClassVar, Protocol, runtime_checkable

from numpy.random import SeedSequence

from codipas._common import checks
from codipas._common.spec import signature_of
from codipas._common.state import Stateful

METHODS = ("reset", "act", "learn")
# This marks a termination in a batch's `next_states`, where a single agent is given None.
END = -1
# This stands there for a run that played no round.
RESTED = -2


@dataclass(frozen=True)
class Seat(Stateful):
    """All that a player knows before the first round.

    Attributes:
        n_actions: Its actions are 0, 1, …, n_actions − 1.
        payoff_range: The lowest and highest payoff it should expect. Unbounded noise can
            pass them.
        seed: The source of all its randomness, as in `numpy.random.default_rng(seat.seed)`.
            None asks for fresh entropy.
        action_counts: In a Markov game, its number of actions in each state; otherwise None.
            `n_actions` is the greatest, and a surplus action plays its state's last one.
        discount: In a Markov game, γ.
        horizon: In a Markov game, 1 / (1 − γ), or for γ = 1 the longest expected length of play.
        may_end: Whether play can terminate, in a Markov game.
        runs: How many runs a batched agent plays at once. It may draw for them all from `seed`,
            or for each from its own entry of `seeds`.
    """

    n_actions: int
    payoff_range: tuple[float, float]
    seed: int | SeedSequence | None = None
    _: KW_ONLY
    action_counts: tuple[int, ...] | None = None
    discount: float | None = None
    horizon: float | None = None
    may_end: bool = False
    runs: int = 1
    _seeds: tuple[int | SeedSequence | None, ...] = field(default=(), repr=False)
    _STORED_ATTRIBUTES: ClassVar = {"seeds": "_seeds"}

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "runs": checks.count("runs", self.runs),
            "n_actions": checks.count("n_actions", self.n_actions),
            "payoff_range": checks.payoff_range(self.payoff_range),
        }
        if not isinstance(self.seed, SeedSequence | None):
            checked["seed"] = checks.count("seed", self.seed, low=0)
        if self.action_counts is not None:
            checked["action_counts"] = tuple(
                checks.count("each of action_counts", n, high=checked["n_actions"])
                for n in self.action_counts
            )
            discount = checked["discount"] = checks.number("discount", self.discount, 0, 1)
            horizon = 1 / (1 - discount) if self.horizon is None and discount < 1 else self.horizon
            checked["horizon"] = checks.positive("horizon", horizon)
        elif self.discount is not None or self.horizon is not None or self.may_end:
            raise ValueError(
                "discount, horizon and may_end need action_counts, the number of actions in each "
                "state; without it, the game has no states"
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def n_states(self) -> int | None:
        """The number of states of a Markov game; otherwise None."""
        return None if self.action_counts is None else len(self.action_counts)

    @property
    def seeds(self) -> tuple[int | SeedSequence | None, ...]:
        """The seed that each run's seat would have if it were played alone. The first is `seed`."""
        if len(self._seeds) == self.runs and self._seeds[0] is self.seed:
            return self._seeds
        root = self.seed if isinstance(self.seed, SeedSequence) else SeedSequence(self.seed)
        keys = ((*root.spawn_key, run) for run in range(1, self.runs))
        return self.seed, *(SeedSequence(root.entropy, spawn_key=key) for key in keys)


def batch_seat(seat: Seat, seeds: Sequence[int | SeedSequence | None]) -> Seat:
    """Return the same seat, with a run for each of these seeds."""
    return replace(seat, seed=seeds[0], runs=len(seeds), _seeds=tuple(seeds))


@runtime_checkable
class Agent(Protocol):
    """A player. Any object with these three methods will do.

    Two attributes are optional, and recorded when present: `strategy`, the distribution that
    the next action is drawn from, and `estimates`, a payoff estimate for each action.

    An agent that knows about a Markov game's states takes a third argument,
    `learn(action, payoff, next_state)`, which is None at a termination.

    An agent with `batched = True` plays `seat.runs` runs at once. All that it is given and all
    that it gives back is then an array with a row for each run, and a termination is −1.
    """

    def reset(self, seat: Seat) -> None:
        """Forget everything and take the seat."""

    def act(self, observation: Any) -> int:
        """Choose this round's action."""

    def learn(self, action: int, payoff: float) -> None:
        """Take in the own payoff that followed `action`."""


def is_batched(agent: object) -> bool:
    return getattr(agent, "batched", False) is True


def arguments_of_learn(agent: Any) -> list[Parameter]:
    """Return the named arguments of an agent's `learn`."""
    try:
        parameters = signature_of(agent.learn).parameters.values()
    except ValueError:  # A method written in C may have no signature to read.
        return []
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def knows_states(agent: Any) -> bool:
    """Tell whether an agent's `learn` has a third argument, for the next state."""
    extra = arguments_of_learn(agent)[2:]
    if not extra or extra[0].kind is Parameter.KEYWORD_ONLY:
        return False
    # With a default and another name, such as `done=False`, it means something else.
    return extra[0].default is Parameter.empty or "state" in extra[0].name
