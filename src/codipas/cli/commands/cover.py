"""`codipas cover`, with its report and its files."""

import ctypes
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.atomic import atomic_write
from codipas._common.checks import Array
from codipas._common.labels import counted, number_text
from codipas._common.reports import ReportTable
from codipas.analysis import CoveragePlan, SecurityGame
from codipas.analysis.plots.coverage import figure_size, plot_coverage
from codipas.analysis.security.plan import printed_plans, validate_days, without_ties
from codipas.cli import options
from codipas.cli.options import listed
from codipas.cli.output import make_axes, output_results, save_picture, say, show, show_table
from codipas.io.loading import second_source
from codipas.io.options import Options
from codipas.solvers.equilibrium import percent
from codipas.solvers.programme import TIME_LIMIT

FILE = typer.Argument(
    metavar="FILE",
    help="A table with the columns target and value, or - for standard input. In place of value: "
    "attacker covered, attacker uncovered, defender covered and defender uncovered. Optional: "
    "detection, min coverage, type and prior.",
)
FILE_NAMES = ("coverage.csv", "schedule.csv", "coverage.png")
MARGIN = (
    "The attacker may strike any target that pays it less than this below its best. "
    "The default is 5% of its payoff range."
)
RATIONALITY = "Or it strikes with chances proportional to exp(R × its payoff)."
COVERAGE = "Score the coverage in use: a table of target and coverage."
SEED = "Makes the schedule repeatable, and so predictable. Give none for real use."
LIMIT = "The time limit for all searches together."
# The terminal lists this many targets that are guarded, and this many that never are.
MOST_ROWS, MOST_NAMES = 500, 20


def command(
    context: typer.Context,
    file: Annotated[str, FILE],
    guards: Annotated[int, options.count_option("How many targets can be covered at once.", 0)],
    schedule: Annotated[
        int | None, options.count_option("Draw the targets to guard on this many days.")
    ] = None,
    margin: Annotated[float | None, typer.Option(metavar="M", help=MARGIN)] = None,
    rationality: Annotated[float | None, typer.Option(metavar="R", help=RATIONALITY)] = None,
    coverage: Annotated[str | None, typer.Option(metavar="FILE", help=COVERAGE)] = None,
    seed: Annotated[int | None, options.count_option(SEED, 0)] = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help=LIMIT)] = TIME_LIMIT,
    as_json: options.AsJson = False,
    out: Annotated[
        Path | None, options.out_option("Write coverage.csv, schedule.csv and coverage.png here.")
    ] = None,
    overwrite: options.Overwrite = False,
    sheet: options.Sheet = None,
    cells: options.CellRange = None,
    drop: options.Drop = None,
    keep: options.Keep = None,
    column: options.Column = None,
    dash: options.Dash = None,
    decimal: options.DecimalMark = None,
    separator: options.Separator = None,
    encoding: options.Encoding = None,
) -> None:
    """Spread several guards over many targets, and draw a schedule.

    Example:
      codipas cover targets.csv --guards 6 --schedule 7 --out week
    """
    if seed is not None and schedule is None:
        raise ValueError("--seed is for a schedule; pass --schedule DAYS too")
    checks.positive("--time-limit", time_limit)
    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    how: Any = {"sheet": sheet, "range": cells, "drop": drop, "keep": keep}
    how |= {"decimal": decimal, "separator": separator, "encoding": encoding, "dash": dash}
    columns = options.parse_columns(column)
    is_shared = coverage is None or Path(coverage) == Path(file)
    own_columns = {role: name for role, name in columns.items() if is_shared or role != "coverage"}
    game = SecurityGame.load(file, guards, columns=own_columns, **how)
    margin, rationality = game.behaviour(margin, rationality)
    if schedule is not None:
        validate_days("--schedule", schedule, game)
    in_use = None
    if coverage is not None:
        in_use = coverage_in_use(game, coverage, file, Options(columns=columns, **how))
    tell = say if as_json else show
    tell(f"{game.outline()}.")
    tell(listed("Targets", game.targets))
    if len(game.types) > 1:
        tell(listed("Types", game.types))

    with solver_silenced():
        plans = printed_plans(game, margin, rationality, time_limit)
    plan, exact = plans[guards]
    days = None if schedule is None else plan.schedule(schedule, seed)
    if seed is not None:
        say("Warning: whoever knows or guesses the seed knows this schedule.")
    answer = CoverAnswer(plan, exact, margin, rationality, plans, in_use, days)
    output_results(
        as_json,
        output,
        build_document=partial(document, answer),
        show_report=partial(report, answer),
        write_files=partial(write, answer),
    )


def coverage_in_use(game: SecurityGame, file: str, targets_file: str, reading: Options) -> Array:
    """Read `--coverage` with the `reading` options. A sheet or a range is for one file only."""
    from codipas.analysis.security.tables import read_coverage

    source: object = file
    if Path(file) != Path(targets_file):
        source, reading = second_source(file, targets_file, reading, "--coverage")
    reading.is_second = True
    coverage = read_coverage(source, reading, game.targets, game.guards)
    try:
        return game.checked_coverage(coverage)
    except ValueError as error:
        raise ValueError(f"{file}: {error}; correct it, or raise --guards") from None


