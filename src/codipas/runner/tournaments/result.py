"""`TournamentResult`, and its tables and JSON. docs/tournaments.md has the formats."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_format
from codipas._common.reports import Destination, Number, ReportTable, json_text, writing
from codipas._common.state import Stateful
from codipas.games.cells import ROLES, cells_of
from codipas.games.game import state_law
from codipas.games.seats import AnyGame

from .entrants import Failure
from .scores import (
    CONFIDENCE,
    SCORES,
    Means,
    Standing,
    expected_sum,
    means_of,
    quantities_of,
    ranking,
)

NUMBERS = ("mean", "low", "high")


def reported(game: AnyGame) -> list[str]:
    """List the quantities that this game has in the tables and files."""
    kept = list(quantities_of(game))
    if game.constant is not None:
        return kept
    rest = [name for name in kept if not name.endswith("_payoff")]
    return ["attacker_payoff", "defender_payoff", *rest]


def matches(result: Any) -> list[dict[str, Any]]:
    causes = {(failure.attacker, failure.defender): failure.cause for failure in result.failures}
    quantities, found = {name: getattr(result, name) for name in reported(result.game)}, []
    for i, attacker in enumerate(result.attackers):
        for j, defender in enumerate(result.defenders):
            match: dict[str, Any] = {"attacker": attacker, "defender": defender}
            for quantity, means in quantities.items():
                match[quantity] = {name: getattr(means, name)[i, j] for name in NUMBERS}
            found.append(match | {"failure": causes.get((attacker, defender))})
    return found


def tidy_table(result: Any) -> ReportTable:
    rows = [
        [match["attacker"], match["defender"], name, *match[name].values(), match["failure"]]
        for match in matches(result)
        for name in reported(result.game)
    ]
    return ReportTable([*ROLES, "quantity", *NUMBERS, "failure"], rows)


def as_dict(result: Any) -> dict[str, Any]:
    def entrant(role: str, name: str) -> dict[str, Any]:
        settings, from_frequencies = result.settings[role][name], result.from_frequencies[role]
        return {"name": name, "settings": settings, "from_frequencies": name in from_frequencies}

    # A reader of version 1 counts on a value, and on the regrets.
    is_first = result.value is not None and result.attacker_regret is not None
    return {
        "format": "codipas tournament",
        "version": 1 if is_first else 2,
        "game": result.game.name,
        "noise": state_law(result.game),
        "value": result.value,
        **({} if is_first else {"baseline": result.baseline}),
        "rounds": result.rounds,
        "runs": result.runs,
        "seed": result.seed,
        "confidence": CONFIDENCE,
        "attackers": [entrant("attacker", name) for name in result.attackers],
        "defenders": [entrant("defender", name) for name in result.defenders],
        "matches": matches(result),
        "rankings": {
            role: {by: list(map(dataclasses.asdict, result.ranking(role, by=by))) for by in SCORES}
            for role in ROLES
        },
        "failures": list(map(dataclasses.asdict, result.failures)),
    }


def payoff_format(game: AnyGame, side: int, factor: float = 1.0) -> str:
    """Pick the format of a side's payoff, or of a figure that spreads `factor` times as widely."""
    low, high = cells_of(game).drawn_range(side)
    return number_format((low, high) if factor == 1 else (0, (high - low) * factor))


def ranking_table(result: Any, role: str, short_names: Mapping[str, str]) -> ReportTable:
    """Tabulate both rankings of a role, in the order of the worst case."""
    game, form = result.game, payoff_format(result.game, ROLES.index(role))

    def figures(standing: Standing) -> tuple[str, Number]:
        best, worst = standing.rank
        interval = (standing.low, standing.high) if result.runs > 1 else None
        places = f"{best}-{worst}" if worst > best else str(best)
        return places, Number(standing.score, form, interval)

    by_mean = {standing.name: standing for standing in result.ranking(role, by="mean")}
    rows = [
        [short_names.get(s.name, s.name), *figures(s), *figures(by_mean[s.name])]
        for s in result.ranking(role)
    ]
    has_episodes = cells_of(game).transitions is not None
    score = "total per episode" if has_episodes else "payoff"
    if result.baseline is not None:
        score += " less optimal play's" if has_episodes else " less the game's value to them"
    caption = f"{role.capitalize()}s, by their own {score}"
    return ReportTable([role, "rank", "worst case", "rank", "mean"], rows, caption)


