"""How every figure looks, on the screen and in a file.

A choice of ours applies only where Matplotlib's default is in force. It is set on each artist, so
Matplotlib's settings stay the user's. A series is told by its colour and its marker together, and
the kind of a line by its dashes: solid for what was played, dashed for the mean field, dotted for
the equilibrium.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from codipas._common import checks
from codipas._common.atomic import PathLike, atomic_write
from codipas._common.checks import Array

from .layout import LONG_LABEL, plot_label, points, room, user_setting
from .layout import add_key as add_key
from .layout import legend_beside as legend_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["blank_figure", "dress", "series"]

# Okabe and Ito's colours for the colour-blind. Dark and light alternate, for print in grey.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9")
MARKERS = ("o", "s", "^", "D", "v", "P")
USUAL_SIZE = 6.8, 3.8
GREYS = {"INK": 0.87, "MUTED": 0.6, "FAINT": 0.27, "GRID": 0.08}
BAND: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
# For each axes, the number of the look that each label has been given.
look_numbers: WeakKeyDictionary[Axes, dict[str, int]] = WeakKeyDictionary()
# With no date in it, a file changes only when the plot does.
METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "eps": {},
}


def __getattr__(name: str) -> Any:
    """The greys, the sizes of text and the kinds of line, which follow the user's settings."""
    if name in GREYS:
        return grey(GREYS[name])
    match name:
        case "SMALL":
            return 0.9 * points("medium")
        case "NORMAL":
            return points(user_setting("axes.labelsize", "medium"))
        case "MEAN_FIELD":
            return {"linestyle": (0, (4, 2)), "linewidth": 1.1, "color": grey(0.87), "zorder": 4}
        case "EQUILIBRIUM":
            return {"linestyle": (0, (1, 2)), "linewidth": 1.2, "color": grey(0.87)}
        case "STAR":
            star = {"marker": "*", "markersize": 14, "linestyle": "none", "clip_on": False}
            return star | {"color": grey(0.87), "markeredgecolor": grey(0), "zorder": 6}
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def series(index: int, ax: Axes | None = None) -> dict[str, Any]:
    """Arguments of `Axes.plot` for the index-th series. The first 36 all differ."""
    return look_of(index, palette(ax))


def look_of(index: int, colours: Sequence[str]) -> dict[str, Any]:
    lap, place = divmod(index, len(colours))
    scale = min(1, points("medium") / 10)
    marker = MARKERS[(place + lap) % len(MARKERS)]
    return {
        "color": colours[place],
        "linewidth": user_setting("lines.linewidth", 1.7 * scale),
        "marker": marker,
        "markersize": user_setting("lines.markersize", 6 * scale)
        * (1 if marker in "osD" else 1.25),
        "markeredgecolor": grey(0),
        "markeredgewidth": 0.7,
        "markevery": (0.03 + 0.025 * (index % len(MARKERS)), 0.18),
        "zorder": 3,
    }


def palette(ax: Axes | None = None) -> Sequence[str]:
    """The user's cycle of colours, from the axes or the settings, or else ours."""
    from matplotlib import rcParams, rcParamsDefault
    from matplotlib.colors import to_hex

    usual, chosen = (
        list(map(to_hex, settings["axes.prop_cycle"].by_key().get("color", ["black"])))
        for settings in (rcParamsDefault, rcParams)
    )
    if ax is not None:

        def next_colour() -> str:
            (line,) = ax.plot([], scalex=False, scaley=False)
            line.remove()
            return to_hex(line.get_color())

        # Axes do not tell their cycle. Two whole turns show it, and leave it where it was.
        turn = [next_colour()]
        while (colour := next_colour()) != turn[0]:
            turn.append(colour)
        for _ in turn[1:]:
            next_colour()
        chosen = chosen if set(turn) == set(chosen) else turn
    return PALETTE if set(chosen) == set(usual) else chosen


def looks(ax: Axes, labels: Sequence[str]) -> list[dict[str, Any]]:
    """Give each label the arguments of `plot` that it has elsewhere in the figure, or new ones."""
    known: dict[str, int] = {}
    # A subfigure's `figure` is the root figure, whose own `figure` is itself.
    for other in ax.figure.figure.axes:
        known |= look_numbers.get(other, {})
    here, colours = look_numbers.setdefault(ax, {}), palette(ax)
    here |= {label: known[label] for label in labels if label in known}
    for label in (label for label in labels if label not in here):
        taken, used = [index % len(colours) for index in here.values()], set(known.values())
        free = (i for i in range((len(known) + 1) * len(colours)) if i not in used)
        here[label] = known[label] = min(free, key=lambda i: taken.count(i % len(colours)))
    return [look_of(here[label], colours) | {"label": label} for label in labels]


def new_look(ax: Axes, name: object) -> dict[str, Any]:
    """Give a look to one more result on these axes. If its name is taken, it is numbered."""
    label = plot_label(str(name), LONG_LABEL)
    drawn = [line.get_label() for line in ax.lines if line.get_gid() == "series"]
    names = [label, *(f"{label} ({n})" for n in range(2, len(drawn) + 2))]
    return looks(ax, [next(name for name in names if name not in drawn)])[0]


def named_count(ax: Axes | None, curves: int) -> int:
    """How many curves get a name and a colour: six, or three where their legend has no room."""
    width, height = room(axes_or_new(ax)) if ax is not None else 72 * np.array(size(*USUAL_SIZE))
    # A fourth name takes no more room than "1 other" would.
    return 6 if curves <= 4 or width * height > 260 * points("medium") ** 2 else 3


