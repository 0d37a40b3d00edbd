"""The engine against a plain loop over the stepwise nature and the agent objects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas._engine.layout import PER_EPISODE, RECEIVED, STRATEGY, VALUES, VISITS
from codipas._engine.nature import Nature
from codipas._engine.seating import seatings_of
from codipas._engine.workers import worker_pool
from codipas.agents import CRL1, make_agent
from codipas.agents.adapters.per_state import PerState, for_seat
from codipas.agents.decentralised_q import DecentralisedQ
from codipas.agents.protocol import END
from codipas.envs import Game, MarkovGame, load_game
from codipas.games import seeds
from codipas.games.noise import Empirical
from codipas.games.seats import seat_of
from codipas.runner.jobs.compiled_job import CompiledJob

A, B = [[1, 0, 2], [0, 3, 1]], [[2, 1, 0], [1, 0, 4]]
LOGGED = Empirical([0, 1, 5, 2, 3, 4, 7, 1], [1, 3, 1, 2, 1, 1, 4, 1], [[2, 1], [4, 1]])
ROUNDS, RUNS, SEED = 700, 11, 5


def ragged():
    rng = np.random.default_rng(0)
    shapes = [(3, 2), (1, 4), (2, 2), (3, 3), (3, 1)]
    moves = [0.9 * rng.dirichlet(np.ones(5), shape) for shape in shapes]
    payoffs = [rng.normal(size=shape) for shape in shapes]
    return MarkovGame(payoffs, moves, 0.8, noise="normal:1", may_end=True, episode_length=7)


def looped(game, agents, run):
    seats = [seat_of(game, side, seeds.stream_seed(SEED, run, 1 + side)) for side in (0, 1)]
    players = list(map(for_seat, agents, seats))
    for player, seat in zip(players, seats, strict=True):
        player.reset(seat)
    nature, earned, totals, age = Nature.seeded(game, SEED, run), np.zeros(2), [], 0
    is_markov = isinstance(game, MarkovGame)
    for _ in range(ROUNDS):
        if is_markov and not age:
            nature.begin()
            total = 0.0
        actions = [player.act(nature.state if is_markov else None) for player in players]
        if is_markov:
            total += game.discount**age * game.payoffs[nature.state][*actions]
        payoffs = nature.payoffs(*actions)
        earned += payoffs
        after = [None if nature.state == END else nature.state] if is_markov else []
        for player, action, payoff in zip(players, actions, payoffs, strict=True):
            player.learn(action, payoff, *after)
        if is_markov and ((age := age + 1) == game.episode_length or after == [None]):
            age, totals = 0, [*totals, total]
    return players, earned / ROUNDS, totals


def engine(game, agents):
    specs = [seating.spec for seating in seatings_of(game, agents)]
    job = CompiledJob(game, agents, np.array([0, 300, ROUNDS]), RUNS, SEED, specs)
    with worker_pool(2, None) as workers:
        for rounds in (range(1), range(1, 130), range(130, ROUNDS)):
            job.segment(rounds, workers, None)
    return job.records[:, -1], job.loop.layout


@pytest.mark.parametrize(
    "game",
    [
        Game(A, ("uniform:1", "normal:2"), defender_matrix=B),
        Game(A, (None, "uniform:1")),
        Game.from_states([A, B], [0.3, 0.7], defender_matrices=[B, B]),
        Game(LOGGED.means(), LOGGED),
    ],
)
def test_a_matrix_game_plays_as_the_plain_loop_does(game):
    records, layout = engine(game, [make_agent("crl1"), make_agent("rl2")])
    for run in (0, RUNS - 1):
        players, earned, _ = looped(game, [make_agent("crl1"), make_agent("rl2")], run)
        for side, player in enumerate(players):
            assert_array_equal(records[run, layout.columns(side, STRATEGY)], player.strategy)
        for side in range(len(layout.means) // 2):
            assert records[run, layout.mean_column(side, RECEIVED)] == earned[side]


@pytest.mark.parametrize(
    ("game", "attacker", "defender"),
    [
        (load_game("campaign"), CRL1(exploration=0.1), DecentralisedQ()),
        (load_game("big_match"), DecentralisedQ(), PerState(CRL1(), value_rate=0.01)),
        (load_game("inspections"), CRL1(payoff_rate=lambda t: 1 / (t + 2)), CRL1()),
        (ragged(), make_agent("anchored"), PerState(CRL1(), value_rate=lambda n: 1 / (n + 1))),
    ],
)
def test_a_markov_game_plays_as_the_plain_loop_does(game, attacker, defender):
    records, layout = engine(game, [attacker, defender])
    for run in (0, RUNS - 1):
        players, earned, totals = looped(game, [attacker, defender], run)
        for side, player in enumerate(players):
            assert_allclose(
                records[run, layout.columns(side, STRATEGY)], player.strategy.flat, 1e-15
            )
            assert_array_equal(records[run, layout.columns(side, VALUES)], player.values)
            assert records[run, layout.columns(side, VISITS)].sum() == ROUNDS
        assert records[run, layout.mean_column(0, RECEIVED)] == earned[0]
        assert_allclose(records[run, layout.mean_column(0, PER_EPISODE)], np.mean(totals))
