"""An unknown number: find κ in u_t = κ u_xx from 30 noisy temperatures."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

KAPPA, NOISE = 0.1, 0.01


def exact(x, t):
    return np.sin(np.pi * x) * np.exp(-KAPPA * np.pi**2 * t)


# Three sensors, each read ten times.
sensors, times = [0.1, 0.25, 0.5], np.linspace(0.1, 1, 10)
places = np.array([(x, t) for x in sensors for t in times])
readings = np.random.default_rng(0).normal(exact(*places.T), NOISE)

rod = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))
conditions = [
    kf.Equation(lambda u, kappa: u.d("t") - kappa * u.d("x", "x")),
    kf.Dirichlet(lambda x: jnp.sin(jnp.pi * x), on="initial"),
    kf.Dirichlet(0.0),
    kf.Observations(places, readings, NOISE),
]
unknowns = {"u": kf.Field(), "kappa": kf.Parameter(0.3, positive=True)}
solution = kf.solve(kf.Problem(rod, conditions, unknowns), points=600)

kappa = solution["kappa"]
error = abs(kappa.value / KAPPA - 1)
print(f"kappa = {kappa.value:.4f} ± {kappa.std:.4f}, an error of {error:.1%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for x, series in zip(sensors, readings.reshape(3, 10), strict=True):
    solution.plot(ax=left, at={"x": x})
    left.plot(times, series, ".", color=left.lines[-1].get_color(), label=f"sensor at x = {x}")
left.legend(handles=left.lines[1::2])
left.set_title(f"κ = {kappa.value:.4f} ± {kappa.std:.4f}, with 95% bands")
solution.plot(ax=right, std=True)
right.plot(*places.T, "w.")
figure.savefig("diffusivity.png", dpi=80)
