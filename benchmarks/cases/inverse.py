"""Unknown numbers, to be found from noisy values."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case


def _observed(domain, exact, count, noise, seed):
    X, rng = domain.sample_inside(count, seed=7), np.random.default_rng(seed)
    return kf.Observations(X, exact(*X.T) + noise * rng.normal(size=count), noise)


def soliton(seed=0):
    """The Korteweg–de Vries equation's two coefficients, 6 and 1, with no boundary conditions."""
    domain = kf.SpaceTime(kf.Box(x=(-8, 8)), t=(0, 2))

    def exact(x, t):
        return np.cosh((x - 2 * t) / np.sqrt(2)) ** -2

    conditions = [
        kf.Equation(lambda u, a, b: u.d("t") + a * u.value * u.d("x") + b * u.d("x", "x", "x")),
        _observed(domain, exact, 400, 1e-3, seed),
    ]
    unknowns = {"u": kf.Field(), "a": kf.Parameter(1.0), "b": kf.Parameter(0.5)}
    return Case(kf.Problem(domain, conditions, unknowns), {"u": exact})


def diffusivity(seed=0):
    """The heat equation's κ = 0.1."""
    domain = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))

    def exact(x, t):
        return np.sin(np.pi * x) * np.exp(-0.1 * np.pi**2 * t)

    conditions = [
        kf.Equation(lambda u, kappa: u.d("t") - kappa * u.d("x", "x")),
        kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x), on="initial"),
        kf.Dirichlet(0.0),
        _observed(domain, exact, 30, 0.01, seed),
    ]
    unknowns = {"u": kf.Field(), "kappa": kf.Parameter(0.3, positive=True)}
    return Case(kf.Problem(domain, conditions, unknowns), {"u": exact})


def decay(seed=0):
    """A rate of 1.9e-7 per second, over half a year."""
    domain = kf.Box(t=(0, 1.5e7))

    def exact(t):
        return 1 - np.exp(-1.9e-7 * t)

    conditions = [
        kf.Equation(lambda alpha, k: alpha.d("t") - k * (1 - alpha.value)),
        kf.Dirichlet(0.0, on="t_min"),
        _observed(domain, exact, 25, 0.005, seed),
    ]
    unknowns = {"alpha": kf.Field(), "k": kf.Parameter(1e-6, positive=True)}
    return Case(kf.Problem(domain, conditions, unknowns), {"alpha": exact})


def transient(observations=2500, noise=0.1, seed=0):
    """A conductivity a(x, y), known on the boundary, from noisy temperatures in space and time."""
    domain = kf.SpaceTime(kf.Box(x=(-1, 1), y=(-1, 1)), t=(0, 1))

    def bumps(x, y):
        return np.sin(np.pi * x) * np.sin(np.pi * y)

    def exact(x, y, t):
        return np.exp(-t) * bumps(x, y)

    def source(x, y, t):
        s = bumps(x, y)
        slopes = np.pi**2 * (bumps(x + 0.5, y) ** 2 + bumps(x, y + 0.5) ** 2)
        return np.exp(-t) * (2 * np.pi**2 * (2 + s) * s - slopes - s)

    X, rng = domain.sample_inside(observations, seed=7), np.random.default_rng(seed)
    conditions = [
        kf.Equation(lambda u, a, f: u.d("t") - a.value * u.laplacian - a.grad @ u.grad - f),
        kf.Dirichlet(2.0, field="a"),
        kf.Observations(X, rng.normal(exact(*X.T), noise), noise, of="u"),
    ]
    unknowns = {"u": kf.Field(), "a": kf.Field(axes=["x", "y"])}
    problem = kf.Problem(domain, conditions, unknowns, {"f": source})
    return Case(problem, {"u": exact, "a": lambda x, y: 2 + bumps(x, y)})


def faint(noise=1e-2, kernel=None, seed=0):
    """A coefficient that changes the solution by a few percent: q = x² in −u″ + q u = f."""

    def source(x):
        return (jnp.pi**2 + x**2) * jnp.sin(jnp.pi * x)

    x = np.linspace(0.02, 0.98, 60)
    values = np.sin(np.pi * x) + noise * np.random.default_rng(seed).normal(size=len(x))
    conditions = [
        kf.Equation(lambda x, u, q: -u.d("x", "x") + q.value * u.value - source(x)),
        kf.Dirichlet(0.0, field="u"),
        kf.Observations(x, values, noise, of="u"),
    ]
    problem = kf.Problem(kf.Box(x=(0, 1)), conditions, {"u": kf.Field(), "q": kf.Field(kernel)})
    return Case(problem, {"u": lambda x: np.sin(np.pi * x), "q": np.square})
