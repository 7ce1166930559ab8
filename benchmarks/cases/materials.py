"""Parts of several materials. `python -m benchmarks.material_references` computes their figures."""

from itertools import accumulate
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import kfpde as kf
from benchmarks.cases.case import Case, unit_square, value_at

MOULD = Path(__file__).parents[2] / "examples" / "mould.msh"
CONDUCTION = kf.Equation(lambda u, k: kf.div(k * u.grad))


def two_layers():
    return kf.Regions(lower=kf.Box(x=(0, 1), y=(0, 0.5)), upper=kf.Box(x=(0, 1), y=(0.5, 1)))


def layers(resistance=None):
    """Glass under copper, heated from above, and with a `resistance` at their joint if given."""
    conditions = [
        CONDUCTION,
        kf.Dirichlet(293.15, on="y_min"),
        kf.Flux(200.0, on="y_max"),
        kf.Flux(0.0, on=["x_min", "x_max"]),
    ]

    def joint(u, k):
        flux = k[0] * u[0].dn
        return flux - k[1] * u[1].dn, u[1].value - u[0].value - resistance * flux

    def exact(x, y):
        above = 0.5 / 1.38 + (resistance or 0.0) + (y - 0.5) / 400
        return 293.15 + 200 * np.where(y < 0.5, y / 1.38, above)

    if resistance is not None:
        conditions.append(kf.Interface(joint, between=("lower", "upper")))
    problem = kf.Problem(two_layers(), conditions, given={"k": {"lower": 1.38, "upper": 400.0}})
    rise = value_at("u", 0.5, 1, offset=293.15), float(exact(0.5, 1.0)) - 293.15
    return Case(problem, {"u": exact}, {"rise": rise})


def contact():
    return layers(resistance=0.1)


def blurred():
    """`layers` with a joint of some width, in one region."""

    def k(y):
        return 1.38 + 398.62 * (1 + np.tanh((y - 0.5) / 0.01)) / 2

    problem = kf.Problem(unit_square(), layers().problem.conditions, given={"k": k})
    return Case(problem, {}, {"rise": (value_at("u", 0.5, 1, offset=293.15), 68.6197)})


def junction(k=(1.0, 10.0, 3.0)):
    """Three materials meet at the origin, where the solution is a power of r below one."""
    starts = np.array([0, 0.5, 1, 2]) * np.pi

    def carried(power, j, angle):
        """From the value and the flux at the start of sector j to those `angle` further round."""
        cos, sin = np.cos(power * angle), np.sin(power * angle)
        return np.array([[cos, sin / k[j]], [-k[j] * sin, cos]])

    def turns(power):
        steps = (carried(power, j, angle) for j, angle in enumerate(np.diff(starts)))
        return np.array([*accumulate(steps, lambda done, step: step @ done, initial=np.eye(2))])

    power = brentq(lambda power: np.trace(turns(power)[-1]) - 2, 0.5, 1.0)
    value, flux = (turns(power)[:3] @ np.linalg.svd(turns(power)[-1] - np.eye(2))[2][-1]).T

    def exact(x, y):
        angle = np.arctan2(y, x) % (2 * np.pi)
        j = np.searchsorted(starts[1:3], angle)
        phase = power * (angle - starts[j])
        return np.hypot(x, y) ** power * (value[j] * np.cos(phase) + (flux / k)[j] * np.sin(phase))

    domain = kf.Regions(
        a=kf.Box(x=(-1, 1), y=(-1, 1)),
        b=kf.Box(x=(-1, 0), y=(0, 1)),
        c=kf.Box(x=(-1, 1), y=(-1, 0)),
    )
    given = {"k": dict(zip("abc", k, strict=True)), "rim": exact}
    conditions = [CONDUCTION, kf.Dirichlet(lambda rim: rim)]
    return Case(kf.Problem(domain, conditions, given=given), {"u": exact})


def inclusion(k=1e3):
    """A disc of conductivity k in a uniform field."""

    def exact(x, y, np=np):
        return x * (1 + (1 - k) / (1 + k) * 0.16 / np.maximum(x**2 + y**2, 0.16))

    domain = kf.Regions(matrix=kf.Box(x=(-1, 1), y=(-1, 1)), disc=kf.Ball((0, 0), 0.4))
    conditions = [CONDUCTION, kf.Dirichlet(lambda x, y: exact(x, y, jnp))]
    return Case(
        kf.Problem(domain, conditions, given={"k": {"matrix": 1.0, "disc": k}}), {"u": exact}
    )


