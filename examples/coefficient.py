"""An unknown function: find the conductivity k(x) in (k u′)′ = 0 from 25 noisy temperatures."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

NOISE = 0.005


def true_k(x):
    return 1 / (1 + 0.6 * np.sin(2 * np.pi * x))


def true_u(x):
    return x + 0.3 * (1 - np.cos(2 * np.pi * x)) / np.pi


# No sensor lies beyond x = 0.7, so the solve warns, and the bands show it.
sensors = np.linspace(0.03, 0.7, 25)
readings = np.random.default_rng(0).normal(true_u(sensors), NOISE)

conditions = [
    kf.Equation(lambda u, k: k.value * u.d("x", "x") + k.d("x") * u.d("x")),
    kf.Dirichlet(0.0, on="x_min", field="u"),
    # Temperatures alone fix k only up to a factor. A known heat flux supplies it.
    kf.Equation(lambda u, k: k.value * u.d("x") - 1, on="x_min"),
    kf.Observations(sensors, readings, NOISE, of="u"),
]
# The prior is on log k, so k stays positive: within a factor of about 3 of 1, at 95%.
unknowns = {
    "u": kf.Field(kf.Matern(3.5, scale=0.5), initial=lambda x: x),
    "k": kf.Field(kf.Matern(2.5, scale=0.3, amplitude=0.6), transform=jnp.exp),
}
solution = kf.solve(kf.Problem(kf.Box(x=(0, 1)), conditions, unknowns), points=150)

x, k = np.linspace(0, 1, 200), solution["k"]
error = np.sqrt(np.mean((k(sensors) / true_k(sensors) - 1) ** 2))
worst = np.max(np.abs(k(x) - true_k(x)) / k.std(x))
print(f"The error of k is {error:.1%} among the sensors, and at most {worst:.1f} deviations")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
solution.plot("u", left).plot(sensors, readings, "k.", label="readings")
left.plot(x, true_u(x), "k--", linewidth=1, label="truth")
left.legend()
solution.plot("k", right).plot(x, true_k(x), "k--", linewidth=1)
right.plot(x, k.sample(x, 5).T, color="C0", linewidth=0.4)
figure.savefig("coefficient.png", dpi=80)
