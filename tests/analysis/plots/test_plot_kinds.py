"""Plots of general-sum and Markov games, and of regret."""

import numpy as np
import pytest

from codipas.agents import Fixed
from codipas.analysis import integrate, nash_equilibria, plots, saddle_point
from codipas.analysis.plots import planes, style
from codipas.envs import Game, MarkovGame, load_game
from codipas.runner import simulate, tournament

pytestmark = pytest.mark.filterwarnings("error")
FIRST, SECOND = Fixed([1, 0]), Fixed([0, 1])
# The first state is matching pennies for 0 or 2, and the second pays 4 for ever: with a discount
# of a half, they are worth 1 + 8 / 2 and 8.
TWO_STATES = MarkovGame(
    [[[2, 0], [0, 2]], [[4]]],
    [[[[0, 1]] * 2] * 2, [[[0, 1]]]],
    0.5,
    constant=10,
    states=["open", "shut"],
    attacker_actions=[["left", "right"], ["right"]],
)


@pytest.fixture
def ax():
    return style.blank_figure().add_subplot()


@pytest.fixture(scope="module")
def markov():
    return simulate(TWO_STATES, "crl1", "crl1", 100, runs=3, seed=0, threads=1, records=5)


def heights(ax, kind):
    return [list(line.get_ydata()) for line in ax.lines if line.get_gid() == kind]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_portrait_marks_every_equilibrium_and_names_its_game_and_dynamics(ax):
    everyone = nash_equilibria("stag_hunt")
    plots.plot_phase_portrait("stag_hunt", "replicator", "replicator", ax=ax, equilibrium=everyone)
    stars = sorted(tuple(x.get_xydata()[0]) for x in ax.lines if x.get_gid() == "equilibrium")
    assert np.array(stars) == pytest.approx(np.array([[0, 0], [2 / 3, 2 / 3], [1, 1]]))
    assert ax.get_title() == "stag_hunt: replicator v replicator"
    assert legend(ax) == ["flow of the ODE", "Nash equilibrium"]


def test_the_defenders_estimates_are_compared_with_its_own_matrix(ax):
    path, everyone = integrate("stag_hunt", times=[0, 1]), nash_equilibria("stag_hunt")
    plots.plot_estimates(path, "defender", ax=ax, equilibrium=everyone)
    levels = [level[0] for level in heights(ax, "equilibrium")]
    assert levels == pytest.approx([0, 8 / 3, 4, 2, 8 / 3, 3])


def test_a_mean_field_of_other_defenders_payoffs_is_refused(ax):
    other = integrate(Game(load_game("stag_hunt").matrix), times=[0, 1])
    with pytest.raises(ValueError, match="another game"):
        plots.plot_strategies(integrate("stag_hunt", times=[0, 1]), ax=ax, mean_field=other)


def test_the_simplex_names_its_player_and_shows_its_own_flow(ax):
    plots.plot_simplex(integrate("shapley", times=[0, 1]), "defender", ax=ax)
    assert ax.get_title() == "shapley: the defender\nreplicator against its own mix"
    assert ax.collections[0].get_segments()


@pytest.mark.parametrize("game", ["rock_paper_scissors", Game([[3, 0], [2, 2], [0, 1]])])
def test_the_simplexs_flow_is_the_replicators(game):
    game = load_game(game)
    x, y = np.meshgrid(planes.XS, planes.YS)
    third = y * 2 / np.sqrt(3)
    mixes = np.stack([1 - x - third / 2, x - third / 2, third], axis=-1)
    weights = np.exp(-mixes @ game.matrix / 0.5)
    other = mixes if game.shape == (3, 3) else weights / weights.sum(axis=-1, keepdims=True)
    u = other @ game.matrix.T
    change = mixes * (u - (mixes * u).sum(axis=-1, keepdims=True))
    by_hand = np.array([change[..., 1] + change[..., 2] / 2, change[..., 2] * np.sqrt(3) / 2])
    found = planes.triangle_flow(game, 0, "replicator", [0.5, 0.5])
    inside = np.isfinite(found)
    assert inside.mean() == pytest.approx(0.5, abs=0.05)
    assert found[inside] == pytest.approx(by_hand[inside] / abs(by_hand[inside]).max(), abs=1e-5)


def test_regret_is_drawn_in_total_or_per_round():
    result = simulate(Game([[5, 2], [1, 3]]), SECOND, SECOND, 10, runs=1, records=3)
    total, each = style.blank_figure(12, 4).subplots(1, 2)
    plots.plot_regret(result, ax=total)
    plots.plot_regret(result, "defender", ax=each, average=True, label="idle")
    assert heights(total, "series") == [[0, 0, 0], [0, 10, 20]]
    assert heights(each, "series")[0][1:] == [2, 2]
    assert (legend(each), each.get_ylabel()) == (["idle"], "defender's regret per round")


