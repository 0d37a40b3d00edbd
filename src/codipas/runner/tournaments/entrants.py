"""A tournament's entrants: their names and validation, and the failures that they cause."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from codipas._common import checks, spec
from codipas._common.faults import fault_of
from codipas._engine.workers import Workers
from codipas.agents import Agent
from codipas.agents._runtime.seat_spec import seat_spec_of
from codipas.agents.adapters.per_state import inside
from codipas.agents.adapters.warm_start import is_warm, prepare_template
from codipas.agents.base import is_built_in, is_compiled
from codipas.agents.registry import as_agent, copy_of
from codipas.agents.schedules import SCHEDULES
from codipas.games.cells import ROLES
from codipas.games.seats import AnyGame, seat_of
from codipas.runner.results.records import describe

Entrants: TypeAlias = Iterable[Agent | str] | Mapping[str, Agent | str]


@dataclass(frozen=True, eq=False)
class Entrant:
    role: str
    name: str
    agent: Agent
    key: object  # Two entrants have equal keys only if they are certainly the same agent.

    @property
    def learner(self) -> Agent:
        """The agent, or the one inside it if it is a `PerState`."""
        learner: Agent = inside(self.agent)
        return learner

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.learner)

    def __str__(self) -> str:
        return f"the {self.role} {checks.shown(self.name)}"


def entrants_of(
    role: str, given: Entrants, game: AnyGame, warm_start: bool | None = None
) -> list[Entrant]:
    # A set's order changes from one process to the next.
    is_set = isinstance(given, set | frozenset)
    if is_set or isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ValueError(
            f"{role}s must be a list of agents, or a mapping from names to agents, "
            f"not {checks.shown(given)}"
        )
    if isinstance(given, Mapping):
        found = [
            entrant(role, source, warm_start, checked_name(role, name))
            for name, source in given.items()
        ]
    else:
        found = [entrant(role, source, warm_start) for source in given]
    if not found:
        raise ValueError(f"there are no {role}s; a tournament needs at least one")
    for index, new in enumerate(found):
        for old in found[:index]:
            check_distinct(old, new)
        check_playable(new, game)
    return found


def entrant(
    role: str, source: Agent | str, warm_start: bool | None, name: str | None = None
) -> Entrant:
    original = as_agent(source)
    agent = prepare_template(original, warm_start)
    key: object = id(original)
    if is_built_in(learner := inside(agent)) and not is_warm(agent):
        key = type(learner), learner.setting_values(), getattr(agent, "value_rate", None)
    elif isinstance(source, str):
        target, settings = spec.parse(source, SCHEDULES)
        key = type(agent), target.rpartition(":")[2], settings
    if name is None:
        name = source.strip() if isinstance(source, str) else describe(agent).name
        name = name.removesuffix("()") or type(agent).__name__
    return Entrant(role, name, agent, key)


def checked_name(role: str, name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"each {role}'s name must be some text, not {checks.shown(name)}")
    return name


def check_distinct(old: Entrant, new: Entrant) -> None:
    if old.key == new.key:
        alias = f", once as {checks.shown(old.name)}" if old.name != new.name else ""
        raise ValueError(f"{new} is entered twice{alias}; enter each agent once")
    if old.name == new.name:
        raise ValueError(
            f"two {new.role}s are called {checks.shown(new.name)}; name them with a mapping, "
            "as in {'one': agent, 'other': other_agent}"
        )


def check_playable(entrant: Entrant, game: AnyGame) -> None:
    """Refuse what would fail in every match, as far as that shows without playing."""
    side, agent = ROLES.index(entrant.role), entrant.agent
    try:
        if not is_compiled(entrant.learner):
            copy_of(agent)
        elif entrant.is_built_in:
            seat_spec_of(agent, seat_of(game, side))
    except ValueError as error:
        raise ValueError(f"{entrant} cannot play: {error}") from error


LONGEST_CAUSE = 500
# An agent that calls `sys.exit` must not end the tournament. Ctrl-C must.
FAULTS = (Exception, SystemExit)


@dataclass(frozen=True, kw_only=True)
class Failure:
    """A match that an agent could not finish.

    Attributes:
        culprit: "attacker" or "defender"; None if either could be at fault.
        cause: The exception, with the run and the round.
        traceback: Its traceback, or "" if the agent's own code raised nothing.
    """

    attacker: str
    defender: str
    culprit: str | None
    cause: str
    traceback: str = field(repr=False)


class RemoteFault(Exception):
    """This is raised here in place of a worker's exception."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


