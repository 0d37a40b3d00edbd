import dataclasses
import itertools
import json
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from codipas.analysis import SecurityGame, best_coverage, stackelberg_equilibrium
from codipas.analysis.security import several_types
from codipas.analysis.security.plan import printed_plans

PAYOFFS = "attacker_covered", "attacker_uncovered", "defender_covered", "defender_uncovered"
KNOWN = json.loads((Path(__file__).parent / "data" / "targets.json").read_text())


def random_game(seed, n, guards, types=1):
    rng = np.random.default_rng(seed)
    ranges = (-20, 0), (10, 101), (0, 11), (-100, -9)
    payoffs = [rng.integers(*ends, (types, n)) for ends in ranges]
    return SecurityGame(*payoffs, guards, np.full(types, 1 / types))


@st.composite
def small_games(draw, most_targets=5, types=1):
    """Few different payoffs make ties common, and a gap of 0 makes a target flat."""
    n = draw(st.integers(1, most_targets))

    def table(low, high):
        row = st.lists(st.integers(low, high), min_size=n, max_size=n)
        return np.array(draw(st.lists(row, min_size=types, max_size=types)), float)

    won, lost = table(-1, 5), table(-5, 1)
    payoffs = won - table(0, 4), won, lost + table(0, 4), lost
    priors = np.arange(1, types + 1) / sum(range(types + 1))
    return SecurityGame(*payoffs, draw(st.integers(0, n + 1)), priors)


