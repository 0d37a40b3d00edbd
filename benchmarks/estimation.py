"""A game estimated from a long log, against pandas merely reading that log."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from codipas.analysis import estimate_from_log

from .growth import LINEAR, peak_memory
from .measure import Row, in_turns, seconds

ROWS = 1_000_000


def write_log(path: Path, rows: int, kind: str, copies: int = 1) -> Path:
    """Rounds of a random 10×10 game. Each further copy of them has other real payoffs."""
    rng = np.random.default_rng(0)
    means, (row, column) = rng.random((10, 10)), rng.integers(10, size=(2, rows))
    noise = rng.random(rows)
    payoffs = (
        (noise < means[row, column]) * 1 if kind == "whole" else (noise + means[row, column]) / 2
    )
    lines = map("attack {},defence {},{}\n".format, row.tolist(), column.tolist(), payoffs.tolist())
    text = "".join(lines)
    with path.open("w") as file:
        file.write("attacker,defender,payoff\n" + text)
        for copy in range(1, copies):
            file.write(text.replace(",0.", f",0.{copy}"))
    return path


def estimate(path: Path) -> float:
    return estimate_from_log(path, payoff_range=(0, 1), seed=0).defender_guarantee


def against_pandas() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("whole", "real"):
            path = write_log(Path(folder, f"{kind}.csv"), ROWS, kind)
            ours, theirs = in_turns(partial(estimate, path), partial(pd.read_csv, path), turns=5)
            work = f"Estimate from {ROWS:,} rows, {kind} payoffs"
            yield Row(work, ours, "`pandas.read_csv`", theirs, "s", at_most=6)


def timed_estimate(path: Path) -> float:
    return seconds(partial(estimate, path))


def growth() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        warm_up = partial(estimate, write_log(Path(folder, "short.csv"), 10_000, "real"))
        for kind in ("whole", "real"):
            paths = (write_log(Path(folder, "log.csv"), ROWS, kind, copies) for copies in (10, 1))
            long, brief = (peak_memory(warm_up, partial(timed_estimate, path)) for path in paths)
            for what, at, unit in (("Time", 2, "s"), ("Memory", 1, "MB")):
                work = f"{what} of an estimate from {10 * ROWS:,} rows, {kind} payoffs"
                yield Row(work, [long[at]], f"{ROWS:,}", [brief[at]], unit, at_most=LINEAR)
