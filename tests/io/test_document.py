from pathlib import Path

import pytest

from codipas.envs import Normal, Uniform, load_game
from codipas.games.noise import Empirical

SAMPLES = Path(__file__).parent / "samples"


@pytest.mark.parametrize("suffix", ["json", "toml", "nfg", "csv"])
def test_the_first_version_of_each_format_is_read(suffix):
    game = load_game(SAMPLES / f"version1.{suffix}")
    assert game.matrix.tolist() == [[5.5, -2, 1200], [1, 3.25, 0]]
    assert game.attacker_actions == ("north", "south")
    assert game.defender_actions == ("gate", "wall", "rest")
    assert (game.name, game.constant) == (("version1", 0) if suffix == "csv" else ("patrol", 1))


def test_noise_and_states_are_read():
    assert load_game(SAMPLES / "version1.json").noise == Normal([[1, 2, 3], [4, 5, 6]])
    game = load_game(SAMPLES / "version1.toml")
    assert (game.probabilities.tolist(), game.payoff_range) == ([0.25, 0.75], (-2, 1600))


def test_noise_may_be_written_as_on_the_command_line(read):
    assert read('matrix = [[5, 2]]\rnoise = "uniform:2"', "game.toml").noise == Uniform(2)


def test_a_bare_matrix_is_a_game(read):
    assert read("[[5, 2], [1, 3]]".encode("utf-16"), "game.json").shape == (2, 2)


def test_brackets_in_labels_and_comments_do_not_count_as_nesting(read):
    text = f"name = '{'[' * 50}' # {'{' * 50}\nmatrix = [[1]]"
    assert read(text, "game.toml").name == "[" * 50


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"matirx": [[1]]}', r"unknown key 'matirx' \(did you mean 'matrix'\?\)"),
        ('{"version": 4, "rewards": 1}', "version 4.*upgrade"),
        ('{"matrix": [[1]], "matrix": [[2]]}', "'matrix' is given twice"),
        ('{"name": "x"}', "either a matrix or states"),
        ('{"matrix": [[1]], "states": [[[1]]]}', "either a matrix or states"),
        ('{"matrix": [[1]], "probabilities": [1]}', "go with states"),
        ('{"states": [[[1]]], "noise": "normal:1"}', "goes with a matrix"),
        ('{"states": [[[1]], [[2]]], "probabilities": [0.5, 0.6]}', "sum to 1"),
        ('{"states": [[[1]], [[2, 3]]]}', "state 2 has 1×2 cells, but the first 1×1"),
        ('{"matrix": [[1]], "noise": {"law": "normal", "sdt": 1}}', "did you mean 'std'"),
        ('{"matrix": [[1]], "noise": {"std": 1}}', "needs the key 'law'"),
        ('{"matrix": [[1]], "attacker_actions": {"a": 1}}', "list of labels"),
        ('{"matrix": [[1]], "defender_matrix": [[1, 2]]}', r"\(1, 2\), but .*\(1, 1\)"),
        ('{"states": [[[1]]], "defender_matrix": [[1]]}', "give defender_matrices"),
        ('{"matrix": [[1]], "noise": ["none"]}', "one law or a pair"),
        ("[[1, 2], [3]]", "row 2 has 1 cells, but the first 2"),
        ("[[1, 2], [3, true]]", "row 2, column 2: True is not a number"),
        ("[[1, NaN]]", "row 1, column 2.*nan"),
        ('[["1,200"]]', "row 1, column 1: '1,200' is not a number"),
        ("[[[1, -1]]]", r"row 1, column 1: \[1, -1\] is not a number"),
        ("[[1, 2],\n[3", "line 2, column 3.*cut short"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"game.json: .*{message}"):
        read(text, "game.json")


@pytest.mark.parametrize("suffix", ["json", "toml", "csv"])
def test_the_second_version_holds_the_defenders_own_payoffs(suffix):
    game = load_game(SAMPLES / f"version2_general_sum.{suffix}")
    assert game.matrix.tolist() == [[3, 0], [5, 1]]
    assert game.defender_matrix.tolist() == [[3, 5], [0, 1]]
    assert game.noise == ((Normal(2), None) if suffix == "json" else None)


def test_the_second_version_holds_an_estimated_game():
    game = load_game(SAMPLES / "version2_estimated.json")
    assert (game.estimated, game.noise) == (True, Empirical([0, 1, 2], [1, 3, 5], [[2, 1]]))
