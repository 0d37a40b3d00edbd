"""The cells, rows and header of a table, from text or from a workbook."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from codipas._common import checks
from codipas._common.labels import is_formula
from codipas.io.options import Options

from .numbers import CURRENCIES, Cell, is_number, undressed, without_annotation

# The corner cell that `save_game` writes. It marks the first row and column as labels.
CORNER = "attacker\\defender"
NAMES_BOTH = re.compile(
    r"[^\W\d] ?\\{1,2} ?[^\W\d]|attacker.{1,9}defender|defender.{1,9}attacker", re.IGNORECASE
)
# What pandas calls a corner that was empty when it read the table.
UNNAMED = "Unnamed: 0"
DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?-[A-Z][a-z]{2}|\d\d?/\d\d?/\d{2,4}")
MISSING = re.compile(
    r"[+-]?(nan|inf|infinity|∞)|na|n/a|<na>|null|none|true|false|[-–—?.]*|err:\d+|#+|#\w/\w|#nv"
    r"|#[¡¿]?\w+(/0)?[!?]|=.*",
    re.IGNORECASE,
)
# This is how R, pandas, databases and spreadsheets write that a number is missing.
BLANKS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
# A dash is 0 in an accounting format. It or a cross may fill the diagonal of a table of match-ups.
DASHES = frozenset(dash * count for dash in "-–—−" for count in (1, 2, 3))
MATRIX_BLANKS = BLANKS | DASHES | {"x", "×"}


class Unclear(str):
    """A cell such as $5 or (1, 2) at the edge of plain numbers: a label, or else a payoff."""

    __slots__ = ()


def as_pair(cell: Cell) -> tuple[str, str] | None:
    """Return the halves of (3, -1), [3, -1], 3;-1 or 3,-1."""
    if isinstance(cell, float) or not ("," in cell or ";" in cell):
        return None
    text = cell[1:-1] if cell[0] + cell[-1] in ("()", "[]") else cell
    first, _, second = text.partition(next((s for s in (";", ", ") if s in text), ","))
    return (first.strip(), second.strip()) if is_number(first) and is_number(second) else None


def is_payoff(cell: Cell) -> bool:
    return not isinstance(cell, Unclear) and (is_number(cell) or as_pair(cell) is not None)


def is_dressed(cell: Cell) -> bool:
    """Tell whether it is a payoff with a currency sign, brackets or an annotation."""
    if isinstance(cell, float) or not is_payoff(cell):
        return False
    return bool(undressed(cell)) or cell[0] in "([" or without_annotation(cell) != cell


def is_blank(cell: Cell) -> bool:
    """Tell whether it is empty, or says so as the diagonal of a table of match-ups does."""
    return isinstance(cell, str) and cell.lower() in MATRIX_BLANKS


def is_text(cell: Cell) -> bool:
    return not (is_payoff(cell) or is_spoiled(cell))


def is_empty_corner(cell: Cell) -> bool:
    return cell in ("", UNNAMED)


def names_both_players(cell: Cell) -> bool:
    return bool(NAMES_BOTH.search(str(cell)))


def is_spoiled(cell: Cell) -> bool:
    """Tell whether a cell is a payoff gone wrong: NaN, ~5, a date, or several run together."""
    text = str(cell).strip()
    if isinstance(cell, Unclear) or MISSING.fullmatch(text) or DATE.fullmatch(text):
        return True
    parts = [part.strip("$€£¥()-+*~'\"\xa0") for part in re.split(r"[\s;|]|, ", text)]
    return any(parts) and all(is_number(part.rstrip(",")) for part in parts if part)


def are_labels(cells: Sequence[Cell]) -> bool:
    """Tell whether none is a number and one is clearly text, since "none" may name an action."""
    return not any(map(is_payoff, cells)) and not all(map(is_spoiled, cells))


def counts_from(cells: Sequence[Cell]) -> int | None:
    """Return 0 for 0, 1, 2, …, as pandas counts, and 1 for 1, 2, …, as R and people do."""
    for start in (0, 1):
        if len(cells) > start and all(cell in (n, str(n)) for n, cell in enumerate(cells, start)):
            return start
    return None


def plain_cell(value: object) -> Cell:
    """Make a cell of a value from a DataFrame or from JSON."""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else float(value)
    return "" if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def as_label(cell: Cell) -> str:
    """Return its text, without the apostrophe that keeps a spreadsheet from running it."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return cell[1:] if cell.startswith("'") and is_formula(cell) else cell


