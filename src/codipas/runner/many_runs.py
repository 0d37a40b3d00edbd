"""`simulate`: many runs of any two agents."""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Protocol

from codipas._common import checks
from codipas._common.atomic import PathLike
from codipas._common.checks import Array
from codipas._common.progress import Progress, Report, reporting
from codipas._engine.layout import Rounds
from codipas._engine.seating import Path, Seating, path_of_match, seatings_of
from codipas._engine.workers import Workers, WorkersLostError, worker_pool
from codipas.agents import Agent, Batched
from codipas.agents.adapters.warm_start import check_markov_warm_start, prepare_template
from codipas.agents.registry import as_agent
from codipas.envs import load_game
from codipas.envs.observations import sees_states
from codipas.games.seats import AnyGame
from codipas.games.seeds import checked_seed
from codipas.io.loading import GameLike

from .jobs.checkpoint import Checkpoint, Job, saved_seed
from .jobs.identity import identity
from .jobs.python_job import PythonJob
from .jobs.replay import Replay
from .one_run import USUAL_RECORDS, mention_frequencies, stops_of
from .results.records import Player, Records, assemble
from .results.result import Result

log = logging.getLogger("codipas")


class MatchJob(Job, Protocol):
    players: list[Player]
    records: Array


def simulate(
    game: GameLike,
    attacker: Agent | str,
    defender: Agent | str,
    rounds: int = 8000,
    runs: int = 100,
    seed: int | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    *,
    records: Records | None = USUAL_RECORDS,
    progress: Progress = None,
    warm_start: bool | None = None,
) -> Result:
    """Play independent runs of a match. The agents are templates, and are left untouched.

    Run i equals `play(..., seed=seed, run=i)`, however the work is shared out. Built-in learners
    run in the compiled engine; outside agents and sampler games take `play`'s slower loop. An
    agent with `batched = True` plays all runs at once; if it draws for them all from one
    generator, its numbers depend on `runs` too.

    Args:
        threads: How many threads the engine uses; by default one for each core.
        executor: Send the work to this `concurrent.futures.Executor` instead.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.
        records, progress, warm_start: As in `play`. After a warm start, too, each run has its own
            random stream.

    >>> result = simulate("intrusion", "crl1", "rl2", rounds=1000, runs=50, seed=0, records=11)
    >>> result.exploitability.shape
    (50, 11)
    """
    game = load_game(game)
    sources = as_agent(attacker), as_agent(defender)
    if warm_start is True and sees_states(game):
        check_markov_warm_start(sources)
    agents = template_of(sources[0], warm_start), template_of(sources[1], warm_start)
    stops, runs = stops_of(game, rounds, records), checks.count("runs", runs)
    seed = checked_seed(saved_seed(checkpoint) if seed is None and checkpoint else seed)
    with worker_pool(threads, executor) as workers, reporting(progress) as report:
        seatings = seatings_of(game, agents)
        job = new_job(game, agents, stops, runs, seed, seatings)
        mention_slow_path(game, seatings)
        mention_frequencies(job.players)
        saver = None
        if checkpoint is not None:
            is_compiled = path_of_match(seatings) is Path.COMPILED
            known_by = identity(game, agents, stops, runs, seed, is_compiled)
            saver = Checkpoint(checkpoint, job, known_by, Replay(game, agents, stops, runs, seed))
        finish(job, workers, report, saver)
    return assemble(game, job.players, stops, job.records, seed)


def template_of(source: Agent, warm_start: bool | None) -> Agent:
    """Take an agent out of `Batched`, unless each run continues from what it has learned."""
    agent = prepare_template(source, warm_start)
    return agent.agent if isinstance(agent, Batched) and not agent.warm_start_state else agent


def new_job(
    game: AnyGame,
    agents: Sequence[Agent],
    stops: Rounds,
    runs: int,
    seed: int,
    seatings: Sequence[Seating],
) -> MatchJob:
    path = path_of_match(seatings)
    if path is not Path.COMPILED:
        return PythonJob(game, agents, stops, runs, seed, is_batched=path is Path.BATCHED)
    from .jobs.compiled_job import CompiledJob  # Numba loads here, and not on import.

    return CompiledJob(game, agents, stops, runs, seed, [seating.spec for seating in seatings])


def finish(job: Job, workers: Workers, report: Report, saver: Checkpoint | None = None) -> None:
    try:
        with closing(job.work(replace(workers, is_saved=saver is not None))) as steps:
            for fraction, can_save in steps:
                if saver is not None and can_save:
                    saver.advanced()
                report(fraction)
    except WorkersLostError as error:
        if saver is not None:
            error.add_note(f"Run it again to resume from {str(saver.path)!r}.")
        raise
    if saver is not None:
        saver.close()


def mention_slow_path(game: AnyGame, seatings: Sequence[Seating]) -> None:
    causes = [seating.obstacle for seating in seatings if seating.obstacle]
    if game.sampler is not None:
        causes.append("a sampler game")
    if causes:
        listed = " or ".join(dict.fromkeys(causes))
        log.warning(f"Using the slower step-by-step loop: the compiled engine cannot run {listed}.")
