"""The options that commands share, including the GAME argument and how it is read."""

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Annotated, Any, overload

import typer

from codipas._common import checks
from codipas._common.labels import counted, distinct, join_with_and, number_text, shortened
from codipas.envs import MarkovGame
from codipas.games.cells import ROLES, seat_ranges
from codipas.games.game import state_law
from codipas.games.seats import AnyGame
from codipas.io.loading import read_with_options
from codipas.io.options import Options

from .output import OutputDirectory, say, show, width_of

# The panels of `--help`.
INPUT, OUTPUT, LONG_JOBS = "Reading the input", "Output", "Long jobs"


def make_option(
    help_text: str, *flags: str, metavar: str = "", panel: str | None = None, **settings: Any
) -> Any:
    """Make a Typer option. The empty `metavar` keeps Typer from showing a switch's type."""
    return typer.Option(*flags, help=help_text, metavar=metavar, rich_help_panel=panel, **settings)


input_option = partial(make_option, panel=INPUT)


def count_option(purpose: str, least: int = 1, panel: str | None = None) -> Any:
    """Make an option that accepts 1000000, 1_000_000 and 1e6."""

    def parse(text: str | int) -> int:
        for kind in (int, float):
            with suppress(ValueError):
                return checks.count("", kind(text), least)
        raise typer.BadParameter(f"it must be a whole number, {least} or more, not {text!r}")

    return make_option(purpose, metavar="N", panel=panel, parser=parse)


def validate_output_directory(out: Path | None) -> Path | None:
    """Reject a directory that cannot be written, before the command does any work."""
    if out is not None:
        nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise ValueError(f"--out needs a folder, but {str(nearest)!r} is not one")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise ValueError(f"--out: no permission to write in {str(nearest)!r}")
    return out


def out_option(purpose: str) -> Any:
    return make_option(purpose, metavar="DIR", panel=OUTPUT, callback=validate_output_directory)


@overload
def prepare_output(
    out: Path, overwrite: bool, file_names: Sequence[str], parameters: Mapping[str, Any]
) -> OutputDirectory: ...
@overload
def prepare_output(
    out: None, overwrite: bool, file_names: Sequence[str], parameters: Mapping[str, Any]
) -> None: ...
def prepare_output(
    out: Path | None, overwrite: bool, file_names: Sequence[str], parameters: Mapping[str, Any]
) -> OutputDirectory | None:
    """Raise `ValueError` if the files cannot be written without loss. Call it before the work.

    `parameters` has all the command's arguments. Any file that one of them names is an input.
    """
    if out is None:
        return None
    for name in ("checkpoint", "log"):
        if parameters.get(name) and out.resolve().is_relative_to(Path(parameters[name]).resolve()):
            raise ValueError(
                f"--{name} must be a file, but it is a directory of --out {str(out)!r}"
            )
    inputs = {identify_file(name): name for name in list_inputs(parameters)}
    for path in (out / name for name in file_names):
        if input_name := inputs.get(identify_file(str(path))):
            raise ValueError(
                f"--out must not overwrite an input, but {str(path)!r} is the input "
                f"{input_name!r}; choose another directory"
            )
        if path.exists() and not path.is_file():
            raise ValueError(f"--out cannot replace {str(path)!r}, which is not a regular file")
    output = OutputDirectory(out, overwrite, file_names)
    if not overwrite and (existing_names := output.list_existing_files()):
        raise ValueError(
            f"--out {str(out)!r} already has {join_with_and(existing_names)}; "
            "pass --overwrite, or choose another directory"
        )
    return output


def list_inputs(parameters: Mapping[str, Any]) -> set[str]:
    """List each part of an argument that may be a path.

    The forms are FILE, FILE!SHEET, and [NAME=][policy:]FILE[:OBJECT][,SETTING=FILE].
    """
    names = set()
    for value in parameters.values():
        for argument in map(str, value if isinstance(value, list | tuple) else [value]):
            names |= {argument, argument.partition("!")[0], *argument.split(",")}
    names |= {name.partition("=")[2].strip(" '\"") for name in names}
    names |= {name.removeprefix("policy:") for name in names}
    return names | {name.rpartition(":")[0] for name in names}


def identify_file(name: str) -> object:
    """Return a key that is equal for all paths to one file. "-" is standard input."""
    path = os.path.expanduser(name)  # noqa: PTH111
    with suppress(OSError):
        status = os.fstat(0) if name == "-" else Path(os.path.realpath(path)).stat()
        return status.st_dev, status.st_ino
    # A checkpoint or a call log may not exist yet.
    return os.path.normcase(os.path.realpath(path))


