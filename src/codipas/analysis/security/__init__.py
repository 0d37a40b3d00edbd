"""Security games: several guards cover many targets, and an attacker strikes one of them."""

from .game import SecurityGame
from .plan import CoveragePlan, best_coverage

__all__ = ["CoveragePlan", "SecurityGame", "best_coverage"]
