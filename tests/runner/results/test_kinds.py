"""Results of every kind of game: their figures, files and tables."""

import dataclasses
import io
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import Fixed
from codipas.envs import Game, MarkovGame, Normal, Uniform, load_game
from codipas.games import decisions
from codipas.games.noise import Empirical
from codipas.runner import Result, play, simulate
from codipas.runner.results.player import RECORDED
from codipas.runner.results.result_file import game_arrays
from codipas.runner.results.tables import write_summary

DATA = Path(__file__).parents[1] / "data"
A, B = np.array([[5.0, 2, 0], [1, 3, 4]]), np.array([[1.0, 0, 7], [2, 6, -1]])
STAY, LEAVE = [1, 0], [0, 1]
LABELS = {"attacker_actions": ["=1+1", "<b>$x$"], "name": "<i>"}


def ladder(**settings):
    """Row 0 stays in the first state. Row 1 leaves for the second, which pays 3 for ever."""
    payoffs, moves = [[[1, 0], [0, 2]], [[3]]], [[[STAY, STAY], [LEAVE, LEAVE]], [[LEAVE]]]
    settings = {"start": STAY, "episode_length": 3, "states": ["@low", "high"]} | settings
    return MarkovGame(payoffs, moves, settings.pop("discount", 0.5), **settings)


class Row:
    """Plays one action wherever it can."""

    def __init__(self, action):
        self.action = action

    def reset(self, seat):
        self.strategy = np.eye(seat.n_actions)[min(self.action, seat.n_actions - 1)]

    def act(self, observation):
        return self.strategy.argmax()

    def learn(self, action, payoff):
        pass


GAMES = {
    "general-sum": Game(A, defender_matrix=B, **LABELS),
    "one law": Game(A, Uniform(2), defender_matrix=B),
    "two laws": Game(A, (Uniform(2), Normal(A)), defender_matrix=B),
    "the attacker's law": Game(A, (Uniform(2), None), defender_matrix=B),
    "the defender's law": Game(A, (None, Uniform(2)), defender_matrix=B),
    "constant sum, two laws": Game(A, (Uniform(2), Uniform(2)), 0.1),
    "constant sum, one law": Game(A, Uniform(2), 0.1),
    "states": Game.from_states([A, B], [0.2, 0.8], defender_matrices=[B, 2 * A]),
    "constant mean sum": Game.from_states([A, B], defender_matrices=[1 - B, 1 - A]),
    "log": Game([[2, 5]], Empirical([0, 3, 5], [1, 2, 1], [[2, 1]])),
    "other log": Game([[2, 5]], Empirical([1, 3, 5], [1, 1, 1], [[2, 1]])),
    "Markov": ladder(**LABELS),
    "noisy Markov": ladder(noise="normal:1", constant=2),
    "other discount": ladder(discount=0.6),
    "other cut": ladder(episode_length=4),
    "other start": ladder(start=[0.5, 0.5]),
    "Markov with ends": load_game("inspections"),
}


def test_guarantees_are_the_worst_case_of_each_sides_own_payoff():
    result = play(Game(A, constant=10), Fixed([0.5, 0.5]), Fixed([0, 0.5, 0.5]), 5, records=2)
    assert result.attacker.guarantee.tolist() == [[2, 2]]
    assert result.defender.guarantee.tolist() == [[6.5, 6.5]]
    assert result.attacker.state_guarantee is result.state_exploitability is None


@given(arrays(float, (2, 3), elements=st.integers(-9, 9)), st.integers(-3, 3))
def test_the_guarantees_fall_short_of_the_constant_by_the_exploitability(matrix, constant):
    result = simulate(Game(matrix, "uniform:1", constant), "crl1", "rl2", 30, 2, 0, 1, records=3)
    for kind in ("", "average_"):
        own = (getattr(p, f"{kind}guarantee") for p in (result.attacker, result.defender))
        assert_allclose(constant - sum(own), getattr(result, f"{kind}exploitability"), atol=1e-12)


def test_an_older_file_and_its_pickle_have_guarantees_too():
    """The file holds row 1 of [[1, 2, 0], [4, 0.5, 1]] against column 0, with constant 5."""
    result = Result.load(DATA / "result-v1.npz")
    for found in (result, pickle.loads(pickle.dumps(result))):
        assert (found.attacker.guarantee[0, -1], found.defender.guarantee[0, -1]) == (0.5, 1)


def test_a_guarantee_follows_its_result_to_another_game():
    result = play(Game(A), Fixed([0, 1]), "fixed", 1)
    assert result.attacker.guarantee[0, -1] == 1
    assert dataclasses.replace(result, game=Game(B)).attacker.guarantee[0, -1] == -1
    assert result.attacker.guarantee[0, -1] == 1


