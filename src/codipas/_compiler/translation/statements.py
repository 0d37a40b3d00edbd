"""Follows a function's statements, and writes the instructions for each. Calls are inlined."""

import inspect
import operator
from collections import defaultdict
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

from codipas._compiler.numba_internals import statements as ir

from . import arrays, calls
from .arithmetic import binary, truth
from .arrays import is_array, stored
from .bytecode import KEEP_IN_TABLE, can_skip, outline_of, unsupported
from .containers import Record, Zipped, is_python_like, length_of, sequence, set_item
from .context import (
    Caller,
    Context,
    Kind,
    Number,
    Place,
    RefusalError,
    RunsPartError,
    compare,
    lanes_of,
)
from .expressions import REPLACED, Edge, Item, Junction, Method, Scope, Unusable, Variable
from .memory import Table, allocate, is_constant, may_overlap, packed, tables_in

RAISED = "an assert failed, or an exception was raised"
DEEPEST = 40
UNKNOWN_LENGTH = (
    "the length of this list must be known in advance, and not be 0",
    "Keep to one `for` and no `if`. Or drop the brackets: sum, min, max, any and all take any "
    "generator.",
)
STATE = "$state"  # In a generator, this variable holds what has been made of the items so far.


class Loop(NamedTuple):
    items: Any
    position: Any


def caller_at(context: Context, key: Any) -> Caller:
    return Caller(context, key, partial(call, context, key))


def call(context: Context, key: Any, function: Any, /, *given: Any, **named: Any) -> Any:
    """Write a call, and return its result. `key` tells it from every other call in the rule."""
    if isinstance(function, Method):
        function, given = function.function, (function.array, *given)
    if (form := calls.compiled_form(function, given, named)) is not None:
        if form is calls.ARRAY_FORMS.get(id(function)):
            context.note_numpy(arrays=True)
        return form(caller_at(context, key), *given, **named)
    function = calls.followable(function)
    if not is_lowering(function):
        given = stored(context, given)
        named = {name: stored(context, value) for name, value in named.items()}
    if len(context.places) > DEEPEST:
        raise RefusalError("a function calls itself", "Write a loop.")
    read = context.readings.take
    code = read(lambda: function.__code__)
    plain = FunctionType(code, {}, None, read(lambda: function.__defaults__), function.__closure__)
    defaults = read(lambda: tuple((function.__kwdefaults__ or {}).items()))
    plain.__kwdefaults__ = dict(defaults)
    try:
        arguments = inspect.signature(plain).bind(*given, **named)
    except TypeError as error:
        raise RefusalError(f"{function.__name__} is called wrongly: {error}") from None
    arguments.apply_defaults()

    def run(step: Any = None, state: Any = None, until: bool | None = None) -> Any:
        context.places.append(Place(function, code.co_firstlineno))
        frame = Frame(context, (key, code), function, arguments.arguments)
        context.frames.append(frame)
        result = frame.run(step, state, until)
        context.frames.pop()
        context.places.pop()
        return result

    return calls.Generator(run) if code.co_flags & inspect.CO_GENERATOR else run()


def is_lowering(function: Any) -> bool:
    """Say whether the function is part of the translator. Those never change what they read."""
    return str(function.__module__).startswith(__package__)


