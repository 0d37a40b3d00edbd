"""What a sample of payoffs says about a game, and where further samples would help most."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_text
from codipas._common.reports import ReportTable
from codipas._common.state import Stateful
from codipas._compiler.lazy_jit import lazy_jit
from codipas.games.game import Game
from codipas.games.noise import Empirical
from codipas.solvers.minimax import solve
from codipas.solvers.pivoting import solve_small

from .statistics import CautiousPlay, Indices, Sample, bounds, cautious_play

# Each cell has so many rounds at first, and each stage adds this share to the total.
FIRST_ROUNDS, GROWTH = 2, 0.25
# The same where one call plays many rounds. A call for fewer than this is not worth its cost.
BATCH_ROUNDS, BATCH_GROWTH = 64, 1.0
PLAUSIBLE_GAMES = 32
# This share of all rounds is spread evenly, so that an action that began badly can recover.
EVEN_SHARE = 0.1
IN_SUPPORT = 1e-9
# This keeps the shares defined while no cell has shown any noise.
LEAST_VARIANCE = 1e-30

# Its answers are not checked: they only steer the sampling.
solve_quickly = lazy_jit(solve_small)


def relevance(sample: Sample, rng: np.random.Generator) -> Array:
    """Return f̄ᵢ·P(j in support) + P(i in support)·ḡⱼ over games that fit the sample."""
    noise = rng.standard_normal((PLAUSIBLE_GAMES, *sample.shape))
    if sample.symmetric:
        noise = np.triu(noise, 1) - np.triu(noise, 1).transpose(0, 2, 1)
    m, n = sample.shape
    f, g = np.empty((PLAUSIBLE_GAMES, m)), np.empty((PLAUSIBLE_GAMES, n))
    table, labels = np.empty((m + 1, n + 1)), np.empty(m + n, np.int64)
    for at, matrix in enumerate(sample.mean_shares + sample.errors * noise):
        solve_quickly(np.ascontiguousarray(matrix), f[at], g[at], table, labels)
    rows_in_play, columns_in_play = (f > IN_SUPPORT).mean(0), (g > IN_SUPPORT).mean(0)
    weights: Array = np.outer(f.mean(0), columns_in_play) + np.outer(rows_in_play, g.mean(0))
    return weights


def worth_sampling(sample: Sample, rng: np.random.Generator, most: int) -> Indices:
    """Return the cells where a round takes most off the standard error times the relevance."""
    counts = sample.counts + 0.5
    gains = (
        relevance(sample, rng) * np.sqrt(sample.variances) * (counts**-0.5 - (counts + 1) ** -0.5)
    )
    gains = (np.triu(gains + gains.T) if sample.symmetric else gains).ravel()
    best = np.argsort(-gains, kind="stable")[:most]
    return best[gains[best] > 0]


def first_stage(cell_count: int, batched: bool) -> Indices:
    """Return the cell of each round. Any first part of them is spread evenly."""
    return np.tile(np.arange(cell_count), BATCH_ROUNDS if batched else FIRST_ROUNDS)


def next_stage(sample: Sample, rng: np.random.Generator, batched: bool) -> Indices:
    """Return the cell of each round, in an order that lets the budget end anywhere among them.

    A cell's share of all rounds should be its relevance times its noise. The stage goes to the
    cells that have had less.
    """
    weights = (relevance(sample, rng) * np.sqrt(sample.variances + LEAST_VARIANCE)).ravel()
    shares = (1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE / weights.size
    counts = sample.counts.ravel()
    size = math.ceil((BATCH_GROWTH if batched else GROWTH) * counts.sum())
    lacking = (shares * (counts.sum() + size) - counts).clip(0).cumsum()
    # Evenly spaced points give each cell its part to within one round.
    points = (np.arange(size) + rng.random()) * lacking[-1] / size
    cells = np.searchsorted(lacking[:-1], points, "right")
    if not batched:
        return rng.permutation(cells)
    # A cell's rounds stay together, so that a part of the stage takes only a part of its calls.
    sizes = np.bincount(cells, minlength=counts.size)
    neediest = np.argsort(-sizes / counts, kind="stable")
    called = neediest[sizes[neediest] >= BATCH_ROUNDS]
    return called.repeat(sizes[called])


def hedged_strategies(sample: Sample) -> tuple[Array, Array]:
    """Each side takes every mean to be one standard error worse for itself."""
    means, errors = sample.mean_shares, sample.errors
    return solve(means - errors)[0], solve(means + errors)[1]


# The first word of each random stream's key.
BOOTSTRAP, ALLOCATION, CALLS, CAUTIOUS = range(4)
CELLS_TO_SUGGEST = 5
# A bound within a hundredth of the whole range says nothing that the range does not.
USELESS_BOUND = 0.99


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Stateful):
    """Each side's strategy in a game that is known only from samples, and how far to trust it.

    The interval, the bound and the guarantees take the rounds to be independent, apart from any
    correlation that was measured within the calls of a batched simulator.

    Attributes:
        attacker, defender: The best guess at each side's optimal mix. To act on, see also
            `cautious_attacker` and `cautious_defender`.
            An action that was never played has probability 0 in all four.
        value: The value of `means` without those actions, and with the middle of the range for any
            other cell that was never played.
        value_interval: Holds the true value with 95% confidence.
        exploitability_bound: With 95% confidence, best replies to the two strategies would gain
            no more than this in all, in payoff units.
        means, counts: Each cell's mean payoff, or NaN if it was never played; and its rounds.
        symmetric: Whether each round informed both of a pair's cells, and counts in both.
        seed: Give it again to get the same figures.
    """

    attacker: Array
    defender: Array
    value: float
    value_interval: tuple[float, float]
    exploitability_bound: float
    means: Array
    counts: NDArray[np.int64]
    attacker_actions: tuple[str, ...]
    defender_actions: tuple[str, ...]
    payoff_range: tuple[float, float]
    symmetric: bool
    name: str
    seed: int
    _sample: Sample = field(compare=False)
    _DERIVED_ATTRIBUTES = ("_sample", "_cautious")

    def _export_state(self) -> dict[str, Any]:
        sample = self._sample
        names = "cells", "payoffs", "weights", "design_effects"
        return {name: getattr(sample, name) for name in names}

    def _import_state(self, state: dict[str, Any]) -> None:
        shape = len(self.attacker), len(self.defender)
        arrays = state["cells"], state["payoffs"], state["weights"]
        vars(self)["_sample"] = Sample(
            shape, self.payoff_range, *arrays, self.symmetric, state.get("design_effects", 1.0)
        )

    @property
    def rounds(self) -> int:
        """How many rounds, or calls of the simulator, it rests on."""
        return int((np.triu(self.counts) if self.symmetric else self.counts).sum())

    @property
    def recommended(self) -> bool:
        """False if the bound is the width of the payoff range, which holds for any strategies."""
        low, high = self.payoff_range
        return self.exploitability_bound < USELESS_BOUND * (high - low)

    @property
    def cautious_attacker(self) -> Array:
        """The attacker's best mix if each cell is worse than it looks, thin cells most."""
        return self._cautious[0].mix

    @property
    def cautious_defender(self) -> Array:
        """The defender's best mix if each cell is worse than it looks, thin cells most."""
        return self._cautious[1].mix

    @property
    def attacker_guarantee(self) -> float:
        """With 95% confidence, `cautious_attacker` earns at least this against any defence."""
        return self._payoff(self._cautious[0].guarantee)

    @property
    def defender_guarantee(self) -> float:
        """With 95% confidence, no attack earns more than this against `cautious_defender`."""
        return self._payoff(self._cautious[1].guarantee)

    @cached_property
    def _cautious(self) -> tuple[CautiousPlay, CautiousPlay]:
        best_guesses = self.attacker, self.defender
        return cautious_play(self._sample, best_guesses, stream(self.seed, CAUTIOUS))

    def _payoff(self, share: float) -> float:
        low, high = self.payoff_range
        return low * (1 - share) + high * share

    @property
    def unplayed(self) -> list[tuple[str, str]]:
        """The attacker's and the defender's action in each cell, or mirrored pair, never played."""
        missing = np.isnan(self.means)
        return self._named(np.flatnonzero(np.triu(missing) if self.symmetric else missing))

    @cached_property
    def sample_next(self) -> list[tuple[str, str]]:
        """The few cells in which further rounds would help most, best first."""
        rng = stream(self.seed, ALLOCATION)
        return self._named(worth_sampling(self._sample, rng, CELLS_TO_SUGGEST))

    @cached_property
    def game(self) -> Game:
        """A game that draws each cell's payoff from that cell's own. See also `to_game`."""
        return self.to_game()

    def to_game(self, unplayed: float | Literal["drop"] | None = None) -> Game:
        """Return `game`, given a payoff for the cells never played, or "drop" to drop actions."""
        sample, missing = self._sample, np.isnan(self.means)
        rows, columns = (np.ones(size, bool) for size in sample.shape)
        fill = middle = sum(self.payoff_range) / 2
        if unplayed is None and missing.any():
            raise ValueError(
                f"{missing.sum():,} of the {missing.size:,} cells had no round; give them a "
                f'payoff, as in to_game({middle:g}), or drop actions with to_game("drop")'
            )
        if isinstance(unplayed, str) and unplayed == "drop":
            rows, columns = complete_part(missing, self.symmetric)
        elif unplayed is not None:
            fill = checks.number('unplayed, if not "drop",', unplayed, *self.payoff_range)
        empty = np.flatnonzero(sample.counts == 0)
        places = np.searchsorted(sample.cells, empty)
        cells = np.insert(sample.cells, places, empty)
        payoffs = np.insert(sample.payoffs, places, np.where(missing.flat[empty], fill, middle))
        weights = np.insert(sample.weights, places, 1.0)
        kept = np.outer(rows, columns).ravel()[cells]
        sizes = np.bincount(cells).reshape(sample.shape)[np.ix_(rows, columns)]
        noise = Empirical(payoffs[kept], weights[kept], sizes)
        return Game(
            noise.means(),
            noise,
            2 * middle if self.symmetric else 0.0,
            np.array(self.attacker_actions, object)[rows],
            np.array(self.defender_actions, object)[columns],
            self.name,
        )

    def _named(self, cells: Indices) -> list[tuple[str, str]]:
        pairs = (divmod(cell, len(self.defender)) for cell in cells.tolist())
        return [(self.attacker_actions[i], self.defender_actions[j]) for i, j in pairs]

    def _text(self, payoff: float) -> str:
        is_noise = abs(payoff) < 1e-12 * np.ptp(self.payoff_range)
        return number_text(0.0 if is_noise else payoff, 3)

    def _headline(self) -> str:
        size = f"{len(self.attacker)}×{len(self.defender)}, {self.rounds:,} rounds"
        if not self.recommended:
            return f"{size}, too few to bound the exploitability"
        figures = self.value, *self.value_interval, self.exploitability_bound
        value, low, high, bound = map(self._text, figures)
        return f"{size}, value {value} ({low} to {high}), exploitability at most {bound}"

    def __repr__(self) -> str:
        return f"<Estimate {self.name!r}: {self._headline()}>"

    def _repr_html_(self) -> str:
        floor, ceiling = self._text(self.attacker_guarantee), self._text(self.defender_guarantee)
        caption = (
            f"{self.name}: {self._headline()}. The cautious defender concedes at most {ceiling}, "
            f"and the cautious attacker earns at least {floor}. Each holds at 95%, if rounds are "
            "independent."
        )
        if never := len(self.unplayed):
            caption += f" Never played, and so guessed: {never:,}."
        sides = (
            (self.defender_actions, self.cautious_defender, self.defender, self.counts.sum(0)),
            (self.attacker_actions, self.cautious_attacker, self.attacker, self.counts.sum(1)),
        )
        ordered = (sorted(zip(*side, strict=True), key=lambda row: -row[1]) for side in sides)
        rows = (left + right for left, right in zip_longest(*ordered, fillvalue=(None,) * 4))
        figures = ["cautious mix", "best guess", "rounds"]
        return ReportTable(["defender", *figures, "attacker", *figures], rows, caption).html()


