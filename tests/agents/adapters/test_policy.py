import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codipas.agents import PolicyAgent, Seat, check_agent, make_agent
from codipas.runner import Result, play, simulate

START = np.array([0, 1], dtype=np.float32)


def actions(agent, n_actions=3, rounds=1, seed=0):
    agent.reset(Seat(n_actions, (0, 1), seed))
    return [agent.act(START) for _ in range(rounds)]


class Counter:
    """Has Stable-Baselines3's `predict`, and counts the rounds in its recurrent state."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        assert episode_start.tolist() == [state is None]
        count = 0 if state is None else state + 1
        return np.array(2 if deterministic else count % 3), count


@pytest.mark.parametrize("answer", [2, np.int8(2), np.array(2), np.array([[2]]), [2], [0, 0, 1]])
def test_a_policy_may_answer_in_any_usual_form(answer):
    (action,) = actions(PolicyAgent(lambda _: answer))
    assert (type(action), action) == (int, 2)


def test_with_one_action_zero_is_an_action_and_one_point_zero_a_probability():
    assert actions(PolicyAgent(lambda _: 0), 1) == actions(PolicyAgent(lambda _: [1.0]), 1) == [0]
    with pytest.raises(ValueError, match="from 0 to 0, not 1"):
        actions(PolicyAgent(lambda _: 1), 1)


@given(st.lists(st.integers(0, 9), min_size=2, max_size=5).filter(any), st.integers(0, 2**32))
def test_probabilities_are_drawn_from_with_the_seats_seed(weights, seed):
    chances = np.float32(weights) / sum(weights)
    agent = PolicyAgent(lambda _: chances)
    drawn = actions(agent, len(weights), 300, seed)
    assert drawn[:20] == actions(agent, len(weights), 20, seed)
    shares = np.bincount(drawn, minlength=len(weights)) / 300
    assert (np.abs(shares - chances) <= 6 * np.sqrt(chances * (1 - chances) / 300) + 1e-6).all()


def test_deterministic_takes_the_likeliest_action():
    assert actions(PolicyAgent(lambda _: [0.3, 0.4, 0.3], deterministic=True), 3, 20) == [1] * 20
    assert actions(PolicyAgent(Counter(), deterministic=True), 3, 2) == [2, 2]


def test_a_recurrent_state_is_carried_along_until_reset():
    agent = PolicyAgent(Counter())
    assert actions(agent, rounds=5) == actions(agent, rounds=5) == [0, 1, 2, 0, 1]


@pytest.mark.parametrize(
    "predict",
    [lambda _, state: 1, lambda _, state, **more: (1, None), lambda _, x, deterministic: (1, None)],
)
def test_predict_is_given_only_the_keywords_that_it_takes(predict):
    assert actions(PolicyAgent(type("Model", (), {"predict": predict})())) == [1]


def test_a_policy_sees_its_last_payoff_in_play_and_in_simulate():
    # Heads wins against heads, so it turns to tails; that loses, so it turns back.
    agent, heads = PolicyAgent(lambda seen: int(seen[0] > 0)), "fixed,strategy=[1,0]"
    for result in (
        play("matching_pennies", agent, heads, rounds=9),
        simulate("matching_pennies", agent, heads, rounds=9, runs=2),
    ):
        assert result.attacker.from_frequencies
        assert result.attacker.frequencies[-1, -1] == pytest.approx([5 / 9, 4 / 9])


def test_a_mixed_policy_passes_the_check():
    assert check_agent(PolicyAgent(lambda _: [0.4, 0.6]), n_actions=2) is None


def test_a_function_in_a_file_or_a_module_plays_from_the_command(codipas, tmp_path):
    (tmp_path / "my_policies.py").write_text("def choose(observation):\n    return [0.4, 0.6]\n")
    for source in ("my_policies.py:choose", "my_policies:choose"):
        attacker = f"policy:{source},deterministic=true"
        status, out, _ = codipas("play", "--attacker", attacker, "--rounds", 50, "--runs", 2)
        assert status == 0
        assert f"PolicyAgent({source}, deterministic=True)" in out
        assert "no attack   1.000" in out
    status, _, err = codipas("play", "--attacker", "my_policies.py:choose")
    assert status == 2
    assert "write policy:my_policies.py:choose" in err


def test_a_module_called_policy_can_still_hold_an_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "policy.py").write_text("from codipas.agents import RL2 as Mine\n")
    try:
        assert repr(make_agent("policy:Mine")) == "RL2()"
    finally:
        sys.modules.pop("policy", None)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: PolicyAgent(3), "a function of the observation or an object with a predict"),
        (lambda: PolicyAgent(Counter), "Counter is a class"),
        (lambda: PolicyAgent(len, deterministic="no"), "True or False, not 'no'"),
        (lambda: PolicyAgent("ppo"), "model.zip, file.py:name or package.module:name, not 'ppo'"),
        (lambda: PolicyAgent(len).act(START), "call reset"),
        (lambda: make_agent("absent.zip"), "there is no file 'absent.zip'"),
        (lambda: make_agent("policy:absent.py:choose"), "there is no file 'absent.py'"),
        (lambda: make_agent("absent.zip,determinstic=true"), "did you mean 'deterministic'"),
        (lambda: actions(PolicyAgent(lambda _: 3)), "from 0 to 2, not 3"),
        (lambda: actions(PolicyAgent(lambda _: None)), "from 0 to 2, not None"),
        (lambda: actions(PolicyAgent(lambda _: (1, None))), "finite real numbers, not None"),
        (lambda: actions(PolicyAgent(lambda _: [0.5, [0.5]])), "ragged"),
        (lambda: actions(PolicyAgent(lambda _: [0.5, 0.5])), "must have 3 probabilities, not 2"),
        (lambda: actions(PolicyAgent(lambda _: [2.0, 1.0, 0.0])), "must sum to 1, not 3"),
        (lambda: play("intrusion", Counter(), "rl2"), "Counter is a policy; seat it as PolicyA"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_file_that_is_no_model_is_refused_and_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3.common.save_util", None)
    (path := tmp_path / "model.zip").write_text("not an archive")
    for member in ("data", "policy.pth"):
        with pytest.raises(ValueError, match="is not a model saved by Stable-Baselines3"):
            PolicyAgent(path)
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(member, "{}")
    with pytest.raises(ValueError, match=r"pip install stable-baselines3"):
        PolicyAgent(path)


def test_a_function_is_shown_its_history_if_it_asks():
    seen = []
    agent = PolicyAgent(lambda now: seen.append(now.tolist()) or len(seen) % 2, history=2)
    play("matching_pennies", agent, "fixed,strategy=[1,0]", rounds=3)
    # Tails loses against heads, and then heads wins.
    assert seen[2] == [1, 0, 1, 1, 0, -1, 0, 1]


def test_in_a_markov_game_a_function_is_shown_the_state():
    result = play("campaign", PolicyAgent(lambda state: state % 2), "fixed", rounds=500, seed=0)
    assert result.attacker.frequencies[0, -1, :2, :2].tolist() == [[1, 0], [0, 1]]


def test_a_distribution_may_cover_only_the_actions_of_its_state():
    answers = [[0, 0, 1.0], [0, 1.0], [1.0], [1.0, 0, 0]]
    agent = PolicyAgent(lambda state: np.array(answers[state]))
    agent.reset(Seat(3, (0, 1), 0, action_counts=(3, 2, 1, 2), discount=0.9))
    assert [agent.act(state) for state in range(4)] == [2, 1, 0, 0]


@pytest.mark.parametrize("game", ["matching_pennies", "inspections"])
def test_a_reactive_policy_has_no_guarantee(game, tmp_path):
    policy = PolicyAgent(lambda observation: int(np.ravel(observation)[0] > 0))
    play(game, policy, "fixed", rounds=50, seed=0).save(tmp_path / "result.npz")
    result = Result.load(tmp_path / "result.npz")
    player = result.attacker
    assert (player.guarantee, player.average_guarantee, player.state_guarantee) == (None,) * 3
    assert set(result.to_dataframe().query("quantity == 'guarantee'")["player"]) == {"defender"}
    assert "guarantee" in result._repr_html_()


def test_the_command_reports_no_guarantee_for_a_policy(codipas):
    Path("policies.py").write_text("def choose(observation): return int(observation[0] > 0)")
    arguments = "play", "matching_pennies", "--attacker", "policy:policies.py:choose"
    arguments += "--defender", "fixed", "--rounds", 50
    report = json.loads(codipas(*arguments, "--json")[1])
    assert (report["attacker"]["guarantee"], report["defender"]["guarantee"]) == (None, 0)
    text = codipas(*arguments)[1]
    assert "Guarantee of the defender" in text
    assert "Guarantee of the attacker" not in text
