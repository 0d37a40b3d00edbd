"""Mixed-integer linear programmes for HiGHS, with a time limit and a progress bar."""

import copy
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.progress import Progress, Report, reporting
from codipas.games.interrupts import call_highs, run_in_thread

Variables: TypeAlias = NDArray[np.intp]
# Coefficients and the variables that they multiply.
Term: TypeAlias = tuple[ArrayLike, Variables]

TIME_LIMIT = 60.0
# An answer is proved best if it is this close to the bound, in units of an ordinary payoff.
GAP = 1e-5
TIGHT: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# HiGHS checks its time limit rarely. A call is abandoned at this multiple of it plus a margin.
DEADLINE_FACTOR, DEADLINE_SECONDS = 1.5, 0.5
# SciPy's status codes. With any other, HiGHS has failed.
OPTIMAL, LIMIT_REACHED, INFEASIBLE = range(3)


class Clock:
    """The time that a search has left. Progress is the share of it that has been used."""

    def __init__(self, seconds: float, report: Report) -> None:
        self.seconds, self.report, self.started = seconds, report, time.monotonic()
        self.allowed, self.ran_out = seconds, False
        self.has_failed = False  # Whether the solver could not prove its answer for another reason.

    def left(self) -> float:
        used = time.monotonic() - self.started
        self.report(min(used / self.seconds, 1.0))
        self.ran_out = used >= self.allowed
        return max(self.allowed - used, 0.0)

    def part(self, share: float) -> "Clock":
        """Make a clock that runs out after this share of the time that is left."""
        part = copy.copy(self)
        part.allowed -= (1 - share) * self.left()
        return part

    def is_before_deadline(self) -> bool:
        """Report progress, and return whether `watch` may still wait for its work."""
        self.left()
        return time.monotonic() - self.started < DEADLINE_FACTOR * self.allowed + DEADLINE_SECONDS

    def watch(self, work: Callable[[], Any]) -> Any:
        """Return `work()`, or None at the deadline. Progress and Ctrl-C work meanwhile."""
        return run_in_thread(work, self.is_before_deadline) if self.is_before_deadline() else None

    def warn_if_unproved(self, value: float, bound: float, answer: str = "the answer") -> None:
        cause = f"at its time limit of {self.seconds:g} s"
        if not self.ran_out:
            cause = "without a proof, at the limit of floating-point precision"
        if (self.ran_out or self.has_failed) and bound > value:
            warnings.warn(
                f"the search stopped {cause}: {answer} earns {value:.6g}, and the best earns at "
                f"most {bound:.6g}",
                stacklevel=3,
            )


@contextmanager
def timed(time_limit: float, progress: Progress) -> Iterator[Clock]:
    seconds = checks.positive("time_limit", time_limit)
    with reporting(progress, "Searching, until the time limit") as report:
        yield Clock(seconds, report)
        report(1.0)


