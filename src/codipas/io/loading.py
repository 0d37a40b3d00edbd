"""`load_game` finds a game by name or path, joins two tables, and orients it to the attacker."""

import dataclasses
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack, overload

import numpy as np

from codipas._common import checks, spec
from codipas._common.checks import Array
from codipas.games.arguments import NoiseLike, checked_laws
from codipas.games.built_in import GAMES
from codipas.games.cells import by_state, cells_of
from codipas.games.game import Game
from codipas.games.markov import MarkovGame
from codipas.games.noise import Bernoulli, Empirical, Noise
from codipas.games.parts import LABELS, defender_means, from_parts, to_parts
from codipas.games.seats import AnyGame

from .options import RANGE, Options, flag, plain_name

# The parts that hold the attacker's payoffs, and those that hold the defender's.
PAYOFF_PARTS = {
    "matrix": "defender_matrix",
    "matrices": "defender_matrices",
    "payoffs": "defender_payoffs",
}


@dataclasses.dataclass(frozen=True)
class Reorientation:
    """With `transpose` the rows are the defender's. With `costs` a payoff is `constant` − cell."""

    transpose: bool
    costs: bool
    constant: float

    def placed(self, value: Any) -> Any:
        return np.swapaxes(value, -1, -2) if self.transpose and np.ndim(value) else value

    def paid(self, value: Any) -> Any:
        if isinstance(value, tuple):  # A Markov game has a matrix for each state.
            return tuple(map(self.paid, value))
        return self.constant - self.placed(value) if self.costs else self.placed(value)

    def law(self, noise: Noise | None) -> Noise | None:
        if isinstance(noise, Bernoulli):
            low, high = self.paid(noise.low), self.paid(noise.high)
            return Bernoulli(high, low) if self.costs else Bernoulli(low, high)
        if isinstance(noise, Empirical):
            places = np.arange(noise.sizes.size).reshape(self.placed(noise.sizes).shape)
            goes_to = np.repeat(self.placed(places).ravel(), noise.sizes.ravel().astype(int))
            order = np.argsort(goes_to, kind="stable")
            payoffs = self.constant - noise.payoffs if self.costs else noise.payoffs
            return Empirical(payoffs[order], noise.weights[order], self.placed(noise.sizes))
        return noise and type(noise)(*map(self.placed, noise.settings().values()))


def turned(game: AnyGame, transpose: bool, costs: bool) -> AnyGame:
    """With `costs` alone, each side's numbers are its costs. Both together swap the players."""
    if not (transpose or costs):
        return game
    if game.sampler is not None:
        raise ValueError("transpose and costs do not apply to a game from a sampler")
    parts, cells = to_parts(game), cells_of(game)
    turn = Reorientation(transpose, costs, game.constant or 0.0)
    noises = [law.noise for law in cells.laws]
    if transpose and costs and not cells.is_mirrored:
        turn, noises = Reorientation(True, False, 0.0), noises[::-1]
        parts |= defender_means(game)
        for first, second in PAYOFF_PARTS.items():
            if first in parts:
                parts[first], parts[second] = parts[second], parts[first]
    if transpose:
        parts |= {key: parts[other] for key, other in zip(LABELS, LABELS[::-1], strict=True)}
    if game.noise is not None:
        laws = tuple(map(turn.law, noises))
        parts["noise"] = laws if isinstance(game.noise, tuple) else laws[0]
    for name in parts.keys() & {*PAYOFF_PARTS, *PAYOFF_PARTS.values()}:
        parts[name] = turn.paid(parts[name])
    if "transitions" in parts:
        numbers = by_state(np.arange(cells.first_cells[-1]), cells.action_counts)
        order = np.concatenate([turn.placed(matrix).ravel() for matrix in numbers])
        parts["transitions"] = parts["transitions"][order]
    if game.constant is not None:
        parts = {name: part for name, part in parts.items() if name not in defender_means(game)}
    return from_parts(parts)


def with_noise(game: AnyGame, laws: tuple[Noise | None, ...]) -> AnyGame:
    """Keep the same expected payoffs under one law, or a law for each side."""
    parts = to_parts(game)
    replaced = "matrices", "defender_matrices", "probabilities", "sampler", "payoff_range"
    kept = {name: part for name, part in parts.items() if name not in replaced}
    return from_parts(kept | {"noise": laws if len(laws) == 2 else laws[0]})


