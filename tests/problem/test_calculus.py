"""div, grad and d give the same rows as the derivatives written out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from kfpde.problem import formulate
from kfpde.problem.divergences import divergence_forms
from kfpde.problem.given import Given
from kfpde.problem.jets import LAPLACIAN, Read

SQUARE = kf.Box(x=(0, 1), y=(0, 1))
DISC = kf.Ball((0, 0), 1)
STRIP = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 1))
ZERO = kf.Dirichlet(0.0)
CONDUCTION = kf.Equation(lambda u: kf.div(u.grad))
VECTOR = {"u": kf.Field(shape=2)}


def rows_of(conditions, domain=SQUARE, **options):
    """The residuals and their Jacobian, at the same arbitrary measurements."""
    rows = formulate(kf.Problem(domain, conditions, **options)).collocate(domain.sample(30))
    z = np.random.default_rng(0).uniform(0.5, 1, rows.size)
    residual, jacobian, by_parameter = rows.linearize(z, rows.initial_parameters())
    return np.column_stack([residual, jacobian.toarray(), by_parameter])


def assert_same(rows, expected):
    np.testing.assert_allclose(rows, expected, rtol=1e-9, atol=1e-9)


def test_the_chain_rule_reaches_axes_fields_parameters_and_given_functions():
    def short(u, k, c, x):
        return kf.div((k + c * u.value**2 + jnp.sin(x)) * u.grad)

    def by_hand(u, c, x, y):
        k = jnp.exp(x * y)
        slope = k * jnp.array([y, x]) + 2 * c * u.value * u.grad + jnp.array([jnp.cos(x), 0])
        return (k + c * u.value**2 + jnp.sin(x)) * u.laplacian + slope @ u.grad

    unknowns = {"u": kf.Field(), "c": kf.Parameter(2.0)}
    given = {"k": lambda x, y: np.exp(x * y)}
    assert_same(
        rows_of([kf.Equation(short), ZERO], unknowns=unknowns, given=given),
        rows_of([kf.Equation(by_hand), ZERO], unknowns=unknowns),
    )


def test_a_derivative_in_time_and_derivatives_of_derivatives():
    def short(u, t):
        return kf.d(t * u.value**2, "t") + kf.d(u.value * u.d("x"), "x", "x") - kf.div(u.d("x"))

    def by_hand(u, t):
        v, curvature = u.value, u.d("x", "x")
        return v**2 + 2 * t * v * u.d("t") + (3 * u.d("x") - 1) * curvature + v * u.d(*"xxx")

    sides = [ZERO, kf.Dirichlet(0.0, on="initial")]
    assert_same(*(rows_of([kf.Equation(each), *sides], STRIP) for each in (short, by_hand)))


def test_a_flux_of_a_gradient_is_a_neumann_condition():
    wall = kf.Dirichlet(0.0, on=kf.At([[0.0, 0.0]]))
    short = [kf.Flux(lambda x: x), kf.Equation(lambda u, k: 1 - kf.div(k * u.grad)), wall]
    by_hand = [kf.Robin(0, 3, lambda x: x), kf.Equation(lambda u: 1 - 3 * u.laplacian), wall]
    assert_same(rows_of(short, DISC, given={"k": 3}), rows_of(by_hand, DISC))


def test_elasticity_with_tractions_equals_its_expanded_form():
    def stress(gradient):
        return 3 * jnp.trace(gradient) * jnp.eye(2) + 2 * (gradient + gradient.T)

    def expanded(u, v):
        return (
            7 * u.d("x", "x") + 2 * u.d("y", "y") + 5 * v.d("x", "y"),
            2 * v.d("x", "x") + 7 * v.d("y", "y") + 5 * u.d("x", "y") - 1,
        )

    def traction(u, v, normal, y):
        return stress(jnp.stack([u.grad, v.grad])) @ normal - jnp.array([y, 2])

    free = ["x_max", "y_min", "y_max"]
    short = [
        kf.Equation(lambda u: kf.div(stress(u.grad)) - jnp.array([0, 1])),
        kf.Dirichlet(lambda y: (y, 0.5), on="x_min"),
        kf.Flux((lambda y: y, 2), on=free),
    ]
    by_hand = [
        kf.Equation(expanded),
        kf.Dirichlet(lambda y: y, on="x_min", field="u"),
        kf.Dirichlet(0.5, on="x_min", field="v"),
        kf.Equation(traction, on=free),
    ]
    two = {"u": kf.Field(), "v": kf.Field()}
    assert_same(rows_of(short, unknowns=VECTOR), rows_of(by_hand, unknowns=two))


def test_a_stress_from_jax_grad_of_an_energy():
    def energy(F):
        return jnp.sum(F**2) / 2 + jnp.linalg.det(F) ** 2

    def short(u):
        return kf.div(jax.grad(energy)(jnp.eye(2) + u.grad))

    def by_hand(u):
        return jnp.einsum("ijkl,klj->i", jax.hessian(energy)(jnp.eye(2) + u.grad), u.hessian)

    assert_same(*(rows_of([kf.Equation(f), ZERO], unknowns=VECTOR) for f in (short, by_hand)))


def test_a_complex_problem_equals_its_two_real_parts():
    short = [
        kf.Equation(lambda u, k: kf.div(u.grad) + k * u.value + abs(u.value) ** 2),
        kf.Robin(-2j, 1, lambda x: jnp.exp(1j * x)),
    ]

    def inside(a, b, x):
        square = a.value**2 + b.value**2
        return a.laplacian + a.value - x * b.value + square, b.laplacian + b.value + x * a.value

    def rim(a, b, x):
        return a.dn + 2 * b.value - jnp.cos(x), b.dn - 2 * a.value - jnp.sin(x)

    by_hand = [kf.Equation(inside), kf.Equation(rim, on="boundary")]
    wave, given = {"u": kf.Field(complex=True)}, {"k": lambda x: 1 + 1j * x}
    assert_same(
        rows_of(short, DISC, unknowns=wave, given=given),
        rows_of(by_hand, DISC, unknowns={"a": kf.Field(), "b": kf.Field()}),
    )


@pytest.mark.parametrize(
    "wind",
    [
        lambda x, y: (x * y, 2),
        lambda x, y: np.array([x * y, 2 + 0 * x]),
        lambda x, y: np.column_stack([x * y, 2 + 0 * x]),
        (lambda x, y: x * y, 2),
    ],
)
def test_a_given_vector_in_any_layout(wind):
    given, X = Given(wind, SQUARE, "wind"), np.array([[0.2, 0.3], [0.5, 0.7]])
    found = [given.partial(*each)(X) for each in [(0, (0, 0)), (1, (0, 0)), (0, (1, 0))]]
    assert_same(found, [[0.06, 0.35], [2, 2], [0.3, 0.7]])


def test_the_flux_is_that_of_the_named_field():
    def electrolyte(a, phi):
        return kf.div(a.grad + a.value * phi.grad), kf.div(2 * phi.grad) + a.value

    def sides(a, phi):
        return a.dn + a.value * phi.dn, 2 * phi.dn - a.value

    two = {"a": kf.Field(), "phi": kf.Field()}
    short = [kf.Flux(0.0, field="a"), kf.Flux(lambda a: a.value, field="phi")]
    rest = [kf.Equation(electrolyte), kf.Dirichlet(0.0, on=kf.At([[0, 0]]), field="phi")]
    assert_same(
        rows_of([*short, *rest], DISC, unknowns=two),
        rows_of([kf.Equation(sides, on="boundary"), *rest], DISC, unknowns=two),
    )


def test_an_equation_gives_its_flux_and_the_rest():
    equation = kf.Equation(lambda u, x: u.value**2 - x * kf.div(3 * u.grad))
    formulation = formulate(kf.Problem(SQUARE, [equation, ZERO]))
    assert set(formulation.rules[0].reads) == {Read("u", (0, 0)), Read("u", LAPLACIAN)}
    flux, rest = divergence_forms(formulation.rules[0].residual)[0]
    X, jet = np.array([[0.5, 0.1]]), {Read("u", k): v for k, v in np.ndenumerate([[2, 7], [5, 0]])}
    assert_same(flux.evaluate(jet, flux.known(X, X))[0], [[-7.5], [-10.5]])
    assert_same(rest.evaluate(jet, rest.known(X, X))[0], [[4 + 15]])


@pytest.mark.parametrize(
    ("function", "orders", "exact", "tolerance"),
    [
        (lambda x, y: np.sin(5 * x * y), (1, 0), lambda x, y: 5 * y * np.cos(5 * x * y), 1e-10),
        (lambda x, y: np.exp(x + 2 * y), (1, 1), lambda x, y: 2 * np.exp(x + 2 * y), 1e-7),
        (lambda y: np.sin(3 * y), (0, 4), lambda x, y: 81 * np.sin(3 * y), 1e-5),
        (lambda x: np.tanh(1e4 * x), (1, 0), lambda x, y: 1e4 * (1 - np.tanh(1e4 * x) ** 2), 1e-8),
        (lambda x: np.sqrt(x) ** 4, (1, 0), lambda x, y: 2 * x, 1e-10),
        (lambda x: abs(x - 0.5001), (1, 0), lambda x, y: np.sign(x - 0.5001), 1e-10),
        (lambda x: np.where(x < 0.5, 1, 9 + x), (1, 0), lambda x, y: 1.0 * (x >= 0.5), 1e-9),
    ],
)
def test_derivatives_of_numpy_functions(function, orders, exact, tolerance):
    X = SQUARE.sample(121, layout="grid").coordinates
    expected = exact(*X.T)
    found = Given(function, SQUARE, "k").partial(0, orders)(X)
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def test_a_table_is_differentiated_up_to_its_edges(tmp_path):
    x = np.linspace(0, 1, 11)
    np.savetxt(tmp_path / "k.csv", np.c_[x, 1 + x**3], delimiter=",", header="x,k", comments="")
    k = kf.read_table(tmp_path / "k.csv").interpolate("k", over=["x"], method="cubic")
    short = kf.Equation(lambda u, k: kf.div(k * u.grad))
    by_hand = kf.Equation(lambda u, x: (1 + x**3) * u.laplacian + 3 * x**2 * u.d("x"))
    side = kf.Robin(1, 1, 0)
    assert_same(rows_of([short, side], given={"k": k}), rows_of([by_hand, side]))


def nested(u):
    return jax.lax.cond(u.value > 0, lambda: kf.div(u.grad), lambda: u.value)


@pytest.mark.parametrize(
    ("conditions", "unknowns", "message"),
    [
        ([kf.Equation(lambda u: u.laplacian), kf.Flux(0)], None, "no equation holds kf.div"),
        ([kf.Equation(lambda u: kf.div(u.value))], None, r"shape \(\), in a space of 2"),
        ([kf.Equation(lambda u: kf.d(u.value, "t"))], None, "'t', which is not an axis"),
        ([kf.Equation(lambda u: kf.d(u.value))], None, "no axis"),
        ([kf.Equation(lambda u: kf.d(u.d(*"xxx"), *"xy"))], None, "order 5"),
        ([kf.Equation(lambda u: kf.grad(u.dn), on="x_min")], None, "differentiates the normal"),
        ([kf.Equation(lambda u: jax.grad(lambda v: kf.d(v, "x"))(u.value))], None, "jax.grad"),
        ([kf.Equation(nested)], None, "branch"),
        ([kf.Equation(lambda u: u.div)], None, r"kf.Field\(shape=2\)"),
        ([kf.Equation(lambda u: u.laplacian + jnp.ones(3))], VECTOR, "shapes do not match"),
        ([kf.Equation(lambda u: u[2].value)], VECTOR, "no number 2"),
        ([CONDUCTION, kf.Dirichlet(np.ones(3))], None, r"array of shape \(3,\), for a real number"),
        ([CONDUCTION, kf.Dirichlet(lambda x: (x, x, x))], VECTOR, r"shape \(3,\).*shape \(2,\)"),
        ([CONDUCTION, kf.Flux((1, 2))], None, r"shape \(2,\), for a real number"),
        ([CONDUCTION, kf.Flux(0, on="interior")], None, "normal"),
        ([CONDUCTION, kf.Dirichlet(1j)], None, "complex=True"),
        ([CONDUCTION, kf.Dirichlet(lambda x: 1j * x)], None, "complex=True"),
        ([CONDUCTION, kf.Dirichlet(lambda x: 1j * x)], VECTOR, "complex=True"),
        ([CONDUCTION, kf.Dirichlet(0, field="u[2]")], VECTOR, r"Choose from: u, u\[0\], u\[1\]"),
        ([kf.Observations([[0, 0]], [1j], 1)], None, "real number.*complex number"),
        ([kf.Observations([[0, 0]], [1.0], 1)], VECTOR, r"shape \(2,\).*real number"),
        (
            [kf.Equation(lambda u: kf.div(u.grad) + kf.div(u.value * u.grad)), kf.Flux(0)],
            None,
            "any of 2 uses.*Join",
        ),
        (
            [kf.Equation(lambda u, v: (kf.div(u.grad), kf.div(v.grad))), kf.Flux(0)],
            {"u": kf.Field(), "v": kf.Field()},
            'Add field="u"',
        ),
    ],
)
def test_wrong_statements(conditions, unknowns, message):
    with pytest.raises(kf.ProblemError, match=message):
        rows_of(conditions, unknowns=unknowns)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kf.div(np.ones(2)), "only inside"),
        (lambda: kf.Field(shape=0), "number of components"),
        (lambda: kf.Field(shape=2, mean=(1, 2, 3)), r"shape \(3,\)"),
        (lambda: kf.Field(initial=1j), "complex=True"),
        (lambda: kf.Field(complex=True, transform=jnp.exp), "no transform"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(kf.ProblemError, match=message):
        call()
