"""Reads and writes a game as a JSON or TOML document."""

import json
import re
import tomllib
from collections.abc import Iterable
from itertools import pairwise
from typing import IO, Any

import numpy as np

from codipas._common import checks, spec
from codipas.games.cells import cells_of
from codipas.games.markov import has_own_length, has_own_start
from codipas.games.noise import NOISES, Empirical, Noise, as_noise
from codipas.games.parts import (
    LABELS,
    MARKOV_PARTS,
    SHARED_PARTS,
    Parts,
    from_parts,
    is_derived,
    to_parts,
)
from codipas.games.seats import AnyGame

from . import source
from .options import NAME_THE_DISCOUNT
from .tables.numbers import parse_number

# How deep the lists of each of `Empirical`'s settings are.
EMPIRICAL = {"payoffs": 1, "weights": 1, "sizes": 2}


def check_keys(given: Iterable[str], known: tuple[str, ...], what: str) -> None:
    for key in given:
        if key not in known:
            raise ValueError(checks.unknown(what, key, known))


def labels(key: str, value: object) -> list[object]:
    if not isinstance(value, list) or not all(
        isinstance(label, str) or checks.is_number(label) for label in value
    ):
        raise ValueError(f"{key} must be a list of labels, not {checks.shown(value)}")
    return value


LEVELS = ("column", "row", "state")


def numbers(place: str, value: Any, depth: int) -> Any:
    """Read lists that are nested `depth` deep, of numbers or of text such as "1/3"."""
    if not depth:
        try:
            if isinstance(value, str) and "," not in value:
                return parse_number(value, ".")
            if not checks.is_number(value):
                raise ValueError(f"{checks.shown(value)} is not a number")
            return checks.number("it", value, -checks.LARGEST_PAYOFF, checks.LARGEST_PAYOFF)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None
    if not isinstance(value, list) or not value:
        raise ValueError(f"{place} must be a list of {LEVELS[depth - 1]}s: {checks.shown(value)}")
    if depth == 1 and all(
        type(x) in (int, float) and abs(x) <= checks.LARGEST_PAYOFF for x in value
    ):
        return np.array(value, dtype=np.float64)
    level = LEVELS[depth - 1]
    parts = [numbers(f"{place}, {level} {n}", part, depth - 1) for n, part in enumerate(value, 1)]
    for n, part in enumerate(parts, 1):
        if np.shape(part) != np.shape(parts[0]):
            sizes = ("×".join(map(str, np.shape(p))) for p in (part, parts[0]))
            raise ValueError(
                f"{place}, {level} {n} has {next(sizes)} cells, but the first {next(sizes)}"
            )
    return np.array(parts)


def laws(value: object) -> Any:
    """Read one law, or a list with one for each side."""
    return tuple(map(noise, value)) if isinstance(value, list) else noise(value)


def noise(value: object) -> Noise | None:
    """Read text as for `--noise`, or a `law` with its settings, each a number or a matrix."""
    if not isinstance(value, dict):
        return as_noise(value)
    settings = dict(value)
    if "law" not in settings:
        raise ValueError(f"noise needs the key 'law', one of {', '.join(NOISES)}")
    name = settings.pop("law")
    if spec.plain(str(name)) == "empirical":
        check_keys(settings, tuple(EMPIRICAL), "noise key")
        return Empirical(*(numbers(key, settings.get(key), n) for key, n in EMPIRICAL.items()))
    kind: Any = spec.find(str(name), NOISES)
    if kind is None:
        raise ValueError(checks.unknown("noise law", name, [*NOISES, "empirical"]))
    check_keys(settings, tuple(kind().settings()), "noise key")
    built: Noise = kind(
        **{key: numbers(key, x, 2 if isinstance(x, list) else 0) for key, x in settings.items()}
    )
    return built


