"""The regularised Eikonal equation, |∇u|² = 1 + ε Δu: a smoothed distance to the boundary."""

import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

EPSILON, M = 0.1, 1200


def pde(u):
    return u.grad @ u.grad - 1 - EPSILON * u.laplacian


square = kf.Box(x=(0, 1), y=(0, 1))
unknowns = {"u": kf.Field(kf.Gaussian(scale=M**-0.25))}
problem = kf.Problem(square, [kf.Equation(pde), kf.Dirichlet(0.0)], unknowns)
points = square.sample(M, layout="random", boundary_fraction=0.1)
solution = kf.solve(problem, points, backend=kf.Dense(nugget=1e-10))


def layers(rate, s):
    """cosh(rate (s − ½)) / cosh(rate / 2), without overflow."""
    return (np.exp(-rate * s) + np.exp(rate * (s - 1))) / (1 + np.exp(-rate))


def exact(x, y):
    """v = exp(−u / ε) solves the linear equation v = ε² Δv, which a sine series in x does."""
    k = np.pi * np.arange(1, 1000, 2)[:, None]
    rate = np.hypot(k, 1 / EPSILON)
    series = 4 * np.sin(k * x) * layers(rate, y) / (k * (EPSILON * rate) ** 2)
    return -EPSILON * np.log(layers(1 / EPSILON, x) + series.sum(axis=0))


X = np.mgrid[0:1:60j, 0:1:60j].reshape(2, -1).T
found = solution["u"](X)
distance = np.abs(found - exact(*X.T))
error = np.sqrt(np.mean(distance**2))
print(f"RMS error: {error:.1e}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
figure.colorbar(axes[0].tricontourf(*X.T, found, 20))
axes[0].plot(*points.coordinates.T, "k.", markersize=1)
solution.plot_history(axes[1])
figure.colorbar(axes[2].tricontourf(*X.T, distance, 20), format="%.1e")
plt.setp(axes[::2], xlabel="x", ylabel="y", aspect="equal")
titles = "solution and collocation points", "Gauss–Newton", "absolute error"
for ax, title in zip(axes, titles, strict=True):
    ax.set_title(title)
figure.savefig("eikonal.png", dpi=80)
