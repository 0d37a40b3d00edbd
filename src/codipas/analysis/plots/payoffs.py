"""Plots of a game: a table of payoffs, or for a Markov game a column for each state."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas.analysis.estimation import Estimate
from codipas.envs import Game, load_game
from codipas.games.cells import ROLES, cells_of
from codipas.games.markov import MarkovGame
from codipas.games.scales import with_ties
from codipas.games.seats import AnyGame
from codipas.io.loading import GameLike
from codipas.solvers.equilibrium import COMMITMENT, MOST_PLACES, percent
from codipas.solvers.nash import nash_equilibrium

from . import style
from .heatmap import Grid, colour_map, set_category_ticks, strip
from .layout import (
    LONG_LABEL,
    add_key,
    distinct_labels,
    full_number,
    legend_above,
    legend_below,
    number_axis,
    plot_label,
    points,
    room,
    set_title,
    short_number,
    titled,
    width_of,
)
from .paths import Point, Solution, action_names, solutions_of
from .style import grey, make_room, tint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A cell with fewer logged payoffs than this is outlined.
THIN, THIN_COLOUR = 10, "#D55E00"
MOST_MIXES = 6


class PayoffTable(NamedTuple):
    """A game, or an estimate's means as one. `blocks` has a matrix for each caption."""

    game: Game
    blocks: dict[str, Array]
    counts: NDArray[np.int64] | None = None


def plot_payoffs(
    game: GameLike | Estimate, equilibrium: Point = None, *, ax: Axes | None = None
) -> Axes:
    """The payoffs as a table of colours, with a bar for each action's probability.

    The legend names each solution that is drawn.

    Args:
        game: A game, its name or its file. A general-sum game shows both sides' payoffs, and a
            Markov game each state's value and strategies. An `Estimate` shows its means and its
            cautious mixes, and outlines the cells with fewer than 10 payoffs.
        equilibrium: A solver's answer, a list of them, or a pair of strategies. A Markov game's
            saddle point, or one Nash equilibrium, is found if none is given.
        ax: Where to draw; by default in a new pyplot figure.
    """
    table = table_of(game)
    if isinstance(table, MarkovGame):
        return plot_solution(table, equilibrium, ax)
    if equilibrium is None and isinstance(game, Estimate):
        mixes = [Solution("cautious mixes", (game.cautious_attacker, game.cautious_defender))]
    else:
        mixes = solutions_of(equilibrium, table.game)
    ax = style.axes_or_new(ax, figure_size(table))
    draw_table(ax, table, mixes)
    make_room(ax)
    return ax


def table_of(source: Any) -> PayoffTable | MarkovGame:
    if isinstance(source, Estimate):
        actions = source.attacker_actions, source.defender_actions
        labelled = Game(np.nan_to_num(source.means), None, 0, *actions, source.name)
        return PayoffTable(labelled, {"attacker's mean payoff": source.means}, source.counts)
    if not isinstance(source, AnyGame | str | os.PathLike):
        raise ValueError(
            f"plot_payoffs needs a game or an Estimate, not {checks.shown(source)}; "
            "wrap a matrix as Game(matrix)"
        )
    game: AnyGame = load_game(source)
    if isinstance(game, MarkovGame):
        return game
    blocks = {"attacker's payoff": with_ties(game.matrix)}
    if game.constant is None:
        blocks["defender's payoff"] = with_ties(game.defender_matrix)
    return PayoffTable(game, blocks)


def figure_size(game: Any) -> tuple[float, float]:
    """Find a size in inches that holds each number of a small game, and the names of 60 rows."""
    table = game if isinstance(game, PayoffTable) else table_of(game)
    if isinstance(table, MarkovGame):
        return get_markov_figure_size(table)
    (rows, columns), blocks = table.game.shape, len(table.blocks)
    beside, below = (0.07 * min(max(map(len, names)), 26) for names in actions_of(table))
    width = np.clip((0.55 if blocks == 1 else 0.85) * columns, 2.2, 7.5) * blocks + 1.3 + beside
    height = np.clip(0.36 * rows, 1.6, 7.5) + 1.9 + (below if columns > 3 else 0)
    return style.size(float(width), float(height))


def actions_of(table: PayoffTable) -> list[tuple[str, ...]]:
    return [action_names(table.game, side) for side in (0, 1)]


