"""`codipas solve` on a general-sum Markov game, and the scoring of a policy in use."""

import csv
import json
from pathlib import Path

import pytest

from codipas.solvers import barrier

# With γ = 1/2 every total is twice a round's. The equilibrium is to shirk and to inspect a quarter
# of the time, which pays 3 and 1/2 a round. Always inspecting guarantees the employer −1.
TABLE = """state,attacker,defender,payoff,defender loss,next state,discount
office,shirk,inspect,0,1,office,0.5
office,shirk,trust,4,4,office,
office,work,inspect,3,-1,office,
office,work,trust,3,-2,office,
"""


@pytest.fixture
def solve(codipas):
    def run(*arguments, policy=None):
        Path("office.csv").write_text(TABLE)
        if policy is not None:
            Path("policy.csv").write_text(policy)
            arguments += ("--defender-policy", "policy.csv")
        return codipas("solve", "office.csv", *arguments)

    return run


def test_the_safest_policy_stands_beside_the_equilibrium(solve):
    words = " ".join(solve("--out", "out").out.split())
    assert "total from the start is at least -2. " in words
    assert "the defender expects 1 and the attacker 6. " in words
    assert "this policy guarantees the defender -6.5. " in words
    with Path("out/solution.csv").open(encoding="utf-8-sig") as file:
        rows = [list(row.values()) for row in csv.DictReader(file) if row["action"] == "inspect"]
    assert [row[0] for row in rows] == ["safest", "Nash"]
    assert [float(cell) for row in rows for cell in row[4:]] == pytest.approx([1, -2, 0.25, 1])
    assert Path("out/solution.png").exists()


def test_json_has_both_sides_values_and_safest_policies(solve):
    found = json.loads(solve("--json").out)
    assert [*found["values"], *found["defender_values"]] == pytest.approx([6, 1])
    assert [side["guarantee"] for side in found["safest"].values()] == pytest.approx([6, -2])


def test_a_game_that_is_too_much_work_still_gets_the_safest_policy(solve, codipas, monkeypatch):
    monkeypatch.setattr(barrier, "FEWEST_STEPS", 10**9)
    status, out, err = solve("--out", "out")
    assert (status, "at least -2. " in " ".join(out.split()), "Nash" in out) == (0, True, False)
    assert "Only the safest policy is given" in err
    assert Path("out/solution.png").exists()
    assert "value" not in json.loads(solve("--json").out)
    assert codipas("play", "office.csv", "--rounds", 50, "--out", "played").status == 0


@pytest.mark.parametrize(
    "policy",
    [
        "state,action,probability\noffice,inspect,0.1\noffice,trust,0.9",
        "Action;State;Chance\nTrust;Office;90\ninspect ;office;10",
        "state,defender,prob\noffice,inspect,10%\noffice,trust,90%",
        "state,player,action,probability\noffice,attacker,work,1\n"
        "office,defender,inspect,1/10\noffice,defender,trust,9/10",
    ],
)
def test_a_policy_in_use_is_scored(solve, policy):
    # Shirking now pays the worker 3.6, and leaves the employer −3.7 a round.
    scored = json.loads(solve("--json", policy=policy).out)["defender_policy"]
    assert scored.pop("strategy") == [pytest.approx([0.1, 0.9])]
    assert scored.pop("best_reply") == [0]
    assert scored == pytest.approx(
        {"guarantee": -7.4, "best_guarantee": -2, "against_best_reply": -7.4}
    )


def test_a_policy_with_no_chances_is_pure_and_other_columns_are_named(solve):
    _, out, err = solve(policy="state,action,owner\noffice,inspect,night shift")
    words = " ".join(out.split())
    assert "best reply, below, leaves the defender 2. " in words
    assert words.endswith("office 100% work 2")
    assert "left out column 3 ('owner')" in err


