import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.special import softmax

from codipas.analysis import logit_equilibrium, saddle_point
from codipas.envs import Game, load_game
from codipas.solvers import logit

INTRUSION = np.array([[5.0, 2], [1, 3]])


def check_logit(matrix, share):
    epsilon = share * (np.ptp(matrix) or 1)
    found = logit_equilibrium(Game(matrix), epsilon)
    f, g, shifted = found.attacker, found.defender, matrix - matrix.min()
    assert f == pytest.approx(softmax(shifted @ g / epsilon), abs=1e-12 / share)
    assert g == pytest.approx(softmax(-f @ shifted / epsilon), abs=1e-12 / share)
    # Each player gives up at most ε times its greatest entropy.
    assert found.exploitability <= epsilon * np.log(matrix.size) + 1e-12 * np.ptp(matrix)


def test_the_papers_saddle_point():
    found = saddle_point("intrusion")
    assert [*found.attacker, *found.defender] == pytest.approx([0.4, 0.6, 0.2, 0.8])
    assert (found.value, found.exploitability) == pytest.approx((2.6, 0), abs=1e-12)


def test_published_games_have_their_published_values(shared):
    with (shared / "games" / "INDEX.tsv").open() as index:
        listed = {row["file"]: row["value"] for row in csv.DictReader(index, delimiter="\t")}
    assert sorted(listed) == sorted(path.name for path in (shared / "games").glob("*.csv"))
    for name, value in listed.items():
        game = load_game(shared / "games" / name)
        found = saddle_point(game)
        assert found.value == pytest.approx(float(value), abs=1e-6), name
        assert game.exploitability(found.attacker, found.defender) < 1e-9 * np.ptp(game.matrix)


def test_small_games_are_solved_without_loading_scipy_or_numba(python):
    script = (
        "import sys; from codipas.analysis import logit_equilibrium, saddle_point\n"
        "saddle_point('intrusion'), saddle_point('rock_paper_scissors')\n"
        "logit_equilibrium('hosts')\n"
        "print({'scipy', 'numba', 'matplotlib'} & set(sys.modules))"
    )
    assert python("-c", script).strip() == "set()"


def test_the_logit_equilibrium_of_the_papers_game():
    found = logit_equilibrium("intrusion", 1 / 20)
    assert (found.attacker[0], found.defender[0]) == pytest.approx((0.414081, 0.196529), abs=1e-6)
    assert INTRUSION @ found.defender == pytest.approx([2.589586, 2.606942], abs=1e-6)
    assert -found.attacker @ INTRUSION == pytest.approx([-2.656325, -2.585919], abs=1e-6)
    assert found.exploitability == pytest.approx(0.0210, abs=5e-5)
    assert found.value == pytest.approx(0.414081 * 2.589586 + 0.585919 * 2.606942, abs=1e-6)


def test_the_default_epsilon_is_the_learners():
    assert logit_equilibrium("intrusion").attacker[0] == pytest.approx(0.414081, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-11, 1, 1e13])
def test_a_game_on_which_iterating_the_responses_cycles(scale):
    found = logit_equilibrium(Game(scale * np.array([[4, 1], [1, 2]])), 0.1 * scale)
    expected = 0.28070792, 0.22647618
    assert (found.attacker[0], found.defender[0]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("sharpness", "expected"),
    [(1, (0.642979, 0.588319)), (2, (0.772677, 0.611743)), (3, (0.859537, 0.603816))],
)
def test_gambits_logit_equilibria(sharpness, expected):
    found = logit_equilibrium(Game([[1, 1], [0, 1]]), 1 / sharpness)
    assert (found.attacker[0], found.defender[0]) == pytest.approx(expected, abs=1e-6)


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=9), elements=st.integers(-3, 3)),
    st.sampled_from([10, 0.1, 1e-3, 1e-5]),
)
def test_each_strategy_is_the_response_to_the_other(matrix, share):
    check_logit(matrix, share)


@pytest.mark.parametrize("shape", [(43, 43), (2, 300), (300, 3)])
def test_large_and_lopsided_games_at_a_thousandth_of_the_range(shape):
    check_logit(np.random.default_rng(0).normal(size=shape) + 1e6, 1e-3)


@pytest.mark.parametrize("share", [0.1, 1e-3, 1e-6])
def test_logit_equilibria_of_published_and_hard_games(shared, share):
    hard = json.loads((shared / "games" / "hard.json").read_text())
    for game in hard.values():
        check_logit(np.array(game["matrix"], dtype=float), share)
    for path in (shared / "games").glob("*.csv"):
        check_logit(load_game(path).matrix, share)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-6, 0])
def test_the_logit_equilibrium_approaches_the_saddle_point(epsilon):
    found = logit_equilibrium("intrusion", epsilon)
    assert (found.attacker[0], found.defender[0]) == pytest.approx((0.4, 0.2), abs=epsilon + 1e-12)


@pytest.mark.parametrize(
    ("epsilon", "message"),
    [
        (-0.1, "epsilon must be a finite number, 0 or more, not -0.1"),
        (np.nan, "not nan"),
        ("0.1", "not '0.1'"),
        (1e-12, "epsilon=1e-12 is too small .* at least 4e-07, or 0"),
    ],
)
def test_a_bad_epsilon_is_refused(epsilon, message):
    with pytest.raises(ValueError, match=message):
        logit_equilibrium("intrusion", epsilon)


def test_newtons_failure_is_an_error(monkeypatch):
    monkeypatch.setattr(logit, "MOST_STAGES", 1)
    with pytest.raises(ValueError, match=r"did not converge at epsilon=0\.05"):
        logit_equilibrium("intrusion", 0.05)
