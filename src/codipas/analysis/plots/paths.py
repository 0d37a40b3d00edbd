"""What the plots are given, checked and in one form: paths over time, and solutions to mark."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas.analysis.dynamics.ode import Trajectory
from codipas.envs import Game
from codipas.games.cells import cells_of
from codipas.runner.results.player import players_of
from codipas.runner.results.result import Result
from codipas.solvers.equilibrium import Equilibrium, MarkovEquilibrium


class Answer(Protocol):
    """What any solver returns."""

    @property
    def attacker(self) -> Any: ...
    @property
    def defender(self) -> Any: ...


Point: TypeAlias = Answer | Sequence[Answer] | tuple[ArrayLike, ArrayLike] | None


class Solution(NamedTuple):
    """Both players' strategies. In a Markov game they are by state, with each side's values."""

    name: str
    strategies: tuple[Any, Any]
    values: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Paths:
    """A `Result` or an ODE solution, with the attacker first in each pair.

    The arrays are (runs, records, actions), or in a Markov game (runs, records, states, actions).
    """

    game: Any
    clock: str
    times: Array
    names: tuple[str, ...]
    strategies: tuple[Array, ...]
    estimates: tuple[Array | None, ...]
    from_frequencies: tuple[bool, ...] = (False, False)
    averaged: bool = False

    @property
    def runs(self) -> int:
        return len(self.strategies[0])

    @property
    def is_markov(self) -> bool:
        return cells_of(self.game).transitions is not None

    @property
    def kind(self) -> str:
        """What these paths are called when they are drawn over others."""
        return "mean field" if self.clock == "round" else "ODE"

    @property
    def title(self) -> str:
        return " v ".join(self.names) + (", time average" if self.averaged else "")


Plottable: TypeAlias = Result | Trajectory | Paths


def short_name(agent: str) -> str:
    """Leave an agent's settings out of its name, unless they are few."""
    scheme, bracket, _ = agent.partition("(")
    return f"{scheme}(…)" if bracket and len(agent) > 22 else agent.removesuffix("()")


def paths_of(source: object, name: str = "result", *, average: bool = False) -> Paths:
    if isinstance(source, Paths):
        return source
    if isinstance(source, Result):
        players = players_of(source)
        return Paths(
            source.game,
            "round",
            source.rounds.astype(float),
            tuple(short_name(player.name) for player in players),
            tuple(p.average_strategy if average else p.strategy for p in players),
            tuple(player.estimates for player in players),
            tuple(player.from_frequencies for player in players),
            bool(average),
        )
    if not isinstance(source, Trajectory):
        raise ValueError(f"{name} must be a Result or an ODE solution, not {checks.shown(source)}")
    if average:
        raise ValueError("average=True needs a Result: an ODE solution keeps no time average")
    sides = source.attacker, source.defender
    return Paths(
        source.game,
        "time",
        source.times,
        tuple(side.name.replace("_", " ") for side in sides),
        tuple(side.strategy[None] for side in sides),
        tuple(side.estimates[None] for side in sides),
    )


def overlay_of(
    mean_field: Any, game: Any, clock: str | None, *, average: bool = False
) -> Paths | None:
    """Check the path that is to be drawn dashed. A plot with no time axis has no `clock`."""
    if mean_field is None:
        return None
    overlay = paths_of(mean_field, "mean_field", average=average)
    if cells_of(game).transitions is not None or overlay.is_markov:
        raise ValueError("a Markov game has no mean field; leave mean_field out")
    ours, theirs = ([each.matrix, each.defender_matrix] for each in (game, overlay.game))
    if not np.array_equal(ours, theirs):
        raise ValueError(f"mean_field is of another game: its matrix is not that of {game!r}")
    if clock not in (None, overlay.clock):
        raise ValueError(
            "rounds and an ODE's time are different clocks, and cannot share an axis; "
            "over a Result, draw mean_field(game, attacker, defender, rounds)"
        )
    if overlay.runs != 1:
        raise ValueError(f"mean_field must hold one path, not {overlay.runs} runs")
    return overlay


def is_answer(value: object) -> bool:
    return hasattr(value, "attacker") and hasattr(value, "defender")