Overwrite = Annotated[
    bool, make_option("Replace this command's earlier files in --out.", "--overwrite", panel=OUTPUT)
]
Rounds = Annotated[int, count_option("Rounds in each run.")]
Runs = Annotated[int, count_option("Independent runs.")]
Seed = Annotated[
    int | None, count_option("Makes it repeatable. By default one is drawn and shown.", least=0)
]
Threads = Annotated[
    int | None, count_option("Threads to use. By default, one for each core.", panel=LONG_JOBS)
]
Scheduler = Annotated[
    str | None,
    make_option(
        "Send the work to the Dask scheduler at tcp://HOST:PORT.",
        metavar="ADDRESS",
        panel=LONG_JOBS,
    ),
]
Checkpoint = Annotated[
    Path | None,
    make_option("Save here as it goes; resume if it exists.", metavar="FILE", panel=LONG_JOBS),
]
AsJson = Annotated[bool, make_option("Print JSON in place of tables.", "--json", panel=OUTPUT)]
Sheet = Annotated[str | None, input_option("The workbook's sheet to read.", metavar="NAME")]
CellRange = Annotated[
    str | None, input_option("The cells to read, as in B5:F10.", "--range", metavar="CELLS")
]
DecimalMark = Annotated[
    str | None, input_option("The decimal mark: point or comma.", metavar="MARK")
]
Separator = Annotated[
    str | None,
    input_option("Between cells: comma, semicolon, tab, pipe, space or gap.", metavar="NAME"),
]
Drop = Annotated[
    list[str] | None, input_option("A row or column to leave out. May be repeated.", metavar="NAME")
]
Keep = Annotated[
    list[str] | None,
    input_option("One to read as it is, though it looks like a total or a note.", metavar="NAME"),
]
Column = Annotated[
    list[str] | None,
    input_option("The heading of the column for a role. May be repeated.", metavar="ROLE=HEADING"),
]
Dash = Annotated[float | None, input_option("The number that a dash stands for.", metavar="VALUE")]
Encoding = Annotated[str | None, input_option("The file's encoding, as in cp1251.", metavar="NAME")]


MOST_LABELS, COLUMNS = 5, 80
# `read_game` leaves its description of a bare matrix here, for `announce`.
matrix_reading = ContextVar("matrix_reading", default="")


GAME = typer.Argument(
    metavar="GAME", help="A built-in game, as in hosts,n=20; a file; or - for standard input."
)
NOISE = "uniform:HALF_WIDTH, normal:STD, bernoulli:LOW,HIGH or none."
OWN_TABLE = "The defender's own payoffs: a file, or a sheet or range of GAME."


def read_game(
    game: Annotated[str, GAME] = "intrusion",
    noise: Annotated[str | None, input_option(NOISE, metavar="LAW")] = None,
    defender_noise: Annotated[
        str | None,
        input_option("The defender's own noise; --noise is then the attacker's.", metavar="LAW"),
    ] = None,
    discount: Annotated[
        float | None, input_option("A Markov game's weight on the next round, 0 to 1.", metavar="D")
    ] = None,
    defender_payoffs: Annotated[str | None, input_option(OWN_TABLE, metavar="TABLE")] = None,
    defender_losses: Annotated[
        str | None,
        input_option("The same, for a table of what the defender loses.", metavar="TABLE"),
    ] = None,
    transpose: Annotated[
        bool, input_option("The rows are the defender's actions.", "--transpose")
    ] = False,
    costs: Annotated[
        bool,
        input_option("The numbers are the attacker's costs: the defender's payoffs.", "--costs"),
    ] = False,
    sheet: Sheet = None,
    cells: CellRange = None,
    drop: Drop = None,
    keep: Keep = None,
    column: Column = None,
    dash: Dash = None,
    diagonal: Annotated[
        float | None, input_option("The payoff for a blank diagonal.", metavar="VALUE")
    ] = None,
    header: Annotated[
        bool | None,
        input_option("Whether the table's first row is labels.", "--header/--no-header"),
    ] = None,
    labels: Annotated[
        bool | None,
        input_option("Whether the table's first column is labels.", "--labels/--no-labels"),
    ] = None,
    decimal: DecimalMark = None,
    separator: Separator = None,
    encoding: Encoding = None,
) -> AnyGame:
    """The parameters are those of `load_game`, which takes both sides' noise as a pair."""
    if defender_noise is not None and noise is None:
        raise ValueError("--defender-noise needs the attacker's too: pass --noise LAW, or none")
    laws = noise if defender_noise is None else (noise, defender_noise)
    given = header, labels, decimal, separator, sheet, encoding, cells, drop, keep
    options = Options(*given, parse_columns(column), diagonal, dash, discount)
    options.transpose, options.costs = transpose, costs
    loaded_game = read_with_options(game, laws, options, defender_payoffs, defender_losses)
    matrix_reading.set(describe_reading(loaded_game, options) if options.matrix_count else "")
    return loaded_game


