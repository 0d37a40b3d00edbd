"""Version 0.1: pickles of results and other values, and of a policy."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from codipas import agents, analysis, envs, runner
from codipas.analysis.paper import Check, Claim


def sample(rng):
    return rng.random((2, 2))


def policy(observation):
    return [0.3, 0.7]


class Failing:
    def reset(self, seat):
        pass

    def act(self, observation):
        return 0

    def learn(self, action, payoff):
        raise RuntimeError("no update")


def load_saved_result():
    game = envs.Game.from_sampler(sample, samples=20)
    with TemporaryDirectory() as directory:
        runner.play(game, "crl1", "rl2", 30, seed=1).save(path := Path(directory, "result.npz"))
        return runner.Result.load(path)


def make_tournament():
    result = runner.tournament("intrusion", ["crl1", Failing()], ["rl2", "crl1"], 20, 3, seed=1)
    return result, result.ranking("defender"), result.relative_payoff


def make_policy():
    agent = agents.PolicyAgent(policy)
    agent.reset(agents.Seat(2, (0, 1), seed=1))
    return agent, agents.PolicyAgent(policy), agents.CRL1(), agents.Seat(2, (0, 1), seed=2)


def play_policy(parts):
    seated, *unseated, seat = parts
    for agent in unseated:
        agent.reset(seat)
    return [agent.act(np.zeros(2)) for agent in (seated, *unseated) for _ in range(20)]


def summarize_path(path):
    return [*path.attacker.strategy.flat, *path.exploitability.flat]


# For each value, the function that makes it and the function that turns it into numbers.
VALUES = {
    "result": (load_saved_result, summarize_path),
    "trajectory": (lambda: analysis.integrate("intrusion", times=[0, 1]), summarize_path),
    "tournament": (
        make_tournament,
        lambda parts: [*parts[0].exploitability.mean[0], parts[1][0].score, *parts[2].mean[0]],
    ),
    "equilibrium": (
        lambda: analysis.saddle_point("intrusion"),
        lambda solution: [*solution.attacker, solution.value],
    ),
    "claim": (
        lambda: Claim(name="a", says="b", found="c", checks=[Check("d", 1, 2)], reason="e"),
        lambda claim: claim.verdict,
    ),
    "policy": (make_policy, play_policy),
}
SEEDED = SOLVED = FILES = ()
JOBS, PICKLES = {}, list(VALUES)


def halfway(name):
    return VALUES[name][0]()


def onward(name, scene):
    return VALUES[name][1](scene)


def reset(name, scene):
    if name == "policy":
        scene[0].reset(scene[-1])
