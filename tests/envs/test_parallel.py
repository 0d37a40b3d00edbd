import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.envs import Game, parallel_env

A, D = "attacker_0", "defender_0"
MATRIX = [[4, 0, 1], [-2, 3, 5]]


def sample(rng):
    return MATRIX + rng.normal(size=(2, 3))


LAWS = {
    "uniform": Game(MATRIX, "uniform:1"),
    "normal": Game(MATRIX, "normal:1", constant=2),
    "bernoulli": "hosts,n=3",
    "states": Game.from_states([MATRIX, np.negative(MATRIX)], [0.6, 0.4]),
    "sampler": Game.from_sampler(sample, MATRIX, payoff_range=(-6, 9)),
}
every_law = pytest.mark.parametrize("game", LAWS.values(), ids=LAWS)


def started(game=LAWS["uniform"], seed=0, **settings):
    env = parallel_env(game, **settings)
    env.reset(seed=seed)
    return env


def stream(env, rounds=40):
    return [env.step({A: t % 2, D: t % 3})[1][A] for t in range(rounds)]


def test_the_attacker_gets_the_cell_and_the_defender_the_rest_of_the_constant():
    env = parallel_env(Game(MATRIX, constant=10))
    observations, infos = env.reset()
    assert [observations[name].tolist() for name in (A, D)] == [[0, 1], [0, 1]]
    assert infos == {A: {}, D: {}}
    observations, rewards, *_ = env.step({A: 1, D: 0})
    assert rewards == {A: -2, D: 12}
    assert [observations[name].tolist() for name in (A, D)] == [[-2, 0], [12, 0]]


@every_law
def test_rewards_are_python_floats_and_flags_python_bools(game):
    env = started(game, max_cycles=np.int64(1))
    observations, rewards, terminations, truncations, _ = env.step({A: np.int8(1), D: 2})
    assert {type(reward) for reward in rewards.values()} == {float}
    assert {type(flag) for flag in (*terminations.values(), *truncations.values())} == {bool}
    assert {seen.dtype for seen in observations.values()} == {np.dtype("float32")}


def test_arrays_and_dicts_are_new_on_every_call_and_spaces_are_not():
    env = parallel_env()
    calls = [env.reset(), env.step({A: 0, D: 0}), env.step({A: 0, D: 0}), env.reset()]
    parts = [part for call in calls for part in (*call, *call[0].values(), *call[-1].values())]
    assert len(set(map(id, parts))) == len(parts)
    assert all(part.base is None for part in parts if isinstance(part, np.ndarray))
    assert env.observation_space(A) is env.observation_space(A)
    assert env.action_space(D) is env.action_space(D)
    assert env.action_space(A) is not env.action_space(D)


def test_both_seats_share_bounds_that_cover_their_payoffs():
    env = parallel_env("intrusion")
    assert env.observation_space(A) == env.observation_space(D)
    assert env.observation_space(A).low.tolist() == [-6, 0]
    assert env.observation_space(A).high.tolist() == [6, 1]


def test_the_observation_is_clipped_and_the_reward_is_not():
    env = started(Game.from_sampler(lambda rng: [[50.0]], [[0]], payoff_range=(-1, 1)))
    observations, rewards, *_ = env.step({A: 0, D: 0})
    assert rewards == {A: 50, D: -50}
    assert (observations[A][0], observations[D][0]) == (1, -1)


@given(power=st.integers(-60, 150), origin=st.floats(-3, 3), constant=st.floats(-3, 3))
def test_observations_stay_in_their_space_at_any_scale(power, origin, constant):
    scale = 10.0**power
    game = Game((np.array(MATRIX) + origin) * scale, f"uniform:{scale}", constant * scale)
    env = parallel_env(game)
    seen = [env.reset(seed=0)[0], *(env.step({A: t % 2, D: t % 3})[0] for t in range(12))]
    assert env.observation_space(A).is_bounded()
    assert all(each[name] in env.observation_space(name) for each in seen for name in (A, D))


@pytest.mark.parametrize("me", [A, D])
def test_nothing_but_the_own_payoff_reaches_an_agent(me):
    """Two worlds differ in matrix, state and the opponent's actions, but pay this agent alike."""
    other = D if me == A else A
    plain = np.array([[1, 0, 9], [2, 9, 0]])
    hidden = np.array([[[9, 0, 5, 1], [0, 7, 9, 2]], [[3, 3, 0, 1], [4, 4, 4, 2]]])
    if me == D:
        plain, hidden = plain.T, hidden.transpose(0, 2, 1)
    views = []
    for game, reply in ((Game(plain), 0), (Game.from_states(hidden), 3)):
        env = parallel_env(game, max_cycles=30)
        calls = [env.reset(seed=5), *(env.step({me: t % 2, other: reply}) for t in range(30))]
        assert all(call[-1][me] == {} for call in calls)
        told = [env.seat(me), env.observation_space(me), env.action_space(me)]
        views.append(repr([told, [[part[me] for part in call] for call in calls]]))
    assert views[0] == views[1]


def test_there_is_no_global_state():
    with pytest.raises(NotImplementedError):
        started().state()
    assert not hasattr(started(), "state_space")


