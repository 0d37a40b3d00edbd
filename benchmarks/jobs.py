"""The command's start, and the cost of keeping a long job safe."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from .engine import self_play
from .measure import Row, in_turns, seconds

PLAY = [sys.executable, "-m", "codipas", "play"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def run(command: list[str], **variables: str) -> None:
    subprocess.run(command, env=os.environ | variables, check=True, **QUIET)


def run_uncompiled(*arguments: str) -> None:
    with TemporaryDirectory() as cache:
        run([*PLAY, *arguments], NUMBA_CACHE_DIR=cache)


def start_up() -> Iterator[Row]:
    newest = "hosts", "--attacker=anchored", "--defender=tsallis_inf"
    for name, arguments in [("defaults", ()), ("anchored against tsallis_inf", newest)]:
        cold = [seconds(partial(run_uncompiled, *arguments)) for _ in range(3)]
        yield Row(f"First `codipas play`, {name}", cold, "limit", [20] * 3, "s", at_most=1)
    imports = [sys.executable, "-c", "import numba, gymnasium, pettingzoo"]
    ours, theirs = in_turns(partial(run, PLAY), partial(run, imports))
    yield Row("Later `codipas play`", ours, f"`{imports[-1]}`", theirs, "s", at_most=4)


def with_checkpoint(rounds: int, runs: int) -> None:
    with TemporaryDirectory() as folder:
        self_play(2, rounds, runs, checkpoint=Path(folder, "job.npz"))


def time_to_stop(after: float) -> float:
    with subprocess.Popen([*PLAY, "--runs=10000", "--rounds=1e8"], **QUIET) as process:
        time.sleep(after)
        process.send_signal(signal.SIGINT)
        return seconds(process.wait)


def long_jobs() -> Iterator[Row]:
    rounds, runs = 2_000_000, 2048
    jobs = partial(with_checkpoint, rounds, runs), partial(self_play, 2, rounds, runs)
    ours, theirs = in_turns(*jobs, turns=5)
    yield Row("A job with checkpoints", ours, "without", theirs, "s", at_most=1.05)
    stops = [time_to_stop(after) for after in (4, 4.6, 5.2)]
    yield Row("Ctrl-C to exit", stops, "limit", [2] * 3, "s", at_most=1)
