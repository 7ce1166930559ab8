"""Linear elasticity, in plane stress or in three dimensions."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases import quadrature
from benchmarks.cases.case import Case, unit_square, value_at

YOUNG, POISSON = 1000.0, 0.3
# The deflection of the middle of a cantilever's end, by its length.
TIPS = {5.0: -0.971999, 20.0: -240.360}


def _lame(young, dimension):
    shear = young / (2 * (1 + POISSON))
    return 2 * shear * POISSON / (1 - (dimension - 1) * POISSON), shear


def _stress(gradient, young):
    """From gradient[..., i, j], the slope of displacement i along axis j."""
    dimension = gradient.shape[-1]
    first, shear = _lame(young, dimension)
    dilation = gradient.trace(axis1=-2, axis2=-1)[..., None, None]
    return first * dilation * np.eye(dimension) + shear * (gradient + gradient.swapaxes(-1, -2))


def _divergence(fields, young):
    """Of the stress."""
    first, shear = _lame(young, len(fields))
    axes = "xyz"[: len(fields)]
    return tuple(
        sum(
            shear * own.d(j, j) + (first + shear) * other.d(i, j)
            for j, other in zip(axes, fields, strict=True)
        )
        for i, own in zip(axes, fields, strict=True)
    )


def _traction(fields, normal, young):
    stress = _stress(jnp.stack([field.grad for field in fields]), young)
    return tuple(row @ normal for row in stress)


def equilibrium(weight=0.0, young=YOUNG):
    def residual(u, v):
        along, up = _divergence((u, v), young)
        return along, up - weight

    return kf.Equation(residual)


def loaded(on, load=(0.0, 0.0), young=YOUNG):
    """A uniform traction, by default none."""

    def residual(u, v, normal):
        along, up = _traction((u, v), normal, young)
        return along - load[0], up - load[1]

    return kf.Equation(residual, on=on)


def clamped(on, names="uv", offset=0.0):
    return [kf.Dirichlet(offset, on=on, field=name) for name in names]


def symmetric(on, field):
    """No displacement across a side that is parallel to an axis, and no shear along it."""
    return [
        kf.Dirichlet(0.0, on=on, field=field),
        kf.Equation(lambda u, v: u.d("y") + v.d("x"), on=on),
    ]


def solid(domain, conditions):
    return kf.Problem(domain, conditions, {name: kf.Field() for name in "uvw"[: len(domain.axes)]})


def stresses(solution, X, young=YOUNG):
    """A solution's stress tensor at each point."""
    count = X.shape[1]
    slopes = [[solution[name].d(axis)(X) for axis in "xyz"[:count]] for name in "uvw"[:count]]
    return _stress(np.moveaxis(np.array(slopes), -1, 0), young)


def stress_at(axes, *point):
    """The figure that is one component of stress, like "xx", at a point."""
    i, j = map("xyz".index, axes)
    return lambda solution: float(stresses(solution, np.array([point], float))[0, i, j])


def reaction(rule, normal, axis, young=YOUNG):
    """The figure that is a flat support's force on the body, along an axis."""
    X, weights = rule
    row = "xyz".index(axis)
    return lambda solution: float(weights @ stresses(solution, X, young)[:, row] @ normal)


def cantilever(length=5.0, metre=1.0, young=YOUNG, offset=0.0):
    """A strip under its weight of 1 per area, `metre` high and `length` times as long.

    `offset` is added to both displacements, and the figure "tip" takes it off again.
    """
    conditions = [
        equilibrium(1.0, young),
        *clamped("x_min", offset=offset),
        loaded(["x_max", "y_min", "y_max"], young=young),
    ]
    wall = quadrature.segment((0, 0), (0, metre))
    figures = {"reaction": (reaction(wall, (-1, 0), "y", young), length * metre**2)}
    middle = quadrature.segment((length * metre / 2, 0), (length * metre / 2, metre))
    figures["section"] = reaction(middle, (-1, 0), "y", young), length * metre**2 / 2
    if length in TIPS:
        tip = value_at("v", length * metre, metre / 2, offset=offset)
        figures["tip"] = tip, TIPS[length] * metre**2 * YOUNG / young
    return Case(solid(kf.Box(x=(0, length * metre), y=(0, metre)), conditions), {}, figures)


def cantilever_3d():
    """A bar of square section, under a weight of 1 per volume along −y."""

    def residual(u, v, w):
        along, up, across = _divergence((u, v, w), YOUNG)
        return along, up - 1, across

    free = ["x_max", "y_min", "y_max", "z_min", "z_max"]
    conditions = [
        kf.Equation(residual),
        *clamped("x_min", "uvw"),
        kf.Equation(lambda u, v, w, normal: _traction((u, v, w), normal, YOUNG), on=free),
    ]
    figures = {
        "reaction": (reaction(quadrature.unit_face(), (-1, 0, 0), "y"), 5.0),
        "tip": (value_at("v", 5, 0.5, 0.5), -0.95993),
    }
    return Case(solid(kf.Box(x=(0, 5), y=(0, 1), z=(0, 1)), conditions), {}, figures)


def bending():
    """Timoshenko's cubic for a downward end load of 1, spread as a parabola."""

    def u(x, y):
        s = y - 0.5
        return 2 / YOUNG * s * ((30 - 3 * x) * x + (2 + POISSON) * (s**2 - 0.25))

    def v(x, y):
        bent = 3 * POISSON * (y - 0.5) ** 2 * (5 - x) + (15 - x) * x**2
        return -2 / YOUNG * (bent + (4 + 5 * POISSON) * x / 4)

    def end(y, u, v, normal):
        along, up = _traction((u, v), normal, YOUNG)
        return along, up + 6 * y * (1 - y)

    conditions = [
        equilibrium(),
        kf.Dirichlet(u, on="x_min", field="u"),
        kf.Dirichlet(v, on="x_min", field="v"),
        kf.Equation(end, on="x_max"),
        loaded(["y_min", "y_max"]),
    ]
    figures = {
        "reaction": (reaction(quadrature.segment((0, 0), (0, 1)), (-1, 0), "y"), 1.0),
        "tip": (value_at("v", 5, 0.5), v(5, 0.5)),
    }
    return Case(solid(kf.Box(x=(0, 5), y=(0, 1)), conditions), {"u": u, "v": v}, figures)


def hole():
    """A quarter of a plate with a hole, in unit tension."""
    conditions = [
        equilibrium(),
        *symmetric("x_min", "u"),
        *symmetric("y_min", "v"),
        loaded("x_max", (1.0, 0.0)),
        loaded(["y_max", "hole"]),
    ]
    figures = {
        "reaction": (reaction(quadrature.segment((0, 0.2), (0, 1)), (-1, 0), "x"), -1.0),
        "stress": (stress_at("xx", 0, 0.2), 3.3601),
    }
    return Case(solid(unit_square() - kf.Ball((0, 0), 0.2, name="hole"), conditions), {}, figures)
