"""Matches and tournaments between any agents, and their results."""

from codipas._common.state import set_public_module

from .many_runs import simulate
from .one_run import play
from .results.player import PlayerResult
from .results.result import Result
from .results.result_file import unsaved_sampler
from .tournaments.entrants import Failure
from .tournaments.result import TournamentResult
from .tournaments.round_robin import tournament
from .tournaments.scores import Means, Standing

__all__ = [
    "Failure",
    "Means",
    "PlayerResult",
    "Result",
    "Standing",
    "TournamentResult",
    "play",
    "simulate",
    "tournament",
]

set_public_module(__name__, unsaved_sampler)
