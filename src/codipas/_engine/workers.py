"""Runs tasks in this thread, on a pool of threads, or on a user's executor."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from codipas import __version__
from codipas._common import checks

# Bounds the results that wait in memory; and more workers than this are not kept busy.
MOST_PENDING = 1024


class WorkersLostError(ConnectionError):
    def __init__(self, message: str = "the workers were lost, as when a scheduler stops") -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Workers:
    executor: Executor | None  # None is the calling thread
    threads: int
    remote: bool  # whether tasks may run where this process's memory cannot be seen
    client: Any = None  # Dask's, if the executor is
    is_saved: bool = False  # whether a checkpoint waits for what the tasks return
    sent: dict[bytes, Any] = field(default_factory=dict)

    def run(self, tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        """Call each (function, *arguments), and yield its index and result as it finishes."""
        queue = enumerate(tasks)
        if self.executor is None:
            yield from ((index, task[0](*task[1:])) for index, task in queue)
            return
        pending: dict[Future[Any], int] = {}
        try:
            while True:
                for index, task in islice(queue, MOST_PENDING - len(pending)):
                    pending[self.submit(self.executor, *task)] = index
                if not pending:
                    return
                # The timeout lets Ctrl-C through on Windows, where a wait cannot be interrupted.
                done = wait(pending, timeout=0.5, return_when=FIRST_COMPLETED).done
                if self.is_cut_off() or any(future.cancelled() for future in done):
                    raise WorkersLostError
                for future in done:
                    yield pending.pop(future), future.result()
        finally:
            for future in () if self.is_cut_off() else pending:
                future.cancel()

    def submit(self, executor: Any, *task: Any) -> Any:
        if self.remote:
            task = same_version, __version__, *task
        if self.client is None:
            return executor.submit(*task)
        try:
            # Dask would take two equal tasks for one, and cancelling either would end both.
            return executor.submit(*task, pure=False)
        except (Exception, CancelledError) as error:
            if self.is_cut_off() or isinstance(error, CancelledError):
                raise WorkersLostError from None
            raise

    def is_cut_off(self) -> bool:
        return self.client is not None and self.client.status != "running"

    def shared(self, payload: bytes) -> Any:
        """An argument that tasks receive as `payload`. A Dask cluster is sent it only once."""
        if self.client is None:
            return payload
        key = hashlib.sha256(payload).digest()
        if key not in self.sent:
            # As a task, and not scattered: the scheduler can then replace a dead worker's copy.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self.sent[key] = self.submit(self.client, bytes, payload)
        return self.sent[key]


def same_version(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:
        raise ValueError(other_version("a worker", __version__, version))
    return function(*arguments)


def other_version(worker: str, theirs: str | None, ours: str) -> str:
    has = "no codipas" if theirs is None else f"codipas {theirs}"
    return f"{worker} has {has}, but the job needs {ours}; install that on every worker"


def check_versions(client: Any) -> None:
    """Ask first: a worker with no codipas, or an old one, could not even unpack a task."""

    def version() -> str | None:  # A nested function travels whole.
        try:
            return str(getattr(__import__("codipas"), "__version__", "0.1.0"))
        except ImportError:
            return None

    if client.status != "running":
        raise WorkersLostError
    for address, found in client.run(version, on_error="ignore").items():
        if found != __version__:
            raise ValueError(other_version(f"the worker at {address}", found, __version__))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def worker_pool(threads: int | None, executor: Executor | None) -> Iterator[Workers]:
    threads = usable_cores() if threads is None else checks.count("threads", threads)
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if hasattr(executor, "get_executor"):  # A Dask client, whose own futures cannot be waited on.
        executor = executor.get_executor()  # type: ignore[union-attr]
    client = getattr(executor, "_client", None)
    if client := client if hasattr(client, "get_executor") else None:
        check_versions(client)
    with ExitStack() as stack:
        pool = executor
        if pool is None and threads > 1:
            pool = stack.enter_context(ThreadPoolExecutor(threads, thread_name_prefix="codipas"))
        yield Workers(pool, threads, executor is not None, client)
