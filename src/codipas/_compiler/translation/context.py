"""The state of one translation, and the run-time values that its instructions act on.

A number is a scalar if all runs share it, and otherwise a vector with a lane for each run. Its
operators are the processor's; `arithmetic` builds Python's from them.
"""

import linecache
import textwrap
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from types import MethodType
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from codipas._compiler.language import SITES, Real
from codipas._compiler.machine_code import word_as_fraction, words_as_floats
from codipas._compiler.numba_internals import call_named, load_from, store_to
from codipas._compiler.simd import emit_anywhere

BIT, INT32, INT64, DOUBLE = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.DoubleType()


class Kind(IntEnum):
    """Mixing two kinds gives the later; see `widest`."""

    BOOL = 0
    INT = 1  # Python's int, which raises on division by zero
    WHOLE = 2  # NumPy's, which does not
    WORD = 3  # unsigned bits, which no rule sees
    FLOAT = 4  # Python's float, which raises on division by zero
    REAL = 5  # NumPy's, or `language.Real`, which do not


ELEMENTS = BIT, INT64, INT64, INT64, DOUBLE, DOUBLE
NUMPY_KINDS = {Kind.INT: Kind.WHOLE, Kind.FLOAT: Kind.REAL}


def widest(*kinds: Kind) -> Kind:
    return Kind.REAL if max(kinds) == Kind.FLOAT and Kind.WHOLE in kinds else max(kinds)


@dataclass(frozen=True, eq=False)
class Number:
    builder: Any
    kind: Kind
    value: Any
    owners: frozenset[Any] = frozenset()  # for an address, the tables that it may be in

    def __neg__(self) -> "Number":
        if self.kind < Kind.FLOAT:
            return instruction("sub", "", 0, self)
        return Number(self.builder, self.kind, self.builder.fneg(self.value))

    def __invert__(self) -> "Number":
        return instruction("xor", "", self, True if self.kind == Kind.BOOL else -1)

    def __lt__(self, other: Any) -> "Number":
        return compare("<", self, other)

    def __gt__(self, other: Any) -> "Number":
        return compare(">", self, other)


def is_number(value: Any) -> bool:
    return isinstance(value, Number | int | float | np.bool_ | np.integer | np.floating)


def kind_of(value: Any) -> Kind:
    if isinstance(value, Number):
        return value.kind
    if isinstance(value, Real | np.floating):
        return Kind.REAL
    if isinstance(value, bool | np.bool_):
        return Kind.BOOL
    if isinstance(value, np.integer):
        return Kind.WHOLE
    return Kind.FLOAT if isinstance(value, float) else Kind.INT


def as_numpy(x: Number) -> Number:
    return Number(x.builder, NUMPY_KINDS.get(x.kind, x.kind), x.value)


def owners_of(*values: Any) -> frozenset[Any]:
    return frozenset().union(*(each.owners for each in values if isinstance(each, Number)))


def lanes_of(value: Any) -> int:
    """Return the number of lanes, or 0 for a scalar."""
    return int(getattr(value.value.type, "count", 0)) if isinstance(value, Number) else 0


def shape_of(kind: Kind, lanes: int) -> Any:
    return ir.VectorType(ELEMENTS[kind], lanes) if lanes else ELEMENTS[kind]


def cast(builder: Any, number: Any, kind: Kind, lanes: int = 0) -> Number:
    """Widen a number or a constant to this kind and, if it is a scalar, to these lanes."""
    if not isinstance(number, Number):
        constant = ELEMENTS[kind](float(number) if kind >= Kind.FLOAT else int(number))
        value = shape_of(kind, lanes)([constant] * lanes) if lanes else constant
        return Number(builder, kind, value)
    value, own = number.value, lanes_of(number)
    if number.kind == Kind.BOOL and kind != Kind.BOOL:
        value = builder.select(value, *(cast(builder, x, kind, own).value for x in (1, 0)))
    elif number.kind == Kind.WORD and kind >= Kind.FLOAT:
        value = words_as_floats(builder, value)
    elif number.kind in (Kind.INT, Kind.WHOLE) and kind >= Kind.FLOAT:
        value = builder.sitofp(value, shape_of(kind, own))
    if lanes and not own:
        first = builder.insert_element(shape_of(kind, lanes)(None), value, INT32(0))
        value = builder.shuffle_vector(first, first, ir.VectorType(INT32, lanes)(None))
    return Number(builder, kind, value)


