"""Reads a table as a payoff matrix, without its totals and with its diagonal filled.

An array as NumPy prints it is read here too, and so is a size followed by each player's matrix.
"""

import dataclasses
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import NoReturn

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_text
from codipas.games.game import Game
from codipas.io.options import Options, option
from codipas.io.source import check_shape

from .cells import (
    DASHES,
    DATE,
    MATRIX_BLANKS,
    MISSING,
    Row,
    as_pair,
    is_blank,
    is_payoff,
    is_spoiled,
    is_text,
)
from .grid import PayoffGrid, find_grid
from .numbers import Cell, find_constant, is_number, spelled, without_annotation
from .parsing import CellError, NumberParser, pack_cells
from .rectangle import HEADER, LABELS, NO_HEADER, column_cells, why_no_number
from .sides import check_sides
from .surroundings import advise_on_sums, describe_line, find_totals, find_unnamed_totals
from .table import Table

BLANK_VALUES = dict.fromkeys(MATRIX_BLANKS, math.nan)
# `save_game` and other programs write every number in this way, and add no totals.
FLOAT_TEXT = re.compile(r"-?\d+(\.\d+|(\.\d+)?e[+-]\d+)")
# "60,40" is a decimal, or a pair. A second part such as 05 shows that it is no pair.
EITHER = re.compile(r"([+-]?\d{1,15}),(0|[1-9]\d{0,14})")
AS_PAIRS, AS_DECIMALS = option("decimal", "point"), option("decimal", "comma")


def list_payoff_cells(grid: PayoffGrid, row: Row) -> list[Cell]:
    cells = row.cells + [""] * (grid.columns[-1] + 1 - len(row))
    return list(map(cells.__getitem__, grid.columns))


def by_player(grid: PayoffGrid, options: Options) -> list[PayoffGrid]:
    """Return the grid itself, or if its cells are pairs, one for each player's halves."""
    if not holds_pairs(grid, options):
        return [grid]
    sides: tuple[list[Row], list[Row]] = [], []
    for at, row in enumerate(grid.body):
        halves = [row.cells + [""] * (grid.columns[-1] + 1 - len(row)) for _ in sides]
        for place, column in enumerate(grid.columns):
            cell = halves[0][column]
            if not (pair := as_pair(cell) or (is_blank(cell) and (cell, cell))):
                cause = f"{checks.shown(cell)} is not a pair of payoffs like the others"
                refuse(grid, at, place, cause, options)
            halves[0][column], halves[1][column] = pair
        for side, cells in zip(sides, halves, strict=True):
            side.append(Row(row.number, cells))
    return [dataclasses.replace(grid, body=side) for side in sides]


def holds_pairs(grid: PayoffGrid, options: Options) -> bool:
    def is_surely_pair(cell: str) -> bool:
        by_point = options.decimal == "." or (options.decimal is None and cell[0] in "([")
        return not (spelled(without_annotation(cell), ".") if by_point else is_number(cell))

    cells = (cell for row in grid.body for cell in list_payoff_cells(grid, row))
    first = list(islice((cell for cell in cells if not is_blank(cell)), 2500))
    if not first or not (as_pair(first[0]) or as_pair(first[-1])):
        return False
    pairs = [str(cell) for cell in first if as_pair(cell)]
    if 2 * len(pairs) > len(first) and any(map(is_surely_pair, pairs)):
        return True
    matches = [EITHER.fullmatch(pair) for pair in pairs]
    if options.decimal or len(pairs) < max(4, len(first)) or not all(matches):
        return False
    own, other = ([int(match[half]) for match in matches if match] for half in (1, 2))
    sums = {a + b for a, b in zip(own, other, strict=True)}
    if len(set(own)) > 1 and (len(sums) == 1 or sorted(own) == sorted(other)):
        raise ValueError(
            f"cells such as {checks.shown(pairs[0])} have two readings; pass {AS_PAIRS} "
            f"for a pair of payoffs, or {AS_DECIMALS} for one number"
        )
    return False


def make_parser(grid: PayoffGrid, options: Options) -> NumberParser:
    check_shape(len(grid.body), len(grid.columns), "it has")
    chunks = [pack_cells(list_payoff_cells(grid, row)) for row in grid.body]
    remedy = (
        f"pass {option('drop', 'NAME')} for a line that is no action, "
        f"or {grid.extent()} to read them as they are"
    )
    return NumberParser(chunks, chunks, options, BLANK_VALUES, None if options.range else remedy)


def read_payoffs(grid: PayoffGrid, options: Options) -> Array:
    """Return the matrix, with NaN for a blank cell or a dash."""
    parser = make_parser(grid, options)
    try:
        return parser.parse(parser.find_mark()).reshape(len(grid.body), -1)
    except CellError as error:
        refuse(grid, *divmod(error.index, len(grid.columns)), str(error), options)


