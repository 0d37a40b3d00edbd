"""The file to which a simulator's results are appended, and from which a job resumes.

It is a plain CSV file with a line for each round. Its header is its version, and says whether the
simulator is batched. If it is, each line says how many more its call has, and the last says 0.
"""

import csv
import hashlib
import json
import math
import os
import sys
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from io import BufferedRandom
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from codipas._common.atomic import FailedWrites, PathLike
from codipas._common.checks import Array
from codipas._common.labels import cell_text
from codipas.games.seeds import checked_seed

from .simulator import SWITCH, Call, Caller, place
from .statistics import RISK, Indices, Sample

HEADERS = {
    False: b"attacker,defender,payoff,call,seed,actions\n",
    True: b"attacker,defender,payoff,round,left_in_call,seed,actions\n",
}
ELSEWHERE = "it was left as it is, so give this job another log"
# A round's key is its cell times this, plus the number of rounds that the cell had before it.
CELL_STRIDE = 2**40
# This bounds a call's memory and what a killed job loses, and lets workers share a cell.
MOST_IN_CALL = 4096
# Independent rounds give so many of one payoff, and then of another, less than once in 10⁹ times.
FEWEST_REPEATS = 16
# A replay has up to this many calls, and at least this many rounds if the log has them.
REPLAY_SIZE = 128
# Cells that have had only one payoff get this many further calls in all, to test that.
PROBE_COUNT = 32
# Arithmetic on another machine or batch size may change a payoff by this share of the range.
ROUNDING = 1e-6
# Calls of a cell that differ at this significance level are rejected as correlated.
REJECTION_LEVEL = 1e-9


