"""Jumps and thin layers, which evenly spaced points miss."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases import quadrature
from benchmarks.cases.case import Case, unit_square, value_at


def jump():
    """Laplace's equation, with boundary values that jump from 0 to 1 at the origin."""
    conditions = [
        kf.Equation(lambda u: u.laplacian),
        kf.Dirichlet(lambda x, y: jnp.arctan2(jnp.abs(y), x) / jnp.pi),
    ]
    problem = kf.Problem(kf.Box(x=(-0.5, 0.5), y=(0, 1)), conditions)
    return Case(problem, {"u": lambda x, y: np.arctan2(np.abs(y), x) / np.pi})


def front():
    """Poisson's equation, with a steep circular front."""

    def exact(x, y, lib=jnp):
        return lib.arctan(100 * (lib.hypot(x + 0.05, y + 0.05) - 0.7))

    def equation(x, y, u):
        r = jnp.hypot(x + 0.05, y + 0.05)
        s = 100 * (r - 0.7)
        slope = 100 / (1 + s**2)
        return u.laplacian - (slope / r - 2 * s * slope**2)

    problem = kf.Problem(unit_square(), [kf.Equation(equation), kf.Dirichlet(exact)])
    return Case(problem, {"u": lambda x, y: exact(x, y, np)})


def blurred():
    """Heat through two layers whose conductivities, 1.38 and 400, blend over a width of 0.01."""
    low, high, width, base, heat = 1.38, 400.0, 0.01, 293.15, 200.0

    def conductivity(y):
        return low + (high - low) * (1 + jnp.tanh((y - 0.5) / width)) / 2

    def equation(y, T):
        slope = (high - low) * (1 - jnp.tanh((y - 0.5) / width) ** 2) / (2 * width)
        return conductivity(y) * T.laplacian + slope * T.d("y")

    def resistance(y):
        """An antiderivative of 1 / k."""
        bend = np.logaddexp(np.log(low), np.log(high) + 2 * (y - 0.5) / width)
        return y / low + (1 / high - 1 / low) * width / 2 * bend

    def exact(x, y):
        return base + heat * (resistance(y) - resistance(0.0))

    conditions = [
        kf.Equation(equation),
        kf.Dirichlet(base, on="y_min"),
        kf.Equation(lambda y, T: conductivity(y) * T.dn - heat, on="y_max"),
        kf.Neumann(0.0, on=["x_min", "x_max"]),
    ]
    X, weights = quadrature.segment((0, 0), (1, 0))
    figures = {
        "heat out": (lambda solution: float(low * weights @ solution["T"].d("y")(X)), heat),
        "rise": (value_at("T", 0.5, 1, offset=base), 68.6197),
    }
    return Case(kf.Problem(unit_square(), conditions, {"T": kf.Field()}), {"T": exact}, figures)


def rippled(name="corner", wavenumber=8.0):
    """Poisson's equation, whose solution is a harmonic singularity among smooth ripples."""
    domain, singular = {
        "corner": (kf.Box(x=(-1, 1), y=(-1, 1)) - kf.Box(x=(0, 2), y=(-2, 0)), _at_a_corner),
        "root": (unit_square(), _square_root),
        "weak": (unit_square(), _weak),
    }[name]

    def ripples(x, y, lib=jnp):
        return lib.sin(wavenumber * x + 0.3) * lib.cos(0.8 * wavenumber * y - 0.2)

    def exact(x, y, lib=jnp):
        return singular(x, y, lib) + ripples(x, y, lib)

    equation = kf.Equation(lambda x, y, u: u.laplacian + 1.64 * wavenumber**2 * ripples(x, y))
    problem = kf.Problem(domain, [equation, kf.Dirichlet(lambda x, y: exact(x, y))])
    return Case(problem, {"u": lambda x, y: exact(x, y, np)})


def _at_a_corner(x, y, lib):
    return lib.hypot(x, y) ** (2 / 3) * lib.cos(2 / 3 * lib.arctan2(-x - y, y - x))


def _square_root(x, y, lib):
    return lib.hypot(x - 0.5, y) ** 0.5 * lib.cos(lib.arctan2(lib.abs(y), x - 0.5) / 2)


def _weak(x, y, lib):
    """The imaginary part of z² log z, which a load has in a square's corner."""
    return x * y * lib.log(x**2 + y**2 + 1e-300) + (x**2 - y**2) * lib.arctan2(y, x)
