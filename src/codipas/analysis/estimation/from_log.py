"""Estimates a game from a log of its rounds."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas.games.seeds import checked_seed
from codipas.io.options import Options, option
from codipas.io.tables.cells import name_key
from codipas.io.tables.columns import Columns

from .estimate import Estimate, estimate_of
from .log_layout import (
    LogLayout,
    check_spelling,
    checked_outcomes,
    checked_where,
    word_keys,
)
from .log_rounds import EPSILON, MANY_ROUNDS, ROUNDING, TIES, LogReader, Rounds
from .statistics import ONLY_ONE_STATE, Sample

# Fewer matches than this often mirror each other by chance.
FEWEST_MIRRORED = 3
# A log in which this share of the pairs mirror each other may list its matches from both sides.
MOSTLY = 0.9


def estimate_from_log(
    log: Any,
    *,
    attacker: str = "attacker",
    defender: str = "defender",
    payoff: str | None = None,
    payoff_range: tuple[float, float] | None = None,
    count: str | None = None,
    means: bool | None = None,
    costs: bool | None = None,
    outcomes: Mapping[Any, float] | str | None = None,
    wins: str | None = None,
    losses: str | None = None,
    ties: str | Literal[False] | None = None,
    winner: str | None = None,
    loser: str | None = None,
    where: Mapping[str, Any] | None = None,
    skip: Iterable[Any] | None = None,
    keep: str | Sequence[str] | None = None,
    symmetric: bool | None = None,
    both_sides: bool | None = None,
    seed: int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    drop: str | Sequence[str] | None = None,
    dash: float | None = None,
) -> Estimate:
    """Each side's strategy, and how far to trust it, from a log of independent rounds.

    An ambiguous log raises a ValueError that names the option for each interpretation. Rows with a
    blank are skipped, labels that differ only in case or spaces are merged, and other columns are
    ignored, each with a logged notice. Actions are sorted by their labels.

    Args:
        log: A table in text, a workbook, "-" for standard input, a DataFrame or a dict of lists.
        attacker, defender: The columns that hold the two actions.
        payoff: The column that holds the attacker's payoff; by default, "payoff".
        payoff_range: The least and the most that one round could pay, whether or not any did.
            With `outcomes` it is theirs by default, and with `wins` or `winner`, 0 to 1.
        count: The column that says how many rounds a row stands for. Its payoff is then their
            total; or, with `outcomes` or `winner`, the outcome of each.
        means: With `count`, a row's payoff is its rounds' mean, such as a rate. By default it is
            their total, and a column that looks like means raises.
        costs: The log's numbers and `payoff_range` are the defender's, such as an accuracy. The
            attacker's payoff is their negative. By default they are the attacker's, and a payoff
            column named defender_payoff raises.
        outcomes: The payoff of each word in the payoff column, as in "win=1,tie=0.5,loss=0".
        wins, losses, ties: In place of `payoff`, the columns that count the attacker's wins, losses
            and ties. `count` may stand in for the wins or the losses. `ties=False` ignores a column
            of ties.
        winner: In place of `payoff`: the column that holds the winner's label, the name of the
            winner's column, "attacker", "defender" or "tie".
        loser: With `winner`, in place of `attacker` and `defender`: the loser's column.
        where: Use only the rows that have this value, or one of this list, in each column named.
        skip: The outcomes that void a row, such as "invalid".
        keep: The column names and labels to read literally, such as an action named "NA".
        symmetric: Both sides have the same actions, and the seat makes no difference. Each row
            then informs two cells. It is the default with `winner`, unless the sides have separate
            actions.
        both_sides: Whether the log lists each match of a symmetric game twice, once from each side.
            By default it does if every pair's rows mirror each other, and a near match raises.
        seed: Makes the interval, the bound and the guarantees repeatable to the last digit.
        decimal, separator, sheet, encoding, drop, dash: As for `load_game`.

    >>> log = {"kick": list("LLRR"), "dive": list("LRLR"), "goals": [6, 9, 9, 3], "of": [10] * 4}
    >>> columns = {"attacker": "kick", "defender": "dive", "payoff": "goals", "count": "of"}
    >>> estimate_from_log(log, **columns, payoff_range=(0, 1)).attacker.round(2)
    array([0.67, 0.33])
    """
    from codipas.io.tables.table import open_table

    has_no_result = all(name is None for name in (payoff, winner, loser, wins, losses)) and not ties
    options = Options(None, None, decimal, separator, sheet, encoding, None, drop, keep, dash=dash)
    layout = LogLayout(
        attacker=attacker,
        defender=defender,
        payoff="payoff" if has_no_result else payoff,
        outcomes=None if outcomes is None else checked_outcomes(outcomes),
        winner=winner,
        loser=loser,
        wins=wins,
        losses=losses,
        ties=None if ties is False else ties,
        ignore_ties=ties is False,
        count=count,
        where={} if where is None else checked_where(where),
        skip=[] if skip is None else word_keys(skip),
        keep=options.keep,
        given_range=payoff_range,
        means=means,
        costs=costs,
        symmetric=symmetric,
        both_sides=both_sides,
    )
    seed, ends = checked_seed(seed), layout.payoff_range()
    is_file = isinstance(log, str | os.PathLike) and log != "-"
    other_names = TIES if layout.tallies else [layout.other_payoff]
    with options.report(str(log) if is_file else "the log"):
        table = open_table(log, options, [*layout.columns, *layout.where, *other_names]).columns()
        select_rounds(table, layout)
        sample, actions = sample_of(LogReader(table, layout, ends))
    # The table is by far the largest thing here, and the bootstrap has no need of it.
    del table
    return estimate_of(sample, actions, Path(log).stem if is_file else "log", seed)


def sample_of(reader: LogReader) -> tuple[Sample, tuple[tuple[str, ...], tuple[str, ...]]]:
    """Return the attacker's payoffs in each cell, and each side's actions."""
    layout, (low, high) = reader.layout, reader.ends
    rounds, actions = reader.read()
    if actions[0] == actions[1] and layout.both_sides is not False:
        rounds = counted_once(rounds, len(actions[0]), reader)
    cells, payoffs, weights = rounds
    if layout.costs:
        # Subtracting from 0 gives no negative zero.
        payoffs, low, high = 0.0 - payoffs, 0.0 - high, 0.0 - low
    shape = len(actions[0]), len(actions[1])
    sample = Sample.of(shape, (low, high), cells, payoffs, weights, reader.symmetric)
    for side in [0] if reader.symmetric else [0, 1]:
        check_spelling(actions[side], sample.counts.sum(1 - side).tolist(), reader.notices)
    return sample, actions


def select_rounds(table: Columns, layout: LogLayout) -> None:
    """Remove the rows that are no rounds. Raise for a missing column, or for a Markov game."""
    used = {table.place(name) for name in [*layout.columns, *layout.where]}
    label_names = sorted([*layout.players, *layout.where], key=table.place)
    # A few blanks are missing actions, and not labels that are written once per block.
    table.fill_blocks(label_names, min_blank_share=0.5)
    table.drop_rows(layout.players)
    if count_names := list(filter(None, [layout.count, *layout.tallies])):
        table.drop_totals(layout.players, count_names)
    if not len(table.rows):
        raise ValueError("it has no rows under its header")
    if "next_state" in table:
        raise ValueError(f"it has a column 'next_state', and {ONLY_ONE_STATE}")
    unused = [name for at, name in enumerate(table.names) if name and at not in used]
    if layout.is_numeric:
        unused = [name for name in unused if name_key(name) != name_key(layout.other_payoff)]
    if unused:
        table.options.notices.append(f"columns not used: {', '.join(map(checks.shown, unused))}")


def counted_once(rounds: Rounds, size: int, reader: LogReader) -> Rounds:
    """Keep one side's view of each pair, if the log lists every match from both sides."""
    layout, (low, high) = reader.layout, reader.ends
    shares = (rounds.payoffs - low) / (high - low)
    counts, totals, squares = (
        np.bincount(rounds.cells, rounds.weights * shares**power, size * size).reshape(size, size)
        for power in range(3)
    )
    counts = counts.round()
    if layout.both_sides is None:
        pairs = np.triu(counts + counts.T, 1) > 0
        # In a game without noise, different matches mirror each other too.
        is_noiseless = counts.max() >= MANY_ROUNDS and np.allclose(squares * counts, totals**2)
        if is_noiseless or counts[pairs].sum() < FEWEST_MIRRORED:
            return rounds
        # Two views of the same matches have equal counts, and mean shares that add up to 1.
        errors = abs((totals + totals.T)[pairs] / counts[pairs].clip(1) - 1)
        errors[(counts != counts.T)[pairs]] = np.inf
        if not reader.symmetric or errors.max() > reader.rounding:
            is_close = errors <= ROUNDING + EPSILON
            is_mirrored = pairs.sum() >= FEWEST_MIRRORED and is_close.mean() >= MOSTLY
            if is_mirrored and is_beyond_chance(errors[is_close], counts[pairs][is_close]):
                raise ValueError(
                    f"{is_close.sum():,} of {pairs.sum():,} pairs have equal rounds and mirrored "
                    f"means in the two seats; pass {option('both_sides', True)} if each match is "
                    f"listed from both sides, or {option('both_sides', False)} if they are "
                    "different matches"
                )
            return rounds
        reader.notices.append(
            "each match is listed from both sides, and was counted once; if those are different "
            f"matches, pass {option('both_sides', False)}"
        )
    is_fuller = (counts > counts.T) | np.triu(counts == counts.T)
    return rounds.only(is_fuller.ravel()[rounds.cells])


def is_beyond_chance(errors: Array, counts: Array) -> bool:
    """Tell whether independent matches would mirror this closely in under 1% of logs.

    Args:
        errors, counts: Each pair's error as a share of the range, and its rounds in one seat.
    """
    # The error of independent matches is about normal, with a variance of at most 1 / (2 × counts).
    densities = np.sqrt(counts / np.pi)
    return bool(np.minimum((2 * errors.max() + 1 / counts) * densities, 1).prod() < 0.01)
