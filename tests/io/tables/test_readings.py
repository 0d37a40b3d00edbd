"""A table with two readings raises, and the error names an option that gives each."""

import re

import pytest

from codipas.io.options import option

pytestmark = pytest.mark.filterwarnings("error")

TABLE = ",x,y\na,5,2\nb,1,3\n"
CELLS = "attacker,defender,payoff\na,x,5\na,y,2\nb,x,1\nb,y,3\n"
MATRIX = [[5, 2], [1, 3]]
# Each table has the matrix for each option.
READINGS = {
    "0,1\n5,2\n1,3": {("header", True): MATRIX, ("header", False): [[0, 1], *MATRIX]},
    "who,1,2\na,5,2\nb,1,3": {("header", True): MATRIX, ("header", False): [[1, 2], *MATRIX]},
    "0,5,2\n1,1,4": {("labels", True): [[5, 2], [1, 4]], ("labels", False): [[0, 5, 2], [1, 1, 4]]},
    ",10,20\n5,5,2\n7,1,3": {("header", True): MATRIX},
    "$5,2\n$1,3": {("labels", True): [[2], [3]], ("labels", False): MATRIX},
    "1.200;2\n1;3": {
        ("decimal", "comma"): [[1200, 2], [1, 3]],
        ("decimal", "point"): [[1.2, 2], [1, 3]],
    },
    ",x,y\na,90.000 €,2 €\nb,1 €,3 €": {
        ("decimal", "comma"): [[90000, 2], [1, 3]],
        ("decimal", "point"): [[90, 2], [1, 3]],
    },
    "5,2\n1,3\n\n7,8\n9,4": {
        ("range", "A1:B2"): MATRIX,
        ("range", "A1:B5"): [*MATRIX, [7, 8], [9, 4]],
    },
    "i,j,u\n0,0,5\n0,1,2\n1,0,1\n1,1,3": {
        ("labels", False): [[0, 0, 5], [0, 1, 2], [1, 0, 1], [1, 1, 3]]
    },
    TABLE + "Mean,3,2.5": {("drop", "Mean"): MATRIX, ("keep", "Mean"): [*MATRIX, [3, 2.5]]},
    TABLE + "Total,9,9": {("drop", "Total"): MATRIX, ("keep", "Total"): [*MATRIX, [9, 9]]},
    TABLE + "Risk,6,5": {("drop", "Risk"): MATRIX, ("keep", "Risk"): [*MATRIX, [6, 5]]},
    "5,2\n1,3\n6,5": {("range", "A1:B2"): MATRIX, ("labels", False): [*MATRIX, [6, 5]]},
    ",x,y,Risk\na,5,2,7\nb,1,3,4": {
        ("drop", "Risk"): MATRIX,
        ("keep", "Risk"): [[5, 2, 7], [1, 3, 4]],
    },
    ",x,y,All\na,5,2,3.5\nb,1,3,2\nAll,3,2.5,2.75": {
        ("drop", "All"): MATRIX,
        ("keep", "All"): [[5, 2, 3.5], [1, 3, 2], [3, 2.5, 2.75]],
    },
    TABLE + "#3,9,9": {("drop", "#"): MATRIX, ("keep", "#"): [*MATRIX, [9, 9]]},
    TABLE + "tunnel,TBD,TBD": {("drop", "tunnel"): MATRIX},
    TABLE + "tunnel,,": {("drop", "tunnel"): MATRIX},
    ",x,y,z\na,5,2,TBD\nb,1,3,TBD": {("drop", "z"): MATRIX},
    ",x,y\na,5,-\nb,1,3": {("dash", "0"): [[5, 0], [1, 3]]},
    "who,x,y\nunit,k$,M$\na,5,2\nb,1,3": {("keep", "unit"): MATRIX},
    ",x,y\na,$5,$2\nb,1,3": {("range", "A1:C3"): MATRIX},
    ",x,y\na,$5,2 €\nb,$1,$3": {("range", "A1:C3"): MATRIX},
    ",x,y\na,500%,2\nb,100%,300%": {("range", "A1:C3"): MATRIX},
    "a,host 0,753\nb,host 1,892": {("separator", "comma"): [[753], [892]]},
    CELLS.replace("5", "$5").replace("2", "€2"): {("keep", "payoff"): MATRIX},
    CELLS + "a,Mean,4\nb,Mean,2": {
        ("drop", "Mean"): MATRIX,
        ("keep", "Mean"): [[5, 2, 4], [1, 3, 2]],
    },
}


@pytest.mark.parametrize("content", READINGS)
def test_each_option_in_the_error_gives_its_reading(read, content):
    for (name, value), expected in READINGS[content].items():
        with pytest.raises(ValueError, match=re.escape(option(name, value))):
            read(content)
        argument = float(value) if name == "dash" else value
        assert read(content, **{name: argument}).matrix.tolist() == expected


@pytest.mark.parametrize(
    "text", ["1.0,0.0\n0.0,1.0\n1.0,1.0\n", "0.0,0.0,5.0\n0.0,1.0,2.0\n1.0,0.0,1.0\n1.0,1.0,3.0\n"]
)
def test_a_matrix_that_was_saved_without_labels_has_one_reading(read, text):
    assert read(text).matrix.tolist() == [list(map(float, row.split(","))) for row in text.split()]
