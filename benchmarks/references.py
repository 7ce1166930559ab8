"""Compute the figures of the solids, flows and parts with NGSolve, at two resolutions.

    python -m benchmarks.references [name ...]

Each problem is stated again here, in weak form, and measured by its case's own figures.
"""

import functools

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve.meshes import MakeStructured3DMesh

from benchmarks.cases import flows, parts, solids
from benchmarks.comparison_table import compare

YOUNG, POISSON = 1000, 0.3


class Field:
    """A finite element function, called as a field of a kfpde solution is."""

    def __init__(self, mesh, value, gradient=None):
        self.mesh, self.value, self.gradient = mesh, value, gradient

    def __call__(self, X):
        return self.value(self.mesh(*X.T)).ravel()

    def d(self, axis):
        return Field(self.mesh, self.gradient["xyz".index(axis)])


def components(mesh, vector):
    slopes = ng.grad(vector)
    return {name: Field(mesh, vector[i], slopes[i, :]) for i, name in enumerate("uvw"[: mesh.dim])}


def polygon(vertices):
    plane = occ.WorkPlane().MoveTo(*vertices[0])
    for vertex in vertices[1:]:
        plane.LineTo(*vertex)
    return plane.Close().Face()


def box(x, y):
    return polygon([(x[0], y[0]), (x[1], y[0]), (x[1], y[1]), (x[0], y[1])])


def disc(center, radius):
    return occ.WorkPlane().Circle(*center, radius).Face()


def meshed(shape, size, level, singular=True, **sides):
    """Triangles, which shrink towards `singular` corners. A side is an axis and a value on it."""
    shape = shape.UnifySameDomain()
    shape.edges.name = "rest"
    for name, (axis, value) in sides.items():
        for edge in shape.edges:
            if abs(edge.center["xy".index(axis)] - value) < 1e-9:
                edge.name = name
    if singular:
        shape.vertices.maxh = size * 1e-4 / 10**level
    size /= 1.5**level
    grading = 0.5 if singular else 0.2
    geometry = occ.OCCGeometry(shape, dim=2)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size, grading=grading, curvaturesafety=5 + 3 * level))
    mesh.Curve(5 + level)
    return mesh


def solved(space, stiffness, load):
    matrix = ng.BilinearForm(stiffness).Assemble().mat
    result = ng.GridFunction(space)
    inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    result.vec.data = inverse * ng.LinearForm(load).Assemble().vec
    return result


def elastic(mesh, order, load, where, **supports):
    space = ng.VectorH1(mesh, order=order, **supports)
    u, v = space.TnT()
    shear = YOUNG / (2 * (1 + POISSON))
    lame = YOUNG * POISSON / (1 + POISSON) / (1 - POISSON if mesh.dim == 2 else 1 - 2 * POISSON)
    strains = ng.InnerProduct(ng.Sym(ng.grad(u)), ng.Sym(ng.grad(v)))
    stiffness = (2 * shear * strains + lame * ng.div(u) * ng.div(v)) * ng.dx
    return components(mesh, solved(space, stiffness, ng.CF(load) * v * where))


def flow(mesh, order, viscosity, inflow):
    """Taylor–Hood elements, and Newton's method from Stokes flow."""
    space = ng.VectorH1(mesh, order=order, dirichlet="inlet|rest") * ng.H1(mesh, order=order - 1)
    (u, p), (v, q) = space.TnT()
    stokes = viscosity * ng.InnerProduct(ng.grad(u), ng.grad(v)) - p * ng.div(v) - q * ng.div(u)
    state = ng.GridFunction(space)
    velocity, pressure = state.components
    velocity.Set(ng.CF((inflow, 0)), definedon=mesh.Boundaries("inlet"))
    for inertia in 0, 1:
        form = ng.BilinearForm(space)
        form += (stokes + inertia * (ng.grad(u) * u) * v) * ng.dx(bonus_intorder=order)
        _newton(form, state)
    return components(mesh, velocity) | {"p": Field(mesh, pressure)}


def _newton(form, state):
    residual, change = state.vec.CreateVector(), state.vec.CreateVector()
    for _ in range(15):
        form.Apply(state.vec, residual)
        form.AssembleLinearization(state.vec)
        change.data = form.mat.Inverse(state.space.FreeDofs(), inverse="umfpack") * residual
        state.vec.data -= change
        if change.Norm() < 1e-6 * state.vec.Norm():
            return
    raise RuntimeError("Newton's method did not converge.")


def cantilever(level, length=5):
    mesh = meshed(box((0, length), (0, 1)), 0.4, level, wall=("x", 0))
    return elastic(mesh, 5 + level, (0, -1), ng.dx, dirichlet="wall")


