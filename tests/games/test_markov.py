import pytest

from codipas.envs import MarkovGame

PAYOFFS = [[[1, 0]], [[0]]]


def game(row=(0, 1), last=(0, 1), discount=0.9, **settings):
    moves = [[[[1, 0], row]], [[last]]]
    return MarkovGame(PAYOFFS, moves, discount, states=["<up>", "down"], **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"row": (0.5, 0.6)}, "state '<up>' with actions '0' and '1' sum to 1.1"),
        ({"row": (0.5, 0.6), "may_end": True}, "sum to 1.1"),
        ({"last": (0.5, 0.4)}, "state 'down' .* sum to 0.9; .* may_end=True"),
        ({"row": (-1, 2)}, "hold -1"),
        ({"last": (0, 0, 1)}, "a chance for each next state"),
        ({"discount": 1.1}, "discount must be a number from 0 to 1"),
        ({"discount": -0.1}, "discount must be a number from 0 to 1"),
        ({"discount": 1, "last": (0, 0), "may_end": True}, "'<up>' it could go on for ever"),
        ({"constant": 1, "last": (0, 0), "may_end": True}, "constant must be 0"),
    ],
)
def test_bad_input_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        game(**settings)


def test_a_missing_pair_of_actions_is_refused():
    with pytest.raises(ValueError, match="for each pair of actions"):
        MarkovGame(PAYOFFS, [[[[1, 0]]], [[[0, 1]]]], 0.9)


def test_a_state_that_play_never_reaches_gets_a_warning():
    with pytest.warns(UserWarning, match="never reaches state '<up>'"):
        game(start=[0, 1])


def test_without_a_discount_the_horizon_is_the_longest_expected_play():
    # Staying lasts 2 rounds, and moving down 1 + 4.
    found = MarkovGame(PAYOFFS, [[[[0.5, 0], [0, 1]]], [[[0, 0.75]]]], 1, may_end=True)
    assert (found.horizon, found.episode_length) == (pytest.approx(5), 10)


def test_labels_stay_text_in_a_notebook():
    assert "&lt;up&gt;" in game()._repr_html_()
