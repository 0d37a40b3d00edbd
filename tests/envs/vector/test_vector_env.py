"""The oracle throughout is Gymnasium's own `SyncVectorEnv` of single environments."""

import copy
import pickle
import tracemalloc

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.wrappers import TransformReward
from gymnasium.wrappers import vector as wrappers
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.agents import CRL1, PolicyAgent
from codipas.envs import Game, MarkovGame, SingleAgentVectorEnv, load_game

ID = "codipas/SingleAgent-v0"
MODES = ["NextStep", "SameStep", "Disabled"]
LOPSIDED = Game([[4, 0, 1], [-2, 3, 5]], "normal:1", constant=2)
TWO_SIDED = Game([[4, 0], [-2, 3]], ("uniform:1", "uniform:3"), defender_matrix=[[1, 2], [7, 0]])
# Play starts anywhere, may end, and has fewer actions in the second state.
RAGGED = MarkovGame(
    [[[1, 0, 2], [0, 3, 1]], [[2, -1]]],
    [np.full((2, 3, 2), [0.5, 0.3]), [[[0.1, 0.5], [0.9, 0.1]]]],
    0.9,
    noise="uniform:1",
    may_end=True,
    episode_length=4,
)
SCENES = {
    "constant-sum": {"game": LOPSIDED, "role": "defender", "history": 2},
    "general-sum": {"game": TWO_SIDED, "opponent": "rl2"},
    "markov": {"game": RAGGED},
    "general-sum markov": {"game": load_game("incident_response", "normal:1"), "role": "defender"},
    "markov defender": {"game": RAGGED, "role": "defender"},
}
every_scene = pytest.mark.parametrize("scene", SCENES)
every_mode = pytest.mark.parametrize("mode", MODES)


def sample(rng):
    return rng.random((2, 3))


class Restless:
    """Moves on after a low payoff, and now and then by chance."""

    def reset(self, seat):
        self.rng, self.n_actions, self.action = np.random.default_rng(seat.seed), seat.n_actions, 0

    def act(self, observation):
        return (self.action + int(self.rng.random() < 0.3)) % self.n_actions

    def learn(self, action, payoff):
        self.action = action + (payoff < 1)


class Herd:
    """A batch that draws from each run's own seed, and spoils every array that it is given."""

    batched = True

    def reset(self, seat):
        self.rngs, self.n_actions = list(map(np.random.default_rng, seat.seeds)), seat.n_actions
        self.memory, self.calls = np.zeros(seat.runs, int), 0

    def act(self, observations):
        self.calls += 1
        seen = observations.reshape(len(self.rngs), -1).sum(axis=1).astype(int)
        observations[...] = 99
        return (self.memory + seen + [rng.integers(2) for rng in self.rngs]) % self.n_actions

    def learn(self, actions, payoffs, next_states=None):
        self.memory = actions + (payoffs < 1) + (0 if next_states is None else next_states)
        for array in (actions, payoffs, payoffs if next_states is None else next_states):
            array[...] = 99


class Mine(CRL1):
    """A user's learner, whose rule is watched for faults."""


class RandomStart(CRL1):
    def variables(self, seat):
        estimates = np.random.default_rng(seat.seed).random(seat.n_actions)
        return super().variables(seat) | {"estimates": estimates}


def pair(copies=11, mode="NextStep", max_cycles=6, **named):
    named["max_cycles"] = max_cycles
    ours = gymnasium.make_vec(ID, copies, autoreset_mode=mode, **named)
    theirs = gymnasium.make_vec(
        ID, copies, "sync", {"autoreset_mode": mode}, disable_env_checker=True, **named
    )
    assert isinstance(ours, SingleAgentVectorEnv)
    return ours, theirs


def assert_same(found, expected):
    assert data_equivalence(found, expected, exact=True), (found, expected)


def reset_both(envs, seed=None, **options):
    assert_same(*(env.reset(seed=seed, options=dict(options)) for env in envs))


