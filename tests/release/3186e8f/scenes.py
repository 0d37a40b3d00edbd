"""Version 0.2: every kind of game, on every path that plays it."""

import json
import re
from copy import deepcopy
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from codipas import agents, analysis, envs, runner
from codipas.agents import CRL1, Anchored, Learner, PerState, PolicyAgent, Rate, make_agent, rules
from codipas.envs import Bernoulli, Game, MarkovGame, Normal, Uniform, load_game

# Users' agents and functions


class Cycler:
    """An outside agent with no strategy, which reacts to what it observes."""

    def reset(self, seat):
        self.n_actions, self.last = seat.n_actions, 0

    def act(self, observation):
        return (self.last + 1 + int(np.sum(observation) > 1.5)) % self.n_actions

    def learn(self, action, payoff):
        self.last = action + int(payoff > 0.7)


class Hedger:
    """An outside agent with a strategy and estimates."""

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
        self.low, self.high = seat.payoff_range
        self.estimates = np.zeros(seat.n_actions)
        self.strategy = np.full(seat.n_actions, 1 / seat.n_actions)

    def act(self, observation):
        return int((self.strategy.cumsum()[:-1] < self.rng.random()).sum())

    def learn(self, action, payoff):
        self.estimates[action] += 0.1 * (payoff - self.estimates[action])
        weights = np.exp(3 * self.estimates / (self.high - self.low))
        self.strategy = weights / weights.sum()


class Holder:
    """An outside agent that passes its work to one of our agents."""

    def __init__(self, inner):
        self.inner = inner

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)
        self.inner.reset(seat)

    def act(self, observation):
        return self.inner.act(observation)

    def learn(self, action, payoff):
        self.inner.learn(action, payoff)


class StateHolder(Holder):
    def learn(self, action, payoff, next_state):
        self.inner.learn(action, payoff, next_state)


class StateAware:
    """Q-learning over the states, with a strategy, estimates and values."""

    def reset(self, seat):
        self.rng, self.discount = np.random.default_rng(seat.seed), seat.discount
        self.allowed = np.arange(seat.n_actions) < np.array(seat.action_counts)[:, None]
        self.strategy = self.allowed / self.allowed.sum(axis=1, keepdims=True)
        self.estimates, self.values = np.zeros(self.allowed.shape), np.zeros(seat.n_states)

    def act(self, state):
        self.state = int(state)
        return int((self.strategy[state].cumsum()[:-1] < self.rng.random()).sum())

    def learn(self, action, payoff, next_state):
        later = 0.0 if next_state is None else self.discount * self.values[next_state]
        row = self.estimates[self.state]
        row[action] += 0.1 * (payoff + later - row[action])
        weights = self.allowed[self.state] * np.exp(row / 4)
        self.strategy[self.state] = weights / weights.sum()
        self.values[self.state] = self.strategy[self.state] @ row


class BatchedHedger:
    """A batched agent with a strategy and estimates, and one generator for all its runs."""

    batched = True

    def reset(self, seat):
        self.rng, self.runs = np.random.default_rng(seat.seed), np.arange(seat.runs)
        self.estimates = np.zeros((seat.runs, seat.n_actions))
        self.strategy = np.full_like(self.estimates, 1 / seat.n_actions)

    def act(self, observations):
        draws = self.rng.random((len(self.runs), 1))
        return (self.strategy.cumsum(axis=1)[:, :-1] < draws).sum(axis=1)

    def learn(self, actions, payoffs):
        self.estimates[self.runs, actions] += 0.1 * (payoffs - self.estimates[self.runs, actions])
        weights = np.exp(self.estimates / 2)
        self.strategy = weights / weights.sum(axis=1, keepdims=True)


class BatchedCycler:
    """A batched agent with no strategy, for any game. Each run draws from its own seed."""

    batched = True

    def reset(self, seat):
        self.rngs = [np.random.default_rng(seed) for seed in seat.seeds]
        self.n_actions, self.last = seat.n_actions, np.zeros(seat.runs, dtype=np.int64)

    def act(self, observations):
        seen = np.reshape(observations, (len(self.rngs), -1)).sum(axis=1) > 0.9
        steps = np.array([rng.random() < 0.5 for rng in self.rngs])
        return (self.last + seen + steps) % self.n_actions

    def learn(self, actions, payoffs, next_states=None):
        self.last = actions + (payoffs > 0.7)
        if next_states is not None:
            self.last += next_states


