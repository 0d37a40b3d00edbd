"""Heatmaps with the attacker on the rows: a tournament's, and the grid that payoffs share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import get_exponent
from codipas.runner import Means, TournamentResult
from codipas.runner.tournaments.scores import payoff_and_baseline_names

from . import style
from .layout import (
    LONG_LABEL,
    distinct_labels,
    most_lines,
    plot_label,
    points,
    room,
    set_fonts,
    set_title,
    short_number,
    tick_text,
    user_setting,
    width_of,
    wrap_text,
)
from .style import grey, make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.colors import Colormap

CAPTIONS = {
    "relative_payoff": "attacker's mean payoff − game's value",
    "attacker_payoff": "attacker's mean payoff",
    "defender_payoff": "defender's mean payoff",
    "exploitability": "exploitability of the last strategies",
    "average_exploitability": "exploitability of the average strategies",
    "attacker_regret": "attacker's regret",
    "defender_regret": "defender's regret",
}
# Both can be read with any kind of colour blindness.
DIVERGING, SEQUENTIAL = "PuOr_r", "cividis_r"
CELL_WIDTH, CELL_HEIGHT, LARGEST_GRID = 0.68, 0.46, 30.0  # inches
# Significant digits, and whether with the interval: the first that fits a cell is used.
FORMS = ((3, True), (2, True), (3, False), (2, False))
# Text that must fit a row or a cell shrinks to this share of its size, and is then left out.
SMALLEST = 0.66


def plot_tournament(
    result: TournamentResult, *, ax: Axes | None = None, quantity: str = "relative_payoff"
) -> Axes:
    """Each match's mean, ± the further end of its 95% interval.

    `quantity` is "relative_payoff", "attacker_payoff", "defender_payoff", "exploitability",
    "average_exploitability", "attacker_regret" or "defender_regret". A general-sum game has no
    value for a payoff to be relative to, so there the default shows both sides' payoffs.
    """
    if not isinstance(result, TournamentResult):
        raise ValueError(f"plot_tournament needs a TournamentResult, not {checks.shown(result)}")
    blocks = blocks_of(result, quantity)
    ax = style.axes_or_new(ax, figure_size(result, quantity))
    grid = Grid(ax, (result.attackers, result.defenders), len(blocks), spare=2.5)
    for name, means in blocks.items():
        known = means.mean[np.isfinite(means.mean)]
        reach = float(np.abs(known).max(initial=0)) or 1.0
        colours, low, high = SEQUENTIAL, 0.0, reach
        if name in ("attacker_payoff", "defender_payoff") and known.size and np.ptp(known):
            low, high = known.min(), known.max()
        elif name == "relative_payoff" or (known < 0).any():
            colours, low = DIVERGING, -reach
        grid.paint(means.mean, colour_map(colours).with_extremes(bad=style.FAINT), low, high)
    forms = ([text for m in blocks.values() for text in written(m, *form)] for form in FORMS)
    has_margins = grid.write(forms) and any("±" in text.get_text() for text in ax.texts)
    runs = f"{result.runs:,} runs, ± 95% interval" if has_margins else f"{result.runs:,} runs"
    title = f"{plot_label(result.game.name)}, round {result.rounds:,}: "
    captions = [caption(result, name) for name in blocks]
    grid.head(title + (runs if result.runs > 1 else "one run"), captions, has_scales=True)
    make_room(ax)
    return ax


def blocks_of(result: TournamentResult, quantity: str) -> dict[str, Means]:
    had = {name: means for name in CAPTIONS if (means := getattr(result, name)) is not None}
    if quantity == "relative_payoff" and "relative_payoff" not in had:
        return {name: had[name] for name in ("attacker_payoff", "defender_payoff")}
    if quantity not in tuple(CAPTIONS):
        raise ValueError(checks.unknown("quantity", quantity, had))
    if quantity not in had:
        raise ValueError(f"this kind of game has no {quantity}; choose from {', '.join(had)}")
    return {quantity: had[quantity]}


def caption(result: TournamentResult, quantity: str) -> str:
    payoff, baseline = payoff_and_baseline_names(result.game)
    if quantity == "relative_payoff":
        return f"attacker's {payoff} − {baseline}"
    return CAPTIONS[quantity].replace("mean payoff", payoff)


def figure_size(result: TournamentResult, quantity: str = "relative_payoff") -> tuple[float, float]:
    """Find a size in inches that holds the cells, their names, the title and the colour bar."""
    columns = len(result.defenders) * len(blocks_of(result, quantity))
    cells = CELL_WIDTH * columns, CELL_HEIGHT * len(result.attackers)
    width, height = np.clip(cells, (4.2, 2.2), LARGEST_GRID).tolist()
    beside, below = (min(max(map(len, n)), 32) for n in (result.attackers, result.defenders))
    return style.size(width + 0.6 + 0.08 * beside, height + 1.4 + 0.07 * below)


def written(means: Means, digits: int, has_margins: bool) -> Iterator[str]:
    reach = float(np.abs(means.mean[np.isfinite(means.mean)]).max(initial=0)) or 1.0
    exponent = get_exponent(reach)
    form = f"z,.{max(0, digits - 1 - exponent)}f" if exponent > -3 else "z.2g"

    def number(value: float) -> str:
        return format(value, form) if exponent < 7 else short_number(value, digits)

    margins = np.maximum(means.high - means.mean, means.mean - means.low)
    for mean, margin in zip(means.mean.flat, margins.flat, strict=True):
        text = "failed" if np.isnan(mean) else number(mean)
        if has_margins and np.isfinite(margin):
            text += f"\n±{number(margin)}"
        yield text.replace("-", "−")


class Grid:
    """Lays the table out, and names its rows and columns.

    Args:
        border: The points kept for bars along the top and the right.
        spare: The lines of text that the caller will add above or below.
        first: The rows and the columns to name, if not all have room.
    """

    def __init__(
        self,
        ax: Axes,
        names: Sequence[Sequence[str]],
        blocks: int,
        border: float = 0,
        spare: float = 0,
        first: Sequence[Sequence[int]] = ((), ()),
    ) -> None:
        rows, columns = self.shape = len(names[0]), len(names[1])
        self.ax, self.border, self.images = ax, border, list[Any]()
        self.starts = [1.08 * columns * block for block in range(blocks)]
        em, (width, height) = points("medium"), room(ax)
        height = max(height - border - (5.5 + 1.3 * spare) * em, em)
        row_label_width = min(width / 4, max(width_of(n, style.SMALL) for n in names[0]))
        across = max(width - row_label_width - border - 3 * em, em)
        self.width = across * columns / (self.starts[-1] + columns)
        max_depth = min(width / 4, height / 3)
        height -= set_category_ticks(
            ax.xaxis, names[1], self.width, max_depth, first[1], self.starts
        )
        set_category_ticks(ax.yaxis, names[0], max(height, em), width / 4, first[0])
        self.cell = self.width / columns, max(height, em) / rows
        ax.set(xlabel="defender", ylabel="attacker")
        ax.spines[:].set_visible(False)
        ax.grid(False)

    def paint(self, matrix: Array, colours: Colormap, low: float, high: float) -> None:
        """Colour the next block."""
        ax, (rows, columns), start = self.ax, self.shape, self.starts[len(self.images)]
        left, right = start - 0.5, start + columns - 0.5
        look: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
        edges = left, right, rows - 0.5, -0.5
        self.images.append(ax.imshow(matrix, colours, vmin=low, vmax=high, extent=edges, **look))
        if (pitch := min(self.cell)) > 6:
            look = {"color": grey(0), "linewidth": min(1.5, pitch / 16)}
            ax.hlines(np.arange(1, rows) - 0.5, left, right, **look)
            ax.vlines(start + np.arange(1, columns) - 0.5, -0.5, rows - 0.5, **look)
        ax.set(xlim=(-0.5, right), ylim=(rows - 0.5, -0.5))

    def write(self, forms: Iterable[Sequence[str]]) -> bool:
        """Write the first form that is legible, if any. Each has a text for every cell."""
        least = SMALLEST * style.SMALL
        for texts in forms if min(self.cell) > least else ():
            widest = max(width_of(text, 1) for text in texts) + 0.5
            tallest = 1.2 * most_lines(texts) + 0.2
            if (size := min(style.SMALL, self.cell[0] / widest, self.cell[1] / tallest)) >= least:
                colours = np.array([image.to_rgba(image.get_array()) for image in self.images])
                look: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": size}
                look |= {"usetex": False, "in_layout": False}
                for (b, row, column), text in zip(
                    np.ndindex(colours.shape[:3]), texts, strict=True
                ):
                    ink = ink_on(colours[b, row, column])
                    self.ax.text(self.starts[b] + column, row, text, color=ink, **look)
                return True
        return False

    def head(self, title: str, captions: Iterable[str], *, has_scales: bool) -> None:
        """Put a colour bar and a caption above each block, and the title above them all."""
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        size = style.SMALL
        captions = [wrap_text(caption, self.width, size) for caption in captions]
        rise = self.border + (1.9 if has_scales else 0.3) * size
        for start, caption, image in zip(self.starts, captions, self.images, strict=True):
            span = (start + np.array([0.15, 0.85]) * self.shape[1]) / (self.ax.get_xlim()[1] + 0.5)
            bar = strip(self.ax, "top", rise, size / 2 if has_scales else 0.1, span)
            if has_scales:
                ticks = MaxNLocator(int(np.clip(self.width / size / 6, 1, 4)))
                bar.figure.colorbar(
                    image, bar, location="bottom", ticks=ticks, format=FuncFormatter(tick_text)
                )
                bar.tick_params(labelsize=0.9 * size, color=style.FAINT, length=2, pad=1)
                bar.spines[:].set_visible(False)
            else:
                bar.set_axis_off()
            bar.set_title(caption, fontsize=size, y=1, pad=0.4 * size)
        pad = rise + ((1.4 if has_scales else 0.9) + 1.2 * most_lines(captions)) * size
        set_title(self.ax, title, pad=pad)


def set_category_ticks(
    axis: Axis,
    names: Sequence[str],
    length: float,
    max_depth: float,
    priority: Sequence[int] = (),
    offsets: Sequence[float] = (0,),
) -> float:
    """Label as many categories as fit, and return the labels' extent across the axis in points.

    Args:
        length: The points along the axis that all the categories take.
        max_depth: The points across the axis that a label may take.
        priority: The indices to label first, if not all fit.
        offsets: The coordinate of category 0 in each repetition of the categories.
    """
    axis_name, pitch = "x" if axis is axis.axes.xaxis else "y", length / len(names)
    size = points(user_setting(f"{axis_name}tick.labelsize", style.SMALL))
    size = float(np.clip(pitch / 1.1, SMALLEST * size, size))
    step, indices = math.ceil(1.1 * size / pitch - 1e-9), list[int]()
    for index in [*priority, *range(0, len(names), step)]:
        if all(abs(index - other) >= step for other in indices):
            indices.append(index)
    indices.sort()

    labels = distinct_labels(names, indices, LONG_LABEL)
    words = " ".join(labels).replace("_", "_ ").split()
    labels = [wrap_text(text, pitch - 0.4 * size, size) for text in labels]
    depth = 1.2 * size * most_lines(labels)
    is_parallel = axis_name == "x" and all(width_of(w, size) < pitch - 0.4 * size for w in words)
    is_parallel &= depth <= max(3.6 * size, max_depth)
    if not is_parallel:
        for max_length in range(LONG_LABEL, 5, -4):
            labels = distinct_labels(names, indices, max_length)
            labels = [wrap_text(text, max_depth, size) for text in labels]
            if most_lines(labels) <= max(1, pitch / size / 1.2 - 0.3):
                break
        depth = max(width_of(text, size) for text in labels)
    rotation = 90 if axis_name == "x" and not is_parallel else 0
    ticks = np.add.outer(offsets, indices).ravel()
    axis.set_ticks(ticks, labels * len(offsets), fontsize=size, rotation=rotation)
    axis.set_tick_params(length=2 if step > 1 else 0, color=style.MUTED)
    set_fonts(*axis.get_ticklabels())
    return depth


def colour_map(name: str, lightest: float = 0.0) -> Colormap:
    """Get the user's colour map, or else the one named, less an end that is too pale to see."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    if (chosen := user_setting("image.cmap", None)) is not None:
        return colormaps.get_cmap(chosen)
    return ListedColormap(colormaps[name](np.linspace(lightest, 1, 256)))


def ink_on(colour: Array) -> str:
    """Pick black or white, whichever has the greater contrast with the colour."""
    if not colour[3]:
        return grey(0.6)
    luminance = colour[:3] ** 2.2 @ (0.2126, 0.7152, 0.0722)
    return "black" if luminance > 0.18 else "white"


def strip(
    ax: Axes, side: str, gap: float, depth: float, span: Array | tuple[float, float] = (0, 1)
) -> Axes:
    """Make axes `depth` points deep and `gap` points from the "top" or the "right" of `ax`.

    `span` is the share of that edge along which they run.
    """
    from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory

    corner: Any = ax.transAxes
    outward = Affine2D().scale(1 / 72) + ax.figure.dpi_scale_trans + ScaledTranslation(1, 1, corner)
    start, length = span[0], span[1] - span[0]
    if side == "top":
        where = blended_transform_factory(ax.transAxes, outward)
        return ax.inset_axes((start, gap, length, depth), transform=where)
    where = blended_transform_factory(outward, ax.transAxes)
    return ax.inset_axes((gap, start, depth, length), transform=where)
