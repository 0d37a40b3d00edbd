"""The one table that reports are made of, and its HTML, CSV, JSON and pandas forms.

`cli/output.py` has its form for the terminal. In every form, users' labels stay text.
"""

import codecs
import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import IO, Any, TypeAlias

import numpy as np

from .atomic import PathLike, atomic_write
from .labels import cell_text, number_text, shortened

Destination: TypeAlias = PathLike | IO[Any]

# A notebook shows this much of a table.
MOST_ROWS, MOST_COLUMNS, WIDEST_CELL = 30, 16, 120


@dataclass(frozen=True)
class Number:
    """A number that people see in the format `form`, as in 2.6 [2.5, 2.7].

    Files get `value` in full, and without the interval.
    """

    value: float
    form: str
    interval: tuple[float, float] | None = None

    def __str__(self) -> str:
        text = format(self.value, self.form)
        if self.interval is None:
            return text
        low, high = self.interval
        return f"{text} [{low:{self.form}}, {high:{self.form}}]"


@dataclass(frozen=True)
class ReportTable:
    """Rows under headings. A cell is text, a number, a `Number`, or None for a blank.

    Attributes:
        rows: A long table may give a generator, which is read once and only as far as needed.
        caption: It is shown above the table, and left out of files.
        label_columns: How many columns name the row. The others hold figures.
    """

    headings: Sequence[str]
    rows: Iterable[Sequence[object]]
    caption: str = ""
    label_columns: int = 1

    @staticmethod
    def of_columns(
        columns: Mapping[str, Iterable[object]], caption: str = "", label_columns: int = 1
    ) -> "ReportTable":
        """Make a table from the cells under each heading."""
        rows = list(zip(*columns.values(), strict=True))
        return ReportTable(list(columns), rows, caption, label_columns)

    def html(self) -> str:
        """Render it for a notebook. An ellipsis replaces what a screen would not hold."""
        shown = list(islice(self.rows, MOST_ROWS + 1))
        if len(shown) > MOST_ROWS:
            shown[-1] = ["…"] * len(self.headings)
        body = "".join(html_row(row, "td") for row in shown)
        return (
            f"<table><caption>{html_text(self.caption, 400)}</caption>"
            f"<thead>{html_row(self.headings, 'th')}</thead><tbody>{body}</tbody></table>"
        )

    def write_csv(self, destination: Destination, *, byte_order_mark: bool = False) -> None:
        """Write it with numbers in full. Excel needs the mark to read the text as UTF-8."""
        with writing(destination) as file:
            if byte_order_mark:
                file.write("\ufeff")
            file.write(csv_line(self.headings) + "\n")
            for row in self.rows:
                file.write(csv_line(row) + "\n")

    def dataframe(self) -> Any:
        try:
            import pandas
        except ImportError:
            raise ImportError("to_dataframe needs pandas: pip install pandas") from None
        rows = [list(map(plain, row)) for row in self.rows]
        return pandas.DataFrame(rows, columns=list(self.headings))


def shown_text(cell: object) -> str:
    """Write a cell as people read it."""
    if cell is None:
        return ""
    return number_text(cell) if isinstance(cell, float) else str(cell)


def html_row(cells: Sequence[object], tag: str) -> str:
    if len(cells) > MOST_COLUMNS + 1:
        cells = [*cells[:MOST_COLUMNS], "…"]
    first, *rest = map(html_text, cells)
    return f"<tr><th>{first}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"


def html_text(cell: object, width: int = WIDEST_CELL) -> str:
    # A notebook would typeset what lies between two dollar signs of one element.
    return escape(shortened(shown_text(cell), width)).replace("$", "<span>$</span>")


def plain(value: Any) -> Any:
    """Convert to the types that JSON has. A table becomes a list with a dict for each row."""
    if value is None or isinstance(value, (str, int)):  # Most cells are, so this comes first.
        return value
    if isinstance(value, ReportTable):
        return [dict(zip(value.headings, plain(row), strict=True)) for row in value.rows]
    if isinstance(value, Number):
        return plain(value.value)
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    """Write dicts, lists, arrays and tables as JSON. NaN and infinity become null."""
    return json.dumps(plain(value), indent=2)


def csv_line(cells: Iterable[object]) -> str:
    """Join cells as CSV, in which no text is a formula. NaN and infinity become blanks."""
    line = io.StringIO()
    csv.writer(line).writerow(cell_text(c) if isinstance(c, str) else plain(c) for c in cells)
    return line.getvalue().removesuffix("\r\n")


@contextmanager
def writing(destination: Any) -> Iterator[Any]:
    """Open a path, to be written whole or not at all, or take an open file and leave it open."""
    if not hasattr(destination, "write"):
        with atomic_write(destination, text=True) as file:
            yield file
    elif isinstance(destination, io.RawIOBase | io.BufferedIOBase) or (
        "b" in getattr(destination, "mode", "") and not hasattr(destination, "encoding")
    ):
        yield codecs.getwriter("utf-8")(destination, "replace")
    else:
        yield destination
