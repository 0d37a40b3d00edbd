"""Version 0.1: constant-sum matrix games."""

import numpy as np

from codipas.agents import make_agent
from codipas.envs import Game, SingleAgentEnv, env, load_game, parallel_env
from codipas.runner import play, simulate, tournament

STATES = Game.from_states([[[1, 0, 2], [0, 3, 1]], [[2, 1, 0], [1, 0, 4]]], [0.3, 0.7], constant=1)
MATCHES = {
    "uniform": (load_game("intrusion"), "crl1,epsilon=0.05", "rl2"),
    "normal": (load_game("hosts,n=3", "normal:0.5"), "crl0,exploration=0.1", "anchored"),
    "bernoulli": (load_game("hosts,n=4"), "tsallis_inf", "crl2"),
    "states": (STATES, "exp3ix", "rl3"),
    "exact": (load_game("rock_paper_scissors"), "fixed,strategy=[0.2,0.3,0.5]", "crl1"),
}


class Cycler:
    """An outside agent."""

    def __init__(self, stride=1):
        self.stride = stride

    def reset(self, seat):
        self.n_actions, self.last = seat.n_actions, 0

    def act(self, observation):
        return (self.last + self.stride) % self.n_actions

    def learn(self, action, payoff):
        self.last = action + (payoff > 2.5)


def sample(rng):
    return rng.random((2, 3))


def train(game, players, observations, rounds):
    payoffs = []
    for _ in range(rounds):
        actions = {name: player.act(observations[name]) for name, player in players.items()}
        observations, paid, *_ = game.step(actions)
        for name, player in players.items():
            player.learn(actions[name], paid[name])
        payoffs.append(paid["defender_0"])
    return observations, payoffs


def halfway(name):
    if name in ("single", "turns"):
        scene = SingleAgentEnv(opponent="anchored") if name == "single" else env()
        scene.reset(seed=1)
        for t in range(501):
            scene.step(t % 3 % 2)
        return scene
    game, *agents = MATCHES[name]
    game = parallel_env(game, render_mode="ansi" if name == "states" else None)
    players = dict(zip(game.possible_agents, map(make_agent, agents), strict=True))
    observations = seat(game, players, seed=0)
    return game, players, train(game, players, observations, 500)[0]


def seat(game, players, seed):
    observations, _ = game.reset(seed=seed)
    for name, player in players.items():
        player.reset(game.seat(name))
    return observations


def reset(name, scene):
    if name in MATCHES:
        seat(*scene[:2], seed=3)
    else:
        scene.reset(seed=3)


def onward(name, scene):
    """The payoffs of a scene's next rounds, which run past its batch of draws."""
    if name == "single":
        return [scene.step(t % 2)[1] for t in range(30)]
    if name == "turns":
        return [scene.step(t % 3 % 2) or scene.rewards["attacker_0"] for t in range(60)]
    payoffs = train(*scene, 30)[1]
    return payoffs + [float(p) for player in scene[1].values() for p in player.strategy]


def ends(result):
    players = result.attacker, result.defender
    names = "strategy", "average_strategy", "frequencies", "mean_payoff", "regret"
    last = [getattr(player, name)[-2:, -1] for player in players for name in names]
    return np.concatenate([*map(np.ravel, last), result.exploitability[-2:, -1]]).tolist()


def seeded(name):
    match = MATCHES[name]
    return ends(simulate(*match, 3000, 11, seed=7)) + ends(play(*match, 300, seed=7, run=3))


def job(name, **options):
    """Each kind of job that has a checkpoint."""
    if name == "tournament":
        fields = ["crl1", "rl3"], ["rl2", "exp3ix"]
        result = tournament("intrusion", *fields, 20_000, 5, seed=2, **options)
        return [*result.relative_payoff.mean.flat, *result.exploitability.mean.flat]
    game, *agents, rounds, runs = {
        "engine": ("hosts,n=3", "anchored", "crl1", 20_000, 9),
        "sampler": (Game.from_sampler(sample, samples=50), "crl1", "rl3", 100, 4),
        "outside": ("intrusion", Cycler(), "crl1", 100, 4),
    }[name]
    return ends(simulate(game, *agents, rounds, runs, seed=2, records=3, **options))


JOBS = {"engine": 0.09, "sampler": 0.25, "outside": 0.25, "tournament": 0.29}
