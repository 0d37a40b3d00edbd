"""The functions that a rule may call, as plain Python. `translation` gives their compiled forms."""

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .lanes import Lanes, Table, anywhere

SITES = 2**16  # Each way for a compiled rule to go wrong is known by a number below this.
NUMBERS = int, float, np.number, np.bool_
TRUNCATION = (
    "a table of dtype int or bool cannot hold a fraction; "
    "create it with dtype=float, or round the value"
)


class Real(float):
    """A float whose arithmetic never raises: 1 / 0 is inf, and 0 / 0 is nan, as in NumPy.

    Its comparisons give Python's own True and False, which count as 1 and 0. NumPy's do not.
    """

    __slots__ = ()


class Whole(int):
    """An entry of a table of whole numbers is to NumPy's int64 what `Real` is to its float64."""

    __slots__ = ()


def quietly(function: Callable[..., Any], *values: Any) -> Any:
    with np.errstate(all="ignore"):
        result = function(*(np.asarray(value, dtype=np.float64)[()] for value in values))
    return result if np.ndim(result) else Real(result)


def quiet_method(base: type, name: str) -> Callable[[Any, Any], Any]:
    """Return Python's own operator, which is quick, with NumPy's answer where that one has none."""
    pythons = getattr(base, name)

    def method(a: Any, b: Any) -> Any:
        try:
            result = pythons(a, b)
            if type(result) is float:
                return Real(result)
            if type(result) is int:
                return Whole(result)
        except ArithmeticError:
            pass
        if not isinstance(b, NUMBERS):
            return NotImplemented
        if base is float or isinstance(b, float | np.floating):
            return quietly(getattr(np.float64, name), a, b)
        with np.errstate(all="ignore"):
            result = getattr(np.int64, name)(np.int64(a), np.int64(b))
        return Real(result) if isinstance(result, float) else Whole(result)

    return method


def keeping_kind(pythons: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda value: type(value)(pythons(value))


def numpy_attribute(scalar: type, name: str) -> property:
    return property(lambda value: getattr(scalar(value), name))


for kind, base, scalar in (Real, float, np.float64), (Whole, int, np.int64):
    # Such as `.item` and `.clip`. With a `__getattr__`, NumPy would take far longer over each.
    for name in set(dir(scalar)) - set(dir(base)):
        if not name.startswith("_"):
            setattr(kind, name, numpy_attribute(scalar, name))
    for name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
        setattr(kind, f"__{name}__", quiet_method(base, f"__{name}__"))
        setattr(kind, f"__r{name}__", quiet_method(base, f"__r{name}__"))
    for name in ("__neg__", "__pos__", "__abs__"):
        setattr(kind, name, keeping_kind(getattr(base, name)))


def lacking(owner: str, name: str, names: Iterable[str]) -> tuple[str, str]:
    """Return why `me` or `turn` has no such name, and what to do."""
    names = list(names)
    if owner == "me" and name in ("estimates", "sharpness"):
        setting = "epsilon" if name == "sharpness" else "initial_estimates"
        advice = [f"List the setting `{setting}: float | None = None` in the class."]
    else:
        advice = [f"Did you mean {x}?" for x in difflib.get_close_matches(name, names, 1)]
        if owner == "me":
            advice.append(
                f"A setting reaches it only if it is annotated, as in `{name}: float = 0.1`, and "
                "its value is a number. Add anything else, or anything that changes, as a table in "
                "`variables`."
            )
    return f"`{owner}` has no {name}", " ".join([*advice, f"It has {', '.join(names)}."])


def exp(x: Lanes) -> Lanes:
    """Return eˣ, which is inf above 709.78."""
    return Real(np.exp(float(x))) if isinstance(x, float) and x < 709 else quietly(np.exp, x)


def log(x: Lanes) -> Lanes:
    """Return ln x, which is −inf at 0 and nan below."""
    return Real(np.log(float(x))) if isinstance(x, float) and x > 0 else quietly(np.log, x)


def sqrt(x: Lanes) -> Lanes:
    """Return √x, which is nan below 0."""
    return Real(math.sqrt(x)) if isinstance(x, float) and x >= 0 else quietly(np.sqrt, x)


def where(condition: Lanes, if_true: Lanes, if_false: Lanes) -> Lanes:
    """Choose without branching, which is faster than `if`. Both alternatives are worked out."""
    if type(condition) is not bool and np.ndim(condition):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def argmax(table: Table) -> Lanes:
    """Return the index of the greatest entry; of several, the first."""
    best, index = table[0], 0
    for i in range(1, len(table)):
        index = where(table[i] > best, i, index)
        best = max(best, table[i])
    return index


def softmax(values: Table) -> Table:
    """Return the distribution that is proportional to exp(values). It cannot overflow.

    >>> softmax(np.log([1, 3]) + 1000).round(9)
    array([0.25, 0.75])
    """
    values = np.asarray(values)
    weights = np.exp(values - values.max())
    return weights * (1 / weights.sum())


def project(values: Table, floor: Lanes = 0.0) -> Table:
    """Return the distribution nearest to `values`, in Euclidean distance, with none below `floor`.

    >>> project(np.array([1.0, 0.5, -1.0]))
    array([0.75, 0.25, 0.  ])
    """
    values = np.asarray(values, dtype=float)
    gaps, spare = values - values.max(), 1 - len(values) * floor
    if spare < -1e-12:
        raise ValueError("floor is more than 1 / (the number of entries)")
    # The answer is floor + max(gaps − level, 0), at the level where that sums to 1. Newton's method
    # rises to it from below, and each step but the last leaves an entry behind: no sort is needed.
    level = -max(spare, 0.0)
    for _ in range(len(gaps)):
        total, count = -spare, 0.0
        for gap in gaps:
            total += where(gap >= level, gap, 0.0)
            count += gap >= level
        newton = min(total / max(count, 1.0), 0.0)
        if not anywhere(newton > level):
            break
        level = max(level, newton)
    return np.maximum(gaps - level, 0.0) + floor


def boltzmann_weights(values: Table, sharpness: Lanes, weights: Table) -> None:
    """Set `weights` to exp(sharpness · (values − max values)), which cannot overflow."""
    if len(values) == 2:
        # The larger weight is exp(0), so one exponential will do.
        lead = values[0] - values[1]
        smaller = exp(-abs(lead) * sharpness)
        weights[0], weights[1] = where(lead < 0, smaller, 1.0), where(lead < 0, 1.0, smaller)
    else:
        values = np.asarray(values, dtype=float)
        weights[: len(values)] = exp((values - max(values)) * sharpness)
