"""A game whose state both players see, and their actions move."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import InitVar, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas._common.reports import ReportTable

from . import decisions
from .arguments import (
    Labels,
    NoiseLike,
    checked_labels,
    checked_laws,
    checked_matrix,
    is_numbered,
    strategies,
    sum_of,
)
from .cells import (
    ROLES,
    BaseGame,
    CellTable,
    Integers,
    Transitions,
    checked_transitions,
    endless_states,
    first_cells_of,
    inherit_defender,
    noisy_law,
    support_replace,
    unreachable_states,
)
from .game import state_law
from .noise import Noise


@dataclass(frozen=True, init=False, eq=False, repr=False)
class MarkovGame(BaseGame):
    """In state s the attacker gets U and the defender `constant` − U, and the state moves on.

    With `defender_payoffs`, the defender gets payoffs of its own. Each player seeks the greatest
    discounted total. A *cell* is a state with a pair of its actions; cells are counted in the
    order (s, a, b).

    Args:
        payoffs: `payoffs[s][a][b]` is the expected U. Action counts may differ by state.
        transitions: `transitions[s][a][b][s']` is the chance of the next state; or a SciPy
            sparse matrix with a row for each cell, which is how the game keeps it.
        discount: γ, from 0 to 1. It may be 1 only if play is certain to end.
        defender_payoffs: The defender's expected payoffs, laid out as `payoffs` is.
        noise: What is added to each payoff: one law, or one for each side, as in `Game`. Its
            settings are single numbers.
        start: The chance of each first state; uniform by default.
        may_end: Whether a row of transitions may sum to less than 1. Play ends with the rest.
        episode_length: The rounds after which an episode is truncated; twice the horizon by
            default.
        states: The states' labels.
        attacker_actions, defender_actions: One list of labels, of which a state uses as many as
            it has actions, or a list for each state, which is how the game keeps them.

    Attributes:
        constant: The sum of the two expected payoffs, or None if the game is general-sum.
        horizon: H, which is 1 / (1 − γ), or for γ = 1 the longest expected length of play.
        payoff_range: The attacker's lowest and highest payoff in one round.

    >>> stay, leave = [1, 0], [0, 1]
    >>> game = MarkovGame([[[1, 0], [0, 1]], [[0]]], [[[stay] * 2, [leave] * 2], [[leave]]], 0.9)
    >>> game, game.episode_length
    (<MarkovGame 'game': 2 states of up to 2×2, discount 0.9, no noise>, 20)
    """

    payoffs: tuple[Array, ...]
    transitions: Any
    discount: float
    noise: Any
    start: Array
    may_end: bool
    episode_length = 0  # Not a dataclass field: see `support_replace`.
    states: tuple[str, ...]
    attacker_actions: tuple[tuple[str, ...], ...]
    defender_actions: tuple[tuple[str, ...], ...]
    name: str
    _terminations: Array = field(init=False)  # each cell's chance that play terminates
    # The defender's means, where its payoff is drawn and not derived from the attacker's.
    _defender_payoffs: tuple[Array, ...] | None = field(init=False, default=None)
    _is_length_explicit: bool = field(init=False, default=False)
    # `dataclasses.replace` passes the old game here, so that those are not lost.
    _replaced: InitVar[Any] = property(lambda self: self)  # noqa: RUF009

    sampler: ClassVar[None] = None
    estimated: ClassVar[bool] = False
    _STORED_ATTRIBUTES: ClassVar = {
        "termination_probabilities": "_terminations",
        "defender_payoffs": "_defender_payoffs",
        "is_length_explicit": "_is_length_explicit",
    }
    _DERIVED_ATTRIBUTES = ("_cells", "_action_counts", "_first_cells", "defender_payoffs")

    @support_replace
    def __init__(
        self,
        payoffs: Any,
        transitions: Any,
        discount: float,
        *,
        defender_payoffs: Any = None,
        noise: NoiseLike | Sequence[NoiseLike] = None,
        constant: float | None = 0.0,
        start: ArrayLike | None = None,
        may_end: bool = False,
        episode_length: int | None = None,
        states: Labels = None,
        attacker_actions: Labels = None,
        defender_actions: Labels = None,
        name: str = "game",
    ) -> None:
        if isinstance(payoffs, str) or not hasattr(payoffs, "__len__") or not len(payoffs):
            raise ValueError(f"payoffs must list a matrix for each state: {checks.shown(payoffs)}")
        if may_end not in (True, False):
            raise ValueError(f"may_end is True or False, not {checks.shown(may_end)}")
        labels = checked_labels("states", states, len(payoffs))
        if len(set(labels)) < len(labels):
            twice = next(label for at, label in enumerate(labels) if label in labels[:at])
            raise ValueError(f"two states are called {checks.shown(twice)}")
        matrices = tuple(
            checked_matrix(f"the matrix of state {checks.shown(label)}", matrix)
            for label, matrix in zip(labels, payoffs, strict=True)
        )
        uniform = np.full(len(labels), 1 / len(labels))
        self._set(
            payoffs=matrices,
            discount=checks.number("discount", discount, 0, 1),
            start=checks.distribution("start", uniform if start is None else start, len(labels)),
            may_end=bool(may_end),
            states=labels,
            name=str(name),
        )
        self._set(
            attacker_actions=self._labels("attacker_actions", attacker_actions, 0),
            defender_actions=self._labels("defender_actions", defender_actions, 1),
        )
        moves, terminations = checked_transitions(
            transitions, matrices, labels, may_end, self._cell_name
        )
        self._set(transitions=moves, _terminations=terminations)
        self._set_defender(defender_payoffs, constant, checked_laws(noise))
        self._check_length_of_play()
        length = usual_episode_length(self) if episode_length is None else episode_length
        self._set(episode_length=checks.count("episode_length", length, high=2**62))
        self._set(_is_length_explicit=episode_length is not None)
        if lost := unreachable_states(moves, self._first_cells, self.start):
            warnings.warn(f"play never reaches {self._some(lost)} from the start", stacklevel=3)

    def _initialize_from(self, old: "MarkovGame", arguments: dict[str, Any]) -> None:
        """Initialize the result of `dataclasses.replace(old, ...)`."""
        for name, is_default in (
            ("start", not has_own_start(old)),
            ("states", is_numbered(old.states)),
            ("attacker_actions", all(map(is_numbered, old.attacker_actions))),
            ("defender_actions", all(map(is_numbered, old.defender_actions))),
        ):
            if is_default and arguments[name] is getattr(old, name):
                arguments[name] = None
        if old._is_length_explicit or has_own_length(old):
            arguments.setdefault("episode_length", old.episode_length)
        MarkovGame.__init__(self, **inherit_defender(old, arguments, "defender_payoffs"))

    def _set_defender(self, given: Any, constant: Any, laws: tuple[Noise | None, ...]) -> None:
        """Decide whether the sum is constant, and whether the defender's payoff is drawn."""
        own = () if given is None else self._checked_defender_payoffs(given)
        means = joined(self.payoffs), joined(own) if own else None
        constant = sum_of(*means, constant, "defender_payoffs")
        if constant and np.ptp(self._terminations) > 1e-12:
            if not own:
                raise ValueError(
                    "constant must be 0 where the players can influence when play ends, since "
                    "their totals would not have a constant sum; give defender_payoffs instead"
                )
            constant = None
        self._set(constant=constant, noise=laws if len(laws) == 2 else laws[0])
        self._check_noise(laws[0], self.payoffs)
        if constant is None or len(laws) == 2:
            self._set(_defender_payoffs=own or self.defender_payoffs)
            self._check_noise(laws[-1], self.defender_payoffs)

    def _checked_defender_payoffs(self, given: Any) -> tuple[Array, ...]:
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != self.n_states:
            raise ValueError(
                f"defender_payoffs must list a matrix for each of the {self.n_states:,} states: "
                f"{checks.shown(given)}"
            )
        return tuple(
            checked_matrix(f"the defender's matrix of state {checks.shown(state)}", own, its.shape)
            for state, own, its in zip(self.states, given, self.payoffs, strict=True)
        )

    def _build_cells(self) -> CellTable:
        noises = self.noise if isinstance(self.noise, tuple) else (self.noise, self.noise)
        laws = [noisy_law(joined(self.payoffs), noises[0])]
        if self._defender_payoffs is not None:
            laws.append(noisy_law(joined(self._defender_payoffs), noises[1]))
        moves = self.transitions, self._terminations, self.start
        return CellTable(
            action_counts=self._action_counts,
            laws=tuple(laws),
            constant=self.constant,
            transitions=Transitions(*moves, self.discount, self.horizon, self.episode_length),
            state_labels=self.states,
            action_labels=(self.attacker_actions, self.defender_actions),
        )

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def shape(self) -> tuple[int, int]:
        """The attacker's and the defender's greatest number of actions in any state."""
        return self._cells.shape

    @cached_property
    def defender_payoffs(self) -> tuple[Array, ...]:
        """The defender's expected payoffs [state][attacker's action, own action], read-only."""
        matrices = self._defender_payoffs or tuple(self.constant - own for own in self.payoffs)
        for matrix in matrices:
            matrix.flags.writeable = False
        return matrices

    @cached_property
    def horizon(self) -> float:
        if self.discount < 1:
            return 1 / (1 - self.discount)
        return decisions.longest_play(self.transitions, np.diff(self._first_cells))

    @property
    def payoff_range(self) -> tuple[float, float]:
        return self._cells.payoff_ranges[0]

    def exploitability(self, f: Any, g: Any) -> Any:
        """What both players would gain from the start by a best reply: 0 at an equilibrium only.

        `f` and `g` list a mixed strategy for each state, or are arrays [..., state, action].
        Weight on an action that a state lacks counts for its last one, as it does in play.
        """
        f, g = self._policies("f", f, 0), self._policies("g", g, 1)
        gap = decisions.gaps(self._cells, f, g) @ self.start
        return gap if gap.ndim else float(gap)

    def _policies(self, name: str, given: Any, side: int) -> Array:
        counts, width = self._action_counts[side].tolist(), self.shape[side]
        if isinstance(given, list | tuple) and [is_flat(x) and len(x) for x in given] == counts:
            given = [[*x, *[0.0] * (width - len(x))] for x in given]
        stack = checks.finite_array(name, given)
        if stack.shape[-2:] != (self.n_states, width):
            raise ValueError(
                f"{name} must have a strategy for each state, in shape {self.n_states, width}, "
                f"but has shape {stack.shape}"
            )
        return strategies(name, stack, width)

    @cached_property
    def _action_counts(self) -> Integers:
        return np.array([matrix.shape for matrix in self.payoffs], dtype=np.int64).T.copy()

    @cached_property
    def _first_cells(self) -> Integers:
        return first_cells_of(self._action_counts)

    def _cell_name(self, cell: int) -> str:
        s = int(np.searchsorted(self._first_cells, cell, side="right")) - 1
        a, b = divmod(cell - int(self._first_cells[s]), self.payoffs[s].shape[1])
        names = self.states[s], self.attacker_actions[s][a], self.defender_actions[s][b]
        return "state {} with actions {} and {}".format(*map(checks.shown, names))

    def _some(self, states: list[int]) -> str:
        listed = ", ".join(checks.shown(self.states[s]) for s in states[:3])
        if len(states) > 3:
            listed += f" and {len(states) - 3:,} more"
        return f"states {listed}" if len(states) > 1 else f"state {listed}"

    def _labels(self, name: str, given: Any, side: int) -> tuple[tuple[str, ...], ...]:
        counts = self._action_counts[side].tolist()
        given = list(given) if is_list(given) else given
        if not (isinstance(given, list) and given and all(map(is_list, given))):
            shared = checked_labels(name, given, max(counts))
            return tuple(shared[:n] for n in counts)
        if len(given) != len(counts):
            raise ValueError(f"{name} has lists for {len(given)} states, and not {len(counts)}")
        return tuple(
            checked_labels(f"{name} of state {checks.shown(state)}", labels, n)
            for state, labels, n in zip(self.states, given, counts, strict=True)
        )

    def _check_noise(self, noise: Noise | None, matrices: tuple[Array, ...]) -> None:
        if noise is None:
            return
        if any(map(np.ndim, noise.settings().values())):
            raise ValueError("a Markov game's noise takes single numbers, not one for each cell")
        for state, matrix in zip(self.states, matrices, strict=True):
            try:
                noise.check_fits(matrix)
            except ValueError as error:
                raise ValueError(f"in state {checks.shown(state)}, {error}") from None

    def _check_length_of_play(self) -> None:
        if self.discount == 1 and (
            endless := endless_states(self.transitions, self._first_cells, self._terminations)
        ):
            raise ValueError(
                f"a discount of 1 needs play to end whatever the players do, but from "
                f"{self._some(endless)} it could go on for ever; lower the discount"
            )

    def _import_state(self, state: dict[str, Any]) -> None:
        for array in (*self.payoffs, self.start, self.transitions.data):
            array.flags.writeable = False

    def __repr__(self) -> str:
        size = "up to " if np.ptp(self._action_counts, axis=1).any() else ""
        kind = "general-sum, " if self.constant is None else ""
        return (
            f"<MarkovGame {self.name!r}: {counted(self.n_states, 'state')} of "
            f"{size}{self.shape[0]}×{self.shape[1]}, {kind}discount {self.discount:g}, "
            f"{state_law(self)}>"
        )

    def _repr_html_(self) -> str:
        columns: dict[str, Any] = {"state": self.states, "start": self.start}
        for role, actions in zip(ROLES, self._cells.action_labels, strict=True):
            columns[f"{role}'s actions"] = list(map(", ".join, actions))
        paid = {"U": self.payoffs}
        if self.constant is None:
            paid = {"attacker's payoff": self.payoffs, "defender's payoff": self.defender_payoffs}
        for name, matrices in paid.items():
            columns[f"lowest {name}"] = [matrix.min() for matrix in matrices]
            columns[f"highest {name}"] = [matrix.max() for matrix in matrices]
        return ReportTable.of_columns(columns, repr(self)[1:-1]).html()


def joined(matrices: Iterable[Array]) -> Array:
    """Flatten a matrix for each state into a value for each cell."""
    return np.concatenate([matrix.ravel() for matrix in matrices])


def usual_episode_length(game: MarkovGame) -> int:
    """Twice the horizon, rounded up."""
    return math.ceil(2 * game.horizon - 1e-6)


def has_own_length(game: MarkovGame) -> bool:
    return game.episode_length != usual_episode_length(game)


def has_own_start(game: MarkovGame) -> bool:
    return bool((game.start != 1 / game.n_states).any())


def is_flat(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray) and all(map(checks.is_number, value))


def is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
