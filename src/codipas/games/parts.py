"""A game of any kind as a plain dict of its parts, and back. Each file format encodes that dict.

The keys are the arguments of `Game`, `Game.from_states` and `MarkovGame`, with `estimated`, and a
sampler game's `sampler` and `payoff_range`. A part that a game lacks is left out.
"""

from typing import Any, TypeAlias

import numpy as np

from .cells import cells_of
from .game import Game, completed
from .markov import MarkovGame
from .seats import AnyGame

Parts: TypeAlias = dict[str, Any]

LABELS = ("attacker_actions", "defender_actions")
SHARED_PARTS = ("name", *LABELS, "constant", "noise")
MARKOV_PARTS = ("payoffs", "transitions", "discount", "start", "may_end", "episode_length")
# No constructor takes these as they are: `from_sampler` works them out from its draws.
DRAWN_PARTS = ("estimated", "sampler", "payoff_range")


def to_parts(game: AnyGame) -> Parts:
    parts = {name: getattr(game, name) for name in SHARED_PARTS}
    if isinstance(game, MarkovGame):
        parts |= {name: getattr(game, name) for name in (*MARKOV_PARTS, "states")}
    else:
        parts |= {
            "matrix": game.matrix,
            "matrices": game.states,
            "probabilities": game.probabilities,
            "defender_matrices": game.defender_states,
            "sampler": game.sampler,
            "payoff_range": None if game.sampler is None else game.payoff_range,
            "estimated": game.estimated or None,
        }
    if not is_derived(game):
        parts |= defender_means(game)
    return {name: part for name, part in parts.items() if part is not None}


def defender_means(game: AnyGame) -> Parts:
    if isinstance(game, MarkovGame):
        return {"defender_payoffs": game.defender_payoffs}
    return {"defender_matrix": game.defender_matrix}


def is_derived(game: AnyGame) -> bool:
    """Whether the defender's means are exactly `constant` less the attacker's."""
    cells = cells_of(game)
    return game.constant is not None and np.array_equal(
        cells.mirrored(cells.means(0)), cells.means(1)
    )


def from_parts(parts: Parts) -> AnyGame:
    """Build and check the game. With hidden states, the mean matrices are worked out afresh."""
    given = dict(parts)
    if "transitions" in given:
        # Parts hold an episode length even where it is the default.
        return completed(MarkovGame(**given), _is_length_explicit=False)
    set_later = {name: given.pop(name) for name in DRAWN_PARTS if name in given}
    if "matrices" not in given:
        return completed(Game(**given), **set_later)
    given = {name: part for name, part in given.items() if not name.endswith("matrix")}
    return completed(Game.from_states(**given), **set_later)
