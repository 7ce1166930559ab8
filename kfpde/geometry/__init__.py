"""Domains, the named parts of their boundaries, and points that sample them."""

from kfpde.geometry.ball import Ball
from kfpde.geometry.box import Box
from kfpde.geometry.cloud import PointCloud
from kfpde.geometry.domain import Domain
from kfpde.geometry.mesh import Mesh
from kfpde.geometry.points import Contacts, Points, as_points
from kfpde.geometry.polygon import Polygon
from kfpde.geometry.regions import Regions
from kfpde.geometry.spacetime import SpaceTime
from kfpde.geometry.state import domain_from_state

__all__ = [
    "Ball",
    "Box",
    "Contacts",
    "Domain",
    "Mesh",
    "PointCloud",
    "Points",
    "Polygon",
    "Regions",
    "SpaceTime",
    "as_points",
    "domain_from_state",
]
