"""`tournament`: every attacker against every defender, as one job with one checkpoint."""

import dataclasses
import logging
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import cached_property, partial
from itertools import product
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np

from codipas._common import checks
from codipas._common.atomic import PathLike
from codipas._common.checks import Array
from codipas._common.progress import Progress, reporting
from codipas._engine.layout import Rounds, layout_of
from codipas._engine.payloads import packed
from codipas._engine.seating import Path, Seating, seating_of, seatings_of
from codipas._engine.workers import Workers, worker_pool
from codipas.agents import Fixed
from codipas.agents.base import is_compiled
from codipas.envs import load_game
from codipas.games.cells import ROLES
from codipas.games.seats import AnyGame
from codipas.games.seeds import checked_seed
from codipas.io.loading import GameLike
from codipas.runner.jobs.checkpoint import Checkpoint, saved_seed
from codipas.runner.jobs.identity import differences, identity, rate_digests
from codipas.runner.jobs.replay import Comparison, Replay, average_runs
from codipas.runner.many_runs import MatchJob, finish, mention_slow_path, new_job
from codipas.runner.one_run import mention_frequencies
from codipas.runner.results.archive import Archive
from codipas.runner.results.records import Player, assemble, describe, record_rounds
from codipas.runner.results.tables import last_record

from .entrants import FAULTS, Entrant, Entrants, Failure, FaultFinder, entrants_of, unranked
from .result import TournamentResult
from .scores import check_long_enough, quantities_of, value_and_baseline

log = logging.getLogger("codipas")

Pair: TypeAlias = tuple[Entrant, Entrant]
Names: TypeAlias = tuple[str, str]

# Roughly how many of the engine's matches take as long as a match with a seat on each path.
SLOWNESS = {Path.COMPILED: 1, Path.BATCHED: 10, Path.RUN_BY_RUN: 300}


def names_of(pair: Pair) -> Names:
    return pair[0].name, pair[1].name


