import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from codipas.agents import CRL1, Fixed
from codipas.envs import Game, load_game
from codipas.runner import simulate, tournament
from codipas.runner.jobs import checkpoint
from codipas.runner.tournaments import round_robin as tournament_job
from codipas.runner.tournaments.scores import quantities_of

DATA = Path(__file__).parents[1] / "data"
SMALL = {"game": "intrusion", "attackers": ["crl1"], "defenders": ["rl2"], "rounds": 30, "runs": 3}


class Coin:
    def __init__(self, fails_at=None):
        self.fails_at = fails_at

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)

    def act(self, observation):
        return int(self.rng.integers(2))

    def learn(self, action, payoff):
        assert payoff != self.fails_at


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "SAVING_SHARE", 1e9)
    return tmp_path / "saved.npz"


@pytest.fixture
def started(monkeypatch):
    """The classes of the agents in each match that is set up."""
    matches, new_job = [], tournament_job.new_job

    def noting(game, agents, *rest):
        matches.append(tuple(type(agent).__name__ for agent in agents))
        return new_job(game, agents, *rest)

    monkeypatch.setattr(tournament_job, "new_job", noting)
    return matches


def interrupt(share, *job, **settings):
    def progress(done):
        if done > share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tournament(*job, **settings, progress=progress)


def assert_identical(found, expected):
    for name in quantities_of(load_game("intrusion")):
        assert_array_equal(getattr(found, name).samples, getattr(expected, name).samples)
    assert found.from_frequencies == expected.from_frequencies


@pytest.mark.parametrize("share", [0.01, 0.3, 0.6, 0.95])
@pytest.mark.parametrize("size", [("crl2", 20_000, 9), (Coin(), 50, 9)], ids=["engine", "stepwise"])
def test_it_resumes_bit_for_bit_after_entrants_were_added(path, share, size):
    agent, rounds, runs = size
    interrupt(share, "intrusion", ["crl1", agent], ["rl2", "rl3"], rounds, runs, 4, 1, None, path)
    job = "intrusion", ["exp3ix", agent, "crl1"], ["rl3", "fixed", "rl2"], rounds, runs, 4, 1
    assert_identical(tournament(*job, checkpoint=path), tournament(*job))


def test_a_half_played_match_goes_on_from_where_it_was(path):
    interrupt(0.5, "intrusion", [Coin()], ["rl2"], 10, 10, checkpoint=path)
    done = []
    tournament("intrusion", [Coin()], ["rl3", "rl2"], 10, 10, checkpoint=path, progress=done.append)
    # Five runs of twenty were saved, so the first to finish now is the sixth.
    assert done[1] == pytest.approx(6 / 20)


def test_only_new_matches_are_played_and_those_of_an_absent_entrant_are_kept(path, started):
    tournament(**SMALL | {"attackers": ["crl1", Coin()]}, checkpoint=path)
    tournament(**SMALL | {"attackers": ["crl2", "crl1"]}, checkpoint=path)
    result = tournament(**SMALL | {"attackers": [Coin(), "crl2"]}, checkpoint=path)
    assert started == [("CRL1", "RL2"), ("Coin", "RL2"), ("CRL2", "RL2")]
    assert result.from_frequencies["attacker"] == ("Coin",)


def test_a_finished_match_is_saved_during_the_first_run_of_a_slow_one(path, started, monkeypatch):
    class Clock:
        """A save falls due only once the slow match has begun."""

        monotonic = staticmethod(lambda: 10.0 * (len(started) > 1))

    monkeypatch.setattr(checkpoint, "time", Clock)
    monkeypatch.setattr(checkpoint, "INTERVAL", 3)
    interrupt(0.1, "intrusion", ["crl1", Coin()], ["rl2"], 10_000, 1, checkpoint=path)
    tournament("intrusion", ["crl1"], ["rl2"], 10_000, 1, checkpoint=path)
    assert started == [("CRL1", "RL2"), ("Coin", "RL2")]


