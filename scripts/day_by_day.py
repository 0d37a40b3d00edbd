"""Makes one decision a day, and learns from payoffs whenever they come. Copy it and edit it.

    python day_by_day.py decide [2031-03-14]
    python day_by_day.py report 2031-03-14 -2.5

Its whole state is a table of days in an SQLite file, from which each run teaches a new learner.
"""

import argparse
import random
import sqlite3
import sys
from contextlib import closing
from datetime import date
from pathlib import Path

from codipas.agents import Anchored, Seat
from codipas.agents.rules import Turn

ACTIONS = ("mail", "web", "database")
RETIRED: tuple[str, ...] = ()  # Former actions, whose days are left out.
LOWEST, HIGHEST = -10.0, 0.0  # What a day can pay you. More is better, so a loss is negative.
TABLE = """
CREATE TABLE IF NOT EXISTS days (
    day TEXT PRIMARY KEY, action TEXT NOT NULL, chance REAL NOT NULL, payoff REAL
)
"""


class Replayed(Anchored):
    """This weights each payoff by the chance that its action had on its day, and not today."""

    chances: tuple[float, ...] = ()
    plain_python = True  # A few years of days replay in less time than compiling takes.

    def variables(self, seat):
        return super().variables(seat) | {"chance": lambda t: self.chances[t]}

    @staticmethod
    def update(me, turn):
        Anchored.update(me, Turn(turn.action, turn.payoff, turn.reward, me.chance))


def check_actions() -> None:
    names = [*ACTIONS, *RETIRED]
    if isinstance(ACTIONS, str) or isinstance(RETIRED, str):
        raise ValueError('ACTIONS and RETIRED are tuples; write a single name as ("web",)')
    if not all(isinstance(name, str) and names.count(name) == 1 for name in names):
        raise ValueError("each name in ACTIONS and RETIRED must be in quotes, and come once")


def check_payoff(day: str, payoff: float) -> None:
    if not (isinstance(payoff, int | float) and LOWEST <= payoff <= HIGHEST):
        raise ValueError(
            f"the payoff of {day} must be from {LOWEST:g} to {HIGHEST:g}, not {payoff!r}.\n"
            "A loss is negative. If the payoff is right, change LOWEST or HIGHEST."
        )


def known_days(file: sqlite3.Connection) -> list[tuple[str, float, float]]:
    """List the days to learn from. The rows and the settings may have been edited since."""
    known, query = [], "SELECT day, action, chance, payoff FROM days ORDER BY day"
    for day, action, chance, payoff in file.execute(query).fetchall():
        if action in RETIRED:
            continue
        if iso_date(day) != day:
            raise ValueError(f"write the day {day!r} as {iso_date(day)}")
        if action not in ACTIONS:
            raise ValueError(
                f"{day} has the action {action!r}, which ACTIONS lacks.\n"
                "Add it to RETIRED, or rename it in the table too."
            )
        if not (isinstance(chance, float) and 0 < chance <= 1):
            raise ValueError(f"the chance of {day} must be above 0 and at most 1, not {chance!r}")
        if payoff is not None:
            check_payoff(day, payoff)
            known.append((action, chance, payoff))
    return known


def strategy(file: sqlite3.Connection) -> list[float]:
    """Return each action's chance, as learned from the days whose payoffs are known."""
    days = known_days(file)
    learner = Replayed(chances=tuple(chance for _, chance, _ in days), follows_change=True)
    learner.reset(Seat(len(ACTIONS), (LOWEST, HIGHEST)))
    for action, _, payoff in days:
        learner.learn(ACTIONS.index(action), payoff)
    return learner.strategy.tolist()


def decide(file: sqlite3.Connection, day: str) -> str:
    """Return the day's action. It is drawn once, and stored before anyone sees it."""
    chances = strategy(file)
    # The system's own entropy has no seed that could be repeated, stored or guessed.
    (drawn,) = random.SystemRandom().choices(range(len(ACTIONS)), chances)
    row = day, ACTIONS[drawn], chances[drawn]
    file.execute("INSERT OR IGNORE INTO days (day, action, chance) VALUES (?, ?, ?)", row)
    return file.execute("SELECT action FROM days WHERE day = ?", [day]).fetchone()[0]


def report(file: sqlite3.Connection, day: str, payoff: float) -> None:
    """Store the payoff of a day that has a decision and no payoff yet."""
    check_payoff(day, payoff)
    change = "UPDATE days SET payoff = ? WHERE day = ? AND payoff IS NULL"
    if file.execute(change, [payoff, day]).rowcount == 0:
        known = file.execute("SELECT payoff FROM days WHERE day = ?", [day]).fetchone()
        if known is None:
            raise ValueError(f"no decision was made for {day}")
        raise ValueError(f"{day} has a payoff already: {known[0]:g}")


def iso_date(text: str) -> str:
    try:
        return date.fromisoformat(text).isoformat()
    except ValueError:
        raise ValueError(f"{text!r} is not a date in the form 2031-03-14") from None


def main() -> None:
    parser = argparse.ArgumentParser(description="Make one decision a day, and learn from payoffs.")
    beside = Path(__file__).with_suffix(".sqlite")
    parser.add_argument("--file", type=Path, default=beside, help="by default %(default)s")
    commands = parser.add_subparsers(dest="command", required=True)
    deciding = commands.add_parser("decide", help="print a day's action; by default today's")
    deciding.add_argument("day", nargs="?", default=date.today().isoformat())
    # With the usual prefix, a payoff such as -1e3 would be taken for an option.
    reporting = commands.add_parser(
        "report", help="store what a day paid", prefix_chars="+", add_help=False
    )
    reporting.add_argument("day")
    reporting.add_argument("payoff", type=float)
    options = parser.parse_args()
    try:
        check_actions()
        day = iso_date(options.day)
        if not options.file.exists():
            if options.command == "report":
                raise ValueError("there is no such file")
            print(f"Starting {options.file}, with nothing learned.", file=sys.stderr)
        # Each statement is a transaction, which happens whole or not at all.
        with closing(sqlite3.connect(options.file, isolation_level=None)) as file:
            file.execute(TABLE)
            if options.command == "decide":
                print(decide(file, day))
            else:
                report(file, day, options.payoff)
    except (ValueError, sqlite3.Error) as error:
        parser.exit(2, f"{options.file}: {error}\n")


if __name__ == "__main__":
    main()
