"""`codipas tournament`, and its tables."""

import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from codipas._common import checks
from codipas._common.labels import counted, join_with_and, printable
from codipas._common.reports import ReportTable
from codipas.agents import Agent
from codipas.agents.registry import AGENTS
from codipas.analysis.plots.heatmap import figure_size, plot_tournament
from codipas.cli import options
from codipas.cli.executors import connected
from codipas.cli.options import announce, takes_game
from codipas.cli.output import (
    fitted,
    make_axes,
    output_results,
    save_picture,
    say,
    show,
    show_table,
    terminal_width,
)
from codipas.games.cells import ROLES, cells_of
from codipas.games.seats import AnyGame
from codipas.runner import Means, TournamentResult, tournament
from codipas.runner.results.tables import wider_side
from codipas.runner.tournaments.entrants import entrants_of, unranked
from codipas.runner.tournaments.result import as_dict, payoff_format, ranking_table, reported
from codipas.runner.tournaments.scores import identical_groups, payoff_and_baseline_names

AGENT_FAILED = 1
FILE_NAMES = ("tournament.csv", "tournament.json", "tournament.png")
USUAL_ENTRANTS = ("crl0", "crl1", "crl2", "rl2", "rl3", "exp3ix", "tsallis_inf", "anchored")
NAMED = re.compile(r"([^=,:/\\]+)=(.+)", re.DOTALL)


entrants_option = partial(options.make_option, metavar="[NAME=]AGENT", panel="Entrants")
FEW_RUNS = 30
RANKING_WIDTH = 66  # The columns that a ranking's figures usually take.
# Each quantity's heading, and what it means.
LEGEND = {
    "relative_payoff": ("payoff", "the attacker's score"),
    "attacker_payoff": ("payoff A", "the attacker's {}"),
    "defender_payoff": ("payoff D", "the defender's {}"),
    "exploitability": ("last", "exploitability of the last strategies"),
    "average_exploitability": ("average", "exploitability of the average strategies"),
    "attacker_regret": ("regret A", "the attacker's regret, in total"),
    "defender_regret": ("regret D", "the defender's regret, in total"),
}


@takes_game
def command(
    game: AnyGame,
    attacker: Annotated[
        list[str] | None,
        entrants_option(
            f"An attacker; repeat it for more. By default: {', '.join(USUAL_ENTRANTS)}."
        ),
    ] = None,
    defender: Annotated[list[str] | None, entrants_option("A defender, likewise.")] = None,
    add: Annotated[
        list[str] | None, entrants_option("One more entrant in both roles; repeat it for more.")
    ] = None,
    rounds: options.Rounds = 8000,
    runs: options.Runs = 100,
    seed: options.Seed = None,
    out: Annotated[
        Path | None, options.out_option("Write tournament.csv, .json and .png here.")
    ] = None,
    overwrite: options.Overwrite = False,
    matches: Annotated[
        bool,
        options.make_option(
            "Show the figures of every match too.", "--matches", panel=options.OUTPUT
        ),
    ] = False,
    as_json: options.AsJson = False,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
    context: typer.Context = None,  # type: ignore[assignment]  # Typer passes it.
) -> None:
    """Play every attacker against every defender, and rank them.

    An AGENT is a name from `codipas list` or file.py:Class, then any ,setting=value.
    If one fails, the other results are kept and the exit status is 1.

    Example:
        codipas tournament hosts,n=5 --add mine=my_agents.py:Mine --out results
    """
    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    # What an agent prints is no part of the results.
    with redirect_stdout(sys.stderr):
        attackers = entrants("attacker", [*(attacker or USUAL_ENTRANTS), *(add or ())], game)
        defenders = entrants("defender", [*(defender or USUAL_ENTRANTS), *(add or ())], game)
    announce(game, as_json)
    with connected(scheduler) as executor, redirect_stdout(sys.stderr):
        result = tournament(
            game, attackers, defenders, rounds, runs, seed, threads, executor, checkpoint
        )
    say_tracebacks(result)
    output_results(
        as_json,
        output,
        build_document=partial(as_dict, result),
        show_report=partial(show_tournament, result, matches),
        write_files=partial(write, result),
    )
    if result.failures:
        played = len(result.attackers) * len(result.defenders)
        say(f"codipas: {len(result.failures)} of {played} matches failed")
        raise typer.Exit(AGENT_FAILED)


def entrants(role: str, texts: list[str], game: AnyGame) -> dict[str, Agent]:
    """Name each agent by the NAME= before its description, or else by that description."""
    found: dict[str, str] = {}
    for text in texts:
        parts = match.groups() if (match := NAMED.fullmatch(text)) else (text, text)
        name, description = (part.strip() for part in parts)
        if not description:
            raise ValueError(f"an empty {role} was given; choose from {', '.join(AGENTS)}")
        if name in found:
            raise ValueError(f"the {role} {checks.shown(name)} is entered twice; enter it once")
        found[name] = description
    return {entrant.name: entrant.agent for entrant in entrants_of(role, found, game)}


def write(result: TournamentResult, out: Path) -> None:
    result.to_csv(out / "tournament.csv")
    result.to_json(out / "tournament.json")
    save_picture(
        out / "tournament.png", lambda: plot_tournament(result, ax=make_axes(figure_size(result)))
    )


