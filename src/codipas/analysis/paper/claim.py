"""A claim of the paper, and the sampled play and the measurements that decide it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common.checks import Array
from codipas._common.progress import Report
from codipas._engine.layout import Rounds
from codipas.agents import Agent
from codipas.envs import Game, load_game
from codipas.runner import Result, simulate
from codipas.runner.results.records import DEFAULT_RECORDS, Records

HOLDS, FAILS, MISPRINTED = "holds", "fails", "fails as printed"
# A finite run cannot refute a claim about the limit.
NOT_REACHED = "not reached"


@dataclass(frozen=True)
class Check:
    """A measured `value`, which must be at most `bound`, or at least it if `at_least`."""

    quantity: str
    value: float
    bound: float
    at_least: bool = False

    @property
    def passes(self) -> bool:
        """Whether the value is within its bound, which NaN never is."""
        return bool(self.value >= self.bound if self.at_least else self.value <= self.bound)

    @property
    def tolerance(self) -> str:
        return f"{'≥' if self.at_least else '≤'} {self.bound:.3g}"

    @property
    def measured(self) -> str:
        """The value to three digits, or to eight if it would look equal to the bound."""
        close = self.value != self.bound and f"{self.value:.3g}" == f"{self.bound:.3g}"
        return f"{self.value:z.{8 if close else 3}g}"


@dataclass(frozen=True, kw_only=True)
class Claim:
    """One row of the report.

    Attributes:
        says: What the paper says.
        found: How it was measured, and the figures behind the checks.
        reason: Why the checks' bounds are what they are.
        otherwise: The verdict if a check fails.
    """

    name: str
    says: str
    found: str
    checks: Sequence[Check]
    reason: str
    otherwise: str = FAILS

    @property
    def holds(self) -> bool:
        return bool(self.checks) and all(check.passes for check in self.checks)

    @property
    def verdict(self) -> str:
        return HOLDS if self.holds else self.otherwise


# The solvers work to about 1e-9, and a wrong formula is out by 0.01 or more.
NUMERICAL = 1e-6
NUMERICAL_REASON = "Far above the ODE solver's error, and far below that of a wrong formula."
SADDLE_REASON = "The definition of an ε-saddle point: neither player can gain more than ε."


def best_gain(game: Game, f: Array, g: Array) -> Any:
    """Find the most that either player can gain by deviating. Actions lie along the last axis."""
    rows, columns = g @ game.matrix.T, f @ game.matrix
    payoff = (f * rows).sum(axis=-1)
    return np.maximum(rows.max(axis=-1) - payoff, payoff - columns.min(axis=-1))


def distance(first: ArrayLike, second: ArrayLike) -> float:
    """Find the largest difference between corresponding entries."""
    return float(np.abs(np.subtract(first, second)).max())


def slope(x: ArrayLike, y: ArrayLike) -> float:
    """Find the exponent of the power law that fits best."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def turns(f: Array, g: Array, centre: tuple[float, float]) -> Any:
    """Count the turns of a 2×2 game's path round `centre`. Time is the last axis but one."""
    angle = np.unwrap(np.arctan2(g[..., 0] - centre[1], f[..., 0] - centre[0]))
    return np.abs(angle[..., -1] - angle[..., 0]) / (2 * np.pi)


def listed(values: Iterable[float], form: str = ".3g") -> str:
    return ", ".join(format(value, form) for value in values)


def size_text(result: Result) -> str:
    return f"{result.runs:,} runs of {result.rounds[-1]:,} rounds"


INTRUSION = load_game("intrusion")
EPSILON = 1 / 20
START = (1 / 3, 2 / 3)
# The reinforcement schemes learn from payoffs divided by this, so their steps are this much
# larger to keep the ODE's clock.
WIDTH = INTRUSION.payoff_range[1] - INTRUSION.payoff_range[0]


@dataclass(frozen=True, eq=False)
class Match:
    attacker: Agent
    defender: Agent
    rounds: int
    runs: int
    records: Records = DEFAULT_RECORDS
    game: Game = INTRUSION

    def play(self, seed: int, threads: int | None, report: Report) -> Result:
        match = self.game, self.attacker, self.defender, self.rounds, self.runs
        return simulate(*match, seed, threads, records=self.records, progress=report)


Played: TypeAlias = Mapping[Match, Result]


def even_and_early(last: int, count: int, first: int) -> Rounds:
    """Pick `count` even steps to `last`, and enough from `first` on to fill a logarithmic axis."""
    steps = np.append(np.linspace(0, last, count), np.geomspace(first, last / 10, 80))
    return np.unique(steps.round().astype(np.int64))


def total_rounds(matches: Iterable[Match]) -> int:
    """Count the rounds of all runs. A match that is listed twice is played once."""
    return sum(match.rounds * match.runs for match in set(matches))


class MatchResults(dict[Match, Result]):
    """Plays each of its matches when it is first looked up."""

    def __init__(
        self, matches: Iterable[Match], seed: int, threads: int | None, report: Report
    ) -> None:
        self.total = total_rounds(matches)
        self.seed, self.threads, self.report = seed, threads, report

    def __missing__(self, match: Match) -> Result:
        def advanced(fraction: float) -> None:
            self.report((total_rounds(self) + fraction * total_rounds([match])) / self.total)

        self[match] = match.play(self.seed, self.threads, advanced)
        return self[match]
