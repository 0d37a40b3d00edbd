"""The one model of a game that all the inner code reads: a table of cells and their transitions.

A *cell* is a state with a pair of its actions, and cells are counted in the order (state, row,
column). A matrix game has one state and no transitions. Player 0 is the attacker, who picks the
row, and player 1 is the defender.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.state import Stateful
from codipas.agents.protocol import END

from .arguments import Sampler
from .noise import Choices, Noise

ROLES = ("attacker", "defender")

Integers: TypeAlias = NDArray[np.int64]
Range: TypeAlias = tuple[float, float]
Initializer = TypeVar("Initializer", bound=Callable[..., None])


@dataclass(frozen=True, eq=False)
class PayoffLaw:
    """How one player's payoff is drawn in each cell. At most one source of chance is set.

    Attributes:
        mean: The expected payoffs. Flattened, they are in the order of the cells.
        noise: What is added to the mean.
        matrices, probabilities: Hidden states, of which one is drawn in each round.
        sampler: A function that draws the round's matrix.
    """

    mean: Array
    payoff_range: Range
    noise: Noise | None = None
    matrices: Array | None = None
    probabilities: Array | None = None
    sampler: Sampler | None = None


def noisy_law(mean: Array, noise: Noise | None) -> PayoffLaw:
    """Add noise to the means, or refuse noise that does not fit them."""
    low = high = mean
    if noise is not None:
        noise.check_fits(mean)
        low, high = noise.bounds(mean)
    return PayoffLaw(mean, checks.payoff_range((low.min(), high.max())), noise)


def hidden_state_law(matrices: Array, probabilities: Array) -> PayoffLaw:
    possible = matrices[probabilities > 0]
    low, high = possible.min(axis=0), possible.max(axis=0)
    mean = np.einsum("s,sab->ab", probabilities / probabilities.sum(), matrices).clip(low, high)
    mean.flags.writeable = False
    return PayoffLaw(mean, (float(low.min()), float(high.max())), None, matrices, probabilities)


@dataclass(frozen=True, eq=False)
class Transitions:
    """How the state of a Markov game moves, and how its episodes start and finish.

    Attributes:
        matrix: A SciPy sparse matrix [cell, next state] of chances.
        terminations: Each cell's chance that play terminates.
        episode_length: The rounds after which an episode is truncated.
    """

    matrix: Any
    terminations: Array
    start: Array
    discount: float
    horizon: float
    episode_length: int

    @cached_property
    def can_terminate(self) -> bool:
        return bool(self.terminations.any())

    @cached_property
    def choices(self) -> Choices:
        """For each cell, a list of its next states and END; and then a list of first states."""
        moves, n_states = self.matrix, len(self.start)
        row_ends = moves.indptr[1:]
        sizes = np.append(np.diff(moves.indptr) + 1, n_states)
        weights = np.append(np.insert(moves.data, row_ends, self.terminations), self.start)
        states = np.append(np.insert(moves.indices, row_ends, END), np.arange(n_states))
        return Choices.of(sizes, weights, states.astype(np.int64))

    def first_states(self, draws: Any) -> Any:
        """The first state that each uniform draw picks."""
        starts, thresholds, outcomes = self.choices
        return outcomes[starts[-2] + thresholds[starts[-2] + 1 :].searchsorted(draws, "right")]


@dataclass(frozen=True, eq=False)
class CellTable:
    """A game of any kind.

    Attributes:
        action_counts: [player, state].
        laws: The payoffs that are drawn. If only the attacker's is, the defender gets `constant`
            less that in every round.
        constant: What the two expected payoffs add up to in every cell, or None in a general-sum
            game. Two laws may have a constant sum, as when each player has noise of its own.
        transitions: None in a matrix game.
        state_labels: A matrix game's one state has the label None.
        action_labels: [player][state][action].
    """

    action_counts: Integers
    laws: tuple[PayoffLaw, ...]
    constant: float | None
    transitions: Transitions | None
    state_labels: tuple[str | None, ...]
    action_labels: tuple[tuple[tuple[str, ...], ...], ...]

    @property
    def n_states(self) -> int:
        return len(self.state_labels)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Each player's greatest number of actions in any state."""
        rows, columns = self.action_counts.max(axis=1).tolist()
        return rows, columns

    @cached_property
    def first_cells(self) -> Integers:
        return first_cells_of(self.action_counts)

    @property
    def start(self) -> Array:
        """The chance of each first state."""
        return np.ones(1) if self.transitions is None else self.transitions.start

    @property
    def is_mirrored(self) -> bool:
        """Whether the defender's payoff is derived from the attacker's, and not drawn."""
        return len(self.laws) == 1

    def mirrored(self, payoff: Any) -> Any:
        """What the defender gets when the attacker gets `payoff`, in a mirrored game."""
        return self.constant - payoff

    def means(self, player: int) -> Array:
        """A player's expected payoff in each cell."""
        if player < len(self.laws):
            return self.laws[player].mean.ravel()
        means: Array = self.mirrored(self.means(0))
        return means

    def matrices(self, player: int) -> list[Array]:
        """A player's expected payoffs as a matrix [row, column] for each state."""
        return by_state(self.means(player), self.action_counts)

    @cached_property
    def payoff_ranges(self) -> tuple[Range, Range]:
        low, high = self.laws[0].payoff_range
        if self.is_mirrored:
            return (low, high), (self.mirrored(high), self.mirrored(low))
        return (low, high), self.laws[1].payoff_range

    def drawn_range(self, player: int) -> Range:
        """The range of the law that decides a player's payoff. It is as wide as the player's own,
        but free of the rounding that mirroring adds."""
        return self.laws[0 if self.is_mirrored else player].payoff_range


