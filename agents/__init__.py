"""Learners, their rates, and the interface that any agent meets.

Nothing here imports the game, so a learner knows only its `Seat` and its own payoffs.
"""

from codipas._common.state import set_public_module

from . import rules
from .adapters.batched import Batched
from .adapters.checker import check_agent
from .adapters.per_state import PerState
from .adapters.policy import Network, PolicyAgent
from .anchored import Anchored
from .base import Learner
from .crl0 import CRL0
from .crl1 import CRL1
from .crl2 import CRL2
from .decentralised_q import DecentralisedQ
from .exp3ix import Exp3IX
from .fixed import Fixed
from .protocol import Agent, Seat
from .q_learner import QLearner
from .registry import make_agent
from .regret_matching import RegretMatching
from .rl2 import RL2
from .rl3 import RL3
from .schedules import Arthur, Harmonic, HarmonicLog, Polynomial, Rate, SqrtLog
from .thompson import Thompson
from .tsallis_inf import TsallisINF
from .ucb import UCB

__all__ = [
    "CRL0",
    "CRL1",
    "CRL2",
    "RL2",
    "RL3",
    "UCB",
    "Agent",
    "Anchored",
    "Arthur",
    "Batched",
    "DecentralisedQ",
    "Exp3IX",
    "Fixed",
    "Harmonic",
    "HarmonicLog",
    "Learner",
    "PerState",
    "PolicyAgent",
    "Polynomial",
    "QLearner",
    "Rate",
    "RegretMatching",
    "Seat",
    "SqrtLog",
    "Thompson",
    "TsallisINF",
    "check_agent",
    "make_agent",
    "rules",
]

set_public_module(__name__, Network)
