"""One run of a spec as plain Python, where `print`, `breakpoint` and exceptions work."""

import operator
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._compiler.lanes import standard_normal
from codipas._compiler.language import TRUNCATION, Real, Whole, lacking
from codipas._compiler.stream import next_plain_uniform
from codipas.agents.ignored import DefinitionError
from codipas.agents.rules import Turn
from codipas.agents.schedules import is_function, rate_at, rates_over

from .learner_spec import (
    ACTION,
    FIRST_TABLE,
    NO_DISTRIBUTION,
    RECORDED,
    RETURNS_VALUE,
    ROUND,
    STREAM,
    LearnerSpec,
    PayoffChecker,
    is_distribution,
    narrowed,
    perturbed,
    reward_of,
)

LOOKAHEAD = 256
get_entries, set_entries = np.ndarray.__getitem__, np.ndarray.__setitem__


class PlainTable(np.ndarray[Any, Any]):
    """A table of `me` is a NumPy array, and arithmetic on it gives ordinary arrays.

    It differs in two ways: its single entries are `Real`, and True and False index it as 1 and 0.
    """

    def __getitem__(self, index: Any) -> Any:
        found = get_entries(self, index if type(index) is int else counted(index))
        return Real(found) if type(found) is np.float64 else found

    def __setitem__(self, index: Any, value: Any) -> None:
        set_entries(self, index if type(index) is int else counted(index), value)

    def __iter__(self) -> Iterator[Any]:
        if self.ndim == 1 and self.dtype == np.float64:
            return map(Real, self.data)
        return (self[i] for i in range(len(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def counted(index: Any) -> Any:
    if type(index) is tuple:
        return tuple(map(counted, index))
    return int(index) if isinstance(index, bool | np.bool_) else index


class IntegerTable(PlainTable):
    """A table of dtype int or bool, or a view or a copy of one. It raises rather than truncate."""

    name = ""

    def __array_finalize__(self, source: Any) -> None:
        self.name = getattr(source, "name", "")

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        return Whole(found) if type(found) is np.int64 else found

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.dtype.kind != "f":
            floats = np.asarray(value, dtype=np.float64)
            if (np.floor(floats) != floats).any():
                raise ValueError(f"me.{self.name} is assigned {value}, but {TRUNCATION}")
            if (abs(floats) >= 2**53).any():  # A run's memory holds every table as float64.
                raise ValueError(f"me.{self.name} must stay below 2**53, got {value}; use floats")
        super().__setitem__(index, value)

    def fill(self, value: Any) -> None:
        self[...] = value


def in_place(function: Any) -> Any:
    def method(table: IntegerTable, other: Any) -> IntegerTable:
        result = function(table, other)
        if not np.can_cast(result.dtype, table.dtype, "same_kind"):
            raise ValueError(
                f"NumPy cannot store a {result.dtype} result in place in me.{table.name}, of "
                f"dtype {table.dtype}; create the table with dtype=float"
            )
        table[...] = result
        return table

    return method


for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "lshift"):
    setattr(IntegerTable, f"__i{name}__", in_place(getattr(operator, name)))


@cache  # A rule may ask `hasattr` in every round.
def missing_variable(name: str, *names: str) -> str:
    return ". ".join(lacking("me", name, names))


class Variables:
    """This is `me`. Assigning to a table copies the value, and nothing else can be set."""

    def __init__(self, found: dict[str, Any]) -> None:
        vars(self).update(found)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(missing_variable(name, *vars(self)))

    def __setattr__(self, name: str, value: Any) -> None:
        table = vars(self).get(name)
        if table is None:
            raise AttributeError(missing_variable(name, *vars(self)))
        if not isinstance(table, PlainTable) or not table.flags.writeable:
            raise AttributeError(f"a rule cannot assign to me.{name}; keep what changes in a table")
        if value is not table:  # As in Python, other names for the table keep the old entries.
            vars(self)[name] = copy = table.copy()
            copy[...] = value

    def __repr__(self) -> str:
        return "\n".join(f"me.{name} = {value}" for name, value in vars(self).items())


class Workspace:
    """What a run would otherwise make afresh in each round."""

    def __init__(self, spec: LearnerSpec, column: Array) -> None:
        self.spec, self.column = spec, column
        self.low, self.high = spec.unclipped_payoffs
        self.stream = column[STREAM:FIRST_TABLE].view(np.uint64).data
        self.uniform = partial(uniform, self.stream)
        self.normal = partial(normal, self.stream)
        self.arrays: dict[str, Any] = {
            name: column[spec.rows_of(name)].reshape(start.shape)
            for name, start in spec.tables.items()
        }
        self.tables: dict[str, Any] = {name: x.view(PlainTable) for name, x in self.arrays.items()}
        for name in RECORDED:
            self.tables[name].flags.writeable = False
        # The column holds floats, so these are copies, which `update` writes back.
        for name, start in spec.tables.items():
            if start.dtype != float:
                self.tables[name] = narrowed(self.arrays[name], start.dtype).view(IntegerTable)
                self.tables[name].name = name
        constants = {k: x if isinstance(x, int) else Real(x) for k, x in spec.constants.items()}
        self.me: Any = Variables(self.tables | constants)
        self.functions: dict[str, Any] = {k: x for k, x in spec.rates.items() if is_function(x)}
        self.rounds = range(0)
        self.coming: dict[str, Array] = {}  # the other rates, over those rounds

    def set_rates(self, t: int) -> None:
        found, largest = vars(self.me), self.spec.largest_rate
        if t not in self.rounds:
            self.rounds = range(t, t + LOOKAHEAD)
            for name, rate in self.spec.rates.items():
                if name != ROUND and name not in self.functions:
                    self.coming[name] = rates_over(name, rate, self.rounds, largest)
        for name, rates in self.coming.items():
            found[name] = Real(rates[t - self.rounds.start])
        for name, function in self.functions.items():
            found[name] = Real(rate_at(name, function, t, largest))

    @np.errstate(all="ignore")
    def update(self, turn: Turn) -> None:
        """Run the rule, and leave every table's entries in the column."""
        if self.spec.update(self.me, turn) is not None:  # type: ignore[func-returns-value]
            raise DefinitionError(RETURNS_VALUE.format(self.spec.name))
        found = vars(self.me)
        for name, table in self.tables.items():
            if found[name].dtype != float:
                self.arrays[name][...] = found[name]
            elif found[name] is not table:
                self.arrays[name][...], found[name] = found[name], table


def uniform(stream: Any) -> Real:
    return Real(next_plain_uniform(stream))


def normal(stream: Any) -> Real:
    return Real(standard_normal(np.array([uniform(stream)]), np.array([uniform(stream)]))[0])


class PlainLearnerState(PayoffChecker):
    """This has the methods of `LearnerState`, and gives its numbers to rounding."""

    def __init__(self, spec: LearnerSpec, memory: Array, round_index: int, drawn: bool) -> None:
        self.spec, self.round, self.workspace = spec, round_index, Workspace(spec, memory.copy())
        self.action = int(memory.view(np.int64)[ACTION]) if drawn else None

    def export_run(self) -> tuple[Array, int, bool]:
        memory = self.workspace.column.copy()
        memory.view(np.int64)[ACTION] = self.action or 0
        return memory, self.round, self.action is not None

    def __reduce__(self) -> tuple[Any, ...]:
        return PlainLearnerState, (self.spec, *self.export_run())

    def act(self, observation: object = None) -> int:
        action, self.action = self.action, None
        if action is None:
            return self.drawn(self.workspace, self.workspace.arrays["strategy"].tolist())
        return action

    def learn(self, action: int, payoff: float) -> None:
        spec, t, work = self.spec, self.round, self.workspace
        strategy, numbers = work.arrays["strategy"], spec.constants
        n, exploration = len(strategy), numbers["exploration"]
        if type(action) is not int or not 0 <= action < n:
            action = checks.action_index("action", action, n)
        if type(payoff) is not float or not work.low <= payoff <= work.high:
            payoff = self.checked_payoff(action, payoff)
        work.set_rates(t)
        work.arrays["strategy_sum"] += strategy
        work.arrays["action_counts"][action] += 1
        chance = perturbed(strategy.item(action), exploration, n)
        reward = reward_of(payoff, numbers["lowest_payoff"], numbers["reward_scale"])
        turn = Turn(action, Real(payoff), Real(reward), Real(chance))
        turn.round, turn.uniform, turn.normal = t, work.uniform, work.normal
        work.update(turn)
        if not is_distribution(entries := strategy.tolist()):
            raise ValueError(f"{spec.name} stopped in round {t}: {NO_DISTRIBUTION}")
        self.round, self.action = t + 1, self.drawn(work, entries)

    def drawn(self, work: Workspace, strategy: list[float]) -> int:
        """Draw as `drawn_action` does, but stop at the action."""
        exploration, n = self.spec.constants["exploration"], len(strategy)
        left, kept, least = next_plain_uniform(work.stream), 1 - exploration, exploration / n
        for action, probability in enumerate(strategy):
            left -= kept * probability + least
            if left < 0:
                return action
        return n - 1

    def table(self, name: str) -> Array:
        copy: Array = self.workspace.arrays[name].flatten()
        return copy

    def played(self, strategy: Array) -> Array:
        mixed: Array = perturbed(strategy, self.spec.constants["exploration"], len(strategy))
        return mixed
