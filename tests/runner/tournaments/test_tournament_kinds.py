"""Tournaments on general-sum and Markov games, and what all kinds share in a notebook."""

import dataclasses
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, Fixed
from codipas.agents.adapters.per_state import PerState
from codipas.analysis import saddle_point
from codipas.envs import Game, MarkovGame, load_game
from codipas.games.cells import noisy_law
from codipas.runner import simulate, tournament
from codipas.runner.jobs import checkpoint

DATA = Path(__file__).parents[1] / "data"
PURE = {"first": Fixed([1, 0]), "second": Fixed([0, 1])}
# Each round the state changes, and the second pays 10 more. Row 0 and column 0 are optimal.
SWAP = [[[[0, 1]] * 2] * 2, [[[1, 0]] * 2] * 2]
PAYOFFS = np.array([[1, 2], [0, 3]]) + np.array([0, 10])[:, None, None]
SEESAW = MarkovGame(PAYOFFS, SWAP, 0.5, constant=4, start=[1, 0], episode_length=2)


def scores(result, role, by="worst_case"):
    return [(standing.name, round(standing.score, 9)) for standing in result.ranking(role, by=by)]


def as_json(result):
    result.to_json(file := io.StringIO())
    return json.loads(file.getvalue())


def test_each_role_of_a_general_sum_game_is_ranked_by_its_own_payoff():
    """The worker gets [[0, 4], [3, 3]], and the employer [[-1, -4], [1, 2]]."""
    result = tournament("inspection", PURE, PURE, 10, 2, 0, 1)
    assert scores(result, "attacker") == [("second", 3), ("first", 0)]
    assert scores(result, "defender") == [("first", -1), ("second", -4)]
    assert scores(result, "defender", "mean") == [("first", 0), ("second", -1)]
    assert result.defender_regret.mean.tolist() == [[0, 30], [10, 0]]
    assert result.value is result.baseline is result.relative_payoff is None
    assert as_json(result) == json.loads((DATA / "tournament-v2-general-sum.json").read_text())


def test_a_defender_with_noise_of_its_own_is_ranked_by_what_it_received():
    game = Game([[5, 2], [1, 3]], (None, "normal:1"), 10)
    result = tournament(game, [PURE["first"]], [PURE["second"]], 10, 5, 0, 1)
    received = simulate(game, *PURE.values(), 10, 5, 0).defender.mean_payoff[:, -1]
    assert np.ptp(received) > 0
    assert result.ranking("defender")[0].score == pytest.approx(received.mean() - 7.4)


def test_a_markov_match_is_measured_against_optimal_play_that_is_cut_too():
    result = tournament(SEESAW, PURE, PURE, 7, 2, 0, 1)
    assert (result.value, result.baseline) == pytest.approx((6.5 / 0.75, 6.5))
    assert_allclose(result.relative_payoff.mean, [[0, 1.5], [-1.5, 3]], atol=1e-9)
    assert_allclose(result.defender_payoff.mean, [[-0.5, -2], [1, -3.5]])
    assert scores(result, "attacker") == [("first", 0), ("second", -1.5)]
    assert scores(result, "defender") == [("first", 0), ("second", -3)]
    assert result.attacker_regret is result.defender_regret is None
    found, kept = as_json(result), json.loads((DATA / "tournament-v2-markov.json").read_text())
    assert (found.keys(), found["matches"][0].keys()) == (kept.keys(), kept["matches"][0].keys())


def ending_game(stays=0.7, constant=4):
    """SEESAW's payoffs. The actions decide the next state, and play goes on with chance `stays`."""
    first = np.array([[[0.1, 0.9], [1, 0.5]], [[0, 0.3], [0.6, 0.2]]])
    transitions = stays * np.stack([first, 1 - first], axis=-1)
    return MarkovGame(PAYOFFS, transitions, 0.9, constant=constant, may_end=True, episode_length=6)


