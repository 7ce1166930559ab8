"""What the user states, and its translation into measurements and constraints."""

from kfpde.problem.calculus import d, delta, div, grad
from kfpde.problem.collocation import Collocation, Linearization
from kfpde.problem.conditions import (
    At,
    Dirichlet,
    Equation,
    Flux,
    Interface,
    Neumann,
    Periodic,
    Robin,
)
from kfpde.problem.formulation import Formulation, formulate
from kfpde.problem.observations import Observations
from kfpde.problem.problem import Problem
from kfpde.problem.unknowns import Field, Parameter

__all__ = [
    "At",
    "Collocation",
    "Dirichlet",
    "Equation",
    "Field",
    "Flux",
    "Formulation",
    "Interface",
    "Linearization",
    "Neumann",
    "Observations",
    "Parameter",
    "Periodic",
    "Problem",
    "Robin",
    "d",
    "delta",
    "div",
    "formulate",
    "grad",
]
