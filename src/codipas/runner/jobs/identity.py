"""Describes a job, so that a checkpoint of another job is refused."""

import hashlib
import json
import operator
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.digest import ObjectDigest, attributes
from codipas._engine.layout import Rounds
from codipas.agents import Agent, Learner
from codipas.agents.adapters.per_state import PerState, copies_of, for_seat, inside
from codipas.agents.adapters.warm_start import is_warm, list_layers
from codipas.agents.base import is_built_in
from codipas.agents.registry import copy_of
from codipas.agents.schedules import is_function
from codipas.games.arguments import checked_matrix
from codipas.games.cells import ROLES, cells_of
from codipas.games.seats import AnyGame, seat_of
from codipas.runner.results.records import describe
from codipas.runner.results.result_file import game_arrays

# These parts of a game's header are only for people to read.
CAPTIONS = ("name", "attacker_actions", "defender_actions", "states", "estimated")
CODE = "code or state"
RULE = "rule function"


def digest(*arrays: Any) -> str:
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(str(np.shape(array)).encode() + np.asarray(array, dtype="<f8").tobytes())
    return f"#{hashed.hexdigest()[:16]}"


def rate_digests(learner: Agent) -> dict[str, str]:
    """Digest the code of each rate that is a user's function."""
    return {
        f"{key} function": f"#{ObjectDigest(rate, module_of(rate), follow_globals=True).digest}"
        for key, rate in (attributes(inside(learner)) | attributes(learner)).items()
        if key.endswith("_rate") and is_function(rate)
    }


def module_of(value: Any) -> str:
    return getattr(value, "__module__", None) or ""


def agent_digests(agent: Agent, game: AnyGame, side: int, follow_globals: bool = False) -> str:
    """Digest the agent as given and as `reset` leaves it. If either is unchanged, it is the same.

    The first outlasts a clock that `reset` reads; the second, a generator or an earlier match's
    learning that `reset` replaces.
    """
    subjects: list[Any] = [agent]
    with suppress(Exception, SystemExit):  # It will happen again in play, which reports it.
        seat = seat_of(game, side, np.random.SeedSequence(0))
        seated = for_seat(copy_of(agent), seat)
        seated.reset(seat)
        # A `PerState` also holds the agent as given, which is not reset.
        subjects.append(copies_of(seated) if type(seated) is PerState else seated)
    digests = (ObjectDigest(each, module_of(type(agent)), follow_globals) for each in subjects)
    return "#" + " ".join(each.digest for each in digests)


def identity(
    game: AnyGame,
    agents: Sequence[Agent],
    stops: Rounds,
    runs: int,
    seed: int,
    in_engine: bool = False,
) -> dict[str, Any]:
    """Describe a job as a flat dict. Values that start with # are digests."""
    header, arrays = game_arrays(game)
    found = {"seed": seed, "runs": runs, "rounds": int(stops[-1]), "records": digest(stops)}
    found |= {f"game {key}": value for key, value in header.items() if key not in CAPTIONS}
    found |= {name.replace(".", " "): digest(array) for name, array in arrays.items()}
    if (sampler := game.sampler) is not None:
        rng = np.random.Generator(np.random.SFC64(0))
        draws = [checked_matrix("the sampler's matrix", sampler(rng)) for _ in range(100)]
        found["game sampler"] = digest(*draws)
    for side, (role, agent) in enumerate(zip(ROLES, agents, strict=True)):
        found[role] = type(inner := inside(agent)).__name__
        found |= {f"{role} {key}": value for key, value in describe(agent).settings.items()}
        if is_warm(agent):
            learned = [layer.warm_start_state for layer in list_layers(agent)]
            found[f"{role} warm start"] = f"#{ObjectDigest(learned).digest}"
        # Our own learners are known by name, so that a checkpoint outlives an upgrade.
        if not is_built_in(inner):
            found[f"{role} {CODE}"] = agent_digests(inner, game, side)
            if isinstance(inner, Learner):
                # What a rule reads from its module is compiled into it, and so is part of it.
                rule = ObjectDigest(inner.update, module_of(inner.update), follow_globals=True)
                found[f"{role} {RULE}"] = f"#{rule.digest}"
        # The engine knows a rate function by its values. In a Markov game it may not be playing.
        if cells_of(game).transitions is not None or (is_built_in(inner) and not in_engine):
            found |= {f"{role} {key}": value for key, value in rate_digests(agent).items()}
    return dict(json.loads(json.dumps(found)))


def share_digest(saved: str, expected: str) -> bool:
    return any(map(operator.eq, saved.split(), expected.split()))


def agree(key: str, saved: Any, expected: Any) -> bool:
    """A digest of code that was not saved, as in a migrated checkpoint, is left to the replay."""
    if not (key.endswith((CODE, " function")) and expected):
        return bool(saved == expected)
    return saved is None or share_digest(saved, expected)


def differences(saved: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    def difference(key: str) -> str:
        if str(wanted.get(key, saved.get(key))).startswith("#"):
            return f"other {key}"
        return f"{key} {checks.shown(saved.get(key))} there, {checks.shown(wanted.get(key))} here"

    changed = [key for key in wanted | saved if not agree(key, saved.get(key), wanted.get(key))]
    # An agent's digest takes in its settings, and knows which of them `reset` replaces.
    digested = [key for key in wanted if key.endswith(CODE) and key in saved]
    same = tuple(key.removesuffix(CODE) for key in digested if key not in changed)
    changed = [
        key
        for key in changed
        if key.endswith((" function", "warm start")) or not key.startswith(same)
    ]
    # Another agent has other settings too, which need no mention.
    implied = tuple(f"{role} " for role in ROLES if role in changed)
    return [difference(key) for key in changed if not key.startswith(implied)]
