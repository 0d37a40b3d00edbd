"""The scripts behind docs/how-to/day-by-day.md, and the study of games that change."""

import importlib
import itertools
import multiprocessing
import os
import re
import shlex
import signal
import sqlite3
import sys
import time
from contextlib import closing, redirect_stdout
from datetime import date, timedelta
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from codipas.agents import Anchored, Fixed, Seat
from codipas.envs import Bernoulli, Game, Normal, Uniform

DAYS = [(date(2031, 1, 1) + timedelta(n)).isoformat() for n in range(400)]
needs_fork = pytest.mark.skipif(sys.platform != "linux", reason="it forks the test's process")


@pytest.fixture
def script(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "scripts")
    return importlib.import_module


@pytest.fixture
def daily(script):
    return script("day_by_day")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "days.sqlite"


@pytest.fixture
def command(daily, path, monkeypatch):
    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["day_by_day.py", f"--file={path}", *arguments])
        daily.main()

    return command


@pytest.fixture
def memory(daily):
    with closing(sqlite3.connect(":memory:")) as file:
        file.execute(daily.TABLE)
        yield file


def rows(path):
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return file.execute("SELECT * FROM days ORDER BY day").fetchall()


def test_the_pages_commands_run(root, command, path, capsys):
    page = (root / "docs" / "how-to" / "day-by-day.md").read_text("utf-8")
    for line in re.findall(r"^python day_by_day\.py (.*)", page, re.M):
        command(*shlex.split(line, comments=True))
    assert set(capsys.readouterr().out.split()) <= {"mail", "web", "database"}
    assert [row[3] for row in rows(path) if row[0].startswith("2031")] == [-7.5, 0]


def test_a_day_keeps_its_decision_whatever_is_learned_afterwards(command, path, capsys):
    for day in DAYS[:20]:
        command("decide", day)
    first, before = capsys.readouterr().out, rows(path)
    for day in DAYS[:20]:
        command("report", day, "-10")
        command("decide", day.replace("-", ""))
    assert capsys.readouterr().out == first
    assert rows(path) == [(*row[:3], -10) for row in before]


def test_decisions_are_fresh_draws_while_no_payoff_arrives(daily, memory):
    # No seed can fix these draws. A right script fails less than once in 10¹⁰ times.
    first = [daily.decide(memory, day) for day in DAYS[:200]]
    memory.execute("DELETE FROM days")
    again = [daily.decide(memory, day) for day in DAYS[:200]]
    assert sum(map(str.__eq__, first, again)) < 120
    assert sum(map(str.__eq__, first, first[1:])) < 120


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((DAYS[0], "-2"), "2031-01-01 has a payoff already: -1"),
        ((DAYS[2], "-2"), "no decision was made for 2031-01-03"),
        ((DAYS[1], "3"), "from -10 to 0, not 3"),
        ((DAYS[1], "-1e3"), "from -10 to 0, not -1000"),
        (("14/03/2031", "-2"), "not a date in the form 2031-03-14"),
        ((DAYS[1], "nan"), "from -10 to 0, not nan"),
        (("2031-02-30", "-2"), "2031-02-30"),
    ],
)
def test_a_bad_report_is_refused_and_changes_nothing(command, path, capsys, arguments, message):
    command("decide", DAYS[0])
    command("decide", DAYS[1])
    command("report", DAYS[0], "-1")
    before = rows(path)
    with pytest.raises(SystemExit, match="2"):
        command("report", *arguments)
    assert message in capsys.readouterr().err
    assert rows(path) == before


@pytest.mark.parametrize(
    ("edit", "settings", "message"),
    [
        ("payoff = 8", {}, "payoff of 2031-01-01 must be from -10 to 0, not 8"),
        ("payoff = '-7,5'", {}, "payoff of 2031-01-01 must be from -10 to 0, not '-7,5'"),
        ("payoff = -8", {"LOWEST": -5}, "payoff of 2031-01-01 must be from -5 to 0, not -8"),
        ("chance = 0", {}, "chance of 2031-01-01"),
        ("chance = '33%'", {}, "chance of 2031-01-01"),
        ("day = '01/01/2031'", {}, "'01/01/2031' is not a date"),
        ("day = '20310101'", {}, "as 2031-01-01"),
        ("action = 'dns'", {}, "2031-01-01 has the action 'dns'"),
        ("action = 'web'", {"ACTIONS": ("web", "mail", "web")}, "come once"),
        ("action = 'web'", {"RETIRED": ("web",)}, "come once"),
        ("action = '1'", {"ACTIONS": (1, 2)}, "in quotes"),
        ("action = 'web'", {"RETIRED": "dns"}, "are tuples"),
    ],
)
def test_an_edit_that_does_not_fit_is_refused(
    daily, command, path, capsys, monkeypatch, edit, settings, message
):
    command("decide", DAYS[0])
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute(f"UPDATE days SET {edit}")
    for name, value in settings.items():
        monkeypatch.setattr(daily, name, value)
    with pytest.raises(SystemExit, match="2"):
        command("decide", DAYS[1])
    assert message in capsys.readouterr().err
    assert len(rows(path)) == 1


