import csv
import json
import re
from fractions import Fraction
from pathlib import Path

import pytest


def rows(out):
    return [" ".join(line.split()) for line in out.splitlines()]


def test_the_saddle_point_is_shown_with_labels_and_payoffs(codipas):
    status, out, err = codipas("solve", "intrusion")
    assert (status, err) == (0, "")
    assert "Saddle point: value 2.600" in out
    assert {"attack 0.400000 2.600", "no defence 0.800000 -2.600"} <= set(rows(out))


def test_epsilon_gives_the_logit_equilibrium(codipas):
    out = codipas("solve", "intrusion", "--epsilon", "0.05").out
    assert "Logit equilibrium at epsilon 0.05: value 2.600, exploitability 0.021" in out
    assert {"attack 0.414081 2.590", "defend 0.196529 -2.656"} <= set(rows(out))


@pytest.mark.parametrize(
    ("flags", "f", "g"),
    [([], 0.4, 0.2), (["--epsilon", 0], 0.4, 0.2), (["--epsilon", 0.05], 0.414081, 0.196529)],
)
def test_json_is_all_that_reaches_standard_output(codipas, flags, f, g):
    found = json.loads(codipas("solve", "intrusion", "--json", *flags).out)
    assert found["attacker"] == pytest.approx([f, 1 - f], abs=1e-6)
    assert found["defender"] == pytest.approx([g, 1 - g], abs=1e-6)
    assert found["value"] == pytest.approx(2.6, abs=1e-3)
    assert found["attacker_actions"] == ["attack", "no attack"]


def test_a_file_in_tiny_units_keeps_its_digits_and_its_labels(codipas):
    Path("tiny.csv").write_text(",[bold]a,b,c\nup,4e-10,1e-10,5e-10\ndown,1e-10,2e-10,5e-10\n")
    out = codipas("solve", "tiny.csv").out
    assert "value 1.750e-10" in out
    assert {"[bold]a 0.250000 -1.750e-10", 'Not played: "c".'} <= set(rows(out))


def test_the_defenders_payoff_counts_the_constant(codipas):
    # One channel, of mean quality 0.5, and nine tenths of it jammed.
    assert "channel 1 1.000000 0.05" in " ".join(rows(codipas("solve", "jamming,n=1").out))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--epsilon", "-1"], "0 or more, not -1"),
        (["--epsilon", "nan"], "not nan"),
        (["--epsilon", "1e-30"], "too small"),
        (["--epsilon", "small"], "--epsilon"),
        (["--attacker-mix", "1"], "needs 2 chances, not 1"),
        (["--attacker-mix", "0.5,0.6"], "must sum to 1, not 1.1"),
        (["--attacker-mix", "1/0,nan"], "'1/0' is not a chance"),
        (["--defender-mix", "-1,2"], "negative"),
        (["--defender-mix", "defent=1"], "did you mean 'defend'"),
        (["campaign", "--epsilon", "1"], "do not apply to a Markov game"),
        (["missing.csv"], "missing.csv"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(codipas, arguments, cause):
    status, out, err = codipas("solve", *arguments)
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert cause in err


def test_the_game_is_shown_before_it_is_solved(codipas, monkeypatch):
    def interrupted(game):
        raise KeyboardInterrupt

    monkeypatch.setattr("codipas.cli.commands.solve.saddle_point", interrupted)
    assert codipas("solve", "intrusion").out.startswith("Game intrusion: 2×2")


def prose(out):
    return " ".join(out.split())


def test_a_huge_penalty_hides_neither_the_value_nor_the_advice(codipas):
    Path("game.csv").write_text(",a,b,c\n=up,5,2,9\ndown,1,3,9\nnever,-1e10,0,0\n")
    out = prose(codipas("solve", "game.csv", "--out", "report").out)
    assert "value 2.600" in out
    assert 'attacker should pick at random: "down" 60% and "=up" 40%' in out
    assert '"never" (by "=up")' in out
    with Path("report/solution.csv").open(encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))
    assert (first["action"], float(first["probability"])) == ("'=up", pytest.approx(0.4))
    assert Path("report/solution.png").exists()


@pytest.mark.parametrize("mix", ["0.5,0.5", "50%, 1/2", "No Defence=50%,defend=0.5"])
def test_a_mix_in_use_is_scored(codipas, mix):
    # An attack earns (5 + 2) / 2 against it, and the value is 2.6.
    out = prose(codipas("solve", "intrusion", "--defender-mix", mix).out)
    assert 'guarantees it -3.500. The attacker\'s best reply is "attack"' in out
    assert "would add 0.900" in out


def test_a_mix_may_name_any_label(codipas):
    Path("game.csv").write_text(',"patch, then scan",t=1,A,a\nup,1,2,3,4\n')
    mix = "patch, then scan=40%,t=1=30%,A=20%,a=10%"
    found = json.loads(codipas("solve", "game.csv", "--json", "--defender-mix", mix).out)
    assert found["defender_mix"]["strategy"] == pytest.approx([0.4, 0.3, 0.2, 0.1])


