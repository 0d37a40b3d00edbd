import csv
import dataclasses
import re
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from codipas.analysis.paper import figures
from codipas.analysis.paper.claim import Match


@pytest.fixture
def seeds(monkeypatch):
    """Cut every match short, draw small, and collect the seeds that the matches get."""
    play, save, seen = Match.play, figures.save_figure, set()

    def brief(match, seed, threads, report):
        seen.add(seed)
        records = match.records if isinstance(match.records, int) else (8, 80, 800)
        short = dataclasses.replace(match, rounds=800, runs=2, records=records)
        return play(short, seed, threads, report)

    monkeypatch.setattr(Match, "play", brief)
    monkeypatch.setattr(figures, "save_figure", lambda figure, path: save(figure, path, dpi=20))
    return seen


def ode_at(number, time):
    with Path(f"out/figure{number}.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["panel"] for row in rows} == {"ODE", "small steps", "default rates"}
    return [float(row["median"]) for row in rows if (row["panel"], row["time"]) == ("ODE", time)]


@pytest.mark.slow
def test_it_writes_the_figures_their_data_and_a_report_of_what_it_measured(codipas, seeds):
    status, out, err = codipas("paper", "--out", "out", "--seed", 7, "--threads", 1)
    assert (status, seeds) == (0, {7})
    first, *written = err.splitlines()
    assert re.fullmatch(r"This will take about \d+ (seconds|minutes)\..*", first)
    assert written[:-1] == [f"Drew figure {n} in out" for n in (1, 2, 3, 4)]
    assert written[-1].endswith("figure4.csv and report.md in out")

    report = Path("out/report.md").read_text("utf-8")
    linked = re.findall(r"\]\((figure[^)]+)\)", report)
    assert len(linked) == 12
    assert sorted(path.name for path in Path("out").iterdir()) == sorted([*linked, "report.md"])
    assert "--seed 7" in report

    assert ode_at(1, "8") == pytest.approx([2.588719, 2.606067, -2.656263, -2.584844], abs=1e-6)
    assert ode_at(2, "1")[::2] == pytest.approx([0.579284, 0.163884], abs=1e-6)
    assert ode_at(3, "80")[:2] == pytest.approx([2.587836, 2.608109], abs=1e-6)
    assert ode_at(4, "1")[::2] == pytest.approx([0.649156, 0.175957], abs=1e-6)

    rows = [line[2:-2].split(" | ") for line in report.splitlines() if line.startswith("| ")]
    verdicts = {
        name: last.strip("*") for name, _, _, _, last in rows if name not in ("Claim", "---")
    }
    assert verdicts["Saddle point and value"] == "holds"
    # Full-length runs reach it, and 800 rounds are far too few.
    assert verdicts["CRL1 with RL2"] == "not reached"
    for name, verdict in verdicts.items():
        assert re.search(f"^{re.escape(name)}  +{verdict} *$", out, re.M)
    assert out.splitlines()[-1].startswith(f"{len(verdicts)} claims.")
    assert max(map(len, out.splitlines())) <= 80


def test_each_figure_is_written_before_later_matches_are_played(codipas, seeds, monkeypatch):
    play, there = Match.play, []

    def watched(match, *arguments):
        there.append(sorted(path.name for path in Path().glob("out/*.csv")))
        return play(match, *arguments)

    monkeypatch.setattr(Match, "play", watched)
    monkeypatch.setattr(figures, "drawn", lambda number, panels: Figure())
    status, out, _ = codipas("paper", "--out", "out", "--figures-only")
    assert (status, out) == (0, "")
    assert there[-3:] == [[], *[["figure1.csv", "figure2.csv"]] * 2]
    assert sorted(path.stem for path in Path("out").iterdir()) == sorted(
        f"figure{n}" for n in 3 * (1, 2, 3, 4)
    )


def test_overwrite_with_figures_only_removes_the_earlier_report(codipas, seeds, monkeypatch):
    monkeypatch.setattr(figures, "drawn", lambda number, panels: Figure())
    Path("report.md").write_text("earlier")
    assert (codipas("paper", "--out=.", "--figures-only").status, seeds) == (2, set())
    assert codipas("paper", "--out=.", "--figures-only", "--overwrite").status == 0
    assert sorted(path.stem for path in Path().iterdir()) == sorted(
        f"figure{n}" for n in 3 * (1, 2, 3, 4)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "--out"),
        (["--out", __file__], "--out needs a folder"),
        (["--out", "out", "--seed", "-1"], "0 or more, not '-1'"),
        (["--out", "out", "--threads", "0"], "1 or more, not '0'"),
    ],
)
def test_a_mistake_gets_one_line_and_nothing_is_played(codipas, seeds, arguments, message):
    status, out, err = codipas("paper", *arguments)
    assert (status, out, seeds, err.count("\n")) == (2, "", set(), 1)
    assert message in err
