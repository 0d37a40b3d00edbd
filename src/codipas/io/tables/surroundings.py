"""Finds what surrounds the data in any kind of table: units, sections, notes and totals."""

import re
from collections.abc import Collection, Sequence
from functools import cache
from itertools import product
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import format_list, shortened
from codipas.io.options import Options, format_drop_or_keep, option

from .cells import Row, is_text
from .numbers import CURRENCIES, Cell, is_number
from .parsing import Mask

Codes: TypeAlias = NDArray[np.intp]
# A column's distinct labels, and the index of each row's.
Coded: TypeAlias = tuple[list[str], Codes]

UNIT = re.compile(
    rf"[(\[].*[)\]]|[^\W\d]{{0,4}} ?[{CURRENCIES}%] ?(\w{{0,4}}|/\w+)"
    r"|[km]?(usd|eur|gbp)|units?:?|hours|days",
    re.IGNORECASE,
)
# A label seldom has a leading mark, a colon, a date, a final point or six words.
SENTENCE = re.compile(r"^\W|:|\d[-/.]\d+[-/.]\d|\S\s+\S+\s+\S+\.$|(\S+\s+){5}\S")
TOTAL = (
    r"(?:(?:sub)?tota(?:ls?|le|al|ux)|sum(?:s|a|ma)?|\w*summe|somme|gesamt\w*|итого|合計|合计|总计)"
)
SAYS_TOTAL = re.compile(rf"\b{TOTAL}\b|^(?:all|\(all\)|overall|Σ)$", re.IGNORECASE)
SUMMARY = re.compile(
    rf"((grand |row |col(umn)? )?({TOTAL}|mean|average|avg)|(row|col(umn)?) m(in|ax)\w*"
    r"|.+ (sub)?total|overall|maximin|minimax):?( ?\(.*\))?",
    re.IGNORECASE,
)
# A spreadsheet adds up its own values, and exports them rounded. Without a label that says "total",
# a looser match would too often be a coincidence.
NAMED_TOLERANCE, UNNAMED_TOLERANCE = 0.01, 0.0005
MAX_LISTED, MAX_BLOCK_LENGTH = 4, 1000


def are_units(label: Cell, cells: Sequence[Cell]) -> bool:
    """Tell whether a row under the header, with this label and these other cells, holds units."""
    filled = [str(cell) for cell in cells if cell != ""]
    if not filled or any(map(is_number, filled)):
        return False
    return label == "" or bool(UNIT.fullmatch(str(label))) or all(map(UNIT.fullmatch, filled))


def find_unit(text: str) -> str:
    """Return the well-known unit that `text` is or ends with, as in "loss (k$)", or else ""."""
    word = re.split(r"[(\[]", text.rstrip(")] "))[-1].strip()
    return word.casefold() if UNIT.fullmatch(word) else ""


def is_note(row: Row, model: Row, data_widths: Collection[int], is_apart: bool) -> bool:
    """Tell whether a row below the data is a note.

    Args:
        model: A row of data. If its label is like a sentence too, that is no evidence.
        is_apart: Whether a blank row precedes `row`.
    """
    is_sentence = bool(SENTENCE.search(row.get_label()) and not SENTENCE.search(model.get_label()))
    if row.has_one_cell():
        return is_apart or is_sentence
    is_prose = row.is_sentence() or is_sentence or not any(map(is_number, row.cells))
    return len(row) not in data_widths and is_prose and (is_apart or row.prose)


def find_sections(single_cell_rows: Sequence[Row], first: int, last: int) -> list[Row]:
    """Return the rows that head sections of the data, which has the rows from `first` to `last`.

    There are several, and one comes first. Any other such row is a label that lacks its numbers.
    """
    rows = [row for row in single_cell_rows if row.number < last and is_text(row.cells[-1])]
    return rows if len(rows) > 1 and rows[0].number == first else []


def describe_line(position: str, label: str) -> str:
    return f"{position} ({shortened(label, 24)!r})" if label else position


def format_left_out(lines: Sequence[str]) -> str:
    return f"left out {format_list(lines, MAX_LISTED)}"


def is_sum(line: Array, sums: Array, tolerance: float) -> bool:
    """A blank in `line` matches any sum."""
    slack = tolerance * abs(line) + 1e-12 * abs(sums).max()
    return not np.isnan(line).all() and not (abs(line - sums) > slack).any()


def mark_written(labels: list[str], codes: Codes) -> Mask:
    return np.array([label != "" for label in labels], bool)[codes]


def sum_rows(values: Array) -> tuple[int, Array]:
    return len(values), np.nansum(values, axis=0)


