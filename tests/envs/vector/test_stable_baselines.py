"""The oracle is Stable-Baselines3's own `DummyVecEnv` of single environments."""

import pickle
import sys
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from codipas.agents import PolicyAgent
from codipas.envs import SingleAgentEnv, sb3_vec_env
from codipas.envs.vector.sb3 import vec_env_class


@pytest.fixture
def vec_env():
    return pytest.importorskip("stable_baselines3.common.vec_env")


def coin(observation):
    return [0.5, 0.5]


def pair(vec_env, **named):
    envs = [sb3_vec_env(5, **named), vec_env.DummyVecEnv([partial(SingleAgentEnv, **named)] * 5)]
    for env in envs:
        env.seed(3)
        env.set_options([{"run": run} for run in range(5)])
    assert_same(*(env.reset() for env in envs))
    return envs


def assert_same(found, expected):
    assert data_equivalence(found, expected, exact=True), (found, expected)


def step_both(envs, steps):
    for actions in np.random.default_rng(0).integers(2, size=(steps, 5)):
        found, expected = (env.step(actions) for env in envs)
        assert_same(found[:3], expected[:3])
        for ours, theirs in zip(found[3], expected[3], strict=True):
            assert_same(ours, theirs)


@pytest.mark.torch
@pytest.mark.parametrize(
    "named",
    [
        {"history": 2},
        {"game": "inspection", "role": "defender", "keep_learning": True},
        {"game": "inspections"},
        {"game": "inspections", "keep_learning": False},
        {"opponent": PolicyAgent(coin)},
    ],
)
def test_it_returns_what_a_dummy_vec_env_does_and_a_pickle_plays_on(vec_env, named):
    envs = pair(vec_env, max_cycles=3, **named)
    step_both(envs, 10)
    envs[0] = pickle.loads(pickle.dumps(envs[0]))
    assert isinstance(envs[0], vec_env.VecEnv)
    assert_same(*(env.reset() for env in envs))
    step_both(envs, 10)


@pytest.mark.torch
def test_an_episode_that_terminates_at_its_time_limit_is_not_called_truncated(vec_env):
    named = {"game": "inspections", "max_episode_steps": 2}
    single = partial(gymnasium.make, "codipas/SingleAgent-v0", **named)
    envs = sb3_vec_env(5, **named), vec_env.DummyVecEnv([single] * 5)
    for env in envs:
        env.seed(3)
        env.reset()
    step_both(envs, 20)


@pytest.mark.torch
def test_copies_are_reached_by_index_and_a_missing_attribute_costs_no_speed(vec_env, caplog):
    envs = ours, theirs = pair(vec_env)
    assert not ours.has_attr("action_masks")
    assert ours.get_attr("role", [0, 2]) == ["attacker"] * 2
    for indices in ((0, 2), {0, 2}, range(2), iter([0, 2]), np.array([0, 2])):
        assert ours.get_attr("role", indices) == ["attacker"] * 2
    assert ours.get_attr("role", ()) == []
    assert ours.env_is_wrapped(object, 1) == [False]
    assert "slower" not in caplog.text
    for env in envs:
        env.set_attr("max_cycles", 2, indices=1)
    assert ours.env_method("seat", indices=4)[0].seed.spawn_key == (4, 1)
    assert ours.get_attr("max_cycles") == theirs.get_attr("max_cycles")
    step_both(envs, 5)


@pytest.mark.torch
def test_ppo_trains_under_the_usual_wrappers_and_is_then_an_opponent(vec_env):
    from stable_baselines3 import PPO

    monitored = vec_env.VecMonitor(sb3_vec_env(4, max_cycles=5, history=2))
    copies = vec_env.VecNormalize(monitored, norm_obs=False)
    model = PPO("MlpPolicy", copies, n_steps=16, n_epochs=1, seed=0, device="cpu").learn(64)
    assert [episode["l"] for episode in model.ep_info_buffer] == [5] * 12
    envs = pair(vec_env, opponent=PolicyAgent(model), role="defender", max_cycles=7)
    step_both(envs, 10)
    assert len(envs[0].vector.envs) == 5
    step_both(envs, 10)


def test_the_missing_extra_is_named(monkeypatch):
    vec_env_class.cache_clear()
    monkeypatch.setitem(sys.modules, "stable_baselines3.common.vec_env", None)
    with pytest.raises(ValueError, match=r"pip install stable-baselines3"):
        sb3_vec_env(2)