def markov_parts(given: dict[str, Any]) -> Parts:
    from scipy.sparse import csr_array

    for key in ("payoffs", "transitions"):
        if not isinstance(given.get(key), list) or not given[key]:
            raise ValueError(f"a Markov game needs {key}: a list with an entry for each state")
    n_states = len(given["payoffs"])
    states = list(map(str, labels("states", given.get("states", list(range(n_states))))))
    for key, entries in (("states", states), ("transitions", given["transitions"])):
        if len(entries) != n_states:
            raise ValueError(f"{key} has {len(entries):,} entries, but payoffs has {n_states:,}")
    places = {state: at for at, state in enumerate(states)}
    if twice := [state for at, state in enumerate(states) if places[state] != at]:
        raise ValueError(f"two states are called {checks.shown(twice[0])}")
    payoffs, targets, chances, ends = [], list[int](), list[float](), [0]
    for state, matrix, moves in zip(states, given["payoffs"], given["transitions"], strict=True):
        place = f"state {checks.shown(state)}"
        payoffs.append(numbers(f"payoffs, {place}", matrix, 2))
        rows, columns = payoffs[-1].shape
        for a, row in enumerate(listing(f"transitions, {place}", moves, rows, "rows"), 1):
            row_place = f"transitions, {place}, row {a}"
            for b, cell in enumerate(listing(row_place, row, columns, "columns"), 1):
                found = state_chances(f"{row_place}, column {b}", cell, places)
                targets += found
                chances += found.values()
                ends.append(len(targets))
    start = None
    if "start" in given:
        found = state_chances("start", given["start"], places)
        start = np.bincount(np.array(list(found), int), list(found.values()), n_states)
    actions = {key: action_labels(key, given[key]) for key in LABELS if key in given}
    if not isinstance(may_end := given.get("may_end", False), bool):
        raise ValueError(f"may_end is true or false, not {checks.shown(may_end)}")
    defender_payoffs = given.get("defender_payoffs")
    if defender_payoffs is not None:
        listed = zip(
            states, listing("defender_payoffs", defender_payoffs, n_states, "states"), strict=True
        )
        defender_payoffs = [
            numbers(f"defender_payoffs, state {checks.shown(state)}", own, 2)
            for state, own in listed
        ]
    shape = len(ends) - 1, n_states
    return actions | {
        "payoffs": payoffs,
        "defender_payoffs": defender_payoffs,
        "transitions": csr_array((chances, targets, ends), shape=shape, dtype=float),
        "discount": numbers("discount", given["discount"], 0),
        "noise": laws(given.get("noise")),
        "start": start,
        "may_end": may_end,
        "episode_length": given.get("episode_length"),
        "states": states,
    }


def listing(place: str, value: object, length: int, things: str) -> list[Any]:
    if not isinstance(value, list) or len(value) != length:
        found = len(value) if isinstance(value, list) else checks.shown(value)
        raise ValueError(f"{place} must list {length} {things}, as its payoffs do, not {found}")
    return value


def state_chances(place: str, value: object, states: dict[str, int]) -> dict[int, float]:
    """Read one state's name, a chance for each name, or a list for all the states."""
    if isinstance(value, list) and len(value) == len(states):
        return {at: x for at, x in enumerate(numbers(place, value, 1).tolist()) if x}
    named = {value: 1.0} if isinstance(value, str) else value
    if not isinstance(named, dict):
        raise ValueError(
            f"{place} must be a state's name, a table of states and their chances, or a list of "
            f"{len(states):,} chances, not {checks.shown(value)}"
        )
    found = {}
    for state, x in named.items():
        if state not in states:
            raise ValueError(f"{place}: {unknown_state(state, states)}")
        found[states[state]] = x if type(x) is float and 0 <= x <= 1 else numbers(place, x, 0)
    return found


def unknown_state(name: str, states: Any) -> str:
    """Word the refusal with the nearest name, and without a list of thousands."""
    message = checks.unknown("state", name, states)
    return message if len(states) <= 12 else message.rpartition("; choose")[0]


def action_labels(key: str, value: Any) -> list[Any]:
    by_state = isinstance(value, list) and value and all(isinstance(x, list) for x in value)
    return [labels(key, own) for own in value] if by_state else labels(key, value)


def markov_keys(game: Any, with_labels: bool) -> dict[str, Any]:
    states = game.states if with_labels else tuple(map(str, range(game.n_states)))
    document: dict[str, Any] = {"discount": game.discount}
    if game.constant is not None:
        document["constant"] = game.constant
    if game.may_end:
        document["may_end"] = True
    if has_own_length(game):
        document["episode_length"] = game.episode_length
    if with_labels:
        document["states"] = states
        for key in LABELS:
            by_state = getattr(game, key)
            longest = max(by_state, key=len)
            is_shared = all(own == longest[: len(own)] for own in by_state)
            document[key] = longest if is_shared else list(by_state)
    if has_own_start(game):
        document["start"] = {states[s]: game.start[s].item() for s in np.flatnonzero(game.start)}
    moves = game.transitions
    names, chances = [states[s] for s in moves.indices.tolist()], moves.data.tolist()
    starts = moves.indptr.tolist()
    cells = (
        dict(zip(names[low:high], chances[low:high], strict=True)) for low, high in pairwise(starts)
    )
    document["payoffs"] = [tuple(matrix.tolist()) for matrix in game.payoffs]
    if not is_derived(game):
        document["defender_payoffs"] = [tuple(matrix.tolist()) for matrix in game.defender_payoffs]
    document["transitions"] = [
        [tuple(next(cells) for _ in row) for row in matrix] for matrix in document["payoffs"]
    ]
    return document


