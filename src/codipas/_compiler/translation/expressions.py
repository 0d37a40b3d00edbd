"""Writes the instructions for one expression, and merges variables where control flow joins.

A variable keeps its value, constant or not, if every path brings the same one. Otherwise it gets
a phi node wide enough for them all. What a loop brings back is seen only after its start has been
written, so the widths are kept as hints, and the rule is translated again until they settle.
"""

import math
import operator
from dataclasses import dataclass
from functools import cache, partial
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from codipas._compiler.numba_internals import statements as ir

from . import array_functions, arrays, calls
from .arithmetic import unary
from .arrays import Formula, is_array, remade, stored
from .bytecode import Outline, inner_function
from .containers import Record, alike, congruent, is_tuple, length_of, nth, sequence, subscript
from .context import (
    Caller,
    Context,
    Kind,
    List,
    Number,
    RefusalError,
    cast,
    is_number,
    kind_of,
    lanes_of,
    owners_of,
    shape_of,
    widest,
)
from .memory import DTYPES, Table, TableType, is_constant, with_arrays, with_tables


@dataclass(frozen=True)
class Unusable:
    """This stands for the value of a variable that may not be read."""

    why: str
    advice: str


ADVICE = "Give it a starting value of the same kind before the loop or the `if`."
UNSET = Unusable("{} may have no value here", ADVICE)
CLASH = Unusable("{} may have values of different kinds or shapes here", ADVICE)
REPLACED = Unusable(
    "{} refers to a table of `me` that has since been assigned to",
    "Take a .copy() to keep the old entries, or read the table from `me` again for the new.",
)


class Variable(NamedTuple):
    is_set: Any = False
    value: Any = UNSET


class Edge(NamedTuple):
    """An edge is an LLVM block that still lacks its jump, and the variables at its end."""

    block: Any
    variables: dict[str, Variable]


class Junction:
    def __init__(self, context: Context, key: Any, names: list[str], edges: list[Edge]) -> None:
        self.context, self.key, self.names = context, key, names
        self.phis: dict[Any, Number] = {}
        first, *others = map(self.brought, edges)
        for other in others:
            self.widen(key, first, other)
        self.block = context.builder.append_basic_block()
        context.builder.position_at_end(self.block)
        self.start = self.entered(key, first)
        self.variables: dict[str, Variable] = dict(zip(names, self.start, strict=True))
        for edge in edges:
            self.link(edge)
        context.builder.position_at_end(self.block)

    def brought(self, edge: Edge) -> tuple[Variable, ...]:
        return tuple(edge.variables.get(name, Variable()) for name in self.names)

    def widen(self, key: Any, a: Any, b: Any) -> bool:
        """Make the hints fit both values, and say whether they had to change."""
        hints = self.context.hints
        if alike(a, b) or isinstance(old := hints.get(key), Unusable):
            return False
        tables = [each for each in (a, b) if isinstance(each, Table)]
        if tables and (a is UNSET or b is UNSET) and old is None:
            hints[key] = tables[0].type
            self.widen(key, a, b)
            return True
        a, b = self.in_parts(key, a), self.in_parts(key, b)
        if congruent(self.context, a, b):
            pairs = enumerate(zip(a, b, strict=True))
            return sum(self.widen((key, i), *pair) for i, pair in pairs) > 0
        given = [each for each in (a, b) if each is not UNSET]
        if all(map(is_number, given)) and not isinstance(old, TableType):
            kind, lanes, owners = old or (Kind.BOOL, 0, frozenset())
            kind, lanes = widest(kind, *map(kind_of, given)), max(lanes, *map(lanes_of, given))
            hints[key] = kind, lanes, owners | owners_of(*given)
        else:
            hints[key] = REPLACED if a is REPLACED or b is REPLACED else CLASH
        return bool(hints[key] != old)

    def in_parts(self, key: Any, value: Any) -> Any:
        """If another path brings a table, treat no value as a table with no address."""
        hint = self.context.hints.get(key)
        if value is UNSET and isinstance(hint, TableType):
            return Table._make([UNSET, UNSET, hint])
        return value

    def entered(self, key: Any, value: Any) -> Any:
        hint, builder = self.context.hints.get(key), self.context.builder
        if isinstance(hint, Unusable):
            return hint
        if isinstance(value := self.in_parts(key, value), tuple):
            return remade(value, [self.entered((key, i), each) for i, each in enumerate(value)])
        if hint is None or not (value is UNSET or is_number(value)):
            return value
        kind, lanes, owners = hint
        self.phis[key] = Number(builder, kind, builder.phi(shape_of(kind, lanes)), owners)
        return self.phis[key]

    def link(self, edge: Edge) -> Any:
        builder = self.context.builder
        builder.position_at_end(edge.block)
        if self.widen(self.key, self.start, self.brought(edge)):
            self.context.settled = False
        else:
            self.feed(self.key, self.brought(edge))
        return builder.branch(self.block)

    def feed(self, key: Any, value: Any) -> None:
        builder = self.context.builder
        if (phi := self.phis.get(key)) is not None:
            given = cast(builder, 0 if value is UNSET else value, phi.kind, lanes_of(phi))
            phi.value.add_incoming(given.value, builder.block)
        elif isinstance(value := self.in_parts(key, value), tuple):
            for i, each in enumerate(value):
                self.feed((key, i), each)