def test_a_retired_actions_days_are_left_out(daily, memory, monkeypatch):
    days = [(DAYS[0], "web", -9), (DAYS[1], "mail", -1)]
    memory.executemany("INSERT INTO days VALUES (?, ?, 0.5, ?)", days)
    monkeypatch.setattr(daily, "ACTIONS", ("database", "mail"))
    monkeypatch.setattr(daily, "RETIRED", ("web",))
    learner = Anchored(follows_change=True)
    learner.reset(Seat(2, (-10, 0)))
    learner.learn(1, -1)
    assert_allclose(daily.strategy(memory), learner.strategy)


def test_a_missing_file_is_never_started_in_silence(command, path, capsys):
    with pytest.raises(SystemExit, match="2"):
        command("report", DAYS[0], "-1")
    assert "no such file" in capsys.readouterr().err
    command("decide", DAYS[0])
    assert f"Starting {path}" in capsys.readouterr().err
    command("decide", DAYS[1])
    assert capsys.readouterr().err == ""
    # An unset shell variable gives this, and SQLite would take it for a temporary file.
    with pytest.raises(SystemExit, match="2"):
        command("--file=", "decide")


def test_a_range_three_times_too_wide_follows_a_switch_much_more_slowly():
    def share_right(lowest, seed):
        learner, right = Anchored(follows_change=True), []
        learner.reset(Seat(3, (lowest, 0), seed=seed))
        for target in [0] * 150 + [2] * 150:
            action = learner.act()
            right.append(action == target)
            learner.learn(action, -1 if right[-1] else -8)
        return np.mean(right[150:])

    tight, wide = (np.mean([share_right(low, seed) for seed in range(20)]) for low in (-10, -30))
    assert wide < 0.75 * tight


def test_a_late_payoff_is_weighted_by_the_chance_of_its_own_day(daily):
    learner = daily.Replayed(chances=(0.1,), payoff_rate=0.1)
    learner.reset(Seat(2, (0, 1)))
    learner.learn(0, 1.0)
    # û += μ (r − û) / (chance + 4μ), where today's chance of 1/2 would give 0.5 + 0.05 / 0.9.
    assert learner.estimates[0] == pytest.approx(0.5 + 0.1 * 0.5 / (0.1 + 0.4))


def test_prompt_payoffs_teach_what_anchored_learns_and_their_order_is_no_matter(daily, memory):
    learner, paid = Anchored(follows_change=True), {"mail": -9.0, "web": -1.0, "database": -5.0}
    learner.reset(Seat(3, (-10, 0)))
    payoffs = {}
    for day in DAYS[:20]:
        action = daily.decide(memory, day)
        daily.report(memory, day, payoffs.setdefault(day, paid[action]))
        learner.learn(daily.ACTIONS.index(action), paid[action])
    memory.execute("UPDATE days SET payoff = NULL")
    for day in reversed(payoffs):
        daily.report(memory, day, payoffs[day])
    assert_allclose(daily.strategy(memory), learner.strategy, rtol=1e-9)


def test_the_study_of_delay_plays_the_scripts_learner(script, daily, memory):
    learner, rng = script("study_delay").Delayed(delay=7), np.random.default_rng(0)
    learner.reset(Seat(3, (-10, 0), seed=0))
    payoffs = rng.uniform(-10, 0, 120)
    for t, day in enumerate(DAYS[:120]):
        action = learner.act()
        row = day, daily.ACTIONS[action], learner.strategy[action]
        memory.execute("INSERT INTO days VALUES (?, ?, ?, NULL)", row)
        learner.learn(action, payoffs[t])
        if t >= 7:
            daily.report(memory, DAYS[t - 7], payoffs[t - 7])
    assert_allclose(daily.strategy(memory), learner.strategy, rtol=1e-7)


def serve(command, days, printed):
    """Decide and report each day that is left, and write each decision as it is printed."""
    with printed.open("a", buffering=1) as file, redirect_stdout(file):
        for day in days:
            file.write(f"\n{day} ")
            command("decide", day)
            try:
                command("report", day, "-1")
            except SystemExit:
                file.write("repeated ")
            file.write("reported\n")


