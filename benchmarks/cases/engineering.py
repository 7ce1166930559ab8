"""Shapes, fluxes, systems, high orders and long times."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case, unit_square

LAPLACE = kf.Equation(lambda u: u.laplacian)
# Problems whose reference is a few published values: points, and the field's values there.
PLATE_VALUES = [[0.6, 0.2]], [18.25376]
HOLES_VALUES = [[0.0, 0.0], [0.3, 0.0]], [0.23358492, 0.37987067]


def plate():
    """NAFEMS benchmark T4: conduction, with an insulated side and two that lose heat."""
    conditions = [
        kf.Equation(lambda T: T.laplacian),
        kf.Dirichlet(100.0, on="y_min"),
        kf.Neumann(0.0, on="x_min"),
        kf.Robin(750.0, 52.0, 0.0, on=["x_max", "y_max"]),
    ]
    return Case(kf.Problem(kf.Box(x=(0, 0.6), y=(0, 1)), conditions, {"T": kf.Field()}), {})


def _slab_series(x, t):
    turns = np.pi * np.arange(200)
    roots = turns + 1.0
    for _ in range(200):
        roots = turns + np.arctan(2 / roots)
    terms = 4 * np.sin(roots) / (2 * roots + np.sin(2 * roots)) * np.cos(np.outer(x, roots))
    return np.sum(terms * np.exp(-np.outer(t, roots**2)), axis=1)


def slab():
    """Heat flow from a first state that contradicts the Robin condition."""
    conditions = [
        kf.Equation(lambda u: u.d("t") - u.d("x", "x")),
        kf.Dirichlet(1.0, on="initial"),
        kf.Neumann(0.0, on="x_min"),
        kf.Robin(2.0, 1.0, 0.0, on="x_max"),
    ]
    domain = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))
    return Case(kf.Problem(domain, conditions), {"u": _slab_series})


def advection(end=10.0):
    conditions = [
        kf.Equation(lambda u: u.d("t") + u.d("x")),
        kf.Dirichlet(lambda x: jnp.sin(2 * jnp.pi * x), on="initial"),
        kf.Periodic("x"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, end)), conditions)
    return Case(problem, {"u": lambda x, t: np.sin(2 * np.pi * (x - t))})


def string(end=2.0):
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") - u.d("x", "x")),
        kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x) / 2, on="initial"),
        kf.Equation(lambda x, u: u.d("t") - jnp.pi * jnp.sin(3 * jnp.pi * x), on="initial"),
        kf.Dirichlet(0.0),
    ]

    def exact(x, t):
        x, t = np.pi * x, np.pi * t
        return np.sin(x) * np.cos(t) / 2 + np.sin(3 * x) * np.sin(3 * t) / 3

    return Case(kf.Problem(kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, end)), conditions), {"u": exact})


def beam(metre=1.0):
    """A cantilever under its load, with lengths in units of which `metre` make a metre."""
    length, stiffness, load = 2.7 * metre, 2.1e11 * 4.5e-6 * metre**2, 6e4 / metre
    conditions = [
        kf.Equation(lambda w: stiffness * w.d("x", "x", "x", "x") + load),
        kf.Equation(lambda w: (w.value, w.d("x")), on="x_min"),
        kf.Equation(lambda w: (w.d("x", "x"), w.d("x", "x", "x")), on="x_max"),
    ]

    def exact(x):
        return -load * x**2 * (6 * length**2 - 4 * length * x + x**2) / (24 * stiffness)

    return Case(kf.Problem(kf.Box(x=(0, length)), conditions, {"w": kf.Field()}), {"w": exact})


def biharmonic():
    def value(x, y):
        return jnp.exp(x) * jnp.sin(jnp.pi * y)

    def equation(x, y, u):
        squared = u.d(*"xxxx") + 2 * u.d(*"xxyy") + u.d(*"yyyy")
        return squared - (1 - jnp.pi**2) ** 2 * value(x, y)

    def slope(x, y, normal):
        return normal[0] * value(x, y) + normal[1] * jnp.pi * jnp.exp(x) * jnp.cos(jnp.pi * y)

    conditions = [kf.Equation(equation), kf.Dirichlet(value), kf.Neumann(slope)]
    exact = {"u": lambda x, y: np.exp(x) * np.sin(np.pi * y)}
    return Case(kf.Problem(unit_square(), conditions), exact)


def cube(kernel=None):
    def value(x, y, z):
        return jnp.sin(x) * jnp.cos(y) * jnp.exp(z)

    def flux(x, y, z, normal):
        slopes = jnp.cos(x) * jnp.cos(y), -jnp.sin(x) * jnp.sin(y), jnp.sin(x) * jnp.cos(y)
        return jnp.exp(z) * (normal @ jnp.array(slopes))

    conditions = [
        kf.Equation(lambda x, y, z, u: -u.laplacian - value(x, y, z)),
        kf.Neumann(flux, on=["x_max", "y_min", "z_max"]),
        kf.Dirichlet(value, on=["x_min", "y_max", "z_min"]),
    ]
    problem = kf.Problem(kf.Box(x=(0, 1), y=(0, 1), z=(0, 1)), conditions, {"u": kf.Field(kernel)})
    return Case(problem, {"u": lambda x, y, z: np.sin(x) * np.cos(y) * np.exp(z)})


def helmholtz():
    conditions = [
        kf.Equation(lambda u: u.laplacian + 400 * u.value),
        kf.Dirichlet(lambda x, y: jnp.sin(16 * x + 12 * y)),
    ]
    return Case(kf.Problem(unit_square(), conditions), {"u": lambda x, y: np.sin(16 * x + 12 * y)})


_HOLE_CENTERS = [(x, y) for x in (-0.3, 0.3) for y in (-0.3, 0.3)]


def _holes_expansion():
    """Multipoles about the discs plus harmonic polynomials, fitted on the boundary."""

    def basis(x, y):
        z, orders = (x + 1j * y)[:, None], np.arange(1, 25)
        columns = [(z / 0.71) ** (4 * np.arange(20))]
        # The solution has the square's symmetries, so each function is summed over its turns.
        for center, radius in (0.3 + 0.3j, 0.1), (0.7 + 0.3j, 0.1), (0.7 + 0.7j, 0.1):
            turned = [w * 1j**k - center for w in (z, z.conj()) for k in range(4)]
            columns.append(sum(np.log(np.abs(w)) for w in turned))
            poles = sum((radius / w) ** orders for w in turned)
            columns += [poles, 1j * poles]
        return np.hstack(columns).real

    side, angles = np.linspace(0, 0.5, 400), np.linspace(0, 2 * np.pi, 400)
    x = np.concatenate([np.full(400, 0.5), 0.3 + 0.1 * np.cos(angles)])
    y = np.concatenate([side, 0.3 + 0.1 * np.sin(angles)])
    weights = np.linalg.lstsq(basis(x, y), np.repeat([1.0, 0.0], 400), rcond=1e-13)[0]
    return lambda x, y: basis(x, y) @ weights


def holes():
    domain = kf.Box(x=(-0.5, 0.5), y=(-0.5, 0.5), name="outside")
    for center in _HOLE_CENTERS:
        domain = domain - kf.Ball(center, 0.1, name="discs")
    conditions = [LAPLACE, kf.Dirichlet(1.0, on="outside"), kf.Dirichlet(0.0, on="discs")]
    return Case(kf.Problem(domain, conditions), {"u": _holes_expansion()})


def _flow(domain, reynolds, conditions):
    def navier_stokes(u, v, p):
        velocity = jnp.array([u.value, v.value])
        return (
            velocity @ u.grad + p.d("x") - u.laplacian / reynolds,
            velocity @ v.grad + p.d("y") - v.laplacian / reynolds,
            u.d("x") + v.d("y"),
        )

    unknowns = {name: kf.Field() for name in "uvp"}
    return kf.Problem(domain, [kf.Equation(navier_stokes), *conditions], unknowns)


def kovasznay():
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)

    def u(x, y, lib=jnp):
        return 1 - lib.exp(rate * x) * lib.cos(2 * np.pi * y)

    def v(x, y, lib=jnp):
        return rate / (2 * np.pi) * lib.exp(rate * x) * lib.sin(2 * np.pi * y)

    conditions = [
        kf.Dirichlet(u, field="u"),
        kf.Dirichlet(v, field="v"),
        kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]), field="p"),
    ]
    problem = _flow(kf.Box(x=(-0.5, 1), y=(-0.5, 1.5)), 40, conditions)
    return Case(problem, {"u": lambda x, y: u(x, y, np), "v": lambda x, y: v(x, y, np)})


def cavity(reynolds=100):
    """A driven cavity. Its reference is a table of values, which a benchmark takes as a file."""
    conditions = [
        kf.Dirichlet(lambda x: 4 * x * (1 - x), on="y_max", field="u"),
        kf.Dirichlet(0.0, on=["x_min", "x_max", "y_min"], field="u"),
        kf.Dirichlet(0.0, field="v"),
        kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]), field="p"),
    ]
    return Case(_flow(unit_square(), reynolds, conditions), {})


def corner():
    """Laplace's equation round a re-entrant corner."""

    def exact(x, y, lib=jnp):
        angle = (lib.arctan2(y, x) + np.pi / 4) % (2 * np.pi) - np.pi / 4
        return (x**2 + y**2) ** (1 / 3) * lib.sin(2 * angle / 3)

    shape = kf.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
    problem = kf.Problem(shape, [LAPLACE, kf.Dirichlet(exact)])
    return Case(problem, {"u": lambda x, y: exact(x, y, np)})