@dataclass(frozen=True)
class FaultFinder:
    """This decides whose fault an exception in one match is."""

    names: tuple[str, ...]
    outside_agents: dict[str, str]  # by role, the class of each agent that is not built in

    @staticmethod
    def of(pair: Sequence[Entrant]) -> "FaultFinder":
        outside_agents = {e.role: str(type(e.agent)) for e in pair if not e.is_built_in}
        return FaultFinder(tuple(entrant.name for entrant in pair), outside_agents)

    def failure(self, error: BaseException) -> Failure | None:
        """Describe an agent's fault, or return None for the game's, the executor's or our own."""
        if isinstance(error, RemoteFault):
            return error.failure
        fault = fault_of(error)
        suspects = [fault.culprit] if fault.culprit else self.suspects(error)
        if fault.is_from_executor or set(suspects).isdisjoint(ROLES):
            return None
        if isinstance(error, MemoryError) and not fault.culprit:
            return None
        report = traceback.TracebackException.from_exception(error)
        text = " ".join(f"{type(error).__name__}: {report}".split()).removesuffix(":")
        text = text if len(text) <= LONGEST_CAUSE else text[:LONGEST_CAUSE] + "…"
        has_traceback = fault.is_from_outside or not fault.culprit
        return Failure(
            attacker=self.names[0],
            defender=self.names[1],
            culprit=suspects[0] if len(suspects) == 1 else None,
            cause=f"{text.removesuffix('.')}. {fault.note}" if fault.culprit else text,
            traceback="".join(report.format()) if has_traceback else "",
        )

    def suspects(self, error: BaseException) -> list[str]:
        """If nobody was blamed, suspect the outside agent that was running, or else each."""
        frames = traceback.walk_tb(error.__traceback__)
        running = {str(type(frame.f_locals.get("self"))) for frame, _ in frames}
        caught = [role for role, kind in self.outside_agents.items() if kind in running]
        return caught or list(self.outside_agents)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a fault as plain text: one that cannot be unpickled would break a process pool."""
        try:
            return function(*arguments)
        except FAULTS as error:
            if (failure := self.failure(error)) is None:
                raise
            return failure

    def watching(self, workers: Workers) -> Workers:
        return WatchedWorkers(**vars(workers), finder=self) if workers.remote else workers


@dataclass(frozen=True, kw_only=True)
class WatchedWorkers(Workers):
    """These tell an agent's fault on a worker from a fault of the executor."""

    finder: FaultFinder

    def run(self, tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        results: Any = super().run((self.finder.call, *task) for task in tasks)
        try:
            with closing(results):
                for index, result in results:
                    if isinstance(result, Failure):
                        break
                    yield index, result
                else:
                    return
        except FAULTS as error:
            fault_of(error).is_from_executor = True
            raise
        raise RemoteFault(result)


def unranked(failures: Sequence[Failure], side: int) -> set[str]:
    """Find the entrants of a side to leave out, so that all the rest have met one another."""
    role = ROLES[side]
    at_fault = {(f.culprit, getattr(f, f.culprit)) for f in failures if f.culprit}
    unexplained = [f for f in failures if at_fault.isdisjoint((r, getattr(f, r)) for r in ROLES)]
    return {name for r, name in at_fault if r == role} | {getattr(f, role) for f in unexplained}
