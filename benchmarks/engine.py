"""`simulate` against its peers, its own threads, its floor, and across learners."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from codipas._compiler.cache import compiled
from codipas._compiler.lanes import WIDTH, exp
from codipas._compiler.simd import rows, table_at
from codipas._compiler.stream import STREAM_ROWS, next_uniform
from codipas.agents._runtime.learner_spec import aligned_zeros
from codipas.envs import Game, Uniform, load_game
from codipas.runner import Result, simulate

from .measure import Row, in_turns
from .peers import with_jax, with_numpy


def game_of(n: int) -> Game:
    if n == 2:
        return load_game("intrusion")
    return Game(np.random.default_rng(0).uniform(1, 5, (n, n)), Uniform(1))


def self_play(n: int, rounds: int, runs: int, learner: str = "crl1", **options: object) -> Result:
    return simulate(game_of(n), learner, learner, rounds, runs, 0, progress=False, **options)


def check_same_work(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Average strategies [run, action] must agree in the mean, within six standard errors."""
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
    if len(ours) > 1 and (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) > 6 * error).any():
        raise RuntimeError("the peer does not play CRL1")


SIZES = [
    (2, 2048, 200_000, 10, 20),
    (10, 1024, 100_000, 6, 12),
    (2, 1, 1_000_000, 5, 20),
    (100, 256, 10_000, None, None),
]


def against_peers(sizes: list = SIZES, note: str = "", shorter: int = 1) -> Iterator[Row]:
    """JAX keeps no records, so it can be timed over rounds that are `shorter` times fewer."""
    for n, runs, rounds, target, goal in sizes:
        work = f"{n}×{n}, {runs:,} {'run' if runs == 1 else 'runs'}{note}"
        matrix, brief = game_of(n).matrix, rounds // 100
        # JAX gets whichever of its two generators is quicker here.
        trials = {name: with_jax(matrix, brief, runs, name) for name in ("threefry2x32", "rbg")}
        plain = with_numpy(matrix, brief, runs)
        expected = self_play(n, brief, runs).attacker.average_strategy[:, -1]
        for peer in (*trials.values(), plain):
            check_same_work(expected, peer().T)
        times = dict(zip(trials, map(min, in_turns(*trials.values(), turns=3)), strict=True))
        peer = with_jax(matrix, rounds // shorter, runs, min(times, key=times.__getitem__))
        engine = partial(self_play, n, rounds, runs)
        ours, jax, numpy = in_turns(engine, peer, plain, per=rounds * runs, turns=5)
        yield Row(work, ours, "JAX", [each * shorter for each in jax], "ns", target, goal)
        yield Row(work, ours, "NumPy", [each * rounds / brief for each in numpy], "ns")


def apart(n: int, rounds: int, runs: int) -> None:
    """The job as two halves that share nothing: what this machine's two cores can give."""
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(partial(self_play, n, rounds, threads=1), [runs // 2] * 2))


def threads() -> Iterator[Row]:
    for n, runs, rounds in [(2, 2048, 200_000), (10, 1024, 100_000)]:
        jobs = [partial(self_play, n, rounds, runs, threads=count) for count in (2, 1)]
        jobs.append(partial(apart, n, rounds, runs))
        two, one, halves = in_turns(*jobs, per=rounds * runs, turns=15)
        yield Row(f"{n}×{n}, two threads", two, "one thread", one, "ns", 1.8)
        yield Row(f"{n}×{n}, two separate half jobs", halves, "one thread", one, "ns")


def bare_rounds(address: int, n_groups: int, exponentials: int, rounds: int) -> None:
    """Three draws and the exponentials of a round, and nothing else."""
    size = STREAM_ROWS + exponentials
    memory = table_at(address, n_groups * size)
    for _ in range(rounds):
        for g in range(n_groups):
            group = rows(memory, g * size, size)
            drawn = next_uniform(group) + next_uniform(group) + next_uniform(group)
            for i in range(STREAM_ROWS, size):
                group[i] = exp(-drawn - group[i])


def floor() -> Iterator[Row]:
    bare, runs, rounds = compiled(bare_rounds, "void(int64, int64, int64, int64)"), 128, 200_000
    # Of two actions' weights, one is exp(0).
    for n, exponentials in [(2, 2), (10, 20)]:
        memory = aligned_zeros(runs // WIDTH, STREAM_ROWS + exponentials, WIDTH)
        least = partial(bare, memory.ctypes.data, len(memory), exponentials, rounds)
        engine = partial(self_play, n, rounds, runs, threads=1)
        ours, theirs = in_turns(engine, least, per=rounds * runs)
        yield Row(
            f"{n}×{n}, one thread",
            ours,
            "draws and exponentials alone",
            theirs,
            "ns",
            at_most=math.inf,
        )


def learners() -> Iterator[Row]:
    names = "exp3ix", "tsallis_inf", "anchored"
    for n, runs, rounds in [(2, 256, 200_000), (10, 128, 100_000)]:
        jobs = (partial(self_play, n, rounds, runs, name) for name in ("crl1", *names))
        crl1, *others = in_turns(*jobs, per=rounds * runs)
        for name, ours in zip(names, others, strict=True):
            yield Row(f"{n}×{n}, {name}", ours, "crl1", crl1, "ns", at_most=4)
        pair = "anchored,follows_change=true", "anchored"
        jobs = (partial(self_play, n, rounds, runs, name) for name in pair)
        following, usual = in_turns(*jobs, per=rounds * runs)
        yield Row(f"{n}×{n}, follows_change", following, "anchored", usual, "ns", at_most=1.5)
