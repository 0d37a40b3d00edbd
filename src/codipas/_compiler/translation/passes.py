"""A loop whose turns are independent. It is written as one body, and may run as several passes.

A processor overlaps the turns of a loop only as far as it can see ahead, and an exponential is a
longer chain of dependent instructions than that. So it asks for `Context.end_pass`, and the body
is split there: one pass takes several turns through the first part, and the next takes them
through the second. What a later pass needs from an earlier one waits on the stack.

The loop over groups is split too, except in a Markov game or a job of one group, where there is
nothing to overlap, and if the rule has large local tables or first makes a check that could stop a
whole group. In a user's rule it is split only at an exponential outside every loop and branch.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

from codipas._compiler.lanes import WIDTH
from codipas._compiler.numba_internals import (
    element_at,
    load_from,
    operands_of,
    replace_operand,
    stack_space,
    starts_with_phi,
    store_to,
    successors_of,
)

from .context import DOUBLE, INT64, Context, Kind, Number, select

TURNS = 16  # The passes take this many turns at a time, and each turn has its own rows of stack.
MOST_ROWS = 12  # So many copies of larger local tables would crowd the cache.


@contextmanager
def independent_turns(
    context: Context, count: Any, most_passes: int
) -> Iterator["IndependentLoop"]:
    """Repeat the instructions written inside `count` times, which must be once or more.

    No turn may read what another writes.
    """
    loop = IndependentLoop(context)
    context.loops.append(loop)
    yield loop
    context.loops.pop()
    loop.close(context.lift(count, Kind.INT), most_passes)


class IndependentLoop:
    """A loop's body while it is written. The loop around it is written only when it is closed."""

    def __init__(self, context: Context) -> None:
        self.context, self.builder = context, context.builder
        self.before, self.start = self.builder.block, self.builder.append_basic_block()
        self.builder.position_at_end(self.start)
        # How a pass gets each value that it does not work out in its own blocks, given the index.
        self.makers: dict[Any, Callable[[Any], Any]] = {}
        self.n_local_rows = 0
        self.first_turn: Any = None  # of those that the passes have in hand, if the loop is split
        self.index = self.placeholder(lambda index: index.value)

    def placeholder(self, make: Callable[[Any], Any]) -> Any:
        value = self.builder.add(INT64(0), INT64(0))
        self.makers[value] = make
        return Number(self.builder, Kind.INT, value)

    def in_each_pass(self, make: Callable[[Any], Any]) -> Any:
        """Return `make(index)`, which each pass works out anew. The body must not change it."""
        number = make(self.index)
        self.makers[number.value] = lambda index: make(index).value
        return number

    def local_rows(self, count: int) -> Any:
        """Return the address of rows on the stack, which last for one turn."""
        self.n_local_rows += count
        return self.placeholder(self.stack_rows(count)).value

    def stack_rows(self, count: int) -> Callable[[Any], Any]:
        """Return a function from the index to the address of its rows, for use in `close`."""
        builder = self.builder
        space = cache(lambda copies: stack_space(builder, count * copies, 8 * WIDTH))

        def address(index: Any) -> Any:
            if self.first_turn is None:
                return space(1)
            place = (index - self.first_turn) * (count * WIDTH)
            return builder.ptrtoint(element_at(builder, space(TURNS), place.value, DOUBLE), INT64)

        return address

    def close(self, count: Any, most_passes: int) -> None:
        """Write a loop around each pass, and if there are several, one around them all."""
        context, builder = self.context, self.builder
        passes = self.passes(most_passes if self.n_local_rows <= MOST_ROWS else 1)
        builder.position_at_end(self.before)
        if len(passes) == 1:
            self.write_pass(passes[0], 0, count, set())
            return
        with counting(context, 0, count, TURNS) as first:
            self.first_turn = first
            stop = select(count - first < TURNS, count, first + TURNS)
            for i, blocks in enumerate(passes):
                later = {value for each in passes[i + 1 :] for _, value in uses_in(each)}
                self.write_pass(blocks, first, stop, later)

    def passes(self, most: int) -> list[list[Any]]:
        """Return the blocks of each pass. It starts at the first, and the last has no jump yet.

        A pass that is asked to end within a branch or an inner loop goes on to the end of that.
        Such a request is dropped in a rule with checks, as it was measured to slow those down.
        """
        builder, asked = self.builder, self.context.pass_starts
        passes: list[list[Any]] = [[]]
        end = builder.block
        for stretch in stretches(self.start, end):
            is_overdue = not self.context.checked and not asked.isdisjoint(passes[-1][1:])
            is_due = stretch[0] in asked or is_overdue
            if is_due and len(passes) < most and not starts_with_phi(stretch[0]):
                last = builder.append_basic_block()
                for block in passes[-1]:
                    replace_operand(block.terminator, stretch[0], last)
                passes[-1].append(last)
                passes.append([])
            passes[-1] += stretch
        builder.branch(last := builder.append_basic_block())
        passes[-1].append(last)
        if len(passes) > 1:  # No loop around this one need be split for the same reason.
            asked.difference_update(*passes)
        return passes

    def write_pass(self, blocks: list[Any], first: Any, stop: Any, needed_later: set[Any]) -> None:
        builder = self.builder
        with counting(self.context, first, stop, 1) as index:
            made = cache(lambda value: self.makers[value](index))
            for instruction, value in uses_in(blocks):
                if value in self.makers:
                    replace_operand(instruction, value, made(value))
            builder.branch(blocks[0])
            builder.position_at_end(blocks[-1])
            for value in [each for block in blocks for each in block.instructions]:
                if value in needed_later and value not in self.makers:
                    self.hand_on(value, index)

    def hand_on(self, value: Any, index: Any) -> None:
        address = self.stack_rows(1)
        store_to(self.builder, address(index), value)
        self.makers[value] = lambda index: load_from(self.builder, address(index), value.type)