def test_an_episode_is_truncated_at_max_cycles_which_can_be_changed():
    env = started(max_cycles=100)
    env.max_cycles = 3
    steps = [env.step({A: 0, D: 0}) for _ in range(3)]
    assert [step[3] for step in steps] == [{A: over, D: over} for over in (False, False, True)]
    assert steps[-1][2] == {A: False, D: False}
    assert all(set(part) == {A, D} for part in steps[-1])
    assert (env.agents, env.possible_agents) == ([], [A, D])
    with pytest.raises(ValueError, match="ended after 3 rounds; call reset"):
        env.step({A: 0, D: 0})


@every_law
def test_a_seed_repeats_the_stream_and_an_unseeded_reset_continues_it(game):
    whole = stream(started(game, 3), 60)
    assert whole == stream(started(game, np.uint32(3)), 60) != stream(started(game, 4), 60)
    env = started(game, 3, max_cycles=30)
    first = stream(env, 30)
    env.reset(options={"unheard of": 1})
    assert first + stream(env, 30) == whole
    env.reset(seed=3)
    assert stream(env, 30) == first


def test_copies_made_before_the_first_reset_have_their_own_noise():
    copies = [pickle.loads(saved) for saved in [pickle.dumps(parallel_env(LAWS["uniform"]))] * 2]
    for env in copies:
        env.reset()
    assert not set(stream(copies[0])) & set(stream(copies[1]))


def test_seats_differ_between_players_episodes_runs_and_neighbouring_seeds():
    draws = []
    env = parallel_env()
    for seed, run in [(0, 0), (None, 0), (1, 0), (2, 0), (0, 1)]:
        env.reset(seed, {"run": run})
        draws += [np.random.default_rng(env.seat(name).seed).random() for name in (A, D)]
    assert len(set(draws)) == 10


def test_a_seat_holds_the_own_action_count_and_payoff_range():
    env = started(Game(MATRIX, "uniform:1", constant=10))
    assert (env.seat(A).n_actions, env.seat(A).payoff_range) == (2, (-3, 6))
    assert (env.seat(D).n_actions, env.seat(D).payoff_range) == (3, (4, 13))


@every_law
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_in_mid_episode_continues_identically(game, clone):
    env = started(game, max_cycles=637)
    stream(env, 37)
    twin = clone(env)
    assert stream(twin, 600) == stream(env, 600)
    assert twin.agents == []


@pytest.mark.parametrize("one", [np.int32(1), np.uint8(1), np.array(1), np.array([1])], ids=repr)
def test_actions_may_be_numpy_integers_or_arrays_of_one(one):
    assert started(Game(MATRIX)).step({A: one, D: one})[1][A] == 3


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({A: 2, D: 0}, "attacker_0 must be an integer from 0 to 1, not 2"),
        ({A: 0, D: 3}, "defender_0 must be an integer from 0 to 2, not 3"),
        ({A: -1, D: 0}, "not -1"),
        ({A: 0.5, D: 0}, "not 0.5"),
        ({A: 0, D: 1.0}, "not 1.0"),
        ({A: True, D: 0}, "not True"),
        ({A: None, D: 0}, "not None"),
        ({A: "0", D: 0}, "not '0'"),
        ({A: np.array([0, 1]), D: 0}, r"not \[0, 1\]"),
        ({A: 0}, "defender_0 is missing"),
        ({"attacker": 0, D: 0}, "did you mean 'attacker_0'"),
        ({A: 0, D: 0, "spy": 0}, "unknown agent 'spy'"),
        ([0, 0], "must map each agent"),
        (np.array([0, 0]), "must map each agent"),
    ],
)
def test_a_refused_step_leaves_the_environment_as_it_was(actions, message):
    env = started(max_cycles=40)
    with pytest.raises(ValueError, match=message):
        env.step(actions)
    assert stream(env) == stream(started())


@pytest.mark.parametrize("arguments", [(-1,), (0.5,), ("0",), (0, {"run": -1})])
def test_a_refused_reset_leaves_the_environment_as_it_was(arguments):
    env = started()
    with pytest.raises(ValueError, match="must be a whole number"):
        env.reset(*arguments)
    assert stream(env) == stream(started())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: parallel_env().step({A: 0, D: 0}), "call reset before the first step"),
        (lambda: parallel_env().seat(A), "call reset before seat"),
        (lambda: parallel_env().action_space("defender"), "did you mean 'defender_0'"),
        (lambda: parallel_env(max_cycles=0), "max_cycles must be a whole number, 1 or more"),
        (lambda: parallel_env(max_cycles=float("inf")), "not inf"),
        (lambda: setattr(parallel_env(), "max_cycles", None), "not None"),
        (lambda: parallel_env(render_mode="rgb"), "choose from human, ansi, rgb_array"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_new_game_is_played_from_the_next_reset():
    environment = parallel_env("matching_pennies")
    environment.reset(seed=0)
    environment.game = Game([[1, 2, 30]], constant=100)
    with pytest.raises(ValueError, match="the game has been changed; call reset"):
        environment.step({"attacker_0": 0, "defender_0": 0})
    environment.reset()
    observations, payoffs, *_ = environment.step({"attacker_0": 0, "defender_0": 2})
    assert payoffs == {"attacker_0": 30, "defender_0": 70}
    assert observations["defender_0"] in environment.observation_space("defender_0")
    assert (observations["defender_0"][0], environment.action_space("defender_0").n) == (70, 3)
    assert environment.seat("defender_0").payoff_range == (70, 99)
