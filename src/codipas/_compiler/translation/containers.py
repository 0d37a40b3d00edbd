"""Tables, tuples, ranges and records: reading them, writing them and looping over them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from codipas._compiler.language import lacking

from .arithmetic import number, truth
from .arrays import Formula, assign, element, formula, operand, prepared, remade, shape_of
from .context import (
    Caller,
    Context,
    Kind,
    List,
    Number,
    RefusalError,
    RunsPartError,
    compare,
    identical,
    instruction,
    is_number,
    lanes_of,
    owners_of,
    select,
)
from .memory import Table, TableType, from_row_zero, load, make_local, store, with_tables

OUT_OF_RANGE = "an index is out of range"
# Up to this length, passing over every row beats fetching each lane's own.
SHORT = 4
USE_WHERE = "Write np.where(condition, if_true, if_false)."
MASKED = "the entries that this picks depend on the data", USE_WHERE


class Range(NamedTuple):
    start: Any
    step: Any
    length: Any


class Zipped(NamedTuple):
    parts: tuple[Any, ...]
    length: Any


@dataclass(frozen=True, eq=False)
class Counter(Number):
    """The variable of a loop over a constant range. As an index, it may need no check."""

    span: range = range(0)


@dataclass(frozen=True, eq=False)
class Record:
    """A record is `me` or `turn`."""

    name: str
    fields: dict[str, Any]
    items: tuple[Any, ...] = ()

    def get(self, name: str) -> Any:
        if name in self.fields:
            return self.fields[name]
        raise RefusalError(*lacking(self.name, name, self.fields))


def is_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and not isinstance(value, Table | Range | Zipped)


def position(context: Context, index: Any, length: int) -> Any:
    """Read an index as Python does. One that is out of range stops its run, and becomes 0."""
    if number(context, index).kind >= Kind.FLOAT:
        raise RefusalError(
            "an index must be a whole number",
            "Write int(...) or //. A table holds floats, unless it starts as an array of dtype=int "
            "or, for a mask, of dtype=bool.",
        )
    if not isinstance(index, Number):
        context.fault(not -length <= index < length, OUT_OF_RANGE)
        return int(index) % length
    is_inside = isinstance(index, Counter) and all(
        0 <= end < length for end in (*index.span[:1], *index.span[-1:])
    )
    index = context.lift(index, Kind.INT)
    if is_inside or not context.checked:
        return index
    index = select(index < 0, index + length, index)
    outside = (index < 0) | compare(">=", index, length)
    context.fault(outside, OUT_OF_RANGE)
    return select(outside, 0, index)


def part(span: slice, length: int) -> range:
    if not all(
        isinstance(end, int | np.integer | None) for end in (span.start, span.stop, span.step)
    ):
        raise RefusalError("a slice needs constant ends", "Loop over a range instead.")
    if span.step == 0 or not range(length)[span]:
        raise RefusalError("this slice is empty")
    return range(length)[span]


def locate(context: Context, table: Table, index: Any) -> tuple[Table, list[tuple[Any, Table]]]:
    """Return the part of a table that an index names.

    For one entry of a short table that differs between lanes, the list has each entry of the table
    with the lanes that mean it.
    """
    indexes = list(index) if is_tuple(index) else [index]
    n_left = len(table.shape) - sum(each is not None and each is not ... for each in indexes)
    if n_left < 0:
        raise RefusalError("this table has too few dimensions", "Give it two in `variables`.")
    at = next((i for i, each in enumerate(indexes) if each is ...), len(indexes))
    indexes[at : at + 1] = [slice(None)] * n_left
    if len(table.shape) == len(indexes) == 1 and lanes_of(indexes[0]):
        table = from_row_zero(context, table)
    axes = zip(table.shape, table.type.strides, strict=True)
    first, candidates = table.first, []
    shape: list[int] = []
    strides: list[int] = []
    for each in indexes:
        length, stride = (1, 0) if each is None else next(axes)
        if isinstance(each, slice | None):
            span = part(each or slice(None), length)
            first = first + span.start * stride
            shape, strides = [*shape, len(span)], [*strides, span.step * stride]
            continue
        if number(context, each).kind == Kind.BOOL and not is_python_like(table):
            raise RefusalError("NumPy takes True and False as masks here", "Write int(...).")
        each = position(context, each, length)
        if lanes_of(each) and len(table.shape) == 1 and length <= SHORT and not lanes_of(first):
            candidates = [(compare("==", each, i), table.entry((i,))) for i in range(length)]
            if length == 2:  # One comparison will do.
                candidates[0] = ~candidates[1][0], candidates[0][1]
        first = first + each * stride
    return table.view(first, shape, strides), candidates


def is_python_like(table: Table | Formula) -> bool:
    """Say whether it is a list or a table of `me`, in which True is 1 as it is in Python."""
    if isinstance(table, Formula):
        return False
    owners = table.memory.owners
    return table.type.role == "list" or {type(owner) for owner in owners} == {str}


def get_item(context: Context, container: Any, index: Any) -> Any:
    if isinstance(container, Formula):  # Only our own loops index one, and they stay in range.
        return element(context, container, (index,))
    if isinstance(container, Table):
        found, candidates = locate(context, container, index)
        if found.shape:
            return found
        value = load(context, candidates[0][1] if candidates else found)
        for meant, entry in candidates[1:]:
            value = select(meant, load(context, entry), value)
        return value
    if isinstance(container, dict) and isinstance(index, str | int):
        return with_tables(context, context.readings.take(lambda: container[index]))
    items = container.items if isinstance(container, Record) else container
    if not is_tuple(items) or not items:
        raise RefusalError("this cannot be indexed", "Index a table, a tuple or a constant list.")
    if isinstance(index, slice):
        kind = List if isinstance(items, List) else tuple
        return kind(items[i] for i in part(index, len(items)))
    index = position(context, index, len(items))
    if not isinstance(index, Number):
        return items[index]
    value = items[0]
    for i in range(1, len(items)):
        value = choose(context, compare("==", index, i), items[i], value)
    return value


def subscript(caller: Caller, container: Any, index: Any) -> Any:
    """Return `container[index]`, where the index may also be a table of indexes."""
    context = caller.context
    if not isinstance(container, Table) or not isinstance(index, Table | List):
        return get_item(context, container, index)
    indexes = operand(caller, index)
    if not shape_of(indexes) or indexes.kind == Kind.BOOL:
        raise RefusalError(*MASKED)
    n = len(indexes.shape)

    def entry(at: tuple[Any, ...]) -> Any:
        return get_item(context, container, (element(context, indexes, at[:n]), *at[n:]))

    return formula(caller, indexes.shape + container.shape[1:], entry, container, indexes)


def set_item(caller: Caller, table: Any, index: Any, value: Any, is_written: bool) -> None:
    """Do `table[index] = value`. With `is_written`, the value is that part, changed in place."""
    context, value = caller.context, prepared(caller, table, value)
    if isinstance(index, Table | List):
        mask = operand(caller, index)
        if mask.kind != Kind.BOOL or mask.shape != table.shape or not is_number(value):
            raise RefusalError(*MASKED)
        return assign(caller, table, caller.call(np.where, mask, value, table))
    found, candidates = locate(context, table, index)
    if found.shape:
        return None if is_written else assign(caller, found, value)
    value = number(context, value)
    for meant, entry in candidates:
        store(context, entry, select(meant, value, load(context, entry)))
    if not candidates:
        store(context, found, value)


def choose(context: Context, condition: Any, if_true: Any, if_false: Any) -> Any:
    condition = truth(context, condition)
    if not isinstance(condition, Number) or alike(if_true, if_false):
        return if_true if condition else if_false
    if is_number(if_true) and is_number(if_false):
        return select(condition, number(context, if_true), number(context, if_false))
    if not congruent(context, if_true, if_false):
        raise RefusalError("this chooses between things of different kinds or shapes", USE_WHERE)
    pairs = list(zip(if_true, if_false, strict=True))
    if not isinstance(if_true, Table):
        return remade(if_true, [choose(context, condition, a, b) for a, b in pairs])
    a, b = pairs[0]
    if a.value is b.value:
        memory = Number(context.builder, Kind.INT, a.value, owners_of(a, b))
    elif lanes_of(condition):  # A table's address is one number, for all lanes.
        raise RunsPartError
    else:
        memory = select(condition, a, b)
    return Table(memory, choose(context, condition, *pairs[1]), if_true.type)


def alike(a: Any, b: Any) -> bool:
    return identical(a, b) or (isinstance(a, TableType) and a == b)


def congruent(context: Context, a: Any, b: Any) -> bool:
    """Say whether two values have the same parts, so that one variable can stand for both."""
    if isinstance(a, Table) and isinstance(b, Table) and a.type != b.type:
        make_local(context, a, b)
        return False
    if {type(a), type(b)} == {tuple, List}:
        return len(a) == len(b)
    return isinstance(a, tuple) and type(a) is type(b) and len(a) == len(b)


def sequence(value: Any) -> Any:
    if isinstance(value, range):
        return Range(value.start, value.step, len(value))
    items = value.items if isinstance(value, Record) else value
    if not isinstance(items, tuple | Formula) or (isinstance(value, Record) and not items):
        raise RefusalError("this has no length", "Loop over a range, a table or a tuple.")
    return items


def length_of(items: Any) -> Any:
    if isinstance(items, Table | Formula):
        return items.shape[0]
    return items.length if isinstance(items, Range | Zipped) else len(items)


def nth(context: Context, items: Any, n: Any) -> Any:
    if isinstance(items, Range):
        (start, step, length), item = items, items.start + items.step * n
        if isinstance(item, Number) and {type(start), type(step), type(length)} == {int}:
            span = range(start, start + step * length, step)
            return Counter(item.builder, item.kind, item.value, span=span)
        return item
    if isinstance(items, Zipped):
        return tuple(nth(context, each, n) for each in items.parts)
    return get_item(context, items, n) if length_of(items) else 0


def range_of(context: Context, *given: Any) -> Range:
    if not 1 <= len(given) <= 3 or any(number(context, x).kind >= Kind.FLOAT for x in given):
        raise RefusalError("range needs one to three whole numbers", "Write int(...) or //.")
    start, stop, step = (*given, 1)[:3] if len(given) > 1 else (0, given[0], 1)
    if isinstance(step, Number) or not step:
        raise RefusalError("range needs a constant step, other than 0", "Use `while`.")
    if not isinstance(start, Number) and not isinstance(stop, Number):
        return Range(start, step, len(range(start, stop, step)))
    count = instruction("sdiv", "", stop - start + (step - 1 if step > 0 else step + 1), step)
    return Range(start, step, select(count < 0, 0, count))
