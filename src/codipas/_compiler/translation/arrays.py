"""Operations on whole tables, lowered to loops over the operations on single numbers.

An operation gives a `Formula`, which says how to work out any one entry and writes no instructions
yet. Formulas nest, so a whole line of NumPy becomes one loop when its result is stored or summed.
`expressions.Scope` stores a formula before anything that it reads can change.
"""

import operator
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from codipas._compiler.language import TRUNCATION

from . import arithmetic
from .arithmetic import number, truth
from .context import (
    MOST_UNROLLED,
    Caller,
    Context,
    Kind,
    List,
    RefusalError,
    as_numpy,
    compare,
    floor,
    identical,
    is_number,
    kind_of,
    widest,
)
from .memory import (
    DTYPES,
    ConstantAddress,
    Table,
    allocate,
    constant,
    is_constant,
    load,
    make_local,
    may_overlap,
    packed,
    store,
    with_arrays,
)
from .passes import independent_turns

READ_ONLY = {
    "total": ("results are made from this table", "Keep your own in `variables`."),
    "list": ("a list cannot be changed", "Make it an array, with np.array or np.zeros."),
    "constant": ("this array is read-only", "Change a .copy(), or add a table in `variables`."),
}
LOGICAL = {operator.add: operator.or_, operator.mul: operator.and_}
BITWISE = operator.and_, operator.or_, operator.xor


@dataclass(frozen=True, eq=False)
class Formula:
    """A new array that has not been worked out yet."""

    key: Any
    shape: tuple[int, ...]
    kind: Kind
    entry: Callable[[tuple[Any, ...]], Any]
    in_step: tuple[Table, ...]  # the tables that each entry reads at its own index
    elsewhere: tuple[Table, ...]  # those that it reads at other indexes


def is_array(value: Any) -> bool:
    """Say whether the value is a NumPy array to the rule. A list is not."""
    return isinstance(value, Formula) or (isinstance(value, Table) and value.type.role != "list")


def shape_of(value: Any) -> tuple[int, ...]:
    return value.shape if isinstance(value, Table | Formula) else ()


def entry_kind(value: Any) -> Kind:
    return value.kind if isinstance(value, Table | Formula) else kind_of(value)


def element(context: Context, value: Any, index: tuple[Any, ...]) -> Any:
    """Return the entry at an index, of the value as NumPy would broadcast it."""
    if not (shape := shape_of(value)):
        return value
    own = tuple(i if n > 1 else 0 for i, n in zip(index[-len(shape) :], shape, strict=True))
    found = value.entry(own) if isinstance(value, Formula) else load(context, value.entry(own))
    return as_numpy(number(context, found))


def formula(caller: Caller, shape: Any, entry: Any, *sources: Any, in_step: bool = False) -> Any:
    """Return the array whose entries `entry` works out from `sources`, or with no shape, a number.

    With `in_step`, it reads a source of its own shape only at the index that it is given.
    """
    context, builder = caller.context, caller.context.builder
    if not shape:
        return as_numpy(number(context, entry(())))
    same: list[Table] = []
    others: list[Table] = []
    for source in sources:
        tables = same if in_step and shape_of(source) == shape else others
        if isinstance(source, Formula):
            tables += source.in_step
            others += source.elsewhere
        elif isinstance(source, Table):
            tables.append(source)
    # A trial entry gives the kind, or a refusal at this line. Its instructions are dropped.
    block, n_blocks = builder.block, len(builder.function.blocks)
    builder.position_at_end(builder.append_basic_block())
    kind = as_numpy(number(context, entry((context.lift(0, Kind.INT),) * len(shape)))).kind
    del builder.function.blocks[n_blocks:]
    builder.position_at_end(block)
    return Formula(caller.key, shape, kind, entry, tuple(same), tuple(others))


def operand(caller: Caller, value: Any) -> Any:
    """Return a number, a table or a formula. A tuple or a list becomes an array."""
    context = caller.context
    if isinstance(value, Table) and isinstance(value.memory, ConstantAddress):
        if (dtype := value.memory.entries.dtype) not in DTYPES.values():
            raise RefusalError(f"an array of {dtype} has no compiled form", "Use float or int.")
    elif type(value) in (tuple, List) and value:
        parts = [operand(caller, each) for each in value]
        if len(set(map(shape_of, parts))) > 1:
            raise RefusalError("the rows of this list have different lengths")
        kind = as_numpy(context.lift(0, widest(*map(entry_kind, parts)))).kind
        value = allocate(context, caller.key, packed((len(parts), *shape_of(parts[0])), kind))
        for i, part in enumerate(parts):
            fill(context, row_of(value, i), part)
    elif not isinstance(value, Table | Formula):
        number(context, value)
    return value


def row_of(table: Table, i: Any) -> Table:
    stride, *strides = table.type.strides
    return table.view(table.first + i * stride, table.shape[1:], strides)


def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = " and ".join(str(shape) for shape in shapes if shape)
        raise RefusalError(f"the shapes {listed} do not fit together") from None


def elementwise(caller: Caller, emit: Callable[..., Any], *given: Any) -> Any:
    """Apply `emit`, an operation on single numbers, to arrays and numbers that broadcast."""
    context, operands = caller.context, [operand(caller, each) for each in given]
    shape = broadcast(*map(shape_of, operands))
    # A formula that is broadcast would be worked out many times over.
    operands = [x if shape_of(x) == shape else stored(context, x) for x in operands]

    def entry(index: tuple[Any, ...]) -> Any:
        return emit(*(element(context, each, index) for each in operands))

    return formula(caller, shape, entry, *operands, in_step=True)


