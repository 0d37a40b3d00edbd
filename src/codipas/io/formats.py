"""Detects a file's format and a table's kind, and dispatches to the matching reader."""

import io
import re
from itertools import chain
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas.games.game import Game
from codipas.games.seats import AnyGame

from .document import KEYS, read_json, read_toml
from .long_table import CELL_COLUMNS, HEADINGS, STATE_COLUMNS, cell_game, markov_game
from .nfg import read_nfg
from .options import Options
from .source import ZIP, check_shape, contents
from .tables.cells import (
    CORNER,
    HEADER_CELLS,
    Headings,
    Row,
    are_labels,
    list_keys,
    map_columns,
    name_key,
)
from .tables.matrix import PRINTED, matrix_game, printed_game
from .tables.rectangle import LABELS, are_distinct, column_cells
from .tables.table import GRID_OPTIONS, Table, table_in

MATRIX_OPTIONS = {*GRID_OPTIONS, "separator", "encoding", "sheet"} - {"columns"}
TARGET_NOUNS = ("target", "targets", "name", "site", "asset", "location")
PLAYER, GUARDED = "(attacker|defender)", "(covered|protected|defended|guarded)"
TARGETS = (
    "it is a table of targets, with a value or payoffs for each. "
    "Read it with codipas cover FILE --guards N, or SecurityGame.load"
)
STATES = (
    "it is a table of states in another layout. Give it a row for each state, pair of actions and "
    "next state, under the headings state, attacker, defender, payoff, next state and probability"
)
# These kinds make no game here. Each is known by patterns that all match a heading, in snake case.
UNREAD_KINDS = [
    (TARGETS, [rf"{PLAYER}\w*(?<!un){GUARDED}\w*", rf"{PLAYER}\w*(un|not_){GUARDED}\w*"]),
    (TARGETS, [rf"{GUARDED}\w*{PLAYER}\w*", rf"(un|not_){GUARDED}\w*{PLAYER}\w*"]),
    (TARGETS, [rf"{PLAYER}_reward\w*", rf"{PLAYER}_penalty\w*"]),
    (TARGETS, [rf"({'|'.join(TARGET_NOUNS)})(_name)?", r"value(_\w*_|_)?"]),
    (STATES, ["state|s", r"phi_\w+|(to|new)_?state|s_(next)?"]),
    (STATES, ["next_?state"]),
]


def table_game(table: Table, name: str, roles: dict[str, list[str]]) -> AnyGame:
    """Read a table of states, a row for each cell, or a matrix, as the headings show."""
    options, top = table.options, table.top
    if top and top[0].get_label() != CORNER:
        header = table.headings.header(top)
        role_of = {name_key(heading): role for role in roles for heading in roles[role]}
        keys = [(at, key) for at, cell in enumerate(header.cells) for key in list_keys(cell)]
        places = {role_of[key]: at for at, key in keys if key in role_of}
        if len(places.keys() & STATE_COLUMNS) >= 4:
            return markov_game(table.columns(every=True), name, roles)
        # These options say that it is a matrix, whatever its headings are.
        if options.labels is None and options.header is not False:
            is_mapped = options.columns and not options.is_second
            if is_mapped or has_row_for_each_cell(top, header, places):
                return cell_game(table.columns(every=True), name, roles)
            refuse_unread_kinds(table)
    options.allow("a matrix", *MATRIX_OPTIONS)
    return matrix_game(table, name)


def has_row_for_each_cell(top: list[Row], header: Row, places: dict[str, int]) -> bool:
    """Tell such a table from a matrix that has the same words in its title or its labels."""
    below = [row for row in top if row.number > header.number]
    if not (below and places.keys() >= set(CELL_COLUMNS)):
        return False
    if header.is_sentence() and len(header.filled()) > len(places):
        return False
    attacker, defender = (column_cells(below, places[role]) for role in ("attacker", "defender"))
    # Where the actions are numbers, only their repeating tells them from payoffs.
    repeats = not are_distinct(attacker) or 2 * len(set(defender)) <= len(defender)
    return are_labels(defender) or (repeats and len(header) <= 2 * len(places))


