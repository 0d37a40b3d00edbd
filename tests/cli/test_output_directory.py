"""`--out` loses neither earlier output nor an input."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from codipas.analysis import plots
from codipas.cli.commands import play, solve
from codipas.runner import Result

PLAY = "play --rounds=10"
TOURNAMENT = "tournament --attacker=rl2 --defender=rl2 --rounds=10 --runs=2"
ESTIMATE = "estimate log.csv --payoff-range=0,1"
SIMULATE = (
    "estimate --simulator=duel.py:match --payoff-range=0,1 --budget=40 "
    "--attacker-actions=1,2 --defender-actions=1,2"
)
COVER = "cover targets.csv --guards=1"
TARGETS = (
    "target,attacker covered,attacker uncovered,defender covered,defender uncovered\n"
    "shed,0,1,0,-1\nvault,0,2,0,-100\n"
)
LOG = "attacker,defender,payoff\na,x,1\na,y,0\nb,x,0\n"
TABLE = "5,2\n1,3\n"


@pytest.fixture(autouse=True)
def prepare_directory(codipas, monkeypatch):
    """Create the inputs, and save blank figures, which is much faster."""
    monkeypatch.setattr(plots, "save_figure", lambda _, path: Figure((1, 1)).savefig(path))
    Path("log.csv").write_text(LOG + "b,y,1\n")
    Path("game.csv").write_text(TABLE)
    Path("duel.py").write_text("def match(a, b, rng):\n    return float(a == b)\n")
    Path("targets.csv").write_text(TARGETS)
    Path("out").mkdir()


def read_files(directory="out"):
    return {path.name: path.is_file() and path.read_bytes() for path in Path(directory).iterdir()}


def interrupt(*_, **__):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "command", [PLAY, TOURNAMENT, "solve intrusion", ESTIMATE, f"{COVER} --schedule=2"]
)
def test_each_existing_file_needs_overwrite(codipas, command):
    assert codipas(*command.split(), "--out=first").status == 0
    names = list(read_files("first"))
    for name in names:
        Path("out", name).write_text("earlier")
        status, out, err = codipas(*command.split(), "--out=out")
        assert (status, out, err.count("\n")) == (2, "", 1)
        assert name in err
    Path("out/notes.txt").write_text("earlier")
    assert set(read_files().values()) == {b"earlier"}
    assert codipas(*command.split(), "--out=out", "--overwrite").status == 0
    is_unchanged = {name: data == b"earlier" for name, data in read_files().items()}
    assert is_unchanged == dict.fromkeys(names, False) | {"notes.txt": True}


def test_overwrite_removes_stale_files(codipas, monkeypatch):
    codipas(*ESTIMATE.split(), "--out=out")
    assert {"game.json", "means.png"} <= read_files().keys()
    Path("log.csv").write_text(LOG)
    monkeypatch.setattr(plots, "save_figure", lambda *_: 1 / 0)
    assert codipas(*ESTIMATE.split(), "--out=out", "--overwrite").status == 0
    assert read_files().keys() == {"summary.txt", "summary.json", "means.csv", "counts.csv"}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("solve out/solution.csv", "solution.csv"),
        ("solve out/../out/solution.csv", "solution.csv"),
        ("solve link.csv", "solution.csv"),
        ("solve ~/out/solution.csv", "solution.csv"),
        ("solve game.csv --defender-losses=out/solution.csv!A1:B2", "solution.csv"),
        ("solve campaign --attacker-policy=out/solution.csv", "solution.csv"),
        ("play game.csv --defender-payoffs=out/summary.csv", "summary.csv"),
        ("play --checkpoint=out/result.npz", "result.npz"),
        ("play --attacker=link.py:Mine,epsilon=1", "result.csv"),
        ("play --attacker=policy:link.py:model", "result.csv"),
        ("play --attacker=mine.py:Mine,weights=out/result.npz", "result.npz"),
        ("tournament --add=mine=link.py:Mine", "tournament.csv"),
        ("cover out/coverage.csv --guards=1", "coverage.csv"),
        ("cover out/schedule.csv --guards=1", "schedule.csv"),
        (f"{COVER} --coverage=out/coverage.csv", "coverage.csv"),
        ("estimate out/means.csv", "means.csv"),
        (f"{SIMULATE} --log=out/counts.csv", "counts.csv"),
        (f"{SIMULATE} --simulator=link.py:match", "game.json"),
    ],
)
def test_an_input_is_never_overwritten(codipas, monkeypatch, tmp_path, command, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("out", name).write_text(TABLE)
    for link in ("link.csv", "link.py"):
        Path(link).symlink_to(Path("out", name))
    status, _, err = codipas(*command.split(), "--out", tmp_path / "out", "--overwrite")
    assert (status, read_files()) == (2, {name: TABLE.encode()})
    assert "must not overwrite an input" in err


def test_an_output_that_links_to_an_input_is_rejected(codipas):
    Path("out/solution.csv").symlink_to("../game.csv")
    assert codipas("solve", "game.csv", "--out=out", "--overwrite").status == 2
    assert Path("game.csv").read_text() == TABLE


def test_a_file_on_standard_input_is_never_overwritten():
    (path := Path("solution.csv")).write_text(TABLE)
    with path.open() as file:
        command = [sys.executable, "-m", "codipas", "solve", "-", "--out=.", "--overwrite"]
        process = subprocess.run(command, stdin=file, capture_output=True)
    assert (process.returncode, path.read_text()) == (2, TABLE)


@pytest.mark.parametrize("checkpoint", ["new/result.npz", "new"])
def test_a_new_checkpoint_cannot_be_at_an_output_path(codipas, checkpoint):
    assert codipas(*PLAY.split(), "--checkpoint", checkpoint, "--out=new").status == 2
    assert not Path("new").exists()


def test_a_directory_at_an_output_path_is_rejected_before_the_work(codipas):
    Path("out/result.csv").mkdir()
    assert codipas(*PLAY.split(), "--out=out", "--overwrite")[:2] == (2, "")


@pytest.mark.parametrize("command", [f"{PLAY} --checkpoint=out/job", f"{SIMULATE} --log=out/job"])
def test_a_job_resumes_from_a_file_in_the_output_directory(codipas, command):
    first = codipas(*command.split(), "--seed=0")
    assert list(read_files()) == ["job"]
    assert codipas(*command.split(), "--seed=0", "--out=out")[:2] == (0, first.out)


def test_an_interrupted_command_keeps_the_earlier_output(codipas, monkeypatch):
    codipas(*PLAY.split(), "--out=out")
    earlier = read_files()
    with monkeypatch.context() as patch:
        patch.setattr(play, "simulate", interrupt)
        assert codipas("play", "--out=out", "--overwrite").status == 130
    assert read_files() == earlier
    monkeypatch.setattr(plots, "save_figure", interrupt)
    status, _, err = codipas("play", "--rounds=20", "--out=out", "--overwrite")
    (staging_directory,) = Path("out").glob("new-*")
    assert (status, read_files()) == (130, earlier | {staging_directory.name: False})
    assert str(staging_directory) in err
    assert Result.load(staging_directory / "result.npz").rounds[-1] == 20


def test_output_that_appears_during_the_work_is_kept(codipas, monkeypatch):
    monkeypatch.setattr(solve, "announce", lambda *_: Path("out/solution.csv").write_text("other"))
    status, _, err = codipas("solve", "intrusion", "--out=out")
    assert (status, Path("out/solution.csv").read_text()) == (2, "other")
    (staged_path,) = Path("out").glob("new-*/solution.csv")
    assert str(staged_path.parent) in err


def test_overwrite_removes_a_stale_schedule(codipas):
    codipas(*COVER.split(), "--schedule=2", "--out=out")
    assert "schedule.csv" in read_files()
    assert codipas(*COVER.split(), "--out=out", "--overwrite").status == 0
    assert read_files().keys() == {"coverage.csv", "coverage.png"}


def test_the_schedule_is_private_even_if_it_replaces_a_public_file(codipas, request):
    previous_umask = os.umask(0o022)
    request.addfinalizer(lambda: os.umask(previous_umask))
    for _ in range(2):
        assert codipas(*COVER.split(), "--schedule=2", "--out=out", "--overwrite").status == 0
        modes = {path.name: path.stat().st_mode & 0o777 for path in Path("out").glob("*.csv")}
        assert modes == {"coverage.csv": 0o644, "schedule.csv": 0o600}
        Path("out/schedule.csv").chmod(0o644)