class CallLog:
    """The key and the payoff of each finished round. With a file, it starts with that file's."""

    def __init__(
        self,
        file: BufferedRandom | None,
        labels: tuple[tuple[str, ...], tuple[str, ...]],
        payoff_range: tuple[float, float],
        seed: int | None,
        batched: bool,
    ) -> None:
        self.file, self.labels, self.batched = file, labels, batched
        self.shape, self.payoff_range = (len(labels[0]), len(labels[1])), payoff_range
        self.keys, self.payoffs = array("q"), array("d")
        self.calls = array("q")  # For each round, the key of its call's last.
        self.unwritten = bytearray()
        self.failures = FailedWrites("The job goes on, and tries its log again at each call.")
        # The payoff of each cell in which a whole batch has had only one.
        self.repeated: dict[tuple[int, int], float] = {}
        self.tolerance = ROUNDING * (payoff_range[1] - payoff_range[0])
        self.replayable: dict[Call, list[float]] = {}  # The file's first calls of each cell.
        self.finished_size = 0  # The bytes of the file, up to its last complete call.
        cells = [[cell_text(label) for label in side] for side in labels]
        self.places = [{cell: at for at, cell in enumerate(side)} for side in cells]
        self.quoted = [['"' + cell.replace('"', '""') + '"' for cell in side] for side in cells]
        # The letter keeps a spreadsheet from taking it for a number.
        self.mark = "a" + hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:8]
        self.seed = checked_seed(seed if file is None else self.resume(file, seed))

    def __len__(self) -> int:
        return len(self.keys)

    def sample(self, counts: Indices | None = None) -> Sample:
        """Gather all the rounds, or only the first `counts[cell]` of each cell."""
        (cells, earlier), payoffs = np.divmod(self.keys, CELL_STRIDE), np.array(self.payoffs)
        kept = slice(None) if counts is None else earlier < counts[cells]
        sample = Sample.of(self.shape, self.payoff_range, cells[kept], payoffs[kept])
        if not self.batched:
            return sample
        # Sorting makes the sums independent of the order in which the calls finished.
        order = np.array(self.keys)[kept].argsort()
        calls, payoffs = np.array(self.calls)[kept][order], payoffs[kept][order]
        if calls_differ(calls, payoffs):
            raise ValueError(
                "with batched=True the n rounds of a call must be independent, but calls for the "
                f"same actions differ far more than chance allows (p < {REJECTION_LEVEL:g}); draw "
                "every random number anew for each round, and start a new log"
            )
        return replace(sample, design_effects=estimate_design_effects(sample, calls, payoffs))

    def missing_calls(self, cells: Indices, before: Indices, most: int) -> list[Call]:
        """List the calls that play a stage's first `most` missing rounds, in the stage's order.

        Args:
            cells: The cell of each round of the stage.
            before: The rounds that each cell had in earlier stages.
        """
        order, keys = cells.argsort(kind="stable"), cells * CELL_STRIDE + before[cells]
        keys[order] += places_in_runs(np.diff(cells[order]) == 0)
        keys = keys[np.isin(keys, self.keys, assume_unique=True, invert=True)][:most]
        if not len(keys):
            return []
        order = keys.argsort()
        places = places_in_runs(np.diff(keys[order]) == 1)
        starts = np.flatnonzero(places % (MOST_IN_CALL if self.batched else 1) == 0)
        cells, firsts = np.divmod(keys[order[starts]], CELL_STRIDE)
        calls = [*np.divmod(cells, self.shape[1]), firsts, np.diff(starts, append=len(keys))]
        return list(map(Call._make, np.transpose(calls)[order[starts].argsort()].tolist()))

    def add(self, call: Call, payoffs: list[float]) -> None:
        self.check_independent(call, payoffs)
        first = self.key(call)
        self.keys.extend(range(first, first + call.n))
        self.payoffs.extend(payoffs)
        self.calls.extend([self.keys[-1]] * call.n)
        if self.file is None:
            return
        actions, lines = f"{self.quoted[0][call.row]},{self.quoted[1][call.column]}", []
        for k, payoff in enumerate(payoffs):
            counts = f"{call.first + k},{call.n - 1 - k}" if self.batched else call.first
            lines.append(f"{actions},{payoff},{counts},{self.seed},{self.mark}\n")
        self.unwritten += "".join(lines).encode()
        with self.failures.tolerated():
            self.write(self.file)

    def finish(self) -> None:
        if self.file is not None:
            with FailedWrites("The job is done, but its log may lack some calls.").tolerated():
                self.write(self.file)
                os.fsync(self.file.fileno())

    def write(self, file: BufferedRandom) -> None:
        # After a failure, the file's own buffer would keep only a part of a long call.
        while self.unwritten:
            del self.unwritten[: file.raw.write(self.unwritten)]

    def key(self, call: Call) -> int:
        return (call.row * self.shape[1] + call.column) * CELL_STRIDE + call.first

    def check_independent(self, call: Call, payoffs: list[float]) -> None:
        """Refuse two batches of a cell that each repeat one payoff, but not the same one."""
        if min(payoffs) < max(payoffs) or len(payoffs) < FEWEST_REPEATS:
            return
        before = self.repeated.setdefault((call.row, call.column), payoffs[0])
        if abs(payoffs[0] - before) > self.tolerance:
            raise ValueError(
                f"{place(self.labels, call)}, the simulator returned only {before:g} in one call "
                f"and only {payoffs[0]:g} in another; with batched=True it must play n independent "
                "rounds, and not repeat one round or their mean. Mend it, and start a new log"
            )

    def probe_constant_cells(self, caller: Caller) -> None:
        """If no cell's payoffs have varied, test with further calls that there is no noise.

        One call for each cell cannot tell a simulator without noise from one that repeats a round.
        """
        sample = self.sample()
        if len(np.unique(sample.cells)) < len(sample.cells):
            return
        calls = []
        for index, cell in enumerate(np.resize(sample.cells, PROBE_COUNT).tolist()):
            row, column = divmod(cell, self.shape[1])
            self.repeated.setdefault((row, column), sample.payoffs[cell])
            calls.append(Call(row, column, len(self) + index, FEWEST_REPEATS))
        for call, payoffs in caller.payoffs(calls):
            self.check_independent(call, payoffs)

    def find_replay_mismatch(self, caller: Caller) -> str | None:
        """Repeat some logged calls, and describe a payoff that has changed deterministically."""
        calls, round_count = list[Call](), 0
        # This order visits every cell once before any twice, and spreads a part over all rows.
        for call in sorted(self.replayable, key=lambda call: (call.first, hash(call))):
            if len(calls) == REPLAY_SIZE or (call.first and round_count >= REPLAY_SIZE):
                break
            calls.append(call)
            round_count += call.n
        replayed = dict(caller.payoffs(calls))
        if not (difference := self.describe_difference(self.replayable, replayed)):
            return None
        # A few 0/1 payoffs of a nondeterministic simulator often agree by chance.
        for _ in range(math.ceil(2 * REPLAY_SIZE / round_count)):
            if self.describe_difference(replayed, dict(caller.payoffs(calls))):
                return None
        return difference

    def describe_difference(
        self, expected: dict[Call, list[float]], actual: dict[Call, list[float]]
    ) -> str | None:
        for call, payoffs in sorted(actual.items()):
            for old, new in zip(expected[call], payoffs, strict=True):
                if abs(new - old) > self.tolerance:
                    return f"{place(self.labels, call)} it returned {new:g} in place of {old:g}"
        return None

    def start_appending(self) -> None:
        """Drop the file's incomplete last call. This is the first change to the file."""
        if self.file is not None:
            self.file.truncate(self.finished_size)
            if not self.finished_size:
                self.file.write(HEADERS[self.batched])
                self.file.flush()

    def resume(self, file: BufferedRandom, seed: int | None) -> int | None:
        """Read the file's calls, and return their seed."""
        file.seek(0)
        header = file.readline(len(HEADERS[True]))
        if not any(known.startswith(header) for known in HEADERS.values()):
            raise ValueError(f"it is not a log that a simulator's job has written; {ELSEWHERE}")
        if file.readline() and header != HEADERS[self.batched]:
            form = "not batched" if self.batched else "batched"
            raise ValueError(
                f"it belongs to a simulator that is {form}; {ELSEWHERE}, or {SWITCH[self.batched]}"
            )
        file.seek(len(header))
        finished: dict[int, float] = {}
        calls: dict[int, int] = {}
        # A job that was killed may have left part of a call, and part of a line.
        unfinished: dict[int, float] = {}
        call = None
        for number, line in enumerate(file, 2):
            if not line.endswith(b"\n"):
                break
            rest, payoff, logged_seed = self.parse(line, number)
            if seed not in (None, logged_seed):
                raise ValueError(f"it was made with seed {logged_seed}, not {seed}; {ELSEWHERE}")
            call = call or rest
            seed, unfinished[self.key(rest)] = logged_seed, payoff
            if rest.n == 1:
                self.check_independent(rest, list(unfinished.values()))
                # A call cannot be repeated if a damaged line of it has been deleted.
                has_start = not call.first or self.key(call) - 1 in finished
                if has_start and call.n == len(unfinished) and call.first < REPLAY_SIZE:
                    self.replayable[call] = list(unfinished.values())
                finished.update(unfinished)
                calls.update(dict.fromkeys(unfinished, self.key(rest)))
                call, unfinished, self.finished_size = None, {}, file.tell()
        self.keys.extend(finished)
        self.payoffs.extend(finished.values())
        self.calls.extend(calls.values())
        return seed

    def parse(self, line: bytes, number: int) -> tuple[Call, float, int]:
        """Return the part of a call from this line's round onward, the payoff, and the seed."""
        damaged = f"row {number} is damaged; delete it to resume"
        try:
            cells = next(csv.reader([line.decode()]))
            left = int(cells.pop(4)) if self.batched else 0
            row, column, payoff, earlier, seed, mark = cells
            value, first, logged_seed = float(payoff), int(earlier), int(seed)
        except (ValueError, IndexError, csv.Error):
            raise ValueError(damaged) from None
        if mark != self.mark:
            raise ValueError(f"it belongs to other actions, or another order; {ELSEWHERE}")
        (rows, columns), ends = self.places, self.payoff_range
        if row not in rows or column not in columns or not 0 <= first < CELL_STRIDE:
            raise ValueError(damaged)
        if not ends[0] <= value <= ends[1]:
            raise ValueError(f"row {number}: {payoff} is outside the payoff range {ends}")
        return Call(rows[row], columns[column], first, left + 1), value, logged_seed


