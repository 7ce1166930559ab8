"""Problems in time: sudden starts, fronts, stiffness, waves and chaos."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import kfpde as kf
from benchmarks.cases import evolution, quadrature
from benchmarks.cases.case import Case, value_at
from benchmarks.cases.evolution import capacity, moisture, permeability


def _fields(*names):
    return {name: kf.Field() for name in names}


def _on_demand(reference, names, *arguments):
    """The fields of a reference, which is computed only when one of them is called."""
    return {name: lambda *X, name=name: reference(*arguments)[name](*X) for name in names}


def _at_time(x, t):
    return np.column_stack([x, np.full(len(x), t)])


def _total(name, span, t, density=lambda values: values):
    """The figure that is the integral over space of a function of a field."""
    x, weights = quadrature.panels(np.linspace(*span, 401), order=4)
    return lambda solution: float(weights @ density(solution[name](_at_time(x, t))))


def _crossing(places, values):
    """Where the values first change sign, or NaN."""
    changes = np.flatnonzero(np.diff(values > 0))
    if not len(changes):
        return np.nan
    k = changes[0]
    return float(places[k] + (places[k + 1] - places[k]) * values[k] / (values[k] - values[k + 1]))


def quench():
    """A steel rod at 800 whose rim is held at 20, judged from t = 1 on."""
    radius, diffusivity = 0.05, 1.2e-5

    def exact(x, y, t):
        roots = special.jn_zeros(0, 400)
        shapes = special.j0(np.outer(np.hypot(x, y) / radius, roots))
        decays = np.exp(-np.outer(diffusivity * t / radius**2, roots**2))
        return 20 + 780 * (shapes * decays) @ (2 / (roots * special.j1(roots)))

    conditions = [
        kf.Equation(lambda T: T.d("t") - diffusivity * T.laplacian),
        kf.Dirichlet(800.0, on="initial"),
        kf.Dirichlet(20.0),
    ]
    disc = kf.Ball((0, 0), radius)
    problem = kf.Problem(kf.SpaceTime(disc, t=(0, 60)), conditions, _fields("T"))
    figures = {"center": (value_at("T", 0, 0, 60), 256.141)}
    return Case(problem, {"T": exact}, figures, judged_on=kf.SpaceTime(disc, t=(1, 60)))


def allen_cahn():
    conditions = [
        kf.Equation(lambda u: u.d("t") - 1e-4 * u.d("x", "x") - 5 * (u.value - u.value**3)),
        kf.Dirichlet(lambda x: x**2 * jnp.cos(jnp.pi * x), on="initial"),
        kf.Dirichlet(-1.0),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(-1, 1)), t=(0, 1)), conditions)
    figures = {"middle": (value_at("u", 0, 1), 0.029580)}
    return Case(problem, _on_demand(evolution.allen_cahn, "u"), figures)


def richards():
    """Water soaks down into dry sand: the test of Celia, Bouloutas and Zarba (1990)."""

    def equation(h):
        K, suction = permeability(h.value), jnp.abs(h.value)
        slope = 4.74 * suction**3.74 * K / (1.175e6 + suction**4.74)
        seepage = K * h.d("z", "z") + slope * h.d("z") * (h.d("z") + 1)
        return capacity(h.value) * h.d("t") - seepage

    def depth(solution):
        depths = np.linspace(0, 40, 2001)
        return _crossing(depths, solution["h"](_at_time(40 - depths, 360)) + 40)

    def gained(solution, t=360):
        return _total("h", (0, 40), t, lambda h: moisture(h) - moisture(-61.5))(solution)

    def balance(solution):
        """The water gained over the net inflow, from t = 1: at t = 0 the inflow is infinite."""
        t, weights = quadrature.panels(np.geomspace(1, 360, 25))
        h, ends = solution["h"], [np.column_stack([0 * t + z, t]) for z in (40, 0)]
        top, bottom = (weights @ (permeability(h(X)) * (h.d("z")(X) + 1)) for X in ends)
        return float((gained(solution) - gained(solution, 1)) / (top - bottom))

    conditions = [
        kf.Equation(equation),
        kf.Dirichlet(-61.5, on="initial"),
        kf.Dirichlet(-61.5, on="z_min"),
        kf.Dirichlet(-20.7, on="z_max"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(z=(0, 40)), t=(0, 360)), conditions, _fields("h"))
    figures = {
        "balance": (balance, 1.0),
        "water gained": (gained, 2.36798),
        "depth": (depth, 15.522),
    }
    return Case(problem, _on_demand(evolution.richards, "h"), figures)


def electrolyte():
    """Two kinds of ion gather at electrodes that they cannot pass."""

    def equations(a, b, phi):
        slope, bend = phi.d("x"), phi.d("x", "x")
        return (
            a.d("t") - a.d("x", "x") - a.d("x") * slope - a.value * bend,
            b.d("t") - b.d("x", "x") + b.d("x") * slope + b.value * bend,
            bend - b.value + a.value,
        )

    def fluxes(a, b, phi):
        return a.d("x") + a.value * phi.d("x"), b.d("x") - b.value * phi.d("x")

    conditions = [
        kf.Equation(equations),
        kf.Equation(fluxes, on="boundary"),
        kf.Dirichlet(-1.0, on="x_min", field="phi"),
        kf.Dirichlet(1.0, on="x_max", field="phi"),
        *(kf.Dirichlet(1.0, on="initial", field=name) for name in "ab"),
    ]
    unknowns = _fields("a", "b", "phi")
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 10)), t=(0, 10)), conditions, unknowns)
    figures = {
        "amount": (_total("a", (0, 10), 10), 10.0),
        "near the electrode": (value_at("a", 0.0125, 10), 2.444),
    }
    return Case(problem, _on_demand(evolution.electrolyte, unknowns), figures)


def robertson(end=100.0):
    """Stiff kinetics, with b five orders of magnitude below a and c. Judge each field alone."""

    def equations(a, b, c):
        gain, loss = 0.04 * a.value - 1e4 * b.value * c.value, 3e7 * b.value**2
        return a.d("t") + gain, b.d("t") - gain + loss, c.d("t") - loss

    first = {"a": 1.0, "b": 0.0, "c": 0.0}
    starts = [kf.Dirichlet(value, on="t_min", field=name) for name, value in first.items()]
    problem = kf.Problem(kf.Box(t=(0, end)), [kf.Equation(equations), *starts], _fields(*first))
    figures = {"amount": (lambda solution: sum(value_at(k, end)(solution) for k in first), 1.0)}
    for t, value in (100, 0.617235), (1e7, 2.07609e-4):
        if t <= end:
            figures[f"a at {t:g}"] = value_at("a", t), value
    return Case(problem, _on_demand(evolution.robertson, first, end), figures)


def packet():
    """A free Schrödinger wave packet, as ψ = u + i v."""

    def psi(x, t):
        spread = 1 + 1j * t
        return np.exp(-((x - 5 * t) ** 2) / (2 * spread) + 5j * x - 12.5j * t) / np.sqrt(spread)

    def norm(solution):
        return sum(_total(name, (-10, 15), 1, np.square)(solution) for name in "uv")

    conditions = [
        kf.Equation(lambda u, v: (u.d("t") + v.d("x", "x") / 2, v.d("t") - u.d("x", "x") / 2)),
        kf.Dirichlet(lambda x: jnp.exp(-(x**2) / 2) * jnp.cos(5 * x), on="initial", field="u"),
        kf.Dirichlet(lambda x: jnp.exp(-(x**2) / 2) * jnp.sin(5 * x), on="initial", field="v"),
        *(kf.Dirichlet(0.0, field=name) for name in "uv"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(-10, 15)), t=(0, 1)), conditions, _fields(*"uv"))
    exact = {"u": lambda x, t: psi(x, t).real, "v": lambda x, t: psi(x, t).imag}
    return Case(problem, exact, {"norm": (norm, np.sqrt(np.pi))})


def chaos():
    """The Kuramoto–Sivashinsky equation, as in the PINNacle benchmarks."""

    def equation(u):
        linear = 100 / 16**2 * u.d(*"xx") + 100 / 16**4 * u.d(*"xxxx")
        return u.d("t") + 6.25 * u.value * u.d("x") + linear

    conditions = [
        kf.Equation(equation),
        kf.Dirichlet(lambda x: jnp.cos(x) * (1 + jnp.sin(x)), on="initial"),
        kf.Periodic("x"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 2 * np.pi)), t=(0, 0.5)), conditions)
    figures = {
        "u at 0.4": (value_at("u", 0, 0.4), 0.32180),
        "u at 0.5": (value_at("u", 0, 0.5), -0.91315),
    }
    return Case(problem, _on_demand(evolution.chaos, "u"), figures)


def gray_scott():
    """A spot of reagent that grows into a pattern, as in the PINNacle benchmarks."""

    def equations(u, v):
        reaction = u.value * v.value**2
        return (
            u.d("t") - 1e-5 * u.laplacian - 0.04 * (1 - u.value) + reaction,
            v.d("t") - 5e-6 * v.laplacian + 0.1 * v.value - reaction,
        )

    def spot(x, y):
        return jnp.exp(-80 * (x**2 + y**2))

    conditions = [
        kf.Equation(equations),
        kf.Dirichlet(lambda x, y: 1 - spot(x + 0.05, y + 0.02), on="initial", field="u"),
        kf.Dirichlet(lambda x, y: spot(x - 0.05, y - 0.02), on="initial", field="v"),
        kf.Periodic("x"),
        kf.Periodic("y"),
    ]
    domain = kf.SpaceTime(kf.Box(x=(-1, 1), y=(-1, 1)), t=(0, 200))
    problem = kf.Problem(domain, conditions, _fields(*"uv"))
    return Case(problem, _on_demand(evolution.gray_scott, "uv"))


def option():
    """Black and Scholes's price of a call, which runs backwards from its payoff."""

    def equation(S, u):
        return u.d("t") + 0.02 * S**2 * u.d("S", "S") + 0.05 * (S * u.d("S") - u.value)

    conditions = [
        kf.Equation(equation),
        kf.Dirichlet(lambda S: jnp.maximum(S - 100, 0), on="final"),
        kf.Dirichlet(0.0, on="S_min"),
        kf.Dirichlet(lambda t: 300 - 100 * jnp.exp(-0.05 * (1 - t)), on="S_max"),
    ]
    problem = kf.Problem(kf.SpaceTime(kf.Box(S=(0, 300)), t=(0, 1)), conditions)
    return Case(problem, {"u": evolution.call_price}, {"price": (value_at("u", 100, 0), 10.4506)})


