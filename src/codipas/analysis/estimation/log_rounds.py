"""Turns a log's rows into rounds: who played what, for what payoff, and how often.

Whatever its form, a row becomes a few payoffs, each with the number of rounds that had it.
"""

import re
import string
from collections.abc import Collection
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import number_text
from codipas.games.cells import ROLES
from codipas.io.options import option
from codipas.io.tables.cells import BLANKS, folded, name_key
from codipas.io.tables.columns import Columns

from .log_layout import GIVE_OUTCOMES, LogLayout, Mask, Side, sides, word_key, word_keys
from .statistics import ONLY_ONE_PAYOFF, Indices

MANY_ROUNDS, MOST_ROUNDS = 10, 1e15
# A logged number may have been rounded by this share of the range.
ROUNDING = 0.01
# The tolerance for floating-point error, as a share of the range.
EPSILON = 1e-9
OR_SKIP = f"to leave out such rows, pass {option('skip', 'WORD')}"
TIES = ("tie", "ties", "tied", "draw", "draws", "drawn")
TIE = re.compile(r"(tie|draw)d?(\(.*\))?|drawn")
RATE = re.compile(
    r"%|(?<![a-z])((win)?(rate|pct)|percent(age)?|asr|acc(uracy)?|mean|avg|average)(?![a-z])",
    re.IGNORECASE,
)

# Each row's payoff, or one payoff for all rows; and how many of each row's rounds had it.
Outcome: TypeAlias = tuple[Array | float, Array]


class Rounds(NamedTuple):
    """Payoffs, the cell in which each was seen, and how often."""

    cells: Indices
    payoffs: Array
    weights: Array

    def only(self, kept: Mask) -> "Rounds":
        return self if kept.all() else Rounds(*(field[kept] for field in self))  # type: ignore[arg-type]


