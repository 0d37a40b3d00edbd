"""`codipas list` prints the built-in agents, rates and games."""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

from codipas._common.spec import signature_of
from codipas.agents.registry import AGENTS
from codipas.agents.schedules import SCHEDULES
from codipas.cli.output import show
from codipas.games.built_in import KINDS

NAME_WIDTH = 19


def show_names(title: str, table: Mapping[str, Callable[..., Any]]) -> None:
    show(title)
    for name, factory in table.items():
        # Under -OO, the only docstrings are those that dataclasses generate.
        docstring = inspect.getdoc(factory) if sys.flags.optimize < 2 else None
        show((docstring or "").partition("\n")[0], lead=f"  {name:{NAME_WIDTH}} ")
        if settings := signature_of(factory).parameters:
            show(", ".join(settings), lead=" " * (NAME_WIDTH + 5))


def command() -> None:
    """List the built-in agents, rates and games, with their settings.

    Example:
        codipas list
    """
    show_names("Agents", AGENTS)
    show("As in: --attacker crl1,epsilon=0.1 --defender my_agents.py:Mine,lr=0.01", lead="  ")
    show("A trained policy is model.zip (Stable-Baselines3) or policy:file.py:function", lead="  ")
    show()
    show_names("Rates", SCHEDULES)
    show("As in: --defender 'rl2,strategy_rate=polynomial(0.7,offset=50)'", lead="  ")
    for kind, games in KINDS.items():
        show()
        show_names(f"{kind} games", {game.__name__: game for game in games})
    show("As in: codipas play hosts,n=20 or codipas play table.csv --noise uniform:1", lead="  ")
