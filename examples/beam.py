"""A steel cantilever under an even load, E I w'''' = −q, in SI units."""

import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

L, EI, q = 2.7, 2.1e11 * 4.5e-6, 6e4

conditions = [
    kf.Equation(lambda w: EI * w.d("x", "x", "x", "x") + q),
    kf.Equation(lambda w: (w.value, w.d("x")), on="x_min"),  # clamped
    kf.Equation(lambda w: (w.d("x", "x"), w.d("x", "x", "x")), on="x_max"),  # free
]
w = kf.solve(kf.Problem(kf.Box(x=(0, L)), conditions, {"w": kf.Field()}), points=100)["w"]

x = np.linspace(0, L, 200)
exact = -q * x**2 * (6 * L**2 - 4 * L * x + x**2) / (24 * EI)
error = np.linalg.norm(w(x) - exact) / np.linalg.norm(exact)
print(f"The tip sinks by {-w([L])[0]:.6f} m. Relative error: {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
w.plot(left).set(xlabel="x (m)", ylabel="deflection (m)")
right.plot(x, EI * w.d("x", "x")(x) / 1e3)
right.set(xlabel="x (m)", ylabel="bending moment (kN m)")
figure.savefig("beam.png", dpi=80)