class Item(NamedTuple):
    """An item of a loop is fetched only once the loop is known to go on."""

    items: Any
    position: Any


class Method(NamedTuple):
    function: Any
    array: Any


class Scope:
    """The variables of one call of a plain Python function, and the values of its expressions.

    A formula waits only in a temporary variable that is about to be read, and is stored before any
    statement that could write to a table.
    """

    outline: Outline

    def __init__(self, context: Context, function: Any, given: dict[str, Any]) -> None:
        self.context, self.function, self.given = context, function, given
        self.variables: dict[str, Variable] = {}
        self.updated = ""  # the variable that holds the last table to be changed in place

    def take(self, name: Any) -> Any:
        """Return a variable's value, which may be a formula."""
        name = getattr(name, "name", name)
        is_set, value = self.variables.get(name, Variable())
        shown = "this" if name.startswith("$") else name.partition(".")[0]
        if isinstance(value, Unusable):
            raise RefusalError(value.why.format(shown), value.advice)
        if is_set is not True:
            self.context.fault(unary(self.context, operator.not_, is_set), f"{shown} has no value")
        if name in self.outline.passing and isinstance(value, Formula | Method):
            del self.variables[name]
        return nth(self.context, *value) if isinstance(value, Item) else value

    def read(self, variable: Any) -> Any:
        """Return a variable's value. Only the translator's own functions give a formula a name."""
        value = self.take(variable)
        return stored(self.context, value) if variable.name.startswith("$") else value

    def store_formulas(self) -> None:
        for name in [name for name in self.variables if name in self.outline.passing]:
            is_set, value = self.variables[name]
            self.variables[name] = Variable(is_set, stored(self.context, value))

    def outside(self, read: Any) -> Any:
        return with_tables(self.context, self.context.readings.take(read))

    def evaluate(self, node: Any, caller: Caller, target: str) -> Any:
        function = self.function
        match node:
            case ir.Var():
                return self.read(node)
            case ir.Arg():
                return with_tables(self.context, self.given[node.name])
            case ir.Const():
                return tuple(node.value) if isinstance(node.value, frozenset) else node.value
            case ir.FreeVar():
                return self.outside(lambda: function.__closure__[node.index].cell_contents)
            case ir.Global() if node.name in function.__code__.co_names:
                # Python's own look-up finds the built-ins, and finishes a lazy import.
                return self.outside(partial(eval, name_code(node.name), function.__globals__))
            case ir.Global():  # Numba's own way to write a test or a slice
                return node.value
            case ir.Expr(op="inplace_binop"):
                return self.in_place(caller, node, target)
            case ir.Expr():
                return self.expression(node, caller)
        raise RefusalError("this has no compiled form")

    def in_place(self, caller: Caller, node: Any, target: str) -> Any:
        a, b = self.read(node.lhs), self.take(node.rhs)
        if isinstance(a, List):
            raise RefusalError(*arrays.READ_ONLY["list"])
        if not is_array(a):
            return self.operation(caller, node.immutable_fn, a, b)
        self.store_formulas()
        result = self.operation(caller, node.immutable_fn, a, b)
        if result.kind > a.kind:
            raise RefusalError(
                f"NumPy cannot store this {DTYPES[result.kind]} result in place in a table of "
                f"dtype {DTYPES[a.kind]}",
                "Create the table with dtype=float.",
            )
        arrays.assign(caller, a, result)
        if target.startswith("$"):
            self.updated = target
        return a

    def operation(self, caller: Caller, function: Any, a: Any, b: Any) -> Any:
        if function is operator.contains:
            return caller.call(calls.contains, stored(self.context, a), b)
        if function.__name__ in ("matmul", "imatmul"):
            return caller.call(np.dot, a, b)
        return arrays.binary(caller, function, a, b)

    def expression(self, node: Any, caller: Caller) -> Any:
        context, read, take = self.context, self.read, self.take
        match node.op:
            case "binop":
                return self.operation(caller, node.fn, take(node.lhs), take(node.rhs))
            case "unary":
                return arrays.unary(caller, node.fn, take(node.value))
            case "cast":
                return take(node.value)
            case "undef":
                return UNSET
            case "getattr":
                return self.attribute(caller, take(node.value), node.attr)
            case "getitem":
                return subscript(caller, read(node.value), read(node.index))
            case "static_getitem":
                return subscript(caller, read(node.value), node.index)
            case "build_tuple":
                return tuple(map(read, node.items))
            case "build_list":
                return List(map(read, node.items))
            case "exhaust_iter":
                items = sequence(read(node.value))
                if length_of(items) != node.count:
                    raise RefusalError(f"this does not hold {node.count} values")
                return tuple(nth(context, items, i) for i in range(node.count))
            case "call":
                function = take(node.func)
                given = [*map(take, node.args), *self.spread(node.vararg)]
                named = {name: take(value) for name, value in node.kws}
                if may_write(function, *given, *named.values()):
                    self.store_formulas()
                return caller.call(function, *given, **named)
            case "make_function":
                defaults, captured = self.spread(node.defaults), self.spread(node.closure)
                return inner_function(self.function, node.code, defaults, captured)
        raise RefusalError(
            "a dict, a set or an f-string cannot be made here",
            "Make it outside the rule. An f-string may be the text of a `raise`.",
        )

    def spread(self, variable: Any) -> Any:
        items = self.read(variable) if variable else ()
        if not isinstance(items, Record | Table) and not is_tuple(items):
            raise RefusalError("* can spread only a tuple or a table")
        items = sequence(items)
        return tuple(nth(self.context, items, i) for i in range(length_of(items)))

    def attribute(self, caller: Caller, owner: Any, name: str) -> Any:
        if isinstance(owner, Record):
            return owner.get(name)
        if is_array(owner):
            shape, dtype = owner.shape, DTYPES[owner.kind]
            known = {"shape": shape, "size": math.prod(shape), "ndim": len(shape), "dtype": dtype}
            if name == "T":
                return array_functions.transposed(caller, owner)
            if name in array_functions.METHODS:
                return Method(array_functions.METHODS[name], owner)
            if is_constant(owner):
                return self.outside(partial(getattr, with_arrays(owner), name))
            if name in known:
                return known[name]
        is_named_tuple = is_tuple(owner) and hasattr(owner, "_fields")
        if isinstance(owner, Number | Formula | tuple) and not is_named_tuple:
            advice = calls.ADVICE.get(name, calls.OTHERWISE)
            raise RefusalError(f".{name} has no compiled form", advice)
        return self.outside(lambda: getattr(owner, name))


def may_write(function: Any, *given: Any) -> bool:
    """Say whether a call could change a table: it runs the rule's own code, or is `fill`."""
    if isinstance(function, Method):
        return function.function is np.ndarray.fill
    runs_code = any(isinstance(each, FunctionType | calls.Generator) for each in given)
    return runs_code or calls.compiled_form(function, given, {}) is None


@cache
def name_code(name: str) -> Any:
    return compile(name, "<rule>", "eval")
