"""Many runs in a user's loop, following a change, guarding targets, and a batched simulator."""

import numpy as np

from codipas import Anchored, Batched, play, simulate
from codipas.analysis import SecurityGame, best_coverage, estimate_from_simulator
from codipas.envs import SingleAgentVectorEnv, parallel_vec_env

FOLLOWER = Anchored(follows_change=True)
TARGETS = [-20, -15, -5, -10], [90, 70, 60, 45], [5, 5, 2, 2], [-100, -80, -20, -30]

SEEDED = ["play", "schedule"]
SOLVED = ["margin", "rationality"]
PICKLES = [f"{how} {game}" for how in ("loop", "vector") for game in ("security", "inspections")]
JOBS = {"following": 0.02}
FILES = ["batched_calls.csv"]


def seeded(name):
    if name == "schedule":
        plan = best_coverage(SecurityGame(*TARGETS, guards=2), margin=5)
        return plan.schedule(7, seed=1).astype(int).ravel().tolist()
    play("campaign", mine := Batched(FOLLOWER), "crl1", rounds=200, seed=1, runs=3)
    return mine.strategy.ravel().tolist()


def solved(name):
    plan = best_coverage(SecurityGame(*TARGETS, guards=2), **{name: 0.5})
    return [*plan.coverage.tolist(), plan.value]


class Loop:
    def __init__(self, game):
        self.envs = parallel_vec_env(3, game, max_cycles=10, autoreset_mode="SameStep")
        self.players = {"attacker_0": Batched(FOLLOWER), "defender_0": Batched("crl1")}

    def reset(self, seed):
        self.seen, _ = self.envs.reset(seed)
        for name, player in self.players.items():
            player.reset(self.envs.seat(name))

    def step(self):
        actions = {name: player.act(self.seen[name]) for name, player in self.players.items()}
        self.seen, payoffs, *_ = self.envs.step(actions)
        for name, player in self.players.items():
            player.learn(actions[name], payoffs[name], self.envs.next_states)
        return np.append(payoffs["defender_0"], self.players["attacker_0"].strategy)


def halfway(name):
    how, game = name.split()
    scene = Loop(game) if how == "loop" else SingleAgentVectorEnv(3, game, max_episode_steps=7)
    scene.reset(seed=1)
    onward(name, scene)
    return scene


def reset(name, scene):
    scene.reset(seed=3)


def onward(name, scene):
    if isinstance(scene, Loop):
        return np.ravel([scene.step() for _ in range(25)]).tolist()
    return np.ravel([scene.step(np.full(3, t % 3 % 2))[1] for t in range(25)]).tolist()


def job(name, **options):
    result = simulate("intrusion", FOLLOWER, "crl1", 200_000, 3, seed=2, records=3, **options)
    return result.attacker.strategy[:, -1].ravel().tolist()


def write(name, path):
    def duels(row, column, rng, n):
        return rng.random(n) < (0.8 if row == column else 0.3)

    estimate(duels, path)


def read(name, path):
    sizes, content = [], path.read_bytes()

    def duels(row, column, rng, n):
        sizes.append(n)
        return rng.random(n) < (0.8 if row == column else 0.3)

    means = estimate(duels, path).means.ravel().tolist()
    assert (sizes, path.read_bytes()) == ([64] * 4, content), "only the replay calls it"
    return means


def estimate(simulator, log):
    settings = {"payoff_range": (0, 1), "budget": 256, "batched": True, "seed": 1}
    return estimate_from_simulator(simulator, ["a", "b"], ["a", "b"], log=log, **settings)