VERSION = 3
MATRIX_KEYS = ("matrix", "defender_matrix", "probabilities", "defender_matrices", "estimated")
MARKOV_KEYS = (*MARKOV_PARTS, "defender_payoffs")
KEYS = ("version", *SHARED_PARTS, "states", *MATRIX_KEYS, *MARKOV_KEYS)
# How deep the lists of a matrix game's numbers are.
DEPTHS = {
    "matrix": 2,
    "defender_matrix": 2,
    "states": 3,
    "defender_matrices": 3,
    "probabilities": 1,
}
# Strings and comments, in which brackets and digits mean nothing.
INERT = re.compile(
    r'"""(?s:.*?)(?:"""|\Z)|"(?:[^"\\\n]++|\\.)*+"?|' r"'''(?s:.*?)(?:'''|\Z)|'[^'\n]*+'?|#.*+"
)
DOTTED_KEY = re.compile(rf"(?:\.\s*+[\w-]++\s*+){{{source.MOST_NESTING}}}")
STEPS = bytes(1 if code in b"[{" else 255 for code in range(256))
NOT_BRACKETS = bytes(code for code in range(256) if code not in b"[]{}")


def read_json(text: str, name: str, discount: float | None) -> AnyGame:
    check_limits(text)
    try:
        document = json.loads(text, object_pairs_hook=once_each, parse_float=limited_float)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {error.lineno}, column {error.colno}: not valid JSON, or cut short ({error.msg})"
        ) from None
    return build({"matrix": document} if isinstance(document, list) else document, name, discount)


def read_toml(text: str, name: str, discount: float | None) -> AnyGame:
    check_limits(text := re.sub(r"\r\n?", "\n", text))
    try:
        return build(tomllib.loads(text, parse_float=limited_float), name, discount)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"not valid TOML, or cut short: {error}") from None


def check_limits(text: str) -> None:
    """Check the text before it is parsed, since a parser recurses and builds all it meets."""
    source.check_count(text.count(","), source.MOST_CELLS, "numbers")
    bare = INERT.sub("s", text)
    brackets = bare.encode("ascii", "replace").translate(STEPS, NOT_BRACKETS)
    most = source.MOST_LINES * (4 if "transitions" in text else 1)
    depths = np.frombuffer(brackets[: 2 * most], np.int8).cumsum(dtype=np.int32)
    too_deep = depths.max(initial=0) > source.MOST_NESTING or (
        "=" in bare and DOTTED_KEY.search(bare)
    )
    if too_deep:
        raise ValueError(f"it nests more than {source.MOST_NESTING} deep, which is the limit")
    source.check_count(len(brackets) // 2, most, "lists")
    if "0" * (source.MOST_DIGITS + 1) in bare.translate(str.maketrans("123456789", "0" * 9)):
        raise ValueError(source.NUMBER_LIMITS)


def limited_float(text: str) -> float:
    if ("e" in text or "E" in text) and source.OVERLONG.search(text):
        raise ValueError(f"{checks.shown(text[:30])} is too long: {source.NUMBER_LIMITS}")
    return float(text)


def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {checks.shown(key)} is given twice")
        found[key] = value
    return found


def build(document: object, name: str, discount: float | None) -> AnyGame:
    if not isinstance(document, dict):
        raise ValueError(f"it must hold a game's keys or a matrix, not {checks.shown(document)}")
    given = {key: value for key, value in document.items() if value is not None}
    if (version := checks.count("version", given.get("version", 1))) > VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}; "
            "upgrade codipas"
        )
    check_keys(document, KEYS, "key")
    if not isinstance(name := given.get("name", name), str):
        raise ValueError(f"name must be text, not {checks.shown(name)}")
    parts = {"name": name, "constant": numbers("constant", given.get("constant", 0), 0)}
    if "transitions" not in given:
        if key := first_given(MARKOV_KEYS, given):
            hint = "; one table of payoffs is called matrix" if key == "payoffs" else ""
            raise ValueError(f"{key} goes with a Markov game, which needs transitions{hint}")
        return from_parts(parts | matrix_parts(given))
    if key := first_given(MATRIX_KEYS, given):
        raise ValueError(
            f"{key} does not go with transitions: a Markov game has payoffs and defender_payoffs"
        )
    if discount is not None:
        given["discount"] = discount
    if "discount" not in given:
        raise ValueError(f"{NAME_THE_DISCOUNT}, or add the key discount")
    return from_parts(parts | markov_parts(given))


