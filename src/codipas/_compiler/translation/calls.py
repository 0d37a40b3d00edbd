"""The functions that have a compiled form of their own, and advice on those that have none."""

import math
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any

import numba
import numpy as np

from codipas._compiler import lanes, language
from codipas._compiler.language import where

from . import arithmetic, array_functions, arrays
from . import context as values
from .arithmetic import binary, folded, number, truth
from .array_functions import check_arguments, reduced
from .arrays import Formula, elementwise, is_array, stored, worked_out
from .containers import (
    Range,
    Record,
    Zipped,
    choose,
    get_item,
    is_tuple,
    length_of,
    range_of,
    sequence,
)
from .context import (
    Caller,
    Context,
    Kind,
    List,
    Number,
    RefusalError,
    RunsPartError,
    as_numpy,
    lanes_of,
)
from .memory import Table, is_constant

LARGEST = sys.float_info.max
OF_ONE = ["exp", "exp2", "expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "fabs"]
ANGULAR = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
OF_TWO = ["hypot", "copysign", "fmod"]
# Each function of floats, and its name in the C library.
C_NAMES: dict[Any, str] = {
    **{getattr(each, name): name for each in (math, np) for name in OF_ONE + ANGULAR + OF_TWO},
    **{getattr(math, f"a{name}"): f"a{name}" for name in [*ANGULAR, "tan2"]},
    **{getattr(np, f"arc{name}"): f"a{name}" for name in [*ANGULAR, "tan2"]},
    **{getattr(math, name): name for name in ("erf", "erfc", "lgamma", "pow")},
    **{getattr(np, name): name for name in ("floor", "ceil", "trunc", "rint")},
    **{getattr(language, name): name for name in ("exp", "log", "sqrt")},
    math.gamma: "tgamma",
    np.float_power: "pow",
    np.round: "rint",
}
# NumPy's other functions, in the language of rules.
DEFINITIONS: dict[Any, Callable[..., Any]] = {
    np.minimum: lambda a, b: where(math.isnan(b), b, min(a, b)),
    np.maximum: lambda a, b: where(math.isnan(b), b, max(a, b)),
    np.fmin: lambda a, b: where(math.isnan(a), b, min(a, b)),
    np.fmax: lambda a, b: where(math.isnan(a), b, max(a, b)),
    np.absolute: lambda a: abs(a),
    np.sign: lambda a: where(a > 0, 1, where(a < 0, -1, a)),
    np.square: lambda a: a * a,
    np.power: lambda a, b: a**b,
    np.negative: lambda a: -a,
    np.add: lambda a, b: a + b,
    np.subtract: lambda a, b: a - b,
    np.multiply: lambda a, b: a * b,
    np.divide: lambda a, b: np.float64(a) / b,
    np.floor_divide: lambda a, b: a // b,
    np.remainder: lambda a, b: a % b,
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(where(a == b, 0, -abs(a - b)))),
    np.equal: lambda a, b: a == b,
    np.not_equal: lambda a, b: a != b,
    np.less: lambda a, b: a < b,
    np.less_equal: lambda a, b: a <= b,
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.isclose: lambda a, b: (a == b) | (abs(a - b) <= 1e-8 + 1e-5 * abs(b)) & math.isfinite(b),
    np.nan_to_num: lambda a: where(math.isnan(a), 0, min(max(a, -LARGEST), LARGEST)),
    np.isnan: lambda a: math.isnan(a),
    np.isinf: lambda a: math.isinf(a),
    np.isfinite: lambda a: math.isfinite(a),
    np.logical_and: lambda a, b: bool(a) & bool(b),
    np.logical_or: lambda a, b: bool(a) | bool(b),
    np.logical_xor: lambda a, b: bool(a) ^ bool(b),
    np.logical_not: lambda a: not a,
    np.int64: lambda a: int(a),
    np.float64: lambda a: float(a),
}
FOR_TRUTH_VALUES = {np.int64, np.float64, np.equal, np.not_equal, np.less_equal, np.greater_equal}
FOR_TRUTH_VALUES |= {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}


