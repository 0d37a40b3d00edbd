"""Many runs of two compiled learners.

All runs advance together, in segments of a fraction of a second. Between segments the whole job
is a few arrays, which is when progress is shown, Ctrl-C is heard and a checkpoint is written.
Neither the segments nor the split among workers has any effect on the numbers.
"""

import pickle
import time
import zlib
from collections.abc import Generator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.faults import blaming
from codipas._compiler.lanes import WIDTH
from codipas._compiler.stream import stream_states
from codipas._engine.compiled_loop import CompiledLoop, count_blocks
from codipas._engine.compiled_match import MEMORY_NAMES, CompiledMatch
from codipas._engine.layout import Rounds, layout_of
from codipas._engine.payloads import packed
from codipas._engine.workers import Workers
from codipas.agents import Agent
from codipas.agents._runtime import seat_spec
from codipas.agents._runtime.learner_spec import LearnerSpec, shift_range
from codipas.agents.schedules import is_function, rates_over
from codipas.games.cells import ROLES
from codipas.games.seats import AnyGame
from codipas.runner.results.archive import Archive
from codipas.runner.results.records import describe_compiled

SEGMENT_SECONDS, REMOTE_SEGMENT_SECONDS = 0.5, 1.5
# These bound a segment's table of rates, and the records that a remote worker returns.
LONGEST_SEGMENT, MOST_RECORD_BYTES = 2**16, 64 * 2**20


def advance_remotely(
    loop: bytes, rounds: range, rates: list[Array], stops: Rounds, state: list[Array], runs: int
) -> tuple[list[Array], Array]:
    """A task that changes nothing it is given, so a cluster may repeat it."""
    unpacked: CompiledLoop = pickle.loads(loop)
    state = [part.copy() for part in state]
    records = np.empty((runs, len(stops), unpacked.layout.width))
    unpacked.advance(rounds, rates, stops, state, records)
    return state, records


