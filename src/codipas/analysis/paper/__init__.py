"""The paper's figures redrawn and its claims checked: what `codipas paper` runs."""

from codipas._common.state import set_public_module

from .claim import Check, Claim
from .reproduction import reproduce

__all__ = ["Check", "Claim", "reproduce"]

set_public_module(__name__)
