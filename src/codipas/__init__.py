"""Learning in attacker-defender games: agents, environments, a runner and the theory.

The names below load when first used, so `import codipas` alone does not load NumPy.
"""

import importlib
from typing import TYPE_CHECKING

from .migrations import install_stubs

__version__ = "0.3.0"

__all__ = [
    "CRL0",
    "CRL1",
    "CRL2",
    "RL2",
    "RL3",
    "UCB",
    "Anchored",
    "Batched",
    "DecentralisedQ",
    "Exp3IX",
    "Fixed",
    "Game",
    "MarkovGame",
    "PerState",
    "QLearner",
    "RegretMatching",
    "Thompson",
    "TsallisINF",
    "__version__",
    "agents",
    "analysis",
    "envs",
    "load_game",
    "play",
    "runner",
    "simulate",
    "tournament",
]

if TYPE_CHECKING:
    from . import agents, analysis, envs, runner
    from .agents import (
        CRL0,
        CRL1,
        CRL2,
        RL2,
        RL3,
        UCB,
        Anchored,
        Batched,
        DecentralisedQ,
        Exp3IX,
        Fixed,
        PerState,
        QLearner,
        RegretMatching,
        Thompson,
        TsallisINF,
    )
    from .envs import Game, MarkovGame, load_game
    from .runner import play, simulate, tournament
else:

    def __getattr__(name: str) -> object:
        packages = "agents", "envs", "runner", "analysis"
        if name in (*packages, "cli"):
            return importlib.import_module(f"codipas.{name}")
        for package in map(__getattr__, packages if name in __all__ else ()):
            if name in package.__all__:
                return globals().setdefault(name, getattr(package, name))
        raise AttributeError(f"module 'codipas' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


install_stubs()
