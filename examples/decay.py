"""From a spreadsheet to a picture: find the rate k in dα/dt = k (1 − α). The data are synthetic."""

from pathlib import Path

import kfpde as kf

table = kf.read_table(Path(__file__).with_name("decay.csv"))
times, readings = table["Time (s)"], table["Conversion"]

conditions = [
    kf.Equation(lambda alpha, k: alpha.d("t") - k * (1 - alpha.value)),
    kf.Dirichlet(0.0, on="t_min"),
    kf.Observations(times, readings, noise=0.005),
]
unknowns = {"alpha": kf.Field(), "k": kf.Parameter(1e-6, positive=True)}
solution = kf.solve(kf.Problem(kf.Box(t=(0, 1.5e7)), conditions, unknowns))

k = solution["k"]
error = abs(k.value / 1.9e-7 - 1)
print(f"k = {k.value:.4g} ± {k.std:.1g} per second, an error of {error:.1%}")

ax = solution.plot()
ax.errorbar(times, readings, 1.96 * 0.005, fmt="k.", label="readings")
ax.set(xlabel="t (s)", title=f"k = {k.value:.4g} ± {k.std:.1g} per second")
ax.legend()
ax.figure.savefig("decay.png", dpi=80)
