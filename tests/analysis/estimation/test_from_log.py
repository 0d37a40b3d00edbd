import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta

from codipas import load_game, simulate
from codipas.agents import Fixed
from codipas.analysis import estimate_from_log
from codipas.analysis.estimation.statistics import STRETCHES, Sample, condensed, guarantees
from codipas.envs import save_game
from codipas.runner import Result

pytestmark = pytest.mark.filterwarnings("error")

HEADER, COUNTED = "attacker,defender,payoff\n", "attacker,defender,payoff,n\n"


@pytest.fixture
def estimate(tmp_path):
    def read(text, **settings):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        return estimate_from_log(
            tmp_path / "log.csv", **{"payoff_range": (0, 1), "seed": 0} | settings
        )

    return read


def test_the_penalty_kicks_give_the_known_value_and_mix(shared):
    columns = {"attacker": "kicker", "defender": "goalie", "payoff": "goals", "count": "shots"}
    path = shared / "logs" / "penalty_clg2002_counts.csv"
    found = estimate_from_log(path, **columns, payoff_range=(0, 1), seed=0)
    assert found.value == pytest.approx(0.763, abs=5e-4)
    assert found.attacker == pytest.approx([0.43, 0.24, 0.33], abs=5e-3)
    assert found.value_interval == pytest.approx((0.35, 0.88), abs=0.04)
    assert {column for _, column in found.sample_next[:3]} == {"middle"}


def test_the_models_battles_do_not_bound_the_exploitability(shared):
    path = shared / "logs" / "llmfao_crowd_comparisons.csv"
    found = estimate_from_log(path, attacker="left", defender="right", winner="winner", seed=0)
    assert (found.recommended, len(found.unplayed), found.rounds) == (False, 784, 8931)


def test_one_cells_interval_is_that_of_clopper_and_pearson(estimate):
    found = estimate(COUNTED + "a,x,30,100\n", count="n")
    exact = beta.ppf(0.025, 30, 71), beta.ppf(0.975, 31, 70)
    assert found.value_interval == pytest.approx(exact, abs=0.01)


def test_rounds_totals_and_words_give_one_estimate(estimate):
    rounds = estimate(HEADER + "a,x,1\nb,x,0\na,x,0\na,x,1\n")
    totals = estimate(COUNTED + "b,x,0,1\na,x,2,3\n", count="n")
    words = COUNTED + "a,x,Win,2\na,x,loss,1\nb,x,loss,1\n"
    for other in (totals, estimate(words, count="n", outcomes="win=1,loss=0", payoff_range=None)):
        assert other.means.tolist() == [[2 / 3], [0]]
        assert other.counts.tolist() == [[3], [1]]
        assert other.value_interval == rounds.value_interval


def test_a_winner_is_told_by_its_column_or_its_label_and_informs_both_cells(estimate):
    text = "left,right,won\na,b,left\nb,a,a\nb,a,tie\na,b,right\nc,c,left\n"
    found = estimate(text, attacker="left", defender="right", winner="won")
    np.testing.assert_equal(found.means[:2], [[0.5, 0.625, np.nan], [0.375, 0.5, np.nan]])
    assert (found.counts[1, 0], found.rounds, found.unplayed) == (4, 5, [("a", "c"), ("b", "c")])


def test_a_code_has_its_payoff_however_it_is_written(estimate):
    text = HEADER + "a,x,1.0\na,x,1\nb,x,10\n"
    assert estimate(text, outcomes={1: 0.25, 10.0: 0.5}).means.tolist() == [[0.25], [0.5]]


def test_mirrored_cells_move_together_in_every_draw():
    cells, payoffs = np.array([1, 1, 2, 5, 7]), np.array([0.2, 1, 0.4, 0, 0.3])
    sample, f = Sample.of((3, 3), (0, 1), cells, payoffs, None, True), np.array([0.2, 0.3, 0.5])
    floors, ceilings = guarantees(sample, f, f, 50, np.random.default_rng(0))
    assert floors.std() > 0.01
    assert floors + ceilings == pytest.approx(np.ones(50))