def first_cells_of(action_counts: Integers) -> Integers:
    """Each state's first cell, and then the number of cells."""
    return np.append(0, action_counts.prod(axis=0).cumsum())


def by_state(values: NDArray[Any], action_counts: Integers) -> list[NDArray[Any]]:
    """Cut a value for each cell into a matrix [row, column] for each state."""
    blocks = np.split(values, first_cells_of(action_counts)[1:-1])
    return [block.reshape(shape) for block, shape in zip(blocks, action_counts.T, strict=True)]


class BaseGame(Stateful):
    """A frozen dataclass that checks a user's arguments, and builds a cell table from them."""

    name: str
    constant: Any = None  # Not a dataclass field: see `support_replace`.

    def _build_cells(self) -> CellTable:
        raise NotImplementedError

    @cached_property
    def _cells(self) -> CellTable:
        return self._build_cells()

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


def inherit_defender(game: BaseGame, arguments: dict[str, Any], name: str) -> dict[str, Any]:
    """Add the game's constant, or its defender's payoffs `name`, unless either is an argument."""
    if arguments.get(name) is not None or arguments.get("constant") is not None:
        return arguments
    if game.constant is not None:
        return {"constant": game.constant} | arguments
    return {name: getattr(game, name)} | arguments


def support_replace(initialize: Initializer) -> Initializer:
    """Make `__init__` defer to `_initialize_from` when `dataclasses.replace` calls it.

    `replace` passes every dataclass field, whether or not its caller did. So an argument whose
    default is derived from the others is not a field, and is present only if the caller passed it.
    """

    @wraps(initialize)
    def dispatch(self: Any, *arguments: Any, _replaced: Any = None, **keywords: Any) -> None:
        if _replaced is None:
            initialize(self, *arguments, **keywords)
        else:
            self._initialize_from(_replaced, keywords)

    return cast(Initializer, dispatch)


def cells_of(game: BaseGame) -> CellTable:
    return game._cells


def seat_ranges(game: BaseGame) -> tuple[Range, Range]:
    """The attacker's and the defender's payoff range."""
    return game._cells.payoff_ranges


# A row this near to 1 is meant to be 1. Where play may end, a far smaller lack may be meant too.
ROUNDING, LEAST_END = 1e-6, 1e-9


