import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from codipas._engine.nature import Nature
from codipas.analysis import saddle_point
from codipas.envs import Uniform, load_game


@pytest.mark.parametrize(
    ("name", "matrix", "bounds"),
    [
        ("intrusion", [[5, 2], [1, 3]], (0, 6)),
        ("matching_pennies", [[1, -1], [-1, 1]], (-1, 1)),
        ("Rock-Paper-Scissors", [[0, -1, 1], [1, 0, -1], [-1, 1, 0]], (-1, 1)),
        ("hosts,n=2", [[-0.6, 1], [2, -0.4]], (-1, 2)),
        ("hosts,worth=[4,10],detection=0.5,penalty=2", [[1, 4], [10, 4]], (-2, 10)),
        ("hosts,n=1,detection=1", [[-1]], (-1, -1)),
        ("jamming,n=2", [[0.95, 0.75], [0.5, 0.975]], (0.25, 0.9875)),
        ("jamming,n=2,strength=1,fading=0", [[1, 0.75], [0.5, 1]], (0.5, 1)),
    ],
)
def test_matrices_and_ranges_match_their_stories(name, matrix, bounds):
    game = load_game(name)
    assert_allclose(game.matrix, matrix)
    assert game.payoff_range == pytest.approx(bounds)


def test_intrusion_is_the_papers_game():
    game = load_game("intrusion")
    assert (game.noise, game.constant) == (Uniform(1), 0)
    assert (game.attacker_actions[0], game.defender_actions[0]) == ("attack", "defend")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("intrusoin", "did you mean 'intrusion'"),
        ("hosts,n=0", "n must be a whole number"),
        ("hosts,n=1e9", "n must be a whole number from 1 to 5,000"),
        ("hosts,detecton=1", "did you mean 'detection'"),
        ("hosts,n=3,worth=[1,2]", "per host"),
        ("jamming,strength=2", "strength must be a number from 0 to 1"),
        ("intrusion,n=3", "unknown intrusion setting 'n'"),
    ],
)
def test_a_bad_name_or_setting_is_explained(name, message):
    with pytest.raises(ValueError, match=message):
        load_game(name)


def test_security_pays_by_whether_the_attacked_target_is_covered():
    game = load_game("security,attacker_uncovered=[5,9],defender_covered=2")
    assert game.matrix.tolist() == [[-1, 5], [9, -1]]
    assert game.defender_matrix.tolist() == [[2, -2], [-1, 2]]


@pytest.mark.parametrize(
    ("name", "f", "g"),
    [
        ("inspection", [1 / 4, 3 / 4], [1 / 4, 3 / 4]),
        ("prisoners_dilemma", [0, 1], [0, 1]),
        ("stag_hunt", [2 / 3, 1 / 3], [2 / 3, 1 / 3]),
        ("shapley", [1 / 3] * 3, [1 / 3] * 3),
    ],
)
def test_a_general_sum_game_has_its_textbook_equilibrium(name, f, g):
    game = load_game(name)
    assert game.constant is None
    assert game.exploitability(f, g) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(("n", "m"), [(1, 0), (2, 1), (6, 2), (20, 7)])
def test_inspections_has_dreshers_value(n, m):
    value = math.comb(n - 1, m) / sum(math.comb(n, i) for i in range(m + 1))
    assert saddle_point(f"inspections,n={n},m={m}").value == pytest.approx(value, abs=1e-9)


def test_the_big_match_is_worth_a_half_a_round():
    saddle = saddle_point("big_match,discount=0.95")
    assert saddle.value == pytest.approx(10)
    assert saddle.attacker[0] == pytest.approx([1 / 1.05, 0.05 / 1.05])


def test_a_campaign_climbs_stays_or_falls_to_half_its_height():
    game = load_game("campaign")
    from_fourth = game.transitions.toarray().reshape(5, 3, 3, 5)[3]
    assert from_fourth[0, 0] == pytest.approx([0, 0.8, 0, 0.02, 0.18])
    assert from_fourth[1, 0] == pytest.approx([0, 0, 0, 0.4, 0.6])
    assert game.payoffs[3][2] == pytest.approx([1.6, 1.6, 0.2 * 1.6 - 0.8])


def test_a_moving_target_pays_to_move_and_is_hit_harder_where_it_stays():
    game = load_game("moving_target,n=2,cost=0.25")
    assert game.payoffs[0].tolist() == [[1, 0.25], [0, 1.25]]
    assert game.transitions.toarray().argmax(axis=1).tolist() == [0, 1] * 4


def test_a_markov_games_next_states_have_their_chances():
    nature, reached = Nature.seeded(load_game("campaign"), 0, 0), []
    for _ in range(10_000):
        nature.state = 3
        nature.payoffs(0, 0)
        reached.append(nature.state)
    states, counts = np.unique(reached, return_counts=True)
    assert states.tolist() == [1, 3, 4]
    assert stats.chisquare(counts, [8000, 200, 1800]).pvalue > 1e-5
