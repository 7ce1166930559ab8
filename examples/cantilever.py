"""A strip that is clamped at one end sags under its own weight."""

import jax.numpy as jnp

import kfpde as kf

E, nu = 1000.0, 0.3


def stress(u):
    strain = (u.grad + u.grad.T) / 2
    return E / (1 + nu) * (strain + nu / (1 - nu) * u.div * jnp.eye(2))


conditions = [
    kf.Equation(lambda u: kf.div(stress(u)) - jnp.array([0.0, 1.0])),
    kf.Dirichlet(0.0, on="x_min"),
    kf.Flux(0.0, on=["x_max", "y_min", "y_max"]),
]
solution = kf.solve(kf.Problem(kf.Box(x=(0, 5), y=(0, 1)), conditions, {"u": kf.Field(shape=2)}))

sag = -solution["u"]([[5, 0.5]])[0, 1]
error = abs(sag / 0.971999 - 1)  # Finite elements of high order.
print(f"The end sags by {sag:.4f}: {error:.1e} off")

solution["u"].plot(kind="deformed").figure.savefig("cantilever.png", dpi=80)