def refuse_unread_kinds(table: Table) -> None:
    """Look for their headings along each of the first rows, and down the first column."""
    lines = [row.cells[:HEADER_CELLS] for row in table.top if not row.has_one_cell()]
    for line in [*lines, [row[row.margin()] for row in table.top]]:
        keys = [re.sub(r"\W+", "_", cell.lower()) for cell in map(str, line) if len(cell) < 60]
        for cause, patterns in UNREAD_KINDS:
            if all(any(re.fullmatch(pattern, key) for key in keys) for pattern in patterns):
                raise ValueError(f"{cause}; or if it is a matrix already, pass {LABELS}")


DOCUMENTS = {".json": read_json, ".toml": read_toml}
# These tell how each format begins, for standard input and for a file whose name does not say.
OPENINGS = {
    ".nfg": re.compile(r"\s*+NFG\s++\d"),
    ".json": re.compile(r"\s*+(\{\s*+[\"}]|\[\s*+\[)"),
    ".toml": re.compile(rf"(\s*+#.*+)*+\s*+({'|'.join(KEYS)}) *="),
}
# An array of JSON objects, or a line with one and then another, is a table whatever its name.
SEVERAL_RECORDS = re.compile(r'\s*+(\[\s*+\{\s*+"|\{.*+(?<=[}\s])\s*+\{\s*+")')


def read_game(data: bytes, name: str, suffix: str, options: Options) -> AnyGame:
    if suffix == ".npz" and data.startswith(ZIP):
        raise ValueError("it is an archive of arrays; save the matrix alone, with numpy.save")
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        options.allow("a NumPy array")
        options.matrix_count = 1
        return read_array(data, name)
    content = contents(data, options)
    del data
    if isinstance(content, str):
        if suffix not in OPENINGS and PRINTED.fullmatch(content):
            options.allow("a printed array", "encoding")
            return printed_game(content, name, options)
        if found := text_format(content, suffix):
            options.allow(f"a {found} file", "encoding")
            if found == ".nfg":
                return read_nfg(content, name)
            return DOCUMENTS[found](content, name, options.discount)
    roles = map_columns(HEADINGS, options)
    table = table_in(content, options, Headings(chain(*roles.values()), or_matrix=True))
    try:
        return table_game(table, name, roles)
    except ValueError as error:
        if table.sheet is None:
            raise
        raise ValueError(f"sheet {checks.shown(table.sheet)}: {error}") from None


def text_format(text: str, suffix: str) -> str | None:
    """Return the usual ending of this text's format, or None if it is a table."""
    if suffix in (".csv", ".tsv", ".jsonl", ".ndjson") or SEVERAL_RECORDS.match(text):
        return None
    if suffix in OPENINGS:
        return suffix
    return next((kind for kind, opening in OPENINGS.items() if opening.match(text)), None)


def read_npy(file: IO[bytes]) -> NDArray[Any]:
    """Read one array without unpickling. Raise `ValueError` if the file is damaged or too large."""
    try:
        return np.lib.format.read_array(file, allow_pickle=False)
    except (
        ArithmeticError,
        LookupError,
        MemoryError,
        RecursionError,
        SyntaxError,
        TokenError,
        TypeError,
        ValueError,
    ) as error:
        # Further lines advise options of `numpy.load` that the user cannot pass.
        reason = str(error).partition("\n")[0]
        raise ValueError(f"invalid NumPy array ({reason})") from error


def read_array(data: bytes, name: str) -> Game:
    array = read_npy(io.BytesIO(data))
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise ValueError(
            f"it must hold a matrix of real numbers, not {array.dtype} of shape {array.shape}"
        )
    check_shape(len(array), array.shape[1], "it has")
    return Game(array, name=name)
