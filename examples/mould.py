"""A steel mould with a copper pin, from a Gmsh file, heated in its cavity and cooled by water."""

from pathlib import Path

import matplotlib.pyplot as plt

import kfpde as kf

h, water = 5000.0, 20.0  # W/(m² K), °C

mould = kf.read_mesh(Path(__file__).with_name("mould.msh"), regions=True)
conditions = [
    kf.Equation(lambda T, k: kf.div(k * T.grad)),
    kf.Flux(5e4, on="cavity"),
    kf.Flux(lambda T: h * (water - T.value), on="channels"),
    kf.Flux(0.0, on="back"),
]
given = {"k": {"steel": 25.0, "copper": 380.0}}
solution = kf.solve(kf.Problem(mould, conditions, {"T": kf.Field()}, given))

rise = solution["T"]([[0, 0.036]])[0] - water
error = abs(rise / 39.4754 - 1)  # Quadratic finite elements, on the file's cells refined.
cooling = solution.integrate(lambda T: h * (T.value - water), on="channels")
print(f"The water takes {cooling:.0f} W/m. The pin is {rise:.2f} K above it: {error:.1e} off")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3), layout="constrained")
solution.plot_points(left)
solution["T"].plot(right, cmap="inferno")
figure.savefig("mould.png", dpi=80)
