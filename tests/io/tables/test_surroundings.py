"""What surrounds the data changes no result, in any kind of table, as text or on a sheet."""

import csv
import io

import pytest

from codipas.analysis import SecurityGame, estimate_from_log
from codipas.envs import load_game

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = [[-50, 21], [0, 33], [14, 8], [47, 5]]
ROWS, COLUMNS = ["a", "b", "c", "d"], ["x", "y"]
CELLS = [
    [a, b, x]
    for a, row in zip(ROWS, EXPECTED, strict=True)
    for b, x in zip(COLUMNS, row, strict=True)
]
PAYOFFS = ["attacker covered", "attacker uncovered", "defender covered", "defender uncovered"]
TABLES = {
    "matrix": [["who", *COLUMNS], *([a, *row] for a, row in zip(ROWS, EXPECTED, strict=True))],
    "cells": [["attacker", "defender", "payoff"], *CELLS],
    "log": [["attacker", "defender", "payoff", "n"], *([*row, 1] for row in CELLS)],
    "states": [
        ["state", "attacker", "defender", "payoff", "next state"],
        *(["s", *row, "s"] for row in CELLS),
    ],
    "targets": [
        ["target", *PAYOFFS],
        *([a, x, 60, y, -9] for a, (x, y) in zip(ROWS, EXPECTED, strict=True)),
    ],
}


def read_payoffs(path, kind):
    if kind == "log":
        return estimate_from_log(path, payoff_range=(-50, 50), count="n", seed=0).means.tolist()
    if kind == "states":
        return load_game(path, discount=0.9).payoffs[0].tolist()
    if kind == "targets":
        game = SecurityGame.load(path, 1)
        return list(map(list, zip(game.attacker_covered, game.defender_covered, strict=True)))
    return load_game(path).matrix.tolist()


def make_total(label, rows):
    sums = [sum(cells) if isinstance(cells[0], int) else "" for cells in zip(*rows, strict=True)]
    return [label, *sums[1:]]


def add_sections(header, *rows, has_totals=False):
    result = [header]
    for name, half in [("North", rows[: len(rows) // 2]), ("South", rows[len(rows) // 2 :])]:
        result += [[name], *half, *([make_total(f"{name} total", half)] if has_totals else [])]
    return result + ([make_total("Grand total", rows)] if has_totals else [])


def write_labels_once(header, *rows):
    def clear_repeats(above, row):
        count = next(i for i, cell in enumerate(row) if cell != above[i])
        return [""] * count + row[count:]

    return [header, *map(clear_repeats, [header, *rows], rows)]


def format_accounting(cell):
    return cell if isinstance(cell, str) or cell > 0 else f"({-cell})" if cell else "-"


def add_unit(header, row):
    return [x if isinstance(y, str) else f"{x} (k$)" for x, y in zip(header, row, strict=True)]


SURROUNDINGS = {
    "title": lambda *rows: [["Review of the third quarter"], [], *rows],
    "footnote": lambda *rows: [*rows, [], ["Checked"], ["Source: survey"]],
    "footnote with no gap": lambda *rows: [*rows, ["* Estimated"]],
    "row of units": lambda header, *rows: [
        header,
        ["" if isinstance(cell, str) else "k$" for cell in rows[0]],
        *rows,
    ],
    "units in headings": lambda header, *rows: [add_unit(header, rows[0]), *rows],
    "sections": add_sections,
    "subtotals": lambda *rows: add_sections(*rows, has_totals=True),
    "total": lambda header, *rows: [header, *rows, make_total("Total", rows)],
    "total first": lambda header, *rows: [header, make_total("Total", rows), *rows],
    "accounting": lambda *rows: [list(map(format_accounting, row)) for row in rows],
    "labels once per block": write_labels_once,
}


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("name", SURROUNDINGS)
@pytest.mark.parametrize("kind", TABLES)
def test_surroundings_do_not_change_the_payoffs(tmp_path, workbook, kind, name, suffix):
    rows, path = SURROUNDINGS[name](*TABLES[kind]), tmp_path / f"table.{suffix}"
    csv.writer(text := io.StringIO()).writerows(rows)
    path.write_bytes(text.getvalue().encode() if suffix == "csv" else workbook(rows))
    assert read_payoffs(path, kind) == EXPECTED


def test_a_few_blank_actions_in_a_log_are_not_filled_from_above(tmp_path):
    (tmp_path / "log.csv").write_text("attacker,defender,payoff\na,x,1\nb,x,0\n,x,1\na,x,1\n")
    assert estimate_from_log(tmp_path / "log.csv", payoff_range=(0, 1)).rounds == 3


def test_rows_after_a_gap_are_data_if_they_are_as_wide_as_other_data(tmp_path):
    rows = "09:00,a,x,1,\n09:05,b,x,0,\n\n09:10,a,x,1,\n"
    (tmp_path / "log.csv").write_text("time,attacker,defender,payoff,remark\n" + rows)
    assert estimate_from_log(tmp_path / "log.csv", payoff_range=(0, 1)).rounds == 3


def test_the_cells_of_a_single_column_are_no_sections(read):
    assert read('"(2, 5)"\n"(0, 0)"\n"(1, 3)"').defender_matrix.tolist() == [[5], [0], [3]]
    with pytest.raises(ValueError, match="is not a number"):
        read("7\nlow\n5\nhigh\n3", header=False)


def test_a_matrix_without_labels_has_no_subtotals_above_its_rows(read):
    assert read("3,9\n1,4\n2,5\n13,8\n6,1\n7,7").shape == (6, 2)
