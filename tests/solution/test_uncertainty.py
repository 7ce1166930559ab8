"""Deviations and draws, against closed forms and against fields drawn from the prior."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from kfpde.backends.block_krylov import digit_by_digit
from kfpde.backends.iterative import IterativeSystem
from kfpde.backends.krylov import Stalled

LINE, SQUARE = kf.Box(x=(0, 1)), kf.Box(x=(0, 1), y=(0, 1))
PLACES = np.linspace(0.013, 0.987, 40)
BACKENDS = ["dense", "sparse"]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def gaussian(x, y, i=0, j=0, scale=0.15):
    """The i-th derivative by x and the j-th by y of the Gaussian kernel."""
    r = (x[:, None] - y) / scale
    hermite = np.polynomial.hermite_e.HermiteE.basis(i + j)(r)
    return (-1) ** i * hermite * np.exp(-(r**2) / 2) / scale ** (i + j)


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
@pytest.mark.parametrize("order", [0, 1])
def test_dense_deviations_equal_the_closed_form(order):
    conditions = [kf.Equation(lambda u: u.laplacian + 1), kf.Dirichlet(0.0)]
    problem = kf.Problem(LINE, conditions, {"u": kf.Field(kf.Gaussian(0.15))})
    solution = kf.solve(problem, LINE.sample(7, layout="grid"))
    grid, field = np.linspace(0, 1, 7), solution["u"].d(*"x" * order)

    def deviation(*known):
        gram = np.block([[gaussian(a, b, i, j) for b, j in known] for a, i in known])
        across = np.hstack([gaussian(PLACES, b, order, j) for b, j in known])
        explained = across @ np.linalg.solve(gram, across.T)
        return np.sqrt((gaussian(PLACES, PLACES, order, order) - explained).diagonal())

    ends, equations = (grid[[0, -1]], 0), (grid[1:-1], 2)
    np.testing.assert_allclose(field.std(PLACES), deviation(ends, equations), rtol=1e-7)
    expected = deviation((grid, 0), equations)
    np.testing.assert_allclose(field.interpolation_std(PLACES), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [5, 300], ids=["fewer rows than draws", "slow modes"])
def test_draws_that_share_their_directions_find_the_exact_solution(size):
    rng, calls = np.random.default_rng(0), []
    spectrum = np.r_[np.geomspace(1e-6, 0.1, size // 10), rng.uniform(1, 2, size - size // 10)]
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix, targets = basis * spectrum @ basis.T, rng.normal(size=(size, 16))

    def operator(directions):
        calls.append(None)
        return matrix @ directions, directions

    def solved(patience):
        return [*digit_by_digit(operator, np.copy, targets.copy(), 0 * targets, 1e-9, patience)][-1]

    exact = np.linalg.solve(matrix, targets)
    assert rms(solved(100) - exact) < 1e-7 * rms(exact)
    assert len(calls) < 60  # Side by side they take several hundred.
    if size > 16:
        with pytest.raises(Stalled):
            solved(1)


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
def test_draws_that_stall_together_go_on_side_by_side(monkeypatch):
    def stall(*arguments):
        raise Stalled("no progress")

    def deviations():
        return kf.solve(forward(0.2), 100, backend=kf.Sparse(solver="cg"), learn=False)["u"].std(X)

    X = SQUARE.sample_inside(50)
    together = deviations()
    monkeypatch.setattr(IterativeSystem, "approach", stall)
    np.testing.assert_allclose(deviations(), together, rtol=1e-5)


def forward(scale):
    conditions = [kf.Equation(lambda x, u: u.laplacian + jnp.sin(3 * x)), kf.Dirichlet(0.0)]
    return kf.Problem(SQUARE, conditions, {"u": kf.Field(kf.Matern(3.5, scale))})


def inverse(scale):
    wells = SQUARE.sample_inside(30)
    data = kf.Observations(wells, 0.05 * np.sin(np.pi * wells).prod(axis=1), 1e-3, of="u")
    equation = kf.Equation(lambda u, f: u.laplacian + f.value)
    fields = {"u": kf.Field(kf.Matern(3.5, scale, 0.1)), "f": kf.Field(kf.Matern(2.5, scale))}
    return kf.Problem(SQUARE, [equation, kf.Dirichlet(0.0, field="u"), data], fields)


# At the larger scale, nearly every block of the sparse factor is magnified.
@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
@pytest.mark.parametrize("scale, count", [(0.2, 300), (1.0, 500)])
@pytest.mark.parametrize("make", [forward, inverse])
def test_sparse_deviations_are_near_the_dense_ones(make, scale, count):
    points, X = SQUARE.sample(count), SQUARE.sample_inside(300, seed=3)
    dense, sparse = (kf.solve(make(scale), points, backend=each) for each in BACKENDS)
    for name in dense:
        for axes in ("", "x"):
            exact, found = dense[name].d(*axes), sparse[name].d(*axes)
            assert np.mean(np.abs(found.std(X) / exact.std(X) - 1) < 0.3) >= 0.9
        ratios = sparse[name].interpolation_std(X) / dense[name].interpolation_std(X)
        assert np.mean(np.abs(ratios - 1) < 0.3) >= 0.9


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
@pytest.mark.parametrize("backend", BACKENDS)
def test_intervals_cover_fields_drawn_from_the_prior(backend):
    """Each field is a sum of random waves with the kernel's spectrum, whose source is known."""
    rng, points, X = np.random.default_rng(0), SQUARE.sample(150), SQUARE.sample_inside(100)
    conditions = [kf.Equation(lambda u, f: u.laplacian + f), kf.Dirichlet(lambda g: g)]
    covered, cache = [], kf.Cache()
    for _ in range(10):
        # The shortest waves cause the error, so every octave gets as many, weighted by its power.
        numbers = np.exp(rng.uniform(np.log(0.1), np.log(1000), 1000))
        angles, phases = rng.uniform(0, 2 * np.pi, (2, 1000))
        waves, squares = numbers * [np.cos(angles), np.sin(angles)], (0.3 * numbers) ** 2
        power = squares * (1 + squares / 7) ** -4.5
        sizes = np.sqrt(2 * power / power.sum()) * rng.normal(size=1000)

        def series(weights, waves=waves, phases=phases):
            return lambda x, y: np.cos(np.column_stack([x, y]) @ waves + phases) @ weights

        given = {"g": series(sizes), "f": series(sizes * np.sum(waves**2, axis=0))}
        problem = kf.Problem(SQUARE, conditions, {"u": kf.Field(kf.Matern(3.5, 0.3))}, given)
        u = kf.solve(problem, points, backend=backend, cache=cache)["u"]
        covered.append(np.abs(u(X) - given["g"](*X.T)) < 1.96 * u.std(X))
    assert 0.90 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_transformed_field_has_derivatives_deviations_and_draws(backend):
    def source(x):
        return 9 * jnp.exp(jnp.sin(3 * x)) * (jnp.cos(3 * x) ** 2 - jnp.sin(3 * x))

    conditions = [
        kf.Equation(lambda x, u: u.laplacian - source(x)),
        kf.Dirichlet(lambda x: jnp.exp(jnp.sin(3 * x))),
    ]
    problem = kf.Problem(LINE, conditions, {"u": kf.Field(transform=jnp.exp)})
    u = kf.solve(problem, 60, backend=backend)["u"]
    sine, cosine = np.sin(3 * PLACES), np.cos(3 * PLACES)
    exact = np.exp(sine) * np.array([sine**0, 3 * cosine, 9 * (cosine**2 - sine)])
    for order, bound in enumerate([5e-6, 2e-5, 1e-3]):
        field = u.d(*"x" * order)
        assert rms(field(PLACES) - exact[order]) < bound
        draws = field.sample(PLACES, 400)
        np.testing.assert_allclose(draws.std(axis=0), field.std(PLACES), rtol=0.25)
        assert np.abs((draws.mean(axis=0) - field(PLACES)) / field.std(PLACES)).max() < 0.25


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_parameters_deviation_reaches_the_field_and_its_draws(backend):
    conditions = [kf.Equation(lambda u, q: u.laplacian + 2 * q), kf.Dirichlet(0.0)]
    problem = kf.Problem(LINE, conditions, {"u": kf.Field(), "q": kf.Parameter(1.0, std=0.2)})
    solution, shape = kf.solve(problem, 60, backend=backend), PLACES * (1 - PLACES)
    np.testing.assert_allclose(solution["u"].std(PLACES), 0.2 * shape, rtol=1e-3)
    draws = solution.sample(PLACES, 200, seed=1)
    assert draws["q"].std() == pytest.approx(0.2, rel=0.15)
    np.testing.assert_allclose(draws["u"], draws["q"][:, None] * shape, atol=1e-3)
    assert np.array_equal(solution.sample(PLACES, 200, seed=1)["u"], draws["u"])
    assert not np.array_equal(solution.sample(PLACES, 200, seed=2)["u"], draws["u"])


@pytest.mark.filterwarnings("ignore::kfpde.AccuracyWarning")
def test_deviations_carry_over_time_slabs():
    domain = kf.SpaceTime(LINE, t=(0, 6))
    start = kf.Dirichlet(lambda x: jnp.sin(2 * jnp.pi * x), on="initial")
    conditions = [kf.Equation(lambda u: u.d("t") - 0.2 * u.laplacian), kf.Dirichlet(0.0)]
    problem = kf.Problem(domain, [*conditions, start], {"u": kf.Field(kf.Matern(3.5, 0.5))})
    sparse = kf.solve(problem, 2200, backend="sparse")
    dense = kf.solve(problem, sparse.points, backend="dense")
    assert "time slabs" in str(sparse) and "time slabs" not in str(dense)
    X = np.array([np.column_stack([PLACES, np.full(40, t)]) for t in (0.5, 2.5, 4.0, 5.8)])
    draws = sparse["u"].sample(np.vstack(X), 64).reshape(64, 4, 40)
    for k, places in enumerate(X):
        found = rms(sparse["u"].std(places))
        assert found == pytest.approx(rms(dense["u"].std(places)), rel=0.5)
        assert found == pytest.approx(rms(draws[:, k].std(axis=0)), rel=0.3)