@contextmanager
def solver_silenced() -> Iterator[None]:
    """HiGHS at times prints a line of its own on standard output, where it would spoil the JSON."""
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        with suppress(OSError, TypeError):  # Windows has no C library by this name.
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)


@dataclass(frozen=True)
class CoverAnswer:
    """Every figure counts on no tie going the defender's way, but for those of `exact`.

    Attributes:
        plan, exact: The plan as it is printed, and before rounding.
        plans: Those two for this number of guards, one fewer and one more.
        days: The schedule, [day, target].
    """

    plan: CoveragePlan
    exact: CoveragePlan
    margin: float
    rationality: float | None
    plans: dict[int, tuple[CoveragePlan, CoveragePlan]]
    in_use: Array | None
    days: NDArray[np.bool_] | None

    def worth(self, coverage: Array) -> float:
        margin = without_ties(self.margin, self.rationality)
        return self.plan.game.worth(coverage, margin, self.rationality)

    def value_with(self, guards: int) -> float:
        value = self.plans[guards][0].value
        # A further guard can stay idle, so it never costs anything, whatever the rounding.
        return max(value, self.plan.value) if guards > self.plan.game.guards else value

    def guarded(self) -> list[list[str]]:
        """Name the targets that are guarded on each day."""
        days = () if self.days is None else self.days
        return [[self.plan.game.targets[i] for i in np.flatnonzero(day)] for day in days]

    def list_attacks(self) -> list[dict[str, Any]]:
        """Return each type's prior, most likely target, and attack probabilities [target]."""
        game, margin = self.plan.game, without_ties(self.margin, self.rationality)
        attacks = (x.attack(self.plan.coverage, margin, self.rationality) for x in game.attackers)
        return [
            {"type": name, "prior": x.prior, "target": game.targets[row.argmax()], "attack": row}
            for name, x, row in zip(game.types, game.attackers, attacks, strict=True)
        ]


def list_violations(game: SecurityGame, coverage: Array) -> list[str]:
    """Name the targets whose `coverage` is below `min_coverage` by more than rounding."""
    return [game.targets[i] for i in np.flatnonzero(coverage < game.min_coverage - 1e-9)]


def document(answer: CoverAnswer) -> dict[str, Any]:
    """Gather what --json prints."""
    plan, game = answer.plan, answer.plan.game
    rows = [(n, answer.value_with(n), answer.plans[n][1].upper_bound) for n in sorted(answer.plans)]
    keys: dict[str, Any] = {
        "targets": game.targets,
        "guards": game.guards,
        "min_coverage": game.min_coverage,
        "margin": answer.margin,
        "rationality": answer.rationality,
        "coverage": plan.coverage,
        "value": plan.value,
        "worst_tie": plan.worst_tie,
        "upper_bound": plan.upper_bound,
        "attack": plan.attack,
        "by_type": answer.list_attacks(),
        "even_spread": answer.worth(game.even_spread()),
        "by_guards": ReportTable(["guards", "value", "upper_bound"], rows),
    }
    if answer.in_use is not None:
        keys["in_use"] = {
            "coverage": answer.in_use,
            "value": answer.worth(answer.in_use),
            "below_min_coverage": list_violations(game, answer.in_use),
        }
    return keys | {"schedule": answer.guarded()}


def report(answer: CoverAnswer) -> None:
    plan, game = answer.plan, answer.plan.game
    even = number_text(answer.worth(game.even_spread()))
    show()
    show(
        f"Guard the targets at random, with the chances below. That earns the defender "
        f"{number_text(plan.value)} in an attack, on average; an even spread would earn {even}."
    )
    show()
    show_coverage(answer)
    show()
    if len(game.types) > 1:
        show_table(tabulate_attacks(answer))
        show()
    for remark in remarks(answer):
        show(remark)
    show()
    show_table(comparisons(answer))
    for guards, (_, exact) in answer.plans.items():
        if guards != game.guards and exact.upper_bound > exact.value:
            show(
                f"The plan with {counted(guards, 'guard')} is not proved best: one may earn up to "
                f"{number_text(exact.upper_bound)}."
            )
    if answer.in_use is not None and (violations := list_violations(game, answer.in_use)):
        show(f"The coverage in use is below the minimum at: {format_names(violations, game)}")
    if answer.in_use is not None and (answer.in_use % 1).any():
        show(
            "The coverage in use is scored as if each day were drawn at random. A fixed rota, "
            "which the attacker can learn, may earn far less."
        )
    if answer.days is not None:
        show()
        show("Schedule. Keep it secret, and draw a new one when it runs out.")
        separator = choose_separator(game.targets)
        for day, names in enumerate(answer.guarded(), 1):
            lead = f"Day {day:<{len(str(len(answer.days)))}}  "
            show(separator.join(names) or "(none)", lead=lead)


def choose_separator(names: Sequence[str]) -> str:
    return "; " if any("," in name for name in names) else ", "


