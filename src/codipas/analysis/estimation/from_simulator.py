"""Estimates a game by calling a simulator, most often in the cells that decide the answer."""

import logging
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from itertools import count
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.atomic import PathLike
from codipas._common.progress import Progress, reporting
from codipas._common.spec import name_of
from codipas._engine.workers import worker_pool
from codipas.games.seeds import checked_seed
from codipas.io.options import flag

from .estimate import (
    ALLOCATION,
    FIRST_ROUNDS,
    Estimate,
    estimate_of,
    first_stage,
    next_stage,
    stream,
)
from .statistics import Sample, checked_range

notices = logging.getLogger("codipas")


def estimate_from_simulator(
    simulator: Callable[..., Any],
    attacker_actions: Iterable[Any],
    defender_actions: Iterable[Any],
    *,
    payoff_range: tuple[float, float],
    budget: int,
    batched: bool = False,
    target: float | None = None,
    log: PathLike | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
) -> Estimate:
    """Each side's strategy, and how far to trust it, from calls of a simulator.

    Args:
        simulator: `simulator(row, column, rng)` gets an item from each list, and returns the
            attacker's payoff in one round. It should take all its randomness from `rng`.
        attacker_actions, defender_actions: Lists of anything, or dicts of it by label.
        payoff_range: The least and the most that one round could pay.
        budget: The most rounds to play, counting those in the log. Each is a call, unless batched.
        batched: `simulator(row, column, rng, n)` plays n independent rounds, and returns their n
            payoffs as a list, an array or a tensor. It gets few calls, each of up to 4,096 rounds.
        target: Stop once the exploitability bound is at most this, in payoff units.
        log: A CSV file that gets each result as it comes. If it exists, the job resumes from it,
            after repeating up to 128 logged calls to check that the simulator is the same.
        seed: Decides the result, whatever the workers. By default it is the log's, or a new one.
        executor: Any `concurrent.futures.Executor`, or a Dask client, to make the calls.
        progress: True for a bar, False for none, or a function to call with the fraction done.

    >>> def duel(row, column, rng):
    ...     return rng.random() < (0.9 if row == column else 0.1)
    >>> sides = ["left", "right"]
    >>> settings = {"payoff_range": (0, 1), "budget": 2000, "seed": 0}
    >>> estimate_from_simulator(duel, sides, sides, **settings).attacker.round(1)
    array([0.5, 0.5])
    """
    from .call_log import ELSEWHERE, CallLog, opened
    from .simulator import Caller, Simulator, check_simulator, named_actions

    check_simulator(simulator, flag("batched", batched))
    unit = "rounds" if batched else "calls"
    rows = named_actions("attacker_actions", attacker_actions)
    columns = named_actions("defender_actions", defender_actions)
    labels, shape = (tuple(rows), tuple(columns)), (len(rows), len(columns))
    ends, budget = checked_range(payoff_range), checks.count("budget", budget)
    if budget < (fewest := FIRST_ROUNDS * math.prod(shape)):
        raise ValueError(f"budget must be at least {fewest:,}, two {unit} a cell, not {budget:,}")
    target = None if target is None else checks.positive("target", target)
    seed = None if seed is None else checked_seed(seed)
    if not isinstance(log, str | os.PathLike | None):
        raise ValueError(f"log must be a path, not {checks.shown(log)}")

    def estimate(sample: Sample) -> Estimate:
        return estimate_of(sample, labels, name_of(simulator).strip("<>"), done.seed, hedged=True)

    with (
        worker_pool(1, executor) as workers,
        opened(log) as file,
        reporting(progress, "Sampling") as report,
    ):
        try:
            done = CallLog(file, labels, ends, seed, batched)
        except ValueError as error:
            raise ValueError(f"{log}: {error}") from None
        items = list(rows.values()), list(columns.values())
        caller = Caller(Simulator(simulator, batched, labels, items, ends, done.seed), workers)
        if mismatch := done.find_replay_mismatch(caller):
            raise ValueError(
                f"{log}: the simulator must reproduce its log, but {mismatch}; {ELSEWHERE}"
            )
        done.start_appending()
        if len(done):
            notices.warning(f"Resuming from {len(done):,} {unit} in {log}.")
        # A resumed job goes through the same stages, and finds most of their rounds played.
        planned, expected = np.zeros(math.prod(shape), np.intp), float(budget)
        cells = first_stage(len(planned), batched)
        for stage in count():
            calls = done.missing_calls(cells, planned, max(0, budget - len(done)))
            for call, payoffs in caller.payoffs(calls):
                done.add(call, payoffs)
                report(len(done) / expected)
            if len(done) >= budget:
                break
            planned += np.bincount(cells, minlength=len(planned))
            sample = done.sample(planned)
            cells = next_stage(sample, stream(done.seed, ALLOCATION, stage), batched)
            if target and (calls or planned.sum() == len(done)):
                if (ratio := estimate(sample).exploitability_bound / target) <= 1:
                    break
                # The bound falls with the square root of the rounds.
                expected = min(budget, len(done) * min(ratio, budget) ** 2 + len(cells))
        done.finish()
        if batched:
            done.probe_constant_cells(caller)
        report(1.0)
    found = estimate(done.sample())
    if target and found.exploitability_bound > target:
        notices.warning(
            f"The budget ran out with the bound at {found.exploitability_bound:.3g}, "
            f"above the target of {target:g}."
        )
    return found
