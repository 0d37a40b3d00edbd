"""Fits labels, titles and legends into the space that a plot has.

A user's label stays text: never a formula, an empty box or a missing legend entry.
"""

from __future__ import annotations

import textwrap
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from os.path import commonprefix
from typing import TYPE_CHECKING, Any

import numpy as np

from codipas._common.labels import distinct, number_text, plot_text, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.text import Text

BUNDLED_FONT = "DejaVu Sans"
# The most characters of a label: usually, and where it has a line to itself or can be wrapped.
SHORT_LABEL, LONG_LABEL = 26, 64
LEGEND_STYLE: dict[str, Any] = {
    "frameon": False,
    "borderpad": 0,
    "labelspacing": 0.3,
    "handlelength": 1.6,
    "handletextpad": 0.5,
    "columnspacing": 1.0,
}


def user_setting(setting: Any, ours: Any) -> Any:
    """Get the user's value of a setting, or ours if theirs is still Matplotlib's default."""
    from matplotlib import rcParams, rcParamsDefault

    theirs = rcParams[setting]
    return ours if np.array_equal(theirs, rcParamsDefault[setting]) else theirs


def points(size: float | str) -> float:
    """Convert a font size, which may be a word such as "medium", to points."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def room(ax: Axes) -> tuple[float, float]:
    """Estimate the width and height, in points, available to `ax` and its labels."""
    figure: Any = ax.figure
    spec, bounds = ax.get_subplotspec(), figure.subplotpars
    box = spec.get_position(figure) if spec else ax.get_position(original=True)
    # The factor adds the subplot's part of Matplotlib's default spacing between subplots.
    fraction = 1.12 * np.divide(box.size, (bounds.right - bounds.left, bounds.top - bounds.bottom))
    width, height = (np.minimum(1, fraction) * figure.bbox.size * 72 / figure.dpi).tolist()
    return width, height


def margins(ax: Axes) -> tuple[float, float]:
    """The points that the labels take to the left of the axes, and below them."""
    if ax.axison and user_setting("text.usetex", False):  # Measuring would run TeX on every tick.
        return 4.5 * points("medium"), 3.2 * points("medium")
    boxes = [axis.get_tightbbox() if ax.axison else None for axis in (ax.yaxis, ax.xaxis)]
    left, below = (
        max(0.0, ax.bbox.min[along] - box.min[along]) * 72 / ax.figure.dpi if box else 0.0
        for along, box in enumerate(boxes)
    )
    return left, below


def plot_label(text: str, width: int = SHORT_LABEL) -> str:
    """Make a label of a user's text. A character that no font has is spelled out, as \\u653b."""
    text = plot_text(drawable(text[: width + 1]), width)
    # Matplotlib leaves a label out of the legend if it starts with an underscore.
    return " " + text if text.startswith("_") else text


def titled(name: str, subtitle: str) -> str:
    """Make a title of a game's name and what follows it. Either may be empty."""
    return ": ".join(filter(None, [plot_label(name, 60), subtitle]))


def drawable(text: str) -> str:
    text = printable(text)
    if missing := [c for c in text if not font_for(c)]:
        script = unicodedata.name(missing[0], "such").split()[0]
        warnings.warn(
            f"no installed font has the {script} characters of a label, so the plot shows their "
            "codes; install a font that has them, such as one of the Noto family",
            stacklevel=1,
        )
    return "".join(c if font_for(c) else ascii(c)[1:-1] for c in text)


def distinct_labels(
    names: Sequence[str], shown: Iterable[int], width: int = SHORT_LABEL
) -> list[str]:
    """Make labels that all differ for the names `shown`. A blank or repeated one gets its index.

    If any must be shortened, the words that they all start with go first.
    """
    shown, uses = list(shown), Counter(map(printable, names))
    whole = [drawable(names[action]) for action in shown]
    shared = commonprefix(whole).rfind(" ") + 1  # noqa: RUF071
    if len(set(whole)) > 1 and shared > 1 and max(map(len, whole)) > width:
        whole = ["…" + text[shared:] for text in whole]
    short = distinct(whole, width)
    return [
        plot_label(text, width)
        if text.strip() and uses[printable(names[action])] == 1
        else plot_label(f"{text} #{action}".lstrip(), width + 12)
        for action, text in zip(shown, short, strict=True)
    ]


