"""The oracles are `parallel_env`, once for each copy, and `simulate`."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from codipas.agents import Batched
from codipas.envs import Game, MarkovGame, load_game, parallel_env, parallel_vec_env
from codipas.runner import simulate

NAMES = ATTACKER, DEFENDER = "attacker_0", "defender_0"
MODES = ["NextStep", "SameStep", "Disabled"]
COPIES = 11


def sample(rng):
    return rng.random((2, 3))


SCENES = {
    "constant-sum": {"game": Game([[4, 0, 1], [-2, 3, 5]], "normal:1", constant=2), "history": 2},
    "general-sum": {
        "game": Game(
            [[4, 0], [-2, 3]], ("uniform:1", "uniform:3"), defender_matrix=[[1, 2], [7, 0]]
        )
    },
    "sampler": {"game": Game.from_sampler(sample, samples=50), "history": 1},
    # Play starts anywhere, may end, and has fewer actions in the second state.
    "markov": {
        "game": MarkovGame(
            [[[1, 0, 2], [0, 3, 1]], [[2, -1]]],
            [np.full((2, 3, 2), [0.5, 0.3]), [[[0.1, 0.5], [0.9, 0.1]]]],
            0.9,
            noise="uniform:1",
            may_end=True,
            episode_length=4,
        )
    },
    "general-sum markov": {"game": load_game("incident_response", "normal:1")},
}
every_scene = pytest.mark.parametrize("scene", SCENES)


class Twins:
    """A vector environment, and beside it each of its copies as an environment of its own."""

    def __init__(self, scene, mode, copies=COPIES, max_cycles=5):
        named = SCENES[scene] | {"max_cycles": max_cycles}
        self.vector = parallel_vec_env(copies, autoreset_mode=mode, **named)
        self.envs = [parallel_env(**named) for _ in range(copies)]
        self.mode, self.seen, self.rng = mode, [None] * copies, np.random.default_rng(0)

    def reset(self, seed=None, mask=None, run=0):
        options = {"run": run} | ({} if mask is None else {"reset_mask": np.array(mask)})
        seen, infos = self.vector.reset(seed, options)
        for i, env in enumerate(self.envs):
            own, own_run = (seed[i], run) if isinstance(seed, list) else (seed, run + i)
            if mask is None or mask[i]:
                self.seen[i] = env.reset(own, {"run": own_run})[0]
        self.assert_stacked(seen, self.seen)
        assert infos == {ATTACKER: {}, DEFENDER: {}}

    def step(self, steps):
        for _ in range(steps):
            shape = self.vector.game.shape
            actions = {
                name: self.rng.integers(n, size=len(self.envs))
                for name, n in zip(NAMES, shape, strict=True)
            }
            *found, infos = self.vector.step(actions)
            expected = [self.step_copy(i, actions, infos) for i in range(len(self.envs))]
            for arrays, by_copy in zip(found, zip(*expected, strict=True), strict=True):
                self.assert_stacked(arrays, by_copy)
            assert self.vector.agents == max(env.agents for env in self.envs)
            over = [not env.agents for env in self.envs]
            if self.mode == "Disabled" and any(over):
                self.reset(mask=over)

    def step_copy(self, i, actions, infos):
        env = self.envs[i]
        if not env.agents:
            self.seen[i] = env.reset()[0]
            return self.seen[i], *(dict.fromkeys(NAMES, blank) for blank in (0.0, False, False))
        self.seen[i], *rest, _ = env.step({name: int(actions[name][i]) for name in NAMES})
        if self.mode == "SameStep" and not env.agents:
            for name in NAMES:
                assert infos[name]["_final_obs"][i]
                assert_array_equal(infos[name]["final_obs"][i], self.seen[i][name])
            self.seen[i] = env.reset()[0]
        return self.seen[i], *rest

    @staticmethod
    def assert_stacked(arrays, by_copy):
        assert list(arrays) == list(NAMES)
        for name, array in arrays.items():
            assert_array_equal(array, np.array([one[name] for one in by_copy]), strict=True)
            array[...] = 1  # It is the caller's own, and no other seat's.


@every_scene
@pytest.mark.parametrize("mode", MODES)
def test_each_copy_is_the_parallel_environment_through_resets_and_a_pickle(scene, mode):
    twins = Twins(scene, mode)
    for seed, run in ((5, 0), (None, 0), (2**64 + 5, 3)):
        twins.reset(seed, run=run)
        twins.step(13)
        twins.vector = pickle.loads(pickle.dumps(twins.vector))
    for name in NAMES:
        seeds = [env.seat(name).seed for env in twins.envs]
        assert list(map(repr, twins.vector.seat(name).seeds)) == list(map(repr, seeds))


OPERATIONS = st.one_of(
    st.tuples(st.just("step"), st.integers(1, 7)),
    st.tuples(st.just("seeds"), st.lists(st.none() | st.integers(0, 9), min_size=3, max_size=3)),
    st.tuples(st.just("mask"), st.lists(st.booleans(), min_size=3, max_size=3)),
    st.tuples(st.sampled_from(["max_cycles", "pickle"]), st.integers(1, 5)),
)


@every_scene
@settings(max_examples=15, deadline=None)
@given(st.sampled_from(MODES), st.lists(OPERATIONS, max_size=6))
def test_any_program_sees_what_it_would_with_separate_environments(scene, mode, program):
    twins = Twins(scene, mode, copies=3)
    twins.reset(1)
    for operation, value in [*program, ("step", 8)]:
        if operation == "step":
            twins.step(value)
        elif operation == "seeds":
            twins.reset(value)
        elif operation == "mask":
            twins.reset(20 if value[0] else None, mask=value)
        elif operation == "max_cycles":
            for env in (twins.vector, *twins.envs):
                env.max_cycles = value
        else:
            twins.vector = pickle.loads(pickle.dumps(twins.vector))


@every_scene
def test_the_spaces_hold_what_is_observed_and_sampled(scene):
    envs = parallel_vec_env(4, **SCENES[scene])
    envs.reset(seed=0)
    seen = envs.step({name: envs.action_space(name).sample() for name in NAMES})[0]
    for name in NAMES:
        assert seen[name] in envs.observation_space(name)
        assert seen[name][0] in envs.single_observation_space(name)
        assert envs.single_action_space(name).n == envs.seat(name).n_actions


def seated_learners(envs):
    players = {ATTACKER: Batched("crl1,exploration=0.1"), DEFENDER: Batched("anchored")}
    for name, player in players.items():
        player.reset(envs.seat(name))
    return players


def loop(envs, players, seen, steps):
    for _ in range(steps):
        actions = {name: player.act(seen[name]) for name, player in players.items()}
        seen, payoffs, *_ = envs.step(actions)
        for name, player in players.items():
            player.learn(actions[name], payoffs[name], envs.next_states)


@every_scene
def test_a_loop_with_batched_learners_gives_the_numbers_of_simulate(scene):
    game, rounds = SCENES[scene]["game"], 300 if scene != "sampler" else 30
    envs = parallel_vec_env(COPIES, game, autoreset_mode="SameStep")
    seen, _ = envs.reset(seed=7)
    loop(envs, players := seated_learners(envs), seen, rounds)
    agents = [player.agent for player in players.values()]
    result = simulate(game, *agents, rounds, COPIES, seed=7, records=2)
    for player, side in zip(players.values(), (result.attacker, result.defender), strict=True):
        assert_array_equal(player.estimates, side.estimates[:, -1])
        assert_array_equal(player.values, None if side.values is None else side.values[:, -1])
        np.testing.assert_allclose(player.strategy, side.strategy[:, -1], rtol=1e-15)


def test_learners_skip_the_steps_that_start_a_markov_games_episodes():
    # Every episode is one round long, so every other step is no round.
    game = MarkovGame(
        [[[1, 0], [0, 2]]], [np.zeros((2, 2, 1))], 0.9, noise="uniform:1", may_end=True
    )
    envs = parallel_vec_env(COPIES, game, autoreset_mode="NextStep")
    seen, _ = envs.reset(seed=7)
    loop(envs, players := seated_learners(envs), seen, 100)
    assert envs.next_states.tolist() == [-2] * COPIES
    result = simulate(game, *(player.agent for player in players.values()), 50, COPIES, seed=7)
    assert_array_equal(players[DEFENDER].values, result.defender.values[:, -1])


@pytest.mark.parametrize("game", ["intrusion", "inspections"])
def test_with_no_mode_a_finished_copy_is_not_stepped(game):
    envs = parallel_vec_env(2, game, max_cycles=2)
    seen, _ = envs.reset(seed=0)
    with pytest.raises(ValueError, match=r'has ended; call reset, .*"SameStep".*"NextStep"'):
        loop(envs, seated_learners(envs), seen, 3)


def test_an_unknown_reset_option_is_refused():
    with pytest.raises(ValueError, match="did you mean 'reset_mask'"):
        parallel_vec_env(2).reset(options={"resetmask": np.array([True, False])})


@pytest.mark.parametrize("mode", [None, "NextStep"])
def test_the_loop_of_pettingzoo_ends_with_the_episodes_and_can_go_on(mode):
    envs, steps = parallel_vec_env(3, max_cycles=4, autoreset_mode=mode), 0
    assert envs.agents == []
    envs.reset()
    while envs.agents:
        envs.step(dict.fromkeys(envs.agents, (0, 1, 0)))
        steps += 1
    assert steps == 4
    assert (envs.step({}) if mode else envs.reset())[0][DEFENDER].tolist() == [[0, 1]] * 3


@pytest.mark.parametrize("scene", ["general-sum", "sampler", "markov"])
def test_bad_actions_are_refused_by_seat_and_copy_and_no_copy_moves(scene):
    twins, good = Twins(scene, "NextStep", copies=4), np.zeros(4, int)
    twins.reset(0)
    mistakes = [
        ({ATTACKER: good, DEFENDER: np.array([0, 1, 3, 0])}, "defender_0: that of copy 2 must be"),
        ({ATTACKER: good - 1, DEFENDER: good}, "attacker_0: that of copy 0 must be"),
        ({ATTACKER: good, DEFENDER: good * 1.0}, "must be an integer"),
        ({ATTACKER: 0, DEFENDER: 0}, r"must have shape \(4,\)"),
        ({ATTACKER: good}, "the action of defender_0 is missing"),
        ({ATTACKER: good, "defender": good}, "did you mean 'defender_0'"),
        ((good, good), "actions must map each agent to its action"),
    ]
    for actions, message in mistakes:
        with pytest.raises(ValueError, match=message):
            twins.vector.step(actions)
        twins.step(1)


def past_the_end():
    envs = parallel_vec_env(1, max_cycles=1, autoreset_mode="Disabled")
    envs.reset()
    for _ in range(2):
        envs.step({ATTACKER: [0], DEFENDER: [0]})


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: parallel_vec_env("intrusion"), "num_envs must be a whole number"),
        (lambda: parallel_vec_env(2, autoreset_mode="same"), "did you mean 'SameStep'"),
        (lambda: parallel_vec_env(2, "campaign", history=2), "leave history out"),
        (lambda: parallel_vec_env(2).step({}), "call reset before the first step"),
        (lambda: parallel_vec_env(2).seat(ATTACKER), "call reset before seat"),
        (lambda: parallel_vec_env(2).reset(seed=[1, 2, 3]), "2 copies, but 3 seeds"),
        (lambda: parallel_vec_env(2).reset(0, {"run": 2**32 - 1}), "run must be a whole number"),
        (lambda: setattr(parallel_vec_env(2), "game", "campaign"), "game is fixed"),
        (past_the_end, "the episode of copy 0 has ended"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_copies_with_no_seed_have_noise_of_their_own():
    def payoffs():
        envs = parallel_vec_env(20)
        envs.reset()
        return envs.step(dict.fromkeys(NAMES, np.zeros(20, int)))[1][ATTACKER]

    assert len({*payoffs(), *payoffs()}) == 40


@pytest.mark.slow
@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_the_loops_memory_does_not_grow_with_the_rounds(game):
    envs = parallel_vec_env(64, game, autoreset_mode="SameStep")
    seen, _ = envs.reset(seed=0)
    players, held = seated_learners(envs), []
    tracemalloc.start()
    try:
        for steps in (600, 3000):
            loop(envs, players, seen, steps)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] < held[0] + 3000 * 64  # It is less than a byte for each round played.