@pytest.mark.parametrize("runner", [play, simulate])
def test_a_general_sum_result_has_each_sides_own_figures(runner):
    result = runner(GAMES["general-sum"], Fixed([0, 1]), Fixed([1, 0, 0]), 10, records=2)
    for player, figures in ((result.attacker, (1, 40, 1)), (result.defender, (2, 40, 1))):
        names = "mean_payoff", "regret", "guarantee"
        assert tuple(getattr(player, name)[0, -1] for name in names) == figures
    assert result.exploitability[0, -1] == 8


def test_a_markov_result_has_figures_worked_out_by_hand():
    result = play(ladder(constant=4), Row(1), Row(0), 6, records=[1, 3])
    attacker, defender = result.attacker, result.defender
    assert attacker.strategy[0, -1].tolist() == [[0, 1], [1, 0]]
    assert result.visits[0].tolist() == [[0, 0], [1, 0], [1, 2], [2, 4]]
    assert_array_equal(attacker.episode_total[0], [np.nan, np.nan, 2.25, 2.25])
    assert defender.episode_total[0, -1] == 4 * 1.75 - 2.25
    assert (attacker.mean_payoff[0, -1], defender.mean_payoff[0, -1]) == (2, 2)
    # Against column 0, staying and leaving at once are worth 2 and 3.
    assert_allclose(attacker.state_guarantee[0, -1], [3, 6])
    assert_allclose(defender.state_guarantee[0, -1], [8 - 3, 8 - 6])
    assert attacker.regret is None
    staying = play(ladder(start=[0.5, 0.5]), Row(0), Row(1), 1)
    assert_allclose(staying.state_exploitability[0, -1], [5, 0], atol=1e-12)
    assert staying.exploitability[0, -1] == pytest.approx(2.5)
    assert staying.attacker.guarantee[0, -1] == pytest.approx(3)


def test_a_markov_result_solves_nothing_until_it_is_asked(monkeypatch, tmp_path):
    monkeypatch.setattr(decisions, "for_each", lambda *_: pytest.fail("solved"))
    simulate(ladder(), "crl1", "crl1", 10, 2).save(tmp_path / "result.npz")
    assert "runs=2" in repr(Result.load(tmp_path / "result.npz"))


@pytest.mark.parametrize(("states", "records"), [(50, 201), (51, 101), (1000, 11)])
def test_many_states_get_fewer_records(states, records):
    result = simulate(f"campaign,n={states}", "crl1", "crl1", 200, 1)
    assert result.attacker.strategy.shape[1:3] == (records, states)


def test_a_markov_job_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"too much for the .* lower runs or records"):
        simulate("campaign,n=1000", "crl1", "crl1", 10**6, 10**5, records=10**5)


@pytest.mark.parametrize("name", GAMES)
def test_a_saved_result_loads_whole_and_its_game_plays_the_same(name, tmp_path):
    saved = simulate(GAMES[name], "crl1", "rl2", 40, 2, 0, 1, records=3)
    saved.save(tmp_path / "result.npz")
    loaded = Result.load(tmp_path / "result.npz")
    again = simulate(loaded.game, "crl1", "rl2", 40, 2, 0, 1, records=3)
    assert (repr(loaded.game), loaded.game.constant) == (repr(saved.game), saved.game.constant)
    for found in (loaded, again):
        pd.testing.assert_frame_equal(found.to_dataframe(), saved.to_dataframe())
        for field in RECORDED:
            assert_array_equal(getattr(found.defender, field), getattr(saved.defender, field))
    version = json.loads(np.load(tmp_path / "result.npz")["header"].item())["version"]
    assert version == (1 if name == "constant sum, one law" else 2)


def test_games_that_play_differently_have_different_parts():
    def known_by(game):
        header, parts = game_arrays(game)
        return str([header["law"], header["constant"], {k: str(v) for k, v in parts.items()}])

    assert len(set(map(known_by, GAMES.values()))) == len(GAMES)


def test_version_2_files_open_whole():
    """They hold the matches of the two tests by hand above, and one on the game "log"."""
    general, markov, log = (
        Result.load(DATA / f"result-v2-{kind}.npz") for kind in ("general-sum", "markov", "log")
    )
    assert_array_equal(general.game.defender_matrix, B)
    assert general.game.noise == (Uniform(0), None)
    assert (general.defender.mean_payoff[0, -1], general.defender.regret[0, -1]) == (2, 40)
    assert markov.game.transitions.toarray().tolist() == [STAY, STAY, LEAVE, LEAVE, LEAVE]
    assert (markov.game.states, markov.game.discount) == (("@low", "high"), 0.5)
    assert (markov.visits[0, -1].tolist(), markov.attacker.episode_total[0, -1]) == ([2, 4], 2.25)
    assert markov.attacker.guarantee[0, -1] == pytest.approx(3)
    assert log.game.noise == GAMES["log"].noise


