"""Which columns of a log hold what, and how their labels become each player's actions."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks, spec
from codipas._common.labels import counted
from codipas.io.options import flag, option
from codipas.io.tables.cells import folded, name_key

from .statistics import MOST_ACTIONS, ONLY_ONE_PAYOFF, Indices, checked_range

GIVE_OUTCOMES = f"give each word its payoff, as in {option('outcomes', 'win=1,loss=0')}"


@dataclass(frozen=True)
class LogLayout:
    """The arguments of `estimate_from_log`, checked. Words and values are kept as `word_key`s.

    Attributes:
        ignore_ties: Whether `ties=False` was passed.
        keep: The column names and labels to read literally, as the user spelled them.
    """

    attacker: str
    defender: str
    payoff: str | None
    outcomes: dict[str, float] | None
    winner: str | None
    loser: str | None
    wins: str | None
    losses: str | None
    ties: str | None
    ignore_ties: bool
    count: str | None
    where: dict[str, list[str]]
    skip: list[str]
    keep: tuple[str, ...]
    given_range: tuple[float, float] | None
    means: bool | None
    costs: bool | None
    symmetric: bool | None
    both_sides: bool | None

    def __post_init__(self) -> None:
        if isinstance(self.payoff, list | tuple):
            raise ValueError(ONLY_ONE_PAYOFF)
        for name in [*self.columns, *self.where]:
            if not isinstance(name, str):
                raise ValueError(f"a column is given by its name, not as {checks.shown(name)}")
            if self.columns.count(name) > 1:
                raise ValueError(f"column {checks.shown(name)} is given twice")
        for name in ("means", "costs", "symmetric", "both_sides"):
            if (value := getattr(self, name)) is not None:
                flag(name, value)
        if cause := self.conflict():
            raise ValueError(cause)

    def conflict(self) -> str | None:
        """Return the reason why these arguments do not go together, if there is one."""
        has_payoff = self.payoff is not None or self.outcomes is not None
        if self.winner is not None and has_payoff:
            return "winner takes the place of payoff and outcomes; give one or the other"
        if self.tallies and (has_payoff or self.winner is not None):
            return "wins, losses and ties take the place of payoff, outcomes and winner"
        if self.tallies and [self.wins, self.losses, self.count].count(None) > 1:
            return "columns of wins and losses need two of wins, losses and count"
        if self.loser is not None and self.winner is None:
            return "loser needs winner, the column that names who won"
        if self.loser is not None and (self.attacker, self.defender) != ("attacker", "defender"):
            return "winner and loser take the place of attacker and defender; leave out loser"
        if self.means and not (self.is_numeric and self.count is not None):
            return "means needs a payoff that is a number, and count, the rounds that it averages"
        if self.costs and self.payoff is None:
            return "costs applies only to a payoff column; wins and losses are the attacker's"
        if self.symmetric is False and (self.loser is not None or self.both_sides):
            return "loser and both_sides=True require a symmetric game, got symmetric=False"
        return None

    def is_kept(self, name: str) -> bool:
        """Return whether `keep` has this column name or label."""
        return name_key(name) in map(name_key, self.keep)

    @property
    def is_numeric(self) -> bool:
        """Whether the log has a column of payoffs as numbers."""
        return self.payoff is not None and self.outcomes is None

    @property
    def players(self) -> tuple[str, str]:
        """The columns of the two actions. With a loser's column, the winner sits first."""
        if self.winner is not None and self.loser is not None:
            return self.winner, self.loser
        return self.attacker, self.defender

    @property
    def tallies(self) -> list[str]:
        """The columns that count wins, losses and ties."""
        return [name for name in (self.wins, self.losses, self.ties) if name is not None]

    @property
    def results(self) -> list[str]:
        """The columns that say how a row's rounds went."""
        names = self.payoff, self.winner, self.loser, *self.tallies
        return [name for name in names if name is not None]

    @property
    def columns(self) -> list[str]:
        """The columns that a round is read from. A row with a blank in one is skipped."""
        players = self.players if self.loser is None else ()
        return [name for name in (*players, *self.results, self.count) if name is not None]

    @property
    def other_payoff(self) -> str:
        """The name that a column of the other side's payoffs would have."""
        return "attacker_payoff" if self.costs else "defender_payoff"

    def payoff_range(self) -> tuple[float, float]:
        """Return the range of the log's own numbers, which with `costs` are the defender's."""
        if self.given_range is not None:
            return checked_range(self.given_range)
        if self.outcomes and len(set(self.outcomes.values())) > 1:
            return min(self.outcomes.values()), max(self.outcomes.values())
        if self.payoff is None:
            return 0.0, 1.0
        raise ValueError(
            "say the least and the most that one round could pay, as in payoff_range=(0, 1) "
            "(--payoff-range 0,1); the guarantee depends on it, and a log cannot show it. "
            f"If the payoffs are words, {GIVE_OUTCOMES}"
        )