def show_tournament(result: TournamentResult, with_matches: bool) -> None:
    names = short_names([*result.attackers, *result.defenders])
    runs, rounds = counted(result.runs, "run"), counted(result.rounds, "round")
    show(f"{runs} of {rounds} in each match, seed {result.seed}")
    transitions = cells_of(result.game).transitions
    length = transitions and counted(transitions.episode_length, "round")
    if result.value is not None:
        form = payoff_format(result.game, 0)
        show(f"The game's value is {result.value:{form}}.")
        if length:
            total = format(result.baseline, form)
            show(f"Optimal play totals {total} in an episode, truncated after {length}.")
    elif length:
        show(f"Totals are discounted, and an episode is truncated after {length}.")
    for role in ROLES:
        show()
        if (table := ranking_table(result, role, names)).rows:
            show_table(table, group=2, narrowest=terminal_width())
        else:
            show(f"No {role} can be ranked.")
    show()
    show_notes(result, names)
    if with_matches:
        show()
        show_matches(result, names)
    else:
        show("--matches shows the figures of every match, and --out writes them.")
    show_failures(result, names)


def short_names(names: Sequence[str]) -> dict[str, str]:
    """Shorten each name once for all the tables. A class says more than the path of its file."""
    names, room = list(dict.fromkeys(names)), max(terminal_width() - RANKING_WIDTH, 12)
    brief = [name if len(name) <= room else name.rpartition(".py:")[2] for name in names]
    brief = brief if len(set(brief)) == len(names) else names
    return dict(zip(names, fitted(brief, room), strict=True))


def show_notes(result: TournamentResult, names: Mapping[str, str]) -> None:
    for name, short in names.items():
        if short != printable(name):
            show(f"{short} is {name}")
    roles_of: dict[tuple[str, ...], list[str]] = {}
    for side, role in enumerate(ROLES):
        for group in identical_groups(result, side):
            roles_of.setdefault(tuple(names[name] for name in group), []).append(role)
    for alike, roles in roles_of.items():
        if len(alike) > 1:
            seats = f" as {roles[0]}s" if len(roles) == 1 else ""
            show(f"{join_with_and(alike)} played identically{seats}, and count once in the means.")
    if result.runs == 1:
        show("One run gives no intervals, so it separates nobody; raise --runs.")
    else:
        show("Ranks such as 2-4 are ties: entrants whose 95% intervals overlap share places.")
        if result.runs < FEW_RUNS:
            show(f"With fewer than {FEW_RUNS} runs the intervals are rough.")


def show_matches(result: TournamentResult, names: Mapping[str, str]) -> None:
    show("Matches: means ± 95% intervals" if result.runs > 1 else "Matches")
    payoff, _ = payoff_and_baseline_names(result.game)
    columns = {}
    for quantity in reported(result.game):
        heading, meaning = LEGEND[quantity]
        show(f"  {heading:10}{meaning.format(payoff)}")
        side = 1 if quantity.startswith("defender") else 0
        if quantity.endswith("exploitability"):
            side = wider_side(result.game)
        # Regret grows as the square root of the rounds.
        factor = 10 * result.rounds**0.5 if quantity.endswith("regret") else 1
        columns[heading] = getattr(result, quantity), payoff_format(result.game, side, factor)
    failed = {(failure.attacker, failure.defender) for failure in result.failures}
    blank, rows = [""] * len(columns), []
    for i, attacker in enumerate(result.attackers):
        rows.append([names[attacker], *blank])
        for j, defender in enumerate(result.defenders):
            if (attacker, defender) in failed:
                figures = ["failed", *blank[1:]]
            else:
                figures = [with_margin(means, i, j, form) for means, form in columns.values()]
            rows.append([f"v {names[defender]}", *figures])
    show()
    show_table(ReportTable(["attacker", *columns], rows), narrowest=terminal_width())


def with_margin(means: Means, i: int, j: int, form: str) -> str:
    """Write a match's mean ± the distance to the further end of its interval."""
    mean = means.mean[i, j]
    margin = max(means.high[i, j] - mean, mean - means.low[i, j])
    return f"{mean:{form}}±{margin:{form}}" if means.samples.shape[-1] > 1 else f"{mean:{form}}"


def show_failures(result: TournamentResult, names: Mapping[str, str]) -> None:
    sides = result.attackers, result.defenders
    for side, role in enumerate(ROLES):
        for name in sorted(unranked(result.failures, side), key=sides[side].index):
            own = [f for f in result.failures if getattr(f, role) == name]
            own = [f for f in own if f.culprit in (role, None)]
            played = len(sides[1 - side])
            show()
            show(f"The {role} {names[name]} is at fault in {len(own)} of {played} matches.")
            show("It is not ranked, and none of its matches counts for or against an opponent.")
            show(f"{names[own[0].attacker]} v {names[own[0].defender]}: {own[0].cause}")


def say_tracebacks(result: TournamentResult) -> None:
    """Print each agent's first traceback, whichever seat it had."""
    seen = set()
    for failure in result.failures:
        name = getattr(failure, failure.culprit) if failure.culprit else None
        if name not in seen and failure.traceback:
            seen.add(name)
            for line in failure.traceback.splitlines():
                say(line)
