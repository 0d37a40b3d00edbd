"""The vector environment, against Gymnasium's own ways of stepping many copies."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np

import codipas.envs  # noqa: F401  (registers the id)

from .measure import Row, in_turns

OURS = "codipas/SingleAgent-v0"
STEPS = 1024


def stepper(name: str, copies: int, steps: int = STEPS, mode: str | None = None) -> Any:
    """Work that takes `steps` steps of random actions, and carries on from where it stopped."""
    vector = gymnasium.make_vec(name, copies, mode)
    vector.reset(seed=0)
    actions = list(np.random.default_rng(0).integers(2, size=(steps, copies)))

    def work() -> None:
        for one in actions:
            vector.step(one)

    return work


def peak_bytes(copies: int, steps: int) -> list[float]:
    actions = np.zeros(copies, dtype=np.int64)
    tracemalloc.start()
    vector = gymnasium.make_vec(OURS, copies)
    vector.reset(seed=0)
    for _ in range(steps):
        vector.step(actions)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [peak]


def rows() -> Iterator[Row]:
    few = 16
    ours, theirs = in_turns(stepper(OURS, 1024), stepper(OURS, 1024, few, "sync"))
    ours, theirs = [s / STEPS for s in ours], [s / few for s in theirs]
    yield Row("Vector step, 1,024 copies", ours, "ours in `SyncVectorEnv`", theirs, "µs", 200, 1000)

    for copies in (64, 1024):
        ours, theirs = in_turns(stepper(OURS, copies), stepper("CartPole-v1", copies), per=STEPS)
        work = f"Vector step, {copies:,} copies"
        yield Row(work, ours, "vectorised `CartPole-v1`", theirs, "µs", 2, 5)

    def start(copies: int) -> None:
        gymnasium.make_vec(OURS, copies).reset(seed=0)

    many, one = in_turns(partial(start, 1024), partial(start, 1))
    yield Row("Making and seeding 1,024 copies", many, "one copy", one, "ms", at_most=10)

    usual = peak_bytes(1024, 10_000)
    more, longer = peak_bytes(8192, 10_000), peak_bytes(1024, 50_000)
    yield Row("Memory of 8,192 copies", more, "1,024 copies", usual, "MB", at_most=8.8)
    yield Row("Memory over 50,000 vector steps", longer, "10,000 steps", usual, "MB", at_most=1.1)
