"""Every public class that holds state, and the files of game version 3 and checkpoint version 2.

The games, agents and drivers are those of 3186e8f. A name that contains "torch" needs PyTorch.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import gymnasium
import numpy as np

from codipas import agents, analysis, envs, runner
from codipas.agents import Batched, PolicyAgent
from codipas.analysis.paper import Check, Claim

base = sys.modules["scenes_3186e8f"]


class BatchedHolder(base.StateHolder):
    """A user's batched agent that delegates to one of ours."""

    batched = True

    def learn(self, actions, payoffs, next_states=None):
        self.inner.learn(actions, payoffs, next_states)


class GameHolder(base.BatchedHedger):
    def __init__(self, game):
        self.game = game


class Failing(base.Cycler):
    def learn(self, action, payoff):
        raise RuntimeError("no update")


class LabeledEnv(envs.SingleAgentEnv):
    """A user's subclass, with its own signature and attributes."""

    def __init__(self, bonus):
        super().__init__("security", "rl2", max_cycles=base.MAX_CYCLES)
        self._bonus = bonus

    def step(self, action):
        observation, payoff, *rest = super().step(action)
        return observation, payoff + self._bonus, *rest


def make_torch_policy(game, history=0):
    """Return a small network whose weights depend on no random generator."""
    import torch
    from stable_baselines3.common.policies import ActorCriticPolicy

    env = envs.SingleAgentEnv(base.game_of(game), role="defender", history=history)
    module = ActorCriticPolicy(env.observation_space, env.action_space, abs, net_arch=[2])
    for weights in module.parameters():
        weights.data = torch.arange(weights.numel()).reshape(weights.shape) % 5 / 4 - 0.5
    return PolicyAgent(module)


base.GAMES["markov_general"] = lambda: base.markov(
    stays=0.85,
    noise=(envs.Normal(0.5), envs.Uniform(0.25)),
    defender_payoffs=[base.B, [[1.0, 0.25]], base.A[:, :2]],
)
base.AGENTS |= {
    "following": lambda: agents.Anchored(follows_change=True),
    "batched": lambda: Batched("crl1"),
    "batched_outside": lambda: Batched(base.Hedger()),
    "outside_batched_holder": lambda: BatchedHolder(Batched(base.Hedger())),
    "outside_batched_game_holder": lambda: GameHolder(base.game_of("general")),
    "torch_history": lambda: make_torch_policy("constant", history=2),
    "torch_markov": lambda: make_torch_policy("markov_ends"),
}

SEEDED = ["match markov_general following outside_state_aware"]
SOLVED = ["nash_equilibrium markov_general"]
seeded, solved = base.seeded, base.solved


class Loop(base.Vector):
    """Plays two `Batched` agents in `parallel_vec_env`."""

    def __init__(self, game, attacker, defender, mode, history=0):
        settings = {"autoreset_mode": mode, "history": int(history)}
        super().__init__(envs.parallel_vec_env(3, base.game_of(game), base.MAX_CYCLES, **settings))
        players = (Batched(base.agent_of(name)) for name in (attacker, defender))
        self.players = dict(zip(self.env.possible_agents, players, strict=True))

    def reset(self, seed):
        self.observations, _ = super().reset(seed)
        for name, player in self.players.items():
            player.reset(self.env.seat(name))

    def play(self, n):
        actions = {name: agent.act(self.observations[name]) for name, agent in self.players.items()}
        self.observations, payoffs, *flags, _ = self.env.step(actions)
        for name, player in self.players.items():
            player.learn(actions[name], payoffs[name], self.env.next_states)
        return self.observations, payoffs, flags, [p.strategy for p in self.players.values()]


class StableBaselines(base.Driver):
    def reset(self, seed):
        self.t, self.is_started = 0, True
        self.env.seed(seed)
        return self.env.reset()

    def play(self, n):
        return self.env.step((n + np.arange(3)) % 2)[:3]


def make_reseeded_driver():
    driver = base.Single(base.new_environment("single constant crl1"))
    driver.step()
    driver.env.np_random = np.random.default_rng(1)
    return driver


DRIVERS = {
    "subclass": lambda: base.Single(LabeledEnv(bonus=0.5)),
    "reseeded": make_reseeded_driver,
    "gymnasium": lambda: base.Single(gymnasium.make("codipas/SingleAgent-v0", max_cycles=12)),
    "gymnasium_vector": lambda: base.Vector(
        gymnasium.make_vec("codipas/SingleAgent-v0", 3, game="inspections", max_episode_steps=5)
    ),
    "torch_adapter": lambda: StableBaselines(envs.sb3_vec_env(3, "inspections")),
}


def load_saved_result(game):
    with TemporaryDirectory() as directory:
        base.outcome(f"play {game} crl1 rl2").save(path := Path(directory, "result.npz"))
        return runner.Result.load(path)


def make_plan():
    payoffs = [[-2, -1, -3], [-1, -1, -1]], [[9, 7, 6], [3, 8, 5]], 1, [-10, -8, -2]
    game = analysis.SecurityGame(*payoffs, guards=1, priors=[0.25, 0.75])
    return analysis.best_coverage(game, margin=0.5)


def make_tournament():
    return runner.tournament("intrusion", ["crl1", Failing()], ["rl2", "crl1"], 20, 3, seed=1)


def summarize_plan(plan):
    worth = plan.game.worth([0.5, 0.25, 0.25])
    return base.checksum([plan.coverage, plan.value, plan.attack, plan.schedule(3, seed=1), worth])


