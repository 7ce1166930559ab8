"""Units and offsets do not change the error."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kfpde as kf

UNIT = np.random.default_rng(0).uniform(size=(300, 2))


@functools.cache
def error(backend, stretch=1.0, shift=0.0, field=1.0, equation=1.0, level=0.0):
    """Of −Δv + v³ = f, stated for u = field × (v + level) on a stretched and shifted x axis."""

    def exact(x, y):
        return jnp.sin(3 * (x / stretch - shift) + 1) * jnp.exp(y)

    def pde(x, y, u):
        laplacian = (stretch**2 * u.d("x", "x") + u.d("y", "y")) / field
        v = u.value / field - level
        return equation * (-laplacian + v**3 - 8 * exact(x, y) - exact(x, y) ** 3)

    domain = kf.Box(x=(shift * stretch, (shift + 1) * stretch), y=(0, 1))
    conditions = [kf.Equation(pde), kf.Dirichlet(lambda x, y: field * (exact(x, y) + level))]
    u = kf.solve(kf.Problem(domain, conditions), 250, backend=backend)["u"]
    found = u((UNIT + [shift, 0]) * [stretch, 1]) / field - level
    expected = np.sin(3 * UNIT[:, 0] + 1) * np.exp(UNIT[:, 1])
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def powers(most):
    return st.floats(-most, most).map(lambda exponent: 10**exponent)


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["dense", "sparse"]), powers(6), st.floats(-1e5, 1e5), powers(9), powers(9))
@example("dense", 1e6, 1e5, 1e-9, 1e9)
@example("sparse", 1e-6, -1e5, 1e9, 1e-9)
@example("sparse", 1e6, 0.0, 1e9, 1e9)
@example("dense", 1e-6, 0.0, 1e-9, 1e-9)
def test_units_do_not_matter(backend, stretch, shift, field, equation):
    assert error(backend) < 3e-4
    assert 1 / 3 < error(backend, stretch, shift, field, equation) / error(backend) < 3


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_field_in_kelvin_needs_no_mean(backend):
    assert 1 / 3 < error(backend, level=300.0) / error(backend) < 3
