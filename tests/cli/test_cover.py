import csv
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

from codipas.analysis import SecurityGame
from codipas.solvers import programme

HEADER = "target,attacker covered,attacker uncovered,defender covered,defender uncovered"
# With one guard the attacker ties at 1/3 and 2/3, and the defender then gets −2/3 or −100/3.
FRAGILE = f"{HEADER}\nshed,0,1,0,-1\nvault,0,2,0,-100\n"


@pytest.fixture
def cover(codipas):
    def run(*arguments, table=FRAGILE):
        Path("t.csv").write_text(table, "utf-8")
        return codipas("cover", "t.csv", *arguments)

    return run


def rows_of(path):
    return list(csv.reader(Path(path).read_text("utf-8-sig").splitlines()))


def test_the_report_has_the_coverage_its_worth_and_what_a_guard_is_worth(cover):
    status, out, err = cover("--guards", 1, "--margin", 0)
    assert (status, err) == (0, "")
    assert "-0.667 in an attack, on average; an even spread would earn -50." in " ".join(
        out.split()
    )
    assert re.search(r"vault +66\.7%\nshed +33\.3% +100%", out)
    assert re.search(r"one guard fewer +-100 +-99\.33\none guard more +0 +\+0\.667", out)
    assert max(map(len, out.splitlines())) <= 80


def test_the_printed_percentages_earn_the_printed_value_with_every_tie_lost(cover):
    rng = np.random.default_rng(0)
    ranges = (-20, 0), (10, 101), (0, 11), (-100, -9)
    caught, won, saved, lost = payoffs = np.array([rng.integers(*ends, 40) for ends in ranges])
    table = HEADER + "".join(f"\nt{i},{a},{b},{c},{d}" for i, (a, b, c, d) in enumerate(payoffs.T))
    out, chances = cover("--guards", 6, table=table).out, np.zeros(40)
    for i, share in re.findall(r"^t(\d+) +([\d.]+)%", out, re.M):
        chances[int(i)] = float(share) / 100
    own, earned = won + chances * (caught - won), lost + chances * (saved - lost)
    found = json.loads(cover("--guards", 6, "--schedule", 300, "--json", table=table).out)
    assert found["coverage"] == pytest.approx(chances, abs=1e-15)
    assert (
        found["value"] == found["worst_tie"] == pytest.approx(earned[own > own.max() - 1e-9].min())
    )
    assert found["upper_bound"] - 0.1 < found["value"] <= found["upper_bound"]
    assert {len(day) for day in found["schedule"]} == {6}
    assert {name for day in found["schedule"] for name in day} <= {
        f"t{i}" for i in chances.nonzero()[0]
    }


def test_a_margin_and_a_rationality_are_used(cover):
    found = json.loads(cover("--guards", 1, "--margin", 0.1, "--json").out)
    assert found["upper_bound"] == pytest.approx(-0.7)
    assert -0.702 < found["value"] < -0.7
    found = json.loads(cover("--guards", 1, "--rationality", 0, "--json").out)
    assert (found["coverage"], found["value"], found["even_spread"]) == ([0, 1], -0.5, -25.25)


def test_a_schedule_is_fresh_and_shows_no_seed_unless_one_is_given(cover):
    first, second = (cover("--guards", 1, "--schedule", 200) for _ in range(2))
    assert first.out != second.out
    assert "seed" not in (first.out + first.err).lower()
    first, second = (cover("--guards", 1, "--schedule", 200, "--seed", 3) for _ in range(2))
    assert first.out == second.out
    assert "knows this schedule" in first.err


def test_no_guards_and_more_guards_than_targets_are_answered(cover):
    out = cover("--guards", 0, "--schedule", 1).out
    assert "Day 1  (none)" in out
    assert "one guard fewer" not in out
    assert "3 of the guards stay idle" in cover("--guards", 5).out


def test_out_writes_what_was_printed_as_text_that_reads_back(cover):
    table = FRAGILE.replace("shed", "=1+1")
    found = json.loads(cover("--guards=1", "--schedule=40", "--json", "--out=o", table=table).out)
    assert rows_of("o/coverage.csv") == [
        ["target", "coverage"],
        ["'=1+1", "0.299"],
        ["vault", "0.701"],
    ]
    days = [[str(k), day[0].replace("=", "'=")] for k, day in enumerate(found["schedule"], 1)]
    assert rows_of("o/schedule.csv") == [["day", "guard 1"], *days]
    assert Path("o/coverage.png").read_bytes().startswith(b"\x89PNG")
    again = json.loads(cover("--guards=1", "--coverage=o/coverage.csv", "--json", table=table).out)
    assert again["in_use"] == {
        "coverage": found["coverage"],
        "value": found["value"],
        "below_min_coverage": [],
    }


