"""`codipas estimate`, with its report and its files."""

import csv
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from functools import partial
from itertools import compress, islice, zip_longest
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from codipas._common import spec
from codipas._common.atomic import atomic_write
from codipas._common.labels import cell_text, counted, number_format, number_text, shortened
from codipas._common.reports import ReportTable
from codipas.agents.adapters.loading import load_object
from codipas.analysis.estimation import Estimate, estimate_from_log, estimate_from_simulator
from codipas.analysis.estimation.statistics import ONLY_ONE_PAYOFF, ONLY_ONE_STATE
from codipas.analysis.plots.payoffs import figure_size, plot_payoffs
from codipas.cli import options
from codipas.cli.executors import workers
from codipas.cli.output import (
    WIDEST_LABEL,
    fitted,
    make_axes,
    output_results,
    save_picture,
    say,
    show,
    show_json,
    show_table,
)
from codipas.envs import save_game
from codipas.games.cells import ROLES
from codipas.io.tables.cells import CORNER

LOG, SIMULATOR = "From a log", "From a simulator"
ACTIONS = "as in low,high or 1,2,4; or file.py:NAME for a list in a file."
RANGE_HELP = "The least and the most that one round could pay the attacker."
log_option = partial(options.make_option, panel=LOG)
simulator_option = partial(options.make_option, panel=SIMULATOR)
# A longer list of actions, or a larger table of cells, is left to the files.
MOST_LISTED, MOST_UNPLAYED, WIDEST = 12, 3, 28
# A probability below this would print as 0.
LEAST_SHOWN = 0.0005
FILE_NAMES = "summary.txt", "summary.json", "means.csv", "counts.csv", "game.json", "means.png"
FIELDS = (
    *("name", "seed", "payoff_range", "symmetric", "rounds", "recommended"),
    *("value", "value_interval", "exploitability_bound"),
    *("attacker_actions", "attacker", "defender_actions", "defender"),
    *("cautious_attacker", "attacker_guarantee", "cautious_defender", "defender_guarantee"),
    *("means", "counts", "unplayed", "sample_next"),
)


