"""Draws the recent actions and payoffs as a video frame, with no display."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from codipas._common.labels import distinct, plot_text
from codipas.games.cells import CellTable, cells_of
from codipas.games.seats import AnyGame

# Video codecs want sides that are multiples of 16: these give 640 × 400.
INCHES, DPI = (8, 5), 80
MOST_TICKS = 7
MARKS = {"attacker": ("#D55E00", "o"), "defender": ("#0072B2", "s")}
STATE_COLOUR = "#444444"


class Picture:
    """A row for each player, with its actions on the left and its payoffs on the right.

    A Markov game has a third, for the state.
    """

    @style.context("default")
    def __init__(self, game: AnyGame, rounds: int) -> None:
        self.game = game
        self.figure = Figure(figsize=INCHES, dpi=DPI, layout="constrained")
        canvas: Any = FigureCanvasAgg(self.figure)
        self.canvas = canvas
        self.lines = []
        cells = cells_of(game)
        states = [label for label in cells.state_labels if label is not None]
        layout: Any = [[role, f"{role}'s payoff"] for role in MARKS]
        if states:
            layout.insert(0, ["state", "state"])
        grid = self.figure.subplot_mosaic(layout, sharex=True)
        for side, (role, payoff) in enumerate(layout[-2:]):
            left, right, (low, high) = grid[role], grid[payoff], cells.payoff_ranges[side]
            list_down(left, action_labels(cells, side), f"{role.capitalize()}'s action")
            margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
            right.set(ylim=(low - margin, high + margin), title=f"{role.capitalize()}'s payoff")
            colour, marker = MARKS[role]
            for axes, width in ((left, 0), (right, 0.8)):
                self.lines += axes.plot([], color=colour, marker=marker, ms=4, lw=width)
        if states:
            list_down(grid["state"], states, "State", MOST_TICKS - 2)
            grid["state"].tick_params(labelbottom=True)
            self.lines += grid["state"].plot([], color=STATE_COLOUR, marker="D", ms=3, lw=0.8)
        for axes in (grid["defender"], grid["defender's payoff"]):
            axes.set(xlim=(rounds, -1), xlabel="rounds ago")
        self.title = self.figure.suptitle("round")
        # The axes are drawn once, and each frame adds only what moves.
        self.canvas.draw()
        self.figure.set_layout_engine("none")
        self.title.set_text("")
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(self.figure.bbox)

    def draw(self, recent: Sequence[tuple[float, ...]]) -> NDArray[np.uint8]:
        numbers, rows, columns, *payoffs, states = np.reshape(recent, (-1, 6)).T
        last = int(numbers.max(initial=0))
        self.canvas.restore_region(self.background)
        series = rows, payoffs[0], columns, payoffs[1], states
        for line, values in zip(self.lines, series, strict=False):
            line.set_data(last - numbers, values)
            self.figure.draw_artist(line)
        self.title.set_text(f"{plot_text(self.game.name)}, round {last:,}")
        self.figure.draw_artist(self.title)
        return np.array(np.asarray(self.canvas.buffer_rgba())[..., :3], dtype=np.uint8)


def list_down(axes: Any, labels: Sequence[str], title: str, most: int = MOST_TICKS) -> None:
    ticks = range(0, len(labels), -(-len(labels) // most))
    axes.set_yticks(ticks, [plot_text(text) for text in distinct((labels[t] for t in ticks), 16)])
    margin = max(0.5, 0.05 * len(labels))
    axes.set(ylim=(len(labels) - 1 + margin, -margin), title=title)


def action_labels(cells: CellTable, side: int) -> list[str]:
    """Label a player's actions. One whose label differs from state to state goes by its index."""
    uses = [set(names) - {None} for names in zip_longest(*set(cells.action_labels[side]))]
    return [names.pop() if len(names) == 1 else f"action {a}" for a, names in enumerate(uses)]
