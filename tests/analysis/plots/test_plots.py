import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.analysis import integrate, logit_equilibrium, mean_field, saddle_point
from codipas.analysis.plots import plot_estimates, plot_exploitability, plot_strategies, style
from codipas.envs import Game, load_game
from codipas.runner import PlayerResult, Result, simulate

pytestmark = pytest.mark.filterwarnings("error", "ignore:no installed font")
INTRUSION = load_game("intrusion")


@pytest.fixture
def ax():
    return style.blank_figure().add_subplot()


def result_of(game, f, g, rounds=None, estimates=None):
    """A result with these strategies, each (runs, records, actions)."""

    def player(name, strategy, estimates):
        x = np.array(strategy, dtype=float)
        return PlayerResult(
            name=name,
            strategy=x,
            average_strategy=x[:, ::-1],
            frequencies=x,
            estimates=estimates,
            mean_payoff=x[..., 0],
            regret=x[..., 0],
        )

    rounds = np.arange(np.shape(f)[1]) if rounds is None else np.array(rounds)
    players = {"attacker": player("A()", f, estimates), "defender": player("D()", g, None)}
    return Result(game=game, rounds=rounds, seed=0, **players)


def mixes(chances):
    return np.stack([chances, 1 - np.array(chances)], axis=-1)


def uniform(game, records=3):
    return result_of(game, *(np.full((1, records, n), 1 / n) for n in game.shape))


def heights(ax, kind):
    return [list(line.get_ydata()) for line in ax.lines if line.get_gid() == kind]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def render(figure):
    figure.draw_without_rendering()


FIVE_RUNS = result_of(
    INTRUSION,
    mixes([[0.5, 0.0], [0.5, 0.1], [0.5, 0.2], [0.5, 0.3], [0.5, 1.0]]),
    mixes([[0.5, 0.25]] * 5),
)


def test_the_curve_is_the_median_and_the_band_spans_the_quartiles(ax):
    assert plot_strategies(FIVE_RUNS, ax=ax) is ax
    assert heights(ax, "series") == [[0.5, 0.2], [0.5, 0.8]]
    assert {y for x, y in ax.collections[0].get_paths()[0].vertices if x == 1} == {0.1, 0.3}
    assert legend(ax) == ["attack", "no attack", "25–75% of runs"]


def test_the_band_can_be_widened(ax):
    plot_strategies(FIVE_RUNS, ax=ax, quantiles=(0, 1))
    assert {y for x, y in ax.collections[0].get_paths()[0].vertices if x == 1} == {0, 1}


@pytest.mark.parametrize(("result", "quantiles"), [(FIVE_RUNS, None), (uniform(INTRUSION), (0, 1))])
def test_there_is_no_band_for_one_run_or_when_it_is_declined(ax, result, quantiles):
    plot_strategies(result, ax=ax, quantiles=quantiles)
    assert not ax.collections
    assert legend(ax) == ["attack", "no attack"]


def test_the_defender_and_the_time_average_can_be_chosen(ax):
    plot_strategies(FIVE_RUNS, "defender", ax=ax, average=True)
    assert heights(ax, "series")[0] == [0.25, 0.5]
    assert legend(ax)[:2] == ["defend", "no defence"]


def test_the_defenders_estimates_are_compared_with_its_own_payoffs(ax):
    game = Game([[5, 2, 0], [1, 3, 0]], constant=10)
    result = simulate(game, "crl1", "crl1", rounds=10, runs=1, seed=0)
    plot_estimates(result, "defender", ax=ax, equilibrium=([0.5, 0.5], [1, 0, 0]))
    assert [level[0] for level in heights(ax, "equilibrium")] == [7, 7.5, 10]
    assert heights(ax, "series")[1] == list(result.defender.estimates[0, :, 1])


def test_the_saddle_point_is_drawn_and_named(ax):
    plot_strategies(FIVE_RUNS, "defender", ax=ax, equilibrium=saddle_point(INTRUSION))
    assert [level[0] for level in heights(ax, "equilibrium")] == pytest.approx([0.2, 0.8])
    assert legend(ax)[-1] == "saddle point"
    # In grey, only the marker tells whose level is whose.
    assert [line.get_marker() for line in ax.lines if line.get_gid() != "key"] == list("osos")


