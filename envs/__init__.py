"""Games, and the environments that play them. Importing this registers the environments' ids."""

from codipas._common.state import set_public_module
from codipas.games.game import Game
from codipas.games.markov import MarkovGame
from codipas.games.noise import Bernoulli, Empirical, Normal, Uniform
from codipas.io.loading import load_game
from codipas.io.saving import save_game

from . import registration
from .parallel import ZeroSumEnv, parallel_env
from .single_agent import SingleAgentEnv
from .turn_based import TurnBasedEnv, env
from .vector.parallel_vector import ParallelVectorEnv, parallel_vec_env
from .vector.sb3 import sb3_vec_env
from .vector.vector_env import SingleAgentVectorEnv

__all__ = [
    "Bernoulli",
    "Game",
    "MarkovGame",
    "Normal",
    "SingleAgentEnv",
    "SingleAgentVectorEnv",
    "Uniform",
    "env",
    "load_game",
    "parallel_env",
    "parallel_vec_env",
    "save_game",
    "sb3_vec_env",
]

set_public_module(__name__, Empirical, ParallelVectorEnv, TurnBasedEnv, ZeroSumEnv, sb3_vec_env)
registration.register()
