import json
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from codipas import load_game

LOG = "attacker;defender;payoff;n\n=a;x;80;100\n=a;y;40;100\nb;x;30;100\nb;y;70;100\n"
READ = ["log.csv", "--count=n", "--payoff-range=0,1"]


def test_out_writes_the_summary_the_tables_the_game_and_a_picture(codipas):
    Path("log.csv").write_text(LOG)
    status, out, _ = codipas("estimate", *READ, "--json", "--out=out")
    assert (status, out) == (0, Path("out/summary.json").read_text())
    assert json.loads(out)["defender"] == pytest.approx([0.375, 0.625])
    assert "Rows are taken to be independent" in Path("out/summary.txt").read_text("utf-8")
    assert '"\'=a",100,100' in Path("out/counts.csv").read_text("utf-8")
    for name in ("means.csv", "game.json"):
        assert load_game(f"out/{name}").matrix.tolist() == [[0.8, 0.4], [0.3, 0.7]]
    assert Path("out/means.png").read_bytes().startswith(b"\x89PNG")


def test_a_thin_log_gets_no_best_guess_and_fits_80_columns(codipas, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    rows = (f"{'long ' * 20}{n},{'wide ' * 20}{n},0,0\n" for n in range(4))
    Path("log.csv").write_text("attacker,defender,payoff,n\n" + "".join(rows) + "a,x,0,1\n")
    status, out, _ = codipas("estimate", *READ)
    assert (status, "best guess  " in out) == (0, False)
    assert "There is no best guess" in out
    assert "Never played: 24 of 25 cells" in out
    assert max(map(len, out.splitlines())) <= 80


def words(text):
    return " ".join(text.split())


def test_the_defenders_advice_comes_first_with_each_actions_payoff(codipas):
    Path("log.csv").write_text(LOG + "b;z;90;100\n")
    out = words(codipas("estimate", *READ).out)
    assert out.index("defender's cautious") < out.index("attacker's cautious") < out.index("Value")
    # The best guesses are (1/2, 1/2) and (3/8, 5/8), so z concedes half of 0.5 and half of 0.9.
    assert re.search(
        r"x 0\.\d+ 0.375 0.550 200 y 0\.\d+ 0.625 0.550 200 Not used: z \(\?0.700", out
    )
    assert "=a 0.800 (100) 0.400 (100) ? (0) b 0.300 (100)" in out
    assert "Never played: 1 of 6 cells. Their payoffs are guesses" in out


def test_an_untried_defence_leaves_the_defender_its_advice(codipas):
    Path("log.csv").write_text("attacker,defender,payoff,n\na,x,60,100\na,y,30,100\na,z,0,0\n")
    out = words(codipas("estimate", *READ).out)
    assert re.search(
        r"holds the attacker to at most 0\.[34].* y 1.000 1.000 0.300 100 Not used", out
    )
    assert "has no guarantee: nothing has been seen to work against z." in out
    found = json.loads(codipas("estimate", *READ, "--json").out)
    assert (found["cautious_defender"], found["attacker_guarantee"]) == ([0, 1, 0], 0)


def test_rounding_noise_prints_as_zero(codipas):
    Path("log.csv").write_text("attacker,defender,payoff\n" + "a,x,-0.1\na,x,-0.2\na,x,0.3\n" * 9)
    out = codipas("estimate", "log.csv", "--payoff-range=-1,1").out
    assert "Value 0.000," in out
    assert not re.search(r"-0\.000|e-1", out)


@pytest.mark.parametrize(
    ("text", "flags", "means"),
    [
        (
            "r,n,m\na,x,20,5,s\na,x,70,5,t\na,x,0,5,u",
            "--payoff=r --count=n --means --where=m=s --where=m=t",
            45,
        ),
        ("payoff\na,x,30\na,x,crash\na,x,late", "--costs --skip=crash,late", -30),
        ("w,l,t\na,x,5,3,2", "--wins=w --losses=l --ties=t", 60),
        ("w,l\n,,a,b\n,,a,b\n,,b,a\n,,a,b", "--winner=w --loser=l --no-both-sides", 75),
    ],
)
def test_each_form_of_log_has_its_flags(codipas, text, flags, means):
    Path("log.csv").write_text(f"attacker,defender,{text}\n")
    status, out, err = codipas(
        "estimate", "log.csv", "--payoff-range=0,100", "--json", *flags.split()
    )
    assert status == 0, err
    assert json.loads(out)["means"][0][-1] == pytest.approx(means)


@pytest.mark.parametrize(
    ("text", "flags", "field", "expected_by_flag"),
    [
        ("payoff,n\na,x,0.5,10", "--count=n", "value", {"--means": 0.5, "--no-means": 0.05}),
        (
            "w,ties,n\na,x,2,6,10",
            "--wins=w --count=n",
            "value",
            {"--ties ties": 0.5, "--no-ties": 0.2},
        ),
        ("rate,n\na,x,2,10", "--wins=rate --count=n", "value", {"--keep rate": 0.2}),
        (
            "defender_payoff\na,x,1",
            "--payoff=defender_payoff",
            "value",
            {"--costs": -1, "--no-costs": 1},
        ),
        (
            "payoff\na,x,0.5",
            "--payoff-range=0,100",
            "payoff_range",
            {"--payoff-range 0,1": [0, 1], "--keep payoff": [0, 100]},
        ),
        (
            "w,l\nx,x,a,b\nx,x,tie,b",
            "--winner=w --loser=l",
            "rounds",
            {"--skip tie": 1, "--keep tie": 2},
        ),
        (
            "winner\na,none,attacker\nnone,x,defender\nb,x,attacker",
            "--winner=winner",
            "symmetric",
            {"--symmetric": True, "--no-symmetric": False},
        ),
        (
            "payoff" + "\na,b,1\nb,a,0\na,c,0\nc,a,1\nb,c,1\nc,b,0" * 9,
            "",
            "rounds",
            {"--both-sides": 27, "--no-both-sides": 54},
        ),
    ],
)
def test_an_ambiguous_log_names_the_flag_for_each_interpretation(
    codipas, text, flags, field, expected_by_flag
):
    Path("log.csv").write_text(f"attacker,defender,{text}\n")
    arguments = ["estimate", "log.csv", "--payoff-range=0,1", "--json", *flags.split()]
    status, _, err = codipas(*arguments)
    assert (status, err.count("\n")) == (2, 1)
    for flag, expected in expected_by_flag.items():
        assert f"({flag})" in err
        assert json.loads(codipas(*arguments, *flag.split()).out)[field] == pytest.approx(expected)


def test_keep_may_be_repeated(codipas):
    Path("log.csv").write_text("attacker,defender,payoff,n\nNA,null,3,10\nN/A,null,3,10\n")
    result = json.loads(codipas("estimate", *READ, "--json", "--keep=NA", "--keep=null").out)
    assert (result["attacker_actions"], result["defender_actions"]) == (["NA"], ["null"])


def test_a_workbooks_sheet_is_found_by_its_columns(codipas):
    book = openpyxl.Workbook()
    for sheet, text in [(book.active, "1;2\n3;4"), (book.create_sheet("Log"), "Drills\n" + LOG)]:
        for line in text.splitlines():
            sheet.append(line.split(";"))
    book.save("log.xlsx")
    status, out, err = codipas("estimate", "log.xlsx", *READ[1:], "--json")
    assert status == 0, err
    assert json.loads(out)["value"] == pytest.approx(0.55)
    err = codipas("estimate", "log.xlsx", "--payoff-range=0,1").err
    assert "cell C3 (column 'payoff'): 80 is outside" in err


def test_a_simulator_gets_numbers_or_a_files_own_actions(codipas):
    Path("sim.py").write_text("GUARDS = {'few': 1, 'many': 2}\ndef raid(a, d, rng): return a / d\n")
    actions = "--attacker-actions=1,3", "--defender-actions=sim.py:GUARDS"
    job = "--simulator=sim.py:raid", "--payoff-range=0,3", "--budget=40", "--json"
    found = json.loads(codipas("estimate", *job, *actions).out)
    assert (found["means"], found["defender_actions"]) == ([[1, 0.5], [3, 1.5]], ["few", "many"])


def test_a_batched_simulator_plays_the_budget_in_rounds(codipas):
    Path("many.py").write_text("def raids(a, d, rng, n): return rng.random(n)\n")
    actions = "--attacker-actions=1,3", "--defender-actions=1,2"
    job = "estimate", "--simulator=many.py:raids", "--payoff-range=0,1", "--budget=400", *actions
    assert "\n400 rounds, seed" in codipas(*job, "--batched").out
    assert "pass batched=True (--batched)" in " ".join(codipas(*job).err.split())


POOLED = "--simulator=sim.py:raid", "--attacker-actions=1", "--defender-actions=1"
POOLED += "--payoff-range=0,1", "--budget=9", "--processes=2"


@pytest.mark.slow
def test_a_worker_that_dies_gets_a_message(codipas):
    Path("sim.py").write_text("import os\ndef raid(a, d, rng): os._exit(1)\n")
    status, _, err = codipas("estimate", *POOLED)
    assert (status, "a worker died" in err) == (2, True)


@pytest.mark.slow
def test_the_workers_end_with_a_job_that_is_killed(tmp_path):
    (tmp_path / "sim.py").write_text(
        "import time\ndef raid(a, d, rng):\n    print(flush=True)\n    time.sleep(100)\n"
    )
    command = [sys.executable, "-m", "codipas", "estimate", *POOLED]
    job = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    assert job.stdout.readline()
    job.kill()
    # The pipes close only when every worker has gone.
    job.communicate(timeout=60)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give a log, or else --simulator"),
        (READ, "log.csv: there is no such file"),
        (["counts.csv", "--out=."], "is the input 'counts.csv'"),
        ([*READ, "--budget=9"], "--budget applies only to --simulator"),
        (["--simulator=a.py:f", "--budget=9"], "also needs --attacker-actions"),
        ([*READ, "--ties=t", "--no-ties"], "--no-ties cannot be combined with --ties t"),
        (["--simulator=a.py:f", "--keep=NA"], "--keep applies only to a log"),
        ([*READ, "--where=large"], "--where needs COLUMN=VALUE"),
        ([*READ, "--where=model!=large"], "--where only tests for equality"),
        (["--simulator=a.py:f", "--no-both-sides"], "--both-sides applies only to a log"),
        (["log.csv", "--payoff-range=1"], "needs two numbers"),
        ([*READ, "--defender-payoff=b"], "a general-sum game cannot be estimated"),
        ([*READ, "--state=s"], "a Markov game cannot be estimated"),
    ],
)
def test_a_mistake_gets_one_line(codipas, arguments, message):
    status, _, err = codipas("estimate", *arguments)
    assert (status, err.count("\n")) == (2, 1)
    assert message in err
