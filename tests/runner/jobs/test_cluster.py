import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

from codipas import __version__
from codipas.envs import Game
from codipas.runner import Result, simulate
from codipas.runner.jobs import compiled_job

pytestmark = pytest.mark.slow

AGENT = """
import numpy as np

class Mine:
    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
    def act(self, observation):
        return self.rng.integers(2)
    def learn(self, action, payoff):
        pass

class Batched(Mine):
    batched = True
    def act(self, observations):
        return self.rng.integers(2, size=len(observations))

class Broken(Mine):
    def learn(self, action, payoff):
        raise KeyError("my own fault")
"""


SAFE = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, threads_per_worker=1, **SAFE) as cluster, Client(cluster) as c:
        yield c


def test_the_result_is_identical_when_a_worker_is_killed_mid_job(client, assert_same):
    def kill_one_once_it_is_busy(done):
        if not timers:
            victim = next(iter(client.run(os.getpid).values()))
            timers.append(threading.Timer(0.05, os.kill, (victim, signal.SIGKILL)))
            timers[0].start()

    timers, before = [], set(client.run(os.getpid).values())
    job = "hosts", "crl1", "rl2", 400_000, 200, 0
    result = simulate(*job, executor=client.get_executor(), progress=kill_one_once_it_is_busy)
    assert before - set(client.run(os.getpid).values())
    assert_same(result, simulate(*job))


@pytest.mark.parametrize("attacker", ["crl1", "mine.py:Mine"])
def test_the_command_uses_a_scheduler(client, codipas, tmp_path, attacker, assert_same):
    (tmp_path / "mine.py").write_text(AGENT)
    job = "--attacker", attacker, "--rounds=500", "--runs=9", "--seed=0", "--out=."
    with get_task_stream(client) as stream:
        assert codipas("play", *job, "--scheduler", client.scheduler.address).status == 0
    assert stream.data
    assert_same(Result.load("result.npz"), simulate("intrusion", attacker, "rl2", 500, 9, 0))


@pytest.mark.parametrize("game", ["security", "campaign", "incident_response"])
@pytest.mark.parametrize("attacker", ["crl1", "mine.py:Mine"])
def test_every_kind_of_game_is_played_alike(client, tmp_path, game, attacker, assert_same):
    (tmp_path / "mine.py").write_text(AGENT)
    job = game, attacker.replace("mine", str(tmp_path / "mine")), "rl2", 300, 9, 0
    assert_same(simulate(*job, executor=client), simulate(*job))


def test_an_agents_exception_comes_back_from_a_worker_with_its_place(client, tmp_path):
    (tmp_path / "mine.py").write_text(AGENT)
    with pytest.raises(KeyError, match="my own fault") as raised:
        simulate("intrusion", f"{tmp_path}/mine.py:Broken", "rl2", runs=1, executor=client)
    assert "Raised by the attacker in run 0, round 0." in raised.value.__notes__


@pytest.mark.parametrize("attacker", ["crl1", "mine.py:Mine", "mine.py:Batched"])
def test_a_large_game_is_sent_once(client, tmp_path, monkeypatch, attacker, assert_same):
    def submit(*task, **options):
        sizes.extend(len(part) for part in task if isinstance(part, bytes))
        return send(*task, **options)

    (tmp_path / "mine.py").write_text(AGENT)
    monkeypatch.chdir(tmp_path)
    sizes, send, matrix = [], client.submit, np.random.default_rng(0).random((300, 300))
    monkeypatch.setattr(client, "submit", submit)
    monkeypatch.setattr(compiled_job, "LONGEST_SEGMENT", 10)
    job = Game(matrix), attacker, "rl2", 60, 17, 0
    assert_same(simulate(*job, executor=client, records=2), simulate(*job, records=2))
    assert sum(size > matrix.nbytes for size in sizes) == 1


def test_two_identical_jobs_share_no_task_that_either_could_cancel(client, tmp_path, monkeypatch):
    def submit(*task, **options):
        futures.append(send(*task, **options))
        return futures[-1]

    (tmp_path / "mine.py").write_text(AGENT)
    futures, send = [], client.submit
    monkeypatch.setattr(client, "submit", submit)
    for _ in range(2):
        simulate("intrusion", f"{tmp_path}/mine.py:Mine", "rl2", 10, 3, 0, executor=client)
    assert len({future.key for future in futures}) == len(futures) >= 6


def test_a_worker_with_another_version_is_refused(client):
    def call_it(version):
        sys.modules["codipas"].__version__ = version

    client.run(exec, "import codipas")
    worker = next(iter(client.nthreads()))
    client.run(call_it, "0.0.9", workers=[worker])
    try:
        with pytest.raises(ValueError, match=f"worker at {worker} has codipas 0.0.9, but the job"):
            simulate("intrusion", "crl1", "rl2", executor=client)
    finally:
        client.run(call_it, __version__)


@pytest.mark.filterwarnings("ignore:Port .* is already in use")
def test_a_scheduler_that_stops_costs_one_line_and_no_saved_work(tmp_path):
    path = tmp_path / "job.npz"
    job = "play", "--rounds=1e10", "--runs=16", "--seed=0", f"--checkpoint={path}"
    with LocalCluster(n_workers=1, threads_per_worker=1, **SAFE) as cluster:
        command = [sys.executable, "-m", "codipas", *job, "--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
        while not path.exists() or not np.load(path)["records"].size:
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.1)
        cluster.sync(cluster.scheduler.close)
        try:
            said = process.communicate(timeout=60)[1].decode().splitlines()
        finally:
            process.kill()
    line, *others = [line for line in said if not line.startswith("Compiling")]
    assert not others, "\n".join(said)
    assert process.returncode == 2
    assert line.startswith("codipas: the workers were lost")
    assert f"resume from {str(path)!r}" in line
    assert np.load(path)["records"].size
