"""Finds a matrix's payoffs and labels among a table's cells.

The game is the one rectangle of numbers. The text that borders it is labels. Anything else is
left out, and one notice says what.
"""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from codipas._common import checks
from codipas.io.options import Options, Range, option, plain_name

from . import rectangle
from .cells import CORNER, Row, as_label, is_payoff
from .numbers import Cell
from .rectangle import SAMPLE, Rectangle, find_rectangle, has_payoff, mark_unclear, outside
from .surroundings import describe_line, find_sections, find_unit, format_left_out, is_note

PLACEHOLDER = re.compile(r"[A-Z]{3,}")


@dataclass
class PayoffGrid:
    """The payoffs are in `columns` of `body`. `left_out` describes what else there was."""

    body: list[Row]
    columns: list[int]
    label_column: int | None = None
    header: Row | None = None
    left_out: list[str] = field(default_factory=list)
    titles: list[str] = field(default_factory=list)

    def labels(self, side: int) -> list[str] | None:
        """Return the rows' labels (0) or the columns' (1)."""
        if side:
            names = self.header and self.header.cells + [""] * (self.columns[-1] + 1)
            return [as_label(names[at]) for at in self.columns] if names else None
        at = self.label_column
        return None if at is None else [as_label(row[at]) for row in self.body]

    def line(self, side: int, at: int, options: Options) -> str:
        """Name a row or a column in words."""
        return options.column(self.columns[at]) if side else f"row {self.body[at].number}"

    def remove(self, side: int, places: set[int]) -> None:
        self.body = [row for at, row in enumerate(self.body) if side or at not in places]
        self.columns = [c for at, c in enumerate(self.columns) if not side or at not in places]

    def extent(self, rows: int | None = None, columns: int | None = None) -> str:
        """Spell the option that selects the labels and payoffs, or their first rows or columns."""
        top, bottom = (self.header or self.body[0]).number, self.body[:rows][-1].number
        left = self.columns[0] if self.label_column is None else self.label_column
        return option("range", str(Range(top, bottom, left, self.columns[:columns][-1])))

    def notice(self) -> str:
        """Say what was left out. Titles alone need no notice."""
        return format_left_out(self.titles[:2] + self.left_out + self.titles[2:])


def find_grid(rows: list[Row], options: Options) -> PayoffGrid:
    mark_unclear(rows)
    ours = None if options.header is False else our_header(rows)
    start, left = (0, 0) if ours is None else (ours + 1, rows[ours].margin() + 1)
    box = find_rectangle(rows, start, left, options)
    body, end = rows[box.top : box.bottom], box.columns[-1] + 1
    label = rectangle.label_column(body, box.columns[0]) if ours is None else left - 1
    label = None if options.labels is False else label
    first = box.columns[0] if label is None else label

    at = ours
    if ours is None and options.header is not False:
        if rectangle.lacks_corner(body[0], body[1:], first, end, options):
            at, body = box.top, body[1:]
        else:
            at = rectangle.header_row(rows, box, first, options)
    header = None if at is None else rows[at]
    if at is not None and header is not None:
        if len(header) == end - 1 and ours is None:
            header = Row(header.number, [*header.cells[:first], "", *header.cells[first:]])
        # A label with no payoffs, under the header, is a hole.
        between = rows[at + 1 : box.top]
        units = [row for row in between if rectangle.has_units(row, box.columns)]
        check_units(units, box.columns, options)
        body = [row for row in between if row[first] != "" and row not in units] + body
    if label is not None and not options.is_saved:
        above = [row for row in rows[box.top - 1 : box.top] if row is not header]
        start = min(row.number for row in [*above, body[0]] if row.has_one_cell() or row is body[0])
        singles = [row for row in rows if start <= row.number and row.has_one_cell()]
        sections = {row.number for row in find_sections(singles, start, body[-1].number)}
        body = [row for row in body if row.number not in sections]
    table = [header, *body] if header else body
    grid = labelled(header, body, label, used(box.columns, table), options)
    dropped = drop(grid, options)
    if not grid.body or not grid.columns:
        raise ValueError("it has labels, but no payoffs")
    strays = note_the_rest(rows, box, grid, table, dropped, options)
    if grid.left_out and not options.range:
        refuse_fragment(grid, strays)
    if options.range is None:
        check_gaps(grid, box, options)
        check_text_lines(grid, rows[box.bottom : box.bottom + 1], box, options)
    check_first_row(grid, options)
    return grid