def arguments(context: Context, function: Any, given: tuple[Any, ...], count: int) -> list[Number]:
    if len(given) != count:
        raise RefusalError(f"{function.__name__} has no compiled form with these arguments")
    numbers = [number(context, x) for x in given]
    if isinstance(function, np.ufunc | type) or function is np.isclose:
        context.note_numpy()
        if function not in FOR_TRUTH_VALUES and all(x.kind == Kind.BOOL for x in numbers):
            raise RefusalError("NumPy's truth values are not numbers", "Put int(...) around each.")
    return numbers


def of_floats(function: Any, caller: Caller, *given: Any) -> Any:
    context, name = caller.context, C_NAMES[function]
    numbers = arguments(context, function, given, 2 if name in (*OF_TWO, "pow", "atan2") else 1)
    if (result := folded(context, function, *given)) is not None:
        return result
    result = arithmetic.elementary(context, name, *numbers)
    if getattr(function, "__module__", None) != "math":
        return result
    arithmetic.check_domain(context, f"math.{function.__name__}", result, *numbers)
    return Number(context.builder, Kind.FLOAT, result.value)


def defined(function: Any, caller: Caller, *given: Any) -> Any:
    context, definition = caller.context, DEFINITIONS[function]
    numbers = arguments(context, function, given, definition.__code__.co_argcount)
    if (result := folded(context, function, *given)) is not None:
        return result
    return as_numpy(caller.call(definition, *map(as_numpy, numbers)))


def applied(emit: Callable[..., Any], function: Any, caller: Caller, *given: Any) -> Any:
    """Apply one of these functions to numbers, or to each entry of arrays."""
    is_for_numbers = getattr(function, "__module__", None) == "math"
    if is_for_numbers or not any(isinstance(each, tuple | Formula) for each in given):
        return emit(function, caller, *given)
    if is_constant(given):
        return worked_out(function, caller, *given)
    return elementwise(caller, lambda *each: emit(function, caller, *each), *given)


DRAW = "Draw with turn.uniform() or turn.normal(), which follow the run's seed."
ADVICE = {
    **dict.fromkeys(
        ["sort", "argsort", "sorted"],
        "For the nearest distribution to a table, write rules.project(table).",
    ),
    **dict.fromkeys(
        ["nonzero", "flatnonzero", "argwhere"],
        "Its size depends on the data. Use np.where(condition, a, b) or rules.play_best.",
    ),
    **dict.fromkeys(["list", "tuple"], "Write a comprehension, or take a table's .copy()."),
    **dict.fromkeys(["print", "breakpoint"], "It works when the rule runs as plain Python."),
    "append": "Write a comprehension, or fill a table from np.zeros.",
    "softmax": "Write rules.softmax(table).",
}
NOT_WORKED_OUT = np.empty, np.empty_like, np.ndarray.fill
OTHERWISE = "Write it with arithmetic and loops, or work it out once, in `variables`."


@dataclass(frozen=True, eq=False)
class Generator:
    """A generator that has not started.

    `run(step, state, until)` sets `state = step(state, item)` for each item, and returns the last
    state. It stops early if the state becomes `until`, which is True, False or None.
    """

    run: Callable[[Any, Any, bool | None], Any]


@dataclass(frozen=True, eq=False)
class Form:
    """A function's compiled form is `emit`, which takes a `Caller` and then the arguments."""

    name: str
    emit: Callable[..., Any]

    def __call__(self, caller: Caller, /, *given: Any, **named: Any) -> Any:
        check_arguments(self.name, self.emit, caller, *given, **named)
        return self.emit(caller, *given, **named)


def total(items: Any) -> Any:
    value = +items[0]
    for i in range(1, len(items)):
        value += items[i]
    return value


def plus(value: Any, item: Any) -> Any:
    return value + item


def each_of(items: Any) -> Any:
    for item in items:  # noqa: UP028
        yield item


def contains(items: Any, value: Any) -> Any:
    found = False
    for each in items:
        found |= each == value
    return found


def quotient_and_rest(a: Any, b: Any) -> Any:
    return a // b, a % b


def is_filled(items: Any) -> bool:
    """Say whether it is a table, a tuple or a list, and has a first item."""
    is_row = isinstance(items, Formula) and len(items.shape) == 1
    return is_row or isinstance(items, Table) or (is_tuple(items) and len(items) > 0)


