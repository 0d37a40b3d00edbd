import json
import random as stdlib
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import codipas
from codipas.agents import CRL1, PolicyAgent
from codipas.envs import Game, sb3_vec_env
from codipas.runner import simulate, tournament
from codipas.runner.jobs import batch_match, checkpoint, python_job
from codipas.runner.jobs.agent_snapshot import AgentSnapshot

JOB = {"rounds": 120, "runs": 3, "seed": 3, "records": 5}
SAMPLED = Game.from_sampler(lambda rng: rng.random((2, 2)), payoff_range=(0, 1))


class Table:
    def __init__(self, seat):
        self.both = np.zeros((2, seat.runs, seat.n_actions))
        self.means = self.both[1]


class Batched:
    """Has a view, a bound method, an inner object, and an attribute that comes late."""

    batched = True

    def reset(self, seat):
        self.seat, self.table, self.recent = seat, Table(seat), deque(maxlen=3)
        self.draw = np.random.default_rng(seat.seed).normal

    def act(self, observations):
        self.last = observations.reshape(self.seat.runs, -1)[:, :1]
        scores = self.table.both.sum(axis=0) + self.draw(size=self.table.means.shape)
        return np.sin(scores + self.last + sum(self.recent)).argmax(axis=1)

    def learn(self, actions, payoffs, next_state=None):
        self.table.means[np.arange(len(actions)), actions] += payoffs
        self.recent.append(payoffs.mean())


class Single:
    def reset(self, seat):
        self.rng, self.totals = np.random.default_rng(seat.seed), [0.0] * seat.n_actions

    def act(self, observation):
        return int(np.argmax(self.totals + 9 * self.rng.random(len(self.totals))))

    def learn(self, action, payoff):
        self.totals[action] += payoff


class Delegating:
    """Holds one of our learners, which is saved through its state dict."""

    def reset(self, seat):
        self.learner = CRL1()
        self.learner.reset(seat)

    def act(self, observation):
        return self.learner.act()

    def learn(self, action, payoff):
        self.learner.learn(action, payoff)


class WithIterator(Batched):
    def reset(self, seat):
        super().reset(seat)
        self.clock = iter(range(10**6))

    def act(self, observations):
        return (super().act(observations) + next(self.clock) // 7) % 2


class WithGlobalGenerator(Batched):
    def reset(self, seat):
        super().reset(seat)
        np.random.seed(0)  # noqa: NPY002

    def act(self, observations):
        return np.random.randint(2, size=len(observations))  # noqa: NPY002


class WithPythonsGenerator(Batched):
    def reset(self, seat):
        super().reset(seat)
        stdlib.seed(0)

    def act(self, observations):
        return [stdlib.randrange(2) for _ in observations]


SHARED = {}


class WithGlobalVariable(Batched):
    def reset(self, seat):
        super().reset(seat)
        SHARED["round"] = 0

    def act(self, observations):
        SHARED["round"] += 1
        return (super().act(observations) + SHARED["round"] // 7) % 2


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Where to save, which is done every 20 rounds and at each record."""
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", np.inf)
    monkeypatch.setattr(batch_match, "ROUNDS_PER_REPORT", 20)
    monkeypatch.setattr(python_job, "PIECE_SECONDS", 0)
    monkeypatch.setattr(python_job, "PIECE_RATIO", 0)
    return tmp_path / "job.npz"


def resumed(run, *match, path, first=None, then=None, **job):
    """The result after a stop at 0.4 and another at 0.7, and the last part's first progress."""
    for at in (0.4, 0.7):

        def stop(done, at=at):
            stdlib.random()  # As Dask's threads do.
            if done >= at:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            run(*match, **job, checkpoint=path, progress=stop, executor=first)
    progress = []
    return run(*match, **job, checkpoint=path, progress=progress.append, executor=then), progress[0]


@pytest.mark.parametrize(
    "match",
    [
        ("intrusion", Batched(), CRL1(payoff_rate=lambda t: 1 / (t + 2))),
        ("security", Single(), Batched()),
        ("campaign", "crl1", Batched()),
        ("campaign", Batched(), Single()),
        (SAMPLED, Batched(), Batched()),
        (SAMPLED, "crl1", Batched()),
        ("campaign", Delegating(), Batched()),
    ],
    ids=["learner", "general-sum", "Markov", "Markov copies", "sampler", "sampled", "held"],
)
@pytest.mark.parametrize("remote", ["neither", "first", "then"])
def test_a_batched_match_resumes_in_mid_play_bit_for_bit(path, match, remote):
    with ThreadPoolExecutor(1) as pool:
        where = {} if remote == "neither" else {remote: pool}
        found, progress = resumed(simulate, *match, path=path, **where, **JOB)
    assert progress > 0.7
    assert_identical(found, simulate(*match, **JOB))


def assert_identical(found, expected):
    for a, b in ((found.attacker, expected.attacker), (found.defender, expected.defender)):
        for name in ("strategy", "average_strategy", "frequencies", "mean_payoff"):
            assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (WithIterator(), "holds an object of type range_iterator"),
        (WithGlobalGenerator(), "global generator"),
        (WithPythonsGenerator(), "global generator"),
        (WithGlobalVariable(), "global generator or variable"),
    ],
)
def test_an_agent_whose_state_cannot_be_saved_starts_afresh(path, agent, cause, caplog):
    found, progress = resumed(simulate, "intrusion", agent, "crl1", path=path, **JOB)
    assert progress < 0.4
    assert cause in caplog.text
    assert_identical(found, simulate("intrusion", agent, "crl1", **JOB))


