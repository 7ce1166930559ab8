"""Bratu's problem, u'' + λ exp(u) = 0, for several λ at once, with joblib."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import brentq

import kfpde as kf


def bratu(rate):
    equation = kf.Equation(lambda u: u.d("x", "x") + rate * jnp.exp(u.value))
    return kf.solve(kf.Problem(kf.Box(x=(0, 1)), [equation, kf.Dirichlet(0.0)]), points=100)


def exact_peak(rate):
    angle = brentq(lambda a: a - np.sqrt(rate / 8) * np.cosh(a), 0, 1.19)
    return 2 * np.log(np.cosh(angle))


if __name__ == "__main__":
    rates = [0.5, 1.5, 2.5, 3.3]
    solutions = Parallel(n_jobs=2)(delayed(bratu)(rate) for rate in rates)

    peaks = np.array([solution["u"]([0.5])[0] for solution in solutions])
    error = np.abs(peaks / [exact_peak(rate) for rate in rates] - 1).max()
    print(f"The peaks are {peaks.round(5)}. Largest relative error: {error:.1e}")

    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    for rate, solution in zip(rates, solutions, strict=True):
        solution.plot(ax=ax, band=False, label=f"λ = {rate}")
    ax.legend()
    figure.savefig("sweep.png", dpi=80)
