"""Presents a checkpoint of format version 1 or 2 as one of version 3.

Both identified users' code by digests that are no longer computed. Version 1 also kept no totals
per episode for the defender. `snapshots` reads their batched matches.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from codipas._common.checks import Array
from codipas._engine.compiled_nature import AGE, ATTACKER_TOTAL, EPISODES, FINISHED, WEIGHT
from codipas._engine.layout import Rounds
from codipas.agents import Fixed
from codipas.games.cells import cells_of
from codipas.games.decisions import episode_sum
from codipas.games.seats import AnyGame
from codipas.runner import simulate
from codipas.runner.results.archive import Archive
from codipas.runner.tournaments.scores import has_fixed_sum


class MigratedCheckpoint(Archive):
    def __init__(self, archive: Archive, job: Any, identity: dict[str, Any]) -> None:
        vars(self).update(vars(archive))
        self.job, self.game = job, job.game
        is_markov = cells_of(job.game).transitions is not None
        self.lacks_totals = self.header["version"] == 1 and is_markov
        migrate_identity(self.header["job"], identity)
        # A checkpoint of another kind of job is refused for its identity.
        entrants = (
            self.header.get("tournament", {}).get("entrants", {}) if "kind" in identity else {}
        )
        for role, entries in entrants.items():
            for name, entry in entries.items():
                default = {"follows_change": False} if entry["agent"]["class"] == "Anchored" else {}
                current = job.identities[role].get(name, {"agent": default})
                migrate_identity(entry["agent"], current["agent"])

    def read(self, name: str, expected: tuple[int, ...] | None = None) -> NDArray[Any]:
        array = super().read(name, expected)
        if not self.lacks_totals:
            return array
        if name in ("records", "begun"):
            return self.add_total_column(array, name)
        if name == "figures" and "defender_payoff" in self.job.quantities:
            sums = self.compute_sums(self.job.stops)
            return np.concatenate([array, sums[:, -1] - array[:, :1]], axis=1)
        return self.add_total_rows(array) if name == "nature" else array

    def compute_sums(self, rounds: Rounds) -> Array:
        description = self.header["job"]
        return compute_episode_sums(self.game, rounds, description["runs"], description["seed"])

    def add_total_column(self, records: Array, name: str) -> Array:
        """Add the defender's mean total per episode to records [run, record, column]."""
        stops = self.job.stops[: records.shape[1]]
        runs = self.read("done") if name == "records" and "done" in self else slice(None)
        # A total of 0 stood for no episode yet, and one is sure to be over by the first truncation.
        totals = records[..., 1]
        totals[(totals == 0) & (stops < self.game.episode_length)] = np.nan
        return np.dstack([records, self.compute_sums(stops)[runs] - totals])

    def add_total_rows(self, nature: Array) -> Array:
        """Add the defender's current and finished totals to nature's memory [run, row]."""
        rows, gamma = nature.T, self.game.discount
        weights = rows[AGE] if gamma == 1 else (1 - rows[WEIGHT]) / (1 - gamma)
        current = self.game.constant * weights - rows[ATTACKER_TOTAL]
        round_index = self.header.get("batch", self.header)["round"]
        sums = np.nan_to_num(self.compute_sums(np.array([round_index]))[:, 0])
        finished = sums * rows[EPISODES] - rows[ATTACKER_TOTAL + FINISHED]
        return np.column_stack([nature, current, finished])


def migrate_identity(saved: dict[str, Any], current: dict[str, Any]) -> None:
    """Delete the digests of users' code, and add the setting that was omitted when False."""
    for key in [key for key in saved if key.endswith(("code or state", " function"))]:
        del saved[key]
    for key in current:
        if key.endswith("follows_change"):
            saved.setdefault(key, False)


def compute_episode_sums(game: AnyGame, rounds: Rounds, runs: int, seed: int) -> Array:
    """Return the sum of both players' mean totals per episode [run, round], in a mirrored game.

    If play can terminate, it is a matter of chance. But with a constant, all cells are equally
    likely to terminate, so a run's episodes are as long in one match as in any other.
    """
    if has_fixed_sum(game) or not rounds.any():
        return np.full((runs, len(rounds)), episode_sum(cells_of(game)))
    match: Any = simulate(game, Fixed(), Fixed(), rounds.max(), runs, seed, records=rounds)
    sums: Array = match.attacker.episode_total + match.defender.episode_total
    return sums[:, np.searchsorted(match.rounds, rounds)]
