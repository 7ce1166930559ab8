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
from kfpde.geometry import Ball, Box, PointCloud, Points, Polygon, SpaceTime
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
    Neumann,
    Observations,
    Parameter,
    Periodic,
    Problem,
    Robin,
)
from kfpde.solution.solution import Solution, load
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
    "Gaussian",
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
    "Robin",
    "ScaleFree",
    "Solution",
    "SpaceTime",
    "Sparse",
    "Table",
    "factor",
    "load",
    "read_mesh",
    "read_table",
    "solve",
]