def draw_table(ax: Axes, table: PayoffTable, mixes: list[Solution]) -> None:
    em = points("medium")
    border = np.clip(min(room(ax)) / 10, 2.4 * em, 3.6 * em) if mixes else 0
    used = [most_used([mix.strategies[side] for mix in mixes]) for side in (0, 1)]
    legend_lines = sum([bool(mixes), table.counts is not None])
    grid = Grid(ax, actions_of(table), len(table.blocks), border, 1.2 * legend_lines, used)
    for matrix, colours in zip(table.blocks.values(), ("Blues", "Oranges"), strict=False):
        grid.paint(matrix, colour_map(colours, 0.12), *colour_range(matrix))
    is_written = grid.write(forms_of(table))
    grid.head(plot_label(table.game.name, 60), table.blocks, has_scales=not is_written)
    handles = draw_mixes(grid, mixes) if mixes else []
    if table.counts is not None:
        handles += mark_thin(ax, table, min(grid.cell))
    legend_below(ax, handles)


def most_used(strategies: list[Array]) -> list[int]:
    weight = np.max(strategies, axis=0) if strategies else np.zeros(0)
    return [int(a) for a in np.argsort(-weight, kind="stable")[:20] if weight[a] > 2 / len(weight)]


def colour_range(matrix: Array) -> tuple[float, float]:
    """Find the payoffs' range, less any penalty so far out that the rest would look alike."""
    values = np.unique(matrix[np.isfinite(matrix)])
    if len(values) < 2:
        middle = float(values.sum())
        return middle - (abs(middle) or 1), middle + (abs(middle) or 1)
    distances = np.abs(values - np.median(values))
    near = values[distances <= 200 * np.median(distances)]
    return float(near[0]), float(near[-1])


def forms_of(table: PayoffTable) -> Iterator[list[str]]:
    """Yield ways to write the cells, from the fullest."""
    values = np.ravel(list(table.blocks.values())).tolist()

    def written(digits: int, form: Callable[[float, int], str] = full_number) -> list[str]:
        return ["–" if np.isnan(value) else form(value, digits) for value in values]

    if table.counts is None:
        yield written(4)
    else:
        counts = [f"\nn={n:,.0f}" if n else "" for n in table.counts.flat]
        yield from (list(map(str.__add__, written(digits), counts)) for digits in (3, 2))
    yield from (written(digits, form) for digits in (3, 2) for form in (full_number, short_number))


def legend_names(mixes: list[Solution]) -> list[str]:
    """Name the solutions that are drawn. Several of one kind are numbered."""
    totals, seen, names = Counter(mix.name for mix in mixes), Counter[str](), []
    for mix in mixes[:MOST_MIXES]:
        seen[mix.name] += 1
        names.append(f"{mix.name} {seen[mix.name]}" if totals[mix.name] > 1 else mix.name)
    if seen[mix.name] < totals[mix.name]:
        names[-1] += f" of {totals[mix.name]:,}"
    return names


def draw_mixes(grid: Grid, mixes: list[Solution]) -> list[Any]:
    """Draw the attacker's bars to the right of its rows, and the defender's above its columns."""
    ax, size, names, handles = grid.ax, 0.9 * style.SMALL, legend_names(mixes), {}
    count, depth = len(names), grid.border - 3
    colours = [look["color"] for look in style.looks(ax, names)] if count > 1 else [style.MUTED]
    for side, edge in enumerate(("right", "top")):
        bars, pitch = strip(ax, edge, 3, depth), grid.cell[1 - side]
        bars.set_axis_off()
        strategies = [mix.strategies[side] for mix in mixes[:count]]
        texts = list(map(chance_texts, mixes[:count], strategies))
        widest = max(width_of(text + " ", size) for each in texts for text in each)
        numbers_per_cell = pitch / (widest if side else size)
        thickness = min(0.8 / count, (max(3, widest / size) if side else 1.4) * size / pitch)
        for index, (strategy, name) in enumerate(zip(strategies, names, strict=True)):
            (used,) = np.nonzero(strategy > 1e-9)
            places = np.add.outer(grid.starts if side else [0], used).ravel()
            places = places + (index - (count - 1) / 2) * thickness
            actions, draw = np.resize(used, len(places)), bars.bar if side else bars.barh
            drawn = draw(places, strategy[actions], thickness, color=colours[index], label=name)
            # Where not every bar has room for a number, the first solution's come first. Failing
            # that, its longest gives the scale.
            fits = numbers_per_cell > (count if index else 1)
            scale = None if index else strategy[actions].argmax()
            shown = [texts[index][a] if fits or at == scale else "" for at, a in enumerate(actions)]
            bars.bar_label(drawn, shown, padding=1.5, fontsize=size, usetex=False)
            handles[name] = drawn
        longest = float(np.max(strategies))
        limit = longest * max(1, min(2, depth / max(depth - (1.3 if side else 2.4) * size, 1)))
        bars.set(xlim=ax.get_xlim() if side else (0, limit))
        bars.set(ylim=(0, limit) if side else ax.get_ylim())
    return list(handles.values())


