"""The result file, and its encoding of a game. docs/results.md describes the format.

All that decides a match's numbers is in the arrays, or in `law`, `constant` and `payoff_range`,
because a checkpoint knows its game by those.
"""

import warnings
from typing import Any, NoReturn

import numpy as np

from codipas._common import checks
from codipas._common.atomic import PathLike
from codipas.games.cells import ROLES, by_state, cells_of
from codipas.games.noise import NOISES, Empirical, Noise
from codipas.games.parts import LABELS, from_parts, to_parts
from codipas.games.seats import AnyGame

from .archive import Archive, open_archive, write_archive
from .player import PER_ACTION, RECORDED, PlayerResult, arrays_of, players_of

LAWS: dict[str, Any] = {**NOISES, "empirical": Empirical}
# Where the settings of a game's one law go, and those of the defender's if it has its own.
PREFIXES = ("game.", "game.defender_")
HEADER_PARTS = ("name", "constant", *LABELS, "states")
# The parts that are stored as they are, and the names of their arrays.
ARRAYS = {
    "matrix": "game.matrix",
    "defender_matrix": "game.defender_matrix",
    "matrices": "game.states",
    "probabilities": "game.probabilities",
    "defender_matrices": "game.defender_states",
    "start": "game.start",
    "discount": "game.discount",
    "episode_length": "game.episode_length",
    "may_end": "game.may_end",
}
SPARSE_ARRAYS = ("game.transition_chances", "game.next_states", "game.transition_starts")


def unsaved_sampler(rng: np.random.Generator) -> NoReturn:
    raise ValueError("a result file holds no code: build this game again with Game.from_sampler")


def game_arrays(game: AnyGame) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header's entries and the arrays."""
    parts = to_parts(game)
    noises = game.noise if isinstance(game.noise, tuple) else (game.noise,)
    law = "+".join(type(noise).__name__.lower() if noise else "none" for noise in noises)
    law = "states" if "matrices" in parts else "sampler" if "sampler" in parts else law
    header = {"constant": None} | {name: parts[name] for name in HEADER_PARTS if name in parts}
    header |= {"law": law, "payoff_range": game.payoff_range, "estimated": game.estimated}
    arrays = {stored: parts[name] for name, stored in ARRAYS.items() if name in parts}
    if (moves := parts.get("transitions")) is not None:
        cells = cells_of(game)
        arrays |= {"game.payoffs": cells.means(0), "game.action_counts": cells.action_counts}
        if "defender_payoffs" in parts:
            arrays["game.defender_payoffs"] = cells.means(1)
        sparse = moves.data, moves.indices.astype(np.int64), moves.indptr.astype(np.int64)
        arrays |= dict(zip(SPARSE_ARRAYS, sparse, strict=True))
        arrays["game.may_end"] = int(parts["may_end"])
    for prefix, noise in zip(PREFIXES, noises, strict=False):
        if noise is not None:
            arrays |= {prefix + name: value for name, value in noise.settings().items()}
    return header, arrays


def read_game(archive: Archive) -> AnyGame:
    header = archive.header["game"]
    parts = {name: header[name] for name in HEADER_PARTS if name in header}
    parts |= {name: archive.read(own)[()] for name, own in ARRAYS.items() if own in archive}
    if header["estimated"]:
        parts["estimated"] = True
    if header["law"] == "sampler":
        parts["sampler"] = unsaved_sampler
        parts["payoff_range"] = checks.payoff_range(header["payoff_range"])
    elif header["law"] != "states":
        names = zip(header["law"].split("+"), PREFIXES, strict=False)
        noises = [read_noise(archive, name, prefix) for name, prefix in names]
        parts["noise"] = noises[0] if len(noises) == 1 else noises
    if "states" in header:
        from scipy.sparse import csr_array

        means, counts = archive.read("game.payoffs"), archive.read("game.action_counts")
        sparse: Any = tuple(map(archive.read, SPARSE_ARRAYS))
        parts["payoffs"] = by_state(means, counts)
        if "game.defender_payoffs" in archive:
            parts["defender_payoffs"] = by_state(archive.read("game.defender_payoffs"), counts)
        parts["transitions"] = csr_array(sparse, shape=(len(means), counts.shape[1]))
        parts["transitions"].check_format(full_check=True)
    # Whoever built the game has had its warnings.
    with warnings.catch_warnings(action="ignore"):
        game = from_parts(parts)
    if missing := sorted(name for name in game_arrays(game)[1] if name not in archive):
        raise ValueError(f"it lacks {missing[0]}")
    return game


def read_noise(archive: Archive, name: str, prefix: str) -> Noise | None:
    if name == "none":
        return None
    settings = LAWS[name].__dataclass_fields__
    noise: Noise = LAWS[name](**{setting: archive.read(prefix + setting) for setting in settings})
    return noise


VERSION = 3


def version_for(game: AnyGame) -> int:
    """Choose the first version whose readers would get the game right."""
    cells = cells_of(game)
    if cells.transitions is not None:
        return 2 if cells.is_mirrored else 3
    return 1 if cells.is_mirrored and not isinstance(game.noise, Empirical) else 2


def save(result: Any, path: PathLike) -> None:
    game, arrays = game_arrays(result.game)
    header: dict[str, Any] = {"game": game, "seed": result.seed, "first_run": result.first_run}
    arrays |= arrays_of(result, ("rounds", "visits"))
    for role, player in zip(ROLES, players_of(result), strict=True):
        header[role] = {k: getattr(player, k) for k in ("name", "settings", "from_frequencies")}
        arrays |= {f"{role}.{name}": array for name, array in arrays_of(player, RECORDED).items()}
    write_archive(path, "result", version_for(result.game), header | {"runs": result.runs}, arrays)


def read_fields(path: PathLike) -> dict[str, Any]:
    """Read the arguments of `Result`."""
    with open_archive(path, "result", VERSION) as archive:
        game, rounds, seed = read_game(archive), archive.read("rounds"), archive.header["seed"]
        if rounds.ndim != 1 or not rounds.size or rounds.dtype.kind != "i":
            raise ValueError("rounds is not a list of whole numbers")
        shape = checks.count("runs", archive.header["runs"]), len(rounds)
        cells = cells_of(game)
        states = () if cells.transitions is None else (cells.n_states,)
        return {
            "game": game,
            "rounds": rounds,
            "attacker": read_player(archive, "attacker", shape, states, game.shape[0]),
            "defender": read_player(archive, "defender", shape, states, game.shape[1]),
            "visits": archive.floats("visits", shape + states) if states else None,
            "seed": None if seed is None else checks.count("seed", seed, low=0),
            "first_run": checks.count("first_run", archive.header["first_run"], low=0),
        }


def read_player(
    archive: Archive, role: str, shape: tuple[int, int], states: tuple[int, ...], actions: int
) -> PlayerResult:
    header = archive.header[role]
    axes = dict.fromkeys(PER_ACTION, (*states, actions)) | {"mean_payoff": ()}
    axes |= {"episode_total": (), "values": states} if states else {"regret": ()}
    arrays: dict[str, Any] = dict.fromkeys(RECORDED)
    for name, rest in axes.items():
        if name not in ("estimates", "values") or f"{role}.{name}" in archive:
            arrays[name] = archive.floats(f"{role}.{name}", shape + rest)
    return PlayerResult(
        name=str(header["name"]),
        settings=dict(header["settings"]),
        from_frequencies=bool(header["from_frequencies"]),
        **arrays,
    )