def full_number(value: float, digits: int) -> str:
    return number_text(value, digits).replace("-", "−")


def short_number(value: float, digits: int) -> str:
    """Write 1.95M, where 1,950,000 has no room."""
    rounded = float(f"{value:.{digits}g}")
    for size, unit in ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(rounded) >= size and 1e4 <= abs(rounded) < 1e15:
            return full_number(rounded / size, digits) + unit
    return full_number(value, digits)


def tick_text(value: float, place: object = None) -> str:
    return short_number(value, 12)


def families(text: str, given: Iterable[str]) -> list[str]:
    """List the given fonts, and after them those that the text's characters need."""
    needed = [font_for(c) for c in text if not c.isascii()]
    return list(dict.fromkeys([*given, *filter(None, needed)]))


def set_fonts(*texts: Text) -> None:
    """Give these texts the fonts that their characters need, and keep them away from TeX."""
    for text in texts:
        fonts = families(text.get_text(), text.get_fontfamily())
        # parse_math=True is what turns \$ back into $.
        text.set(fontfamily=fonts, usetex=False, parse_math=True)


def width_of(text: str, size: float) -> float:
    """Measure a text in points, in the user's font."""
    from matplotlib import rcParams

    fonts = tuple(families(text, rcParams["font.family"]))
    return size * max(sum(advance(c, fonts) for c in line) for line in text.split("\n"))


@cache
def advance(character: str, fonts: tuple[str, ...]) -> float:
    """How far a character moves the pen, in font sizes."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(family=list(fonts), size=1)
    # A space has no ink to measure, unless it lies between two marks.
    with_it, without = (
        text_to_path.get_text_width_height_descent(f"l{text}l", font, False)[0]
        for text in (character if font_for(character) else "?", "")
    )
    return float(with_it - without)


def most_lines(texts: Iterable[str]) -> int:
    return 1 + max(text.count("\n") for text in texts)


def wrap_text(text: str, width: float, font_size: float) -> str:
    """Wrap a label to about `width` points, at spaces, hyphens and underscores."""
    lines = []
    # Each $ is unescaped meanwhile, so that no line break separates it from its backslash.
    for line in text.replace(r"\$", "$").split("\n"):
        # textwrap may break at a vertical tab, which a label never contains.
        breakable = line.replace("_", "_\v")
        max_length = max(1, int(len(breakable) * width / (width_of(line, font_size) or 1)))
        lines.append(textwrap.fill(breakable, max_length, replace_whitespace=False))
    return "\n".join(lines).replace("\v", "").replace("$", r"\$")


def shorten_labels(labels: Sequence[str], width: float, font_size: float) -> list[str]:
    """Shorten labels to about `width` points, so that they still differ."""
    unescaped = [label.replace(r"\$", "$") for label in labels]
    widest = max(unescaped, key=lambda label: width_of(label, font_size))
    max_length = max(6, int(len(widest) * width / (width_of(widest, font_size) or 1)))
    return [plot_text(label, max_length) for label in distinct(unescaped, max_length)]


@cache
def font_for(character: str) -> str | None:
    """The name of an installed font that can draw the character."""
    if character.isascii():
        return BUNDLED_FONT
    for fonts in (known_fonts, newer_fonts):
        for name, path in fonts():
            if ord(character) in characters_of(path):
                return name
    return None


def known_fonts() -> list[tuple[str, str]]:
    """List names and paths in order of preference. Each path is its family's most regular face."""
    from matplotlib.font_manager import fontManager

    def oddness(font: Any) -> tuple[bool, bool, int]:
        weight = font.weight if isinstance(font.weight, int) else 400
        return font.style != "normal", font.stretch != "normal", abs(weight - 400)

    # A "last resort" font has a box for everything, and colour emoji cannot be scaled.
    usable = {
        font.name: font.fname
        for font in sorted(fontManager.ttflist, key=oddness, reverse=True)
        if not any(word in font.name.lower() for word in ("resort", "color", "nonuni"))
    }
    return sorted(usable.items(), key=lambda f: (f[0] != BUNDLED_FONT, "Sans" not in f[0], f[0]))