@pytest.mark.parametrize(
    ("rows", "value", "notice"),
    [
        ("Vault,0.75\nshed,0.25", -0.75, ""),
        ("vault,75%\nshed,25%", -0.75, ""),
        ("vault,75\nshed,25", -0.75, "as per cent"),
        ("vault,0.5", -50, "no row for 1 target, taken as never covered"),
    ],
)
def test_a_coverage_in_use_is_scored(cover, rows, value, notice):
    Path("use.csv").write_text(f"target,coverage\n{rows}\n")
    _, out, err = cover("--guards", 1, "--coverage", "use.csv", "--json")
    assert json.loads(out)["in_use"]["value"] == value
    assert notice in err


def test_the_coverage_in_use_may_be_a_column_of_the_table(cover):
    table = f"{HEADER},coverage\nshed,0,1,0,-1,25%\nvault,0,2,0,-100,75%\n"
    _, out, err = cover("--guards", 1, "--coverage", "t.csv", table=table)
    assert re.search(r"the coverage in use \(1 guard\) +-0\.75", out)
    assert "Warning" not in err
    assert "scored as if each day were drawn at random" in out


def test_the_coverage_in_use_may_be_another_sheet(codipas):
    book = openpyxl.Workbook()
    for name, text in (("Targets", FRAGILE), ("Today", "target,coverage\nshed,0.25\nvault,0.75")):
        sheet = book.create_sheet(name)
        for row in text.splitlines():
            sheet.append(row.split(","))
    book.save("t.xlsx")
    _, out, err = codipas("cover", "t.xlsx", "--guards=1", "--coverage=t.xlsx", "--json")
    assert json.loads(out)["in_use"]["value"] == -0.75
    assert "Warning" not in err


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8-sig"])
def test_the_encoding_is_also_that_of_the_coverage_unless_it_has_a_mark(codipas, encoding):
    Path("t.csv").write_text(FRAGILE.replace("vault", "склад"), "cp1251")
    Path("use.csv").write_text("target,coverage\nshed,0.25\nсклад,0.75\n", encoding)
    arguments = "--guards=1", "--encoding=cp1251", "--coverage=use.csv", "--json"
    assert json.loads(codipas("cover", "t.csv", *arguments).out)["in_use"]["value"] == -0.75


def test_the_default_margin_is_reported_and_applies_to_every_coverage(cover):
    assert "The margin is 0.1:" in cover("--guards=1").out
    # In both coverages the vault is less than 0.05 behind the shed, so it is the one attacked.
    table = FRAGILE.replace("0,2,0", "0,0.95,0")
    Path("use.csv").write_text("target,coverage\nshed,0.4\nvault,0.4\n")
    document = json.loads(cover("--guards=1", "--coverage=use.csv", "--json", table=table).out)
    assert (document["margin"], document["even_spread"]) == (0.05, -50)
    assert document["in_use"]["value"] == -60


def test_every_day_has_the_same_mark_between_names(cover):
    table = f'{FRAGILE}"gate, north",0,0,0,0\nyard,0,2,0,-9\n'
    days = re.findall("^Day .*", cover("--guards=2", "--schedule=30", table=table).out, re.M)
    assert [day.count(";") for day in days] == [1] * 30


def test_the_report_says_which_type_attacks_which_target(cover):
    rows = "a,0,9,0,-1,thief,0.8\nb,0,1,0,-1,thief,\na,0,1,0,-1,vandal,0.2\nb,0,4,0,-1,vandal,\n"
    table = f"{HEADER},type,prior\n{rows}"
    out = cover("--guards=0", table=table).out
    assert re.search(r"thief +80% +a +100%\nvandal +20% +b +100%", out)
    assert json.loads(cover("--guards=0", "--json", table=table).out)["by_type"] == [
        {"type": "thief", "prior": 0.8, "target": "a", "attack": [1, 0]},
        {"type": "vandal", "prior": 0.2, "target": "b", "attack": [0, 1]},
    ]
    # The vandal's weights are exp(1) and exp(4).
    out = cover("--guards=0", "--rationality=1", table=table).out
    assert re.search(r"vandal +20% +b +95\.3%", out)


