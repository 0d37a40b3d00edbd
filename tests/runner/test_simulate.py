import itertools
import math
import multiprocessing
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

from codipas._compiler.stream import stream_states
from codipas.agents import CRL0, CRL1, RL2, Fixed, HarmonicLog, SqrtLog
from codipas.envs import Bernoulli, Game, Normal, Uniform
from codipas.runner import play, simulate

SCHEMES = ["crl0", "crl1", "crl2", "rl2", "rl3"]
RARE = 1e-5


def games():
    rng = np.random.default_rng(0)
    for shape in [(1, 1), (2, 3), (5, 4)]:
        matrix, widths = rng.uniform(-1, 1, shape), rng.uniform(1, 2, shape)
        yield Game(matrix, constant=3)
        yield from (Game(matrix, noise(w)) for noise in (Uniform, Normal) for w in (0.5, widths))
        yield from (Game(matrix, Bernoulli(*ends)) for ends in ((-1, 2), (-widths, widths)))
    for n_states, shape in [(1, (2, 2)), (2, (2, 2)), (5, (3, 2)), (37, (2, 3))]:
        states = rng.normal(size=(n_states, *shape))
        yield Game.from_states(states, rng.dirichlet(np.ones(n_states)))


class Hedgehog:
    """An outside agent with state and randomness of its own."""

    def __init__(self):
        self.lessons = 0

    def reset(self, seat):
        self.rng, self.n = np.random.default_rng(seat.seed), seat.n_actions

    def act(self, observation):
        return (self.rng.integers(self.n) + self.lessons) % self.n

    def learn(self, action, payoff):
        self.lessons += 1


@pytest.mark.parametrize(("attacker", "defender"), list(itertools.product(SCHEMES, SCHEMES)))
def test_every_pair_has_one_trajectory_on_both_paths(attacker, defender, assert_same):
    match = Game([[1, 2, 0], [4, 0.5, 1]], Uniform(1), constant=2), attacker, defender, 1500
    many = simulate(*match, runs=11, seed=5)
    assert_same(many, play(*match, seed=5, run=9), [9], atol=1e-9)


@pytest.mark.parametrize("game", list(games()), ids=repr)
def test_every_state_law_has_one_trajectory_on_both_paths(game, assert_same):
    match = game, "crl1,exploration=0.1", "crl0", 1200
    many = simulate(*match, runs=19, seed=2**70)
    for run in (0, 18):
        assert_same(many, play(*match, seed=2**70, run=run), [run], atol=1e-9)


def test_any_rates_have_one_trajectory_on_both_paths(assert_same):
    attacker = CRL1(strategy_rate=lambda t: 1 / (2 + t % 50), payoff_rate=SqrtLog())
    match = "intrusion", attacker, CRL0(strategy_rate=HarmonicLog(), payoff_rate=0.1), 9000
    assert_same(simulate(*match, runs=2, seed=0), play(*match, seed=0, run=1), [1], atol=1e-9)


@given(runs=st.integers(1, 300), threads=st.integers(1, 5), records=st.integers(2, 40))
def test_a_run_is_the_same_whatever_the_runs_threads_and_records(runs, threads, records):
    match = "hosts,n=3", "crl2", "rl3", 300
    whole = simulate(*match, runs=300, seed=1, threads=1, records=2)
    part = simulate(*match, runs=runs, seed=1, threads=threads, records=records)
    assert_array_equal(part.attacker.estimates[:, -1], whole.attacker.estimates[:runs, -1])


@pytest.mark.parametrize("pool", ["threads", "processes"])
def test_any_executor_gives_the_same_result(pool, assert_same):
    class Local(Fixed):
        def act(self, observation):
            return 1

    spawn = multiprocessing.get_context("spawn")
    executor = ThreadPoolExecutor(2) if pool == "threads" else ProcessPoolExecutor(1, spawn)
    with executor:
        for attacker in (CRL1(payoff_rate=lambda t: 1 / (t + 2)), Local()):
            match = "intrusion", attacker, "rl2", 700, 20, 8
            assert_same(simulate(*match, executor=executor), simulate(*match))