def test_a_defender_that_is_never_paid_totals_nothing_however_long_the_episodes():
    game = MarkovGame([[[1]]], [[[[0.5]]]], 1, constant=1, may_end=True)
    result = tournament(game, ["fixed"], ["fixed"], 50, 8, 0, 1)
    assert np.ptp(result.attacker_payoff.samples) > 0.1
    assert_array_equal(result.defender_payoff.samples, 0)
    [standing] = result.ranking("defender")
    assert (standing.score, standing.low, standing.high) == pytest.approx((0, 0, 0), abs=1e-12)
    assert as_json(result)["matches"][0]["defender_payoff"] == {"mean": 0, "low": 0, "high": 0}


def test_a_defender_is_ranked_by_its_own_totals_where_play_can_terminate():
    """The defender gets 3 or 1 a round, and the attacker 1 or 3. An episode averages 1.5 rounds."""
    game = MarkovGame([[[1, 3]]], [[[[0.5], [0.5]]]], 1, constant=4, may_end=True, episode_length=2)
    result = tournament(game, ["fixed"], PURE, 50, 8, 0, 1)
    lengths = result.attacker_payoff.samples[0, 0]
    assert_allclose(result.defender_payoff.samples[0], [3 * lengths, lengths])
    expected = {"first": 3 * lengths.mean() - 4.5, "second": lengths.mean() - 4.5}
    assert dict(scores(result, "defender")) == pytest.approx(expected)


@settings(max_examples=10)
@given(st.floats(0.05, 0.95), st.sampled_from([-3, 0.5, 40]), st.integers(0, 99))
def test_a_result_stored_without_the_defenders_totals_recovers_them(stays, constant, seed):
    result = tournament(ending_game(stays, constant), PURE, ["crl1"], 60, 3, seed, 1)
    samples = {name: own for name, own in result._samples.items() if name != "defender_payoff"}
    stored = object.__new__(type(result))
    stored.__setstate__(vars(result) | {"_samples": samples})
    assert_allclose(stored.defender_payoff.samples, result.defender_payoff.samples, atol=1e-9)


def test_a_checkpoint_without_the_defenders_totals_keeps_its_matches(tmp_path):
    """Version 0.2 wrote it, for the first two of these three matches."""
    path, seen = shutil.copy(DATA / "tournament-checkpoint-ending.npz", tmp_path), []
    job = ending_game(), ["crl1"], ["crl1", "rl2", "crl2"], 200, 4, 5, 1
    for _ in range(2):
        resumed = tournament(*job, checkpoint=path, progress=seen.append)
        for j, defender in enumerate(job[2]):
            alone = simulate(job[0], "crl1", defender, 200, 4, 5).defender.episode_total[:, -1]
            assert_allclose(resumed.defender_payoff.samples[0, j], alone, rtol=1e-6)
    assert seen[0] == pytest.approx(2 / 3)


class WithCosts(MarkovGame):
    """A Markov game whose defender has payoffs of its own, by the column that it plays."""

    def _build_cells(self):
        cells, own = super()._build_cells(), noisy_law(np.tile([-2.0, -6.0], 4), None)
        return dataclasses.replace(cells, laws=(cells.laws[0], own), constant=None)


def test_a_general_sum_markov_game_ranks_each_role_by_its_own_total():
    game = WithCosts(PAYOFFS, SWAP, 0.5, start=[1, 0], episode_length=2)
    object.__setattr__(game, "constant", None)
    result = tournament(game, PURE, PURE, 7, 2, 0, 1)
    assert scores(result, "attacker") == [("first", 1 + 11 / 2), ("second", 10 / 2)]
    assert scores(result, "defender") == [("first", -2 * 1.5), ("second", -6 * 1.5)]
    assert as_json(result)["matches"][1]["defender_payoff"]["mean"] == -9
    assert "by their own total per episode [" in result._repr_html_()


class Optimal:
    def __init__(self, strategies):
        self.sums = [np.cumsum(strategy) for strategy in strategies]

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)

    def act(self, state):
        return int(np.searchsorted(self.sums[state][:-1], self.rng.random()))

    def learn(self, action, payoff, next_state):
        pass


