import io
import json
import sys
from pathlib import Path

import pandas as pd
import pytest

QUICK = ("--rounds", 2, "--seed", 0)


def first_lines(codipas, content, *options):
    Path("game.csv").write_bytes(content)
    status, out, err = codipas("play", "game.csv", *QUICK, *options)
    assert status == 0, err
    return out[out.index("Game game") :].splitlines()[:2]


def test_a_command_first_shows_the_shape_range_noise_and_labels(codipas):
    assert first_lines(codipas, b",x,y,z\na,5,2,0\nb,1,3,4", "--noise", "uniform:1") == [
        "Game game: 2×3, payoffs -1 to 6, Uniform noise (half-width 1)",
        "Attacker: a, b. Defender: x, y, z.",
    ]


def test_of_many_labels_the_first_and_the_last_are_shown(codipas):
    assert "Defender: 0, 1, 2, …, 8." in first_lines(codipas, b"7," * 8 + b"7")[1]


def test_labels_reach_the_terminal_as_plain_text(codipas):
    shown = first_lines(codipas, b",[red]x,\x1b[2J\na,5,2")[1]
    assert shown == "Attacker: a. Defender: [red]x, \\x1b[2J."


@pytest.mark.parametrize(
    ("content", "options", "shown"),
    [
        (b"0,1\n5,2\n1,3", ["--header"], "2×2, payoffs 1 to 5"),
        (b"0,1\n5,2\n1,3", ["--no-header"], "3×2, payoffs 0 to 5"),
        (b"0,5,2\n1,1,3", ["--labels"], "2×2, payoffs 1 to 5"),
        (b"0,5,2\n1,1,3", ["--no-labels"], "2×3, payoffs 0 to 5"),
        (b"1,200;2\n1;3", ["--decimal", "point"], "payoffs 1 to 1,200"),
        (b"1,5\n2,5", ["--separator", "semicolon"], "2×1, payoffs 1.5 to 2.5"),
        ("атака,5,2".encode("cp1251"), ["--encoding", "cp1251"], "Attacker: атака."),
        (b"5,2,1", ["--transpose", "--costs"], "3×1, payoffs -5 to -1"),
    ],
)
def test_each_reading_option_takes_effect(codipas, content, options, shown):
    assert shown in " ".join(first_lines(codipas, content, *options))


def test_a_sheet_is_chosen_by_name(codipas):
    with pd.ExcelWriter("game.xlsx") as book:
        pd.DataFrame([[1, 2], [3, 4]]).to_excel(book, sheet_name="Old")
        pd.DataFrame([[5, 6], [7, 8]]).to_excel(book, sheet_name="New")
    status, _, err = codipas("play", "game.xlsx", *QUICK)
    assert (status, err.count("\n")) == (2, 1)
    assert "--sheet NAME" in err
    assert "payoffs 5 to 8" in codipas("play", "game.xlsx", "--sheet", "New", *QUICK).out


def test_with_json_what_was_read_goes_to_standard_error(codipas, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"5 2\n1 3")))
    _, out, err = codipas("play", "-", "--json", *QUICK)
    assert "exploitability" in json.loads(out)
    assert "Game standard input: 2×2" in err


@pytest.mark.parametrize(
    ("content", "options", "shown"),
    [
        (b"9,9,9\n9,5,2\n9,1,3", ["--range", "B2:C3"], "2×2, payoffs 1 to 5"),
        (b",x,y,z\na,5,2,9\nb,1,3,9", ["--drop", "z", "--drop", "b"], "1×2, payoffs 2 to 5"),
        (b",a,b\na,,2\nb,1,", ["--diagonal", "-4"], "payoffs -4 to 2"),
        (b"5,2\n1,3", ["--defender-payoffs", "game.csv"], "2×2, general-sum"),
        (b"5,2\n1,3", ["--defender-losses", "game.csv"], "2×2, payoffs 1 to 5"),
        (b"5,2\n1,3", ["--noise", "none", "--defender-noise", "normal:2"], "no noise and Normal"),
        (b"state,attacker,defender,payoff,next\ns,a,b,1,s", ["--discount", "0.5"], "discount 0.5"),
    ],
)
def test_each_option_for_a_part_or_a_kind_of_game_takes_effect(codipas, content, options, shown):
    assert shown in " ".join(first_lines(codipas, content, *options))


def test_long_labels_fit_80_columns_and_stay_distinct(codipas):
    names = [f"{'a very long name ' * 4}{n}" for n in range(4)]
    line = first_lines(codipas, "\n".join(f"{name},5,2" for name in names).encode())[1]
    assert len(line) <= 80
    assert len(set(line.removeprefix("Attacker: ").rstrip(".").split(", "))) == 4


def test_labels_of_wide_characters_stay_on_one_line(codipas):
    line = first_lines(codipas, "\n".join(f"{n}{'部' * 14},5,2" for n in "abcd").encode())[1]
    assert line.endswith(".")
    assert len(line) + line.count("部") <= 80


def test_a_game_too_large_for_memory_is_not_blamed_on_the_runs(codipas, monkeypatch):
    def too_large(*_, **__):
        raise MemoryError

    monkeypatch.setattr("codipas._common.checks.get_memory_limit", lambda: 2**20)
    rows = [f"s{n},a,d,1,s0" for n in range(1, 3000)] + [f"s0,a{n},d,1,s0" for n in range(999)]
    Path("states.csv").write_text("state,attacker,defender,payoff,next state\n" + "\n".join(rows))
    status, _, err = codipas("play", "states.csv", "--discount", 0.9, *QUICK)
    assert (status, "the game is too large for even one run" in err) == (2, True)
    monkeypatch.setattr("codipas.cli.options.read_with_options", too_large)
    status, _, err = codipas("solve", "states.csv")
    assert (status, err) == (2, "codipas: out of memory; the game states.csv is too large\n")


@pytest.mark.parametrize(
    ("flags", "rows", "goal", "changes"),
    [
        ([], "attacker", "high", "add --transpose. To swap high and low, add --costs."),
        (["--transpose"], "defender", "high", "remove --transpose. To swap high and low, add"),
        (["--costs"], "attacker", "low", "add --transpose. To swap high and low, remove --costs."),
    ],
)
def test_the_output_starts_with_whose_rows_and_numbers_a_matrix_has(
    codipas, flags, rows, goal, changes
):
    Path("game.csv").write_text(",wall,gate\nnorth,5,2\nsouth,1,3")
    out = " ".join(codipas("solve", "game.csv", *flags).out.split())
    assert out.startswith(f'The {rows} picks a row, such as "north", and the ')
    assert f'a column, such as "wall". The attacker wants the numbers {goal}' in out
    assert changes in out


def test_a_long_table_takes_mapped_columns_and_needs_no_such_sentence(codipas):
    Path("game.csv").write_text("attacker,defender,Loss rate\na,x,5\na,y,2")
    assert codipas("solve", "game.csv", "--column", "payoff=Loss rate").out.startswith("Game game")
    assert "must be ROLE=HEADING" in codipas("solve", "game.csv", "--column", "payoff").err
