import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas import load_game
from codipas.analysis import SecurityGame, best_coverage, plot_coverage

GAME = SecurityGame([-1, -2, -3], [4, 6, 8], [1, 2, 3], [-5, -7, -9], 2, targets=["a", "b", "c"])


def plan_with(coverage, guards):
    plan = best_coverage(SecurityGame(0, np.ones(len(coverage)), 0, -1, guards))
    return dataclasses.replace(plan, coverage=np.array(coverage, float))


def test_worth_follows_each_model_of_the_attacker():
    # The attacker gets 4, 4 and −3, and the defender −5, −4.75 and 3.
    coverage = [0, 0.25, 1]
    assert GAME.worth(coverage) == -4.75
    assert GAME.worth(coverage, margin=0.1) == GAME.worth(coverage, margin=1e-300) == -5
    assert GAME.worth(coverage, rationality=0) == pytest.approx(-2.25)
    weights = np.exp([4, 4, -3])
    assert GAME.worth(coverage, rationality=1) == pytest.approx(
        weights @ [-5, -4.75, 3] / sum(weights)
    )


def test_one_huge_prize_does_not_make_the_other_targets_tie():
    assert SecurityGame(0, [1, 2, 1e12], 0, [-1, -3, -9], 1).worth([0, 0, 1]) == -3


def test_a_target_exactly_the_margin_behind_is_not_attacked():
    game = SecurityGame(0, [0.3, 0.2], 0, [-1, -9], 0)
    assert (game.worth([0, 0], margin=0.1), game.worth([0, 0], margin=0.11)) == (-1, -9)


