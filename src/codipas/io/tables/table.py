"""Opens a table of any kind, in text, on a sheet, in JSON Lines or in a DataFrame.

The separator, the sheet, the range and the header are settled here, once for matrices, tables of
states and logs. A matrix then takes the table's `rows`, and the others take its `columns`.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np

from codipas._common import checks
from codipas.io.options import Options, Range, option
from codipas.io.source import MOST_KEYS, check_count, contents, read_source

from .cells import HEADER_ROWS, Headings, Row, are_labels, as_label, is_text, plain_cell
from .columns import Columns, Encoder
from .delimited import Splitter
from .numbers import is_number
from .parsing import Chunk, pack_cells
from .surroundings import are_units, describe_line, find_sections, format_left_out, is_note
from .workbook import read_sheet

# Every source of a long table takes these options, and a grid of cells takes more.
LONG_OPTIONS = ("decimal", "drop", "columns", "dash")
GRID_OPTIONS = (*LONG_OPTIONS, "header", "labels", "range", "diagonal")
# JSON Lines begin with an object, and an array of records with a bracket and an object.
BETWEEN_RECORDS = re.compile(r"(?:\s++|(?:#|//).*+)*+")
RECORDS = re.compile(rf'{BETWEEN_RECORDS.pattern}\[?\s*+\{{\s*+"')


@dataclass
class Table:
    """A table that is open.

    Attributes:
        content: Text that is yet to be split, a list of rows, or a DataFrame.
        headings: The names of the columns that the reader is looking for.
        sheet: The name of the sheet, in a workbook.
    """

    content: Any
    options: Options
    headings: Headings
    sheet: str | None = None

    @property
    def splitter(self) -> Splitter | None:
        return self.content if isinstance(self.content, Splitter) else None

    @cached_property
    def rows(self) -> list[Row]:
        """These are all the rows, or those in the range that the user gave."""
        if self.splitter:
            self.splitter.check_size()
        rows = list(self.splitter.read_rows()) if self.splitter else self.content
        return rows if self.options.range is None else cropped(rows, self.options.range)

    @cached_property
    def top(self) -> list[Row]:
        """These are the first rows, among which a header is looked for."""
        if self.splitter and self.options.range is None:
            return list(islice(self.splitter.read_rows(), HEADER_ROWS))
        return self.rows[:HEADER_ROWS]

    def columns(self, *, every: bool = False) -> Columns:
        """Read the columns that have the headings which were asked for, or `every` column."""
        if not isinstance(self.content, Splitter | list):
            return self.frame_columns(every)
        header = self.headings.header(self.top)
        names = list(map(as_label, header.cells))
        if not self.splitter:
            names += [""] * (max(map(len, self.rows)) - len(names))
        indices = [at for at, name in enumerate(names) if every or name in self.headings]
        chunks: dict[int, list[Chunk]] = {at: [] for at in indices}
        sample = [row for row in self.top if row.number > header.number]
        encoders = {at: Encoder() for at in indices if are_labels([row[at] for row in sample])}
        numbers, irregular_rows = [np.empty(0, np.intp)], dict[int, Row]()
        for batch_numbers, columns in self.read_body(header, len(names), irregular_rows):
            numbers.append(np.asarray(batch_numbers, np.intp))
            for at in indices:
                if at in encoders:
                    encoders[at].extend(columns[at])
                else:
                    chunks[at].append(pack_cells(columns[at]))
        row_numbers = np.concatenate(numbers)
        notes, units = self.find_notes(header, row_numbers, irregular_rows), {}
        below = [row for row in sample if row not in notes]
        if below[1:] and has_units(below[0], below[1:], header.margin()):
            notes.insert(0, below[0])
            units = dict(enumerate(map(as_label, below[0].cells)))
        is_selected = ~np.isin(row_numbers, [row.number for row in notes])
        if notes:
            lines = [describe_line(f"row {row.number}", row.get_label()) for row in notes]
            self.options.notices.append(format_left_out(lines))
        return Columns(names, units, row_numbers, chunks, self.options, is_selected, encoders)

    def read_body(
        self, header: Row, width: int, irregular_rows: dict[int, Row]
    ) -> Iterator[tuple[Any, Sequence[Sequence[Any]]]]:
        """Yield the row numbers and the columns of each batch of rows under the header.

        Args:
            irregular_rows: Receives each row that has one cell, or not as many as the header.
        """
        splitter = self.splitter if self.options.range is None else None
        rows, number = [] if splitter else self.rows, 1
        for block in splitter.iterate_blocks() if splitter else [""]:
            if splitter:
                columns = splitter.split_columns(block) if number > self.top[-1].number else []
                if is_regular(columns, header):
                    yield number + np.arange(len(columns[0])), columns
                    number += len(columns[0])
                    continue
                rows, number = splitter.split_rows(block, number)
            # A section may repeat the header, under its own title.
            repeats = {row.number for row in rows if row.cells == header.cells}
            repeats |= {r.number for r in rows if r.number + 1 in repeats and r.has_one_cell()}
            rows = [r for r in rows if r.number > header.number and r.number not in repeats]
            irregular_rows |= {r.number: r for r in rows if len(r) != width or r.has_one_cell()}
            yield [row.number for row in rows], [[row[at] for row in rows] for at in range(width)]

    def find_notes(self, header: Row, numbers: Any, irregular_rows: dict[int, Row]) -> list[Row]:
        """Return the section rows and the footnotes. Raise for any other row that does not fit."""
        width, notes = len(header), list[Row]()
        # JSON Lines, whose header has the number 0, hold nothing but data.
        has_notes = header.number > 0 and not self.options.is_saved
        tail = [header.number, *numbers[-HEADER_ROWS:].tolist()] if has_notes else []
        model = next((row for row in self.top if row.number > header.number), header)
        step, data_widths = min(np.diff(tail), default=1), {width}
        for previous, number in pairwise(tail):
            row = irregular_rows.get(number, header)
            is_apart = bool(notes) or number > previous + step
            if row is not header and is_note(row, model, data_widths, is_apart):
                notes.append(row)
            else:
                data_widths.add(len(row))
                notes.clear()
        data_numbers = numbers[: len(numbers) - len(notes)]
        if len(data_numbers):
            single_cell_rows = [row for row in irregular_rows.values() if row.has_one_cell()]
            notes = find_sections(single_cell_rows, data_numbers[0], data_numbers[-1]) + notes
        note_numbers = {row.number for row in notes}
        for number, row in irregular_rows.items() if self.splitter else ():
            if number not in note_numbers:
                self.check_width(row, width)
        return notes

    def check_width(self, row: Row, width: int) -> None:
        cause = f"row {row.number} has {len(row)} cells, but the header has {width}"
        if len(row) > width:
            raise ValueError(f"{cause}; put quotes around a cell that holds the separator")
        if self.content.is_spaced and not self.options.separator:
            name = "space" if self.content.separator == " " else "gap"
            raise ValueError(
                f"{cause}, and spaces do not show which is missing; write NA there, or pass "
                f"{option('separator', name)} if it is the last"
            )

    def frame_columns(self, every: bool) -> Columns:
        """Read a DataFrame or a dict of lists. Rows count from 0, as they do in `iloc`."""
        keys = list(getattr(self.content, "columns", self.content))
        used = {at: key for at, key in enumerate(keys) if every or key in self.headings}
        chunks = {at: [list_cells(key, self.content[key])] for at, key in used.items()}
        lengths = {len(self.content[key]) for key in used.values()}
        if len(lengths) > 1:
            raise ValueError(f"its columns have from {min(lengths):,} to {max(lengths):,} rows")
        rows, names = np.arange(max(lengths, default=0)), list(map(str, keys))
        return Columns(names, {}, rows, chunks, self.options, np.ones(len(rows), bool))


def is_regular(columns: list[list[str]], header: Row) -> bool:
    """Tell whether each row fits the header, has two cells or more, and is no comment or header."""
    if len(columns) < len(header) or any(map(any, columns[len(header) :])):
        return False
    first_columns = columns[header.margin() : header.margin() + 2]
    if not all(map(all, first_columns)) and (np.array(columns, object) != "").sum(0).min() < 2:
        return False
    text = "\0".join(["", *first_columns[0], ""])
    return "\0#" not in text and f"\0{header.get_label()}\0" not in text


def has_units(row: Row, below: list[Row], margin: int) -> bool:
    """Tell whether `row` holds units, for some column in which the rows `below` have numbers."""
    is_over_numbers = any(
        cell != "" and any(is_number(other[at]) for other in below)
        for at, cell in enumerate(row.cells)
    )
    return is_over_numbers and are_units(row[margin], row.cells[margin + 1 :])


def list_cells(name: object, column: Any) -> Chunk:
    values = np.asarray(column, None if hasattr(column, "dtype") else object)
    if values.ndim != 1:
        raise ValueError(f"column {checks.shown(name)} must be one list of cells")
    if values.dtype.str.endswith("8[ns]"):
        # NumPy would turn a date or a duration in nanoseconds into a whole number.
        values = values.astype(f"{values.dtype.kind}8[us]")
    return list(values.tolist())


def open_table(source: object, options: Options, wanted: Sequence[str]) -> Table:
    """Open a path, "-" for standard input, a DataFrame or a dict of lists.

    A workbook's sheet is the one that has most of the `wanted` headings.

    >>> log = {"Move": ["up", "down"], "Gain": ["1,5", None]}
    >>> open_table(log, Options(), ["move", "gain"]).columns().numbers("gain")
    array([1.5, nan])
    """
    if hasattr(source, "columns") or isinstance(source, Mapping):
        options.allow("a DataFrame", *LONG_OPTIONS)
        return Table(source, options, Headings(wanted))
    # A log may be larger than any game's file.
    content = contents(read_source(source, is_limited=False), options)
    return table_in(content, options, Headings(wanted))


def table_in(content: str | bytes, options: Options, headings: Headings) -> Table:
    """Open the table in a file's text, or in a workbook's bytes."""
    if isinstance(content, bytes):
        options.allow("a workbook", *GRID_OPTIONS, "sheet")
        options.in_workbook = options.points_may_group = True
        sheet, rows = read_sheet(content, options, headings)
        return Table(rows, options, headings, sheet)
    if RECORDS.match(content):
        options.allow("JSON Lines", *LONG_OPTIONS, "encoding")
        return Table(record_rows(content), options, headings)
    options.allow("a table in text", *GRID_OPTIONS, "separator", "encoding")
    splitter = Splitter(content, options)
    options.points_may_group = splitter.separator in (";", "\t")
    return Table(splitter, options, headings)


def record_rows(text: str) -> list[Row]:
    """Make a row of each JSON object, under a header of all their keys."""
    decoder, rows = json.JSONDecoder(parse_int=str), list[Row]()
    keys: dict[str, None] = {}
    end, counted, line = 0, 0, 1
    while (start := BETWEEN_RECORDS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, end = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = getattr(error, "msg", "it nests too deep")
            raise ValueError(f"line {line}: not valid JSON, or cut short ({cause})") from None
        for number, record in enumerate(value, 1) if isinstance(value, list) else [(line, value)]:
            if not isinstance(record, dict):
                raise ValueError(f'row {number} must be a JSON object, as in {{"payoff": 1}}')
            keys |= dict.fromkeys(record)
            check_count(len(keys), MOST_KEYS, "different keys")
            rows.append(Row(number, [plain_cell(record.get(key)) for key in keys]))
    return [Row(0, list(keys)), *filter(len, rows)]


def cropped(rows: list[Row], area: Range) -> list[Row]:
    """Keep the cells in a range. One of numbers alone takes in the labels that border it."""
    top, bottom, left, right = area
    inside = [row for row in rows if top <= row.number <= bottom]
    above = [row.cells[left : right + 1] for row in rows if row.number == top - 1]
    if above and inside and not any(map(is_text, inside[0].cells[left + 1 : right + 1])):
        names = above[0]
        if len(names) == right + 1 - left and "" not in names[1:] and are_labels(names):
            top -= 1
    beside = [row[left - 1] for row in inside if left and row[left] != ""]
    if are_labels(beside) and not any(is_text(row[left]) for row in inside):
        left -= 1
    inside = [row for row in rows if top <= row.number <= bottom]
    cut_rows = (Row(r.number, [""] * left + r.cells[left : right + 1], r.prose) for r in inside)
    return [row for row in cut_rows if len(row)]
