"""The commands' output: plain text for the terminal, and the files of `--out`.

Results go to standard output, and everything else to standard error. A figure that fails, or a file
that is in use, does not prevent the other files from being written.
"""

import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from codipas._common.atomic import FileInUseError, atomic_write, files_in_use
from codipas._common.labels import distinct, join_with_and, printable
from codipas._common.reports import ReportTable, json_text, shown_text

NARROWEST_LABEL, WIDEST_LABEL, WIDEST_HEADING = 16, 40, 24
# The space between columns is the first of these with which all fit in one table.
GAPS = 3, 2


def terminal_width() -> int:
    return max(shutil.get_terminal_size().columns, 40)


def visible(text: str) -> str:
    """Spell out control characters, and whatever standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def width_of(cells: Iterable[str]) -> int:
    """Measure the widest in columns of the terminal. A Chinese character takes two."""
    return max((cell_len(visible(cell)) for cell in cells), default=0)


def wrap_text(text: str, lead: str = "") -> str:
    """Wrap `text` to the terminal's width. `lead` starts the first line, and sets the indent."""
    lines = Text(visible(text)).wrap(Console(), terminal_width() - len(lead))
    return lead + f"\n{' ' * len(lead)}".join(line.plain.rstrip() for line in lines)


def say(message: str) -> None:
    """Write a notice. A log or a pipe gets it on one line, whatever its length."""
    text = wrap_text(message) if sys.stderr.isatty() else printable(message)
    print(text, file=sys.stderr, flush=True)


class Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def show(line: str = "", *, lead: str = "") -> None:
    print(wrap_text(line, lead), flush=True)


def show_json(value: dict[str, Any]) -> None:
    print(json_text(value), flush=True)


def show_table(table: ReportTable, *, group: int = 1, narrowest: int = NARROWEST_LABEL) -> None:
    """Print a table under its caption, with labels set left and figures set right.

    To fit the terminal, labels are shortened as far as `narrowest`, but kept distinct. A figure is
    never cut: columns that still do not fit go in a further table, `group` at a time.
    """
    if table.caption:
        show(table.caption)
    n_labels = table.label_columns
    headings = [*table.headings[:n_labels], *fitted(table.headings[n_labels:], WIDEST_HEADING)]
    columns = list(zip(headings, *(map(shown_text, row) for row in table.rows), strict=True))
    labels, figures = columns[:n_labels], columns[n_labels:]
    groups = [figures[first : first + group] for first in range(0, len(figures), group)]

    # Choose the gap, and shorten the labels: to leave room for all the groups, or for any one.
    widths = [width_of(column) for column in labels]
    least = sum(min(w, narrowest) for w in widths) + sum(map(width_of, figures))
    fitting = [gap for gap in GAPS if least + gap * (len(columns) - 1) <= terminal_width()]
    gap = (fitting or GAPS)[0]
    needs = [sum(gap + width_of(column) for column in part) for part in groups]
    width = terminal_width() - gap * (n_labels - 1)
    if fitting:
        widths = narrowed(widths, width - sum(needs))
    else:
        widths = [min(w, max(narrowest, WIDEST_HEADING)) for w in widths]
        widths = narrowed(widths, width - max(needs, default=0))
    short = [fitted(column, room) for column, room in zip(labels, widths, strict=True)]

    # Start a further table, with the labels again, whenever a group does not fit.
    room = left = width - sum(map(width_of, short))
    tables: list[list[Sequence[str]]] = [[*short]]
    for part, need in zip(groups, needs, strict=True):
        if need > left and left < room:
            tables.append([*short])
            left = room
        tables[-1] += part
        left -= need
    print("\n\n".join(aligned(part, n_labels, gap) for part in tables), flush=True)


def narrowed(widths: list[int], room: int) -> list[int]:
    """Narrow the widest columns until all fit in `room`."""
    limits = range(min(max(widths, default=0), room), 5, -1)
    limit = next((most for most in limits if sum(min(w, most) for w in widths) <= room), 5)
    return [min(width, limit) for width in widths]


def fitted(labels: Sequence[str], room: int) -> list[str]:
    """Shorten labels to `room` columns of the terminal, so that labels that differ still differ."""
    labels = [visible(text) for text in labels]
    length = room
    while width_of(short := distinct(labels, length)) > room and length > 2:
        length -= 1
    return short


