"""Navier–Stokes flows in time, with a density of 1."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case, unit_square, value_at


def flow(space, end, viscosity, *conditions):
    def navier_stokes(u, v, p):
        velocity = jnp.array([u.value, v.value])
        return (
            u.d("t") + velocity @ u.grad + p.d("x") - viscosity * u.laplacian,
            v.d("t") + velocity @ v.grad + p.d("y") - viscosity * v.laplacian,
            u.d("x") + v.d("y"),
        )

    domain, fields = kf.SpaceTime(space, t=(0, end)), {name: kf.Field() for name in "uvp"}
    return kf.Problem(domain, [kf.Equation(navier_stokes), *conditions], fields)


def taylor_green(end=4.0):
    """Vortices that decay as a steady stream carries them through a box."""
    viscosity = 0.05

    def fields(x, y, t, lib):
        x, decay = x - t / 2, lib.exp(-2 * viscosity * t)
        return {
            "u": 0.5 - lib.cos(x) * lib.sin(y) * decay,
            "v": lib.sin(x) * lib.cos(y) * decay,
            "p": -(lib.cos(2 * x) + lib.cos(2 * y)) / 4 * decay**2,
        }

    def exact(name, lib):
        return lambda x, y, t: fields(x, y, t, lib)[name]

    conditions = [
        *(kf.Dirichlet(exact(name, jnp), on=["initial", "boundary"], field=name) for name in "uv"),
        kf.Dirichlet(exact("p", jnp), on=kf.At([[1, 1, 0]]), field="p"),
    ]
    problem = flow(kf.Box(x=(0, 3), y=(0, 3)), end, viscosity, *conditions)
    return Case(problem, {name: exact(name, np) for name in "uvp"})


def started_channel():
    """A fluid at rest, until a difference of pressure is put across its channel."""
    viscosity = 0.1

    def speed(x, y, t):
        k = np.pi * np.arange(1, 400, 2)
        modes = np.sin(np.outer(y, k)) * np.exp(-viscosity * np.outer(t, k**2))
        return (y * (1 - y) / 2 - modes @ (4 / k**3)) / viscosity

    conditions = [
        kf.Dirichlet(0.0, on=["initial", "y_min", "y_max"], field="u"),
        kf.Dirichlet(0.0, on=["initial", "boundary"], field="v"),
        kf.Dirichlet(lambda x: 2 - x, on=["x_min", "x_max"], field="p"),
    ]
    problem = flow(kf.Box(x=(0, 2), y=(0, 1)), 2, viscosity, *conditions)
    return Case(problem, {"u": speed, "p": lambda x, y, t: 2 - x})


def started_cavity():
    """A lid that starts at once, at Reynolds number 100. The figures are of the steady flow."""
    conditions = [
        kf.Dirichlet(0.0, on=["initial", "x_min", "x_max", "y_min"], field="u"),
        kf.Dirichlet(1.0, on="y_max", field="u"),
        kf.Dirichlet(0.0, on=["initial", "boundary"], field="v"),
        kf.Dirichlet(0.0, on=kf.At([[0.5, 0.5, 0]]), field="p"),
    ]
    figures = {
        "least u": (value_at("u", 0.5, 0.4581, 25), -0.2140424),
        "greatest v": (value_at("v", 0.2370, 0.5, 25), 0.1795728),
        "least v": (value_at("v", 0.8104, 0.5, 25), -0.2538030),
    }
    return Case(flow(unit_square(), 25, 0.01, *conditions), {}, figures)
