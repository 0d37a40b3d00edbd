"""Reads and writes Gambit's strategic-form files, which list the cells down each column."""

import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from itertools import islice
from typing import IO, NoReturn

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas.games.arguments import Labels
from codipas.games.game import Game, has_default_labels

from . import source
from .tables.numbers import EXACT, Payoffs, find_constant, parse_number

TOKEN = re.compile(r'\s*+("(?:[^"\\]++|\\.)*+"|[{},"]|[^\s{},"]++|\Z)', re.DOTALL)
NUMBER = re.compile(r"[+-]?(?:\d++/\d++|(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?)", re.ASCII)
PAIR = re.compile(r"(\S++)\s++(\S++)")
WHOLE = re.compile(r"\d{1,30}", re.ASCII)


class Tokens:
    """The file's tokens. `next` is the one to come, and is empty at the end."""

    def __init__(self, text: str) -> None:
        self.text, self.matches = text, TOKEN.finditer(text)
        self.next, self.at = "", 0
        self.take()

    def take(self) -> str:
        token, match = self.next, next(self.matches, None)
        self.next, self.at = (match[1], match.start(1)) if match else ("", len(self.text))
        return token

    def fail(self, cause: str) -> NoReturn:
        line = 1 + max(self.text.count(end, 0, self.at) for end in "\r\n")
        raise ValueError(f"line {line}: {cause}")

    def expected(self, what: str) -> NoReturn:
        if self.next in ("", '"'):
            cause = "a quote is never closed" if self.next else "the file ends"
            self.fail(f"expected {what}, but {cause}; is it cut short?")
        self.fail(f"expected {what}, not {checks.shown(self.next)}")

    def skip(self, token: str) -> bool:
        return self.next == token and bool(self.take())

    def expect(self, *choices: str) -> None:
        if self.next.upper() not in choices:
            self.expected(" or ".join(map(repr, choices)))
        self.take()

    def at_string(self) -> bool:
        return len(self.next) > 1 and self.next[0] == '"'

    def string(self) -> str:
        if not self.at_string():
            self.expected("text in quotes")
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def strings(self) -> list[str]:
        self.expect("{")
        found = [self.string()]
        while not self.skip("}"):
            found.append(self.string())
            source.check_count(len(found), source.MOST_LINES, "labels in a list")
        return found

    def whole(self, what: str, low: int, high: float) -> int:
        if not WHOLE.fullmatch(self.next) or not low <= int(self.next) <= high:
            self.expected(what)
        return int(self.take())

    def number(self) -> tuple[str, float]:
        if not NUMBER.fullmatch(self.next):
            self.expected("a payoff")
        try:
            value = parse_number(self.next, ".")
        except ValueError as error:
            self.fail(str(error))
        return self.take(), value

    def check_left(self, needed: int, things: str, shape: tuple[int, int]) -> None:
        found = source.count_words(self.text, 4 * source.MOST_CELLS, self.at)
        if found != needed:
            raise ValueError(
                f"a {shape[0]}×{shape[1]} game needs {needed:,} {things}, but it has {found:,}"
            )


def read_nfg(text: str, name: str) -> Game:
    tokens = Tokens(text)
    for choices in (["NFG"], ["1"], ["R", "D"]):
        tokens.expect(*choices)
    title, players = tokens.string(), tokens.strings()
    if len(players) != 2:
        raise ValueError(f"the game has {counted(len(players), 'player')}, not two")
    shape, labels = read_strategies(tokens)
    if tokens.at_string():
        tokens.take()
    read_body = read_outcomes if tokens.next == "{" else read_payoffs
    payoffs, pairs = read_body(tokens, shape)
    if tokens.next:
        tokens.expected("the end of the file")
    first, second = (side.reshape(shape, order="F") for side in payoffs.T)
    if (constant := find_constant(pairs)) is None:
        return Game(first, None, None, *labels, name=title or name, defender_matrix=second)
    return Game(first, None, constant, *labels, name=title or name)