class BatchedStateAware:
    """`StateAware`, for all runs at once."""

    batched = True

    def reset(self, seat):
        self.rng, self.runs = np.random.default_rng(seat.seed), np.arange(seat.runs)
        self.discount = seat.discount
        self.allowed = np.arange(seat.n_actions) < np.array(seat.action_counts)[:, None]
        uniform = self.allowed / self.allowed.sum(axis=1, keepdims=True)
        self.strategy = np.tile(uniform, (seat.runs, 1, 1))
        self.estimates = np.zeros_like(self.strategy)
        self.values = np.zeros((seat.runs, seat.n_states))

    def act(self, states):
        self.states, draws = states, self.rng.random((len(self.runs), 1))
        return (self.strategy[self.runs, states].cumsum(axis=1)[:, :-1] < draws).sum(axis=1)

    def learn(self, actions, payoffs, next_states):
        here = self.runs, self.states
        later = self.discount * self.values[self.runs, next_states] * (next_states >= 0)
        self.estimates[*here, actions] += 0.1 * (payoffs + later - self.estimates[*here, actions])
        weights = self.allowed[self.states] * np.exp(self.estimates[here] / 4)
        self.strategy[here] = weights / weights.sum(axis=1, keepdims=True)
        self.values[here] = (self.strategy[here] * self.estimates[here]).sum(axis=1)


class Hopeful(Learner):
    """A user's rule, with a table and draws of its own."""

    strategy_rate: Rate = 0.01
    memory: float = 0.9

    def variables(self, seat):
        return super().variables(seat) | {"usual": [0.5] * seat.n_actions}

    @staticmethod
    def update(me, turn):
        x, a = me.strategy, turn.action
        hope = me.usual[a] + 0.1 * turn.normal() * turn.uniform()
        step = rules.where(turn.reward > hope, me.strategy_rate, 0.0)
        for i in range(len(x)):
            x[i] += step * ((a == i) - x[i])
        me.usual[a] += (1 - me.memory) * (turn.reward - me.usual[a])


def slowing(t):
    return 1 / (t + 20)


def policy(observation):
    return [0.3, 0.7] if np.sum(observation) > 0.9 else [0.6, 0.4]


def sample(rng):
    return 2 * rng.random((2, 3)) + np.array([[1, 0, 0.5], [0, 1, 0]])


def simulator(row, column, rng):
    return float(rng.random() < (1 + row + 2 * (row == column)) / 6)


def in_plain_python(learner):
    learner.plain_python = True
    return learner


def unseeded(agent):
    """No two such agents are alike until `reset` replaces their generators."""
    agent.rng = np.random.default_rng()
    return agent


def already_trained(learner):
    runner.play("intrusion", learner, "rl2", 20, seed=0)
    return learner


LEARNERS = ["crl0", "crl1", "crl2", "rl2", "rl3", "exp3ix", "tsallis_inf", "anchored"]
LEARNERS += ["q_learner", "ucb", "thompson", "regret_matching", "decentralised_q", "fixed"]
AGENTS = {
    "plain": lambda: in_plain_python(CRL1()),
    "rate_function": lambda: CRL1(strategy_rate=slowing),
    "per_state": lambda: PerState(Anchored(), value_rate=0.05),
    "per_state_plain": lambda: PerState(in_plain_python(CRL1())),
    "policy": lambda: PolicyAgent(policy),
    "policy_history": lambda: PolicyAgent(policy, history=2),
    "policy_greedy": lambda: PolicyAgent(policy, deterministic=True),
    "outside_rule": Hopeful,
    "outside_rule_plain": lambda: in_plain_python(Hopeful()),
    "outside": Hedger,
    "outside_cycler": Cycler,
    "outside_unseeded": lambda: unseeded(Hedger()),
    "outside_unseeded_holder": lambda: unseeded(Holder(CRL1())),
    "outside_unseeded_plain": lambda: unseeded(Holder(in_plain_python(CRL1()))),
    "outside_unseeded_policy": lambda: unseeded(Holder(PolicyAgent(policy))),
    "outside_unseeded_per_state": lambda: unseeded(StateHolder(PerState(CRL1()))),
    "outside_holder": lambda: Holder(CRL1(epsilon=0.2)),
    "outside_holder_trained": lambda: Holder(already_trained(CRL1())),
    "outside_holder_plain": lambda: Holder(in_plain_python(CRL1())),
    "outside_holder_policy": lambda: Holder(PolicyAgent(policy)),
    "outside_holder_per_state": lambda: StateHolder(PerState(CRL1())),
    "outside_per_state": lambda: PerState(Hedger(), value_rate=0.05),
    "outside_state_aware": StateAware,
    "outside_batched": BatchedHedger,
    "outside_batched_cycler": BatchedCycler,
    "outside_batched_state_aware": BatchedStateAware,
}


