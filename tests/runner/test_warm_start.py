"""`warm_start` continues a learner that has already learned, on every execution path."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, Batched, Fixed, Learner, PerState, Seat, make_agent
from codipas.agents.registry import AGENTS
from codipas.envs import Game, SingleAgentEnv, SingleAgentVectorEnv
from codipas.runner import play, simulate, tournament

REFUSAL = "has already learned: pass warm_start=True"


class Stopwatch(Learner):
    """Keeps the last round and the last value of a rate that it saw."""

    def variables(self, seat):
        return super().variables(seat) | {"last": [0.0, 0.0], "step": lambda t: 1 / (t + 1)}

    @staticmethod
    def update(me, turn):
        me.last[0], me.last[1] = turn.round, me.step


class External:
    def reset(self, seat):
        pass

    def act(self, observation):
        return 0

    def learn(self, action, payoff):
        pass


def compute_rate(t):
    return 1 / (t + 9)


def train(agent, game="intrusion", rounds=200, **options):
    play(game, agent, "rl2", rounds, seed=0, **options)
    return agent


@pytest.mark.parametrize(
    "seat",
    [
        lambda agent: play("intrusion", agent, "rl2", 1),
        lambda agent: play("intrusion", Batched(agent), "rl2", 1, runs=2),
        lambda agent: simulate("intrusion", "rl2", agent, 1, 2),
        lambda agent: simulate("campaign", PerState(agent), "rl2", 1, 2),
        lambda agent: tournament("intrusion", [agent], ["rl2"], 1, 2),
        lambda agent: SingleAgentEnv(opponent=agent),
        lambda agent: SingleAgentVectorEnv(2, opponent=agent),
    ],
)
def test_by_default_a_trained_learner_is_refused_and_left_as_it_is(seat):
    agent = train(CRL1())
    before = pickle.dumps(agent)
    with pytest.raises(ValueError, match=REFUSAL):
        seat(agent)
    assert pickle.dumps(agent) == before


def test_trained_wrappers_are_refused_too():
    with pytest.raises(ValueError, match=REFUSAL):
        train(train(PerState(CRL1()), "campaign"), "campaign")
    with pytest.raises(ValueError, match=REFUSAL):
        train(train(Batched(CRL1()), runs=3), runs=3)


def test_an_agent_with_nothing_to_lose_needs_no_choice():
    seated, batch = CRL1(), Batched(CRL1())
    seated.reset(Seat(2, (0, 1)))
    batch.reset(Seat(2, (0, 1)))
    for agent in (seated, batch, train(Fixed()), train(Batched(Fixed())), train(External())):
        assert play("intrusion", agent, "rl2", 1).rounds[-1] == 1


def test_false_gives_the_numbers_of_a_new_learner(assert_same):
    result = play("intrusion", train(CRL1()), "rl2", 50, seed=1, warm_start=False)
    assert_same(result, play("intrusion", CRL1(), "rl2", 50, seed=1))


def test_another_value_is_refused():
    with pytest.raises(ValueError, match="warm_start must be True, False or None, not 'no'"):
        play("intrusion", "crl1", "rl2", 1, warm_start="no")


@pytest.mark.parametrize("name", AGENTS)
def test_a_warm_match_teaches_what_one_unbroken_log_would(name):
    """Against one column and no noise, the frequencies after each round give the whole log."""
    game, agent, reference = Game([[1.0], [3.0]]), make_agent(name), make_agent(name)
    reference.reset(Seat(2, (1, 3)))
    for seed in (0, 1):
        agent = pickle.loads(pickle.dumps(agent))
        result = play(game, agent, "fixed", 40, seed, records=41, warm_start=True)
        counts = (result.attacker.frequencies[0, :, 1] * result.rounds).round()
        for action in np.diff(counts).astype(int).tolist():
            reference.learn(action, game.matrix[action, 0])
    assert_allclose(agent.strategy, reference.strategy, atol=1e-12)


@pytest.mark.parametrize("is_plain", [False, True])
def test_the_round_and_the_schedules_continue(is_plain):
    agent = Stopwatch()
    agent.plain_python = is_plain
    train(train(agent, rounds=30), rounds=20, warm_start=True)
    assert agent.table("last").tolist() == [49, 1 / 50]
    agent.reset(Seat(2, (0, 1)))
    assert agent.table("last").tolist() == [0, 0]


@pytest.mark.parametrize(
    ("game", "make_trained"),
    [
        ("intrusion", lambda: train(make_agent("anchored"))),
        ("intrusion", lambda: train(make_agent("ucb"))),
        ("intrusion", lambda: train(CRL1(exploration=0.1, strategy_rate=compute_rate))),
        ("inspections", lambda: train(PerState(CRL1()), "inspections")),
        ("campaign", lambda: train(PerState(make_agent("decentralised_q")), "campaign")),
        ("campaign", lambda: train(CRL1(), "rock_paper_scissors")),
        (
            "campaign",
            lambda: train(
                PerState(train(CRL1(), "rock_paper_scissors")), "campaign", warm_start=True
            ),
        ),
    ],
)
def test_the_engine_continues_as_play_does_with_a_stream_for_each_run(
    game, make_trained, assert_same, caplog
):
    agent = make_trained()
    before, job = agent.strategy, {"rounds": 300, "seed": 5, "records": 4, "warm_start": True}
    many = simulate(game, agent, "crl1", runs=9, **job)
    assert "slower" not in caplog.text
    assert_array_equal(agent.strategy, before)
    assert_allclose(
        many.attacker.strategy[:, 0],
        np.broadcast_to(agent.strategy, (9, *many.attacker.strategy.shape[2:])),
    )
    assert_allclose(many.attacker.frequencies.sum(axis=-1), 1)
    assert_allclose(many.attacker.average_strategy.sum(axis=-1), 1)
    assert len(np.unique(many.attacker.mean_payoff[:, -1])) > 1
    with ThreadPoolExecutor(2) as pool:
        assert_same(simulate(game, agent, "crl1", runs=9, executor=pool, **job), many)
    assert_same(many, play(game, agent, "crl1", run=8, **job), runs=slice(8, 9), atol=1e-9)


def test_a_batch_continues_each_of_its_runs():
    batch = train(Batched(CRL1()), runs=3)
    learned = batch.strategy
    tested = simulate("intrusion", batch, "rl2", 20, 3, seed=1, warm_start=True)
    played = play("intrusion", batch, "rl2", 20, seed=1, runs=3, warm_start=True)
    assert_array_equal(tested.attacker.strategy[:, 0], learned)
    assert_array_equal(tested.attacker.strategy, played.attacker.strategy)
    assert_array_equal(batch.strategy, played.attacker.strategy[:, -1])
    with pytest.raises(ValueError, match=r"needs runs=3, .* not 4"):
        simulate("intrusion", batch, "rl2", 20, 4, warm_start=True)


def test_a_seat_of_another_shape_is_refused_and_nothing_is_lost():
    agent, by_state = train(CRL1()), train(PerState(CRL1()), "campaign")
    learned = agent.strategy
    with pytest.raises(ValueError, match=r"with 2 actions .* but this one has 3"):
        play("rock_paper_scissors", agent, "rl2", 1, warm_start=True)
    assert_array_equal(agent.strategy, learned)
    for run in (play, simulate):
        with pytest.raises(ValueError, match="action_counts"):
            run("inspections", by_state, "rl2", 1, warm_start=True)


def test_external_agents_inside_per_state_cannot_be_continued():
    agent = train(PerState(External()), "campaign")
    with pytest.raises(ValueError, match="the reset of External decides"):
        play("campaign", agent, "rl2", 1, warm_start=True)


def test_a_tournament_scores_trained_learners_apart():
    field = {"new": CRL1(), "short": train(CRL1(), rounds=20), "long": train(CRL1())}
    result = tournament("intrusion", field, ["rl2"], 30, 4, seed=2, warm_start=True)
    for index, agent in enumerate(field.values()):
        alone = simulate("intrusion", agent, "rl2", 30, 4, seed=2, warm_start=True)
        assert_array_equal(
            result.attacker_payoff.samples[index, 0], alone.attacker.mean_payoff[:, -1]
        )
    assert len(np.unique(result.attacker_payoff.mean)) == 3


@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_an_opponent_starts_each_seeded_episode_from_what_it_had_learned(game):
    agent = train(CRL1() if game == "intrusion" else PerState(CRL1()), game)
    settings = {"game": game, "opponent": agent, "role": "defender", "warm_start": True}
    single, vector = SingleAgentEnv(**settings), SingleAgentVectorEnv(2, **settings)
    for _ in range(2):
        single.reset(seed=3)
        vector.reset(seed=3)
        assert_array_equal(single.opponent.strategy, agent.strategy)
        for _ in range(5):
            assert single.step(0)[1] == vector.step([0, 0])[1][0]
        single, vector = pickle.loads(pickle.dumps((single, vector)))
    separate = copy.deepcopy(vector).envs[0]
    assert separate.step(1)[1] == single.step(1)[1]
    assert_allclose(separate.opponent.strategy, single.opponent.strategy)


@pytest.mark.parametrize("game", ["intrusion", "campaign"])
def test_a_checkpoint_knows_what_a_learner_started_from(game, tmp_path, assert_same):
    def run(rounds):
        agent = CRL1(payoff_rate=lambda t: 1 / (t + 2))
        agent = train(agent if game == "intrusion" else PerState(agent), game, rounds)
        path = tmp_path / "job.npz"
        return simulate(game, agent, "rl2", 50, 2, 0, checkpoint=path, warm_start=True)

    assert_same(run(200), run(200))
    with pytest.raises(ValueError, match="other attacker warm start"):
        run(100)


@pytest.mark.parametrize("run", [play, simulate])
def test_a_bare_learner_has_nothing_to_continue_in_a_markov_game(run):
    learner = CRL1()
    play("big_match", learner, "rl2", rounds=500, seed=0)
    with pytest.raises(ValueError, match=r"nothing to continue.*PerState\(agent\)"):
        run("big_match", learner, "rl2", rounds=500, runs=1, warm_start=True)