def our_header(rows: list[Row]) -> int | None:
    for at, row in enumerate(rows[:SAMPLE]):
        if row[row.margin()] == CORNER:
            return at
        if has_payoff(row):
            break
    return None


def used(columns: list[int], rows: list[Row]) -> list[int]:
    empty = set(columns)
    for row in rows:
        empty = {at for at in empty if row[at] == ""}
    return [at for at in columns if at not in empty]


def labelled(
    header: Row | None, body: list[Row], label: int | None, columns: list[int], options: Options
) -> PayoffGrid:
    """Where no text borders the rectangle, its own first row and column may be labels."""
    if label is not None:
        columns = [label, *columns]
    may_be_header = header is None and options.header is not False
    if may_be_header and (options.header or rectangle.is_header(body, columns, options)):
        header, body = body[0], body[1:]
    labels = label is not None or options.labels
    if labels is None:
        labels = len(columns) > 1 and rectangle.has_labels(header, body, columns)
    return PayoffGrid(body, columns[labels:], columns[0] if labels else None, header)


def drop(grid: PayoffGrid, options: Options) -> dict[str, str]:
    """Remove the lines that the user has named, and return the names that matched none."""
    unused = {plain_name(name): name for name in options.drop if name != "#"}
    names = set(map(plain_name, options.drop))
    for side in (0, 1) if names and grid.body and grid.columns else ():
        labels = grid.labels(side) or ([] if side else [str(r[r.margin()]) for r in grid.body])
        found = {at for at, label in enumerate(labels) if plain_name(label) in names}
        for at in found:
            unused.pop(plain_name(labels[at]), None)
        grid.remove(side, found)
    return unused


def note_the_rest(
    rows: list[Row],
    box: Rectangle,
    grid: PayoffGrid,
    table: list[Row],
    unused: dict[str, str],
    options: Options,
) -> bool:
    """Describe all that is outside `table`'s labels and payoffs, and refuse a second table.

    Return whether a number is among what was left out.
    """
    inside = {row.number for row in table}
    span = range(box.columns[0], box.columns[-1] + 1)
    lines: dict[str, list[Cell]] = {}
    titles, tabular = set(), []
    for row in rows:
        if row.number in inside:
            if span.start == (grid.label_column == 0) and len(row) <= span.stop:
                continue
            beside = [pair for pair in outside(row, span) if pair[0] != grid.label_column]
            for column, cell in beside:
                lines.setdefault(options.column(column), []).append(cell)
            cells = [cell for _, cell in beside]
        else:
            cells = lines[f"row {row.number}"] = row.filled()
            if row.number < table[0].number and is_title(row, grid):
                titles.add(f"row {row.number}")
        if len(cells) > 1 and max(2, len(cells)) < 2 * sum(map(is_payoff, cells)):
            tabular.append(row.number)
    if len(tabular) > 1:
        raise ValueError(
            f"it holds more than one table, with other numbers from row {tabular[0]} on; "
            f"choose one, as in {grid.extent()}"
        )
    names, strays = set(map(plain_name, options.drop)), False
    for place, cells in lines.items():
        if (name := plain_name(as_label(cells[0]))) in names:
            unused.pop(name, None)
        else:
            found = grid.titles if place in titles else grid.left_out
            found.append(describe_line(place, as_label(cells[0])))
            strays = strays or (place not in titles and any(map(is_payoff, cells)))
    if unused and not options.is_second:
        known = [*(grid.labels(0) or ()), *(grid.labels(1) or ())]
        name = next(iter(unused.values()))
        if not known:
            raise ValueError(f"it has no labels, so none is {name!r}; pass {grid.extent()}")
        raise ValueError(f"cannot drop it: {checks.unknown('label', name, known[:40])}")
    return strays