def conjugate():
    """A channel flow at a Péclet number of 50, which cools a heated wall from a cold inlet end."""
    domain = kf.Regions(wall=kf.Box(x=(0, 4), y=(-0.5, 0)), fluid=kf.Box(x=(0, 4), y=(0, 1)))

    def flow(v, p):
        return v.grad @ v.value - kf.div(0.02 * v.grad - p.value * jnp.eye(2)), v.div

    conditions = [
        kf.Equation(flow, on="fluid"),
        kf.Dirichlet(lambda y: (6 * y * (1 - y), 0.0), on="x_min", field="v"),
        kf.Dirichlet(0.0, on="y_max", field="v"),
        kf.Interface(lambda v: v[0].value, between=("fluid", "wall")),
        kf.Flux(0.0, on="x_max", field="v"),
        kf.Equation(lambda T, v: 50 * v.value @ T.grad - kf.div(T.grad), on="fluid"),
        kf.Equation(lambda T: kf.div(10 * T.grad) + 20, on="wall"),
        kf.Dirichlet(0.0, on="x_min", field="T"),
        kf.Flux(0.0, on=["y_min", "y_max", "x_max"], field="T"),
    ]
    unknowns = {"v": kf.Field(shape=2, on="fluid"), "p": kf.Field(on="fluid"), "T": kf.Field()}
    figures = {
        "hottest": (value_at("T", 4, -0.5), 3.206159),
        "interface": (value_at("T", 2, 0), 2.274435),
        "outlet": (value_at("T", 4, 0.25), 1.26103),
    }
    return Case(kf.Problem(domain, conditions, unknowns), {}, figures)


def mould():
    """The gallery's steel mould, with a copper pin and two water channels, from a mesh file."""
    conditions = [
        kf.Equation(lambda T, k: kf.div(k * T.grad)),
        kf.Flux(5e4, on="cavity"),
        kf.Flux(lambda T: 5000 * (20 - T.value), on="channels"),
        kf.Flux(0.0, on="back"),
    ]
    given = {"k": {"steel": 25.0, "copper": 380.0}}
    problem = kf.Problem(kf.read_mesh(MOULD, regions=True), conditions, {"T": kf.Field()}, given)
    figures = {
        "pin": (value_at("T", 0, 0.036, offset=20), 39.4754),
        "steel": (value_at("T", 0.03, 0.036, offset=20), 58.7281),
    }
    return Case(problem, {}, figures)


def cable():
    """A heated core, off the centre of its sheath, in a block that is held cold at its base."""
    domain = kf.Regions(
        block=kf.Box(x=(-1, 1), y=(-1, 1)),
        sheath=kf.Ball((0, 0), 0.6),
        core=kf.Ball((0.15, 0.1), 0.25),
    )
    conditions = [
        kf.Equation(lambda u, k, q: kf.div(k * u.grad) + q),
        kf.Dirichlet(0.0, on="y_min"),
        kf.Flux(0.0, on=["x_min", "x_max"]),
        kf.Flux(lambda u: -2 * u.value, on="y_max"),
    ]
    given = {
        "k": {"block": 2.0, "sheath": 0.2, "core": 380.0},
        "q": {"block": 0.0, "sheath": 0.0, "core": 100.0},
    }
    figures = {
        "core": (value_at("u", 0.15, 0.1), 15.1086),
        "sheath": (value_at("u", -0.35, 0), 6.4699),
        "top": (value_at("u", 0, 1), 2.33065),
    }
    return Case(kf.Problem(domain, conditions, given=given), {}, figures)


def lagged_pipe():
    """Steel and its lagging, from 400 inside to 0 outside, with conductivities k (1 + b u)."""
    radii, k, b = (0.5, 0.7, 1.0), (1.0, 0.1), (-1e-3, 5e-3)
    domain = kf.Regions(
        lagging=kf.Ball((0, 0), 1.0, name="skin") - kf.Ball((0, 0), 0.5, name="bore"),
        steel=kf.Ball((0, 0), 0.7) - kf.Ball((0, 0), 0.5, name="bore"),
    )
    conditions = [
        kf.Equation(lambda u, k, b: kf.div(k * (1 + b * u.value) * u.grad)),
        kf.Dirichlet(400.0, on="bore"),
        kf.Dirichlet(0.0, on="skin"),
    ]
    given = {"k": {"steel": k[0], "lagging": k[1]}, "b": {"steel": b[0], "lagging": b[1]}}
    # In each layer k (u + b u²/2) is linear in log r, and the two slopes are equal.
    u, widths = np.polynomial.Polynomial([0, 1]), np.diff(np.log(radii))
    inner, outer = (k[j] * (u + b[j] * u**2 / 2) for j in (0, 1))
    roots = ((inner(400) - inner) / widths[0] - outer / widths[1]).roots()
    flow = outer(next(root for root in roots if 0 < root < 400)) / widths[1]

    def exact(x, y):
        r = np.hypot(x, y)
        j = (r > radii[1]).astype(int)
        potential = np.where(j, -flow * np.log(r), inner(400) - flow * np.log(r / radii[0]))
        own_k, own_b = np.take(k, j), np.take(b, j)
        return (np.sqrt(1 + 2 * own_b * potential / own_k) - 1) / own_b

    def loss(solution):
        return solution.integrate(lambda u, k, b: -k * (1 + b * u.value) * u.dn, on="skin")

    return Case(
        kf.Problem(domain, conditions, given=given),
        {"u": exact},
        {"loss": (loss, 2 * np.pi * flow)},
    )


