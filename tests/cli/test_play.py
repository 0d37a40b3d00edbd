import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len

from codipas._common import progress
from codipas.runner import Result, play, simulate

AGENTS = """
class Mine:
    def __init__(self, action=0):
        self.action = action
    def reset(self, seat): pass
    def act(self, observation): return self.action
    def learn(self, action, payoff): pass

class Faulty(Mine):
    def learn(self, action, payoff):
        raise ValueError("my own fault")
"""
PURE = "--attacker=fixed,strategy=[1,0]", "--defender=fixed,strategy=[0,1]", "--noise=none"


@pytest.fixture(autouse=True)
def users_file(tmp_path):
    (tmp_path / "my_agents.py").write_text(AGENTS)


def words(text):
    return [line.split() for line in text.splitlines()]


def test_the_tables_show_what_was_played_beside_the_saddle_point(codipas):
    status, out, err = codipas("play", *PURE, "--seed=1")
    assert (status, err) == (0, "")
    for line in [
        "8,000 rounds, seed 1",
        "Attacker Fixed([1.0, 0.0]): mean payoff 2.000",
        "action last average saddle point",
        "no attack 0.000 0.000 0.600",
        "no defence 1.000 1.000 0.800",
        "Value of the game, to the attacker 2.600",
        "Guarantee of the attacker's last strategy 2.000",
        "Value of the game, to the defender -2.600",
        "Guarantee of the defender's last strategy -3.000",
        "Exploitability of the last strategies 1.000",
    ]:
        assert line.split() in words(out)


def test_several_runs_show_the_median_and_quartiles(codipas):
    gaps = simulate("intrusion", "crl1", "rl2", 1000, 9, seed=0).exploitability[:, -1]
    _, _, low, _, median, _, high, _, _ = sorted(gaps)
    out = codipas("play", "--runs=9", "--rounds=1e3", "--seed=0").out
    assert f"{median:.3f} [{low:.3f}, {high:.3f}]" in out


def test_json_is_alone_on_standard_output_and_matches_the_library(codipas):
    found = json.loads(codipas("play", "--seed=0", "--json").out)
    result = play("intrusion", "crl1", "rl2", seed=0)
    assert found["exploitability"] == pytest.approx(result.exploitability[0, -1])
    assert found["attacker"]["estimates"] == pytest.approx(result.attacker.estimates[0, -1])
    assert found["defender"]["estimates"] is None
    assert found["defender"]["saddle_point"] == pytest.approx([0.2, 0.8])
    assert found["value"] == pytest.approx(2.6)