def chance_texts(mix: Solution, strategy: Array) -> list[str]:
    """Write chances in whole per cent; but a commitment's in full, as rounding could spoil it."""
    places = MOST_PLACES - 2 if mix.name == COMMITMENT else 0
    return [percent(chance, places) for chance in strategy]


def mark_thin(ax: Axes, table: PayoffTable, pitch: float) -> list[Any]:
    """Outline the cells that rest on few payoffs, and return the keys that are needed."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    counts = np.asarray(table.counts)
    thin = np.argwhere((counts > 0) & (counts < THIN))[:, ::-1]
    corners = (0.45 if pitch > 15 else 0.36) * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    look: dict[str, Any] = {"facecolor": "none", "edgecolor": THIN_COLOUR}
    look["linewidth"] = np.clip(pitch / 12, 0.35, 2)
    ax.add_collection(PolyCollection(list(thin[:, None] + corners), gid="thin", zorder=2.5, **look))
    keys = (
        [Patch(label=f"under {THIN} payoffs", fill=False, color=THIN_COLOUR)] if len(thin) else []
    )
    if np.isnan(list(table.blocks.values())).any():
        keys.append(Patch(label="never played", facecolor="none", edgecolor=style.FAINT))
    return keys


def get_markov_figure_size(game: MarkovGame) -> tuple[float, float]:
    """Find a size in inches, with room below the panels for long names of states."""
    longest = min(max(map(len, game.states)), LONG_LABEL)
    width = np.clip(1.5 + (0.15 if longest <= 16 else 0.4) * game.n_states, 5.5, 9.5)
    height = 8.2 if game.constant is None else 6.2
    return style.size(float(width), height + 0.05 * max(longest - 8, 0))


def plot_solution(game: MarkovGame, equilibrium: Point, ax: Axes | None) -> Axes:
    """Draw each state's values above both sides' strategies. The panels share `ax`'s place."""
    found = nash_equilibrium(game) if equilibrium is None else equilibrium
    (solution,) = solutions_of(found, game)
    values = {"value": solution.values[0]}
    if game.constant is None:
        values = {f"{ROLES[side]}'s value": solution.values[side] for side in (1, 0)}
    ax = style.axes_or_new(ax, get_markov_figure_size(game))
    if (place := ax.get_subplotspec()) is None:
        raise ValueError("a Markov game takes several panels, so ax must be a subplot to divide")
    grid = place.subgridspec(len(values) + 2, 1)
    ax.set_subplotspec(grid[0])
    rows = *range(1, len(values)), -1, -2
    panels = [ax, *(ax.figure.add_subplot(grid[row]) for row in rows)]
    for panel, (name, own) in zip(panels, values.items(), strict=False):
        draw_values(panel, game, own)
        panel.set_ylabel(name)
    set_title(ax, titled(game.name, solution.name), loc="left", fontweight="bold")
    for side, panel in enumerate(panels[-2:]):
        draw_strategies(panel, game, side, solution.strategies[side])
        panel.set_ylabel(ROLES[side])
        legend_above(panel)
    for panel in panels:
        state_axis(panel, game, share=0.8 if panel is panels[-2] else 0)
    make_room(ax)
    return ax