class TournamentJob:
    def __init__(
        self,
        game: AnyGame,
        sides: Sequence[Sequence[Entrant]],
        stops: Rounds,
        runs: int,
        seed: int,
    ) -> None:
        self.game, self.stops, self.runs, self.seed = game, stops, runs, seed
        self.sides, self.quantities = sides, quantities_of(game)
        self.entrants = [*sides[0], *sides[1]]
        self.pairs = list(product(sides[0], sides[1]))
        # [quantity, run] of each finished match, including those of entrants who have since left.
        self.figures: dict[Names, Array] = {}
        self.failures: list[Failure] = []
        self.without_strategy: set[tuple[str, str]] = set()
        self.current: tuple[Pair, MatchJob] | None = None
        self.has_unsaved_match = False
        self.replays: dict[Any, Replay] = {}

    def work(self, workers: Workers) -> Generator[tuple[float, bool], None, None]:
        """Play the matches left. Yield the fraction done, and whether there is more to save."""
        left = [pair for pair in self.pairs if names_of(pair) not in self.figures]
        # A half-played match goes first, since a checkpoint has room for only one.
        left.sort(key=lambda pair: self.current is None or pair != self.current[0])
        total = sum(map(self.cost, self.pairs))
        done = total - sum(map(self.cost, left))
        yield done / total, False
        for pair in left:
            cost, finder = self.cost(pair), FaultFinder.of(pair)
            if workers.is_saved:
                self.get_replay(pair)
            try:
                _, job = self.current = self.current or (pair, self.job_of(pair))
                self.mention_frequencies(pair, job.players)
                with closing(job.work(finder.watching(workers))) as steps:
                    for fraction, can_save in steps:
                        yield (done + fraction * cost) / total, can_save or self.has_unsaved_match
                self.figures[names_of(pair)] = self.figures_of(job)
            except FAULTS as error:
                if (failure := finder.failure(error)) is None:
                    raise
                self.fail(failure)
            self.current, self.has_unsaved_match, done = None, True, done + cost
            yield done / total, True

    @cached_property
    def seatings(self) -> dict[tuple[str, str], Seating]:
        """Seat each entrant. One that raises here does so again in play, which reports it."""
        found = {}
        for entrant in self.entrants:
            with suppress(*FAULTS):
                side = ROLES.index(entrant.role)
                found[entrant.role, entrant.name] = seating_of(self.game, side, entrant.agent)
        return found

    def cost(self, pair: Pair) -> int:
        seatings = (self.seatings.get((entrant.role, entrant.name)) for entrant in pair)
        return max((SLOWNESS[seating.path] for seating in seatings if seating), default=1)

    def job_of(self, pair: Pair) -> MatchJob:
        agents = [entrant.agent for entrant in pair]
        seatings = seatings_of(self.game, agents)
        return new_job(self.game, agents, self.stops, self.runs, self.seed, seatings)

    def figures_of(self, job: MatchJob) -> Array:
        result = assemble(self.game, job.players, self.stops, job.records, self.seed)
        last = last_record(result)
        return np.array([attrgetter(field)(last)[:, 0] for field in self.quantities.values()])

    def mention_frequencies(self, pair: Pair, players: Sequence[Player]) -> None:
        """Give the notice once for each entrant, and not for each of its matches."""
        named = []
        for entrant, player in zip(pair, players, strict=True):
            key = entrant.role, entrant.name
            is_quiet = player.has_strategy or key in self.without_strategy
            named.append(dataclasses.replace(player, name=entrant.name, has_strategy=is_quiet))
            if not is_quiet:
                self.without_strategy.add(key)
        mention_frequencies(named)

    def fail(self, failure: Failure) -> None:
        before = [unranked(self.failures, side) for side in (0, 1)]
        self.failures.append(failure)
        if before != [unranked(self.failures, side) for side in (0, 1)]:
            attacker, defender = checks.shown(failure.attacker), checks.shown(failure.defender)
            log.warning(f"The match of {attacker} against {defender} failed: {failure.cause}")

    def identity_of(self, entrant: Entrant) -> dict[str, Any]:
        return identity(self.game, [entrant.agent] * 2, self.stops, self.runs, self.seed)

    def shared_identity(self) -> dict[str, Any]:
        """Describe what decides the numbers of every match, whoever plays."""
        found = self.identity_of(self.entrants[0])
        return {"kind": "tournament"} | {k: v for k, v in found.items() if not k.startswith(ROLES)}

    def get_replay(self, pair: tuple[Entrant | None, Entrant | None]) -> Replay:
        """Return the replay of a match, created on first use. None stands for uniform play."""
        if pair not in self.replays:
            agents = [entrant.agent if entrant else Fixed() for entrant in pair]
            self.replays[pair] = Replay(self.game, agents, self.stops, self.runs, self.seed)
        return self.replays[pair]

    def get_entrant_replay(self, entrant: Entrant) -> Replay:
        return self.get_replay((entrant, None) if entrant.role == ROLES[0] else (None, entrant))

    @cached_property
    def identities(self) -> dict[str, dict[str, dict[str, Any]]]:
        """Describe each entrant, by role and name, as it was when its matches were played."""
        known: dict[str, dict[str, dict[str, Any]]] = {role: {} for role in ROLES}
        for entrant in self.entrants:
            found = self.identity_of(entrant)
            found = {k: v for k, v in found.items() if k.startswith(entrant.role)}
            found = {key.partition(" ")[2] or "class": value for key, value in found.items()}
            # The engine knows a rate function by its values, but a finished match has no engine.
            if is_compiled(entrant.learner):
                found |= rate_digests(entrant.agent)
            replay = self.get_entrant_replay(entrant).reference
            known[entrant.role][entrant.name] = {"agent": found, "replay": replay, "failed": False}
        return known

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = self.current[1].snapshot() if self.current else ({}, {})
        if self.current:
            header["replay"] = self.replays[self.current[0]].reference
        for side, role in enumerate(ROLES):
            for name in unranked(self.failures, side):
                self.identities[role][name]["failed"] = True
        self.has_unsaved_match = False
        own = {
            "entrants": self.identities,
            "without_strategy": sorted(self.without_strategy),
            "finished": list(self.figures),
            "current": self.current and names_of(self.current[0]),
        }
        figures = np.array(list(self.figures.values())).reshape(-1, len(self.quantities), self.runs)
        return header | {"tournament": own}, arrays | {"figures": figures}

    def restore(self, archive: Archive) -> list[str]:
        """Take up a checkpoint's matches, and list the entrants that have changed since."""
        own = archive.header["tournament"]
        begun = [*own["finished"], *filter(None, [own["current"]])]
        stored = archive.floats("figures", (len(own["finished"]), len(self.quantities), self.runs))
        figures: dict[Any, Array] = dict(zip(map(tuple, own["finished"]), stored, strict=True))
        kept, changes = set(), []
        for side, role in enumerate(ROLES):
            played = {names[side] for names in begun}
            present = {entrant.name: entrant for entrant in self.sides[side]}
            for name, saved in own["entrants"][role].items():
                now = self.identities[role].setdefault(name, saved)
                changed = differences(saved["agent"], now["agent"])
                if not changed and name in present:
                    replay = self.get_entrant_replay(present[name])
                    later = self.list_comparisons(side, name, figures)
                    changed = replay.find_differences(saved.get("replay"), later)
                if not changed:
                    now["failed"] = bool(saved["failed"])
                    kept.add((role, name))
                # One that failed is expected to come back mended, and plays its matches afresh.
                elif name in played and not saved["failed"]:
                    changes.append(
                        f"the {role} {checks.shown(name)} has changed ({changed[0]}), "
                        "and needs a new name"
                    )
        if changes:
            return changes
        for names, values in figures.items():
            if kept.issuperset(zip(ROLES, names, strict=True)):
                self.figures[names] = values
        self.without_strategy = kept.intersection(map(tuple, own["without_strategy"]))
        for pair in self.pairs:
            is_kept = kept.issuperset((entrant.role, entrant.name) for entrant in pair)
            if is_kept and list(names_of(pair)) == own["current"]:
                with suppress(*FAULTS):  # It will happen again in `work`, which reports it.
                    self.current = pair, self.job_of(pair)
        if not self.current:
            return []
        pair, job = self.current
        return job.restore(archive) or self.get_replay(pair).verify(job, archive.header)

    def list_comparisons(
        self, side: int, name: str, figures: dict[Names, Array]
    ) -> list[Comparison]:
        """Compare the first of an entrant's finished matches whose opponent is still present."""
        for pair in self.pairs:
            if pair[side].name == name and names_of(pair) in figures:
                replay, rounds = self.get_replay(pair), int(self.stops[-1])
                stored = figures[names_of(pair)].T[: replay.run_count]
                compute = partial(replay.compute_mean, rounds, 0, lambda m: self.figures_of(m).T)
                return [Comparison(average_runs(stored), compute)]
        return []


