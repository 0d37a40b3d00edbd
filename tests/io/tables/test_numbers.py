import math
from decimal import Decimal, localcontext

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codipas.io.options import Options
from codipas.io.tables.numbers import parse_number
from codipas.io.tables.parsing import NumberParser


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1/3", ".", 1 / 3),
        ("-7 / 2", ",", -3.5),
        ("1e+3", ".", 1000),
        ("1,5E-002", ",", 0.015),
        ("+2", ".", 2),
        ("−2.5", ".", -2.5),
        ("58.3%", ".", 0.583),
        ("58,3\xa0%", ",", 0.583),
        (".5", ".", 0.5),
        ("5.", ".", 5),
        ("1,234,567.5", ".", 1234567.5),
        ("12,34,567", ".", 1234567),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1’234.5", ".", 1234.5),
        ("$1,040.50", ".", 1040.5),
        ("($210.00)", ".", -210),
        ("$(210)", ".", -210),
        ("-£5", ".", -5),
        ("(12%)", ".", -0.12),
        ("−1.040,5\xa0€", ",", -1040.5),
        (" $ -   ", ".", 0),
        ("１２．５", ".", 12.5),
    ],
)
def test_a_number_is_read_as_people_write_it(text, mark, value):
    assert parse_number(text, mark) == value


@pytest.mark.parametrize(
    "text",
    [
        *["", "nan", "-inf", "1_000", "0x10", "1/0", "1.5/2", "1 1/2", "1½", "2²", "--1", "1e"],
        *[
            "1,23",
            "0,123",
            "1,234 567",
            "1.2.3",
            "5,",
            "(2",
            "(-2)",
            "$5€",
            "$",
            "1e201",
            "1e-1000",
        ],
        *["9" * 400 + "/1", "0." + "1" * 1001],
    ],
    ids=lambda text: text[:12],
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"empty|is not|too long"):
        parse_number(text, ".")


def parse_in_bulk(cells, mark):
    return NumberParser([cells], [], Options(), {}, None).parse(mark).tolist()


CELLS = st.one_of(
    st.text("0123456789+-., ", max_size=7),
    st.floats(-1e9, 1e9).map(lambda x: f"{x:.18e}".replace(".", ",")),
    st.sampled_from(["1E+001", "1e-999", "-0", "1_0", "1d2", "nan", "inf", "1e300", "0x10"]),
)


@settings(max_examples=300)
@given(CELLS.filter(lambda cell: not cell.rstrip().endswith(",")), st.sampled_from(".,"))
def test_parsing_in_bulk_agrees_with_parsing_one_cell(cell, mark):
    try:
        expected = parse_number(cell, mark)
    except ValueError:
        with pytest.raises(ValueError, match=r"empty|is not"):
            parse_in_bulk([cell], mark)
    else:
        assert parse_in_bulk([cell], mark) == [expected]


@given(st.floats(-1e200, 1e200, exclude_max=True), st.sampled_from([-1, 0, 1]))
def test_parsing_in_bulk_rounds_correctly_next_to_the_middle_of_two_floats(low, side):
    with localcontext(prec=60):
        middle = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
        text = f"{middle * (1 + side * Decimal('1e-40')):e}"
    assert parse_in_bulk([text], ".") == [float(text)]
