"""The mechanism of pickles. `test_release.py` checks each release's samples."""

import copy
import pickle
import threading
from pathlib import Path

import pytest

from codipas.agents import CRL1, Seat
from codipas.envs import SingleAgentEnv
from codipas.migrations import PICKLED_NAMES

HERE = Path(__file__).parent


def test_no_module_has_the_name_of_a_stub(sources):
    assert {f"codipas.{name}" for name in PICKLED_NAMES} & set(sources) == set()


def test_a_stub_has_only_the_names_that_pickles_need():
    with pytest.raises(ImportError, match="Schedule"):
        from codipas.agents.rates import Schedule  # noqa: F401


def test_an_old_pickle_opens_in_a_process_that_has_not_imported_codipas(python):
    script = f"""
import pickle
with open({str(HERE / "5d17d8a" / "halfway.pickle")!r}, "rb") as file:
    print(pickle.load(file)["uniform"][1]["attacker_0"])
"""
    assert python("-c", script) == "CRL1(epsilon=0.05)\n"


def test_current_data_loads_no_migration(python):
    script = """
import pickle, sys
from codipas import envs, simulate
env = envs.SingleAgentEnv()
env.reset(seed=0)
pickle.loads(pickle.dumps(env))
for _ in range(2):
    simulate("intrusion", "crl1", "rl2", 10, 2, checkpoint="job.npz")
print([name for name in sys.modules if name.startswith("codipas.migrations.")])
"""
    assert python("-c", script) == "[]\n"


def test_a_later_state_version_is_refused():
    state = CRL1().__getstate__()
    state["codipas_state"]["version"] = 99
    with pytest.raises(ValueError, match=r"CRL1 was pickled with state version 99.*upgrade"):
        CRL1().__setstate__(state)


class CopiesDict:
    """The recipe in the documentation of `pickle` for leaving out an attribute."""

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}


class FiltersState:
    def __getstate__(self):
        return {name: value for name, value in super().__getstate__().items() if name != "lock"}


@pytest.mark.parametrize("mixin", [CopiesDict, FiltersState])
@pytest.mark.parametrize("is_plain", [False, True])
def test_a_learners_subclass_may_define_getstate(mixin, is_plain):
    agent = type("Mine", (mixin, CRL1), {"plain_python": is_plain})()
    agent.lock = threading.Lock()
    agent.reset(Seat(2, (0, 1), seed=0))
    agent.learn(agent.act(), 1.0)
    twin = copy.deepcopy(agent)
    assert not hasattr(twin, "lock")
    assert [twin.act() for _ in range(30)] == [agent.act() for _ in range(30)]


@pytest.mark.parametrize("mixin", [CopiesDict, FiltersState])
def test_an_environments_subclass_may_define_getstate(mixin):
    env = type("Mine", (mixin, SingleAgentEnv), {})(history=2)
    env.lock = threading.Lock()
    env.reset(seed=0)
    env.step(1)
    twin = copy.deepcopy(env)
    assert str([twin.step(0) for _ in range(9)]) == str([env.step(0) for _ in range(9)])


class KnowsEnvironment(CRL1):
    pass


def test_an_opponent_may_refer_to_its_environment():
    env = SingleAgentEnv(opponent=KnowsEnvironment())
    env.reset(seed=0)
    env.step(1)
    env.opponent.environment = env
    twin = copy.deepcopy(env.opponent).environment
    assert twin.opponent.environment is twin
    assert str([twin.step(0) for _ in range(9)]) == str([env.step(0) for _ in range(9)])


def test_a_class_is_pickled_under_its_documented_path():
    assert pickle.dumps(CRL1, protocol=0).startswith(b"ccodipas.agents\nCRL1\n")
