"""A progress bar in a terminal or a notebook, which appears once a job has proved long."""

import importlib
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, TypeAlias

Report: TypeAlias = Callable[[float], None]
# A loop in Python plays this many rounds between two reports.
ROUNDS_PER_REPORT = 256

Progress: TypeAlias = bool | Report | None

DELAY_SECONDS = 1.0
REFRESHES_PER_SECOND = 4


@contextmanager
def reporting(progress: Progress, title: str = "Playing") -> Iterator[Report]:
    """Yield a function to call with the fraction done.

    `progress` is True for a bar, False for none, None for a bar in a notebook or if standard error
    is a terminal, or a user's own function.
    """
    if callable(progress):
        yield progress
        return
    is_allowed, start_time = progress is None or progress, time.monotonic()
    update: Report | None = None

    def report(fraction: float) -> None:
        nonlocal update
        if update is not None:
            update(fraction)
        elif is_allowed and fraction < 1 and time.monotonic() - start_time > DELAY_SECONDS:
            update = stack.enter_context(show_bar(title, fraction, is_forced=bool(progress)))

    with ExitStack() as stack:
        yield report


@contextmanager
def show_bar(title: str, initial_fraction: float, is_forced: bool) -> Iterator[Report]:
    """Display a bar. The imports are local, so that a short job does not wait for them."""
    from multiprocessing import parent_process

    from rich import progress
    from rich.console import Console

    # A worker that was forked from a kernel cannot update its notebook.
    console = Console(stderr=True, force_jupyter=None if parent_process() is None else False)
    bar: Any = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=console,
        transient=console.is_terminal,
        redirect_stdout=False,
        refresh_per_second=REFRESHES_PER_SECOND,
    )
    task = bar.add_task(title, total=1.0, completed=initial_fraction)
    if console.is_jupyter:
        yield from show_in_notebook(bar, task)
    else:
        with bar if is_forced or console.file.isatty() else nullcontext():
            yield lambda fraction: bar.update(task, completed=fraction)


def show_in_notebook(bar: Any, task: int) -> Iterator[Report]:
    """Show `bar` through an IPython display handle. Rich's live display would need ipywidgets."""
    display = importlib.import_module("IPython.display").display
    handle = display(bar.make_tasks_table(bar.tasks), display_id=True)
    refresh_time = time.monotonic()

    def update(fraction: float) -> None:
        nonlocal refresh_time
        if time.monotonic() - refresh_time > 1 / REFRESHES_PER_SECOND:
            refresh_time = time.monotonic()
            bar.update(task, completed=fraction)
            handle.update(bar.make_tasks_table(bar.tasks))

    try:
        yield update
    finally:
        handle.update({"text/html": "", "text/plain": ""}, raw=True)
