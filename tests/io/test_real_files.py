import csv
from fractions import Fraction

import pytest

from codipas.envs import load_game
from codipas.solvers.minimax import solve

pytestmark = pytest.mark.filterwarnings("error")


def index(folder):
    with (folder / "INDEX.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def check(game, shape, value):
    assert "x".join(map(str, game.shape)) == shape
    assert solve(game.matrix)[2] == pytest.approx(float(Fraction(value)), abs=1e-7)


def test_each_table_has_the_value_in_its_index(shared):
    entries = index(shared / "games")
    assert entries
    for entry in entries:
        check(load_game(shared / "games" / entry["file"]), entry["shape"], entry["value"])


def test_each_nfg_file_gets_the_verdict_in_its_index(shared):
    entries = index(shared / "nfg")
    assert entries
    for entry in entries:
        path, players = shared / "nfg" / entry["file"], entry["players"]
        if players != "2":
            with pytest.raises(ValueError, match=f"{players} players"):
                load_game(path)
        elif entry["constant_sum"] == "no":
            game = load_game(path)
            assert ("x".join(map(str, game.shape)), game.constant) == (entry["shape"], None)
        else:
            check(game := load_game(path), entry["shape"], entry["value_player1"])
            assert entry["constant_sum"] == f"yes (sum {game.constant:g})"
