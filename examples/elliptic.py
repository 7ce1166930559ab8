"""A nonlinear elliptic equation: −Δu + u³ = f on the unit square, with u = 0 on its boundary."""

import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf


def mode(k, x, y):
    return np.sin(k * np.pi * x) * np.sin(k * np.pi * y)


def exact(x, y):
    return mode(1, x, y) + 4 * mode(4, x, y)


def source(x, y):
    return 2 * np.pi**2 * (mode(1, x, y) + 64 * mode(4, x, y)) + exact(x, y) ** 3


def pde(u, f):
    return -u.laplacian + u.value**3 - f


square = kf.Box(x=(0, 1), y=(0, 1))
problem = kf.Problem(
    square,
    [kf.Equation(pde), kf.Dirichlet(0.0)],
    unknowns={"u": kf.Field(kf.Gaussian(scale=1024**-0.25))},
    given={"f": source},
)
points = square.sample(1024, layout="random", boundary_fraction=0.12)
solution = kf.solve(problem, points, backend=kf.Dense(nugget=1e-13))

x, y = np.mgrid[0:1:60j, 0:1:60j].reshape(2, -1)
found = solution["u"](np.column_stack([x, y]))
difference = found - exact(x, y)
error = np.sqrt(np.mean(difference**2))
print(f"RMS error: {error:.1e}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
figure.colorbar(left.tricontourf(x, y, found, 20))
left.plot(*points.coordinates.T, "k.", markersize=2)
left.set(title="solution and collocation points", xlabel="x", ylabel="y", aspect="equal")
solution.plot_history(middle).set_title("Gauss–Newton")
figure.colorbar(right.tricontourf(x, y, np.abs(difference), 20), format="%.1e")
right.set(title="absolute error", xlabel="x", ylabel="y", aspect="equal")
figure.savefig("elliptic.png", dpi=80)
