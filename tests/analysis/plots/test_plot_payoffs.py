from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from codipas.analysis import (
    estimate_from_log,
    logit_equilibrium,
    nash_equilibria,
    saddle_point,
    stackelberg_equilibrium,
)
from codipas.analysis.plots import payoffs, plot_payoffs, style
from codipas.envs import Game, MarkovGame

pytestmark = pytest.mark.filterwarnings("error")


def drawn(game, equilibrium=None, size=None):
    ax = style.blank_figure(*size or payoffs.figure_size(game)).add_subplot()
    assert plot_payoffs(game, equilibrium, ax=ax) is ax
    return ax


def texts(ax):
    return [text.get_text() for text in ax.texts]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_cells_hold_the_payoffs_and_the_edges_the_mixes():
    ax = drawn("intrusion", saddle_point("intrusion"))
    assert texts(ax) == ["5", "2", "1", "3"]
    right, top = ax.child_axes[-2:]
    assert [bar.get_width() for bar in right.patches] == pytest.approx([0.4, 0.6])
    assert [bar.get_height() for bar in top.patches] == pytest.approx([0.2, 0.8])
    assert texts(right) + texts(top) == ["40%", "60%", "20%", "80%"]
    assert (right.get_ylim(), top.get_xlim()) == (ax.get_ylim(), ax.get_xlim())


def test_a_general_sum_game_shows_both_sides_and_every_equilibrium():
    ax = drawn("stag_hunt", nash_equilibria("stag_hunt"))
    assert [image.get_array().tolist() for image in ax.images] == [
        [[4, 0], [3, 2]],
        [[4, 3], [0, 2]],
    ]
    lengths = sorted(bar.get_width() for bar in ax.child_axes[-2].patches)
    assert lengths == pytest.approx([1 / 3, 2 / 3, 1, 1])
    assert legend(ax) == ["Nash equilibrium 1", "Nash equilibrium 2", "Nash equilibrium 3"]


@pytest.mark.parametrize(
    ("solver", "game", "name"),
    [
        (saddle_point, "intrusion", "saddle point"),
        (logit_equilibrium, "intrusion", "logit equilibrium"),
        (stackelberg_equilibrium, "inspection", "Stackelberg equilibrium"),
    ],
)
def test_the_legend_names_the_solution(solver, game, name):
    assert legend(drawn(game, solver(game))) == [name]


def test_long_names_of_states_and_actions_are_shown_whole():
    states = [f"the attacker has a foothold on the file server, day {day}" for day in range(15)]
    actions = [f"watch outbound network traffic for {sign}" for sign in ("beacons", "uploads")]
    matrices, moves = [np.eye(2)] * 15, np.full((15, 2, 2, 15), 1 / 15)
    game = MarkovGame(matrices, moves, 0.9, states=states, defender_actions=actions)
    figure = drawn(game).figure
    figure.draw_without_rendering()
    names = figure.axes[1].get_xticklabels()
    assert [" ".join(name.get_text().split()) for name in names] == states
    boxes = [name.get_window_extent() for name in names]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert legend(figure.axes[2]) == actions


def test_a_huge_penalty_does_not_flatten_the_colours():
    ax = drawn(Game([[5, 2], [1, 3], [-1e10, -1e10]]))
    assert ax.images[0].get_clim() == (1, 5)


@pytest.mark.parametrize("size", [None, (3.4, 3.4)])
def test_the_names_of_a_large_game_do_not_overlap_and_include_the_most_played(size):
    names = [f"model {i}" for i in range(59)]
    game = Game(np.random.default_rng(0).random((59, 59)), None, 0, names, names)
    ax = drawn(game, (np.eye(59)[17], np.eye(59)[31]), size)
    ax.figure.draw_without_rendering()
    for labels, name in ((ax.get_yticklabels(), "model 17"), (ax.get_xticklabels(), "model 31")):
        assert name in [label.get_text() for label in labels]
        assert len(labels) == 59 or size
        boxes = [label.get_window_extent().padded(-1) for label in labels]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_an_estimates_thin_and_empty_cells_stand_out():
    rows = [("a", "x", 1)] * 12 + [("a", "y", 0)] * 3 + [("b", "y", 0.5)] * 10
    log = pd.DataFrame(rows, columns=["row", "column", "won"])
    ax = drawn(
        estimate_from_log(
            log, attacker="row", defender="column", payoff="won", payoff_range=(0, 1), seed=0
        )
    )
    assert texts(ax) == ["1\nn=12", "0\nn=3", "–", "0.5\nn=10"]
    ((outline,),) = (each.get_paths() for each in ax.collections if each.get_gid() == "thin")
    assert outline.vertices[:4].mean(axis=0) == pytest.approx([1, 0])
    assert legend(ax) == ["cautious mixes", "under 10 payoffs", "never played"]


@pytest.mark.parametrize("matrix", [[[0]], [[1e150, -1e150]], [[1e-300], [3e-300]]])
def test_odd_games_can_be_drawn(matrix):
    game = Game(matrix, attacker_actions=["$^$"] * len(matrix), name="$^")
    ax = drawn(game, saddle_point(game))
    ax.figure.draw_without_rendering()
    low, high = ax.images[0].get_clim()
    assert low < high


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]],), "needs a game or an Estimate"),
        (("intrusion", ([1], [1, 0])), "attacker strategy must have 2"),
        (("big_match", ([1, 0], [1, 0])), "must be its saddle_point"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_payoffs(*arguments, ax=style.blank_figure().add_subplot())
