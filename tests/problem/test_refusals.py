"""Each wrong statement is refused with its cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde.problem as kf
from kfpde.errors import AccuracyWarning, ProblemError
from kfpde.geometry import Box, SpaceTime

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))
STRIP = SpaceTime(LINE, t=(0, 1))
LAPLACE = kf.Equation(lambda u: u.laplacian)
HEAT = kf.Equation(lambda u: u.d("t") - u.laplacian)
WAVE = kf.Equation(lambda u: u.d("t", "t") - u.laplacian)
ZERO = kf.Dirichlet(0)
TWO = {"u": kf.Field(), "v": kf.Field()}
BOTH = kf.Equation(lambda u, v: (u.value, v.value), on="boundary")
PAIR = [[0.2, 0.2], [0.4, 0.4]]


def state(conditions, domain=SQUARE, **options):
    formulation = kf.formulate(kf.Problem(domain, conditions, **options))
    rows = formulation.collocate(domain.sample(5 ** len(domain.axes), layout="grid"))
    return rows.initial()


@pytest.mark.parametrize(
    ("residual", "message"),
    [
        (lambda u, z: u.value, "'z', which is unknown.*x, y, u, normal"),
        (lambda T: T.laplacian, r'unknowns={"T": kf.Field\(\)}.*given={"T"'),
        (lambda u: (u.value * u.grad).d("x"), "product rule"),
        (lambda u: (2 * u.value).laplacian, "product rule"),
        (lambda u, x=1: u.value, "default for 'x'"),
        (lambda *args: 0, "does not name its parameters"),
        (lambda u: u.d("z"), "'z', which is not an axis.*x, y"),
        (lambda u, x: u.d(x), "not an axis.*in quotes"),
        (lambda u: u.d(*"xxxxx"), "order 5"),
        (lambda u: np.sin(u.value), "NumPy.*jax.numpy"),
        (lambda u, x: u.value - math.sin(x), "NumPy.*jax.numpy"),
        (lambda u, x: u.value if x > 0 else 0, "Python `if`.*jnp.where"),
        (lambda u: u.laplacian + u**3, r"u\.value"),
        (lambda u: jnp.exp(u), r"\.value"),
        (lambda u: u, r"\.value"),
        (lambda u: u.dx, r"\.d\(axis\)"),
        (lambda u: None, "returns None"),
        (lambda u: u.laplacian == 1, "truth value"),
        (lambda u: 1j * u.value, "complex"),
        (lambda u, x: (u.laplacian, x), "Residual 1 .* does not depend on any field"),
        (lambda u: u.dn, "uses the normal"),
        (lambda u, x: u.laplacian + 1 / (x - 0.5), r"not finite .* \(0.5, 0.25\)"),
    ],
)
def test_wrong_functions(residual, message):
    with pytest.raises(ProblemError, match=message):
        state([kf.Equation(residual), ZERO])


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([], {}, "no condition or data"),
        ([LAPLACE], {}, "no boundary condition"),
        ([LAPLACE.residual], {}, "not a condition"),
        ([ZERO], {}, "fewer equations"),
        ([LAPLACE, LAPLACE, ZERO], {}, "more equations"),
        ([LAPLACE, BOTH], {"unknowns": TWO}, "fewer equations.*none for v"),
        (
            [kf.Equation(lambda u, v: (u.laplacian + v.value,) * 2), BOTH],
            {"unknowns": TWO},
            "not independent",
        ),
        ([LAPLACE, ZERO], {"unknowns": TWO}, 'field="u"'),
        ([LAPLACE, kf.Dirichlet(0, field="w")], {}, "no field 'w'"),
        ([LAPLACE, kf.Dirichlet(0, field="u")], {"unknowns": TWO}, "depends on v"),
        ([LAPLACE, ZERO], {"unknowns": {"u": kf.Field(), "k": kf.Parameter(1)}}, "depends on k"),
        ([LAPLACE, ZERO], {"unknowns": {"u": kf.Field}}, r"Give kf.Field\(\)"),
        ([LAPLACE, ZERO], {"given": {"x": 1}}, "both an axis and an entry of given"),
        ([LAPLACE, kf.Dirichlet(0, on="left")], {}, "no part 'left'.*x_min"),
        ([LAPLACE, ZERO, kf.Periodic("z")], {}, "no axis 'z'"),
        ([LAPLACE, kf.Periodic("x"), kf.Dirichlet(0, on="x_min")], {}, "periodic axis"),
        ([LAPLACE, kf.Dirichlet(0, on=lambda x: x > 2)], {}, "selects none"),
        ([LAPLACE, kf.Dirichlet(0, on=lambda x: x - 1)], {}, "truth value"),
        ([LAPLACE, kf.Dirichlet(0, on=kf.At([0, 0]))], {}, r"\[\[0.0, 0.0\]\]"),
        ([LAPLACE, ZERO, kf.Neumann(0, on=kf.At([[0.5, 0.5]]))], {}, "not on a flat piece"),
        ([LAPLACE, kf.Dirichlet(0, on=["x_min", "x_max", "y_min"])], {}, "'y_max' has no cond"),
        ([LAPLACE, kf.Dirichlet(0, on=lambda x: x < 0.6)], {}, "has no condition"),
        ([kf.Equation(lambda u: u.d(*"xxxx") + u.d(*"yyyy")), ZERO], {}, "only 1 .* need 2"),
        ([LAPLACE, kf.Neumann(0)], {}, "up to a constant.*kf.At"),
        ([LAPLACE, kf.Robin(0, 1, 0)], {}, "up to a constant"),
        ([LAPLACE, kf.Robin(lambda x: x, 0, 0)], {}, r"is zero at \(0, 0\)"),
        ([LAPLACE, ZERO, kf.Dirichlet(1e-9, on="x_max")], {}, r"contradict.*\(1, 0\)"),
        (
            [LAPLACE, kf.Dirichlet(0, lambda x: x < 0.6), kf.Dirichlet(1, lambda x: x > 0.4)],
            {},
            "contradict",
        ),
        ([LAPLACE, ZERO, kf.Dirichlet(1, on=lambda x: x > 0.6)], {}, "contradict"),
        ([LAPLACE, ZERO, kf.Dirichlet(1, on=kf.At([[0, 0]]))], {}, "contradict"),
        ([kf.Observations([[0.3, 0.3]] * 2, [1, 2], 0)], {}, "contradict"),
        ([LAPLACE, kf.Dirichlet(lambda x: jnp.log(x))], {}, r"-inf at \(x, y\) = \(0, 0\)"),
        ([LAPLACE, kf.Dirichlet(lambda x: (x, x))], {}, "returns 2 numbers"),
        ([kf.Observations([[0.5, 0.5], [2, 0]], [1, 2], 1)], {}, r"1, \(2, 0\), is outside"),
        ([HEAT, ZERO], {"domain": STRIP}, "initial value of u"),
        ([HEAT, kf.Dirichlet(0, on=["initial", "x_min"])], {"domain": STRIP}, "'x_max' has no"),
        ([WAVE, ZERO, kf.Dirichlet(0, on="initial")], {"domain": STRIP}, "initial velocity of u"),
        ([WAVE, ZERO, kf.Neumann(0, on="initial")], {"domain": STRIP}, "uses the normal"),
        ([LAPLACE, kf.Dirichlet(0, on="x_min")], {"domain": LINE}, "need 2 conditions, and have 1"),
    ],
)
def test_wrong_problems(conditions, options, message):
    with pytest.raises(ProblemError, match=message):
        state(conditions, **options)


@pytest.mark.parametrize(
    ("given", "field", "message"),
    [
        (lambda x: np.log(x - 0.3), {}, r"given\['f'\] is nan at \(x, y\) = \(0.25, 0.25\)"),
        (lambda x: 1 if x > 0 else 0, {}, "np.where"),
        (lambda x: np.ones(100), {}, "one number for each point"),
        (lambda x, y: np.linalg.norm([x, y]), {}, "one number of all .* axis=0"),
        (lambda x, y: np.max([x, y]), {}, "one number of all"),
        (lambda X: X, {}, "'X', which is unknown"),
        (1, {"initial": lambda x: 1 / x}, r"first guess of u is not finite at \(0, 0\)"),
        (1, {"initial": -1, "transform": jnp.exp}, "does not reach"),
        (1, {"initial": 0, "transform": jnp.exp}, "does not reach"),
        (1, {"transform": np.exp}, "jax.numpy"),
    ],
)
def test_wrong_known_functions(given, field, message):
    conditions = [kf.Equation(lambda u, f: u.laplacian - f), ZERO]
    with pytest.raises(ProblemError, match=message):
        state(conditions, given={"f": given}, unknowns={"u": kf.Field(**field)})


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (kf.Observations, (PAIR, [1], 1), "2 points and 1 values"),
        (kf.Observations, (PAIR, [1, np.nan], 1), r"entry 1 is nan.*np.isfinite\(values\)"),
        (kf.Observations, ([[0, np.inf]], [1], 1), "finite"),
        (kf.Observations, ([], [], 1), "empty"),
        (kf.Observations, (PAIR, [1, 2], -1), "negative"),
        (kf.Observations, (PAIR, [1, 2], [1, 1, 1]), "for 2 values"),
        (kf.Observations, (PAIR, [1, 2], [[1, 2], [2, 1]]), "not positive definite"),
        (kf.Observations, (PAIR, [1, 2], [[1, 0], [0.5, 1]]), "not symmetric"),
        (kf.Observations, (PAIR, [1], 1, None, [[1, 1, 1]]), r"\(1, 2\)"),
        (kf.Observations, (PAIR, [1], 1, None, [[0, 0]]), "all zero"),
        (Box, ((0, 1), (0, 1)), r"kf.Box\(x=\(0, 1\), y="),
        (SpaceTime, (LINE, (0, 1)), r"kf.SpaceTime\(space, t="),
        (kf.Equation, (0,), "Give a function"),
        (kf.Dirichlet, (np.nan,), "finite number"),
        (kf.Dirichlet, (np.ones(300),), "array of shape"),
        (kf.Dirichlet, (0, []), "selects nothing"),
        (kf.Dirichlet, (0, PAIR), r"kf.At\(points\)"),
        (kf.Neumann, (0, "boundary", None, -1), "slack"),
        (kf.Robin, (0, 0, 1), "both zero"),
        (kf.Field, ("matern",), "kf.Matern"),
        (kf.Parameter, (0, True), "above zero"),
        (kf.Parameter, (1, False, 0), "std"),
    ],
)
def test_wrong_arguments(kind, arguments, message):
    with pytest.raises(ProblemError, match=message):
        kind(*arguments)


@pytest.mark.parametrize("single", [np.float32(0.1), np.full(2, 0.1, dtype=np.float32)])
def test_a_captured_float32_array_warns(single):
    with pytest.warns(AccuracyWarning, match="float32") as caught:
        state([kf.Equation(lambda u: jnp.sum(single * u.laplacian)), ZERO])
    assert caught[0].filename == __file__


def periodic_about(mean):
    conditions = [kf.Equation(lambda u: u.value - u.laplacian - 1), kf.Periodic("x"), ZERO]
    return state(conditions, unknowns={"u": kf.Field(mean=mean)})


@pytest.mark.parametrize("mean", [lambda x: x, lambda x: x * (1 - x), lambda x, y: 300 + x * y])
def test_a_mean_that_does_not_repeat_is_refused(mean):
    with pytest.raises(ProblemError, match="mean of u does not repeat along x"):
        periodic_about(mean)


def test_a_mean_that_nearly_repeats_warns():
    with pytest.warns(AccuracyWarning, match="does not repeat along x.* 1e-04"):
        periodic_about(lambda x, y: y + 1e-4 * x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("mean", "largest"),
    [(lambda x, y: y + jnp.sin(2 * jnp.pi * x), 4 * np.pi**2), (lambda x: 0 * x, 0.0)],
)
def test_a_mean_that_repeats_is_accepted(mean, largest):
    """The largest measurement of the first guess is its Laplacian, at x = 3/4."""
    assert periodic_about(mean).max() == pytest.approx(largest, rel=1e-12)


def test_two_conditions_on_one_side_of_a_second_order_equation_warn():
    with pytest.warns(AccuracyWarning, match="'x_max' has more conditions"):
        state([LAPLACE, ZERO, kf.Neumann(1, on="x_max")])


def test_a_surplus_warns_once_and_at_the_users_line():
    formulation = kf.formulate(kf.Problem(SQUARE, [LAPLACE, ZERO, kf.Neumann(1, on="x_max")]))
    with pytest.warns(AccuracyWarning) as caught:
        for count in (25, 49):
            formulation.collocate(SQUARE.sample(count, layout="grid"))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("time", ["t", "time"])
def test_time_as_an_axis_of_a_box_points_to_space_time(time):
    box = Box(x=(0, 1), **{time: (0, 1)})
    heat = kf.Equation(lambda u: u.d(time) - u.laplacian)
    remedy = rf"kf.SpaceTime\(kf.Box\(x=...\), {time}=...\)"
    with pytest.raises(ProblemError, match=remedy) as refusal:
        state([heat, kf.Dirichlet(0, on=["x_min", "x_max", f"{time}_min"])], box)
    assert "Neumann" not in str(refusal.value)
    with pytest.warns(AccuracyWarning, match=remedy):
        state([heat, ZERO], box)


@pytest.mark.filterwarnings("error")
def test_a_box_may_have_an_axis_of_time():
    start = kf.Dirichlet(1, on="t_min")
    swing = kf.Equation(lambda u: u.laplacian + u.d("t") + u.value)
    heat = kf.Equation(lambda u: u.d("t") - u.d("x", "x"))
    assert len(state([swing, start, kf.Neumann(0, on="t_min")], Box(t=(0, 1))))
    assert len(state([heat, start, kf.Dirichlet(1, ["x_min", "x_max"])], Box(x=(0, 1), t=(0, 1))))
