import io
import re
import sys

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.text import Text

from codipas._common.labels import number_format
from codipas._common.reports import Number, ReportTable
from codipas.cli.app import build_app, complaint
from codipas.cli.output import say, show, show_table

COMMANDS = ["play", "tournament", "list", "solve", "estimate", "check", "paper", "cover"]
labels = st.builds(
    lambda start, middle, end: start + middle + end,
    st.sampled_from(["", "the same long beginning, " * 2, "部" * 30]),
    st.text("ab部[]\x1b", min_size=1, max_size=5),
    st.sampled_from(["", "z" * 50]),
)


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@given(st.lists(labels, min_size=1, max_size=6, unique=True), st.integers(1, 9), st.integers(1, 25))
def test_a_table_fits_keeps_labels_apart_and_cuts_no_figure(capsys, names, columns, digits):
    figures = [[f"<{r}{c}{'9' * digits}>" for c in range(columns)] for r in range(len(names))]
    rows = [[name, *row] for name, row in zip(names, figures, strict=True)]
    show_table(ReportTable(["label", *map(str, range(columns))], rows))
    out = capsys.readouterr().out
    assert max(map(cell_len, out.splitlines())) <= 80
    assert sorted(re.findall(r"<\d+>", out)) == sorted(cell for row in figures for cell in row)
    assert "\x1b" not in out
    for table in out.split("\n\n"):
        lines = table.splitlines()[2:]
        assert len({line.partition("<")[0].strip() for line in lines}) == len(names)
        assert len(set(map(cell_len, lines))) == 1


def test_a_table_has_its_caption_then_labels_on_the_left_and_figures_on_the_right(capsys):
    rows = [("up", "a", Number(2 / 3, ".2f", (0.5, 1))), (None, "bb", 1.95e6)]
    show_table(ReportTable(["state", "action", "x"], rows, "Title", label_columns=2))
    assert capsys.readouterr().out.splitlines() == [
        "Title",
        "state   action                   x",
        "──────────────────────────────────",
        "up      a        0.67 [0.50, 1.00]",
        "        bb               1,950,000",
    ]


def test_a_group_of_columns_stays_together(capsys):
    show_table(ReportTable(["", "a", "b", "c", "d"], [["x", *["1" * 20] * 4]]), group=2)
    tables = capsys.readouterr().out.split("\n\n")
    assert [table.split()[:2] for table in tables] == [["a", "b"], ["c", "d"]]


def test_a_table_fits_a_console_that_has_only_ascii(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", console)
    show_table(ReportTable(["label", "x"], [["部" * 20 + end, "1"] for end in "ab"]))
    lines = console.buffer.getvalue().decode().splitlines()
    assert max(map(len, lines)) <= 80
    assert len(set(lines)) == 4


def test_prose_wraps_between_words_under_its_lead_and_by_display_width(capsys):
    show("word " * 17 + "部" * 45, lead="- ")
    assert capsys.readouterr().out.splitlines() == [
        "- " + "word " * 14 + "word",
        "  word word",
        "  " + "部" * 39,
        "  " + "部" * 6,
    ]


def test_markup_and_emoji_codes_stay_text_on_a_terminal(capsys, monkeypatch):
    text = "[bold]a[/bold] [/] :smile: 12 'b' \\[c]"
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    show(text)
    say(text)
    assert capsys.readouterr() == (text + "\n", text + "\n")


def test_a_notice_is_one_line_in_a_log_and_fits_a_terminal(capsys, monkeypatch):
    say("word " * 30)
    assert capsys.readouterr().err.count("\n") == 1
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    say("word " * 30)
    assert [len(line.split()) for line in capsys.readouterr().err.splitlines()] == [16, 14]


def test_large_numbers_are_written_as_people_write_them():
    assert format(1.95e6, number_format((0, 5e6))) == "1,950,000"
    assert format(-3.2e10, number_format((-5e10, 0))) == "-32,000,000,000"


def read_help(codipas, *command):
    status, out, err = codipas(*command, "--help")
    assert (status, err) == (0, "")
    return Text.from_ansi(out).plain


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_and_ends_with_an_example(codipas, command):
    out = read_help(codipas, *command.split())
    assert max(map(len, out.splitlines())) <= 80
    assert re.match(rf"\s*Example:\s+codipas {command}", out.rpartition("╯")[2])
    assert "\\[" not in out


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_every_flag_and_metavar_in_full(codipas, command):
    words = read_help(codipas, command).split()
    for parameter in typer.main.get_command(build_app()).commands[command].params:
        if parameter.param_type_name == "option" and not parameter.hidden:
            expected = {*parameter.opts, *parameter.secondary_opts, parameter.metavar} - {None, ""}
            assert expected <= set(words)


def test_help_groups_the_options(codipas):
    panels = dict(re.findall(r"╭─ (.*?) ─(.*?)╯", read_help(codipas, "play"), re.S))
    assert re.findall(r"^│ (--\w+)", panels["Long jobs"], re.M) == [
        "--threads",
        "--scheduler",
        "--checkpoint",
    ]
    assert "[default: 8000]" in panels["Options"]


def test_columns_close_up_before_a_table_is_split(capsys):
    show_table(ReportTable(["", "a", "b", "c"], [["x" * 14, *["1" * 20] * 3]]))
    assert capsys.readouterr().out.splitlines()[2:] == ["x" * 14 + ("  " + "1" * 20) * 3]


@pytest.mark.parametrize(
    ("message", "shown"),
    [("bad", "bad. In run 0."), ("Bad.", "Bad. In run 0."), ("a\n  b", "a\n  b\nIn run 0.")],
)
def test_a_note_follows_a_message_as_a_sentence_of_its_own(message, shown):
    error = ValueError(message)
    error.add_note("In run 0.")
    assert complaint(error) == shown
