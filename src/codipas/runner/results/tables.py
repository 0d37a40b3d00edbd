"""A result as tables: a tidy one with a value per row, and the summary of its last record."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from codipas._common.checks import Array
from codipas._common.labels import number_format, number_text
from codipas._common.progress import reporting
from codipas._common.reports import Destination, Number, ReportTable, csv_line, writing
from codipas.games.cells import ROLES, cells_of, seat_ranges

from .player import PER_PLAYER, RECORDED, arrays_of, players_of, tables_of


class Key(NamedTuple):
    """Names a series of values. A field that does not apply is None."""

    player: str
    quantity: str
    state: str | None = None
    action: int | None = None
    label: str | None = None


def series(result: Any) -> Iterator[tuple[Key, Array]]:
    """Yield everything in a result, with its values by run and record."""
    cells = cells_of(result.game)

    def figures(player: str, owner: Any, names: Iterable[str]) -> Iterator[tuple[Key, Array]]:
        for name, values in arrays_of(owner, names).items():
            if values.ndim == 2:
                yield Key(player, name), values
            else:
                for s, state in enumerate(cells.state_labels):
                    yield Key(player, name, state), values[:, :, s]

    for role, player, labels in zip(ROLES, players_of(result), cells.action_labels, strict=True):
        for name, table in tables_of(player).items():
            for s, state in enumerate(cells.state_labels):
                for action, label in enumerate(labels[s]):
                    yield Key(role, name, state, action, label), table[:, :, s, action]
        yield from figures(role, player, (*PER_PLAYER, "values", "guarantee"))
    both = "exploitability", "average_exploitability", "state_exploitability", "visits"
    yield from figures("both", result, both)


def key_table(keys: Sequence[Key]) -> ReportTable:
    """Tabulate the keys. A matrix game's have no column for its one state."""
    columns = dict(zip(Key._fields, zip(*keys, strict=True), strict=True))
    if keys[0].state is None:
        del columns["state"]
    return ReportTable.of_columns(columns)


def write_csv(result: Any, destination: Destination) -> None:
    """Format each key once, which is far quicker than a `ReportTable` of millions of rows."""
    keys, values = zip(*series(result), strict=True)
    table, rounds = key_table(keys), result.rounds.tolist()
    middles = [csv_line(row) for row in table.rows]
    with writing(destination) as file, reporting(None, "Writing the table") as report:
        file.write(csv_line(("run", "round", *table.headings, "value")) + "\n")
        for run in range(result.runs):
            records = np.stack([array[run] for array in values], axis=1)
            for t, record in zip(rounds, records, strict=True):
                start = f"{result.first_run + run},{t},"
                cells = zip(middles, record.tolist(), strict=True)
                file.write("".join([f"{start}{middle},{value!r}\n" for middle, value in cells]))
            report((run + 1) / result.runs)


def dataframe(result: Any) -> Any:
    keys, values = zip(*series(result), strict=True)
    kinds = key_table(keys).dataframe().astype({"action": "Int64"})
    table = np.stack(values, axis=-1)
    run, record, kind = (axis.ravel() for axis in np.indices(table.shape))
    frame = kinds.take(kind).reset_index(drop=True)
    frame.insert(0, "run", result.first_run + run)
    frame.insert(1, "round", result.rounds[record])
    frame["value"] = table.ravel()
    return frame


MOST_STATES = 10


def last_record(result: Any) -> Any:
    """Keep only the last record of a `Result`, so that nothing is worked out for the others."""

    def last(owner: Any, names: Iterable[str]) -> dict[str, Any]:
        return {name: array[:, [-1]] for name, array in arrays_of(owner, names).items()}

    changes = last(result, ["visits"])
    for role, player in zip(ROLES, players_of(result), strict=True):
        changes[role] = dataclasses.replace(player, **last(player, RECORDED))
    return dataclasses.replace(result, rounds=result.rounds[[-1]], **changes)


def median(records: Array) -> Any:
    """Take the median over the runs, at the last record."""
    return np.median(records[:, -1], axis=0)


def over_runs(records: Array, form: str, *, with_quartiles: bool = True) -> list[Number]:
    """Give each median at the last record, with its quartiles if there are several runs."""
    last = records[:, -1].reshape(len(records), -1)
    quartiles = np.percentile(last, [25, 50, 75], axis=0).T.tolist()
    if with_quartiles and len(records) > 1:
        return [Number(middle, form, (low, high)) for low, middle, high in quartiles]
    return [Number(middle, form) for _, middle, _ in quartiles]


def total_format(game: Any, side: int) -> str:
    """Pick the format of a side's discounted total, whose spread grows as the horizon's root."""
    low, high = seat_ranges(game)[side]
    growth = getattr(game, "horizon", 1.0) ** 0.5
    return number_format((low * growth, high * growth))


def wider_side(game: Any) -> int:
    """Find the side whose payoffs span more, and so set the size of an exploitability."""
    return int(np.argmax(np.ptp(seat_ranges(game), axis=1)))


def busiest_states(result: Any) -> list[int]:
    if result.visits is None:
        return [0]
    order = np.argsort(-result.visits[:, -1].sum(axis=0), kind="stable")
    return sorted(order[:MOST_STATES].tolist())