def agent_of(name):
    return AGENTS[name]() if name in AGENTS else make_agent(name)


# Games

A = np.array([[1.0, 0.25, 2.0], [0.5, 3.0, 0.75]])
B = np.array([[2.0, 1.5, 0.25], [1.0, 0.5, 2.5]])
LOG = {
    "attacker": ["a", "b"] * 21,
    "defender": ["x", "y", "z"] * 14,
    "payoff": [t * t % 11 / 4 for t in range(42)],
}


def markov(discount=0.8, stays=1.0, **settings):
    """Three states with 2×3, 1×2 and 2×2 actions. Play goes on with the chance `stays`."""
    payoffs = [A, np.array([[0.5, 1.75]]), B[:, 1:]]
    transitions = []
    for state, matrix in enumerate(payoffs):
        weights = 1 + (np.arange(3 * matrix.size).reshape(*matrix.shape, 3) ** 2 + state) % 5
        transitions.append(stays * weights / weights.sum(axis=2, keepdims=True))
    return MarkovGame(payoffs, transitions, discount, may_end=stays < 1, **settings)


GAMES = {
    "exact": lambda: Game(A),
    "uniform": lambda: Game(A, Uniform(0.5)),
    "uniform_cells": lambda: Game(A, Uniform(B)),
    "normal": lambda: Game(A, Normal(0.5)),
    "normal_cells": lambda: Game(A, Normal(B)),
    "bernoulli": lambda: Game(A, Bernoulli(-1, 4)),
    "bernoulli_cells": lambda: Game(A, Bernoulli(A - B, A + 1)),
    "constant": lambda: Game(A, Uniform(0.5), 3, ["a", "b"], ["x", "y", "z"], "named"),
    "states": lambda: Game.from_states([A, B], [0.3, 0.7], constant=1),
    "states_general": lambda: Game.from_states([A, B], [0.3, 0.7], defender_matrices=[B, -A]),
    "sampler": lambda: Game.from_sampler(sample, samples=50, constant=2),
    "empirical": lambda: analysis.estimate_from_log(LOG, payoff_range=(0, 3), seed=0).game,
    "general": lambda: Game(A, Normal(0.5), defender_matrix=B),
    "general_exact": lambda: Game(A, defender_matrix=B),
    "general_two_laws": lambda: Game(A, (Bernoulli(0, 3), Uniform(B)), defender_matrix=B),
    "constant_two_laws": lambda: Game(A, (Uniform(0.5), Normal(0.25)), 3),
    "constant_one_law": lambda: Game(A, (None, Uniform(0.5)), 3),
    "markov": markov,
    "markov_constant": lambda: markov(constant=2, start=[0.5, 0.5, 0], episode_length=7),
    "markov_uniform": lambda: markov(noise=Uniform(0.5), states=["calm", "alert", "down"]),
    "markov_normal": lambda: markov(noise=Normal(0.5)),
    "markov_bernoulli": lambda: markov(noise=Bernoulli(0, 3)),
    "markov_ends": lambda: markov(stays=0.85, noise=Normal(0.5)),
    "markov_undiscounted": lambda: markov(discount=1, stays=0.8),
}
BUILT_IN = ["intrusion", "matching_pennies", "rock_paper_scissors", "hosts", "jamming", "security"]
BUILT_IN += ["inspection", "prisoners_dilemma", "stag_hunt", "shapley", "campaign", "moving_target"]
BUILT_IN += ["big_match", "inspections"]
# One game for each way in which payoffs are drawn.
KINDS = ["constant", "states", "states_general", "sampler", "empirical", "general"]
KINDS += ["constant_two_laws", "markov_constant", "markov_ends"]


def game_of(name):
    return GAMES[name]() if name in GAMES else load_game(name)


# Numbers

