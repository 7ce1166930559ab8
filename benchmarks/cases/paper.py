"""The problems of Chen, Hosseini, Owhadi and Stuart (2021), and two of their kind."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import kfpde as kf
from benchmarks.cases.case import Case, unit_square


def sines(amplitudes, x, y, power=0):
    """(−Δ)^power of the sum of a sin kπx sin kπy over the pairs k: a."""
    return sum(
        a * (2 * (k * np.pi) ** 2) ** power * np.sin(k * np.pi * x) * np.sin(k * np.pi * y)
        for k, a in amplitudes.items()
    )


ELLIPTIC = {1: 1.0, 4: 4.0}


def elliptic(kernel=None, slack=0.0, amplitudes=ELLIPTIC):
    """−Δu + u³ = f on the unit square."""
    exact = functools.partial(sines, amplitudes)
    problem = kf.Problem(
        unit_square(),
        [kf.Equation(lambda u, f: -u.laplacian + u.value**3 - f, slack=slack), kf.Dirichlet(0.0)],
        {"u": kf.Field(kernel)},
        given={"f": lambda x, y: sines(amplitudes, x, y, 1) + exact(x, y) ** 3},
    )
    return Case(problem, {"u": exact})


def rough(kernel=None):
    return elliptic(kernel, amplitudes={k: k**-6.0 for k in range(1, 601)})


def cole_hopf(viscosity, x, t):
    """Burgers' solution from −sin πx, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    start = np.pi * (x[:, None] - np.sqrt(4 * viscosity * t)[:, None] * nodes)
    logs = np.log(weights) - np.cos(start) / (2 * np.pi * viscosity)
    density = np.exp(logs - logs.max(axis=1, keepdims=True))
    return -np.sum(np.sin(start) * density, axis=1) / density.sum(axis=1)


def burgers(kernel=None, viscosity=0.02):
    problem = kf.Problem(
        kf.SpaceTime(kf.Box(x=(-1, 1)), t=(0, 1)),
        [
            kf.Equation(lambda u: u.d("t") + u.value * u.d("x") - viscosity * u.d("x", "x")),
            kf.Dirichlet(lambda x: -jnp.sin(jnp.pi * x), on="initial"),
            kf.Dirichlet(0.0),
        ],
        {"u": kf.Field(kernel)},
    )
    return Case(problem, {"u": functools.partial(cole_hopf, viscosity)})


def _eikonal_series(epsilon, x, y):
    """u = −ε log v, where v = ε² Δv and v = 1 on the boundary."""

    def profile(rate, s):
        return (np.exp(-rate * s) + np.exp(-rate * (1 - s))) / (1 + np.exp(-rate))

    # Taking out the one-dimensional solution leaves a series whose terms fall like k⁻³.
    v = profile(1 / epsilon, x)
    for k in np.pi * np.arange(1, 4000, 2):
        rate = np.hypot(k, 1 / epsilon)
        v = v + 4 / (k * (epsilon * rate) ** 2) * np.sin(k * x) * profile(rate, y)
    return -epsilon * np.log(v)


def eikonal(kernel=None, epsilon=0.1):
    """|∇u|² = 1 + ε Δu."""
    equation = kf.Equation(lambda u: u.grad @ u.grad - 1 - epsilon * u.laplacian)
    problem = kf.Problem(unit_square(), [equation, kf.Dirichlet(0.0)], {"u": kf.Field(kernel)})
    return Case(problem, {"u": functools.partial(_eikonal_series, epsilon)})


def monge(kernel=None):
    """det ∇²u = f, from a convex first guess."""

    def squared(x, y):
        return (x - 0.5) ** 2 + (y - 0.5) ** 2

    def equation(x, y, u):
        determinant = u.d("x", "x") * u.d("y", "y") - u.d("x", "y") ** 2
        return determinant - (1 + squared(x, y)) * jnp.exp(squared(x, y))

    problem = kf.Problem(
        unit_square(),
        [kf.Equation(equation), kf.Dirichlet(lambda x, y: jnp.exp(squared(x, y) / 2))],
        {"u": kf.Field(kernel, initial=lambda x, y: 1 + squared(x, y) / 2)},
    )
    return Case(problem, {"u": lambda x, y: np.exp(squared(x, y) / 2)})


def log_permeability(x, y):
    return np.log(2 * np.cosh(np.sin(2 * np.pi * x) + np.sin(2 * np.pi * y)))


def _darcy_differences(cells):
    from scipy.sparse.linalg import spsolve

    nodes, faces = np.arange(1, cells) / cells, (np.arange(cells) + 0.5) / cells
    step = cells * sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    same, matrix = sp.eye_array(cells - 1), 0
    for slope, x, y in (sp.kron(step, same), faces, nodes), (sp.kron(same, step), nodes, faces):
        permeability = np.exp(log_permeability(x[:, None], y)).ravel()
        matrix = matrix + slope.T @ sp.diags_array(permeability) @ slope
    inner = spsolve(sp.csc_array(matrix), np.ones((cells - 1) ** 2), "MMD_AT_PLUS_A")
    return np.pad(inner.reshape(cells - 1, cells - 1), 1)


@functools.cache
def darcy_pressure():
    """By finite differences on two grids, extrapolated to fourth order."""
    from scipy.interpolate import RectBivariateSpline

    values = (4 * _darcy_differences(256)[::2, ::2] - _darcy_differences(128)) / 3
    nodes = np.linspace(0, 1, len(values))
    return RectBivariateSpline(nodes, nodes, values, kx=5, ky=5).ev


def darcy(observations=1000, noise=1e-5, kernels=(None, None), seed=0):
    """−div(eᵃ ∇u) = 1: find a and u from noisy values of u."""
    rng, pressure = np.random.default_rng(seed), darcy_pressure()
    X = rng.random((observations, 2))
    values = pressure(*X.T) + noise * rng.normal(size=observations)
    problem = kf.Problem(
        unit_square(),
        [
            kf.Equation(lambda u, a: -jnp.exp(a.value) * (u.laplacian + a.grad @ u.grad) - 1),
            kf.Dirichlet(0.0, field="u"),
            kf.Observations(X, values, noise, of="u"),
        ],
        {"u": kf.Field(kernels[0]), "a": kf.Field(kernels[1])},
    )
    return Case(problem, {"u": pressure, "a": log_permeability})
