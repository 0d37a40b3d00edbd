"""The study behind docs/markov-learning.md."""

import runpy

import pytest

from codipas import load_game


@pytest.fixture(scope="module")
def study(root):
    return runpy.run_path(str(root / "scripts" / "compare_markov_learners.py"))


def test_uniform_play_in_the_big_match_has_the_gap_worked_by_hand(study):
    # Against tossed coins the attacker earns 5 whatever it does. The defender holds a coin-tossing
    # attacker to v = (1 + 0.9 v) / 2 by always showing heads. H·W is 10.
    found = study["worst_state"](load_game("big_match"), "fixed", [10], 2)
    assert found == pytest.approx([(5 - 0.5 / 0.55) / 10])


@pytest.mark.slow
def test_anchored_ends_nearer_the_saddle_point_than_the_tuned_baseline(study, capsys):
    study["main"](["--rounds=10000", "--runs=8"])
    last = capsys.readouterr().out.splitlines()[-1].strip("| ").split(" | ")
    uniform, anchored, *rivals = map(float, last[1:])
    assert anchored < 0.025
    assert anchored < min(rivals) <= max(rivals) < uniform


@pytest.mark.slow
def test_the_general_sum_table_has_its_success_and_its_failure(study, capsys):
    study["main"](["--general-sum", "--rounds=10000", "--runs=8"])
    lines = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:])
    rows = {name: list(map(float, figures)) for name, *figures in lines}
    assert rows["random 5"][1] < rows["random 5"][0] / 4
    assert rows["taking turns"][1] > rows["taking turns"][0]


def test_the_pricing_game_has_the_published_profits(root):
    script = runpy.run_path(str(root / "scripts" / "pricing.py"))
    profits = [script["profit"](script[name], script[name]) for name in ("COMPETITIVE", "MONOPOLY")]
    assert profits == pytest.approx([0.222927, 0.337490], abs=1e-6)


@pytest.mark.slow
def test_two_pricing_learners_reach_the_published_profit_gain(root):
    gains = runpy.run_path(str(root / "scripts" / "pricing.py"))["profit_gains"](2_000_000, 32)
    assert gains.mean() == pytest.approx(0.849, abs=3 * gains.std() / 32**0.5)
    assert gains.std() < 0.2
