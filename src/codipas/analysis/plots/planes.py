"""Paths and flows in a plane: the square of a 2×2 game, and the triangle of three actions."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas.analysis.dynamics.one_player import DYNAMICS, DynamicLike, make_dynamic, name_of
from codipas.envs import Game
from codipas.games.cells import ROLES, seat_ranges
from codipas.games.seats import AnyGame
from codipas.io.loading import GameLike, matrix_game
from codipas.solvers import arguments
from codipas.solvers.arguments import Epsilon, side_of
from codipas.solvers.logit import logit_response

from . import style
from .layout import (
    add_key,
    distinct_labels,
    legend_below,
    most_lines,
    plot_label,
    room,
    set_fonts,
    set_title,
    titled,
    wrap_text,
)
from .paths import Plottable, Point, action_names, overlay_of, paths_of, solutions_of
from .style import grey, make_room, tint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ENDS = 1000
DEFAULT_DYNAMICS = ("smooth_best_response", "replicator")
# The grid lies just inside the square, since the imitating dynamics stand still on its edges.
GRID = np.linspace(0.002, 0.998, 61)
CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(3) / 2]])
ALIGNED = ("left", "right", "center")
XS, YS = np.linspace(0, 1, 57), np.linspace(0, CORNERS[2, 1], 49)
# The ODE that each of the paper's schemes follows, and each dynamic's own name.
FOLLOWS = {name: name for name in DYNAMICS} | dict.fromkeys(("CRL0", "RL2", "RL3"), "replicator")
FOLLOWS |= {"CRL1": "smooth_best_response", "CRL2": "imitative_logit"}


def plot_phase_portrait(
    source: GameLike | Plottable,
    attacker: DynamicLike | None = None,
    defender: DynamicLike | None = None,
    *,
    ax: Axes | None = None,
    epsilon: Epsilon = None,
    speeds: tuple[float, float] = (1, 1),
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    average: bool = False,
    label: str | None = None,
    runs: int = 3,
) -> Axes:
    """The flow of two dynamics, the paths of a match, or the one over the other.

    Args:
        source: A game, for the flow alone; or a `Result` or an ODE solution, for its paths.
        attacker, defender, epsilon, speeds: The flow, as in `integrate`. Under paths it is drawn
            only if a dynamic is named.

    The other arguments are those of `plot_simplex`.
    """
    plane = Plane(source, "a phase portrait", average, equilibrium, mean_field, runs)
    game, field = plane.game, None
    if game.shape != (2, 2):
        raise ValueError(
            f"a phase portrait needs a 2×2 game, not {game.shape[0]}×{game.shape[1]}; "
            "plot_simplex takes three actions, and plot_strategies any number"
        )
    if plane.paths is None or attacker is not None or defender is not None:
        field = square_flow(game, (attacker, defender), epsilon, speeds)
    elif epsilon is not None or not np.array_equal(speeds, (1, 1)):
        raise ValueError("epsilon and speeds belong to the flow: name attacker= and defender= too")
    ax = style.axes_or_new(ax, style.size(5.2, 5.6))
    draw_square(ax, game)
    subtitle = ""
    if field is not None:
        draw_flow(ax, GRID, GRID, field)
        named = zip((attacker, defender), DEFAULT_DYNAMICS, strict=True)
        names = (name_of(given or usual).replace("_", " ") for given, usual in named)
        subtitle = plot_label(" v ".join(names), 80)
    if field is not None or not ax.get_title():
        set_title(ax, titled(game.name, subtitle))
    return plane.draw(ax, lambda f, g: np.stack([f[..., 0], g[..., 0]], axis=-1), label)


def plot_simplex(
    result: GameLike | Plottable,
    player: str = "attacker",
    *,
    ax: Axes | None = None,
    equilibrium: Point = None,
    mean_field: Plottable | None = None,
    average: bool = False,
    label: str | None = None,
    runs: int = 3,
    flow: DynamicLike | bool = True,
    epsilon: Epsilon = None,
) -> Axes:
    """A player's path through the triangle whose corners are its three actions.

    Draw several results on one `ax` to compare them.

    Args:
        result: A `Result` or an ODE solution; or a game, for the flow alone.
        mean_field: It may be an ODE solution, since there is no time axis.
        runs: How many runs to draw. Every run gets a dot where it ends.
        flow: A dynamic, as in `integrate`, to draw in grey, or False. By default it is the
            player's own, if that is known. The opponent plays the same mix if the game is
            symmetric, and otherwise its smooth best response.
        epsilon: The flow's, as in `integrate`; by default the players' own.

    The other arguments are those of `plot_strategies`.
    """
    plane = Plane(result, "the simplex plot", average, equilibrium, mean_field, runs)
    game, side = plane.game, side_of(player)
    names = action_names(game, side)
    if len(names) != 3:
        raise ValueError(
            f"the simplex plot needs three actions, but the {player} has {len(names)}; "
            "plot_strategies takes any number"
        )
    is_new = not any(patch.get_gid() == "simplex" for patch in getattr(ax, "patches", ()))
    players: Any = [getattr(result, role, None) for role in ROLES]
    if flow is True:
        name = getattr(players[side], "name", "replicator").partition("(")[0]
        flow = is_new and not average and FOLLOWS.get(name, False)
    field, subtitle = None, f"the {player}"
    if not isinstance(flow, bool):
        epsilon = tuple(map(own_epsilon, players)) if epsilon is None else epsilon
        field = triangle_flow(game, side, flow, arguments.checked_epsilons(game, epsilon))
        opponent = "its own mix" if is_symmetric(game) else "a smooth best response"
        subtitle += f"\n{plot_label(name_of(flow).replace('_', ' '))} against {opponent}"
    ax = style.axes_or_new(ax, style.size(5.2, 5.5))
    labels = distinct_labels(names, range(3))
    labels = [wrap_text(name, 0.3 * min(room(ax)), style.NORMAL) for name in labels]
    label_height = 1.2 * style.NORMAL * most_lines(labels)
    if is_new:
        draw_triangle(ax, labels)
    if field is not None:
        draw_flow(ax, XS, YS, field)
    if field is not None or not ax.get_title():
        set_title(ax, titled(game.name, subtitle), pad=label_height + 10)
    return plane.draw(ax, lambda *both: both[side] @ CORNERS, label, label_height)


class Plane:
    """What both plots draw over their flow: runs, the path without noise, and equilibria."""

    def __init__(
        self, source: Any, plot: str, average: bool, equilibrium: Point, mean_field: Any, runs: int
    ) -> None:
        self.paths = None
        if not isinstance(source, AnyGame | str | os.PathLike):
            self.paths = paths_of(source, "source, if not a game,", average=average)
        instead = "use plot_strategies on a result, or plot_payoffs on the game"
        self.game = matrix_game(source if self.paths is None else self.paths.game, plot, instead)
        self.solutions, self.runs = solutions_of(equilibrium, self.game), checks.count("runs", runs)
        self.overlay = overlay_of(mean_field, self.game, None, average=average)

    def draw(
        self, ax: Axes, place: Callable[..., Array], label: str | None, drop: float = 0
    ) -> Axes:
        """`place` maps both strategies to a point. The legend goes `drop` points further down."""
        if self.paths is not None:
            name = self.paths.title if label is None else label
            draw_runs(ax, place(*self.paths.strategies), self.runs, name)
        if self.overlay is not None:
            path = place(*self.overlay.strategies)[0]
            ax.plot(*path.T, gid="mean field", **style.MEAN_FIELD)
            draw_arrows(ax, path, style.INK)
            add_key(ax, self.overlay.kind, **style.MEAN_FIELD)
        for found in self.solutions:
            ax.plot(*place(*found.strategies), gid="equilibrium", **style.STAR)
            add_key(ax, found.name, **style.STAR | {"markersize": 11})
        legend_below(ax, offset=drop)
        make_room(ax)
        return ax


def draw_runs(ax: Axes, points: Array, runs: int, name: str) -> None:
    """Draw the first `runs` of `points` [run, record, axis], and a dot where each run ends.

    A median would mislead here: that of runs which circle out of step sits still at the centre.
    """
    look = style.new_look(ax, name)
    look.update(markevery=[-1], clip_on=False, linewidth=0.8 * look["linewidth"])
    ax.plot(*points[0].T, label=look.pop("label"), gid="series", **look)
    draw_arrows(ax, points[0], look["color"])
    for path in points[1:runs]:
        ax.plot(*path.T, color=tint(look["color"], 0.45), linewidth=0.8, zorder=2.5)
    if len(points) > 1:
        ends = points[:MOST_ENDS, -1]
        look.update(markevery=None, linestyle="none", markersize=3.5, markeredgewidth=0.3)
        ax.plot(*ends.T, gid="ends", **look)
        add_key(ax, "where runs end", **look | {"color": style.MUTED})
    start: dict[str, Any] = {"marker": "o", "markerfacecolor": grey(0), "linestyle": "none"}
    ax.plot(*points[:runs, 0].T, color=look["color"], zorder=5, clip_on=False, **start)
    add_key(ax, "start", color=style.MUTED, **start)


def draw_flow(ax: Axes, xs: Array, ys: Array, field: Array) -> None:
    """Draw streamlines. `field` is [axis, row, column], and NaN where there is no flow."""
    look: dict[str, Any] = {"color": style.FAINT, "linewidth": 0.7}
    u, v = np.ma.masked_invalid(field)
    flow = ax.streamplot(xs, ys, u, v, density=0.9, arrowsize=0.8, zorder=1, **look)
    flow.lines.set_gid("flow")
    add_key(ax, "flow of the ODE", **look)


def draw_arrows(ax: Axes, path: Array, colour: str) -> None:
    """Draw two arrowheads, which tell the way that time runs."""
    travelled = np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum()
    if not travelled.size or travelled[-1] < 0.1:
        return
    head = {"arrowstyle": "-|>", "color": colour, "linewidth": 0, "shrinkA": 0, "shrinkB": 0}
    for step in np.unique(np.searchsorted(travelled, np.array([0.15, 0.55]) * travelled[-1])):
        tail, tip = path[step], (path[step] + path[step + 1]) / 2
        ax.annotate("", tuple(tip), tuple(tail), arrowprops=head | {"mutation_scale": 16}, zorder=4)


def draw_square(ax: Axes, game: Game) -> None:
    style.dress(ax)
    ax.grid(False)
    ax.spines[:].set(visible=True, color=style.FAINT)
    # A square that had height to spare would mislead Matplotlib's layout into cutting its title.
    width, height = room(ax)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal" if width > height else "auto")
    for side, axis in enumerate((ax.xaxis, ax.yaxis)):
        action = distinct_labels(action_names(game, side), [0, 1])[0].strip()
        set_fonts(axis.set_label_text(f"{ROLES[side]}'s probability of “{action}”", wrap=True))


def square_flow(
    game: Game, dynamics: tuple[DynamicLike | None, ...], epsilon: Epsilon, speeds: object
) -> Array:
    """Find the direction of motion at (GRID[column], GRID[row]), as [axis, row, column]."""
    mixes, parts = np.column_stack([GRID, 1 - GRID]), []
    epsilons, matrices = arguments.checked_epsilons(game, epsilon), arguments.payoff_matrices(game)
    for side, speed in enumerate(arguments.pair("speeds", speeds)):
        given, bounds = dynamics[side], seat_ranges(game)[side]
        kind = DEFAULT_DYNAMICS[side] if given is None else given
        seats = [make_dynamic(kind, ROLES[side], x, epsilons[side], bounds) for x in mixes]
        rates = np.array(
            [[seat.direction(u)[0] for u in mixes @ matrices[side].T] for seat in seats]
        )
        parts.append(checks.number("each of speeds", speed, low=0) * rates)
    field = np.stack([parts[0].T, parts[1]])
    scaled: Array = field / (np.abs(field).max() or 1.0)
    return scaled


def own_epsilon(player: Any) -> Any:
    """Get a learner's or a dynamic's epsilon, if it has one that is a number above 0."""
    found = getattr(player, "settings", {}).get("epsilon", getattr(player, "epsilon", None))
    return found if isinstance(found, int | float) and found > 0 else None


def is_symmetric(game: Game) -> bool:
    rows, columns = arguments.payoff_matrices(game)
    return rows.shape == columns.shape and np.allclose(rows, columns, 0, 1e-9 * np.ptp(rows))


def triangle_flow(game: Game, side: int, dynamic: DynamicLike, epsilons: list[float]) -> Array:
    """Find the direction of motion at (XS[column], YS[row]), as [axis, row, column], or NaN."""
    places = np.stack([*np.meshgrid(XS, YS), np.ones((len(YS), len(XS)))], axis=-1)
    mixes = places @ np.linalg.inv(np.column_stack([CORNERS, np.ones(3)]))
    inside, matrices = (mixes > 1e-6).all(axis=-1), arguments.payoff_matrices(game)
    own, bounds = mixes[inside], seat_ranges(game)[side]
    replies = logit_response(own @ matrices[1 - side].T, epsilons[1 - side])
    payoffs = (own if is_symmetric(game) else replies) @ matrices[side].T
    field = np.full((*inside.shape, 2), np.nan)
    field[inside] = [
        make_dynamic(dynamic, ROLES[side], x, epsilons[side], bounds).direction(u) @ CORNERS
        for x, u in zip(own, payoffs, strict=True)
    ]
    scaled: Array = np.moveaxis(field, -1, 0) / (np.nanmax(np.abs(field)) or 1.0)
    return scaled


def draw_triangle(ax: Axes, labels: list[str]) -> None:
    ax.fill(*CORNERS.T, facecolor="none", edgecolor=style.MUTED, linewidth=1, gid="simplex")
    for corner in range(3):
        for share in (0.2, 0.4, 0.6, 0.8):
            ends = share * CORNERS[corner] + (1 - share) * np.delete(CORNERS, corner, axis=0)
            ax.plot(*ends.T, color=style.GRID, linewidth=0.7, zorder=0.5)
    for corner, name, up, align in zip(CORNERS, labels, (-1, -1, 1), ALIGNED, strict=True):
        place: dict[str, Any] = {"ha": align, "va": "bottom" if up > 0 else "top"}
        place["textcoords"] = "offset points"
        set_fonts(ax.annotate(name, tuple(corner), (0, 6 * up), **place))
    ax.use_sticky_edges = False
    # With smaller margins, limits that one layout pass has expanded never shrink again.
    ax.margins(0.06)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