@pytest.mark.parametrize(
    ("member", "content"),
    [
        ("game.next_states", [0, 0, 1, 1, 10**9]),
        ("game.transition_starts", [0, 10**9, 2, 3, 4, 5]),
        ("game.action_counts", [[10**9, 1], [10**9, 1]]),
        ("game.discount", 1.5),
        ("visits", [[[1.0]]]),
    ],
)
def test_a_markov_file_that_does_not_add_up_is_refused(tmp_path, member, content):
    np.savez(tmp_path / "wrong.npz", **{**np.load(DATA / "result-v2-markov.npz"), member: content})
    with pytest.raises(ValueError, match=r"cannot read .*wrong\.npz"):
        Result.load(tmp_path / "wrong.npz")


@pytest.mark.parametrize("name", ["general-sum", "Markov"])
def test_the_dataframe_is_the_csv_with_labels_as_they_were(name, tmp_path):
    result = play(GAMES[name], "crl1", "rl2", 9, 0, run=4, records=3)
    text, binary = io.StringIO(), io.BytesIO()
    for destination in (text, binary, tmp_path / "result.csv"):
        result.to_csv(destination)
    assert text.getvalue().encode() == binary.getvalue() == (tmp_path / "result.csv").read_bytes()
    frame, read = result.to_dataframe(), pd.read_csv(tmp_path / "result.csv", dtype={"label": str})
    assert {"=1+1"} == set(frame["label"].dropna()) - set(read["label"])
    assert "'@low" in set(read.get("state", ["'@low"]))
    texts = frame.columns.intersection(["label", "state"])
    pd.testing.assert_frame_equal(
        frame.drop(columns=texts).astype({"action": float}), read.drop(columns=texts)
    )
    own = frame.query("player == 'defender' and quantity == 'guarantee'")
    assert own[["run", "round"]].values.tolist() == [[4, 0], [4, 4], [4, 9]]
    assert_array_equal(own["value"], result.defender.guarantee[0])


def test_a_markov_table_has_only_the_actions_that_a_state_has():
    frame = play(ladder(), Row(1), Row(0), 1).to_dataframe()
    own = frame.query("round == 1 and player == 'attacker' and quantity == 'strategy'")
    expected = [["@low", 0, 0], ["@low", 1, 1], ["high", 0, 1]]
    assert own[["state", "action", "value"]].values.tolist() == expected


def test_a_dataframe_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        play("intrusion", "fixed", "fixed", 1).to_dataframe()


def test_the_summary_has_a_row_for_each_quantity_whatever_the_runs():
    result, file = simulate(GAMES["general-sum"], "crl1", "rl2", 50, 5, 0, 1), io.StringIO()
    write_summary(result, file)
    table = pd.read_csv(io.StringIO(file.getvalue()))
    assert len(table) == (4 * 2 + 3) + (3 * 3 + 3) + 2
    [row] = table.query("quantity == 'exploitability'").itertuples()
    gaps = sorted(result.exploitability[:, -1])
    assert (row.lower_quartile, row.median, row.upper_quartile) == pytest.approx(gaps[1:4])
    assert row.mean == pytest.approx(sum(gaps) / 5)


@pytest.mark.parametrize(("name", "tables"), [("general-sum", 3), ("Markov", 4)])
def test_a_notebook_shows_tables_in_which_labels_stay_text(name, tables):
    page = play(GAMES[name], Row(1), Row(0), 3)._repr_html_()
    assert page.count("<table>") == tables
    assert "&lt;b&gt;<span>$</span>x<span>$</span></t" in page
    assert "<b>" not in page
    assert "<i>" not in page
    assert "<td>1.000</td><td>1.000</td></tr>" in page


def test_a_notebook_does_not_call_frequencies_a_strategy():
    class Blind(Row):
        def reset(self, seat):
            pass

        def act(self, observation):
            return self.action

    result = play("intrusion", Blind(1), "crl1", 3)
    attacker, defender = result._repr_html_().split("<table>")[2:]
    assert ["frequency" in table for table in (attacker, defender)] == [True, False]
    assert ["<th>last</th>" in table for table in (attacker, defender)] == [False, True]
