"""`codipas play`, and its report of the last record as tables or JSON."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas._common.reports import Number
from codipas.agents import make_agent
from codipas.agents.base import is_compiled
from codipas.analysis import Equilibrium, saddle_point, safest_strategy
from codipas.analysis.plots import overview, style
from codipas.cli import options
from codipas.cli.executors import connected
from codipas.cli.options import announce, takes_game
from codipas.cli.output import save_picture, say, show, show_json, show_table
from codipas.envs import MarkovGame
from codipas.games.cells import ROLES, cells_of
from codipas.games.seats import AnyGame
from codipas.runner import Result, play, simulate
from codipas.runner.results.player import from_the_start, gains, players_of, tables_of
from codipas.runner.results.records import DEFAULT_RECORDS, default_records
from codipas.runner.results.tables import (
    MOST_STATES,
    last_record,
    median,
    over_runs,
    player_table,
    series,
    state_table,
    total_format,
    wider_side,
    write_summary,
)
from codipas.solvers.equilibrium import Equilibria
from codipas.solvers.nash import (
    NoEquilibriumError,
    nash_equilibria,
    nash_equilibrium,
    stationary_equilibrium,
)

# For each kind of answer, a game of up to this many cells is solved in a moment.
SADDLE_POINT, ONE_EQUILIBRIUM, ALL_EQUILIBRIA = 500 * 500, 50 * 50, 8 * 8
MARKOV_WORK = 2e9
SPREADSHEET_ROWS = 2**20
AGENT_HELP = "A name from `codipas list`, file.py:Class or model.zip, then any ,setting=value."
FILE_NAMES = ("summary.csv", "result.npz", "result.csv", "result.png")
OUT_HELP = "Write summary.csv, result.npz, result.csv and result.png here."
RECORDS_HELP = "Records to keep of each run. The default falls beyond 50 states."
Agent = Annotated[str, typer.Option(metavar="AGENT", help=AGENT_HELP)]


@takes_game
def command(
    game: AnyGame,
    attacker: Agent = "crl1",
    defender: Agent = "rl2",
    rounds: options.Rounds = 8000,
    runs: options.Runs = 1,
    seed: options.Seed = None,
    out: Annotated[Path | None, options.out_option(OUT_HELP)] = None,
    overwrite: options.Overwrite = False,
    as_json: options.AsJson = False,
    records: Annotated[
        int, options.count_option(RECORDS_HELP, 2, options.OUTPUT)
    ] = DEFAULT_RECORDS,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = None,
    context: typer.Context = None,  # type: ignore[assignment]  # Typer passes it.
) -> None:
    """Play an attacker against a defender, and show what each learned.

    Example:
        codipas play hosts,n=5 --attacker crl1,epsilon=0.1 --runs 100 --out results
    """
    output = options.prepare_output(out, overwrite, FILE_NAMES, context.params)
    if getattr(context.get_parameter_source("records"), "name", None) == "DEFAULT":
        records = default_records(game)
    agents = make_agent(attacker), make_agent(defender)
    announce(game, as_json)
    # One run of outside agents needs no copies of them, nor a word about the slower path.
    alone = runs == 1 and (threads, scheduler, checkpoint) == (None, None, None)
    if alone and not all(map(is_compiled, agents)):
        result = play(game, *agents, rounds, seed, records=records)
    else:
        with connected(scheduler) as executor:
            result = simulate(
                game, *agents, rounds, runs, seed, threads, executor, checkpoint, records=records
            )
    if output is not None:
        result.save(output.destination / "result.npz")
    equilibria: list[Equilibrium] = []
    try:
        equilibria, last = quick_equilibria(game), last_record(result)
        if as_json:
            show_json(as_dict(last, equilibria))
        else:
            show_result(last, equilibria)
    finally:
        # A closed pipe must not cost the files.
        if output is not None:
            with output.open_destination() as directory:
                write_the_rest(result, equilibria, directory)


def quick_equilibria(game: AnyGame) -> list[Equilibrium]:
    cells = cells_of(game)
    size = cells.means(0).size
    if cells.constant is not None:
        if size <= SADDLE_POINT:
            with suppress(ValueError):  # It could not be certified.
                return [saddle_point(game)]
    elif isinstance(game, MarkovGame):
        with suppress(NoEquilibriumError):
            return [stationary_equilibrium(game, False, MARKOV_WORK)]
    elif size <= ALL_EQUILIBRIA:
        return nash_equilibria(game)
    elif size <= ONE_EQUILIBRIUM:
        return [nash_equilibrium(game)]
    say("So large a game takes long to solve, which is left to `codipas solve`.")
    return []


def write_the_rest(result: Result, equilibria: list[Equilibrium], out: Path) -> None:
    def draw() -> Any:
        figure = style.blank_figure(*overview.figure_size(result))
        marked: Any = equilibria[0] if len(equilibria) == 1 else equilibria or None
        return overview.plot_result(result, equilibrium=marked, figure=figure)

    write_summary(result, out / "summary.csv")
    rows = result.runs * len(result.rounds) * sum(1 for _ in series(last_record(result)))
    if rows >= SPREADSHEET_ROWS:
        say(f"result.csv gets {rows:,} rows, too many for a spreadsheet; --records lowers that.")
    result.to_csv(out / "result.csv")
    save_picture(out / "result.png", draw)


def show_result(result: Result, equilibria: Sequence[Equilibrium]) -> None:
    """Print the tables. Here and in the functions below, `result` has one record."""
    length = counted(int(result.rounds[-1]), "round")
    if result.runs == 1:
        show(f"{length}, seed {result.seed}")
    else:
        show(f"{result.runs:,} runs of {length}, seed {result.seed}: medians [quartiles]")
    nearest, runs = nearest_of(result, equilibria)
    tables = [player_table(result, side, nearest, is_narrow=True) for side in (0, 1)]
    if result.visits is not None:
        tables.append(state_table(result, nearest))
    for table in tables:
        show()
        show_table(table)
    if (n_states := cells_of(result.game).n_states) > MOST_STATES:
        show(f"These are the most visited of {n_states:,} states. --json and --out have all.")
    show()
    lines = totals(result, nearest)
    width = max(map(len, lines)) + 3
    for title, figure in lines.items():
        sign = 1 if str(figure).startswith("-") else 0
        show(title.ljust(width - sign) + str(figure))
    if len(equilibria) > 1:
        who = f"{runs:,} of the {result.runs:,} runs" if result.runs > 1 else "play"
        show(f"Of {len(equilibria):,} Nash equilibria, {who} ended nearest to the one shown.")
    elif equilibria and result.game.constant is None and not isinstance(equilibria, Equilibria):
        show("The game may have other Nash equilibria than the one shown.")


def nearest_of(result: Result, equilibria: Sequence[Equilibrium]) -> tuple[Any, int]:
    """Find the equilibrium that most runs ended nearest to, if there is any, and how many did."""
    if len(equilibria) < 2:
        return next(iter(equilibria), None), result.runs
    ends = np.hstack([player.strategy[:, -1] for player in players_of(result)])
    distances = [abs(ends - np.append(e.attacker, e.defender)).sum(axis=1) for e in equilibria]
    votes = np.bincount(np.argmin(distances, axis=0))
    return equilibria[int(votes.argmax())], int(votes.max())


def totals(result: Result, equilibrium: Equilibrium | None) -> dict[str, Number]:
    """List each side's guarantee under the most that it could be, and the exploitabilities."""
    game, lines = result.game, {}
    for side, player in enumerate(players_of(result)):
        role, form = ROLES[side], total_format(game, side)
        if equilibrium is not None and game.constant is not None:
            lines[f"Value of the game, to the {role}"] = Number(equilibrium.payoffs[side], form)
        elif equilibrium is not None:
            most = safest_strategy(game, role).guarantee
            lines[f"Most that the {role} can guarantee"] = Number(most, form)
        if player.guarantee is not None:
            lines[f"Guarantee of the {role}'s last strategy"] = over_runs(player.guarantee, form)[0]
        if game.constant is None:  # The sum below can hide the side with the smaller unit.
            lines[f"A best reply would gain the {role}"] = over_runs(gain(result, side), form)[0]
    form = total_format(game, wider_side(game))
    for kind, gaps in (("last", result.exploitability), ("average", result.average_exploitability)):
        lines[f"Exploitability of the {kind} strategies"] = over_runs(gaps, form)[0]
    return lines


