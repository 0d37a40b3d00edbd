"""Learning rates, as functions of the round t = 0, 1, …"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array

Rate: TypeAlias = float | Callable[[int], float]


class Schedule(ABC):
    """A rate with a formula, so that many rounds can be worked out at once.

    It is capped at the `largest_rate` of the scheme that uses it.
    """

    @abstractmethod
    def over(self, t: Array) -> Array:
        """Return the rate in each of the rounds `t`."""

    def __call__(self, t: int) -> float:
        return float(self.over(np.array([t], dtype=np.float64))[0])


@dataclass(frozen=True)
class Harmonic(Schedule):
    """The paper's rate R1: 1 / (t + 1)."""

    def over(self, t: Array) -> Array:
        return 1 / (t + 1)


@dataclass(frozen=True)
class HarmonicLog(Schedule):
    """The paper's rate R2: 1 / ((t + 2) log(t + 2)). Its t + 1 would divide by log 1 in round 0."""

    def over(self, t: Array) -> Array:
        return 1 / ((t + 2) * np.log(t + 2))


@dataclass(frozen=True)
class SqrtLog(Schedule):
    """The paper's rate R3: 1 / (√(t + 3) log²(t + 3)). Its t + 1 is infinite, then 1.47."""

    def over(self, t: Array) -> Array:
        rates: Array = 1 / (np.sqrt(t + 3) * np.log(t + 3) ** 2)
        return rates


@dataclass(frozen=True)
class Polynomial(Schedule):
    """The paper's rate R4: scale / (t + offset)^exponent. The theory needs 1/2 < exponent ≤ 1."""

    exponent: float
    offset: float = 1.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "exponent", checks.number("exponent", self.exponent, 0, 10))
        object.__setattr__(self, "offset", checks.positive("offset", self.offset))
        object.__setattr__(self, "scale", checks.number("scale", self.scale, low=0))

    def over(self, t: Array) -> Array:
        return self.scale / (t + self.offset) ** self.exponent


@dataclass(frozen=True)
class Arthur(Schedule):
    """Arthur's rate, 1 / (c (n + t)): propensities start with a total of n·c and gain c a round."""

    c: float = 1 / 6
    n: float = 100.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", checks.positive("c", self.c))
        object.__setattr__(self, "n", checks.positive("n", self.n))

    def over(self, t: Array) -> Array:
        return 1 / (self.c * (self.n + t))


@dataclass(frozen=True)
class Clock(Schedule):
    """This gives t itself, so that `turn.round` can reach a rule as the rates do."""

    def over(self, t: Array) -> Array:
        return t


SCHEDULES: dict[str, type[Schedule]] = {
    "harmonic": Harmonic,
    "harmonic_log": HarmonicLog,
    "sqrt_log": SqrtLog,
    "polynomial": Polynomial,
    "arthur": Arthur,
}


def checked_rate(name: str, rate: Rate, largest: float) -> Rate:
    if isinstance(rate, type):
        raise ValueError(f"{name} is the class {rate.__name__}; write {rate.__name__}(...)")
    if isinstance(rate, str) and rate in SCHEDULES:
        raise ValueError(f"{name} is the text {rate!r}; write {SCHEDULES[rate].__name__}(...)")
    if isinstance(rate, str):
        raise ValueError(checks.unknown(name, rate, ["a number", "a function", *SCHEDULES]))
    return rate if callable(rate) else checks.number(name, rate, 0, largest)


def is_function(rate: Rate) -> bool:
    """Tell whether the rate is a user's own function, to be called for one round at a time."""
    return callable(rate) and type(rate).__call__ is not Schedule.__call__


def rate_at(name: str, rate: Callable[[int], float], t: int, largest: float) -> float:
    """Call a user's function and check what it returns."""
    try:
        value = rate(t)
    except Exception as error:
        error.add_note(f"Raised by the {name} function in round {t}.")
        raise
    if type(value) is float and 0 <= value <= largest:
        return value
    return checks.number(f"{name} in round {t}", value, 0, largest)


def rates_over(name: str, rate: Rate, rounds: range, largest: float) -> Array:
    if not callable(rate):
        return np.full(len(rounds), rate)
    if isinstance(rate, Schedule) and not is_function(rate):
        steps = rate.over(np.arange(rounds.start, rounds.stop, 1.0))
        return steps if isinstance(rate, Clock) else np.minimum(steps, largest)
    return np.array([rate_at(name, rate, t, largest) for t in rounds], dtype=np.float64)
