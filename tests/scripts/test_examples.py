"""Runs the example scripts as a user would, and reads what they print."""

import logging
import re
import runpy
import sys

import numpy as np
import pytest

from codipas.agents import CRL1, RL2, Seat
from codipas.analysis import logit_equilibrium, saddle_point
from codipas.envs import load_game
from codipas.runner import play

SCHEMES = ["crl0", "crl1", "crl2", "rl2", "rl3"]


@pytest.fixture
def run(root, tmp_path, monkeypatch, capsys, caplog):
    """Returns the script's globals, and the numbers on each line by the line's first word."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    caplog.set_level(logging.INFO, "codipas")  # Restored afterwards, whatever a script sets.

    def run(name):
        names = runpy.run_path(str(root / "scripts" / name), run_name="__main__")
        lines = [line.partition(" ") for line in capsys.readouterr().out.splitlines()]
        return names, [(word, np.float64(re.findall(r"\d+\.\d+", rest))) for word, _, rest in lines]

    return run


def test_the_loop_resumes_to_the_end_of_an_unbroken_match(run, caplog):
    names, _ = run("training_loop.py")
    unbroken = play("intrusion", CRL1(epsilon=0.05), RL2(), rounds=8000, seed=0)
    for player, role in zip(names["players"].values(), ("attacker", "defender"), strict=True):
        assert player.strategy == pytest.approx(getattr(unbroken, role).strategy[0, -1], abs=1e-12)
    assert names["env"].agents == []
    assert re.findall(r"round (\d)000", caplog.text) == list("12345678")


@pytest.mark.slow
def test_the_outside_agent_earns_about_the_games_value_against_each_scheme(run):
    rows = run("own_agent.py")[1][1:]
    assert [name for name, _ in rows] == SCHEMES
    assert [numbers[0] for _, numbers in rows] == pytest.approx([2.6] * 5, abs=0.2)


def test_the_sixth_scheme_follows_its_equations_and_runs_in_the_engine(run, caplog):
    names, rows = run("sixth_scheme.py")
    assert "slower" not in caplog.text
    assert dict(rows)["BoltzmannQ"][1] < 0.5  # Uniform play has 1.
    agent = names["BoltzmannQ"](epsilon=1 / np.log(3), strategy_rate=0.5, payoff_rate=0.5)
    agent.reset(Seat(2, (0, 6)))
    agent.learn(0, 5.0)
    assert agent.estimates == pytest.approx([4, 3])
    agent.learn(1, 3.0)
    assert agent.strategy == pytest.approx([0.625, 0.375])  # Halfway to (3/4, 1/4).


def test_the_sweep_ends_at_the_logit_equilibrium_when_epsilon_is_large(run, tmp_path):
    rows = [numbers for word, numbers in run("sweep.py")[1] if word == "λ"]
    rest = logit_equilibrium("intrusion", 1.0)
    gap = load_game("intrusion").exploitability(rest.attacker, rest.defender)
    assert [row[-1] for row in rows] == pytest.approx([gap] * 6, abs=0.05)
    assert (tmp_path / "results" / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_twenty_learners_spread_over_the_channels_in_proportion_to_their_capacity(run):
    names, rows = run("channels.py")
    # With that many users on each, all get 1 on average, and whoever moves gets less.
    assert dict(rows)["users,"] == pytest.approx(names["CAPACITIES"], abs=0.5)
    assert [dict(rows)[scheme][0] for scheme in names["SCHEMES"]] == pytest.approx([1] * 4, abs=0.1)


@pytest.mark.torch
def test_self_play_in_pytorch_nears_the_equilibrium(run):
    pytest.importorskip("torch")
    first, *_, last = (numbers[0] for _, numbers in run("self_play.py")[1][1:])
    uniform = np.full((5, 3), 1 / 3)
    assert first == pytest.approx(load_game("campaign").exploitability(uniform, uniform), abs=1e-3)
    assert last < first / 4


@pytest.mark.torch
def test_ppo_is_trained_and_then_measured_against_each_scheme(run):
    pytest.importorskip("stable_baselines3")
    rows = run("train_ppo.py")[1][2:]
    assert [name for name, _ in rows] == SCHEMES
    for _, (payoff, _, attacks, worst) in rows:
        assert worst == pytest.approx(min(1 + 4 * attacks, 3 - attacks), abs=0.03)
        assert worst - 0.2 < payoff < 5


@pytest.mark.torch
def test_ppo_on_a_markov_game_is_given_the_worst_case_that_value_iteration_finds(run):
    pytest.importorskip("stable_baselines3")
    names, rows = run("train_ppo_markov.py")
    game, worst = names["game"], np.zeros(names["game"].n_states)
    for _ in range(500):
        onward = (game.transitions @ worst).reshape(game.n_states, *game.shape)
        totals = np.array(game.payoffs) + game.discount * onward
        worst = np.einsum("sa,sab->sb", names["policy"], totals).min(axis=1)
    gap = saddle_point(game).value - worst @ game.start
    assert dict(rows)["PPO"][1] == pytest.approx(gap, abs=1e-3)


@pytest.mark.parametrize("script", ["train_ppo.py", "train_ppo_markov.py"])
def test_the_ppo_scripts_name_the_missing_extra(run, monkeypatch, script):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(SystemExit, match=r"pip install stable-baselines3"):
        run(script)