# Memory must hold the figures, the result's copy of them, and the work on their intervals.
COPIES = 3


def tournament(
    game: GameLike,
    attackers: Entrants,
    defenders: Entrants,
    rounds: int = 8000,
    runs: int = 100,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    *,
    progress: Progress = None,
    warm_start: bool | None = None,
) -> TournamentResult:
    """Play every attacker against every defender. The agents are templates, left untouched.

    Each match is `simulate(game, attacker, defender, rounds, runs, seed)`, so no match depends
    on who else takes part. An agent that raises or plays an illegal action fails only that match:
    look at `failures` in the result.

    Each role is ranked by its own payoff: per round, or in a Markov game per episode.

    Args:
        attackers, defenders: Lists of agents or descriptions, or mappings from names to them.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.
            Entrants may be added or removed in between.
        threads, executor, progress, warm_start: As in `simulate`.

    >>> result = tournament("intrusion", ["crl1", "rl3"], ["crl1", "rl2"], seed=0)
    >>> result.relative_payoff.mean.shape
    (2, 2)
    >>> [(standing.name, standing.rank) for standing in result.ranking("attacker")]
    [('crl1', (1, 1)), ('rl3', (2, 2))]
    """
    game = load_game(game)
    fields = zip(ROLES, (attackers, defenders), strict=True)
    sides = [entrants_of(role, field, game, warm_start) for role, field in fields]
    stops, runs = record_rounds(rounds, records=2), checks.count("runs", runs)
    check_long_enough(game, int(stops[-1]))
    seed = checked_seed(saved_seed(checkpoint) if seed is None and checkpoint else seed)
    job = TournamentJob(game, sides, stops, runs, seed)
    kept = COPIES * len(job.quantities) * len(job.pairs)
    layout_of(game, [Player("", {})] * 2).check_fits(runs, len(stops), kept)
    with worker_pool(threads, executor) as workers, reporting(progress) as report:
        if workers.remote:
            packed("the game", game)
            for entrant in job.entrants:
                if not is_compiled(entrant.learner):
                    packed(str(entrant), entrant.agent)
        (value, baseline), saver = value_and_baseline(game), None
        if checkpoint is not None:
            saver = Checkpoint(checkpoint, job, job.shared_identity())
        mention_slow_path(game, list(job.seatings.values()))
        finish(job, workers, report, saver)
    return result_of(job, value, baseline)


def result_of(job: TournamentJob, value: float | None, baseline: float | None) -> TournamentResult:
    samples = np.empty((len(job.quantities), len(job.pairs), job.runs))
    for index, pair in enumerate(job.pairs):
        samples[:, index] = job.figures.get(names_of(pair), np.nan)
    samples = samples.reshape(len(job.quantities), *map(len, job.sides), job.runs)
    settings = {
        role: {entrant.name: describe(entrant.agent).settings for entrant in entrants}
        for role, entrants in zip(ROLES, job.sides, strict=True)
    }
    return TournamentResult(
        game=job.game,
        value=value,
        rounds=int(job.stops[-1]),
        runs=job.runs,
        seed=job.seed,
        attackers=tuple(settings["attacker"]),
        defenders=tuple(settings["defender"]),
        settings=settings,
        from_frequencies={
            role: tuple(name for name in names if (role, name) in job.without_strategy)
            for role, names in settings.items()
        },
        failures=tuple(job.failures),
        _samples=dict(zip(job.quantities, samples, strict=True)),
        _baseline=baseline,
    )