def format_names(names: list[str], game: SecurityGame) -> str:
    """Join the first `MOST_NAMES` target names, and count the rest."""
    if len(names) > MOST_NAMES:
        names = [*names[:MOST_NAMES], f"and {len(names) - MOST_NAMES:,} more"]
    return choose_separator(game.targets).join(names)


def show_coverage(answer: CoverAnswer) -> None:
    plan, in_use = answer.plan, answer.in_use
    order = np.argsort(-plan.coverage, kind="stable")
    is_listed = (plan.coverage > 0) | (plan.attack >= 0.005)
    if in_use is not None:
        is_listed |= in_use > 0
    listed, idle = order[is_listed[order]], order[~is_listed[order]]
    rows = listed[:MOST_ROWS]
    columns: dict[str, Any] = {"target": [plan.game.targets[i] for i in rows]}
    columns["coverage"] = plan.percentages(rows)
    if plan.game.min_coverage.any():
        columns["minimum"] = [percent(x, 3) if x else None for x in plan.game.min_coverage[rows]]
    if in_use is not None:
        columns["in use"] = [f"{in_use[i]:.1%}" for i in rows]
    columns["expected attacks"] = [percent(x) if x else None for x in plan.attack[rows]]
    show_table(ReportTable.of_columns(columns))
    if len(listed) > MOST_ROWS:
        show(f"And {counted(len(listed) - MOST_ROWS, 'more target')}; --out or --json gives all.")
    if len(idle):
        show(format_names([plan.game.targets[i] for i in idle], plan.game), lead="Never guarded: ")


def tabulate_attacks(answer: CoverAnswer) -> ReportTable:
    rows = [
        (row["type"], percent(row["prior"]), row["target"], percent(row["attack"].max()))
        for row in answer.list_attacks()
    ]
    return ReportTable(["type", "prior", "most likely target", "probability"], rows)


def remarks(answer: CoverAnswer) -> list[str]:
    """Say what the value counts on, and where the plan is not what one would expect."""
    plan, exact, game = answer.plan, answer.exact, answer.plan.game
    if answer.rationality is not None:
        found = [
            f"This counts on an attacker of rationality {answer.rationality:g}. Against one who "
            f"always picks its best target, the plan earns {number_text(plan.worst_tie)}."
        ]
    else:
        worst = sum(one.prior * one.defender_payoffs(plan.coverage).min() for one in game.attackers)
        found = [
            f"The margin is {answer.margin:g}: the value holds at the attacker's best target, and "
            f"at any that pays it less than {answer.margin:g} below that. An attacker who strikes "
            f"wherever it hurts most would leave the defender {number_text(worst)}."
        ]
    if (idle := game.guards - plan.coverage.sum()) > 1e-6:
        why = "More cover would not help, or would drive the attacker to a costlier target."
        found.append(f"On an average day {idle:,.4g} of the guards stay idle. {why}")
    if exact.upper_bound > exact.value:
        found.append(
            f"The plan is not proved best, but none earns over {number_text(exact.upper_bound)}."
        )
    elif exact.value - plan.value > 0.02 * abs(plan.value):
        found.append(
            f"Exact chances could earn {number_text(exact.value)}, but only if ties or near ties "
            "went the defender's way."
        )
    return found


def comparisons(answer: CoverAnswer) -> ReportTable:
    plan, guards = answer.plan, answer.plan.game.guards
    values = {"an even spread": answer.worth(plan.game.even_spread())}
    if answer.in_use is not None:
        busy = number_text(answer.in_use.sum())
        busy += " guard" if busy == "1" else " guards"
        values[f"the coverage in use ({busy})"] = answer.worth(answer.in_use)
    for count, name in ((guards - 1, "one guard fewer"), (guards + 1, "one guard more")):
        if count in answer.plans:
            values[name] = answer.value_with(count)
    rows: list[Any] = [("this plan", plan.value, None)]
    rows += [(name, value, signed(value - plan.value)) for name, value in values.items()]
    return ReportTable(["with", "the defender earns", "change"], rows)


def signed(change: float) -> str:
    return f"+{number_text(change)}" if change > 0 else number_text(change)


def write(answer: CoverAnswer, out: Path) -> None:
    plan, targets = answer.plan, answer.plan.game.targets
    coverage = ReportTable.of_columns({"target": targets, "coverage": plan.coverage})
    coverage.write_csv(out / "coverage.csv", byte_order_mark=True)
    if answer.days is not None:
        width = plan.game.busy_guards
        headings = ["day", *(f"guard {number}" for number in range(1, width + 1))]
        rows = (
            [day, *names, *[None] * (width - len(names))]
            for day, names in enumerate(answer.guarded(), 1)
        )
        with atomic_write(out / "schedule.csv", text=True, private=True) as file:
            ReportTable(headings, rows).write_csv(file, byte_order_mark=True)
    save_picture(
        out / "coverage.png",
        lambda: plot_coverage(plan, answer.in_use, ax=make_axes(figure_size(plan))),
    )
