"""Solids and flows with vector fields and `kf.div`, beside their forms in scalar fields."""

import jax.numpy as jnp

import kfpde as kf
from benchmarks.cases import flows, solids
from benchmarks.cases.case import Case, value_at
from benchmarks.cases.materials import stress

DISPLACEMENT, MATERIAL = {"u": kf.Field(shape=2)}, {"E": solids.YOUNG}


def cantilever():
    conditions = [
        kf.Equation(lambda u, E: kf.div(stress(u, E)) - jnp.array([0, 1])),
        kf.Dirichlet(0.0, on="x_min"),
        kf.Flux(0.0, on=["x_max", "y_min", "y_max"]),
    ]
    problem = kf.Problem(kf.Box(x=(0, 5), y=(0, 1)), conditions, DISPLACEMENT, MATERIAL)
    return Case(problem, {}, {"tip": (value_at("u[1]", 5, 0.5), solids.TIPS[5.0])})


def hole():
    conditions = [
        kf.Equation(lambda u, E: kf.div(stress(u, E))),
        kf.Dirichlet(0.0, on="x_min", field="u[0]"),
        kf.Flux(0.0, on="x_min", field="u[1]"),
        kf.Dirichlet(0.0, on="y_min", field="u[1]"),
        kf.Flux(0.0, on="y_min", field="u[0]"),
        kf.Flux((1.0, 0.0), on="x_max"),
        kf.Flux(0.0, on=["y_max", "hole"]),
    ]
    scalar = solids.hole()

    def peak(solution):
        return float(solution.evaluate(stress, [[0, 0.2]])[0, 0, 0])

    problem = kf.Problem(scalar.problem.domain, conditions, DISPLACEMENT, MATERIAL)
    return Case(problem, {}, {"stress": (peak, scalar.figures["stress"][1])})


def cylinder():
    def tension(v, p):
        return 1e-3 * v.grad - p.value * jnp.eye(2)

    conditions = [
        kf.Equation(lambda v, p: (v.grad @ v.value - kf.div(tension(v, p)), v.div)),
        kf.Dirichlet(lambda y: (1.2 * y * (0.41 - y) / 0.41**2, 0.0), on="x_min", field="v"),
        kf.Dirichlet(0.0, on=["y_min", "y_max", "cylinder"], field="v"),
        kf.Flux(0.0, on="x_max"),
    ]
    scalar = flows.cylinder()

    def drag(solution):
        force = solution.integrate(lambda v, p, normal: -tension(v, p) @ normal, on="cylinder")
        return 500 * float(force[0])

    figures = {
        "pressure drop": scalar.figures["pressure drop"],
        "drag": (drag, scalar.figures["drag"][1]),
    }
    unknowns = {"v": kf.Field(shape=2), "p": kf.Field()}
    return Case(kf.Problem(scalar.problem.domain, conditions, unknowns), {}, figures)
