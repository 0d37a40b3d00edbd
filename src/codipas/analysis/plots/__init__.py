"""Plots of results and of ODE solutions. Matplotlib loads when the first one is drawn."""

from . import style
from .coverage import plot_coverage
from .curves import plot_estimates, plot_exploitability, plot_regret, plot_strategies, plot_values
from .heatmap import plot_tournament
from .overview import plot_result
from .payoffs import plot_payoffs
from .planes import plot_phase_portrait, plot_simplex
from .style import save_figure

__all__ = [
    "plot_coverage",
    "plot_estimates",
    "plot_exploitability",
    "plot_payoffs",
    "plot_phase_portrait",
    "plot_regret",
    "plot_result",
    "plot_simplex",
    "plot_strategies",
    "plot_tournament",
    "plot_values",
    "save_figure",
    "style",
]
