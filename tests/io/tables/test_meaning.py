"""A table whose own words say that it holds something else is an error."""

import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("error")

BODY = ",x,y\na,5,2\nb,1,3\n"
MATRIX = np.array([[5, 2], [1, 3]])
CELLS = "attacker,defender,payoff\na,x,5\na,y,2\nb,x,1\nb,y,3\n"
LOSSES = "attacker,defender,payoff,defender loss\na,x,5,{}\na,y,2,{}\n"


@pytest.mark.parametrize(
    "top",
    ["Defender \\ Attacker", "defence", "Defender's action", "defense vs attack", ",Attacker,\n"],
)
def test_a_defender_in_the_rows_needs_an_option(read, top):
    with pytest.raises(ValueError, match=r"rows are the defender's.*--transpose"):
        read(top + BODY)
    assert np.array_equal(read(top + BODY, transpose=True).matrix, MATRIX.T)
    assert np.array_equal(read(top + BODY, labels=True).matrix, MATRIX)


@pytest.mark.parametrize(
    "top", ["Payoffs to the defender\n", "# x\nDefender's gains\n", "defender_payoff"]
)
def test_the_defenders_gains_need_an_option(read, top):
    with pytest.raises(ValueError, match=r"are the defender's gains.*--costs"):
        read(top + BODY)
    assert np.array_equal(read(top + BODY, costs=True).matrix, -MATRIX)


@pytest.mark.parametrize(
    "top",
    [
        "Attacker / Defender",
        "Defender →",
        "Defender loss",
        ",Defender,\n",
        "Attacker and defender payoffs\n",
    ],
)
def test_words_that_agree_with_the_reading_pass(read, top):
    assert np.array_equal(read(top + BODY).matrix, MATRIX)


def test_losses_of_the_wrong_sign_need_an_option(read, workbook):
    sheets = {"Gains": [[5, 2], [1, 3]], "Losses": [[1, 7], [3, 0]], "Net": [[-1, -7], [-3, 0]]}
    book = workbook(**sheets), "book.xlsx"
    with pytest.raises(ValueError, match=r"'Losses' is named as losses"):
        read(*book, sheet="Gains", defender_payoffs="Losses")
    with pytest.raises(ValueError, match=r"no loss in 'Net' is above 0"):
        read(*book, sheet="Gains", defender_losses="Net")
    for right in ({"defender_losses": "Losses"}, {"defender_payoffs": "Net"}):
        assert read(*book, sheet="Gains", **right).defender_matrix.tolist() == sheets["Net"]
    with pytest.raises(ValueError, match=r"no loss in 'defender loss' is above 0"):
        read(LOSSES.format(-1, -7))
    kept = read(*book, sheet="Gains", defender_losses="Net", keep="Net")
    assert kept.defender_matrix.tolist() == sheets["Losses"]


@pytest.mark.parametrize(
    "text", [CELLS + "a,all,0\nb,all,1", ",x,y\na,50%,0\nb,1,130%", CELLS.replace("5", "$5")]
)
def test_lookalikes_of_totals_and_of_second_units_are_read(read, text):
    assert read(text).attacker_actions == ("a", "b")


def test_the_diagonal_is_where_a_label_meets_itself(read):
    text = "deck,b,c,a\na,60,35,-\nb,-,58,40\nc,42,-,65"
    filled = [[60, 35, 50], [50, 58, 40], [42, 50, 65]]
    assert read(text, diagonal=50).matrix.tolist() == filled
    assert read(text).matrix.tolist() == filled


def test_a_second_table_that_its_labels_cannot_turn_needs_an_option(read, tmp_path):
    second = tmp_path / "second.csv"
    second.write_text("defence,a,b\nx,1,3\ny,7,0")
    assert read(BODY, defender_losses=second).defender_matrix.tolist() == [[-1, -7], [-3, 0]]
    second.write_text("defence,a,b\na,1,3\nb,7,0")
    with pytest.raises(ValueError, match=r"both tables the same way round"):
        read(",a,b\na,5,2\nb,1,3", defender_losses=second)
