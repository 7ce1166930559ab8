"""−Δu + u³ = f on 160,801 points: the error, the time, and where the time went."""

import time

import jax.numpy as jnp
import numpy as np

import kfpde as kf


def wave(k, x, y, lib=jnp):
    return lib.sin(k * lib.pi * x) * lib.sin(k * lib.pi * y)


def pde(x, y, u):
    low, high = wave(1, x, y), 4 * wave(4, x, y)
    return -u.laplacian + u.value**3 - 2 * jnp.pi**2 * (low + 16 * high) - (low + high) ** 3


square = kf.Box(x=(0, 1), y=(0, 1))
problem = kf.Problem(square, [kf.Equation(pde), kf.Dirichlet(0.0)])

start = time.perf_counter()
solution = kf.solve(problem, points=160_801)
seconds = time.perf_counter() - start

X = np.random.default_rng(0).random((5000, 2))
exact = wave(1, *X.T, np) + 4 * wave(4, *X.T, np)
error = np.sqrt(np.mean((solution["u"](X) - exact) ** 2))
print(solution)
print(f"RMS error {error:.1e} on {len(solution.points):,} points, in {seconds:.1f} s")
print("The first run after installing also compiles the solver's loops.")
