"""Machine parts and ducts. `python -m benchmarks.references` computes their figures."""

import kfpde as kf
from benchmarks.cases import quadrature
from benchmarks.cases.case import Case, value_at
from benchmarks.cases.flows import channel, flux
from benchmarks.cases.solids import clamped, equilibrium, loaded, reaction, solid, stress_at

BRACKET = [(0, 0), (4, 2), (4, 2.5), (0, 1.8)]
ELL = [(0, 0), (3, 0), (3, 1), (1, 1), (1, 3), (0, 3)]
NOZZLE = [(0, 0), (1, 0), (4, 1), (4, 1.5), (1, 1), (0, 1)]


def _sides(*numbers):
    return [f"polygon_{k}" for k in numbers]


def bracket():
    """A tapered, slanted bracket, clamped on the left, with a downward traction on its end."""
    conditions = [
        equilibrium(),
        *clamped(_sides(3)),
        loaded(_sides(1), (0.0, -1.0)),
        loaded(_sides(0, 2)),
    ]
    figures = {
        "reaction": (reaction(quadrature.segment((0, 0), (0, 1.8)), (-1, 0), "y"), 0.5),
        "section": (reaction(quadrature.segment((2, 1), (2, 2.15)), (-1, 0), "y"), 0.5),
        "tip u": (value_at("u", 4, 2.25), 0.0209787),
        "tip v": (value_at("v", 4, 2.25), -0.0687573),
        "stress": (stress_at("xx", 2, 1), -4.17060),
    }
    return Case(solid(kf.Polygon(BRACKET), conditions), {}, figures)


def neck():
    """A plate in tension, which two round notches narrow to a twentieth of its width."""
    domain = kf.Box(x=(0, 4), y=(-1, 1))
    for y in -1, 1:
        domain = domain - kf.Ball((2, y), 0.95, name="notches")
    conditions = [
        equilibrium(),
        *clamped("x_min"),
        loaded("x_max", (1.0, 0.0)),
        loaded(["y_min", "y_max", "notches"]),
    ]
    figures = {
        "reaction": (reaction(quadrature.segment((0, -1), (0, 1)), (-1, 0), "x"), -2.0),
        "section": (reaction(quadrature.segment((0.5, -1), (0.5, 1)), (-1, 0), "x"), -2.0),
        "stretch": (value_at("u", 4, 0), 0.0192347),
        "middle stress": (stress_at("xx", 2, 0), 19.6650),
        "notch stress": (stress_at("xx", 2, 0.05), 20.686),
    }
    return Case(solid(domain, conditions), {}, figures)


def ell():
    """An L that hangs from its top, with a downward traction on the end of its foot."""
    conditions = [
        equilibrium(),
        *clamped(_sides(4)),
        loaded(_sides(1), (0.0, -1.0)),
        loaded(_sides(0, 2, 3, 5)),
    ]
    figures = {
        "reaction": (reaction(quadrature.segment((0, 3), (1, 3)), (0, 1), "y"), 1.0),
        "section": (reaction(quadrature.segment((0, 2), (1, 2)), (0, 1), "y"), 1.0),
        "tip u": (value_at("u", 3, 0.5), -0.0965951),
        "tip v": (value_at("v", 3, 0.5), -0.233539),
        "stress": (stress_at("yy", 0, 2), -14.0794),
    }
    return Case(solid(kf.Polygon(ELL), conditions), {}, figures)


def bend():
    """A channel that turns from +x to −y between radii of 1 and 2, at a Reynolds number of 50."""
    ring = kf.Ball((0, 0), 2, name="arcs") - kf.Ball((0, 0), 1, name="arcs")
    turn = ring & kf.Box(x=(0, 3), y=(0, 3))
    domain = turn | kf.Box(x=(-2, 0), y=(1, 2), name="in") | kf.Box(x=(1, 2), y=(-3, 0), name="out")
    walls = ["arcs", "in_y_min", "in_y_max", "out_x_min", "out_x_max"]
    problem = channel(domain, 0.02, lambda y: 6 * (y - 1) * (2 - y), "in_x_min", "out_y_min", walls)
    figures = {
        "outflow": (flux((1, -3), (2, -3)), 1.0),
        "inlet pressure": (value_at("p", -2, 1.5), 1.82334),
        "outer pressure": (value_at("p", 1.2, 1.6), 1.43114),
        "speed": (value_at("v", 1.75, 0), -1.19562),
    }
    return Case(problem, {}, figures)


def constriction():
    """A square-edged throat of 0.4 of the width, so near the outlet that its jet leaves intact."""
    domain = kf.Box(x=(0, 3), y=(0, 1))
    for y in (0, 0.3), (0.7, 1):
        domain = domain - kf.Box(x=(2, 2.5), y=y, name="throat")
    walls = ["y_min", "y_max", "throat"]
    problem = channel(domain, 0.1, lambda y: 6 * y * (1 - y), "x_min", "x_max", walls)
    figures = {
        "outflow": (flux((3, 0), (3, 1)), 1.0),
        "inlet pressure": (value_at("p", 0, 0.5), 17.9772),
        "throat speed": (value_at("u", 2.25, 0.5), 3.75993),
        "outlet speed": (value_at("u", 3, 0.5), 1.96417),
    }
    return Case(problem, {}, figures)


def nozzle():
    """A channel that slants upwards and tapers to half its width, with no straight outlet."""
    walls = _sides(0, 1, 3, 4)
    problem = channel(
        kf.Polygon(NOZZLE), 0.05, lambda y: 6 * y * (1 - y), "polygon_5", "polygon_2", walls
    )
    figures = {
        "outflow": (flux((4, 1), (4, 1.5)), 1.0),
        "inlet pressure": (value_at("p", 0, 0.5), 9.03177),
        "middle u": (value_at("u", 2.5, 0.875), 1.95127),
        "middle v": (value_at("v", 2.5, 0.875), 0.494096),
        "outlet speed": (value_at("u", 4, 1.25), 2.90868),
    }
    return Case(problem, {}, figures)