def heaviest(ax: Axes | None, weights: Array) -> list[int]:
    """Choose the curves to name, which are those with the most weight, in their own order."""
    return sorted(np.argsort(-weights, kind="stable")[: named_count(ax, len(weights))].tolist())


def size(width: float, height: float) -> tuple[float, float]:
    """The user's figure size, or else this one, in inches, grown with a larger font."""
    growth = max(1.0, points("medium") / 10)
    width, height = user_setting("figure.figsize", (growth * width, growth * height))
    return width, height


def blank_figure(width: float | None = None, height: float | None = None) -> Figure:
    """A figure that pyplot knows nothing of: it needs no display and no closing."""
    from matplotlib.figure import Figure

    usual = size(*USUAL_SIZE)
    return Figure(figsize=(width or usual[0], height or usual[1]), layout="constrained")


def shown_figure(width: float, height: float) -> Figure:
    """A figure that `pyplot.show()` and notebooks display."""
    from matplotlib import pyplot

    try:
        figure = pyplot.figure(figsize=(width, height), layout="constrained")
    except ImportError:  # The user's backend wants a display, and there is none.
        return blank_figure(width, height)
    figure._repr_mimebundle_ = partial(show_once, figure)  # type: ignore[attr-defined]
    return figure


def show_once(figure: Figure, **_: object) -> None:
    """A notebook shows a cell's value, and then every open figure: so showing one closes it."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def axes_or_new(ax: Axes | None, inches: tuple[float, float] | None = None) -> Axes:
    from matplotlib.axes import Axes

    if ax is None:
        return shown_figure(*inches or size(*USUAL_SIZE)).add_subplot()
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one Matplotlib Axes, not a {type(ax).__name__}")
    return ax


def dress(ax: Axes) -> None:
    """Make the spines, ticks and grid faint, so that the data stand out."""
    faint, small = grey(GREYS["FAINT"]), 0.9 * points("medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(user_setting("axes.edgecolor", faint))
    for name, axis in (("xtick", ax.xaxis), ("ytick", ax.yaxis)):
        labelsize = points(user_setting(f"{name}.labelsize", small))
        axis.set_tick_params("both", color=faint, labelsize=labelsize)
    ax.grid(True, color=user_setting("grid.color", grey(GREYS["GRID"])), linewidth=0.7)
    ax.set_axisbelow(True)


def tint(colour: Any, strength: float) -> str:
    """Mix an opaque colour between the background (0) and this one (1). EPS has no transparency."""
    from matplotlib import rcParams
    from matplotlib.colors import to_hex, to_rgb, to_rgba

    *page, opacity = to_rgba(rcParams["axes.facecolor"])
    mixed = (1 - strength) * np.array(page if opacity else [1, 1, 1])
    return to_hex(tuple(mixed + strength * np.array(to_rgb(colour))))


def grey(strength: float) -> str:
    """Mix a grey between the background (0) and the text's colour (1), on a dark page too."""
    from matplotlib import rcParams

    return tint(rcParams["text.color"], strength)


def is_cut_off(figure: Any) -> bool:
    """Whether anything that has been laid out lies over the figure's edge."""
    drawn, slack = figure.get_tightbbox(), 0.01
    return bool((drawn.min < -slack).any() or (drawn.max > figure.get_size_inches() + slack).any())


def make_room(ax: Axes) -> None:
    """Apply `tight_layout` if the figure has only this plot and no layout engine."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import PlaceHolderLayoutEngine

    figure = ax.figure
    specs = [other.get_subplotspec() for other in figure.axes]
    if (
        isinstance(figure, Figure)
        and isinstance(figure.get_layout_engine(), PlaceHolderLayoutEngine | None)
        and all(s and s.get_topmost_subplotspec().get_geometry()[:2] == (1, 1) for s in specs)
        and (len(specs) > 1 or is_cut_off(figure))
    ):
        figure.tight_layout(pad=0.4)


def save_figure(figure_or_axes: Figure | Axes, path: PathLike, *, dpi: float = 150) -> None:
    """Write the whole figure as PNG, PDF, SVG or EPS, by the suffix. It needs no display.

    The picture has the figure's size, unless something would then be cut off. The file
    is written whole or not at all, and missing folders are made.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure: Any = figure_or_axes
    if not isinstance(figure, Figure):
        # The second step climbs out of a subfigure.
        figure = getattr(getattr(figure, "figure", None), "figure", None)
    if not isinstance(figure, Figure):
        raise ValueError(
            f"save_figure needs a Matplotlib Figure or Axes, not {checks.shown(figure_or_axes)}"
        )
    kind, dpi = Path(path).suffix.lower()[1:], checks.number("dpi", dpi, 10, 2400)
    if kind not in METADATA:
        raise ValueError(
            f"a plot's file must end in .png, .pdf, .svg or .eps, not {Path(path).name!r}"
        )
    # Publishers refuse Matplotlib's default Type 3 fonts.
    settings: Any = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.hashsalt": "codipas"}
    with rc_context(settings), quiet("matplotlib.backends.backend_ps"):
        figure.draw_without_rendering()
        edges = "tight" if is_cut_off(figure) else None
        with atomic_write(path) as file:
            figure.savefig(file, format=kind, dpi=dpi, bbox_inches=edges, metadata=METADATA[kind])


@contextmanager
def quiet(logger: str) -> Iterator[None]:
    """EPS has no transparency, and says so; our bands are drawn to look right without it."""

    def is_news(record: logging.LogRecord) -> bool:
        return "transparency" not in record.getMessage()

    logging.getLogger(logger).addFilter(is_news)
    try:
        yield
    finally:
        logging.getLogger(logger).removeFilter(is_news)
