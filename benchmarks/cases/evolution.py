"""Reference solutions in time, by NumPy and SciPy alone.

Each cached one maps a field's name to a function of the axes. A larger `fineness` resolves it
better.
"""

import functools

import numpy as np
import scipy.sparse as sp
from scipy import fft, special
from scipy.integrate import solve_ivp
from scipy.interpolate import NdBSpline, make_interp_spline


def _spline(grids, values, degree=5):
    knots = []
    for axis, grid in enumerate(grids):
        spline = make_interp_spline(grid, values, degree, axis=axis)
        knots.append(spline.t)
        values = np.moveaxis(spline.c, 0, axis)
    spline = NdBSpline(tuple(knots), values, degree)
    return lambda *axes: spline(np.stack(np.broadcast_arrays(*axes), axis=-1))


def _bdf(rate, first, times, fineness, **options):
    tolerance = 1e-8 / fineness**4
    span = times[0], times[-1]
    return solve_ivp(rate, span, first, "BDF", times, rtol=tolerance, atol=tolerance, **options).y


def _radau(rate, first, end, names, fineness, floor):
    tolerances = {"rtol": 1e-8 / fineness**4, "atol": floor / fineness**4}
    path = solve_ivp(rate, (0, end), first, "Radau", dense_output=True, **tolerances).sol
    return {name: lambda t, k=k: path(t)[k] for k, name in enumerate(names)}


def _tridiagonal(count):
    return sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(count, count))


def _spectral_steps(linear, nonlinear, state, times):
    """Each state of s′ = linear · s + nonlinear(s), by Runge–Kutta with an integrating factor."""
    yield state
    for step in np.diff(times):
        half = np.exp(step / 2 * linear)
        halfway, a = half * state, half * nonlinear(state)
        b = nonlinear(halfway + step / 2 * a)
        c = nonlinear(halfway + step / 2 * b)
        d = nonlinear(half * (halfway + step * c))
        state = half * (halfway + step / 6 * (a + 2 * (b + c))) + step / 6 * d
        yield state


@functools.cache
def allen_cahn(fineness=1):
    """Central differences and BDF."""
    x, times = (
        np.linspace(-1, 1, round(8000 * fineness) + 1),
        np.linspace(0, 1, round(50 * fineness) + 1),
    )

    def rate(t, u):
        return 1e-4 * np.diff(u, 2, prepend=-1, append=-1) / (x[1] - x[0]) ** 2 + 5 * u * (1 - u**2)

    first = (x**2 * np.cos(np.pi * x))[1:-1]
    u = _bdf(rate, first, times, fineness, jac_sparsity=_tridiagonal(len(first)))
    return {"u": _spline((x, times), np.pad(u, ((1, 1), (0, 0)), constant_values=-1))}


def permeability(h):
    return 0.00944 * 1.175e6 / (1.175e6 + abs(h) ** 4.74)


def moisture(h):
    return 0.212 * 1.611e6 / (1.611e6 + abs(h) ** 3.96)


def capacity(h):
    """The slope of `moisture`, for a negative head."""
    return 3.96 * abs(h) ** 2.96 * moisture(h) / (1.611e6 + abs(h) ** 3.96)


@functools.cache
def richards(fineness=1):
    """Finite volumes and BDF, both graded towards the jump at the top."""
    z = 40 * (1 - np.linspace(1, 0, round(1500 * fineness) + 1) ** 2)
    times = 360 * np.linspace(0, 1, round(300 * fineness) + 1) ** 3
    gaps, volumes = np.diff(z), (z[2:] - z[:-2]) / 2

    def rate(t, inner):
        h = np.r_[-61.5, inner, -20.7]
        downward = permeability((h[1:] + h[:-1]) / 2) * (np.diff(h) / gaps + 1)
        return np.diff(downward) / (volumes * capacity(inner))

    first = np.full(len(volumes), -61.5)
    inner = _bdf(rate, first, times, fineness, jac_sparsity=_tridiagonal(len(first)))
    h = np.pad(inner, ((1, 1), (0, 0)), constant_values=((-61.5, -20.7), (0, 0)))
    # The profile spreads as √t, so the interpolation is in a root of time too.
    spline = _spline((z, np.cbrt(times)), h, degree=3)
    return {"h": lambda z, t: spline(z, np.cbrt(t))}


@functools.cache
def electrolyte(fineness=1):
    """Finite volumes, graded towards the electrodes, and BDF; extrapolated from two grids."""
    fine, coarse = (_electrolyte_volumes(round(n * fineness), fineness) for n in (400, 200))
    return {n: lambda *X, n=n: (4 * fine[n](*X) - coarse[n](*X)) / 3 for n in fine}


