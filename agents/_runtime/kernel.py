"""One round of a learner in machine code: agent objects and the engine both call it.

A step is never kept on disk. Each process translates a rule afresh, and again whenever anything
that the rule reads from outside has changed.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from codipas._compiler import lanes, stream
from codipas._compiler.cache import compiled, rebound
from codipas._compiler.lanes import WIDTH, from_bits
from codipas._compiler.language import SITES
from codipas._compiler.machine_code import address_of
from codipas._compiler.numba_internals import (
    call_address,
    compiler_lock,
    element_at,
    load_from,
    store_to,
)
from codipas._compiler.simd import rows, table_at
from codipas._compiler.stream import STREAM_ROWS, next_uniform
from codipas._compiler.translation import context as values
from codipas._compiler.translation.arithmetic import BITS, bare_log
from codipas._compiler.translation.arrays import stored
from codipas._compiler.translation.calls import FORMS, Form
from codipas._compiler.translation.containers import OUT_OF_RANGE, Record
from codipas._compiler.translation.context import (
    DOUBLE,
    INT64,
    MOST_UNROLLED,
    Caller,
    Context,
    Kind,
    Number,
    Readings,
    RefusalError,
    RevisedError,
    RunsPartError,
    Site,
    cast,
    compare,
    instruction,
    select,
)
from codipas._compiler.translation.memory import KINDS, Table, load, packed, store
from codipas._compiler.translation.passes import IndependentLoop, independent_turns
from codipas._compiler.translation.statements import call
from codipas.agents.ignored import DefinitionError
from codipas.agents.rules import Turn

from .learner_spec import (
    ACTION,
    FIRST_TABLE,
    MARK,
    NO_DISTRIBUTION,
    PAYOFF,
    RECORDED,
    RETURNS_VALUE,
    ROUND,
    SITES_OF,
    STREAM,
    LearnerSpec,
    drawn_action,
    is_distribution,
    read_mark,
    reward_of,
    tally,
)

MOST_ATTEMPTS = 500  # A rule needs about two, and one more for each local table.
MOST_PASSES = 4  # over the groups, besides the one that draws the actions
ONE_ROW = packed((), Kind.REAL)
PLAIN_WAY = "To run the rule as it is, slowly, set plain_python = True in its class."

next_word = rebound(stream.next_word, **BITS)
emit_next_uniform = rebound(stream.next_uniform, next_word=next_word, fraction=values.fraction)
standard_normal = rebound(lanes.standard_normal, sqrt=values.sqrt, log=bare_log)


class Use(Enum):
    """What a step is tuned for. The first two take any number of groups, and give the same bits."""

    MANY_GROUPS = 1
    ONE_GROUP = 2  # Passes would have nothing to overlap.
    LANE_RATES = 3  # Each lane is in a round of its own, so the rates are an array [rate, lane].


def translate(spec: LearnerSpec, use: Use) -> "Step":
    """Write the step for `WIDTH` runs at a time, or for one if the runs take different paths."""
    hints: dict[Any, Any] = {}
    revisions: dict[Any, Any] = {}
    width = WIDTH
    for _ in range(MOST_ATTEMPTS):
        step = Step(spec, use, width, hints, revisions)
        try:
            step.write()
        except RunsPartError:
            width, hints = 0, {}
            continue
        except RevisedError:  # The hints on numbers still hold, and those on tables may not.
            hints = {key: hint for key, hint in hints.items() if type(hint) is tuple}
            continue
        except RefusalError as refusal:
            if step.context.settled:  # Otherwise a loop has just shown more of what it sets.
                raise refused(spec, step.context.explain(refusal)) from refusal.__cause__
        if step.context.settled:
            return step
    raise refused(spec, "the kinds of its values never settle.")


def refused(spec: LearnerSpec, explanation: str) -> ValueError:
    name = getattr(spec.update, "__qualname__", "update").rpartition("<locals>.")[2]
    return ValueError(f"{name} cannot be compiled: {explanation}\n{PLAIN_WAY}")


def turn_of(action: Any, payoff: Any, reward: Any, chance: Any, **more: Any) -> Record:
    seen = {"action": action, "payoff": payoff, "reward": reward, "chance": chance}
    return Record("turn", seen | more, tuple(seen.values()))


# A rule may hand another a turn of its own making, with a reshaped reward.
FORMS[id(Turn)] = Form(
    "Turn",
    lambda caller, action, payoff, reward, chance: turn_of(
        *stored(caller.context, (action, payoff, reward, chance))
    ),
)


class Step:
    """This writes `step(address, n_groups, n_actions, constants, rates)`.

    The step learns from each group's action and payoff, and then draws its next action.
    """

    def __init__(self, spec: LearnerSpec, use: Use, width: int, *learned: Any) -> None:
        self.spec, self.use = spec, use
        self.draws = False
        self.group: Any = None  # the address of the first row of the first lane in hand
        self.module = ir.Module()
        self.function = ir.Function(
            self.module, ir.FunctionType(ir.VoidType(), [INT64] * 5), "step"
        )
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.context = Context(self.builder, width, spec.checked, *learned)
        self.context.unrolls = spec.n_actions <= MOST_UNROLLED

    def write(self) -> None:
        context, (_, n_groups, _, constants, _) = self.context, self.function.args
        with self.builder.if_then(self.builder.icmp_signed("<=", n_groups, INT64(0))):
            self.builder.ret_void()
        numbers = {
            name: self.number_at(constants, i, 0, isinstance(value, int))
            for i, (name, value) in enumerate(self.spec.constants.items())
        }
        with self.each_group() as loop:
            for name in self.spec.rates:
                numbers[name] = loop.in_each_pass(partial(self.rate, name))
            self.guarded_round(loop, numbers)
        context.checked = False  # The draw cannot go wrong, whatever the rule has done.
        # In a loop apart: the shorter a loop's body, the more groups the processor overlaps.
        with self.each_group():
            drawn = self.table("strategy"), numbers["exploration"], self.uniform()
            action = context.lift(call(context, "draw", drawn_action, *drawn), Kind.INT)
            store(context, self.row(ACTION), values.from_bits(action))
        self.builder.ret_void()

    @contextmanager
    def each_group(self) -> Iterator[IndependentLoop]:
        """Loop over the groups, or over each of their runs."""
        n_groups: Any = Number(self.builder, Kind.INT, self.function.args[1])
        count = n_groups if self.context.width else n_groups * WIDTH
        most_passes = MOST_PASSES if self.use is Use.MANY_GROUPS else 1
        with independent_turns(self.context, count, most_passes) as loop:
            self.group = loop.in_each_pass(self.group_at).value
            yield loop

    def group_and_lane(self, index: Any) -> tuple[Any, Any]:
        """Return the group and the first lane that a turn of `each_group` has in hand."""
        if self.context.width:
            return index, 0
        return instruction("udiv", "", index, WIDTH), instruction("urem", "", index, WIDTH)

    def group_at(self, index: Any) -> Number:
        g, lane = self.group_and_lane(index)
        first = self.address_of(self.function.args[0], g * self.spec.n_rows * WIDTH + lane)
        return Number(self.builder, Kind.INT, self.builder.ptrtoint(first, INT64))

    def rate(self, name: str, index: Any) -> Number:
        place, width = list(self.spec.rates).index(name), 0
        if self.use is Use.LANE_RATES:
            place, width = place * WIDTH + self.group_and_lane(index)[1], self.context.width
        return self.number_at(self.function.args[-1], place, width, name == ROUND)

    def address_of(self, address: Any, index: Any) -> Any:
        return element_at(self.builder, address, self.context.lift(index, Kind.INT).value, DOUBLE)

    def number_at(self, address: Any, index: Any, width: int, is_whole: bool) -> Number:
        shape = values.shape_of(Kind.REAL, width)
        value = load_from(self.builder, self.address_of(address, index), shape)
        # Nothing in the step changes it, so what is made of it can move out of the loops.
        value.set_metadata("invariant.load", self.module.add_metadata([]))
        number = Number(self.builder, Kind.REAL, value)
        return values.changed("fptosi", number, Kind.INT) if is_whole else number

    def guarded_round(self, loop: IndependentLoop, numbers: dict[str, Any]) -> None:
        """Play the round, and mark each run that meets its first fault in it."""
        builder, context, row = self.builder, self.context, self.row(self.spec.fault_row)
        context.way_out, clock = builder.append_basic_block(), numbers.pop(ROUND, None)
        context.first_fault = loop.local_rows(1)
        store_to(builder, context.first_fault, cast(builder, 0, Kind.INT, context.width).value)
        if not context.width:
            # A stopped run's numbers mean nothing, and might keep a loop going for ever.
            context.fault(load(context, row) < 0, "the run had stopped")
        self.round(loop, numbers, clock)
        builder.branch(context.way_out)
        builder.position_at_end(context.way_out)
        if context.checked:
            shape = values.shape_of(Kind.INT, context.width)
            site = Number(builder, Kind.INT, load_from(builder, context.first_fault, shape))
            with builder.if_then(values.any_lane(site > 0).value, likely=False):
                count, mark = load(context, row), (clock * SITES + site) * -MARK
                store(context, row, select((site > 0) & compare(">=", count, 0), mark, count))  # type: ignore[operator]

    def round(self, loop: IndependentLoop, numbers: dict[str, Any], clock: Any) -> None:
        context, spec = self.context, self.spec
        tables = {name: self.table(name, name in RECORDED) for name in spec.tables}
        me = Record("me", tables | numbers)
        action, payoff = loop.in_each_pass(self.action), loop.in_each_pass(self.payoff)
        chance = call(context, "tally", tally, me, *map(self.table, RECORDED), action)
        more = {
            "uniform": Form("uniform", partial(self.draw, lambda: self.uniform())),
            "normal": Form(
                "normal",
                partial(self.draw, lambda: standard_normal(self.uniform(), self.uniform())),
            ),
        } | ({"round": clock} if clock else {})
        scale = numbers["lowest_payoff"], numbers["reward_scale"]
        reward = call(context, "reward", reward_of, payoff, *scale)
        turn = turn_of(action, payoff, reward, chance, **more)
        if call(context, "update", spec.update, me, turn) is not None:
            raise DefinitionError(RETURNS_VALUE.format(spec.name))
        if context.checked:
            sound = call(context, "check", is_distribution, tables["strategy"])
            context.fault(~sound, NO_DISTRIBUTION)

    def table(self, name: str, is_total: bool = False) -> Table:
        start, memory = (
            self.spec.tables[name],
            Number(self.builder, Kind.INT, self.group, frozenset([name])),
        )
        kind = KINDS[start.dtype.kind]
        if kind == Kind.BOOL:  # Its entries are np.bool_, whose + and * are logical operators.
            self.context.uses_numpy = self.context.uses_arrays = True
        layout = packed(start.shape, kind, "total" if is_total else "array")
        return Table(memory, self.spec.rows_of(name).start, layout)

    def row(self, row: int) -> Table:
        return Table(Number(self.builder, Kind.INT, self.group), row, ONE_ROW)

    def action(self, index: Any) -> Number:
        bits = load(self.context, Table(self.group_at(index), ACTION, ONE_ROW))
        return values.changed("bitcast", bits, Kind.INT)

    def payoff(self, index: Any) -> Any:
        return load(self.context, Table(self.group_at(index), PAYOFF, ONE_ROW))

    def draw(self, variate: Any, caller: Caller) -> Any:
        self.draws = True
        return variate()

    def uniform(self) -> Any:
        state = [load(self.context, self.row(row)) for row in range(STREAM, FIRST_TABLE)]
        drawn = emit_next_uniform(state)
        for row, word in enumerate(state, STREAM):
            store(self.context, self.row(row), word)
        return self.context.lift(drawn, Kind.REAL)


ROW_BYTES = 8 * WIDTH
MOST_PROGRAMS = 256
STEP = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


class Program(NamedTuple):
    address: int
    readings: Readings
    sites: dict[int, Site]
    draws: bool  # whether the rule itself draws random numbers


programs: dict[Any, Program] = {}


def program_of(spec: LearnerSpec, use: Use = Use.MANY_GROUPS) -> Program:
    key = (
        spec.update,
        tuple((name, table.shape, table.dtype) for name, table in spec.tables.items()),
        tuple((name, isinstance(value, int)) for name, value in spec.constants.items()),
        tuple(spec.rates),
        spec.checked,
        use,
    )
    with compiler_lock:
        program = programs.pop(key, None)
        if program is None or not program.readings.still_hold():
            step = translate(spec, use)
            address, context = address_of(step.module, "step"), step.context
            program = Program(address, context.readings, context.sites, step.draws)
            texts = {number: str(site) for number, site in program.sites.items()}
            SITES_OF.setdefault(spec.update, {}).update(texts)
            if spec.checked:
                try_out(spec, program, use)
        if len(programs) >= MOST_PROGRAMS:
            del programs[next(iter(programs))]
        programs[key] = program
    return program


def compile_step(spec: LearnerSpec, use: Use = Use.MANY_GROUPS) -> int:
    """Return the address of the step for this spec's rule and tables; see `Step`."""
    return program_of(spec, use).address


