"""Every plot, in the user's size, fonts and colours."""

import dataclasses
import json
import pickle
from functools import cache

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import font_manager
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imread

from codipas.analysis import integrate, nash_equilibria, plots, saddle_point
from codipas.analysis.plots import layout, style
from codipas.envs import Game, load_game
from codipas.runner import simulate, tournament

pytestmark = pytest.mark.filterwarnings("error")


@cache
def match(game):
    return simulate(game, "crl1", "crl1", 200, runs=3, seed=0, threads=1, records=11)


def league(game):
    return tournament(game, ["crl1", "rl2"], ["crl1", "rl2"], 50, 2, seed=0, threads=1)


DRAWINGS = {
    "strategies": lambda ax: plots.plot_strategies(match("hosts,n=9"), ax=ax),
    "estimates": lambda ax: plots.plot_estimates(match("intrusion"), "defender", ax=ax),
    "exploitability": lambda ax: plots.plot_exploitability(
        match("intrusion"), ax=ax, label="a label that is far too long to sit beside the axes"
    ),
    "regret": lambda ax: plots.plot_regret(match("intrusion"), ax=ax),
    "values": lambda ax: plots.plot_values(match("campaign,n=50"), ax=ax),
    "by state": lambda ax: plots.plot_strategies(match("campaign,n=50"), ax=ax),
    "portrait": lambda ax: plots.plot_phase_portrait(match("stag_hunt"), ax=ax),
    "simplex": lambda ax: plots.plot_simplex(match("shapley"), ax=ax, flow=False),
    "payoffs": lambda ax: plots.plot_payoffs("security", nash_equilibria("security"), ax=ax),
    "tournament": lambda ax: plots.plot_tournament(league("security"), ax=ax),
}


@pytest.mark.parametrize("name", DRAWINGS)
def test_every_plot_fits_a_journals_column(name, tmp_path):
    ax = DRAWINGS[name](Figure((3.4, 3), layout="constrained").add_subplot())
    plots.save_figure(ax, tmp_path / "plot.png", dpi=50)
    # It would have been saved larger if anything had been cut off.
    assert imread(tmp_path / "plot.png").shape[:2] == (150, 170)
    width, height = ax.get_position().size * (3.4, 3)
    assert width > 1.5
    assert height > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", DRAWINGS)
def test_every_plot_saves_in_every_format_without_a_word(name, tmp_path, caplog):
    ax = DRAWINGS[name](Figure((3.4, 3)).add_subplot())
    for suffix, start in {"pdf": b"%PDF", "svg": b"<?xml", "eps": b"%!PS"}.items():
        plots.save_figure(ax, tmp_path / f"plot.{suffix}")
        assert (tmp_path / f"plot.{suffix}").read_bytes().startswith(start)
    assert [record.message for record in caplog.records if record.levelname == "WARNING"] == []


def test_a_figure_with_no_layout_gets_margins_that_hold_the_legend():
    ax = DRAWINGS["exploitability"](Figure((3.4, 2.6)).add_subplot())
    box = ax.get_legend().get_window_extent()
    assert ax.figure.bbox.contains(*box.min)
    assert ax.figure.bbox.contains(*box.max)


@pytest.mark.parametrize(("size", "panels"), [((3.4, 2.6), 3), ((3.4, 7), 5)])
def test_the_overview_keeps_a_given_figures_size(size, panels, tmp_path):
    figure = plots.plot_result(match("hosts,n=9"), figure=Figure(size))
    plots.save_figure(figure, tmp_path / "plot.png", dpi=50)
    assert imread(tmp_path / "plot.png").shape[:2] == (50 * size[1], 170)
    assert len(figure.axes) == panels


def test_the_users_size_fonts_and_colours_are_used():
    from matplotlib import pyplot

    settings = {"figure.figsize": (5, 4), "font.size": 14, "legend.fontsize": 6}
    settings |= {"axes.prop_cycle": "cycler(color=['red', 'lime'])", "font.family": "serif"}
    with matplotlib.rc_context(settings):
        ax = plots.plot_strategies(match("intrusion"))
    pyplot.close(ax.figure)
    entry = ax.get_legend().get_texts()[0]
    assert tuple(ax.figure.get_size_inches()) == (5, 4)
    assert (ax.yaxis.label.get_size(), entry.get_size(), entry.get_family()) == (14, 6, ["serif"])
    assert list(colours(ax).values()) == ["#ff0000", "#00ff00"]


def colours(ax):
    series = (line for line in ax.lines if line.get_gid() == "series")
    return {line.get_label(): to_hex(line.get_color()) for line in series}