Labels = Sequence[str]


def joined(first: Game, second: Any, are_losses: bool) -> Game:
    """The numbers of `second` become the defender's payoffs, or its losses."""
    own = first.attacker_actions, first.defender_actions
    other, matrix = (second.attacker_actions, second.defender_actions), second.matrix
    if not all(map(are_alike, own, other)) and all(map(are_alike, own, other[::-1])):
        other, matrix = other[::-1], matrix.T
    sides = zip(("row", "column"), own, other, strict=True)
    places = [matched(*side, first.shape, matrix.shape) for side in sides]
    payoffs: Array = matrix[np.ix_(*places)]
    rows, columns = (b if are_numbered(a) else a for a, b in zip(own, other, strict=True))
    payoffs = 0.0 - payoffs if are_losses else payoffs
    return Game(first.matrix, first.noise, 0, rows, columns, first.name, defender_matrix=payoffs)


def one_table(game: AnyGame, what: str) -> Game:
    if not isinstance(game, Game):
        raise ValueError(
            f"{what} is a Markov game, which takes no second table; give its table of states a "
            "column named 'defender payoff' or 'defender loss'"
        )
    if game.constant is None:
        raise ValueError(f"{what} already has payoffs for both players")
    if game.states is not None or game.sampler is not None:
        raise ValueError(f"{what} has hidden states; give it defender_matrices instead")
    return game


def are_alike(own: Labels, other: Labels) -> bool:
    is_same = Counter(map(plain_name, own)) == Counter(map(plain_name, other))
    return is_same and not are_numbered(own)


def are_numbered(labels: Labels) -> bool:
    """Tell whether they are 0, 1, …, as in a table that has none."""
    return all(label == str(at) for at, label in enumerate(labels))


def matched(line: str, own: Labels, other: Labels, *shapes: tuple[int, ...]) -> list[int]:
    """Find where the defender's table has each of the attacker's rows, or columns."""
    if set(own) != set(other) and (are_numbered(own) or are_numbered(other)):
        if len(own) != len(other):
            sizes = ("×".join(map(str, shape)) for shape in shapes)
            raise ValueError(
                f"the attacker's table is {next(sizes)}, but the defender's {next(sizes)}"
            )
        return list(range(len(own)))
    key = str if set(own) == set(other) else plain_name
    mine, theirs = list(map(key, own)), list(map(key, other))
    if mine == theirs:
        return list(range(len(own)))
    lacks = []
    for who, labels, known in (("attacker", own, set(theirs)), ("defender", other, set(mine))):
        if extra := [label for label in labels if key(label) not in known]:
            more = ", …" if len(extra) > 3 else ""
            lacks.append(f"only the {who}'s has {', '.join(map(checks.shown, extra[:3]))}{more}")
    if lacks:
        raise ValueError(f"the two tables' {line}s do not match: {', and '.join(lacks)}")
    label, uses = (Counter(mine) | Counter(theirs)).most_common(1)[0]
    if uses > 1:
        raise ValueError(
            f"two {line}s are called {checks.shown(label)}, so the tables cannot be matched; "
            "rename one, or put both tables in one order"
        )
    places = {label: at for at, label in enumerate(theirs)}
    return [places[label] for label in mine]


Source: TypeAlias = str | os.PathLike[str]
GameLike: TypeAlias = AnyGame | Source
Laws: TypeAlias = NoiseLike | tuple[NoiseLike, NoiseLike]
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".md", ".xlsx", ".xlsm", ".npy", ".json", ".toml")


class Reading(TypedDict, total=False):
    """The keywords of `load_game` that leave open which kind of game it gives."""

    header: bool | None
    labels: bool | None
    decimal: str | None
    separator: str | None
    sheet: str | None
    encoding: str | None
    range: str | None
    drop: str | Sequence[str] | None
    keep: str | Sequence[str] | None
    columns: Mapping[str, str] | None
    diagonal: float | None
    dash: float | None
    transpose: bool
    costs: bool
    defender_payoffs: Source | None
    defender_losses: Source | None