def test_a_later_release_takes_up_the_match(path, monkeypatch):
    def stop(done):
        if done >= 0.5:
            raise KeyboardInterrupt

    match, seen = ("intrusion", Batched(), "crl1"), []
    with pytest.raises(KeyboardInterrupt):
        simulate(*match, **JOB, checkpoint=path, progress=stop)
    assert "form" not in json.loads(np.load(path)["header"].item())["batch"]
    monkeypatch.setattr(codipas, "__version__", "9")
    found = simulate(*match, **JOB, checkpoint=path, progress=seen.append)
    assert_identical(found, simulate(*match, **JOB))
    assert seen[0] > 0.5


def test_a_tournament_resumes_inside_a_batched_match(path):
    field, job = ("intrusion", [Batched()], ["crl1"]), {"rounds": 120, "runs": 3, "seed": 3}
    found, _ = resumed(tournament, *field, path=path, **job)
    assert str(found) == str(tournament(*field, **job))


@pytest.mark.torch
@pytest.mark.parametrize(
    ("algorithm", "game", "history"),
    [("PPO", "intrusion", 3), ("DQN", "intrusion", 0), ("PPO", "campaign", 0)],
)
def test_a_seated_model_resumes_in_mid_play(path, algorithm, game, history):
    trainer = getattr(pytest.importorskip("stable_baselines3"), algorithm)
    model = trainer("MlpPolicy", sb3_vec_env(1, game, history=history), seed=0, device="cpu")
    match, job = (game, PolicyAgent(model), "crl1"), JOB | {"rounds": 400}
    with ThreadPoolExecutor(1) as pool:
        found, progress = resumed(simulate, *match, path=path, then=pool, **job)
    assert progress > 0.7
    assert_identical(found, simulate(*match, **job))


def test_memory_keeps_types_layouts_and_shared_parts():
    class Holder:
        pass

    old, new, table = Holder(), Holder(), np.arange(6, dtype=np.float32).reshape(2, 3).T.copy("F")
    memories = AgentSnapshot(), AgentSnapshot()
    memories[0].find_fixtures([old])
    memories[1].find_fixtures([new])
    old.plain = [None, True, 2**80, -0.0, float("inf"), "é", (1, {(2, 3): np.int8(4)})]
    old.arrays = [table, table[::-1, 1], np.zeros((0, 3)), np.array(1j), table.T]
    old.ring = ring = []
    ring.append(ring)
    header, data = memories[0].saved()
    memories[1].restore(json.loads(json.dumps(header)), data)
    assert repr(vars(new)) == repr(vars(old))
    assert new.ring[0] is new.ring
    assert [a.strides for a in new.arrays] == [a.strides for a in old.arrays]
    new.arrays[0][2, 1] = 9
    assert new.arrays[1].tolist() == [9, 4, 3]
