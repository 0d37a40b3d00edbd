"""Calls a user's simulator, here or on workers, and names its actions."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from codipas._common import checks
from codipas._common.faults import note_place
from codipas._common.labels import printable
from codipas._engine.payloads import packed
from codipas._engine.workers import Workers
from codipas.agents.adapters.checker import find_binding_error
from codipas.games.game import Game
from codipas.games.markov import MarkovGame
from codipas.io.tables.cells import folded

from .estimate import CALLS, stream
from .statistics import MOST_ACTIONS, ONLY_ONE_PAYOFF, ONLY_ONE_STATE

# By whether the simulator is batched: what it takes, and how to ask for the other form.
ARGUMENTS = {False: ("row", "column", "rng"), True: ("row", "column", "rng", "n")}
SWITCH = {False: "pass batched=True (--batched)", True: "leave out batched=True (--batched)"}
# Quick calls go to a worker in bundles of about this long, since each task has a cost of its own.
SECONDS_PER_TASK = 0.02


class Call(NamedTuple):
    """A call plays `n` rounds of one cell, which has had `first` rounds before them."""

    row: int
    column: int
    first: int
    n: int


def check_simulator(simulator: object, batched: bool) -> None:
    if isinstance(simulator, MarkovGame):
        raise ValueError(ONLY_ONE_STATE)
    if isinstance(simulator, Game) and simulator.constant is None:
        raise ValueError(ONLY_ONE_PAYOFF)
    form = "the simulator must be a function of two actions and a generator"
    if batched:
        form = "a batched simulator must be a function of two actions, a generator and a count"
    if not callable(simulator):
        raise ValueError(f"{form}, not {checks.shown(simulator)}")
    if (fault := find_binding_error(simulator, ARGUMENTS[batched], follow_wrapped=False)) is None:
        return
    if find_binding_error(simulator, ARGUMENTS[not batched], follow_wrapped=False) is None:
        fault = f"this one takes ({', '.join(ARGUMENTS[not batched])}), so {SWITCH[batched]}"
    raise ValueError(f"{form}, as in f({', '.join(ARGUMENTS[batched])}): {fault}")


def named_actions(name: str, actions: object) -> dict[str, Any]:
    """Give each item a label that is the same in every run, and that a log keeps apart."""
    if isinstance(actions, str | bytes | set | frozenset) or not isinstance(actions, Iterable):
        raise ValueError(
            f"{name} must be a list of actions, or a dict of them by label, "
            f"not {checks.shown(actions)}"
        )
    pairs = list(actions.items()) if isinstance(actions, Mapping) else [(x, x) for x in actions]
    if not 1 <= len(pairs) <= MOST_ACTIONS:
        raise ValueError(f"{name} must have 1 to {MOST_ACTIONS:,} actions, not {len(pairs):,}")
    named, taken = {}, {""}
    for at, (key, item) in enumerate(pairs):
        label = str(getattr(key, "__name__", key))
        label = printable(" ".join((type(key).__name__ if " at 0x" in label else label).split()))
        while folded(label) in taken:
            label = f"{label} ({at})".strip()
        taken.add(folded(label))
        named[label] = item
    return named


@dataclass(frozen=True)
class Simulator:
    function: Callable[..., Any]
    batched: bool
    labels: tuple[tuple[str, ...], tuple[str, ...]]
    items: tuple[list[Any], list[Any]]
    payoff_range: tuple[float, float]
    seed: int

    def payoffs(self, call: Call) -> list[float]:
        """Each call has a stream of its own, so it does not matter who makes it, or when."""
        row, column, first, n = call
        rng = stream(self.seed, CALLS, row, column, first)
        arguments = [self.items[0][row], self.items[1][column], rng]
        if self.batched:
            arguments.append(n)
        try:
            given = plain(self.function(*arguments))
        except Exception as error:
            note_place(error, f"by the simulator, {place(self.labels, call)}")
            raise
        payoffs = given if isinstance(given, list) else [given]
        if len(payoffs) == n and all(map(self.is_payoff, payoffs)):
            return list(map(float, payoffs))
        what, cause = self.fault(given, n)
        raise ValueError(f"the simulator returned {what} {place(self.labels, call)}; {cause}")

    def is_payoff(self, value: Any) -> bool:
        is_number = isinstance(value, float | int) or checks.is_number(value)
        return is_number and bool(self.payoff_range[0] <= value <= self.payoff_range[1])

    def fault(self, given: Any, n: int) -> tuple[str, str]:
        """Say what is wrong in a call's return, and what it should have been."""
        span = "from {:g} to {:g}".format(*self.payoff_range)
        if not self.batched:
            if is_pair(given):
                return checks.shown(given), ONLY_ONE_PAYOFF
            if isinstance(given, list):
                span += f"; if it plays many rounds, let it take their count, and {SWITCH[False]}"
            return checks.shown(given), f"it must return a number {span}"
        if isinstance(given, list) and len(given) == n:
            wrong = next(value for value in given if not self.is_payoff(value))
            cause = ONLY_ONE_PAYOFF if is_pair(wrong) else f"each must be a number {span}"
            return f"{checks.shown(wrong)} among its payoffs", cause
        what = f"{len(given):,} items" if isinstance(given, list) else checks.shown(given)
        return what, f"with batched=True it must return a list or an array of its n = {n:,} payoffs"


def plain(value: Any) -> Any:
    """Turn any library's arrays into lists of Python's numbers, and a list of one into its item."""
    if isinstance(value, float | int):
        return value
    if hasattr(value, "tolist"):
        value = value.tolist()  # A tensor may be on a GPU, or have a gradient.
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if not isinstance(value, list | tuple):
        return value
    items = list(map(plain, value))
    return items[0] if len(items) == 1 else items


def is_pair(value: object) -> bool:
    return isinstance(value, list) and len(value) == 2


def place(labels: tuple[tuple[str, ...], tuple[str, ...]], call: Call) -> str:
    return f"for {checks.shown(labels[0][call.row])} against {checks.shown(labels[1][call.column])}"


@lru_cache(maxsize=1)
def unpacked(data: bytes) -> Simulator:
    simulator: Simulator = cloudpickle.loads(data)
    return simulator


def timed_payoffs(
    simulator: Simulator | bytes, calls: Sequence[Call]
) -> tuple[list[list[float]], float]:
    simulator = unpacked(simulator) if isinstance(simulator, bytes) else simulator
    started = time.perf_counter()
    return list(map(simulator.payoffs, calls)), time.perf_counter() - started


class Caller:
    """Hands calls to the workers, and learns how many of them make a task."""

    def __init__(self, simulator: Simulator, workers: Workers) -> None:
        self.simulator, self.workers, self.slowest = simulator, workers, math.inf
        at_hand = isinstance(workers.executor, ThreadPoolExecutor | None)
        self.payload = simulator if at_hand else packed("the simulator and its actions", simulator)

    def payoffs(self, calls: Sequence[Call]) -> Iterator[tuple[Call, list[float]]]:
        """Make the calls, and yield each with its payoffs in the order in which they finish."""
        if self.workers.executor is None:
            yield from ((call, self.simulator.payoffs(call)) for call in calls)
            return
        size, self.slowest = max(1, int(SECONDS_PER_TASK / self.slowest)), 1e-6
        bundles = [calls[first : first + size] for first in range(0, len(calls), size)]
        tasks = ((timed_payoffs, self.payload, bundle) for bundle in bundles)
        for index, (payoffs, seconds) in self.workers.run(tasks):
            self.slowest = max(self.slowest, seconds / len(payoffs))
            yield from zip(bundles[index], payoffs, strict=True)
