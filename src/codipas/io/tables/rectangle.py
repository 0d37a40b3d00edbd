"""Finds the one rectangle of numbers among a table's cells, and the labels that border it.

Its core is the rows and columns that are mostly numbers. It then grows over each neighbouring
line that holds a payoff, or only what was meant for one, so that a damaged line is refused and
never left out. It stops at a line of text or a gap.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from codipas._common import checks
from codipas.io.options import Options, option

from .cells import (
    CORNER,
    Row,
    Unclear,
    are_labels,
    counts_from,
    is_blank,
    is_dressed,
    is_empty_corner,
    is_payoff,
    is_spoiled,
    is_text,
    names_both_players,
)
from .numbers import Cell
from .surroundings import are_units

# The core's columns are found from this many rows.
SAMPLE = 40
CAPTIONS = ("Example", "Game", "Payoffs", "Table")


class Rectangle(NamedTuple):
    """It is `rows[top:bottom]`, in `columns`. `step` is 2 if the rows are double-spaced."""

    top: int
    bottom: int
    columns: list[int]
    step: int

    def are_apart(self, one: Row, other: Row) -> bool:
        return abs(one.number - other.number) > self.step


def has_payoff(row: Row) -> bool:
    return any(map(is_payoff, row.cells))


def mark_unclear(rows: list[Row]) -> None:
    """Where only the first row and column have signs or brackets, these may be labels."""
    sample = list(islice(filter(has_payoff, rows), SAMPLE))
    top = next((row for row in sample if any(map(is_dressed, row.cells[:SAMPLE]))), None)
    if top is None:
        return
    below = [row.filled()[:SAMPLE] for row in sample if row.number > top.number]
    inner = [cell for cells in below for cell in cells[len(cells) > 1 :] if is_payoff(cell)]
    inner = inner or [cell for cell in top.filled()[1:SAMPLE] if is_payoff(cell)]
    if inner and not any(map(is_dressed, inner)):
        for row in rows:
            for at in range(len(row) if row is top else row.margin() + 1):
                row.cells[at] = Unclear(cell) if is_dressed(cell := row.cells[at]) else cell


def find_rectangle(rows: list[Row], start: int, left: int, options: Options) -> Rectangle:
    """Look among the rows from `start` on, and the columns from `left` on."""
    sample = [mask(row, left) for row in islice(filter(has_payoff, rows[start:]), SAMPLE)]
    if not (most := max((int(marks.sum()) for marks in sample), default=0)):
        raise ValueError(no_numbers(rows, options))
    rich = [np.flatnonzero(marks) for marks in sample if 2 * marks.sum() > most]
    counts = np.bincount(np.concatenate(rich))
    core: list[int] = np.flatnonzero(2 * counts > counts.max()).tolist()
    enough = min(most, len(core)) // 2 + 1

    def is_core(at: int, strict: bool) -> bool:
        cells = [rows[at][column] for column in core]
        others = [cell for cell in cells[1:] if not is_payoff(cell)]
        numbers = len(cells) - 1 - len(others) + is_payoff(cells[0])
        return not (strict and any(map(is_text, others))) and numbers >= (enough if strict else 1)

    places = range(start, len(rows))
    strict = any(is_core(at, True) for at in places)
    top, last = (next(at for at in way if is_core(at, strict)) for way in (places, places[::-1]))
    near = rows[top : last + 1][:SAMPLE]
    step = min((b.number - a.number for a, b in pairwise(near)), default=1)
    found = Rectangle(top, last + 1, core, step)
    while top > start and continues(rows[top - 1], rows[top], found, rows[last]):
        top -= 1
    while last + 1 < len(rows) and continues(rows[last + 1], rows[last], found, rows[last]):
        last += 1
    return Rectangle(top, last + 1, grown(rows[top : last + 1], core, left), step)


def mask(row: Row, left: int) -> np.ndarray:
    """Mark which of its cells are payoffs."""
    marks = np.array(list(map(is_payoff, row.cells)))
    marks[:left] = False
    return marks


def no_numbers(rows: list[Row], options: Options) -> str:
    if not rows:
        return "it is empty" if options.range is None else f"the range {options.range} is empty"
    row = rows[len(rows) > 1]
    cell = row[len(row) - 1]
    return (
        f"it holds no payoffs: {options.cell(row.number, len(row) - 1)} has "
        f"{checks.shown(cell)}, which is not a number{why_no_number(cell)}"
    )


def why_no_number(cell: Cell) -> str:
    if str(cell).startswith("="):
        return "; it is a formula with no stored value, so recalculate in a spreadsheet and save"
    if re.search(r"\d\)$|^\(\W?\d", str(cell)):
        return "; put quotes around a pair of payoffs that holds the separator"
    return ""


def holds_payoffs(cells: Sequence[Cell]) -> bool:
    return any(cell != "" for cell in cells) and not are_labels(cells)


def continues(row: Row, edge: Row, core: Rectangle, model: Row) -> bool:
    """Tell whether a row next to the rectangle's `edge` is part of it, and no title or note."""
    if not holds_payoffs([row[column] for column in core.columns]):
        return False
    cells = row.filled()
    numbers = sum(map(is_payoff, cells))
    if core.are_apart(row, edge) and len(cells) == 1 < len(core.columns) - 1:
        return False
    if not is_text(cells[0]) or 2 * numbers > len(cells):
        return True
    over_header = row.number < edge.number and (
        edge.margin() > model.margin()
        or names_both_players(edge[edge.margin()])
        or (counts_from(edge.cells) is not None and len(edge) < len(model))
    )
    if core.are_apart(row, edge) and len(row) != len(model):
        return False
    return not (over_header and (row.prose or len(row) != len(model))) and not is_prose(row, model)


