"""Markov games in which the defender has payoffs of its own: the game, and its files."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codipas import Fixed, Game, MarkovGame, load_game, simulate
from codipas.analysis import nash_equilibrium
from codipas.envs import Normal, Uniform, parallel_env, save_game
from codipas.runner import Result

DATA = Path(__file__).parent / "data"
PAYOFFS, COSTS = [[[1, 2, 3], [4, 5, 6]], [[7]]], [[[-1, -20, 0], [-4, -5, -60]], [[8]]]
# The second row leads to the second state, where play terminates.
MOVES = [[[[1, 0]] * 3, [[0, 1]] * 3], [[[0, 0]]]]


def heist(**changes):
    given = {"defender_payoffs": COSTS, "may_end": True, "start": [1, 0], "name": "heist"}
    return MarkovGame(PAYOFFS, MOVES, 0.5, **given | changes)


def as_lists(matrices):
    return [matrix.tolist() for matrix in matrices]


def assert_same(game, other):
    assert (game.constant, game.noise) == (other.constant, other.noise)
    assert as_lists(game.payoffs) == as_lists(other.payoffs)
    assert as_lists(game.defender_payoffs) == as_lists(other.defender_payoffs)
    assert_array_equal(game.transitions.toarray(), other.transitions.toarray())


def test_each_side_gets_its_own_payoff_and_knows_its_own_range():
    env = parallel_env(heist())
    env.reset(seed=0)
    assert [env.seat(name).payoff_range for name in env.agents] == [(1, 7), (-60, 8)]
    paid = [env.step({"attacker_0": 1, "defender_0": 2})[1] for _ in range(2)]
    assert [list(each.values()) for each in paid] == [[6, -60], [7, 8]]
    assert not env.agents


def test_a_result_has_each_sides_own_totals_and_guarantees():
    class Pure(Fixed):
        def variables(self, seat):
            return super().variables(seat) | {"strategy": np.eye(seat.n_actions)[-1]}

    result = simulate(heist(), Pure(), Pure(), 10, 2, 0, records=2)
    totals = [player.episode_total[0, -1] for player in (result.attacker, result.defender)]
    assert totals == [6 + 7 / 2, -60 + 8 / 2]
    guarantees = [player.guarantee[0, -1] for player in (result.attacker, result.defender)]
    assert guarantees == pytest.approx([4 + 7 / 2, -60 + 8 / 2])
    # The attacker has no better reply, and the defender would gain 56 by its first action.
    assert result.exploitability[0, -1] == pytest.approx(56)


def test_the_sum_is_constant_only_if_the_totals_have_one_too():
    def less(constant):
        return [constant - np.array(matrix) for matrix in PAYOFFS]

    assert heist(defender_payoffs=less(0)).constant == 0
    # The attacker decides how long both go on earning the 10.
    assert heist(defender_payoffs=less(10)).constant is None
    endless = MarkovGame(PAYOFFS, [MOVES[0], [[[1, 0]]]], 0.5, defender_payoffs=less(10))
    assert (endless.constant, as_lists(endless.defender_payoffs)) == (10, as_lists(less(10)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"defender_payoffs": COSTS[:1]}, "a matrix for each of the 2 states"),
        ({"defender_payoffs": [[[1, 2]] * 3, [[0]]]}, r"defender's matrix of state '0' has shape"),
        ({"defender_payoffs": [COSTS[0], [[np.nan]]]}, "defender's matrix of state '1'"),
        ({"constant": 3}, "with defender_payoffs, leave it out"),
        ({"constant": None, "defender_payoffs": None}, "give defender_payoffs too"),
        ({"noise": "bernoulli:0,10"}, "in state '0', Bernoulli payoffs .* cannot average -1"),
    ],
)
def test_bad_payoffs_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        heist(**changes)


def test_copies_keep_the_defenders_payoffs():
    game = heist(noise=(Uniform(1), Normal(2)))
    assert_same(dataclasses.replace(game, name="other"), game)
    assert_same(pickle.loads(pickle.dumps(game)), game)
    assert as_lists(load_game(game, "uniform:3", discount=0.9).defender_payoffs) == COSTS
    with pytest.raises(ValueError, match="read-only"):
        game.defender_payoffs[0][0, 0] = 1


def test_new_payoffs_for_the_defender_replace_an_old_constant():
    markov = MarkovGame([[[1, 2]]], [[[[1], [1]]]], 0.5, constant=3)
    assert dataclasses.replace(markov, defender_payoffs=[[[0, 5]]]).constant is None
    assert dataclasses.replace(Game([[1, 2]], constant=3), defender_matrix=[[4, 3]]).constant == 5


def test_replace_applies_every_argument_for_the_defender():
    markov = MarkovGame([[[1, 2]]], [[[[1], [1]]]], 0.5, defender_payoffs=[[[7, 3]]])
    mirrored = dataclasses.replace(markov, defender_payoffs=None)
    assert as_lists(mirrored.defender_payoffs) == [[[-1, -2]]]
    game = dataclasses.replace(Game([[1, 2]], defender_matrix=[[7, 3]]), defender_matrix=None)
    assert game.defender_matrix.tolist() == [[-1, -2]]
    changed = dataclasses.replace(game, matrix=[[5, 0]], defender_matrix=game.defender_matrix)
    assert changed.defender_matrix.tolist() == [[-1, -2]]
    with pytest.raises(ValueError, match="constant is 3, but the two matrices add up to 5"):
        dataclasses.replace(Game([[1, 2]], constant=3), constant=3, defender_matrix=[[4, 3]])


def test_replace_derives_the_default_start_and_labels_again():
    game = MarkovGame([[[1]]], [[[[1]]]], 0.5)
    moves = np.full((2, 1, 2, 2), 0.5)
    game = dataclasses.replace(game, payoffs=np.ones((2, 1, 2)), transitions=moves)
    assert (game.start.tolist(), game.states) == ([0.5, 0.5], ("0", "1"))


def test_replace_derives_the_episode_length_again_unless_it_was_given():
    for game in (heist(), load_game(heist(), "uniform:1"), pickle.loads(pickle.dumps(heist()))):
        assert dataclasses.replace(game, discount=0.99).episode_length == 200
    # 4 is also the default at the old discount.
    assert dataclasses.replace(heist(), discount=0.99, episode_length=4).episode_length == 4
    explicit = pickle.loads(pickle.dumps(heist(episode_length=4)))
    assert dataclasses.replace(explicit, discount=0.99).episode_length == 4
    assert dataclasses.replace(heist(), discount=0.99, episode_length=None).episode_length == 200
    assert dataclasses.replace(heist(episode_length=3), discount=0.99).episode_length == 3


def test_the_defenders_payoffs_are_shown_too():
    assert "<td>-60</td>" in heist()._repr_html_()
    # In the first state the attacker takes its second row, and the defender its first column.
    assert "payoffs 7.5 and 0," in repr(nash_equilibrium(heist()))


def test_a_game_is_turned_as_a_matrix_game_is():
    game = heist(noise=(Uniform(1), Normal(2)))
    transposed = [[np.transpose(matrix).tolist() for matrix in own] for own in (PAYOFFS, COSTS)]
    found = load_game(game, transpose=True)
    assert [as_lists(found.payoffs), as_lists(found.defender_payoffs)] == transposed
    swapped = load_game(game, transpose=True, costs=True)
    assert [as_lists(swapped.defender_payoffs), as_lists(swapped.payoffs)] == transposed
    assert swapped.noise == (Normal(2), Uniform(1))
    assert load_game(game, costs=True).defender_payoffs[1] == -8


@pytest.mark.parametrize("suffix", [".json", ".toml", ".csv"])
def test_a_saved_game_reads_back(suffix, tmp_path):
    save_game(heist(), path := tmp_path / f"game{suffix}")
    assert_same(load_game(path), heist())


@pytest.mark.parametrize(
    ("changes", "version"),
    [
        ({}, 3),
        ({"defender_payoffs": None}, 2),
        ({"defender_payoffs": None, "noise": ("none", "normal:1")}, 3),
    ],
)
def test_version_3_is_written_only_where_it_is_needed(changes, version, tmp_path):
    save_game(game := heist(**changes), tmp_path / "game.json")
    assert json.loads((tmp_path / "game.json").read_text())["version"] == version
    assert_same(load_game(tmp_path / "game.json"), game)
    simulate(game, "crl1", "rl2", 10, 1, 0).save(tmp_path / "result.npz")
    assert json.loads(np.load(tmp_path / "result.npz")["header"].item())["version"] == version
    assert_same(Result.load(tmp_path / "result.npz").game, game)


def test_stored_files_of_version_3_open():
    for name in ("heist-v3.json", "heist-v3.toml"):
        assert_same(load_game(DATA / name), heist())
    stored, played = Result.load(DATA / "heist-v3.npz"), simulate(heist(), "crl1", "rl2", 20, 2, 0)
    assert_same(stored.game, heist())
    assert_array_equal(stored.defender.episode_total, played.defender.episode_total)


def test_a_stored_checkpoint_of_version_2_resumes_in_mid_play(tmp_path):
    (path := tmp_path / "job.npz").write_bytes((DATA / "heist-checkpoint-v2.npz").read_bytes())
    assert 0 < json.loads(np.load(path)["header"].item())["round"] < 100
    resumed, whole = (
        simulate(heist(), "crl1", "rl2", 100, 2, 0, checkpoint=own, records=3)
        for own in (path, None)
    )
    assert_array_equal(resumed.defender.strategy, whole.defender.strategy)
    assert_array_equal(resumed.defender.episode_total, whole.defender.episode_total)


def test_incident_response_has_the_payoffs_that_it_describes():
    game = load_game("incident_response,n=2,detection=0.5,hunt_cost=1,reimage_cost=3")
    assert game.payoffs[1].tolist() == [[0.5, 0.5, 0.5], [0, -0.5, 0], [2, 0.5, 2]]
    assert game.defender_payoffs[1].tolist() == [[-1, -2, -4], [0, -1, -3], [-4, -3, -7]]
    # These are the chances of holding two hosts next, from one and from two.
    ahead = game.transitions.toarray()[:, 1].reshape(2, 3, 3).tolist()
    assert ahead == [[[0, 0, 0], [1, 0.5, 0], [0, 0, 0]], [[1, 1, 0], [1, 0.5, 0], [1, 0.5, 0]]]
