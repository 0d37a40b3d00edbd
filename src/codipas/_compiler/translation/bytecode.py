"""A function's code as blocks of simple statements. It needs no source, so a notebook's will do."""

import dis
import inspect
from collections import Counter
from functools import lru_cache
from itertools import pairwise
from types import CellType, CodeType, FunctionType
from typing import Any, NamedTuple

from codipas._compiler.numba_internals import blocks_of, reads_and_writes, statements

from .context import RefusalError

KEEP_IN_TABLE = "Keep what changes in a table: add 'name': [0.0] in `variables`; set me.name[0]."
# How many values each instruction of an f-string takes. FORMAT_VALUE may take one more.
FORMATTING = {"FORMAT_VALUE": 1, "FORMAT_SIMPLE": 1, "CONVERT_VALUE": 1, "FORMAT_WITH_SPEC": 2}


class Outline(NamedTuple):
    blocks: dict[int, Any]  # each after every block that leads to it, but for a loop's end
    loops: set[int]  # the blocks at which a loop starts
    live: dict[int, set[str]]  # the variables that each block may read
    passing: set[str]  # the temporary variables that are read once, in the block that sets them
    lists: dict[str, int]  # each comprehension's empty list, and the block that appends to it


@lru_cache(maxsize=512)
def unsupported(code: CodeType) -> tuple[int | None, str, str] | None:
    """Return the line, reason and advice for a statement that Numba would refuse or misread."""
    for each in dis.get_instructions(code):
        line = each.positions.lineno if each.positions else None
        is_nonlocal = each.opname == "STORE_DEREF" and each.argval in code.co_freevars
        if is_nonlocal or each.opname == "STORE_GLOBAL":
            return line, f"runs cannot share {each.argval}, which this changes", KEEP_IN_TABLE
        if each.opname in ("IMPORT_NAME", "BEFORE_WITH", "LOAD_SPECIAL", "PUSH_EXC_INFO"):
            line = line or handled_line(code, each.offset)
            why = "`import`, `with` and `try` have no compiled form"
            return (
                line,
                why,
                "Import at the top of the file, and test with `if`. No np.errstate is needed.",
            )
    return None


def handled_line(code: CodeType, offset: int) -> int | None:
    """Return the first line from this offset on. A handler's first instruction has none."""
    return next((line for start, _, line in code.co_lines() if line and start >= offset), None)


def inner_function(outer: Any, code: CodeType, defaults: Any, captured: Any) -> FunctionType:
    """Make a function that the rule defines. It holds the values that it closes over."""
    is_made = False
    # A comprehension or a generator is used up before any variable is set again.
    is_kept = code.co_name not in ("<listcomp>", "<genexpr>")
    for each in dis.get_instructions(outer):
        is_made |= is_kept and each.argval == code
        if is_made and each.opname == "STORE_DEREF" and each.argval in code.co_freevars:
            raise RefusalError(
                f"this function reads {each.argval}, which is set later", "Pass it as an argument."
            )
    function = FunctionType(code, outer.__globals__, None, defaults, tuple(map(CellType, captured)))
    function.captured = (*defaults, *captured)  # type: ignore[attr-defined]
    return function


def readable(code: CodeType) -> CodeType:
    """Return the code without three things that Numba stumbles on, and that a rule never needs.

    - The formatting in an f-string becomes the making of a set. That is refused, unless it is in
      the text of a `raise`, which is never worked out.
    - From Python 3.12, a comprehension has a handler around it.
    - From 3.14, `any(generator)` and the like have a short cut, taken if `any` is the built-in.
      The test is made to fail.
    """
    instructions = bytearray(code.co_code)
    for each, following in pairwise(dis.get_instructions(code)):
        is_test = (each.opname, following.opname) == ("LOAD_COMMON_CONSTANT", "IS_OP")
        if is_test and each.argrepr.startswith(("<", "tuple", "list", "set")):
            instructions[each.offset + 1] = 0  # AssertionError
        if count := FORMATTING.get(each.opname):
            if each.opname == "FORMAT_VALUE" and (each.arg or 0) & 4:
                count += 1
            instructions[each.offset : each.offset + 2] = dis.opmap["BUILD_SET"], count
    # Numba expects a generator to have a handler, so it gets one that covers nothing.
    handlers = bytes([0x80, 0, 0, 0]) if code.co_flags & inspect.CO_GENERATOR else b""
    return code.replace(co_code=bytes(instructions), co_exceptiontable=handlers)


@lru_cache(maxsize=512)
def outline_of(code: CodeType, file: str) -> Outline:
    """Equal code in another file is cached apart, for the sake of its messages."""
    cells = tuple(map(CellType, code.co_freevars))
    blocks = blocks_of(FunctionType(readable(code), {"__name__": "rule"}, closure=cells))
    finished: list[int] = []
    started: set[int] = set()
    loops: set[int] = set()

    def visit(label: int) -> None:
        started.add(label)
        for target in reversed(blocks[label].terminator.get_targets()):
            if target not in started:
                visit(target)
            elif target not in finished:
                loops.add(target)
        finished.append(label)

    visit(min(blocks))
    reads, writes = reads_and_writes(blocks)
    live = {label: set(reads[label]) for label in finished}
    for _ in range(len(loops) + 1):
        for label in finished:
            for target in blocks[label].terminator.get_targets():
                live[label] |= live[target] - writes[label]
    ordered = {label: blocks[label] for label in reversed(finished)}
    return Outline(ordered, loops, live, passing_in(blocks, live), lists_in(blocks))


def passing_in(blocks: dict[int, Any], live: dict[int, set[str]]) -> set[str]:
    body = [statement for block in blocks.values() for statement in block.body]
    mentions = Counter(variable.name for each in body for variable in each.list_vars())
    found = {name for name, count in mentions.items() if name.startswith("$") and count == 2}
    return found.difference(*live.values())


def lists_in(blocks: dict[int, Any]) -> dict[str, int]:
    copies, appends = {}, {}
    for label, block in blocks.items():
        for each in block.find_insts(statements.Assign):
            if isinstance(each.value, statements.Var):
                copies[each.target.name] = each.value.name
            elif "list_append" in each.target.name and each.value.op == "getattr":
                appends[each.value.value.name] = label
    return {copies[name]: label for name, label in appends.items() if name in copies}


def can_skip(blocks: dict[int, Any], loop: int, skipped: int) -> bool:
    """Say whether a turn of the loop that starts at one block can pass by another block."""
    seen, waiting = {skipped}, blocks[loop].terminator.get_targets()[:1]
    while waiting and loop not in waiting:
        seen.update(waiting)
        onward = (
            each
            for label in waiting
            if label != skipped
            for each in blocks[label].terminator.get_targets()
        )
        waiting = [label for label in onward if label not in seen]
    return bool(waiting)