def aligned(*numbers: Any, least: Kind = Kind.BOOL) -> list[Number]:
    """Return the numbers in one kind and shape. At least one must be a `Number`."""
    builder = next(each.builder for each in numbers if isinstance(each, Number))
    kind, lanes = widest(least, *map(kind_of, numbers)), max(map(lanes_of, numbers))
    return [cast(builder, each, kind, lanes) for each in numbers]


def instruction(on_ints: str, on_floats: str, a: Any, b: Any, least: Kind = Kind.BOOL) -> Number:
    x, y = aligned(a, b, least=least)
    emit = getattr(x.builder, on_floats if x.kind >= Kind.FLOAT else on_ints)
    return Number(x.builder, x.kind, emit(x.value, y.value))


def define(name: str, on_ints: str, on_floats: str, least: Kind) -> None:
    setattr(Number, f"__{name}__", lambda a, b: instruction(on_ints, on_floats, a, b, least))
    setattr(Number, f"__r{name}__", lambda a, b: instruction(on_ints, on_floats, b, a, least))


define("add", "add", "fadd", Kind.INT)
define("sub", "sub", "fsub", Kind.INT)
define("mul", "mul", "fmul", Kind.INT)
define("truediv", "", "fdiv", Kind.FLOAT)
define("and", "and_", "", Kind.BOOL)
define("or", "or_", "", Kind.BOOL)
define("xor", "xor", "", Kind.BOOL)
define("lshift", "shl", "", Kind.INT)
define("rshift", "lshr", "", Kind.INT)


def compare(symbol: str, a: Any, b: Any) -> Number:
    x, y = aligned(a, b, least=Kind.INT)
    builder = x.builder
    on_floats = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
    emit = on_floats if x.kind >= Kind.FLOAT else builder.icmp_signed
    return Number(builder, Kind.BOOL, emit(symbol, x.value, y.value))


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    if not isinstance(condition, Number):
        return if_true if condition else if_false
    builder, kind = condition.builder, widest(kind_of(if_true), kind_of(if_false))
    lanes = max(map(lanes_of, (condition, if_true, if_false)))
    values = (cast(builder, each, kind, lanes).value for each in (if_true, if_false))
    chosen = builder.select(condition.value, *values)
    return Number(builder, kind, chosen, owners_of(if_true, if_false))


def intrinsic(name: str) -> Callable[..., Number]:
    """Return one of LLVM's own functions of floats."""

    def call(*numbers: Any) -> Number:
        first, *_ = given = aligned(*numbers, least=Kind.FLOAT)
        builder, shape, lanes = first.builder, first.value.type, lanes_of(first)
        symbol = f"llvm.{name}.{f'v{lanes}' if lanes else ''}f64"
        return Number(
            builder, first.kind, call_named(builder, symbol, shape, [x.value for x in given])
        )

    return call


def lane_by_lane(emit: Callable[..., Any], *given: Number) -> Number:
    """Return the floats that `emit` makes of each lane's scalars."""
    builder, lanes = given[0].builder, lanes_of(given[0])
    result = shape_of(Kind.REAL, lanes)(None) if lanes else emit(*(x.value for x in given))
    for lane in map(INT32, range(lanes)):
        scalars = (builder.extract_element(x.value, lane) for x in given)
        result = builder.insert_element(result, emit(*scalars), lane)
    return Number(builder, Kind.REAL, result)


def any_lane(mask: Number) -> Number:
    if not lanes_of(mask):
        return mask
    return Number(mask.builder, Kind.BOOL, emit_anywhere(mask.builder, mask.value))


