"""Gives Numba the vector types of `lanes`, their operators, and unchecked access to memory.

Vectors are explicit LLVM types, so no rule depends on a loop vectoriser's verdict, and one run
takes the same instructions as eight. LLVM splits them to fit the processor's registers.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

from . import lanes
from .lanes import WIDTH, Lanes, Table
from .machine_code import has, word_as_fraction, words_as_floats
from .numba_internals import as_pointer, call_named, element_at, load_from, pointer_type, store_to

# Nothing compiled here allocates, and counting references to arrays would cost more than a round.
BARE = {"error_model": "numpy", "_nrt": False}
INLINED = BARE | {"forceinline": True, "no_cpython_wrapper": True}


class Vector(types.Type):  # type: ignore[misc]
    """A vector holds truth values, unsigned words or floats. Mixing two gives the later kind."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        super().__init__(f"{('Mask', 'Word', 'Float')[rank]}Lanes")

    def unify(self, context: Any, other: Any) -> Any:
        return widest(self, other)


MASK, WORD, FLOAT = VECTORS = Vector(0), Vector(1), Vector(2)
SCALARS = types.boolean, types.int64, types.float64
INT, DOUBLE = ir.IntType(64), ir.DoubleType()
MASKS, WORDS, FLOATS = SHAPES = [ir.VectorType(e, WIDTH) for e in (ir.IntType(1), INT, DOUBLE)]
PRIMITIVES: set[Any] = set()
ANY_NUMBER = (Vector, types.Number, types.Boolean)

register_model(Vector)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, SHAPES[kind.rank])
)


def widest(*kinds: Any) -> Any:
    """Return the vector type that holds every one of `kinds`, or None if one is not a number."""
    families = types.Boolean, types.Integer, types.Float
    ranks = [
        kind.rank
        if isinstance(kind, Vector)
        else next((rank for rank, family in enumerate(families) if isinstance(kind, family)), 3)
        for kind in kinds
    ]
    return (*VECTORS, None)[max(ranks)]


def widen(context: Any, builder: Any, source: Any, target: Vector, value: Any) -> Any:
    shape = SHAPES[target.rank]
    if not isinstance(source, Vector):
        scalar = context.cast(builder, value, source, SCALARS[target.rank])
        first = builder.insert_element(shape(None), scalar, INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
    if source == MASK and target != MASK:
        return builder.select(value, shape([shape.element(1)] * WIDTH), shape(None))
    return value if source == target else words_as_floats(builder, value)


for family in ANY_NUMBER:
    lower_cast(family, Vector)(widen)


def register(
    function: Any, typer: Callable[..., Any], emit: Callable[..., Any], *forms: Any
) -> None:
    """Give `function` a compiled form for each tuple of argument families in `forms`.

    `typer` maps the arguments' types to the result's type followed by the types to cast them to,
    or to None. `emit` takes an LLVM builder and the cast arguments, and returns the result.
    """

    def result_type(*kinds: Any) -> Any:
        if any(len(form) == len(kinds) and all(map(isinstance, kinds, form)) for form in forms):
            return (typer(*kinds) or [None])[0]
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        casts = zip(values, signature.args, typer(*signature.args)[1:], strict=True)
        result = emit(builder, *(context.cast(builder, *cast) for cast in casts))
        return context.get_dummy_value() if signature.return_type == types.none else result

    # Numba binds arguments to a typer's named parameters, so it needs one of the right arity.
    typers = (
        lambda a: result_type(a),
        lambda a, b: result_type(a, b),
        lambda a, b, c: result_type(a, b, c),
    )
    PRIMITIVES.add(function)
    type_callable(function)(lambda context: typers[len(forms[0]) - 1])
    for form in forms:
        lower_builtin(function, *form)(lower)


def native(name: str) -> Callable[..., Any]:
    """Emit a call of one of LLVM's own functions, on floats or on vectors of them."""

    def emit(builder: Any, *values: Any) -> Any:
        shape = values[0].type
        symbol = f"llvm.{name}.{f'v{WIDTH}' if shape == FLOATS else ''}f64"
        return call_named(builder, symbol, shape, values)

    return emit


def compare(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if a.type != FLOATS:
            return builder.icmp_unsigned(symbol, a, b)
        return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, a, b)

    return emit


def instruction(on_words: str, on_floats: str = "") -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, on_floats if a.type == FLOATS else on_words)(a, b)


def extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(compare(symbol)(builder, a, b), a, b)


def emit_anywhere(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def arithmetic(*kinds: Any) -> Any:
    return [widest(WORD, *kinds)] * (len(kinds) + 1)


def bitwise(*kinds: Any) -> Any:
    return None if widest(*kinds) == FLOAT else [widest(*kinds)] * 3


def floating(*kinds: Any) -> Any:
    """Type a function of floats. It works on vectors if any argument is one."""
    return [FLOAT if any(kind in VECTORS for kind in kinds) else types.float64] * (len(kinds) + 1)


def fixed(*signature: Any) -> Callable[..., Any]:
    return lambda *kinds: signature


PAIRS = [(a, b) for a in ANY_NUMBER for b in ANY_NUMBER if Vector in (a, b)]
TRIPLES = [(a, b, c) for a in ANY_NUMBER for b in ANY_NUMBER for c in ANY_NUMBER]
SINGLES = [(family,) for family in ANY_NUMBER]

for name, typer, emit in [
    ("add", arithmetic, instruction("add", "fadd")),
    ("sub", arithmetic, instruction("sub", "fsub")),
    ("mul", arithmetic, instruction("mul", "fmul")),
    ("truediv", floating, instruction("", "fdiv")),
    ("and", bitwise, instruction("and_")),
    ("or", bitwise, instruction("or_")),
    ("xor", bitwise, instruction("xor")),
    ("lshift", bitwise, instruction("shl")),
    ("rshift", bitwise, instruction("lshr")),
]:
    register(getattr(operator, f"__{name}__"), typer, emit, *PAIRS)
    register(getattr(operator, f"__i{name}__"), typer, emit, *PAIRS)

for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    register(
        getattr(operator, name), lambda a, b: [MASK, *[widest(a, b)] * 2], compare(symbol), *PAIRS
    )

register(min, arithmetic, extreme("<"), *PAIRS)
register(max, arithmetic, extreme(">"), *PAIRS)
register(abs, floating, native("fabs"), (Vector,))
register(operator.neg, floating, lambda builder, x: builder.fneg(x), (Vector,))
register(lanes.sqrt, floating, native("sqrt"), *SINGLES)
register(lanes.fma, floating, native("fma"), *TRIPLES)
register(lanes.fraction, fixed(FLOAT, WORD), word_as_fraction, *SINGLES)
register(lanes.to_bits, fixed(WORD, FLOAT), lambda builder, x: builder.bitcast(x, WORDS), *SINGLES)
register(
    lanes.from_bits, fixed(FLOAT, WORD), lambda builder, x: builder.bitcast(x, FLOATS), *SINGLES
)
register(
    lanes.where,
    lambda condition, a, b: [widest(a, b), MASK, widest(a, b), widest(a, b)],
    lambda builder, condition, a, b: builder.select(condition, a, b),
    *TRIPLES,
)
register(
    lanes.anywhere,
    fixed(types.boolean, MASK),
    emit_anywhere,
    *SINGLES,
)


class Rows(types.Type):  # type: ignore[misc]
    """A table is consecutive vectors of floats, held as an address and a length."""


TABLE = Rows("Table")
ROWS = ir.LiteralStructType([pointer_type(FLOATS), INT])
register_model(Rows)(lambda manager, kind: models.PrimitiveModel(manager, kind, ROWS))


def table_at(address: int, length: int) -> Table:
    raise TypeError("table_at exists in compiled code only")


def rows(table: Table, first: int, length: int) -> Table:
    return table[first : first + length]


def gather(address: int, index: Lanes) -> Lanes:
    """Read each lane's own element of the float64 array at `address`."""
    raise TypeError("gather exists in compiled code only")


def pick(address: int, index: Lanes) -> Lanes:
    """Gather from an array of just `WIDTH` elements, which is one instruction with AVX-512."""
    raise TypeError("pick exists in compiled code only")


def float_at(address: int, index: int) -> float:
    raise TypeError("float_at exists in compiled code only")


def word_at(address: int, index: int) -> int:
    raise TypeError("word_at exists in compiled code only")


def emit_row_address(builder: Any, table: Any, row: Any) -> Any:
    return element_at(builder, builder.extract_value(table, 0), row, FLOATS)


def emit_rows(builder: Any, table: Any, first: Any, length: Any) -> Any:
    return emit_table(builder, emit_row_address(builder, table, first), length)


def emit_table(builder: Any, address: Any, length: Any) -> Any:
    table = builder.insert_value(ROWS(ir.Undefined), as_pointer(builder, address, FLOATS), 0)
    return builder.insert_value(table, length, 1)


def emit_element(builder: Any, address: Any, index: Any, shape: Any = DOUBLE) -> Any:
    """Load a value that nothing in the function changes, so it can be hoisted out of loops."""
    value = load_from(builder, element_at(builder, address, index, shape), shape)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def emit_lanes(builder: Any, element: Callable[[Any], Any], index: Any) -> Any:
    result = FLOATS(None)
    for lane in map(INT, range(WIDTH)):
        result = builder.insert_element(result, element(builder.extract_element(index, lane)), lane)
    return result


def emit_gather(builder: Any, address: Any, index: Any) -> Any:
    return emit_lanes(builder, partial(emit_element, builder, address), index)


def emit_pick(builder: Any, address: Any, index: Any) -> Any:
    if not has("avx512f"):  # LLVM would copy the array to the stack, once for each lane.
        return emit_gather(builder, address, index)
    values = emit_element(builder, address, INT(0), FLOATS)
    return emit_lanes(builder, partial(builder.extract_element, values), index)


Integer, int64 = types.Integer, types.int64
register(table_at, fixed(TABLE, int64, int64), emit_table, (Integer, Integer))
register(rows, fixed(TABLE, TABLE, int64, int64), emit_rows, (Rows, Integer, Integer))
register(gather, fixed(FLOAT, int64, WORD), emit_gather, (Integer, Vector), (Integer, Integer))
register(pick, fixed(FLOAT, int64, WORD), emit_pick, (Integer, Vector), (Integer, Integer))
register(float_at, fixed(types.float64, int64, int64), emit_element, (Integer, Integer))
register(word_at, fixed(int64, int64, int64), partial(emit_element, shape=INT), (Integer, Integer))
register(
    operator.getitem,
    lambda table, row: (FLOAT, table, int64),
    lambda builder, table, row: load_from(builder, emit_row_address(builder, table, row), FLOATS),
    (Rows, Integer),
)
register(
    operator.setitem,
    lambda table, row, x: (types.none, table, int64, FLOAT),
    lambda builder, table, row, x: store_to(builder, emit_row_address(builder, table, row), x),
    *[(Rows, Integer, family) for family in ANY_NUMBER],
)
register(len, fixed(int64, TABLE), lambda builder, table: builder.extract_value(table, 1), (Rows,))


def fetch(address: int, index: Lanes) -> Lanes:
    """Do as `gather` does, for an array that may have just been written to."""
    raise TypeError("fetch exists in compiled code only")


def put(address: int, index: Lanes, values: Lanes) -> None:
    raise TypeError("put exists in compiled code only")


def emit_fetch(builder: Any, address: Any, index: Any) -> Any:
    def element(at: Any) -> Any:
        return load_from(builder, element_at(builder, address, at, DOUBLE), DOUBLE)

    return emit_lanes(builder, element, index)


def emit_put(builder: Any, address: Any, index: Any, values: Any) -> None:
    for lane in map(INT, range(WIDTH)):
        place = element_at(builder, address, builder.extract_element(index, lane), DOUBLE)
        store_to(builder, place, builder.extract_element(values, lane))


register(fetch, fixed(FLOAT, types.int64, WORD), emit_fetch, (types.Integer, Vector))
register(
    put, fixed(types.none, types.int64, WORD, FLOAT), emit_put, (types.Integer, Vector, Vector)
)
