"""The first general-sum and Markov games, on the way to version 0.2."""

import gymnasium
import numpy as np

from codipas import Anchored, DecentralisedQ, PerState, simulate
from codipas.envs import SingleAgentEnv, load_game

MATCHES = {
    "markov": ("inspections,n=3,m=1", PerState(Anchored(), value_rate=0.01), DecentralisedQ()),
    "general_sum": (load_game("security,n=3", "normal:1"), "thompson", "regret_matching"),
}
JOBS = {"markov": 0.13, "general_sum": 0.09}


def job(name, **options):
    result = simulate(*MATCHES[name], 20_000, 3, seed=2, records=3, **options)
    return [*result.attacker.strategy[:, -1].flat, *result.defender.mean_payoff[:, -1]]


def halfway(name):
    if name == "history":
        scene = SingleAgentEnv(opponent="ucb", history=3)
    elif name in MATCHES:
        game, _, opponent = MATCHES[name]
        scene = SingleAgentEnv(game, opponent)
    else:
        game, _, opponent = MATCHES[name.removesuffix(" vector")]
        scene = gymnasium.make_vec("codipas/SingleAgent-v0", 3, game=game, opponent=opponent)
    scene.reset(seed=1)
    onward(name, scene)
    return scene


def reset(name, scene):
    scene.reset(seed=3)


def onward(name, scene):
    """What is seen and earned in the next rounds."""
    numbers, is_vector = [], hasattr(scene, "num_envs")
    for t in range(25):
        seen, paid, ended, cut, _ = scene.step(np.full(3, t % 3 % 2) if is_vector else t % 3 % 2)
        numbers += np.append(seen, paid).tolist()
        if not is_vector and (ended or cut):
            scene.reset()
    return numbers