def find_named_totals(columns: Sequence[Coded], options: Options) -> list[Mask]:
    """Mark, in each column of labels, the rows whose label names a total or another summary."""

    def is_named(label: str) -> bool:
        return bool(SAYS_TOTAL.search(label) or SUMMARY.fullmatch(label))

    return [
        np.array([is_named(x) and not options.is_kept(x) for x in labels], bool)[codes]
        for labels, codes in columns
    ]


def find_totals(
    values: Array, columns: Sequence[Coded], options: Options, *, rejects_summaries: bool
) -> list[int]:
    """Return the rows of `values` that sum other rows, and whose labels say so or are blank.

    A row may sum the rows back to the previous total, those up to the next, or all rows that share
    its other labels.

    Args:
        columns: The labels of the rows.
        rejects_summaries: Whether to raise for a row such as "Mean" or "Total" that is no sum.
    """
    is_named = find_named_totals(columns, options)
    is_blank = [~mark_written(*column) for column in columns]
    is_candidate = np.any(is_named, axis=0) | np.any(is_blank, axis=0)
    bounds = [-1, *np.flatnonzero(is_candidate).tolist(), len(values)]

    @cache
    def sum_group(shared_labels: tuple[tuple[int, int], ...]) -> tuple[int, Array]:
        masks = [columns[k][1] == code for k, code in shared_labels]
        return sum_rows(values[np.all([~is_candidate, *masks], axis=0)])

    totals, real_labels = {}, set()
    for before, row, after in zip(bounds, bounds[1:], bounds[2:], strict=False):
        own = [(k, int(codes[row])) for k, (_, codes) in enumerate(columns)]
        label = next((columns[k][0][code] for k, code in own if is_named[k][row]), "")
        shared = tuple((k, code) for k, code in own if not (is_named[k][row] or is_blank[k][row]))
        is_summary = rejects_summaries and bool(SUMMARY.fullmatch(label))
        blocks = values[before + 1 : row], values[row + 1 : after]
        for count, sums in (*map(sum_rows, blocks), sum_group(shared)):
            # To equal one other row, or to sum to 0, is no evidence in itself.
            is_evidence = count > 0 if is_summary else count > 1 and sums.any()
            if is_evidence and is_sum(values[row], sums, NAMED_TOLERANCE):
                totals[row] = label
        if row in totals:
            continue
        if is_summary:
            raise ValueError(
                f"{checks.shown(label)} is named as a summary, but is not the sum of the others; "
                f"{format_drop_or_keep(label)}"
            )
        real_labels.add(label)
    rows = [row for row, label in totals.items() if not label or label not in real_labels]
    return rows if len(rows) < len(values) else []


def find_unnamed_totals(values: Array, positions: Sequence[int] | Codes) -> list[int]:
    """Return rows that sum others, whatever their labels: one in each block, or a section's last.

    Args:
        positions: Each row's position in the table. A gap ends a section.
    """
    for step, min_count in product((1, -1), (2, 1)):
        if rows := find_block_ends(values[::step], min_count):
            return sorted(np.arange(len(values))[::step][rows].tolist())
    ends = [*np.flatnonzero(np.diff(positions) > 1).tolist(), len(values) - 1]
    for start, end in [(0, ends[-1]), *zip([0, *(end + 1 for end in ends)], ends, strict=False)]:
        # A column of 10, 20, 30 is a progression.
        if end - start > 1 and np.nan_to_num(np.diff(values[start : end + 1, :4], 2, axis=0)).any():
            sums = np.nansum(values[start:end], axis=0)
            if sums.any() and is_sum(np.nan_to_num(values[end]), sums, UNNAMED_TOLERANCE):
                return [end]
    return []


def find_block_ends(values: Array, min_count: int) -> list[int]:
    """Divide all rows into blocks whose last row sums `min_count` or more. Return [] on failure."""
    ends = [-1]
    while len(block := np.nan_to_num(values[ends[-1] + 1 :][:MAX_BLOCK_LENGTH])):
        is_match = abs(2 * block - block.cumsum(axis=0)) <= UNNAMED_TOLERANCE * abs(block)
        matches = np.flatnonzero((is_match.all(axis=1) & block.any(axis=1))[min_count:])
        if not matches.size:
            return []
        ends.append(ends[-1] + 1 + min_count + int(matches[0]))
    # One block, or only pairs of equal rows, would often be a coincidence.
    return ends[1:] if len(ends) > 2 and np.diff(ends).max() > 2 else []


def advise_on_sums(labels: Sequence[str]) -> str:
    drops = " and ".join(option("drop", label) for label in labels)
    return f"pass {drops} to leave that out, or {option('keep', labels[0])} to read it as it is"
