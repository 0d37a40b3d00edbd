"""How time and memory grow with the size of a job."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from codipas.runner import play

from .engine import self_play
from .measure import Row, in_turns

# Ten times the size may cost this many times as much. Growth with the cells would cost 100.
LINEAR = 12


def of_time() -> Iterator[Row]:
    base = {"n": 10, "rounds": 20_000, "runs": 256}
    for name, key in [("rounds", "rounds"), ("runs", "runs"), ("actions", "n")]:
        larger = base | {key: 10 * base[key]}
        ours, theirs = in_turns(*(partial(self_play, **job) for job in (larger, base)), turns=5)
        yield Row(
            f"Time of {larger[key]:,} {name}", ours, f"{base[key]:,}", theirs, "s", at_most=LINEAR
        )


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def watch(warm_up: Callable[[], Any], work: Callable[[], Any]) -> tuple[int, int, Any]:
    warm_up()
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = resident("VmRSS")
    outcome = work()
    return resident("VmHWM"), resident("VmHWM") - before, outcome


def peak_memory(warm_up: Callable[[], Any], work: Callable[[], Any]) -> tuple[int, int, Any]:
    """In a fresh process, on Linux: the peak bytes, the work's part of them, and its outcome."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(watch, warm_up, work).result()


def result_bytes(rounds: int, runs: int | None) -> int:
    if runs is None:
        result = play("intrusion", "crl1", "crl1", rounds, 0, progress=False)
    else:
        result = self_play(2, rounds, runs)
    arrays = [result.exploitability, result.average_exploitability]
    arrays += [*vars(result.attacker).values(), *vars(result.defender).values()]
    return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))


def of_memory() -> Iterator[Row]:
    def peak(rounds: int, runs: int | None) -> tuple[int, int, int]:
        return peak_memory(
            partial(result_bytes, 9, runs and 9), partial(result_bytes, rounds, runs)
        )

    for name, runs in [("`simulate`", 1024), ("`play`", None)]:
        long, brief = peak(1_000_000, runs)[0], peak(100_000, runs)[0]
        work = f"Peak memory of {name}, 1,000,000 rounds"
        yield Row(work, [long], "100,000", [brief], "MB", at_most=1.05)
    _, added, size = peak(10_000, 10_000)
    yield Row("Memory added by 10,000 runs", [added], "the result", [size], "MB", at_most=2)