def check_nothing_shown_is_lost(path, printed):
    text = printed.read_text() if printed.exists() else ""
    decided = re.findall(r"^(\S+) (\w+)\n(?:repeated )?(reported)?", text, re.M)
    stored = {day: rest for day, *rest in rows(path)} if decided else {}
    for day, action, reported in decided:
        assert stored[day][0] == action
        assert stored[day][2] == -1 or not reported
    return {day for day, _, reported in decided if reported}


@needs_fork
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.slow)])
def test_a_kill_at_any_step_of_the_database_loses_nothing(command, path, tmp_path, stride):
    def die_at(step):
        def count():
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        def connect(*arguments, connect=sqlite3.connect, **options):
            file = connect(*arguments, **options)
            file.set_progress_handler(count, 1)
            return file

        steps, sqlite3.connect = itertools.count(), connect
        serve(command, DAYS[:1], printed)

    printed = tmp_path / "printed.txt"
    for step in itertools.count(0, stride):
        path.unlink(missing_ok=True)
        printed.unlink(missing_ok=True)
        child = multiprocessing.get_context("fork").Process(target=die_at, args=[step])
        child.start()
        child.join()
        serve(command, DAYS[:1], printed)
        assert check_nothing_shown_is_lost(path, printed) == {DAYS[0]}
        if child.exitcode != -signal.SIGKILL:
            break
    assert (child.exitcode, step > 100) == (0, True)


@needs_fork
@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing(command, path, tmp_path):
    printed, done = tmp_path / "printed.txt", set()
    for pause in np.random.default_rng(0).uniform(0, 0.08, 200):
        work = partial(serve, command, sorted(set(DAYS) - done), printed)
        child = multiprocessing.get_context("fork").Process(target=work)
        child.start()
        time.sleep(pause)
        child.kill()
        child.join()
        done = check_nothing_shown_is_lost(path, printed)
    assert done


def test_a_batch_draws_each_games_noise_as_a_share_of_its_range(script):
    cells = np.array([[0.2, 0.8], [0.4, 0.6]])
    games = [Game(cells, noise) for noise in (Uniform(0.2), Normal(0.1), Bernoulli())]
    batch = script("compare_change").Batch(games, runs=20_000, seed=0)
    draws = batch.drawn(batch.before[:, 0, 0]).reshape(3, -1)
    for game, own, deviation in zip(games, draws, (0.2 / np.sqrt(3), 0.1, 0.4), strict=True):
        payoffs = game.payoff_range[0] + np.ptp(game.payoff_range) * own
        assert_allclose([payoffs.mean(), payoffs.std()], [0.2, deviation], rtol=0.04)


def test_the_figures_of_uniform_play_by_hand(script, monkeypatch):
    study = script("compare_change")
    monkeypatch.setattr(study, "shuffled", lambda game: Game([[5, 3], [2, 1]]))
    batch = study.Batch([Game([[5, 2], [1, 3]])], runs=50, seed=0)
    # Afterwards the rows earn (4, 1.5), and the columns cost (3.5, 2). The range is 4.
    assert_allclose(study.sudden(batch, Fixed(), 100), (4 - 2) / 4)
    # At the share p of the drift, the gap is (3.5 + p / 2) − (2.5 − p / 2), and p averages 0.615.
    assert_allclose(study.drift(batch, Fixed(), 100), 1.615 / 4)
    # The rows alternate, and uniform play loses 1.5 against one and 1 against the other.
    lost = study.against_switches(batch, Fixed(), period=200, periods=3)
    assert lost.mean() == pytest.approx(1.25 / 4, abs=0.01)


@pytest.mark.slow
def test_following_a_change_meets_its_targets_on_the_held_out_games(script):
    study = script("compare_change")
    games = sorted(study.held_out_games_for_change(), key=lambda game: game.shape)
    options = study.argparse.Namespace(runs=32, seed=1, change_at=20_000, threads=1)
    agents = Anchored(follows_change=True), Anchored()
    ours, theirs = (study.in_batches(study.sudden, games, one, options)[1] for one in agents)
    assert ours.mean() < theirs.mean() / 2
    ours, theirs = (study.no_change(games, one, options) for one in agents)
    assert ours.mean() < 1.15 * theirs.mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "lines"),
    [("compare_change", "--change-at=100", 9), ("study_delay", "--days=20", 11)],
)
def test_a_study_prints_its_table(script, monkeypatch, capsys, name, size, lines):
    monkeypatch.setattr(sys, "argv", [name, size, "--runs=2", "--threads=1"])
    script(name).main()
    table = capsys.readouterr().out.splitlines()
    assert len(table) == lines
    assert len({line.count("|") for line in table}) == 1
