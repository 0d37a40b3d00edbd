"""One player's dynamic, in coordinates that map into the simplex, and the integrator for it.

In the equations x is the own strategy, and u the own expected payoffs against the other's.
"""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks, spec
from codipas._common.checks import Array
from codipas.agents.rules import TINY
from codipas.solvers.logit import log_softmax, logit_response, logit_scores, softmax

# The error allowed in one step.
RELATIVE_ERROR, ABSOLUTE_ERROR = 2e-11, 2e-11
# A solver that covers less than this share of the time in so many steps is given up on.
LEAST_PROGRESS, MOST_STEPS = 1e-3, 30_000
# Older SciPy keeps LSODA's state in Fortran globals, and warning filters are global too. The steps
# call Python throughout, so threads would gain nothing by solving at the same time.
ONE_AT_A_TIME = threading.RLock()


def states_at(
    times: Array,
    velocity: Callable[[float, Array], Array],
    first: Array,
    errors: Array,
    check: Callable[[Array, float], None],
) -> Array:
    """Solve for the states [time, coordinate], starting from `first` at time 0.

    `errors` is the absolute error allowed in each coordinate. `check` sees each accepted step,
    where `velocity` also sees trials that are thrown away.
    """
    from scipy.integrate import LSODA

    states = np.tile(first, (len(times), 1))
    done, end = int(times[0] == 0), float(times[-1])
    if not end:
        return states
    # LSODA's own first step underflows when the derivative is huge beside `errors`.
    step = min(end, 1e-6 / max(np.abs(velocity(0.0, first)).max(), 1.0))
    with ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # Its failures are raised below.
        solver = LSODA(velocity, 0.0, first.copy(), end, step, rtol=RELATIVE_ERROR, atol=errors)
        steps, milestone = 0, 0.0
        while done < len(times):
            solver.step()
            steps += 1
            if solver.t - milestone >= LEAST_PROGRESS * end:
                steps, milestone = 0, solver.t
            if solver.status == "failed" or steps > MOST_STEPS or not np.isfinite(solver.y).all():
                raise ValueError(
                    f"the ODE solver did not converge: it reached time {solver.t:.3g} of {end:g}. "
                    "The dynamics jump, or turn too fast for that span; try an earlier end, "
                    "a larger epsilon, or lower speeds (the replicator's grows with the payoffs)"
                )
            check(solver.y, solver.t)
            if times[done] <= solver.t:
                passed = int(np.searchsorted(times, solver.t, side="right"))
                states[done:passed] = solver.dense_output()(times[done:passed]).T
                done = passed
    return states


DynamicLike: TypeAlias = str | Callable[[Array, Array], ArrayLike]
Bounds: TypeAlias = tuple[float, float]

# How far a solver's error may carry a probability below 0 before the dynamic is to blame.
SLACK = 1e-7
# The least probability that is followed under a user's own dynamic.
LEAST_PROBABILITY = 1e-150


class Dynamic(ABC):
    """A dynamic from one start. It gets payoffs measured from the bottom of `bounds`."""

    uses_epsilon: ClassVar[bool] = False

    def __init__(self, role: str, start: Array, epsilon: float, bounds: Bounds) -> None:
        self.role, self.start, self.epsilon = role, start, epsilon
        self.lowest, self.width = bounds[0], bounds[1] - bounds[0]

    def first_state(self) -> Array:
        return self.start

    def errors(self) -> Array:
        """Give the absolute error that the solver may make in each coordinate."""
        return np.full_like(self.first_state(), ABSOLUTE_ERROR)

    def strategy(self, state: Array) -> Array:
        """Map a state, or each of a stack of them, to its strategy."""
        weights = np.maximum(state, 0.0)
        strategy: Array = weights / weights.sum(axis=-1, keepdims=True)
        return strategy

    def check(self, state: Array, t: float) -> None:
        """Raise if a state that the solver has accepted lies off the simplex."""
        if state.min() < -SLACK:
            raise ValueError(
                f"the {self.role}'s dynamic leaves the simplex by time {t:.3g}: it must not lower "
                f"a probability that is 0, as it does for action {state.argmin()}"
            )

    def direction(self, u: Array) -> Array:
        """Find dx/dt at the start, whatever coordinates the dynamic moves in."""
        state = self.first_state()
        velocity = self.velocity(state, self.start, u)
        step = 1e-6 / (float(np.abs(velocity).max()) or 1.0)
        return (self.strategy(state + step * velocity) - self.strategy(state)) / step

    @abstractmethod
    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        """Find the derivative of the state, whose strategy is x."""


