import builtins
import sys
from types import SimpleNamespace

import pytest
from rich.console import Console

from codipas._common import progress


class ZMQInteractiveShell:
    """Rich recognizes a notebook's shell by this class name."""


@pytest.fixture
def frames(monkeypatch):
    """The text of each frame that a mock notebook is asked to display."""
    texts, console = [], Console(force_jupyter=False, color_system=None, width=100)

    def display(frame, raw=False, display_id=False):
        with console.capture() as capture:
            console.print(frame["text/html"] if raw else frame)
        texts.append(capture.get().strip())
        return SimpleNamespace(update=display)

    monkeypatch.setattr(builtins, "get_ipython", ZMQInteractiveShell, raising=False)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    monkeypatch.setattr(progress, "DELAY_SECONDS", -1)
    monkeypatch.setattr(progress, "REFRESHES_PER_SECOND", 1e12)
    return texts


def test_a_notebook_shows_one_bar_that_moves_and_then_goes(frames):
    with progress.reporting(None, "[bold]Playing") as report:
        report(0.25)
        report(0.5)
    first, second, last = frames
    assert first.startswith("[bold]Playing ")
    assert " 25% " in first
    assert " 50% " in second
    assert last == ""


def test_a_notebook_shows_no_bar_that_was_declined(frames):
    with progress.reporting(False) as report:
        report(0.5)
    assert frames == []


@pytest.mark.parametrize(
    ("option", "delay", "is_shown"), [(True, -1, True), (True, 60, False), (None, -1, False)]
)
def test_a_pipe_gets_a_bar_only_if_forced_and_after_the_delay(
    capsys, monkeypatch, option, delay, is_shown
):
    monkeypatch.setattr(progress, "DELAY_SECONDS", delay)
    with progress.reporting(option) as report:
        report(0.5)
    out, err = capsys.readouterr()
    assert out == ""
    assert "50%" in err if is_shown else err == ""
