"""The elliptic problem by finite differences and by finite elements.

Each solver returns the solution as a function of points, and its number of unknowns.
"""

import numpy as np
import pyamg
import scipy.sparse as sp
import skfem
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

from benchmarks.cases.paper import ELLIPTIC, sines
from benchmarks.speed.timing import best_time

_ELEMENTS = {2: skfem.ElementTriP2, 4: skfem.ElementTriP4}
_COARSEST_CELLS = 32


def source(x, y):
    return sines(ELLIPTIC, x, y, 1) + sines(ELLIPTIC, x, y) ** 3


def _five_point(cells: int):
    """The inner nodes along an axis, −Δ on their grid, and f there."""
    nodes = np.arange(1, cells) / cells
    matrix = cells**2 * pyamg.gallery.poisson((cells - 1, cells - 1), format="csr")
    return nodes, matrix, source(nodes[:, None], nodes).ravel()


def multigrid_seconds(side: int, solver: str) -> float:
    """One linear five-point problem on side² unknowns: assembly, set-up, and CG to 1e-10."""

    def solve():
        _, matrix, load = _five_point(side + 1)
        getattr(pyamg, solver)(matrix).solve(load, tol=1e-10, accel="cg")

    return best_time(solve, 2)


def _difference_spline(cells: int) -> RectBivariateSpline:
    nodes, matrix, load = _five_point(cells)
    nested = cells > _COARSEST_CELLS
    u = _difference_spline(cells // 4)(nodes, nodes).ravel() if nested else np.zeros(len(load))
    # From the coarser solution, one rough step leaves far less than the stencil's own error.
    for _ in range(1 if nested else 5):
        solver = pyamg.ruge_stuben_solver(matrix + sp.diags(3 * u**2, format="csr"))
        u = u + solver.solve(load - matrix @ u - u**3, tol=1e-3, accel="cg")
    nodes = np.linspace(0, 1, cells + 1)
    return RectBivariateSpline(nodes, nodes, np.pad(u.reshape(cells - 1, -1), 1))


def differences(cells: int):
    """Five-point differences by Newton and PyAMG, with a cubic spline between the nodes."""
    spline = _difference_spline(cells)
    return lambda X: spline.ev(*X.T), (cells - 1) ** 2


@skfem.BilinearForm
def _jacobian(u, v, w):
    return dot(grad(u), grad(v)) + w.slope * u * v


@skfem.LinearForm
def _residual(v, w):
    return dot(grad(w.u), grad(v)) + w.reaction * v


def _dissected(grid: np.ndarray, degree: int) -> list[np.ndarray]:
    """Nested dissection along the cells' edges, which fills in less than SuperLU's own orders."""
    if grid.shape[0] < grid.shape[1]:
        grid = grid.T
    if (cells := (len(grid) + 1) // degree) < 2 or grid.size < 16:
        return [grid.ravel()]
    cut = cells // 2 * degree - 1
    return [*_dissected(grid[:cut], degree), *_dissected(grid[cut + 1 :], degree), grid[cut]]


def elements(degree: int, cells: int):
    """Lagrange triangles in scikit-fem, started from coarse differences."""
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(edges, edges), _ELEMENTS[degree]())
    grid = np.empty((degree * cells + 1,) * 2, int)
    grid[*np.rint(basis.doflocs * degree * cells).astype(int)] = np.arange(basis.N)
    free, u = np.concatenate(_dissected(grid[1:-1, 1:-1], degree)), basis.zeros()
    nodes = np.linspace(0, 1, len(grid))[1:-1]
    u[grid[1:-1, 1:-1]] = _difference_spline(min(max(2 * cells, 32), 128))(nodes, nodes)
    load, field = source(*np.asarray(basis.global_coordinates())), basis.interpolate(u)
    matrix = _jacobian.assemble(basis, slope=3 * np.asarray(field) ** 2)[free][:, free]
    factors = splu(matrix.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    # The start is so close that one factorisation serves all steps, each gaining three digits.
    for _ in range(8):
        residual = _residual.assemble(basis, u=field, reaction=np.asarray(field) ** 3 - load)
        step = factors.solve(residual[free])
        u[free] -= step
        if np.abs(step).max() < 1e-6:
            break
        field = basis.interpolate(u)

    def evaluate(X):
        # The search for elements takes memory quadratic in the number of points.
        return np.concatenate([basis.probes(part.T) @ u for part in np.array_split(X, 40)])

    return evaluate, len(free)
