import numpy as np
import pytest

from codipas.analysis import integrate, saddle_point
from codipas.analysis.plots import plot_phase_portrait, plot_simplex, style
from codipas.analysis.plots.planes import GRID, square_flow
from codipas.envs import Game, load_game
from codipas.runner import simulate

pytestmark = pytest.mark.filterwarnings("error")
INTRUSION = load_game("intrusion")


@pytest.fixture
def ax():
    return style.blank_figure(5, 6).add_subplot()


def points(ax, kind):
    return next(line.get_xydata() for line in ax.lines if line.get_gid() == kind)


def own_replicator(x, u):
    return x * (u - x @ u)


@pytest.mark.parametrize("replicator", ["replicator", own_replicator])
def test_the_flow_is_the_odes_right_side(replicator):
    f, g = np.meshgrid(GRID, GRID)
    # Attacking earns 5g − 1 more than not, and defending earns 2 − 5f more than not.
    by_hand = np.array([1 / (1 + np.exp((1 - 5 * g) / 0.5)) - f, 3 * g * (1 - g) * (2 - 5 * f)])
    found = square_flow(INTRUSION, ("smooth_best_response", replicator), 0.5, (1, 3))
    assert found == pytest.approx(by_hand / np.abs(by_hand).max(), abs=1e-5)


def test_a_game_gets_its_flow_and_its_saddle_point(ax):
    assert plot_phase_portrait("intrusion", ax=ax, equilibrium=saddle_point(INTRUSION)) is ax
    assert ax.collections[0].get_segments()
    assert points(ax, "equilibrium")[0] == pytest.approx([0.4, 0.2])
    assert ax.get_xlabel() == "attacker's probability of “attack”"
    assert ax.get_ylabel() == "defender's probability of “defend”"


def test_a_game_where_nothing_moves_can_be_drawn(ax):
    game = Game(np.zeros((2, 2)), attacker_actions=["$x^$", "é"], defender_actions=["", ""])
    plot_phase_portrait(game, "replicator", "replicator", ax=ax)
    ax.figure.draw_without_rendering()
    assert not ax.collections[0].get_segments()
    assert ax.get_ylabel() == "defender's probability of “#0”"


def test_a_result_gets_its_first_runs_and_the_end_of_every_run(ax):
    result = simulate(INTRUSION, "crl1", "rl2", rounds=100, runs=7, seed=0, records=5)
    plot_phase_portrait(result, ax=ax, mean_field=integrate(INTRUSION, times=[0, 1]))
    f, g = result.attacker.strategy[..., 0], result.defender.strategy[..., 0]
    assert points(ax, "series").T.tolist() == [list(f[0]), list(g[0])]
    assert points(ax, "ends").T.tolist() == [list(f[:, -1]), list(g[:, -1])]
    assert sum(len(line.get_xdata()) == 5 for line in ax.lines) == 3
    assert not ax.collections
    assert "ODE" in ax.get_legend_handles_labels()[1]


def test_pure_strategies_sit_at_the_corners_that_bear_their_names(ax):
    game = load_game("rock_paper_scissors")
    for action in range(3):
        pure = integrate(game, "replicator", times=[0, 1], start=(np.eye(3)[action], None))
        plot_simplex(pure, ax=ax, equilibrium=saddle_point(game))
    ends = [tuple(line.get_xydata()[-1]) for line in ax.lines if line.get_gid() == "series"]
    assert [(text.get_text(), text.xy) for text in ax.texts] == list(
        zip(game.attacker_actions, ends, strict=True)
    )
    assert points(ax, "equilibrium")[0] == pytest.approx([1 / 2, np.sqrt(3) / 6])


def test_the_simplex_needs_three_actions_of_its_own_player_only(ax):
    path = integrate(Game([[1, 0, 2], [0, 1, 2]]), times=[0, 1])
    assert plot_simplex(path, "defender", ax=ax) is ax
    with pytest.raises(ValueError, match="needs three actions, but the attacker has 2"):
        plot_simplex(path, ax=ax)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": "rock_paper_scissors"}, "needs a 2×2 game, not 3×3"),
        ({"source": [[1, 2], [3, 4]]}, "if not a game, must be a Result or an ODE solution"),
        ({"attacker": "replicater"}, "did you mean 'replicator'"),
        ({"epsilon": -1}, "epsilon must be .* not -1"),
        ({"speeds": (1, -1)}, "speeds must be .* not -1"),
        ({"runs": 0}, "runs must be a whole number"),
        ({"source": integrate(INTRUSION, times=[0, 1]), "epsilon": 1}, "belong to the flow"),
    ],
)
def test_a_mistake_is_named_before_anything_is_drawn(ax, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_phase_portrait(**{"source": "intrusion", "ax": ax} | arguments)
    assert not ax.lines
    assert not ax.collections
