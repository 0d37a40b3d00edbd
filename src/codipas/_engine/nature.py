"""Nature plays the chance moves of one run: it draws the payoffs, and moves the state."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import SFC64, Generator

from codipas._compiler.lanes import standard_normal
from codipas.games import seeds
from codipas.games.arguments import checked_matrix
from codipas.games.cells import CellTable, PayoffLaw, cells_of
from codipas.games.noise import Bernoulli, Empirical, Normal, Uniform, state_thresholds, symmetric
from codipas.games.seats import AnyGame

DRAWS_AHEAD = 512


def nature_streams(cells: CellTable) -> list[int]:
    """The random stream of each law, and then that of the transitions, if there are any."""
    # Laws that share a hidden state draw it from equal streams.
    second = seeds.DEFENDER_NOISE if cells.laws[0].matrices is None else seeds.STATE
    streams = [seeds.STATE, second][: len(cells.laws)]
    return streams if cells.transitions is None else [*streams, seeds.MOVES]


class PayoffStream:
    """Draws from one law. `payoff(cell)` draws for that cell alone."""

    def __init__(self, law: PayoffLaw, rng: Generator, draws: Iterator[Any]) -> None:
        self.law, self.rng, self.draws, self.mean = law, rng, draws, law.mean
        self.payoff: Callable[[int], float] = law.mean.item
        match law.noise:
            case Uniform(spread) | Normal(spread):
                self.spread = np.broadcast_to(spread, law.mean.shape)
                self.payoff = self.additive
            case Bernoulli() as noise:
                self.low, self.high = noise.outcomes(law.mean)
                self.chance = noise.chance_of_high(law.mean)
                self.payoff = self.binary
            case Empirical() as noise:
                self.choices = noise.choices
                self.payoff = self.logged
        if law.matrices is not None:
            self.matrices = law.matrices.reshape(len(law.matrices), -1)
            self.payoff = self.in_hidden_state
        if law.sampler is not None:
            self.sampler = law.sampler
            self.payoff = self.sampled

    def additive(self, cell: int) -> float:
        draw: float | None = next(self.draws, None)
        if draw is None:
            draw = self.refill()
        return self.mean.item(cell) + self.spread.item(cell) * draw  # type: ignore[no-any-return]

    def binary(self, cell: int) -> float:
        won = self.draw() < self.chance.item(cell)
        return (self.high if won else self.low).item(cell)

    def logged(self, cell: int) -> float:
        return float(self.choices.chosen(cell, self.draw()))

    def in_hidden_state(self, cell: int) -> float:
        return self.matrices.item(self.draw(), cell)

    def sampled(self, cell: int) -> float:
        before = self.rng.bit_generator.state
        try:
            matrix = checked_matrix("the sampler's matrix", self.sampler(self.rng), self.mean.shape)
        except Exception:
            self.rng.bit_generator.state = before
            raise
        return matrix.item(cell)

    def draw(self) -> Any:
        draw = next(self.draws, None)
        return self.refill() if draw is None else draw

    def refill(self) -> Any:
        """Draw a batch, since NumPy is slow at single numbers, and return its first."""
        batch: Any = self.rng.random(DRAWS_AHEAD)
        if isinstance(self.law.noise, Uniform):
            batch = symmetric(batch)
        elif isinstance(self.law.noise, Normal):
            batch = standard_normal(batch[0::2], batch[1::2])
        elif self.law.probabilities is not None:
            batch = np.searchsorted(state_thresholds(self.law.probabilities), batch, side="right")
        self.draws = iter(batch.tolist())
        return next(self.draws)


class NatureState(NamedTuple):
    """Where a run's chance moves stand. Pickles hold the fields in this order.

    Attributes:
        generators: One for each of `nature_streams`.
        draws: For each law, what it has drawn ahead and not yet used.
        first_state: The next episode's first state, if that has been drawn already.
    """

    generators: Sequence[Generator]
    draws: Sequence[Iterable[Any]] = ()
    state: int = 0
    first_state: int | None = None


class Nature:
    """The chance moves of one run, in a game of any kind.

    Attributes:
        state: The state to play in, or END after a termination.
        cell: The cell that `payoffs` played last.
        attacker_payoff: Draws the attacker's payoff in a cell, and does nothing else.
    """

    def __init__(self, game: AnyGame, start: NatureState) -> None:
        self.game, self.cells, self.generators = game, cells_of(game), start.generators
        self.state, self.first_state, self.cell = start.state, start.first_state, 0
        draws = map(iter, start.draws or [() for _ in self.cells.laws])
        self.streams = list(map(PayoffStream, self.cells.laws, start.generators, draws))
        self.attacker_payoff = self.streams[0].payoff
        self.defender_payoff = None if self.cells.is_mirrored else self.streams[1].payoff
        self.transitions, self.n_columns = self.cells.transitions, self.cells.shape[1]

    @staticmethod
    def seeded(game: AnyGame, seed: int, run: int, episode: int = 0) -> "Nature":
        keys = (seeds.stream_seed(seed, run, s, episode) for s in nature_streams(cells_of(game)))
        return Nature(game, NatureState([Generator(SFC64(key)) for key in keys]))

    def begin(self) -> None:
        """Start an episode."""
        if self.first_state is not None:
            self.state, self.first_state = self.first_state, None
        elif self.transitions is not None:
            after_cells = self.cells.first_cells.item(-1)
            self.state = self.transitions.choices.chosen(after_cells, self.generators[-1].random())

    def payoffs(self, row: int, column: int) -> tuple[float, float]:
        """Play a round, and return both payoffs. A surplus action plays its state's last."""
        if self.transitions is None:
            cell = row * self.n_columns + column
        else:
            counts, state = self.cells.action_counts, self.state
            rows, columns = counts.item(0, state), counts.item(1, state)
            cell = self.cells.first_cells.item(state)
            cell += min(row, rows - 1) * columns + min(column, columns - 1)
            self.state = self.transitions.choices.chosen(cell, self.generators[-1].random())
        self.cell, gain = cell, self.attacker_payoff(cell)
        if self.defender_payoff is None:
            return gain, self.game.constant - gain
        return gain, self.defender_payoff(cell)

    def export_state(self) -> tuple[Any, ...]:
        """Return the fields of a `NatureState`, as plain values and NumPy's generators."""
        draws = [list(copy.copy(stream.draws)) for stream in self.streams]
        return self.generators, draws, self.state, self.first_state