@given(seed=st.one_of(st.integers(0, 2**32), st.integers(0, 2**200)), stream=st.integers(0, 2))
def test_streams_start_where_numpys_would(seed, stream):
    words = stream_states(seed, 3, stream)
    for run, child in enumerate(np.random.SeedSequence(seed).spawn(24)):
        expected = np.random.SFC64(child.spawn(3)[stream]).state["state"]["state"]
        assert_array_equal(words[run // 8, :, run % 8], expected)


def test_runs_seats_seeds_and_the_state_are_independent():
    def draws(seed):
        """Each stream's first draws, as [stream, run, round]."""
        game = Game(np.zeros((2, 2)), Bernoulli(-1, 1))
        result = simulate(game, "fixed", "fixed", rounds=32, runs=2000, seed=seed)
        means = [player.frequencies[..., 0] for player in (result.attacker, result.defender)]
        means.append((result.attacker.mean_payoff + 1) / 2)
        return np.diff(np.array(means) * result.rounds).round().astype(int)

    first, second = draws(0), draws(1)
    # Twelve streams: three in each of two neighbouring runs, for two neighbouring seeds.
    streams = [side[:, parity::2].reshape(3, -1) for side in (first, second) for parity in (0, 1)]
    patterns = 2 ** np.arange(12) @ np.vstack(streams)
    assert stats.chisquare(np.bincount(patterns, minlength=4096)).pvalue > RARE


@pytest.mark.parametrize(
    ("noise", "law"), [(Uniform(2), stats.uniform(1, 4)), (Normal(2), stats.norm(3, 2))]
)
def test_the_engines_noise_has_its_law_across_runs(noise, law):
    result = simulate(Game([[3]], noise), "fixed", "fixed", rounds=1, runs=200_000, seed=0)
    assert stats.kstest(result.attacker.mean_payoff[:, 1], law.cdf).pvalue > RARE


def test_templates_are_left_untouched_and_may_fill_both_seats():
    learner, outsider = CRL1(), Hedgehog()
    play("intrusion", learner, "rl2", 100)
    before = learner.strategy
    for agent in (learner, outsider):
        simulate("intrusion", agent, agent, 50, runs=2, warm_start=False)
    assert_array_equal(learner.strategy, before)
    assert vars(outsider) == {"lessons": 0}


@pytest.mark.parametrize(
    ("game", "make"),
    [("intrusion", Hedgehog), (Game.from_sampler(lambda rng: rng.random((2, 3)), samples=9), CRL1)],
)
def test_the_slower_path_replays_on_fresh_copies_and_says_so_once(game, make, assert_same, caplog):
    many = simulate(game, make(), "rl2", 101, runs=4, seed=0)
    assert caplog.text.count("slower step-by-step") == 1
    assert_same(many, play(game, make(), "rl2", 101, seed=0, run=3), [3])


def test_the_engine_says_nothing_of_a_slower_path(caplog):
    simulate("intrusion", "crl1", "rl2", 10, runs=2)
    assert "slower" not in caplog.text


class AlwaysSecond(RL2):
    def act(self, observation):
        return 1


class NeverLearns(RL2):
    def learn(self, action, payoff):
        pass


class Rewritten(RL2):
    @staticmethod
    def update(me, turn):
        me.strategy[0], me.strategy[1] = 0.25, 0.75


def test_an_override_is_never_run_as_its_parent():
    def last(agent):
        return simulate("intrusion", agent, "rl2", 100, runs=2, seed=0).attacker

    patched = RL2()
    patched.act = lambda observation: 0
    assert last(AlwaysSecond()).frequencies[1, -1].tolist() == [0, 1]
    assert last(patched).frequencies[1, -1].tolist() == [1, 0]
    assert last(NeverLearns()).strategy[1, -1].tolist() == [0.5, 0.5]
    assert last(Rewritten()).strategy[1, -1].tolist() == [0.25, 0.75]


def test_peak_memory_is_within_twice_the_result():
    simulate("hosts", "crl1", "crl1", 10, runs=1)
    tracemalloc.start()
    result = simulate("hosts", "crl1", "crl1", 400, runs=1000)
    size = result.exploitability.nbytes + result.average_exploitability.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    for player in (result.attacker, result.defender):
        size += sum(part.nbytes for part in vars(player).values() if isinstance(part, np.ndarray))
    assert peak < 2 * size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 0}, "runs must be a whole number"),
        ({"rounds": -5}, "rounds must be a whole number"),
        ({"threads": 0}, "threads must be a whole number"),
        ({"executor": 4}, "executor must be"),
        ({"runs": 10**9}, r"runs=1,000,000,000 with records=201 needs .* lower runs or records"),
        ({"runs": 10**9, "attacker": Hedgehog()}, "lower runs or records"),
        ({"rounds": 10**13, "records": 10**12}, "lower runs or records"),
        (
            {"defender": RL2(strategy_rate=lambda t: 0.1 if t < 7777 else math.nan)},
            "strategy_rate in round 7777",
        ),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"game": "intrusion", "attacker": "crl1", "defender": "crl1"} | arguments)