def player_table(
    result: Any, side: int, equilibrium: Any = None, *, is_narrow: bool = False
) -> ReportTable:
    """Tabulate a player's strategies, with a row for each action of the busiest states.

    A narrow table that names states leaves out the estimates and the average's quartiles.
    """
    cells, player = cells_of(result.game), players_of(result)[side]
    tables, labels = tables_of(player), cells.action_labels[side]
    rows = [(s, a) for s in busiest_states(result) for a in range(len(labels[s]))]
    states, actions = np.transpose(rows)

    def column(name: str, form: str, with_quartiles: bool = True) -> list[Number]:
        return over_runs(tables[name][:, :, states, actions], form, with_quartiles=with_quartiles)

    columns: dict[str, Any] = {}
    if result.visits is not None:
        columns["state"] = [cells.state_labels[s] if a == 0 else None for s, a in rows]
    columns["action"] = [labels[s][a] for s, a in rows]
    label_columns = len(columns)
    has_room = label_columns == 1 or not is_narrow
    if player.from_frequencies:
        columns["frequency"] = column("frequencies", ".3f")
    else:
        columns["last"] = column("strategy", ".3f")
        columns["average"] = column("average_strategy", ".3f", with_quartiles=has_room)
    if equilibrium is not None:
        mixes = getattr(equilibrium, ROLES[side])
        mixes = mixes if isinstance(mixes, tuple) else (mixes,)
        heading = "Nash" if cells.constant is None else "saddle point"
        columns[heading] = [Number(mixes[s][a], ".3f") for s, a in rows]
    form = number_format(cells.payoff_ranges[side])
    if "estimates" in tables and has_room:
        columns["estimate"] = column("estimates", form, with_quartiles=False)
    [payoff] = over_runs(player.mean_payoff, form)
    caption = f"{ROLES[side].capitalize()} {player.name}: mean payoff {payoff}"
    return ReportTable.of_columns(columns, caption, label_columns)


def state_table(result: Any, equilibrium: Any = None) -> ReportTable:
    """Tabulate the busiest states of a Markov game."""
    game, states = result.game, busiest_states(result)
    forms = total_format(game, 0), total_format(game, 1)

    def column(records: Array, form: str) -> list[Number]:
        return over_runs(records[:, :, states], form, with_quartiles=False)

    columns: dict[str, Any] = {"state": [game.states[s] for s in states]}
    columns["rounds"] = column(result.visits, ",.0f")
    caption = "Each side's estimate of its own value in each state"
    if equilibrium is not None and game.constant is not None:
        columns["value"] = [Number(equilibrium.values[s], forms[0]) for s in states]
        caption = "Each state's value to the attacker, and each side's estimate of its own value"
    elif equilibrium is not None:
        values = equilibrium.values, equilibrium.defender_values
        pairs = (
            (Number(own[s], form) for own, form in zip(values, forms, strict=True)) for s in states
        )
        columns["Nash"] = [", ".join(map(str, pair)) for pair in pairs]
        caption = "Each state's Nash values, and each side's estimate of its own value"
    for role, player, form in zip(ROLES, players_of(result), forms, strict=True):
        if player.values is not None:
            columns[f"{role}'s"] = column(player.values, form)
    columns["exploitability"] = column(result.state_exploitability, forms[wider_side(game)])
    return ReportTable.of_columns(columns, caption)


def overview_table(result: Any) -> ReportTable:
    game, players = result.game, players_of(result)
    columns: dict[str, Any] = {"": ROLES, "agent": [player.name for player in players]}
    for name in ("mean_payoff", "episode_total", "guarantee", "regret"):
        arrays = [getattr(player, name) for player in players]
        if any(array is not None for array in arrays):
            columns[name.replace("_", " ")] = [None if x is None else median(x) for x in arrays]
    runs = f", medians [quartiles] of {result.runs:,} runs" if result.runs > 1 else ""
    last, average = map(median, (result.exploitability, result.average_exploitability))
    caption = (
        f"{game.name} after {result.rounds[-1]:,} rounds{runs}, seed {result.seed}. "
        f"Exploitability {number_text(last)}, and of the average strategies {number_text(average)}"
    )
    if cells_of(game).n_states > MOST_STATES:
        caption += f". The {MOST_STATES} most visited of {game.n_states:,} states are shown"
    return ReportTable.of_columns(columns, caption, label_columns=2)


def html(result: Any) -> str:
    tables = [overview_table(result), player_table(result, 0), player_table(result, 1)]
    if result.visits is not None:
        tables.append(state_table(result))
    return "".join(table.html() for table in tables)


def write_summary(result: Any, destination: Destination) -> None:
    """Write each quantity at the last round: its median over the runs, quartiles and mean."""
    keys, values = zip(*series(last_record(result)), strict=True)
    labels, samples = key_table(keys), np.hstack(values)
    figures = np.vstack([np.percentile(samples, [50, 25, 75], axis=0), samples.mean(axis=0)])
    headings = [*labels.headings, "median", "lower_quartile", "upper_quartile", "mean"]
    rows = ([*key, *row] for key, row in zip(labels.rows, figures.T.tolist(), strict=True))
    ReportTable(headings, rows).write_csv(destination)
