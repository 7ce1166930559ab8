"""Nonlinear PDEs and their inverse problems, solved with Gaussian processes."""

from kfpde import factor
from kfpde.backends.options import Dense, Sparse
from kfpde.errors import (
    AccuracyWarning,
    CapacityError,
    ConvergenceError,
    Error,
    MissingPackageError,
    ProblemError,
)
from kfpde.geometry import Ball, Box, PointCloud, Points, Polygon, Regions, SpaceTime
from kfpde.io.meshes import read_mesh
from kfpde.io.tables import Table, read_table
from kfpde.kernels import Gaussian, Kernel, Matern, ScaleFree
from kfpde.nonlinear.cache import Cache
from kfpde.nonlinear.settings import Learning
from kfpde.problem import (
    At,
    Dirichlet,
    Equation,
    Field,
    Flux,
    Interface,
    Neumann,
    Observations,
    Parameter,
    Periodic,
    Problem,
    Robin,
    d,
    delta,
    div,
    grad,
)
from kfpde.solution.loading import load
from kfpde.solution.solution import Solution
from kfpde.solver.api import solve

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "At",
    "Ball",
    "Box",
    "Cache",
    "CapacityError",
    "ConvergenceError",
    "Dense",
    "Dirichlet",
    "Equation",
    "Error",
    "Field",
    "Flux",
    "Gaussian",
    "Interface",
    "Kernel",
    "Learning",
    "Matern",
    "MissingPackageError",
    "Neumann",
    "Observations",
    "Parameter",
    "Periodic",
    "PointCloud",
    "Points",
    "Polygon",
    "Problem",
    "ProblemError",
    "Regions",
    "Robin",
    "ScaleFree",
    "Solution",
    "SpaceTime",
    "Sparse",
    "Table",
    "d",
    "delta",
    "div",
    "factor",
    "grad",
    "load",
    "read_mesh",
    "read_table",
    "solve",
]