@given(st.lists(st.floats(0, 1, width=32), min_size=1, max_size=200))
def test_a_condensed_cell_keeps_its_count_mean_and_variance(payoffs):
    sample = Sample.of((1, 1), (0, 1), np.zeros(len(payoffs), np.intp), np.array(payoffs))
    _, shares, weights = condensed(sample, sample.cells == 0)
    assert len(shares) <= 2 * STRETCHES
    for power in range(3):
        assert weights @ shares**power == pytest.approx(np.sum(np.array(payoffs) ** power))


def test_blanks_and_alike_labels_get_a_notice(estimate, caplog):
    found = estimate(HEADER + "host 10,x,1\nHost 2,x,0\nhost2,x,1\nnone,,1\nHost 2,x,1\nb,x,\n")
    assert caplog.messages[0].endswith("skipped 2 of 6 rows for a blank; the first is row 5")
    assert "merged: 'Host 2' and 'host2'" in caplog.messages[1]
    assert (found.attacker_actions, found.counts.tolist()) == (("Host 2", "host 10"), [[3], [1]])


def test_a_label_is_one_action_however_its_accent_is_encoded(estimate, caplog):
    assert estimate(HEADER + "caf\xe9,x,1\ncafe\u0301,x,0\n").means.tolist() == [[0.5]]
    assert "merged" in caplog.text


@pytest.mark.parametrize("blank", ["NA", "N/A", "n/a", "<NA>", "NaN", "null"])
@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (HEADER + "a,b,1\n{0},b,0\n", {}),
        (HEADER + "a,b,1\na,{0},0\n", {}),
        (HEADER + "a,b,a\n{0},b,{0}\n", {"winner": "payoff"}),
        ("won,lost\na,b\n{0},b\n", {"winner": "won", "loser": "lost"}),
        ("won,lost\na,b\na,{0}\n", {"winner": "won", "loser": "lost"}),
    ],
)
def test_a_missing_value_is_an_action_only_with_keep(estimate, caplog, text, settings, blank):
    result = estimate(text.format(blank), **settings)
    assert result.rounds == 1
    assert blank not in result.attacker_actions + result.defender_actions
    assert "skipped 1 of 2 rows for a blank; the first is row 3" in caplog.text
    assert f'keep="{blank}"' in caplog.text
    result = estimate(text.format(blank), keep=blank, **settings)
    assert result.rounds == 2
    assert blank in result.attacker_actions + result.defender_actions


def test_keep_applies_only_to_the_spelling_that_it_names(estimate):
    result = estimate(HEADER + "NA,x,1\nEU,x,0\nN/A,x,0\n,x,0\nNA,x,NA\n", keep=["NA"])
    assert (result.attacker_actions, result.counts.tolist()) == (("EU", "NA"), [[1], [1]])


