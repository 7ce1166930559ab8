"""A quarter of a square plate with a hole, pulled along x: the stress peaks beside the hole."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import kfpde as kf

E, nu = 1000.0, 0.3


def stress(u):
    strain = (u.grad + u.grad.T) / 2
    return E / (1 + nu) * (strain + nu / (1 - nu) * u.div * jnp.eye(2))


plate = kf.Box(x=(0, 1), y=(0, 1)) - kf.Ball((0, 0), 0.2, name="hole")
conditions = [
    kf.Equation(lambda u: kf.div(stress(u))),
    kf.Flux((1.0, 0.0), on="x_max"),
    kf.Flux(0.0, on=["y_max", "hole"]),
    # The plate slides along its two lines of symmetry.
    kf.Dirichlet(0.0, on="x_min", field="u[0]"),
    kf.Flux(0.0, on="x_min", field="u[1]"),
    kf.Dirichlet(0.0, on="y_min", field="u[1]"),
    kf.Flux(0.0, on="y_min", field="u[0]"),
]
solution = kf.solve(kf.Problem(plate, conditions, {"u": kf.Field(shape=2)}))

y = np.linspace(0.2, 1, 200)
tension = solution.evaluate(stress, np.column_stack([0 * y, y]))[:, 0, 0]
error = abs(tension[0] / 3.3601 - 1)  # Finite elements of high order.
print(f"The stress is concentrated {tension[0]:.3f} times: {error:.1e} off")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
solution["u"].plot(left, kind="deformed")
right.plot(y, tension)
right.set(xlabel="y", ylabel="tension across x = 0", ylim=(0, None))
figure.savefig("hole.png", dpi=80)