@st.composite
def bounded_games(draw, max_targets=5, types=1):
    """Twelfths include bounds with no decimal form, and bounds that take every guard."""
    game = draw(small_games(max_targets, types))
    size, entries = len(game.targets), st.sampled_from([4, 0, 3, 0, 1, 6, 8, 12])
    twelfths = draw(st.lists(entries, min_size=size, max_size=size))
    guards = -(-sum(twelfths) // 12) + draw(st.integers(0, 1))
    return dataclasses.replace(game, guards=guards, min_coverage=np.array(twelfths) / 12)


def assert_feasible(plan):
    assert (plan.coverage >= plan.game.min_coverage).all()
    assert plan.coverage.max() <= 1
    assert plan.coverage.sum() <= plan.game.guards + 1e-12


def by_programmes(game, margin=0.0, *, all_on_duty=False):
    """Try every choice of each type's best target, and of the targets within its margin."""
    caught, won, saved, lost = (np.atleast_2d(getattr(game, name)) for name in PAYOFFS)
    (types, n), best = won.shape, -np.inf
    unit = np.eye(n + types)
    near_sets = list(itertools.product([False, True], repeat=n)) if margin else [(False,) * n]
    replies = [(t, near) for t in range(n) for near in near_sets if near[t] or not margin]
    for profile in itertools.product(replies, repeat=types):
        rows, limits = [], []
        for k, (t, near) in enumerate(profile):
            slope = caught[k] - won[k]
            for i in range(n):
                rows.append(slope[i] * unit[i] - slope[t] * unit[t])
                limits.append(won[k, t] - won[k, i] - (0 if near[i] else margin))
                if near[i] or i == t:
                    rows.append(unit[n + k] - (saved[k, i] - lost[k, i]) * unit[i])
                    limits.append(lost[k, i])
        total, guards = unit[:n].sum(axis=0), min(game.guards, n)
        rows += [total, -total]
        limits += [guards, -guards if all_on_duty else 0]
        bounds = [(low, 1) for low in game.min_coverage] + [(None, None)] * types
        found = linprog(-np.append(np.zeros(n), game.priors), rows, limits, bounds=bounds)
        best = max(best, -found.fun if found.success else -np.inf)
    return best


def exactly_earned(game, coverage, margin=0):
    """Read the chances as the decimals that they print as, and settle ties against the defender."""
    chances, total = [Fraction(str(chance)) for chance in coverage.tolist()], 0
    assert sum(chances) <= game.guards
    tables = (np.atleast_2d(getattr(game, name)).astype(int).tolist() for name in PAYOFFS)
    for prior, caught, won, saved, lost in zip(game.priors, *tables, strict=True):
        own = [w + c * (x - w) for c, x, w in zip(chances, caught, won, strict=True)]
        earned = [w + c * (x - w) for c, x, w in zip(chances, saved, lost, strict=True)]
        lags = [max(own) - payoff for payoff in own]
        total += prior * min(
            e for e, lag in zip(earned, lags, strict=True) if not lag or lag < margin
        )
    return total


def quantal_values(game, coverages, rationality):
    caught, won, saved, lost = (np.atleast_2d(getattr(game, name))[:, None] for name in PAYOFFS)
    weights = np.exp(rationality * (won + coverages * (caught - won)))
    earned = (weights * (lost + coverages * (saved - lost))).sum(axis=-1) / weights.sum(axis=-1)
    return game.priors @ earned


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
@pytest.mark.parametrize("known", KNOWN, ids=lambda known: known["name"])
def test_known_games_have_their_values_in_any_unit(known, scale):
    payoffs = (scale * np.array(known[name]) for name in PAYOFFS)
    game = SecurityGame(*payoffs, known["guards"], known["priors"])
    rationality = known["rationality"] and known["rationality"] / scale
    plan = best_coverage(game, scale * known["margin"], rationality)
    assert plan.value / scale == pytest.approx(known["value"], abs=1e-7)
    assert plan.coverage.sum() <= known["guards"] + 1e-12
    if known["coverage"]:
        assert plan.coverage == pytest.approx(known["coverage"], abs=1e-5)
    is_proved = rationality is None or known["priors"] is None
    assert plan.upper_bound == plan.value if is_proved else plan.upper_bound > plan.value


@given(small_games())
def test_the_value_is_that_of_a_programme_for_each_target_and_of_the_ordinary_game(game):
    plan, best = best_coverage(game, margin=0), by_programmes(game)
    assert plan.value == plan.upper_bound == pytest.approx(best, abs=1e-9)
    # In the ordinary game no guard is idle.
    ordinary = stackelberg_equilibrium(game.to_game()).payoffs[1]
    assert ordinary == pytest.approx(by_programmes(game, all_on_duty=True), abs=1e-9)
    assert ordinary <= plan.value + 1e-9
    if plan.coverage.sum() > min(game.guards, len(game.targets)) - 1e-9:
        assert ordinary == pytest.approx(plan.value, abs=1e-9)


@settings(max_examples=15)
@given(small_games(3), st.sampled_from([0.5, 1, 2, 50]))
def test_a_margin_has_the_best_value_of_all_sets_of_near_targets(game, margin):
    plan = best_coverage(game, margin)
    assert plan.value == plan.upper_bound == pytest.approx(by_programmes(game, margin), abs=1e-9)
    assert plan.worst_tie >= plan.value


@settings(max_examples=12)
@given(small_games(3, types=2))
def test_types_have_the_best_value_of_all_profiles_of_replies(game):
    plan = best_coverage(game, margin=0)
    assert plan.value == plan.upper_bound == pytest.approx(by_programmes(game), abs=1e-9)
    ordinary = stackelberg_equilibrium(game.to_game()).payoffs[1]
    assert ordinary == pytest.approx(by_programmes(game, all_on_duty=True), abs=1e-9)


@pytest.mark.slow
@given(small_games(3, types=2), st.sampled_from([0.5, 1, 2, 50]))
def test_types_with_a_margin_have_the_best_value_of_all_profiles(game, margin):
    plan = best_coverage(game, margin)
    assert plan.value == plan.upper_bound == pytest.approx(by_programmes(game, margin), abs=1e-9)


@settings(max_examples=25)
@given(small_games(3), st.sampled_from([0, 1e-9, 0.3, 2, 20]))
def test_no_point_of_a_grid_beats_the_quantal_plan(game, rationality):
    plan = best_coverage(game, rationality=rationality)
    grid = np.indices((21,) * len(game.targets)).reshape(len(game.targets), -1).T
    values = quantal_values(game, grid[grid.sum(axis=1) <= 20 * game.guards] / 20, rationality)
    assert plan.value == plan.upper_bound >= values.max() - 1e-8
    assert plan.value == pytest.approx(quantal_values(game, plan.coverage[None], rationality)[0])


def test_a_very_rational_attacker_is_nearly_a_perfect_one():
    game = random_game(0, 40, 6)
    perfect = best_coverage(game, margin=0).value
    assert best_coverage(game, rationality=1e6).value == pytest.approx(perfect, abs=1e-3)
    with pytest.raises(ValueError, match="cannot be told from a perfect one"):
        best_coverage(game, rationality=1e300)


@pytest.mark.parametrize("types", [1, 2])
def test_a_target_that_a_huge_penalty_forbids_changes_nothing(types):
    game = random_game(1, 6, 2, types)
    added = zip(PAYOFFS, (-1e15, -1e15, 0, -50), strict=True)
    wider = [np.column_stack([getattr(game, name), [last] * types]) for name, last in added]
    plan = best_coverage(SecurityGame(*wider, 2, game.priors), margin=0)
    assert plan.value == pytest.approx(best_coverage(game, margin=0).value, abs=1e-9)


def test_a_large_offset_moves_only_the_value():
    game = random_game(2, 12, 3, types=2)
    moved = SecurityGame(*(getattr(game, name) + 1e7 for name in PAYOFFS), 3, game.priors)
    assert best_coverage(moved, margin=0).value - 1e7 == pytest.approx(
        best_coverage(game, margin=0).value, abs=1e-6
    )


def test_a_flat_target_at_the_attackers_least_payoff_is_not_lost_to_rounding():
    caught, won = [[-5, -27, 14, -34], [-30, 26, -7, 7]], [[4, 12, 21, 4], [7, 26, 0, 30]]
    saved, lost = [[0, 4, 8, 8], [18, 17, -20, 2]], [[-33, -15, -4, -19], [-4, -6, -32, -37]]
    payoffs = (np.array([caught, won, saved, lost]) + 1000.1) * 1e-6
    # With all covered, the types strike the third and the second target, for 8 and 17.
    assert best_coverage(SecurityGame(*payoffs, 4, [0.5, 0.5]), margin=0).value == pytest.approx(
        1012.6e-6
    )


def test_a_tie_that_all_types_need_survives_the_solvers_tolerances():
    caught, won = [[0, -3], [-3, -2], [1, 2]], [[2, -1], [0, -1], [3, 3]]
    saved, lost = [[0, -2], [-2, 1], [0, 0]], [[0, -2], [-2, 1], [-2, -2]]
    game = SecurityGame(*0.1 * np.array([caught, won, saved, lost]), 1, np.array([3, 3, 1]) / 7)
    assert best_coverage(game, margin=0).value == pytest.approx(by_programmes(game))


def test_a_type_with_no_chance_is_ignored():
    game = random_game(3, 6, 2, types=2)
    payoffs = [getattr(game, name) for name in PAYOFFS]
    alone = best_coverage(SecurityGame(*(table[0] for table in payoffs), 2))
    assert best_coverage(SecurityGame(*payoffs, 2, [1, 0])).value == alone.value


@pytest.mark.parametrize("margin", [0, 0.15])
def test_stakes_far_above_the_rest_do_not_hide_the_best_plan(margin):
    game = SecurityGame(0, [[1, 2, 3], [3, 2, 1]], 0, [-1, -2, -1e7], 1, [0.5, 0.5])
    plan = best_coverage(game, margin)
    assert plan.value == plan.upper_bound == pytest.approx(by_programmes(game, margin), abs=1e-4)


@pytest.mark.parametrize(
    ("covered", "uncovered", "priors", "expected"),
    [
        ([-20, -15, -5], [90, 70, 60], None, 5.5),
        ([-20, -1e6, -5], [90, 70, 60], None, 5.5),
        ([-20, -1e9, -1e9], [90, -1e9, -1e9], None, 5.5),
        (-1910, [90, 70, 60], None, 100),
        (0, [1, 2, 1000], None, 50),
        ([[-20], [-10]], [[60], [90]], [0.8, 0.2], 5.5),
        ([[-20], [-10]], [[60], [90]], [1, 0], 4),
    ],
)
def test_the_default_margin_is_5_percent_of_the_range_without_huge_penalties(
    covered, uncovered, priors, expected
):
    game = SecurityGame(covered, uncovered, 0, -1, 1, priors)
    plan = best_coverage(game)
    assert plan.margin == expected
    assert plan.value == best_coverage(game, expected).value


def test_the_default_plan_does_not_depend_on_ties():
    # The vault pays 2 (1 − 0.7), which is the margin of 0.1 below the shed's 1 − 0.3.
    plan = best_coverage(SecurityGame(0, [1, 2], 0, [-1, -100], guards=1))
    assert plan.coverage == pytest.approx([0.3, 0.7])
    assert plan.value == plan.worst_tie == pytest.approx(-0.7)
    indifferent = best_coverage(SecurityGame(0, [0, 0], 0, [-1, -3], guards=1))
    assert indifferent.value == indifferent.worst_tie == pytest.approx(-0.75)


def test_a_rationality_needs_no_margin():
    plan = best_coverage(random_game(0, 3, 1), rationality=0.5)
    assert (plan.margin, plan.rationality) == (0, 0.5)


@pytest.mark.parametrize("settings", [{"margin": 0}, {}, {"rationality": 0}])
def test_a_spare_guard_covers_an_attacked_target_if_that_is_harmless(settings):
    game = SecurityGame(0, [5, 4], -1, -1, guards=2)
    assert best_coverage(game, **settings).coverage == pytest.approx([1, 1])


def test_spare_cover_stops_before_it_diverts_the_attacker():
    # The first target pays 10 (1 − c), and must stay the margin of 1 above the second's 4.
    game = SecurityGame([0, 4], [10, 4], [-1, -50], [-1, -50], guards=2)
    for plan in (best_coverage(game, 1), printed_plans(game, 1, None, 60)[2][0]):
        assert plan.coverage == pytest.approx([0.5, 1], abs=0.002)
        assert plan.value == -1


@pytest.mark.parametrize("margin", [0, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_over_values_proves_the_optimum_of_the_programme(seed, margin, monkeypatch):
    game = random_game(seed, 10, 2, types=2)
    expected = best_coverage(game, margin).value
    monkeypatch.setattr(several_types, "MAX_CELLS_PER_SECOND", 0)
    plan = best_coverage(game, margin)
    assert plan.value == plan.upper_bound == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the search stopped at its time limit")
@pytest.mark.parametrize(("margin", "rationality"), [(None, None), (0, None), (None, 0.2)])
@pytest.mark.parametrize(("target_count", "types"), [(10_000, 5), (100, 300), (300_000, 1)])
def test_a_large_game_returns_soon_after_the_time_limit(target_count, types, margin, rationality):
    game, started = random_game(0, target_count, target_count // 7, types), time.thread_time()
    plan = best_coverage(game, margin, rationality, time_limit=1)
    printed_plans(game, margin, rationality, 1)
    assert time.thread_time() - started < 6
    assert plan.upper_bound >= plan.value == game.worth(plan.coverage, margin, rationality)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the search stopped at its time limit")
def test_a_large_game_with_a_margin_gets_a_plan_that_is_near_its_bound():
    game = random_game(0, 2000, 300, types=5)
    plan = best_coverage(game, time_limit=2)
    even_value = game.worth(game.even_spread(), plan.margin)
    assert plan.value - even_value > 0.9 * (plan.upper_bound - even_value)


@pytest.mark.parametrize("rationality", [None, 0.5])
def test_a_search_that_runs_out_of_time_gives_its_plan_and_a_bound(rationality):
    game, shares = random_game(4, 20, 4, types=20), []
    with pytest.warns(UserWarning, match="time limit of 0.3 s: the answer earns"):
        plan = best_coverage(game, 0, rationality, time_limit=0.3, progress=shares.append)
    assert plan.upper_bound > plan.value == game.worth(plan.coverage, 0, rationality)
    assert plan.value >= game.worth(game.even_spread(), 0, rationality)
    assert shares == sorted(shares)
    assert shares[0] < 1 == shares[-1]


@settings(max_examples=25)
@given(small_games(), st.sampled_from([0, 1]))
def test_a_printed_plan_earns_its_value_with_every_tie_lost(game, margin):
    plan, _ = printed_plans(game, margin, None, 60)[game.guards]
    assert plan.value == pytest.approx(exactly_earned(game, plan.coverage, margin), abs=1e-9)
    assert plan.value >= best_coverage(game, margin + 1e-6).value - 0.009


@pytest.mark.parametrize(("types", "margin"), [(1, 0), (1, 5), (3, 0), (2, 2)])
def test_a_printed_plan_is_short_uses_every_guard_and_loses_little(types, margin):
    game = random_game(5, 20, 4, types)
    plan, exact = printed_plans(game, margin, None, 60)[4]
    assert (plan.coverage == plan.coverage.round(4)).all()
    assert plan.coverage.sum() == pytest.approx(4, abs=1e-12)
    assert exact.value - 0.07 < exactly_earned(game, plan.coverage, margin) <= exact.value


@pytest.mark.parametrize(
    ("game", "value", "always_covered"),
    [
        (SecurityGame.from_values([100, 80, 20], 1), -44.444444, []),
        (SecurityGame.from_values([100, 80, 60], 1, [0.4, 0.9, 0.9]), -67.142857, []),
        (SecurityGame.from_values([100, 80, 60, 10], 2, 1, [0, 0, 0.25, 1]), -55.555556, [3]),
        (SecurityGame([-1, -4], [1, 4], [1, 4], [-1, -4], 2), 1, [0, 1]),
    ],
)
def test_small_zero_sum_games_have_their_known_values(game, value, always_covered):
    plan = best_coverage(game, margin=0)
    assert plan.value == pytest.approx(value, abs=1e-6)
    assert np.flatnonzero(plan.schedule(500, seed=0).all(axis=0)).tolist() == always_covered


@settings(max_examples=25)
@given(bounded_games(types=2), st.data(), st.sampled_from([0, None]))
def test_values_with_detection_match_the_minimax_linear_program(template, data, margin):
    size, guards, min_coverage = len(template.targets), template.guards, template.min_coverage
    entries = st.tuples(st.integers(0, 9), st.sampled_from([0.9, 0, 0.25, 1]))
    rows = data.draw(st.lists(entries, min_size=2 * size, max_size=2 * size))
    type_count = data.draw(st.integers(1, 2))
    values, detection = np.transpose(rows).reshape(2, 2, size)[:, :type_count]
    priors = [1] if type_count == 1 else [0.25, 0.75]
    # Minimize the mean of each type's loss, which is at least value × (1 − detection × coverage).
    slopes = np.vstack([np.diag(row) for row in values * detection])
    matrix = -np.hstack([slopes, np.eye(type_count).repeat(size, axis=0)])
    expected = -linprog(
        [0] * size + priors,
        [*matrix, [1] * size + [0] * type_count],
        [*-values.ravel(), guards],
        bounds=[(low, 1) for low in min_coverage] + [(None, None)] * type_count,
    ).fun
    game = SecurityGame.from_values(values, guards, detection, min_coverage, priors=priors)
    plan = best_coverage(game, margin)
    assert_feasible(plan)
    # In a zero-sum game the attacker's best target is the defender's worst, for any margin.
    assert plan.value == plan.upper_bound == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("max_targets", "types", "margin"), [(5, 1, 0), (3, 1, None), (3, 1, 1), (3, 2, 0), (2, 2, 1)]
)
@settings(max_examples=15)
@given(data=st.data())
def test_min_coverage_matches_the_linear_programs(max_targets, types, margin, data):
    game = data.draw(bounded_games(max_targets, types))
    plan = best_coverage(game, margin)
    assert_feasible(plan)
    expected = by_programmes(game, plan.margin)
    assert plan.value == plan.upper_bound == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("margin", [0, 5])
def test_the_search_over_values_observes_min_coverage(margin, monkeypatch):
    game = dataclasses.replace(random_game(0, 3, 1, types=2), min_coverage=[0.1, 0.5, 0.2])
    monkeypatch.setattr(several_types, "MAX_CELLS_PER_SECOND", 0)
    plan = best_coverage(game, margin)
    assert_feasible(plan)
    assert plan.value == plan.upper_bound == pytest.approx(by_programmes(game, margin), abs=1e-3)


@pytest.mark.parametrize("types", [1, 2])
@settings(max_examples=15)
@given(data=st.data(), rationality=st.sampled_from([0.3, 0, 2]))
def test_no_local_search_beats_the_quantal_plan_with_min_coverage(types, data, rationality):
    game = data.draw(bounded_games(3, types))
    plan = best_coverage(game, rationality=rationality)
    assert_feasible(plan)
    # SLSQP refines the best point of a grid that starts at the bounds.
    size = len(game.targets)
    grid = np.minimum(game.min_coverage + np.indices((13,) * size).reshape(size, -1).T / 12, 1)
    grid = grid[grid.sum(axis=1) <= game.guards + 1e-12]
    reference = minimize(
        lambda coverage: -quantal_values(game, coverage[None], rationality)[0],
        grid[quantal_values(game, grid, rationality).argmax()],
        method="SLSQP",
        bounds=[(low, 1) for low in game.min_coverage],
        constraints={"type": "ineq", "fun": lambda coverage: game.guards - coverage.sum()},
    )
    assert plan.value >= -reference.fun - 1e-5
    assert plan.value == pytest.approx(quantal_values(game, plan.coverage[None], rationality)[0])


@pytest.mark.filterwarnings("ignore:the search stopped at its time limit")
@pytest.mark.parametrize("time_limit", [1e-9, 0.1])
@pytest.mark.parametrize(("types", "rationality"), [(1, 0.5), (20, 0.5), (20, None)])
def test_a_plan_at_the_time_limit_observes_min_coverage(types, rationality, time_limit):
    game = dataclasses.replace(random_game(4, 20, 4, types), min_coverage=[1, 0.9] + [0.05] * 18)
    for plans in printed_plans(game, None, rationality, time_limit).values():
        for plan in plans:
            assert_feasible(plan)


@pytest.mark.parametrize(("types", "rationality"), [(1, None), (1, 0.3), (2, None)])
@settings(max_examples=15)
@given(data=st.data())
def test_printed_plans_observe_min_coverage(types, rationality, data):
    game = data.draw(bounded_games(4, types))
    plans = printed_plans(game, None, rationality, 60)
    assert (game.guards - 1 in plans) == (game.min_coverage.sum() <= game.guards - 1 + 1e-9)
    for plan, _ in plans.values():
        assert_feasible(plan)
        days = plan.schedule(20, seed=0)
        assert days[:, game.min_coverage == 1].all()
        assert days.sum(axis=1).max() <= plan.game.guards


@pytest.mark.parametrize("rationality", [None, 0.1])
def test_a_printed_plan_rounds_min_coverage_up(rationality):
    game = SecurityGame.from_values([100, 80, 1, 1], 1, min_coverage=[0, 0, 1 / 3, 0.1 + 0.2])
    plan, exact = printed_plans(game, None, rationality, 60)[1]
    assert_feasible(plan)
    assert plan.coverage == pytest.approx(plan.coverage.round(4), abs=1e-15)
    assert plan.coverage.sum() == pytest.approx(1, abs=1e-12)
    assert plan.value > exact.value - 0.05


@pytest.mark.parametrize("min_coverage", [[1 / 3] * 3, [0.05] * 20, [0.33, 0.56, 0.11]])
@pytest.mark.parametrize(("types", "rationality"), [(1, None), (1, 0.1), (2, None), (2, 0.1)])
def test_bounds_that_take_every_guard_are_the_plan(min_coverage, types, rationality):
    game = random_game(0, len(min_coverage), 1, types)
    game = dataclasses.replace(game, min_coverage=min_coverage)
    for plan in printed_plans(game, None, rationality, 60)[1]:
        assert plan.coverage == pytest.approx(min_coverage, abs=1e-12)
        assert (plan.schedule(20, seed=0).sum(axis=1) == 1).all()


@pytest.mark.parametrize("guards", [1, 2, 3])
@pytest.mark.parametrize("priors", [[1], [0.5, 0.5]])
@pytest.mark.parametrize("rationality", [None, 0.1])
def test_a_target_with_payoffs_of_0_gets_no_guard(guards, priors, rationality):
    values = [[100, 20, 0]] * len(priors)
    for game in (
        SecurityGame.from_values(values, guards, 0.5, priors=priors),
        SecurityGame([-300, -60, 0], values, 0, np.negative(values), guards, priors),
    ):
        for plan in printed_plans(game, None, rationality, 60)[guards]:
            assert plan.coverage[2] == 0
            # Against a quantal attacker, cover on the second target diverts attacks to the first.
            if rationality is None:
                assert plan.coverage.sum() == pytest.approx(min(guards, 2))


def test_a_deterred_attacker_abstains():
    # A coverage above 1/4 makes either real target pay less than 0.
    plan = best_coverage(SecurityGame([-300, -60, 0], [100, 20, 0], 0, [-100, -20, 0], 1))
    assert (plan.value, plan.attack.tolist()) == (0, [0, 0, 1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"margin": -1}, "margin must be a finite number, 0 or more"),
        ({"rationality": -1}, "rationality must be a finite number, 0 or more"),
        ({"margin": 1, "rationality": 0}, "give only one"),
        ({"time_limit": 0}, "time_limit must be above 0"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        best_coverage(random_game(0, 3, 1), **settings)


def test_an_ordinary_game_is_sent_to_its_own_solver():
    with pytest.raises(ValueError, match=r"needs a SecurityGame.*stackelberg_equilibrium"):
        best_coverage("security")
