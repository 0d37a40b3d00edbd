import importlib
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from codipas.agents import CRL1, RL2, Fixed
from codipas.runner import Result, simulate
from codipas.runner.jobs import checkpoint
from codipas.runner.jobs import compiled_job as engine

VERSION_1 = Path(__file__).parents[1] / "data" / "checkpoint-v1.npz"
JOB = {
    "game": "hosts,n=3",
    "attacker": "crl1",
    "defender": "rl3",
    "rounds": 4000,
    "runs": 10,
    "seed": 3,
    "records": 5,
}


class Outsider(RL2):
    def act(self, observation):
        return super().act(observation)


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Where to save, which is done every few hundred rounds."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", np.inf)
    monkeypatch.setattr(engine, "LONGEST_SEGMENT", 300)
    return tmp_path / "job.npz"


def interrupt(path, at=0.5, **changes):
    def stop(done):
        if done >= at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simulate(**JOB | changes, checkpoint=path, progress=stop)


@pytest.mark.parametrize(
    "changes",
    [{}, {"attacker": CRL1(payoff_rate=lambda t: 1 / (t + 2))}, {"defender": Outsider()}],
    ids=["engine", "rate function", "slower path"],
)
def test_an_interrupted_job_resumes_and_ends_bit_for_bit(path, changes, assert_same):
    interrupt(path, **changes)
    progress = []
    resumed = simulate(**JOB | changes, threads=3, checkpoint=path, progress=progress.append)
    assert progress[0] >= 0.4
    assert_same(resumed, simulate(**JOB | changes))


def test_a_finished_job_is_not_played_again(path, assert_same):
    first, progress = simulate(**JOB, checkpoint=path), []
    assert_same(simulate(**JOB, checkpoint=path, progress=progress.append), first)
    assert progress == []


def test_an_unseeded_job_resumes_with_the_seed_it_drew(path, assert_same):
    interrupt(path, seed=None)
    resumed = simulate(**JOB | {"seed": None}, checkpoint=path)
    assert_same(resumed, simulate(**JOB | {"seed": resumed.seed}))


def test_a_version_1_checkpoint_resumes(path, assert_same):
    shutil.copy(VERSION_1, path)
    progress = []
    resumed = simulate(**JOB, checkpoint=path, progress=progress.append)
    assert progress[0] > 0.5
    # It may come from a machine whose NumPy rounds the rates' powers otherwise.
    assert_same(resumed, simulate(**JOB), atol=1e-9)


def test_a_checkpoint_holds_no_pickle(path):
    interrupt(path, attacker=CRL1(payoff_rate=lambda t: 0.1))
    with np.load(path, allow_pickle=False) as file:
        assert {file[name].dtype.kind for name in file if name != "header"} == {"f"}


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"seed": 4}, "seed 3 there, 4 here"),
        ({"runs": 11}, "runs 10 there, 11 here"),
        ({"rounds": 5000}, "rounds 4000 there, 5000 here"),
        ({"records": 6}, "other records"),
        ({"game": "hosts,n=3,detection=0.7"}, "other game matrix"),
        ({"attacker": "crl2"}, "attacker 'CRL1' there, 'CRL2' here"),
        ({"attacker": "crl1,epsilon=0.1"}, "attacker epsilon None there, 0.1 here"),
        ({"defender": "rl3,strategy_rate=arthur(n=101)"}, "defender strategy_rate .*101"),
    ],
)
def test_another_jobs_checkpoint_is_refused_and_untouched(path, changes, difference):
    interrupt(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another job: {difference}"):
        simulate(**JOB | changes, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("defender", ["rl3", Outsider()])
def test_another_rate_function_is_noticed(path, defender):
    interrupt(path, attacker=CRL1(payoff_rate=lambda t: 0.1), defender=defender)
    changes = {"attacker": CRL1(payoff_rate=lambda t: 0.2), "defender": defender}
    with pytest.raises(ValueError, match="attacker payoff_rate function"):
        simulate(**JOB | changes, checkpoint=path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: b"my notes",
        lambda content: content[:-100],
        lambda content: content[:4000] + bytes([content[4000] ^ 1]) + content[4001:],
        lambda content: VERSION_1.with_name("result-v1.npz").read_bytes(),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_untouched(path, damage):
    path.write_bytes(content := damage(VERSION_1.read_bytes()))
    with pytest.raises(ValueError, match=r"job\.npz' as a codipas checkpoint"):
        simulate(**JOB, checkpoint=path)
    assert path.read_bytes() == content


def start(tmp_path, *arguments):
    command = [sys.executable, "-m", "codipas", "play", "--seed=1", "--checkpoint=job.npz"]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*command, *arguments], cwd=tmp_path, **pipes)


def wait_for_saved_work(process, path):
    while not path.exists() or not np.load(path)["records"].size:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)


@pytest.mark.slow
def test_a_job_killed_outright_ends_bit_for_bit(tmp_path, assert_same):
    arguments = "--runs=512", "--rounds=3e6", "--threads=1", "--out=out", "--records=21"
    with start(tmp_path, *arguments) as process:
        wait_for_saved_work(process, tmp_path / "job.npz")
        process.kill()
    assert np.load(tmp_path / "job.npz")["records"].shape[1] < 21
    with start(tmp_path, *arguments) as process:
        assert process.wait() == 0
    unbroken = simulate("intrusion", "crl1", "rl2", 3e6, 512, seed=1, records=21)
    assert_same(Result.load(tmp_path / "out" / "result.npz"), unbroken)


@pytest.mark.slow
def test_ctrl_c_ends_a_job_of_days_cleanly(tmp_path):
    with start(tmp_path, "--runs=10000", "--rounds=1e10", "--records=3") as process:
        try:
            wait_for_saved_work(process, tmp_path / "job.npz")
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
        assert process.stderr.read().endswith("codipas: interrupted\n")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"update": staticmethod(RL2.update)}, {"update": staticmethod(Fixed.update)}),
        ({"estimates": property(lambda _: [0] * 3)}, {"estimates": property(lambda _: [1] * 3)}),
        ({"mode": "bold"}, {"mode": "timid"}),
    ],
)
def test_an_edit_to_a_users_class_is_noticed(path, first, second):
    interrupt(path, attacker=type("Mine", (RL2,), first)())
    with pytest.raises(ValueError, match="other attacker code"):
        simulate(**JOB | {"attacker": type("Mine", (RL2,), second)()}, checkpoint=path)


@pytest.mark.parametrize(
    ("library", "kind"),
    [
        ("numpy", "array"),
        ("pandas", "Series"),
        ("collections", "deque"),
        pytest.param("torch", "tensor", marks=pytest.mark.torch),
    ],
)
def test_an_agent_with_other_weights_is_noticed(path, library, kind):
    def weighing(*weights):
        agent = Outsider()
        agent.weights = getattr(importlib.import_module(library), kind)(weights)
        return {"attacker": agent, "rounds": 10}

    simulate(**JOB | weighing(0.0, 1.0), checkpoint=path)
    simulate(**JOB | weighing(0.0, 1.0), checkpoint=path)
    with pytest.raises(ValueError, match="other attacker code or state"):
        simulate(**JOB | weighing(0.0, 2.0), checkpoint=path)
