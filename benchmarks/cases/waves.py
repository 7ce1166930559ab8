"""Waves of one frequency, as complex fields."""

import jax.numpy as jnp
import numpy as np

import kfpde as kf
from benchmarks.cases.case import Case, unit_square


def absorbing(k=30.0):
    """A plane wave through a square whose sides absorb."""
    direction = np.array([0.8, 0.6])

    def wave(x, y, lib=np):
        return lib.exp(1j * k * (direction[0] * x + direction[1] * y))

    def impedance(x, y, normal):
        return 1j * k * (normal @ direction - 1) * wave(x, y, jnp)

    conditions = [
        kf.Equation(lambda u: u.laplacian + k**2 * u.value),
        kf.Robin(-1j * k, 1.0, impedance),
    ]
    exact = {"u.real": lambda x, y: wave(x, y).real, "u.imag": lambda x, y: wave(x, y).imag}
    return Case(kf.Problem(unit_square(), conditions, {"u": kf.Field(complex=True)}), exact)
