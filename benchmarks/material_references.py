"""Compute the figures of the parts of several materials with scikit-fem, at two resolutions.

    python -m benchmarks.material_references [name ...]

Each problem is stated again here, in weak form, and measured by its case's own figures.
"""

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from benchmarks.cases import materials
from benchmarks.comparison_table import compare

mass = skfem.BilinearForm(lambda u, v, _: u * v)
load = skfem.LinearForm(lambda v, w: w.density * v)


def conduction(basis, k):
    """For a conductivity in each cell."""
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    return form.assemble(basis, k=k[:, None])


def solved(name, basis, matrix, vector, cold=None):
    """As a solution, which is zero on the facets `cold`."""
    system = matrix, vector
    if cold is not None:
        system = skfem.condense(matrix, vector, D=basis.get_dofs(cold))
    field = basis.interpolator(skfem.solve(*system))
    return {name: lambda X: field(X.T)}


def middles(mesh):
    return mesh.p[:, mesh.t].mean(axis=1)


def conjugate(level):
    """The velocity is Poiseuille's. The cells shrink towards the inlet and the wall."""
    s = np.linspace(0, 1, 12 * 2**level + 1) ** 2
    mesh = skfem.MeshTri.init_tensor(
        np.union1d(s, np.linspace(1, 4, len(s))), np.union1d(-s / 2, s)
    )
    basis, in_wall = skfem.Basis(mesh, skfem.ElementTriP3()), middles(mesh)[1] < 0

    @skfem.BilinearForm
    def advection(u, v, w):
        return 50 * np.maximum(6 * w.x[1] * (1 - w.x[1]), 0) * grad(u)[0] * v

    matrix = conduction(basis, np.where(in_wall, 10.0, 1.0)) + advection.assemble(basis)
    heat = load.assemble(basis, density=20.0 * in_wall[:, None])
    return solved("T", basis, matrix, heat, lambda x: x[0] == 0)


def cable(level):
    """Many points on the two circles keep the polygons' error below that of the elements."""
    count, circles = 60 * 2**level, [(0, 0.6), (0.15 + 0.1j, 0.25)]
    ticks = np.linspace(-1, 1, count + 1)
    nodes = (ticks + 1j * ticks[:, None]).ravel()
    for center, radius in circles:
        nodes = nodes[np.abs(np.abs(nodes - center) - radius) > 1 / count]
    turn = np.exp(2j * np.pi * np.arange(8 * count) / (8 * count))
    nodes = np.concatenate([nodes, *(center + radius * turn for center, radius in circles)])
    X = np.array([nodes.real, nodes.imag])
    mesh = skfem.MeshTri(X, np.ascontiguousarray(Delaunay(X.T).simplices.T))
    basis, middle = skfem.Basis(mesh, skfem.ElementTriP2()), [1, 1j] @ middles(mesh)
    layer = sum(np.abs(middle - center) < radius for center, radius in circles)
    top = mass.assemble(basis.boundary(lambda x: x[1] == 1))
    matrix = conduction(basis, np.array([2, 0.2, 380])[layer]) + 2 * top
    heat = load.assemble(basis, density=100.0 * (layer == 2)[:, None])
    return solved("u", basis, matrix, heat, lambda x: x[1] == -1)


def mould(level):
    """On the file's own cells, refined."""
    mesh = skfem.Mesh.load(materials.MOULD).refined(2 + level)
    basis, k = skfem.Basis(mesh, skfem.ElementTriP2()), np.full(mesh.nelements, 25.0)
    k[mesh.subdomains["copper"]] = 380.0
    channels, cavity = basis.boundary("channels"), basis.boundary("cavity")
    matrix = conduction(basis, k) + 5000 * mass.assemble(channels)
    heat = load.assemble(cavity, density=5e4) + load.assemble(channels, density=5000.0 * 20)
    return solved("T", basis, matrix, heat)


PROBLEMS = {
    "conjugate": (materials.conjugate, conjugate),
    "cable": (materials.cable, cable),
    "mould": (materials.mould, mould),
}

if __name__ == "__main__":
    raise SystemExit(compare(PROBLEMS, __doc__))