def test_an_unseeded_tournament_resumes_with_its_saved_seed(path):
    job = SMALL | {"defenders": ["rl2", "rl3"]}
    first = tournament(**SMALL, checkpoint=path)
    assert_identical(tournament(**job, checkpoint=path), tournament(**job, seed=first.seed))


def test_names_never_become_file_names(path):
    job = SMALL | {"attackers": {"../up": "crl1", "a/b\0\udc80": "crl2", "x" * 999: "rl3"}}
    first = tournament(**job, checkpoint=path)
    assert_identical(tournament(**job, checkpoint=path), first)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"game": Game([[5, 2], [1, 4]], "uniform:1")}, "other game matrix"),
        ({"game": load_game("intrusion", "uniform:2")}, "other game half_width"),
        ({"rounds": 31}, "rounds 30 there, 31 here"),
        ({"runs": 4}, "runs 3 there, 4 here"),
        ({"seed": 2}, "seed 1 there, 2 here"),
        ({"attackers": {"new": "rl2", "a": "rl3"}}, "attacker 'a' has changed .*'CRL1' there"),
        ({"attackers": {"a": CRL1(payoff_rate=lambda t: 0.2)}}, "other payoff_rate function"),
        ({"defenders": {"d": Coin(9)}}, r"defender 'd' has changed \(fails_at None there, 9 here"),
    ],
)
def test_another_tournaments_checkpoint_is_refused_and_untouched(path, started, change, message):
    fields = {"attackers": {"a": CRL1(payoff_rate=lambda t: 0.1)}, "defenders": {"d": Coin()}}
    job = SMALL | fields | {"seed": 1, "checkpoint": path}
    tournament(**job)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another job.*{message}"):
        tournament(**job | change)
    assert path.read_bytes() == before
    assert len(started) == 1


def test_a_match_and_a_tournament_refuse_each_others_checkpoint(path):
    match = "intrusion", "crl1", "rl2", 30, 3
    simulate(*match, checkpoint=path, records=2)
    with pytest.raises(ValueError, match="'tournament' here"):
        tournament(**SMALL, checkpoint=path)
    tournament(**SMALL, checkpoint=path.with_stem("other"))
    with pytest.raises(ValueError, match="'tournament' there"):
        simulate(*match, checkpoint=path.with_stem("other"), records=2)


def test_a_file_that_is_cut_short_is_refused_and_untouched(path):
    tournament(**SMALL, checkpoint=path)
    path.write_bytes(cut := path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged or cut short"):
        tournament(**SMALL, checkpoint=path)
    assert path.read_bytes() == cut


def test_a_failed_match_is_tried_again_and_a_mended_agent_starts_afresh(path, started):
    def play(agent):
        started.clear()
        defenders = {"first": Fixed([1, 0]), "second": Fixed([0, 1])}
        attackers = {"crl1": "crl1", "mine": agent}
        return tournament(Game([[5, 2], [1, 3]]), attackers, defenders, 30, 3, 0, checkpoint=path)

    assert [failure.defender for failure in play(Coin(fails_at=2)).failures] == ["second"]
    assert [failure.defender for failure in play(Coin(fails_at=2)).failures] == ["second"]
    assert started == [("Coin", "Fixed")]
    assert play(Coin()).failures == ()
    assert started == [("Coin", "Fixed")] * 2


def test_a_checkpoint_of_format_version_1_still_resumes(path, started):
    # It holds the first match, and a part of the second.
    shutil.copy(DATA / "tournament-checkpoint-v1.npz", path)
    job = "intrusion", ["crl1"], ["rl2", "crl2"], 6000, 3
    resumed = tournament(*job, checkpoint=path)
    assert started == [("CRL1", "CRL2")]
    for name in quantities_of(load_game("intrusion")):
        expected = getattr(tournament(*job, seed=7), name).samples
        assert_allclose(getattr(resumed, name).samples, expected, rtol=1e-6)
