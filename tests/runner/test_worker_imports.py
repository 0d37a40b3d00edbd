"""A worker that has imported other code than the caller's raises."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from codipas.runner import simulate

SOURCE = """
from codipas.agents import Learner

STEP = 0.25


def choose_action():
    return 0


class External:
    def reset(self, seat): ...
    def learn(self, action, payoff): ...
    def act(self, observation):
        return choose_action()


class Rule(Learner):
    @staticmethod
    def update(me, turn):
        me.strategy *= 1 - STEP
        me.strategy[turn.action] += STEP
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "edited_agents.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("edited_agents")
    del sys.modules["edited_agents"]


@pytest.mark.parametrize("opponent", ["fixed", "External"])
def test_a_worker_with_old_code_or_an_old_constant_raises(module, opponent):
    def run(name, **options):
        defender = getattr(module, opponent, lambda: opponent)()
        result = simulate("intrusion", getattr(module, name)(), defender, 20, 2, 0, **options)
        return result.attacker.frequencies

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for name in ("Rule", "External"):
            np.testing.assert_array_equal(run(name, executor=executor), run(name))
        module.STEP = 0.5
        with pytest.raises(ValueError, match=r"another version of edited_agents\.Rule"):
            run("Rule", executor=executor)
        exec("def choose_action(): return 1", vars(module))
        with pytest.raises(ValueError, match=r"another version of edited_agents\.External"):
            run("External", executor=executor)
