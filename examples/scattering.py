"""The wave that a soft disc scatters, when the plane wave exp(i k x) strikes it."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import hankel1, jv

import kfpde as kf

k, R = 4.0, 3.0


def outgoing(u, normal):
    """Bayliss and Turkel's condition of second order, which lets waves out through a circle."""
    tangent = jnp.array([-normal[1], normal[0]])
    by_angle = R**2 * tangent @ u.hessian @ tangent - R * u.dn
    return u.dn - (1j * k - 0.5 / R) * u.value - (u.value / 4 + by_angle) / (2 * R - 2j * k * R**2)


ring = kf.Ball((0, 0), R, name="far") - kf.Ball((0, 0), 1.0, name="disc")
conditions = [
    kf.Equation(lambda u: u.laplacian + k**2 * u.value),
    kf.Dirichlet(lambda x: -jnp.exp(1j * k * x), on="disc"),
    kf.Equation(outgoing, on="far"),
]
solution = kf.solve(kf.Problem(ring, conditions, {"u": kf.Field(complex=True)}))

X, n = ring.sample_inside(500), np.arange(-20, 21)[:, None]
modes = hankel1(n, k * np.hypot(*X.T)) * np.exp(1j * n * np.arctan2(X[:, 1], X[:, 0]))
exact = -np.sum(1j**n * jv(n, k) / hankel1(n, k) * modes, axis=0)
error = np.linalg.norm(solution["u"](X) - exact) / np.linalg.norm(exact)
print(f"The wave differs from that in the unbounded plane by {error:.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
solution["u"].plot(left, kind="modulus")
solution["u"].plot(right, kind="phase", cmap="twilight")
figure.savefig("scattering.png", dpi=80)
