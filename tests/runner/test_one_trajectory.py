"""One seed gives one trajectory: in a user's loop, `play` and `simulate`, on every kind of game."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, RL2
from codipas.agents.adapters.per_state import PerState, for_seat
from codipas.envs import Game, MarkovGame, load_game, parallel_env
from codipas.runner import play, simulate
from codipas.runner.jobs import checkpoint, compiled_job

A, B = [[1, 0, 2], [0, 3, 1]], [[2, 1, 0], [1, 0, 4]]
ROUNDS, RUNS, SEED = 90, 10, 5
FIELDS = "strategy", "average_strategy", "frequencies", "estimates", "mean_payoff", "regret"
FIELDS += "values", "episode_total"


def ragged(is_general_sum=False):
    rng = np.random.default_rng(0)
    shapes = [(3, 2), (1, 4), (2, 2), (3, 3)]
    moves = [0.9 * rng.dirichlet(np.ones(4), shape) for shape in shapes]
    payoffs = [rng.normal(size=shape) for shape in shapes]
    own = {"defender_payoffs": [matrix**2 for matrix in payoffs]} if is_general_sum else {}
    return MarkovGame(payoffs, moves, 0.8, noise="normal:1", may_end=True, episode_length=7, **own)


GAMES = {
    "constant sum": load_game("hosts,n=3", "normal:5"),
    "sampler": Game.from_sampler(lambda rng: rng.random((2, 3)), samples=20),
    "two noises": Game(A, ("uniform:1", "normal:2"), defender_matrix=B),
    "shared states": Game.from_states([A, B], [0.3, 0.7], defender_matrices=[B, B]),
    "markov": ragged(),
    "general-sum markov": ragged(is_general_sum=True),
    "long episodes": load_game("campaign"),
}


class Greedy:
    """ε-greedy on the mean payoff, in each state if there are states, nudged by what it sees."""

    def reset(self, seat):
        self.rng, self.n, self.has_states = np.random.default_rng(seat.seed), seat.n_actions, False
        self.estimates = np.zeros(self.n)

    @property
    def strategy(self):
        return 0.25 / self.n + 0.75 * np.eye(self.n)[self.estimates.argmax(axis=-1)]

    def act(self, observation):
        self.seen = observation
        strategy = self.strategy[observation] if self.has_states else self.strategy
        return int((strategy.cumsum()[:-1] <= self.rng.random()).sum())

    def learn(self, action, payoff):
        self.estimates[action] += 0.5 * (payoff - self.estimates[action]) + float(self.seen.sum())


class Stateful(Greedy):
    def reset(self, seat):
        super().reset(seat)
        if seat.n_states:
            self.has_states, self.estimates = True, np.zeros((seat.n_states, self.n))
            self.values = np.zeros(seat.n_states)

    def learn(self, action, payoff, next_state=None):
        if not self.has_states:
            return super().learn(action, payoff)
        onward = 0 if next_state is None else self.values[next_state]
        self.values[self.seen] = self.estimates[self.seen, action] = payoff + 0.5 * onward


class Blind:
    """It has no strategy, and knows nothing of states."""

    def reset(self, seat):
        self.rng, self.n = np.random.default_rng(seat.seed), seat.n_actions

    def act(self, observation):
        return self.rng.integers(self.n)

    def learn(self, action, payoff):
        pass


class Batched:
    """`Stateful` for many runs. It scribbles on every array that it is given."""

    batched, strategy = True, Greedy.strategy

    def reset(self, seat):
        self.rngs, self.n = list(map(np.random.default_rng, seat.seeds)), seat.n_actions
        self.runs, self.has_states = np.arange(seat.runs), bool(seat.n_states)
        shape = (seat.runs, seat.n_states) if self.has_states else (seat.runs,)
        self.estimates, self.values = np.zeros((*shape, self.n)), np.zeros(shape)

    def act(self, observations):
        self.seen, observations[...] = observations.copy(), 77
        strategy = self.strategy[self.runs, self.seen] if self.has_states else self.strategy
        draws = np.array([[rng.random()] for rng in self.rngs])
        return (strategy.cumsum(axis=1)[:, :-1] <= draws).sum(axis=1)

    def learn(self, actions, payoffs, next_states=None):
        if self.has_states:
            onward = np.where(next_states < 0, 0, self.values[self.runs, next_states])
            target, next_states[...] = payoffs + 0.5 * onward, 77
            self.values[self.runs, self.seen] = target
            self.estimates[self.runs, self.seen, actions] = target
        else:
            step = 0.5 * (payoffs - self.estimates[self.runs, actions]) + self.seen.sum(axis=1)
            self.estimates[self.runs, actions] += step
        actions[...] = payoffs[...] = 77


class BatchedWithoutStates(Batched):
    def learn(self, actions, payoffs):
        super().learn(actions, payoffs)


PAIRS = {
    "learners": lambda: (CRL1(exploration=0.1), RL2()),
    "outside": lambda: (Greedy(), CRL1()),
    "outsiders": lambda: (Blind(), Stateful()),
    "batched": lambda: (Batched(), CRL1()),
    "batched defender": lambda: (RL2(), Batched()),
    "batched and outside": lambda: (Batched(), Greedy()),
    "both batched": lambda: (Batched(), Batched()),
}


def assert_alike(found, expected, runs=slice(None), rtol=0):
    for a, b in ((found.attacker, expected.attacker), (found.defender, expected.defender)):
        for name in FIELDS:
            assert (getattr(a, name) is None) == (getattr(b, name) is None)
            if getattr(b, name) is not None:
                assert_allclose(getattr(a, name)[runs], getattr(b, name), rtol, rtol, err_msg=name)
    if expected.visits is not None:
        assert_array_equal(found.visits[runs], expected.visits)


def users_loop(game, agents, run):
    """Each player's mean payoff, and its actions in each state."""
    env = parallel_env(game, max_cycles=10**6)
    seen, _ = env.reset(SEED, {"run": run})
    players = {n: for_seat(agent, env.seat(n)) for n, agent in zip(env.agents, agents, strict=True)}
    for name, player in players.items():
        player.reset(env.seat(name))
    earned, visited = np.zeros(2), []
    for _ in range(ROUNDS):
        visited.append(seen["attacker_0"])
        actions = {name: player.act(seen[name]) for name, player in players.items()}
        seen, payoffs, ended, _, _ = env.step(actions)
        for name, player in players.items():
            after = [None if ended[name] else seen[name]] * isinstance(game, MarkovGame)
            player.learn(actions[name], payoffs[name], *after)
        earned += list(payoffs.values())
        seen = seen if env.agents else env.reset()[0]
    return earned / ROUNDS, visited


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("game", GAMES)
def test_a_users_loop_play_and_simulate_agree(game, pair):
    game, run = GAMES[game], RUNS - 1
    many = simulate(game, *PAIRS[pair](), ROUNDS, RUNS, SEED, threads=2, records=4)
    one = play(game, *PAIRS[pair](), ROUNDS, SEED, run, records=4)
    assert_alike(many, one, [run], rtol=1e-13)
    earned, visited = users_loop(game, PAIRS[pair](), run)
    assert_allclose([one.attacker.mean_payoff[0, -1], one.defender.mean_payoff[0, -1]], earned)
    if isinstance(game, MarkovGame):
        assert_array_equal(one.visits[0, -1], np.bincount(visited, minlength=game.n_states))


