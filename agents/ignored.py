"""Rejects the parts of an agent's definition that play would ignore or misread.

Some checks rely on names, so each message also says how to state another intent.
"""

import difflib
import re
from collections.abc import Iterator, Mapping
from inspect import Parameter
from typing import Any

import numpy as np

from codipas._common.digest import list_user_functions, names_in

from .protocol import arguments_of_learn, knows_states
from .schedules import Schedule, is_function

# The settings that have the same meaning in every scheme.
STARTS = ("initial_strategy", "initial_estimates")
STEPS = ("strategy_rate", "payoff_rate")
COMMON_SETTINGS = ("epsilon", "exploration", *STARTS, *STEPS)
# A learner may override these.
MEMBERS = ("variables", "plain_python", "largest_rate")

# These match an argument's name, in lower case.
NEXT_STATE = re.compile(
    r"obs|next|nxt|new|succ|after|reach|prime|dest|^_*$|^_*(s|sp|sn|ns|st|stp|x|to)(\d|_|$)"
)
ACTION = re.compile(r"(^|_)(a\d?|act|actions?|moves?|opp|opponents?)(_|$)")
PAYOFF = re.compile(r"(r|reward|payoff|utility)s?")
ENDING = re.compile(r"done|termina|truncat")


class DefinitionError(ValueError):
    """An agent's definition would be ignored or misread. `args` has a message for each cause."""

    def __str__(self) -> str:
        return " ".join(self.args)


def names_used(*functions: Any) -> set[str]:
    """Return the names in some functions' code, and in that of the functions that they refer to."""
    return {name for each in list_user_functions(*functions) for name in names_in(each.__code__)}


def list_user_namespaces(learner: object) -> list[Mapping[str, Any]]:
    """Return the attributes of each class of the user's, and then those of the learner."""
    classes = reversed(type(learner).__mro__[:-1])
    return [vars(cls) for cls in classes if not is_built_in_class(cls)] + [vars(learner)]


def list_built_in_settings(learner: object) -> list[str]:
    """Return the common settings, and those that the learner inherits from a built-in class."""
    classes = filter(is_built_in_class, type(learner).__mro__)
    inherited = (name for cls in classes for name in getattr(cls, "__dataclass_fields__", ()))
    return [*COMMON_SETTINGS, *inherited]


def is_built_in_class(cls: type) -> bool:
    return cls.__module__.startswith("codipas.")


def same(one: Any, other: Any) -> bool:
    return one is other or np.array_equal(one, other)


def shown(agent: Any, name: str) -> Any:
    """Return an optional attribute, such as `strategy`, or None if the agent has none."""
    try:
        return getattr(agent, name)
    except AttributeError as error:
        # Python takes a mistake inside a property for the lack of the property itself.
        if error.name not in (name, None):
            raise DefinitionError(
                f"{type(agent).__name__}.{name} raises AttributeError: {error}. Correct the "
                f"property, or return None if the agent has no {name}."
            ) from error
        return None


def check_still_absent(agent: Any, name: str, agent_name: str) -> None:
    """Raise if an optional attribute that was absent after `reset` has appeared since."""
    if shown(agent, name) is not None:
        raise DefinitionError(
            f"`{name}` of {agent_name} is missing after reset and appears only later, so it "
            "cannot be recorded. Set it in reset, or rename it if it is something else."
        )


def check_learn_arguments(agent: Any, has_states: bool) -> None:
    """Raise if an argument of `learn` is never passed, or receives other than its name says."""
    if messages := list(find_argument_errors(agent, has_states)):
        raise DefinitionError(*messages)


def find_argument_errors(agent: Any, has_states: bool) -> Iterator[str]:
    method, arguments = f"{type(agent).__name__}.learn", arguments_of_learn(agent)
    extra, gets_state = arguments[2:], has_states and knows_states(agent)
    if len(arguments) > 1 and PAYOFF.fullmatch(arguments[0].name.lower()):
        yield (
            f"{method} would receive the action as `{arguments[0].name}`. Its arguments must be "
            "(action, payoff): swap them, or rename the first."
        )
    if gets_state and not names_next_state(name := extra.pop(0).name):
        yield (
            f"{method} would receive the next state as `{name}`. Rename it to next_state, or "
            "remove it: a player never receives the opponent's action."
        )
    for name in (each.name for each in extra if each.default is not Parameter.empty):
        if ACTION.search(name.lower()):
            reason = "a player receives only its own action and payoff"
        elif gets_state and ENDING.search(name.lower()):
            reason = "at a termination next_state is None, or -1 in a batch"
        elif has_states and not gets_state and names_next_state(name):
            reason = "only learn(self, action, payoff, next_state) receives the next state"
        else:
            continue
        yield (
            f"{method} is never passed `{name}`: {reason}. Remove the argument, or rename it if "
            "it is something else."
        )