@pytest.mark.parametrize(
    ("coverage", "message"),
    [
        ([0.5, 0.5], "must have 3 chances"),
        ([50, 50, 100], "coverage of 'a' must be from 0 to 1, not 50"),
        ([1, 1, 0.5], "takes 2.5 guards, but the game has 2"),
        (pd.Series([1, 1, 0], index=["c", "b", "a"]), "index must be the game's targets"),
    ],
)
def test_a_coverage_that_the_guards_cannot_give_is_refused(coverage, message):
    with pytest.raises(ValueError, match=message):
        GAME.worth(coverage)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"guards": 1.5}, "guards must be a whole number, 0 or more"),
        ({"guards": -1}, "guards must be a whole number, 0 or more"),
        ({"defender_uncovered": [5, 7, 9]}, "'a', cover hurts the defender.*positive numbers"),
        (
            {"attacker_covered": [0, 7, 0]},
            "'b', cover helps the attacker, who gets 7 with it and 6",
        ),
        ({"attacker_covered": [0, 0]}, "has shape"),
        ({"attacker_covered": [0, np.nan, 0]}, "must be finite"),
        ({"attacker_covered": np.zeros((2, 3))}, "need priors"),
        ({"priors": [0.2, 0.3, 0.5]}, "some payoffs need a row for each"),
        ({"priors": [70, 30]}, "priors must sum to 1, not 100"),
        ({"targets": ["a", "b", "a"]}, "the target 'a' repeats"),
        ({"targets": ["a"]}, "targets must have 3 labels"),
        ({"min_coverage": [0, 25, 0]}, "min_coverage of 'b' must be from 0 to 1, not 25"),
        ({"min_coverage": -0.1}, "min_coverage of 'a' must be from 0 to 1, not -0.1"),
        ({"min_coverage": 0.7}, "sums to 2.1, which needs 3 guards, but guards is 2"),
        ({"min_coverage": [0, 0]}, "min_coverage must have 3"),
        ({"min_coverage": np.nan}, "min_coverage must be finite"),
        ({"min_coverage": pd.Series({"c": 1, "b": 0, "a": 0})}, "index must be the game's targets"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(GAME, **change)


def test_series_name_the_targets_and_must_agree():
    won, lost = pd.Series({"x": 1, "y": 2}), pd.Series({"x": -1, "y": -2})
    assert SecurityGame(0, won, 0, lost, 1).targets == ("x", "y")
    with pytest.raises(ValueError, match="same index"):
        SecurityGame(0, won, 0, lost[::-1], 1)


def test_values_and_detection_give_the_four_payoffs():
    game = SecurityGame.from_values(
        [[8, 4], [0, 2]], 1, [0.25, 1], 0.5, priors=[0.5, 0.5], types=["x", "y"]
    )
    assert game.attacker_uncovered.tolist() == [[8, 4], [0, 2]]
    assert game.attacker_covered.tolist() == [[6, 0], [0, 0]]
    assert game.defender_uncovered.tolist() == [[-8, -4], [0, -2]]
    assert game.defender_covered.tolist() == [[-6, 0], [0, 0]]
    assert (game.types, game.min_coverage.tolist()) == (("x", "y"), [0.5, 0.5])


def test_series_of_values_name_the_targets_and_must_agree():
    values, fractions = pd.Series({"x": 1, "y": 2}), pd.Series({"x": 0.25, "y": 0.5})
    game = SecurityGame.from_values(values, 1, fractions, fractions)
    assert (game.targets, game.min_coverage.tolist()) == (("x", "y"), [0.25, 0.5])
    for name in ("detection", "min_coverage"):
        with pytest.raises(ValueError, match="same index"):
            SecurityGame.from_values(values, 1, **{name: fractions[::-1]})


@pytest.mark.parametrize(
    ("values", "detection", "message"),
    [
        ([5, -7], 1, "values must be 0 or more, got -7.*omit the minus sign"),
        ([5, 7], [1, 90], "detection must be a probability from 0 to 1, got 90"),
        ([5, 7], -0.5, "detection must be a probability from 0 to 1, got -0.5"),
        ([5, 7], [1, 1, 1], r"detection has shape \(3,\)"),
        ([[5, 7], [7, 5]], 1, "need priors"),
    ],
)
def test_invalid_values_and_detection_raise(values, detection, message):
    with pytest.raises(ValueError, match=message):
        SecurityGame.from_values(values, 1, detection)


@pytest.mark.parametrize(
    ("min_coverage", "expected"),
    [([0, 0, 0.5], [2 / 3] * 3), ([0, 1, 0], [0.5, 1, 0.5]), ([0.6, 1, 0], [0.6, 1, 0.4])],
)
def test_the_even_spread_is_as_equal_as_min_coverage_allows(min_coverage, expected):
    game = dataclasses.replace(GAME, min_coverage=min_coverage)
    assert game.even_spread() == pytest.approx(expected)


def test_worth_ignores_min_coverage_and_to_game_rejects_it():
    game = dataclasses.replace(GAME, min_coverage=0.5)
    assert game.worth([0, 0.25, 1]) == -4.75
    with pytest.raises(ValueError, match="cannot express min_coverage"):
        game.to_game()


def test_a_pickle_keeps_min_coverage_and_an_older_one_has_bounds_of_0():
    game = dataclasses.replace(GAME, min_coverage=[0, 1, 0])
    best_coverage(game)
    assert b"Budget" not in pickle.dumps(game)
    assert pickle.loads(pickle.dumps(game)).min_coverage.tolist() == [0, 1, 0]
    del vars(game)["min_coverage"]
    assert pickle.loads(pickle.dumps(game)).min_coverage.tolist() == [0, 0, 0]


def test_a_plan_survives_a_pickle_and_shows_as_a_table():
    plan = pickle.loads(pickle.dumps(best_coverage(GAME)))
    assert repr(plan.game) == "<SecurityGame: 3 targets, 2 guards>"
    assert plan.game.worth(plan.coverage, plan.margin) == plan.value
    assert "<tr><th>c</th>" in plan._repr_html_()
    assert "with margin 0.55" in plan._repr_html_()
    assert "with rationality 2" in best_coverage(GAME, rationality=2)._repr_html_()


def test_a_stored_plan_that_has_no_margin_reports_none():
    plan = best_coverage(GAME)
    del vars(plan)["margin"], vars(plan)["rationality"]
    loaded = pickle.loads(pickle.dumps(plan))
    assert loaded.margin is None
    assert "margin" not in loaded._repr_html_()


@pytest.mark.parametrize(("target_count", "days"), [(2, 10**8), (1000, 10**6)])
def test_a_huge_schedule_is_rejected(target_count, days):
    with pytest.raises(ValueError, match=f"days must be a whole number from 1 to .*, not {days}"):
        plan_with(np.zeros(target_count), 1).schedule(days)


def test_the_ordinary_game_has_a_column_for_each_set_of_targets():
    game = GAME.to_game()
    assert game.defender_actions == ("a + b", "a + c", "b + c")
    assert game.matrix.tolist() == [[-1, -1, 4], [-2, 6, -2], [8, -3, -3]]
    assert game.defender_matrix.tolist() == [[1, 1, -5], [2, -7, 2], [-9, 3, 3]]
    assert dataclasses.replace(GAME, guards=0).to_game().defender_actions == ("none",)
    assert dataclasses.replace(GAME, guards=9).to_game().defender_actions == ("a + b + c",)


def test_with_types_a_row_is_a_target_for_each():
    game = SecurityGame(0, [[4, 8], [12, 0]], 0, -1, 1, [0.75, 0.25], ["a", "b"]).to_game()
    assert game.attacker_actions == ("a / a", "a / b", "b / a", "b / b")
    assert game.matrix.tolist() == [[0, 6], [0, 3], [6, 3], [6, 0]]


@pytest.mark.parametrize(
    ("n", "guards", "size"), [(40, 6, "3,838,380"), (1000, 500, r"about 10\^299")]
)
def test_a_large_ordinary_game_is_refused_with_its_size(n, guards, size):
    with pytest.raises(ValueError, match=f"{n:,} rows and {size} columns"):
        SecurityGame(0, np.ones(n), 0, -1, guards).to_game()


def test_the_built_in_game_rejects_losses_without_their_sign():
    with pytest.raises(ValueError, match=r"target 2, cover hurts the defender.*positive numbers"):
        load_game("security,defender_uncovered=[-9,2]")


@given(st.lists(st.integers(0, 7), min_size=1, max_size=8))
def test_each_day_has_as_many_guards_as_the_chances_add_up_to(sevenths):
    low, high = sum(sevenths) // 7, -(-sum(sevenths) // 7)
    days = plan_with(np.array(sevenths) / 7, high).schedule(50, seed=0)
    assert (days.dtype, days.shape) == (bool, (50, len(sevenths)))
    assert set(days.sum(axis=1)) <= {low, high}
    assert days[:, np.equal(sevenths, 7)].all()
    assert not days[:, np.equal(sevenths, 0)].any()


@pytest.mark.parametrize(
    ("coverage", "guards"), [([0.1] * 10, 1), ([2 / 3] * 3, 2), ([1 / 3] * 3, 1)]
)
def test_chances_that_floats_cannot_hold_lose_no_guard(coverage, guards):
    assert plan_with(coverage, guards).ticks().sum() == guards * 10**12


def test_a_long_schedule_has_the_plans_chances_and_gives_no_guard_away():
    coverage, n = np.array([0.5, 0.5, 0.5, 0.5, 0.93, 0.07]), 100_000
    days = plan_with(coverage, 3).schedule(n, seed=0)
    assert (abs(days.mean(axis=0) - coverage) < 4 * np.sqrt(coverage * (1 - coverage) / n)).all()
    # In a fixed order the first four would be perfectly correlated.
    assert abs(np.corrcoef(days.T[:4]) - np.eye(4)).max() < 0.5
    assert abs(np.corrcoef(days[1:, 0], days[:-1, 0])[0, 1]) < 4 / np.sqrt(n)


def test_only_a_seed_repeats_a_schedule():
    plan = best_coverage(GAME)
    assert (plan.schedule(200, seed=1) == plan.schedule(200, seed=1)).all()
    assert (plan.schedule(200) != plan.schedule(200)).any()


def test_a_plan_becomes_a_mix_of_the_ordinary_games_actions():
    # Each pair is guarded whenever the third target is not.
    assert plan_with([0.9, 0.7, 0.4], 2).to_strategy() == pytest.approx([0.6, 0.3, 0.1])
    with pytest.raises(ValueError, match="leaves a guard idle"):
        plan_with([0.9, 0.7, 0.3], 2).to_strategy()


def test_what_needs_an_ordinary_game_points_to_to_game():
    with pytest.raises(ValueError, match=r"call its to_game\(\)"):
        load_game(GAME)


def test_the_picture_has_long_names_whole():
    from matplotlib.figure import Figure

    names = ["Substation 31 North Riverside", "Substation 32 North Riverside"]
    plan = best_coverage(SecurityGame(0, [2, 1], 0, -1, 1, targets=names))
    ax = plot_coverage(plan, ax=Figure(figsize=(7, 4)).add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == names


def test_the_picture_has_the_largest_bars_first_and_sums_up_the_rest():
    from matplotlib.figure import Figure

    plan = best_coverage(
        SecurityGame(0, np.arange(1, 101), 0, -1, 30, targets=map("${}$".format, range(100))),
        margin=0,
    )
    ax = plot_coverage(plan, np.full(100, 0.3), ax=Figure(figsize=(7, 4)).add_subplot())
    widths, labels = [bar.get_width() for bar in ax.patches], ax.get_yticklabels()
    assert widths[:-1] == sorted(plan.coverage, reverse=True)[: len(widths) - 1]
    assert labels[0].get_text() == r"\$99\$"
    assert f"Not shown: {100 - len(widths)} targets" in ax.get_xlabel()
    marked = [row for row, text in enumerate(ax.texts) if "expected attack" in text.get_text()]
    assert [labels[row].get_text() for row in marked] == [rf"\${plan.attack.argmax()}\$"]
