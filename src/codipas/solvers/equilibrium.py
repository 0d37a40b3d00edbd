"""The forms that equilibria are returned in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from codipas._common.checks import Array
from codipas._common.labels import counted, number_text
from codipas._common.reports import ReportTable
from codipas._common.state import Stateful
from codipas.games.cells import ROLES, cells_of
from codipas.games.game import Game
from codipas.games.markov import MarkovGame
from codipas.games.scales import size_of, with_ties, without_noise

Actions: TypeAlias = Sequence[str]

# A chance with at most this many decimals is written in full.
MOST_PLACES = 6
COMMITMENT = "commitment"


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium(Stateful):
    """A pair of mixed strategies.

    Attributes:
        attacker, defender: The strategies f and g.
        value: The attacker's expected payoff, fᵀMg.
        exploitability: What both players would gain by a best reply, summed, in payoff units.
            For a constant sum that is the duality gap, max(M g) − min(fᵀM).
        payoffs: The attacker's and the defender's expected payoff.
        name: The kind of solution, such as "Nash equilibrium". Plots and tables show it.
    """

    attacker: Array
    defender: Array
    value: float
    exploitability: float
    payoffs: tuple[float, float] = (np.nan, np.nan)
    name: str = field(default="equilibrium", repr=False)
    _actions: tuple[Actions, Actions] | None = field(default=None, repr=False)
    _STORED_ATTRIBUTES: ClassVar = {"action_labels": "_actions", "state_labels": "_states"}

    def __post_init__(self) -> None:
        # One that was made with a value alone does not know the defender's payoff.
        object.__setattr__(self, "payoffs", (self.value, self.payoffs[1]))

    def _labels(self) -> Sequence[Actions]:
        strategies = self.attacker, self.defender
        return self._actions or [list(map(str, range(len(x)))) for x in strategies]

    def _repr_html_(self) -> str:
        rows = (
            (role, action, float(chance))
            for role, actions in zip(ROLES, self._labels(), strict=True)
            for action, chance in played(actions, getattr(self, role))
        )
        attackers, defenders = map(number_text, self.payoffs)
        caption = f"Payoffs of the {self.name}: attacker {attackers}, defender {defenders}"
        return ReportTable(("player", "action", "probability"), rows, caption).html()


class Equilibria(list[Equilibrium]):
    """A list that shows as a table in a notebook."""

    def _repr_html_(self) -> str:
        header = "", *ROLES, *(f"{role}'s payoff" for role in ROLES)
        rows = (
            (number, *map(mix_text, one._labels(), (one.attacker, one.defender)), *one.payoffs)
            for number, one in enumerate(self)
        )
        return ReportTable(header, rows, f"Extreme Nash equilibria: {len(self):,}").html()


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MarkovEquilibrium(Equilibrium):
    """A pair of strategies in each state. The value and the rest are totals from the start.

    Attributes:
        attacker, defender: For each state, a strategy over that state's own actions.
        values, defender_values: The attacker's and the defender's total from each state.
        state_exploitability: The certificate: what best replies would gain from each state.
    """

    attacker: tuple[Array, ...]  # type: ignore[assignment]
    defender: tuple[Array, ...]  # type: ignore[assignment]
    values: Array
    defender_values: Array
    state_exploitability: Array
    _states: tuple[Actions, Sequence[Actions], Sequence[Actions]] = field(repr=False)

    def __repr__(self) -> str:
        attackers, defenders = map(number_text, self.payoffs)
        worth = f"payoffs {attackers} and {defenders}"
        if self.name == "saddle point":
            worth = f"value {attackers}"
        return (
            f"<MarkovEquilibrium: {counted(len(self.values), 'state')}, {worth}, "
            f"exploitability {self.exploitability:.2g}>"
        )

    def _repr_html_(self) -> str:
        states = *self._states, self.attacker, self.defender, self.values, self.defender_values
        rows = (
            (state, mix_text(rows, f), mix_text(columns, g), *values)
            for state, rows, columns, f, g, *values in zip(*states, strict=True)
        )
        attackers, defenders = map(number_text, self.payoffs)
        caption = f"Totals of the {self.name}: attacker {attackers}, defender {defenders}"
        headings = "state", *ROLES, *(f"{role}'s value" for role in ROLES)
        return ReportTable(headings, rows, caption).html()


def markov_equilibrium_of(
    game: MarkovGame,
    strategies: Sequence[Array],
    values: Sequence[Array],
    gaps: Array,
    name: str,
) -> MarkovEquilibrium:
    """Gather each side's padded strategies [state, action] and values, and their certificate."""
    sizes = [total_size(game, side) for side in (0, 1)]
    values = list(map(without_noise, values, sizes))
    attackers, defenders = (
        float(without_noise(game.start @ own, size))
        for own, size in zip(values, sizes, strict=True)
    )
    gaps = without_noise(gaps, max(sizes))
    return MarkovEquilibrium(
        attacker=unpadded(game, 0, strategies[0]),
        defender=unpadded(game, 1, strategies[1]),
        value=attackers,
        exploitability=float(game.start @ gaps),
        payoffs=(attackers, defenders),
        name=name,
        values=values[0],
        defender_values=values[1],
        state_exploitability=gaps,
        _states=(game.states, game.attacker_actions, game.defender_actions),
    )