PLAYER = "name strategy average_strategy frequencies estimates mean_payoff regret values "
PLAYER += "episode_total guarantee average_guarantee state_guarantee from_frequencies"
RESULT = "rounds seed first_run visits exploitability average_exploitability state_exploitability"
GAME = "name shape constant payoff_range estimated attacker_actions defender_actions states"
MATRIX_GAME = f"{GAME} matrix defender_matrix defender_states probabilities"
MARKOV_GAME = f"{GAME} payoffs discount start may_end episode_length horizon"
ESTIMATE = "attacker defender value value_interval exploitability_bound means counts rounds "
ESTIMATE += "recommended sample_next"
QUANTITIES = "attacker_payoff defender_payoff relative_payoff exploitability "
QUANTITIES += "average_exploitability attacker_regret defender_regret"


def flattened(value):
    """Every number in nested containers, arrays and text, with the containers' lengths."""
    if isinstance(value, dict):
        return flattened(sorted(value.items()))
    if isinstance(value, str):
        return flattened(list(value.encode()))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return [*value.shape, *value.ravel().tolist()]
    if isinstance(value, list | tuple | np.ndarray):
        return [len(value), *(number for part in value for number in flattened(part))]
    return [np.nan if value is None else value]


def checksum(value):
    """One number that changes with any entry of `value`, and keeps the samples small.

    It is a weighted sum and not a hash, so that a difference in rounding stays a small one.
    """
    if isinstance(value, str | None):
        return value
    numbers = np.nan_to_num(np.array(flattened(value), float), nan=-7.7, posinf=8.8, neginf=-9.9)
    weights = 1 + np.arange(len(numbers)) * 0.6180339887 % 1
    return float(f"{numbers @ weights:.12g}")


def fields(value, names):
    found = {name: getattr(value, name) for name in names.split()}
    return {name: checksum(part() if callable(part) else part) for name, part in found.items()}


def json_of(tournament):
    """The keys of a tournament's JSON file, and what each holds. A list shows its last entry."""

    def shortened(part):
        if isinstance(part, list) and part and isinstance(part[0], dict):
            part = part[-1]
        if isinstance(part, dict):
            return {key: shortened(entry) for key, entry in part.items()}
        return checksum(part)

    with TemporaryDirectory() as folder:
        tournament.to_json(path := Path(folder, "tournament.json"))
        return shortened(json.loads(path.read_text()))


def numbers_of(value):
    """The public fields of anything that the package returns."""
    if isinstance(value, runner.Result):
        players = {role: fields(getattr(value, role), PLAYER) for role in ("attacker", "defender")}
        return fields(value, RESULT) | players
    if isinstance(value, runner.TournamentResult):
        found = fields(value, "value baseline rounds runs seed attackers defenders")
        for name in QUANTITIES.split():
            means = getattr(value, name)
            found[name] = means and fields(means, "mean low high samples")
        for role in ("attacker", "defender"):
            ranking = [(s.name, s.score, s.low, s.high, s.rank) for s in value.ranking(role)]
            found[role] = checksum(ranking)
        return found | {"json": json_of(value)}
    if isinstance(value, Game | MarkovGame):
        found = fields(value, MATRIX_GAME if isinstance(value, Game) else MARKOV_GAME)
        result = runner.simulate(value, "crl1", "rl2", 30, 2, seed=1, records=2)
        paid = [result.attacker.mean_payoff, result.defender.mean_payoff, result.exploitability]
        return found | {"played": checksum(paid)}
    if isinstance(value, analysis.Estimate):
        return fields(value, ESTIMATE) | {"game": numbers_of(value.game)}
    if isinstance(value, analysis.Trajectory):
        players = {
            r: fields(getattr(value, r), "strategy estimates") for r in ("attacker", "defender")
        }
        return fields(value, "times exploitability") | players
    if isinstance(value, list | tuple):
        return {str(place): numbers_of(part) for place, part in enumerate(value)} | {
            "n": len(value)
        }
    if isinstance(value, np.ndarray):
        return checksum(value)
    names = "attacker", "defender", "value", "values", "payoffs", "exploitability"
    return fields(value, " ".join(name for name in names if hasattr(value, name)))


# Seeded numbers. A name is a function's, and then its game and its agents.

