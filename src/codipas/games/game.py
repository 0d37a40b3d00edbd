"""A two-player game with a hidden state, drawn afresh each round."""

from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted, number_text
from codipas._common.reports import MOST_COLUMNS, ReportTable

from .arguments import (
    CheckedSampler,
    Labels,
    NoiseLike,
    Sampler,
    checked_labels,
    checked_laws,
    checked_matrix,
    frame_labels,
    is_numbered,
    strategies,
    sum_of,
    survey,
)
from .cells import (
    BaseGame,
    CellTable,
    PayoffLaw,
    cells_of,
    hidden_state_law,
    inherit_defender,
    noisy_law,
    support_replace,
)

GameType = TypeVar("GameType", bound=BaseGame)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Game(BaseGame):
    """The attacker picks a row and gets U; the defender picks a column and gets `constant` − U.

    With `defender_matrix`, whose rows are the attacker's too, the defender gets payoffs of its
    own. If the two matrices have a constant sum, that is the game above.

    Attributes:
        matrix: The expected value of U, read-only.
        noise: What is added to the matrix each round, or None. Where the sum varies, each side's
            noise is drawn independently. So it is with a pair of laws, one for each side.
        constant: The sum of the two expected payoffs, or None if it varies.
        attacker_actions, defender_actions: Labels; a DataFrame's own, or else "0", "1", ….
        payoff_range: The attacker's lowest and highest payoff. It reaches four standard
            deviations of normal noise.
        states, probabilities: The matrices of `from_states` and their chances, or None.
        defender_states: The defender's matrices there, unless they are `constant` − `states`.
        sampler: The function of `from_sampler`, or None.
        estimated: Whether `matrix` is a mean of samples rather than exact.

    >>> game = Game([[5, 2], [1, 3]])
    >>> game.exploitability([1, 0], [1, 0])
    3.0
    """

    matrix: Array
    noise: Any
    attacker_actions: tuple[str, ...]
    defender_actions: tuple[str, ...]
    name: str
    payoff_range: tuple[float, float] = field(init=False)
    states: Array | None = field(init=False, default=None)
    defender_states: Array | None = field(init=False, default=None)
    probabilities: Array | None = field(init=False, default=None)
    sampler: Sampler | None = field(init=False, default=None)
    estimated: bool = field(init=False, default=False)
    # The defender's means, where its payoff is drawn and not derived from the attacker's.
    _defender_matrix: Array | None = field(init=False, default=None)
    # `dataclasses.replace` passes the old game here, so that the fields above are not lost.
    _replaced: InitVar[Any] = property(lambda self: self)  # noqa: RUF009

    _STORED_ATTRIBUTES: ClassVar = {"defender_matrix": "_defender_matrix"}
    _DERIVED_ATTRIBUTES = ("_cells",)

    @support_replace
    def __init__(
        self,
        matrix: ArrayLike,
        noise: NoiseLike | Sequence[NoiseLike] = None,
        constant: float | None = 0.0,
        attacker_actions: Labels = None,
        defender_actions: Labels = None,
        name: str = "game",
        *,
        defender_matrix: ArrayLike | None = None,
    ) -> None:
        attacker_actions, defender_actions = frame_labels(
            [matrix, defender_matrix], attacker_actions, defender_actions
        )
        matrix = checked_matrix("the matrix", matrix)
        if defender_matrix is not None:
            defender_matrix = checked_matrix("defender_matrix", defender_matrix, matrix.shape)
        constant, laws = sum_of(matrix, defender_matrix, constant), checked_laws(noise)
        self._set(
            matrix=matrix,
            noise=laws if len(laws) == 2 else laws[0],
            constant=constant,
            payoff_range=noisy_law(matrix, laws[0]).payoff_range,
            attacker_actions=checked_labels("attacker_actions", attacker_actions, len(matrix)),
            defender_actions=checked_labels("defender_actions", defender_actions, matrix.shape[1]),
            name=str(name),
        )
        if constant is None or len(laws) == 2:
            own = self.constant - matrix if defender_matrix is None else defender_matrix
            law = noisy_law(checked_matrix("defender_matrix", own), laws[-1])
            self._set(_defender_matrix=law.mean)

    def _initialize_from(self, old: "Game", arguments: dict[str, Any]) -> None:
        """Initialize the result of `dataclasses.replace(old, ...)`."""
        tables = arguments["matrix"], arguments.get("defender_matrix")
        names = "attacker_actions", "defender_actions"
        for name, table_labels in zip(names, frame_labels(tables, None, None), strict=True):
            labels = getattr(old, name)
            has_table_labels = not is_numbered(map(str, table_labels or ()))
            if arguments[name] is labels and (is_numbered(labels) or has_table_labels):
                arguments[name] = None
        Game.__init__(self, **inherit_defender(old, arguments, "defender_matrix"))
        is_same_matrix = np.array_equal(self.matrix, old.matrix)
        self._set(estimated=old.estimated and is_same_matrix)
        if old.states is None and old.sampler is None:
            return
        is_same_defender = np.array_equal(self.defender_matrix, old.defender_matrix)
        is_mirrored = self.constant is not None and (
            tables[1] is None or old.defender_states is None
        )
        for name, is_compatible in (
            ("matrix", is_same_matrix),
            ("noise", self.noise is None),
            ("defender_matrix", is_same_defender or is_mirrored),
        ):
            if not is_compatible:
                raise ValueError(
                    f"{name} cannot be replaced in {old.name!r}, whose payoffs come from "
                    f"{state_law(old)}, got {checks.shown(arguments[name])}; build a new game, or "
                    "drop the hidden state with load_game(game, noise)"
                )
        inherited = ["states", "probabilities", "sampler", "payoff_range"]
        if not is_mirrored or arguments.keys().isdisjoint(("constant", "defender_matrix")):
            inherited += ["defender_states", "_defender_matrix"]
        self._set(**{name: getattr(old, name) for name in inherited})

    @classmethod
    def from_states(
        cls,
        matrices: ArrayLike,
        probabilities: ArrayLike | None = None,
        *,
        constant: float = 0.0,
        attacker_actions: Labels = None,
        defender_actions: Labels = None,
        name: str = "game",
        defender_matrices: ArrayLike | None = None,
    ) -> "Game":
        """Each round plays one of `matrices`, drawn with `probabilities` (equal by default).

        With `defender_matrices`, the defender gets its own payoff in that same state.
        """
        states = checks.finite_array("the list of state matrices", matrices)
        if states.ndim != 3 or not states.size:
            raise ValueError(
                f"the states must be matrices of one shape, and not empty; got shape {states.shape}"
            )
        lists = (m for m in (matrices, defender_matrices) if isinstance(m, list | tuple))
        frames = [frame for frames in lists for frame in frames]
        labels = frame_labels(frames, attacker_actions, defender_actions)
        given = np.full(len(states), 1 / len(states)) if probabilities is None else probabilities
        chances = checks.distribution("probabilities", given, len(states))
        law = hidden_state_law(states, chances)
        if defender_matrices is None:
            game = cls(law.mean, None, constant, *labels, name)
        else:
            own = checks.finite_array("defender_matrices", defender_matrices)
            if own.shape != states.shape:
                raise ValueError(
                    f"defender_matrices has shape {own.shape}, but the states {states.shape}"
                )
            own_mean = hidden_state_law(own, chances).mean
            game = cls(law.mean, None, constant, *labels, name, defender_matrix=own_mean)
            if game.constant is None or sum_of(states, own, 0.0) is None:
                game._set(defender_states=own, _defender_matrix=own_mean)
        game._set(states=states, probabilities=chances, payoff_range=law.payoff_range)
        return game

    @classmethod
    def from_sampler(
        cls,
        sample: Sampler,
        matrix: ArrayLike | None = None,
        *,
        payoff_range: tuple[float, float] | None = None,
        samples: int = 10_000,
        constant: float = 0.0,
        attacker_actions: Labels = None,
        defender_actions: Labels = None,
        name: str = "game",
    ) -> "Game":
        """Each round plays `sample(rng)`, which must take all its randomness from `rng`.

        `matrix` is the expected matrix. If it or `payoff_range` is left out, it is estimated
        from `samples` draws, always the same ones.
        """
        if not callable(sample):
            raise ValueError(
                f"sample must be a function of a generator, not {checks.shown(sample)}"
            )
        samples = checks.count("samples", samples)
        expected = None if matrix is None else checked_matrix("the matrix", matrix)
        if expected is None or payoff_range is None:
            mean, seen = survey(sample, samples, None if expected is None else expected.shape)
            expected = mean if expected is None else expected
            if payoff_range is None:
                payoff_range = min(seen[0], expected.min()), max(seen[1], expected.max())
        attacker_actions, defender_actions = frame_labels(
            [matrix], attacker_actions, defender_actions
        )
        game = cls(expected, None, constant, attacker_actions, defender_actions, name)
        low, high = checks.payoff_range(payoff_range)
        if matrix is not None and (low > expected.min() or high < expected.max()):
            raise ValueError(f"payoff_range ({low:g}, {high:g}) must cover the matrix's entries")
        game._set(sampler=sample, payoff_range=(low, high), estimated=matrix is None)
        return game

    @property
    def shape(self) -> tuple[int, int]:
        """The attacker's and the defender's number of actions."""
        rows, columns = self.matrix.shape
        return rows, columns

    @property
    def defender_matrix(self) -> Array:
        """The defender's expected payoff, read-only. Rows are the attacker's actions here too."""
        if self._defender_matrix is not None:
            return self._defender_matrix
        mirrored: Array = self.constant - self.matrix
        mirrored.flags.writeable = False
        return mirrored

    def _build_cells(self) -> CellTable:
        noises = self.noise if isinstance(self.noise, tuple) else (self.noise, self.noise)
        estimated_range = self.payoff_range if self.estimated else None
        sampler = None if self.sampler is None else CheckedSampler(self.sampler, estimated_range)
        chance = noises[0], self.states, self.probabilities, sampler
        laws = [PayoffLaw(self.matrix, self.payoff_range, *chance)]
        if self.defender_states is not None and self.probabilities is not None:
            laws.append(hidden_state_law(self.defender_states, self.probabilities))
        elif self._defender_matrix is not None:
            laws.append(noisy_law(self._defender_matrix, noises[1]))
        return CellTable(
            action_counts=np.array(self.shape, dtype=np.int64)[:, None],
            laws=tuple(laws),
            constant=self.constant,
            transitions=None,
            state_labels=(None,),
            action_labels=((self.attacker_actions,), (self.defender_actions,)),
        )

    def exploitability(self, f: ArrayLike, g: ArrayLike) -> Any:
        """What both players would gain by a best reply, summed: 0 at an equilibrium only.

        For a constant sum that is the duality gap, max(M g) − min(fᵀM), in payoff units.

        `f` and `g` are mixed strategies, or stacks of them with actions along the last axis.
        """
        f, g = strategies("f", f, self.shape[0]), strategies("g", g, self.shape[1])
        rows = g @ self.matrix.T
        if self.constant is not None:
            gap = np.maximum(rows.max(axis=-1) - (f @ self.matrix).min(axis=-1), 0.0)
        else:
            gap = forgone(f, rows) + forgone(g, f @ self.defender_matrix)
        return gap if gap.ndim else float(gap)

    def _import_state(self, state: dict[str, Any]) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _repr_html_(self) -> str:
        def row(a: int) -> list[object]:
            payoffs = (matrix[a, : MOST_COLUMNS + 1] for matrix in matrices)
            cells = (", ".join(map(number_text, cell)) for cell in zip(*payoffs, strict=True))
            return [self.attacker_actions[a], *cells]

        matrices, whose = [self.matrix], "the attacker's payoff"
        if self.constant is None:
            matrices.append(self.defender_matrix)
            whose += ", then the defender's"
        caption = f"{self.name}: {whose}. The attacker picks a row. {state_law(self).capitalize()}."
        rows = map(row, range(self.shape[0]))
        return ReportTable(["", *self.defender_actions], rows, caption).html()

    def __repr__(self) -> str:
        kind = "general-sum, " if self.constant is None else ""
        return f"<Game {self.name!r}: {self.shape[0]}×{self.shape[1]}, {kind}{state_law(self)}>"


def forgone(strategy: Array, payoffs: Array) -> Any:
    """Return what a best reply would add to a strategy, given each action's payoff."""
    return (strategy * (payoffs.max(axis=-1, keepdims=True) - payoffs)).sum(axis=-1)


def completed(game: GameType, **fields: Any) -> GameType:
    """Give a game that has just been built the fields that its constructor does not take."""
    game._set(**fields)
    return game


def state_law(game: Any) -> str:
    """Describe in a few words what makes the payoffs of a game of any kind random."""
    law = cells_of(game).laws[0]
    if isinstance(game.noise, tuple):
        return " and ".join(str(noise or "no noise") for noise in game.noise)
    if law.matrices is not None:
        return counted(len(law.matrices), "state")
    if law.sampler is not None:
        return "sampled states, estimated matrix" if game.estimated else "sampled states"
    return str(law.noise or "no noise")


def has_default_labels(game: Game) -> bool:
    return is_numbered(game.attacker_actions) and is_numbered(game.defender_actions)