def test_a_constant_sum_solution_scores_as_optimal(codipas):
    codipas("solve", "campaign", "--out", "out")
    found = json.loads(
        codipas("solve", "campaign", "--json", "--attacker-policy=out/solution.csv").out
    )
    assert found["attacker_policy"]["guarantee"] == pytest.approx(found["value"])


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("state,inspect,trust\noffice,0.5,0.5", "needs the columns state and action"),
        ("state,action\nofice,trust", "row 2, column 'state': unknown state 'ofice'"),
        ("state,action\noffice,work", "row 2, column 'action': unknown action 'work'"),
        ("state,action\noffice,trust\noffice,inspect", "in state 'office' add up to 2"),
        ("state,action,probability\noffice,trust,\noffice,inspect,1", "the cell is empty"),
        ("state,action,probability\noffice,trust,2\noffice,inspect,-1", "it is below 0"),
        ("state,player,action\noffice,attacker,work", "no action in state 'office'"),
        ("state,action,how often\noffice,trust,0.5", "go in a column named 'probability'"),
        ("solution,state,action\na,office,trust\nb,office,trust", "several solutions"),
    ],
)
def test_a_bad_policy_is_refused_with_its_cause(solve, policy, message):
    status, _, err = solve(policy=policy)
    assert (status, message in " ".join(err.split())) == (2, True), err


def test_a_matrix_game_takes_no_policy(codipas):
    status, _, err = codipas("solve", "intrusion", "--defender-policy", "policy.csv")
    assert (status, "--defender-mix" in err) == (2, True)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--costs", "negates the numbers of both"),
        ("--transpose", "swaps their actions"),
        ("--defender-losses=office.csv", "takes no second table"),
    ],
)
def test_an_option_that_the_headings_make_needless_is_questioned(codipas, option, message):
    Path("office.csv").write_text(TABLE.replace("discount", "").replace("0.5", ""))
    assert message in " ".join(codipas("solve", "office.csv", "--discount=0.5", option).err.split())


def test_a_defenders_column_by_another_name_is_told_its_name(codipas):
    Path("office.csv").write_text(TABLE.replace("defender loss", "cost ($)"))
    words = " ".join(codipas("solve", "office.csv").err.split())
    assert "--column ROLE=HEADING" in words
    assert "defender payoff, defender loss" in words


def test_two_given_policies_are_played_against_each_other(solve):
    Path("worker.csv").write_text("state,action\noffice,shirk")
    given, policy = "--attacker-policy=worker.csv", "state,action\noffice,inspect"
    words = " ".join(solve(given, policy=policy).out.split())
    assert words.endswith("the defender expects -2 from the start, and the attacker 0.")
    found = json.loads(solve(given, "--json", policy=policy).out)
    assert found["given_payoffs"] == pytest.approx([0, -2])


def test_losses_that_are_given_as_payoffs_are_questioned(solve, codipas):
    assert "never negative" not in solve().err
    Path("office.csv").write_text(TABLE.replace("loss", "payoff").replace("-", ""))
    assert "never negative" in " ".join(codipas("solve", "office.csv").err.split())


@pytest.mark.parametrize(("game", "horizon"), [("office.csv", 2), ("inspection", 1)])
def test_play_gives_each_sides_part_of_the_exploitability(codipas, game, horizon):
    # Always shirking would raise a round's 3.5 to 4, and inspecting would raise −1 to 0.
    Path("office.csv").write_text(TABLE)
    job = game, "--attacker=fixed,strategy=[0.5,0.5]", "--defender=fixed,strategy=[0,1]"
    found = json.loads(codipas("play", *job, "--rounds=1", "--json").out)
    gains = [found[role]["best_reply_gain"] for role in ("attacker", "defender")]
    assert gains == pytest.approx([horizon / 2, horizon])
    words = " ".join(codipas("play", *job, "--rounds=1").out.split())
    assert f"A best reply would gain the defender {horizon}.00" in words
    assert ("may have other Nash equilibria" in words) == (game == "office.csv")


def test_a_tournament_says_where_its_totals_are_truncated(codipas):
    Path("office.csv").write_text(TABLE)
    job = "--attacker=crl1", "--defender=crl1", "--rounds=8", "--runs=1"
    assert "truncated after 4 rounds" in codipas("tournament", "office.csv", *job).out