def test_out_writes_the_result_a_table_and_a_picture(codipas):
    assert codipas("play", "hosts,n=3", "--runs=4", "--records=11", "--out=a/b").status == 0
    assert Result.load("a/b/result.npz").attacker.strategy.shape == (4, 11, 3)
    assert Path("a/b/result.csv").read_text().startswith("run,round,player,")
    assert Path("a/b/summary.csv").read_text().count("\n") == 1 + 7 * 3 + 2 * 3 + 2
    assert Path("a/b/result.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("runs", [1, 3])
def test_an_outside_agent_plays_a_users_table(codipas, runs):
    Path("table.csv").write_text(",[red]l,\x1b[2Jr\nup,1,2\ndown,4,0\n")
    agent = "--attacker=my_agents.py:Mine,action=1"
    status, out, err = codipas("play", "table.csv", agent, "--rounds=50", "--runs", runs)
    assert status == 0
    assert ["down", "1.000"] in [line[:2] for line in words(out)]
    assert "[red]l" in out
    assert "\x1b" not in out + err
    assert (err.count("action frequencies"), err.count("slower")) == (1, runs > 1)


@pytest.mark.parametrize("scale", [1e-9, 1e-2, 1e4, 1e13])
def test_payoffs_are_legible_at_any_scale(codipas, scale):
    np.savetxt("table.csv", np.array([[5, 2], [1, 3]]) * scale, delimiter=",")
    value = re.search(r"Value of the game.* (\S+)", codipas("play", "table.csv").out)[1]
    assert float(value.replace(",", "")) == pytest.approx(2.6 * scale, rel=1e-3, abs=0)


def test_an_outside_agents_exception_keeps_its_traceback(codipas):
    with pytest.raises(ValueError, match="my own fault") as raised:
        codipas("play", "--defender=my_agents.py:Faulty")
    assert raised.value.__notes__ == ["Raised by the defender in run 0, round 0."]
    assert [frame.name for frame in raised.traceback[-2:]] == ["main", "learn"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("plai", "'plai'"),
        ("play --round 5", "--round"),
        ("play intrusoin", "did you mean 'intrusion'"),
        ("play absent.csv", "absent.csv"),
        ("play --attacker crl1,epsilon=-1", "epsilon must be"),
        ("play --defender my_agents.py:Absent", "unknown name 'Absent'"),
        ("play --attacker my_agents.py:Mine,action=7", "not 7. Raised by the attacker in run 0"),
        ("play --rounds 0", "--rounds"),
        ("play --runs -3", "--runs"),
        ("play --runs 1e11", "lower runs or records"),
        ("play --seed x", "--seed"),
        ("play --noise gauss:1", "unknown noise 'gauss'"),
        ("play --out my_agents.py/results", "needs a folder"),
        ("play --checkpoint my_agents.py", "as a codipas checkpoint"),
        ("play --checkpoint my_agents.py/job.npz", "my_agents.py"),
        ("play --scheduler nowhere", "tcp://HOST:PORT"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(codipas, arguments, cause):
    status, _, err = codipas(*arguments.split())
    [line] = [line for line in err.splitlines() if "action frequencies" not in line]
    assert status == 2
    assert line.startswith("codipas: ")
    assert cause in line


def test_an_unreachable_scheduler_is_reported(codipas):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        status, _, err = codipas("play", "--scheduler", address)
    assert (status, err) == (
        2,
        f"codipas: no Dask scheduler answered at {address} within 3 seconds\n",
    )


def test_a_missing_extra_names_its_install_command(codipas, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "pip install distributed" in codipas("play", "--scheduler=tcp://127.0.0.1:1").err


def test_long_work_shows_a_bar_on_a_terminal_only(codipas, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    assert codipas("play", "--rounds=1e5").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, out, err = codipas("play", "--rounds=1e5")
    assert re.search("Playing.*%.*left", err)
    assert "Playing" not in out


def test_a_closed_pipe_costs_neither_the_files_nor_a_traceback(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "codipas", "play", "--json", "--out=."]
    done = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert "Error" not in done.stderr
    assert (tmp_path / "result.png").exists()


def test_list_names_the_agents_rates_and_games(codipas):
    names = {line[0] for line in words(codipas("list").out) if line}
    assert {"crl0", "crl1", "crl2", "rl2", "rl3", "fixed", "arthur", "hosts", "jamming"} <= names
    assert {"Constant-sum", "General-sum", "Markov", "stag_hunt", "campaign"} <= names


@pytest.mark.parametrize(
    "arguments",
    [
        "list",
        "play --runs=100",
        "play security --runs=5",
        "play campaign,n=12 --runs=5",
        "play wide.csv --runs=5",
        "tournament wide.csv --attacker=crl1 --defender=rl2 --runs=3 --matches",
    ],
)
def test_output_fits_80_columns(codipas, monkeypatch, arguments):
    monkeypatch.setenv("COLUMNS", "80")
    rows = [f"{'部' * 40}{end},{1_950_000 * end},{7_000_000 - end}" for end in (1, 2)]
    Path("wide.csv").write_text("\n".join([f",{'x' * 90}a,{'x' * 90}b", *rows]), "utf-8")
    status, out, _ = codipas(*arguments.split())
    assert status == 0
    assert max(map(cell_len, out.splitlines())) <= 80
    assert "e+0" not in out
    if arguments.startswith("play wide"):
        assert len({line[0] for line in words(out)[4:] if line and "…" in line[0]}) == 4


def test_a_general_sum_match_shows_each_sides_own_figures(codipas):
    """Row 0 of [[4, 0], [3, 2]] against column 1, where the defender has the transpose."""
    out = codipas("play", "stag_hunt", *PURE).out
    for line in [
        "Defender Fixed([0.0, 1.0]): mean payoff 3.000",
        "Most that the attacker can guarantee 2.000",
        "Guarantee of the attacker's last strategy 0.000",
        "Guarantee of the defender's last strategy 2.000",
        "Exploitability of the last strategies 3.000",
    ]:
        assert line.split() in words(out)
    found = json.loads(codipas("play", "stag_hunt", *PURE, "--json").out)
    assert (found["value"], found["defender"]["guarantee"]) == (None, 2)
    assert sorted(one["payoffs"][0] for one in found["equilibria"]) == pytest.approx([2, 8 / 3, 4])


@pytest.mark.parametrize(("option", "records"), [((), 101), (("--records=201",), 201)])
def test_many_states_get_fewer_records_unless_more_are_asked_for(
    codipas, monkeypatch, option, records
):
    monkeypatch.setattr("codipas.cli.commands.play.write_the_rest", lambda *_: None)
    codipas("play", "campaign,n=60", "--rounds=400", "--out=.", *option)
    assert len(Result.load("result.npz").rounds) == records


def test_the_equilibrium_shown_is_the_one_that_play_is_nearest(codipas):
    for mix, row in (("[1,0]", "stag"), ("[0,1]", "hare")):
        sides = (f"--{role}=fixed,strategy={mix}" for role in ("attacker", "defender"))
        out = codipas("play", "stag_hunt", *sides).out
        assert words(out).count([row, "1.000", "1.000", "1.000"]) == 2


def test_a_markov_match_shows_values_and_strategies_by_state(codipas):
    """The Big Match is worth 1/2 a round, and uniform guessing is sure of only 10/11 in all."""
    arguments = "play", "big_match", "--attacker=fixed", "--defender=fixed"
    lines = words(codipas(*arguments).out)
    assert ["open", "heads", "0.500", "0.500", "0.500"] in lines
    assert ["Value", "of", "the", "game,", "to", "the", "defender", "-5.000"] in lines
    values = {line[0]: line[2] for line in lines if len(line) == 6 and line[1][0].isdigit()}
    assert values == {"open": "5.000", "lost": "0.000", "won": "10.000"}
    found = json.loads(codipas(*arguments, "--json").out)
    assert found["attacker"]["strategy"] == [[0.5, 0.5], [1], [1]]
    assert found["attacker"]["guarantee"] == pytest.approx(0.5 / (1 - 0.45))
    assert sum(found["visits"]) == 8000


@pytest.mark.parametrize("game", ["stag_hunt", "big_match"])
@pytest.mark.parametrize("command", ["play", "tournament"])
def test_out_writes_every_file_for_every_kind_of_game(codipas, command, game):
    arguments = "--attacker=crl1", "--defender=rl2", "--runs=2", "--rounds=50", "--out=out"
    status, _, err = codipas(command, game, *arguments)
    assert (status, err.count("\n")) == (0, 1), err
    assert len(list(Path("out").iterdir())) == {"play": 4, "tournament": 3}[command]


@pytest.mark.parametrize("fault", ["EOFError", "BrokenPipeError"])
@pytest.mark.parametrize("place", ["learn", "__init__"])
def test_an_agents_own_input_or_pipe_is_not_taken_for_the_terminals(codipas, fault, place):
    source = f"class Own(Mine):\n    def {place}(self, *_): raise {fault}(32, 'its own')"
    Path("own.py").write_text(f"{AGENTS}\n{source}")
    with pytest.raises((EOFError, BrokenPipeError), match="its own"):
        codipas("play", "--attacker=own.py:Own")


def test_a_refusal_of_several_lines_keeps_them(codipas, monkeypatch):
    def refuse(_):
        raise ValueError("rules.py, line 3:\n    if x > \x1b0:\nWrite where(x > 0, a, b).")

    monkeypatch.setattr("codipas.cli.commands.play.make_agent", refuse)
    expected = "codipas: rules.py, line 3:\n    if x > \\x1b0:\nWrite where(x > 0, a, b).\n"
    assert codipas("play") == (2, "", expected)


@pytest.mark.parametrize("command", ["play", "tournament"])
def test_a_matplotlib_that_cannot_load_costs_only_the_picture(codipas, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = codipas(command, "--attacker=crl1", "--defender=rl2", "--runs=2", "--out=out")
    assert status == 0
    assert ".png was not drawn. ModuleNotFoundError" in err
    assert {path.suffix for path in Path("out").iterdir()} - {".npz", ".json"} == {".csv"}


def test_a_notebooks_backend_that_is_not_installed_costs_nothing(python, tmp_path):
    python("-m", "codipas", "play", "--out=.", env=os.environ | {"MPLBACKEND": "absent"})
    assert (tmp_path / "result.png").exists()


def test_a_median_lies_between_the_quartiles_beside_it(codipas):
    sides = "--attacker=fixed,strategy=[0.007,0.993]", "--defender=crl1"
    out = codipas("play", *sides, "--runs=3", "--rounds=10", "--threads=1").out
    assert "0.007 [0.007, 0.007]" in out
    assert out.count("saddle point") == 2


def test_a_markov_game_with_long_labels_has_one_table_for_each_side(codipas, tmp_path):
    rows = (
        f"{'s' * 30},{'a' * 30}{a},{'d' * 30}{d},{a * d},{'s' * 30},1" for a, d in np.ndindex(2, 2)
    )
    heading = "state,attacker,defender,payoff,next state,probability"
    (tmp_path / "long.csv").write_text("\n".join([heading, *rows]))
    out = codipas("play", "long.csv", "--discount=0.9", "--runs=3", "--rounds=10").out
    headings = [line for line in words(out) if line[:2] == ["state", "action"]]
    assert headings == [["state", "action", "last", "average", "saddle", "point"]] * 2


def test_a_warning_is_shown_once(codipas, tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import warnings\n"
        + AGENTS.replace(
            "payoff): pass",
            "payoff): warnings.simplefilter('default'); warnings.warn('take care')",
        )
    )
    assert codipas("play", "--attacker=noisy.py:Mine", "--rounds=5").err.count("take care") == 1


@pytest.mark.parametrize("limit", [10, 1000])
def test_a_table_too_long_for_a_spreadsheet_is_announced(codipas, tmp_path, monkeypatch, limit):
    monkeypatch.setattr("codipas.cli.commands.play.SPREADSHEET_ROWS", limit)
    monkeypatch.setattr("codipas.cli.commands.play.save_picture", lambda *_: [])
    err = codipas("play", "--rounds=10", "--runs=2", "--records=3", "--out=out").err
    rows = len((tmp_path / "out" / "result.csv").read_text().splitlines()) - 1
    assert (f"result.csv gets {rows} rows" in err) == (limit == 10)