def names_next_state(name: str) -> bool:
    name = name.lower()
    return "state" in name or bool(NEXT_STATE.search(name) and not ACTION.search(name))


def ignored_attributes(learner: Any, settings: dict[str, Any]) -> Iterator[str]:
    """Find the attributes that look like a learner's settings, and that nothing reads."""
    who, built_in = type(learner).__name__, [*list_built_in_settings(learner), *MEMBERS]
    members = [item for namespace in list_user_namespaces(learner) for item in namespace.items()]
    readers = [learner.update, *(member for name, member in members if name != "__init__")]
    for name, value in dict(members).items():
        is_known = name in MEMBERS or (name in settings and name in built_in)
        if is_known or name.startswith("_") or value is None:
            continue
        # A user's own settings may resemble one another.
        candidates = built_in if name in settings else [*settings, *built_in]
        nearest = difflib.get_close_matches(name, candidates, n=1, cutoff=0.85)
        if not nearest or name in names_used(*readers):
            continue
        if nearest != [name]:
            advice = f"Did you mean {nearest[0]}?"
        else:
            advice = (
                "A setting is annotated, as in `exploration: float = 0.1`, in a class with no "
                "__init__."
            )
        yield f"{who}.{name} has no effect. {advice} If it is something else, name it _{name}."


def ignored_variables(
    learner: Any, settings: dict[str, Any], usual: dict[str, Any], variables: dict[str, Any]
) -> Iterator[str]:
    """Find what a user's rule is not given as it was written.

    `usual` is what `Learner.variables` gives, and `variables` is what the learner's own does.
    """
    who, read = type(learner).__name__, names_used(learner.update)
    changed = {name for name in usual if not same(usual[name], variables.get(name))}
    for name in ("lowest_payoff", "reward_scale", "sharpness"):
        if name in settings and name in usual.keys() - changed and settings[name] != usual[name]:
            yield f"{who}'s setting {name} is replaced by the engine's own. Rename it."
    unread = [name for name in STARTS if name in variables]
    if "epsilon" in changed and "sharpness" in read - changed:  # The rules read 1 / ε.
        unread.append("epsilon")
    for name in unread:
        if name not in read:
            yield f"{who}.variables gives {name}, which has no effect there. Make it a setting."
    code = getattr(learner.update, "__code__", None)
    if code and "strategy" in code.co_varnames and "strategy" not in read:
        yield (
            f"{who}.update sets a local `strategy`, which is not played. Assign to me.strategy, "
            "or rename the variable."
        )
    if "exploration" in read and variables.get("exploration"):
        yield (
            f"{who}.update reads `exploration`, which the engine applies too: it draws that share "
            "of the actions uniformly. If the rule explores by itself, rename the setting. If "
            "not, pass the number under another name in `variables`."
        )
    if not any("largest_rate" in namespace for namespace in list_user_namespaces(learner)):
        yield from find_capped_schedules(learner, variables)


def find_capped_schedules(learner: Any, variables: dict[str, Any]) -> Iterator[str]:
    """Find the user's schedules above `largest_rate`. A built-in step size is defined as capped."""
    who, largest = type(learner).__name__, learner.largest_rate
    for name, rate in variables.items():
        is_capped = isinstance(rate, Schedule) and not is_function(rate) and rate(0) > largest
        if is_capped and name not in list_built_in_settings(learner):
            yield (
                f"{who}'s schedule {name} starts at {rate(0):g}, above largest_rate={largest:g}. "
                "In the class, set largest_rate = math.inf to use its full value, or "
                f"largest_rate = {largest:g} to cap it."
            )