def draw_values(ax: Axes, game: MarkovGame, values: Array) -> None:
    style.dress(ax)
    # Automatic ticks would change with the panel's height, after the layout has measured them.
    ax.locator_params("y", nbins=4)
    ax.stairs(values, edges_of(game), fill=True, color=grey(0.4), linewidth=0)
    if room(ax)[0] / (game.n_states + 1) > 5 * style.SMALL:
        look: dict[str, Any] = {"ha": "center", "va": "bottom", "textcoords": "offset points"}
        for state, value in enumerate(values.tolist()):
            ax.annotate(
                short_number(value, 3), (state, max(value, 0)), (0, 2), size=style.SMALL, **look
            )
        ax.use_sticky_edges = False
        ax.set_ymargin(0.25)
    number_axis(ax)


def edges_of(game: MarkovGame) -> Array:
    return np.arange(-0.5, game.n_states, dtype=np.float64)


def state_axis(ax: Axes, game: MarkovGame, *, share: float = 0.3, taken: float = 0) -> None:
    """Give each state a column.

    Their names may take a `share` of the axes' height, and a legend `taken` points of its width.
    """
    width, height = room(ax)
    width = max(width - taken - 5 * points("medium"), width / 2)
    ax.set(xlim=(-0.5, game.n_states - 0.5), xticks=[])
    ax.grid(False, axis="x")
    if (pitch := width / game.n_states) > 4:
        look: dict[str, Any] = {"color": grey(0), "linewidth": min(pitch / 8, 4), "zorder": 2}
        ax.vlines(edges_of(game)[1:-1], 0, 1, transform=ax.get_xaxis_transform(), **look)
    if share:
        set_category_ticks(ax.xaxis, game.states, width, max(share * height, 4 * style.SMALL))
        ax.set_xlabel("state")


def by_label(game: MarkovGame, side: int, strategies: Sequence[Array]) -> dict[str, Array]:
    """Find each action's probability in every state. States may list unlike actions."""
    found: dict[str, Array] = defaultdict(lambda: np.zeros(game.n_states))
    for state, names in enumerate(cells_of(game).action_labels[side]):
        for name, chance in zip(names, strategies[state], strict=False):
            found[name][state] += chance
    return found


def draw_strategies(
    ax: Axes,
    game: MarkovGame,
    side: int,
    strategies: Sequence[Array],
    target: Solution | None = None,
) -> None:
    """Draw a stack of probabilities in each state, and the edges of `target`'s stacks over it."""
    chances = by_label(game, side, strategies)
    names, table, edges = list(chances), np.array(list(chances.values())), edges_of(game)
    shown = style.heaviest(ax, table.sum(axis=1))
    layers: list[dict[str, Any]] = [
        {"label": look["label"], "color": tint(look["color"], 0.85)}
        for look in style.looks(ax, distinct_labels(names, shown, LONG_LABEL))
    ]
    tops = table[shown].cumsum(axis=0)
    if others := int(np.delete(table, shown, axis=0).any(axis=1).sum()):
        layers.append({"label": counted(others, "other"), "color": style.FAINT})
        tops = np.vstack([tops, table.sum(axis=0)])
    style.dress(ax)
    for top, bottom, look in zip(tops, [0 * tops[0], *tops], layers, strict=False):
        ax.stairs(top, edges, baseline=bottom, fill=True, linewidth=0, gid="series", **look)
    if target is not None:
        aimed_at = by_label(game, side, target.strategies[side])
        wanted = np.array(list(aimed_at.values()))[shown].cumsum(axis=0)
        inner = np.where((wanted > 1e-9) & (wanted < 1 - 1e-9), wanted, np.nan)
        # A pure strategy has no edge inside its stack, so its first action's share is marked.
        offered = by_label(game, side, list(np.ones((game.n_states, game.shape[side]))))
        first = (np.array(list(offered.values()))[shown] > 0).argmax(axis=0)
        share = wanted[first, np.arange(game.n_states)]
        inner[0] = np.where(np.isnan(inner).all(axis=0), share, inner[0])
        look = style.EQUILIBRIUM | {"linestyle": (0, (1, 1))}
        for heights in inner:
            ax.hlines(heights, edges[:-1], edges[1:], gid="equilibrium", zorder=3, **look)
        add_key(ax, target.name, **style.EQUILIBRIUM)
    ax.set(ylim=(-0.02, 1.02), yticks=(0, 0.5, 1))