MATCHES = [f"{game} crl1 rl2" for game in GAMES]
MATCHES += [
    f"{game} {attacker} {defender}"
    for game in ("normal", "markov_ends")
    for attacker, defender in zip(LEARNERS[::2], LEARNERS[1::2], strict=True)
]
MATCHES += [f"{game} outside outside_cycler" for game in KINDS]
MATCHES += [f"{game} outside_batched_cycler crl1" for game in KINDS]
MATCHES += [
    "uniform plain outside_rule_plain",
    "uniform outside_rule rate_function",
    "uniform policy outside_holder",
    "uniform policy_history crl1",
    "uniform policy_greedy crl1",
    "uniform crl1 outside_batched",
    "uniform outside_batched outside",
    "uniform outside_cycler outside_batched",
    "uniform outside_batched outside_batched_cycler",
    "general plain outside_batched",
    "general outside_batched outside_batched",
    "sampler outside_batched outside",
    "sampler outside_batched_cycler outside_batched",
    "markov per_state outside_rule",
    "markov rate_function per_state_plain",
    "markov policy crl1",
    "markov outside_batched crl1",
    "markov_constant outside_state_aware crl1",
    "markov_undiscounted outside_per_state outside_state_aware",
    "markov_ends crl1 outside_batched_state_aware",
    "markov_ends outside_batched_state_aware outside_per_state",
    "markov_ends outside_state_aware outside_batched_cycler",
    "markov_constant outside_batched_state_aware outside_batched_state_aware",
]
SEEDED = [f"match {match}" for match in MATCHES]
SEEDED += [f"game {game}" for game in BUILT_IN]
SEEDED += [
    f"mean_field {game} crl1 rl2"
    for game in ("exact", "uniform_cells", "normal", "bernoulli_cells", *KINDS[:-2])
]
SEEDED += [
    f"tournament {game} crl1+outside_batched_cycler rl2+outside"
    for game in ("constant", "general", "constant_two_laws", "markov_ends")
]
SEEDED += ["estimate log", "estimate simulator"]


def held_tournament(game, attackers, defenders, rounds, **options):
    sides = [{name: agent_of(name) for name in side.split("+")} for side in (attackers, defenders)]
    return runner.tournament(game_of(game), *sides, rounds, 3, seed=2, **options)


def estimate_from(source, simulator=simulator, **options):
    if source == "log":
        return analysis.estimate_from_log(LOG, payoff_range=(0, 3), seed=4)
    options |= {"payoff_range": (0, 1), "budget": 90, "seed": 4}
    return analysis.estimate_from_simulator(simulator, [0, 1], [0, 1, 2], **options)


def outcome(name):
    function, game, *players = name.split()
    if function == "game":
        return game_of(game)
    if function == "estimate":
        return estimate_from(game)
    if function == "tournament":
        return held_tournament(game, *players, rounds=40)
    match = game_of(game), *map(agent_of, players)
    if function == "mean_field":
        return analysis.mean_field(*match, 40, records=3)
    if function == "play":
        return runner.play(*match, 60, seed=7, run=2, records=3)
    # Nine runs fill more than one group of the engine's. Python's loop has no groups.
    runs = 3 if game == "sampler" or "outside" in name or "plain" in name else 9
    return runner.simulate(*match, 60, runs, seed=7, records=[0, 1, 25, 60])


def seeded(name):
    function, match = name.split(" ", 1)
    if function == "match":
        return {way: numbers_of(outcome(f"{way} {match}")) for way in ("simulate", "play")}
    return numbers_of(outcome(name))


# Solvers

SOLVERS = {
    "saddle_point": analysis.saddle_point,
    "nash_equilibrium": analysis.nash_equilibrium,
    "nash_equilibria": analysis.nash_equilibria,
    "stackelberg": analysis.stackelberg_equilibrium,
    "stackelberg_attacker": lambda game: analysis.stackelberg_equilibrium(game, "attacker"),
    "logit": lambda game: analysis.logit_equilibrium(game, 0.3),
    "integrate": lambda game: analysis.integrate(game, times=[0, 1, 3], epsilon=0.3),
    "two_time_scales": lambda game: analysis.two_time_scales(game, times=[0, 1, 3], epsilon=0.3),
    "replicator": lambda game: analysis.replicator_solution(game, [0.2, 0.3, 0.5], [0, 1, 3]),
    "average": lambda game: analysis.response_to_average(game, [0.2, 0.3, 0.5], [1, 3]),
    "smooth": lambda game: analysis.smooth_best_response_solution(game, [0.2, 0.3, 0.5], [0, 1, 3]),
}
SOLVED = [f"{solver} constant" for solver in SOLVERS]
SOLVED += [f"{solver} general" for solver in list(SOLVERS)[1:7]]
SOLVED += [f"saddle_point {game}" for game in ("states", "empirical", "constant_two_laws")]
SOLVED += [f"saddle_point markov{game}" for game in ("", "_constant", "_ends", "_undiscounted")]
SOLVED += ["nash_equilibria stag_hunt"]