def try_out(spec: LearnerSpec, program: Program, use: Use) -> None:
    """Refuse a rule that leaves a table in a first round, after the first action or the last."""
    rates = None
    with suppress(Exception):  # Play reports a rate function's fault, and names the seat.
        rates = np.repeat(spec.rate_table(range(1)), WIDTH if use is Use.LANE_RATES else 1)
    if rates is None:
        return
    words = np.random.SFC64(0).state["state"]["state"]
    group, constants = spec.new_groups(words[None, :, None])[0], spec.constant_values()
    group.view(np.int64)[ACTION] = np.linspace(0, spec.n_actions - 1, WIDTH).round()
    group[PAYOFF] = spec.constants["lowest_payoff"]
    addresses = (each.ctypes.data for each in (group, constants, rates))
    STEP(program.address)(next(addresses), 1, spec.n_actions, *addresses)
    for mark in group[spec.fault_row]:
        if mark < 0 and (site := program.sites[read_mark(mark)[1]]).why == OUT_OF_RANGE:
            sizes = ", ".join(f"{n} {'×'.join(map(str, t.shape))}" for n, t in spec.tables.items())
            raise refused(spec, f"{site}\nIndexes start at 0. The tables' sizes: {sizes}.")


@intrinsic  # type: ignore[untyped-decorator]
def call_at(context: Any, function: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """Call a function of five words by its address, so that the caller is compiled only once."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        call_address(builder, values[0], values[1:])
        return context.get_dummy_value()

    return types.none(*[types.int64] * 6), emit


def learn_one(
    step: int, address: int, n_actions: int, constants: int, rates: int, action: int, payoff: float
) -> None:
    group = table_at(address, FIRST_TABLE)
    group[ACTION] = from_bits(action)
    group[PAYOFF] = payoff
    call_at(step, address, 1, n_actions, constants, rates)


def draw_groups(
    address: int, n_groups: int, n_rows: int, n_actions: int, exploration: float
) -> None:
    for g in range(n_groups):
        group = table_at(address + g * n_rows * ROW_BYTES, n_rows)
        left = next_uniform(rows(group, STREAM, STREAM_ROWS))
        group[ACTION] = from_bits(
            drawn_action(rows(group, FIRST_TABLE, n_actions), exploration, left)
        )


@cache
def compiled_learn_one() -> Any:
    # Releasing the interpreter's lock would take as long as the round.
    signature = "void(int64, int64, int64, int64, int64, int64, float64)"
    return compiled(learn_one, signature, nogil=False)


@cache
def compiled_draw_groups() -> Any:
    return compiled(draw_groups, "void(int64, int64, int64, int64, float64)")