def is_prose(row: Row, model: Row) -> bool:
    """Tell whether it is like "Payoffs for 2024", which no one slip would make of `model`."""
    cells = row.filled()
    numbers, other_width = sum(map(is_payoff, cells)), len(row) != len(model)
    if numbers == 1:
        signs = other_width, len(cells) > 2, is_payoff(model[model.margin()]), cells[0] in CAPTIONS
        return row.prose and sum(signs) > 1
    return row.prose and other_width and len(cells) > 2 * numbers


def column_cells(rows: Sequence[Row], column: int) -> list[Cell]:
    return [row[column] for row in rows]


def grown(body: list[Row], core: list[int], left: int) -> list[int]:
    """Return the core's columns, those between them, and their neighbours that hold payoffs."""
    first, last = core[0], core[-1]
    if len(core) > 2 and core[1] > first + 1 and are_labels(column_cells(body, first + 1)):
        first = core[1]  # The rows' serial numbers stand before their labels.
    else:
        for column in range(first - 1, left - 1, -1):
            if are_labels(cells := column_cells(body, column)):
                break
            first = column if holds_payoffs(cells) else first
    longer = body
    while longer := [row for row in longer if len(row) > last + 1]:
        if not holds_payoffs(column_cells(longer, last + 1)):
            break
        last += 1
    return list(range(first, last + 1))


def outside(row: Row, columns: range) -> Iterator[tuple[int, Cell]]:
    """Yield its filled cells that are not in `columns`, each with its column."""
    for column in (*range(columns.start), *range(columns.stop, len(row))):
        if (cell := row[column]) != "":
            yield column, cell


HEADER, NO_HEADER = option("header", True), option("header", False)
LABELS = option("labels", True)
# A header may stand this many rows above the payoffs.
HEADER_REACH = 3


def label_column(body: list[Row], first: int) -> int | None:
    """Find the nearest text to the left, unless only a column further off tells the rows apart."""
    found = {at: column_cells(body, at) for at in range(first - 1, max(first - 9, -1), -1)}
    texts = [at for at, cells in found.items() if are_labels(cells)]
    return next((at for at in texts if are_distinct(found[at])), texts[0] if texts else None)


def are_distinct(cells: Sequence[Cell]) -> bool:
    return len(set(cells) - {""}) == len(cells)


def has_units(row: Row, columns: list[int]) -> bool:
    return are_units(row[columns[0] - 1] if columns[0] else "", row.cells[columns[0] :])


def lacks_corner(top: Row, below: list[Row], first: int, end: int, options: Options) -> bool:
    """Tell whether `top` is a header with no cell above the labels, as R and pandas print it."""
    if len(top) != end - 1 or top[first] in ("", CORNER) or options.labels is False or not below:
        return False
    cells, column = top.cells[first:], [row[first] for row in below]
    named = options.header or not any(map(is_payoff, cells)) or counts_from(cells) is not None
    counted = options.labels or counts_from(column) is not None
    return named and (are_labels(column) or (counted and not (top.prose and is_text(cells[0]))))


