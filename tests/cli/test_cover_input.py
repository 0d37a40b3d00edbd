"""`codipas cover` reads the tables that planners keep, as text and as workbooks."""

import csv
import json
from pathlib import Path

import openpyxl
import pytest

CASES = Path(__file__).parent / "targets"
# The values are those of the textbook linear programs.
EXPECTED = [
    ("value_only", [], -44.444444),
    ("detection", [], -67.142857),
    ("min_coverage", ["--guards=2"], -55.555556),
    ("other_heading", ["--column=target=Facility", "--column=value=Annual loss"], -44.444444),
    ("reward_penalty", ["--column=target=targetID"], -14.824064),
    ("footnote", [], -14.824064),
    ("units_row", [], -14.824064),
    ("subtotals", [], -15.525321),
    ("accounting", [], -14.824064),
    ("type_per_block", [], -19.793814),
    ("thousands_point", ["--decimal=comma"], -39375),
    ("unmodelled_column", ["--drop=guards needed"], -44.444444),
    ("idle_guard", ["--guards=2"], 1),
]


def convert_to_workbook(path):
    book, text = openpyxl.Workbook(), path.read_text("utf-8")
    book.active.append(["Site survey"])
    for row in csv.reader(text.splitlines(), delimiter=";" if ";" in text else ","):
        book.active.append([int(x) if x.lstrip("-").isdigit() else x or None for x in ["", *row]])
    book.save("targets.xlsx")
    return "targets.xlsx"


@pytest.mark.parametrize("convert", [str, convert_to_workbook])
@pytest.mark.parametrize(("name", "flags", "value"), EXPECTED)
def test_each_table_gives_its_value(codipas, convert, name, flags, value):
    file = convert(CASES / f"{name}.csv")
    status, out, err = codipas("cover", file, "--guards=1", "--margin=0", "--json", *flags)
    assert status == 0, err
    # The printed plan is rounded to 0.1%, and its bound is not.
    assert json.loads(out)["upper_bound"] == pytest.approx(value, rel=1e-5)
    assert json.loads(out)["value"] == pytest.approx(value, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("other_heading", ["--column target=HEADING", "--column value=HEADING"]),
        ("thousands_point", ["'90.000 €'", "--decimal comma", "--decimal point"]),
        ("unmodelled_column", ['--drop "guards needed"', "--column ROLE=HEADING"]),
    ],
)
def test_without_its_options_a_table_is_an_error_that_names_them(codipas, name, advice):
    status, _, err = codipas("cover", CASES / f"{name}.csv", "--guards=1")
    assert (status, [text for text in advice if text not in err]) == (2, [])


@pytest.mark.parametrize("name", ["value_only", "detection", "reward_penalty"])
def test_solve_points_to_cover(codipas, name):
    status, _, err = codipas("solve", CASES / f"{name}.csv")
    assert (status, "codipas cover FILE" in err) == (2, True)


@pytest.mark.parametrize(
    "text", ["Facility;Days\nDepot;1,000\nGate;0,000\n", "target,coverage\nDepot,1.0\nGate,0.0\n"]
)
def test_reading_options_reach_a_coverage_file_where_they_fit(codipas, text):
    Path("sites.csv").write_text("Facility;value\nDepot;1.000\nGate;800\n")
    Path("today.csv").write_text(text)
    flags = ["--decimal=comma", "--separator=semicolon", "--column=target=Facility"]
    flags += ["--column=coverage=Days"] if "Days" in text else []
    status, out, err = codipas(
        "cover", "sites.csv", "--guards=1", "--coverage=today.csv", "--json", *flags
    )
    assert status == 0, err
    assert json.loads(out)["in_use"]["value"] == -800


def test_the_coverage_in_use_may_share_a_table_with_subtotals(codipas):
    rows = ",lab,100,1\n,hall,70,0\nNorth total,,170,\n,dorm,30,0\n,gym,25,0\nSouth total,,55,\n"
    Path("sites.csv").write_text("zone,site,value,coverage\n" + rows)
    status, out, err = codipas("cover", "sites.csv", "--guards=1", "--coverage=sites.csv", "--json")
    assert status == 0, err
    assert json.loads(out)["in_use"]["value"] == -70
