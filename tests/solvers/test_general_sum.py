import json
from fractions import Fraction

import nashpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import softmax

from codipas.analysis import (
    Equilibrium,
    logit_equilibrium,
    nash_equilibria,
    nash_equilibrium,
    saddle_point,
    stackelberg_equilibrium,
)
from codipas.envs import Game
from codipas.solvers import dominance, nash, path_following, stackelberg

floats = np.vectorize(lambda text: float(Fraction(text)))
tied_pairs = st.tuples(st.just(2), st.integers(1, 5), st.integers(1, 5)).flatmap(
    lambda shape: arrays(float, shape, elements=st.integers(-2, 2))
)
PENALISED = np.array([[5, 2, 9], [1, 3, 9], [-1e10, 0, 0]])


def both(found):
    return [*found.attacker, *found.defender]


@pytest.mark.parametrize("scales", [(1, 1), (2.0**-30, 2.0**30)])
def test_published_games_have_their_known_answers(shared, scales):
    for known in json.loads((shared / "general_sum" / "answers.json").read_text()):
        a, b = floats(known["payoffs_exact"])
        game = Game(a * scales[0], defender_matrix=b * scales[1])
        expected = sorted(floats(f + g).tolist() for f, g in known["equilibria"])
        assert sorted(map(both, nash_equilibria(game))) == expected, known["name"]
        for side, (role, name) in enumerate([("attacker", "row"), ("defender", "column")]):
            earned = stackelberg_equilibrium(game, role).payoffs[side] / scales[side]
            assert earned == pytest.approx(known[f"stackelberg_{name}_leads"]["value"], abs=1e-7)
        for point in known["logit"]:
            found = logit_equilibrium(game, point["epsilon"] * np.array(scales))
            assert both(found) == pytest.approx(np.concatenate(point["strategies"]), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_random_games_have_nashpys_equilibria(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 4, 5))
    theirs = np.round([[*f, *g] for f, g in nashpy.Game(a, b).vertex_enumeration()], 8)
    ours = np.round([*map(both, nash_equilibria(Game(a, defender_matrix=b)))], 8)
    assert sorted(ours.tolist()) == sorted(theirs.tolist())


@given(tied_pairs)
def test_games_full_of_ties_are_solved_alike_exactly_and_in_floats(pair):
    game = Game(pair[0], defender_matrix=pair[1])
    found, led = [*nash_equilibria(game), nash_equilibrium(game)], stackelberg_equilibrium(game)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nash, "SMALL", 0)
        patch.setattr(stackelberg, "SMALL", 0)
        found.append(nash_equilibrium(game))
        assert stackelberg_equilibrium(game).payoffs[1] == pytest.approx(led.payoffs[1])
    for one in found:
        assert game.exploitability(one.attacker, one.defender) < 1e-12
        assert one.payoffs[1] <= led.payoffs[1] + 1e-12


@given(tied_pairs, st.sampled_from([1, 0.03]))
def test_each_logit_strategy_is_the_response_to_the_other(pair, epsilon):
    found = logit_equilibrium(Game(pair[0], defender_matrix=pair[1]), epsilon)
    assert found.attacker == pytest.approx(softmax(pair[0] @ found.defender / epsilon), abs=1e-9)
    assert found.defender == pytest.approx(softmax(found.attacker @ pair[1] / epsilon), abs=1e-9)


def test_the_logit_path_goes_straight_through_a_fork():
    chicken = np.array([[6, 2], [7, 0]])
    found = logit_equilibrium(Game(chicken, defender_matrix=chicken.T), 1e-5)
    assert both(found) == pytest.approx([2 / 3, 1 / 3] * 2, abs=1e-4)


def test_a_large_game_gets_one_equilibrium_and_no_list():
    a, b = np.random.default_rng(0).random((2, 60, 50))
    game = Game(a, defender_matrix=b - 2 * a)
    found = nash_equilibrium(game)
    assert game.exploitability(found.attacker, found.defender) < 1e-12
    with pytest.raises(ValueError, match=r"too large .* nash_equilibrium finds one"):
        nash_equilibria(game)


def test_a_forbidden_action_hides_nothing():
    other = 1 - PENALISED
    other[2] = 3
    game, optimal = Game(PENALISED, defender_matrix=other), [0.4, 0.6, 0, 0.2, 0.8, 0]
    for found in saddle_point(Game(PENALISED)), *nash_equilibria(game), nash_equilibrium(game):
        assert both(found) == pytest.approx(optimal)
        assert (found.value, found.exploitability) == pytest.approx((2.6, 0), abs=1e-12)
    assert stackelberg_equilibrium(game).payoffs[1] == pytest.approx(-1.6)
    assert logit_equilibrium(game, 0.05).attacker[0] == pytest.approx(0.414081, abs=1e-6)


@pytest.mark.parametrize("huge", [1e10, -1e10, -1e30])
def test_huge_entries_in_rows_that_are_played_leave_the_value_right(huge):
    rng = np.random.default_rng(0)
    for _ in range(10):
        matrix = rng.integers(0, 1000, (14, 13)) / 100
        matrix[rng.integers(14, size=4), rng.integers(13, size=4)] = huge
        found = saddle_point(Game(matrix))
        exact, f, g = map(np.vectorize(Fraction), (matrix, found.attacker, found.defender))
        assert float((f @ exact).min()) == pytest.approx(found.value, abs=1e-8)
        assert float((exact @ g).max()) == pytest.approx(found.value, abs=1e-8)


def test_a_safe_action_is_seen_between_huge_stakes():
    assert saddle_point(Game([[1e15, -1e15], [-1e15, 1e15], [3, 1]])).value == pytest.approx(2)


@given(tied_pairs)
def test_dominated_rows_are_those_of_the_definition(pair):
    rows, found = pair[0], dominance.dominated(pair[0])
    beats = (rows[:, None] >= rows).all(axis=2) & (rows[:, None] > rows).any(axis=2)
    assert list(found) == np.flatnonzero(beats.any(axis=0)).tolist()
    assert all(beats[better, worse] for worse, better in found.items())


@pytest.mark.parametrize("solver", [nash_equilibria, stackelberg_equilibrium, logit_equilibrium])
def test_a_markov_game_is_sent_to_its_own_solvers(solver):
    with pytest.raises(ValueError, match=r"Markov.*saddle_point or nash_equilibrium"):
        solver("campaign")


def test_other_refusals_say_what_to_use():
    with pytest.raises(ValueError, match=r"general-sum.*nash_equilibria"):
        saddle_point("stag_hunt")
    with pytest.raises(ValueError, match="did you mean 'defender'"):
        stackelberg_equilibrium("stag_hunt", "defence")


def test_an_equilibrium_stored_without_payoffs_still_opens():
    found = object.__new__(Equilibrium)
    found.__setstate__(
        {"attacker": np.ones(1), "defender": np.ones(1), "value": 2.0, "exploitability": 0.0}
    )
    assert found.payoffs[0] == 2
    assert "<table>" in found._repr_html_()


def test_labels_stay_text_in_a_notebook():
    found = nash_equilibria(Game([[1]], attacker_actions=["<b>"]))
    assert "&lt;b&gt;" in found._repr_html_()
    assert "&lt;b&gt;" in found[0]._repr_html_()


def test_the_limit_on_threads_lasts_until_its_last_caller_leaves():
    def counts():
        return {
            pool["num_threads"]
            for pool in path_following.controller().select(user_api="blas").info()
        }

    with path_following.controller().limit(limits=2, user_api="blas"):
        before = counts()
        with path_following.one_thread():
            with path_following.one_thread():
                pass
            assert counts() <= {1}
        assert counts() == before