@contextmanager
def counting(context: Context, first: Any, stop: Any, step: int) -> Iterator[Any]:
    """Repeat the instructions written inside for each index of a range, which is not empty."""
    builder = context.builder
    before, start = builder.block, builder.append_basic_block()
    builder.branch(start)
    builder.position_at_end(start)
    i = builder.phi(INT64)
    i.add_incoming(context.lift(first, Kind.INT).value, before)
    yield Number(builder, Kind.INT, i)
    following, after = builder.add(i, INT64(step), flags=["nsw"]), builder.append_basic_block()
    i.add_incoming(following, builder.block)
    goes_on = builder.icmp_signed("<", following, stop.value)
    context.close_loop(builder.cbranch(goes_on, start, after))
    builder.position_at_end(after)


def uses_in(blocks: list[Any]) -> list[tuple[Any, Any]]:
    """Pair each instruction with each one whose result it uses."""
    instructions = [each for block in blocks for each in block.instructions]
    return [(each, value) for each in instructions for value in operands_of(each)]


def stretches(start: Any, end: Any) -> Iterator[list[Any]]:
    """Divide the blocks from `start` to `end` at the jumps that every path takes exactly once.

    Those are the bridges of the graph, when the directions of its edges are ignored.
    """
    neighbours, came_from, queue = defaultdict(list), {start: start}, [start]
    for block in queue:
        # A fault leaves for a block that is not written yet, and skips the rest of the body.
        for target in [] if block is end else successors_of(block) or [end]:
            neighbours[block].append(target)
            neighbours[target].append(block)
            if target not in came_from:
                came_from[target] = block
                queue.append(target)
    path = [end]
    while path[0] is not start:
        path.insert(0, came_from[path[0]])
    for block, target in pairwise(path):
        neighbours[block].remove(target)
        neighbours[target].remove(block)
    seen, stretch = set(), []
    for i, block in enumerate(path):
        reached = [block]
        for each in reached:
            if each not in seen:
                seen.add(each)
                stretch.append(each)
                reached += neighbours[each]
        if seen.isdisjoint(path[i + 1 :]):
            yield stretch
            stretch = []
