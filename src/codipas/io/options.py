"""The user's options for reading a file, with spreadsheet ranges, and the readers' messages."""

import json
import logging
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any, NamedTuple

from codipas._common import checks
from codipas._common.checks import LARGEST_PAYOFF

CELL = r"\$?([A-Za-z]{1,5})\$?([1-9]\d{0,6})"
RANGE = re.compile(rf"\s*(?:(?P<sheet>.+)!)?{CELL}\s*:\s*{CELL}\s*", re.ASCII)


class Range(NamedTuple):
    """Rows count from 1 and columns from 0. Both ends are included."""

    top: int
    bottom: int
    left: int
    right: int

    def __str__(self) -> str:
        return f"{letters(self.left)}{self.top}:{letters(self.right)}{self.bottom}"


def parse_range(text: str) -> tuple[str | None, Range]:
    """Return the sheet, if the text names one, and the range.

    >>> parse_range("'Q1 losses'!$b$5:AA10")
    ('Q1 losses', Range(top=5, bottom=10, left=1, right=26))
    """
    if not (match := RANGE.fullmatch(text)):
        raise ValueError(f"range must name two corners, as in B5:F10, not {checks.shown(text)}")
    sheet, left, top, right, bottom = match.groups()
    if sheet and sheet[0] == sheet[-1] == "'":
        sheet = sheet[1:-1].replace("''", "'")
    columns = sorted(column_number(name) - 1 for name in (left, right))
    return sheet, Range(*sorted([int(top), int(bottom)]), *columns)


def column_number(name: str) -> int:
    """Return 1 for column A, and so on."""
    return reduce(lambda number, letter: 26 * number + ord(letter) - 64, name.upper(), 0)


def letters(column: int) -> str:
    """Return A for column 0, and so on."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
# A space stands for any run of spaces and tabs; GAP for the runs that no label would hold.
GAP = "  "
SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "pipe": "|", "space": " ", "gap": GAP}
NAME_THE_DISCOUNT = (
    "a Markov game needs a discount, which is the weight of the next round against this one: "
    "pass one, as in discount=0.9 (--discount 0.9)"
)


@dataclass
class Options:
    """The options of `load_game`. With None, the reader raises if a table has two readings.

    Attributes:
        range: Given as text, and kept as a `Range`.
        drop, keep: Given as a label or a list of them, and kept as a tuple.
        notices: Facts that leave the result right, such as what was left out. They are logged.
        points_may_group: Whether the table could come from where 1.000 is a thousand.
        is_saved: Whether `save_game` wrote the table, so that every cell is to be read verbatim.
        matrix_count: How many bare matrices the source had, which cannot say whose they are.
        is_second: Whether it is a second table, as the defender's is, which takes the options
            that suit it.
        other_sheet: The sheet that holds the defender's table.
        transpose, costs: How the game will be turned once it is read.
    """

    header: bool | None = None
    labels: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    range: Any = None
    drop: Any = None
    keep: Any = None
    columns: Mapping[str, str] | None = None
    diagonal: float | None = None
    dash: float | None = None
    discount: float | None = None
    notices: list[str] = field(default_factory=list, init=False)
    in_workbook: bool = field(default=False, init=False)
    points_may_group: bool = field(default=False, init=False)
    is_saved: bool = field(default=False, init=False)
    matrix_count: int = field(default=0, init=False)
    is_second: bool = field(default=False, init=False)
    other_sheet: str | None = field(default=None, init=False)
    transpose: bool = field(default=False, init=False)
    costs: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        for name in ("header", "labels"):
            if getattr(self, name) is not None:
                setattr(self, name, flag(name, getattr(self, name)))
        for name in ("decimal", "separator", "sheet", "encoding", "range"):
            if not isinstance(value := getattr(self, name), str | None):
                raise ValueError(f"{name} must be a name, as text, not {checks.shown(value)}")
        self.decimal = choice("decimal", self.decimal, DECIMALS)
        self.separator = choice("separator", self.separator, {**SEPARATORS, "\\t": "\t"})
        if self.range is not None:
            sheet, self.range = parse_range(self.range)
            self.sheet = sheet or self.sheet
        self.drop, self.keep = parse_labels("drop", self.drop), parse_labels("keep", self.keep)
        if not isinstance(self.columns, Mapping | None):
            raise ValueError(
                "columns must map each role to a heading, as in {'payoff': 'Annual loss'}, "
                f"not {checks.shown(self.columns)}"
            )
        for name in ("diagonal", "dash"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.number(name, value, -LARGEST_PAYOFF, LARGEST_PAYOFF))
        if self.discount is not None:
            self.discount = checks.number("discount", self.discount, 0, 1)

    def allow(self, kind: str, *names: str) -> None:
        """Refuse an option that would have no effect on this kind of source."""
        for name in (option.name for option in fields(self) if option.init):
            is_shared = self.is_second and name not in ("sheet", "range")
            is_allowed = is_shared or name in (*names, "discount", "keep")
            if not is_allowed and getattr(self, name) not in (None, (), {}):
                raise ValueError(f"the {name} option does not apply to {kind}")

    def is_dropped(self, label: str) -> bool:
        return plain_name(label) in map(plain_name, self.drop)

    def is_kept(self, label: str) -> bool:
        """Tell whether what `label` names is to be read as it is, whatever it looks like."""
        return self.is_saved or plain_name(label) in map(plain_name, self.keep)

    @contextmanager
    def report(self, source: str) -> Iterator[None]:
        """Prefix `source` to a `ValueError` from the block, or else log the notices."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        for notice in dict.fromkeys(self.notices):
            logging.getLogger("codipas").warning(f"{source}: {notice}")

    def column(self, at: int) -> str:
        return f"column {letters(at) if self.in_workbook else at + 1}"

    def cell(self, row: int, column: int) -> str:
        """Name a cell's place as its user sees it. Columns count from 0."""
        if self.in_workbook:
            return f"cell {letters(column)}{row}"
        return f"row {row}, column {column + 1}"


