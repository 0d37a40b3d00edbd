"""Figures 1 to 4. Each shows the ODE, sampled play with small steps, and play at default rates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from codipas._common.reports import ReportTable
from codipas.agents import CRL0
from codipas.analysis.plots import layout, plot_estimates, plot_strategies, save_figure, style
from codipas.analysis.plots.paths import Paths, action_names, paths_of
from codipas.games.cells import ROLES
from codipas.solvers.saddle import saddle_point

from . import example
from .claim import INTRUSION, START, WIDTH, Match, Played, even_and_early
from .small_steps import small_step_crl1

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# μ/λ is then 500. Below about 381 the estimates' lag makes the rest point unstable.
STEP = 4e-6
COLUMNS = ("panel", "clock", "time", "player", "action", "median", "lower", "upper")


@dataclass(frozen=True)
class FigurePair:
    """One pair of learners. A figure shows their estimates, and another their strategies."""

    title: str
    dynamic: str
    end: float
    small_steps: Match
    default_rates: Match

    def panels(self, played: Played) -> dict[str, Paths]:
        small = paths_of(played[self.small_steps])
        times = even_and_early(round(self.end * 1e4), 801, 100) / 1e4
        return {
            "ODE": paths_of(example.ode(self.dynamic, times)),
            "small steps": dataclasses.replace(small, clock="time", times=small.times * STEP),
            "default rates": paths_of(played[self.default_rates]),
        }


def rl2_with_estimates(**rates: Any) -> CRL0:
    """CRL0 plays exactly as RL2 does, and keeps the estimates that Figure 3 needs."""
    return CRL0(initial_strategy=START, initial_estimates=0, **rates)


SMALL = small_step_crl1(STEP)
SMALL_RL2 = rl2_with_estimates(strategy_rate=WIDTH * STEP, payoff_rate=STEP**0.5)
FIRST, SHORT, LONG = (
    round(t / STEP) for t in (0.01, example.END_OF_FIGURE_1, example.END_OF_FIGURE_3)
)
LOG_SPACED = np.geomspace(1, 10**6, 241).round().astype(np.int64)
BOTH_CRL1 = FigurePair(
    "both players on CRL1",
    "smooth_best_response",
    example.END_OF_FIGURE_1,
    Match(SMALL, SMALL, SHORT, 32, even_and_early(SHORT, 401, FIRST)),
    example.BOTH_CRL1,
)
CRL1_AND_RL2 = FigurePair(
    "the attacker on CRL1 and the defender on RL2",
    "replicator",
    example.END_OF_FIGURE_3,
    Match(SMALL, SMALL_RL2, LONG, 16, even_and_early(LONG, 801, FIRST)),
    Match(example.PAPERS_CRL1, rl2_with_estimates(), 10**6, 128, LOG_SPACED),
)
FIGURES = {
    1: (BOTH_CRL1, "estimates"),
    2: (BOTH_CRL1, "strategies"),
    3: (CRL1_AND_RL2, "estimates"),
    4: (CRL1_AND_RL2, "strategies"),
}
MATCHES = [m for p in (BOTH_CRL1, CRL1_AND_RL2) for m in (p.small_steps, p.default_rates)]


def caption(number: int) -> str:
    pair, quantity = FIGURES[number]
    what = "Payoff estimates" if quantity == "estimates" else "Mixed strategies"
    return f"Figure {number}. {what}, with {pair.title}"


def write_figure(number: int, played: Played, out: Path) -> None:
    pair, quantity = FIGURES[number]
    panels = pair.panels(played)
    figure = drawn(number, panels)
    for suffix in ("png", "pdf"):
        save_figure(figure, out / f"figure{number}.{suffix}")
    ReportTable(COLUMNS, rows(panels, quantity)).write_csv(out / f"figure{number}.csv")


def drawn(number: int, panels: dict[str, Paths]) -> Figure:
    plot = plot_estimates if FIGURES[number][1] == "estimates" else plot_strategies
    figure, saddle = style.blank_figure(12, 6), saddle_point(INTRUSION)
    grid = figure.subplots(2, 3, sharey="row", gridspec_kw={"wspace": 0.06, "hspace": 0.05})
    for side, row in enumerate(grid):
        for ax, (name, paths) in zip(row, panels.items(), strict=True):
            overlay = panels["ODE"] if name == "small steps" else None
            plot(paths, ROLES[side], ax=ax, equilibrium=saddle, mean_field=overlay, log_time=True)
            ax.legend().remove()
            ax.label_outer()
            if not side:
                ax.set_title(heading(name, paths), loc="left", fontsize=style.NORMAL)
        if number == 1:
            mark_printed(row, side)
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.03, 1), "ncols": 1}
        layout.add_legend(row[-1], layout.entries(row, keys=False), 200, borderaxespad=0, **place)
    layout.add_legend(figure, layout.entries(grid.flat, keys=True), 800, loc="outside lower center")
    figure.suptitle(caption(number), x=0.005, ha="left", fontweight="bold")
    return figure


def heading(panel: str, paths: Paths) -> str:
    if panel == "ODE":
        return "The ODE"
    rates = f"λ = {STEP:g}, μ = {STEP**0.5:g}" if panel == "small steps" else "the default rates"
    return f"{paths.runs:,} runs at {rates}"


def mark_printed(row: list[Axes], side: int) -> None:
    look: dict[str, Any] = {"marker": "<", "color": style.INK, "linestyle": "none", "markersize": 5}
    for ax in row:
        printed = example.PRINTED_ESTIMATES[2 * side : 2 * side + 2]
        at_the_end = ax.get_yaxis_transform()
        ax.plot([1.015, 1.015], printed, transform=at_the_end, clip_on=False, **look)
        layout.add_key(ax, "the paper's values at t = 8000", **look)


def rows(panels: dict[str, Paths], quantity: str) -> Iterator[list[object]]:
    for panel, paths in panels.items():
        for side, values in enumerate(getattr(paths, quantity)):
            quartiles = np.quantile(values, [0.5, 0.25, 0.75], axis=0)
            for action, label in enumerate(action_names(paths.game, side)):
                for time, three in zip(paths.times, quartiles[:, :, action].T, strict=True):
                    yield [panel, paths.clock, f"{time:.10g}", ROLES[side], label, *three.tolist()]
