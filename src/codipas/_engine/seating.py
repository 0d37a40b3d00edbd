"""Decides how an agent plays many runs of a game. The runner and the vector environment ask."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

from codipas.agents import Agent
from codipas.agents._runtime.seat_spec import SeatSpec, SeedDependentError, seat_spec_of
from codipas.agents.adapters.arrays import batch_of
from codipas.agents.adapters.per_state import inside
from codipas.games.seats import AnyGame, seat_of


class Path(Enum):
    COMPILED = "in machine code, from one spec for all runs"
    BATCHED = "as one object that takes arrays"
    RUN_BY_RUN = "as a copy of the agent for each run"


class Seating(NamedTuple):
    """`spec` is None unless the path is compiled. `obstacle` names what makes it run by run."""

    path: Path
    spec: SeatSpec = None
    obstacle: str | None = None


def seating_of(game: AnyGame, side: int, agent: Agent) -> Seating:
    seat, name = seat_of(game, side), type(inside(agent)).__name__
    if batch_of(agent, seat) is not None:
        return Seating(Path.BATCHED)
    try:
        spec = seat_spec_of(agent, seat)
    except SeedDependentError:
        return Seating(Path.RUN_BY_RUN, obstacle=f"{name}, whose variables differ between runs")
    if spec is None:
        return Seating(Path.RUN_BY_RUN, obstacle=name)
    if game.sampler is not None:
        return Seating(Path.RUN_BY_RUN)  # The game is the obstacle.
    return Seating(Path.COMPILED, spec)


def seatings_of(game: AnyGame, agents: Sequence[Agent]) -> list[Seating]:
    return [seating_of(game, side, agent) for side, agent in enumerate(agents)]


def path_of_match(seatings: Sequence[Seating]) -> Path:
    """A match is compiled if both seats are, and batched if either is."""
    paths = {seating.path for seating in seatings}
    if Path.BATCHED in paths:
        return Path.BATCHED
    return Path.COMPILED if paths == {Path.COMPILED} else Path.RUN_BY_RUN
