"""A file that cannot be written must not end a long job, nor cost its result."""

import errno
import io
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codipas._common import atomic
from codipas.agents import RL2
from codipas.analysis import estimate_from_simulator
from codipas.runner import Result, simulate, tournament
from codipas.runner.jobs import checkpoint, compiled_job

IN_USE, FULL = errno.EACCES, errno.ENOSPC


class Outsider(RL2):
    def act(self, observation):
        return super().act(observation)


class Batch:
    batched = True

    def reset(self, seat):
        self.runs, self.rng = seat.runs, np.random.default_rng(seat.seed)

    def act(self, observations):
        return self.rng.integers(2, size=self.runs)

    def learn(self, actions, payoffs):
        pass


def match(attacker, rounds=600, **options):
    result = simulate("intrusion", attacker, "rl2", rounds, 8, 0, 1, records=7, **options)
    return result.attacker.mean_payoff


def round_robin(**options):
    sides = ["crl1", "rl2"]
    return tournament("intrusion", sides, sides, 600, 8, 0, 1, **options).relative_payoff.mean


JOBS = {
    "compiled": partial(match, "crl1", 3200),
    "run by run": partial(match, Outsider()),
    "batched": partial(match, Batch()),
    "tournament": round_robin,
}


@pytest.fixture
def fail(monkeypatch):
    """Save at every chance. `fail(code, saves)` fails those saves, and lists all that are tried."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", np.inf)
    monkeypatch.setattr(compiled_job, "LONGEST_SEGMENT", 100)
    monkeypatch.setattr(atomic, "PAUSES", (0, 0))
    real = os.replace

    def fail(code, saves):
        drafts = []

        def replace(source, target):
            if str(source).endswith(".part"):
                if source not in drafts:
                    drafts.append(source)
                if drafts.index(source) in saves:
                    raise OSError(code, os.strerror(code), str(source))
            real(source, target)

        monkeypatch.setattr(os, "replace", replace)
        return drafts

    return fail


def warnings_in(caplog):
    return [text for text in caplog.messages if text.startswith("Cannot save")]


@pytest.mark.parametrize(("code", "saves"), [(IN_USE, {0, 1}), (IN_USE, {1, 3}), (FULL, {1, 2})])
@pytest.mark.parametrize("name", JOBS)
def test_a_job_warns_once_plays_on_and_saves_later(name, code, saves, fail, tmp_path, caplog):
    job, path, drafts = JOBS[name], tmp_path / "job.npz", fail(code, saves)
    assert_array_equal(job(checkpoint=path), expected := job())
    (warning,) = warnings_in(caplog)
    assert str(path) in warning
    assert "plays on" in warning
    assert list(tmp_path.iterdir()) == [path]
    drafts.clear()
    assert_array_equal(job(checkpoint=path), expected)
    assert drafts == [], "the checkpoint should hold the whole job"


@pytest.mark.parametrize("name", JOBS)
def test_a_job_whose_last_save_fails_says_so_and_returns_its_result(name, fail, tmp_path, caplog):
    job, path = JOBS[name], tmp_path / "job.npz"
    fail(IN_USE, range(2, 10**6))
    assert_array_equal(job(checkpoint=path), expected := job())
    assert ["lacks the end" in text for text in warnings_in(caplog)] == [False, True]
    fail(IN_USE, ())
    assert_array_equal(job(checkpoint=path), expected)


@pytest.mark.parametrize("name", JOBS)
def test_a_path_where_no_file_can_be_made_fails_before_any_play(name, tmp_path):
    (tmp_path / "file").touch()
    progress = []
    with pytest.raises(OSError, match="file"):
        JOBS[name](checkpoint=tmp_path / "file" / "job.npz", progress=progress.append)
    assert progress == []


@pytest.mark.parametrize("name", JOBS)
def test_a_folder_is_no_checkpoint(name, tmp_path):
    with pytest.raises(ValueError, match="not a regular file"):
        JOBS[name](checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("command", "saves", "in_use", "written"),
    [
        ("play --rounds=100", {1, 3}, "summary.csv result.png", "result.npz and result.csv"),
        (
            "tournament --attacker=rl2 --defender=rl2 --rounds=100 --runs=2",
            {0},
            "tournament.csv",
            "tournament.json and tournament.png",
        ),
        ("solve intrusion", {0, 1}, "solution.csv solution.png", ""),
    ],
)
def test_a_file_in_use_costs_the_command_no_other(command, saves, in_use, written, fail, codipas):
    fail(IN_USE, saves)
    status, _, err = codipas(*command.split(), "--out=out")
    assert status == 2
    assert f"Wrote {written} in out" in err if written else "Wrote" not in err
    for name in in_use.split():
        (draft,) = Path("out").glob(f".{name}.*.part")
        assert draft.name in err
    assert {path.name for path in Path("out").glob("[!.]*")} == set(written.split()) - {"and"}


def test_the_command_keeps_a_result_that_cannot_take_its_place(fail, codipas):
    fail(IN_USE, {0})
    status, _, err = codipas("play", "--rounds=100", "--seed=0", "--out=out")
    (draft,) = Path("out").iterdir()
    assert status == 2
    assert draft.name in err
    assert Result.load(draft).rounds[-1] == 100


@pytest.mark.parametrize(("writes", "count"), [(range(3, 9), 1), (range(3, 10**6), 2)])
def test_a_simulator_outlasts_a_log_that_is_locked(writes, count, tmp_path, monkeypatch, caplog):
    class Locked(io.FileIO):
        tries = 0

        def write(self, data):
            self.tries += 1
            if self.tries in writes:
                raise OSError(IN_USE, os.strerror(IN_USE))
            return super().write(data)

    def estimate(**options):
        def duel(row, column, rng):
            return rng.random()

        sides = ["a", "b"]
        settings = {"payoff_range": (0, 1), "budget": 400, "seed": 0}
        return estimate_from_simulator(duel, sides, sides, **settings, **options).means

    path, expected = tmp_path / "calls.csv", estimate()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", lambda name, _: io.BufferedRandom(Locked(name, "a+")))
        assert_array_equal(estimate(log=path), expected)
    assert len(warnings_in(caplog)) == count
    assert (len(path.read_text().splitlines()) == 401) == (count == 1)
    assert_array_equal(estimate(log=path), expected)
