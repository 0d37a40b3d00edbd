import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

from codipas._common.labels import (
    cell_text,
    distinct,
    number_format,
    number_text,
    plot_text,
    printable,
)


def test_control_characters_are_spelled_out_and_letters_are_kept():
    assert printable("\x1b[31mé\n\u202e攻") == "\\x1b[31mé\\n\\u202e攻"


def test_a_label_starts_no_formula_in_a_plot():
    figure = Figure()
    figure.text(0, 0, plot_text("$x^$"))
    figure.draw_without_rendering()
    assert plot_text("$x^$") == r"\$x^\$"


def test_a_long_label_is_shortened_for_a_plot():
    assert plot_text("abcdefgh", 5) == "abcd…"


@pytest.mark.parametrize("label", ["=1+1", "+a", "-1-1", "@SUM(A1)", " =1", "\t1", "'=1"])
def test_a_formula_is_disarmed(label):
    assert cell_text(label) == "'" + label


@pytest.mark.parametrize("label", ["-5", "+1.5e-3", "a=b", "'tis", ""])
def test_numbers_and_plain_text_are_left_alone(label):
    assert cell_text(label) == label


@given(st.lists(st.text("ab…#1", max_size=30), max_size=12), st.integers(8, 20))
def test_shortened_labels_fit_and_differ_where_the_whole_ones_do(labels, width):
    short = distinct(labels, width)
    assert all(len(text) <= width for text in short)
    assert len(set(short)) == len(set(labels)) == len(set(zip(labels, short, strict=True)))


def test_labels_that_start_alike_show_where_they_part():
    labels = ["Web server in the north", "Web server in the south", "Mail"]
    assert distinct(labels, 12) == ["Web …e north", "Web …e south", "Mail"]


@pytest.mark.parametrize(
    ("value", "text"),
    [(1.95e6, "1,950,000"), (-0.0, "0"), (100.0, "100"), (0.123456, "0.1235"), (1e-9, "1e-09")],
)
def test_numbers_are_written_as_people_write_them(value, text):
    assert number_text(value) == text


@pytest.mark.parametrize("relative_error", [-1e-8, -1e-15, 0, 1e-15, 1e-8])
@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0, 1, "1.000"),
        (0, 1000, "1,000"),
        (0, 1e-3, "0.001000"),
        (0, 1e12, "1.000e+12"),
        (9e-5, 1e-4, "1.0000e-04"),
        (0, 0.999, "0.9990"),
        (-1e308, 1e308, "1.000e+308"),
    ],
)
def test_number_format_is_independent_of_rounding_error(low, high, expected, relative_error):
    assert format(high, number_format((low, high * (1 + relative_error)))) == expected