class CompiledJob:
    def __init__(
        self,
        game: AnyGame,
        agents: Sequence[Agent],
        stops: Rounds,
        runs: int,
        seed: int,
        specs: Sequence[Any],
    ) -> None:
        self.game, self.specs = game, specs
        self.players = list(map(describe_compiled, agents, specs))
        match = CompiledMatch(game, tuple(specs), one_group=runs <= WIDTH)
        layout = layout_of(game, self.players)
        layout.check_fits(runs, len(stops), 2 * sum(match.n_rows))
        self.loop, self.stops, self.runs = CompiledLoop(match, layout), stops, runs
        self.records = np.empty((runs, len(stops), layout.width))
        self.memory = match.start(partial(stream_states, seed, -(-runs // WIDTH)))
        self.round = self.recorded = 0
        # A checksum of all that each user's rate function has returned.
        self.rate_sums = {
            f"{role} {name}": 0
            for role, spec in zip(ROLES, self.specs, strict=True)
            for name, rate in spec.rates.items()
            if is_function(rate)
        }

    def work(self, workers: Workers) -> Generator[tuple[float, bool], None, None]:
        """Play to the end. After each segment, yield the fraction done and True (saveable)."""
        last = int(self.stops[-1])
        payload = None
        if workers.remote:
            loop = CompiledLoop(self.loop.match.for_workers(), self.loop.layout)
            payload = workers.shared(packed("the learners", loop))
        else:
            self.loop.set_up()  # Compiling must not count in the first segment's time.
        seconds = REMOTE_SEGMENT_SECONDS if workers.remote else SEGMENT_SECONDS
        most_records = (
            1 + MOST_RECORD_BYTES // self.records[:, 0].nbytes if workers.remote else last
        )
        # A first guess, on the short side; then each segment's time sets the next one's length.
        length = 1 + 10**7 // (max(self.runs, 1000) * sum(self.loop.layout.n_actions))
        while self.round < last:
            started = time.perf_counter()
            furthest = int(self.stops[min(self.recorded + most_records, len(self.stops) - 1)])
            self.segment(range(self.round, min(self.round + length, furthest)), workers, payload)
            growth = min(8.0, seconds / (time.perf_counter() - started))
            shortest = 1024 if workers.remote else 1
            length = int(min(max(length * growth, shortest), LONGEST_SEGMENT))
            yield self.round / last, True

    def segment(self, rounds: range, workers: Workers, payload: Any) -> None:
        rates = [self.rate_table(side, rounds) for side in (0, 1)]
        due = slice(self.recorded, int(np.searchsorted(self.stops, rounds.stop, side="right")))
        pieces = [
            ([part[a:b] for part in self.memory], self.records[a * WIDTH : b * WIDTH, due])
            for a, b in pairwise(self.boundaries(workers))
        ]
        common = rounds, rates, self.stops[due]
        if payload is not None:
            tasks = ((advance_remotely, payload, *common, state, len(out)) for state, out in pieces)
            for index, (state, records) in workers.run(tasks):
                for old, new in zip(pieces[index][0], state, strict=True):
                    old[...] = new
                pieces[index][1][...] = records
        elif len(pieces) == 1:
            self.loop.advance(*common, *pieces[0])
        else:
            self.loop.set_up()
            for _ in workers.run((self.loop.advance, *common, *piece) for piece in pieces):
                pass
        self.loop.match.check_rules(self.memory, self.runs)
        self.round, self.recorded = rounds.stop, due.stop

    def boundaries(self, workers: Workers) -> list[int]:
        """Divide the groups into so many tasks that a slow worker holds nobody up."""
        n_groups = len(self.memory[0])
        if workers.remote:
            tasks = max(4 * workers.threads, n_groups // 32)
        elif workers.threads > 1:
            n_blocks = count_blocks(n_groups, sum(self.loop.match.n_rows))
            tasks = workers.threads * min(-(-n_blocks // workers.threads), 16)
        else:
            tasks = 1
        tasks = min(tasks, n_groups)
        return [n_groups * i // tasks for i in range(tasks + 1)]

    def rate_table(self, side: int, rounds: range) -> Array:
        spec = self.specs[side]
        with blaming(ROLES[side]):
            table = seat_spec.rates_for(spec, self.memory[side], rounds)
            self.add_to_sums(side, rounds, table if isinstance(spec, LearnerSpec) else None)
        return table

    def add_to_sums(self, side: int, rounds: range, table: Array | None = None) -> None:
        """Add these rounds' rates to the checksums. `table` holds them, if they are worked out."""
        rounds = shift_range(rounds, self.specs[side].first_round)
        for column, (name, rate) in enumerate(self.specs[side].rates.items()):
            if (key := f"{ROLES[side]} {name}") in self.rate_sums:
                values = (
                    rates_over(name, rate, rounds, np.inf) if table is None else table[:, column]
                )
                self.rate_sums[key] = zlib.crc32(values.tobytes(), self.rate_sums[key])

    def snapshot(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {"round": self.round, "rate_sums": self.rate_sums}
        arrays = self.loop.match.exported(self.memory, self.runs)
        return header, arrays | {"records": self.records[:, : self.recorded]}

    def get_record(self, latest: bool) -> tuple[int, int, Array] | None:
        """See `PythonJob.get_record`."""
        if self.recorded < 2:
            return None
        index = self.recorded - 1 if latest else 1
        return int(self.stops[index]), 0, self.records[:1, index]

    def restore(self, archive: Archive) -> list[str]:
        """Take up a checkpoint's state, and list what differs from the job that wrote it."""
        self.round = checks.count("its round", archive.header["round"], 0, int(self.stops[-1]))
        self.recorded = int(np.searchsorted(self.stops, self.round, "right")) if self.round else 0
        match, done = self.loop.match, self.records[:, : self.recorded]
        done[...] = archive.floats("records", done.shape)
        widths = zip(MEMORY_NAMES, match.n_rows, strict=True)
        memory = {name: archive.floats(name, (self.runs, width)) for name, width in widths}
        match.load(self.memory, memory, self.round)
        for start in range(0, self.round if self.rate_sums else 0, LONGEST_SEGMENT):
            for side, role in enumerate(ROLES):
                with blaming(role):
                    self.add_to_sums(side, range(start, min(start + LONGEST_SEGMENT, self.round)))
        return [
            f"the {key} function returns other values"
            for key, checksum in self.rate_sums.items()
            if archive.header["rate_sums"].get(key) != checksum
        ]
