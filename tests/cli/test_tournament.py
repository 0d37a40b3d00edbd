import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from rich.cells import cell_len

from codipas.runner import simulate

AGENTS = """
print("loading")

class Mine:
    def __init__(self, action=0): self.action = action
    def reset(self, seat): print("seated", flush=True)
    def act(self, observation): return self.action
    def learn(self, action, payoff): pass

class Broken(Mine):
    def learn(self, action, payoff): raise KeyError("my own fault")
"""
QUICK = "--rounds", 50, "--runs", 4, "--seed", 0, "--threads", 1
PAIR = "--attacker", "crl1", "--defender", "rl2"
PURE = [
    f"--{role}={name}=fixed,strategy={strategy}"
    for role in ("attacker", "defender")
    for name, strategy in (("top", [1, 0]), ("low", [0, 1]))
]
LEARNERS = ["crl0", "crl1", "crl2", "rl2", "rl3", "exp3ix", "tsallis_inf", "anchored"]


@pytest.fixture(autouse=True)
def agents_file(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(AGENTS)
    monkeypatch.setenv("COLUMNS", "80")


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_an_added_agent_joins_all_built_in_learners_in_both_roles(codipas):
    status, out, err = codipas("tournament", *QUICK, "--add", "me=mine.py:Mine,action=1", "--json")
    found = json.loads(out)
    assert status == 0
    for field in (found["attackers"], found["defenders"]):
        assert [entrant["name"] for entrant in field] == [*LEARNERS, "me"]
        assert field[-1] == {"name": "me", "settings": {"action": 1}, "from_frequencies": True}
    assert len(found["matches"]) == 81
    assert err.count("slower") == 1
    assert "seated" in err


def test_the_json_has_simulates_figures_and_is_what_out_writes(codipas):
    arguments = "--attacker", "crl1,epsilon=0.1", "--defender", "rl2", "--json", "--out", "a/b"
    found = json.loads(codipas("tournament", "hosts,n=3", *QUICK, *arguments).out)
    alone = simulate("hosts,n=3", "crl1,epsilon=0.1", "rl2", 50, 4, 0)
    (match,) = found["matches"]
    assert match["exploitability"]["mean"] == pytest.approx(alone.exploitability[:, -1].mean())
    assert json.loads(Path("a/b/tournament.json").read_text()) == found
    assert Path("a/b/tournament.png").read_bytes().startswith(b"\x89PNG")


def test_the_tables_show_figures_worked_out_by_hand(codipas):
    lines = words(codipas("tournament", "--noise", "none", *QUICK, *PURE, "--matches").out)
    assert "The game's value is 2.600." in lines
    assert "v top -1.600±0.000 4.000±0.000 4.000±0.000 200.0±0.0 0.0±0.0" in lines
    assert "top 1 -0.600 [-0.600, -0.600] 1 0.900 [0.900, 0.900]" in lines
    assert "top 2 -2.400 [-2.400, -2.400] 2 -0.400 [-0.400, -0.400]" in lines
    assert "With fewer than 30 runs the intervals are rough." in lines


def test_the_default_tournament_leads_with_the_rankings_and_is_short(codipas):
    lines = codipas("tournament", *QUICK).out.splitlines()
    assert lines[5].startswith("Attackers, by their own payoff")
    assert len(lines) < 35
    assert "crl0 and rl2 played identically, and count once in the means." in lines


def test_one_run_shows_ties_and_no_intervals(codipas):
    out = codipas("tournament", "--noise", "none", *PURE, "--runs", 1).out
    assert "top 1-2 -0.600 1-2 0.900" in words(out)
    assert "separates nobody" in out
    assert "±" not in out


@pytest.mark.parametrize("width", [80, 120])
@pytest.mark.parametrize("worth", [1, 1e-7, 1e5, 1e15])
def test_tables_fit_the_terminal_and_long_names_stay_apart(codipas, monkeypatch, width, worth):
    monkeypatch.setenv("COLUMNS", str(width))
    names = ["長" * 25 + str(i) + "x" * 25 for i in range(2)]
    field = f"--add={names[0]}=crl2", f"--add={names[1]}=rl3"
    game = f"hosts,worth=[{worth},{2 * worth}],penalty=0"
    lines = codipas("tournament", game, *QUICK, *PAIR, *field, "--matches").out.splitlines()[2:]
    ranked = {line.split()[0] for line in lines if line.startswith("長") and "[" in line}
    assert len(ranked) == 2
    assert all(f"{short} is" in "\n".join(lines) for short in ranked)
    assert max(map(cell_len, lines)) <= width
    assert sum(line.count("±") for line in lines if line.startswith("v ")) == 9 * 5


def test_a_name_stays_text_in_the_terminal(codipas):
    out = codipas("tournament", *QUICK, *PAIR, "--add", "[red]\x1b[2J=crl2").out
    assert r"[red]\x1b[2J" in out
    assert "\x1b" not in out


def test_a_failing_agent_gives_status_1_its_cause_and_all_other_results(codipas):
    arguments = *QUICK, *PAIR, "--add", "bad=mine.py:Broken", "--out", "out", "--matches"
    status, out, err = codipas("tournament", *arguments)
    assert status == 1
    assert "bad v rl2: KeyError: 'my own fault'. Raised by the attacker in run 0, round 0." in out
    assert words(out).count("v bad failed") == 2
    assert not [line for line in words(out) if line.startswith(("bad 1", "bad 2"))]
    assert err.count("Traceback") == 1
    assert err.endswith("codipas: 3 of 4 matches failed\n")
    with Path("out/tournament.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [bool(row["mean"]) for row in rows] == [True] * 5 + [False] * 15
    assert all(("my own fault" in row["failure"]) == (not row["mean"]) for row in rows)
    assert len(json.loads(Path("out/tournament.json").read_text())["failures"]) == 3


def test_a_tournament_in_which_every_match_fails_still_reports(codipas):
    arguments = "--attacker", "mine.py:Mine,action=7", "--defender", "rl2", "--out", "out"
    status, out, err = codipas("tournament", *QUICK, *arguments)
    assert status == 1
    assert "No defender can be ranked." in out
    assert "from 0 to 1, not 7" in " ".join(out.split())
    assert "Traceback" not in err
    assert len(list(Path("out").iterdir())) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--add", "crl1"], "the attacker 'crl1' is entered twice"),
        (["--add", "again=CRL1"], "'again' is entered twice, once as 'crl1'"),
        (["--defender", "rl2", "--defender", "rl2=rl3"], "the defender 'rl2' is entered twice"),
        (["--defender", "crl7"], "unknown agent 'crl7'"),
        (["--attacker", ""], "an empty attacker was given"),
        (["--attacker", "crl1,rl2"], "expected setting=value"),
        (["--add", "absent.py:Mine"], "there is no file 'absent.py'"),
        (["--runs", "0"], "1 or more"),
        (["--out", "mine.py"], "--out needs a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(codipas, arguments, message):
    status, out, err = codipas("tournament", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_a_checkpoint_repeats_an_unseeded_tournament_and_refuses_another(codipas):
    arguments = "tournament", *PAIR, "--runs", 3, "--checkpoint", "saved.npz"
    assert codipas(*arguments).out == codipas(*arguments).out
    status, _, err = codipas(*arguments, "--rounds", 9)
    assert status == 2
    assert "rounds 8000 there, 9 here" in err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_the_command_with_status_130(tmp_path):
    field = "--attacker=mine.py:Mine", "--defender=mine.py:Mine", "--add=mine.py:Mine,action=1"
    with subprocess.Popen(
        [sys.executable, "-m", "codipas", "tournament", "--rounds=1e9", *field],
        cwd=tmp_path,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert "seated\n" in iter(process.stderr.readline, "")
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert process.stderr.read().endswith("codipas: interrupted\n")
        finally:
            process.kill()
