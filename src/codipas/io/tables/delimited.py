"""Splits a table in text into rows of cells, and skips its comments."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from codipas._common import checks
from codipas.io.options import GAP, Options, format_drop_or_keep, option
from codipas.io.source import MOST_CELLS, MOST_LINES, check_count, count_words

from .cells import COMMENT, ERROR_VALUE, HEADER_ROWS, Row, is_payoff
from .numbers import Cell, is_number, without_annotation

# `save_game` writes one of these headers, with every label in quotes.
SAVED_HEADER = re.compile(
    r'"attacker\\defender",|"state","attacker","defender","payoff",("defender payoff",)?'
    r'"next state","probability",("start",)?"discount"\r?\n'
)
DECLARED_SEPARATOR = re.compile(r'"?sep=([,;\t| ])"?(?=[\r\n])', re.IGNORECASE)
# CleverCSV counts every space and comma as a possible separator, so its sample has these masked.
SAMPLE_MASKS = {
    r'"[^"]*+"|\([^()\r\n]*+\)|(?m:^ *#[^\r\n]*+)': "0",  # quotes, brackets and comments
    r" *+([,;|\t]) *+": r"\1",  # padding
    r" {2,}+": "\t",  # the gaps between aligned columns
    r"(?<=[^\W\d]|[.:]) | (?=[^\w.+\-−$])|'": "_",  # spaces in labels and titles
    r"(?<=[ \t;|])[-+$]?\d[\d.]*+,[\d.]++%?(?![^\s;|])": "0",  # decimal commas
}
SAMPLE_LENGTH = 4096
GAP_PATTERN = re.compile(r"[ \t]{2,}+|\t")
TRAILING_COMMENT = re.compile(rf'(?<=\d) ++(?!{ERROR_VALUE})#(?!\d)[^"\r\n]*+(?![^\r\n])')
# Markdown marks bold type and code in this way, and draws a rule under the header.
EMPHASIS = re.compile(r"(?<![^|\r\n])( *+)(\*\*|__|`)([^|\r\n]+)\2(?= *+(?:[|±(\r\n]|\Z))")
RULE = re.compile(r"[-:=+]*-[-:=+]*|==+")
PROSE_START = re.compile(r"[^\W\d_]|[*†‡]")
# Text is tokenized in blocks of whole rows, with at least this many characters.
BLOCK_LENGTH = 2**15


def detect_separator(text: str) -> str:
    from clevercsv import Detector

    lines = [line[:SAMPLE_LENGTH] for line in text[: 16 * SAMPLE_LENGTH].splitlines()[:HEADER_ROWS]]
    sample = "\n".join(lines)
    for pattern, replacement in SAMPLE_MASKS.items():
        sample = re.sub(pattern, replacement, sample)
    dialect = Detector().detect(sample, delimiters=",;\t| ", method="consistency")
    separator = dialect.delimiter if dialect else None
    if separator and separator != " " and any(separator in line for line in lines):
        return separator
    return GAP if has_spaced_cells(lines) else " "


def has_spaced_cells(lines: list[str]) -> bool:
    """Tell whether cells such as "host 2" or "20.1 (0.4)" stand in columns set wide apart."""
    rows = [GAP_PATTERN.split(line.strip()) for line in lines if re.search(r"\s\W*\d", line)]
    cells = [without_annotation(cell) for row in rows for cell in row]
    has_several = any(" " in cell and all(map(is_number, cell.split())) for cell in cells)
    return 2 * sum(len(row) > 1 for row in rows) >= len(rows) > 0 and not has_several


class Splitter:
    """Tokenizes `text`: by row with the csv module, or by column with `numpy.loadtxt`."""

    def __init__(self, text: str, options: Options) -> None:
        if "\0" in text:
            raise ValueError("it has a NUL character, so it is not text")
        options.is_saved, declared = bool(SAVED_HEADER.match(text)), DECLARED_SEPARATOR.match(text)
        separator = options.separator
        # The user named the first table's separator, which a second one may not have.
        if options.is_second and separator and separator not in text[:SAMPLE_LENGTH]:
            separator = None
        if declared:
            separator, text = separator or declared[1], text[declared.end() :]
        self.separator = separator or ("," if options.is_saved else detect_separator(text))
        self.options, self.is_spaced = options, self.separator in (" ", GAP)
        self.has_quotes = '"' in text
        self.delimiter = "\t" if self.separator == GAP else self.separator
        self.text = text if options.is_saved else self.normalize_text(text)
        self.quoted_labels = set(
            re.findall(r'"(#[^"]*)', text if self.has_quotes else "")
            + text[:SAMPLE_LENGTH].split('"')[1::2]
        )

    def normalize_text(self, text: str) -> str:
        """Remove what the csv module does not expect: padding, markup and trailing comments."""
        if "#" in text:
            text = TRAILING_COMMENT.sub("", text)
        if self.separator == "|":
            text = EMPHASIS.sub(r"\1\3", text)
        if self.separator == GAP:
            return GAP_PATTERN.sub("\t", re.sub(r"(?m)^[ \t]+", "", text))
        if self.separator == " ":
            return text.replace("\t", " ")
        padding, delimiter = " " if self.separator == "\t" else " \t", re.escape(self.delimiter)
        if self.has_quotes and any(f'"{x}' in text or f'{x}"' in text for x in padding):
            quoted_cell = rf'(?<![^{delimiter}\r\n])[{padding}]*+("(?:[^"]++|"")*+")[{padding}]*+'
            text = re.sub(quoted_cell, r"\1", text)
        return text

    def iterate_blocks(self) -> Iterator[str]:
        """Yield the text in blocks, each of which ends at a line end outside quotes."""
        text, start, end, quote_count = self.text, 0, 0, 0
        while end < len(text):
            previous, end = end, text.find("\n", max(end, start + BLOCK_LENGTH)) + 1 or len(text)
            quote_count += text.count('"', previous, end) if self.has_quotes else 0
            if quote_count % 2 == 0 or end == len(text):
                yield text[start:end]
                start = end

    def split_rows(self, block: str, first_number: int) -> tuple[list[Row], int]:
        """Return the rows of a block that hold data, and the number of the next block's first."""
        rows, number, file = [], first_number, io.StringIO(block, newline="")
        dialect: Any = {"delimiter": self.delimiter, "skipinitialspace": self.is_spaced}
        try:
            for record in csv.reader(file, strict=True, **dialect):
                if record and (row := self.make_row(number, record)):
                    rows.append(row)
                number += 1
        except csv.Error as error:
            raise ValueError(
                f"row {number}: {error}; close each quote, and double one inside a quoted cell, "
                f"or name the separator, as in {option('separator', 'semicolon')}"
            ) from None
        rule = self.find_rule(rows[:HEADER_ROWS]) if first_number == 1 else None
        return [row for row in rows if row is not rule], number

    def split_columns(self, block: str) -> list[list[str]]:
        """Return the columns of a block whose lines all have as many cells, or else []."""
        lines, delimiter = block.removesuffix("\n").split("\n"), self.delimiter.strip(" ") or None
        with suppress(ValueError):
            if lines[0].strip():
                cells = np.loadtxt(lines, object, None, delimiter, ndmin=2, quotechar='"')
                return cells.T.tolist() if len(cells) == len(lines) else []
        return []

    def read_rows(self) -> Iterator[Row]:
        number = 1
        for block in self.iterate_blocks():
            rows, number = self.split_rows(block, number)
            yield from rows

    def check_size(self) -> None:
        text = self.text
        check_count(max(text.count("\n"), text.count("\r")), MOST_LINES, "rows")
        count = count_words(text, MOST_CELLS) if self.is_spaced else text.count(self.delimiter)
        check_count(count, MOST_CELLS, "cells")

    def make_row(self, number: int, record: list[str]) -> Row | None:
        """Return the row with the cells of `record`, unless it is blank or a comment."""
        check_count(len(record), MOST_LINES, "columns")
        cells: list[Cell] = list(record if self.options.is_saved else map(str.strip, record))
        is_padded = self.is_spaced or any(cell[:1] == " " for cell in record[1:HEADER_ROWS])
        is_word = bool(PROSE_START.match(record[0])) and record[0] not in self.quoted_labels
        row = Row(number, cells, is_padded and is_word)
        return row if row and not self.is_comment(row, is_padded) else None

    def is_comment(self, row: Row, is_padded: bool) -> bool:
        """Raise for a row such as "#3,9,9", which may be a comment or may have the label "#3"."""
        label, options = str(row[0]), self.options
        if label[:1] != "#" or not COMMENT.match(label) or options.is_saved:
            return row.is_remark()
        if row.has_one_cell() or (label[1:2] == " " and label not in self.quoted_labels):
            return True
        if label == "#" or label in self.quoted_labels:
            return self.is_spaced and label not in self.quoted_labels
        is_like_data = is_number(row.cells[-1]) or (row.number > 1 and not is_padded)
        if is_like_data and not (options.is_dropped("#") or options.is_kept("#")):
            raise ValueError(
                f"row {row.number} may be a comment, or may have the label {checks.shown(label)}; "
                f"for each such row, {format_drop_or_keep('#')}"
            )
        return not (is_like_data and options.is_kept("#"))

    def find_rule(self, rows: list[Row]) -> Row | None:
        """Return the row that is a line drawn under the header."""
        for above, row in pairwise(rows):
            is_wide = not (above.has_one_cell() and row.has_one_cell())  # A title may have one too.
            if is_wide and all(RULE.fullmatch(str(cell)) for cell in row.filled()):
                # Under a row of payoffs, dashes are missing payoffs. Single ones may be anywhere.
                is_header = not any(map(is_payoff, above.cells))
                if set(row.filled()) == {"-"}:
                    is_first = is_header or above is rows[0]
                    is_rule = is_first if self.separator == "|" else is_header and row[0] == ""
                else:
                    is_rule = self.separator == "|" or is_header
                return row if is_rule else None
        return None
