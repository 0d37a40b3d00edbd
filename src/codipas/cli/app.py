"""Gathers the commands, and turns a user's mistake into one line and exit status 2."""

import atexit
import gc
import importlib
import inspect
import logging
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from types import TracebackType
from typing import Annotated, NoReturn

import typer

from codipas import __version__
from codipas._common.faults import fault_of

from . import commands
from .output import Notices, say

MISTAKE, INTERRUPTED = 2, 130


def overview(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", metavar="", help="Print the version.")
    ] = False,
) -> None:
    """An attacker and a defender learn a game, each from its own payoffs alone."""
    if version:
        typer.echo(f"codipas {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode="rich",
        epilog="Example:\n\ncodipas play intrusion --attacker crl1 --defender rl2",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(invoke_without_command=True)(overview)
    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}").command
        description, heading, examples = (inspect.getdoc(command) or "").partition("Example:")
        epilog = f"{heading}\n\n{inspect.cleandoc(examples)}"
        app.command(module.name, help=description, epilog=epilog)(command)
    return app


def complaint(error: Exception) -> str | None:
    """Return what to print for a user's mistake. None means that the traceback is needed."""
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, ValueError | OSError):
        text = str(error)
    elif isinstance(error, MemoryError):
        text = "out of memory"
    elif hasattr(error, "format_message"):  # Typer's usage errors
        text = error.format_message()
    else:
        return None
    if notes := " ".join(getattr(error, "__notes__", ())):
        return f"{text}\n{notes}" if "\n" in text else f"{text.removesuffix('.')}. {notes}"
    return text


def users_part(trace: TracebackType | None) -> TracebackType | None:
    """Skip to the first frame in the user's code. How the command got there is of no use."""
    ours = {"codipas", "typer", "click", *sys.stdlib_module_names}
    while trace and trace.tb_frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        trace = trace.tb_next
    return trace


def run(arguments: Sequence[str]) -> int:
    """Run a command. Typer's `main` would take an agent's `EOFError` for the terminal's."""
    group = typer.main.get_command(build_app())
    try:
        with group.make_context("codipas", list(arguments)) as context:
            group.invoke(context)
    except typer.Exit as ending:
        return ending.exit_code
    except KeyboardInterrupt:
        say("codipas: interrupted")
        return INTERRUPTED
    except Exception as error:
        if fault_of(error).is_from_outside:
            error.__traceback__ = users_part(error.__traceback__) or error.__traceback__
            raise
        if isinstance(error, BrokenPipeError):
            # The reader has gone, as `head` does. Python would complain when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        if (text := complaint(error)) is None:
            raise
        for line in f"codipas: {text}".split("\n"):
            say(line)
        return MISTAKE
    return 0


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command with these arguments, or the process's own, and exit."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log, notices = logging.getLogger("codipas"), Notices()
    log.addHandler(notices)
    # Numba loads a great many lasting objects. Searching them for garbage again and again, and
    # above all at exit, would take a fifth of a short command's time.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000, *thresholds[1:])
    # These run in reverse order. One collection closes any file that an agent left open.
    atexit.register(gc.freeze)
    atexit.register(gc.collect)
    try:
        with warnings.catch_warnings():
            # Python forgets what it has shown whenever a library changes the filters.
            say_once = cache(say)
            warnings.showwarning = lambda message, *_, **__: say_once(f"Warning: {message}")
            sys.exit(run(sys.argv[1:] if arguments is None else arguments))
    finally:
        log.removeHandler(notices)
        gc.set_threshold(*thresholds)
