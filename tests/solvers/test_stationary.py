"""General-sum Markov games, against dense linear algebra that shares no code with the solvers."""

import dataclasses
import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from codipas import Game, MarkovGame, load_game
from codipas.analysis import nash_equilibrium, saddle_point, safest_strategy
from codipas.solvers import barrier
from codipas.solvers.commitment import score_policy
from codipas.solvers.nash import stationary_equilibrium

pytestmark = pytest.mark.filterwarnings("ignore:play never reaches")
KNOWN = json.loads((Path(__file__).parent / "data" / "general-sum-markov.json").read_text())


def generated(seed, sizes=(1, 2, 3, 5, 8, 16, 32, 64), most_actions=4):
    """Half have ties, and some have repeated actions, absorbing states, terminations or γ = 1."""
    rng = np.random.default_rng(seed)
    n, has_ties, may_end = rng.choice(sizes), rng.random() < 0.5, rng.random() < 0.3
    discount = rng.choice([0, 0.5, 0.9, 0.99, 1] if may_end else [0, 0.5, 0.9, 0.95, 0.99])
    successors, states = rng.choice([1, 2, 3, n]), []
    for s in range(n):
        shape = tuple(rng.integers(1, most_actions + 1, 2))
        a, b = rng.integers(3, size=(2, *shape)) if has_ties else rng.normal(size=(2, *shape))
        moves = rng.random((*shape, n)) * (rng.random((*shape, n)).argsort() < successors)
        if rng.random() < 0.1:
            moves[:] = np.eye(n)[s]
        moves /= moves.sum(axis=-1, keepdims=True)
        if may_end:
            moves *= rng.choice([0, 0.5, 0.9, 0.98 if discount == 1 else 1], (*shape, 1))
        if has_ties and rng.random() < 0.3:
            a[-1], b[-1], moves[-1] = a[0], b[0], moves[0]
        states.append((a, b, moves))
    a, b, moves = zip(*states, strict=True)
    return MarkovGame(a, moves, discount, defender_payoffs=b, may_end=may_end)


def decision_process(game, payoffs, side, others):
    """For each state, a side's payoffs [action] and moves [action, state] against `others`."""
    ends = np.cumsum([matrix.size for matrix in game.payoffs])[:-1]
    blocks = np.split(game.discount * game.transitions.toarray(), ends)
    for matrix, block, other in zip(payoffs, blocks, others, strict=True):
        both = np.dstack([matrix, block.reshape(*matrix.shape, -1)])
        faced = np.tensordot(other[: matrix.shape[1 - side]], both, (0, 1 - side))
        yield faced[:, 0], faced[:, 1:]


def totals(game, payoffs, f, g):
    process = zip(f, decision_process(game, payoffs, 0, g), strict=True)
    rewards, moves = zip(
        *((x[: len(r)] @ r, x[: len(r)] @ p) for x, (r, p) in process), strict=True
    )
    return np.linalg.solve(np.eye(game.n_states) - np.array(moves), rewards)


def best_totals(game, payoffs, side, others):
    """Policy iteration, with dense solves."""
    process = list(decision_process(game, payoffs, side, others))
    values = np.zeros(game.n_states)
    for _ in range(60):
        best = [(r[a := (r + p @ values).argmax()], p[a]) for r, p in process]
        rewards, moves = zip(*best, strict=True)
        values = np.linalg.solve(np.eye(game.n_states) - np.array(moves), rewards)
    return values


def assert_is_equilibrium(game, found):
    f, g = found.attacker, found.defender
    for strategy in (*f, *g):
        assert strategy.min() >= 0
        assert strategy.sum() == pytest.approx(1, abs=1e-12)
    sides = (game.payoffs, g, found.values), (game.defender_payoffs, f, found.defender_values)
    for side, (payoffs, others, values) in enumerate(sides):
        allowed = 2e-9 * game.horizon * max(abs(matrix).max() for matrix in payoffs) * 2
        assert_allclose(values, totals(game, payoffs, f, g), atol=allowed, rtol=0)
        assert_allclose(values, best_totals(game, payoffs, side, others), atol=allowed, rtol=0)
        assert found.payoffs[side] == pytest.approx(game.start @ values, abs=allowed)


