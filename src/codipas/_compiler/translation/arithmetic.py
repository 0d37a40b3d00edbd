"""Python's operators and mathematical functions, case by case. Where it raises, a run stops."""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from codipas._compiler import lanes
from codipas._compiler.cache import rebound
from codipas._compiler.numba_internals import call_named, load_from

from . import context as values
from .context import (
    DOUBLE,
    LARGEST_INT,
    Context,
    Kind,
    List,
    Number,
    RefusalError,
    aligned,
    changed,
    compare,
    fabs,
    floor,
    instruction,
    intrinsic,
    is_number,
    kind_of,
    select,
)

COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
TOO_LARGE = "a whole number passed 2**53; use a float"
BY_ZERO = "division by zero"

BITS = {"to_bits": values.to_bits, "from_bits": values.from_bits}
EXP_SERIES = np.array(lanes.EXP_SERIES)
reduced_exponent = rebound(lanes.reduced_exponent, fma=values.fma, where=select, **BITS)
bare_log = rebound(lanes.log, **BITS)


def number(context: Context, value: Any) -> Number:
    if not is_number(value):
        raise RefusalError(
            "this needs single numbers",
            "NumPy's functions and operators take whole tables, and np.array makes one of a list.",
        )
    if isinstance(value, int | np.integer) and abs(int(value)) > LARGEST_INT:
        raise RefusalError(TOO_LARGE)
    if isinstance(value, np.generic):
        context.note_numpy()
    return context.lift(value, kind_of(value))


def truth(context: Context, value: Any) -> Any:
    if isinstance(value, Number):
        return value if value.kind == Kind.BOOL else compare("!=", value, 0)
    if isinstance(value, str | None) or type(value) in (tuple, List) or callable(value):
        return bool(value)
    if hasattr(value, "kind"):
        raise RefusalError("a table is neither true nor false", "Use .any(), .all() or np.where.")
    number(context, value)
    return bool(value)


def folded(context: Context, function: Callable[..., Any], *given: Any) -> Any:
    """Return Python's own answer if the arguments are constants and it has one; otherwise None."""
    for each in given:
        number(context, each)
    if not any(isinstance(each, Number) for each in given):
        # An exception is left to the machine code, as the line may never be reached.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            result = function(*given)
            if is_number(result) and not (isinstance(result, int) and abs(result) > LARGEST_INT):
                return result
    return None