def parse_columns(arguments: Sequence[str] | None) -> dict[str, str]:
    pairs = [argument.partition("=") for argument in arguments or ()]
    columns = {role.strip(): heading.strip() for role, _, heading in pairs}
    if "" in columns.values() or len(columns) < len(pairs):
        raise ValueError(f"--column must be ROLE=HEADING, once for each role, got {arguments}")
    return columns


def describe_reading(game: Any, options: Options) -> str:
    """Say whose rows and numbers a bare matrix was taken to hold, and what changes that."""
    step = -1 if options.transpose else 1
    row_role, column_role = ROLES[::step]
    actions = game.attacker_actions[0], game.defender_actions[0]
    row, column = (f'"{shortened(label, 24)}"' for label in actions[::step])
    goal, opposite = ("low", "high") if options.costs else ("high", "low")
    if options.matrix_count == 2:
        first_role = row_role if options.costs else "attacker"
        goal = "high" if options.transpose else goal
        numbers = f"The first payoff is the {first_role}'s, and each wants its own {goal}."
    elif game.constant is None:
        numbers = f"The attacker wants this table's numbers {goal}."
    else:
        numbers = f"The attacker wants the numbers {goal}, and the defender wants them {opposite}."
    transpose, costs = ("remove" if is_set else "add" for is_set in (step < 0, options.costs))
    return (
        f"The {row_role} picks a row, such as {row}, and the {column_role} a column, such as "
        f"{column}. {numbers} To swap who picks the rows, {transpose} --transpose. To swap high "
        f"and low, {costs} --costs."
    )


def announce(game: AnyGame, as_json: bool) -> None:
    """Show what was read. Call it once the other arguments are checked, and before the work."""
    sides: dict[str, Any] = {"Attacker": game.attacker_actions, "Defender": game.defender_actions}
    lines = list(filter(None, [matrix_reading.get(), outline(game)]))
    if isinstance(game, MarkovGame):
        lines.append(listed("States", game.states))
        for role, by_state in sides.items():
            sides[role] = dict.fromkeys(label for labels in by_state for label in labels)
    both = [listed(role, labels) for role, labels in sides.items()]
    for line in lines + ([" ".join(both)] if width_of([" ".join(both)]) <= COLUMNS else both):
        (say if as_json else show)(line)


def outline(game: AnyGame) -> str:
    size = "×".join(map(str, game.shape))
    own, other = (" to ".join(number_text(x, 6) for x in ends) for ends in seat_ranges(game))
    if isinstance(game, MarkovGame):
        if any(matrix.shape != game.shape for matrix in game.payoffs):
            size = f"up to {size}"
        size = f"{counted(game.n_states, 'state')} of {size}, discount {game.discount:.10g}"
    if game.constant is None:
        size, own = f"{size}, general-sum", f"{own} (attacker) and {other} (defender)"
    return f"Game {shortened(game.name, COLUMNS - 6)}: {size}, payoffs {own}, {state_law(game)}"


def listed(title: str, labels: Iterable[str]) -> str:
    """List the first few labels and the last, which is where a misread table shows."""
    few = list(labels)
    if len(few) > MOST_LABELS:
        few[MOST_LABELS - 2 : -1] = ["…"]
    for width in range(COLUMNS // 2, 0, -1):
        line = f"{title}: " + ", ".join(label or '""' for label in distinct(few, width)) + "."
        if width_of([line]) <= COLUMNS:
            break
    return line


def takes_game(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command, whose first parameter is a `Game`, the parameters of `read_game` instead."""
    argument, *shared = inspect.signature(read_game).parameters.values()
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def with_game(**given: Any) -> None:
        source, game = given[argument.name], None
        try:
            game = read_game(**{p.name: given.pop(p.name) for p in (argument, *shared)})
            command(game, **given)
        except MemoryError:
            if game is not None and given.get("runs", 1) > 1:
                raise ValueError("out of memory; lower --runs, or use a smaller game") from None
            raise ValueError(f"out of memory; the game {source} is too large") from None

    parameters = [argument, *own, *shared]
    with_game.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_game.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_game
