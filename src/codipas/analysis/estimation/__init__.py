"""Games estimated from a log or a simulator."""

from .estimate import Estimate
from .from_log import estimate_from_log
from .from_simulator import estimate_from_simulator

__all__ = ["Estimate", "estimate_from_log", "estimate_from_simulator"]