def aligned(columns: Sequence[Sequence[str]], n_labels: int, gap: int) -> str:
    def padded(place: int, column: Sequence[str]) -> Iterator[str]:
        width = width_of(column)
        for cell in map(visible, column):
            space = " " * (width - cell_len(cell))
            yield cell + space if place < n_labels else space + cell

    cells = (padded(place, column) for place, column in enumerate(columns))
    heading, *lines = map((" " * gap).join, zip(*cells, strict=True))
    rule = ("─" if visible("─") == "─" else "-") * cell_len(heading)
    return "\n".join(line.rstrip() for line in (heading, rule, *lines))


@contextmanager
def trying_every_file() -> Iterator[None]:
    """Raise for the files in use only at the end, or the rest would be left from an earlier run."""
    errors: list[FileInUseError] = []
    token = files_in_use.set(errors)
    try:
        yield
    finally:
        files_in_use.reset(token)
    if errors:
        lines = (f"{error.filename}: {error.strerror}. {error.__notes__[0]}" for error in errors)
        raise OSError("\n".join(lines))


def load_matplotlib() -> None:
    """Files need no backend, so one that is missing, as a notebook's may be, is passed over."""
    backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        with suppress(ValueError):
            matplotlib.rcParams["backend"] = backend


def make_axes(figure_size: tuple[float, float]) -> Any:
    """Make axes in a figure that pyplot does not manage, and so needs no display."""
    from codipas.analysis.plots import style

    return style.blank_figure(*figure_size).add_subplot()


def save_picture(path: Path, draw: Callable[[], Any]) -> None:
    """Save the figure or axes that `draw` returns."""
    try:
        load_matplotlib()
        from codipas.analysis.plots import save_figure

        save_figure(draw(), path)
    except Exception as error:
        say(f"Warning: {path.name} was not drawn. {type(error).__name__}: {error}")


def say_written(names: Sequence[str], out: Path) -> None:
    in_use = {Path(error.filename).name for error in files_in_use.get() or ()}
    if written := [name for name in names if name not in in_use]:
        say(f"Wrote {join_with_and(written)} in {out}")


@dataclass(frozen=True)
class OutputDirectory:
    """Existing output is replaced only after all the new files are written.

    Attributes:
        path, overwrite: The values of `--out` and `--overwrite`.
        file_names: Every file that the command can write, whatever its options.
    """

    path: Path
    overwrite: bool
    file_names: Sequence[str]

    def list_existing_files(self) -> list[str]:
        return [name for name in self.file_names if os.path.lexists(self.path / name)]

    @cached_property
    def destination(self) -> Path:
        """Where new files are written: `path`, or a staging subdirectory if `path` has output."""
        if not self.list_existing_files():
            return self.path
        return self.path / Path(tempfile.mkdtemp(prefix="new-", dir=self.path)).name

    @contextmanager
    def open_destination(self) -> Iterator[Path]:
        """Yield `destination`, and commit the staged files if the block raises no exception."""
        with trying_every_file():
            try:
                yield self.destination
                if self.destination != self.path:
                    self.commit_staged_files()
            finally:
                if self.destination != self.path:
                    self.remove_staging_directory()
            say_written(self.list_existing_files(), self.path)

    def commit_staged_files(self) -> None:
        """Replace the existing output with the staged files, and remove the stale files."""
        if not self.overwrite:
            raise ValueError(
                f"--out {str(self.path)!r} received another process's output while this command "
                "ran, and --overwrite was not passed"
            )
        staged_names = [name for name in self.file_names if (self.destination / name).exists()]
        for name in staged_names:
            staged_path = self.destination / name
            private = staged_path.stat().st_mode & 0o077 == 0
            with (
                staged_path.open("rb") as source,
                atomic_write(self.path / name, private=private) as target,
            ):
                shutil.copyfileobj(source, target)
            staged_path.unlink()
        for name in set(self.file_names).difference(staged_names):
            (self.path / name).unlink(missing_ok=True)

    def remove_staging_directory(self) -> None:
        try:
            self.destination.rmdir()
        except OSError:
            say(f"New files that are not in {self.path} are kept in {self.destination}")


def output_results(
    as_json: bool,
    output: OutputDirectory | None,
    *,
    build_document: Callable[[], dict[str, Any]],
    show_report: Callable[[], None],
    write_files: Callable[[Path], None],
) -> None:
    """Print JSON or the report, then write the files of `--out`, even if printing failed."""
    try:
        if as_json:
            show_json(build_document())
        else:
            show_report()
    finally:
        if output is not None:
            with output.open_destination() as directory:
                write_files(directory)