def gain(result: Result, side: int) -> Array:
    """Find a side's part of the exploitability of the last strategies."""
    both = [tables_of(player)["strategy"] for player in players_of(result)]
    return from_the_start(result.game, gains(result.game, side, both[side], both[1 - side]))


def as_dict(result: Result, equilibria: Sequence[Equilibrium]) -> dict[str, Any]:
    """Gather the medians over the runs, for JSON."""
    game = result.game
    saddle: Any = equilibria[0] if equilibria and game.constant is not None else None
    found: dict[str, Any] = {
        "game": game.name,
        "rounds": result.rounds[-1],
        "runs": result.runs,
        "seed": result.seed,
        "value": saddle and saddle.value,
    }
    for name in ("exploitability", "average_exploitability"):
        found |= medians(result, name)
        found[f"{name}_quartiles"] = np.percentile(getattr(result, name)[:, -1], [25, 75])
    if game.constant is None:
        keys = (*ROLES, "payoffs")
        found["equilibria"] = [{key: getattr(one, key) for key in keys} for one in equilibria]
    if result.visits is not None:
        found |= {"states": game.states, "values": saddle and saddle.values}
        found |= medians(result, "visits", "state_exploitability")
    return found | {role: player_dict(result, side, saddle) for side, role in enumerate(ROLES)}


def player_dict(result: Result, side: int, saddle: Any) -> dict[str, Any]:
    player, actions = players_of(result)[side], getattr(result.game, f"{ROLES[side]}_actions")
    tables = medians(player, "strategy", "average_strategy", "estimates")
    if result.visits is not None:
        for name, table in tables.items():
            if table is not None:  # Each state lists its own actions only.
                tables[name] = [row[: len(own)] for row, own in zip(table, actions, strict=True)]
        tables |= medians(player, "values", "episode_total")
    if result.game.constant is None:
        tables["best_reply_gain"] = median(gain(result, side))
    return {
        "name": player.name,
        "actions": actions,
        "saddle_point": saddle and getattr(saddle, ROLES[side]),
        "from_frequencies": player.from_frequencies,
        **tables,
        **medians(player, "mean_payoff", "regret", "guarantee", "average_guarantee"),
    }


def medians(owner: Any, *names: str) -> dict[str, Any]:
    arrays = {name: getattr(owner, name) for name in names}
    return {name: None if array is None else median(array) for name, array in arrays.items()}
