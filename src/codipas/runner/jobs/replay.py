"""Verifies a checkpoint by playing a part of its match again, and comparing the records.

This detects a changed global, data file or library, which no digest of the agent covers.
"""

import logging
import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas._engine.layout import Rounds
from codipas.agents import Agent
from codipas.agents.adapters.arrays import find_batched_form
from codipas.agents.adapters.per_state import inside
from codipas.agents.base import is_built_in
from codipas.games.seats import AnyGame, seat_of

from .identity import agent_digests, rate_digests, share_digest
from .python_job import Block

log = logging.getLogger("codipas")

START_ROUNDS = 100
# A replay of more rounds than this is announced.
LONG_REPLAY_ROUNDS = 10_000
REPLAY_DIFFERS = "a replay gives other results, so a global, a data file or a library has changed"


class Comparison(NamedTuple):
    """A stored mean over runs, and the function that computes it again."""

    stored: list[float]
    compute: Callable[[], list[float]]


class Replay:
    """Replays one run of a match on copies of the agents, or all runs if an agent is batched.

    The constructor replays the start. The copies may share a global with the agents, so no replay
    may come between the `reset` of a real match and its end.
    """

    def __init__(
        self, game: AnyGame, agents: Sequence[Agent], stops: Rounds, runs: int, seed: int
    ) -> None:
        self.game, self.agents, self.seed = game, agents, seed
        batches = (
            find_batched_form(agent, seat_of(game, side)) for side, agent in enumerate(agents)
        )
        self.is_batched = any(batch is not None for batch in batches)
        self.run_count = runs if self.is_batched else 1
        self.start_rounds = min(START_ROUNDS, int(stops[-1]))
        self.has_user_code = any(rate_digests(a) or not is_built_in(inside(a)) for a in agents)
        # The entry that a checkpoint stores for `find_differences`.
        self.reference: dict[str, Any] = {"globals": [], "start": []}
        if not self.has_user_code:
            return
        # Without a digest, as for data that is nested too deeply, only the start is compared.
        with suppress(Exception):
            self.reference["globals"] = [
                agent_digests(agent, game, side, follow_globals=True)
                for side, agent in enumerate(agents)
            ]
        with preserve_global_generators():
            self.reference["start"] = self.compute_mean(self.start_rounds)

    def compute_mean(
        self, rounds: int, first_run: int = 0, measure: Callable[[Any], Array] | None = None
    ) -> list[float]:
        """Play `rounds` rounds, and return the mean last record. It is empty if an agent raises.

        Args:
            measure: Returns an array [run, value] from the match, to use in place of the record.
        """
        if rounds > LONG_REPLAY_ROUNDS:
            log.warning(f"Replaying {rounds:,} rounds to verify the checkpoint.")
        with suppress(Exception, SystemExit):  # The job itself reports such an error.
            runs = range(first_run, first_run + self.run_count)
            block = Block(np.array([0, rounds]), self.seed, runs, self.is_batched)
            match = block.match(self.game, self.agents)
            for _ in match.play():
                pass
            return average_runs(measure(match) if measure else match.records[:, -1])
        return []

    def find_differences(
        self, reference: dict[str, Any] | None, later: Sequence[Comparison]
    ) -> list[str]:
        """Report deterministic agents that no longer give the stored values.

        Args:
            reference: The stored entry, which an older checkpoint lacks.
            later: Comparisons beyond the start. They can be slow, so they are made only if a global
                that the agents read has changed, or if there is no `reference`.
        """
        comparisons = []
        if reference is not None:
            compute_start = partial(self.compute_mean, self.start_rounds)
            comparisons.append(Comparison(reference["start"], compute_start))
        digests = self.reference["globals"]
        if reference is None or not all(map(share_digest, reference["globals"], digests)):
            comparisons += later
        with preserve_global_generators():
            for stored, compute in comparisons if self.has_user_code else ():
                if not starts_with(replayed := compute(), stored):
                    is_deterministic = starts_with(compute(), replayed)
                    return [REPLAY_DIFFERS] if is_deterministic else []
        return []

    def verify(self, job: Any, header: dict[str, Any]) -> list[str]:
        """Do the same for a match's job, restored from the checkpoint with this `header`.

        It is compared at the latest round played, or for an older checkpoint at its first record.
        """
        reference, later = header.get("replay"), []
        if record := job.get_record(latest=reference is not None):
            rounds, first_run, values = record
            # Version 1 of the format lacks the last column in a Markov game.
            stored = average_runs(values[:, :-1] if reference is None else values)
            later.append(Comparison(stored, partial(self.compute_mean, rounds, first_run)))
        return self.find_differences(reference, later)


def average_runs(values: Array) -> list[float]:
    return list(np.nan_to_num(values, posinf=0, neginf=0).mean(axis=0).tolist())


def starts_with(values: Sequence[float], prefix: list[float]) -> bool:
    """The tolerance allows for another processor's rounding, in single precision too."""
    head = values[: len(prefix)]
    return len(head) == len(prefix) and np.allclose(head, prefix, rtol=1e-6, atol=1e-9)


@contextmanager
def preserve_global_generators() -> Iterator[None]:
    """Undo a replay's draws from global generators, so that it changes no seeded result."""
    accessors: list[Any] = [(random.getstate, random.setstate)]
    accessors.append((np.random.get_state, np.random.set_state))
    if torch := sys.modules.get("torch"):
        accessors.append((torch.get_rng_state, torch.set_rng_state))
    states = [(set_state, get_state()) for get_state, set_state in accessors]
    try:
        yield
    finally:
        for set_state, state in states:
            set_state(state)
