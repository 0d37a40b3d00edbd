"""The base of the built-in learners: settings, and an update rule that is compiled."""

import dataclasses
import inspect
import os
import sys
from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any, ClassVar, Self, TypeAlias, TypeGuard, cast, dataclass_transform

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.spec import annotations_of, check_names
from codipas._common.state import Stateful

from ._runtime.learner_spec import COMMON_TABLES, RECORDED, ROUND, LearnerSpec, narrowed
from ._runtime.plain import PlainLearnerState
from .ignored import DefinitionError, ignored_attributes, ignored_variables, same
from .protocol import METHODS, Seat
from .rules import Turn, Variables
from .schedules import Clock, Rate, checked_rate

Numbers: TypeAlias = Sequence[float] | Array

# A dataclass takes neither of these as a default.
ARRAYS = (list, np.ndarray)
# The paper's ε = 1/20 on its own game, whose payoffs span 6.
EPSILON_PER_RANGE = 1 / 120


@dataclass_transform(kw_only_default=True, eq_default=False)
class Learner(Stateful):
    """An agent that the many-run engine can run at full speed.

    A scheme is a subclass that lists its settings, as a dataclass would, and gives `update`.
    These settings have the same meaning in every scheme that lists them:

        epsilon            The softmax temperature ε, in payoff units; 0 is the best response.
                           None is the width of the payoff range / 120.
        strategy_rate      λ, from 0 to 1: a constant, a schedule or a function of the round.
        payoff_rate        μ, likewise. So is any other setting whose name ends in `_rate`.
        exploration        δ: actions are drawn from (1 − δ) x + δ / K.
        initial_strategy   None is uniform.
        initial_estimates  One number, or one for each action. None is the middle of the payoff
                           range. A scheme keeps estimates if it lists this setting, or if its
                           `variables` has a table called `estimates`.

    A subclass changes a setting's default by assigning to it, with or without a type.

    No rate exceeds the class's `largest_rate`, which is 1. A schedule for a built-in setting is
    capped there. Any other schedule above it raises, unless the class sets `largest_rate` itself:
    `math.inf` suits a temperature. A constant or a function above it always raises.

    Set `plain_python = True`, in the class or on one learner, to run `update` uncompiled. The
    environment variable NUMBA_DISABLE_JIT=1 does so for every learner.
    """

    largest_rate: ClassVar[float] = 1.0
    # Whether `PerState` gives it U + γ V(s′) unscaled, and moves V toward its mean estimate.
    learns_totals: ClassVar[bool] = False
    plain_python = False
    warm_start_state = cast(Any, None)  # see `adapters/warm_start.py`
    _DERIVED_ATTRIBUTES = ("_learner_state",)

    @staticmethod
    def update(me: Variables, turn: Turn) -> None:
        """Change `me.strategy`, and any other table, in the light of one round."""
        raise NotImplementedError

    def variables(self, seat: Seat) -> dict[str, Any]:
        """Return what `update` can read from `me`. Extend it to give a scheme more memory.

        An array of one or two dimensions is the start of a table, which `update` may change.
        It keeps its dtype, which is float, int or bool; a list starts a table of floats.
        A number is a constant, and a function of the round is a rate.
        """
        n, (low, high) = seat.n_actions, seat.payoff_range
        settings = self.setting_values()
        found = {
            name: value
            for name, value in settings.items()
            if name.endswith("_rate") or isinstance(value, Real)
        }
        start = settings.get("initial_strategy") or np.full(n, 1 / n)
        strategy = checks.distribution(f"the strategy of {type(self).__name__}", start, n)
        found["strategy"] = strategy / strategy.sum()
        if "initial_estimates" in settings:
            estimates = settings["initial_estimates"]
            found.pop("initial_estimates", None)
            if np.ndim(estimates) and len(estimates) != n:
                raise ValueError(f"initial_estimates must have {n} entries, not {len(estimates)}")
            found["estimates"] = np.full(n, (low + high) / 2 if estimates is None else estimates)
        if "epsilon" in settings:
            epsilon = found.setdefault("epsilon", (high - low) * EPSILON_PER_RANGE)
            # 1/ε stays finite, so that at ε = 0 the best actions get exp(0) and share the weight.
            found["sharpness"] = 1 / max(epsilon, sys.float_info.min)
        found.setdefault("exploration", 0.0)
        found["lowest_payoff"] = low
        found["reward_scale"] = 1 / max(high - low, sys.float_info.min)
        return found

    def reset(self, seat: Seat) -> None:
        """Forget everything, and take a seat. A rule that cannot be compiled is refused here."""
        spec = learner_spec(self, seat)
        state_class = get_state_class(runs_plainly(self))
        memory = spec.create_memory(seat.seed)
        self._learner_state: Any = state_class(spec, memory, spec.first_round, False)

    def act(self, observation: Any = None) -> int:
        """Draw an action from `strategy`. The observation plays no part."""
        action: int = self._learner_state.act()
        return action

    def learn(self, action: int, payoff: float) -> None:
        """Apply the rule once. No `act` need come first, so a log can be replayed."""
        self._learner_state.learn(action, payoff)

    @property
    def strategy(self) -> Array:
        """The distribution of the next action, exploration included."""
        strategy: Array = self._learner_state.played(self._learner_state.table("strategy"))
        return strategy

    @property
    def estimates(self) -> Array | None:
        """The estimated payoff of each action, or None if the scheme keeps none."""
        keeps_estimates = "estimates" in self._learner_state.spec.tables
        return self._learner_state.table("estimates") if keeps_estimates else None

    def table(self, name: str) -> Array:
        """Return a copy of the table that the rule knows as `me.name`.

        The table "strategy" is the rule's own, with no exploration mixed in.
        """
        starts = self._learner_state.spec.tables
        if not isinstance(name, str) or name not in starts:
            raise ValueError(checks.unknown("table", name, starts))
        table: Array = self._learner_state.table(name).reshape(starts[name].shape)
        return narrowed(table, starts[name].dtype)

    def setting_values(self) -> dict[str, Any]:
        """Return each setting's value, by its name."""
        return {field.name: getattr(self, field.name, None) for field in fields_of(self)}

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            return
        annotations = annotations_of(cls)
        source = next(base for base in cls.__mro__ if "__init__" in vars(base))
        if not annotations and "__dataclass_fields__" not in vars(source):
            return  # It inherits an __init__ that someone wrote, which must stay.
        # A dataclass would pass over a new default that has no annotation.
        for field, value in changed_defaults(cls):
            if field.name not in annotations:
                default = tuple(value) if isinstance(value, ARRAYS) else value
                setattr(cls, field.name, dataclasses.field(default=default, kw_only=field.kw_only))
                annotations = cls.__annotations__ = annotations | {field.name: field.type}
        if annotations:
            dataclasses.dataclass(kw_only=True, eq=False, repr=False)(cls)

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        if settings:
            check_names(cls, settings)
        learner = super().__new__(cls)
        learner._learner_state = UNSEATED
        return learner

    def __post_init__(self) -> None:
        for name, value in self.setting_values().items():
            object.__setattr__(self, name, checked_setting(name, value, self.largest_rate))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in self.setting_values():
            raise dataclasses.FrozenInstanceError(
                f"{name} is fixed; make another learner, as with dataclasses.replace"
            )
        super().__setattr__(name, value)

    def _export_state(self) -> dict[str, Any]:
        if isinstance(run := self._learner_state, Unseated):
            return {}
        is_plain, variables = isinstance(run, PlainLearnerState), run.spec.export_variables()
        state = {"is_plain": is_plain, "variables": variables, "run": run.export_run()}
        return state | {"clipped_totals": run.clipped_totals}

    def _import_state(self, state: dict[str, Any]) -> None:
        self._learner_state = UNSEATED
        if "run" in state:
            spec = build_spec(self, **state["variables"])
            self._learner_state = get_state_class(state["is_plain"])(spec, *state["run"])
            self._learner_state.clipped_totals = state["clipped_totals"]

    def __repr__(self) -> str:
        defaults: Any = {name: getattr(type(self), name, None) for name in self.setting_values()}
        listed = ", ".join(
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in self.setting_values().items()
            if not same(value, defaults[name])
        )
        return f"{type(self).__name__}({listed})"


