"""NumPy's functions of whole arrays. Most are written in the language of rules, and inlined."""

import inspect
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import arithmetic, arrays
from .arithmetic import number, truth
from .arrays import Formula, converted, element, elementwise, formula, is_array, operand, stored
from .context import Caller, Kind, RefusalError, aligned, instruction, is_number, select
from .memory import DTYPES, KINDS, Table, is_constant


def reduced(step: Any, items: Any) -> Any:
    value = items[0]
    for i in range(1, len(items)):
        value = step(value, items[i])
    return value


def accumulate(step: Any, rows: Any) -> None:
    for i in range(1, len(rows)):
        rows[i] = step(rows[i - 1], rows[i])


def index_of_best(is_no_better: Any, items: Any) -> Any:
    """As in NumPy, the first nan beats every number."""
    best, index = items[0], 0
    for i in range(1, len(items)):
        item = items[i]
        wins = (not is_no_better(item, best)) & (best == best)
        best, index = np.where(wins, item, best), np.where(wins, i, index)  # type: ignore[assignment]
    return index


def variance(items: Any, *, ddof: Any = 0) -> Any:
    return np.sum(np.square(items - np.mean(items))) / max(len(items) - ddof, 0)


def deviation(items: Any, *, ddof: Any = 0) -> Any:
    return np.sqrt(np.var(items, ddof=ddof))


def norm(x: Any, ord: Any = None) -> Any:
    if ord is None or ord == 2:
        return np.sqrt(x @ x)
    sizes = np.abs(x * 1.0)
    if math.isinf(ord):
        return np.max(sizes) if ord > 0 else np.min(sizes)
    return np.sum(sizes**ord) ** (1 / ord) if ord else np.sum(sizes != 0) * 1.0


# Each takes the entries in a row, and gives one number. The product with 1 makes True a number.
REDUCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: lambda items: reduced(np.add, items * 1),
    np.prod: lambda items: reduced(np.multiply, items * 1),
    np.any: lambda items: reduced(np.logical_or, items != 0),
    np.all: lambda items: reduced(np.logical_and, items != 0),
    **dict.fromkeys([np.max, np.amax], lambda items: reduced(np.maximum, items)),
    **dict.fromkeys([np.min, np.amin], lambda items: reduced(np.minimum, items)),
    np.argmax: lambda items: index_of_best(np.less_equal, items),
    np.argmin: lambda items: index_of_best(np.greater_equal, items),
    np.count_nonzero: lambda items: np.sum(items != 0),
    np.mean: lambda items: np.sum(items) / len(items),
    np.ptp: lambda items: np.max(items) - np.min(items),
    np.var: variance,
    np.std: deviation,
}
# Each takes this many arrays of one dimension, and then perhaps a number.
OF_VECTORS: dict[Any, tuple[int, Callable[..., Any]]] = {
    np.outer: (2, lambda a, b: a[:, None] * b),
    np.linalg.norm: (1, norm),
    np.diff: (1, lambda a: a[1:] - a[:-1]),
    np.roll: (1, lambda a, shift: a[(np.arange(len(a)) - int(shift)) % len(a)]),
}


def array_of(caller: Caller, value: Any) -> Any:
    if is_number(value := operand(caller, value)):
        raise RefusalError("this needs a table, and not a single number")
    return value


def check_arguments(name: str, definition: Any, /, *given: Any, **named: Any) -> None:
    try:
        inspect.signature(definition).bind(*given, **named)
    except TypeError:
        raise RefusalError(f"{name} has no compiled form with these arguments") from None


def checked_axis(array: Any, axis: Any) -> int:
    if type(axis) is not int or not -len(array.shape) <= axis < len(array.shape):
        raise RefusalError(f"axis must be a constant from 0 to {len(array.shape) - 1}")
    return axis % len(array.shape)


def flattened(caller: Caller, array: Any) -> Any:
    array = array_of(caller, array)

    def entry(flat: tuple[Any, ...]) -> Any:
        rest, index = caller.context.lift(flat[0], Kind.INT), []
        for n in reversed(array.shape[1:]):
            index.append(instruction("urem", "", rest, n))
            rest = instruction("udiv", "", rest, n)
        return element(caller.context, array, (rest, *reversed(index)))

    return formula(caller, (math.prod(array.shape),), entry, array, in_step=True)


def reduction(
    how: Any, caller: Caller, a: Any, axis: Any = None, *, keepdims: Any = False, **more: Any
) -> Any:
    array = array_of(caller, a)
    check_arguments("this function", how, array, **more)
    if not isinstance(keepdims, bool):
        raise RefusalError("keepdims must be True or False")
    axes = range(len(array.shape)) if axis is None else [checked_axis(array, axis)]

    def entry(index: tuple[Any, ...]) -> Any:
        if axis is None:
            return caller.call(how, flattened(caller, array), **more)
        (k,) = axes
        before, after = index[:k], index[k + keepdims :]
        line = formula(
            caller, (array.shape[k],), lambda i: element(caller.context, array, before + i + after)
        )
        return caller.call(how, line, **more)

    sizes = enumerate(array.shape)
    shape = tuple(1 if k in axes else n for k, n in sizes if keepdims or k not in axes)
    return formula(caller, shape, entry, array)


def accumulation(step: Any, caller: Caller, a: Any, axis: Any = None) -> Any:
    array = flattened(caller, a) if axis is None else array_of(caller, a)
    result = stored(caller.context, converted(caller, array, max(array.kind, Kind.WHOLE)))
    k = checked_axis(result, axis or 0)
    caller.call(accumulate, step, permuted(result, [k, *range(k), *range(k + 1, len(array.shape))]))
    return result