def checked_transitions(
    given: Any,
    payoffs: Sequence[Array],
    states: Sequence[str],
    may_end: bool,
    cell_name: Callable[[int], str],
) -> tuple[Any, Array]:
    """Return the matrix, and each cell's chance that play terminates."""
    from scipy import sparse

    shape = sum(matrix.size for matrix in payoffs), len(states)
    if not sparse.issparse(given):
        given = sparse.vstack(
            [sparse.csr_array(rows) for rows in dense_rows(given, payoffs, states)]
        )
    if given.shape != shape:
        raise ValueError(
            f"transitions has shape {given.shape}, but needs {shape}: a row for each state and "
            "pair of actions, and a column for each next state"
        )
    moves = sparse.csr_array(given, dtype=np.float64, copy=True)
    moves.sum_duplicates()
    moves.eliminate_zeros()
    cells = np.repeat(np.arange(shape[0]), np.diff(moves.indptr))
    if not (moves.data >= 0).all():
        at = (moves.data >= 0).argmin()
        raise ValueError(f"the transitions of {cell_name(int(cells[at]))} hold {moves.data[at]:g}")
    sums = np.bincount(cells, moves.data, shape[0]).astype(np.float64)
    is_whole = (sums <= 1 + ROUNDING) & (sums >= 1 - (LEAST_END if may_end else ROUNDING))
    is_wrong = ~is_whole & (sums > 1) if may_end else ~is_whole
    if is_wrong.any():
        cell = int(is_wrong.argmax())
        hint = "; if play ends with the rest, pass may_end=True" if sums[cell] < 1 else ""
        raise ValueError(f"the transitions of {cell_name(cell)} sum to {sums[cell]:.10g}{hint}")
    # What is whole to the last places stays as it is, so a saved game reads back the same.
    moves.data /= np.where(is_whole & (abs(sums - 1) > 1e-13), sums, 1.0)[cells]
    moves.data.flags.writeable = False
    return moves, np.where(is_whole, 0.0, 1 - sums)


def dense_rows(given: Any, payoffs: Sequence[Array], states: Sequence[str]) -> list[Array]:
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(states):
        raise ValueError(
            f"transitions must have an entry for each of the {len(states):,} states, or be a "
            f"SciPy sparse matrix; got {checks.shown(given)}"
        )
    found = []
    for state, matrix, entry in zip(states, payoffs, given, strict=True):
        name = f"the transitions of state {checks.shown(state)}"
        chances = checks.finite_array(f"the table of {name}", entry)
        if chances.shape != (needed := (*matrix.shape, len(states))):
            raise ValueError(
                f"{name} have shape {chances.shape}, but need {needed}: for each pair of "
                "actions, a chance for each next state"
            )
        found.append(chances.reshape(-1, len(states)))
    return found


def owners(first_cells: Integers) -> Integers:
    """The state of each cell."""
    return np.repeat(np.arange(len(first_cells) - 1), np.diff(first_cells))


def unreachable_states(moves: Any, first_cells: Integers, start: Array) -> list[int]:
    from scipy.sparse import csgraph, csr_array

    # One more node stands for the start.
    n, firsts = len(start), np.flatnonzero(start)
    targets = np.append(moves.indices, firsts)
    rows = np.append(moves.indptr[first_cells], len(targets))
    graph = csr_array((np.ones(len(targets)), targets, rows), shape=(n + 1, n + 1))
    reached = csgraph.breadth_first_order(graph, n, return_predecessors=False)
    return list(map(int, np.setdiff1d(np.arange(n), reached)))


def endless_states(moves: Any, first_cells: Integers, ends: Array) -> list[int]:
    """The states from which the players together can keep play going for ever."""
    owner, into, is_safe = owners(first_cells), moves.tocsc(), ends == 0
    safe_cells = np.bincount(owner[is_safe], minlength=len(first_cells) - 1)
    doomed = np.flatnonzero(safe_cells == 0).tolist()
    while doomed:
        state = doomed.pop()
        cells = into.indices[into.indptr[state] : into.indptr[state + 1]]
        cells = cells[is_safe[cells]]
        is_safe[cells] = False
        np.subtract.at(safe_cells, owner[cells], 1)
        doomed += {int(s) for s in owner[cells] if not safe_cells[s]}
    return list(map(int, np.flatnonzero(safe_cells)))
