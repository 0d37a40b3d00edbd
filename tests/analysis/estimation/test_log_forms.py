"""Logs as people keep them: each form gives the estimate of the plain list of its rounds."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.analysis import estimate_from_log

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "attacker,defender,payoff\n"
DECKS = "ash,birch,65,100\nash,cedar,40,100\nbirch,cedar,60,100\n"
MIRRORED = "birch,ash,35,100\ncedar,ash,60,100\ncedar,birch,40,100\n"
COUNTED = "attacker,defender,payoff,n\n"
PERCENTS = COUNTED + "a1,d1,20,50\na1,d2,70,50\na2,d1,60,50\na2,d2,30,50\n"


@pytest.fixture
def estimate(tmp_path):
    def read(text, **settings):
        (tmp_path / "log.csv").write_text(text, "utf-8")
        settings = {"payoff_range": (0, 1), "seed": 0} | settings
        return estimate_from_log(tmp_path / "log.csv", **settings)

    return read


def from_rows(names, rows, **settings):
    log = dict(zip(names.split(), zip(*rows, strict=True), strict=True))
    return estimate_from_log(log, **{"payoff_range": (0, 1), "seed": 0} | settings)


def raises_naming(*options):
    """Expect a ValueError whose message has each of `options`, in this order."""
    return pytest.raises(ValueError, match=".*".join(map(re.escape, options)))


tallies = st.lists(
    st.tuples(st.sampled_from("ab"), st.sampled_from("xy"), st.integers(1, 9), st.integers(0, 9)),
    min_size=1,
    max_size=5,
)


@given(tallies)
def test_tallies_totals_and_rates_are_their_rounds(rows):
    rounds = [(a, d, x) for a, d, won, lost in rows for x in [1] * won + [0] * lost]
    expected = from_rows("attacker defender payoff", rounds)
    full = [(a, d, won, lost, won + lost, won / (won + lost)) for a, d, won, lost in rows]
    for settings in (
        {"wins": "won", "losses": "lost"},
        {"wins": "won", "count": "n"},
        {"losses": "lost", "count": "n"},
        {"wins": "won", "losses": "lost", "count": "n"},
        {"payoff": "won", "count": "n"},
        {"payoff": "rate", "count": "n", "means": True},
    ):
        found = from_rows("attacker defender won lost n rate", full, **settings)
        assert found.counts.tolist() == expected.counts.tolist()
        np.testing.assert_allclose(found.means, expected.means)
        assert found.value == pytest.approx(expected.value)


def test_a_tie_pays_the_middle_of_the_range(estimate):
    text = "attacker,defender,won,lost,drawn\na,x,2,1,1\n"
    found = estimate(text, wins="won", losses="lost", ties="drawn", payoff_range=(-1, 1))
    game = found.game
    assert (found.value, found.rounds) == (0.25, 4)
    assert (game.noise.payoffs.tolist(), game.noise.weights.tolist()) == ([-1, 0, 1], [1, 1, 2])


@pytest.mark.parametrize(
    ("rows", "column", "high", "mean", "total"),
    [
        ("a,x,20,50\na,x,70,50\n", "payoff", 100, 45, 0.9),
        ("a,x,0.3,100\na,x,1,25\n", "payoff", 1, 55 / 125, 1.3 / 125),
        ("a,x,1,30\na,x,0,70\n" * 3 + "a,x,0,0\n", "payoff", 1, 0.3, 0.01),
        ("a,x,1,4\n", "ASR", 1, 1, 0.25),
    ],
)
def test_a_column_that_may_hold_means_requires_means(estimate, rows, column, high, mean, total):
    text = COUNTED.replace("payoff", column) + rows
    settings = {"payoff": column, "count": "n", "payoff_range": (0, high)}
    with raises_naming("means=True (--means)", "means=False (--no-means)"):
        estimate(text, **settings)
    assert estimate(text, means=True, **settings).value == pytest.approx(mean)
    assert estimate(text, means=False, **settings).value == pytest.approx(total)


def test_an_impossible_total_names_means(estimate):
    with raises_naming("cannot add up to 20", "(--means)"):
        estimate(PERCENTS, count="n", payoff_range=(10, 100))
    assert estimate(PERCENTS, count="n", payoff_range=(10, 100), means=True).value == pytest.approx(
        45
    )


def test_wins_named_as_a_rate_require_keep_or_means(estimate):
    text = "attacker,defender,win %,n\na,x,20,200\n"
    with raises_naming('keep="win %"', 'payoff="win %"', "means=True"):
        estimate(text, wins="win %", count="n")
    assert estimate(text, wins="win %", count="n", keep="win %").value == pytest.approx(0.1)
    rates = estimate(text, payoff="win %", count="n", means=True, payoff_range=(0, 100))
    assert rates.value == pytest.approx(20)
    with raises_naming("means=True", "costs=True"):
        estimate(text, losses="win %", count="n")


@pytest.mark.parametrize(
    ("settings", "effect", "value"),
    [
        ({"wins": "w", "count": "n"}, "count them as losses", 0.3),
        ({"losses": "l", "count": "n"}, "count them as wins", 0.5),
        ({"wins": "w", "losses": "l"}, "leave them out", 3 / 8),
    ],
)
def test_a_column_of_ties_requires_ties(estimate, settings, effect, value):
    text = "attacker,defender,w,l,Draws,n\na,x,3,5,2,10\n"
    with raises_naming('ties="Draws" (--ties Draws)', "ties=False (--no-ties)", effect):
        estimate(text, **settings)
    assert estimate(text, ties="Draws", **settings).value == pytest.approx(0.4)
    assert estimate(text, ties=False, **settings).value == pytest.approx(value)


def test_a_column_of_ties_that_cannot_change_the_result_is_ignored(estimate):
    text = "attacker,defender,w,l,ties,n\na,x,3,7,{},10\n"
    assert estimate(text.format(0), wins="w", count="n").value == pytest.approx(0.3)
    assert estimate(text.format(2), wins="w", losses="l", count="n").value == pytest.approx(0.3)


def test_a_rare_breach_is_not_taken_for_a_mean(estimate):
    assert estimate(COUNTED + "a,x,1,100\nb,x,0,100\n", count="n").value == 0.01


@pytest.mark.parametrize("empty_row", ["", "a,x,0,0\n"])
def test_one_win_in_every_row_is_read_as_a_total_without_a_warning(estimate, empty_row):
    found = estimate(COUNTED + "a,x,1,2\na,x,1,4\na,x,1,4\n" + empty_row, count="n")
    assert (found.value, found.rounds) == (pytest.approx(3 / 10), 10)


def test_a_rate_of_no_rounds_may_be_blank_and_still_adds_its_action(estimate):
    found = estimate(COUNTED + "a,x,0.5,10\na,y,,0\n", count="n", means=True)
    assert found.unplayed == [("a", "y")]


@pytest.mark.parametrize("payoff_range", [(0, 100), (5, 100), (-100, 100)])
def test_percent_signs_match_a_range_in_percent(estimate, payoff_range):
    text = HEADER + "a,x,60%\na,y,7%\n"
    assert estimate(text, payoff_range=payoff_range).means.tolist() == [[60, 7]]
    rates = estimate(COUNTED + "a,x,45%,20\n", count="n", means=True, payoff_range=payoff_range)
    assert rates.value == pytest.approx(45)


@pytest.mark.parametrize("high", [1, 2])
def test_percent_signs_are_fractions_in_a_range_of_fractions(estimate, high):
    result = estimate(HEADER + "a,x,60%\na,y,0.5%\n", payoff_range=(0, high))
    assert result.means.tolist() == [[0.6, 0.005]]


def test_both_sides_payoffs_in_percent_must_have_a_constant_sum(estimate):
    text = f"defender_payoff,{HEADER}40%,a,x,60%\n80%,a,y,20%\n"
    assert estimate(text, payoff_range=(0, 100)).value == pytest.approx(20)
    with raises_naming("general-sum"):
        estimate(text.replace("80%", "50%"), payoff_range=(0, 100))


@pytest.mark.parametrize(("cell", "high", "fraction"), [("0.45", 100, 1), ("45%", 50, 0.5)])
def test_a_range_that_may_be_in_percent_requires_a_choice(estimate, cell, high, fraction):
    text = f"{HEADER}a,x,{cell}\n"
    with raises_naming(f"(--payoff-range 0,{fraction})", 'keep="payoff" (--keep payoff)'):
        estimate(text, payoff_range=(0, high))
    assert estimate(text, payoff_range=(0, fraction)).value == pytest.approx(0.45)
    literal = estimate(text, payoff_range=(0, high), keep="payoff")
    assert (literal.value, literal.payoff_range) == (pytest.approx(0.45), (0, high))


def test_the_defenders_numbers_are_negated_as_in_a_table(estimate):
    text = "attacker,defender,accuracy\n" + "a,x,0.9\na,y,0.6\nb,x,0.8\nb,y,0.7\n" * 30
    found = estimate(text, payoff="accuracy", costs=True)
    assert (found.value, found.payoff_range) == (pytest.approx(-0.8), (-1, 0))
    assert (found.cautious_defender.tolist(), found.cautious_attacker.tolist()) == ([1, 0], [0, 1])
    assert -0.8 < found.defender_guarantee < -0.7


@pytest.mark.parametrize(
    ("column", "settings", "options", "as_defender", "as_attacker"),
    [
        ("defender payoff", {}, ["--costs", "--no-costs"], {"costs": True}, {"costs": False}),
        (
            "attacker_payoff",
            {"costs": True},
            ["--no-costs", "--keep attacker_payoff"],
            {"costs": True, "keep": "attacker_payoff"},
            {"costs": False},
        ),
    ],
)
def test_a_column_named_for_the_other_side_requires_a_choice(
    estimate, column, settings, options, as_defender, as_attacker
):
    text = f"attacker,defender,{column}\na,x,1\na,y,0\n"
    with raises_naming(*options):
        estimate(text, payoff=column, **settings)
    assert estimate(text, payoff=column, **as_defender).defender.tolist() == [1, 0]
    assert estimate(text, payoff=column, **as_attacker).defender.tolist() == [0, 1]


def test_costs_with_a_varying_sum_are_a_general_sum_game(estimate):
    with pytest.raises(ValueError, match="general-sum"):
        estimate(f"attacker payoff,{HEADER}0,a,x,1\n1,a,x,1\n", costs=True)


@pytest.mark.parametrize(
    ("attacker", "defender", "winners"),
    [
        ("attacker", "defender", ["attacker", "Attacker", "tie", "defender"]),
        ("attacker", "defender", ["a", "a", "draw", "y"]),
        ("exploit", "guard", ["attacker", "attacker", "tie", "defender"]),
    ],
)
def test_a_winner_between_sides_with_separate_actions_is_asymmetric(attacker, defender, winners):
    rows = list(zip("aabb", "xyxy", winners, strict=True))
    columns = {"attacker": attacker, "defender": defender, "winner": "winner"}
    result = from_rows(f"{attacker} {defender} winner", rows, **columns)
    assert (result.symmetric, result.means.tolist()) == (False, [[1, 1], [0.5, 0]])


@pytest.mark.parametrize(
    ("rows", "player_count"),
    [
        ("a,x,left\nb,y,right\n", 4),
        ("a,none,attacker\nnone,x,defender\nb,x,attacker\n", 4),
    ],
)
def test_seats_that_may_be_separate_sides_require_symmetric(estimate, rows, player_count):
    text = "left,right,winner\n" + rows
    columns = {"attacker": "left", "defender": "right", "winner": "winner"}
    with raises_naming("symmetric=False (--no-symmetric)", "symmetric=True (--symmetric)"):
        estimate(text, **columns)
    separate = estimate(text, symmetric=False, **columns)
    assert (separate.means[0, 0], len(separate.defender)) == (1, 2)
    assert estimate(text, symmetric=True, **columns).means.shape == (player_count, player_count)


@pytest.mark.parametrize("rows", ["a,b,attacker\n", "a,b,attacker\na,c,a\nb,c,defender\n"])
def test_a_round_robin_in_fixed_seats_is_symmetric(estimate, rows):
    assert estimate(HEADER + rows, winner="payoff").means[1, 0] == 0


def test_a_winner_that_names_an_action_and_a_tie_requires_a_choice(estimate):
    text = HEADER + "draw,b,draw\nb,draw,attacker\ndraw,b,draw\ndraw,b,draw\n"
    with raises_naming('keep="draw"', 'payoff="payoff"', "outcomes", "symmetric=True"):
        estimate(text, winner="payoff")
    assert estimate(text, winner="payoff", keep="draw").means[0, 1] == 1 / 4
    assert estimate(text, outcomes="attacker=1,draw=0.5", symmetric=True).means[0, 1] == 2.5 / 4


def test_a_winner_that_both_separate_sides_played_raises(estimate):
    with raises_naming("row 2", "'none' is not", "--skip"):
        estimate(HEADER + "none,none,none\n", winner="payoff", symmetric=False)


def test_winners_and_losers_make_a_symmetric_game(estimate):
    text = "won,lost\nash,birch\nbirch,cedar\ncedar,ash\nash,birch\nbirch,ash\n"
    found = estimate(text, winner="won", loser="lost")
    assert (found.symmetric, found.rounds) == (True, 5)
    assert found.means[0] == pytest.approx([0.5, 2 / 3, 0])


def test_a_tie_among_winners_and_losers_requires_skip_or_keep(estimate):
    text, columns = "won,lost\na,b\nTie,b\n", {"winner": "won", "loser": "lost"}
    with raises_naming('skip="Tie" (--skip Tie)', 'keep="Tie" (--keep Tie)'):
        estimate(text, **columns)
    assert estimate(text, skip="Tie", **columns).attacker_actions == ("a", "b")
    assert estimate(text, keep="Tie", **columns).attacker_actions == ("a", "b", "Tie")


@pytest.mark.parametrize(
    ("won", "lost", "settings"),
    [
        ("attacker", "defender", {"winner": "payoff"}),
        ("win", "loss", {"outcomes": "win=1,loss=0"}),
        ("1", "0", {}),
    ],
)
def test_a_void_row_is_no_round(estimate, caplog, won, lost, settings):
    text = f"{HEADER}a,b,{won}\na,b,{lost}\na,b,{won}\nc,b,Invalid\na,b,-1\n"
    found = estimate(text, skip=["invalid", -1], **settings)
    assert (found.rounds, found.means[0, -1]) == (3, pytest.approx(2 / 3))
    assert "c" not in found.attacker_actions
    assert "skipped 2 of 5 rows for a void outcome; the first is row 5" in caplog.text
    with pytest.raises(ValueError, match=r"row 5.*--skip"):
        estimate(text, **settings)


def test_where_keeps_rows_and_the_others_may_hold_anything(estimate):
    text = (
        f"model,size,{HEADER}big,2.0,a,x,1\nBig,3,a,x,0\nbig,4,a,x,0\nold,2,b,y,oops\nold,2,a,,7\n"
    )
    assert estimate(text, where={"model": "big", "size": [2, 3]}).means.tolist() == [[0.5]]
    assert estimate(text, where={"defender": "x"}).rounds == 3
    with pytest.raises(ValueError, match=r"row 7.*'oops'"):
        estimate(text + "big,2,a,x,oops\n", where={"model": "big"})
    with pytest.raises(ValueError, match=r"unknown value 'bigg' \(did you mean"):
        estimate(text, where={"model": "bigg"})
    with pytest.raises(ValueError, match="no row has all the values"):
        estimate(text, where={"model": "old", "size": 4})


def test_every_column_is_used_or_named(estimate, caplog):
    estimate(f"model,n,defender payoff,day,{HEADER}big,5,0,1,a,x,1\n", where={"day": 1})
    assert caplog.messages[0].endswith("log.csv: columns not used: 'model', 'n'")


def test_an_export_from_both_sides_counts_once(estimate, caplog):
    once = estimate(COUNTED + DECKS, count="n", symmetric=True)
    found = estimate(COUNTED + DECKS + MIRRORED, count="n", symmetric=True)
    assert re.search("listed from both sides.*--no-both-sides", caplog.text)
    assert (found.rounds, found.value_interval) == (300, once.value_interval)
    twice = estimate(COUNTED + DECKS + MIRRORED, count="n", symmetric=True, both_sides=False)
    assert twice.rounds == 600


@given(st.lists(st.tuples(st.permutations("abcd"), st.floats(0, 1)), min_size=3, max_size=9))
def test_so_does_a_row_for_each_player_of_each_match(matches):
    rows = [(a, b, x) for (a, b, *_), x in matches]
    expected = from_rows("attacker defender payoff", rows, symmetric=True, both_sides=False)
    rows += [(b, a, 1 - x) for a, b, x in rows]
    found = from_rows("attacker defender payoff", rows, symmetric=True)
    assert found.counts.tolist() == expected.counts.tolist()
    np.testing.assert_allclose(found.means, expected.means, atol=1e-12)


def test_so_do_rates_that_were_rounded(estimate):
    text = COUNTED + "a,b,13,8\nb,a,88,8\na,c,33,3\nc,a,67,3\n"
    found = estimate(text, count="n", means=True, symmetric=True, payoff_range=(0, 100))
    assert found.rounds == 11


@pytest.mark.parametrize(
    ("wins", "symmetric"), [("35.5", True), ("34", True), ("36", True), ("35", None)]
)
def test_a_log_that_may_list_both_sides_requires_both_sides(estimate, wins, symmetric):
    text = COUNTED + DECKS + MIRRORED.replace("35", wins)
    with raises_naming("both_sides=True (--both-sides)", "both_sides=False (--no-both-sides)"):
        estimate(text, count="n", symmetric=symmetric)
    assert estimate(text, count="n", symmetric=symmetric, both_sides=True).rounds == 300
    assert estimate(text, count="n", symmetric=symmetric, both_sides=False).rounds == 600


def test_different_matches_in_both_seats_all_count(estimate):
    text = COUNTED + DECKS + MIRRORED.replace("35,", "39,")
    assert estimate(text, count="n", symmetric=True).rounds == 600
    assert estimate(HEADER + "a,b,1\nb,a,0\n" * 20, symmetric=True).rounds == 40


@pytest.mark.parametrize(
    ("common", "rare"),
    [("EDR strict", "EDR-strict"), ("phishing", "phishng"), ("v2 scan", "v2_scan")],
)
def test_a_rare_label_near_a_common_one_gets_a_notice(estimate, caplog, common, rare):
    estimate(HEADER + f"a,{common},1\na,{rare},0\n" * 30)
    assert not caplog.messages
    result = estimate(HEADER + f"a,{common},1\n" * 30 + f"a,{rare},0\n")
    assert f"'{rare}' (1 round) is close to '{common}' (30 rounds)" in caplog.text
    assert set(result.defender_actions) == {common, rare}


@pytest.mark.parametrize(
    ("common", "rare"), [("server 11", "server 12"), ("variant A", "variant B"), ("10", "-10")]
)
def test_numbers_and_lone_letters_tell_labels_apart(estimate, caplog, common, rare):
    found = estimate(HEADER + f"{common},x,1\n" * 30 + f"{rare},x,0\n")
    assert (len(found.attacker_actions), caplog.messages) == (2, [])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wins": "payoff"}, "need two of wins, losses and count"),
        ({"wins": "n", "losses": "l", "payoff": "payoff"}, "take the place of payoff"),
        ({"wins": "n", "count": "payoff"}, "row 2.*count is 1, against 5 in 'n'"),
        ({"wins": "payoff", "losses": "l", "count": "n"}, "row 2.*count is 5, against 3"),
        ({"loser": "defender"}, "loser needs winner"),
        ({"winner": "n", "loser": "l", "attacker": "x"}, "take the place of attacker"),
        ({"means": True}, "means needs"),
        ({"winner": "payoff", "costs": True}, "costs applies only"),
        ({"where": "n=5"}, "where must give each column"),
        ({"where": {"m": 5}}, "unknown column 'm'"),
        ({"skip": 1}, "no rounds: every row has a void outcome"),
        ({"both_sides": "yes"}, "True or False"),
        ({"means": 0}, "means must be True or False"),
        ({"winner": "n", "loser": "l", "symmetric": False}, "require a symmetric game"),
        ({"both_sides": True, "symmetric": False}, "require a symmetric game"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(estimate, settings, message):
    with pytest.raises(ValueError, match=message):
        estimate("attacker,defender,payoff,n,l\na,x,1,5,2\n", **settings)


def test_an_action_that_is_named_as_a_total_and_sums_the_others_is_left_out(estimate):
    text = COUNTED + "a,x,3,10\nb,x,4,20\nAll,x,7,30\n"
    assert estimate(text, count="n").attacker_actions == ("a", "b")
    assert estimate(text, count="n", keep="All").rounds == 60


def test_a_defence_may_be_called_all_or_mean(estimate):
    found = estimate(COUNTED + "a,all,3,10\na,mean,4,10\na,none,7,10\n", count="n")
    assert found.means.tolist() == [[0.3, 0.4, 0.7]]


def test_long_independent_matches_may_mirror_within_their_sampling_error(estimate):
    rows = "a,b,1210,2000\nb,a,803,2000\na,c,600,2000\nc,a,1388,2000\nb,c,1100,2000\nc,b,915,2000\n"
    assert estimate(COUNTED + rows, count="n", symmetric=True).rounds == 12_000
