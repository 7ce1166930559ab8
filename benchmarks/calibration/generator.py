"""Manufactured problems, drawn from a seed: shapes, solutions, operators, conditions and units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case


class Drawn(NamedTuple):
    name: str
    case: Case


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _shape(rng, dimension, metre):
    """Within the unit box, in units of which `metre` make its side."""
    side = 0, metre
    box = kf.Box(**dict.fromkeys("xyz"[:dimension], side))
    if dimension != 2:
        return f"box in {dimension}-D", box
    middle, half = (metre / 2, metre / 2), (metre / 2, metre)
    corners = metre * np.array([(0, 0), (1, 0.1), (0.8, 0.9), (0.3, 1)])
    shapes = {
        "square": box,
        "strip": kf.Box(x=side, y=(0, metre * rng.uniform(0.1, 0.4))),
        "disc": kf.Ball(middle, metre / 2),
        "ell": box - kf.Box(x=half, y=half, name="notch"),
        "holed": box - kf.Ball(middle, metre * rng.uniform(0.08, 0.3), name="hole"),
        "polygon": kf.Polygon(corners),
    }
    name = rng.choice(list(shapes))
    return name, shapes[name]


def _solution(rng, dimension, center):
    """A function of the place in the unit box, with a variation of about one."""
    direction = rng.normal(size=dimension)
    direction /= np.linalg.norm(direction)
    waves = _log_uniform(rng, 2, 20 / dimension**0.5) * rng.normal(size=(2, dimension))
    width, phase = _log_uniform(rng, 0.006 * dimension, 0.2), rng.uniform(0, 3)
    power, below = rng.uniform(0.3, 1.7), -_log_uniform(rng, 0.004 * dimension, 0.1)
    solutions = {
        "waves": lambda X: jnp.sin(waves[0] @ X + phase) * jnp.cos(waves[1] @ X),
        "smooth": lambda X: jnp.exp(direction @ X) + jnp.sin(2 * X[-1] + phase),
        "peak": lambda X: jnp.exp(-jnp.sum((X - center) ** 2) / width**2) + 0.1 * direction @ X,
        "front": lambda X: jnp.tanh(direction @ (X - center) / (2 * width)),
        "layer": lambda X: jnp.exp(-X[0] / width) + 0.3 * jnp.cos(2 * X[-1]),
        "near pole": lambda X: jnp.sum((X - below) ** 2) ** (power / 2),
    }
    name = rng.choice(list(solutions))
    return name, solutions[name]


def _of_heat(u):
    """A conductivity that grows with the temperature."""
    return 1 + u**2 / 4


def _operator(rng, dimension):
    """A function of the place, the value, the gradient and the Hessian, all in the unit box."""
    wind = _log_uniform(rng, 1, 100) * rng.normal(size=dimension) / dimension**0.5
    rate, contrast = _log_uniform(rng, 1, 3000), _log_uniform(rng, 2, 300)
    width, weights = _log_uniform(rng, 0.02, 0.3), np.exp(rng.uniform(-2, 2, dimension))
    wave_number = rng.uniform(1, 2.5 if dimension == 1 else 9)

    def conductivity(X):
        return 1 + (contrast - 1) * (1 + jnp.tanh((X[-1] - 0.3) / width)) / 2

    operators = {
        "Poisson": lambda X, u, g, H: jnp.trace(H),
        "reaction": lambda X, u, g, H: jnp.trace(H) - rate * u,
        "wind": lambda X, u, g, H: jnp.trace(H) - wind @ g,
        "anisotropic": lambda X, u, g, H: weights @ jnp.diag(H),
        "cubic": lambda X, u, g, H: jnp.trace(H) - 5 * u**3,
        "Helmholtz": lambda X, u, g, H: jnp.trace(H) + wave_number**2 * u,
        "contrast": lambda X, u, g, H: (
            conductivity(X) * jnp.trace(H) + jax.grad(conductivity)(X) @ g
        ),
        "k(u)": lambda X, u, g, H: _of_heat(u) * jnp.trace(H) + u * (g @ g) / 2,
    }
    name = rng.choice(list(operators))
    return name, operators[name]


def _of_axes(dimension, function, *more):
    """The function of a vector, as one whose arguments have the names that kfpde reads."""
    if more == ("u",):
        return [
            lambda x, u: function(jnp.array([x]), u),
            lambda x, y, u: function(jnp.array([x, y]), u),
            lambda x, y, z, u: function(jnp.array([x, y, z]), u),
        ][dimension - 1]
    return [
        lambda x, u, normal: function(jnp.array([x]), u, normal),
        lambda x, y, u, normal: function(jnp.array([x, y]), u, normal),
        lambda x, y, z, u, normal: function(jnp.array([x, y, z]), u, normal),
    ][dimension - 1]


def draw(seed: int, number: int) -> Drawn:
    rng = np.random.default_rng([seed, number])
    dimension = int(rng.choice([1, 2, 3], p=[0.17, 0.77, 0.06]))
    metre, unit = rng.choice([1.0, 1.0, 1e-3, 1e3]), rng.choice([1.0, 1.0, 1e-4, 1e5])
    offset = rng.choice([0.0, 0.0, 293.0]) * unit
    shape, domain = _shape(rng, dimension, metre)
    center = domain.sample_inside(1, int(rng.integers(1000)))[0] / metre
    (kind, exact), (equation, operator) = (
        _solution(rng, dimension, center),
        _operator(rng, dimension),
    )
    axes, is_isotropic = domain.axes, equation != "anisotropic"

    def inside(X, u):
        X, value, slope = X / metre, (u.value - offset) / unit, u.grad * metre / unit
        bends = [u.laplacian / dimension if is_isotropic else u.d(k, k) for k in axes]
        own = operator(X, value, slope, jnp.diag(jnp.array(bends)) * metre**2 / unit)
        return own - operator(X, exact(X), jax.grad(exact)(X), jax.hessian(exact)(X))

    def value(X, u):
        return u.value - offset - unit * exact(X / metre)

    def flux(X, u, normal):
        own, true = u.dn * metre, unit * jax.grad(exact)(X / metre) @ normal
        if equation != "k(u)":
            return own - true
        # A given slope allows several solutions here. The flux k(u) ∂u/∂n allows one.
        return _of_heat((u.value - offset) / unit) * own - _of_heat(exact(X / metre)) * true

    held = kf.Equation(_of_axes(dimension, value, "u"), on="boundary")
    robin = _of_axes(dimension, lambda X, u, n: flux(X, u, n) + 3 * value(X, u), "u", "normal")
    choices = {"Dirichlet": [held], "Robin": [kf.Equation(robin, on="boundary")]}
    if "x_min" in domain.parts:
        others = [part for part in domain.parts if part not in ("interior", "boundary", "x_max")]
        choices["mixed"] = [
            kf.Equation(_of_axes(dimension, value, "u"), on="x_max"),
            kf.Equation(_of_axes(dimension, flux, "u", "normal"), on=others),
        ]
    condition, is_named = rng.choice(list(choices)), rng.random() < 0.15
    kernel = kf.Matern(3.5, metre * _log_uniform(rng, 0.15, 0.6)) if is_named else None
    problem = kf.Problem(
        domain,
        [kf.Equation(_of_axes(dimension, inside, "u")), *choices[condition]],
        {"u": kf.Field(kernel, initial=offset)},
    )

    def reference(*columns):
        with jax.enable_x64():
            return offset + unit * np.asarray(jax.vmap(exact)(np.column_stack(columns) / metre))

    words = [shape, kind, equation, condition, *["named kernel"] * is_named]
    return Drawn(f"{seed}.{number}: {', '.join(words)}", Case(problem, {"u": reference}))