@pytest.mark.parametrize("scales", [(1, 1), (1e-9, 1e9), (1e9, 1e-9)], ids=str)
@pytest.mark.parametrize("known", KNOWN, ids=lambda known: known["name"])
def test_known_games_certify_and_unique_equilibria_match(known, scales):
    a, b = (
        [scale * np.array(matrix) for matrix in known[key]]
        for key, scale in zip(("payoffs", "defender_payoffs"), scales, strict=True)
    )
    game = MarkovGame(a, known["transitions"], known["discount"], defender_payoffs=b)
    assert_is_equilibrium(game, found := nash_equilibrium(game))
    if known["unique"]:
        for role, strategies in known["equilibrium"].items():
            assert_allclose(np.hstack(getattr(found, role)), np.hstack(strategies), atol=1e-9)
        assert_allclose(found.values / scales[0], known["values"], atol=1e-8)
        assert_allclose(found.defender_values / scales[1], known["defender_values"], atol=1e-8)


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 225), marks=pytest.mark.slow)])
def test_generated_games_certify(seeds):
    for seed in seeds:
        assert_is_equilibrium(game := generated(seed), nash_equilibrium(game))


def test_a_long_chain_is_solved_with_sparse_factors_as_with_dense_ones(monkeypatch):
    game = load_game("incident_response,n=120")
    found = nash_equilibrium(game)
    assert_is_equilibrium(game, found)
    monkeypatch.setattr(barrier, "MOST_DENSE", 1000)
    assert_allclose(nash_equilibrium(game).defender_values, found.defender_values, atol=1e-6)


def test_a_forbidden_action_does_not_hide_the_rest_of_the_game():
    inspection = [[-2, 3], [0, 0], [-1e12, -1e12]], [[-1, -5], [-1, 0], [0, 0]]
    game = MarkovGame([inspection[0]], np.ones((1, 3, 2, 1)), 0.9, defender_payoffs=[inspection[1]])
    found = nash_equilibrium(game)
    assert_allclose([*found.attacker[0], *found.defender[0]], [0.2, 0.8, 0, 0.6, 0.4], atol=1e-12)


def test_too_much_work_is_refused_at_once_or_on_the_way():
    wide = np.zeros((1, 400, 400))
    game = MarkovGame(wide, np.ones((1, 400, 400, 1)), 0.9, defender_payoffs=wide + np.eye(400))
    with pytest.raises(ValueError, match="too much work to find; use safest_strategy"):
        nash_equilibrium(game, progress=lambda _: pytest.fail("it started"))
    rng, reports = np.random.default_rng(0), []
    moves = rng.dirichlet(np.full(40, 0.02), (40, 4, 4))
    game = MarkovGame(rng.random((40, 4, 4)), moves, 0.99, defender_payoffs=rng.random((40, 4, 4)))
    with pytest.raises(ValueError, match="too much work"):
        stationary_equilibrium(game, reports.append, 1.5e8)
    assert len(reports) > 10
    assert reports == sorted(reports)


def test_an_answer_that_fails_its_certificate_is_not_returned(monkeypatch):
    monkeypatch.setattr(barrier, "allowed_gaps", lambda *_: -1)
    with pytest.raises(ValueError, match="could be certified"):
        nash_equilibrium("incident_response")


def test_ctrl_c_stops_the_search():
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nash_equilibrium("incident_response", progress=interrupt)


def test_each_solver_takes_its_own_kind_of_markov_game():
    found = nash_equilibrium("big_match")
    assert (found.name, found.defender_values.round(9).tolist()) == ("saddle point", [-5, 0, -10])
    with pytest.raises(
        ValueError, match="no saddle point; use nash_equilibrium or safest_strategy"
    ):
        saddle_point("incident_response")


def random_policies(game, side, rng):
    padded = rng.random((game.n_states, game.shape[side])) ** 4
    for row, matrix in zip(padded, game.payoffs, strict=True):
        row[matrix.shape[side] :] = 0
    return padded / padded.sum(axis=1, keepdims=True)