def step_both(envs, steps):
    rng, first = np.random.default_rng(steps), envs[0].unwrapped
    for _ in range(steps):
        actions = rng.integers(first.single_action_space.n, size=first.num_envs)
        found, expected = (env.step(actions) for env in envs)
        assert_same(found, expected)
        over = expected[2] | expected[3]
        for array in found[:4]:
            array[...] = 1  # They are the caller's own.
        if first.autoreset_mode.value == "Disabled" and over.any():
            reset_both(envs, reset_mask=over)


def is_together(vector):
    return hasattr(vector._copies, "lockstep")


@every_scene
@every_mode
@pytest.mark.parametrize("keep_learning", [False, True])
def test_it_returns_what_sync_does_through_resets(scene, mode, keep_learning):
    envs = pair(11, mode, keep_learning=keep_learning, **SCENES[scene])
    for name in ("observation_space", "action_space", "single_observation_space", "metadata"):
        assert getattr(envs[0], name) == getattr(envs[1], name)
    for seed, options in ((5, {}), (None, {}), (2**64 - 5, {"run": 3})):
        reset_both(envs, seed, **options)
        step_both(envs, 16)
    assert is_together(envs[0])


@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_it_stays_equal_as_the_opponents_rates_move_on(game):
    envs = pair(3, max_cycles=300, game=game, keep_learning=True)
    reset_both(envs, 0)
    step_both(envs, 700)


@pytest.mark.parametrize("game", [LOPSIDED, RAGGED], ids=str)
def test_a_users_own_rule_is_compiled_too(game):
    envs = pair(3, game=game, opponent=Mine())
    reset_both(envs, 0)
    step_both(envs, 9)
    assert is_together(envs[0])


OPERATIONS = st.one_of(
    st.tuples(st.just("step"), st.integers(1, 7)),
    st.tuples(st.just("seeds"), st.lists(st.none() | st.integers(0, 9), min_size=3, max_size=3)),
    st.tuples(st.just("mask"), st.lists(st.booleans(), min_size=3, max_size=3).filter(any)),
    st.tuples(st.sampled_from(["max_cycles", "pickle", "envs"]), st.integers(1, 5)),
)


@pytest.mark.slow
@every_scene
@settings(max_examples=25, deadline=None)
@given(st.sampled_from(MODES), st.booleans(), st.lists(OPERATIONS, max_size=6))
def test_any_program_sees_what_it_would_with_sync(scene, mode, keep_learning, program):
    envs = list(pair(3, mode, keep_learning=keep_learning, **SCENES[scene]))
    reset_both(envs, 1)
    for operation, value in [*program, ("step", 8)]:
        if operation == "step":
            step_both(envs, value)
        elif operation == "seeds":
            reset_both(envs, value)
        elif operation == "mask":
            reset_both(envs, 20 if value[0] else None, reset_mask=np.array(value))
        elif operation == "max_cycles":
            for env in envs:
                env.set_attr("max_cycles", value)
        elif operation == "pickle":
            envs[0] = pickle.loads(pickle.dumps(envs[0]))
        else:
            ours, theirs = ([one.strategy for one in env.get_attr("opponent")] for env in envs)
            assert_same(ours, theirs)


@every_mode
@pytest.mark.parametrize(
    "named",
    [
        {"opponent": Restless(), "history": 1},
        {"opponent": Restless(), "game": RAGGED},
        {"opponent": PolicyAgent(lambda observation: [0.5, 0.5])},
        {"opponent": RandomStart()},
        {"game": Game.from_sampler(sample, samples=5)},
    ],
    ids=["outside", "outside markov", "policy", "seeded start", "sampler"],
)
def test_other_opponents_and_sampler_games_work_too(named, mode):
    envs = pair(3, mode, **named)
    reset_both(envs, 2)
    step_both(envs, 15)


@every_scene
@every_mode
def test_a_batched_opponent_plays_every_copy_in_one_call_where_it_can(scene, mode):
    envs = pair(5, mode, **SCENES[scene] | {"opponent": Herd()})
    reset_both(envs, 2)
    step_both(envs, 3)
    if "markov" not in scene or mode != "NextStep":
        herd = envs[0].get_attr("opponent")[0]
        assert (len(herd.rngs), herd.calls) == (5, 3)
    step_both(envs, 15)
    reset_both(envs)
    step_both(envs, 5)


