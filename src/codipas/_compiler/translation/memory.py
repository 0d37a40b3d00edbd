"""Where tables are kept, and how one entry is read or written.

A table of `me` lies in the group, and a local table on the stack; both have a row of lanes for each
entry. A constant array lies in the module, with one number for each entry. All hold floats.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from codipas._compiler.lanes import WIDTH
from codipas._compiler.machine_code import has
from codipas._compiler.numba_internals import constant_data, element_at, load_from, store_to

from .context import (
    DOUBLE,
    INT32,
    INT64,
    Context,
    Kind,
    List,
    Number,
    RefusalError,
    cast,
    changed,
    compare,
    intrinsic,
    is_number,
    lane_by_lane,
    lanes_of,
    select,
    shape_of,
)

# The stack of a thread may be as small as a megabyte, and this many rows take 750 kB of it.
MOST_LOCAL_ENTRIES = 12_000
KINDS = {"b": Kind.BOOL, "i": Kind.WHOLE, "u": Kind.WHOLE, "f": Kind.REAL}
DTYPES = {Kind.BOOL: np.dtype(bool), Kind.WHOLE: np.dtype(np.int64), Kind.REAL: np.dtype(float)}


@dataclass(frozen=True)
class TableType:
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    kind: Kind
    role: str = "array"  # or "total", "list" or "constant", none of which a rule can change


class Table(NamedTuple):
    """A table, or a view of one. With an empty shape it is one entry."""

    memory: Number  # the address of row 0
    first: Any  # the row of its first entry
    type: TableType

    @property
    def shape(self) -> tuple[int, ...]:
        return self.type.shape

    @property
    def kind(self) -> Kind:
        return self.type.kind

    def view(self, first: Any, shape: Any = (), strides: Any = ()) -> "Table":
        part = TableType(tuple(shape), tuple(strides), self.kind, self.type.role)
        return Table(self.memory, first, part)

    def entry(self, index: tuple[Any, ...]) -> "Table":
        steps = (i * stride for i, stride in zip(index, self.type.strides, strict=True))
        return self.view(sum(steps, self.first))


@dataclass(frozen=True, eq=False)
class ConstantAddress(Number):
    entries: Any = None  # a flat array
    step: int | None = None  # what each entry adds to the last, if that is one whole number


def packed(shape: tuple[int, ...], kind: Kind, role: str = "array") -> TableType:
    """Return the type of a table whose entries follow one another, row by row."""
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return TableType(shape, strides, kind, role)


def constant(context: Context, array: Any, maker: Any = None) -> Table:
    """Return a table that holds the array. `maker` is the key of the call that made it, if any."""
    entries = array.ravel()
    name = maker, entries.dtype, entries.tobytes()
    if name not in context.constants:
        address = constant_data(context.builder, entries.astype(np.float64).tobytes())
        owners = frozenset() if maker is None else frozenset([maker])
        context.constants[name] = ConstantAddress(
            context.builder, Kind.INT, address, owners, entries, step_of(entries)
        )
    kind = KINDS[entries.dtype.kind]
    return Table(context.constants[name], 0, packed(array.shape, kind, "constant"))


def step_of(entries: Any) -> int | None:
    """Find the step of an array such as `np.zeros` or `np.arange` makes, which needs no reading."""
    if entries.tobytes() == entries[:1].tobytes() * len(entries):
        return 0
    steps = set(np.diff(entries).tolist()) if entries.dtype == np.int64 else set()
    return steps.pop() if len(steps) == 1 else None


def with_tables(context: Context, value: Any) -> Any:
    """Turn each array in a value from outside the rule into a constant table."""
    if type(value) in (tuple, List):
        return type(value)(with_tables(context, each) for each in value)
    return constant(context, value) if isinstance(value, np.ndarray) else value


def is_constant(value: Any) -> bool:
    if isinstance(value, Table):
        return isinstance(value.memory, ConstantAddress) and not isinstance(value.first, Number)
    if type(value) in (tuple, List):
        return all(map(is_constant, value))
    return not isinstance(value, Number) and (
        is_number(value) or isinstance(value, type | np.dtype | None)
    )


def with_arrays(value: Any) -> Any:
    """Undo `with_tables`. The arrays are read-only, as a change would not reach the rule's own."""
    if type(value) in (tuple, List):
        return (list if isinstance(value, List) else tuple)(map(with_arrays, value))
    if not isinstance(value, Table):
        return value
    memory: Any = value.memory
    array = memory.entries[value.entry(tuple(np.indices(value.shape))).first]
    array.flags.writeable = False
    return array