def header_row(rows: list[Row], box: Rectangle, first: int, options: Options) -> int | None:
    """Find the row above the rectangle that names its columns. The table starts at `first`."""
    body, end = rows[box.top : box.bottom], box.columns[-1] + 1
    widths, top = (end, max(map(len, body))), body[0]

    def spans(at: int) -> bool:
        row = rows[at]
        if at < 0 or row[end - 1] == "" or (len(row.filled()) == 1 and end - first > 2):
            return False
        if row.prose and any(is_payoff(row[column]) for column in box.columns):
            return False
        return len(row) in widths or not (row.prose or box.are_apart(row, rows[at + 1]))

    if not box.top or names_both_players(top[first]):
        return None
    at, above = box.top - 1, rows[box.top - 1]
    # Told that there is a header, take a first row that is no payoffs before a mere caption.
    own = [top[column] for column in box.columns] if options.header else [0.0]
    is_weak = not spans(at) or len(above.filled()) == 1
    if not any(map(is_payoff, own)) or (is_weak and any(map(is_text, own))):
        return None
    if is_empty_corner(top[first]) and above[first] == "":
        return at if spans(at) and len(above.filled()) > 1 else None
    numbered = counts_from(top.cells[first + 1 :]) is not None and not is_payoff(top[first])
    if above.is_sentence() and numbered:
        return None
    if is_empty_corner(top[first]) and not has_blank_diagonal(body, box.columns):
        # Under a name for every column, the first too, the empty cell is a missing payoff.
        names = above.cells[first:]
        is_named = len(above) == end and are_distinct(names) and not (numbered or above.prose)
        is_hole = is_named and first == box.columns[0] and not box.are_apart(above, top)
        return at if is_hole and not options.header and are_labels(names) else None
    is_caption = len(above.filled()) == 1 and is_text(above[first])
    if not is_caption and lacks_corner(above, body, first, end, options):
        return at
    if not spans(at):
        reach = range(at - 1, max(at - HEADER_REACH, -1), -1)
        higher = next((k for k in reach if spans(k) and not rows[k].is_sentence()), None)
        if higher is None and len(above) < end and len(above.filled()) > 1:
            refuse_short_header(above, top, box, options)
        return higher
    if spans(at - 1) and not box.are_apart(upper := rows[at - 1], above):
        names = [upper[column] for column in box.columns]
        # What looks like the header may be an action whose payoffs are all text.
        is_action = first < box.columns[0] and is_text(above[first]) and not upper.is_sentence()
        is_action &= not (names_both_players(above[first]) or is_empty_corner(above[first]))
        # With no label to tell, only repeated or well-known units differ from a header.
        cells = above.cells[box.columns[0] :]
        is_units = are_units("" if len(set(cells)) == 1 else "header", cells)
        if are_distinct(names[1:]) and are_labels(names) and len(upper) >= len(above):
            return at - 1 if is_action or is_units else at
    return at


def refuse_short_header(header: Row, top: Row, box: Rectangle, options: Options) -> None:
    if not (header.prose or box.are_apart(header, top)) and len(header) > box.columns[0]:
        raise ValueError(
            f"{options.cell(header.number, len(header))}: the label is missing, as row "
            f"{header.number} has {len(header)} cells, but row {top.number} has {len(top)}. "
            f"If the first column holds labels, pass {LABELS}; if the row is no header, {NO_HEADER}"
        )


def is_header(table: list[Row], columns: list[int], options: Options) -> bool:
    """Tell whether the rectangle's first row is labels, though it holds numbers or the like."""
    cells, number = table[0].cells, table[0].number
    corner, *row = (cells[at] if at < len(cells) else "" for at in columns)
    column = [line[columns[0]] for line in table[1:]]
    if not column or not row:
        return False
    if names_both_players(corner):
        return True
    numbered = counts_from(row) is not None
    if is_empty_corner(corner):
        if row != column and has_blank_diagonal(table, columns) and not are_labels(column):
            return False
        is_numeric = 2 * sum(map(is_payoff, row)) >= len(row) and not are_labels(column)
        if (is_numeric or all(map(is_payoff, row))) and not options.labels:
            # Numbers beside an empty corner are labels, or else the first payoff is missing.
            has_text = not all(map(is_payoff, row + column))
            if not (numbered and (has_text or counts_from(column) is not None)):
                raise ValueError(
                    f"{options.cell(number, columns[0])}: the cell is empty; fill it in, or if "
                    f"the first row and column hold labels, pass {HEADER}"
                )
        return options.labels is not False or not all(map(is_payoff, row))
    if is_payoff(corner):
        if counts_from([corner, *row]) == 0 and len(column) > 1:
            raise make_label_error(f"row {number} counts 0, 1, …", "header")
    elif numbered and counts_from(column) is not None and not is_spoiled(corner):
        return True
    elif numbered and len(column) > 1 and (counts_from(row) == 0 or len(column) == len(row)):
        raise make_label_error(f"row {number} counts from {counts_from(row)}", "header")
    return False


def has_labels(header: Row | None, body: list[Row], columns: list[int]) -> bool:
    """Tell whether the first of `columns` is labels."""
    column = [row[columns[0]] for row in body]
    if header is not None:
        corner, *names = header.cells[columns[0] : columns[-1] + 1] or [""]
        if is_empty_corner(corner) or names_both_players(corner):
            return True
        if not is_payoff(corner) and all(is_payoff(name) for name in names if name != ""):
            return True
    if are_labels(column):
        return True
    # The first column of many a 2×2 game is 0, 1.
    if counts_from(column) is not None and len(column) > 1 and len(column) + len(columns) > 4:
        raise make_label_error(f"the first column counts from {counts_from(column)}", "labels")
    if stand_out(column):
        raise make_label_error("the first column is spelled unlike the rest", "labels")
    return False


def stand_out(cells: list[Cell]) -> bool:
    return all(isinstance(cell, Unclear) for cell in cells)


def has_blank_diagonal(table: list[Row], columns: list[int]) -> bool:
    return len(table) == len(columns) and all(map(is_blank, map(Row.__getitem__, table, columns)))


def make_label_error(cause: str, name: str) -> ValueError:
    return ValueError(
        f"{cause}; pass {option(name, True)} if it holds labels, or {option(name, False)} if not"
    )
