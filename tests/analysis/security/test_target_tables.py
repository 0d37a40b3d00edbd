import logging

import numpy as np
import openpyxl
import pandas as pd
import pytest

from codipas import load_game
from codipas.analysis import SecurityGame

HEADER = "target,attacker covered,attacker uncovered,defender covered,defender uncovered"
ROWS = "gate,-1,4,1,-5\ndock,-2,6,2,-7\n"
PLAIN = f"{HEADER}\n{ROWS}"
TYPED = f"{HEADER},type,prior\n"
THIEF = "gate,-1,4,1,-5,thief,0.7\ndock,-2,6,2,-7,thief,\n"


@pytest.fixture
def load(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return SecurityGame.load(tmp_path / "t.csv", 1, **options)

    return read


def is_plain(game):
    tables = game.attacker_covered, game.attacker_uncovered
    tables += game.defender_covered, game.defender_uncovered
    expected = [[-1, -2], [4, 6], [1, 2], [-5, -7]]
    return (game.targets, np.array(tables).tolist()) == (("gate", "dock"), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options"),
    [
        (PLAIN, {}),
        (PLAIN.replace("target", "Site"), {}),
        (f"Patrols, week 3\n\n{PLAIN}\n".replace(",", ";"), {}),
        (
            "Defender_Uncovered,defenderCovered,Target,Uncovered attacker,Attacker (guarded)\n"
            "($5),$1,gate,$4,-$1\n($7),$2,dock,$6,-$2\n",
            {},
        ),
        (f"{HEADER},cost\ngate,-1,4,1,-5,3\ndock,-2,6,2,-7,1\n", {"drop": "Cost"}),
        (f"{HEADER},type\ngate,-1,4,1,-5,land\ndock,-2,6,2,-7,sea\n", {"drop": "type"}),
        (f"{PLAIN}shed,?,,,\n", {"drop": "Shed"}),
        (f"{PLAIN}shed,1,1,1,1\n", {"range": "A1:E3"}),
    ],
)
def test_a_table_is_read_however_it_is_laid_out(load, text, options):
    assert is_plain(load(text, **options))


def test_a_workbook_and_a_dataframe_are_read(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Targets")
    for row in (HEADER.split(","), ["gate", -1, 4, 1, -5], ["dock", -2, 6, 2, -7]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert is_plain(SecurityGame.load(tmp_path / "t.xlsx", 1))
    frame = pd.read_excel(tmp_path / "t.xlsx", "Targets", engine="openpyxl").assign(cost=[3, 1])
    with pytest.raises(ValueError, match=r"column 6 \('cost'\) are not used"):
        SecurityGame.load(frame, 1)
    assert is_plain(SecurityGame.load(frame, 1, drop="cost"))
    sheet["C3"] = None
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match=r"cell C3 .* the cell is empty"):
        SecurityGame.load(tmp_path / "t.xlsx", 1)


@pytest.mark.parametrize("priors", [("0.7", "0.3"), ("70%", "30%"), ("70", "30"), ("7/10", "3/10")])
def test_types_are_matched_by_their_targets_names(load, priors):
    rest = f"Dock,0,9,0,-1,spy,{priors[1]}\ngate,0,8,0,-2,spy,{priors[1]}\n"
    game = load(TYPED + THIEF.replace("0.7", priors[0]) + rest)
    assert (game.types, game.targets) == (("thief", "spy"), ("gate", "dock"))
    assert game.priors == pytest.approx([0.7, 0.3])
    assert game.attacker_uncovered.tolist() == [[4, 6], [8, 9]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{PLAIN}shed,0,,0,-1\n", "row 4, column 'attacker uncovered': the cell is empty"),
        (f"{PLAIN}shed,0,high,0,-1\n", "row 4, column 'attacker uncovered'.*'high'"),
        (f"{PLAIN},0,1,0,-1\n", "row 4, column 'target': the cell is empty"),
        (f"{PLAIN}Gate,0,1,0,-1\n", "row 4, column 'target': 'gate' already has row 2"),
        (f"{PLAIN}shed,0,1,0,9\n", "row 4, .*cover hurts the defender.*typed as positive numbers"),
        (f"{PLAIN}shed,5,1,0,-1\n", "row 4, column 'attacker covered': cover helps the attacker"),
        (f"{HEADER}\n", "no targets"),
        ("target,attacker covered\ngate,1\n", "no column for 'attacker uncovered', 'defender cov"),
        ("gate,value\na,1\n", "no column for 'target', but has gate, value.*--column target="),
        (f"{HEADER},prior\ngate,0,1,0,-1,1\n", "need a column named 'type' beside 'prior'"),
        (f"{HEADER},type\ngate,0,1,0,-1,land\n", "named 'prior' beside 'type'.*--drop type"),
        (TYPED + THIEF, r"row 2, column 'prior': .* sum to 1, not 0.7 \('thief' 0.7\)"),
        (f"{TYPED}{THIEF}gate,0,1,0,-1,spy,0.3\n", "the type 'spy' has no row for 'dock'"),
        (f"{TYPED}{THIEF}gate,0,1,0,-1,spy,\n", "row 4, column 'prior': the cell is empty"),
        (f"{TYPED}{THIEF}gate,0,1,0,-1,spy,-1\n", "row 4, column 'prior': it is below 0"),
        (f"{TYPED}{THIEF}shed,0,1,0,-1,thief,1\n", "row 4, column 'prior': it is 1 here, but 0.7"),
        ("site,value\ngate,-5\ndock,3\n", "row 2, column 'value': a value must be 0 or more"),
        ("site,value,detection\ngate,5,90\ndock,3,1\n", "row 2, .*from 0 to 1, not 90"),
        ("site,value,detection\ngate,5,\ndock,3,1\n", "row 2, column 'detection': the cell is e"),
        ("site,value,min coverage\ngate,5,\ndock,3,2\n", "row 3, .*must be from 0 to 1"),
        ("site,value\ngate,5\ndock,3\npier,\n", "row 4, column 'value': the cell is empty"),
        ("site,value\ngate,5\nOld town hall annex,\n", "row 3, column 'value': the cell is empty"),
        ("site,value\nZone: A,5\nZone: B,\n", "row 3, column 'value': the cell is empty"),
        (f"{HEADER},value\ngate,0,1,0,-1,7\n", r"column 6 \('value'\) are not used"),
        (f"{HEADER}\n,k$,M$,k$,k$\n{ROWS}", "are in different units"),
    ],
)
def test_bad_input_is_refused_with_its_row(load, text, message):
    with pytest.raises(ValueError, match=rf"t\.csv: .*{message}"):
        load(text)


def test_a_name_to_drop_must_be_there(load):
    with pytest.raises(ValueError, match="cannot drop it: unknown label 'cost'"):
        load(PLAIN, drop="cost")


@pytest.mark.parametrize(
    "row",
    ["North total,0,1,0,-1", "Average,-1,5,1,-6", "Somme,-5,500,0,-900", "Airport,-3,10,3,-12"],
)
def test_a_row_that_may_be_a_total_must_be_dropped_or_kept(load, row):
    name = row.partition(",")[0]
    with pytest.raises(ValueError, match=f"{name}.*--drop.*--keep"):
        load(PLAIN + row)
    assert is_plain(load(PLAIN + row, drop=name))
    assert load(PLAIN + row, keep=name).targets == ("gate", "dock", name)


@pytest.mark.parametrize(
    "rows",
    [
        "North,180\nlab,100\nhall,80\nSouth,50\ndorm,30\ngym,20",
        "lab,100\nhall,80\nNorth,180\ndorm,30\ngym,20\nSouth,50",
        "lab,100\nhall,50\ndorm,30\nNorth,180\ngym,20\nSouth,20",
    ],
)
def test_subtotals_that_are_named_after_their_zones_must_be_dropped_or_kept(load, rows):
    text = f"site,value\n{rows}\n"
    with pytest.raises(ValueError, match=r"--drop North.*--drop South.*--keep North"):
        load(text)
    assert load(text, drop=["North", "South"]).targets == ("lab", "hall", "dorm", "gym")
    assert len(load(text, keep="North").targets) == 6


def test_a_header_may_have_two_rows(load):
    header = "Site,Attacker,,Defender,\n,Covered,Uncovered,Covered,Uncovered\n"
    assert is_plain(load(f"Survey\n{header}{ROWS}"))


def test_each_section_may_repeat_the_header(load):
    gate, dock = ROWS.splitlines()
    assert is_plain(load(f"Land\n{HEADER}\n{gate}\n\nSea\n{HEADER}\n{dock}\n"))


def test_a_number_that_is_merged_down_holds_for_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["site", "value", "min coverage"], ["a", 9, 0.3], ["b", 5], ["c", 70]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save(tmp_path / "t.xlsx")
    assert SecurityGame.load(tmp_path / "t.xlsx", 1).min_coverage.tolist() == [0.3, 0.3, 0]


def test_a_last_row_that_stands_apart_must_be_dropped_or_kept(load):
    text = "site,value\ngate,50\ndock,30\n\nGuards,6\n"
    with pytest.raises(ValueError, match=r"'Guards' stands apart.*--drop Guards.*--keep Guards"):
        load(text)
    assert load(text, drop="Guards").targets == ("gate", "dock")
    assert len(load(text, keep="Guards").targets) == 3


@pytest.mark.parametrize(
    "text",
    [
        "site,value,detection,min coverage\ngate,50,0.4,-\ndock,30,1,0.25\n",
        "Site name,Value (k$),Detection (%),min_coverage %\ngate,50,40,0\ndock,30,100,25\n",
        "site;value;detection;min coverage\n;k$;%;%\ngate;50;40;\ndock;30;100;25,0\nTotal;80;;\n",
    ],
)
def test_values_detection_and_minimums_are_read_in_any_unit(load, text):
    game = load(text)
    assert game.attacker_covered == pytest.approx([30, 0])
    assert game.defender_uncovered.tolist() == [-50, -30]
    assert game.min_coverage.tolist() == [0, 0.25]


def test_two_columns_for_one_role_need_a_mapping_or_a_drop(load):
    text = "site,value (low),value (high)\ngate,5,50\ndock,3,30\n"
    with pytest.raises(ValueError, match=r"2 columns are named 'value'.*--drop"):
        load(text)
    assert load(text, drop="value (low)").attacker_uncovered.tolist() == [50, 30]
    with pytest.raises(ValueError, match=r"column 3 .* are not used"):
        load(text, columns={"value": "value (low)"})


def test_all_unused_columns_of_numbers_are_named_at_once(load):
    with pytest.raises(ValueError, match=r"--drop lat\).*--drop lon\)"):
        load("site,value,lat,lon\ngate,5,51.5,0.1\ndock,3,51.6,0.2\n")


def test_detection_beside_four_payoffs_weights_the_covered_ones(load):
    game = load(f"{HEADER},detection\ngate,-1,4,1,-5,50%\ndock,-2,6,2,-7,100%\n")
    assert game.attacker_covered.tolist() == [1.5, -2]
    assert game.defender_covered.tolist() == [-2, 2]


def test_each_type_may_have_its_own_values(load):
    text = "type,prior,site,value,min coverage\nthief,0.7,gate,5,0.5\n,,dock,3,\n"
    game = load(text + "Total,,,8,\nspy,0.3,gate,1,\n,,dock,7,\nTotal,,,8,\n")
    assert game.attacker_uncovered.tolist() == [[5, 3], [1, 7]]
    assert game.min_coverage.tolist() == [0.5, 0]


def test_words_that_are_left_out_are_named(load, caplog):
    with caplog.at_level(logging.WARNING, "codipas"):
        assert is_plain(load(f"{HEADER},owner\ngate,-1,4,1,-5,IT\ndock,-2,6,2,-7,HR\n"))
    assert "left out column 6 ('owner')" in caplog.text


def test_an_attackers_penalty_that_may_lack_its_sign_needs_the_option(load):
    load(f"{HEADER}\ngate,1,4,-1,-5\ndock,2,6,-2,-7\n")
    text = f"{HEADER}\ngate,1,4,1,-5\ndock,2,6,0,-7\n"
    with pytest.raises(ValueError, match=r"a minus sign.*--keep .attacker covered"):
        load(text)
    assert load(text, keep="attacker covered").attacker_covered.tolist() == [1, 2]


def test_load_game_names_what_reads_such_a_table(tmp_path):
    (tmp_path / "t.csv").write_text(PLAIN)
    with pytest.raises(ValueError, match=r"codipas cover FILE --guards N, or SecurityGame\.load"):
        load_game(tmp_path / "t.csv")