def test_a_logit_equilibrium_is_drawn_at_its_own_gap(ax):
    plot_exploitability(FIVE_RUNS, ax=ax, equilibrium=logit_equilibrium(INTRUSION, 0.05))
    assert heights(ax, "equilibrium")[0][0] == pytest.approx(0.0210, abs=5e-5)
    assert legend(ax)[-1] == "logit equilibrium"


def test_the_mean_field_is_drawn_on_its_own_rounds(ax):
    path = mean_field(INTRUSION, "rl2,strategy_rate=0.1", "fixed", rounds=1)
    plot_strategies(FIVE_RUNS, ax=ax, mean_field=path)
    # The step is 0.1 · ½ · ½ · (3.5 − 2) / 6.
    assert heights(ax, "mean field")[0] == pytest.approx([0.5, 0.50625])


def test_an_ode_solution_is_drawn_against_time(ax):
    path = integrate(INTRUSION, times=[0, 1], start=([1 / 3, 2 / 3],) * 2, epsilon=0.05)
    plot_strategies(path, ax=ax)
    assert ax.get_xlabel() == "time"
    assert heights(ax, "series")[0] == pytest.approx([1 / 3, 0.649156], abs=1e-6)


@pytest.mark.parametrize(
    ("rounds", "log_time", "scale", "first"),
    [
        ([0, 1, 10, 100, 1000], None, "log", 1),
        ([0, 1, 10, 100, 1000], False, "linear", 0),
        ([0, 250, 500, 750, 1000], None, "linear", 0),
        ([0, 250, 500, 750, 1000], True, "log", 250),
    ],
)
def test_time_is_logarithmic_when_the_records_are_or_on_request(ax, rounds, log_time, scale, first):
    result = dataclasses.replace(uniform(INTRUSION, 5), rounds=np.array(rounds))
    plot_strategies(result, ax=ax, log_time=log_time)
    assert (ax.get_xscale(), ax.lines[0].get_xdata()[0]) == (scale, first)
    assert ax.get_xlim() == pytest.approx((first, 1000))


@pytest.mark.parametrize("n", [43, 2000])
def test_of_many_actions_the_six_most_played_are_named_and_the_rest_are_grey(ax, n):
    weights = np.arange(1.0, n + 1)
    f = np.tile(weights / weights.sum(), (1, 2, 1))
    plot_strategies(result_of(Game(np.ones((n, 1))), f, np.ones((1, 2, 1))), ax=ax)
    assert legend(ax) == [*map(str, range(n - 6, n)), f"{n - 6:,} others"]
    assert len(ax.collections[0].get_segments()) == n - 6
    assert f.max() < ax.get_ylim()[1] < 1.2 * f.max()


def test_an_equilibrium_action_is_named_even_if_nobody_plays_it(ax):
    f = np.tile([1 / 7] * 7 + [0], (1, 2, 1))
    result = result_of(Game(np.ones((8, 1))), f, np.ones((1, 2, 1)))
    plot_strategies(result, ax=ax, equilibrium=(np.eye(8)[7], [1]))
    assert "7" in legend(ax)
    assert ax.get_ylim()[1] > 1


def test_actions_are_chosen_by_label_or_index(ax):
    plot_strategies(uniform(load_game("hosts")), ax=ax, actions=["host 4", 0])
    assert legend(ax) == ["host 4", "host 1", "3 others"]


def test_series_differ_in_marker_as_well_as_colour():
    looks = [(look["color"], look["marker"]) for look in map(style.series, range(36))]
    assert len(set(looks)) == 36
    assert len({marker for _, marker in looks[:6]}) == 6


def test_awkward_labels_all_reach_the_legend_and_stay_distinct(ax):
    names = ["$x^$", "_x", "", "same", "same", "long " * 9 + "a", "long " * 9 + "b", "攻撃"]
    plot_strategies(uniform(Game(np.eye(8), attacker_actions=names)), ax=ax, actions=range(8))
    render(ax.figure)  # A formula would raise here, and a missing glyph would warn.
    shown = legend(ax)
    assert shown[:5] == [r"\$x^\$", " _x", "#2", "same #3", "same #4"]
    assert shown[5:7] == ["long lon… long long long a", "long lon… long long long b"]
    assert shown[7] in ("攻撃", r"\u653b\u6483")


def test_a_character_that_the_main_font_lacks_is_drawn_in_another(ax):
    plot_strategies(uniform(Game([[1]], attacker_actions=["⤀"])), ax=ax)
    render(ax.figure)
    assert legend(ax) == ["⤀"]