class NotSeatedError(ValueError, AttributeError):
    """This is an AttributeError too, so that `hasattr(agent, "strategy")` does not raise."""


class Unseated:
    def __getattr__(self, name: str) -> Any:
        raise NotSeatedError("this learner has no seat yet: call reset(seat) first")


UNSEATED: Any = Unseated()


def state_of(learner: Any) -> Any:
    """Return a seated learner's `LearnerState` or `PlainLearnerState`."""
    return learner._learner_state


def get_state_class(is_plain: bool) -> Any:
    if is_plain:
        return PlainLearnerState
    from ._runtime.learner_state import LearnerState  # Numba loads here, and not on import.

    return LearnerState


def resume_learner(learner: Learner, rows: Array, round_index: int) -> None:
    """Continue the run at the start of `rows`, whose next action has been drawn."""
    state = learner._learner_state
    memory, round_index = rows[: state.spec.n_rows], state.spec.first_round + round_index
    learner._learner_state = type(state)(state.spec, memory, round_index, True)


def fields_of(learner: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(learner) if dataclasses.is_dataclass(learner) else ()


def changed_defaults(kind: type) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
    """Find the settings for which a class has another value than the one that `__init__` uses."""
    for field in fields_of(kind):
        if field.default_factory is dataclasses.MISSING or field.name in vars(kind):
            value = getattr(kind, field.name, field.default)
            if not inspect.isdatadescriptor(value) and not same(value, field.default):
                yield field, value


def check_definition(learner: Learner, seat: Seat, variables: dict[str, Any]) -> None:
    """Raise if a setting or a variable would not have the effect that its author expects."""
    who, settings = type(learner).__name__, learner.setting_values()
    found = list(ignored_attributes(learner, settings))
    for field, _ in changed_defaults(type(learner)):
        if same(settings.get(field.name), field.default):
            found.append(
                f"{who}.{field.name} is set on the class, but __init__ does not use it. "
                f"Remove it from the class, and pass {field.name}= to super().__init__."
            )
    if has_users_rule(learner):
        found += ignored_variables(learner, settings, Learner.variables(learner, seat), variables)
    if found:
        raise DefinitionError(*found)


def checked_setting(name: str, value: Any, largest_rate: float) -> Any:
    if name.endswith("_rate"):
        return checked_rate(name, value, largest_rate)
    if name == "exploration":
        return checks.number(name, value, 0, 1)
    if value is None:
        return None
    if name == "epsilon":
        return checks.number(name, value, low=0)
    if name == "initial_strategy":
        return tuple(checks.distribution(name, value).tolist())
    if name == "initial_estimates":
        estimates = checks.finite_array(name, value)
        if estimates.ndim > 1:
            raise ValueError(f"{name} must be a number or a list, not {checks.shown(value)}")
        return tuple(estimates.tolist()) if estimates.ndim else float(estimates)
    return value


def learner_spec(learner: Learner, seat: Seat) -> LearnerSpec:
    """Sort a learner's variables into tables, constants and rates."""
    if learner.update is Learner.update or hasattr(learner.update, "__self__"):
        raise ValueError(f"{type(learner).__name__} needs a static method update(me, turn)")
    tables = {name: np.zeros(seat.n_actions) for name in COMMON_TABLES}
    constants: dict[str, float] = {}
    rates = {}
    variables = learner.variables(seat)
    for name, value in variables.items():
        if callable(value) or name.endswith("_rate"):
            rates[name] = checked_rate(name, value, learner.largest_rate)
        elif (array := checked_variable(name, value, seat.n_actions)).ndim:
            tables[name] = array
        else:
            constants[name] = int(value) if is_whole(learner, name, value) else float(array)
    if missing := {"exploration", "lowest_payoff", "reward_scale"} - set(constants):
        raise ValueError(
            f"variables lacks the number {min(missing)}: extend super().variables(seat)"
        )
    checks.number("exploration", constants["exploration"], 0, 1)
    check_definition(learner, seat, variables)
    spec = build_spec(learner, tables, constants, rates)
    return spec.continue_from(learner.warm_start_state) if learner.warm_start_state else spec


def build_spec(
    learner: Learner, tables: dict[str, Array], constants: dict[str, float], rates: dict[str, Rate]
) -> LearnerSpec:
    checked = has_users_rule(learner)
    if checked or "round" in learner.update.__code__.co_names:
        rates = rates | {ROUND: Clock()}
    constants, name = dict(sorted(constants.items())), type(learner).__name__
    return LearnerSpec(
        learner.update, tables, constants, rates, learner.largest_rate, checked, name
    )


def checked_variable(name: str, value: Any, n_actions: int) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if value is None or array.ndim > 2 or not array.size:
        raise ValueError(
            f"the variable {name} must be a number, a function of the round, or a table of numbers "
            f"with one or two dimensions, not {checks.shown(value)}"
        )
    if name in (*COMMON_TABLES, "estimates") and array.shape != (n_actions,):
        raise ValueError(f"{name} must have {n_actions} entries, one for each action")
    if name in RECORDED and array.any():
        raise ValueError(f"{name} is kept for the results; give your table another name")
    if name == "strategy":
        checks.distribution("the starting strategy", array)
    # A list such as [0] * n is a common start for floats, so only an array's dtype counts.
    if not isinstance(value, np.ndarray) or not array.ndim or name in (*COMMON_TABLES, "estimates"):
        return array
    if value.dtype not in (np.float64, np.int64, np.bool_):
        raise ValueError(f"the table {name} must have dtype float, int or bool, got {value.dtype}")
    if value.dtype == np.int64 and abs(array).max() >= 2**53:
        raise ValueError(f"the int table {name} must stay below 2**53, got {checks.shown(value)}")
    return array.astype(value.dtype)


def is_whole(learner: Learner, name: str, value: Any) -> bool:
    """Tell whether a constant can be an index. A setting that is declared a float stays one."""
    declared = getattr(learner, "__dataclass_fields__", {}).get(name)
    is_float = declared is not None and "float" in str(declared.type)
    return isinstance(value, Integral) and abs(int(value)) < 2**53 and not is_float


def has_users_rule(learner: Learner) -> bool:
    return not type(learner).__module__.startswith("codipas.") or "update" in vars(learner)


def runs_plainly(learner: Learner) -> bool:
    return learner.plain_python or os.environ.get("NUMBA_DISABLE_JIT", "").strip() not in ("", "0")


def is_compiled(agent: object) -> TypeGuard[Learner]:
    """Tell whether the engine can play the agent."""
    return is_rule(agent) and not runs_plainly(agent)


def is_rule(agent: object) -> TypeGuard[Learner]:
    """Tell whether the agent is a learner that overrides nothing that play uses."""
    return isinstance(agent, Learner) and all(
        name not in vars(agent) and getattr(type(agent), name) is getattr(Learner, name)
        for name in (*METHODS, "strategy", "estimates")
    )


def is_built_in(agent: object) -> TypeGuard[Learner]:
    """Tell whether the agent is one of ours, so that its name and settings say what it does."""
    return is_rule(agent) and type(agent).__module__.startswith("codipas.")