def porous():
    """Barenblatt's solution of u_t = (u²)_xx: a mound whose edges are kinks at a finite speed."""

    def exact(x, t, lib=jnp):
        width = (1 + t) ** (1 / 3)
        return lib.maximum(1 - (x / width) ** 2 / 12, 0) / width

    conditions = [
        kf.Equation(lambda u: u.d("t") - 2 * (u.value * u.d("x", "x") + u.d("x") ** 2)),
        kf.Dirichlet(lambda x: exact(x, 0.0), on="initial"),
        kf.Dirichlet(0.0),
    ]
    figures = {
        "amount": (_total("u", (-8, 8), 7), 8 / np.sqrt(3)),
        "peak": (value_at("u", 0, 7), 0.5),
        "near the edge": (value_at("u", 6, 7), 0.125),
    }
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(-8, 8)), t=(0, 7)), conditions)
    return Case(problem, {"u": lambda x, t: exact(x, t, np)}, figures)


def van_der_pol():
    """A relaxation oscillator with μ = 20, through two slow phases and two jumps."""

    def zero(start, end):
        t = np.linspace(start, end, 10_001)
        return lambda solution: _crossing(t, solution["u"](t[:, None]))

    conditions = [
        kf.Equation(lambda u: u.d("t", "t") - 20 * (1 - u.value**2) * u.d("t") + u.value),
        kf.Dirichlet(2.0, on="t_min"),
        kf.Equation(lambda u: u.d("t"), on="t_min"),
    ]
    figures = {
        "first zero": (zero(0, 25), 16.92173),
        "second zero": (zero(25, 40), 34.26290),
        "last value": (value_at("u", 40), 1.807811),
    }
    problem = kf.Problem(kf.Box(t=(0, 40)), conditions)
    return Case(problem, _on_demand(evolution.van_der_pol, "u"), figures)