def _electrolyte_volumes(cells, fineness):
    x = 5 - 5 * np.cos(np.linspace(0, np.pi, cells + 1))
    times = 10 * np.linspace(0, 1, round(200 * fineness) + 1) ** 2
    gaps = np.diff(x)[:, None]
    volumes = np.convolve(np.diff(x), [0.5, 0.5])[:, None]

    def potential_slope(a, b):
        slope = np.cumsum(volumes * (b - a), axis=0)[:-1]
        return slope + (2 - np.sum(gaps * slope, axis=0)) / 10

    def change(c, drift):
        flux = np.diff(c, axis=0) / gaps + (c[1:] + c[:-1]) / 2 * drift
        return np.diff(flux, axis=0, prepend=0, append=0) / volumes

    def rate(t, state):
        a, b = np.split(state, 2)
        slope = potential_slope(a, b)
        return np.vstack([change(a, slope), change(b, -slope)])

    a, b = np.split(_bdf(rate, np.ones(2 * len(x)), times, fineness, vectorized=True), 2)
    phi = np.pad(np.cumsum(gaps * potential_slope(a, b), axis=0), ((1, 0), (0, 0))) - 1
    fields = {"a": a, "b": b, "phi": phi}
    return {name: _spline((x, times), values, degree=3) for name, values in fields.items()}


@functools.cache
def robertson(end, fineness=1):
    def rate(t, state):
        a, b, c = state
        gain, loss = 0.04 * a - 1e4 * b * c, 3e7 * b**2
        return -gain, gain - loss, loss

    return _radau(rate, [1.0, 0.0, 0.0], end, "abc", fineness, floor=1e-16)


@functools.cache
def van_der_pol(fineness=1):
    def rate(t, state):
        u, speed = state
        return speed, 20 * (1 - u**2) * speed - u

    return _radau(rate, [2.0, 0.0], 40.0, "u", fineness, floor=1e-10)


@functools.cache
def chaos(fineness=1):
    """Fourier modes."""
    count, times = 2 * round(128 * fineness), np.linspace(0, 0.5, round(10_000 * fineness) + 1)
    x, k = 2 * np.pi * np.arange(count) / count, np.arange(count // 2 + 1)

    def nonlinear(modes):
        return -3.125j * k * fft.rfft(fft.irfft(modes) ** 2)

    linear = 100 * ((k / 16) ** 2 - (k / 16) ** 4)
    states = _spectral_steps(linear, nonlinear, fft.rfft(np.cos(x) * (1 + np.sin(x))), times)
    u = 4 * fft.irfft([each for n, each in enumerate(states) if n % 20 == 0], 4 * count).T
    grids = np.linspace(0, 2 * np.pi, len(u) + 1), times[::20]
    return {"u": _spline(grids, np.vstack([u, u[:1]]), degree=7)}


@functools.cache
def gray_scott(fineness=1):
    """Fourier modes, with short steps while the first state reacts.

    The pattern stays within 0.5 of each axis, so the square is cropped to a smaller one.
    """
    reach, count = 0.6, 2 * round(108 * fineness)
    s = np.linspace(0, 1, 3 * round(80 * fineness) + 1)
    grid, times = np.linspace(-reach, reach, count + 1), 200 * s**2 * (1 + s) / 2
    x, y = grid[:-1, None], grid[:-1]
    frequencies = fft.fftfreq(count)[:, None] ** 2 + fft.rfftfreq(count) ** 2
    squares = (np.pi * count / reach) ** 2 * frequencies

    # The state is 1 − u and v, which the reaction feeds alike.
    def nonlinear(modes):
        lack, v = fft.irfft2(modes)
        return fft.rfft2((1 - lack) * v**2)

    linear = -np.array([1e-5 * squares + 0.04, 5e-6 * squares + 0.1])
    first = [np.exp(-80 * ((x + 0.05 * side) ** 2 + (y + 0.02 * side) ** 2)) for side in (1, -1)]
    states = _spectral_steps(linear, nonlinear, fft.rfft2(first), times)
    kept = np.stack([fft.irfft2(each) for n, each in enumerate(states) if n % 3 == 0], axis=-1)
    lack, v = np.pad(kept, ((0, 0), (0, 1), (0, 1), (0, 0)), mode="wrap")

    def field(values):
        spline = _spline((grid, grid, times[::3]), values)
        return lambda x, y, t: spline(*np.clip([x, y], -reach, reach), t)

    return {"u": field(1 - lack), "v": field(v)}


def call_price(S, t):
    """Black and Scholes's formula: a strike of 100 at t = 1, interest 5% and volatility 20%."""
    strike, spread = 100 * np.exp(-0.05 * (1 - t)), np.maximum(0.2 * np.sqrt(1 - t), 1e-100)
    d = np.log(np.maximum(S, 1e-100) / strike) / spread + spread / 2
    return S * special.ndtr(d) - strike * special.ndtr(d - spread)
