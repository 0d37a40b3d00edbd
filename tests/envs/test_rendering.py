import pickle

import gymnasium
import numpy as np
import pytest

from codipas.envs import Game, SingleAgentEnv, parallel_env

GAME = Game([[4, 0, 1.5], [-2, 3, 5]], None, 10, ["in", "out"], ["left", "middle", "right"])


def played(mode, moves, game=GAME):
    env = parallel_env(game, render_mode=mode)
    env.reset(seed=0)
    steps = [env.step({"attacker_0": row, "defender_0": column}) for row, column in moves]
    return env, steps


def words(text):
    return [line.split() for line in text.splitlines()]


TABLE = words("round attacker payoff defender payoff\n1 in 1.5 right 8.5\n2 out -2 left 12")


def test_ansi_is_a_table_of_the_last_ten_rounds_of_this_episode():
    env, _ = played("ansi", [(0, 2), (1, 0)])
    assert words(env.render()) == TABLE
    env.reset()
    assert words(env.render()) == TABLE[:1]
    env, _ = played("ansi", [(0, 0)] * 70)
    assert [int(line[0]) for line in words(env.render())[1:]] == list(range(61, 71))


def test_human_prints_each_round_once(capsys):
    env, _ = played("human", [(0, 2), (1, 0)])
    assert env.render() is None
    assert words(capsys.readouterr().out) == TABLE


def test_a_frame_marks_each_action_on_its_own_row():
    def height_of_mark(frame, colour):
        return np.nonzero((frame[:, :480] == colour).all(axis=-1))[0].mean()

    frames = [played("rgb_array", [move])[0].render() for move in [(0, 2), (1, 2), (1, 0)]]
    assert {(frame.shape, frame.dtype.name) for frame in frames} == {((400, 640, 3), "uint8")}
    attacker = [height_of_mark(frame, (0xD5, 0x5E, 0)) for frame in frames]
    defender = [height_of_mark(frame, (0, 0x72, 0xB2)) for frame in frames]
    assert attacker[0] < attacker[1] == attacker[2] < defender[2] < defender[1] == defender[0]


def test_frames_are_new_arrays_with_no_trace_of_earlier_ones_and_survive_a_pickle():
    env, _ = played("rgb_array", [])
    empty = env.render()
    env.step({"attacker_0": 0, "defender_0": 0})
    after = env.render()
    assert (after != empty).any()
    assert (pickle.loads(pickle.dumps(env)).render() == after).all()
    env.reset()
    assert (env.render() == empty).all()


@pytest.mark.parametrize("mode", ["human", "ansi", "rgb_array"])
def test_rendering_reaches_no_agent(mode):
    moves = [(t % 2, t // 2 % 2) for t in range(20)]
    assert repr(played(mode, moves, "intrusion")[1]) == repr(played(None, moves, "intrusion")[1])


@pytest.mark.filterwarnings("error")
def test_labels_stay_plain_text_and_a_constant_game_can_be_drawn():
    game = Game([[0]], None, 0, ["\x1b[2J" + "x" * 99], [r"$\nonsense$"], name=r"$\more$")
    text = played("ansi", [(0, 0)], game)[0].render()
    assert "\x1b" not in text
    assert max(map(len, text.splitlines())) < 90
    assert played("rgb_array", [(0, 0)], game)[0].render().std() > 0


def test_render_without_a_mode_warns_as_other_environments_do():
    with pytest.warns(UserWarning, match="needs a render_mode"):
        assert played(None, [])[0].render() is None


@pytest.mark.torch
def test_record_video_writes_a_frame_for_each_round(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = SingleAgentEnv(max_cycles=19, render_mode="rgb_array")
    with gymnasium.wrappers.RecordVideo(env, str(tmp_path / "videos")) as env:
        env.reset(seed=0)
        for t in range(19):
            env.step(t % 2)
    with moviepy.VideoFileClip(tmp_path / "videos" / "rl-video-episode-0.mp4") as clip:
        assert (clip.size, clip.duration) == ([640, 400], pytest.approx(2, abs=0.11))