def test_a_missing_winner_is_a_blank_and_a_listed_outcome_is_not(estimate):
    assert estimate(HEADER + "a,b,a\na,b,N/A\n", winner="payoff").rounds == 1
    assert estimate(HEADER + "a,b,win\na,b,NA\n", outcomes="win=1,NA=0").value == 0.5


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (HEADER + "a,x,1\n", {"payoff": "payof"}, "did you mean 'payoff'"),
        (HEADER + "a,x,win\na,x,won\n", {"outcomes": "win=1"}, "row 3.*'won'.*mean 'win'"),
        (HEADER + "a,x,1\na,x,won\n", {}, "row 3.*'won'.*--outcomes"),
        (HEADER + "a,x,2\na,x,1\n", {"outcomes": "2=0.5"}, "row 3.*unknown outcome '1'"),
        (HEADER + "defender,b,defender\n", {"winner": "payoff"}, "row 2.*names an action, and"),
        (HEADER + "# 1,x,1\n", {}, "no rows under its header"),
        (HEADER + "a,x,1\na,x,2\n", {}, "row 3.*2 is outside the payoff range, 0 to 1"),
        (COUNTED + "a,x,0,-1\n", {"count": "n"}, "row 2.*whole number.*not -1"),
        (COUNTED + "a,x,5,4\n", {"count": "n"}, "row 2.*4 payoffs from 0 to 1 cannot add up to 5"),
        (HEADER + "a,b,c\n", {"winner": "payoff"}, "row 2.*'c' is not 'attacker'"),
        (HEADER + "a,x,1\n", {"payoff_range": None}, "--payoff-range 0,1"),
        (HEADER + "a,,1\n", {}, "it has no rounds"),
        (HEADER + "NA,x,1\n", {}, "every row has a blank.*--keep NA"),
        (HEADER + "a,x,1\n", {"keep": 3}, "keep must be a label.*not 3"),
        (HEADER, {}, "no rows under its header"),
        (HEADER, {"payoff": ("mine", "theirs")}, "a general-sum game cannot be estimated"),
        (f"defender_payoff,{HEADER}0,a,x,1\n1,a,x,1\n", {}, "general-sum"),
        (f"next state,{HEADER}s,a,x,1\n", {}, "a Markov game cannot be estimated"),
    ],
)
def test_a_bad_log_is_refused_with_its_cause(estimate, text, settings, message):
    with pytest.raises(ValueError, match=message):
        estimate(text, **settings)


def test_the_game_draws_a_cells_own_payoffs_and_survives_its_files(estimate, tmp_path):
    found = estimate(HEADER + "a,x,0.1\n" * 3 + "a,x,0.9\nb,x,0.5\n")
    save_game(found.game, tmp_path / "game.json")
    game = load_game(tmp_path / "game.json")
    result = simulate(game, Fixed([1, 0]), Fixed([1]), rounds=1, runs=2000, seed=0, threads=1)
    drawn = result.attacker.mean_payoff[:, -1]
    assert set(drawn) == {0.1, 0.9}
    assert (drawn == 0.9).mean() == pytest.approx(0.25, abs=0.04)
    result.save(tmp_path / "result.npz")
    assert Result.load(tmp_path / "result.npz").game.noise == found.game.noise


def test_unplayed_cells_need_a_choice(estimate):
    found = estimate(HEADER + "a,x,1\na,y,0\nb,x,0\nb,y,1\nc,x,1\n")
    with pytest.raises(ValueError, match=r"1 of the 6 cells had no round.*to_game"):
        _ = found.game
    assert found.to_game(0.25).matrix.tolist() == [[1, 0], [0, 1], [1, 0.25]]
    assert found.to_game("drop").attacker_actions == ("a", "b")


def test_a_dataframe_is_a_log_and_a_notebook_shows_its_labels_as_text():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"attacker": ["<b>"] * 50, "defender": 7, "payoff": [True, False] * 25})
    found = estimate_from_log(frame, payoff_range=(0, 1))
    assert (found.value, found.defender_actions) == (0.5, ("7",))
    assert "<td>&lt;b&gt;</td>" in found._repr_html_()


@pytest.mark.parametrize("wins", [0, 100, 900, 1000])
def test_an_action_that_was_never_played_gets_no_probability(wins):
    log = {"attacker": ["a", "b", "a"], "defender": ["x", "x", "w"], "n": [1000, 0, 0]}
    result = estimate_from_log(log | {"payoff": [wins, 0, 0]}, count="n", payoff_range=(0, 1))
    assert result.attacker.tolist() == result.cautious_attacker.tolist() == [1, 0]
    assert result.defender.tolist() == result.cautious_defender.tolist() == [0, 1]
    assert result.value == pytest.approx(wins / 1000)
    assert result.value_interval == (0, 1)


def test_a_player_without_a_match_gets_no_probability_in_a_symmetric_game():
    log = {"attacker": ["b", "a"], "defender": ["c", "b"], "payoff": [6, 0], "n": [10, 0]}
    result = estimate_from_log(log, count="n", payoff_range=(0, 1), symmetric=True)
    assert result.attacker[0] == result.cautious_attacker[0] == 0