def first_given(keys: tuple[str, ...], given: dict[str, Any]) -> str | None:
    return next((key for key in keys if key in given), None)


def matrix_parts(given: dict[str, Any]) -> Parts:
    parts: Parts = {key: labels(key, given[key]) for key in LABELS if key in given}
    if ("matrix" in given) == ("states" in given):
        raise ValueError("it must have either a matrix or states, but not both")
    if not isinstance(estimated := given.get("estimated", False), bool):
        raise ValueError(f"estimated is true or false, not {checks.shown(estimated)}")
    noise = laws(given.get("noise"))
    if "matrix" in given:
        if key := first_given(("probabilities", "defender_matrices"), given):
            raise ValueError(f"{key} go with states, not with a matrix")
        parts["noise"] = noise
    elif noise is not None:
        raise ValueError("noise goes with a matrix, not with states")
    elif "defender_matrix" in given:
        raise ValueError("defender_matrix goes with a matrix; with states, give defender_matrices")
    for key, depth in DEPTHS.items():
        if key in given:
            parts["matrices" if key == "states" else key] = numbers(key, given[key], depth)
    return parts | {"estimated": estimated}


# The keys and laws that version 1 has. A game that needs no others is written as version 1.
FIRST_KEYS = {"name", *LABELS, "constant", "matrix", "states", "probabilities", "noise"}
FIRST_LAWS = ("uniform", "normal", "bernoulli")


def keys_of(game: AnyGame, with_labels: bool) -> dict[str, Any]:
    parts = to_parts(game)
    noise, left_out = parts.pop("noise", None), [] if with_labels else [*LABELS]
    if "matrices" in parts:
        left_out += ["matrix", "defender_matrix"]
    if "transitions" in parts:
        document: dict[str, Any] = {"name": game.name} | markov_keys(game, with_labels)
    else:
        kept = {name: part for name, part in parts.items() if name not in left_out}
        document = {"states" if name == "matrices" else name: x for name, x in kept.items()}
    is_first = FIRST_KEYS.issuperset(document)
    if isinstance(noise, tuple):
        document["noise"], is_first = list(map(law_keys, noise)), False
    elif noise is not None:
        document["noise"] = law_keys(noise)
        is_first &= document["noise"]["law"] in FIRST_LAWS
    if "transitions" in parts and not cells_of(game).is_mirrored:
        return {"version": 3} | document
    return {"version": 1 if is_first else 2} | document


def law_keys(noise: Any) -> Any:
    return "none" if noise is None else {"law": type(noise).__name__.lower(), **noise.settings()}


def write_json(game: AnyGame, file: IO[str], with_labels: bool) -> None:
    file.write(as_text(keys_of(game, with_labels), ": ", "\n") + "\n")


def write_toml(game: AnyGame, file: IO[str], with_labels: bool) -> None:
    for key, value in keys_of(game, with_labels).items():
        file.write(f"{key} = " + as_text(value, " = ", "\n") + "\n")


def as_text(value: Any, equals: str, margin: str) -> str:
    """Write a value as JSON, or as TOML if `equals` is " = ". With no `margin`, on one line."""
    if isinstance(value, np.ndarray):
        value = list(value) if value.ndim > 1 else tuple(value.tolist())
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    if not isinstance(value, dict | list | tuple):
        return repr(value).lower()
    is_table = isinstance(value, dict)
    # A table in TOML may break its line only within a value.
    is_flat = not margin or isinstance(value, tuple) or (is_table and equals == " = ")
    inner = (margin if is_table else "") if is_flat else margin + "  "
    if isinstance(value, dict):
        parts = [
            f"{as_text(k, '', '')}{equals}{as_text(x, equals, inner)}" for k, x in value.items()
        ]
    elif value and type(value[0]) is float:
        parts = list(map(repr, value))
    else:
        parts = [as_text(part, equals, inner) for part in value]
    opening, closing = "{}" if is_table else "[]"
    if is_flat:
        return opening + ", ".join(parts) + closing
    return opening + inner + f",{inner}".join(parts) + margin + closing
