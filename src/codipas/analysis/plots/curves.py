"""Plots over time: strategies, payoff estimates, states' values, exploitability and regret."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas.games.cells import ROLES
from codipas.runner.results.player import players_of
from codipas.runner.results.result import Result
from codipas.solvers.arguments import side_of

from . import style
from .layout import (
    LONG_LABEL,
    SHORT_LABEL,
    add_key,
    distinct_labels,
    legend_beside,
    number_axis,
    plot_label,
    points,
    room,
    set_fonts,
    tick_text,
    width_beside,
)
from .paths import (
    Paths,
    Plottable,
    Point,
    Solution,
    action_names,
    in_state,
    indices,
    is_exact,
    overlay_of,
    paths_of,
    rounding,
    solutions_of,
)
from .payoffs import draw_strategies, state_axis
from .style import grey, make_room, tint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Actions: TypeAlias = Iterable[int | str] | None

MOST_DECADES = 12
Quantiles: TypeAlias = tuple[float, float] | None
QUARTILES = (0.25, 0.75)


def plot_strategies(
    result: Plottable,
    player: str = "attacker",
    *,
    ax: Axes | None = None,
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    average: bool = False,
    actions: Actions = None,
    quantiles: Quantiles = QUARTILES,
    log_time: bool | None = None,
    state: int | str | None = None,
) -> Axes:
    """The probability of each of a player's actions: the median over runs, with a band.

    Args:
        result: A `Result`, or an ODE solution.
        player: "attacker" or "defender".
        ax: Where to draw; by default in a new pyplot figure.
        equilibrium: A solver's answer, a list of them, or a pair of strategies, to draw dotted.
        mean_field: The noise-free path, to draw dashed.
        average: Draw the time average of the strategy.
        actions: The labels or indices to name and colour; by default the six that are played
            most, late in the match or in the equilibrium. The others are thin and grey.
        quantiles: The edges of the band, or None for no band.
        log_time: Whether time is logarithmic; by default, if the records are spaced that way.
        state: In a Markov game, the label or index of the state to follow over time. Without it,
            each state gets a stack: its last strategy, as a mean over the runs.
    """
    paths, solutions = in_state(paths_of(result, average=average), state, equilibrium)
    side, quantiles = side_of(player), checked_quantiles(quantiles)
    overlay = overlay_of(mean_field, paths.game, paths.clock, average=average)
    quantity = "average probability" if average else "probability"
    if paths.from_frequencies[side]:
        quantity = "frequency so far"
    if paths.is_markov:
        if actions is not None:
            raise ValueError("in a Markov game, actions needs state too")
        ax, last = style.axes_or_new(ax), paths.strategies[side][:, -1].mean(axis=0)
        draw_strategies(ax, paths.game, side, last, *solutions)
        state_axis(ax, paths.game, taken=width_beside(ax))
        return label_axis(ax, f"{player}'s {quantity}")
    shown = named_actions(paths, side, actions, solutions, ax)
    plot = Timeline(ax, paths, quantiles, log_time)
    levels = [(found.name, found.strategies[side]) for found in solutions]
    plot.draw_named(paths.strategies[side], action_names(paths.game, side), shown, levels)
    if overlay is not None:
        plot.draw_mean_field(overlay, overlay.strategies[side][0][:, shown])
    # Many actions share the probability thinly, and an axis up to 1 would flatten them all.
    top = 1.0 if paths.game.shape[side] <= 3 else min(1.0, 1.05 * plot.ax.dataLim.y1)
    plot.ax.set_ylim(-0.02 * top, 1.02 * top)
    return label_axis(plot.ax, f"{player}'s {quantity}" + where(paths, state))


def plot_estimates(
    result: Plottable,
    player: str = "attacker",
    *,
    ax: Axes | None = None,
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    actions: Actions = None,
    quantiles: Quantiles = QUARTILES,
    log_time: bool | None = None,
    state: int | str | None = None,
) -> Axes:
    """A player's estimate of each action's payoff. The arguments are those of `plot_strategies`.

    The dotted lines are what each action earns against the opponent's equilibrium strategy.
    """
    paths, side = in_state(paths_of(result), state, None)[0], side_of(player)
    game, estimates = paths.game, paths.estimates[side]
    if estimates is None:
        raise ValueError(f"the {player}, {paths.names[side]}, keeps no payoff estimates")
    if paths.is_markov or (state is not None and equilibrium is not None):
        raise ValueError(
            "in a Markov game, plot_estimates needs a state and takes no equilibrium; "
            "plot_values draws each state's value against an equilibrium's"
        )
    solutions, overlay = solutions_of(equilibrium, game), overlay_of(mean_field, game, paths.clock)
    shown = named_actions(paths, side, actions, solutions, ax)
    plot = Timeline(ax, paths, quantiles, log_time)
    levels = [
        (name, f @ game.defender_matrix if side else game.matrix @ g)
        for name, (f, g), _ in solutions
    ]
    finite = np.where(np.isfinite(estimates), estimates, np.nan)
    plot.draw_named(finite, action_names(game, side), shown, levels)
    if overlay is not None and (expected := overlay.estimates[side]) is not None:
        plot.draw_mean_field(overlay, expected[0][:, shown])
    return label_axis(plot.ax, f"{player}'s payoff estimate" + where(paths, state))


def named_actions(
    paths: Paths, side: int, actions: Actions, solutions: list[Solution], ax: Axes | None
) -> list[int]:
    """The actions that were asked for, or else those that are played most."""
    if actions is not None:
        names = action_names(paths.game, side)
        return indices("each of actions", f"{ROLES[side]} action", actions, names)
    late = paths.strategies[side][:, len(paths.times) // 2 :].mean(axis=(0, 1))
    return style.heaviest(ax, np.max([late, *(x.strategies[side] for x in solutions)], axis=0))


def where(paths: Paths, state: object) -> str:
    return "" if state is None else f" in “{plot_label(paths.game.name)}”"


def plot_values(
    result: Result,
    player: str = "attacker",
    *,
    ax: Axes | None = None,
    equilibrium: Point = None,
    states: Iterable[int | str] | None = None,
    quantiles: Quantiles = QUARTILES,
    log_time: bool | None = None,
) -> Axes:
    """In a Markov game, what a player takes each state to be worth to it, over time.

    `equilibrium` is a solver's answer, whose values are drawn dotted. `states` lists the
    labels or indices to name and colour; by default six that play has visited, from the lowest
    value to the highest. The other arguments are those of `plot_strategies`.
    """
    paths, side = paths_of(result), side_of(player)
    game = paths.game
    if not paths.is_markov:
        raise ValueError(f"plot_values is for a Markov game; on {game.name!r} use plot_estimates")
    if (values := players_of(result)[side].values) is None:
        raise ValueError(f"the {player}, {paths.names[side]}, keeps no values")
    solutions = solutions_of(equilibrium, game)
    if states is None:
        # The attacker's true values choose, if they are known, so that both sides name the same.
        last = np.median(values[:, -1], axis=0) * (-1) ** side
        order = np.argsort(solutions[0].values[0] if solutions else last, kind="stable")
        visited = np.median(np.asarray(result.visits)[:, -1], axis=0)[order] > 0
        order = order[visited] if visited.any() else order
        places = np.linspace(0, len(order) - 1, style.named_count(ax, game.n_states))
        shown = np.unique(order[places.round().astype(int)]).tolist()
    else:
        shown = indices("each of states", "state", states, game.states)
    plot = Timeline(ax, paths, quantiles, log_time)
    levels = [(found.name, found.values[side]) for found in solutions]
    plot.draw_named(values, game.states, shown, levels, LONG_LABEL)
    return label_axis(plot.ax, f"{player}'s value")


def plot_exploitability(
    result: Plottable,
    *,
    ax: Axes | None = None,
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    average: bool = False,
    label: str | None = None,
    quantiles: Quantiles = QUARTILES,
    log_time: bool | None = None,
) -> Axes:
    """What the two players could gain by a best reply, added up, in payoff units.

    Draw several results on one `ax` to compare them. `label` names the curve; by default the two
    agents do. An `equilibrium` is drawn at its own exploitability, unless that is 0. In a Markov
    game the gains are discounted totals from the start. The other arguments are those of
    `plot_strategies`.
    """
    paths = paths_of(result, average=average)
    game, solutions = paths.game, solutions_of(equilibrium, paths.game)
    overlay = overlay_of(mean_field, game, paths.clock, average=average)
    plot = Timeline(ax, paths, quantiles, log_time)
    plot.draw_result(gaps_of(result, average), paths.title if label is None else label)
    if overlay is not None:
        plot.draw_mean_field(overlay, gaps_of(mean_field, average)[0])
    for name, strategies, values in solutions:
        if not values and not is_exact(game, strategies):
            plot.draw_level(game.exploitability(*strategies), name)
    gap_axis(plot.ax)
    return label_axis(plot.ax, "exploitability")


def gaps_of(source: Any, average: bool) -> Array:
    """The exploitability as (runs, records), with 0 for what is only rounding."""
    found = np.atleast_2d(source.average_exploitability if average else source.exploitability)
    return np.where(found > rounding(source.game), found, 0.0)


def gap_axis(ax: Axes) -> None:
    """Make the axis logarithmic. If anything drawn reaches 0, its foot is linear down to 0."""
    from matplotlib import ticker

    heights = [np.asarray(line.get_ydata(), dtype=float) for line in ax.lines]
    heights += [np.asarray(p.vertices)[:, 1] for band in ax.collections for p in band.get_paths()]
    drawn = np.concatenate(heights)
    positive = drawn[drawn > 0]
    if not positive.size:
        ax.set_yscale("linear")
        ax.set_ylim(-0.05, 1)
        return
    high = float(positive.max())
    low = max(float(positive.min()), high * 10.0**-MOST_DECADES)
    if np.nanmin(drawn) < low:
        foot = 10.0 ** math.floor(math.log10(low))
        step = math.ceil(math.log10(high / foot) / 6) or 1
        ax.set_yscale("symlog", linthresh=foot, linscale=0.7 * step)
        ax.set_yticks([0, *(foot * 10.0**k for k in range(0, MOST_DECADES + 2, step))])
        ax.set_ylim(-0.15 * foot, 1.5 * high)
    else:
        ax.set_yscale("log")
        room_for_ticks = room(ax)[1] / points("medium") / 2 - 3
        # At least a factor of four, so that there are always two ticks to read.
        padding = max(1.2, math.sqrt(6 * low / high))
        ax.set_ylim(low / padding, high * padding)
        if high / low < 300 and room_for_ticks > 3 * math.log10(high * padding**2 / low):
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(tick_text)
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def plot_regret(
    result: Result,
    player: str | None = None,
    *,
    ax: Axes | None = None,
    average: bool = False,
    label: str | None = None,
    quantiles: Quantiles = QUARTILES,
    log_time: bool | None = None,
) -> Axes:
    """What a player's best fixed action would have earned so far, beyond what it did earn.

    Both players are drawn, unless `player` names one. `average` divides by the rounds, which takes
    a good learner's curve to 0 or below. `label` replaces the agent's name, to compare results on
    one `ax`. The other arguments are those of `plot_strategies`.
    """
    if not isinstance(result, Result):
        raise ValueError(f"plot_regret needs a Result, not {checks.shown(result)}")
    paths = paths_of(result)
    if paths.is_markov:
        raise ValueError("a Markov game's result has no regret; use plot_exploitability")
    sides = (0, 1) if player is None else (side_of(player),)
    plot = Timeline(ax, paths, quantiles, log_time)
    rounds = np.where(paths.times > 0, paths.times, np.nan) if average else 1
    for side in sides:
        name = label or paths.names[side]
        regret = players_of(result)[side].regret / rounds
        plot.draw_result(regret, name if player else f"{ROLES[side]}: {name}")
    plot.ax.axhline(0, color=style.FAINT, linewidth=0.9, zorder=1.7)
    quantity = "regret per round" if average else "regret"
    return label_axis(plot.ax, f"{player}'s {quantity}" if player else quantity)


def checked_quantiles(quantiles: Quantiles) -> Quantiles:
    if quantiles is None:
        return None
    pair = checks.finite_array("quantiles", quantiles)
    if pair.shape != (2,) or not 0 <= pair[0] < pair[1] <= 1:
        raise ValueError(
            f"quantiles must be (low, high) within 0 to 1, or None, not {checks.shown(quantiles)}"
        )
    return float(pair[0]), float(pair[1])


class Timeline:
    """Axes along which the time of some paths runs, for medians over their runs.

    By default the axis is logarithmic if most records fall in the first tenth of the time.
    """

    def __init__(
        self, ax: Axes | None, paths: Paths, quantiles: Quantiles, log_time: bool | None
    ) -> None:
        from matplotlib import ticker

        self.quantiles, self.times = checked_quantiles(quantiles), paths.times
        self.ax = ax = style.axes_or_new(ax)
        times = paths.times
        if log_time is None:
            crowded = len(times) > 4 and times[0] >= 0 and np.median(times) < times[-1] / 10
            log_time = bool(crowded) or ax.get_xscale() == "log"
        if log_time and times[-1] <= 0:
            raise ValueError(f"log_time needs a time above 0, but the last is {times[-1]:g}")
        if log_time:
            ax.set_xscale("log", nonpositive="mask")
        elif paths.clock == "round":
            ax.set_xscale("linear")
            spans = int(np.clip(room(ax)[0] / points("medium") // 5.5, 2, 4))
            locator = ticker.MaxNLocator(spans, integer=True, steps=[1, 2, 2.5, 4, 5, 10])
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(
                ticker.EngFormatter(sep="") if times[-1] >= 1e5 else "{x:,.0f}"
            )
        ax.set_xmargin(0)
        ax.set_xlabel(paths.clock)
        style.dress(ax)

    def visible(self, times: Array) -> slice:
        """The records that the axis can show: a logarithmic one has no round 0."""
        return slice(int(np.sum(times <= 0)) if self.ax.get_xscale() == "log" else 0, None)

    def draw_runs(self, values: Array, look: dict[str, Any]) -> None:
        """Draw the median of `values`, which is (runs, records), and its band."""
        ax, kept = self.ax, self.visible(self.times)
        index = sum(line.get_gid() == "series" for line in ax.lines)
        times, values = self.times[kept], values[:, kept]
        marks = marked(np.log(times) if ax.get_xscale() == "log" else times, index)
        look = look | {"markevery": marks}
        ax.plot(times, np.median(values, axis=0), gid="series", **look)
        if len(values) > 1 and self.quantiles is not None:
            low, high = np.quantile(values, self.quantiles, axis=0)
            # The colour is pale in itself, for a format that has no transparency.
            colour = tint(look["color"], 0.36)
            ax.fill_between(times, low, high, color=colour, alpha=0.6, linewidth=0)
            band = f"{100 * self.quantiles[0]:g}–{100 * self.quantiles[1]:g}% of runs"
            add_key(ax, band, color=grey(0.15), linewidth=7, solid_capstyle="butt")

    def draw_result(self, values: Array, name: object) -> None:
        """Draw one more result's curve, from (runs, records)."""
        self.draw_runs(values, style.new_look(self.ax, name))

    def draw_named(
        self,
        values: Array,
        names: Sequence[str],
        shown: list[int],
        levels: list[tuple[str, Array]],
        width: int = SHORT_LABEL,
    ) -> None:
        """Draw a curve for each name, from (runs, records, names). Those not `shown` are grey.

        `levels` has each solution's name, and the level at which it puts each curve.
        """
        from matplotlib.collections import LineCollection

        looks = style.looks(self.ax, distinct_labels(names, shown, width))
        for index, look in zip(shown, looks, strict=True):
            self.draw_runs(values[:, :, index], look)
        if others := len(names) - len(shown):
            kept, label = self.visible(self.times), counted(others, "other")
            medians = np.delete(np.median(values[:, kept], axis=0), shown, axis=1)
            lines = [np.column_stack([self.times[kept], median]) for median in medians.T]
            rest = LineCollection(
                lines, colors=style.FAINT, linewidths=0.6, label=label, zorder=1.6
            )
            # Thousands of curves would make a PDF or SVG of many megabytes.
            rest.set_rasterized(others > 200)
            self.ax.add_collection(rest)
            self.ax.autoscale_view()
        name = " or ".join(dict.fromkeys(name for name, _ in levels))
        heights = np.array([row[shown] for _, row in levels]).reshape(-1, len(shown))
        for column, look in zip(heights.T, looks, strict=True):
            for level in np.unique(column):
                # A level that several curves share belongs to none of them.
                sharing = np.isclose(heights, level, rtol=1e-9, atol=0).any(axis=0).sum()
                self.draw_level(level, name, look if sharing == 1 else None)

    def draw_mean_field(self, overlay: Paths, values: Array) -> None:
        """Draw dashed lines, from (records,) or (records, curves)."""
        kept = self.visible(overlay.times)
        self.ax.plot(overlay.times[kept], values[kept], gid="mean field", **style.MEAN_FIELD)
        add_key(self.ax, overlay.kind, **style.MEAN_FIELD)

    def draw_level(self, level: float, name: str, look: dict[str, Any] | None = None) -> None:
        """Draw a dotted line. If it has a curve's look, it ends in that curve's marker, hollow."""
        # It stops short of the edge, which would cut the marker in half.
        line = self.ax.axhline(level, xmax=0.98, gid="equilibrium", **style.EQUILIBRIUM)
        if look is not None:
            line.set(color=look["color"], marker=look["marker"], markerfacecolor=grey(0))
            line.set(markevery=[1], markersize=0.85 * look["markersize"])
        add_key(self.ax, name, **style.EQUILIBRIUM)


def marked(places: Array, index: int) -> list[int]:
    """Pick five records, evenly spread and staggered, so that equal curves each show a marker."""
    shares = (np.arange(5) + (0.3 + 0.38 * index) % 1) / 5
    wanted = places[0] + shares * (places[-1] - places[0])
    return sorted({int(np.abs(places - place).argmin()) for place in wanted})


def label_axis(ax: Axes, quantity: str) -> Axes:
    """Label the y axis and add the legend."""
    number_axis(ax)
    set_fonts(ax.set_ylabel(quantity, wrap=True))
    legend_beside(ax)
    make_room(ax)
    return ax
