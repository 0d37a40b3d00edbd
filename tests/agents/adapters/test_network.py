"""PolicyAgent with real Stable-Baselines3 models."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from codipas.agents import PolicyAgent, Seat, check_agent
from codipas.envs import Game, SingleAgentEnv, parallel_env, sb3_vec_env
from codipas.runner import play, simulate

pytestmark = pytest.mark.torch


@pytest.fixture(scope="module")
def sb3():
    return pytest.importorskip("stable_baselines3")


def trained(algorithm, opponent="crl1", steps=64, policy="MlpPolicy", **settings):
    env = SingleAgentEnv("intrusion", opponent, max_cycles=500)
    return algorithm(policy, env, seed=0, device="cpu", **settings).learn(steps)


def shares(agent, defender="rl2", rounds=200):
    return play("intrusion", agent, defender, rounds, seed=1).attacker.frequencies[0]


@pytest.mark.parametrize(("defence", "best"), [([1, 0], 0), ([0, 1], 1), ([0.5, 0.5], 0)])
def test_ppo_finds_the_best_response_to_a_fixed_defender(sb3, defence, best):
    # Attacking and holding back earn 5 and 1, 2 and 3, and 3.5 and 2.
    defender = f"fixed,strategy={defence}"
    model = trained(sb3.PPO, defender, 6000, n_steps=512, gamma=0)
    assert shares(PolicyAgent(model), defender, 1000)[-1, best] > 0.95


def test_draws_match_the_models_own_and_follow_the_seats_seed_alone(sb3):
    torch = pytest.importorskip("torch")
    model = trained(sb3.PPO, n_steps=64)
    model.policy.action_net.bias.data = torch.tensor([0.0, 1.0])
    agent, seen = PolicyAgent(model), np.float32([2.5, 0])
    theirs = model.predict(np.tile(seen, (20_000, 1)))[0].mean()
    state = torch.get_rng_state()
    agent.reset(Seat(2, (0, 6), 0))
    assert np.mean([agent.act(seen) for _ in range(3000)]) == pytest.approx(theirs, abs=0.04)
    assert torch.equal(state, torch.get_rng_state())
    check_agent(agent)


@pytest.mark.parametrize("name", ["PPO", "A2C", "DQN", "RecurrentPPO"])
def test_a_saved_model_acts_as_its_own_predict_does(sb3, name, tmp_path):
    algorithm = getattr(sb3, name, None) or getattr(pytest.importorskip("sb3_contrib"), name)
    policy = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    settings = {} if name == "DQN" else {"n_steps": 64}
    model = trained(algorithm, policy=policy, policy_kwargs={"net_arch": [16]}, **settings)
    for weights in model.policy.parameters():
        weights.data.normal_()  # So that the action depends on the observation.
    model.save(tmp_path / "model")
    observations = np.random.default_rng(0).uniform(-6, 6, (200, 2)).astype(np.float32)
    expected, state = [], None
    for seen in observations:
        action, state = model.predict(seen, state, deterministic=True)
        expected.append(int(action))
    assert set(expected) == {0, 1}
    for source in (model, model.policy, tmp_path / "model.zip"):
        agent = PolicyAgent(source, deterministic=True)
        agent.reset(Seat(2, (0, 6), 0))
        assert [agent.act(seen) for seen in observations] == expected


def test_a_model_just_trained_can_be_simulated_sent_to_workers_and_met_as_an_opponent(sb3):
    agent = PolicyAgent(trained(sb3.PPO, n_steps=64))
    with ThreadPoolExecutor(2) as pool:
        for executor in (None, pool):
            result = simulate("intrusion", agent, "rl2", 200, 2, seed=1, executor=executor)
            assert (result.attacker.frequencies[0] == shares(agent)).all()
    env = SingleAgentEnv("intrusion", agent, "defender")
    env.reset(seed=0)
    assert -6 <= env.step(0)[1] <= 0


def test_later_training_leaves_the_agent_alone_and_makes_another_job(sb3, tmp_path):
    def job(agent):
        return simulate("intrusion", agent, "rl2", 50, 2, seed=0, checkpoint=tmp_path / "job")

    model = trained(sb3.PPO, "fixed", n_steps=64, learning_rate=0.01)
    early, path = PolicyAgent(model), tmp_path / "model.zip"
    before = shares(early)
    model.save(path)
    job(PolicyAgent(path))
    job(PolicyAgent(path))  # The same weights, loaded again, are the same job.
    model.learn(256).save(path)
    assert (shares(early) == before).all()
    assert (shares(PolicyAgent(model)) != before).any()
    with pytest.raises(ValueError, match="other attacker code or state"):
        job(PolicyAgent(path))


def test_the_command_seats_a_saved_model_in_a_game_of_its_size_only(sb3, codipas):
    trained(sb3.PPO, n_steps=64).save("model")
    status, out, _ = codipas(
        "play", "--attacker", "model.zip", "--rounds", 200, "--seed", 1, "--json"
    )
    assert status == 0
    assert json.loads(out)["attacker"]["strategy"] == shares(PolicyAgent("model.zip"))[-1].tolist()
    status, _, err = codipas("play", "hosts", "--attacker", "model.zip")
    assert status == 2
    assert "chooses from Discrete(2), but its seat has 5 actions" in err


@pytest.mark.parametrize("seed", [None, 0])
def test_supersuits_copies_have_their_own_noise(seed):
    supersuit = pytest.importorskip("supersuit")
    vector = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env())
    vector = supersuit.concat_vec_envs_v1(vector, 3)
    vector.reset(seed=seed)
    rewards = vector.step(np.zeros(6, dtype=int))[1]
    assert len(set(rewards[::2])) == 3
    assert (rewards[::2] == -rewards[1::2]).all()


def lively(sb3, game="intrusion", name="PPO", **options):
    """An untrained model whose actions depend on what it observes."""
    env = SingleAgentEnv(game, "crl1", **options)
    model = getattr(sb3, name)("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [16]})
    for weights in model.policy.parameters():
        weights.data.normal_(std=0.5)
    return model


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("name", ["PPO", "DQN"])
@pytest.mark.parametrize(("game", "history"), [("hosts", 0), ("hosts", 3), ("inspections", 0)])
def test_all_runs_at_once_are_each_run_alone(sb3, game, history, name, deterministic):
    agent = PolicyAgent(lively(sb3, game, name, history=history), deterministic=deterministic)
    many = simulate(game, agent, "crl1", 270, 9, seed=1, records=3).attacker
    one = play(game, agent, "crl1", 270, seed=1, run=8, records=3).attacker
    assert (many.mean_payoff[8] == one.mean_payoff[0]).all()
    assert many.strategy[8] == pytest.approx(one.strategy[0])


def test_the_network_is_asked_once_a_round(sb3):
    agent, sizes = PolicyAgent(lively(sb3)), []
    agent._network.module.action_net.register_forward_hook(lambda *call: sizes.append(len(call[2])))
    simulate("intrusion", agent, "crl1", 5, 300)
    assert sizes == [300] * 5


def test_a_model_sees_the_history_that_it_was_trained_with(sb3):
    model, env = lively(sb3, "hosts", history=4), SingleAgentEnv("hosts", "crl1", history=4)
    seen, actions = env.reset(seed=3)[0], []
    for _ in range(100):
        actions.append(int(model.predict(seen, deterministic=True)[0]))
        seen = env.step(actions[-1])[0]
    result = play("hosts", PolicyAgent(model, deterministic=True), "crl1", 100, seed=3)
    assert len(set(actions)) > 1
    assert (result.attacker.frequencies[0, -1] == np.bincount(actions, minlength=5) / 100).all()


def test_a_model_of_a_markov_game_has_a_strategy_in_each_state(sb3):
    model = lively(sb3, "inspections")
    result = play("inspections", PolicyAgent(model), "crl1", 10, seed=0)
    counts = [len(payoffs) for payoffs in result.game.payoffs]
    for state, strategy in enumerate(result.attacker.strategy[0, -1]):
        drawn = np.minimum(model.predict(np.full(10_000, state))[0], counts[state] - 1)
        assert strategy == pytest.approx(np.bincount(drawn, minlength=2) / 10_000, abs=0.025)
    check_agent(PolicyAgent(model), n_actions=2, n_states=len(counts))


def test_a_model_of_another_kind_of_game_is_refused(sb3):
    with pytest.raises(ValueError, match=r"observes \d+ states, but this game has no states"):
        play("intrusion", PolicyAgent(lively(sb3, "inspections")), "crl1")
    with pytest.raises(ValueError, match=r"observes payoffs, but this game has \d+ states"):
        simulate("inspections", PolicyAgent(lively(sb3)), "crl1")
    with pytest.raises(ValueError, match="trained with history=0, not 2"):
        play("intrusion", PolicyAgent(lively(sb3), history=2), "crl1")


@pytest.mark.parametrize(("frame_count", "history"), [(2, 0), (4, 0), (4, 1)])
def test_a_model_trained_on_stacked_frames_raises(sb3, frame_count, history):
    envs = sb3_vec_env(2, "intrusion", opponent="fixed", history=history)
    model = sb3.PPO("MlpPolicy", sb3.common.vec_env.VecFrameStack(envs, frame_count))
    for run, agent in (play, PolicyAgent(model)), (simulate, PolicyAgent(model, history=2)):
        with pytest.raises(ValueError, match="history=n in place of VecFrameStack"):
            run("intrusion", agent, "fixed", 5)


def test_history_must_be_stated_if_stacked_frames_have_the_same_space(sb3):
    game = Game([[1, 0], [0, 1]], constant=1)
    envs = sb3.common.vec_env.VecFrameStack(sb3_vec_env(2, game, opponent="fixed"), 4)
    model = lively(sb3, game, history=2)
    assert model.observation_space == envs.observation_space
    with pytest.raises(ValueError, match="fits both history=2 and stacked frames"):
        play(game, PolicyAgent(model), "fixed", 5)
    for agent in PolicyAgent(model, history=2), PolicyAgent(lively(sb3, game, history=1)):
        assert play(game, agent, "fixed", 5).rounds[-1] == 5


@pytest.mark.parametrize("norm_obs", [False, True])
def test_a_model_trained_on_normalized_observations_raises(sb3, norm_obs, tmp_path):
    envs = sb3_vec_env(2, "intrusion", opponent="fixed")
    envs = sb3.common.vec_env.VecNormalize(envs, norm_obs=norm_obs)
    model = sb3.A2C("MlpPolicy", envs, seed=0, device="cpu").learn(10)
    model.save(path := tmp_path / "model.zip")
    for source in model, path, sb3.A2C.load(path), sb3.A2C.load(path, envs):
        if norm_obs:
            with pytest.raises(ValueError, match="not under VecNormalize"):
                PolicyAgent(source)
        else:
            assert play("intrusion", PolicyAgent(source), "fixed", 5).rounds[-1] == 5
