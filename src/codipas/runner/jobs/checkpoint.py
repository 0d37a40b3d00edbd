"""Saves a job as it runs, and resumes it. docs/long-jobs.md describes the file."""

import time
from collections.abc import Generator
from pathlib import Path
from typing import Any, Protocol

from codipas._common import checks
from codipas._common.atomic import FailedWrites, FileInUseError, PathLike
from codipas._engine.workers import Workers
from codipas.runner.results.archive import Archive, open_archive, write_archive

from .identity import differences
from .replay import Replay

# Raise it when the rows of a group, a state dict or a digest changes, and add a migration.
VERSION = 3
INTERVAL = 3.0
# A large file is saved less often, so that saving takes at most this share of the time.
SAVING_SHARE = 0.025
PLAYS_ON = "The job plays on, and tries again at each save."
ENDS_UNSAVED = "The job is done, but its checkpoint lacks the end, so be sure to save the result."


class Job(Protocol):
    def work(self, workers: Workers) -> Generator[tuple[float, bool], None, None]: ...
    def snapshot(self) -> tuple[dict[str, Any], dict[str, Any]]: ...
    def restore(self, archive: Archive) -> list[str]: ...


def saved_seed(path: PathLike) -> int | None:
    """Return the seed of the checkpoint at `path`, if any. An unseeded job resumes with it."""
    if not Path(path).is_file():
        return None
    with open_archive(path, "checkpoint", VERSION) as archive:
        return checks.count("its seed", archive.header["job"]["seed"], low=0)


class Checkpoint:
    """This resumes `job` from `path` if that exists, and saves it there from then on.

    A first save raises if its file cannot be made at all. Any other failure is only a warning.
    """

    def __init__(
        self, path: PathLike, job: Job, identity: dict[str, Any], replay: Replay | None = None
    ) -> None:
        self.path, self.job = path, job
        self.description = {"job": identity, "replay": replay and replay.reference}
        self.unsaved = self.is_writable = False
        self.failures = FailedWrites(PLAYS_ON)
        self.due = time.monotonic() + INTERVAL
        if not Path(path).is_file():
            self.save()  # Any trouble with the path shows before the work, and not after it.
            return
        with open_archive(path, "checkpoint", VERSION) as archive:
            if archive.header["version"] < VERSION:
                from codipas.migrations.checkpoints import MigratedCheckpoint

                archive = MigratedCheckpoint(archive, job, identity)
            changed = differences(archive.header["job"], identity) or job.restore(archive)
        if replay and not changed:
            changed = replay.verify(job, archive.header)
        if changed:
            raise ValueError(
                f"the checkpoint {str(path)!r} belongs to another job: {'; '.join(changed)}. "
                "It is untouched; delete it or choose another path"
            )

    def advanced(self) -> None:
        self.unsaved = True
        if time.monotonic() >= self.due:
            self.save()

    def close(self) -> None:
        if self.unsaved:
            self.failures, self.is_writable = FailedWrites(ENDS_UNSAVED), True
            self.save()

    def save(self) -> None:
        started = time.monotonic()
        header, arrays = self.job.snapshot()
        header = self.description | header
        try:
            write_archive(self.path, "checkpoint", VERSION, header, arrays)
            self.unsaved = False
        except OSError as error:
            if not (self.is_writable or isinstance(error, FileInUseError)):
                raise
            self.failures.note(error)
        now = time.monotonic()
        self.is_writable, self.due = True, now + max(INTERVAL, (now - started) / SAVING_SHARE)
