import dataclasses
import datetime
import enum
import logging
import random
import re
import shutil
import threading
import time
from collections import OrderedDict, defaultdict
from decimal import Decimal
from fractions import Fraction
from functools import cache, partial
from operator import itemgetter
from pathlib import Path, PurePosixPath

import numpy as np
import pytest

from codipas._common.digest import ObjectDigest
from codipas.agents import CRL1, RL2, PolicyAgent
from codipas.envs import load_game
from codipas.runner import play, simulate, tournament
from codipas.runner.jobs.identity import differences, identity

DATA = Path(__file__).parents[1] / "data"


class Holder:
    def __init__(self, held):
        self._held = held

    def reset(self, seat):
        self.rng = np.random.default_rng(seat.seed)

    def act(self, observation):
        return int(self.rng.integers(2))

    def learn(self, action, payoff):
        pass


class Slotted:
    __slots__ = ("_held", "rng")
    __init__, reset, act, learn = Holder.__init__, Holder.reset, Holder.act, Holder.learn


@dataclasses.dataclass(slots=True, frozen=True)
class Settings:
    rate: float


class Guarded:
    def __init__(self, rate):
        self.rate, self.lock = rate, threading.Lock()

    def __deepcopy__(self, memo):
        return Guarded(self.rate)


Mood = enum.Enum("Mood", "CALM BOLD")
ROW, OTHER = [1], [2]
# Each makes a value afresh from 0 or 1.
HELD = {
    "number": float,
    "path": lambda i: Path(f"weights{i}"),
    "pure path": lambda i: PurePosixPath(f"weights{i}"),
    "slots": Settings,
    "fraction": lambda i: Fraction(i, 3),
    "decimal": Decimal,
    "date": lambda i: datetime.date(2020, 1, 1 + i),
    "range": range,
    "slice": slice,
    "pattern": lambda i: re.compile("a" * i),
    "bytes": lambda i: bytearray([i]),
    "builtin": lambda i: (min, max)[i],
    "ufunc": lambda i: (np.sin, np.cos)[i],
    "getter": itemgetter,
    "enum": lambda i: Mood(1 + i),
    "generator": np.random.default_rng,
    "random": random.Random,
    "dtype": lambda i: np.zeros(2, (np.int64, np.float64)[i]),
    "mask": lambda i: np.ma.array([1.0, 2.0], mask=[0, i]),
    "factory": lambda i: defaultdict((int, float)[i]),
    "order": lambda i: OrderedDict.fromkeys(("ab", "ba")[i]),
    "repeat": lambda i: [ROW, OTHER, (ROW, OTHER)[i]],
    "closure": lambda i: lambda: i,
    "cached": lambda i: cache(lambda: i),
    "partial": lambda i: partial(round, ndigits=i),
    "class setting": lambda i: type("Table", (), {"_rates": {"a": [i]}}),
    "lock": Guarded,
    "learner": lambda i: CRL1(epsilon=i),
    "set": lambda i: {"a", "b", Settings(i)},
}


def job(agent, path, **options):
    return simulate("intrusion", agent, Holder(0), 3, 2, seed=0, checkpoint=path, **options)


@pytest.mark.parametrize("kind", [Holder, Slotted])
@pytest.mark.parametrize("name", HELD)
def test_whatever_an_agent_holds_tells_its_checkpoint_from_anothers(tmp_path, kind, name):
    path, played = tmp_path / "job.npz", []
    job(kind(HELD[name](0)), path)
    job(kind(HELD[name](0)), path, progress=played.append)
    assert played == []
    with pytest.raises(ValueError, match="other attacker code or state"):
        job(kind(HELD[name](1)), path)


def test_a_digest_is_the_same_in_another_process(python):
    script = (
        "import runpy; from codipas._common.digest import ObjectDigest"
        f"\nfound = runpy.run_path({__file__!r})"
        "\nprint([ObjectDigest(make(0), '').digest for make in found['HELD'].values()])"
    )
    here = [ObjectDigest(make(0), "").digest for make in HELD.values()]
    assert python("-c", script).strip() == str(here)


class Unsettled(Holder):
    """What it holds before `reset` is of no account."""

    def __init__(self, held):
        self._held, self.rng = held, np.random.default_rng()


class Timed(Holder):
    def reset(self, seat):
        super().reset(seat)
        self._started = time.perf_counter_ns()


@pytest.mark.parametrize("kind", [Holder, Unsettled, Timed])
def test_an_unchanged_agent_is_given_its_own_checkpoint(tmp_path, kind):
    path, logger, played = tmp_path / "job.npz", logging.getLogger("an agent"), []
    job(kind([logger, 0]), path)
    logging.getLogger(f"another {kind}").debug("this changes the state of logging")
    job(kind([logger, 0]), path, progress=played.append)
    assert played == []
    with pytest.raises(ValueError, match="another job"):
        job(kind([logger, 1]), path)


def test_a_tournament_tells_entrants_apart_likewise(tmp_path):
    def league(held):
        field = {"mine": Slotted([logging.getLogger("an agent"), held])}
        tournament("intrusion", field, [Holder(0)], 3, 2, seed=0, checkpoint=tmp_path / "job.npz")

    league(Path("a"))
    league(Path("a"))
    with pytest.raises(ValueError, match="'mine' has changed"):
        league(Path("b"))


def test_an_agent_that_has_played_since_is_the_same_agent(tmp_path):
    agent = Holder(0)
    job(agent, tmp_path / "job.npz")
    play("intrusion", agent, Holder(0), 3)
    job(agent, tmp_path / "job.npz")


class Derived(RL2):
    def act(self, observation):
        return super().act(observation)


def even(observation):
    return [0.5, 0.5]


def released_jobs():
    """`tests/runner/data/NAME-0.1.npz` is each one's checkpoint, with half of its runs played."""
    return {
        "derived": Derived(),
        "policy": PolicyAgent(even),
        "logger": Holder(logging.getLogger("an agent")),
        "slots": Slotted(Path("a")),
    }


@pytest.mark.parametrize("name", released_jobs())
def test_a_checkpoint_of_version_0_1_is_accepted_by_its_own_job(tmp_path, name, assert_same):
    path, played = shutil.copy(DATA / f"{name}-0.1.npz", tmp_path), []
    resumed = job(released_jobs()[name], path, progress=played.append)
    assert played[0] >= 0.5
    assert_same(resumed, job(released_jobs()[name], None), atol=1e-9)


STEP = 0.1


def nudged(me, turn):
    me.estimates[turn.action] += STEP * turn.payoff


class Nudger(RL2):
    @staticmethod
    def update(me, turn):
        nudged(me, turn)


def test_a_global_that_a_rules_helper_reads_is_part_of_the_rule(monkeypatch):
    def described():
        return identity(load_game("intrusion"), [Nudger(), RL2()], np.array([0, 9]), 1, 0)

    saved = described()
    assert differences(saved, described()) == []
    monkeypatch.setitem(globals(), "STEP", 0.7)
    assert differences(saved, described()) == ["other attacker rule function"]
    del saved["attacker rule function"]  # As in a migrated checkpoint.
    assert differences(saved, described()) == []


def test_a_checkpoint_from_before_follows_change_has_it_off(tmp_path, root):
    path = shutil.copy(root / "tests/release/5d17d8a/engine.npz", tmp_path)
    with pytest.raises(ValueError, match="attacker follows_change False there, True here"):
        simulate(
            "hosts,n=3",
            "anchored,follows_change=true",
            "crl1",
            20_000,
            9,
            2,
            checkpoint=path,
            records=3,
        )
