"""Steady Navier–Stokes flows through channels with an open outlet."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases import quadrature
from benchmarks.cases.case import Case, value_at


def channel(domain, viscosity, inflow, inlet, outlet, walls, density=1.0, offset=0.0):
    """`inflow` is u on the inlet, and `offset` the pressure beyond the outlet."""
    friction = density * viscosity

    def navier_stokes(u, v, p):
        momentum = density * jnp.array([u.value, v.value])
        return (
            momentum @ u.grad + p.d("x") - friction * u.laplacian,
            momentum @ v.grad + p.d("y") - friction * v.laplacian,
            u.d("x") + v.d("y"),
        )

    def open_end(u, v, p, normal):
        excess = p.value - offset
        return friction * u.dn - excess * normal[0], friction * v.dn - excess * normal[1]

    conditions = [
        kf.Equation(navier_stokes),
        kf.Dirichlet(inflow, on=inlet, field="u"),
        kf.Dirichlet(0.0, on=walls, field="u"),
        kf.Dirichlet(0.0, on=[inlet, *walls], field="v"),
        kf.Equation(open_end, on=outlet),
    ]
    return kf.Problem(domain, conditions, {name: kf.Field() for name in "uvp"})


def flux(start, end):
    """The figure that is the flow across a segment, from its left to its right."""
    X, weights = quadrature.segment(start, end)
    dx, dy = np.subtract(end, start) / weights.sum()
    return lambda solution: float(weights @ (dy * solution["u"](X) - dx * solution["v"](X)))


def cylinder():
    """Schäfer and Turek's benchmark 2D-1, at a Reynolds number of 20."""
    center, radius, viscosity = (0.2, 0.2), 0.05, 1e-3
    domain = kf.Box(x=(0, 2.2), y=(0, 0.41)) - kf.Ball(center, radius, name="cylinder")
    X, weights = quadrature.circle(center, radius)
    normals = (X - center).T / radius

    def inflow(y):
        return 1.2 * y * (0.41 - y) / 0.41**2

    def coefficients(solution):
        slopes = np.array([[solution[name].d(axis)(X) for axis in "xy"] for name in "uv"])
        viscous = viscosity * np.sum((slopes + slopes.swapaxes(0, 1)) * normals, axis=1)
        return 500 * (viscous - solution["p"](X) * normals) @ weights

    front, back = value_at("p", 0.15, 0.2), value_at("p", 0.25, 0.2)
    figures = {
        "outflow": (flux((2.2, 0), (2.2, 0.41)), 0.082),
        "pressure drop": (lambda solution: front(solution) - back(solution), 0.117520),
        "drag": (lambda solution: float(coefficients(solution)[0]), 5.57954),
        "lift": (lambda solution: float(coefficients(solution)[1]), 0.010619),
    }
    problem = channel(domain, viscosity, inflow, "x_min", "x_max", ["y_min", "y_max", "cylinder"])
    return Case(problem, {}, figures)


def step():
    """A channel that doubles its width at a backward-facing step."""
    domain = kf.Box(x=(0, 10), y=(0, 2)) - kf.Box(x=(0, 3), y=(0, 1), name="step")
    walls = ["y_min", "y_max", "step"]
    problem = channel(domain, 0.1, lambda y: 6 * (y - 1) * (2 - y), "x_min", "x_max", walls)
    figures = {
        "outflow": (flux((10, 0), (10, 2)), 1.0),
        "inlet pressure": (value_at("p", 0, 1.5), 4.6442),
        "speed": (value_at("u", 5, 1), 0.76453),
    }
    for x in 1, 2, 2.9, 3.1, 4, 6, 8:
        figures[f"flux at {x}"] = flux((x, 1 if x < 3 else 0), (x, 2)), 1.0
    return Case(problem, {}, figures)


def poiseuille(metre=1.0, density=1.0, offset=0.0):
    """A straight channel, with lengths in units of which `metre` make its width.

    `offset` is added to the pressure, and the figure "inlet pressure" takes it off again.
    """
    length, slope = 5 * metre, 0.16 * density * metre

    def inflow(y):
        return 4 * y * (1 - y / metre)

    domain, walls = kf.Box(x=(0, length), y=(0, metre)), ["y_min", "y_max"]
    problem = channel(domain, 0.02 * metre**2, inflow, "x_min", "x_max", walls, density, offset)
    exact = {
        "u": lambda x, y: inflow(y),
        "v": lambda x, y: 0 * x,
        "p": lambda x, y: offset + slope * (length - x),
    }
    figures = {
        "outflow": (flux((length, 0), (length, metre)), 2 / 3 * metre**2),
        "inlet pressure": (value_at("p", 0, metre / 2, offset=offset), slope * length),
    }
    return Case(problem, exact, figures)
