"""Parses the cells of a matrix or of a column in bulk, under one decimal mark and in one unit."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeAlias

import numpy as np
from fastnumbers import try_array
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF, Array
from codipas.io.options import Options

from .cells import DASHES, folded, plain_cell
from .numbers import (
    MONEY,
    NUMBERS,
    SAY_THE_MARK,
    Cell,
    is_number,
    parse_number,
    spelled,
    without_annotation,
)

# Consecutive cells: a list, or text with NUL between the cells, which takes far less memory.
Chunk: TypeAlias = str | list[Any]
Mask: TypeAlias = NDArray[np.bool_]

UNIT_SIGN = re.compile(rf"{MONEY.pattern}|[%％]")
SWAP_MARKS = str.maketrans(".,", ",.")
# The decimal mark is sought among this many numbers.
MARK_SAMPLE_SIZE = 10_000


class CellError(ValueError):
    """A cell has no single reading as a number. `index` counts through all chunks."""

    def __init__(self, index: int, cell: Cell, cause: object) -> None:
        super().__init__(cause)
        self.index, self.cell = index, cell


def pack_cells(cells: Sequence[Any]) -> Chunk:
    try:
        return "\0".join(cells) or list(cells)
    except TypeError:
        return list(cells)


def unpack_cells(chunk: Chunk) -> list[Any]:
    return chunk.split("\0") if isinstance(chunk, str) else chunk


def find_numbers(chunks: Sequence[Chunk], sign: str) -> Iterator[tuple[int, str]]:
    """Yield the index and the text of each number in which `sign` occurs."""
    offset = 0
    for chunk in chunks:
        if isinstance(chunk, list) or sign in chunk:
            for index, cell in enumerate(unpack_cells(chunk), offset):
                is_candidate = isinstance(cell, str) and sign in cell and is_number(cell.strip())
                if is_candidate and sign in (bare := without_annotation(cell.strip())):
                    yield index, bare
        offset += len(chunk) if isinstance(chunk, list) else chunk.count("\0") + 1


def infer_mark(chunks: Sequence[Chunk], signs: str = ",.") -> str | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    for sign in signs:
        for _, cell in islice(find_numbers(chunks, sign), MARK_SAMPLE_SIZE):
            marks = [mark for mark in NUMBERS if spelled(cell, mark)]
            if len(marks) == 1:
                return marks[0]
    return None


@dataclass
class NumberParser:
    """Parses `chunks`. Its methods raise `CellError`.

    Attributes:
        table_chunks: All of the table's cells, which may settle what `chunks` leave open.
        words: The value of each folded word that may stand for a number.
        unit_remedy: What to advise for numbers in different units. None accepts them.
        first_by_unit: The index and the text of the first number in each unit.
    """

    chunks: Sequence[Chunk]
    table_chunks: Sequence[Chunk]
    options: Options
    words: Mapping[str, float]
    unit_remedy: str | None
    first_by_unit: dict[str, tuple[int, Cell]] = field(default_factory=dict)
    has_annotation: bool = False

    def find_mark(self) -> str:
        """Return the decimal mark. It is a point unless a number has a comma."""
        if self.options.decimal:
            return self.options.decimal
        if first := next(find_numbers(self.chunks, ","), None):
            if mark := infer_mark(self.chunks) or infer_mark(self.table_chunks):
                return mark
        else:
            first = next(find_numbers(self.chunks, "."), None)
            if first is None or infer_mark(self.chunks, "."):
                return "."
            may_group = self.options.points_may_group or MONEY.search(first[1])
            if (mark := infer_mark(self.table_chunks)) == "." or not (mark or may_group):
                return "."
        raise CellError(
            *first,
            f"the {'comma' if ',' in first[1] else 'point'} in {checks.shown(first[1])} may be a "
            f"decimal mark or may group thousands; pass {SAY_THE_MARK}",
        )

    def find_dash_value(self) -> float | None:
        """Return what a dash stands for: 0 in an accounting format, which writes -5 as (5)."""
        if self.options.dash is None and next(find_numbers(self.table_chunks, "("), None):
            self.options.notices.append("read each dash as 0, as in an accounting format")
            return 0.0
        return self.options.dash

    def parse(self, mark: str, is_used: Mask | None = None) -> Array:
        """Return the numbers. A cell that is outside `is_used` may hold anything."""
        arrays, offset, parsed = [np.empty(0)], 0, dict[object, float]()
        for chunk in self.chunks:
            cells = unpack_cells(chunk)
            texts = cells if mark == "." else unpack_cells(swap_marks(chunk))
            values = try_array(texts, on_fail=math.nan, on_type_error=math.nan)
            used = True if is_used is None else is_used[offset : offset + len(cells)]
            # Among per cents, a bare number beyond 1 is a count or has lost its sign.
            if "" not in self.first_by_unit and (is_large := (abs(values) > 1) & used).any():
                index = int(is_large.argmax())
                self.first_by_unit[""] = offset + index, cells[index]
            for index in np.flatnonzero(~(abs(values) <= LARGEST_PAYOFF) & used).tolist():
                if (cell := plain_cell(cells[index])) not in parsed:
                    parsed[cell] = self.parse_cell(offset + index, cell, mark)
                values[index] = parsed[cell]
            arrays.append(values)
            offset += len(cells)
        self.check_units()
        return np.concatenate(arrays)

    def parse_cell(self, index: int, cell: Cell, mark: str) -> float:
        if (word := folded(cell)) in self.words:
            return self.words[word]
        if word in DASHES and (value := self.find_dash_value()) is not None:
            return value
        cell = cell.strip() if isinstance(cell, str) else cell
        bare = without_annotation(cell) if isinstance(cell, str) and is_number(cell) else cell
        if bare != cell and not self.has_annotation:
            self.has_annotation = True
            self.options.notices.append(
                "errors and footnote marks after numbers were left out, so that "
                f"{checks.shown(cell)} was read as {bare}"
            )
        if unit := UNIT_SIGN.search(str(bare)):
            sign = unit[0].replace("％", "%").replace("US$", "$")
            self.first_by_unit.setdefault(sign, (index, cell))
        try:
            return parse_number(bare, mark)
        except ValueError as error:
            raise CellError(index, cell, error) from None

    def check_units(self) -> None:
        """Dollars, euros and per cents do not compare, and nothing here converts them."""
        units = self.first_by_unit
        firsts = sorted(first for unit, first in units.items() if unit or "%" in units)
        if len(firsts) > 1 and self.unit_remedy is not None:
            cells = " and ".join(checks.shown(cell) for _, cell in firsts[:2])
            cause = f"{cells} are in different units; convert them, or {self.unit_remedy}"
            raise CellError(*firsts[1], cause)


def swap_marks(value: Any) -> Any:
    """Exchange points and commas in a chunk or in a cell."""
    if isinstance(value, list):
        return list(map(swap_marks, value))
    return value.translate(SWAP_MARKS) if isinstance(value, str) else value
