"""Burgers' equation, u_t + u u_x = ν u_xx, solved over space and time at once."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import softmax

import kfpde as kf

NU = 0.02


def pde(u):
    return u.d("t") + u.value * u.d("x") - NU * u.d("x", "x")


domain = kf.SpaceTime(kf.Box(x=(-1, 1)), t=(0, 1))
conditions = [
    kf.Equation(pde),
    kf.Dirichlet(lambda x: -jnp.sin(jnp.pi * x), on="initial"),
    kf.Dirichlet(0.0),
]
# The front is steep in x but changes slowly, so each axis has its own scale.
kernel = kf.Gaussian(scale={"x": 1 / (20 * np.sqrt(2)), "t": 1 / (3 * np.sqrt(2))})
problem = kf.Problem(domain, conditions, unknowns={"u": kf.Field(kernel)})
points = domain.sample(2400, layout="random", boundary_fraction=1 / 6)
solution = kf.solve(problem, points, backend=kf.Dense(nugget=1e-10))


def exact(x, t):
    """The Cole–Hopf formula, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    angle = np.pi * (x[..., None] - np.sqrt(4 * NU * t)[..., None] * nodes)
    share = softmax(np.log(weights) - np.cos(angle) / (2 * np.pi * NU), axis=-1)
    return -np.sum(share * np.sin(angle), axis=-1)


x, t = np.mgrid[-1:1:200j, 0:1:21j]
found = solution["u"](np.column_stack([x.ravel(), t.ravel()])).reshape(x.shape)
true = exact(x, t)
error = np.sqrt(np.mean((found - true) ** 2))
print(f"RMS error: {error:.1e}")

figure, (top, slices) = plt.subplots(2, 3, figsize=(13, 6.4), layout="constrained")
figure.colorbar(top[0].contourf(x, t, found, 20))
top[0].plot(*points.coordinates.T, "k.", markersize=1)
top[0].set(title="solution and collocation points", xlabel="x", ylabel="t")
solution.plot_history(top[1]).set_title("Gauss–Newton")
figure.colorbar(top[2].contourf(x, t, np.abs(found - true), 20), format="%.1e")
top[2].set(title="absolute error", xlabel="x", ylabel="t")
for ax, k in zip(slices, [4, 10, 16], strict=True):
    ax.plot(x[:, k], true[:, k], linewidth=3, label="exact")
    ax.plot(x[:, k], found[:, k], "--", label="computed")
    ax.set(title=f"t = {t[0, k]:.1f}", xlabel="x", ylabel="u")
    ax.legend()
figure.savefig("burgers.png", dpi=80)