def fill_holes(matrix: Array, grid: PayoffGrid, options: Options) -> None:
    """Give each dash its value, and raise for any other cell that is still blank."""
    holes = np.argwhere(np.isnan(matrix))
    dash_value = make_parser(grid, options).find_dash_value() if holes.size else None
    for at, place in holes:
        cell = grid.body[at][grid.columns[place]]
        if cell not in DASHES or dash_value is None:
            cause = f"{checks.shown(cell)} is not a number" if cell else "the cell is empty"
            refuse(grid, at, place, cause, options)
        matrix[at, place] = dash_value


def refuse(grid: PayoffGrid, at: int, place: int, cause: str, options: Options) -> NoReturn:
    row, column = grid.body[at], grid.columns[place]
    if column >= len(row) and not options.in_workbook:
        full = max(grid.body, key=len)
        cause += f"; row {full.number} has {len(full)} cells, but row {row.number} has {len(row)}"
    remedy = about_the_cell(row[column]) or about_the_table(grid, at, place, options)
    raise ValueError(f"{options.cell(row.number, column)}: {cause}{remedy}") from None


def about_the_cell(cell: Cell) -> str:
    if cell in DASHES:
        return f"; if it stands for 0, pass {option('dash', '0')}"
    if as_pair(cell) and not is_number(cell):
        return "; if one cell holds a pair of payoffs, all must"
    is_several = len(str(cell).split()) > 1 and is_spoiled(cell) and not is_payoff(cell)
    if is_several and not DATE.fullmatch(str(cell)):
        return f"; if it is several, name the separator, as in {option('separator', 'space')}"
    return why_no_number(cell)


def about_the_table(grid: PayoffGrid, at: int, place: int, options: Options) -> str:
    """Name the options that would take the cell out of the rectangle."""
    row, column = grid.body[at], grid.columns[place]
    cell, ways = row[column], []
    if is_number(cell):
        return ""
    if DATE.fullmatch(str(cell)):
        ways.append("a spreadsheet may have taken a fraction or a decimal for a date")
    lines = [row[c] for c in grid.columns], [r[column] for r in grid.body]
    numbers = [sum(map(is_payoff, line)) for line in lines]
    if not MISSING.fullmatch(str(cell)) or str(cell).lower() == "none":
        if not at and grid.header is None:
            ways.append(f"if this row is a header, pass {HEADER}")
        if not place and grid.label_column is None:
            ways.append(f"if this column holds labels, pass {LABELS}")
    for side, first in enumerate((at, place)):
        if (
            not numbers[side]
            and not is_spoiled(cell or "text")
            and 0 < first < len(lines[1 - side]) - 1
        ):
            extent = grid.extent(None, first) if side else grid.extent(first)
            ways.append(f"if there are two tables, choose one, as in {extent}")
    # The line with the smaller share of numbers is the likelier to be no action.
    side = int(numbers[1] * len(lines[0]) < numbers[0] * len(lines[1]))
    if label := (labels := grid.labels(side)) and labels[(at, place)[side]]:
        ways.append(f"to leave out this {('row', 'column')[side]}, pass {option('drop', label)}")
    elif not any("range" in way for way in ways):
        ways.append(f"correct it, or choose the cells to read with {option('range', 'FROM:TO')}")
    return "".join(f"; {way}" for way in ways)


INNER = r"""\[([^\[\]"']*+)\]"""
PRINTED = re.compile(
    rf"\s*+(?:[\w.]{{1,20}}+\(\s*+)?\[(?:\s*+(?:{INNER}|\.\.\.)\s*+,?)++\s*+\](?:[^\[\]]{{0,200}}\))?\s*+"
)


def matrix_game(table: Table, name: str) -> Game:
    options, splitter = table.options, table.splitter
    if splitter and (blocks := sized_blocks(table.rows, splitter.is_spaced, options)):
        return block_game(blocks, name, options)
    grid = find_grid(table.rows, options)
    is_bare = grid.header is None and grid.label_column is None
    is_verbatim = options.is_saved or (is_bare and all(map(is_float_text, grid.body[0].cells)))
    if options.labels is None and not is_verbatim:
        check_labels(grid, table)
        check_sides(grid, table.top, table.sheet, options)
    sides = by_player(grid, options)
    matrices = [read_payoffs(side, options) for side in sides]
    if len(sides) == 1 and not is_verbatim:
        for side, given in enumerate((options.labels, options.header)):
            if given is None:
                matrices[0] = without_totals(matrices[0], grid, side, options)
    for player, matrix in zip(sides, matrices, strict=True):
        fill_diagonal(matrix, player, len(sides) == 1, options)
        fill_holes(matrix, player, options)
    if grid.left_out:
        options.notices.append(grid.notice())
    options.matrix_count = len(sides)
    own = matrices[1] if len(sides) == 2 else None
    return Game(matrices[0], None, 0, grid.labels(0), grid.labels(1), name, defender_matrix=own)


