"""Writes a file whole or not at all, and lets a long job outlast a write that fails."""

import errno
import logging
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

log = logging.getLogger("codipas")

PathLike: TypeAlias = str | os.PathLike[str]

# Seconds between tries at replacing a file. A virus scanner lets go of one within this time.
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)


class FileInUseError(PermissionError):
    """A file could not be replaced. All that was to be written is in the file `draft`."""

    draft: Path


# Where this is set, a file in use is listed here and raises nothing, so the next one is written.
files_in_use: ContextVar[list[FileInUseError] | None] = ContextVar("files_in_use", default=None)


@contextmanager
def atomic_write(path: PathLike, *, text: bool = False, private: bool = False) -> Iterator[IO[Any]]:
    """Open a temporary file that replaces `path` if the block raises no exception.

    Missing directories are created. Text is UTF-8, with no newline translation. An existing file
    keeps its permissions, unless `private` is true: the file then has mode 600 from its creation.
    """
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write to {str(path)!r}: it exists and is not a regular file")
    new_directories = [parent for parent in target.parents if not parent.exists()]
    target.parent.mkdir(parents=True, exist_ok=True)
    # A name may have 255 bytes, and a character up to four.
    draft = target.with_name(f".{target.name[:24]}.{secrets.token_hex(4)}.part")
    options: Any = {"encoding": "utf-8", "errors": "replace", "newline": ""} if text else {}
    mode = 0o600 if private else 0o666
    if target.exists():
        # Only the owner has access until the temporary file has the target's group.
        mode = target.stat().st_mode & 0o600
    opener = partial(os.open, mode=mode)
    try:
        with open(draft, "x" if text else "xb", opener=opener, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists() and not private:
            copy_permissions(target, draft)
        replace_patiently(draft, target)
        for entry in (target, *new_directories):
            sync_directory(entry.parent)
    except BaseException as error:
        if not (isinstance(error, FileInUseError) and error.draft == draft):
            discard(draft)
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(draft)):
            error.filename = str(path)
        if not isinstance(error, FileInUseError) or (listed := files_in_use.get()) is None:
            raise
        listed.append(error)


def copy_permissions(source: Path, destination: Path) -> None:
    """Copy the group and the mode. If the group cannot be set, omit the group's permissions."""
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if destination.stat().st_gid != status.st_gid:
        try:
            os.chown(destination, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    destination.chmod(mode)


def sync_directory(directory: Path) -> None:
    """Flush a directory's entries to disk, so that a rename survives a power failure."""
    try:
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows cannot open a directory, and some network file systems cannot sync one.
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP):
            raise


def replace_patiently(draft: Path, target: Path) -> None:
    """Replace the target, which Windows refuses to do while another program has it open."""
    for pause in PAUSES:
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(pause)
    try:
        draft.replace(target)
    except PermissionError as cause:
        error = FileInUseError(errno.EACCES, "it is read-only, or another program has it open")
        error.draft = draft
        error.add_note(f"Its new contents are kept beside it, as {draft.name!r}.")
        raise error from cause


def discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()


@dataclass
class FailedWrites:
    """The failures to save a job's progress. The first gives a warning, and none ends the job."""

    consequence: str
    has_warned: bool = False

    def note(self, error: OSError) -> None:
        if isinstance(error, FileInUseError):
            discard(error.draft)
        if not self.has_warned:
            place = f" to {error.filename!r}" if error.filename else ""
            log.warning(f"Cannot save{place}: {error.strerror or error}. {self.consequence}")
        self.has_warned = True

    @contextmanager
    def tolerated(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.note(error)
