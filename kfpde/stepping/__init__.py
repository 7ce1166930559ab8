"""Initial-value problems by adaptive, implicit time steps, and the choice of those or slabs."""

from kfpde.stepping.choice import solve_in_time
from kfpde.stepping.outcome import Outcome

__all__ = ["Outcome", "solve_in_time"]
