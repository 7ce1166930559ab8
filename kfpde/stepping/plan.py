"""What a march is to do, and why it may end early."""

from __future__ import annotations

from typing import NamedTuple

from kfpde.stepping.spacing import Limits


class Plan(NamedTuple):
    """A march whose points do not adapt is a pilot. It fails beyond its `budget` of work."""

    tolerance: float
    limits: Limits
    is_adaptive: bool
    budget: float
    seed: int


class Stalled(Exception):
    """The march cannot go on. `cause` is "roughening", "budget", "constraints" or "steps"."""

    def __init__(self, cause: str) -> None:
        self.cause = cause