def test_a_general_sum_tournament_shows_each_sides_own_payoff(ax):
    field = {"first": FIRST, "second": SECOND}
    result = tournament("inspection", field, field, 5, runs=2, threads=1)
    plots.plot_tournament(result, ax=ax)
    shown = [image.get_array().tolist() for image in ax.images]
    assert shown == [[[0, 4], [3, 3]], [[-1, -4], [1, 2]]]


def test_a_markov_tournament_has_totals_and_no_regret(ax):
    result = tournament(TWO_STATES, ["crl1"], ["crl1"], 20, runs=2, seed=0, threads=1)
    assert "total per episode" in plots.plot_tournament(result, ax=ax).child_axes[0].get_title()
    with pytest.raises(ValueError, match="no attacker_regret; choose from relative_payoff"):
        plots.plot_tournament(result, ax=ax, quantity="attacker_regret")


def stacks(ax):
    return {p.get_label(): list(p.get_data().values - p.get_data().baseline) for p in ax.patches}


def test_a_markov_game_shows_each_states_value_and_each_action_under_its_own_name(ax):
    value, attacker, _ = plots.plot_payoffs(TWO_STATES, ax=ax).figure.axes
    assert value.patches[0].get_data().values == pytest.approx([5, 8])
    assert stacks(attacker) == {"left": pytest.approx([0.5, 0]), "right": pytest.approx([0.5, 1])}


def test_strategies_by_state_are_the_mean_of_the_last(markov, ax):
    plots.plot_strategies(markov, ax=ax, equilibrium=saddle_point(TWO_STATES))
    assert stacks(ax)["left"] == pytest.approx([markov.attacker.strategy[:, -1, 0, 0].mean(), 0])
    assert [text.get_text() for text in ax.get_xticklabels()] == ["open", "shut"]


def test_a_pure_strategy_is_marked_by_an_action_that_its_state_has(markov, ax):
    plots.plot_strategies(markov, ax=ax, equilibrium=saddle_point(TWO_STATES))
    marks = next(lines for lines in ax.collections if lines.get_gid() == "equilibrium")
    assert [line[0, 1] for line in marks.get_segments()] == pytest.approx([0.5, 1])


def test_actions_that_are_never_played_are_not_counted_as_others(ax):
    game = MarkovGame([np.arange(9)[:, None]], [np.ones((9, 1, 1))], 0.5)
    _, attacker, _ = plots.plot_payoffs(game, ax=ax).figure.axes
    assert not any("other" in name for name in stacks(attacker))


def test_one_state_can_be_followed_over_time(markov, ax):
    plots.plot_strategies(markov, ax=ax, state="shut", equilibrium=saddle_point(TWO_STATES))
    assert heights(ax, "series") == [[1] * 5]
    assert legend(ax)[0] == "right"


def test_the_defenders_values_are_drawn_against_its_own(markov, ax):
    plots.plot_values(markov, "defender", ax=ax, equilibrium=saddle_point(TWO_STATES))
    assert [level[0] for level in heights(ax, "equilibrium")] == pytest.approx([20 - 5, 20 - 8])
    assert heights(ax, "series")[1] == list(np.median(markov.defender.values[:, :, 1], axis=0))


def test_a_markov_overview_has_values_and_the_worst_state(markov):
    figure = plots.plot_result(markov, figure=style.blank_figure(11, 7))
    assert [ax.get_ylabel() for ax in figure.axes[3:]] == ["value", "value"]
    assert legend(figure.axes[2]) == ["from the start", "worst state"]


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plots.plot_regret, {}, "no regret; use plot_exploitability"),
        (plots.plot_estimates, {}, "needs a state"),
        (plots.plot_simplex, {}, "cannot take a Markov game.*use plot_strategies"),
        (plots.plot_phase_portrait, {}, "cannot take a Markov game.*use plot_strategies"),
        (plots.plot_strategies, {"state": "opem"}, "did you mean 'open'"),
        (plots.plot_values, {"states": [2]}, "from 0 to 1, not 2"),
        (plots.plot_values, {"equilibrium": ([1, 0], [1, 0])}, "must be its saddle_point"),
    ],
)
def test_what_a_markov_game_lacks_is_refused(markov, ax, plot, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot(markov, ax=ax, **arguments)
    assert not ax.lines


def test_the_defenders_true_values_count_the_constant(ax):
    # The attacker gets 1 of 3 in every round, so the defender's total is 2 / (1 − 0.5).
    game = MarkovGame([[[1]]], [[[[1]]]], 0.5, constant=3)
    result = simulate(game, "crl1", "crl1", rounds=10, seed=0)
    plots.plot_values(result, "defender", ax=ax, equilibrium=saddle_point(game))
    (level,) = (line for line in ax.lines if line.get_gid() == "equilibrium")
    assert level.get_ydata()[0] == pytest.approx(4)
