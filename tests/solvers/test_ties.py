"""Computed payoffs against an oracle that works in exact fractions, and shares no code."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.analysis import nash_equilibria, saddle_point, stackelberg_equilibrium
from codipas.envs import Game
from codipas.games.scales import with_ties
from codipas.solvers.commitment import firm_commitment
from codipas.solvers.dominance import dominated, preferences


def corners(payoffs):
    """For two actions against `payoffs` [action, reply]: each chance of the first action at which
    the best replies change, and the two pure ones, with the set of best replies there."""
    chances = {Fraction(0), Fraction(1)}
    for j, k in combinations(range(payoffs.shape[1]), 2):
        first, second = (payoffs[:, j] - payoffs[:, k]).tolist()
        if first * second < 0:
            chances.add(Fraction(second, second - first))
    for x in sorted(chances):
        earned = x * payoffs[0] + (1 - x) * payoffs[1]
        yield x, [j for j, u in enumerate(earned) if u == max(earned)]


def exact_equilibria(a, b):
    """The extreme equilibria of a game with two rows, as sorted lists of both sides' chances."""
    found, lead = set(), (a[0] - a[1]).tolist()
    for x, replies in corners(b):
        if 0 < x < 1 and len({tuple(b[:, j]) for j in replies}) == 1:
            continue
        pure = [j for j in replies if lead[j] == 0 or (x == 1 if lead[j] > 0 else x == 0)]
        mixes = [{j: 1} for j in pure] + [
            {j: Fraction(lead[k], lead[k] - lead[j]), k: Fraction(lead[j], lead[j] - lead[k])}
            for j, k in combinations(replies, 2)
            if lead[j] * lead[k] < 0
        ]
        found |= {(x, 1 - x, *(g.get(j, 0) for j in range(a.shape[1]))) for g in mixes}
    return sorted([float(chance) for chance in both] for both in found)


def computed(whole, seed, scale, shift):
    """whole / 10 × scale + shift, with each cell's tenths reached by a subtraction of its own."""
    detour = np.random.default_rng(seed).integers(0, 300, whole.shape)
    return ((whole + detour) * 0.1 - detour / 10) * scale + shift * scale


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    a, b = rng.integers(-3, 4, (2, 2, draw(st.integers(2, 4))))
    # A table of nothing but zeros has no payoff that tells the size of its rounding.
    a[0, 0], b[0, 0] = a[0, 0] or 1, b[0, 0] or 1
    return a, b


units = st.tuples(
    st.integers(0, 99),
    st.sampled_from([1, 1 / 3, np.pi, 1e-9, 7e6]),
    st.sampled_from([0, -0.1, np.e, 1e3, -1e6]),
)


@settings(max_examples=150)
@given(tables(), units, units)
def test_computed_payoffs_have_the_answers_of_the_exact_ones(pair, first, second):
    (a, b), (_, scale, shift) = pair, first
    game = Game(computed(a, *first), defender_matrix=computed(b, *second))
    found = [[*one.attacker, *one.defender] for one in nash_equilibria(game)]
    assert sorted(found) == exact_equilibria(a, b)
    best = max(x * a[0, j] + (1 - x) * a[1, j] for x, replies in corners(b) for j in replies)
    earned = stackelberg_equilibrium(game, "attacker").value
    assert earned / scale - shift == pytest.approx(best / 10, abs=1e-8)
    assert dominated(preferences(game)[1].T) == dominated(b.T)


def test_a_sum_that_rounding_spoils_keeps_all_three_equilibria():
    game = Game([[2, 0], [1, 1]], defender_matrix=[[0.3, 0.1 + 0.2], [0.2, 0.4]])
    found = sorted([*one.attacker, *one.defender] for one in nash_equilibria(game))
    assert found == [[0, 1, 0, 1], [1, 0, 0.5, 0.5], [1, 0, 1, 0]]


@pytest.mark.parametrize("columns", [2, 402])
def test_a_follower_whose_payoffs_differ_by_rounding_is_indifferent(columns):
    a, b = np.zeros((2, 1, columns))
    a[0, 1], b[0, :2] = 5, (0.8 - 0.6, 0.7 - 0.5)
    assert stackelberg_equilibrium(Game(a, defender_matrix=b), "attacker").value == 5


@pytest.mark.parametrize(
    "meant",
    [
        [1e15, 1e15 + 1],
        [1e12 + 0.1, 1e12 + 0.2],
        [0, 1e-17, 1],
        [1, 1.0000000000001],
        [1 / 3, 2 / 3, -1e15],
        [1e-7 / 3, 2e-7 / 3, -1e3],
        1e9 + np.random.default_rng(0).random(10_000),
    ],
)
def test_differences_that_were_meant_stay(meant):
    assert with_ties(np.array(meant)).tolist() == list(meant)


def test_a_value_that_is_only_rounding_is_0():
    assert saddle_point(Game([[0.1 + 0.2, -0.1], [-0.3, 0.1]])).value == 0
    assert saddle_point(Game([[1e-20]])).value == 1e-20


@settings(max_examples=150)
@given(tables(), st.sampled_from([1, 1e-6, 1e6]), st.booleans())
def test_a_firm_commitment_earns_its_promise_at_any_tie_and_about_the_most_that_can(
    pair, unit, has_disaster
):
    own, other = pair
    if has_disaster:
        own[1, -1] = -1000
    game = Game(other.T * unit, defender_matrix=own.T * unit)
    firm = firm_commitment(game, stackelberg_equilibrium(game))

    def at_worst(x):
        tempting, earned = (x * table[0] + (1 - x) * table[1] for table in (other, own))
        return min(u for u, t in zip(earned, tempting, strict=True) if t == max(tempting))

    printed = [Fraction(f"{chance:.6f}") for chance in firm.defender]
    assert sum(printed) == 1
    assert firm.payoffs[1] / unit == pytest.approx(at_worst(printed[0]), abs=1e-9)
    # The most is earned just beside a chance at which two replies pay one of the sides alike.
    pairs = [
        table[:, pair] for table in (own, other) for pair in combinations(range(own.shape[1]), 2)
    ]
    near = {x + Fraction(e, 10**9) for two in pairs for x, _ in corners(two) for e in (-1, 0, 1)}
    assert at_worst(printed[0]) >= max(at_worst(x) for x in near if 0 <= x <= 1) - 0.05


def test_a_tiny_chance_that_deters_is_rounded_up():
    # The second attack pays more, unless the second defence is ever played.
    game = Game([[1, 1], [2, -1e10]], defender_matrix=[[0, -1], [-5, -5]])
    firm = firm_commitment(game, stackelberg_equilibrium(game))
    assert (firm.defender.tolist(), firm.payoffs[1]) == ([0.999, 0.001], pytest.approx(-0.001))