def generator_of(caller: Caller, items: Any) -> Any:
    if isinstance(items, Generator):
        return items
    return caller.call(each_of, sequence(stored(caller.context, items)))


def summed(caller: Caller, items: Any, /, start: Any = None) -> Any:
    if start is None and is_filled(items):
        return caller.call(total, items)
    start = 0 if start is None else stored(caller.context, start)
    return generator_of(caller, items).run(plus, start, None)


def extreme(function: Any, caller: Caller, first: Any, /, *others: Any, key: Any = None) -> Any:
    """Return what `function`, which is `min` or `max`, gives."""
    context, beats = caller.context, operator.lt if function is min else operator.gt
    if others and key is None:
        for other in others:
            first = choose(context, binary(context, beats, other, first), other, first)
        return first
    if key is None and is_filled(first):
        return caller.call(reduced, function, first)

    def step(caller: Caller, state: Any, item: Any) -> Any:
        is_empty, best, best_score = state
        score = item if key is None else caller.call(key, item)
        wins = binary(context, operator.or_, is_empty, binary(context, beats, score, best_score))
        return False, *choose(context, wins, (item, score), (best, best_score))

    items = generator_of(caller, stored(context, (first, *others)) if others else first)
    is_empty, best, _ = items.run(Form("step", step), (True, False, False), None)
    context.fault(is_empty, f"{function.__name__} was given nothing")
    return best


def quantified(function: Any, caller: Caller, items: Any, /) -> Any:
    """Return what `function`, which is `any` or `all`, gives."""
    if is_array(items) and len(items.shape) == 1:
        return caller.call(np.any if function is any else np.all, items)
    step = Form("step", lambda caller, _, item: truth(caller.context, item))
    return generator_of(caller, items).run(step, function is all, function is any)


def zipped(caller: Caller, *given: Any, strict: Any = False) -> Zipped:
    parts = tuple(map(sequence, stored(caller.context, given)))
    lengths = list(map(length_of, parts))
    for other in lengths[1:] if strict else ():
        unequal = binary(caller.context, operator.ne, lengths[0], other)
        caller.context.fault(unequal, "zip was given unequal lengths")
    return Zipped(parts, extreme(min, caller, *lengths[:1], *lengths))


def enumerated(caller: Caller, items: Any, /, start: Any = 0) -> Zipped:
    items = sequence(stored(caller.context, items))
    length = length_of(items)
    return Zipped((Range(range_of(caller.context, start, 0).start, 1, length), items), length)


def backward(caller: Caller, items: Any, /) -> Any:
    if isinstance(items := sequence(stored(caller.context, items)), Range):
        return Range(items.start + (items.length - 1) * items.step, -items.step, items.length)
    return get_item(caller.context, items, slice(None, None, -1))


def anywhere(caller: Caller, condition: Any) -> Any:
    holds = truth(caller.context, condition)
    # Only our own rules are trusted to give the same whatever the other lanes hold.
    if lanes_of(holds) and not caller.context.in_our_code:
        raise RunsPartError
    return values.any_lane(holds) if isinstance(holds, Number) else holds


def rounded(function: Any, rounding: str, caller: Caller, x: Any, /) -> Any:
    if (result := folded(caller.context, function, x)) is not None:
        return result
    return arithmetic.whole_number(caller.context, rounding, number(caller.context, x))


def as_float(caller: Caller, x: Any, /) -> Any:
    if isinstance(x, str):
        return caller.context.readings.take(lambda: float(x))
    return caller.context.lift(number(caller.context, x), Kind.FLOAT)


def numeric(emit: Callable[[Number], Any]) -> Callable[..., Any]:
    return lambda caller, x, /: emit(number(caller.context, x))


def lower_where(caller: Caller, condition: Any, if_true: Any, if_false: Any) -> Any:
    are_new = isinstance(if_true, Formula) and isinstance(if_false, Formula)
    if isinstance(condition, Table | Formula | List) or (are_new and is_like(if_true, if_false)):
        return array_functions.where(caller, condition, if_true, if_false)
    return choose(caller.context, condition, *stored(caller.context, (if_true, if_false)))


