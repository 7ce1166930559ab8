"""Heat through an eighth of a hollow ball whose conductivity grows with the temperature."""

import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf


def conduction(T):
    """div(k ∇T), with k = 1 + T / 100."""
    return (1 + T.value / 100) * T.laplacian + T.grad @ T.grad / 100


shell = kf.Ball((0, 0, 0), 1.0, name="outer") - kf.Ball((0, 0, 0), 0.5, name="inner")
solid = shell & kf.Box(x=(0, 2), y=(0, 2), z=(0, 2), name="cuts")
conditions = [
    kf.Equation(conduction),
    kf.Dirichlet(100.0, on="inner"),
    kf.Dirichlet(0.0, on="outer"),
    kf.Neumann(0.0, on="cuts"),
]
solution = kf.solve(kf.Problem(solid, conditions, {"T": kf.Field()}), points=900)

# Kirchhoff's transform, T + T² / 200, is harmonic.
X = solid.sample_inside(2000)
exact = 100 * (np.sqrt(3 / np.linalg.norm(X, axis=1) - 2) - 1)
error = np.linalg.norm(solution["T"](X) - exact) / np.linalg.norm(exact)
print(f"Relative error: {error:.1e}")

figure = plt.figure(figsize=(10, 3.8), layout="constrained")
surface = solid.sample(20_000).on("boundary")
left = figure.add_subplot(1, 2, 1, projection="3d", azim=-150, elev=-20, xlabel="x", ylabel="y")
left.scatter(*surface.T, c=solution["T"](surface), s=45, cmap="inferno", depthshade=False)
left.set(zlabel="z", aspect="equal")
left.locator_params(nbins=3)
solution["T"].plot(figure.add_subplot(1, 2, 2), at={"z": 0.2}, cmap="inferno")
figure.savefig("solid.png", dpi=80)