def html(result: Any) -> str:
    tables = []
    for role in ROLES:
        table = ranking_table(result, role, {})
        intervals = " [95% intervals]" if result.runs > 1 else ""
        caption = f"{result.game.name}. {table.caption}{intervals}"
        tables.append(dataclasses.replace(table, caption=caption))
    if result.failures:
        causes = [(f.attacker, f.defender, f.cause) for f in result.failures]
        tables.append(ReportTable((*ROLES, "cause"), causes, "Matches that failed"))
    return "".join(table.html() for table in tables)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TournamentResult(Stateful):
    """The last round of every match. Rows are attackers and columns are defenders.

    Attributes:
        game: The `Game` or `MarkovGame` that was played.
        value: The game's value, to the attacker. None if the sum of the payoffs varies.
        seed: The seed given, or the one drawn.
        attackers, defenders: The entrants' names, in the order given.
        settings: Each entrant's settings as JSON values, by role and then name.
        from_frequencies: By role, the entrants that have no `strategy`. Their action
            frequencies stand in for it in both exploitabilities.
        failures: The matches that an agent could not finish.
    """

    game: Any
    value: Any
    rounds: int
    runs: int
    seed: int
    attackers: tuple[str, ...]
    defenders: tuple[str, ...]
    settings: Mapping[str, Mapping[str, dict[str, Any]]]
    from_frequencies: Mapping[str, tuple[str, ...]]
    failures: tuple[Failure, ...]
    _samples: Mapping[str, Array]
    _baseline: float | None = None
    _STORED_ATTRIBUTES: ClassVar = {"samples": "_samples", "baseline": "_baseline"}

    @property
    def baseline(self) -> Any:
        """What the attacker's payoff is when both sides play optimally, or None if the sum varies.

        It is `value`, but for the part that a Markov game's episodes lose by truncation.
        """
        return self.value if self._baseline is None else self._baseline

    @cached_property
    def attacker_payoff(self) -> Means:
        """The attacker's mean payoff per round; in a Markov game, its total per episode."""
        return means_of(self._samples["relative_payoff"])

    @cached_property
    def defender_payoff(self) -> Means:
        """The same for the defender, in its own payoffs."""
        if "defender_payoff" in self._samples:
            return means_of(self._samples["defender_payoff"])
        return means_of(expected_sum(self.game) - self._samples["relative_payoff"])

    @cached_property
    def relative_payoff(self) -> Any:
        """`attacker_payoff` less `baseline`, as `Means`; or None if the sum varies."""
        if self.baseline is None:
            return None
        return means_of(self._samples["relative_payoff"] - self.baseline)

    @cached_property
    def exploitability(self) -> Means:
        """The exploitability of the two last strategies, as in `Result.exploitability`."""
        return means_of(self._samples["exploitability"], least=0)

    @cached_property
    def average_exploitability(self) -> Means:
        """The exploitability of the two average strategies."""
        return means_of(self._samples["average_exploitability"], least=0)

    @cached_property
    def attacker_regret(self) -> Any:
        """`Means` of `PlayerResult.regret`; or None in a Markov game."""
        return self._means("attacker_regret")

    @cached_property
    def defender_regret(self) -> Any:
        """`Means` of `PlayerResult.regret`; or None in a Markov game."""
        return self._means("defender_regret")

    def _means(self, quantity: str) -> Means | None:
        return means_of(self._samples[quantity]) if quantity in self._samples else None

    def ranking(self, role: str, *, by: str = "worst_case") -> list[Standing]:
        """List the attackers or the defenders, best first, by their "worst_case" or "mean" payoff.

        An entrant that failed a match is left out, and so are all its matches: everyone who is
        ranked is judged against the same opponents. Opponents that played identically count once
        in the mean.
        """
        if role not in ROLES:
            raise ValueError(checks.unknown("role", role, ROLES))
        if by not in tuple(SCORES):
            raise ValueError(checks.unknown("ranking", by, SCORES))
        return ranking(self, ROLES.index(role), by)

    def to_csv(self, path: Destination) -> None:
        """Write the table of `to_dataframe` to a path or an open file."""
        tidy_table(self).write_csv(path)

    def to_dataframe(self) -> Any:
        """Return a tidy pandas table: attacker, defender, quantity, mean, low, high, failure."""
        return tidy_table(self).dataframe().astype(dict.fromkeys(NUMBERS, float))

    def to_json(self, path: Destination) -> None:
        """Write the matches, the rankings and the failures, with a format version."""
        with writing(path) as file:
            file.write(json_text(as_dict(self)) + "\n")

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        return (
            f"<TournamentResult of {len(self.attackers)}×{len(self.defenders)} matches on "
            f"{self.game.name!r}: runs={self.runs}, rounds={self.rounds}, seed={self.seed}{failed}>"
        )

    def _repr_html_(self) -> str:
        return html(self)
