"""Many runs of a match that needs Python in every round.

The runs are played in blocks: one run at a time by `play`'s own loop, or all at once if an agent is
batched. A batched agent's draws may depend on the number of runs, so its block is never split.
"""

import logging
import pickle
import time
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas._engine.layout import Rounds
from codipas._engine.payloads import packed
from codipas._engine.workers import Workers
from codipas.agents import Agent
from codipas.agents.registry import copy_of
from codipas.games.seats import AnyGame
from codipas.runner.one_run import Match
from codipas.runner.results.archive import Archive

from .agent_snapshot import State, UnsavableError

log = logging.getLogger("codipas")

# A worker's piece of a batched match lasts this long, or this many times as long as its set-up.
PIECE_SECONDS, PIECE_RATIO = 3.0, 4


class Halt:
    """Tells tasks on other threads to give up. A copy in another process never hears of it."""

    def __init__(self) -> None:
        self.called = False

    def check(self) -> None:
        if self.called:
            raise CancelledError


class Block(NamedTuple):
    """Runs that are played together."""

    stops: Rounds
    seed: int
    runs: range
    is_batched: bool

    def match(self, game: AnyGame, agents: Sequence[Agent]) -> Any:
        copies = list(map(copy_of, agents))
        if not self.is_batched:
            return Match(game, copies, self.stops, self.seed, self.runs.start)
        from .batch_match import BatchMatch  # Numba loads here, and not on import.

        return BatchMatch(game, copies, self.stops, self.seed, self.runs)


def play_piece(
    game: bytes, attacker: bytes, defender: bytes, block: Block, state: State | None, halt: Halt
) -> tuple[State | None, int, Array]:
    """Play on from `state` for a while, or without a state to the end.

    Return the state reached, which is None at the end, the index of the first new record, and the
    new records.
    """
    started, due = time.perf_counter(), np.inf
    match = block.match(pickle.loads(game), (pickle.loads(attacker), pickle.loads(defender)))
    if state is not None:
        match.prepare_saving()
        if match.snapshot.fits(state[0]):
            match.resume(*state)
            now = time.perf_counter()
            due = now + max(PIECE_SECONDS, PIECE_RATIO * (now - started))
    first = match.recorded
    for _ in match.play():
        halt.check()
        if time.perf_counter() >= due:
            with suppress(UnsavableError):
                return match.state(), first, match.records[:, first : match.recorded]
            due = np.inf
    return None, first, match.records[:, first:]