def refuse_fragment(grid: PayoffGrid, strays: bool) -> None:
    """One payoff, or one line of them beside other numbers, is what is left of a damaged table."""
    rows, columns = len(grid.body), len(grid.columns)
    if rows == columns == 1:
        found, remedy = "payoff", f"name the separator, as in {option('separator', 'comma')}"
    elif strays and 1 in (rows, columns):
        found, remedy = f"{'row' if rows == 1 else 'column'} of payoffs", "fill in those lines"
    else:
        return
    raise ValueError(
        f"only one {found} was found, and that {grid.notice()}; "
        f"pass {grid.extent()} if that is right, or {remedy}"
    )


def is_title(row: Row, grid: PayoffGrid) -> bool:
    """Tell whether a row above the table could be neither its payoffs nor its header."""
    cells = row.filled()
    numbers = sum(map(is_payoff, cells))
    if grid.header is None:
        return row.prose or (not numbers and len(row) != grid.columns[-1] + 1) or len(cells) == 1
    is_near = row.number == grid.header.number - 1 and not row.prose
    is_rival = is_near and len(row) == len(grid.header) and len(cells) >= len(grid.columns) > 1
    return not (is_payoff(cells[0]) or 2 * numbers > len(cells) or is_rival)


def check_units(rows: list[Row], columns: list[int], options: Options) -> None:
    for row in rows:
        units = {str(row[at]) for at in columns} - {""}
        if len(units) > 1 and not (options.is_kept(label := row.get_label())):
            raise ValueError(
                f"row {row.number} gives different units, {' and '.join(sorted(units)[:2])}; "
                f"convert the numbers, or pass {option('keep', label)} to read them as they are"
            )


def check_text_lines(grid: PayoffGrid, below: list[Row], box: Rectangle, options: Options) -> None:
    """Raise for a labelled line next to the payoffs that may be an action without its numbers."""
    last, end, lines = grid.body[-1], box.columns[-1] + 1, []
    for row in below if grid.label_column is not None else ():
        is_adjacent = not box.are_apart(row, last) and row[grid.label_column or 0] != ""
        if is_adjacent and not is_note(row, last, [len(last)], is_apart=False):
            lines.append((f"row {row.number}", row.get_label()))
    # A column of one word in capitals, such as TBD, holds placeholders and not remarks.
    cells = {str(row[end]) for row in grid.body}
    is_placeholder = len(cells) == 1 and all(PLACEHOLDER.fullmatch(cell) for cell in cells)
    if grid.header and grid.header[end] != "" and is_placeholder and not find_unit(*cells):
        lines.append((options.column(end), as_label(grid.header[end])))
    for position, label in lines:
        if not options.is_dropped(label):
            raise ValueError(
                f"{describe_line(position, label)} has no payoffs; fill them in if it is an "
                f"action, or pass {option('drop', label)} if it is a note"
            )


def check_gaps(grid: PayoffGrid, box: Rectangle, options: Options) -> None:
    """One gap may part two tables, if it halves the payoffs or if their labels start again."""
    sides = ([row.number for row in grid.body], box.step), (grid.columns, 1)
    for side, (places, step) in enumerate(sides):
        gaps = [at for at, (a, b) in enumerate(pairwise(places), 1) if b - a > step]
        if len(gaps) != 1 or gaps[0] < 2 or options.drop:
            continue
        cut, labels = gaps[0], grid.labels(side)
        if labels[0] in labels[cut:] if labels else 2 * cut == len(places):
            first = grid.extent(None, cut) if side else grid.extent(cut)
            raise ValueError(
                f"the gap before {grid.line(side, cut, options)} may part two tables; "
                f"pass {first} for the first alone, or {grid.extent()} for all"
            )


def check_first_row(grid: PayoffGrid, options: Options) -> None:
    """A row such as $10, $20 above plain numbers may be the header, whatever stands above it."""
    top = grid.body[0]
    if options.header is not None or (grid.header and options.range) or len(grid.body) < 2:
        return
    if rectangle.stand_out([top[column] for column in grid.columns[1:] or grid.columns]):
        otherwise = grid.extent() if grid.header else rectangle.NO_HEADER
        raise ValueError(
            f"row {top.number} is spelled unlike the rest; "
            f"pass {rectangle.HEADER} if it holds labels, or {otherwise} if not"
        )
