from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from codipas.agents import Fixed
from codipas.runner import tournament
from codipas.runner.tournaments.scores import bounds, least_of_rows, mean_of_rows, standings

# A share near 0.95 of this many trials has a standard error of 0.005.
TRIALS = 2000


def coverage(low, high, truth):
    return np.mean((np.array(low) <= truth) & (truth <= np.array(high)))


def test_a_symmetric_sample_gets_students_interval():
    sample = np.array([1.0, 2, 4, 6, 7])
    assert_allclose(bounds(sample), stats.ttest_1samp(sample, 0).confidence_interval(0.95))


def test_a_skewed_sample_is_stretched_toward_its_tail():
    # Mean 1, deviation 2, skew (3·(−1)³ + 3³)/4/2³ = 0.75; tables give t = 3.182446.
    t = 3.182446
    expected = 1 - t, 1 + t + 0.75 * (2 * t**2 + 1) / 12
    assert_allclose(bounds(np.array([0.0, 0, 0, 4])), expected, atol=1e-5)
    assert_allclose(bounds(np.array([0.0, 0, 0, -4])), np.negative(expected[::-1]), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_payoffs_does_not_matter(unit):
    sample = np.array([0.0, 1, 1, 7])
    assert_allclose(bounds(sample * unit), np.multiply(bounds(sample), unit))


def test_runs_that_all_agree_give_a_point():
    assert_array_equal(bounds(np.full(7, 0.1)), np.full(7, 0.1).mean())


@pytest.mark.parametrize(
    ("law", "runs"),
    [
        (stats.norm(), 2),
        (stats.norm(), 10),
        (stats.uniform(), 30),
        (stats.expon(), 30),
        (stats.bernoulli(0.1), 100),
        (stats.lognorm(1), 100),
    ],
)
def test_intervals_cover_the_true_mean_95_times_in_100(law, runs):
    samples = law.rvs((4 * TRIALS, runs), np.random.default_rng(0)).astype(float)
    assert 0.935 < coverage(*bounds(samples), law.mean()) < 0.975


@pytest.mark.parametrize("shared", [0, 0.7, 1])
@pytest.mark.parametrize("means", [[0] * 12, [0] + [0.1] * 11, [0] + [5] * 11])
def test_scores_are_covered_when_opponents_are_close_and_share_streams(means, shared):
    rng = np.random.default_rng(0)
    own, common = rng.normal(size=(TRIALS, 12, 30)), rng.normal(size=(TRIALS, 1, 30))
    samples = np.array(means)[:, None] + shared * common + (1 - shared) * own
    _, low, high = zip(*map(least_of_rows, samples), strict=True)
    assert coverage(low, high, 0) > 0.935
    _, low, high = zip(*map(mean_of_rows, samples), strict=True)
    assert 0.935 < coverage(low, high, np.mean(means)) < 0.975


def test_a_tournaments_intervals_cover_the_exact_payoffs_of_fixed_strategies():
    # (0.4, 0.6) earns the value against anyone. (0.9, 0.1) earns 4.6 and 2.1 against the two
    # columns, which is 2.5 q − 0.5 above the value if the first column has chance q.
    attackers, chances = [Fixed([0.4, 0.6]), Fixed([0.9, 0.1])], np.array([0.3, 0.32, 0.7])
    defenders, truth = (
        [Fixed([q, 1 - q]) for q in chances],
        np.array([0 * chances, 2.5 * chances - 0.5]),
    )
    hits = []
    for seed in range(200):
        result = tournament("intrusion", attackers, defenders, 20, 32, seed, threads=1)
        hits.append([coverage(result.relative_payoff.low, result.relative_payoff.high, truth)])
        for by, scores in (("worst_case", truth.min(axis=1)), ("mean", truth.mean(axis=1))):
            ranking = sorted(result.ranking("attacker", by=by), key=lambda standing: standing.name)
            hits[-1].append(coverage([s.low for s in ranking], [s.high for s in ranking], scores))
    pairs, worst_case, mean = np.mean(hits, axis=0)
    assert 0.91 < pairs < 0.99
    assert 0.91 < mean < 0.99
    assert worst_case > 0.91


@pytest.mark.slow
@pytest.mark.parametrize(("runs", "least"), [(100, 0.90), (30, 0.85), (10, 0.75)])
def test_learners_intervals_cover_the_means_of_many_runs(runs, least):
    field = ["crl1", "rl2", "rl3", "exp3ix", "tsallis_inf"]
    result = tournament("intrusion", field, field, 2000, 8000, seed=0)
    drawn, shares = np.random.default_rng(0).integers(8000, size=(TRIALS, runs)), []
    for means in (result.relative_payoff, result.exploitability, result.attacker_regret):
        shares += [coverage(*bounds(x[drawn]), x.mean()) for x in means.samples.reshape(25, -1)]
    print(f"{runs} runs: mean coverage {np.mean(shares):.3f}, least {min(shares):.3f}")
    assert 0.93 < np.mean(shares) < 0.965
    assert min(shares) > least


def test_a_chain_of_overlaps_does_not_tie_its_ends():
    # Each interval is its centre ± 1.27.
    gains = np.array([2.0, 0, 4, -9])[:, None, None] + [-0.1, 0.1]
    found = standings(["b", "c", "a", "d"], ["only"], gains, "mean", rounding=0)
    assert [(s.name, s.rank, s.tied_with) for s in found] == [
        ("a", (1, 2), ("b",)),
        ("b", (1, 3), ("a", "c")),
        ("c", (2, 3), ("b",)),
        ("d", (4, 4), ()),
    ]


@pytest.mark.parametrize("by", ["worst_case", "mean"])
def test_equal_entrants_are_seldom_told_apart(by):
    gains = np.random.default_rng(0).normal(size=(500, 2, 6, 30))
    apart = [not standings("ab", "uvwxyz", trial, by, 0)[0].tied_with for trial in gains]
    assert np.mean(apart) < 0.05


@given(
    arrays(float, st.tuples(*[st.integers(1, 5)] * 3), elements=st.floats(-9, 9)),
    st.sampled_from(["worst_case", "mean"]),
)
def test_ranks_and_ties_say_just_what_the_intervals_do(gains, by):
    found = standings("abcde"[: len(gains)], "vwxyz"[: gains.shape[1]], gains, by, rounding=0)
    for place, standing in enumerate(found, 1):
        assert standing.low <= standing.score <= standing.high
        assert standing.rank[0] <= place <= standing.rank[1]
        assert standing.rank[1] - standing.rank[0] == len(standing.tied_with)
    for above, below in combinations(found, 2):
        overlap = above.low <= below.high
        assert (below.name in above.tied_with) == (above.name in below.tied_with) == overlap