@overload
def load_game(name_or_path: Game, noise: Laws = None, **reading: Unpack[Reading]) -> Game: ...
@overload
def load_game(
    name_or_path: MarkovGame,
    noise: Laws = None,
    *,
    discount: None = None,
    **reading: Unpack[Reading],
) -> MarkovGame: ...
@overload
def load_game(
    name_or_path: GameLike, noise: Laws = None, *, discount: float, **reading: Unpack[Reading]
) -> MarkovGame: ...
# Only the file can tell. With Any, editors offer a Game's names and a check may narrow it.
@overload
def load_game(
    name_or_path: GameLike, noise: Laws = None, *, discount: None = None, **reading: Unpack[Reading]
) -> Game | Any: ...
def load_game(
    name_or_path: GameLike,
    noise: Laws = None,
    *,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    range: str | None = None,
    drop: str | Sequence[str] | None = None,
    keep: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    diagonal: float | None = None,
    dash: float | None = None,
    transpose: bool = False,
    costs: bool = False,
    defender_payoffs: Source | None = None,
    defender_losses: Source | None = None,
    discount: float | None = None,
) -> Any:
    """Load a built-in game, as in "hosts,n=20", or the game in a file. A game passes through.

    A file is a table in text, a workbook, JSON Lines, .npy, JSON, TOML or .nfg; "-" is standard
    input. If a table has two readings, a ValueError names the option for each.

    Args:
        noise: Replaces the game's own law, and keeps its expected payoffs. A pair gives each
            side its own.
        header, labels: Whether a table's first row, and its first column, name the actions.
        decimal: "point" or "comma", or the mark itself.
        separator: "comma", "semicolon", "tab", "pipe", "space" or "gap", or the character.
        sheet: The name of a workbook's sheet.
        encoding: That of a text file, as in "cp1251".
        range: The cells to read, as in "B5:F10".
        drop: The label of a row or column to leave out, or a list of them.
        keep: The label of one to read as it is, though it looks like a total or a comment.
        columns: The heading for a role in a long table, as in {"payoff": "Annual loss"}.
        diagonal: The payoff for the blank cells on a square table's diagonal.
        dash: The number that a lone dash stands for.
        transpose: The rows are the defender's actions.
        costs: The numbers are the attacker's costs, which are the defender's payoffs.
        defender_payoffs, defender_losses: The defender's own table: another file, or a sheet or
            range of the same one. The two are matched by their labels.
        discount: A Markov game's, in place of its own.

    >>> load_game("hosts,n=3", noise="normal:0.5")
    <Game 'hosts': 3×3, Normal noise (std 0.5)>
    """
    given = header, labels, decimal, separator, sheet, encoding, range, drop, keep, columns
    options = Options(*given, diagonal, dash, discount)
    options.transpose, options.costs = flag("transpose", transpose), flag("costs", costs)
    return read_with_options(name_or_path, noise, options, defender_payoffs, defender_losses)


def read_with_options(
    source: GameLike, noise: Laws, options: Options, payoffs: Source | None, losses: Source | None
) -> AnyGame:
    """Do what `load_game` does, and leave in `options` what the reader has learned.

    Args:
        payoffs, losses: The defender's own table.
    """
    laws, table = checked_laws(noise), losses if payoffs is None else payoffs
    if payoffs is not None and losses is not None:
        raise ValueError("give defender_payoffs or defender_losses, but not both")
    # A source with both tables is read only once, as a pipe must be.
    contents: dict[object, bytes] | None = None if table is None else {}
    if table is not None:
        second, second_options = second_source(table, source, options, "the defender's table")
    game = with_discount(find_game(source, options, contents), options.discount)
    game = turned(game, options.transpose, options.costs)
    if table is not None:
        from .tables.sides import check_loss_signs

        game = one_table(game, "the game")
        own = one_table(find_game(second, second_options, contents), "the defender's table")
        check_loss_signs(Path(table).name, own.matrix, losses is not None, options)
        game = joined(game, turned(own, options.transpose, False), losses is not None)
    return game if noise is None else with_noise(game, laws)