@pytest.mark.parametrize("name", ["big_match,discount=0.8", "inspections"])
def test_optimal_play_scores_nothing_within_its_noise(name):
    game, saddle = load_game(name), saddle_point(name)
    players = [Optimal(saddle.attacker)], [Optimal(saddle.defender)]
    result = tournament(game, *players, 3000, 10, 0, 1)
    samples = result.relative_payoff.samples.ravel()
    assert abs(samples.mean()) < 4 * samples.std(ddof=1) / 10**0.5


def test_a_match_too_short_for_an_episode_is_refused():
    with pytest.raises(ValueError, match="may last 2 rounds; raise rounds from 1"):
        tournament(SEESAW, PURE, PURE, 1)


@pytest.mark.parametrize("game", ["stag_hunt", SEESAW], ids=["general-sum", "Markov"])
def test_it_resumes_bit_for_bit_and_refuses_another_game(game, tmp_path, monkeypatch):
    def interrupt(done):
        if done > 0.6:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", 1e9)
    job, path, seen = (["crl1", "rl2"], ["crl1", "rl2"], 20_000, 3, 0, 1), tmp_path / "job.npz", []
    with pytest.raises(KeyboardInterrupt):
        tournament(game, *job, checkpoint=path, progress=interrupt)
    resumed = tournament(game, *job, checkpoint=path, progress=seen.append)
    assert seen[0] >= 0.5
    assert as_json(resumed) == as_json(tournament(game, *job))
    with pytest.raises(ValueError, match="belongs to another job"):
        tournament("prisoners_dilemma", *job, checkpoint=path)


def test_learners_that_differ_only_in_their_value_rate_both_enter():
    field = {str(rate): PerState(CRL1(), value_rate=rate) for rate in (0.01, 0.5)}
    result = tournament("campaign,n=3", field, ["crl1"], 200, 2, 0, 1)
    alone = simulate("campaign,n=3", field["0.5"], "crl1", 200, 2, 0)
    assert_array_equal(result.attacker_payoff.samples[1, 0], alone.attacker.episode_total[:, -1])
    assert not np.array_equal(*result.attacker_payoff.samples)


def test_opponents_that_play_identically_count_once_in_the_mean():
    once = tournament("intrusion", ["crl1", "rl3"], ["rl2", "crl1"], 300, 4, 0, 1)
    twice = tournament("intrusion", ["crl1", "rl3"], ["rl2", "crl1", "crl0"], 300, 4, 0, 1)
    assert twice.ranking("attacker", by="mean") == once.ranking("attacker", by="mean")
    assert len(twice.ranking("defender", by="mean")) == 3


def test_opponents_that_only_pay_alike_both_count():
    game, thirds = Game([[1, 1, 4], [0, 9, 0]]), {str(j): Fixed(np.eye(3)[j]) for j in range(3)}
    result = tournament(game, [PURE["first"]], thirds, 5, 2, 0, 1)
    assert result.ranking("attacker", by="mean")[0].score == pytest.approx(2 - 1)


@pytest.mark.parametrize("game", ["intrusion", "inspection", SEESAW], ids=str)
def test_the_dataframe_is_the_csv_and_a_notebook_shows_the_rankings(game):
    result = tournament(game, {"<b>": "crl1", "=x": "rl2"}, ["rl2"], 10, 3, 0, 1)
    result.to_csv(file := io.StringIO())
    frame, read = result.to_dataframe(), pd.read_csv(io.StringIO(file.getvalue()))
    assert set(frame["attacker"]) ^ set(read["attacker"]) == {"=x", "'=x"}
    pd.testing.assert_frame_equal(frame.iloc[:, 1:-1], read.iloc[:, 1:-1])
    for quantity, rows in frame.groupby("quantity"):
        assert_array_equal(rows["mean"], getattr(result, quantity).mean.ravel())
    page = result._repr_html_()
    assert (page.count("<table>"), page.count("&lt;b&gt;"), page.count("<b>")) == (2, 1, 0)