def test_the_json_has_the_commitment_that_is_printed(codipas):
    Path("game.csv").write_text(',x,y\na,"(5, 1)","(2, 7)"\nb,"(1, 3)","(3, 0)"\n')
    found = json.loads(codipas("solve", "game.csv", "--json").out)
    x, y = found["commitment"]["defender"]
    assert found["stackelberg"]["defender"] == pytest.approx([0.2, 0.8])
    assert 5 * x + 2 * y > x + 3 * y + 1e-6
    assert found["commitment"]["payoffs"] == pytest.approx([5 * x + 2 * y, x + 7 * y])
    assert f'"x" {x:.2%}' in " ".join(codipas("solve", "game.csv").out.split())


def test_a_general_sum_game_has_equilibria_and_a_commitment(codipas):
    found = json.loads(codipas("solve", "stag_hunt", "--json").out)
    assert (len(found["equilibria"]), found["complete"]) == (3, True)
    assert found["stackelberg"]["defender"] == [1, 0]
    assert "attacker commitment Nash 1 Nash 2 Nash 3" in rows(codipas("solve", "stag_hunt").out)
    assert "too large to list every" in codipas("solve", "security,n=21").out


@pytest.mark.parametrize("game", ["campaign,n=1000", "moving_target,n=12", "security,n=9"])
def test_large_games_fit_a_screen(codipas, monkeypatch, game):
    monkeypatch.setenv("COLUMNS", "80")
    lines = codipas("solve", game).out.splitlines()
    assert max(map(len, lines)) <= 80
    assert len(lines) < 120


def test_a_markov_game_has_a_value_for_each_state(codipas):
    found = json.loads(codipas("solve", "big_match", "--json").out)
    assert found["values"] == pytest.approx([5, 0, 10])
    assert "won 100% wait 100% wait 10.00" in rows(codipas("solve", "big_match").out)


@pytest.mark.parametrize("game", ["intrusion", "inspection", "big_match"])
def test_the_advice_comes_before_the_tables_and_the_defenders_first(codipas, game):
    before, _, after = codipas("solve", game).out.partition("───")
    assert "should" in before
    assert "should" not in after
    assert re.search(r"^(state +)?defender ", before, re.M)


def test_a_value_that_is_only_rounding_prints_as_0(codipas):
    # The next round pays 0.3 a quarter of the time, and otherwise −0.1.
    Path("game.csv").write_text(
        "state,attacker,defender,payoff,next state,probability,start\n"
        "mid,go,go,0,up,0.25,1\nmid,go,go,0,down,0.75,\nup,go,go,0.3,mid,1,\ndown,go,go,-0.1,mid,1,\n"
    )
    out = codipas("solve", "game.csv", "--discount", 0.9, "--out", "report").out
    assert {"mid 100% go 100% go 0", "up 100% go 100% go 0.3000"} <= set(rows(out))
    assert "e-" not in out + Path("report/solution.csv").read_text("utf-8")


@pytest.mark.parametrize("vault", [1, 7, 150])
def test_a_commitment_used_as_printed_earns_its_promise(codipas, vault):
    Path("game.csv").write_text(
        f',guard shed,guard vault\nshed,"(0, 0)","(2, -1)"\nvault,"({vault}, -100)","(0, 0)"\n'
    )
    out = codipas("solve", "game.csv", "--out", "report").out
    in_words = re.search(r'"guard shed" ([\d.]+)%', prose(out))[1]
    in_table = re.search(r"^guard shed +([\d.]+)", out, re.M)[1]
    with Path("report/solution.csv").open(encoding="utf-8-sig") as file:
        (in_file,) = (r[3] for r in csv.reader(file) if r[::2][:2] == ["commitment", "guard shed"])
    chance, tie = Fraction(in_table), Fraction(2, 2 + vault)
    assert chance == Fraction(in_words) / 100 == Fraction(in_file)
    # Below `tie` the attacker prefers the shed, where the defender loses 1 unless it is there.
    assert tie - 0.003 <= chance < tie
    assert f"average payoff is {float(chance - 1):.1f}," in prose(out)
    assert f"earns {float(-100 * tie):.1f} at the worst tie" in prose(out)


def test_the_safest_mix_of_a_general_sum_game_is_not_called_optimal(codipas):
    out = prose(codipas("solve", "stag_hunt", "--defender-mix", "1,0").out)
    assert "Its safest strategy would add 2.000" in out
    assert "ptimal" not in out


@pytest.mark.parametrize(
    ("game", "more"),
    [
        ("intrusion", "dominated"),
        ("inspection", "dominated equilibria complete stackelberg commitment"),
        ("big_match", "states values defender_values state_exploitability"),
    ],
)
def test_the_keys_of_the_json(codipas, game, more):
    keys = "game epsilon attacker defender value payoffs exploitability"
    keys += f" attacker_actions defender_actions {more}"
    assert set(json.loads(codipas("solve", game, "--json").out)) == set(keys.split())


def test_the_picture_shows_the_commitment_as_it_is_printed(codipas, monkeypatch):
    drawn = []
    monkeypatch.setattr("codipas.analysis.plots.save_figure", lambda ax, path: drawn.append(ax))
    Path("game.csv").write_text(
        ',patrol,stay in\nsmuggle,"(0, 1)","(1, 2)"\ncomply,"(1, 3)","(0, 4)"\n'
    )
    out = codipas("solve", "game.csv", "--out", "report").out
    assert '"patrol" 50.1% and "stay in" 49.9%' in prose(out)
    (ax,) = drawn
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["commitment", "Nash equilibrium"]
    assert [text.get_text() for text in ax.child_axes[-1].texts[:2]] == ["50.1%", "49.9%"]