class LogReader:
    """Reads the rounds of one log. Its rows are left out of `used` as the reasons turn up."""

    def __init__(self, table: Columns, layout: LogLayout, ends: tuple[float, float]) -> None:
        self.table, self.layout, self.ends = table, layout, ends
        self.labels, self.notices = cache(table.labels), table.options.notices
        self.used = np.ones(len(table.rows), bool)
        # The share of the range by which the rounding of its number may have moved a mean.
        self.rounding = EPSILON
        # `read` sets this once the rows in use are known.
        self.symmetric = False

    def read(self) -> tuple[Rounds, tuple[tuple[str, ...], tuple[str, ...]]]:
        """Return the rounds, in the log's own numbers, and each side's actions."""
        layout = self.layout
        self.select_rows()
        counts = {name: self.counts(name) for name in layout.tallies}
        rounds = np.broadcast_to(1.0, len(self.used))
        if layout.count is not None:
            rounds = counts[layout.count] = self.counts(layout.count)
        numbers = dict(counts)
        if layout.payoff is not None:
            numbers[layout.payoff] = self.payoffs(layout.payoff, rounds)
        self.skip_blanks(numbers)
        players = {name: self.labels(name) for name in layout.players}
        self.symmetric = self.infer_symmetry()
        groups = [players] if self.symmetric else [dict([item]) for item in players.items()]
        rows, columns = (side for group in groups for side in sides(group, self.used, self.notices))
        if layout.tallies:
            outcomes = self.tallied(counts)
        elif layout.winner is not None:
            shares = self.shares_won(layout.winner, rows, columns)
            outcomes = [(self.ends[0] * (1 - shares) + self.ends[1] * shares, rounds)]
        else:
            assert layout.payoff is not None
            outcomes = self.scored(layout.payoff, numbers[layout.payoff], rounds)
        cells = rows.played * len(columns.actions) + columns.played
        parts = [
            Rounds(*np.broadcast_arrays(cells, payoffs, weights)).only(self.used & (weights > 0))
            for payoffs, weights in outcomes
        ]
        found = Rounds(*map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
        if not len(found.cells):
            raise ValueError("it has no rounds: every row has a count of 0")
        return found, (rows.actions, columns.actions)

    def first(self, faulty: Mask) -> int | None:
        """Return the first of the rows in use that is faulty, if any is."""
        faulty = faulty & self.used
        return int(faulty.argmax()) if faulty.any() else None

    def get_label(self, name: str, index: int) -> str:
        labels, codes = self.labels(name)
        return labels[int(codes[index])]

    def holds(self, name: str, words: Collection[str]) -> Mask:
        """Return which rows have one of these words in a column."""
        labels, codes = self.labels(name)
        # A column may have a million numbers, and the first digit rules most of them out.
        absent = set(string.digits) - {word[:1] for word in words}
        found = [label[:1] not in absent and word_key(label) in words for label in labels]
        return np.array(found)[codes] if any(found) else np.zeros(len(codes), bool)

    def select_rows(self) -> None:
        """Apply `where` and `skip`."""
        for name, values in self.layout.where.items():
            labels = self.labels(name)[0]
            if lacking := sorted(set(values) - set(map(word_key, labels))):
                cause = checks.unknown("value", lacking[0], filter(None, labels[:40]))
                raise ValueError(f"column {checks.shown(name)}: {cause}")
            self.used &= self.holds(name, values)
        if not self.used.any():
            raise ValueError("no row has all the values that where asks for")
        if self.layout.skip:
            void = [self.holds(name, self.layout.skip) for name in self.layout.results]
            self.skip_rows(np.logical_or.reduce(void), "a void outcome")

    def skip_blanks(self, numbers: dict[str, Array]) -> None:
        """Skip the rows with a NaN in `numbers`, or with one of `BLANKS` in a column of labels."""
        blanks, hint = [np.isnan(values) for values in numbers.values()], ""
        words = {word for word in BLANKS if not self.layout.is_kept(word)}
        for name in (name for name in self.layout.columns if name not in numbers):
            blanks.append(self.holds(name, words))
            if (index := self.first(self.holds(name, words - {""}))) is not None:
                label = self.get_label(name, index)
                hint = f"; if {checks.shown(label)} is an action, pass {option('keep', label)}"
        self.skip_rows(np.logical_or.reduce(blanks), "a blank", hint)

    def skip_rows(self, skipped: Mask, reason: str, hint: str = "") -> None:
        if (at := self.first(skipped)) is not None:
            before, self.used = self.used.sum(), self.used & ~skipped
            if not self.used.any():
                raise ValueError(f"it has no rounds: every row has {reason}{hint}")
            self.notices.append(
                f"skipped {before - self.used.sum():,} of {before:,} rows for {reason}; "
                f"the first is row {self.table.rows[at]}{hint}"
            )

    def infer_symmetry(self) -> bool:
        """Return whether the game is symmetric, by the options or else by a winner's column."""
        layout = self.layout
        if layout.symmetric is not None or layout.both_sides:
            return layout.symmetric is not False
        if layout.winner is None or layout.loser is not None:
            return layout.winner is not None
        first, second, winners = (
            {folded(labels[code]) for code in np.flatnonzero(np.bincount(codes[self.used]))}
            for labels, codes in map(self.labels, (*layout.players, layout.winner))
        )
        shared_count, action_count = len(first & second), len(first | second)
        names_roles = not (winners - first - second).isdisjoint(ROLES)
        # Separate sides may share a few labels, such as "none". A round robin of three players in
        # fixed seats shares a third of them.
        if (
            action_count <= 2
            or (shared_count and not names_roles)
            or 3 * shared_count >= action_count
        ):
            return True
        if not shared_count and (names_roles or tuple(map(folded, layout.players)) == ROLES):
            return False
        raise ValueError(
            f"{shared_count} of {action_count:,} actions occur in both "
            f"{' and '.join(map(checks.shown, layout.players))}; pass {option('symmetric', False)} "
            f"if each side has its own actions, or {option('symmetric', True)} if they are one "
            "list of players"
        )

    def counts(self, name: str) -> Array:
        if name in self.layout.tallies and RATE.search(name) and not self.layout.is_kept(name):
            costs = f" and {option('costs', True)}" if name == self.layout.losses else ""
            raise ValueError(
                f"column {checks.shown(name)} is passed as a count but named as a rate; for "
                f"counts, pass {option('keep', name)}; for rates, pass {option('payoff', name)} "
                f"instead, with count, payoff_range, {option('means', True)}{costs}"
            )
        counts = self.table.numbers(name, used=self.used)
        if (at := self.first((counts < 0) | (counts % 1 > 0) | (counts > MOST_ROUNDS))) is not None:
            given = number_text(counts[at], 12)
            cause = f"a count must be a whole number from 0 to 10¹⁵, not {given}"
            raise self.table.fault(name, at, cause)
        return counts

    def payoffs(self, name: str, rounds: Array) -> Array:
        """Return the number in each row of the payoff column, or NaN for a blank."""
        words = self.layout.outcomes
        if words is None:
            numbers = self.table.numbers(name, f"; {GIVE_OUTCOMES}; or {OR_SKIP}", self.used)
            # No rounds have no mean, so that blank loses nothing.
            return np.where(rounds == 0, self.ends[0], numbers) if self.layout.means else numbers
        # A number is a word too, or a forgotten code would pass for its payoff.
        known = dict.fromkeys(BLANKS, np.nan) | words
        labels, codes = self.labels(name)
        if (at := self.first(~self.holds(name, known))) is not None:
            cause = checks.unknown("outcome", labels[codes[at]], words)
            raise self.table.fault(name, at, f"{cause}, or add it to the outcomes; {OR_SKIP}")
        return np.array([known.get(word_key(label), np.nan) for label in labels])[codes]

    def scored(self, name: str, payoffs: Array, rounds: Array) -> list[Outcome]:
        """Return the outcomes of rows that have a payoff: of each round, or their total or mean."""
        layout, (low, high) = self.layout, self.ends
        is_summary = layout.is_numeric and layout.count is not None
        is_total = is_summary and not layout.means
        scale = self.infer_scale(name, payoffs, rounds if is_total else 1.0)
        payoffs = payoffs if scale == 1 else (scale * payoffs).round(12)
        self.check_within(name, payoffs, rounds if is_total else None)
        if layout.is_numeric:
            self.check_sides(name, payoffs, rounds if is_total else 1.0, scale)
        if not is_summary:
            return [(payoffs, rounds)]
        if layout.means:
            self.rounding += min(last_digit(payoffs[self.used]) / (high - low), ROUNDING)
        elif (
            layout.means is None
            and rounds[self.used].max() > 1
            and (
                RATE.search(name)
                or look_like_means(payoffs[self.used], rounds[self.used], self.ends)
            )
        ):
            raise ValueError(
                f"column {checks.shown(name)} may hold each row's mean or its total; pass "
                f"{option('means', True)} for means, or {option('means', False)} for totals"
            )
        # A total hides its rounds' spread, so assume the widest: each was at an end of the range.
        totals, single = payoffs if is_total else payoffs * rounds, rounds == 1
        highs = np.where(single, 1.0, ((totals - low * rounds) / (high - low)).clip(0, rounds))
        return [(np.where(single, totals.clip(low, high), high), highs), (low, rounds - highs)]

    def infer_scale(self, name: str, payoffs: Array, rounds: Array | float) -> int:
        """Return 100 if `payoff_range` is in percent and the cells, as in 45%, were read as 0.45.

        Otherwise return 1. Each payoff is the total of `rounds` rounds.
        """
        limit = max(map(abs, self.ends))
        if limit <= 1 or not self.layout.is_numeric or self.layout.is_kept(name):
            return 1
        sizes = np.where(self.used & (rounds > 0), abs(payoffs), 0)
        if not sizes.any() or (sizes > (limit / 100 + EPSILON) * rounds).any():
            return 1
        labels, codes = self.labels(name)
        has_sign = np.array(["%" in label or "％" in label for label in labels])[codes[sizes > 0]]
        if has_sign.all() and limit == 100:
            self.notices.append(f"column {checks.shown(name)} is in percent, as is payoff_range")
            return 100
        is_total = self.layout.count is not None and not self.layout.means
        if has_sign.any() or (self.ends == (0, 100) and not is_total):
            low, high = (number_text(end / 100, 12) for end in self.ends)
            raise ValueError(
                f"column {checks.shown(name)} has no payoff above {sizes.max():g} (45% is 0.45), "
                f"so payoff_range may be in percent; if so, pass payoff_range=({low}, {high}) "
                f"(--payoff-range {low},{high}), and if not, {option('keep', name)}"
            )
        return 1

    def check_within(self, name: str, payoffs: Array, rounds: Array | None) -> None:
        """Refuse a payoff outside the range. With `rounds`, each is the total of so many."""
        low, high = self.ends if rounds is None else (end * rounds for end in self.ends)
        slack = 0.0 if rounds is None else 1e-12 * max(map(abs, self.ends)) * rounds
        if (at := self.first((payoffs < low - slack) | (payoffs > high + slack))) is not None:
            payoff, least, most = (number_text(x, 12) for x in (payoffs[at], *self.ends))
            cause = f"{payoff} is outside the payoff range, {least} to {most}"
            if rounds is not None:
                cause = (
                    f"{rounds[at]:,.0f} payoffs from {least} to {most} cannot add up to {payoff}; "
                    f"with a count, the payoff is the row's total, or with {option('means', True)} "
                    "its mean"
                )
            raise self.table.fault(name, at, cause)

    def check_sides(self, name: str, payoffs: Array, rounds: Array | float, scale: int) -> None:
        """Reject a column named for the other side, or both sides' payoffs with a varying sum."""
        costs, other = self.layout.costs, self.layout.other_payoff
        is_misnamed = name_key(name) == name_key(other)
        if is_misnamed and (costs is None or (costs and not self.layout.is_kept(name))):
            override = option("keep", name) if costs else option("costs", False)
            raise ValueError(
                f"column {checks.shown(name)} is passed as the {ROLES[bool(costs)]}'s payoff; "
                f"pass {option('costs', not costs)} if it is the {ROLES[not costs]}'s, or "
                f"{override} if it is the {ROLES[bool(costs)]}'s"
            )
        if other in self.table and not is_misnamed:
            sums = payoffs + scale * self.table.numbers(other, used=self.used)
            sums /= np.where(rounds, rounds, np.nan)
            sums = sums[self.used & ~np.isnan(sums)]
            if sums.size and np.ptp(sums) > ROUNDING * np.ptp(self.ends):
                raise ValueError(
                    f"the sum of {checks.shown(name)} and {other!r} varies, and {ONLY_ONE_PAYOFF}"
                )

    def tallied(self, counts: dict[str, Array]) -> list[Outcome]:
        """Return the outcomes of rows that count wins and losses. A count may stand in for one."""
        layout, (low, high) = self.layout, self.ends
        given = [(high, layout.wins), (low, layout.losses), ((low + high) / 2, layout.ties)]
        outcomes: list[Outcome] = [(x, counts[name]) for x, name in given if name is not None]
        if (
            layout.ties is None
            and not layout.ignore_ties
            and None in (layout.wins, layout.losses, layout.count)
        ):
            self.check_ties()
        if layout.count is None:
            return outcomes
        rest = counts[layout.count] - sum(weights for _, weights in outcomes)
        lacking = [payoff for payoff, name in given[:2] if name is None]
        if (at := self.first(rest < 0 if lacking else rest != 0)) is not None:
            names = " and ".join(map(checks.shown, layout.tallies))
            rounds = counts[layout.count][at]
            cause = f"the count is {rounds:,.0f}, against {rounds - rest[at]:,.0f} in {names}"
            if rest[at] > 0 and layout.ties is None:
                cause += f"; if the rest are ties, pass {option('ties', 'COLUMN')}"
            raise self.table.fault(layout.count, at, cause)
        return outcomes + [(payoff, rest) for payoff in lacking]

    def check_ties(self) -> None:
        """Reject a column that is named as ties and has some, but that no option refers to."""
        layout = self.layout
        keys = set(TIES) - set(map(name_key, [*layout.columns, *layout.where]))
        for name in self.table.names:
            if name_key(name) in keys and self.first(~self.holds(name, BLANKS | {"0"})) is not None:
                remainder = "losses" if layout.wins else "wins"
                effect = f"count them as {remainder}" if layout.count else "leave them out"
                raise ValueError(
                    f"column {checks.shown(name)} may count ties; pass {option('ties', name)} to "
                    f"count each as half a win, or {option('ties', False)} to {effect}"
                )

    def shares_won(self, name: str, rows: Side, columns: Side) -> Array | float:
        """Return 1, ½ or 0 for the first player of each row, by the winner's column."""
        layout = self.layout
        if layout.loser is not None:
            for action in rows.actions:
                if TIE.fullmatch(folded(action)) and not layout.is_kept(action):
                    raise ValueError(
                        f"{checks.shown(action)} may be a tie or a player; pass "
                        f"{option('skip', action)} to leave out those rows, or "
                        f"{option('keep', action)} if it is a player"
                    )
            return 1.0
        players, (labels, codes) = layout.players, self.labels(name)
        keys = list(map(folded, labels))

        def map_labels(values: dict[str, float]) -> Array:
            return np.array([values.get(key, np.nan) for key in keys])[codes]

        # A label names the winner, or else the winner's column or a tie, or else the winner's role.
        first_won, second_won = (
            map_labels({folded(action): index for index, action in enumerate(side.actions)})
            == side.played
            for side in (rows, columns)
        )
        ties = dict.fromkeys(filter(TIE.fullmatch, keys), 0.5)
        by_word = map_labels({folded(players[0]): 1.0, folded(players[1]): 0.0} | ties)
        shares = np.select(
            [first_won != second_won, ~np.isnan(by_word), first_won & self.symmetric],
            [first_won * 1.0, by_word, 1.0],
            map_labels({ROLES[0]: 1.0, ROLES[1]: 0.0}),
        )
        is_ambiguous = (abs(shares - by_word) > 0) & ~self.holds(name, word_keys(layout.keep))
        index = self.first(is_ambiguous | np.isnan(shares))
        if index is None:
            return shares
        label = self.get_label(name, index)
        cause = (
            f"names an action, and a column or a tie; for the action, pass {option('keep', label)}"
            if is_ambiguous[index]
            else f"is not {', '.join(map(checks.shown, players))}, 'tie' or the label of one of "
            f"that row's two actions; {OR_SKIP}"
        )
        symmetric = f" and {option('symmetric', True)}" if self.symmetric else ""
        raise self.table.fault(
            name,
            index,
            f"{checks.shown(label)} {cause}; to give each word a payoff, pass "
            f"{option('payoff', name)} instead, with outcomes{symmetric}",
        )


def look_like_means(totals: Array, counts: Array, ends: tuple[float, float]) -> bool:
    """Say whether no total exceeds what one round could pay, though many rounds went into them."""
    within = ends[0] <= totals.min() and totals.max() <= ends[1]
    telling = (counts > 1) & (totals != 0)
    # A rare win or loss gives totals at the range's ends too, but only in a few of the rows.
    # Equal totals are no evidence either: as means, they would give every round the same payoff.
    if telling.sum() < max(3, len(totals) / 3) or np.ptp(totals[counts > 0]) == 0:
        telling &= ~np.isin(totals, ends)
    return bool(within and counts[telling].sum() >= MANY_ROUNDS)


def last_digit(numbers: Array) -> float:
    """Return the unit of the last decimal place that any of these numbers needs, up to 1."""
    units = (10.0**-places for places in range(7) if (numbers.round(places) == numbers).all())
    return next(units, 0.0)
