"""Times two pieces of work in turns, and reports their ratio beside its target."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

Work = Callable[[], object]
Samples = list[float]

TURNS = 7
UNITS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "MB": 1e6}


def seconds(work: Work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(*works: Work, per: float = 1, turns: int = TURNS) -> list[Samples]:
    """Each work's seconds, divided by `per`, in every turn after one that warms them up."""
    samples = [[seconds(work) / per for work in works] for _ in range(turns + 1)]
    return [list(column) for column in zip(*samples[1:], strict=True)]


def short(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


@dataclass(frozen=True)
class Row:
    """With `at_most` the ratio is ours to theirs, a cost. Otherwise it is theirs to ours."""

    work: str
    ours: Samples
    peer: str
    theirs: Samples
    unit: str
    at_least: float | None = None
    goal: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        power = 1 if self.at_most is None else -1
        ratios = [(b / a) ** power for a, b in zip(self.ours, self.theirs, strict=True)]
        ratio = statistics.median(ratios)
        ours, theirs = (
            f"{short(statistics.median(samples) / UNITS[self.unit])} {self.unit}"
            for samples in (self.ours, self.theirs)
        )
        spread = f" ({short(min(ratios))}–{short(max(ratios))})" if len(ratios) > 1 else ""
        measured = f"{short(ratio)}×{spread}"
        cells = self.work, ours, f"{self.peer}: {theirs}", measured, *self.verdict(ratio)
        return f"| {' | '.join(cells)} |"

    def verdict(self, ratio: float) -> tuple[str, str]:
        if self.at_most == math.inf:
            return "cost", ""
        if self.at_most is not None:
            return f"cost ≤ {self.at_most:g}×", "met" if ratio <= self.at_most else "missed"
        if self.at_least is None:
            return "speed", ""
        target = f"speed ≥ {self.at_least:g}×" + (f", goal {self.goal:g}×" if self.goal else "")
        if self.goal and ratio >= self.goal:
            return target, "goal met"
        return target, "met" if ratio >= self.at_least else "missed"
