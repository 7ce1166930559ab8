"""A solution from a file."""

from __future__ import annotations

from kfpde.io.files import PathLike
from kfpde.solution import saving
from kfpde.solution.solution import Solution


def load(path: PathLike) -> Solution:
    """Open a saved solution. It needs none of the functions that stated its problem.

    Args:
        path: a file that `solution.save` wrote, in this or an earlier kfpde.

    Examples:
        >>> import kfpde as kf
        >>> conditions = [kf.Equation(lambda u: u.laplacian + 8), kf.Dirichlet(0.0)]
        >>> kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions), points=40).save("string.kfpde")
        >>> kf.load("string.kfpde")["u"]([0.5]).round(3).tolist()
        [1.0]
    """
    fields, parameters, points, record, error, given = saving.read(path)
    return Solution(fields, parameters, points, record, lambda: error, given)
