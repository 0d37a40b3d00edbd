"""A learner in a seat, reduced to numbers, with the memory of its runs and their bookkeeping.

Runs come in groups of `WIDTH`. A group is an array [row, lane]: the next action, the last payoff,
a random stream, and then each table, with a row per entry. An agent object owns one group; the
engine owns many.

Machine code cannot raise. A run whose rule goes wrong is over, so it overwrites its count of
action 0 with a mark: −(round · SITES + site) · MARK, which further counting is too small to change.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF, Array
from codipas._compiler.lanes import WIDTH, Lanes, Table, fma
from codipas._compiler.language import SITES
from codipas._compiler.stream import STREAM_ROWS
from codipas.agents.ignored import names_used
from codipas.agents.rules import Turn, Variables
from codipas.agents.schedules import Rate, rates_over

ACTION, PAYOFF, STREAM = 0, 1, 2
FIRST_TABLE = STREAM + STREAM_ROWS
# Every learner has these tables, in this order, before its own.
COMMON_TABLES = ("strategy", "strategy_sum", "action_counts", "scratch")
RECORDED = COMMON_TABLES[1:3]  # Results are made from these, so a rule may only read them.
PAGE = 4096
ROUND = "turn.round"  # This is its key among the rates, which no variable can have.
MARK = 2.0**64
TURN_FIELDS = ("action", "payoff", "chance", "round", "uniform", "normal")
# The share of the payoff range by which clipping may shift an action's mean. The mean counts so
# many further rounds, so that one Gaussian tail among an action's first payoffs is no error.
MAX_CLIPPING_BIAS, PRIOR_ROUNDS = 0.01, 100
# What each site of a rule means. `kernel` fills it in as it compiles the rule.
SITES_OF: WeakKeyDictionary[Any, dict[int, str]] = WeakKeyDictionary()


def aligned_zeros(*shape: int) -> Array:
    """Allocate whole memory pages, so that no vector straddles two cache lines or shares one."""
    size = math.prod(shape)
    spare = np.zeros(size + 2 * PAGE // 8)
    first = -spare.ctypes.data % PAGE // 8
    return spare[first : first + size].reshape(shape)


def aligned_copy(array: Array) -> Array:
    copy = aligned_zeros(*array.shape)
    copy[...] = array
    return copy


@np.errstate(invalid="ignore")
def narrowed(floats: Array, dtype: Any) -> NDArray[Any]:
    """Return a table in the type that it started with, unless that would change an entry."""
    typed = floats.astype(dtype)
    return typed if np.array_equal(typed, floats) else floats


def perturbed(probability: Lanes, exploration: float, n_actions: int) -> Lanes:
    """p = (1 − δ) x + δ / K"""
    return fma(1 - exploration, probability, exploration / n_actions)


def shift_range(rounds: range, offset: int) -> range:
    return range(rounds.start + offset, rounds.stop + offset)


def read_mark(mark: float) -> tuple[int, int]:
    """Return the round and the site of a fault."""
    return divmod(int(-mark / MARK), SITES)


@dataclass(frozen=True, eq=False)
class LearnerSpec:
    """All that compiled code needs in order to run a learner."""

    update: Callable[[Variables, Turn], None]
    tables: dict[str, Array]  # starting values
    constants: dict[str, float]
    rates: dict[str, Rate]
    largest_rate: float
    checked: bool  # whether each round looks for faults; our own learners have none
    name: str
    first_round: int = 0  # of the schedules; above 0 after a warm start

    def continue_from(self, learned: dict[str, Any]) -> "LearnerSpec":
        """Return the spec that starts from a learner's `warm_start_state`."""
        old, new = ({k: v.shape for k, v in t.items()} for t in (learned["tables"], self.tables))
        if old != new:
            raise ValueError(
                f"warm_start=True needs a seat like the one in which {self.name} has learned, with "
                f"{old['strategy'][0]} actions and tables of the same shapes, but this one has "
                f"{self.n_actions} actions"
            )
        return replace(self, tables=learned["tables"], first_round=learned["round"])

    def export_variables(self) -> dict[str, Any]:
        """Return the arguments of `build_spec`, in which the rule's own names are the keys."""
        rates = {name: rate for name, rate in self.rates.items() if name != ROUND}
        return {"tables": self.tables, "constants": self.constants, "rates": rates}

    @property
    def n_actions(self) -> int:
        return len(self.tables["strategy"])

    @property
    def n_rows(self) -> int:
        return FIRST_TABLE + sum(table.size for table in self.tables.values())

    @property
    def fault_row(self) -> int:
        return int(self.rows_of("action_counts").start)

    @property
    def unclipped_payoffs(self) -> tuple[float, float]:
        """The payoffs whose rewards are 0 and 1, with a margin for rounding."""
        low, scale = self.constants["lowest_payoff"], self.constants["reward_scale"]
        if scale <= 0:
            return -LARGEST_PAYOFF, LARGEST_PAYOFF
        margin = 1e-6 / scale + 1e-12 * abs(low)
        return max(low - margin, -LARGEST_PAYOFF), min(low + 1 / scale + margin, LARGEST_PAYOFF)

    def rows_of(self, table: str) -> slice:
        earlier = list(self.tables.values())[: list(self.tables).index(table)]
        first = FIRST_TABLE + sum(each.size for each in earlier)
        return slice(first, first + self.tables[table].size)

    def starting_rows(self) -> Array:
        """Return the starting value of each row from `FIRST_TABLE` on."""
        return np.concatenate([table.ravel() for table in self.tables.values()])

    def constant_values(self) -> Array:
        return np.array(list(self.constants.values()), dtype=np.float64)

    def rate_table(self, rounds: range) -> Array:
        """Return the rates as an array [round, rate], for these rounds of the match."""
        rounds = shift_range(rounds, self.first_round)
        table = np.empty((len(rounds), len(self.rates)))
        for column, (name, rate) in enumerate(self.rates.items()):
            table[:, column] = rates_over(name, rate, rounds, self.largest_rate)
        return table

    def new_groups(self, streams: NDArray[np.uint64]) -> Array:
        """Make starting memory [group, row, lane] for streams of that layout. Draw no action."""
        groups = aligned_zeros(len(streams), self.n_rows, WIDTH)
        groups.view(np.uint64)[:, STREAM:FIRST_TABLE] = streams
        groups[:, FIRST_TABLE:] = self.starting_rows()[:, None]
        return groups

    def create_memory(self, seed: int | np.random.SeedSequence | None) -> Array:
        """Return the starting rows of one run."""
        words = np.random.SFC64(seed).state["state"]["state"]
        return self.new_groups(words[None, :, None])[0, :, 0]

    def check(self, groups: Array, runs: int | range, who: str) -> None:
        """Raise the earliest fault among the first lanes of `groups`, which hold `runs`."""
        runs = range(runs) if isinstance(runs, int) else runs
        marks = groups[:, self.fault_row].ravel()[: len(runs)]
        if self.checked and len(faulty := np.flatnonzero(marks < 0)):
            first = faulty[(-marks[faulty] / MARK // SITES).argmin()]
            raise self.fault(marks[first], f"{who}, {self.name}, stopped in run {runs[first]},")

    def fault(self, mark: float, opening: str) -> ValueError:
        t, site = read_mark(mark)
        why = SITES_OF.get(self.update, {}).get(
            site, "its rule went wrong; set plain_python = True to see where"
        )
        return ValueError(f"{opening} round {t}: {why}")


class PayoffChecker:
    """The base of a learner's state. It raises once clipping has biased an action's rewards.

    The engine needs no such check, since the games that it plays state their own ranges.

    Attributes:
        clipped_totals: For each action, the sum of what clipping has taken from its payoffs.
    """

    spec: LearnerSpec
    table: Callable[[str], Any]
    clipped_totals: Any = 0.0

    def checked_payoff(self, action: int, value: Any) -> float:
        payoff, (low, high) = checks.payoff("payoff", value), self.spec.unclipped_payoffs
        if not low <= payoff <= high:
            self.check_clipping(np.array([action]), np.array([payoff]))
        return payoff

    def check_clipping(self, actions: NDArray[np.int64], payoffs: Array) -> None:
        """Add the runs' payoffs of one round to the totals."""
        if not reads_reward(self.spec.update):
            return
        low, n_actions = self.spec.constants["lowest_payoff"], self.spec.n_actions
        width = 1 / self.spec.constants["reward_scale"]
        excess = payoffs - payoffs.clip(*self.spec.unclipped_payoffs)
        totals = self.clipped_totals + np.bincount(actions, excess, n_actions)
        counts = np.nansum(self.table("action_counts").reshape(-1, n_actions), axis=0)
        shifts = abs(totals) / (counts + PRIOR_ROUNDS)
        if shifts.max() > MAX_CLIPPING_BIAS * width:
            raise ValueError(
                f"payoff_range ({low:g}, {low + width:g}) must cover the payoffs of "
                f"{self.spec.name}, but it got {payoffs[abs(excess).argmax()]:g}, and clipping has "
                f"shifted the mean of action {shifts.argmax()} by more than "
                f"{MAX_CLIPPING_BIAS:.0%} of the range. Give the Seat, or Game.from_sampler, a "
                "wider payoff_range"
            )
        self.clipped_totals = totals


@lru_cache(maxsize=64)
def reads_reward(update: Callable[..., None]) -> bool:
    """A rule that names none of the turn's fields may have unpacked them all."""
    names = names_used(update)
    return "reward" in names or (bool(names) and names.isdisjoint(TURN_FIELDS))


NO_DISTRIBUTION = "me.strategy must have no negative entry and no nan, and must sum to 1"
RETURNS_VALUE = (
    "{}.update must return None, but returns a value. To play a new strategy, write "
    "me.strategy = ... in it."
)


def tally(me: Variables, sums: Table, counts: Table, action: Lanes) -> Lanes:
    """Add the round to the totals, and return the chance that the action had."""
    sums += me.strategy
    counts[action] += 1
    return perturbed(me.strategy[action], me.exploration, len(sums))


def reward_of(payoff: Lanes, lowest: float, scale: float) -> Lanes:
    return min(1.0, max(0.0, (payoff - lowest) * scale))


def is_distribution(strategy: Table) -> Lanes:
    return (min(strategy) >= -1e-9) & (abs(sum(strategy) - 1) <= 1e-6)


def drawn_action(strategy: Table, exploration: float, left: Lanes) -> Lanes:
    """Invert the distribution played at a uniform draw. The action is in range, come what may."""
    action = 0
    for i in range(len(strategy) - 1):
        left -= perturbed(strategy[i], exploration, len(strategy))
        action += left >= 0.0
    return action
