"""Steady Navier–Stokes flow in a square cavity, driven by its lid, at Reynolds number 100."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf


def navier_stokes(u, v, p):
    velocity = jnp.array([u.value, v.value])
    return (
        velocity @ u.grad + p.d("x") - u.laplacian / 100,
        velocity @ v.grad + p.d("y") - v.laplacian / 100,
        u.d("x") + v.d("y"),
    )


conditions = [
    kf.Equation(navier_stokes),
    kf.Dirichlet(lambda x: 16 * x**2 * (1 - x) ** 2, on="y_max", field="u"),
    kf.Dirichlet(0.0, on=["x_min", "x_max", "y_min"], field="u"),
    kf.Dirichlet(0.0, field="v"),
    kf.Dirichlet(0.0, on=kf.At([[0, 0]]), field="p"),
]
# The flow is smooth, so a kernel smoother than the default resolves it with few points.
unknowns = {name: kf.Field(kf.Matern(4.5, scale=0.6)) for name in "uvp"}
solution = kf.solve(kf.Problem(kf.Box(x=(0, 1), y=(0, 1)), conditions, unknowns), points=625)

s = np.linspace(0, 1, 101)
grid = np.stack(np.meshgrid(s, s), axis=-1).reshape(-1, 2)
u, v = (solution[name](grid).reshape(101, 101) for name in "uv")
error = abs(np.trapezoid(u[:, 50], s)) / np.trapezoid(abs(u[:, 50]), s)
print(f"As much should flow back across x = 0.5 as forth: a relative error of {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
figure.colorbar(left.streamplot(s, s, u, v, color=np.hypot(u, v)).lines, label="speed")
left.set(xlabel="x", ylabel="y", xlim=(0, 1), ylim=(0, 1), aspect="equal")
solution["p"].plot(right)
figure.savefig("cavity.png", dpi=80)