@given(st.integers(0, 10**6))
def test_exploitability_is_the_sum_of_both_gains(seed):
    game, rng = generated(seed, (1, 3, 5)), np.random.default_rng(seed)
    f, g = (random_policies(game, side, rng) for side in (0, 1))
    gains = [
        best_totals(game, payoffs, side, others) - totals(game, payoffs, f, g)
        for side, (payoffs, others) in enumerate([(game.payoffs, g), (game.defender_payoffs, f)])
    ]
    assert game.exploitability(f, g) == pytest.approx(game.start @ sum(gains), abs=1e-9)
    assert game.exploitability([f, f], g) == pytest.approx([game.start @ sum(gains)] * 2, abs=1e-9)


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_the_safest_policy_has_its_guarantee_and_no_state_allows_more(seed, side):
    game = generated(seed, (1, 3, 5))
    safest = safest_strategy(game, ("attacker", "defender")[side])
    payoffs, values = (game.payoffs, game.defender_payoffs)[side], safest.state_guarantee
    least = -best_totals(game, [-matrix for matrix in payoffs], 1 - side, safest.strategy)
    assert_allclose(values, least, atol=1e-6)
    assert safest.guarantee == pytest.approx(game.start @ least, abs=1e-6)
    # Shapley's equation: each state's matrix game, with these values ahead, has that same value.
    ahead = iter(game.discount * (game.transitions @ values))
    for matrix, value in zip(payoffs, values, strict=True):
        stage = matrix + np.reshape([next(ahead) for _ in range(matrix.size)], matrix.shape)
        shifted = (stage.T if side else stage) - stage.min() + 1
        inverse = linprog(np.ones(len(shifted)), -shifted.T, -np.ones(shifted.shape[1])).fun
        assert 1 / inverse + stage.min() - 1 == pytest.approx(value, abs=1e-5)


def test_the_safest_strategy_of_a_matrix_game_is_worked_by_hand():
    # The paper's game has the value 2.6, and the defender gets 10 less the attacker's payoff.
    safest = safest_strategy(Game([[5, 2], [1, 3]], constant=10))
    assert [*safest.strategy, safest.guarantee] == pytest.approx([0.2, 0.8, 7.4])
    game = Game([[0, 4], [3, 3]], defender_matrix=[[2, 0], [0, 1]])
    attacker, defender = (safest_strategy(game, role) for role in ("attacker", "defender"))
    assert [*attacker.strategy, attacker.guarantee] == pytest.approx([0, 1, 3])
    assert [*defender.strategy, defender.guarantee] == pytest.approx([1 / 3, 2 / 3, 2 / 3])
    with pytest.raises(ValueError, match="role 'guard'"):
        safest_strategy(game, "guard")


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_a_policy_is_scored_as_trying_every_pure_reply_does(seed, side):
    game = generated(seed, (1, 2, 3), most_actions=3)
    game = dataclasses.replace(game, start=np.full(game.n_states, 1 / game.n_states))
    # A pure policy leaves the ties in the payoffs standing.
    chances = random_policies(game, side, np.random.default_rng(seed))
    policy = np.eye(game.shape[side])[chances.argmax(axis=1)]
    payoffs, outcomes = (game.payoffs, game.defender_payoffs), {}
    for reply in product(*(range(matrix.shape[1 - side]) for matrix in game.payoffs)):
        pair = (policy, np.eye(3)[list(reply)])[:: 1 - 2 * side]
        outcomes[reply] = [totals(game, payoffs[i], *pair).mean() for i in (side, 1 - side)]
    own, others = np.array(list(outcomes.values())).T
    scored = score_policy(game, side, policy, best_guarantee=np.inf)
    assert scored.guarantee == pytest.approx(own.min(), abs=1e-8)
    expected = [own[others >= others.max() - 1e-9].min(), others.max()]
    assert outcomes[tuple(scored.best_reply)] == pytest.approx(expected, abs=1e-8)
    assert scored.against_best_reply == pytest.approx(expected[0], abs=1e-8)