@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_gymnasiums_wrappers_see_no_difference(game):
    def wrapped(env):
        env = wrappers.NormalizeReward(wrappers.RecordEpisodeStatistics(env))
        return wrappers.NormalizeObservation(wrappers.FlattenObservation(env))

    envs = list(map(wrapped, pair(game=game)))
    reset_both(envs, 0)
    for _ in range(6):
        found, expected = (env.step(np.ones(11, int)) for env in envs)
        assert_same(found[:4], expected[:4])
    assert_same(found[4]["episode"]["r"], expected[4]["episode"]["r"])


def test_what_programs_did_with_the_sync_form_still_works(caplog):
    envs = ours, theirs = pair(3, max_cycles=9, max_episode_steps=4)
    reset_both(envs, 7)
    for actions in ([0, 1, 0], np.ones((3, 1), int), np.ones(3, np.uint8), [np.array([1])] * 3):
        assert_same(*(env.step(actions) for env in envs))
    assert ours.np_random_seed == theirs.np_random_seed == (7, 8, 9)
    assert ours.call("role") == ("attacker",) * 3
    assert ours.get_attr("game")[0].name == "intrusion"
    step_both(envs, 2)
    assert copy.deepcopy(ours).envs[0].opponent.strategy.shape == (2,)
    assert is_together(ours)
    held = [env.envs[2].unwrapped.opponent for env in envs]
    step_both(envs, 2)
    assert_same(held[0].strategy, held[1].strategy)
    assert ours.np_random[1].random() == theirs.np_random[1].random()
    assert "slower" in caplog.text
    assert gymnasium.make_vec(ours.spec).num_envs == 3


@every_mode
@pytest.mark.parametrize("opponent", ["crl1", Restless()], ids=["together", "separate"])
def test_an_episode_that_terminates_at_its_time_limit_is_truncated_too(opponent, mode):
    certain_end = MarkovGame([[[1, 0], [0, 1]]], [np.zeros((2, 2, 1))], 0.9, may_end=True)
    vector = started(game=certain_end, opponent=opponent, max_episode_steps=1)
    assert np.all(vector.step([0, 0])[2:4])
    envs = pair(11, mode, game=RAGGED, opponent=opponent, max_episode_steps=2)
    reset_both(envs, 0)
    step_both(envs, 12)
    for env in envs:
        env.set_attr("max_cycles", 3)  # The time limit still holds.
    step_both(envs, 12)
    assert len(envs[0].envs) == 11
    step_both(envs, 12)


def test_each_copy_is_rendered():
    envs = pair(2, render_mode="ansi")
    reset_both(envs, 0)
    step_both(envs, 2)
    assert envs[0].render() == envs[1].render()


def test_copies_with_no_seed_have_noise_of_their_own():
    def rewards():
        vector = SingleAgentVectorEnv(20)
        vector.reset()
        return vector.step(np.zeros(20, int))[1]

    assert len({*rewards(), *rewards()}) == 40


def test_a_users_rate_is_not_asked_about_rounds_beyond_the_episode():
    envs = pair(2, opponent=CRL1(strategy_rate=lambda t: [0.5, 0.4, 0.3][t]), max_cycles=3)
    reset_both(envs, 0)
    step_both(envs, 9)


@pytest.mark.parametrize(
    "named", [{}, {"game": "big_match"}, {"opponent": Restless()}, {"opponent": Herd()}]
)
def test_bad_actions_are_refused_by_copy_and_no_copy_moves(named):
    envs = pair(4, max_cycles=2, **named)
    reset_both(envs, 0)
    mistakes = [
        (np.array([0, 1, 2, -1]), "copy 2 must be an integer from 0 to 1, not 2"),
        (np.array([0, -1, 0, 0]), "copy 1 must be an integer from 0 to 1, not -1"),
        (np.zeros(4), "copy 0 must be an integer from 0 to 1, not 0.0"),
        ([0, 0, 0, True], "copy 3 must be an integer"),
        (np.zeros(3, int), r"must have shape \(4,\)"),
        (np.zeros((4, 2), int), r"must have shape \(4,\)"),
        (0, r"must have shape \(4,\)"),
    ]
    for _ in range(4):
        for actions, message in mistakes:
            with pytest.raises(ValueError, match=message):
                envs[0].step(actions)
        step_both(envs, 1)