def converted(caller: Caller, value: Any, kind: Kind | None = None) -> Any:
    """Return a copy, as `astype` makes one."""

    def emit(x: Any) -> Any:
        x = number(caller.context, x)
        if kind == Kind.BOOL:
            return truth(caller.context, x)
        if kind == Kind.WHOLE:
            return arithmetic.whole_number(caller.context, "trunc", x)
        return caller.context.lift(x, kind or x.kind)

    return elementwise(caller, emit, value)


def worked_out(function: Any, caller: Caller, /, *given: Any, **named: Any) -> Any:
    """Call a function on constants. A new array stays a constant unless the rule changes it."""
    context = caller.context
    if getattr(function, "__module__", None) != "math":
        context.note_numpy()
    named = {name: with_arrays(value) for name, value in named.items()}
    call = partial(function, *map(with_arrays, given), **named)

    def taken(value: Any) -> Any:
        if type(value) in (tuple, List):
            return type(value)(map(taken, value))
        if not isinstance(value, np.ndarray):
            return value
        table = constant(context, value, caller.key if value.flags.writeable else None)
        return converted(caller, table) if caller.key in context.revisions else table

    with np.errstate(all="ignore"):
        result = taken(context.readings.take(call))
    return result if isinstance(result, Formula) else stored(context, result)


def binary(caller: Caller, function: Any, a: Any, b: Any) -> Any:
    context = caller.context
    if function is operator.mul and type(a) in (tuple, List) and type(b) is int:
        return type(a)(a * b)
    if function in (operator.is_, operator.is_not) or not (is_array(a) or is_array(b)):
        return arithmetic.binary(context, function, a, b)
    if is_constant(a) and is_constant(b):
        return worked_out(function, caller, a, b)

    def emit(x: Any, y: Any) -> Any:
        kind = widest(kind_of(x), kind_of(y))
        if function.__name__ in arithmetic.COMPARISONS or function in BITWISE:
            return arithmetic.binary(context, function, x, y)
        if kind == Kind.BOOL and function in LOGICAL:
            return arithmetic.binary(context, LOGICAL[function], x, y)
        if kind == Kind.BOOL and function is not operator.truediv:
            raise RefusalError("NumPy's truth values are not numbers", "Write .astype(int).")
        x = context.lift(number(context, x), widest(Kind.WHOLE, kind))
        return arithmetic.binary(context, function, x, y)

    return elementwise(caller, emit, a, b)


def unary(caller: Caller, function: Any, a: Any) -> Any:
    context = caller.context
    if function is operator.not_ or not is_array(a):
        return arithmetic.unary(context, function, a)
    if is_constant(a):
        return worked_out(function, caller, a)
    if a.kind == Kind.BOOL and function is not operator.invert:
        raise RefusalError("NumPy's truth values are not numbers", "Write .astype(int).")
    on_entries = operator.not_ if a.kind == Kind.BOOL else function
    return elementwise(caller, partial(arithmetic.unary, context, on_entries), a)


def fill(context: Context, table: Table, value: Any) -> None:
    """Write each entry in turn. This is the one loop that every formula ends in."""
    index: tuple[Any, ...] = ()
    with ExitStack() as loops:
        for n in table.shape:
            # A third pass would often hold nothing but the store.
            loop = independent_turns(context, n, most_passes=2 if n > MOST_UNROLLED else 1)
            index += (loops.enter_context(loop).index,)
        store(context, table.entry(index), element(context, value, index))


def stored(context: Context, value: Any) -> Any:
    """Return the value, with each formula in it worked out into a local table."""
    if isinstance(value, Formula):
        table = allocate(context, value.key, packed(value.shape, value.kind))
        fill(context, table, value)
        return table
    if isinstance(value, tuple) and any(isinstance(each, Formula) for each in value):
        return remade(value, [stored(context, each) for each in value])
    return value


def remade(model: tuple[Any, ...], parts: list[Any]) -> Any:
    return getattr(type(model), "_make", type(model))(parts)


def prepared(caller: Caller, table: Any, value: Any) -> Any:
    """Return the value as it is to be written into the table, or refuse the write."""
    context = caller.context
    if not isinstance(table, Table):
        raise RefusalError(*READ_ONLY["list"])
    make_local(context, table)
    if table.type.role in READ_ONLY:
        raise RefusalError(*READ_ONLY[table.type.role])
    value = operand(caller, value)
    if table.kind < Kind.FLOAT <= entry_kind(value):
        if any(isinstance(owner, str) for owner in table.memory.owners):  # It is a table of `me`.
            value = elementwise(caller, partial(convert_to_integer, context), value)
        elif table.kind == Kind.WHOLE:
            raise RefusalError(
                "this table holds whole numbers, so NumPy would drop the fraction",
                "Make the table with dtype=float, or write int(...).",
            )
    return converted(caller, value, Kind.BOOL) if table.kind == Kind.BOOL else value


def convert_to_integer(context: Context, value: Any) -> Any:
    """Convert a float, and stop the runs in which it is not an integer."""
    value = number(context, value)
    context.fault(compare("!=", floor(value), value), TRUNCATION)
    return arithmetic.whole_number(context, "trunc", value)


def assign(caller: Caller, table: Table, value: Any) -> None:
    """Do `table[...] = value`, as if all of the value were worked out before the first write."""
    context, value = caller.context, prepared(caller, table, value)
    if broadcast(table.shape, shape_of(value)) != table.shape:
        raise RefusalError(f"the shape {shape_of(value)} does not fit into {table.shape}")
    if not is_number(value):
        value = converted(caller, value)
        hazards = [each for each in value.in_step if not is_same_view(each, table)]
        if any(may_overlap(each, table) for each in (*hazards, *value.elsewhere)):
            value = stored(context, value)
    fill(context, table, value)


def is_same_view(a: Table, b: Table) -> bool:
    return a.memory is b.memory and identical(a.first, b.first) and a.type == b.type