class PythonJob:
    """Plays the blocks. Its checkpoint holds the finished runs, and a batched match in mid-play."""

    def __init__(
        self,
        game: AnyGame,
        agents: Sequence[Agent],
        stops: Rounds,
        runs: int,
        seed: int,
        is_batched: bool,
    ) -> None:
        self.game, self.agents, self.stops = game, agents, stops
        self.first_block = Block(stops, seed, range(runs if is_batched else 1), is_batched)
        # Whether an agent has a strategy and estimates shows only once it is seated.
        self.first_match = self.first_block.match(game, agents)
        self.players, self.layout = self.first_match.players, self.first_match.layout
        self.layout.check_fits(runs, len(stops))
        self.records = self.first_match.records
        if len(self.records) < runs:
            self.records = np.empty((runs, *self.records.shape[1:]))
        self.done = np.zeros(runs, dtype=np.bool_)
        self.state: State | None = None
        self.is_live = False  # whether `state` is to be taken afresh from `first_match`

    def blocks_left(self) -> list[Block]:
        size = len(self.first_block.runs)
        starts = size * np.flatnonzero(~self.done.reshape(-1, size).all(axis=1))
        return [self.first_block._replace(runs=range(i, i + size)) for i in starts.tolist()]

    def work(self, workers: Workers) -> Generator[tuple[float, bool], None, None]:
        """Play the runs left. Yield the fraction done, and whether there is more to save."""
        if workers.is_saved and self.state is None and not self.done[0]:
            # The checkpoint's replay may have changed a global that `reset` initializes.
            self.first_match = self.first_block.match(self.game, self.agents)
        if self.first_block.is_batched and workers.is_saved and not self.done.all():
            if self.state is None:
                self.first_match.records = self.records
                self.first_match.prepare_saving()
                self.take_state()
            self.is_live = self.state is not None and not workers.remote
        if workers.remote:
            yield from self.send_blocks(workers)
            return
        # Threads would only queue for the interpreter, and users' agents may not be ready for them.
        blocks, runs = self.blocks_left(), len(self.done)
        finished = runs - sum(len(block.runs) for block in blocks)
        for block in blocks:
            match = block.match(self.game, self.agents) if block.runs.start else self.first_match
            for fraction in match.play():
                yield (finished + fraction * len(block.runs)) / runs, self.is_live
            self.keep(block, None, 0, match.records)
            finished += len(block.runs)
            yield finished / runs, True

    def send_blocks(self, workers: Workers) -> Generator[tuple[float, bool], None, None]:
        named = zip(("game", "attacker", "defender"), (self.game, *self.agents), strict=True)
        payloads = [workers.shared(packed(f"the {name}", part)) for name, part in named]
        halt = Halt()
        try:
            while blocks := self.blocks_left():
                tasks = ((play_piece, *payloads, block, self.state, halt) for block in blocks)
                for index, piece in workers.run(tasks):
                    self.keep(blocks[index], *piece)
                    if self.state is None:
                        yield float(self.done.mean()), True
                    else:
                        yield self.state[0]["round"] / int(self.stops[-1]), True
        finally:
            halt.called = True

    def keep(self, block: Block, state: State | None, first: int, records: Array) -> None:
        """Take in a block's records from the `first` on. With no state, the block is finished."""
        runs = slice(block.runs.start, block.runs.stop)
        if records.shape[2] != self.layout.width:
            raise ValueError(f"an agent has `estimates` in only one of runs 0 and {runs.start}")
        self.records[runs, first : first + records.shape[1]] = records
        self.done[runs], self.state, self.is_live = state is None, state, False

    def take_state(self) -> None:
        try:
            self.state = self.first_match.state()
        except UnsavableError as error:
            self.is_live = False
            names = " against ".join(player.name for player in self.players)
            log.warning(f"{names} is saved only when it ends, as an agent {error}.")

    def snapshot(self) -> State:
        arrays = {"done": self.done, "records": self.records[self.done]}
        if self.is_live:
            self.take_state()
        if self.state is None:
            return {}, arrays
        header, own = self.state
        arrays |= {f"batch.{name}": array for name, array in own.items()}
        return {"batch": header}, arrays | {"begun": self.records[:, : header["recorded"]]}

    def get_record(self, latest: bool) -> tuple[int, int, Array] | None:
        """Return the round, the first run and a record [run, column] of one restored block.

        Args:
            latest: Whether to take it at the latest round played, or at the first stop after 0.
        """
        match, first_run = self.first_match, int(self.done.argmax())
        if latest and self.state is not None:
            match.write(record := np.empty_like(self.records[:, 0]))
            return match.round, 0, record
        if not self.done.any() and match.recorded < 2:
            return None
        index, runs = -1 if latest else 1, slice(first_run, first_run + len(self.first_block.runs))
        return int(self.stops[index]), first_run, self.records[runs, index]

    def restore(self, archive: Archive) -> list[str]:
        if "done" not in archive and "round" in archive.header:
            return ["it was played by the compiled engine, which cannot play these agents"]
        self.done = archive.read("done", self.done.shape)
        if self.done.shape != self.records.shape[:1] or self.done.dtype != np.bool_:
            raise ValueError("its list of finished runs does not fit the job")
        shape = int(self.done.sum()), *self.records.shape[1:]
        self.records[self.done] = archive.floats("records", shape)
        if not archive.header.get("batch", {}).get("round"):
            return []
        match = self.first_match
        match.prepare_saving()
        state = read_batch_state(archive, match)
        if state is None or not match.snapshot.fits(state[0]):
            return ["after reset, its agents hold other objects than those that were saved"]
        match.resume(*state)
        self.state, begun = state, self.records[:, : match.recorded]
        begun[...] = archive.floats("begun", begun.shape)
        return []


def read_batch_state(archive: Any, match: Any) -> State | None:
    """Read what `BatchMatch.state` gave. Return None if the agents now hold other objects."""
    if archive.header["version"] < 3:
        from codipas.migrations.snapshots import restore_batch

        return restore_batch(archive, match)
    names = (name.removesuffix(".npy") for name in archive.names if name.startswith("batch."))
    arrays = {name.removeprefix("batch."): archive.read(name) for name in names}
    return archive.header["batch"], arrays