def calls_differ(calls: Indices, payoffs: NDArray[np.float64]) -> bool:
    """Compare each cell's calls by the Kruskal–Wallis test on ranks, summed over the cells."""
    from scipy.stats import chi2, rankdata

    order, statistic, freedom = calls.argsort(), 0.0, 0
    for own in np.split(order, 1 + np.flatnonzero(np.diff(calls[order] // CELL_STRIDE))):
        _, call, sizes = np.unique(calls[own], return_inverse=True, return_counts=True)
        n, freedom = len(own), freedom + len(sizes) - 1
        sums = np.bincount(call, rankdata(payoffs[own]) - (n + 1) / 2)
        statistic += 12 / (n * (n + 1)) * (sums**2 / sizes).sum()
    return freedom > 0 and bool(statistic > chi2.isf(REJECTION_LEVEL, freedom))


def estimate_design_effects(sample: Sample, calls: Indices, payoffs: Array) -> Array | float:
    """Return the factor by which correlation within calls inflates each cell's mean's variance.

    An analysis of variance, pooled over the cells, gives the intraclass correlation ρ. Few calls
    estimate it poorly, so it is inflated as in Student's t interval. With calls of n rounds, the
    factor is 1 + ρ (Σn² / Σn − 1).
    """
    from scipy.special import ndtri, stdtrit

    keys, call_indices, sizes = np.unique(calls, return_inverse=True, return_counts=True)
    cells, counts = keys // CELL_STRIDE, sample.counts.ravel()
    low, high = sample.payoff_range
    means = np.bincount(call_indices, (payoffs - low) / (high - low)) / sizes
    variances = (sample.central_sums[0].ravel() / counts.clip(1))[cells]
    varies = variances > ROUNDING**2
    squares = sizes * (means - sample.mean_shares.flat[cells]) ** 2
    statistic = (squares[varies] / variances[varies]).sum()
    varying_cells = np.unique(cells[varies])
    freedom = int(varies.sum()) - len(varying_cells)
    if not freedom:
        return 1.0
    mean_sizes = np.bincount(cells, sizes**2, len(counts)) / counts.clip(1)
    excess = statistic * (stdtrit(freedom, RISK / 2) / ndtri(RISK / 2)) ** 2 - freedom
    correlation = np.clip(excess / (counts - mean_sizes)[varying_cells].sum(), 0, 1)
    effects: Array = 1 + correlation * (mean_sizes - 1).clip(0).reshape(sample.shape)
    return effects


def places_in_runs(continues: NDArray[np.bool_]) -> Indices:
    """Count each item's place in its run, given whether each after the first continues a run."""
    index = np.arange(len(continues) + 1)
    return index - np.maximum.accumulate(np.where(np.append(False, continues), 0, index))


@contextmanager
def opened(path: PathLike | None) -> Iterator[BufferedRandom | None]:
    """Open the log for reading and appending, by this job alone."""
    if path is None:
        yield None
        return
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write to {str(path)!r}: it exists and is not a regular file")
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.open("a+b") as file:
        if sys.platform != "win32":
            import fcntl

            # Some network drives have no locks. Unlike flock's, this one is not a worker's too.
            with suppress(OSError):
                try:
                    fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except (BlockingIOError, PermissionError):
                    raise ValueError(f"{path}: another job is writing to it") from None
        yield file