@cache
def newer_fonts() -> list[tuple[str, str]]:
    """Matplotlib lists the fonts only when it is first used, and misses any installed since."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    return known_fonts()


@cache
def characters_of(path: str) -> frozenset[int]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(get_font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def number_axis(ax: Axes) -> None:
    """Write millions on the ticks, since Matplotlib's "1e6" in a corner is easy to miss."""
    if ax.get_yscale() == "linear" and np.abs(ax.get_ylim()).max() >= 1e6:
        ax.yaxis.set_major_formatter(tick_text)


def get_legend_font_size() -> float:
    return points(user_setting("legend.fontsize", 0.9 * points("medium")))


def add_key(ax: Axes, label: str, **look: Any) -> None:
    """Add an entry that explains a kind of line to the legend, unless it is there."""
    from matplotlib.lines import Line2D

    if label not in [key.get_label() for key in entries([ax], keys=True)]:
        ax.add_line(Line2D([], [], label=label, gid="key", **look)).set_clip_on(True)


def entries(axes: Iterable[Axes], *, keys: bool) -> list[Any]:
    """List the labelled artists, one for each label: either the keys, or the series."""
    handles = [handle for ax in axes for handle in ax.get_legend_handles_labels()[0]]
    found = {h.get_label(): h for h in handles if (getattr(h, "get_gid", str)() == "key") == keys}
    return list(found.values())


def all_entries(*axes: Axes) -> list[Any]:
    return entries(axes, keys=False) + entries(axes, keys=True)


def add_legend(
    owner: Axes | Figure, handles: list[Any], width: float, *, shorten: bool = False, **options: Any
) -> Legend:
    """Add a legend with as many columns as fit in `width` points. `options` go to Matplotlib.

    A label wider than `width` is wrapped, or shortened if `shorten` is true.
    """
    size, labels = get_legend_font_size(), [handle.get_label() for handle in handles]
    if shorten:
        labels = shorten_labels(labels, width - 2 * size, size)
    else:
        labels = [wrap_text(label, width - 2 * size, size) for label in labels]
    # A handle and its padding add 3 font sizes to each label.
    widths = [width_of(label, size) + 3 * size for label in labels]
    column_count = len(labels) if sum(widths) <= width else max(1, int(width / max(widths)))
    options = LEGEND_STYLE | {"fontsize": size, "ncols": column_count} | options
    legend = owner.legend(handles, labels, **options)
    set_fonts(*legend.get_texts())
    return legend


def width_beside(ax: Axes) -> float:
    """What a legend would take to the right of the axes; but 0 if that is over a third."""
    width, size = room(ax)[0], get_legend_font_size()
    widest = max((width_of(h.get_label(), size) + 2 * size for h in all_entries(ax)), default=0)
    return widest if width >= max(42 * size, 3 * widest) else 0


def legend_beside(ax: Axes) -> None:
    """Add a legend to the right of `ax`, or below it if `ax` is too narrow."""
    if width_beside(ax):
        add_legend(
            ax, all_entries(ax), room(ax)[0], loc="upper left", bbox_to_anchor=(1, 1), ncols=1
        )
    else:
        legend_below(ax)


def legend_below(ax: Axes, handles: list[Any] | None = None, offset: float = 0) -> None:
    """Add a legend `offset` points below the labels of the x axis."""
    if handles := all_entries(ax) if handles is None else handles:
        left, bottom = margins(ax)
        padding = 0.6 + (bottom + offset) / get_legend_font_size()
        width = room(ax)[0] - left
        add_legend(
            ax, handles, width, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=padding
        )


def legend_above(ax: Axes) -> float:
    """Add a legend of the series above `ax`, and return its height in points."""
    handles, width = entries([ax], keys=False), room(ax)[0] - 5.5 * points("medium")
    legend = add_legend(
        ax, handles, width, shorten=True, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0.2
    )
    return legend.get_window_extent().height * 72 / ax.figure.dpi


def set_title(ax: Axes, title: str, **options: Any) -> None:
    """Set a title that wraps at the subplot's width. `wrap=True` would use the figure's."""
    size = points(user_setting("axes.titlesize", "medium"))
    title = wrap_text(title, room(ax)[0] - margins(ax)[0] - 1.5 * size, size)
    # An explicit y skips Matplotlib's slow search for the title's position.
    set_fonts(ax.set_title(title, fontsize=size, y=1, **options))