def command(
    context: typer.Context,
    source: Annotated[
        str | None,
        typer.Argument(metavar="LOG", help="A CSV file, a workbook, or - for standard input."),
    ] = None,
    payoff_range: Annotated[str | None, options.make_option(RANGE_HELP, metavar="LOW,HIGH")] = None,
    seed: options.Seed = None,
    attacker: Annotated[
        str | None,
        log_option("Holds the attacker's action. By default, attacker.", metavar="COLUMN"),
    ] = None,
    defender: Annotated[
        str | None,
        log_option("Holds the defender's action. By default, defender.", metavar="COLUMN"),
    ] = None,
    payoff: Annotated[
        str | None, log_option("Holds the attacker's payoff. By default, payoff.", metavar="COLUMN")
    ] = None,
    count: Annotated[
        str | None,
        log_option("Holds each row's rounds; its payoff is their total.", metavar="COLUMN"),
    ] = None,
    means: Annotated[
        bool | None,
        log_option("With --count, a payoff is a mean, or a total.", "--means/--no-means"),
    ] = None,
    costs: Annotated[
        bool | None,
        log_option("The numbers and their range are the defender's.", "--costs/--no-costs"),
    ] = None,
    outcomes: Annotated[
        str | None,
        log_option("The payoff of each word, as in win=1,tie=0.5,loss=0.", metavar="WORD=X,…"),
    ] = None,
    wins: Annotated[str | None, log_option("Counts the attacker's wins.", metavar="COLUMN")] = None,
    losses: Annotated[
        str | None, log_option("Counts the attacker's losses.", metavar="COLUMN")
    ] = None,
    ties: Annotated[str | None, log_option("Counts the ties.", metavar="COLUMN")] = None,
    no_ties: Annotated[bool, log_option("Ignore a column of ties.", "--no-ties")] = False,
    winner: Annotated[
        str | None,
        log_option("Names who won, or says tie.", metavar="COLUMN"),
    ] = None,
    loser: Annotated[
        str | None,
        log_option("Names who lost, in place of --attacker and --defender.", metavar="COLUMN"),
    ] = None,
    where: Annotated[
        list[str] | None, log_option("Use only such rows. It may be repeated.", metavar="COLUMN=X")
    ] = None,
    skip: Annotated[
        list[str] | None, log_option("Outcomes that void a row, as in invalid.", metavar="WORD,…")
    ] = None,
    symmetric: Annotated[
        bool | None, log_option("The seat makes no difference.", "--symmetric/--no-symmetric")
    ] = None,
    both_sides: Annotated[
        bool | None,
        log_option("Each match is listed once from each side.", "--both-sides/--no-both-sides"),
    ] = None,
    drop: options.Drop = None,
    keep: options.Keep = None,
    dash: options.Dash = None,
    decimal: options.DecimalMark = None,
    separator: options.Separator = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    simulator: Annotated[
        str | None,
        simulator_option("A function of two actions and a generator.", metavar="FILE.py:NAME"),
    ] = None,
    attacker_actions: Annotated[
        str | None, simulator_option(f"The attacker's actions, {ACTIONS}", metavar="LIST")
    ] = None,
    defender_actions: Annotated[
        str | None, simulator_option("The defender's actions, likewise.", metavar="LIST")
    ] = None,
    budget: Annotated[
        int | None, options.count_option("The most rounds to play.", panel=SIMULATOR)
    ] = None,
    batched: Annotated[
        bool, simulator_option("It also takes a count n, and returns n payoffs.", "--batched")
    ] = False,
    target: Annotated[
        float | None,
        simulator_option("Stop once the exploitability bound is this low.", metavar="X"),
    ] = None,
    log: Annotated[
        Path | None,
        simulator_option("Append each result here; resume if it exists.", metavar="FILE"),
    ] = None,
    processes: Annotated[
        int | None, options.count_option("Call it in so many processes.", panel=options.LONG_JOBS)
    ] = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        Path | None, options.out_option("Write the summary, the tables, the game and a picture.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
    defender_payoff: Annotated[str | None, typer.Option(hidden=True)] = None,
    state: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Find strategies from a log of rounds or a simulator, and how far to trust them.

    Example:
        codipas estimate drills.csv --payoff result --outcomes breach=1,held=0

        codipas estimate --simulator duel.py:match --payoff-range 0,1 --budget 10000 \
--attacker-actions 1,2,4 --defender-actions 1,2,4
    """
    if defender_payoff is not None or state is not None:
        raise ValueError(ONLY_ONE_PAYOFF if state is None else ONLY_ONE_STATE)
    if (source is None) == (simulator is None):
        raise ValueError(
            "give a log, or else --simulator FILE.py:NAME, whose own log is --log FILE"
        )
    given = {
        name: value
        for name, value in context.params.items()
        if getattr(context.get_parameter_source(name), "name", None) != "DEFAULT"
    }
    log_options = select_options(context, given, LOG, options.INPUT)
    if source is None and log_options:
        raise ValueError(f"{as_flag(log_options[0])} applies only to a log")
    if simulator is None and (
        names := select_options(context, given, SIMULATOR, options.LONG_JOBS)
    ):
        raise ValueError(f"{as_flag(names[0])} applies only to --simulator")
    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    ends = None if payoff_range is None else parse_range(payoff_range)
    if simulator is None:
        reading = {name: given[name] for name in log_options}
        reading["where"] = parse_where(where or [])
        reading["skip"] = [word for words in skip or [] for word in spec.split(words)]
        if reading.pop("no_ties", False) and reading.setdefault("ties", False) is not False:
            raise ValueError(f"--no-ties cannot be combined with --ties {ties}")
        found = estimate_from_log(source, payoff_range=ends, seed=seed, **reading)
    else:
        found = simulated(given, ends)
    unit = "round" if simulator is None or batched else "call"
    show_report = partial(show_estimate, found, unit, from_log=simulator is None, costs=bool(costs))
    output_results(
        as_json,
        output,
        build_document=partial(as_dict, found),
        show_report=show_report,
        write_files=partial(write, found, show_report),
    )


def select_options(context: typer.Context, given: dict[str, Any], *panels: str) -> list[str]:
    """List the names in `given` of the options that the help shows in one of `panels`."""
    return [
        parameter.name
        for parameter in context.command.params
        if parameter.name in given and getattr(parameter, "rich_help_panel", None) in panels
    ]


def as_flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"--payoff-range needs two numbers, as in 0,1, not {text!r}") from None
    return low, high


def parse_where(conditions: list[str]) -> dict[str, list[str]]:
    """Gather each column's values. A row may have any of those that its column is given."""
    values: dict[str, list[str]] = {}
    for condition in conditions:
        column, sign, value = condition.partition("=")
        if not sign:
            raise ValueError(f"--where needs COLUMN=VALUE, as in model=large, not {condition!r}")
        if column.endswith(("!", "<", ">")):
            raise ValueError(
                f"--where only tests for equality, so it cannot take {condition!r}; "
                "repeat it for each value to keep"
            )
        values.setdefault(column.strip(), []).append(value)
    return values


def parse_actions(text: str) -> Any:
    """Return the list that is named, or the one that is written out, with numbers as numbers."""
    source, _, name = text.rpartition(":")
    if source.endswith(".py") or (name.isidentifier() and source and "," not in source):
        return load_object(text)
    return list(map(spec.parse_value, spec.split(text)))


def simulated(given: dict[str, Any], ends: Any) -> Estimate:
    needed = "attacker_actions", "defender_actions", "payoff_range", "budget"
    if lacking := [as_flag(name) for name in needed if name not in given]:
        raise ValueError(f"--simulator also needs {', '.join(lacking)}")
    if ":" not in given["simulator"]:
        raise ValueError(f"--simulator must have the form FILE.py:NAME, not {given['simulator']!r}")
    simulator = load_object(given["simulator"])
    actions = (parse_actions(given[name]) for name in needed[:2])
    settings = {
        name: given[name]
        for name in ("budget", "batched", "target", "log", "seed")
        if name in given
    }
    with workers(given.get("processes"), given.get("scheduler")) as executor:
        return estimate_from_simulator(
            simulator, *actions, payoff_range=ends, executor=executor, **settings
        )


def as_dict(found: Estimate) -> dict[str, Any]:
    return {name: getattr(found, name) for name in FIELDS}


def show_estimate(found: Estimate, unit: str, from_log: bool, costs: bool) -> None:
    low, high = (number_text(end, 6) for end in found.payoff_range)
    size = f"{len(found.attacker)}×{len(found.defender)}"
    if found.symmetric:
        size += ", symmetric"
    show(f"Game {shortened(found.name, WIDEST_LABEL)}: {size}, payoffs {low} to {high}")
    show(f"{counted(found.rounds, unit)}, seed {found.seed}")
    if costs:
        show("Payoffs are the attacker's, which are the negatives of the log's numbers.")
    for side in [0] if found.symmetric else [1, 0]:
        show()
        show_guarantee(found, side)
        show()
        show_mixes(found, side)
    show()
    words = '"Earns" is' if found.symmetric else '"Concedes" and "earns" are'
    mix = "best guess" if found.recommended else "cautious mix"
    show(f"{words} the attacker's mean payoff when the other side plays its {mix}.")
    show()
    show_value(found)
    show()
    show_cells(found)
    if found.sample_next:
        show()
        show_pairs(found, "Most worth sampling next:", found.sample_next)
    if from_log:
        show()
        show("Rows are taken to be independent. If they are not, the figures may be too sure.")


def show_guarantee(found: Estimate, side: int) -> None:
    role, other, form = ROLES[side], ROLES[1 - side], number_format(found.payoff_range)
    subject = "The cautious mix" if found.symmetric else f"The {role}'s cautious mix"
    guarantee = format(getattr(found, f"{role}_guarantee"), form)
    worst = found.payoff_range[side]
    if guarantee != format(worst, form):
        promise = "holds the attacker to at most" if side else "earns at least"
        show(f"{subject} {promise} {guarantee} (95% confidence).")
        return
    is_unanswered = np.all(np.isnan(found.means) | (found.means == worst), axis=side)
    replies = [getattr(found, f"{other}_actions")[at] for at in np.flatnonzero(is_unanswered)]
    cause = (
        f"nothing has been seen to work against {listed(replies)}" if replies else "too few rounds"
    )
    show(f"{subject} has no guarantee: {cause}.")


def show_mixes(found: Estimate, side: int) -> None:
    """Show a side's mixes, and each action's payoff against the other side's mix."""
    role, other, form = ROLES[side], ROLES[1 - side], number_format(found.payoff_range)
    mixes = {"cautious mix": getattr(found, f"cautious_{role}")}
    opposing = getattr(found, f"cautious_{other}")
    if found.recommended:
        mixes["best guess"], opposing = getattr(found, role), getattr(found, other)
    means, rounds = found.means.T if side else found.means, found.counts.sum(1 - side)
    payoffs = np.nan_to_num(means, nan=sum(found.payoff_range) / 2) @ opposing
    marks = np.where(np.isnan(means) @ opposing >= LEAST_SHOWN, "?", "")
    shown = [f"{mark}{payoff:{form}}" for mark, payoff in zip(marks, payoffs, strict=True)]
    actions = getattr(found, f"{role}_actions")
    is_used = np.max(list(mixes.values()), axis=0) >= LEAST_SHOWN
    columns = {
        "either side" if found.symmetric else role: actions,
        **{name: map("{:.3f}".format, mix) for name, mix in mixes.items()},
        "concedes" if side else "earns": shown,
        "rounds": map("{:,}".format, rounds),
    }
    table = ReportTable.of_columns(columns)
    show_table(ReportTable(table.headings, compress(table.rows, is_used)))
    best_first = np.argsort(payoffs if side else -payoffs, kind="stable")
    if unused := [at for at in best_first if not is_used[at]]:
        notes = [f" ({shown[at]})" for at in unused]
        show(f"Not used: {listed([actions[at] for at in unused], notes)}.")


def listed(labels: list[str], notes: Sequence[str] = ()) -> str:
    """Join the first few labels, each with its note, and count the rest."""
    pairs = zip_longest(fitted(labels, WIDEST), notes, fillvalue="")
    text = ", ".join(name + note for name, note in islice(pairs, MOST_LISTED))
    return text if len(labels) <= MOST_LISTED else f"{text} and {len(labels) - MOST_LISTED:,} more"


def show_value(found: Estimate) -> None:
    if not found.recommended:
        show(
            "There is no best guess at the optimal mixes: the bound on their exploitability is "
            "the whole payoff range, which holds for any strategy."
        )
        return
    form, (low, high) = number_format(found.payoff_range), found.value_interval
    if found.symmetric:
        value = f"{found.value:{form}} by symmetry; the best guess earns at least {low:{form}}"
    else:
        value = f"{found.value:{form}}, between {low:{form}} and {high:{form}}"
    show(f"Value {value} (95% confidence).")
    show(
        f"Exploitability at most {found.exploitability_bound:{form}} (95% confidence): best "
        "replies to the two best guesses would gain no more than that in all."
    )


def show_cells(found: Estimate) -> None:
    """Show each cell's mean and rounds, and say which cells are guesses."""
    counts, form = found.counts, number_format(found.payoff_range)

    def cell(i: int, j: int) -> str:
        mean = "?" if np.isnan(found.means[i, j]) else format(found.means[i, j], form)
        return f"{mean} " + f"({counts[i, j]:,})".rjust(len(f"({counts[:, j].max():,})"))

    if is_small := max(counts.shape) <= MOST_LISTED:
        rows = (
            [action, *(cell(i, j) for j in range(counts.shape[1]))]
            for i, action in enumerate(found.attacker_actions)
        )
        show_table(ReportTable(["mean (rounds)", *found.defender_actions], rows))
    else:
        played = counts[counts > 0]
        show(
            f"Rounds in a played cell: {played.min():,} to {played.max():,}, with a median of "
            f"{np.median(played):,.0f}. --out and --json give each cell's mean and rounds."
        )
    if never := found.unplayed:
        size = f"{counts.size:,} cells"
        if found.symmetric:
            size = f"{len(counts) * (len(counts) - 1) // 2:,} pairs"
        show()
        show(
            f"Never played: {len(never):,} of {size}. Their payoffs are guesses, and ? marks what "
            "rests on one. The cautious mixes take them at their worst, and the other figures at "
            f"{sum(found.payoff_range) / 2:{form}}."
        )
        if not is_small:
            show_pairs(found, "They include:", never[:MOST_UNPLAYED])


def show_pairs(found: Estimate, title: str, pairs: list[tuple[str, str]]) -> None:
    rows, columns = found.attacker_actions, found.defender_actions
    short_rows, short_columns = fitted(rows, WIDEST), fitted(columns, WIDEST)
    show(title)
    for row, column in pairs:
        i, j = rows.index(row), columns.index(column)
        line = f"  {short_rows[i]} against {short_columns[j]}"
        show(f"{line} (has {found.counts[i, j]:,})" if found.counts[i, j] else line)


def write(found: Estimate, show_report: Callable[[], None], out: Path) -> None:
    """The picture comes last, so that a fault in drawing it costs nothing else."""
    with atomic_write(out / "summary.txt", text=True) as file, redirect_stdout(file):
        show_report()
    with atomic_write(out / "summary.json", text=True) as file, redirect_stdout(file):
        show_json(as_dict(found))
    write_table(found, np.where(np.isnan(found.means), None, found.means), out / "means.csv")  # type: ignore[call-overload]
    write_table(found, found.counts, out / "counts.csv")
    if found.unplayed:
        say("There is no game.json, since some cells were never played; fill them in means.csv.")
    else:
        save_game(found.game, out / "game.json")
    save_picture(out / "means.png", lambda: plot_payoffs(found, ax=make_axes(figure_size(found))))


def write_table(found: Estimate, cells: np.ndarray, path: Path) -> None:
    """Write cells for `load_game`, with labels in quotes so that "#1" starts no comment."""
    with atomic_write(path, text=True) as file:
        # The mark tells Excel that it is UTF-8.
        file.write("\ufeff")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow([CORNER, *map(cell_text, found.defender_actions)])
        for action, row in zip(found.attacker_actions, cells.tolist(), strict=True):
            writer.writerow([cell_text(action), *row])