def test_actions_may_be_a_read_only_view_with_gaps():
    envs, actions = pair(4), np.array([0, 9, 1, 9, 1, 9, 0, 9])[-2::-2]
    actions.flags.writeable = False
    reset_both(envs, 0)
    assert_same(*(env.step(actions) for env in envs))


def test_a_batched_opponents_exception_keeps_its_traceback():
    class Broken(Herd):
        def learn(self, actions, payoffs):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="by the opponent") as caught:
        started(opponent=Broken()).step([0, 0])
    assert caught.traceback[-1].name == "learn"


@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_memory_is_linear_in_copies_and_flat_in_rounds(game):
    def peak(copies, steps):
        vector, actions = SingleAgentVectorEnv(copies, game, max_cycles=500), np.zeros(copies, int)
        tracemalloc.start()
        try:
            vector.reset(seed=0)
            for _ in range(steps):
                vector.step(actions)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    game = load_game(game)
    peak(8, 1)
    usual = peak(256, 600)
    assert peak(256, 3000) < 1.1 * usual
    assert peak(1024, 600) < 4.2 * usual


def started(**named):
    vector = SingleAgentVectorEnv(2, **named)
    vector.reset(seed=0)
    return vector


def past_the_end():
    vector = started(max_cycles=1, autoreset_mode="Disabled")
    vector.step([0, 0])
    vector.step([0, 0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: SingleAgentVectorEnv(0), "num_envs must be a whole number"),
        (lambda: SingleAgentVectorEnv(autoreset_mode="same"), "did you mean 'SameStep'"),
        (lambda: SingleAgentVectorEnv(2, "campaign", history=2), "leave history out"),
        (lambda: SingleAgentVectorEnv(2).step([0, 0]), "call reset before the first step"),
        (lambda: started().reset(seed=[1, 2, 3]), "2 copies, but 3 seeds"),
        (lambda: started().reset(seed=-1), "seed must be a whole number"),
        (lambda: started().reset(seed=[0, 0.5]), "seed must be a whole number"),
        (lambda: started().reset(options={"reset_mask": [1, 0]}), "array of 2 booleans"),
        (lambda: started().set_attr("max_cycles", 0), "max_cycles must be a whole number"),
        (lambda: started(opponent=Herd()).envs, 'vectorization_mode="sync"'),
        (past_the_end, "the episode of copy 0 has ended"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_make_vec_with_no_mode_still_takes_wrappers_and_vector_kwargs():
    name, doubled = "codipas/SingleAgent-v0", lambda env: TransformReward(env, lambda r: 2 * r)
    settings = {"game": "matching_pennies", "opponent": "fixed,strategy=[1,0]"}
    wrapped = gymnasium.make_vec(name, 2, wrappers=[doubled], **settings)
    wrapped.reset(seed=0)
    assert wrapped.step(np.array([0, 1]))[1].tolist() == [2, -2]
    assert gymnasium.make_vec(name, 2, vector_kwargs={"copy": False}).copy is False
    assert type(gymnasium.make_vec(name, 2)) is SingleAgentVectorEnv
    for made in (wrapped, gymnasium.make(name), gymnasium.make_vec(name, 2)):
        assert type(made.spec.kwargs) is dict
    assert '"kwargs": {}' in gymnasium.spec(name).to_json()


@pytest.mark.parametrize(
    "change",
    [
        lambda vector: setattr(vector, "game", "matching_pennies"),
        lambda vector: setattr(vector, "autoreset_mode", "Disabled"),
        lambda vector: vector.set_attr("game", "matching_pennies"),
        lambda vector: vector.set_attr("role", "defender"),
        lambda vector: setattr(vector.envs[0], "game", "matching_pennies"),
        lambda vector: setattr(vector.envs[0], "role", "defender"),
    ],
)
def test_a_setting_that_could_not_take_effect_is_refused(change):
    vector = SingleAgentVectorEnv(2)
    with pytest.raises(ValueError, match="is fixed; make another environment"):
        change(vector)
    assert (vector.game.name, vector.get_attr("role")) == ("intrusion", ("attacker",) * 2)
