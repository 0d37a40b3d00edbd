"""The cautious mixes. With -s, the slow test prints how often their guarantees hold."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta, binom

from codipas.analysis import estimate_from_log
from codipas.analysis.estimation.statistics import Sample, loss_moments

LOGS = int(os.environ.get("LOGS_PER_SETTING", "100"))


def from_totals(wins, rounds, seed=0, **settings):
    rows, columns = np.indices(np.shape(wins)).reshape(2, -1)
    rounds = np.broadcast_to(rounds, np.shape(wins)).ravel()
    log = {"attacker": rows, "defender": columns, "wins": np.ravel(wins), "n": rounds}
    return estimate_from_log(log, wins="wins", count="n", both_sides=False, seed=seed, **settings)


@given(st.integers(0, 50), st.integers(1, 50))
def test_a_cell_of_wins_and_losses_has_the_moments_of_a_beta(won, lost):
    sample = Sample.of((1, 1), (0, 1), np.zeros(won + lost, int), np.repeat([1.0, 0], [won, lost]))
    mean, variance, skew = beta.stats(won + 1, lost, moments="mvs")
    found = np.ravel(loss_moments(sample, side=1))
    assert found == pytest.approx([mean, variance, skew * variance**1.5])


def test_one_cells_guarantees_are_the_one_sided_bounds_of_clopper_and_pearson():
    found = from_totals([[30]], 100)
    exact = beta.ppf(0.05, 30, 71), beta.ppf(0.95, 31, 70)
    assert (found.attacker_guarantee, found.defender_guarantee) == pytest.approx(exact, abs=0.006)


def test_the_best_of_many_equal_defences_is_judged_as_the_luckiest():
    found = from_totals([[40] + [50] * 29], 100)
    assert found.cautious_defender[0] == 1
    assert found.defender_guarantee == pytest.approx(beta.ppf(0.95 ** (1 / 30), 41, 60), abs=0.006)


def test_the_mix_solves_the_cells_85_percent_quantiles():
    wins, rounds = np.array([[16, 30], [20, 140]]), np.array([[20, 100], [100, 200]])
    (a, b), (c, d) = beta.ppf(0.85, wins + 1, rounds - wins)
    first = (d - b) / (a - b - c + d)
    assert from_totals(wins, rounds).cautious_defender[0] == pytest.approx(first, abs=0.002)


def test_an_untried_defence_costs_only_the_attackers_guarantee():
    found = from_totals([[0, 60, 55], [0, 70, 55]], [0, 100, 100])
    assert (found.defender[0], found.value_interval[0]) == (0, 0)
    assert found.cautious_defender.tolist() == [0, 0, 1]
    assert found.defender_guarantee == pytest.approx(beta.ppf(0.95**0.5, 56, 45), abs=0.01)
    assert found.attacker_guarantee == 0


def test_an_untried_attack_leaves_the_mix_that_suits_the_others():
    found = from_totals([[0, 0], [80, 20], [20, 80]], [[0], [100], [100]])
    assert found.cautious_defender == pytest.approx([0.5, 0.5])
    assert found.defender_guarantee == 1


def test_a_lucky_round_gets_no_weight():
    found = from_totals([[0, 30]], [1, 100])
    assert (found.defender.tolist(), found.cautious_defender.tolist()) == ([1, 0], [0, 1])


def test_the_cautious_mix_is_the_best_guess_where_that_is_safer():
    # The cells' quantiles would put three quarters on the defence that has a cell of six rounds.
    found = from_totals([[54, 2], [24, 56]], [[90, 6], [120, 80]])
    assert found.cautious_defender == pytest.approx([11 / 23, 12 / 23])
    assert found.defender_guarantee < found.value_interval[1]


def test_the_attackers_advice_mirrors_the_defenders():
    wins, rounds = np.array([[8, 3, 1], [2, 14, 0]]), np.array([[10, 9, 2], [30, 20, 0]])
    found, turned = from_totals(wins, rounds), from_totals((rounds - wins).T, rounds.T)
    assert found.cautious_attacker == pytest.approx(turned.cautious_defender)
    assert found.defender_guarantee == pytest.approx(1 - turned.attacker_guarantee, abs=0.02)


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.floats(-2, 5)), min_size=1),
    st.booleans(),
)
def test_any_log_gets_mixes_and_guarantees_on_either_side_of_its_value(rows, is_symmetric):
    log = dict(zip(("attacker", "defender", "payoff"), zip(*rows, strict=True), strict=True))
    found = estimate_from_log(
        log, payoff_range=(-2, 5), symmetric=is_symmetric, both_sides=False, seed=0
    )
    for mix in (found.cautious_attacker, found.cautious_defender):
        assert (mix.min() >= 0, mix.sum()) == (True, pytest.approx(1))
    assert -2 <= found.attacker_guarantee <= found.value + 1e-9
    assert found.value - 1e-9 <= found.defender_guarantee <= 5


def symmetric(size, rng):
    upper = np.triu(rng.uniform(-0.4, 0.4, (size, size)), 1)
    return 0.5 + upper - upper.T


def spread_thin(rng):
    """Well-known attacks force a mix of many defences, and one noisy attack decides which."""
    means = np.vstack([np.full(29, 0.5), 0.375 + 0.6 * np.eye(29)])
    return means, np.where(np.arange(30)[:, None], 5000, 200)


def gaps(shape, rounds, rng):
    return rng.poisson(rounds, shape) * (rng.random(shape) < 0.75)


# Each gives a game's means and each cell's rounds.
SETTINGS = {
    "4×4, gaps": lambda rng: (rng.random((4, 4)), gaps((4, 4), 20, rng)),
    "30×30, gaps": lambda rng: (rng.random((30, 30)), gaps((30, 30), 20, rng)),
    "10×10": lambda rng: (rng.random((10, 10)), 200),
    "2×2": lambda rng: (rng.random((2, 2)), 2000),
    "1×3, tied": lambda rng: (np.full((1, 3), 0.5), 2000),
    "1×30, tied": lambda rng: (np.full((1, 30), 0.5), 200),
    "2×30, tied, rare wins, gaps": lambda rng: (np.full((2, 30), 0.2), gaps((2, 30), 20, rng)),
    "30×30, tied": lambda rng: (np.full((30, 30), 0.5), 200),
    "30×29, one noisy attack": spread_thin,
    "3×3, symmetric": lambda rng: (symmetric(3, rng), 200),
    "30×30, symmetric, gaps": lambda rng: (symmetric(30, rng), gaps((30, 30), 20, rng)),
}


def check_coverage(setting, trials):
    """Each trial has a game's true means, and the estimate from one of its logs."""
    slack = []
    for means, found in trials:
        conceded, earned = means @ found.cautious_defender, found.cautious_attacker @ means
        slack.append(
            (found.defender_guarantee - conceded.max(), earned.min() - found.attacker_guarantee)
        )
    defender, attacker = np.mean(np.array(slack) >= -1e-9, axis=0)
    print(f"| {setting} | {defender:.1%} | {attacker:.1%} | {np.median(slack, 0)[0]:.3f} |")
    # A true coverage of 95% falls below this in one of the 24 figures once in twenty times.
    assert min(defender, attacker) >= binom.ppf(0.05 / 24, LOGS, 0.95) / LOGS


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_each_guarantee_holds_95_times_in_100(setting):
    rng = np.random.default_rng(list(setting.encode()))

    def trial(seed):
        means, rounds = SETTINGS[setting](rng)
        wins = rng.binomial(rounds, means)
        return means, from_totals(wins, rounds, seed, symmetric="symmetric" in setting)

    check_coverage(setting, map(trial, range(LOGS)))


@pytest.mark.slow
def test_they_hold_for_skewed_real_payoffs_too():
    rng, means = np.random.default_rng(0), np.full((1, 10), 0.1)
    log = {"attacker": np.zeros(1000, int), "defender": np.arange(1000) % 10}

    def trial(seed):
        drawn = log | {"payoff": rng.beta(0.2, 1.8, 1000)}
        return means, estimate_from_log(drawn, payoff_range=(0, 1), seed=seed)

    check_coverage("1×10, tied, skewed real payoffs", map(trial, range(LOGS)))
