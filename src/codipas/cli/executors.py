"""The executors of `--scheduler` and `--processes`: a Dask client, or a process pool."""

import logging
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from .output import say

ADDRESS = re.compile(r"(tcp|tls)://(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>\d{1,5})")
TIMEOUT = 3


@contextmanager
def connected(address: str | None) -> Iterator[Executor | None]:
    """Yield the executor of the scheduler at `address`, or None for no address."""
    if address is None:
        yield None
        return
    match = ADDRESS.fullmatch(address)
    if match is None or not 0 < int(match["port"]) < 2**16:
        raise ValueError(f"--scheduler must have the form tcp://HOST:PORT, not {address!r}")
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(address, timeout=TIMEOUT, set_as_default=False)
    except (OSError, TypeError) as error:
        cause = f"within {TIMEOUT} seconds" if isinstance(error, OSError) else f"({error})"
        raise ValueError(f"no Dask scheduler answered at {address} {cause}") from None
    with silenced("distributed", "tornado", "asyncio"), client:
        if not client.nthreads():
            say(f"The scheduler at {address} has no workers yet; waiting for one.")
        yield client.get_executor()


@contextmanager
def silenced(*packages: str) -> Iterator[None]:
    """Dask logs tracebacks as it loses a scheduler, which the command reports in one line."""
    names = [name for name in logging.root.manager.loggerDict if name.startswith(packages)]
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def workers(processes: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    if processes is not None and scheduler is not None:
        raise ValueError("give --processes or --scheduler, and not both")
    if processes in (None, 1):
        with connected(scheduler) as executor:
            yield executor
        return
    try:
        with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), serve) as pool:
            yield pool
    except BrokenExecutor:
        raise ValueError(
            "a worker died, as when the simulator crashes or runs out of memory; "
            "with --log, run the job again to resume"
        ) from None


def serve() -> None:
    """Make a worker end with its job. A pool's would otherwise outlive a killed job for ever."""

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    # Ctrl-C then ends it at once, and with no traceback of its own.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
