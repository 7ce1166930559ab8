"""Domains, the named parts of their boundaries, and points that sample them."""

from kfpde.geometry.box import Box
from kfpde.geometry.domain import Domain
from kfpde.geometry.points import Contacts, Points, as_points
from kfpde.geometry.spacetime import SpaceTime

__all__ = ["Box", "Contacts", "Domain", "Points", "SpaceTime", "as_points"]