def solved(name):
    solver, game = name.split()
    return numbers_of(SOLVERS[solver](game_of(game)))


# Pickles. An environment's name is its kind, its game, its opponent if any, and then options.

MODES = ["NextStep", "SameStep", "Disabled"]
# An episode has at most 12 rounds, so the option "over" catches one just as it is over.
MAX_CYCLES = 12
PICKLES = [f"{kind} {game}" for kind in ("parallel", "turns") for game in KINDS]
PICKLES += [f"parallel {game}" for game in GAMES if game not in KINDS]
PICKLES += [f"{kind} {game} crl1" for kind in ("single", "vector") for game in KINDS]
PICKLES += [f"vector {game} outside_batched_cycler SameStep" for game in KINDS]
for game in ("constant", "general", "markov_ends"):
    for option in ("ansi", "new", "over"):
        PICKLES += [f"parallel {game} {option}", f"turns {game} {option}"]
        PICKLES += [f"single {game} crl1 {option}"]
    PICKLES += [f"vector {game} crl1 {option}" for option in ("ansi", "new", "envs", "over envs")]
    PICKLES += [f"{kind} {game} crl1 defender" for kind in ("single", "vector")]
    PICKLES += [f"single {game} {opponent}" for opponent in ("outside", "outside_batched_cycler")]
for game, opponent in product(
    ("normal", "markov_ends"), ("crl1", "outside_batched_cycler", "outside")
):
    PICKLES += [f"vector {game} {opponent} {mode} over" for mode in MODES]
    PICKLES += [f"vector {game} {opponent} Disabled"]
    PICKLES += [f"vector {game} {opponent} SameStep {option}" for option in ("keep", "forget")]
PICKLES += [
    "parallel constant history",
    "turns general history",
    "single constant crl1 history",
    "single constant crl1 keep",
    "single constant policy_history defender",
    "single markov_ends crl1 forget",
    "single markov_ends outside_state_aware",
    "vector constant crl1 history",
    "vector general crl1 history envs",
    "vector constant outside_rule",
    "vector constant plain",
    "vector constant outside_batched new",
    "vector markov_constant per_state SameStep envs",
    "vector markov_ends outside_batched_state_aware SameStep defender",
]
PICKLES += [f"{how} normal {agent}" for how in ("seated", "unseated") for agent in LEARNERS]
PICKLES += [
    f"{how} {game} {agent}"
    for how in ("seated", "unseated")
    for game, names in {
        "normal": "plain rate_function outside_rule outside_rule_plain policy policy_history",
        "markov_ends": "per_state per_state_plain outside_per_state policy decentralised_q",
    }.items()
    for agent in names.split()
]
PICKLES += ["acted normal crl1", "acted normal plain", "acted markov_ends per_state"]
PICKLES += [f"game {game}" for game in GAMES]
PICKLES += [f"simulate {game} crl1 outside_cycler" for game in KINDS]
PICKLES += ["play markov crl1 rl2", "mean_field constant crl1 rl2"]
PICKLES += [f"tournament {game} crl1+rl2 crl1+rl2" for game in ("constant", "general", "markov")]
PICKLES += ["estimate log", "estimate simulator"]
PICKLES += ["saddle_point constant", "saddle_point markov_ends", "nash_equilibria stag_hunt"]
PICKLES += ["stackelberg general", "logit constant", "integrate constant"]


def new_environment(name):
    kind, game, *options = name.split()
    settings = {"game": game_of(game), "max_cycles": MAX_CYCLES}
    if "ansi" in options:
        settings["render_mode"] = "ansi"
    if "history" in options:
        settings["history"] = 2
    if kind in ("parallel", "turns"):
        return envs.parallel_env(**settings) if kind == "parallel" else envs.env(**settings)
    settings["opponent"] = agent_of(options[0])
    if "defender" in options:
        settings["role"] = "defender"
    if "keep" in options or "forget" in options:
        settings["keep_learning"] = "keep" in options
    if kind == "single":
        return envs.SingleAgentEnv(**settings)
    mode = next((option for option in options if option in MODES), "NextStep")
    return envs.SingleAgentVectorEnv(3, autoreset_mode=mode, **settings)


