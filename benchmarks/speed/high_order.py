"""Three problems by NGSolve's elements of any order, on all threads, from the shape onwards.

It needs `pip install ngsolve`. Each solver returns a function that measures its error, and its
number of unknowns. The unknowns inside the elements are condensed.
"""

import contextlib

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh

from benchmarks.cases import flows, paper, solids
from benchmarks.cases.case import rms
from benchmarks.references import POISSON, YOUNG, box, disc, occ
from kfpde.kernels.compiled import thread_count

_MOST_STEPS, _GAPS = 50, (1e-4, 2e-4)


@contextlib.contextmanager
def _threaded():
    ng.SetNumThreads(thread_count())
    with ng.TaskManager():
        yield


def _inverse(form, library="sparsecholesky"):
    """Of an assembled form, through its condensed matrix."""
    inverse = form.mat.Inverse(form.space.FreeDofs(True), inverse=library)
    same = ng.IdentityMatrix(form.space.ndof)
    outwards, inwards = same + form.harmonic_extension_trans, same + form.harmonic_extension
    return inwards @ inverse @ outwards + form.inner_solve


def _newton(residual, linearized, state, tolerance):
    """It keeps a factorisation while the steps shrink tenfold, and stops by the steps to come."""
    step, inverse, before = state.vec.CreateVector(), linearized(), None
    for _ in range(_MOST_STEPS):
        step.data = inverse * residual()
        state.vec.data -= step
        size = step.Norm() / state.vec.Norm()
        if size * (min(size / before, 1) if before else 1) < tolerance:
            return
        if size > 0.1 * (before or 1):
            inverse = linearized()
        before = size
    raise RuntimeError("Newton's method did not converge.")


def _applied(form, state, load=None):
    out = state.vec.CreateVector()

    def residual():
        form.Apply(state.vec, out)
        if load is not None:
            out.data -= load
        return out

    return residual


def _elliptic_on(mesh, order, start, tolerance):
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (u, v), state = space.TnT(), ng.GridFunction(space)
    if start is not None:
        # The shape functions are hierarchical, and those of the vertices come first.
        state.vec[: len(start.vec)] = start.vec
    modes = {k: ng.sin(k * np.pi * ng.x) * ng.sin(k * np.pi * ng.y) for k in paper.ELLIPTIC}
    exact = sum(a * modes[k] for k, a in paper.ELLIPTIC.items())
    bending = sum(2 * (k * np.pi) ** 2 * a * modes[k] for k, a in paper.ELLIPTIC.items())
    load = ng.LinearForm((bending + exact * exact * exact).Compile() * v * ng.dx(bonus_intorder=2))
    form = ng.BilinearForm(space, nonassemble=True)
    form += (ng.grad(u) * ng.grad(v) + u * u * u * v) * ng.dx

    def linearized():
        terms = (ng.grad(u) * ng.grad(v) + 3 * state * state * u * v) * ng.dx
        return _inverse(ng.BilinearForm(terms, condense=True, symmetric=True).Assemble())

    _newton(_applied(form, state, load.Assemble().vec), linearized, state, tolerance)
    return state


def elliptic(order: int, cells: int):
    """On squares, from the bilinear solution, until the steps are below the likely error."""
    with _threaded():
        mesh = MakeStructured2DMesh(quads=True, nx=cells, ny=cells)
        likely = np.clip((2 * np.pi / cells / order) ** (order + 1), 1e-11, 1e-3)
        state = _elliptic_on(mesh, order, _elliptic_on(mesh, 1, None, 1e-2), 1e-2 * likely)

    def error():
        case = paper.elliptic()
        X = case.probes()
        return rms(state(mesh(*X.T)).ravel() - case.exact["u"](*X.T))

    return error, state.space.ndof


def _meshed(shape, size, grading):
    return ng.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=size, grading=grading))


def cantilever(order: int, finest: float):
    """The error is that of the tip's deflection. The triangles shrink to the clamped corners."""
    with _threaded():
        strip = box((0, 5), (0, 1))
        strip.edges.Min(occ.X).name, strip.edges.Min(occ.X).vertices.maxh = "wall", finest
        space = ng.VectorH1(mesh := _meshed(strip, 1.0, 0.7), order=order, dirichlet="wall")
        (u, v), state = space.TnT(), ng.GridFunction(space)
        shear, lame = YOUNG / (2 + 2 * POISSON), YOUNG * POISSON / (1 - POISSON**2)
        strains = ng.InnerProduct(ng.Sym(ng.grad(u)), ng.Sym(ng.grad(v)))
        terms = (2 * shear * strains + lame * ng.div(u) * ng.div(v)) * ng.dx
        inverse = _inverse(ng.BilinearForm(terms, condense=True, symmetric=True).Assemble())
        state.vec.data = inverse * ng.LinearForm(-v[1] * ng.dx).Assemble().vec
    return lambda: abs(state(mesh(5, 0.5))[1] / solids.TIPS[5.0] - 1), space.ndof


def cylinder(order: int, finest: float):
    """Taylor–Hood elements. The error is the worse of the pressure drop's and the drag's."""
    with _threaded():
        channel, obstacle = box((0, 2.2), (0, 0.41)), disc((0.2, 0.2), 0.05)
        channel.edges.name, obstacle.edges.name, obstacle.edges.maxh = "wall", "obstacle", finest
        channel.edges.Min(occ.X).name, channel.edges.Max(occ.X).name = "inlet", "outlet"
        mesh = _meshed(channel - obstacle, min(0.2, 15 * finest), 0.3)
        mesh.Curve(order)
        velocities = ng.VectorH1(mesh, order=order, dirichlet="inlet|wall|obstacle")
        pressures = ng.H1(mesh, order=order - 1)
        # An element's own velocities need not determine its own pressures.
        pressures.SetCouplingType(ng.IntRange(0, pressures.ndof), ng.COUPLING_TYPE.INTERFACE_DOF)
        space = velocities * pressures
        ((u, p), (v, q)), state = space.TnT(), ng.GridFunction(space)
        w, pressure = state.components
        w.Set(ng.CF((1.2 * ng.y * (0.41 - ng.y) / 0.41**2, 0)), definedon=mesh.Boundaries("inlet"))
        stokes = 1e-3 * ng.InnerProduct(ng.grad(u), ng.grad(v)) - p * ng.div(v) - q * ng.div(u)
        form = ng.BilinearForm(space, nonassemble=True)
        form += (stokes + (ng.grad(u) * u) * v).Compile() * ng.dx

        def linearized():
            terms = (stokes + (ng.grad(u) * w + ng.grad(w) * u) * v).Compile() * ng.dx
            return _inverse(ng.BilinearForm(terms, condense=True).Assemble(), "umfpack")

        _newton(residual := _applied(form, state), linearized, state, 1e-6)

    def error():
        # The reaction to a shift of the obstacle converges twice as fast as the stress on it.
        shift, figures = ng.GridFunction(space), flows.cylinder().figures
        shift.components[0].Set(ng.CF((1, 0)), definedon=mesh.Boundaries("obstacle"))
        # The mesh's circle is not exact, so the drop is extrapolated from just outside it.
        near, far = (pressure(mesh(0.15 - d, 0.2)) - pressure(mesh(0.25 + d, 0.2)) for d in _GAPS)
        drop = 2 * near - far
        found = {"drag": -500 * ng.InnerProduct(residual(), shift.vec), "pressure drop": drop}
        return max(abs(each / figures[name][1] - 1) for name, each in found.items())

    return error, space.ndof
