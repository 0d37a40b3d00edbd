import itertools
import json
import threading

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas import Game
from codipas.analysis import stackelberg_equilibrium
from codipas.solvers.programme import Clock, Programme


def games_of(matrices, defender_matrices, scale=1):
    pairs = zip(matrices, defender_matrices, strict=True)
    return [Game(scale * np.array(a), defender_matrix=scale * np.array(d)) for a, d in pairs]


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_published_games_have_their_values_in_any_unit(shared, scale):
    for known in json.loads((shared / "security" / "types.json").read_text()):
        games = games_of(known["matrices"], known["defender_matrices"], scale)
        found = stackelberg_equilibrium(games, priors=known["priors"])
        assert found.payoffs[1] / scale == pytest.approx(known["value"], abs=1e-6)
        assert found.defender == pytest.approx(known["defender"], abs=1e-6)
        assert found.upper_bound == found.payoffs[1]


@settings(max_examples=25)
@given(
    st.integers(0, 10**6), st.integers(1, 4), st.lists(st.integers(1, 3), min_size=1, max_size=3)
)
def test_the_value_is_that_of_one_attacker_who_picks_an_action_for_each_type(seed, n, sizes):
    rng = np.random.default_rng(seed)
    own, other = ([rng.integers(-2, 3, (size, n)) for size in sizes] for _ in range(2))
    weights = rng.integers(1, 4, len(sizes))
    joint = (
        [weights @ np.array(rows) for rows in itertools.product(*tables)] for tables in (own, other)
    )
    expected = stackelberg_equilibrium(Game(next(joint), defender_matrix=next(joint))).payoffs[1]
    found = stackelberg_equilibrium(games_of(own, other), priors=weights / weights.sum())
    assert (
        found.upper_bound == found.payoffs[1] == pytest.approx(expected / weights.sum(), abs=1e-9)
    )
    for matrix, reply in zip(own, found.attacker, strict=True):
        assert reply @ matrix @ found.defender >= (matrix @ found.defender).max() - 1e-9


def test_the_defenders_actions_are_matched_by_their_labels():
    first = Game([[0, 1], [2, 0]], defender_actions=["x", "y"], defender_matrix=[[0, -1], [-9, 0]])
    turned = Game([[1, 0], [0, 2]], defender_actions=["y", "x"], defender_matrix=[[-1, 0], [0, -9]])
    found = stackelberg_equilibrium([first, turned], priors=[0.5, 0.5])
    assert found.defender == pytest.approx([1 / 3, 2 / 3])
    assert found.payoffs == pytest.approx((2 / 3, -2 / 3))
    assert "y 66.7%, x 33.3%" in found._repr_html_()


@pytest.mark.parametrize(
    ("games", "settings", "message"),
    [
        (["security", "security"], {}, "needs priors"),
        (["security", "security"], {"priors": [1]}, "must have 2 probabilities"),
        (["security", "security"], {"priors": [0.5, 0.6]}, "must sum to 1"),
        (["security"], {"priors": [1], "leader": "attacker"}, "let the defender lead"),
        ("security", {"priors": [1]}, "give a list"),
        ("security", {"time_limit": 5}, "only to a list of games"),
        (["security", "security,n=3"], {"priors": [0.5, 0.5]}, "same actions for the defender"),
        (["inspection", "stag_hunt"], {"priors": [0.5, 0.5]}, "same actions for the defender"),
        (["big_match"], {"priors": [1]}, "cannot take a Markov game"),
        (["security,n=300"], {"priors": [1]}, "27,000,000 coefficients"),
    ],
)
def test_bad_types_are_refused(games, settings, message):
    with pytest.raises(ValueError, match=message):
        stackelberg_equilibrium(games, **settings)


def test_a_search_that_runs_out_of_time_gives_a_commitment_and_a_bound():
    games = games_of(*np.random.default_rng(0).random((2, 12, 10, 10)))
    with pytest.warns(UserWarning, match="time limit"):
        found = stackelberg_equilibrium(games, priors=[1 / 12] * 12, time_limit=0.1)
    earned = [
        g.defender_matrix[(g.matrix @ found.defender).argmax()] @ found.defender for g in games
    ]
    assert np.mean(earned) - 1e-9 <= found.payoffs[1] < found.upper_bound <= 1


def test_a_choice_that_holds_only_within_the_solvers_tolerance_is_ruled_out():
    programme = Programme()
    x, q = programme.add(1, gains=1.0), programme.add(1, gains=5.0, binary=True)
    programme.require((1, q), (-1, x), at_most=-1e-8)
    point, bound = programme.solve(Clock(60, lambda share: None))
    assert (point.tolist(), bound) == ([1, 0], 1)


def patch_status(monkeypatch, name):
    """Make SciPy's function `name` report numerical difficulties."""
    failure = scipy.optimize.OptimizeResult(x=None, status=4, success=False)
    monkeypatch.setattr(scipy.optimize, name, lambda *_, **__: failure)


THIEF = Game([[0, 4], [1, 0]], defender_matrix=[[0, -2], [-6, 0]])
SPY = Game([[0, 1], [3, 0]], defender_matrix=[[0, -1], [-9, 0]])
# At (1/4, 3/4) both types play their first row: 0.7 · (−1.5) + 0.3 · (−0.75).
OPTIMUM = -1.275


@pytest.mark.parametrize("name", ["milp", "linprog"])
def test_a_failure_of_highs_is_reported_with_a_valid_bound(monkeypatch, name):
    patch_status(monkeypatch, name)
    with pytest.warns(UserWarning, match="without a proof.* at most"):
        result = stackelberg_equilibrium([THIEF, SPY], priors=[0.7, 0.3])
    assert result.payoffs[1] < OPTIMUM <= result.upper_bound + 1e-9


def test_the_bound_of_highs_is_not_trusted_with_huge_payoffs():
    thief = Game([*THIEF.matrix, [-1e10, -1e10]], defender_matrix=[*THIEF.defender_matrix, [0, 0]])
    with pytest.warns(UserWarning, match="without a proof.* at most"):
        result = stackelberg_equilibrium([thief, SPY], priors=[0.7, 0.3])
    assert result.payoffs[1] - 1e-9 <= OPTIMUM <= result.upper_bound


def test_a_call_of_highs_that_ignores_its_time_limit_is_abandoned(monkeypatch):
    release, results = threading.Event(), []
    monkeypatch.setattr(scipy.optimize, "milp", lambda *_, **__: results.append(release.wait(60)))
    with pytest.warns(UserWarning, match="time limit"):
        result = stackelberg_equilibrium([THIEF, SPY], priors=[0.7, 0.3], time_limit=0.2)
    assert not results
    release.set()
    assert result.payoffs[1] < OPTIMUM <= result.upper_bound
