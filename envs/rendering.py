"""Shows the recent rounds as text or as an image. Nothing here reaches an agent."""

import sys
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codipas._common.labels import distinct
from codipas.games.cells import cells_of
from codipas.games.seats import AnyGame

if TYPE_CHECKING:
    from .frames import Picture

RENDER_MODES = ("human", "ansi", "rgb_array")
ROUNDS_KEPT = 50
LINES_SHOWN = 10
# So that a line fits 80 columns, with a column of states or without.
WIDEST_LABEL, WIDEST_BESIDE_STATES = 22, 14

Frame: TypeAlias = str | NDArray[np.uint8] | None


class Round(NamedTuple):
    """One played round. Pickles hold the fields in this order."""

    number: int  # from 1
    row: int
    column: int
    attacker_payoff: float
    defender_payoff: float
    state: int  # in which it was played


class Renderer:
    """Keeps the recent rounds of an episode, and shows them."""

    def __init__(self, game: AnyGame, mode: str, recent: Iterable[tuple[Any, ...]] = ()) -> None:
        self.game, self.mode, self.cells = game, mode, cells_of(game)
        self.recent = deque(map(Round._make, recent), maxlen=ROUNDS_KEPT)
        self.picture: Picture | None = None
        states = [label for label in self.cells.state_labels if label is not None]
        widest = WIDEST_BESIDE_STATES if states else WIDEST_LABEL
        self.rows = padded("attacker", self.cells.action_labels[0], widest)
        self.columns = padded("defender", self.cells.action_labels[1], widest)
        self.states = padded("state", [states], widest) if states else {}
        self.heading = self.aligned("round", None, None, "payoff", None, "payoff")

    def note(self, state: int, row: int, column: int, payoffs: tuple[float, float]) -> None:
        number = self.recent[-1].number + 1 if self.recent else 1
        rows, columns = self.cells.action_counts[:, state].tolist()
        played = Round(number, min(row, rows - 1), min(column, columns - 1), *payoffs, state)
        self.recent.append(played)
        if self.mode == "human":
            heading = f"{self.heading}\n" if number == 1 else ""
            print(encodable(heading + self.line(played)), flush=True)

    def render(self) -> Frame:
        if self.mode == "ansi":
            return "\n".join([self.heading, *map(self.line, list(self.recent)[-LINES_SHOWN:])])
        if self.mode == "rgb_array":
            from .frames import Picture  # Matplotlib loads here, and not on import.

            self.picture = self.picture or Picture(self.game, ROUNDS_KEPT)
            return self.picture.draw(self.recent)
        return None

    def line(self, played: Round) -> str:
        number, row, column, *_, state = played
        return self.aligned(
            number,
            self.cells.state_labels[state],
            self.cells.action_labels[0][state][row],
            f"{played.attacker_payoff:z.4g}",
            self.cells.action_labels[1][state][column],
            f"{played.defender_payoff:z.4g}",
        )

    def aligned(self, number: Any, state: Any, row: Any, own: str, column: Any, other: str) -> str:
        where = f"{self.states[state]}  " if self.states else ""
        attacker, defender = f"{self.rows[row]}  {own:>10}", f"{self.columns[column]}  {other:>10}"
        return f"{number:>7}  {where}{attacker}  {defender}"


def padded(heading: str, lists: Iterable[Iterable[str]], widest: int) -> dict[str | None, str]:
    """Pad each label, and under the key None the heading, to one width."""
    labels = dict.fromkeys(label for labels in lists for label in labels)
    cells = {None: heading} | dict(zip(labels, distinct(labels, widest), strict=True))
    width = max(map(len, cells.values()))
    return {label: cell.ljust(width) for label, cell in cells.items()}


def encodable(text: str) -> str:
    """Escape each character that standard output has no code for."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
