import pytest

from codipas.envs import Game, save_game

START = 'NFG 1 R "" { "A" "D" } '
MATRIX = [[3, -1, 0], [0.25, 7, 3]]


@pytest.mark.parametrize(
    "rest",
    [
        "{ 2 3 } 3 -3  1/4 -1/4  -1 1  7e0 -7  0 0  +3. -3.0",
        '{2 3}"a {comment}\n"{{"x" 3,-3}{"unused" 9 9}{"" .25,-1/4,}{"" -1 1}{""7 -7}}1 3 4 5 0 1',
        '{{"a""a"}{"" "b" "c"}}\r3 -3 0.25 -0.25 -1 1 7 -7 0 0 3 -3',
    ],
)
def test_cells_run_down_each_column_in_either_flavour(read, rest):
    assert read(START + rest, "game.nfg").matrix.tolist() == MATRIX


def test_strings_may_hold_quotes_braces_and_line_breaks(read):
    text = 'NFG 1 D "a \\"b\\"" {"A" "D"} {{"}\n{" "c:\\d"} {""}} 1 1 2 0'
    game = read(text, "game.nfg")
    assert (game.name, game.attacker_actions, game.constant) == ('a "b"', ("}\n{", "c:\\d"), 2)


@pytest.mark.parametrize(
    ("payoffs", "constant"),
    [
        ("0.1 0.2  0.3 0", 0.3),
        ("1/3 1/3  1/2 1/6", 2 / 3),
        ("0.333333 0.666666  1 0", 1),
        ("1/3 -0.3333  0 0", 0),
        ("0.7 0.30000000000000004  0.5 0.5", 1),
        ("1e-20 1  0 1", 1),
    ],
)
def test_the_sum_is_exact_but_for_rounded_decimals(read, payoffs, constant):
    assert read(START + "{ 2 1 } " + payoffs, "game.nfg").constant == constant


@pytest.mark.parametrize(
    "payoffs",
    [
        "100000000000001 -100000000000000  0 0",
        "1/3 -333333333/1000000000  0 0",
        "0.5 0.4  0.5 0.5",
        "1.001 -1.000  0.000 0.000",
        "0.000001 0  0.000002 0",
        "1000000.5 -1000000  0 0",
    ],
)
def test_a_small_true_difference_is_not_taken_for_rounding(read, payoffs):
    assert read(START + "{ 2 1 } " + payoffs, "game.nfg").constant is None


@pytest.mark.parametrize(
    "rest", ["{ 2 2 } 1 2 0 0 5 1/2 1 2", '{ 2 2 } { { "" 5 0.5 } { "" 1, 2 } } 2 0 1 2']
)
def test_each_player_has_its_own_payoffs_where_the_sum_varies(read, rest):
    game = read(START + rest, "game.nfg")
    assert game.matrix.tolist() == [[1, 5], [0, 1]]
    assert game.defender_matrix.tolist() == [[2, 0.5], [0, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (START + "{ 2 2 } 1 -1 2 -2", "needs 8 payoffs, but it has 4"),
        (START + "{ 1 1 } 1 -1 2", "needs 2 payoffs, but it has 3"),
        (START + '{ 1 2 } { { "" 1 -1 } } 1', "needs 2 outcome numbers, but it has 1"),
        (START + '{ 1 1 } { { "" 1 -1 } }\n2', "line 2: .*from 0 to 1, not '2'"),
        (START + '{ 1 1 } { { "" 1,5 -1,5 } } 1', "needs 2 payoffs, but has 4"),
        (START + "{ 1 1 }\n\nnan 1", "line 3: expected a payoff, not 'nan'"),
        (START + "{ 1 1 } 1/0 1", "not a fraction"),
        (START + "{ 0 1 }", "expected a number of strategies"),
        (START + '{ { "a', "never closed; is it cut short"),
        ('NFG 1 R "" { "A" "B" "C" } { 1 1 1 } 0 0 0', "3 players"),
        ("5,2\n1,3", "expected 'NFG'"),
    ],
)
def test_a_fault_is_refused_with_its_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=f"game.nfg: .*{message}"):
        read(text, "game.nfg")


@pytest.mark.parametrize(("actions", "labels"), [(None, True), (["a", "b"], False)])
def test_open_spiel_reads_what_is_saved_without_labels(tmp_path, actions, labels):
    pyspiel = pytest.importorskip("pyspiel")
    game = Game([[3, -1e-7, 0], [0.25, 7e20, 3]], None, 2, actions, name="a" if labels else '"a"')
    save_game(game, tmp_path / "game.nfg", labels=labels)
    theirs = pyspiel.load_nfg_game((tmp_path / "game.nfg").read_text())
    assert theirs.row_utilities().tolist() == game.matrix.tolist()
    assert theirs.col_utilities() == pytest.approx(2 - game.matrix, rel=1e-15)