def is_float_text(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(FLOAT_TEXT.fullmatch(cell))


def check_labels(grid: PayoffGrid, table: Table) -> None:
    """A matrix's labels tell its rows apart. Labels that repeat show a row for each cell."""
    options, splitter, body = table.options, table.splitter, grid.body
    labels, is_narrow = grid.labels(0) or [], len(grid.columns) == 1
    different = len(set(labels) - {""})
    repeats = different < len(labels) - labels.count("")
    if repeats and splitter and splitter.is_spaced:
        raise ValueError(
            "its labels repeat, as they would if spaces cut them in two; "
            f"quote such labels, or pass {LABELS} if they are whole"
        )
    # Count the columns of text that sort the rows into groups, as either side's actions would.
    texts = [at for at, cell in enumerate(body[0].cells[:100]) if is_text(cell)]
    groupings = sum(1 < len(set(column_cells(body, at))) < len(body) for at in texts)
    first, *rest = (column_cells(body, at) for at in grid.columns[:2])
    remedy = (
        "head its columns attacker, defender and payoff, with state and next state if it has "
        "states. For a log of rounds, use estimate_from_log (codipas estimate). "
        f"If it is a matrix, pass {option('labels', bool(labels))}"
    )
    is_grouped = groupings > 1 and (repeats or is_narrow or not labels)
    is_numbered = not labels and len(grid.columns) == 3 and are_all_pairs(first, *rest)
    is_paired = repeats and (are_all_pairs(labels, first) or 2 * different <= len(labels))
    if is_grouped or is_numbered or is_paired:
        raise ValueError(f"its labels repeat, so it seems to have a row for each cell; {remedy}")
    if splitter and not options.separator:
        check_separator(grid, splitter.separator)


def check_separator(grid: PayoffGrid, separator: str) -> None:
    """Raise if another separator gives a table too, as for "a 1,5" and for "3;1,0;4"."""
    labels = grid.labels(0) or []
    is_cut = any(re.search(r"[\s;|][+-]?\d++\Z", label) for label in labels)
    is_pairs = (separator, grid.header) == (";", None) and all(
        re.fullmatch(r"(-?\d+;-?\d+,)+-?\d+;-?\d+", ";".join(map(str, row.cells)))
        for row in grid.body
    )
    if is_pairs or (is_cut and len(grid.columns) == 1 and separator == ","):
        raise ValueError(
            f"the commas in row {grid.body[0].number} may be separators or decimal marks; pass "
            f"{option('separator', 'comma')}, or name another separator"
        )


def are_all_pairs(first: Sequence[Cell], second: Sequence[Cell]) -> bool:
    """Tell whether two columns hold each pair of their values once, and have several of each."""
    sizes = len(set(first)), len(set(second))
    pairs = set(zip(first, second, strict=True))
    return min(sizes) > 1 and len(pairs) == len(first) == sizes[0] * sizes[1]


def without_totals(matrix: Array, grid: PayoffGrid, side: int, options: Options) -> Array:
    """Remove the rows (`side` 0) or columns that `find_totals` finds, or raise for another sum."""
    lines, labels = matrix.T if side else matrix, grid.labels(side) or []
    totals = []
    if labels:
        columns = [(labels, np.arange(len(labels)))]
        try:
            totals = find_totals(lines, columns, options, rejects_summaries=len(labels) > 1)
        except ValueError:
            if np.isnan(matrix).sum() == 1:  # That blank is the likelier cause.
                fill_holes(matrix, grid, options)
            raise
    positions = grid.columns if side else [row.number for row in grid.body]
    sums = find_unnamed_totals(lines, positions) if lines.shape[1] > 1 and not totals else []
    sums = [at for at in sums if labels or at == len(lines) - 1]
    # This is what pandas calls the margins of a pivot table, which hold means by default.
    if not totals and labels[-1:] == (grid.labels(1 - side) or [])[-1:] == ["All"]:
        sums = [len(labels) - 1]
    if sums and not (labels and options.is_kept(labels[sums[0]])):
        end = grid.extent(None, sums[0]) if side else grid.extent(sums[0])
        remedy = f"pass {end} to leave it out, or {option(('labels', 'header')[side], False)}"
        raise ValueError(
            f"{grid.line(side, sums[0], options)} sums up others; "
            f"{advise_on_sums([labels[at] for at in sums]) if labels else remedy}"
        )
    names = (describe_line(grid.line(side, at, options), labels[at]) for at in totals)
    grid.left_out += [f"the totals in {name}" for name in names]
    grid.remove(side, set(totals))
    return np.delete(matrix, totals, side)


def fill_diagonal(matrix: Array, grid: PayoffGrid, may_infer: bool, options: Options) -> None:
    """In a table of match-ups nobody plays itself. It would get half of what two others share."""
    rows, columns = matrix.shape
    own, others = grid.labels(0) or [], grid.labels(1) or []
    if own != others and len(set(own)) == rows and sorted(own) == sorted(others):
        # The columns list the same players in another order.
        order = [others.index(label) for label in own]
        if np.isnan(matrix[range(rows), order]).any():
            ordered = matrix[:, order]
            in_order = replace(grid, columns=[grid.columns[at] for at in order])
            fill_diagonal(ordered, in_order, may_infer, options)
            matrix[:, order] = ordered
            return
    blank = np.flatnonzero(np.isnan(matrix.diagonal()))
    if options.diagonal is not None:
        if not options.is_second and (rows != columns or not blank.size):
            lack = "has no blank cell there" if rows == columns else f"is {rows}×{columns}"
            raise ValueError(f"diagonal fills a square table's blank diagonal, but this {lack}")
        matrix[blank, blank] = options.diagonal
    elif options.dash is None and 1 < rows == columns == len(blank) == np.isnan(matrix).sum():
        above = np.triu_indices(rows, 1)
        sides = matrix[above].tolist(), matrix.T[above].tolist()
        total = find_constant(lambda: zip(*(map(repr, side) for side in sides), strict=True))
        # Two cells alone show nothing, unless the labels say that these are match-ups.
        is_shown = rows > 2 or (grid.header and grid.labels(0) == grid.labels(1))
        if total is None or not (may_infer and is_shown):
            if make_parser(grid, options).find_dash_value() is not None:
                return
            raise ValueError(
                "the diagonal is blank, and the other cells do not show what belongs there; "
                f"pass {option('diagonal', 'VALUE')}"
            )
        matrix[blank, blank] = total / 2
        options.notices.append(
            f"opposite cells add up to {number_text(total, 6)}, so the blank diagonal was filled "
            f"with {number_text(total / 2, 6)}; pass {option('diagonal', 'VALUE')} to choose"
        )


def printed_game(text: str, name: str, options: Options) -> Game:
    """Read what `print` or `repr` shows of an array. A long row may run over several lines."""
    if "..." in text:
        raise ValueError(
            "the array was printed with '...' in place of some numbers; save it with numpy.savetxt"
        )
    lines = (row[1].replace(",", " ").split() for row in re.finditer(INNER, text))
    options.decimal = "."
    rows = [Row(number, list(cells)) for number, cells in enumerate(lines, 1) if cells]
    if not rows:
        raise ValueError("it is empty")
    return block_game([rows], name, options)


def block_game(blocks: list[list[Row]], name: str, options: Options) -> Game:
    """Each block is one player's matrix, and nothing else."""
    matrices, options.matrix_count = [], len(blocks)
    for rows in blocks:
        grid = PayoffGrid(rows, list(range(max(map(len, rows)))))
        matrices.append(read_payoffs(grid, options))
        fill_holes(matrices[-1], grid, options)
    return Game(matrices[0], name=name, defender_matrix=matrices[1] if matrices[1:] else None)


def sized_blocks(rows: list[Row], is_spaced: bool, options: Options) -> list[list[Row]] | None:
    """Return the matrices under a first line that gives their size, if there is one."""
    chosen = options.header is False or options.labels or options.range or options.drop
    if chosen or len(rows) < 2 or len(rows[0]) != 2:
        return None
    size, *rest = rows
    if not all(re.fullmatch(r"[1-9]\d{0,6}", str(cell)) for cell in size.cells):
        return None
    height, width = map(int, size.cells)
    if len(rest) not in (height, 2 * height) or not is_number(rest[0][0]):
        if is_spaced and all(len(row) == width != 2 and is_number(row[0]) for row in rest):
            raise ValueError(
                f"row {size.number} gives the size {height}×{width}, so {height} or {2 * height} "
                f"rows must follow, but {len(rest)} do"
            )
        return None
    if max(map(len, rest)) != width:
        return None
    blocks = [rest[:height], rest[height:]][: len(rest) // height]
    # Above two columns, the line could be a row of payoffs. Gaps show that it is not.
    gaps = {at for at, (a, b) in enumerate(pairwise(rows)) if b.number > a.number + 1}
    if width != 2 or (height > 1 and gaps and gaps <= {0, height} and len(blocks) == 2):
        return blocks
    if len(blocks) == 2 and height > 1:
        if options.header:
            return blocks
        raise ValueError(
            f"row {size.number} has two readings; pass {HEADER} if it is the size of two "
            f"matrices below it, or {NO_HEADER} if it holds payoffs"
        )
    return None
