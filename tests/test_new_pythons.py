"""Users' code as the newest Python reads it. `.ci/newest-python` runs these there."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from codipas.agents import check_agent, make_agent
from codipas.runner import simulate

AGENTS = """
from dataclasses import dataclass
from typing import TYPE_CHECKING

from codipas.agents import Learner, rules

if TYPE_CHECKING:
    from elsewhere import Hint

UNSENDABLE = (n for n in ())

@dataclass
class Outside:
    first: Hint = 0

    def reset(self, seat: Hint):
        class Memory:
            action: Hint = self.first

        self.action = Memory.action

    def act(self, observation: Hint) -> Hint:
        return self.action

    def learn(self, action: Hint, payoff: Hint):
        pass

class Rule(Learner):
    strategy_rate: Hint = 0.1

    @staticmethod
    def update(me: Hint, turn: Hint) -> Hint:
        rules.reinforce(me, turn)

class Slower(Rule):
    weight: Hint = 1
    strategy_rate = 0.01

def choose(observation: Hint) -> Hint:
    return 0

class Model:
    def predict(self, observation: Hint):
        return 0

model = Model()
"""
DESCRIPTIONS = [
    "mine.py:Outside,first=1",
    "mine.py:Rule,strategy_rate=0.2",
    "mine.py:Slower",
    "policy:mine.py:choose",
    "policy:mine.py:model",
]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "mine.py"


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once")
@pytest.mark.parametrize("description", DESCRIPTIONS)
def test_an_annotation_may_name_what_only_a_type_checker_imports(file, description):
    file.write_text(AGENTS)
    check_agent(description, n_actions=2)
    here = simulate("intrusion", description, "fixed", 5, 2, seed=0)
    with ThreadPoolExecutor(1) as executor:
        sent = simulate("intrusion", description, "fixed", 5, 2, seed=0, executor=executor)
    assert sent.attacker.frequencies.tolist() == here.attacker.frequencies.tolist()


@pytest.mark.parametrize("description", DESCRIPTIONS)
def test_a_checkpoint_outlasts_a_new_comment(file, description):
    def job(source, **options):
        file.write_text(source)
        agent = make_agent(description)
        simulate("intrusion", agent, "fixed", 5, 2, seed=0, checkpoint="job.npz", **options)

    source, played = AGENTS.replace(": Hint", ": float").replace("-> Hint", "-> None"), []
    job(source)
    job("# A comment.\n" * 300 + source, progress=played.append)
    assert played == []
    changed = source.replace("return 0", "return 1").replace("= self.first", "= 0")
    with pytest.raises(ValueError, match="another job"):
        job(changed.replace("reinforce", "reinforce_normalised"))


def test_the_command_runs_without_docstrings(python):
    assert "crl1" in python("-OO", "-m", "codipas", "list")
