import json
from itertools import product
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from codipas.analysis import saddle_point
from codipas.envs import MarkovGame, load_game
from codipas.games import chains, decisions
from codipas.games.cells import cells_of
from codipas.solvers import saddle

pytestmark = pytest.mark.filterwarnings("ignore:play never reaches")


def random_game(seed, n=3, discount=0.95, **settings):
    rng = np.random.default_rng(seed)
    moves = rng.dirichlet(np.full(n, 0.1), (n, 2, 3))
    return MarkovGame(rng.normal(size=(n, 2, 3)), moves, discount, **settings)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_published_games_have_their_values(shared, scale):
    for known in json.loads((shared / "markov" / "games.json").read_text()):
        parts = [scale * np.array(m) for m in known["payoffs"]], known["transitions"]
        if "refused" in known["source"]:
            with pytest.raises(ValueError, match="could go on for ever"):
                MarkovGame(*parts, known["discount"], may_end=True)
            continue
        game = MarkovGame(*parts, known["discount"], may_end=True)
        slack = 1e-8 * game.horizon * np.ptp(game.payoff_range)
        expected = scale * np.array(known["values"])
        assert saddle_point(game).values == pytest.approx(expected, abs=slack), known["name"]
    with np.load(shared / "markov" / "soccer.npz") as soccer:
        cells = soccer["probability"], (soccer["cell"], soccer["next_state"])
        moves = sparse.coo_array(cells, shape=(1444 * 25, 1444))
        game = MarkovGame(scale * soccer["payoffs"], moves, 0.9, may_end=True)
        assert saddle_point(game).values / scale == pytest.approx(soccer["values"], abs=1e-8)


def test_dreshers_game_has_its_closed_form():
    expected = comb(39, 7) / sum(comb(40, i) for i in range(8))
    assert saddle_point("inspections,n=40,m=7").value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_one_state_is_the_matrix_game_even_with_a_forbidden_action(offset):
    matrix = np.array([[5, 2, 9], [1, 3, 9], [-1e12, 0, 0]]) + offset
    game = MarkovGame([matrix], np.ones((1, 3, 3, 1)), 0.75, constant=1)
    found = saddle_point(game)
    assert found.attacker[0] == pytest.approx([0.4, 0.6, 0])
    assert found.payoffs == pytest.approx((10.4 + 4 * offset, -6.4 - 4 * offset), abs=1e-5)
    assert game.exploitability([[1, 0, 0]], [[1, 0, 0]]) == pytest.approx(4 * (5 - 2))


@given(st.integers(0, 1000), st.sampled_from([0, 1]), st.booleans())
def test_a_guarantee_is_the_least_over_every_pure_reply(seed, side, eliminates):
    game = random_game(seed, constant=2.0)
    own = np.random.default_rng(seed).dirichlet(np.ones(game.shape[side]), 3)
    payoffs, moves = np.array(game.payoffs), game.transitions.toarray().reshape(3, 2, 3, 3)
    if side:
        payoffs, moves = 2 - payoffs.swapaxes(1, 2), moves.swapaxes(1, 2)
    payoffs, moves = np.einsum("sa,sab->sb", own, payoffs), np.einsum("sa,sabt->sbt", own, moves)
    totals = [
        np.linalg.solve(np.eye(3) - 0.95 * moves[range(3), reply], payoffs[range(3), reply])
        for reply in product(range(game.shape[1 - side]), repeat=3)
    ]

    def stall(model, own, other, values, chain, work, start):
        if start < len(values):
            chains.build(model, own[start], other[start], chain)
        return start

    with pytest.MonkeyPatch.context() as patch:
        if eliminates:
            patch.setattr(chains, "iterate", stall)
        found = decisions.guarantees(cells_of(game), side, np.array([own, own * np.nan]))
    assert found[0] == pytest.approx(np.min(totals, axis=0), abs=1e-10)
    assert np.isnan(found[1]).all()


@given(st.integers(0, 1000), st.sampled_from([0, 0.9, 0.9999]))
def test_hoffman_and_karps_steps_alone_reach_the_same_values(seed, discount):
    game = random_game(seed, 6, discount)
    found = saddle_point(game)
    assert game.exploitability(found.attacker, found.defender) <= 1e-8 * game.horizon
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(saddle, "PATIENCE", 1)
        assert saddle.solve(game).values == pytest.approx(found.values, abs=1e-8 * game.horizon)


def test_an_answer_that_fails_its_certificate_raises(monkeypatch):
    monkeypatch.setattr(saddle, "MOST_STEPS", 1)
    with pytest.raises(ValueError, match="could be certified: the duality gap must be"):
        saddle_point("campaign")


def test_a_surplus_action_plays_the_states_last():
    game, even = load_game("big_match"), np.full((3, 2), 0.5)
    ragged = [[0.5, 0.5], [1], [1]]
    assert game.exploitability(even, even) == game.exploitability(ragged, ragged) > 0
    with pytest.raises(ValueError, match="a strategy for each state"):
        game.exploitability([0.5, 0.5], even)