def permuted(table: Table, axes: Any) -> Table:
    shape, strides = zip(*((table.shape[k], table.type.strides[k]) for k in axes), strict=True)
    return table.view(table.first, shape, strides)


def transposed(caller: Caller, a: Any) -> Table:
    table = stored(caller.context, as_array(caller, a))
    return permuted(table, reversed(range(len(table.shape))))


def product(caller: Caller, a: Any, b: Any, /) -> Any:
    """Return a @ b."""
    context, a, b = caller.context, array_of(caller, a), array_of(caller, b)
    if a.shape[-1] != b.shape[0] or max(len(a.shape), len(b.shape)) > 2:
        raise RefusalError(f"the shapes {a.shape} and {b.shape} do not fit together")
    if a.kind == b.kind == Kind.BOOL:
        raise RefusalError("NumPy's truth values are not numbers", "Write .astype(int).")
    n_left, shape = len(a.shape) - 1, a.shape[:-1] + b.shape[1:]
    if shape:  # Each entry is read many times.
        a, b = stored(context, (a, b))

    def entry(index: tuple[Any, ...]) -> Any:
        def term(k: tuple[Any, ...]) -> Any:
            x, y = element(context, a, index[:n_left] + k), element(context, b, k + index[n_left:])
            return arithmetic.binary(context, operator.mul, x, y)

        return caller.call(reduced, np.add, formula(caller, b.shape[:1], term))

    return formula(caller, shape, entry, a, b)


def of_vectors(count: int, definition: Any, caller: Caller, *given: Any, **named: Any) -> Any:
    check_arguments("this function", definition, *given, **named)
    vectors = [stored(caller.context, as_array(caller, each)) for each in given[:count]]
    if any(len(each.shape) > 1 for each in vectors):
        raise RefusalError("this compiles only for tables of one dimension")
    return caller.call(definition, *vectors, *given[count:], **named)


def where(caller: Caller, condition: Any, x: Any, y: Any, /) -> Any:
    context = caller.context

    def emit(holds: Any, *either: Any) -> Any:
        return select(truth(context, holds), *aligned(*(number(context, each) for each in either)))

    return elementwise(caller, emit, condition, x, y)


def clip(caller: Caller, a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if named:
        raise RefusalError("clip has no compiled form with these arguments")
    a = converted(caller, a) if low is None else caller.call(np.maximum, a, low)
    return a if high is None else caller.call(np.minimum, a, high)


def kind_named(dtype: Any) -> Kind | None:
    if dtype is None:
        return None
    if not isinstance(dtype, type | np.dtype | str) or np.dtype(dtype) not in DTYPES.values():
        raise RefusalError("dtype must be float, int or bool")
    return KINDS[np.dtype(dtype).kind]


def copied(caller: Caller, a: Any, /, dtype: Any = None) -> Any:
    return converted(caller, a, kind_named(dtype))


def as_array(caller: Caller, a: Any, /, dtype: Any = None) -> Any:
    if is_array(a) and kind_named(dtype) in (None, a.kind):
        return a
    return copied(caller, array_of(caller, a), dtype)


def full(caller: Caller, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    if not is_constant(shape):
        raise RefusalError(
            "a table's size must be known when the rule is compiled",
            "Take it from a table, as in len(me.strategy).",
        )
    zeros = caller.call(np.zeros, shape, dtype=bool)
    value = copied(caller, fill_value, dtype)
    return elementwise(caller, lambda _, x: x, zeros, value)


def full_like(caller: Caller, a: Any, fill_value: Any, dtype: Any = None) -> Any:
    model = as_array(caller, a)
    dtype = DTYPES[model.kind] if dtype is None else dtype
    if isinstance(fill_value, Formula | Table) or not is_constant(fill_value):
        return full(caller, model.shape, fill_value, dtype)
    return caller.call(np.full, model.shape, fill_value, dtype)


def filled(value: int, caller: Caller, shape: Any, dtype: Any = float) -> Any:
    return caller.call(np.full, shape, value, dtype)


def filled_like(value: int, caller: Caller, a: Any, dtype: Any = None) -> Any:
    return full_like(caller, a, value, dtype)


def fill(caller: Caller, table: Any, value: Any) -> None:
    arrays.assign(caller, table, number(caller.context, value))


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: partial(reduction, how) for function, how in REDUCTIONS.items()},
    **{function: partial(of_vectors, *how) for function, how in OF_VECTORS.items()},
    np.cumsum: partial(accumulation, np.add),
    np.cumprod: partial(accumulation, np.multiply),
    np.dot: product,
    np.matmul: product,
    np.transpose: transposed,
    np.where: where,
    np.clip: clip,
    np.array: copied,
    np.copy: lambda caller, a: copied(caller, a),
    np.asarray: as_array,
    np.full: full,
    np.full_like: full_like,
    **dict.fromkeys([np.zeros, np.empty], partial(filled, 0)),
    **dict.fromkeys([np.zeros_like, np.empty_like], partial(filled_like, 0)),
    np.ones: partial(filled, 1),
    np.ones_like: partial(filled_like, 1),
    np.ndarray.astype: copied,
    np.ndarray.flatten: flattened,
    np.ndarray.fill: fill,
}
# An array's methods, each as the function that takes the array first.
METHODS = {f.__name__: f for f in FUNCTIONS if hasattr(np.ndarray, f.__name__)}
