"""Opens an Excel workbook, and finds the sheet that holds the table."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cached_property
from itertools import chain, starmap
from typing import Any

from codipas._common import checks
from codipas.io.options import Options, option, parse_range, plain_name
from codipas.io.source import (
    MOST_CELLS,
    MOST_LINES,
    MOST_PARTS,
    MOST_UNPACKED_BYTES,
    SizeError,
    check_count,
    check_shape,
)

from .cells import Headings, Row, Unclear, is_payoff
from .numbers import Cell

WORKBOOK_PART = "xl/workbook.xml"
MERGED_CELLS = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


@contextmanager
def convert_errors() -> Iterator[None]:
    """openpyxl raises any kind of error for a damaged file, and warns of features that it skips."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (MemoryError, SizeError):
        raise
    except Exception as error:
        raise ValueError(
            f"it is not an .xlsx workbook, or is damaged or cut short ({str(error)[:100]}); "
            "save it as .xlsx or CSV"
        ) from None


class Workbook:
    """openpyxl gives either formulas or their stored values, so formulas need a second load."""

    def __init__(self, data: bytes) -> None:
        from openpyxl.reader.workbook import WorkbookParser

        check_count(data.count(b"PK\x01\x02"), MOST_PARTS, "parts")
        self.data, self.archive = data, zipfile.ZipFile(io.BytesIO(data))
        size = sum(part.file_size for part in self.archive.infolist())
        check_count(size, MOST_UNPACKED_BYTES, "bytes when unpacked")
        # XlsxWriter stores 0 for every formula, and sets this flag. openpyxl defaults it to 1.
        self.is_uncalculated = b'fullCalcOnLoad="1"' in self.archive.read(WORKBOOK_PART)
        (parser := WorkbookParser(self.archive, WORKBOOK_PART, keep_links=False)).parse()
        self.paths = {sheet.name: link.target for sheet, link in parser.find_sheets()}
        self.sheets = {sheet.title: sheet for sheet in self.load(data_only=False).worksheets}

    def load(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        file = io.BytesIO(self.data)
        return load_workbook(file, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def stored_values(self) -> Any:
        return self.load(data_only=True)

    def read_rows(self, name: str) -> list[Row]:
        sheet, rows, cell_count = self.sheets[name], dict[int, list[Cell]](), 0
        check_shape(sheet.max_row or 0, sheet.max_column or 0, "a sheet spans")
        sheet.reset_dimensions()  # Some programs declare too small a size.
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if values or number > MOST_LINES:
                check_count(number, MOST_LINES, "rows")
                check_count(cell_count := cell_count + len(values), MOST_CELLS, "cells")
                rows[number] = list(map(as_cell, values))
        if any(map(is_formula_text, chain.from_iterable(rows.values()))):
            self.insert_stored_values(name, rows)
        self.fill_merged_cells(name, rows)
        return [row for row in starmap(Row, rows.items()) if row and not row.is_remark()]

    def fill_merged_cells(self, name: str, rows: dict[int, list[Cell]]) -> None:
        """Give each row the number that is merged down into it. Read-only sheets list no merges."""
        references = MERGED_CELLS.findall(self.archive.read(self.paths[name]))
        for top, bottom, column, _ in (parse_range(text.decode())[1] for text in references):
            value = Row(top, rows.get(top, [])[: column + 1])[column]
            # A merged label is written once per block, or is a title, and needs no copies.
            for number in range(top + 1, bottom + 1) if isinstance(value, float) else ():
                if number not in rows:
                    break
                rows[number] += [""] * (column + 1 - len(rows[number]))
                rows[number][column] = value

    def insert_stored_values(self, name: str, rows: dict[int, list[Cell]]) -> None:
        """Replace each formula that has a stored value. Any other stays, and is no number."""
        (sheet := self.stored_values[name]).reset_dimensions()
        for number, cells in enumerate(sheet.iter_rows(), 1):
            for column, cell in enumerate(cells):
                is_missing = cell.value is None and cell.data_type != "str"
                if not (is_missing or (self.is_uncalculated and cell.value == 0)):
                    rows[number][column] = as_cell(cell.value)


def is_formula_text(cell: Cell) -> bool:
    return isinstance(cell, str) and cell[:1] == "="


def as_cell(value: object) -> Cell:
    """Dates and truth values become text, so that they are never taken for payoffs."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, timedelta):
        return Unclear(value)
    if hasattr(value, "ref"):  # An array formula, or a data table.
        return "={…}"
    return "" if value is None else str(value).strip()


def read_sheet(data: bytes, options: Options, headings: Headings) -> tuple[str, list[Row]]:
    """Return the name and the rows of `options.sheet`, or of the sheet most like the table."""
    with convert_errors():
        book = Workbook(data)
    hidden = [name for name, sheet in book.sheets.items() if sheet.sheet_state != "visible"]
    names = [name for name in book.sheets if name not in hidden]
    if options.sheet is not None:
        names = [name for name in book.sheets if plain_name(name) == plain_name(options.sheet)]
        if not names:
            raise ValueError(checks.unknown("sheet", options.sheet, book.sheets))
        hidden = []
    elif options.other_sheet is not None:
        names = [n for n in names if plain_name(n) != plain_name(options.other_sheet)] or names
    ranks: dict[str, int] = {}
    chosen, best_rows = "", list[Row]()
    for name in names + hidden:
        # A hidden sheet counts only if no sheet in view has a table.
        if name in hidden and chosen in names and ranks[chosen] > 1:
            break
        with convert_errors():
            rows = book.read_rows(name)
        ranks[name] = rank_sheet(rows, headings)
        if (ranks[name], sum(map(len, rows))) > (ranks.get(chosen, -1), sum(map(len, best_rows))):
            chosen, best_rows = name, rows
    # A sheet with fewer optional columns may be the table all the same.
    min_rank = max(ranks.get(chosen, 0), 2) if headings.or_matrix else 2
    if rivals := [name for name in ranks if name != chosen and ranks[name] >= min_rank]:
        listed = ", ".join(map(checks.shown, [n for n in ranks if n in (chosen, *rivals)][:10]))
        raise ValueError(f"sheets {listed} all hold such a table; pass {option('sheet', 'NAME')}")
    if chosen in hidden or sum(rank > 1 for rank in ranks.values()) > 1:
        options.notices.append(f"read the {'hidden ' if chosen in hidden else ''}sheet {chosen!r}")
    return chosen, best_rows


def rank_sheet(rows: list[Row], headings: Headings) -> int:
    """Return 0 for an empty sheet, 1 for one of notes, and more the more it is like the table."""
    if rows and not headings.or_matrix:
        return max(1, headings.count_in(headings.header(rows)))

    def may_be_payoff(cell: Cell) -> bool:
        return is_payoff(cell) or str(cell).startswith(("=", "#"))

    counts = sorted(sum(map(may_be_payoff, row.cells[:100])) for row in rows[:100])
    return bool(rows) + any(counts) + (len(counts) > 1 and counts[-2] > 1)