def changed(how: str, x: Number, kind: Kind) -> Number:
    """Return `x` as another kind, by the LLVM instruction `how`."""
    return Number(x.builder, kind, getattr(x.builder, how)(x.value, shape_of(kind, lanes_of(x))))


def to_bits(x: Number) -> Number:
    return changed("bitcast", x, Kind.WORD)


def from_bits(bits: Number) -> Number:
    return changed("bitcast", bits, Kind.REAL)


def fraction(word: Number) -> Number:
    return Number(word.builder, Kind.REAL, word_as_fraction(word.builder, word.value))


fma, fabs, floor, sqrt = map(intrinsic, ("fma", "fabs", "floor", "sqrt"))


# Longer loops, once unrolled, hold more numbers than the registers do.
MOST_UNROLLED = 4
LARGEST_INT = 2**53
LONGEST_LIST, LARGEST_ARRAY = 1024, 2**22


class RefusalError(Exception):
    """The rule does something that has no compiled form. The arguments are why, and what to do."""


class RunsPartError(Exception):
    """The rule takes different paths in different runs, so runs cannot share instructions."""


class RevisedError(Exception):
    """Something that was decided earlier in this attempt was wrong, so another must start."""


class Place(NamedTuple):
    function: Any
    line: int

    def __str__(self) -> str:
        code = self.function.__code__
        source = linecache.getline(code.co_filename, self.line, self.function.__globals__).strip()
        heading = f'  File "{code.co_filename}", line {self.line}, in {code.co_name}'
        return f"{heading}\n    {source}" if source else heading


class Site(NamedTuple):
    """A site is one thing that can go wrong in a round, and the line where it can."""

    why: str
    place: Place | None

    def __str__(self) -> str:
        return f"{self.why}\n{self.place}" if self.place else self.why


class List(tuple[Any, ...]):
    """The items of a list, which a rule cannot change. As an index, it differs from a tuple."""


def frozen(value: Any) -> Any:
    """Return a copy of a value from outside, which later changes to the value do not reach."""
    if isinstance(value, np.ndarray) and not value.ndim:
        return value[()]
    if isinstance(value, np.ndarray) and 0 < value.size <= LARGEST_ARRAY:
        kind = value.dtype.kind
        if kind in "bf" or (kind in "iu" and abs(value.astype(float)).max() < LARGEST_INT):
            copy = np.array(value)
            copy.flags.writeable = value.flags.writeable
            return copy
    if isinstance(value, np.ndarray | list) or type(value) is tuple:
        if getattr(value, "size", len(value)) > LONGEST_LIST:
            raise RefusalError("this list or array is too long", "Make it a table, in `variables`.")
        return (tuple if type(value) is tuple else List)(map(frozen, value))
    return value


def identical(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b) or isinstance(a, Number):
        return a is b
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(identical, a, b))
    if isinstance(a, np.ndarray):
        return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())
    if is_number(a):
        return repr(a) == repr(b)
    return isinstance(a, str | range | slice | MethodType | type(len)) and bool(a == b)


@dataclass
class Readings:
    """A rule's machine code holds while every value that it took from outside stays the same."""

    taken: list[tuple[Callable[[], Any], Any]] = field(default_factory=list)

    def take(self, read: Callable[[], Any]) -> Any:
        try:
            value, again = frozen(read()), frozen(read())
        except Exception as error:
            raise RefusalError(f"it raises {type(error).__name__}: {error}") from error
        if not identical(value, again):
            raise RefusalError(
                "this gives something new each time that it is read",
                "Keep what changes in a table, and draw with turn.uniform() or turn.normal().",
            )
        self.taken.append((read, value))
        return value

    def still_hold(self) -> bool:
        try:
            with np.errstate(all="ignore"):
                return all(identical(frozen(read()), value) for read, value in self.taken)
        except Exception:
            return False