class SmoothBestResponse(Dynamic):
    """dx/dt = softmax(u / ε) − x"""

    uses_epsilon = True

    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        return logit_response(u, self.epsilon) - state


class Imitation(Dynamic):
    """A dynamic that never revives an unused action. The state is log x of those in use.

    A probability can then fall to e⁻¹⁰⁰⁰ and come back, with its digits intact.
    """

    def __init__(self, role: str, start: Array, epsilon: float, bounds: Bounds) -> None:
        super().__init__(role, start, epsilon, bounds)
        self.used = np.flatnonzero(start)

    def first_state(self) -> Array:
        return np.log(self.start[self.used])

    def strategy(self, state: Array) -> Array:
        strategy = np.zeros(state.shape[:-1] + self.start.shape)
        strategy[..., self.used] = softmax(state)
        return strategy

    def check(self, state: Array, t: float) -> None:
        pass


class Replicator(Imitation):
    """dx/dt = x (u − x·u)"""

    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        return u[self.used] - x @ u


class AdjustedReplicator(Imitation):
    """dx/dt = x (u − x·u) / x·u"""

    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        mean = float(x @ u)
        return (u[self.used] - mean) / max(mean, TINY)


class ImitativeLogit(Imitation):
    """dx/dt = σ − x, where σ ∝ x · exp(u / ε)"""

    uses_epsilon = True

    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        log_x, used = log_softmax(state), u[self.used]
        log_sigma = log_softmax(log_x + logit_scores(used, self.epsilon))
        # The cap keeps the solver's arithmetic finite; at that rate any rise takes no time.
        return np.expm1(np.minimum(log_sigma - log_x, 200.0))


class UsersDynamic(Dynamic):
    """A user's function of (x, u). It is only ever shown an x on the simplex."""

    function: Callable[[Array, Array], ArrayLike]

    def errors(self) -> Array:
        # A dynamic that imitates brings a tiny probability back in proportion to its size, so its
        # digits must be kept. One that revives a better action regardless has no use for them,
        # and could not be stepped over its kinks so finely.
        x = np.full_like(self.start, LEAST_PROBABILITY)
        x[0] = 1.0
        u = self.width * np.where(x < 1, 0.55, 0.45)
        imitates = self.velocity(x, x, u).max() < ABSOLUTE_ERROR**2
        return np.where(imitates & (self.start > 0), LEAST_PROBABILITY, ABSOLUTE_ERROR)

    def velocity(self, state: Array, x: Array, u: Array) -> Array:
        name, payoffs = f"the {self.role}'s dynamic", u + self.lowest
        try:
            given = self.function(x.copy(), payoffs.copy())
        except Exception as error:
            error.add_note(f"Raised by {name} at the strategy {checks.shown(x)}.")
            raise
        change = checks.finite_array(f"the result of {name}", given)
        if change.shape != x.shape:
            raise ValueError(
                f"{name} must return dx/dt, {len(x)} numbers, not {checks.shown(given)}"
            )
        # At rest the terms cancel, and leave rounding errors of the size of the payoffs' own.
        if abs(change.sum()) > 1e-6 * max(np.abs(change).sum(), 1e-3 * np.abs(payoffs).max(), 1.0):
            raise ValueError(
                f"{name} leaves the simplex: dx/dt must sum to 0, not {change.sum():.3g}"
            )
        tangent: Array = change - x * change.sum()
        return tangent


DYNAMICS: dict[str, type[Dynamic]] = {
    "replicator": Replicator,
    "adjusted_replicator": AdjustedReplicator,
    "smooth_best_response": SmoothBestResponse,
    "imitative_logit": ImitativeLogit,
}


def make_dynamic(
    given: DynamicLike, role: str, start: Array, epsilon: float, bounds: Bounds
) -> Dynamic:
    if callable(given):
        own = UsersDynamic(role, start, epsilon, bounds)
        own.function = given
        return own
    kind = spec.find(given, DYNAMICS) if isinstance(given, str) else None
    if kind is None:
        raise ValueError(
            f"{checks.unknown('dynamic', given, DYNAMICS)}, or give a function of "
            "(strategy, payoffs). For a learner, use mean_field"
        )
    if kind.uses_epsilon:
        check_smooth(role, epsilon)
    return kind(role, start, epsilon, bounds)


def name_of(given: DynamicLike) -> str:
    return str(getattr(given, "__name__", given))


def check_smooth(role: str, epsilon: float) -> None:
    if epsilon == 0:
        raise ValueError(
            f"the {role}'s epsilon must be above 0: at 0 the response jumps, "
            "and the ODE need not have one solution"
        )