def test_the_report_shows_the_minimum_coverage_and_its_violations(cover, monkeypatch):
    assert "minimum" not in cover("--guards=2").out
    game = SecurityGame.from_values([100, 80, 60, 10], 2, 1, [0, 0, 0.25, 1], list("abcd"))
    monkeypatch.setattr(SecurityGame, "load", lambda *_, **__: game)
    Path("use.csv").write_text("target,coverage\na,0.5\nb,0.5\nc,0.25\nd,0.75\n")
    out = cover("--guards=2", "--coverage=use.csv").out
    assert re.search(r"coverage +minimum +in use.*\n.*\nd +100\.0% +100% +75\.0%", out)
    assert "The coverage in use is below the minimum at: d\n" in out
    assert "one guard fewer" not in out
    document = json.loads(cover("--guards=2", "--coverage=use.csv", "--schedule=50", "--json").out)
    assert document["min_coverage"] == [0, 0, 0.25, 1]
    assert document["in_use"]["below_min_coverage"] == ["d"]
    assert [row["guards"] for row in document["by_guards"]] == [2, 3]
    assert all("d" in day for day in document["schedule"])
    assert document["even_spread"] == pytest.approx(-100 * 2 / 3)


def test_the_three_searches_share_the_time_limit_and_say_what_is_unproved(cover, monkeypatch):
    now, allowed = SimpleNamespace(seconds=0.0), []

    def fruitless(*_, options, **__):
        allowed.append(options["time_limit"])
        now.seconds += options["time_limit"]
        return SimpleNamespace(x=None, status=1)

    monkeypatch.setattr("scipy.optimize.milp", fruitless)
    monkeypatch.setattr(programme, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    rows = [f"t{i},0,{i},0,{-i},x,0.5\nt{i},0,{7 - i},0,{i - 7},y,0.5" for i in range(1, 7)]
    table = "\n".join([f"{HEADER},type,prior", *rows])
    _, out, err = cover("--guards=2", "--time-limit=100", table=table)
    assert allowed == pytest.approx([70, 15, 15])
    assert err.count("time limit of 100 s") == 1
    assert "The plan with 3 guards is not proved best" in out
    found = json.loads(cover("--guards=2", "--json", table=table).out)
    bounds = [row["upper_bound"] for row in found["by_guards"]]
    assert bounds == sorted(bounds)


@pytest.mark.parametrize(
    ("arguments", "rows", "message"),
    [
        ("--guards 1.5", "", "must be a whole number, 0 or more"),
        ("", "", "Missing option '--guards'"),
        ("--guards 1 --margin 1 --rationality 2", "", "give only one"),
        ("--guards 1 --schedule 1e8", "", "--schedule must be .* to 1,000,000, not 100000000"),
        ("--guards 1 --seed 0", "", "--seed is for a schedule"),
        ("--guards 1 --time-limit 0", "", "time-limit must be above 0"),
        ("--guards 1 --coverage use.csv", "valt,1", "row 2, .*unknown target 'valt' .*'vault'"),
        (
            "--guards 1 --coverage use.csv",
            "vault,1\nshed,0.5",
            "takes 1.5 guards, but the game has 1",
        ),
        (
            "--guards 1 --coverage use.csv",
            "vault,5\nshed,2",
            "row 2, .*from 0 to 1, not 5.*count of days",
        ),
        ("--guards 1 --coverage use.csv", "vault,0.2\nvault,0.2", "row 3, .*already has row 2"),
    ],
)
def test_mistakes_get_one_line(cover, arguments, rows, message):
    Path("use.csv").write_text(f"target,coverage\n{rows}\n")
    status, out, err = cover(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.search(message, err)


@pytest.mark.slow
def test_what_the_solver_prints_stays_out_of_the_json(python, tmp_path):
    rows = "a,0,1,0,-1,x,0.5\nb,0,2,0,-3,x,\na,0,2,0,-1,y,0.5\nb,0,1,0,-3,y,\n"
    (tmp_path / "t.csv").write_text(f"{HEADER},type,prior\n{rows}")
    script = """
import ctypes, scipy.optimize, codipas.cli
milp = scipy.optimize.milp
def noisy(*arguments, **options):
    ctypes.CDLL(None).puts(b"HighsMipSolverData")
    open("called", "w").close()
    return milp(*arguments, **options)
scipy.optimize.milp = noisy
codipas.cli.main("cover t.csv --guards 1 --json".split())
"""
    assert json.loads(python("-c", script))["targets"] == ["a", "b"]
    assert (tmp_path / "called").exists()
