"""The libraries' own checkers, with any warning an error. CI also tries the lowest versions."""

import warnings
from importlib.metadata import version

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo import test as checkers
from pettingzoo.utils.conversions import aec_to_parallel

from codipas import envs
from codipas.agents import CRL1, Fixed, Seat
from codipas.envs import Game, MarkovGame, SingleAgentEnv, env, parallel_env

pytestmark = pytest.mark.filterwarnings("error")

LOPSIDED = Game([[4, 0, 1], [-2, 3, 5]], "normal:1", constant=2)
# `api_test` warns of unequal action counts and of a payoff of exactly 0; these have neither.
GAMES = ["intrusion", "matching_pennies", "hosts", "jamming"]
GAMES += [Game([[3, 1], [4, 2]], "uniform:0.5", defender_matrix=[[3, 4], [1, 2]])]
GAMES += ["campaign", "big_match", "inspections", "incident_response"]
SCENES = [{"game": LOPSIDED}, {"game": "inspection", "history": 3}, {"game": "inspections"}]


@pytest.mark.parametrize("game", [*GAMES, "rock_paper_scissors", LOPSIDED], ids=str)
def test_the_parallel_form_passes_pettingzoos_checks(game):
    checkers.parallel_api_test(parallel_env(game, max_cycles=50), num_cycles=100)
    checkers.parallel_seed_test(lambda: parallel_env(game, max_cycles=50))


@pytest.mark.parametrize("game", GAMES, ids=str)
def test_the_turn_based_form_passes_pettingzoos_checks(game):
    with warnings.catch_warnings():
        if isinstance(env(game).game, MarkovGame) and version("pettingzoo").startswith("1.27."):
            # That release says so of every `Discrete` observation, which is a NumPy integer.
            warnings.filterwarnings("ignore", "Observation is not a NumPy array")
        checkers.api_test(env(game, max_cycles=50), num_cycles=100)
    checkers.seed_test(lambda: env(game, max_cycles=50))
    checkers.parallel_api_test(aec_to_parallel(env(game, max_cycles=50)), num_cycles=100)


@pytest.mark.parametrize(
    ("game", "warning"), [(LOPSIDED, "different action space"), (Game([[0]]), "all zeros")]
)
def test_other_games_draw_no_warning_but_the_documented_one(game, warning):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{warning}")
        checkers.api_test(env(game, max_cycles=50), num_cycles=100)


def test_max_cycles_and_rendering_pass_pettingzoos_checks():
    checkers.max_cycles_test(envs)
    checkers.render_test(env)
    checkers.render_test(lambda **settings: env("campaign", **settings))


def test_history_passes_pettingzoos_checks():
    checkers.parallel_api_test(parallel_env(LOPSIDED, 50, history=3), num_cycles=100)
    checkers.api_test(env("intrusion", 50, history=3), num_cycles=100)
    checkers.seed_test(lambda: env("intrusion", 50, history=3))


@pytest.mark.parametrize("role", ["attacker", "defender"])
@pytest.mark.parametrize("keep_learning", [False, True])
@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_the_gymnasium_form_passes_gymnasiums_check(role, keep_learning, scene):
    settings = scene | {"role": role, "keep_learning": keep_learning}
    check_env(gymnasium.make("codipas/SingleAgent-v0", **settings).unwrapped)


@pytest.mark.torch
@pytest.mark.parametrize("role", ["attacker", "defender"])
@pytest.mark.parametrize("mode", [None, "rgb_array"])
@pytest.mark.parametrize("scene", SCENES, ids=str)
def test_the_gymnasium_form_passes_stable_baselines_check(role, mode, scene):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    checker.check_env(SingleAgentEnv(**scene, role=role, render_mode=mode), skip_render_check=False)


@pytest.mark.parametrize(
    ("form", "kind"), [("parallel", pettingzoo.ParallelEnv), ("aec", pettingzoo.AECEnv)]
)
def test_pettingzoos_registry_passes_the_callers_settings_on(form, kind):
    assert pettingzoo.make(form, "codipas/ZeroSum-v0").max_cycles == 8000
    made = pettingzoo.make(form, "codipas/ZeroSum-v0", game="hosts,n=3", max_cycles=7)
    assert isinstance(made, kind)
    assert (made.max_cycles, made.action_space("defender_0").n) == (7, 3)


def test_gymnasium_finds_the_environment_by_its_module_without_loading_numba(python):
    code = (
        "import sys, gymnasium\n"
        "env = gymnasium.make('codipas.envs:codipas/SingleAgent-v0', max_cycles=7)\n"
        "print(env.unwrapped.max_cycles, {'numba', 'matplotlib', 'torch'} & set(sys.modules))"
    )
    assert python("-W", "error", "-c", code) == "7 set()\n"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_learner_finds_paper_in_pettingzoos_own_rock_paper_scissors():
    theirs = pettingzoo.make("parallel", "classic/rps-v2", max_cycles=1500)
    players = {"player_0": CRL1(), "player_1": Fixed([0.8, 0.1, 0.1])}
    observations, _ = theirs.reset(seed=0)
    for (name, player), seed in zip(
        players.items(), np.random.SeedSequence(0).spawn(2), strict=True
    ):
        player.reset(Seat(theirs.action_space(name).n, (-1, 1), seed))
    while theirs.agents:
        actions = {name: player.act(observations[name]) for name, player in players.items()}
        observations, rewards, *_ = theirs.step(actions)
        for name, player in players.items():
            player.learn(actions[name], rewards[name])
    assert players["player_0"].strategy[1] > 0.9