class Frame(Scope):
    """A frame is one call of a plain Python function, followed from block to block."""

    def __init__(self, context: Context, key: Any, function: Any, given: dict[str, Any]) -> None:
        super().__init__(context, function, given)
        self.key = key
        self.waiting: dict[int | None, list[Edge]] = defaultdict(list)  # None is the way back
        self.loops: dict[int, Junction] = {}
        self.turns: dict[int, Item] = {}  # the item in hand, by the start of each `for` loop
        self.lists: dict[Any, int] = {}  # the start of each comprehension's loop, by its key
        self.label = 0
        self.step: Any = None
        self.until: bool | None = None
        code = function.__code__
        if found := unsupported(code):
            self.at(found[0])
            raise RefusalError(*found[1:])
        try:
            self.outline = outline_of(code, code.co_filename)
        except Exception as error:
            self.at(getattr(getattr(error, "loc", None), "line", None))
            raise RefusalError(
                "this function uses Python that has no compiled form",
                "Set each variable before its first use, and keep to `if`, `for` and `while`.",
            ) from error

    def at(self, line: int | None) -> None:
        if line and line > 0:
            self.context.places[-1] = Place(self.function, line)

    def run(self, step: Any, state: Any, until: bool | None) -> Any:
        """Write the whole function. The arguments are for a generator; see `calls.Generator`."""
        builder, blocks = self.context.builder, self.outline.blocks
        self.step, self.until, self.variables[STATE] = step, until, Variable(True, state)
        self.leave(next(iter(blocks)))
        for label, block in blocks.items():
            if self.waiting[label]:
                self.label = label
                self.enter(label, [STATE, *sorted(self.outline.live[label])])
                if isinstance(block.terminator, ir.Raise):
                    self.raises(label, True)
                    builder.branch(self.context.way_out)
                    continue
                for index, statement in enumerate(block.body):
                    self.at(statement.loc.line)
                    self.execute(statement, (self.key, label, index))
        if not self.waiting[None]:
            raise RefusalError("this function never returns")
        if len(ways_back := self.waiting[None]) > 1:
            for i, edge in enumerate(ways_back):
                builder.position_at_end(edge.block)
                self.variables = edge.variables
                result = stored(self.context, self.variables["the result"].value)
                ways_back[i] = Edge(builder.block, {"the result": Variable(True, result)})
        self.enter(None, ["the result"])
        return self.take("the result")

    def enter(self, label: int | None, names: list[str]) -> None:
        edges = self.waiting[label]
        if len(edges) == 1 and label not in self.outline.loops:
            self.context.builder.position_at_end(edges[0].block)
            self.variables = edges[0].variables
            return
        junction = Junction(self.context, (self.key, label), names, edges)
        self.variables = dict(junction.variables)
        if label is not None:
            self.loops[label] = junction

    def leave(self, label: int | None) -> None:
        edge = Edge(self.context.builder.block, dict(self.variables))
        if label in self.loops:
            self.context.close_loop(self.loops[label].link(edge))
        else:
            self.waiting[label].append(edge)

    def raises(self, label: int, condition: Any) -> None:
        self.at(self.outline.blocks[label].terminator.loc.line)
        self.context.fault(condition, RAISED)

    def branch(self, condition: Any, if_true: int, if_false: int) -> None:
        builder = self.context.builder
        if not isinstance(condition, Number):
            return self.leave(if_true if condition else if_false)
        for failing, label, other in (
            (condition, if_true, if_false),
            (~condition, if_false, if_true),
        ):
            if isinstance(self.outline.blocks[label].terminator, ir.Raise):
                self.raises(label, failing)
                return self.leave(other)
        if lanes_of(condition):
            raise RunsPartError
        starts = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(condition.value, *starts)
        for start, label in zip(starts, (if_true, if_false), strict=True):
            builder.position_at_end(start)
            self.leave(label)

    def give_back(self, result: Any) -> None:
        result = self.take(STATE) if self.step else result
        kept, self.variables = self.variables, {"the result": Variable(True, result)}
        self.leave(None)
        self.variables = kept

    def execute(self, statement: Any, key: Any) -> None:
        context, read, caller = self.context, self.read, caller_at(self.context, key)
        match statement:
            case ir.Assign(target=to, value=ir.Var(name=source)) if self.is_carried(to, source):
                self.variables[to.name] = self.variables.get(source, Variable())
            case ir.Assign(target=target) if target.name in self.outline.lists:
                self.variables[target.name] = Variable(True, self.new_list(key, target.name))
            case ir.Assign(target=target, value=node):
                value = self.value_of(node, caller, target.name)
                if isinstance(value, Zipped | calls.Generator) and not self.may_hold(target.name):
                    raise RefusalError("this can be used only once", "Write it where it is used.")
                if target.name not in self.outline.passing and not isinstance(node, ir.Arg):
                    value = stored(context, value)
                if is_array(value) and not is_python_like(value):
                    context.note_numpy(arrays=not is_constant(value))
                self.variables[target.name] = Variable(True, value)
            case (
                ir.SetItem(target=table, index=index)
                | ir.StaticSetItem(target=table, index_var=index)
            ):
                operands = read(table), read(index), self.take(statement.value)
                self.store_formulas()
                set_item(caller, *operands, statement.value.name == self.updated)
            case ir.SetAttr(target=owner, attr=name):
                self.set_table(caller, read(owner), name, self.take(statement.value))
            case ir.Jump():
                self.leave(statement.target)
            case ir.Branch():
                self.branch(truth(context, read(statement.cond)), *statement.get_targets())
            case ir.Return():
                self.give_back(self.take(statement.value))
            case ir.Del():
                self.variables.pop(statement.value, None)
            case _:
                raise RefusalError("this statement has no compiled form")

    def is_carried(self, target: Any, source: str) -> bool:
        """Say whether an assignment only moves a value that must not be read yet.

        A loop's item is one. So is a variable with no value, which a comprehension sets aside.
        """
        is_set, value = self.variables.get(source, Variable())
        if isinstance(value, Item):
            return bool(target.name.startswith("$phi"))
        return "$" in target.name + source and (is_set is not True or isinstance(value, Unusable))

    def may_hold(self, name: str) -> bool:
        """Say whether the variable may hold an iterator, which only its first reader can use."""
        return name.startswith(("$", "implicit")) or is_lowering(self.function)

    def set_table(self, caller: Caller, owner: Any, name: str, value: Any) -> None:
        """Do `me.name = value`, which copies into the table."""
        table = owner.get(name) if isinstance(owner, Record) else None
        if not isinstance(table, Table):
            raise RefusalError(f"a rule cannot assign to .{name}", KEEP_IN_TABLE)
        if isinstance(value, Table) and arrays.is_same_view(value, table):
            arrays.prepared(caller, table, value)
            return
        self.store_formulas()
        arrays.assign(caller, table, value)
        # In Python, other names for the table would keep the old entries, and those are gone.
        for frame in self.context.frames:
            for other, (_, held) in frame.variables.items():
                if any(may_overlap(each, table) for each in tables_in(held)):
                    frame.variables[other] = Variable(True, REPLACED)

    def new_list(self, key: Any, name: str) -> Table:
        """Start a comprehension. Its type is a guess until `append` has seen an item."""
        (self.lists[key],) = self.outline.blocks[self.label].terminator.get_targets()
        if can_skip(self.outline.blocks, self.lists[key], self.outline.lists[name]):
            raise RefusalError(*UNKNOWN_LENGTH)
        layout = self.context.revisions.get(key, packed((1,), Kind.BOOL, "list"))
        return allocate(self.context, key, layout)

    def append(self, table: Table, caller: Caller, item: Any) -> None:
        (key,) = table.memory.owners
        items, position = self.turns[self.lists[key]]
        length = length_of(items)
        if isinstance(length, Number) or not length:
            raise RefusalError(*UNKNOWN_LENGTH)
        if isinstance(item, Table) and item.type.role != "list":
            raise RefusalError("a list cannot hold a table that has a name", "Add .copy().")
        item = arrays.operand(caller, item)
        shape = (length, *arrays.shape_of(item))
        self.context.revise(key, packed(shape, arrays.entry_kind(item), "list"))
        arrays.fill(self.context, arrays.row_of(table, position), item)

    def consume(self, caller: Caller, item: Any) -> None:
        """Hand a generator's item to `step`, and return from it if that has seen enough."""
        context, builder = self.context, self.context.builder
        state = stored(context, caller.call(self.step, self.take(STATE), item))
        self.variables[STATE] = Variable(True, state)
        if self.until is not None:
            is_done = context.lift(binary(context, operator.eq, state, self.until), Kind.BOOL)
            if lanes_of(is_done):
                raise RunsPartError
            done, onward = builder.append_basic_block(), builder.append_basic_block()
            builder.cbranch(is_done.value, done, onward)
            builder.position_at_end(done)
            self.give_back(state)
            builder.position_at_end(onward)

    def value_of(self, node: Any, caller: Caller, target: str) -> Any:
        """Evaluate an expression. Those that run a loop or a generator are control flow too."""
        context, read = self.context, self.read
        match node:
            case ir.Yield():
                return self.consume(caller, read(node.value))
            case ir.Expr(op="getattr") if "list_append" in target and self.lists:
                return calls.Form("append", partial(self.append, read(node.value)))
            case ir.Expr(op="getiter"):
                if isinstance(items := read(node.value), Loop):
                    return items
                return Loop(sequence(items), context.lift(0, Kind.INT))
            case ir.Expr(op="iternext"):
                items, position = read(node.value)
                self.variables[node.value.name] = Variable(True, Loop(items, position + 1))
                self.turns[self.label] = Item(items, position)
                return Item(items, position), compare("<", position, length_of(items))
            case ir.Expr(op="pair_first" | "pair_second"):
                return read(node.value)[node.op == "pair_second"]
        return self.evaluate(node, caller, target)