def complete_part(missing: NDArray[np.bool_], symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
    """Drop the action with the most gaps until none has any, and say which actions are left."""
    kept = rows, columns = np.ones(len(missing), bool), np.ones(missing.shape[1], bool)
    while (gaps := missing & np.outer(rows, columns)).any():
        shares = gaps.sum(1) / columns.sum(), gaps.sum(0) / rows.sum()
        side = int(rows.sum() == 1 or (columns.sum() > 1 and shares[1].max() > shares[0].max()))
        for actions in kept if symmetric else [kept[side]]:
            actions[shares[side].argmax()] = False
    return kept


def estimate_of(
    sample: Sample,
    actions: tuple[tuple[str, ...], tuple[str, ...]],
    name: str,
    seed: int,
    hedged: bool = False,
) -> Estimate:
    (rows, columns), (f, g) = sample.played, map(np.zeros, sample.shape)
    f[rows], g[columns], value = solve(sample.mean_shares[np.ix_(rows, columns)])
    if hedged:
        f, g = hedged_strategies(sample)
    if sample.symmetric:
        g, value = f, 0.5
    found = bounds(sample, f, g, stream(seed, BOOTSTRAP))
    low, high = sample.payoff_range
    means = np.where(sample.exact, (low + high) / 2, sample.averages(sample.payoffs, np.nan))
    for array in (f, g, means, sample.counts):
        array.flags.writeable = False
    return Estimate(
        attacker=f,
        defender=g,
        value=low + (high - low) * value,
        value_interval=(low + (high - low) * found.low, low + (high - low) * found.high),
        exploitability_bound=(high - low) * found.exploitability,
        means=means,
        counts=sample.counts,
        attacker_actions=actions[0],
        defender_actions=actions[1],
        payoff_range=sample.payoff_range,
        symmetric=sample.symmetric,
        name=name,
        seed=seed,
        _sample=sample,
    )