def stress(u, E):
    """In plane stress, with Poisson's ratio 0.3."""
    strain = (u.grad + u.grad.T) / 2
    return E / 1.3 * (strain + 0.3 / 0.7 * jnp.trace(strain) * jnp.eye(2))


def lined_tube():
    """A quarter of a soft liner in a stiff jacket, with a unit pressure in its bore."""
    corner, bore = kf.Box(x=(0, 2), y=(0, 2)), kf.Ball((0, 0), 1.0, name="bore")
    domain = kf.Regions(
        jacket=(corner & kf.Ball((0, 0), 2.0, name="skin")) - bore,
        liner=(corner & kf.Ball((0, 0), 1.4)) - bore,
    )
    conditions = [
        kf.Equation(lambda u, E: kf.div(stress(u, E))),
        kf.Flux(lambda normal: -normal, on="bore"),
        kf.Flux(0.0, on="skin"),
        kf.Dirichlet(0.0, on="x_min", field="u[0]"),
        kf.Flux(0.0, on="x_min", field="u[1]"),
        kf.Dirichlet(0.0, on="y_min", field="u[1]"),
        kf.Flux(0.0, on="y_min", field="u[0]"),
    ]
    young = {"liner": 100.0, "jacket": 1000.0}

    # The displacement is A r + B / r in each layer.
    def radial(r, name):
        return young[name] * np.array([1 / 0.7, -1 / (1.3 * r**2)])

    rows = [
        [*radial(1.0, "liner"), 0, 0],
        [0, 0, *radial(2.0, "jacket")],
        [*radial(1.4, "liner"), *-radial(1.4, "jacket")],
        [1.4, 1 / 1.4, -1.4, -1 / 1.4],
    ]
    A, B = np.linalg.solve(rows, [-1, 0, 0, 0]).reshape(2, 2).T

    def stretch(x, y):
        j = (np.hypot(x, y) > 1.4).astype(int)
        return A[j] + B[j] / (x**2 + y**2)

    def hoop(solution):
        return float(solution.evaluate(stress, [[1.4, 0.0]], region="jacket")[0, 1, 1])

    problem = kf.Problem(domain, conditions, {"u": kf.Field(shape=2)}, {"E": young})
    exact = {"u[0]": lambda x, y: x * stretch(x, y), "u[1]": lambda x, y: y * stretch(x, y)}
    figure = young["jacket"] * (A[1] / 0.7 + B[1] / (1.3 * 1.4**2))
    return Case(problem, exact, {"hoop stress": (hoop, float(figure))})


def hidden_layer(noise=0.05, seed=0):
    """The glass of `layers`, whose conductivity is to be found from twelve temperatures."""
    known, rng = layers(), np.random.default_rng(seed)
    X = rng.uniform(0.05, 0.95, (12, 2))
    measured = known.exact["u"](*X.T) + noise * rng.normal(size=len(X))
    conditions = [
        kf.Equation(lambda u, k: kf.div(k * u.grad), on="lower"),
        kf.Equation(lambda u: kf.div(400 * u.grad), on="upper"),
        *known.problem.conditions[1:],
        kf.Observations(X, measured, noise),
    ]
    unknowns = {"u": kf.Field(), "k": kf.Parameter(5.0, positive=True)}
    figures = {"k": (lambda solution: solution["k"].value, 1.38)}
    return Case(kf.Problem(two_layers(), conditions, unknowns), known.exact, figures)


def cooling_wall(k=(1.0, 10.0), capacity=(1.0, 2.5)):
    """The slowest mode of two layers in a line, which are held cold at both ends."""
    space = kf.Regions(brick=kf.Box(x=(0, 1)), steel=kf.Box(x=(1, 2)))
    slowness = np.sqrt(np.divide(capacity, k))
    root = brentq(lambda s: np.sum(k * slowness / np.tan(s * slowness)), 0.1, 3.1 / slowness.max())
    left, right = root * slowness

    def exact(x, t, lib=np):
        shape = lib.sin(left * x) / np.sin(left), lib.sin(right * (2 - x)) / np.sin(right)
        return lib.where(x < 1, *shape) * lib.exp(-(root**2) * t)

    conditions = [
        kf.Equation(lambda u, c, k: c * u.d("t") - kf.div(k * u.grad)),
        kf.Dirichlet(0.0),
        kf.Dirichlet(lambda x: exact(x, 0.0, jnp), on="initial"),
    ]
    given = {"k": dict(zip(space.regions, k, strict=True))}
    given["c"] = dict(zip(space.regions, capacity, strict=True))
    return Case(kf.Problem(kf.SpaceTime(space, t=(0, 0.3)), conditions, given=given), {"u": exact})