def read_strategies(tokens: Tokens) -> tuple[tuple[int, int], tuple[Labels, Labels]]:
    tokens.expect("{")
    labels: tuple[Labels, Labels] = None, None
    if tokens.next == "{":
        labels = both = tokens.strings(), tokens.strings()
        rows, columns = map(len, both)
    else:
        rows, columns = (tokens.whole("a number of strategies", 1, np.inf) for _ in range(2))
    tokens.expect("}")
    source.check_shape(rows, columns, "it claims")
    return (rows, columns), labels


def read_payoffs(tokens: Tokens, shape: tuple[int, int]) -> tuple[Array, Callable[[], Payoffs]]:
    """Return each cell's two payoffs, and a way to go through them as they are written."""
    cells, start = shape[0] * shape[1], tokens.at
    tokens.check_left(2 * cells, "payoffs", shape)
    payoffs = np.fromiter((tokens.number()[1] for _ in range(2 * cells)), float, 2 * cells)

    def pairs() -> Iterator[tuple[str, str]]:
        return ((pair[1], pair[2]) for pair in PAIR.finditer(tokens.text, start))

    return payoffs.reshape(cells, 2), pairs


def read_outcomes(tokens: Tokens, shape: tuple[int, int]) -> tuple[Array, Callable[[], Payoffs]]:
    tokens.expect("{")
    written, values = [("0", "0")], [(0.0, 0.0)]
    while not tokens.skip("}"):
        tokens.expect("{")
        tokens.string()
        payoffs: list[tuple[str, float]] = []
        while tokens.next != "}" and len(payoffs) < 100:
            payoffs.append(tokens.number())
            tokens.skip(",")
        if len(payoffs) != 2:
            tokens.fail(f"outcome {len(values)} needs 2 payoffs, but has {len(payoffs)}")
        tokens.take()
        written.append((payoffs[0][0], payoffs[1][0]))
        values.append((payoffs[0][1], payoffs[1][1]))
    cells, last = shape[0] * shape[1], len(values) - 1
    tokens.check_left(cells, "outcome numbers", shape)
    wanted = f"an outcome's number, from 0 to {last}"
    chosen = [tokens.whole(wanted, 0, last) for _ in range(cells)]
    return np.array(values)[chosen], lambda: map(written.__getitem__, chosen)


def write_nfg(game: Game, file: IO[str], with_labels: bool) -> None:
    """OpenSpiel reads this form, but only without labels or an escaped quote."""
    title = game.name if with_labels else re.sub(r'["\\]', "'", game.name)
    file.write(f'NFG 1 R {quoted(title)} {{ "Attacker" "Defender" }}')
    if with_labels and not has_default_labels(game):
        sides = game.attacker_actions, game.defender_actions
        lists = "".join(f"{{ {' '.join(map(quoted, side))} }}\n" for side in sides)
        file.write(f'\n\n{{ {lists}}}\n""\n\n')
    else:
        file.write(f" {{ {game.shape[0]} {game.shape[1]} }}\n\n")
    spelling: Callable[[Decimal], str] = "{:f}".format
    # Decimals that have a constant sum but for rounding would be read as having one.
    if game.constant is None and find_constant(lambda: pairs_of(game, spelling)) is not None:
        spelling = as_fraction
    pairs = pairs_of(game, spelling)
    for _ in range(game.shape[1]):
        file.write("  ".join(map(" ".join, islice(pairs, game.shape[0]))) + "\n")


def pairs_of(game: Game, spelling: Callable[[Decimal], str]) -> Iterator[tuple[str, str]]:
    for column, own in zip(game.matrix.T, game.defender_matrix.T, strict=True):
        first = list(map(as_decimal, column.tolist()))
        if game.constant is None:
            second = list(map(as_decimal, own.tolist()))
        else:
            # Worked out in decimal, so that every sum is exactly the same.
            second = [EXACT.subtract(as_decimal(game.constant), u) for u in first]
        yield from zip(map(spelling, first), map(spelling, second), strict=True)


def as_fraction(value: Decimal) -> str:
    return "{}/{}".format(*value.as_integer_ratio())


def as_decimal(value: float) -> Decimal:
    return Decimal(repr(value + 0.0).removesuffix(".0"))


def quoted(text: str) -> str:
    return '"' + re.sub(r'"|\\(?=["\\]|\Z)', r"\\\g<0>", text) + '"'