def summarize_tournament(parts):
    result, ranking, means = parts
    causes = [failure.cause for failure in result.failures]
    return base.checksum([causes, [standing.score for standing in ranking], means.mean[0]])


def summarize_settings(parts):
    seat, *schedules, noise, claim = parts
    seeds = [seed.generate_state(1) for seed in seat.seeds]
    return base.checksum([seeds, [rate(3) for rate in schedules], str(noise), claim.verdict])


def make_settings():
    env = envs.parallel_vec_env(2, "campaign")
    env.reset(seed=1)
    schedules = agents.Harmonic(), agents.HarmonicLog(), agents.SqrtLog(), agents.Arthur()
    claim = Claim(name="a", says="b", found="c", checks=[Check("d", 1, 2)], reason="e")
    return env.seat("attacker_0"), *schedules, agents.Polynomial(0.7), envs.Bernoulli(), claim


def summarize_estimate(estimate):
    cautious = estimate.cautious_defender, estimate.attacker_guarantee
    return base.numbers_of(estimate) | {"cautious": base.checksum(cautious)}


# For each value, the function that makes it and the function that turns it into numbers.
VALUES = {
    "plan": (make_plan, summarize_plan),
    "failures": (
        lambda: (result := make_tournament(), result.ranking("defender"), result.attacker_payoff),
        summarize_tournament,
    ),
    "settings": (make_settings, summarize_settings),
    "cautious": (lambda: base.estimate_from("log"), summarize_estimate),
    "loaded": (lambda: load_saved_result("sampler"), base.numbers_of),
    "player": (
        lambda: load_saved_result("markov_general").defender,
        lambda player: base.fields(player, base.PLAYER),
    ),
}

PICKLES = [*DRIVERS, *VALUES]
PICKLES += [
    "loop normal crl1 following NextStep 2",
    "loop sampler outside outside_batched SameStep",
    "loop markov_general outside_rule per_state NextStep",
    "loop markov_ends outside outside_batched_state_aware SameStep",
    "loop constant plain torch_history SameStep",
    "parallel constant ansi",
    "parallel general history",
    "parallel sampler",
    "parallel empirical over",
    "parallel states_general new",
    "parallel markov_general ansi",
    "turns general history",
    "turns markov_ends over",
    "turns constant new",
    "single constant crl1 history",
    "single constant crl1 new",
    "single constant outside_batched",
    "single constant policy_history defender",
    "single constant batched",
    "single constant torch_history",
    "single markov_general crl1 ansi",
    "single markov_ends outside_batched_cycler",
    "single markov_ends outside_batched forget",
    "vector constant crl1 history",
    "vector constant crl1 new",
    "vector constant outside_rule Disabled over",
    "vector constant outside_batched SameStep",
    "vector constant batched_outside",
    "vector constant torch_history envs",
    "vector general outside NextStep over",
    "vector sampler crl1",
    "vector markov_general per_state NextStep over envs",
    "vector markov_ends torch_markov SameStep",
    "unseated normal following",
    "unseated normal batched",
    "unseated normal policy",
    "unseated markov_ends per_state",
    "seated normal following",
    "seated normal thompson",
    "seated normal rate_function",
    "seated normal outside_rule",
    "seated normal outside_rule_plain",
    "seated normal policy_history",
    "seated markov_ends decentralised_q",
    "seated markov_ends outside_per_state",
    "acted normal crl1",
    "acted normal plain",
    "acted markov_ends per_state_plain",
    "game markov_general",
    "game states_general",
    "simulate markov_general crl1 outside_cycler",
    "mean_field constant crl1 rl2",
    "tournament markov_general crl1+rl2 crl1",
    "estimate simulator",
    "nash_equilibria stag_hunt",
    "nash_equilibrium markov_general",
    "stackelberg general",
    "integrate constant",
]


def halfway(name):
    kind, *arguments = name.split()
    if kind in VALUES:
        make, summarize = VALUES[kind]
        summarize(value := make())  # This fills its caches, which pickles then hold.
        return value
    if kind != "loop" and kind not in DRIVERS:
        return base.halfway(name)
    driver = Loop(*arguments) if kind == "loop" else DRIVERS[kind]()
    for _ in range(4 if kind == "reseeded" else 18):
        driver.step()
    return driver


def onward(name, scene):
    return VALUES[name][1](scene) if name in VALUES else base.onward(name, scene)


reset, job = base.reset, base.job

JOBS = {
    "engine-markov_general-following-outside_rule": 0.2,
    "runs-markov_general-outside_holder-outside_state_aware": 0.5,
    "runs-uniform-policy_history-outside_unseeded": 0.5,
    "batch-constant-outside_batched-crl1": 0.5,
    "batch-general-policy_history-outside_batched_game_holder": 0.5,
    "batch-sampler-outside_batched-outside": 0.5,
    "batch-normal-outside_holder_policy-outside_batched_holder": 0.5,
    "batch-markov_general-outside_batched_holder-outside_per_state": 0.5,
    "batch-markov_ends-outside_batched-outside_batched_state_aware": 0.5,
    "batch-constant-crl1-torch_history": 0.5,
    "batch-markov_ends-outside-torch_markov": 0.5,
    "tournament-markov_general-outside_batched_cycler-following+rl2": 0.85,
}

FILES = ["game-markov_general.json", "game-markov_general.toml", "result-markov_general.npz"]
FILES += ["calls-simulator.csv"]
write, read = base.write, base.read