def total_size(game: MarkovGame, side: int) -> float:
    """Give the size of a side's totals, beside which a far smaller one is only rounding."""
    return game.horizon * size_of(with_ties(cells_of(game).means(side)))


def unpadded(game: MarkovGame, side: int, strategies: Array) -> tuple[Array, ...]:
    counts = cells_of(game).action_counts[side].tolist()
    return tuple(row[:n] for row, n in zip(strategies, counts, strict=True))


def padded(game: MarkovGame, side: int, strategies: Sequence[Array]) -> Array:
    return np.array([np.pad(own, (0, game.shape[side] - len(own))) for own in strategies])


def equilibrium_of(
    game: Game, f: Array, g: Array, name: str, payoffs: Iterable[Any] | None = None
) -> Equilibrium:
    """Score a pair of strategies. Give `payoffs` if they are known better than f and g tell."""
    matrices = game.matrix, game.matrix if game.constant is not None else game.defender_matrix
    # Measuring from an entry in play keeps a large offset from costing digits.
    origins = [matrix[f.argmax(), g.argmax()] for matrix in matrices]
    rows, columns = (matrices[0] - origins[0]) @ g, f @ (matrices[1] - origins[1])
    if game.constant is not None:
        origins[1], columns = game.constant - origins[1], -columns
    if payoffs is None:
        payoffs = origins[0] + f @ rows, origins[1] + columns @ g
    attackers, defenders = (float(payoff) + 0.0 for payoff in payoffs)
    return Equilibrium(
        attacker=f,
        defender=g,
        value=attackers,
        exploitability=float(f @ (rows.max() - rows) + (columns.max() - columns) @ g),
        payoffs=(attackers, defenders),
        name=name,
        _actions=(game.attacker_actions, game.defender_actions),
    )


def played(actions: Actions, strategy: Array) -> list[tuple[str, float]]:
    """List the actions that have a chance, the likeliest first."""
    order = np.argsort(-strategy.round(12), kind="stable")
    return [(actions[k], float(strategy[k])) for k in order if strategy[k] > 0]


def is_short(strategy: Array, places: int = MOST_PLACES) -> bool:
    """Say whether the chances have so few decimals that they can be written in full."""
    return bool((abs(strategy - strategy.round(places)) <= 1e-9 * strategy).all())


def percent(chance: float, places: int = 1) -> str:
    """Write a chance, so that only what is certain reads 100%, and only what never happens 0%."""
    least, share = 10.0**-places, round(100 * chance, places)
    if share == 0 and chance > 0:
        return f"<{least:g}%"
    if share == 100 and chance < 1:
        return f">{100 - least:g}%"
    return f"{share:g}%"


def shares(actions: Actions, strategy: Array) -> list[tuple[str, str]]:
    """List the actions in play, each with its chance in per cent."""
    places = MOST_PLACES - 2 if is_short(strategy) else 1
    return [(action, percent(chance, places)) for action, chance in played(actions, strategy)]


def mix_text(actions: Actions, strategy: Array) -> str:
    return ", ".join(f"{action} {share}" for action, share in shares(actions, strategy))
