"""Follows a curve of solutions that may turn back in its parameter, the last coordinate.

A path takes hundreds of small solves. More threads gain nothing there, and in a pool of processes
they wait on each other's cores.

Each step goes along the tangent, and Newton's method returns to the curve at right angles to it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array

# The limit is the whole process's, so the first caller sets it and the last one lifts it.
lock, limit = Lock(), ExitStack()
callers = 0


@cache
def controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    global callers
    with lock:
        if not callers:
            limit.enter_context(controller().limit(limits=1, user_api="blas"))
        callers += 1
    try:
        yield
    finally:
        with lock:
            callers -= 1
            if not callers:
                limit.close()


FIRST_LENGTH, SHORTEST, AT_A_FORK = 0.3, 1e-13, 1e-6


class Place(NamedTuple):
    """A point of a path. `orientation` changes sign at a fork, and not at a turn."""

    point: Array
    tangent: Array
    orientation: float


class Path(ABC):
    """A subclass states the equations, and how lengths are measured.

    Attributes:
        upward: The direction in which only the parameter grows.
        longest: The greatest length of a step.
        farthest, least_cosine: A step that needs a larger correction, or bends more, may have
            landed on another branch.
    """

    upward: Array
    longest: float
    farthest: float
    least_cosine: float

    @abstractmethod
    def weights(self, point: Array) -> Array:
        """Give the length that a unit of each coordinate counts for, near this point."""

    @abstractmethod
    def normalised(self, point: Array) -> Array:
        """Make each strategy in a point sum to 1."""

    @abstractmethod
    def corrected(self, point: Array, across: Array) -> Place | None:
        """Return to the path by Newton's method, in steps whose product with `across` is 0."""

    def follow(self, start: Array, end: float) -> Iterator[tuple[Place, bool]]:
        """After each attempt at a step, yield the place reached and whether the step was taken.

        This stops with the parameter at `end`, or earlier if the path is lost.
        """
        here, length = self.corrected(start, self.upward), FIRST_LENGTH
        while here is not None and here.point[-1] < end and length >= SHORTEST:
            weights = self.weights(here.point)
            tangent = here.tangent / np.linalg.norm(here.tangent * weights)
            guess, across = here.point + length * tangent, tangent * weights * weights
            if is_last := guess[-1] >= end:
                length = (end - here.point[-1]) / tangent[-1]
                guess, across = np.append((here.point + length * tangent)[:-1], end), self.upward
            there = self.corrected(guess, across)
            strain = np.inf if there is None else self.strain(here, guess, there, length)
            if there is None or not strain <= 1 or (there.point[-1] >= end and not is_last):
                length /= 2.5
            else:
                here, length = there, min(length * 0.8 / max(strain**0.5, 0.3), self.longest)
            yield here, here is there

    def strain(self, here: Place, guess: Array, there: Place, length: float) -> float:
        """Return more than 1 if the step was too long to trust."""
        if length <= AT_A_FORK:
            return 0.0 if abs((there.point - guess) * self.weights(guess)).max() < 1e-3 else np.inf
        if here.orientation != there.orientation:
            return np.inf
        weights = self.weights(there.point)
        before, after = here.tangent * weights, there.tangent * weights
        cosine = before @ after / np.sqrt((before @ before) * (after @ after))
        correction = abs((there.point - self.normalised(guess)) * weights).max()
        return float(max(correction / self.farthest, (1 - cosine) / (1 - self.least_cosine)))