class Driver:
    """Plays an environment, and keeps what a user's loop would keep beside it."""

    def __init__(self, env):
        self.env, self.t, self.is_started, self.over = env, 0, False, False

    def reset(self, seed):
        self.t, self.is_started, self.over = 0, True, False
        return self.env.reset(seed=seed)

    def step(self):
        """Start an episode if one is due, and otherwise play. Return all that is shown."""
        if not self.is_started:
            return self.reset(seed=5)
        self.t += 1
        return self.restart() if np.any(self.over) else self.play(self.t * self.t // 3)

    def restart(self):
        self.over = False
        return self.env.reset()


class Parallel(Driver):
    def play(self, n):
        shown = self.env.step({"attacker_0": n % 2, "defender_0": n % 3})
        self.over = not self.env.agents
        return shown


class Turns(Driver):
    def play(self, n):
        shown = self.env.agent_selection, *self.env.last()
        self.over = shown[3] or shown[4]
        if not self.over:
            self.env.step(n % self.env.action_space(shown[0]).n)
        return shown


class Single(Driver):
    def play(self, n):
        shown = self.env.step(n % self.env.action_space.n)
        self.over = shown[2] or shown[3]
        return shown


class Vector(Driver):
    def play(self, n):
        shown = self.env.step((n + np.arange(3)) % self.env.single_action_space.n)
        self.over = shown[2] | shown[3]
        return shown

    def restart(self):
        if self.env.metadata["autoreset_mode"].value != "Disabled":
            return self.play(self.t)
        mask, self.over = self.over, False
        return self.env.reset(options={"reset_mask": mask})


class Trainer:
    """Trains an agent on made-up payoffs, with no environment."""

    def __init__(self, agent, has_states):
        self.agent, self.has_states, self.is_started = agent, has_states, False

    def reset(self, seed):
        states = {"action_counts": (2, 2, 2), "discount": 0.8, "horizon": 5.0, "may_end": True}
        settings = states if self.has_states else {}
        self.agent.reset(agents.Seat(2, (0.0, 3.0), np.random.SeedSequence(seed), **settings))
        self.t, self.is_started, self.action = 0, True, None

    def act(self):
        seen = self.t % 3 if self.has_states else np.array([self.t % 3, self.t == 0], np.float32)
        self.action = self.agent.act(seen)

    def step(self):
        if not self.is_started:
            self.reset(seed=5)
        if self.action is None:
            self.act()
        self.t += 1
        action, self.action, payoff = self.action, None, (self.t * self.t + self.action) % 7 / 2.5
        if self.has_states:
            self.agent.learn(action, payoff, self.t % 3 if self.t % 5 else None)
        else:
            self.agent.learn(action, payoff)
        return action, [getattr(self.agent, n, None) for n in ("strategy", "estimates", "values")]


DRIVERS = {"parallel": Parallel, "turns": Turns, "single": Single, "vector": Vector}


def halfway(name):
    kind, game, *options = name.split()
    if kind in DRIVERS:
        scene = DRIVERS[kind](new_environment(name))
    elif kind in ("seated", "unseated", "acted"):
        agent, has_states = agent_of(options[0]), game.startswith("markov")
        scene = Trainer(
            PerState(agent) if has_states and options[0] in LEARNERS else agent, has_states
        )
    else:
        return SOLVERS[kind](game_of(game)) if kind in SOLVERS else outcome(name)
    if kind != "unseated" and "new" not in options:
        for _ in range(18):
            scene.step()
    while "over" in options and not np.any(scene.over):
        scene.step()
    if kind == "acted":
        scene.act()
    return scene


def onward(name, scene):
    if not isinstance(scene, Driver | Trainer):
        return numbers_of(scene)
    options, found = name.split()[2:], {}
    if "envs" in options:
        copies = deepcopy(scene.env).envs
        found["opponents"] = checksum([getattr(c.opponent, "strategy", None) for c in copies])
        found["restarts"] = checksum([(copy.reset(), copy.step(1)) for copy in copies])
        found["copies"] = len(scene.env.envs)
    if "ansi" in options:
        found["frame"] = checksum([float(n) for n in re.findall(r"-?\d+\.?\d*", frame_of(scene))])
    found["next"] = checksum(scene.step())
    return found | {"later": checksum([scene.step() for _ in range(30)])}


def frame_of(scene):
    return "".join(scene.env.render())


def reset(name, scene):
    if isinstance(scene, Driver | Trainer):
        scene.reset(seed=3)


# Checkpoints. A name is the path that plays the job, its game and its agents.

JOBS = {f"engine-{game}-crl1-rl2": 0.2 for game in GAMES if game != "sampler" and game in KINDS}
JOBS |= {
    "engine-bernoulli_cells-thompson-anchored": 0.2,
    "engine-normal_cells-outside_rule-rate_function": 0.2,
    "engine-markov_undiscounted-per_state-decentralised_q": 0.2,
    "runs-sampler-crl1-rl2": 0.5,
    "runs-uniform-plain-rl2": 0.5,
    "runs-uniform-outside-outside_cycler": 0.5,
    "runs-uniform-outside_holder-outside_holder_trained": 0.5,
    "runs-uniform-outside_holder_policy-outside_holder_plain": 0.5,
    "runs-uniform-outside_unseeded-crl1": 0.5,
    "runs-uniform-outside_unseeded_holder-crl1": 0.5,
    "runs-uniform-outside_unseeded_policy-outside_unseeded_plain": 0.5,
    "runs-general-policy-outside": 0.5,
    "runs-markov_ends-outside-crl1": 0.5,
    "runs-markov_ends-outside_cycler-outside_holder": 0.5,
    "runs-markov_ends-outside_unseeded_per_state-crl1": 0.5,
    "runs-markov_constant-outside_per_state-outside_state_aware": 0.5,
    "runs-markov-outside_holder_per_state-outside_batched": 0.5,
    "batch-constant-outside_batched-crl1": 0.5,
    "batch-states-rl2-outside_batched_cycler": 0.5,
    "batch-normal-outside_batched-outside": 0.5,
    "batch-normal-outside_cycler-outside_batched_cycler": 0.5,
    "batch-uniform-outside_batched-outside_batched_cycler": 0.5,
    "batch-general-outside_batched-crl1": 0.5,
    "batch-constant_two_laws-outside-outside_batched": 0.5,
    "batch-sampler-outside_batched-outside": 0.5,
    "batch-markov_ends-outside_batched_state_aware-crl1": 0.5,
    "batch-markov_constant-crl1-outside_batched_cycler": 0.5,
    "batch-markov_ends-outside_batched_state_aware-outside_per_state": 0.5,
    "batch-markov_ends-outside_cycler-outside_batched_cycler": 0.5,
    "batch-markov_constant-outside_state_aware-outside_batched_state_aware": 0.5,
    # Each of these is in the middle of its second match.
    "tournament-constant-crl1+rl2-crl1": 0.65,
    "tournament-general-crl1+rl2-crl1": 0.65,
    "tournament-markov_ends-crl1+rl2-crl1": 0.65,
    "tournament-normal-outside_batched-crl1+rl2": 0.85,
    "tournament-markov_ends-outside_batched_cycler-crl1+rl2": 0.85,
    "tournament-normal-outside_holder-crl1+rl2": 0.8,
}


def job(name, **options):
    path, game, *players = name.split("-")
    if path == "tournament":
        rounds = 600 if "batched" in name else 40 if "outside" in name else 30_000
        return numbers_of(held_tournament(game, *players, rounds, **options))
    # The engine saves after some thousands of rounds, and the other paths at each record.
    rounds, records = (30_000, 3) if path == "engine" else (70, [0, 20, 45, 70])
    match = game_of(game), *map(agent_of, players)
    return numbers_of(runner.simulate(*match, rounds, 3, seed=2, records=records, **options))


# Other files

FILES = [f"game-{game}.json" for game in GAMES if game != "sampler"]
FILES += [f"result-{game}.npz" for game in KINDS]
FILES += ["calls-simulator.csv"]


def write(name, path):
    kind, game = path.stem.split("-")
    if kind == "game":
        envs.save_game(game_of(game), path)
    elif kind == "result":
        outcome(f"play {game} crl1 outside_cycler").save(path)
    else:
        estimate_from("simulator", log=path)
        path.write_text("".join(path.read_text().splitlines(keepends=True)[:41]))


def read(name, path):
    kind, _ = path.stem.split("-")
    if kind == "game":
        return numbers_of(load_game(path))
    if kind == "result":
        result = runner.Result.load(path)
        return numbers_of(result) | {"game": fields(result.game, GAME)}
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return simulator(*arguments)

    numbers = numbers_of(estimate_from("simulator", counted, log=path))
    return numbers | {"calls": len(calls) - 40}  # The 40 logged calls are replayed once.