def test_the_axes_own_cycle_is_used_and_left_where_it_was():
    ax = Figure().add_subplot()
    ax.set_prop_cycle(color=["red", "lime", "blue"])
    plots.plot_strategies(match("intrusion"), ax=ax)
    assert list(colours(ax).values()) == ["#ff0000", "#00ff00"]
    assert ax.plot([])[0].get_color() == "red"


def test_on_a_dark_page_the_equilibrium_is_light():
    with matplotlib.style.context("dark_background"):
        ax = Figure().add_subplot()
        plots.plot_phase_portrait(match("intrusion"), ax=ax, equilibrium=saddle_point("intrusion"))
    (star,) = (line for line in ax.lines if line.get_gid() == "equilibrium")
    assert min(matplotlib.colors.to_rgb(star.get_color())) > 0.8


def test_one_label_has_one_colour_in_every_panel():
    left, right = style.blank_figure(12, 4).subplots(1, 2)
    plots.plot_strategies(match("hosts,n=9"), ax=left, actions=[0, 4, 8])
    plots.plot_strategies(match("hosts,n=9"), "defender", ax=right, actions=[2, 3, 8, 4])
    assert [colours(left)[f"host {n}"] for n in (5, 9)] == [
        colours(right)[f"host {n}"] for n in (5, 9)
    ]
    assert len({*colours(left).values(), *colours(right).values()}) == 5


def test_two_results_with_one_name_are_told_apart():
    ax = plots.plot_exploitability(match("intrusion"), ax=style.blank_figure().add_subplot())
    plots.plot_exploitability(match("intrusion"), ax=ax)
    assert list(colours(ax)) == ["CRL1 v CRL1", "CRL1 v CRL1 (2)"]
    assert len(set(colours(ax).values())) == 2


@given(st.text("ab _$é", max_size=60), st.floats(20, 200))
def test_wrapping_keeps_every_character_and_every_dollar_escaped(text, width):
    text = layout.plot_label(text, 64)
    lines = layout.wrap_text(text, width, 10).split("\n")
    assert "".join("".join(lines).split()) == "".join(text.split())
    assert all(line.count("$") == line.count(r"\$") for line in lines)


# A character for private use, which no font that happens to be installed will have.
RARE = "\U000f4321"


def named_rarely():
    game = Game(load_game("intrusion").matrix, attacker_actions=[RARE, "b"])
    ax = style.blank_figure().add_subplot()
    plots.plot_strategies(dataclasses.replace(match("intrusion"), game=game), ax=ax)
    ax.figure.draw_without_rendering()  # A missing glyph would warn.
    return ax.get_legend().get_texts()[0].get_text()


def test_a_character_that_no_font_has_gets_a_warning():
    with pytest.warns(UserWarning, match="no installed font has"):
        assert named_rarely() == r"\U000f4321"


def test_a_font_that_was_installed_after_matplotlib_is_found(tmp_path, monkeypatch):
    from fontTools.ttLib import TTFont

    font = TTFont(font_manager.findfont("DejaVu Serif"))
    for table in font["cmap"].tables:
        if table.format == 12:
            table.cmap[ord(RARE)] = "A"
    for record in font["name"].names:
        if record.nameID in (1, 4, 16):
            record.string = "Rare Letters"
    font.save(path := str(tmp_path / "rare.ttf"))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [path])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    for name in ("font_for", "newer_fonts"):
        monkeypatch.setattr(layout, name, cache(getattr(layout, name).__wrapped__))
    assert named_rarely() == RARE


CELLS = """
import json
from IPython.core.interactiveshell import InteractiveShell

shell = InteractiveShell.instance()
shell.enable_gui = lambda gui: None
shell.run_line_magic("matplotlib", "inline")
shell.run_cell("from codipas.analysis import *; path = integrate('intrusion', times=[0, 1])")
counts, formats = [], shell.display_formatter.format

def counted(*arguments, **options):
    data, metadata = formats(*arguments, **options)
    counts[-1] += "image/png" in data
    return data, metadata

shell.display_formatter.format = counted
plain = "from matplotlib import pyplot; pyplot.subplots()[0]"
for cell in ("plot_result(path)", "figure = plot_result(path)", "plot_strategies(path)", plain):
    counts.append(0)
    shell.run_cell(cell)
print(json.dumps(counts))
"""


@pytest.mark.slow
def test_a_notebook_shows_a_plot_once(python, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib_inline")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    # The last cell is Matplotlib's own figure, which shows twice.
    assert json.loads(python("-c", CELLS).splitlines()[-1]) == [1, 1, 1, 2]


def test_a_plot_can_be_pickled():
    ax = style.blank_figure().add_subplot()
    plots.plot_exploitability(integrate("intrusion", times=[0, 1]), ax=ax)
    copy = pickle.loads(pickle.dumps(ax.figure))
    assert np.array_equal(copy.axes[0].lines[0].get_ydata(), ax.lines[0].get_ydata())