def cantilever_3d(level):
    """The quarter y, z < ½, which is odd about the first plane and even about the second."""
    near = 0.5 * 0.2 ** np.arange(3 + level, -1, -1)
    xs, ys = np.r_[0, near, 1.2, 2.5, 4, 5], np.r_[0, near]

    def graded(*point):
        pairs = zip(point, (xs, ys, ys), strict=True)
        return tuple(float(edges[round(s * (len(edges) - 1))]) for s, edges in pairs)

    cells = {"nx": len(xs) - 1, "ny": len(ys) - 1, "nz": len(ys) - 1}
    mesh = MakeStructured3DMesh(hexes=True, mapping=graded, **cells)
    # The faces x = 0, y = ½ and z = ½ are "back", "right" and "top".
    supports = {"dirichletx": "back|right", "dirichlety": "back", "dirichletz": "back|right|top"}
    return elastic(mesh, 3 + level, (0, -1, 0), ng.dx, **supports)


def hole(level):
    shape = box((0, 1), (0, 1)) - disc((0, 0), 0.2)
    mesh = meshed(shape, 0.1, level, left=("x", 0), bottom=("y", 0), end=("x", 1))
    return elastic(mesh, 5 + level, (1, 0), ng.ds("end"), dirichletx="left", dirichlety="bottom")


def bracket(level):
    mesh = meshed(polygon(parts.BRACKET), 0.3, level, wall=("x", 0), end=("x", 4))
    return elastic(mesh, 5 + level, (0, -1), ng.ds("end"), dirichlet="wall")


def neck(level):
    shape = box((0, 4), (-1, 1)) - disc((2, -1), 0.95) - disc((2, 1), 0.95)
    mesh = meshed(shape, 0.15, level, wall=("x", 0), end=("x", 4))
    return elastic(mesh, 5 + level, (1, 0), ng.ds("end"), dirichlet="wall")


def ell(level):
    mesh = meshed(polygon(parts.ELL), 0.3, level, wall=("y", 3), end=("x", 3))
    return elastic(mesh, 5 + level, (0, -1), ng.ds("end"), dirichlet="wall")


def cylinder(level):
    obstacle = disc((0.2, 0.2), 0.05)
    obstacle.edges.maxh = 0.006 / 1.5**level
    shape = box((0, 2.2), (0, 0.41)) - obstacle
    mesh = meshed(shape, 0.09, level, singular=False, inlet=("x", 0), outlet=("x", 2.2))
    return flow(mesh, 6 + level, 1e-3, 1.2 * ng.y * (0.41 - ng.y) / 0.41**2)


def step(level):
    shape = box((0, 10), (0, 2)) - box((0, 3), (0, 1))
    mesh = meshed(shape, 0.4, level, inlet=("x", 0), outlet=("x", 10))
    return flow(mesh, 4 + level, 0.1, 6 * (ng.y - 1) * (2 - ng.y))


def bend(level):
    turn = (disc((0, 0), 2) - disc((0, 0), 1)) * box((0, 3), (0, 3))
    shape = turn + box((-2, 0), (1, 2)) + box((1, 2), (-3, 0))
    mesh = meshed(shape, 0.2, level, inlet=("x", -2), outlet=("y", -3))
    return flow(mesh, 4 + level, 0.02, 6 * (ng.y - 1) * (2 - ng.y))


def constriction(level):
    shape = box((0, 3), (0, 1)) - box((2, 2.5), (0, 0.3)) - box((2, 2.5), (0.7, 1))
    mesh = meshed(shape, 0.12, level, inlet=("x", 0), outlet=("x", 3))
    return flow(mesh, 4 + level, 0.1, 6 * ng.y * (1 - ng.y))


def nozzle(level):
    mesh = meshed(polygon(parts.NOZZLE), 0.15, level, inlet=("x", 0), outlet=("x", 4))
    return flow(mesh, 4 + level, 0.05, 6 * ng.y * (1 - ng.y))


def _tip_only():
    case = solids.cantilever_3d()
    return case._replace(figures={"tip": case.figures["tip"]})


PROBLEMS = {
    "cantilever": (solids.cantilever, cantilever),
    "cantilever_20": (lambda: solids.cantilever(20.0), functools.partial(cantilever, length=20)),
    "cantilever_3d": (_tip_only, cantilever_3d),
    "hole": (solids.hole, hole),
    "cylinder": (flows.cylinder, cylinder),
    "step": (flows.step, step),
    "bracket": (parts.bracket, bracket),
    "neck": (parts.neck, neck),
    "ell": (parts.ell, ell),
    "bend": (parts.bend, bend),
    "constriction": (parts.constriction, constriction),
    "nozzle": (parts.nozzle, nozzle),
}

if __name__ == "__main__":
    raise SystemExit(compare(PROBLEMS, __doc__))
