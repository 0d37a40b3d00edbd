"""Keeps Ctrl-C and time limits working during long calls of native code.

Python handles a signal only between bytecodes of the main thread. SuperLU, HiGHS, LAPACK and our
compiled loops release the GIL, so they run in a worker thread while the main thread waits.
"""

import atexit
import ctypes
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from functools import partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from .cells import BaseGame, cells_of

P = ParamSpec("P")
R = TypeVar("R")

POLL_SECONDS = 0.05
# With fewer entries than this, no native call is long, and a thread would cost more than 2%.
MIN_SIZE = 2000
# SciPy holds the GIL while it copies a matrix into HiGHS: most of a second at this many nonzeros.
MAX_IN_PROCESS = 2_000_000
CHILD_PROGRAM = """
import pathlib, pickle, sys
path = pathlib.Path(sys.argv[1])
path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes())()))
"""


def run_in_thread(
    work: Callable[[], R], should_wait: Callable[[], bool] = lambda: True
) -> R | None:
    """Return `work()`, or None once `should_wait()` is false.

    After that, or after Ctrl-C, the worker stops as soon as its current native call returns.
    """
    future: Future[R] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=copy_context().run, args=(run,), daemon=True)
    try:
        thread.start()
        while not wait([future], POLL_SECONDS).done:
            if not should_wait():
                return None
        return future.result()
    except KeyboardInterrupt:
        # SciPy reports a spurious error if the interpreter exits during a call of SuperLU.
        atexit.register(thread.join, 1.0)
        raise
    finally:
        if thread.ident and not future.done():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit)
            )


def interruptible(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in a worker thread if the main thread calls it with a large argument."""

    @wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> Any:
        is_main_thread = threading.current_thread() is threading.main_thread()
        if is_main_thread and count_entries(arguments) >= MIN_SIZE:
            return run_in_thread(partial(function, *arguments, **keywords))
        return function(*arguments, **keywords)

    return call


def call_highs(solve: Callable[[], Any], nonzero_count: int) -> Any:
    """Return `solve()`, a `partial` of a SciPy solver. A large one runs in a child process."""
    if nonzero_count <= MAX_IN_PROCESS:
        return solve()
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "problem.pickle")
        path.write_bytes(pickle.dumps(solve))
        # With a timeout the wait polls, so an interrupt arrives, and `run` then kills the child.
        subprocess.run(
            [sys.executable, "-P", "-c", CHILD_PROGRAM, path],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=1e6,
            check=True,
        )
        return pickle.loads(path.read_bytes())


def count_entries(value: object) -> int:
    """Return the size of an array or a game, or of the largest one in a tuple."""
    if isinstance(value, BaseGame):
        return cells_of(value).laws[0].mean.size
    if isinstance(value, tuple):
        return max(map(count_entries, value), default=0)
    return getattr(value, "size", 0)
