"""Long labels and large numbers, where there is little room for them."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.figure import Figure

from codipas.analysis import plots
from codipas.analysis.plots.layout import short_number
from codipas.envs import Game, MarkovGame
from codipas.runner import simulate, tournament

pytestmark = pytest.mark.filterwarnings("error")

SCANS = [f"scan the perimeter for open ports, {how}" for how in ("slowly", "quickly")]
ACTIONS = [*SCANS, "bribe with $5 or $10", "wait"]
MILLIONS = Game(
    [[500_000, 1_950_000], [2_250_000, -1_250_000], [40_000, 0], [-1e10, -1e10]],
    defender_matrix=[[-1, -3], [-2, 0], [0, -4], [1, 2]],
    attacker_actions=ACTIONS,
    defender_actions=SCANS,
)
RING = MarkovGame(
    np.tile([[1.0, 0], [0, 1], [0.5, 0.2], [0, 0]], (50, 1, 1)),
    np.broadcast_to(np.roll(np.eye(50), 1, axis=1)[:, None, None], (50, 4, 2, 50)),
    discount=0.9,
    states=[f"a workstation in building {state}" for state in range(50)],
    attacker_actions=ACTIONS,
    defender_actions=SCANS,
)


def match(game):
    return simulate(game, "crl1", "crl1", 200, runs=3, seed=0, threads=1, records=11)


def new_axes(*size):
    return Figure(size, layout="constrained").add_subplot()


def are_apart(ax):
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
    return len(boxes) > 1 and all(left.x1 < right.x0 + 0.5 for left, right in pairwise(boxes))


@pytest.mark.parametrize(
    ("value", "digits", "text"),
    [
        (1_950_000, 3, "1.95M"),
        (-1e10, 3, "−10G"),
        (999_999, 3, "1M"),
        (40_000, 3, "40k"),
        (8000, 3, "8,000"),
        (0.125, 2, "0.12"),
        (1_000_020, 12, "1.00002M"),
    ],
)
def test_a_large_number_is_written_briefly(value, digits, text):
    assert short_number(value, digits) == text


@pytest.mark.parametrize("game", [MILLIONS, RING], ids=["matrix", "markov"])
def test_long_labels_fit_the_overview_in_a_journals_column(game):
    figure = plots.plot_result(match(game), figure=Figure((3.4, 2.6)))
    figure.draw_without_rendering()  # It warns if a panel has no room left.
    slowly, quickly, *rest = (text.get_text() for text in figure.axes[0].get_legend().get_texts())
    assert slowly != quickly
    assert rest[1] == "wait"


def test_long_labels_leave_height_for_the_default_overviews_curves():
    hosts = ["mail", "file", "print", "backup", "payroll", "badge", "camera", "build"]
    names = [f"{host} server is watched for outbound beacons and large uploads" for host in hosts]
    labels = {"states": names, "attacker_actions": names, "defender_actions": names}
    game = MarkovGame([np.eye(8)] * 8, np.full((8, 8, 8, 8), 1 / 8), 0.5, **labels)
    result = match(game)
    figure = plots.plot_result(result, figure=Figure(plots.overview.figure_size(result)))
    figure.draw_without_rendering()
    assert min(ax.get_position().height for ax in figure.axes) > 0.1


def test_snake_case_labels_wrap_after_an_underscore():
    names = ["brute_force_login", "denial_of_service", "privilege_escalation"]
    ax = plots.plot_payoffs(Game(np.eye(3), defender_actions=names), ax=new_axes(3.4, 3))
    assert ax.get_xticklabels()[2].get_text() == "privilege_\nescalation"
    assert are_apart(ax)


def test_the_names_of_states_stay_apart_beside_a_legend():
    ax = plots.plot_strategies(match(RING), ax=new_axes(12, 3.8))
    assert ax.get_legend().get_window_extent().x0 > ax.bbox.x1
    assert are_apart(ax)


def test_one_huge_payoff_does_not_cost_the_cells_their_numbers():
    ax = plots.plot_payoffs(MILLIONS, ax=new_axes(3.4, 3))
    assert [text.get_text() for text in ax.texts][:3] == ["500k", "1.95M", "2.25M"]


def test_a_colour_bars_numbers_stay_apart():
    result = tournament(MILLIONS, ["crl1", "fixed"], ["crl1", "fixed"], 50, 2, seed=0, threads=1)
    ax = plots.plot_tournament(result, ax=new_axes(5, 3))
    assert [are_apart(bar) for bar in ax.child_axes] == [True, True]
    assert not any("e+" in text.get_text() for text in ax.texts)


def test_millions_are_written_on_the_ticks():
    ax = plots.plot_regret(match(MILLIONS), ax=new_axes(3.4, 3))
    ax.figure.draw_without_rendering()
    assert ax.yaxis.get_offset_text().get_text() == ""
    assert ax.get_yticklabels()[-1].get_text().endswith("G")