@pytest.mark.parametrize("game", GAMES)
def test_a_batched_agent_plays_as_its_unbatched_twin_does(game):
    batched, twin = (
        simulate(GAMES[game], "crl1", agent, ROUNDS, 3, SEED, records=4)
        for agent in (Batched(), Stateful())
    )
    assert_alike(batched, twin, rtol=1e-13)


def test_a_batched_agent_that_knows_no_states_has_a_copy_for_each():
    batched, twin = (
        simulate(GAMES["markov"], agent, PerState(CRL1(), value_rate=0.1), ROUNDS, 2, SEED)
        for agent in (BatchedWithoutStates(), Greedy())
    )
    assert_alike(batched, twin, rtol=1e-13)


@pytest.mark.parametrize("pair", ["learners", "outsiders", "batched"])
@pytest.mark.parametrize("game", ["constant sum", "two noises", "markov", "general-sum markov"])
def test_a_job_resumes_from_every_save_and_on_any_workers(game, pair, tmp_path, monkeypatch):
    def job(**options):
        runs = 256 if pair == "learners" else 3
        return simulate(GAMES[game], *PAIRS[pair](), ROUNDS, runs, SEED, records=4, **options)

    def write_and_keep(path, *content):
        write(path, *content)
        saves.append(shutil.copy(path, tmp_path / f"{len(saves)}.npz"))

    unbroken, write, saves = job(threads=1), checkpoint.write_archive, []
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_archive", write_and_keep)
        patch.setattr(checkpoint, "INTERVAL", 0)
        patch.setattr(checkpoint, "SAVING_SHARE", np.inf)
        patch.setattr(compiled_job, "LONGEST_SEGMENT", 40)
        job(checkpoint=tmp_path / "job.npz")
    assert len(saves) > 1
    with ThreadPoolExecutor(2) as pool:
        for index, path in enumerate(saves):
            assert_alike(job(checkpoint=path, executor=None if index % 2 else pool), unbroken)


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        (CRL1(), PerState(CRL1(), value_rate=0.1), "value_rate None there, 0.1 here"),
        (PerState(CRL1()), PerState(CRL1(epsilon=1)), "epsilon None there, 1.0 here"),
        (PerState(Greedy()), PerState(Blind()), "'Greedy' there, 'Blind' here"),
        (
            PerState(Blind(), value_rate=lambda n: 0.1),
            PerState(Blind(), value_rate=lambda n: 0.2),
            "value_rate function",
        ),
    ],
)
def test_a_checkpoint_sees_through_per_state(first, second, difference, tmp_path):
    def job(attacker):
        simulate(GAMES["markov"], attacker, "crl1", 5, 2, SEED, checkpoint=tmp_path / "job.npz")

    job(first)
    job(first)
    with pytest.raises(ValueError, match=difference):
        job(second)


def test_a_surplus_action_is_recorded_as_its_states_last():
    class Last(Stateful):
        strategy = np.array([[0, 0, 1.0]] * 4)

    attacker = play(GAMES["markov"], Last(), "crl1", ROUNDS, SEED).attacker
    for table in (attacker.strategy, attacker.average_strategy, attacker.frequencies):
        assert table[0, -1].tolist() == [[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    assert np.isnan(attacker.estimates[0, -1]).sum(axis=1).tolist() == [0, 2, 1, 0]
