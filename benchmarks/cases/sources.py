"""Point sources and loads, against Green's functions. Their figures are taken away from them."""

import jax.numpy as jnp
import numpy as np
from scipy.special import exp1

import kfpde as kf
from benchmarks.cases.case import Case, unit_square, value_at

PLACE = (0.3, 0.4)


def green_of_square(x, y):
    """As a sine series in x, which converges fast away from the height of the source."""
    k = np.pi * np.arange(1, 400)
    low, high = min(y, PLACE[1]), max(y, PLACE[1])
    ends = np.expm1(-2 * k * low) * np.expm1(-2 * k * (1 - high)) / -np.expm1(-2 * k)
    return float(np.sum(np.sin(k * x) * np.sin(k * PLACE[0]) * np.exp(k * (low - high)) * ends / k))


def source():
    conditions = [kf.Equation(lambda u: u.laplacian + kf.delta(PLACE)), kf.Dirichlet(0.0)]
    places = (0.5, 0.6), (0.3, 0.45), (0.8, 0.2)
    figures = {f"u{at}": (value_at("u", *at), green_of_square(*at)) for at in places}
    return Case(kf.Problem(unit_square(), conditions), {}, figures)


def hidden_source(strength=2.0, noise=1e-3, seed=0):
    """The strength of `source` is to be found from eight values."""
    X = np.array([[x, y] for x in (0.15, 0.45, 0.6, 0.8) for y in (0.2, 0.6)])
    values = strength * np.array([green_of_square(*at) for at in X])
    conditions = [
        kf.Equation(lambda u, q: u.laplacian + q * kf.delta(PLACE)),
        kf.Dirichlet(0.0),
        kf.Observations(X, np.random.default_rng(seed).normal(values, noise), noise),
    ]
    unknowns = {"u": kf.Field(), "q": kf.Parameter(1.0)}
    figures = {"q": (lambda solution: solution["q"].value, strength)}
    return Case(kf.Problem(unit_square(), conditions, unknowns), {}, figures)


def well():
    """A well off the centre of a ball, whose field is that of the well and its image."""
    place = np.array([0.3, 0.1, -0.2])

    def exact(*X):
        size = np.linalg.norm(place)
        gaps = np.linalg.norm([X - place, size * np.array(X) - place / size], axis=1)
        return float(1 / gaps[0] - 1 / gaps[1]) / (4 * np.pi * 2.5)

    conditions = [kf.Equation(lambda u: kf.div(2.5 * u.grad) + kf.delta(place)), kf.Dirichlet(0.0)]
    places = (0, 0, 0), (0.3, 0.3, -0.2), (-0.4, 0.3, 0.3)
    figures = {f"u{at}": (value_at("u", *at), exact(*at)) for at in places}
    return Case(kf.Problem(kf.Ball((0, 0, 0), 1.0), conditions), {}, figures)


def point_load():
    """A simply supported beam of length 2 and stiffness 3, with a load of 5 at x = 0.6."""

    def exact(x):
        near, far = np.minimum(x, 0.6), 2 - np.maximum(x, 0.6)
        return 5 * near * far * (4 - near**2 - far**2) / (6 * 2 * 3)

    conditions = [
        kf.Equation(lambda u: 3 * u.d("x", "x", "x", "x") - 5 * kf.delta(0.6)),
        kf.Dirichlet(0.0),
        kf.Equation(lambda u: u.d("x", "x"), on="boundary"),
    ]
    figures = {f"u({x})": (value_at("u", x), float(exact(x))) for x in (0.6, 1.5)}
    return Case(kf.Problem(kf.Box(x=(0, 2)), conditions), {"u": exact}, figures)


def electrode():
    """A unit current into the top of a block, with the potential of a half plane round it."""

    def exact(x, y, lib=np):
        return -lib.log(lib.hypot(x - 0.2, y)) / np.pi

    conditions = [
        kf.Equation(lambda u: kf.div(u.grad)),
        kf.Flux(lambda: kf.delta((0.2, 0)), on="y_max"),
        kf.Dirichlet(lambda x, y: exact(x, y, jnp), on=["x_min", "x_max", "y_min"]),
    ]
    places = (0.3, 0), (0, -0.3)
    figures = {f"u{at}": (value_at("u", *at), float(exact(*at))) for at in places}
    return Case(kf.Problem(kf.Box(x=(-1, 1), y=(-1, 0)), conditions), {}, figures)


def pumping():
    """Theis's well, which starts to pump at t = 0."""

    def exact(x, y, t):
        return exp1((x**2 + y**2) / (4 * np.maximum(t, 1e-9))) / (4 * np.pi)

    conditions = [
        kf.Equation(lambda u: u.d("t") - kf.div(u.grad) - kf.delta((0, 0))),
        kf.Dirichlet(0.0, on="initial"),
        kf.Dirichlet(lambda far: far),
    ]
    domain = kf.SpaceTime(kf.Box(x=(-1, 1), y=(-1, 1)), t=(0, 0.5))
    places = (0.3, 0, 0.5), (0.4, 0.4, 0.25)
    figures = {f"u{at}": (value_at("u", *at), float(exact(*at))) for at in places}
    return Case(kf.Problem(domain, conditions, given={"far": exact}), {}, figures)