def make_local(context: Context, *tables: Table) -> None:
    """Start again if the rule made one of these as a constant, and this time give it memory."""
    for table in tables:
        if table.type.role == "constant":
            for maker in table.memory.owners:
                context.revise(maker, "local")


def tables_in(value: Any) -> Iterator[Table]:
    if isinstance(value, Table):
        yield value
    elif isinstance(value, tuple):
        for each in value:
            yield from tables_in(each)
    elif isinstance(value, FunctionType):
        yield from tables_in(getattr(value, "captured", ()))


def may_overlap(a: Table, b: Table) -> bool:
    return bool(a.memory.owners & b.memory.owners)


def allocate(context: Context, key: Any, layout: TableType) -> Table:
    """Return a new local table, whose entries are not yet set.

    In a loop, a variable may still hold the table that this line made in an earlier turn. So there
    is one more space than there are such variables, and the table takes one that none of them has.
    """
    values = tuple(each.value for frame in context.frames for each in frame.variables.values())
    held = dict.fromkeys(t.memory for t in tables_in(values) if key in t.memory.owners)
    size = math.prod(layout.shape)
    context.local_entries += size * (len(held) + 1)
    if context.local_entries > MOST_LOCAL_ENTRIES:
        raise RefusalError(
            f"the rule's local tables have more than {MOST_LOCAL_ENTRIES:,} entries in all",
            "Add a table in `variables`, and assign to that.",
        )
    builder = context.builder
    chosen, *others = (
        Number(builder, Kind.INT, context.loops[-1].local_rows(size), frozenset([key]))
        for _ in range(len(held) + 1)
    )
    for space in others:
        is_taken: Any = False
        for memory in held:
            is_taken |= compare("==", memory, space)
        chosen = select(is_taken, chosen, space)
    return Table(chosen, 0, layout)


def from_row_zero(context: Context, table: Table) -> Table:
    """Return the same table, with its first row moved into its address if all lanes share that.

    Tables that are read at one index then share the work of finding each lane's place.
    """
    if table.type.role == "constant" or lanes_of(table.first):
        return table
    builder, memory = context.builder, table.memory
    start = element_at(builder, memory.value, places_of(context, table).value, DOUBLE)
    address = Number(builder, Kind.INT, builder.ptrtoint(start, INT64), memory.owners)
    return Table(address, 0, table.type)


def places_of(context: Context, entry: Table) -> Number:
    """Return how many floats come before the entry: one number, or one for each lane."""
    if entry.type.role == "constant":
        return context.lift(entry.first, Kind.INT)
    places: Any = context.lift(entry.first * WIDTH, Kind.INT)
    if lanes_of(places):
        lane = shape_of(Kind.INT, context.width)(list(range(context.width)))
        places += Number(context.builder, Kind.INT, lane)
    return places  # type: ignore[no-any-return]


def load(context: Context, entry: Table) -> Any:
    builder, memory = context.builder, entry.memory
    if isinstance(memory, ConstantAddress) and (memory.step == 0 or is_constant(entry)):
        return memory.entries[0 if memory.step == 0 else entry.first]
    if isinstance(memory, ConstantAddress) and memory.step is not None:
        return context.lift(entry.first * memory.step, Kind.WHOLE) + int(memory.entries[0])  # type: ignore[operator]

    def read(place: Any, lanes: int = 0) -> Any:
        address = element_at(builder, memory.value, place, DOUBLE)
        return load_from(builder, address, shape_of(Kind.REAL, lanes))

    places = places_of(context, entry)
    if lanes_of(places) or entry.type.role == "constant":
        value = lane_by_lane(read, places)
    else:
        value = Number(builder, Kind.REAL, read(places.value, context.width))
    if entry.kind == Kind.BOOL:
        return compare("!=", value, 0)
    if entry.kind < Kind.FLOAT:
        return changed("fptosi", value, entry.kind)
    return Number(builder, entry.kind, value.value)


def store(context: Context, entry: Table, value: Any) -> None:
    builder, memory = context.builder, entry.memory.value
    lanes = cast(builder, value, Kind.REAL, context.width)
    if has("avx2") and not has("avx512f") and getattr(lanes.value, "opname", "") == "select":
        # LLVM would store just the lanes that change, which is several times slower on AMD's.
        lanes = intrinsic("arithmetic.fence")(lanes)
    places = places_of(context, entry)
    if not lanes_of(places):
        store_to(builder, element_at(builder, memory, places.value, DOUBLE), lanes.value)
        return
    for lane in map(INT32, range(context.width)):
        address = element_at(builder, memory, builder.extract_element(places.value, lane), DOUBLE)
        store_to(builder, address, builder.extract_element(lanes.value, lane))
