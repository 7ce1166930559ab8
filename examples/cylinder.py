"""Steady flow past a cylinder in a channel, at Reynolds number 20: Schäfer and Turek's 2D-1."""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import kfpde as kf


def stress(v, p):
    return 1e-3 * v.grad - p.value * jnp.eye(2)


channel = kf.Box(x=(0, 2.2), y=(0, 0.41)) - kf.Ball((0.2, 0.2), 0.05, name="cylinder")
conditions = [
    kf.Equation(lambda v, p: (v.grad @ v.value - kf.div(stress(v, p)), v.div)),
    kf.Dirichlet(lambda y: (1.2 * y * (0.41 - y) / 0.41**2, 0.0), on="x_min", field="v"),
    kf.Dirichlet(0.0, on=["y_min", "y_max", "cylinder"], field="v"),
    kf.Flux(0.0, on="x_max"),
]
solution = kf.solve(kf.Problem(channel, conditions, {"v": kf.Field(shape=2), "p": kf.Field()}))

drag, lift = 500 * solution.integrate(lambda v, p, normal: -stress(v, p) @ normal, on="cylinder")
error = abs(drag / 5.57954 - 1)  # The benchmark's value.
print(f"The drag coefficient is {drag:.3f}: {error:.1e} off")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.5), layout="constrained")
solution["v"].plot(top, kind="streamlines")
solution["p"].plot(bottom)
figure.savefig("cylinder.png", dpi=80)