# "#" starts a comment, except in a spreadsheet's error values such as #N/A and #DIV/0!.
ERROR_VALUE = r"#(?:[^\W\d]/[^\W\d]\b|NV\b|[¡¿]?[^\W\d]++(?:/0)?[!?](?![ ]*[^\W\d])|##+$)"
COMMENT = re.compile(rf"(?!{ERROR_VALUE})#")


@dataclass(slots=True)
class Row:
    """A row's cells, up to the last that is not empty.

    Attributes:
        number: Its position in the file, from 1.
        prose: Whether it is spaced like a sentence.
    """

    number: int
    cells: list[Cell]
    prose: bool = False

    def __post_init__(self) -> None:
        while self.cells and self.cells[-1] == "":
            self.cells.pop()

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def margin(self) -> int:
        """Count the empty cells that it begins with."""
        return next((at for at, cell in enumerate(self.cells) if cell != ""), 0)

    def get_label(self) -> str:
        """Return its first cell that is not empty."""
        return as_label(self[self.margin()])

    def has_one_cell(self) -> bool:
        return self.margin() == len(self.cells) - 1

    def is_remark(self) -> bool:
        """Tell whether it is a comment that a spreadsheet has kept in one cell."""
        return self.has_one_cell() and bool(COMMENT.match(self.get_label()))

    def is_sentence(self) -> bool:
        """Tell whether it reads like "Payoffs for the attacker", cut up by the separator."""
        first, *rest = map(str, self.filled())
        return self.prose and first[0].isupper() and any(len(w) > 1 and w.islower() for w in rest)


# A header is looked for in this many rows, and a heading in this many of its cells.
HEADER_ROWS, HEADER_CELLS = 24, 256


def folded(name: object) -> str:
    """Return a name without its case, its spaces and the way that its letters are encoded."""
    return "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def name_key(name: object) -> str:
    """Return what `Next state`, `next_state`, `next-state` and R's `next.state` have in common."""
    return re.sub(r"_|(?<=[^\W\d])[.-](?=[^\W\d])", "", folded(name))


# A unit ends a heading in brackets, or as a bare sign. Brackets may name a player or a state too.
HEADING_UNIT = re.compile(
    rf"(?:[(\[](?![^()\[\]]*(?:attacker|defender))[^()\[\]]*[)\]]|[ _][kKM]?[{CURRENCIES}]|%)\s*$",
    re.IGNORECASE,
)


def list_keys(heading: object) -> tuple[str, str]:
    """Return the `name_key` of a heading, and that of the heading without its unit."""
    return name_key(heading), name_key(HEADING_UNIT.sub("", str(heading)[:200]))


class Headings:
    """The names of the columns that a reader wants.

    With `or_matrix` the table may be a matrix instead, whose labels or title could have a few
    of these names by chance.
    """

    def __init__(self, names: Iterable[str], *, or_matrix: bool = False) -> None:
        self.keys, self.or_matrix = set(map(name_key, names)), or_matrix

    def __contains__(self, name: object) -> bool:
        return not self.keys.isdisjoint(list_keys(name))

    def count_in(self, row: Row) -> int:
        return sum(cell in self for cell in set(row.cells[:HEADER_CELLS]))

    def header(self, rows: Sequence[Row]) -> Row:
        """Return the early row that has most of the names, or else the widest."""
        if not rows:
            raise ValueError("it is empty")
        rows = rows[:HEADER_ROWS]
        best = max(rows, key=lambda row: (self.count_in(row), len(row)))
        joined_rows = () if self.or_matrix else map(self.join_rows, rows, rows[1:])
        return max([best, *joined_rows], key=self.count_in)

    def join_rows(self, upper: Row, lower: Row) -> Row:
        """Join a header of two rows, as with "Attacker" above "covered" and "uncovered"."""
        cells, group = list[Cell](), ""
        for column in range(max(len(upper), len(lower))):
            group = str(upper[column]) or group
            name = f"{group} {lower[column]}"
            is_joined = lower[column] != "" and column < HEADER_CELLS and name in self
            cells.append(name if is_joined else lower[column] or upper[column])
        return Row(lower.number, cells)


def map_columns(roles: Mapping[str, Sequence[str]], options: Options) -> dict[str, list[str]]:
    """Return the headings that each role may have, after `options.columns` is applied."""
    heading_of = {name_key(role): str(heading) for role, heading in (options.columns or {}).items()}
    for role in options.columns or ():
        if name_key(role) not in map(name_key, roles):
            raise ValueError(f"columns: {checks.unknown('role', role, roles)}")
    taken, mapped = set(map(name_key, heading_of.values())), {}
    for role, headings in roles.items():
        mapped[role] = [heading for heading in headings if name_key(heading) not in taken]
        if name_key(role) in heading_of:
            mapped[role].insert(0, heading_of[name_key(role)])
    return mapped
