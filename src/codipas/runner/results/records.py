"""When records are taken, and how their array and the agents' descriptions become a `Result`.

`play` and the engine fill the same layout. A `Result`'s fields are views of it.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._engine.layout import (
    AVERAGE,
    ESTIMATES,
    EXPECTED,
    FREQUENCIES,
    PER_EPISODE,
    RECEIVED,
    STRATEGY,
    VALUES,
    VISITS,
    Rounds,
    check_memory,
    layout_of,
)
from codipas.agents import Agent, Batched, Learner
from codipas.agents._runtime.seat_spec import SeatSpec, learner_of
from codipas.agents.adapters.per_state import PerState, shown_name
from codipas.agents.schedules import Schedule
from codipas.games.cells import CellTable, cells_of
from codipas.games.seats import AnyGame

from .player import PlayerResult, batches
from .result import Result

Records: TypeAlias = int | Sequence[int] | NDArray[np.integer[Any]]

DEFAULT_RECORDS = 201
MOST_ROUNDS = 2**53
# By default a run keeps about this many records of a state, all states together.
STATE_RECORDS = 10_000


def default_records(game: AnyGame | None) -> int:
    """Choose 201, or fewer beyond 50 states: a record takes memory and solving for each state."""
    states = 1 if game is None else cells_of(game).n_states
    steps = DEFAULT_RECORDS - 1, 100, 50, 20, 10, 5, 2
    return 1 + next((count for count in steps if count * states <= STATE_RECORDS), 1)


def record_rounds(rounds: int, records: Records | None, game: AnyGame | None = None) -> Rounds:
    """Pick `records` evenly spaced rounds, or those listed, always with round 0 and the last."""
    rounds = checks.count("rounds", rounds, high=MOST_ROUNDS)
    records = default_records(game) if records is None else records
    if np.ndim(records) == 0:
        count = min(checks.count("records", records, low=2), rounds + 1)
        check_memory(1, count, 1)
        return np.linspace(0, rounds, count).round().astype(np.int64)
    listed = [checks.count("each of records", t, 0, rounds) for t in np.ravel(records)]
    return np.unique(np.array([0, *listed, rounds], dtype=np.int64))


@dataclass(frozen=True)
class Player:
    """What a result says of an agent, beside its numbers."""

    name: str
    settings: dict[str, Any]
    has_strategy: bool = True
    has_estimates: bool = True


def assemble(
    game: AnyGame,
    players: Sequence[Player],
    rounds: Rounds,
    records: Array,
    seed: int | None,
    first_run: int = 0,
) -> Result:
    cells, layout = cells_of(game), layout_of(game, players)

    def table(side: int, which: int) -> Array:
        """The public fields of a matrix game have no axis for its one state."""
        found = layout.table(records, side, which)
        return found if layout.has_values else found[:, :, 0]

    def mean(side: int, kind: int) -> Any:
        is_recorded = (side, kind) in layout.means
        return records[:, :, layout.mean_column(side, kind)] if is_recorded else None

    def player_result(side: int, player: Player) -> PlayerResult:
        received, values, regret = mean(side, RECEIVED), None, None
        if received is None:
            received = np.where(rounds > 0, cells.mirrored(mean(0, RECEIVED)), 0.0)
        if not layout.has_values:
            expected = mean(0 if cells.is_mirrored else side, EXPECTED)
            regret = regrets(cells, side, table(1 - side, FREQUENCIES), expected, rounds)
        elif not np.isnan(table(side, VALUES)[:, 0]).all():
            values = table(side, VALUES)[..., 0]
        return PlayerResult(
            name=player.name,
            settings=player.settings,
            strategy=table(side, STRATEGY),
            average_strategy=table(side, AVERAGE),
            frequencies=table(side, FREQUENCIES),
            estimates=table(side, ESTIMATES) if player.has_estimates else None,
            mean_payoff=received,
            regret=regret,
            values=values,
            episode_total=mean(side, PER_EPISODE),
            from_frequencies=not player.has_strategy,
        )

    return Result(
        game=game,
        rounds=rounds,
        attacker=player_result(0, players[0]),
        defender=player_result(1, players[1]),
        seed=seed,
        first_run=first_run,
        visits=table(0, VISITS)[..., 0] if layout.has_values else None,
    )


def regrets(cells: CellTable, side: int, met: Array, expected: Array, rounds: Rounds) -> Array:
    """`expected` is the side's own mean payoff, or the attacker's if the side's is mirrored."""
    if side == 1 and cells.is_mirrored:
        # The constant cancels, so it is left out, and adds no rounding.
        matrix, expected = -cells.matrices(0)[0], -expected
    else:
        matrix = cells.matrices(side)[0]
    own_first, regret = matrix.T if side else matrix, np.empty(expected.shape)
    for runs in batches(met):
        best = (own_first @ met[runs].transpose(0, 2, 1)).max(axis=1)
        regret[runs] = (best - expected[runs]) * rounds + 0.0
    return regret


LONGEST_LIST = 10_000


def describe(agent: Agent) -> Player:
    """Give a learner's settings, or the public attributes that any other agent has now."""
    given: Any = agent
    if type(given) is PerState:
        name, settings = repr(given), describe(given.agent).settings
        settings["value_rate"] = given.value_rate
    elif type(given) is Batched:
        name, settings = repr(given), describe(given.agent).settings
    elif isinstance(agent, Learner):
        name, settings = repr(agent), agent.setting_values()
    else:
        name = shown_name(agent)
        name = name if len(name) <= 80 else type(agent).__name__
        settings = {k: v for k, v in getattr(agent, "__dict__", {}).items() if k[:1] != "_"}
    return Player(name, {key: json_value(value) for key, value in settings.items()})


def describe_compiled(agent: Agent, spec: SeatSpec) -> Player:
    """Describe a compiled agent, whose spec says whether it keeps estimates."""
    has_estimates = "estimates" in learner_of(spec).tables
    return dataclasses.replace(describe(agent), has_estimates=has_estimates)


def json_value(value: Any, depth: int = 2) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.size <= LONGEST_LIST:
        value = value.tolist()
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, list | tuple) and len(value) <= LONGEST_LIST and depth:
        return [json_value(entry, depth - 1) for entry in value]
    if isinstance(value, Schedule | float):
        return repr(value)
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
