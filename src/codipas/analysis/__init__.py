"""The theory: equilibria, ODEs, their explicit solutions, the mean field, estimates and plots."""

from codipas._common.state import set_public_module
from codipas.solvers.commitment import safest_strategy
from codipas.solvers.equilibrium import Equilibria, Equilibrium, MarkovEquilibrium
from codipas.solvers.logit import logit_equilibrium
from codipas.solvers.nash import nash_equilibria, nash_equilibrium
from codipas.solvers.saddle import saddle_point
from codipas.solvers.stackelberg import stackelberg_equilibrium

from .dynamics.expected_path import mean_field
from .dynamics.explicit import (
    replicator_solution,
    response_to_average,
    smooth_best_response_solution,
)
from .dynamics.ode import PlayerTrajectory, Trajectory, integrate, two_time_scales
from .estimation import Estimate, estimate_from_log, estimate_from_simulator
from .plots import (
    plot_coverage,
    plot_estimates,
    plot_exploitability,
    plot_payoffs,
    plot_phase_portrait,
    plot_regret,
    plot_result,
    plot_simplex,
    plot_strategies,
    plot_tournament,
    plot_values,
    save_figure,
)
from .security import CoveragePlan, SecurityGame, best_coverage

__all__ = [
    "CoveragePlan",
    "Equilibrium",
    "Estimate",
    "PlayerTrajectory",
    "SecurityGame",
    "Trajectory",
    "best_coverage",
    "estimate_from_log",
    "estimate_from_simulator",
    "integrate",
    "logit_equilibrium",
    "mean_field",
    "nash_equilibria",
    "nash_equilibrium",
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
    "replicator_solution",
    "response_to_average",
    "saddle_point",
    "safest_strategy",
    "save_figure",
    "smooth_best_response_solution",
    "stackelberg_equilibrium",
    "two_time_scales",
]

set_public_module(__name__, Equilibria, MarkovEquilibrium)
