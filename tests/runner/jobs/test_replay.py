"""A checkpoint is verified by replaying the agents, whatever they depend on."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from codipas.agents import CRL1, RL2
from codipas.runner import simulate, tournament
from codipas.runner.jobs import batch_match, checkpoint, replay

DATA = Path(__file__).parents[1] / "data"
REFUSAL = "a replay gives other results"
# The agents below play action 0 until this round, and action 1 from then on.
SWITCH_ROUND = 0


class Switching:
    def reset(self, seat):
        self.round = 0

    def act(self, observation):
        return int(self.round >= SWITCH_ROUND)

    def learn(self, action, payoff):
        self.round += 1


class BatchedSwitching(Switching):
    batched = True

    def act(self, observations):
        return np.full(len(observations), super().act(None))


class FromFile(Switching):
    def act(self, observation):
        return int(Path("action.txt").read_text())


class RuleFromFile(RL2):
    def variables(self, seat):
        return super().variables(seat) | {"exploration": float(Path("action.txt").read_text())}


class Unseeded(Switching):
    def act(self, observation):
        return np.random.randint(2)  # noqa: NPY002


@pytest.fixture(autouse=True)
def save_often(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", np.inf)
    monkeypatch.setattr(batch_match, "ROUNDS_PER_REPORT", 50)


@pytest.fixture
def set_switch_round(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "SWITCH_ROUND", value)


def run_match(agent, **options):
    options = {"checkpoint": "job.npz"} | options
    return simulate("intrusion", agent, "crl1", 400, 3, seed=0, records=2, **options)


def run_tournament(agent, **options):
    return tournament("intrusion", [agent], ["crl1"], 400, 3, 0, checkpoint="job.npz", **options)


def interrupt_at_half(fraction):
    if fraction >= 0.5:
        raise KeyboardInterrupt


@pytest.mark.parametrize("run", [run_match, run_tournament])
@pytest.mark.parametrize("agent_class", [Switching, BatchedSwitching])
@pytest.mark.parametrize("rounds", [(0, 5), (150, 160)], ids=["early", "late"])
@pytest.mark.parametrize("is_finished", [True, False])
def test_a_changed_global_is_refused(run, agent_class, rounds, is_finished, set_switch_round):
    set_switch_round(rounds[0])
    if is_finished:
        run(agent_class())
    else:
        with pytest.raises(KeyboardInterrupt):
            run(agent_class(), progress=interrupt_at_half)
    before = Path("job.npz").read_bytes()
    set_switch_round(rounds[1])
    with pytest.raises(ValueError, match=REFUSAL):
        run(agent_class())
    assert Path("job.npz").read_bytes() == before


def test_a_global_that_has_not_acted_yet_may_change(set_switch_round):
    set_switch_round(350)
    with pytest.raises(KeyboardInterrupt):
        run_match(BatchedSwitching(), progress=interrupt_at_half)
    set_switch_round(300)
    reports = []
    result = run_match(BatchedSwitching(), progress=reports.append)
    assert reports[0] > 0.5
    assert_array_equal(result.attacker.frequencies[:, -1], [[0.75, 0.25]] * 3)


@pytest.mark.parametrize("run", [run_match, run_tournament])
@pytest.mark.parametrize("agent_class", [FromFile, RuleFromFile])
def test_a_changed_data_file_is_refused(run, agent_class):
    Path("action.txt").write_text("0")
    run(agent_class())
    run(agent_class())
    Path("action.txt").write_text("1")
    with pytest.raises(ValueError, match=REFUSAL):
        run(agent_class())


def test_a_rate_functions_data_file_is_refused_on_the_slower_path():
    agent = CRL1(payoff_rate=lambda t: float(Path("rate.txt").read_text()))
    agent.plain_python = True
    Path("rate.txt").write_text("0.1")
    run_match(agent)
    Path("rate.txt").write_text("0.2")
    with pytest.raises(ValueError, match=REFUSAL):
        run_match(agent)


def test_only_the_start_is_replayed_if_no_global_has_changed(monkeypatch, caplog):
    class Seeding(BatchedSwitching):
        def __init__(self):
            self.rng = np.random.default_rng()

        def reset(self, seat):
            self.round, self.rng = 0, np.random.default_rng(seat.seed)

    monkeypatch.setattr(replay, "LONG_REPLAY_ROUNDS", 100)
    run_match(Seeding())
    run_match(Seeding())
    assert "Replaying" not in caplog.text
    monkeypatch.setitem(globals(), "SWITCH_ROUND", -1)
    run_match(Seeding())
    assert "Replaying 400 rounds" in caplog.text


def test_a_nondeterministic_agent_resumes():
    first = run_match(Unseeded())
    assert_array_equal(run_match(Unseeded()).attacker.frequencies, first.attacker.frequencies)


def test_a_replay_leaves_the_global_generator_as_it_was():
    results = []
    for path in (None, "job.npz"):
        np.random.seed(0)  # noqa: NPY002
        results.append(run_match(Unseeded(), checkpoint=path).attacker.mean_payoff)
    assert_array_equal(*results)


def test_an_older_checkpoint_is_compared_at_its_first_record():
    class Slotted:
        """It has the name and the settings of the agent in the file, which played at random."""

        def reset(self, seat):
            pass

        def act(self, observation):
            return 0

        def learn(self, action, payoff):
            pass

    opponent = type("Holder", (Slotted,), {})()
    path = shutil.copy(DATA / "slots-0.1.npz", "job.npz")
    with pytest.raises(ValueError, match=REFUSAL):
        simulate("intrusion", Slotted(), opponent, 3, 2, seed=0, checkpoint=path)