def has_variable(caller: Caller, owner: Any, name: Any, /) -> bool:
    if not (isinstance(owner, Record) and owner.name == "me" and isinstance(name, str)):
        raise RefusalError('hasattr has a compiled form only as hasattr(me, "name")')
    return name in owner.fields


def is_like(a: Formula, b: Formula) -> bool:
    return (a.shape, a.kind) == (b.shape, b.kind)


ROUNDINGS: dict[Any, str] = {int: "trunc", round: "rint"}
ROUNDINGS |= {math.floor: "floor", math.ceil: "ceil", math.trunc: "trunc"}
EMITTERS: dict[Any, Callable[..., Any]] = {
    **{function: partial(applied, of_floats, function) for function in C_NAMES},
    **{function: partial(applied, defined, function) for function in DEFINITIONS},
    **{function: partial(rounded, function, how) for function, how in ROUNDINGS.items()},
    abs: lambda caller, x, /: arrays.unary(caller, abs, x),
    bool: lambda caller, x, /: truth(caller.context, x),
    float: as_float,
    hasattr: has_variable,
    pow: lambda caller, x, y, /: arrays.binary(caller, operator.pow, x, y),
    **{function: partial(extreme, function) for function in (min, max)},
    **{function: partial(quantified, function) for function in (any, all)},
    sum: summed,
    len: lambda caller, items, /: length_of(sequence(items)),
    divmod: lambda caller, x, y, /: caller.call(quotient_and_rest, x, y),
    **dict.fromkeys([range, numba.prange], lambda caller, *given: range_of(caller.context, *given)),
    slice: lambda caller, *given: slice(*given),
    zip: zipped,
    enumerate: enumerated,
    reversed: backward,
    math.isnan: numeric(arithmetic.is_nan),
    math.isinf: numeric(lambda x: values.compare("==", values.fabs(x), math.inf)),
    math.isfinite: numeric(arithmetic.is_finite),
    language.where: lower_where,
    lanes.where: lower_where,
    lanes.anywhere: anywhere,
    lanes.fma: lambda caller, *given: values.fma(*(number(caller.context, x) for x in given)),
}
FORMS = {id(function): Form(function.__name__, emit) for function, emit in EMITTERS.items()}
ARRAY_FORMS = {
    id(function): Form(function.__name__, emit)
    for function, emit in array_functions.FUNCTIONS.items()
}


def compiled_form(function: Any, given: Any, named: dict[str, Any]) -> Form | None:
    """Return the form for this call. `math` and NumPy themselves work out a call on constants."""
    if isinstance(function, Form) or id(function) in FORMS:
        return FORMS.get(id(function), function)
    home = home_of(function)
    is_pure = home.partition(".")[0] in ("math", "numpy") and "random" not in home
    if is_pure and function not in NOT_WORKED_OUT and is_constant((*given, *named.values())):
        return Form(home, partial(arrays.worked_out, function))
    return ARRAY_FORMS.get(id(function))


def home_of(function: Any) -> str:
    if isinstance(function, FunctionType):
        return str(function.__module__)  # which `exec` may have left as None
    kind = getattr(function, "__objclass__", type(getattr(function, "__self__", function)))
    return str(getattr(function, "__module__", None) or kind.__module__)


def followable(function: Any) -> FunctionType:
    """Return the plain function to inline. A library's is refused at the line that calls it."""
    if type(function).__module__.startswith("numba."):
        function = getattr(function, "__wrapped__", function)
    home = home_of(function)
    package = home.partition(".")[0]
    in_library = package in ("numba", "numpy", "scipy", "torch", *sys.stdlib_module_names)
    if isinstance(function, FunctionType) and not in_library:
        return function
    if isinstance(function, Number | Table) or is_tuple(function):
        raise RefusalError("this is not a function", "A rate in `me` is this round's value.")
    name = getattr(function, "__name__", type(function).__name__)
    if "random" in home:
        raise RefusalError(f"{name} would ignore the seed", DRAW)
    raise RefusalError(f"{name} has no compiled form", ADVICE.get(name, OTHERWISE))