def second_source(
    table: object, first: GameLike, options: Options, description: str
) -> tuple[GameLike, Options]:
    """Find a second table, which is FILE, FILE!PART, or a PART of the first file.

    A part is SHEET, RANGE or SHEET!RANGE.
    """
    if not isinstance(table, str | os.PathLike) or table == "":
        raise ValueError(
            f"{description} is a file, a sheet or a range, not {checks.shown(table)}; "
            "for a matrix, use Game(matrix, defender_matrix=...)"
        )
    text = os.fspath(table)
    file, _, part = text.partition("!")
    source: GameLike = file
    if is_file(text) or text == "-" or not isinstance(table, str):
        source, part = table, ""
    elif not is_file(file):
        is_book = first == "-" or (isinstance(first, str | os.PathLike) and is_workbook(first))
        if not (is_book or RANGE.fullmatch(text)) or text.lower().endswith(TABLE_ENDINGS):
            raise ValueError(f"there is no file {file!r} for {description}")
        source, part = first, text
    cells = part if RANGE.fullmatch(part) else None
    sheet = part or None
    if cells:
        sheet = options.sheet if source is first else None
    own = dataclasses.replace(options, sheet=sheet, range=cells, discount=None)
    own.is_second, own.transpose = True, options.transpose
    if not cells and source is first:
        options.other_sheet, own.range = own.sheet, options.range
    return source, own


def is_file(name: Source) -> bool:
    # Unlike Path's methods, these do not raise on a text that could be no file's name.
    path = os.path.expanduser(name)  # noqa: PTH111
    return os.path.exists(path) and not os.path.isdir(path)  # noqa: PTH110, PTH112


def is_workbook(name: Source) -> bool:
    return os.fspath(name).lower().endswith((".xlsx", ".xlsm"))


def with_discount(game: AnyGame, discount: float | None) -> AnyGame:
    if discount is not None and not isinstance(game, MarkovGame):
        raise ValueError(f"the discount option is for a Markov game, and {game.name!r} is not one")
    if not isinstance(game, MarkovGame) or discount in (None, game.discount):
        return game
    return dataclasses.replace(game, discount=discount)


def matrix_game(source: GameLike, user: str, instead: str = "use simulate") -> Game:
    """Load a game for a `user` that cannot take a Markov game."""
    game: AnyGame = load_game(source)
    if isinstance(game, MarkovGame):
        raise ValueError(f"{user} cannot take a Markov game, as {game.name!r} is; {instead}")
    return game


def find_game(source: object, options: Options, kept: dict[object, bytes] | None) -> AnyGame:
    if isinstance(source, AnyGame):
        options.allow("a Game")
        return source
    if not isinstance(source, str | os.PathLike):
        remedy = (
            "call its to_game()" if hasattr(source, "to_game") else "wrap a matrix as Game(matrix)"
        )
        raise ValueError(
            f"a game is a Game, a built-in name or a path, not {checks.shown(source)}; {remedy}"
        )
    # Unlike Path's methods, these do not raise on a text that could be no file's name.
    path = Path(os.path.expanduser(source))  # noqa: PTH111
    exists = os.path.exists(path)  # noqa: PTH110
    builtin = spec.find(source.partition(",")[0], GAMES) if isinstance(source, str) else None
    if builtin and not (exists and path.suffix):
        options.allow("a built-in game")
        return spec.build(builtin, spec.parse(str(source))[1])
    if source == "-" or (exists and not path.is_dir()):
        # The readers load only here, to keep `import codipas.envs` light.
        from .formats import read_game
        from .source import read_source

        name, suffix = source_name(source) if source == "-" else path.stem, path.suffix.lower()
        with options.report(source_name(source)):
            if kept is not None and path not in kept:
                kept[path] = read_source(source)
            return read_game(kept[path] if kept else read_source(source), name, suffix, options)
    if exists:
        raise ValueError(f"there is no file {str(path)!r}; that is a folder")
    if (path.suffix and "=" not in path.name) or len(path.parts) > 1:
        raise ValueError(f"there is no file {str(path)!r}")
    raise ValueError(f"{checks.unknown('game', str(source).partition(',')[0], GAMES)}, or a file")


def source_name(source: object) -> str:
    return "standard input" if source == "-" else str(source)
