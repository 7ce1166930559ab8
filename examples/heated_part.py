"""A steel part from a Gmsh file, heated through its bore and cooled by water at its rim."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

k, h, flux, water = 45.0, 800.0, 1e5, 20.0  # W/(m K), W/(m² K), W/m², °C

part = kf.read_mesh(Path(__file__).with_name("heated_part.msh"))
conditions = [
    kf.Equation(lambda T: k * T.laplacian),
    kf.Equation(lambda T: k * T.dn - flux, on="bore"),
    kf.Equation(lambda T: k * T.dn + h * (T.value - water), on="rim"),
]
solution = kf.solve(kf.Problem(part, conditions, {"T": kf.Field()}), points=1200)


def integral(f, name):
    """Along a closed part of the boundary, by the trapezoidal rule."""
    X = solution.points.on(name)
    X = X[np.argsort(np.arctan2(X[:, 1], X[:, 0]))]
    lengths = np.linalg.norm(np.roll(X, -1, axis=0) - X, axis=1)
    return np.sum(f(X) * (lengths + np.roll(lengths, 1)) / 2)


heat_in = integral(lambda X: flux, "bore")
heat_out = integral(lambda X: h * (solution["T"](X) - water), "rim")
error = abs(heat_out / heat_in - 1)
print(f"{heat_in:.0f} W/m in, {heat_out:.0f} W/m out: an error of {error:.1e} in the balance")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 2.8), layout="constrained")
solution.plot_points(left)
solution["T"].plot(right, cmap="inferno")
figure.savefig("heated_part.png", dpi=80)