def plain_name(label: str) -> str:
    """Return a label without what differs when two people type it."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def places_of(labels: Sequence[str]) -> dict[str, int]:
    """Index labels so that case and spacing count only where they tell two apart."""
    return {key(label): at for key in (plain_name, str) for at, label in enumerate(labels)}


def place_in(places: dict[str, int], label: str) -> int | None:
    return places.get(label, places.get(plain_name(label)))


def parse_labels(name: str, value: object) -> tuple[str, ...]:
    labels = [value] if isinstance(value, str) else value
    if not isinstance(labels, list | tuple | set | None):
        raise ValueError(f"{name} must be a label or a list of them, not {checks.shown(value)}")
    return tuple(map(str, labels or ()))


def flag(name: str, value: object) -> bool:
    # Not 0 or 1: to a pandas user, header=0 says that there is a header.
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {checks.shown(value)}")
    return value


def choice(name: str, value: str | None, table: dict[str, str]) -> str | None:
    if value is None or value in table.values():
        return value
    if value.lower() not in table:
        raise ValueError(checks.unknown(name, value, filter(str.isalpha, table)))
    return table[value.lower()]


def option(name: str, value: bool | str) -> str:
    """Spell an option as it is written in Python and on the command line."""
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name.replace('_', '-')})"
    quoted = json.dumps(value, ensure_ascii=False)
    typed = value if re.fullmatch(r"[\w:.][\w:.-]*", value) else quoted
    literal = value if name in ("diagonal", "dash") else quoted
    return f"{name}={literal} (--{name.replace('_', '-')} {typed})"


def format_drop_or_keep(label: str) -> str:
    return (
        f"pass {option('drop', label)} to leave it out, or {option('keep', label)} to read it as "
        "it is"
    )


def format_column_option(role: str) -> str:
    typed = f'"{role}=HEADING"' if " " in role else f"{role}=HEADING"
    return f'columns={{"{role}": HEADING}} (--column {typed})'
