"""A whole match in one figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from codipas.games.cells import ROLES
from codipas.runner.results.player import players_of
from codipas.runner.results.result import Result

from . import style
from .curves import (
    QUARTILES,
    Timeline,
    gap_axis,
    plot_estimates,
    plot_exploitability,
    plot_strategies,
    plot_values,
)
from .layout import add_legend, entries, legend_above, plot_label, points, set_title, user_setting
from .paths import Paths, Plottable, Point, overlay_of, paths_of, solutions_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH, HEIGHT = 11.5, 5.8
MARKOV_GAPS = "from the start", "worst state"


def plot_result(
    result: Plottable,
    *,
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    log_time: bool | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Both players' strategies and estimates, and the exploitability, over time.

    For a Markov game it has the last strategies by state, and the states' values over time.

    `figure` is an empty figure to fill; by default pyplot makes one. The panels are arranged to
    suit its size, and a small one has none for estimates or values. A program that only saves
    should pass its own, such as `matplotlib.figure.Figure()`, which needs no closing. The other
    arguments are those of `plot_strategies`.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    paths = paths_of(result)
    # Checked now, so that a mistake leaves no half-drawn figure behind.
    solutions_of(equilibrium, paths.game)
    overlay_of(mean_field, paths.game, paths.clock)
    if figure is None:
        figure = style.shown_figure(*figure_size(result))
    if not isinstance(figure, Figure) or figure.axes:
        raise ValueError(f"figure must be an empty Matplotlib Figure, not {figure!r}")
    # Matplotlib's own font is too large for several panels in a journal's column.
    with rc_context(
        {"font.size": user_setting("font.size", min(10, max(7, 1.25 * figure.get_figwidth())))}
    ):
        panels = laid_out(figure, has_lower_panels(result))
        layers: dict[str, Any] = {"equilibrium": equilibrium, "log_time": log_time}
        if paths.is_markov:
            # Actions and states use up the colours, and could leave these two curves alike.
            style.looks(panels["gap"], MARKOV_GAPS)
        draw_players(result, panels, layers, mean_field)
        draw_exploitability(result, panels["gap"], layers, mean_field)
        add_headings(panels, paths)
        add_footer(figure, paths, getattr(result, "seed", None))
    return figure


def has_lower_panels(result: Any) -> list[bool]:
    """Whether each player has values to show, in a Markov game, or else estimates."""
    paths = paths_of(result)
    if paths.is_markov:
        return [player.values is not None for player in players_of(result)]
    return [estimates is not None for estimates in paths.estimates]


def figure_size(result: Plottable) -> tuple[float, float]:
    """Find a size in inches."""
    height = HEIGHT + 1.4 if paths_of(result).is_markov else HEIGHT
    return style.size(WIDTH, height if any(has_lower_panels(result)) else 0.75 * height)


def laid_out(figure: Figure, kept: list[bool]) -> dict[Any, Axes]:
    """Make a column for each player, with the exploitability beside or below."""
    width, height = figure.get_size_inches() * 72 / points("medium")
    tops = list(ROLES)
    lower = [f"{role} below" if kept[side] else role for side, role in enumerate(ROLES)]
    mosaic: Any
    if width > max(54, 1.5 * height):
        mosaic = [[*row, "gap"] for row in ([tops, lower] if height > 24 else [tops])]
    else:
        mosaic = [*([tops, lower] if height > 34 and any(kept) else [tops]), ["gap", "gap"]]
    pad = points("medium") / 200
    figure.set_layout_engine("constrained", wspace=0.03, hspace=0, h_pad=pad, w_pad=pad)
    return figure.subplot_mosaic(mosaic)


def draw_players(
    result: Any, panels: dict[Any, Axes], layers: dict[str, Any], mean_field: Plottable | None
) -> None:
    paths = paths_of(result)
    for side, role in enumerate(ROLES):
        top = plot_strategies(result, role, ax=panels[role], mean_field=mean_field, **layers)
        name_axis(top, "frequency so far" if paths.from_frequencies[side] else "probability")
    for role in (role for role in ROLES if f"{role} below" in panels):
        ax = panels[f"{role} below"]
        if paths.is_markov:
            name_axis(plot_values(result, role, ax=ax, **layers), "value")
        else:
            plot_estimates(result, role, ax=ax, mean_field=mean_field, **layers)
            name_axis(ax, "payoff estimate")
            panels[role].set_xlabel("")


def draw_exploitability(
    result: Any, ax: Axes, layers: dict[str, Any], mean_field: Plottable | None
) -> None:
    paths = paths_of(result)
    name = "as recorded" if any(paths.from_frequencies) else "last strategy"
    name = MARKOV_GAPS[0] if paths.is_markov else name
    plot_exploitability(result, ax=ax, label=name, mean_field=mean_field, **layers)
    if paths.is_markov:
        worst = result.state_exploitability.max(axis=-1)
        Timeline(ax, paths, QUARTILES, layers["log_time"]).draw_result(worst, MARKOV_GAPS[1])
        gap_axis(ax)
    elif isinstance(result, Result):
        layers = layers | {"equilibrium": None}
        plot_exploitability(result, ax=ax, average=True, label="time average", **layers)
    name_axis(ax, "payoff units")


def name_axis(ax: Axes, name: str) -> None:
    """Name the axis briefly, and remove the legend: the panel's heading says the rest."""
    ax.legend(handles=[]).remove()
    ax.set_ylabel(name)


def add_headings(panels: dict[Any, Axes], paths: Paths) -> None:
    """Put a legend and a title above each panel. The titles of a row are aligned."""
    titles = {
        role: f"{role.capitalize()}: {plot_label(name)}"
        for role, name in zip(ROLES, paths.names, strict=True)
    } | {"gap": "Exploitability"}
    heights = {
        ax: legend_above(ax) for name, ax in panels.items() if name in titles or paths.is_markov
    }
    for name, title in titles.items():
        top = panels[name].get_position().y1
        pad = max(height for ax, height in heights.items() if ax.get_position().y1 == top)
        pad += 0.8 * style.SMALL
        set_title(panels[name], title, loc="left", fontweight="bold", pad=pad)


def add_footer(figure: Figure, paths: Paths, seed: int | None) -> None:
    """Say what was played, and what each kind of line means."""
    from matplotlib.lines import Line2D

    facts = [plot_label(paths.game.name, 40)]
    if paths.runs > 1:
        facts.append(
            f"{paths.runs:,} runs" if paths.is_markov else f"median of {paths.runs:,} runs"
        )
    if seed is not None:
        facts.append(f"seed {seed}")
    played = Line2D([], [], color=style.MUTED, linewidth=1.7, label=", ".join(filter(None, facts)))
    handles = [played, *entries(figure.axes, keys=True)]
    add_legend(figure, handles, 71.25 * figure.get_figwidth() - 12, loc="outside lower center")