def word_key(word: object) -> str:
    """Fold a word or a code. Pandas writes the code 2 as 2.0 once its column has a blank."""
    return re.sub(r"(?<=\d)[.,]0+$", "", folded(word))


def word_keys(words: Any) -> list[str]:
    """Return the key of one word, or those of a list of words."""
    is_list = isinstance(words, Iterable) and not isinstance(words, str)
    return list(map(word_key, words if is_list else [words]))


def checked_where(where: object) -> dict[str, list[str]]:
    if not isinstance(where, Mapping):
        raise ValueError(
            'where must give each column a value or a list of them, as in {"model": "large"}, '
            f"not {checks.shown(where)}"
        )
    return {name: word_keys(values) for name, values in where.items()}


def checked_outcomes(outcomes: object) -> dict[str, float]:
    """Read each word's payoff from a mapping, or from its text: `win=1,tie=0.5,loss=0`."""
    if isinstance(outcomes, Mapping):
        pairs = list(outcomes.items())
    elif isinstance(outcomes, str) and all("=" in part for part in spec.split(outcomes)):
        parts = (part.rpartition("=") for part in spec.split(outcomes))
        pairs = [(word, spec.parse_value(payoff.strip())) for word, _, payoff in parts]
    else:
        pairs = []
    if not pairs:
        raise ValueError(
            "outcomes must give each word its payoff, as in win=1,tie=0.5,loss=0, "
            f"not {checks.shown(outcomes)}"
        )
    words = {word_key(w): checks.number(f"the payoff of {checks.shown(w)}", x) for w, x in pairs}
    if len(words) < len(pairs):
        raise ValueError(f"outcomes has a word twice: {checks.shown(outcomes)}")
    return words


# A label is rare beside one with so many times its rounds, and near it at this ratio of difflib's.
RARE, NEAR = 10, 0.85

# A column's different labels, and each row's.
Labelled: TypeAlias = tuple[list[str], Indices]
Mask: TypeAlias = NDArray[np.bool_]


class Side(NamedTuple):
    """A side's actions, and the one that it played in each row."""

    actions: tuple[str, ...]
    played: Indices


def sides(columns: dict[str, Labelled], rows: Mask, notices: list[str]) -> list[Side]:
    """Give these columns one list of actions. Alike labels take their commonest spelling."""
    spellings: dict[str, Counter[str]] = defaultdict(Counter)
    for labels, codes in columns.values():
        for label, uses in zip(labels, np.bincount(codes[rows]).tolist(), strict=False):
            if uses:
                spellings[folded(label)][label] += uses
    if len(spellings) > MOST_ACTIONS:
        raise ValueError(
            f"column {checks.shown(next(iter(columns)))} has {len(spellings):,} different labels, "
            f"and a side may have {MOST_ACTIONS:,} actions; is it the right column?"
        )
    if merged := [" and ".join(map(checks.shown, s)) for s in spellings.values() if len(s) > 1]:
        notices.append(f"labels differing only in case or spaces were merged: {first_few(merged)}")
    keys = sorted(spellings, key=in_natural_order)
    actions = tuple(max(sorted(spellings[k]), key=spellings[k].__getitem__).strip() for k in keys)
    places = {key: place for place, key in enumerate(keys)}
    return [
        Side(actions, np.array([places.get(folded(x), -1) for x in labels], np.intp)[codes])
        for labels, codes in columns.values()
    ]


def in_natural_order(label: str) -> tuple[object, ...]:
    """Sort numbers by size, and then text, with "host 2" before "host 10"."""
    if re.fullmatch(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", label):
        return 0, float(label), label
    return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label


def check_spelling(actions: Sequence[str], rounds: Sequence[int], notices: list[str]) -> None:
    """Report each rare label that is nearly a common one, as a typing error would be."""

    def named(at: int) -> str:
        return f"{checks.shown(actions[at])} ({counted(rounds[at], 'round')})"

    # A number or a lone letter tells labels apart on purpose, as in "host 2" and "plan B".
    families: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    letters = [re.sub(r"[\W_]", "", folded(action)) for action in actions]
    for at, action in enumerate(actions):
        marks = re.findall(r"\d+|(?<![^\W_])[^\W_](?![^\W_])", action.casefold())
        if re.search(r"\D\D", letters[at]):
            families[tuple(marks)][action] = at
    found = []
    for family in families.values():
        for at in family.values():
            enough = RARE * max(rounds[at], 1)
            common = {letters[other]: other for other in family.values() if rounds[other] >= enough}
            for near in difflib.get_close_matches(letters[at], common, 1, NEAR):
                found.append(f"{named(at)} is close to {named(common[near])}")
    if found:
        notices.append(f"{first_few(found)}. Each is a separate action; correct any misspelling")


def first_few(items: Sequence[str], most: int = 3) -> str:
    text = "; ".join(items[:most])
    return text if len(items) <= most else f"{text}; and {len(items) - most:,} more"