@settings(max_examples=15)
@given(st.lists(st.text(max_size=40), min_size=1, max_size=4))
def test_any_labels_can_be_drawn(names):
    ax = style.blank_figure(12, 4).add_subplot()
    plot_strategies(uniform(Game(np.eye(len(names)), attacker_actions=names)), ax=ax)
    render(ax.figure)
    assert len(set(legend(ax))) == len(names)


def test_an_action_may_share_its_name_with_a_key(ax):
    game = Game(np.eye(2), attacker_actions=["saddle point", "other"])
    plot_strategies(uniform(game), ax=ax, equilibrium=saddle_point(game))
    assert legend(ax) == ["saddle point", "other", "saddle point"]


def test_exploitability_is_the_duality_gap_on_a_log_axis(ax):
    plot_exploitability(result_of(INTRUSION, mixes([[1, 0.5]]), mixes([[1, 0.5]])), ax=ax)
    assert heights(ax, "series") == [[5 - 2, 3.5 - 2.5]]
    assert (ax.get_yscale(), legend(ax)) == ("log", ["A v D"])


@pytest.mark.parametrize("scale", [1e-11, 1, 1e13])
@pytest.mark.parametrize("first", [0.4, 1.0])
def test_an_exploitability_of_zero_stays_in_view(ax, scale, first):
    game = Game(scale * INTRUSION.matrix)
    plot_exploitability(result_of(game, mixes([[first, 0.4]]), mixes([[0.2, 0.2]])), ax=ax)
    render(ax.figure)
    (curve,) = heights(ax, "series")
    assert curve[-1] == 0
    assert ax.get_ylim()[0] < 0 <= curve[0] < ax.get_ylim()[1]
    assert 0 in ax.get_yticks()


def test_results_on_one_axes_get_their_own_looks_and_all_fit(ax):
    plot_exploitability(FIVE_RUNS, ax=ax, label="_first")
    plot_exploitability(result_of(INTRUSION, mixes([[0.4] * 2]), mixes([[0.2005] * 2])), ax=ax)
    first, second = (line for line in ax.lines if line.get_gid() == "series")
    assert first.get_marker() != second.get_marker()
    assert legend(ax) == [" _first", "A v D", "25–75% of runs"]
    assert ax.get_ylim()[0] < 0.0015 < 1 < ax.get_ylim()[1]


def test_estimates_that_are_not_finite_leave_a_gap(ax):
    estimates = np.array([[[1, 2], [np.inf, 2]]] * 2, dtype=float)
    half = mixes([[0.5, 0.5]] * 2)
    plot_estimates(result_of(INTRUSION, half, half, estimates=estimates), ax=ax)
    render(ax.figure)
    assert np.isnan(heights(ax, "series")[0][1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"result": "intrusion"}, "must be a Result or an ODE solution, not 'intrusion'"),
        ({"player": "atacker"}, "did you mean 'attacker'"),
        ({"ax": [1, 2]}, "one Matplotlib Axes, not a list"),
        ({"quantiles": (25, 75)}, r"within 0 to 1, or None, not \(25, 75\)"),
        ({"actions": [2]}, "from 0 to 1, not 2"),
        ({"actions": "defend"}, "unknown attacker action 'defend'"),
        ({"actions": []}, "at least one action"),
        ({"equilibrium": True}, "saddle_point or logit_equilibrium"),
        ({"equilibrium": ([1, 0, 0], [1, 0])}, "attacker strategy must have 2 probabilities"),
        ({"equilibrium": ([1, 0], [1, 1])}, "defender strategy must sum to 1"),
        ({"mean_field": FIVE_RUNS}, "one path, not 5 runs"),
        ({"mean_field": uniform(Game(np.eye(2)))}, "of another game"),
        ({"mean_field": integrate(INTRUSION, times=[0, 0.1])}, "different clocks"),
        ({"result": integrate(INTRUSION, times=[0, 0.1]), "average": True}, "needs a Result"),
    ],
)
def test_a_mistake_is_named_before_anything_is_drawn(ax, arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_strategies(**{"result": FIVE_RUNS, "ax": ax} | arguments)
    assert not ax.lines


def test_an_agent_without_estimates_is_named(ax):
    with pytest.raises(ValueError, match="the defender, D, keeps no payoff estimates"):
        plot_estimates(FIVE_RUNS, "defender", ax=ax)