class Context:
    """One attempt at a rule. `width` is the number of lanes, or 0 for a run at a time.

    Two things outlast an attempt: `hints`, which `expressions` explains, and `revisions`.
    """

    def __init__(self, builder: Any, width: int, checked: bool, hints: Any, revisions: Any) -> None:
        self.builder, self.width, self.checked = builder, width, checked
        self.hints: dict[Any, Any] = hints
        self.revisions: dict[Any, Any] = revisions
        self.settled = True
        self.readings = Readings()
        self.places: list[Place] = []
        self.sites: dict[int, Site] = {}
        self.frames: list[Any] = []  # the calls in progress
        self.loops: list[Any] = []  # the loops of `passes` that are being written
        self.pass_starts: set[Any] = set()  # the blocks at which a new pass should start
        self.constants: dict[Any, Number] = {}
        self.local_entries = 0
        self.uses_numpy, self.uses_arrays, self.unrolls = False, False, True
        self.first_fault: Any = None  # the address of each lane's site; 0 while all is well
        self.way_out: Any = None  # the block that ends the round

    def lift(self, value: Any, kind: Kind) -> Number:
        return cast(self.builder, value, kind)

    def revise(self, key: Any, finding: Any) -> None:
        """Note what a table has turned out to be, and start again if that is news."""
        if self.revisions.get(key) != finding:
            self.revisions[key] = finding
            raise RevisedError

    @property
    def in_our_code(self) -> bool:
        return not self.places or is_ours(self.places[-1].function)

    def note_numpy(self, arrays: bool = False) -> None:
        """Note that the author's comparisons may give NumPy's truth values from here on."""
        if not self.in_our_code:
            self.uses_numpy = True
            self.uses_arrays |= arrays

    def close_loop(self, jump: Any) -> None:
        """Forbid unrolling the loop that this jump closes, unless the rule's loops are short."""
        if not self.unrolls:
            rule = jump.module.add_metadata(["llvm.loop.unroll.disable"])
            # A loop's node must start with itself, which llvmlite has no way to ask for.
            loop = ir.MDValue(jump.module, [], name=str(len(jump.module.metadata)))
            loop.operands = (loop, rule)
            jump.set_metadata("llvm.loop", loop)

    def end_pass(self) -> None:
        """Ask that the enclosing loop be split here; see `passes`."""
        onward = self.builder.append_basic_block()
        self.pass_starts.add(onward)
        self.builder.branch(onward)
        self.builder.position_at_end(onward)

    def place(self) -> Place | None:
        """Return the innermost line that the rule's author wrote."""
        theirs: list[Place] = [place for place in self.places if not is_ours(place.function)]
        return theirs[-1] if theirs else None

    def explain(self, refusal: RefusalError) -> str:
        why, *advice = refusal.args
        place = [str(self.place())] if self.place() else []
        return "\n".join([f"{why}.", *place, *(textwrap.fill(text, 78) for text in advice)])

    def fault(self, condition: Any, why: str) -> None:
        """Stop the runs that meet the condition, as Python would by raising."""
        if not self.checked or condition is False:
            return
        builder, place = self.builder, self.place()
        # The number is the same in every process, so that one can explain another's fault.
        name = f"{why} {place and (place.function.__name__, place.line)}"
        number = 1 + zlib.crc32(name.encode()) % (SITES - 1)
        self.sites[number] = Site(why, place)
        condition = self.lift(condition, Kind.BOOL)
        earlier = Number(
            builder, Kind.INT, load_from(builder, self.first_fault, shape_of(Kind.INT, self.width))
        )
        noted = select(condition & compare("==", earlier, 0), number, earlier)
        store_to(builder, self.first_fault, noted.value)
        if not lanes_of(condition):
            onward = builder.append_basic_block()
            builder.cbranch(condition.value, self.way_out, onward).set_weights([1, 1000])
            builder.position_at_end(onward)


class Caller(NamedTuple):
    """A place in the rule where an operation is being written."""

    context: Context
    key: Any  # tells it from every other place
    call: Callable[..., Any]  # writes a call of any function there


def is_ours(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("codipas.")