def flash():
    """In SI units, 10 ms of intense heat on steel at 293 K. It reaches 0.35 mm into 100 mm.

    Few random probes fall in the layer, so judge it by its figures too.
    """
    conductivity, storage, heat, ambient, end = 45.0, 3.75e6, 1e7, 293.0, 0.01

    def exact(x, t):
        reach = np.maximum(2 * np.sqrt(conductivity / storage * t), 1e-100)
        rise = reach / np.sqrt(np.pi) * np.exp(-((x / reach) ** 2)) - x * special.erfc(x / reach)
        return ambient + heat / conductivity * rise

    def stored(solution):
        X, weights = quadrature.segment((0, end), (0.1, end))
        return float(storage * weights @ (solution["T"](X) - ambient))

    conditions = [
        kf.Equation(lambda T: storage * T.d("t") - conductivity * T.d("x", "x")),
        kf.Dirichlet(ambient, on="initial"),
        kf.Neumann(heat / conductivity, on="x_min"),
        kf.Dirichlet(ambient, on="x_max"),
    ]
    figures = {
        "heat stored": (stored, heat * end),
        "surface rise": (value_at("T", 0, end, offset=ambient), 86.8627),
        "rise at 0.5 mm": (value_at("T", 5e-4, end, offset=ambient), 17.4393),
    }
    problem = kf.Problem(kf.SpaceTime(kf.Box(x=(0, 0.1)), t=(0, end)), conditions, _fields("T"))
    return Case(problem, {"T": exact}, figures)