class Programme:
    """Maximises a linear function of bounded variables, some of which are 0 or 1."""

    def __init__(self) -> None:
        self.gains, self.bounds = np.empty(0), np.empty((0, 2))
        self.is_binary = np.empty(0, bool)
        self.entries: list[tuple[Array, Variables, Variables]] = []
        self.limits: list[Array] = []
        self.equalities: list[NDArray[np.bool_]] = []
        self.clock = Clock(np.inf, lambda share: None)  # That of the latest `solve`.

    def add(
        self,
        count: int,
        *,
        gains: ArrayLike = 0.0,
        low: ArrayLike = 0.0,
        high: ArrayLike = 1.0,
        binary: bool = False,
    ) -> Variables:
        """Add variables, each with its coefficient in the function that is maximised."""
        first = len(self.gains)
        gains, low, high = (np.broadcast_to(x, count) for x in (gains, low, high))
        self.gains = np.append(self.gains, gains)
        self.bounds = np.vstack([self.bounds, np.column_stack([low, high])])
        self.is_binary = np.append(self.is_binary, np.full(count, binary))
        return np.arange(first, first + count)

    def require(self, *terms: Term, at_most: ArrayLike, exactly: bool = False) -> None:
        """Limit the sum of the terms, in one row for each entry of `at_most`.

        A term is [row], or [row, k] to be summed over k. Its parts are broadcast.
        """
        limits = np.atleast_1d(np.asarray(at_most, float))
        rows = sum(map(len, self.limits)) + np.arange(len(limits))
        for factors, variables in terms:
            own_rows = rows if max(np.ndim(factors), variables.ndim) < 2 else rows[:, None]
            parts: Any = np.broadcast_arrays(factors, own_rows, variables)
            self.entries.append(tuple(part.ravel() for part in parts))
        self.limits.append(limits)
        self.equalities.append(np.full(len(limits), exactly))

    def rows(self) -> tuple[Any, Array, NDArray[np.bool_]]:
        """Return the matrix of the constraints, their limits, and which are equations."""
        from scipy.sparse import csr_matrix

        factors, rows, columns = map(np.concatenate, zip(*self.entries, strict=True))
        limits = np.concatenate(self.limits)
        matrix = csr_matrix((factors, (rows, columns)), (len(limits), len(self.gains)))
        return matrix, limits, np.concatenate(self.equalities)

    def solve_with(self, choices: ArrayLike) -> Array | None:
        """Solve the linear programme that is left when the binary variables are `choices`.

        Return None if it is infeasible, if HiGHS fails, or at the deadline of `self.clock`.
        """
        result = self.clock.watch(partial(self.run_linprog, choices))
        return result.x if result and result.success else None

    def run_linprog(self, choices: ArrayLike) -> Any:
        from scipy.optimize import linprog

        bounds, (matrix, limits, equal) = self.bounds.copy(), self.rows()
        bounds[self.is_binary] = np.asarray(choices, float)[:, None]
        given: Any = matrix[~equal], limits[~equal], matrix[equal], limits[equal], bounds
        # This ends a call that `Clock.watch` has abandoned.
        options = TIGHT | {"time_limit": DEADLINE_FACTOR * self.clock.allowed + DEADLINE_SECONDS}
        solve = partial(linprog, -self.gains, *given, method="highs-ds", options=options)
        return call_highs(solve, matrix.nnz)

    def run_milp(self, seconds: float) -> Any:
        from scipy.optimize import milp

        matrix, limits, equal = self.rows()
        arguments: Any = {
            "integrality": self.is_binary,
            "bounds": tuple(self.bounds.T),
            "constraints": (matrix, np.where(equal, limits, -np.inf), limits),
            "options": {"time_limit": seconds, "mip_rel_gap": 0.0},
        }
        return call_highs(partial(milp, -self.gains, **arguments), matrix.nnz)

    def solve(self, clock: Clock) -> tuple[Array | None, float]:
        """Return the best point that was found, if any, and a bound on the maximum.

        HiGHS lets a binary variable be slightly off, so its choices are solved again on their own.
        If they then fall short of the bound, they are ruled out and the search goes on. If it ends
        without a proof, `clock.ran_out` or `clock.has_failed` is set.
        """
        self.clock = clock
        best, most, bound, unresolved = None, -np.inf, np.inf, -np.inf
        while bound > most + GAP and (seconds := clock.left()):
            found = clock.watch(partial(self.run_milp, seconds))
            if found and found.status == INFEASIBLE and best is not None:
                bound = most  # No choices are left, so the maximum is among those ruled out.
            if not found or found.x is None or found.status not in (OPTIMAL, LIMIT_REACHED):
                break
            bound = min(bound, -found.mip_dual_bound)
            choices = found.x[self.is_binary] > 0.5
            exact = clock.watch(partial(self.run_linprog, choices))
            if not exact or exact.status not in (OPTIMAL, INFEASIBLE):
                unresolved = max(unresolved, bound)  # These choices may still be the best.
            elif exact.success and -exact.fun > most:
                best, most = exact.x, float(self.gains @ exact.x)
            binaries = np.flatnonzero(self.is_binary)[None]
            self.require((np.where(choices, 1.0, -1.0), binaries), at_most=choices.sum() - 1)
        bound = max(most, bound, unresolved)
        clock.has_failed |= clock.left() > 0 and bound > most + GAP
        return best, bound
