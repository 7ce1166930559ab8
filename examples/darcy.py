"""An inverse problem: find a and u in −div(eᵃ ∇u) = 1 from 40 noisy values of u."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

NOISE = 1e-3


def pde(u, a):
    return -jnp.exp(a.value) * (u.laplacian + a.grad @ u.grad) - 1


def forward(x, y, u):
    """The same equation with the true eᵃ = 2 cosh s."""
    angles = 2 * jnp.pi * jnp.array([x, y])
    s, grad_s = jnp.sin(angles).sum(), 2 * jnp.pi * jnp.cos(angles)
    return -2 * (jnp.cosh(s) * u.laplacian + jnp.sinh(s) * grad_s @ u.grad) - 1


square, wall = kf.Box(x=(0, 1), y=(0, 1)), kf.Dirichlet(0.0, field="u")

# The data come from a finer solve with another kernel, so the model cannot fit them by design.
fine = kf.Problem(square, [kf.Equation(forward), wall], {"u": kf.Field(kf.Matern(3.5, 0.3))})
true_u = kf.solve(fine, points=900)["u"]
points = square.sample(500, layout="random", boundary_fraction=0.2)
wells = points.on("interior")[:40]
data = kf.Observations(wells, np.random.default_rng(1).normal(true_u(wells), NOISE), NOISE, of="u")

prior = kf.Field(kf.Gaussian(scale=0.2))
problem = kf.Problem(square, [kf.Equation(pde), wall, data], unknowns={"u": prior, "a": prior})
solution = kf.solve(problem, points, backend=kf.Dense(nugget=1e-5))

X = np.mgrid[0:1:60j, 0:1:60j].reshape(2, -1).T
true = {"a": np.log(2 * np.cosh(np.sin(2 * np.pi * X).sum(axis=1))), "u": true_u(X)}
found = {name: solution[name](X) for name in true}
error, error_in_a = (np.linalg.norm(found[k] - true[k]) / np.linalg.norm(true[k]) for k in "ua")
print(f"Relative error: {error:.1%} in u, {error_in_a:.1%} in a")

figure, axes = plt.subplots(2, 4, figsize=(14, 5.6), layout="constrained")
axes[0, 0].plot(*points.coordinates.T, "k.", markersize=2)
axes[0, 0].plot(*wells.T, "rx")
axes[0, 0].set_title("points, and observations (×)")
solution.plot_history(axes[1, 0])
for name, row in zip(true, axes[:, 1:], strict=True):
    shared = np.histogram_bin_edges([true[name], found[name]], 16)
    panels = [
        (f"true {name}", true[name], shared),
        (f"recovered {name}", found[name], shared),
        (f"absolute error of {name}", np.abs(found[name] - true[name]), 16),
    ]
    for ax, (title, values, levels) in zip(row, panels, strict=True):
        figure.colorbar(ax.tricontourf(*X.T, values, levels), format="%.2g")
        ax.set(title=title, aspect="equal")
figure.savefig("darcy.png", dpi=80)
