"""A picture of a coverage plan: a bar for each target, the most covered first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from codipas._common import checks
from codipas._common.checks import Array
from codipas._common.labels import counted
from codipas.analysis.security import CoveragePlan
from codipas.solvers.equilibrium import percent

from . import style
from .layout import (
    SHORT_LABEL,
    distinct_labels,
    full_number,
    legend_below,
    points,
    room,
    set_fonts,
    wrap_text,
)
from .style import make_room

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 50
# A target is marked as the one to be attacked if it has this chance.
LIKELY = 0.1


def plot_coverage(
    plan: CoveragePlan, in_use: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each target's chance of cover, and where the attacker is expected.

    If not all targets fit, it shows those that are attacked or most covered, and sums up the rest.

    Args:
        plan: An answer of `best_coverage`.
        in_use: Another coverage, to be marked on each bar.
        ax: Where to draw; by default in a new pyplot figure.
    """
    if not isinstance(plan, CoveragePlan):
        raise ValueError(f"plot_coverage needs a plan from best_coverage, not {checks.shown(plan)}")
    game, coverage, small = plan.game, plan.coverage, style.SMALL
    other = None if in_use is None else game.checked_coverage(in_use)
    ax = style.axes_or_new(ax, figure_size(plan))
    width, height = room(ax)
    n_bars = int(np.clip((height - 10 * points("medium")) / (1.2 * small), 3, MOST_BARS))
    chosen = np.lexsort((-coverage, plan.attack < LIKELY))[:n_bars]
    shown = chosen[np.lexsort((chosen, -coverage[chosen]))]
    places, colours = np.arange(len(shown)), style.palette(ax)

    style.dress(ax)
    ax.grid(False, axis="y")
    ax.barh(places, coverage[shown], 0.72, color=colours[0], label="plan")
    even = game.even_spread().min()
    ax.axvline(even, label="even spread", **style.EQUILIBRIUM)
    longest = max(even, coverage.max())
    if other is not None:
        look: Any = style.series(1, ax) | {"linestyle": "none", "markevery": None, "marker": "o"}
        ax.plot(other[shown], places, label="in use", clip_on=False, **look)
        longest = max(longest, other[shown].max())
    # The figures stand in a column of their own, so that no mark hides one.
    beside: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
    for place, chance, text in zip(
        places, plan.attack[shown], plan.percentages(shown), strict=True
    ):
        if chance >= LIKELY:
            text += "  ◀ expected attack" if chance > 0.995 else f"  ◀ {chance:.0%} of attacks"
        set_fonts(
            ax.annotate(text, (1, place), (4, 0), va="center_baseline", fontsize=small, **beside)
        )
    # Names may take two fifths of the width, and a letter is about half as wide as it is high.
    name_length = max(SHORT_LABEL, int(0.8 * width / small))
    ax.set_yticks(places, distinct_labels(game.targets, shown.tolist(), name_length))
    ax.tick_params(axis="y", length=0, pad=6)
    ax.set(xlim=(0, min(1.0, 1.04 * longest) or 1.0), ylim=(len(shown) - 0.4, -0.6))
    ax.xaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    ax.locator_params("x", nbins=5)
    label = "chance of being guarded on any day" + the_rest(np.delete(coverage, shown))
    ax.set_xlabel(wrap_text(label, 0.7 * width, small), fontsize=small)
    title = (
        f"{game.outline()}\nThe defender's mean payoff in an attack is {full_number(plan.value, 4)}"
    )
    ax.set_title(
        wrap_text(title, 0.75 * width, style.NORMAL), loc="left", fontsize=style.NORMAL, y=1
    )
    set_fonts(*ax.get_yticklabels())
    legend_below(ax)
    make_room(ax)
    return ax


def the_rest(coverage: Array) -> str:
    if not len(coverage):
        return ""
    rest = f"\nNot shown: {counted(len(coverage), 'target')}"
    if not coverage.any():
        return f"{rest}, never guarded"
    return f"{rest} of up to {percent(coverage.max())}, with {coverage.sum():,.1f} guards in all"


def figure_size(plan: CoveragePlan) -> tuple[float, float]:
    return style.size(style.USUAL_SIZE[0], 2.1 + 0.18 * min(len(plan.coverage), MOST_BARS))