def solutions_of(equilibrium: Any, game: Any) -> list[Solution]:
    """Check a solver's answer, each one in a list, or a plain pair of strategies."""
    if equilibrium is None:
        return []
    cells = cells_of(game)
    if cells.transitions is not None:
        if (
            not isinstance(equilibrium, MarkovEquilibrium)
            or len(equilibrium.values) != game.n_states
        ):
            raise ValueError(
                "for a Markov game, equilibrium must be its saddle_point or nash_equilibrium, with "
                f"{game.n_states:,} values, not {checks.shown(equilibrium)}"
            )
        strategies = equilibrium.attacker, equilibrium.defender
        values = equilibrium.values, equilibrium.defender_values
        return [Solution(equilibrium.name, strategies, values)]
    given = [equilibrium] if is_answer(equilibrium) else equilibrium
    is_list = isinstance(given, tuple | list | np.ndarray) and getattr(given, "ndim", 1) > 0
    if is_list and all(map(is_answer, given)):
        return [named_pair(game, one.attacker, one.defender, one) for one in given]
    if is_list and len(given) == 2:
        return [named_pair(game, given[0], given[1])]
    raise ValueError(
        "equilibrium must come from a solver, such as saddle_point or logit_equilibrium, or be "
        f"a list of such, or a pair of strategies, not {checks.shown(equilibrium)}"
    )


def named_pair(game: Game, f: Any, g: Any, source: object = None) -> Solution:
    """Name a pair as its solver did, or else by whether it is an exact equilibrium."""
    f = checks.distribution("the equilibrium's attacker strategy", f, game.shape[0])
    g = checks.distribution("the equilibrium's defender strategy", g, game.shape[1])
    name = source.name if isinstance(source, Equilibrium) else "equilibrium"
    if name == "equilibrium" and is_exact(game, (f, g)):
        name = "Nash equilibrium" if game.constant is None else "saddle point"
    return Solution(name, (f, g))


def in_state(
    paths: Paths, state: int | str | None, equilibrium: Point
) -> tuple[Paths, list[Solution]]:
    """Take one state of a Markov game as a game of its own; or with no `state`, the whole."""
    game, solutions = paths.game, solutions_of(equilibrium, paths.game)
    if state is None:
        return paths, solutions
    if not paths.is_markov:
        raise ValueError(f"state is for a Markov game, and {game.name!r} is not one")
    s = indices("state", "state", [state], game.states)[0]
    actions = game.attacker_actions[s], game.defender_actions[s]

    def of_state(arrays: Iterable[Any]) -> Any:
        pairs = zip(arrays, actions, strict=True)
        return tuple(None if a is None else a[:, :, s, : len(names)] for a, names in pairs)

    # Only the state's labels are used: its payoffs alone say nothing of its equilibrium.
    alone = Game(np.zeros(game.payoffs[s].shape), None, 0, *actions, game.states[s])
    strategies, estimates = of_state(paths.strategies), of_state(paths.estimates)
    solutions = [Solution(name, (f[s], g[s])) for name, (f, g), _ in solutions]
    return replace(paths, game=alone, strategies=strategies, estimates=estimates), solutions


def indices(argument: str, kind: str, given: Any, names: Sequence[str]) -> list[int]:
    """Find the places of some labels or indices, or of one."""
    found: list[int] = []
    for item in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        if not isinstance(item, str):
            found.append(checks.action_index(argument, item, len(names)))
        elif item in names:
            found += [index for index, name in enumerate(names) if name == item]
        else:
            known = names if len(names) <= 12 else (*names[:12], "…")
            raise ValueError(checks.unknown(kind, item, known))
    if not found:
        raise ValueError(f"list at least one {kind.split()[-1]}, or give None")
    return list(dict.fromkeys(found))


def is_exact(game: Game, strategies: tuple[Array, Array]) -> bool:
    spread = max(np.ptp(game.matrix), np.ptp(game.defender_matrix))
    return bool(game.exploitability(*strategies) <= 1e-7 * spread + rounding(game))


def rounding(game: Any) -> float:
    """An exploitability below this is 0, but for rounding."""
    cells = cells_of(game)
    share = 1e-14 if cells.transitions is None else 1e-12 * cells.transitions.horizon
    return share * max(float(abs(law.mean).max()) for law in cells.laws)


def action_names(game: Game, side: int) -> tuple[str, ...]:
    return cells_of(game).action_labels[side][0]