def binary(context: Context, function: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    name = function.__name__.strip("_")
    if name in ("is", "is_not") and (a is None or b is None or isinstance(b, type)):
        return function(a, b)
    if name in ("eq", "ne") and (isinstance(a, str | None) or isinstance(b, str | None)):
        return function(a, b)
    if name not in (*COMPARISONS, *OPERATORS):
        raise RefusalError("this operator has no compiled form", "Compare with == or !=.")
    x, y = number(context, a), number(context, b)
    if name in ("and", "or", "xor") and max(x.kind, y.kind) >= Kind.FLOAT:
        raise RefusalError("&, | and ^ need whole numbers", "Bracket each side: (a > 0) & (b > 0).")
    if name in ("lshift", "rshift") and max(x.kind, y.kind) >= Kind.FLOAT:
        raise RefusalError("<< and >> need whole numbers", "Write int(...).")
    if context.uses_numpy and name in ("add", "sub") and x.kind == y.kind == Kind.BOOL:
        raise RefusalError("NumPy's truth values do not add up", "Put int(...) around each.")
    if (result := folded(context, function, a, b)) is not None:
        return result
    if context.uses_arrays and name == "mul" and x.kind == y.kind == Kind.BOOL:
        return instruction("and_", "", x, y)
    if name in COMPARISONS:
        return compare(COMPARISONS[name], x, y)
    return OPERATORS[name](context, function, x, b if name == "pow" else y)


def unary(context: Context, function: Callable[[Any], Any], a: Any) -> Any:
    if function is operator.not_:
        holds = truth(context, a)
        return ~holds if isinstance(holds, Number) else not holds
    x = number(context, a)
    if function is operator.invert and x.kind not in (Kind.INT, Kind.WHOLE):
        raise RefusalError(
            "~True is -2 in Python, and ~ needs a whole number", "Write `not`, or compare with 0."
        )
    if (result := folded(context, function, a)) is not None:
        return result
    x = context.lift(x, max(x.kind, Kind.INT))
    if function is abs:
        return fabs(x) if x.kind >= Kind.FLOAT else select(x < 0, -x, x)
    return x if function is operator.pos else function(x)


def direct(context: Context, function: Any, a: Number, b: Number) -> Any:
    result = function(a, b)
    if result.kind in (Kind.INT, Kind.WHOLE) and context.checked:
        # A product may have wrapped around, so its size is judged in floats.
        size = context.lift(a, Kind.FLOAT) * b if function is operator.mul else result  # type: ignore[operator]
        context.fault(compare(">=", size, LARGEST_INT) | (size < -LARGEST_INT), TOO_LARGE)
    return result


def divided(context: Context, function: Any, a: Any, b: Any) -> Any:
    a, b = aligned(a, b, least=Kind.INT)
    by_zero: Any = compare("==", b, 0)
    if a.kind in (Kind.INT, Kind.FLOAT):
        context.fault(by_zero, BY_ZERO)
    if function is operator.truediv:
        return a / b
    if a.kind < Kind.FLOAT:  # NumPy's whole numbers give 0 where they divide by it.
        a, b = select(by_zero, 0, a), select(by_zero, 1, b)
    # The processor rounds toward 0, and Python toward −∞.
    rest: Any = instruction("srem", "frem", a, b)
    overshot = compare("!=", rest, 0) & ((rest < 0) ^ (b < 0))
    if function is operator.mod:
        rest = select(overshot, rest + b, rest)
        return rest if a.kind < Kind.FLOAT else copysign(rest, b)
    whole: Any = instruction("sdiv", "fdiv", a - rest, b) - overshot
    if a.kind < Kind.FLOAT:
        return whole
    nearest: Any = floor(whole)
    nearest = nearest + (whole - nearest > 0.5)
    return select(by_zero, a / b, select(compare("==", whole, 0), copysign(0.0, a / b), nearest))


def power(context: Context, function: Any, base: Number, exponent: Any) -> Any:
    whole = max(base.kind, kind_of(exponent)) < Kind.FLOAT
    if whole and not isinstance(exponent, Number) and 0 <= exponent <= 64:
        result = context.lift(1, max(base.kind, Kind.INT))
        for _ in range(exponent):
            result = direct(context, operator.mul, result, base)
        return result
    result = intrinsic("pow")(base, exponent)
    if result.kind != Kind.REAL:
        check_domain(context, "**", result, base, number(context, exponent))
    if whole:  # Python would keep every digit.
        context.fault(compare(">=", fabs(result), LARGEST_INT), TOO_LARGE)
    return result


def shifted(context: Context, function: Any, a: Number, places: Any) -> Any:
    context.fault(places < 0, "a shift is negative")
    factor = 1 << select((places < 0) | (places > 62), 62, places)
    if function is operator.lshift:
        return direct(context, operator.mul, a, factor)
    return divided(context, operator.floordiv, a, factor)


OPERATORS: dict[str, Any] = {
    **dict.fromkeys(["add", "sub", "mul", "and", "or", "xor"], direct),
    **dict.fromkeys(["truediv", "floordiv", "mod"], divided),
    **dict.fromkeys(["lshift", "rshift"], shifted),
    "pow": power,
}
copysign = intrinsic("copysign")


def is_finite(x: Number) -> Any:
    return fabs(x) < math.inf


def is_nan(x: Number) -> Any:
    return compare("!=", x, x)


def check_domain(context: Context, name: str, result: Number, *given: Number) -> None:
    """Python raises where C makes nan out of numbers, or infinity out of finite ones."""
    new_nan, new_infinity = is_nan(result), ~is_finite(result)
    for x in given:
        new_nan, new_infinity = new_nan & ~is_nan(x), new_infinity & is_finite(x)
    context.fault(new_nan | new_infinity, f"{name} has no finite, real value here")


def whole_number(context: Context, rounding: str, x: Number) -> Number:
    if x.kind < Kind.FLOAT:
        return context.lift(x, Kind.INT)
    fits = fabs(x) < LARGEST_INT
    context.fault(~fits, "nan, infinity or a number beyond 2**53 was made a whole number")
    return changed("fptosi", select(fits, intrinsic(rounding)(x), 0.0), Kind.INT)


def bare_exp(context: Context, x: Number) -> Any:
    if not values.lanes_of(x):
        return rebound(lanes.scaled_exp, fma=values.fma)(*reduced_exponent(x))
    r, scale = reduced_exponent(x)
    context.end_pass()
    # Read from memory as they are needed. Constants would crowd the registers.
    places = [values.INT64(EXP_SERIES.ctypes.data + 8 * i) for i in range(len(EXP_SERIES))]
    series = [Number(x.builder, Kind.REAL, load_from(x.builder, at, DOUBLE)) for at in places]
    result = rebound(lanes.scaled_exp, EXP_SERIES=series, fma=values.fma)(r, scale)
    context.end_pass()
    return result


def exp(context: Context, x: Any) -> Any:
    if not context.checked:
        return bare_exp(context, x)
    # The bare form holds from −708 to 709. A shift of 64 carries it to 0 and to infinity.
    high, low = x > 709.0, x < -708.0
    shifted = x + select(high, -64.0, select(low, 64.0, 0.0))
    factor = select(high, math.exp(64), select(low, math.exp(-64), 1.0))
    return select(is_nan(x), x, bare_exp(context, select(shifted > 709.0, 709.0, shifted)) * factor)


def log(context: Context, x: Any) -> Any:
    if not context.checked:
        return bare_log(x)
    tiny = x < 1e-307
    inside = bare_log(x * select(tiny, 2.0**64, 1.0)) - select(tiny, 64 * math.log(2), 0.0)
    outside = select(compare("==", x, 0), -math.inf, select(x < 0, math.nan, x))
    return select((x > 0) & (x < math.inf), inside, outside)


def elementary(context: Context, name: str, *given: Number) -> Any:
    """Apply a function of floats, with no exceptions. All but three come from the C library."""
    x, *others = aligned(*given, least=Kind.REAL)
    if name in ("exp", "log", "sqrt"):
        return values.sqrt(x) if name == "sqrt" else (exp if name == "exp" else log)(context, x)
    return values.lane_by_lane(lambda *each: call_named(x.builder, name, DOUBLE, each), x, *others)
