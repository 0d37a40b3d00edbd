"""Writes a game to a file."""

import csv
import io
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np

from codipas._common.atomic import PathLike, atomic_write
from codipas._common.labels import cell_text
from codipas.games.game import Game
from codipas.games.markov import MarkovGame
from codipas.games.parts import LABELS, to_parts
from codipas.games.seats import AnyGame

from .loading import GameLike, load_game
from .options import Options, flag

SUFFIXES = (".csv", ".json", ".nfg", ".toml")
# Constructors normalize these fields, which can change the last digits.
PROBABILITY_FIELDS = ("probabilities", "start", "transitions")
PROBABILITY_TOLERANCE = 1e-12
REMOVE_NOISE = 'to save only the expected payoffs, pass load_game(game, noise="none")'


def save_game(game: GameLike, path: PathLike, *, labels: bool = True) -> None:
    """Write a game as .csv, .json, .nfg or .toml, according to the suffix of `path`.

    Raises `ValueError`, and writes nothing, unless the file would read back as the same game.
    `labels=False` omits the labels, as OpenSpiel and `numpy.loadtxt` require.
    """
    suffix, labels = Path(path).suffix.lower(), flag("labels", labels)
    if suffix not in SUFFIXES:
        raise ValueError(f"cannot save {str(path)!r}: its name must end in {', '.join(SUFFIXES)}")
    loaded_game: AnyGame = load_game(game)
    try:
        data = encode_verified(loaded_game, suffix, labels)
    except ValueError as error:
        raise ValueError(f"cannot save {str(path)!r}: {error}") from None
    with atomic_write(path) as file:
        file.write(data)


def encode_verified(game: AnyGame, suffix: str, with_labels: bool) -> bytes:
    """Return the file's contents, or raise a `ValueError` that names what the format loses."""
    if game.sampler is not None:
        raise ValueError(f"no format can hold the game's sampler; {REMOVE_NOISE}")
    if suffix == ".nfg" and isinstance(game, MarkovGame):
        raise ValueError(".nfg cannot hold a Markov game; save it as .json, .toml or .csv")
    data = encode_game(game, suffix, with_labels)
    lost_fields = find_lost_fields(game, data, suffix, with_labels)
    if not lost_fields:
        return data
    message = f"{suffix} cannot hold the game's {', '.join(lost_fields)}"
    if lost_fields == ["constant"] and isinstance(game, Game) and suffix == ".csv":
        message += "; save it as .json, .toml or .nfg"
    elif not find_lost_fields(game, encode_game(game, ".json", with_labels), ".json", with_labels):
        message += "; save it as .json or .toml"
    if {"noise", "hidden states"}.intersection(lost_fields):
        message += f"; {REMOVE_NOISE}"
    raise ValueError(message)


def encode_game(game: AnyGame, suffix: str, with_labels: bool) -> bytes:
    from .document import write_json, write_toml
    from .long_table import write_markov_csv
    from .nfg import write_nfg

    writers: dict[str, Any] = {".json": write_json, ".nfg": write_nfg, ".toml": write_toml}
    writers[".csv"] = write_markov_csv if isinstance(game, MarkovGame) else write_csv
    buffer = io.StringIO()
    writers[suffix](game, buffer, with_labels)
    return buffer.getvalue().encode(errors="replace")


def find_lost_fields(game: AnyGame, data: bytes, suffix: str, with_labels: bool) -> list[str]:
    """Parse `data` as `load_game` does, and list the fields that differ from those of `game`."""
    from .formats import read_game
    from .source import MOST_BYTES, check_count

    try:
        check_count(len(data), MOST_BYTES, "bytes")
        # The constructor would repeat any warning that it gave for `game`.
        with warnings.catch_warnings(action="ignore"):
            actual = to_parts(read_game(data, game.name, suffix, Options()))
    except ValueError as error:
        raise ValueError(f"the {suffix} file would not load: {error}") from None
    expected = to_parts(game)
    ignored = {"name", "estimated"} if with_labels else {"name", "estimated", "states", *LABELS}
    if "matrices" in expected:
        if "matrices" not in actual:
            return ["hidden states"]
        ignored |= {"matrix", "defender_matrix"}  # They are derived from the hidden states.
    return [
        name
        for name in expected | actual
        if name not in ignored and not is_field_equal(name, expected.get(name), actual.get(name))
    ]


def is_field_equal(name: str, expected: Any, actual: Any) -> bool:
    if name in PROBABILITY_FIELDS:
        is_same_shape = expected.shape == actual.shape
        return bool(is_same_shape and abs(expected - actual).max() <= PROBABILITY_TOLERANCE)
    if isinstance(expected, tuple) and isinstance(actual, tuple) and len(expected) == len(actual):
        return all(is_field_equal(name, *pair) for pair in zip(expected, actual, strict=True))
    if isinstance(expected, np.ndarray) or isinstance(actual, np.ndarray):
        return np.array_equal(expected, actual)
    return bool(expected == actual)


def write_csv(game: Game, file: IO[str], with_labels: bool) -> None:
    """Every label is quoted, so that none can be taken for a comment or lose its spaces."""
    from .tables.cells import CORNER

    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    if with_labels:
        writer.writerow([CORNER, *map(cell_text, game.defender_actions)])
    rows = zip(game.attacker_actions, game.matrix, game.defender_matrix, strict=True)
    for action, attacker_payoffs, defender_payoffs in rows:
        cells = attacker_payoffs.tolist()
        if game.constant != 0:
            cells = list(map(str, zip(cells, defender_payoffs.tolist(), strict=True)))
        writer.writerow([cell_text(action), *cells] if with_labels else cells)
