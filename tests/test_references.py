"""The references give the published figures, have converged, and solve the problems as stated."""

import inspect

import jax
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import evolution, flows, parts, singular, solids, transient
from benchmarks.cases.case import rms
from kfpde.problem import formulate

IN_TIME = [
    transient.quench,
    transient.allen_cahn,
    transient.richards,
    transient.electrolyte,
    transient.robertson,
    transient.packet,
    transient.chaos,
    transient.gray_scott,
    transient.porous,
    transient.van_der_pol,
    transient.flash,
]
STEADY = [solids.bending, flows.poiseuille, singular.blurred]
PARTS = [parts.bracket, parts.neck, parts.ell, parts.bend, parts.constriction, parts.nozzle]


class Known:
    """A function of the axes, called and differentiated as a field of a solution is."""

    def __init__(self, function, steps):
        self.function, self.steps = function, steps

    def __call__(self, X):
        return self.function(*X.T)

    def d(self, *axes):
        # Higher orders need longer steps, to stay clear of rounding.
        steps = [self.steps[axis] * (1 if len(axes) < 3 else 20) for axis in axes]

        def difference(X, steps):
            if not steps:
                return self(X)
            step, *rest = steps
            return (difference(X + step, rest) - difference(X - step, rest)) / (2 * step.sum())

        return lambda X: difference(X, steps)


class Jet:
    """A known field at many points. Its derivatives in time are multiplied by `pace`."""

    def __init__(self, field, X, pace):
        self.field, self.X, self.pace, self.value = field, X, pace, field(X)

    def d(self, *axes):
        return self.field.d(*axes)(self.X) * (self.pace if "t" in axes else 1)

    @property
    def laplacian(self):
        return sum(self.d(axis, axis) for axis in self.field.steps if axis != "t")


def known_fields(case):
    sizes = np.ptp(case.probes(), axis=0)
    steps = dict(zip(case.problem.domain.axes, np.diag(2e-6 * sizes), strict=True))
    return {name: Known(function, steps) for name, function in case.exact.items()}


def called(function, axes, X, **jets):
    offered = dict(zip(axes, X.T, strict=True)) | jets
    with jax.enable_x64(True):
        names = inspect.signature(function).parameters
        return np.asarray(function(**{name: offered[name] for name in names}))


def points_on(domain, part):
    """Without corners, where the data may jump."""
    points = domain.sample(400)
    index, piece, _ = points.contacts
    alone = np.bincount(index)[index] == 1
    return points.coordinates[index[alone & np.isin(piece, points.parts[part])]]


@pytest.mark.parametrize(
    "make",
    [each for each in IN_TIME + STEADY if each is not transient.gray_scott]
    + [lambda: transient.robertson(1e7)],
)
def test_references_give_their_figures(make):
    case = make()
    fields = known_fields(case)
    found = {name: measure(fields) for name, (measure, _) in case.figures.items()}
    stored = {name: value for name, (_, value) in case.figures.items()}
    assert found and found == pytest.approx(stored, rel=5e-5)


def test_the_price_of_a_call():
    assert evolution.call_price(100.0, 0.0) == pytest.approx(10.4506, abs=5e-5)
    assert evolution.call_price(np.array([0, 90, 130]), 1.0) == pytest.approx([0, 0, 30])
    assert evolution.call_price(300.0, 0.0) == pytest.approx(300 - 100 * np.exp(-0.05))


@pytest.mark.parametrize("make", IN_TIME)
def test_references_solve_the_stated_equations(make):
    case = make()
    fields, X = known_fields(case), case.probes(1000)

    def residual(pace):
        jets = {name: Jet(field, X, pace) for name, field in fields.items()}
        return rms(called(case.problem.conditions[0].residual, case.problem.domain.axes, X, **jets))

    assert residual(pace=1) < 3e-3 * residual(pace=0)


@pytest.mark.parametrize("make", IN_TIME)
def test_references_take_the_stated_values(make):
    case = make()
    domain, fields = case.problem.domain, known_fields(case)
    conditions = [each for each in case.problem.conditions if isinstance(each, kf.Dirichlet)]
    if case.judged_on:  # A series converges too slowly at the first instant.
        conditions = [each for each in conditions if each.on != "initial"]
    assert conditions
    for condition in conditions:
        X, value = points_on(domain, condition.on), condition.value
        stated = called(value, domain.axes, X) if callable(value) else np.full(len(X), value)
        (field,) = [fields[condition.field]] if condition.field else fields.values()
        assert len(X) and field(X) == pytest.approx(stated, abs=1e-5)


def test_the_quench_starts_from_a_uniform_temperature():
    x = np.linspace(0, 0.045, 10)
    assert transient.quench().exact["T"](x, 0 * x, 0 * x + 0.01) == pytest.approx(800)


# Each bound is a tenth or less of the error that kfpde is asked for on the problem.
@pytest.mark.parametrize(
    ("name", "fineness", "most"),
    [
        ("allen_cahn", 2, 1e-4),
        ("richards", 0.5, 1e-4),
        ("electrolyte", 0.5, 3e-4),
        ("chaos", 0.5, 1e-4),
        ("gray_scott", 0.7, 2e-3),
        ("van_der_pol", 0.5, 1e-4),
    ],
)
def test_two_resolutions_agree(name, fineness, most):
    case = getattr(transient, name)()
    other = getattr(evolution, name)(fineness)
    for field in case.exact:
        error = case.variation_error({field: Known(other[field], {})}, [field])
        assert 0 < error < most


def test_the_pattern_stays_clear_of_its_cropped_sides():
    exact, t = transient.gray_scott().exact, np.full(400, 200.0)
    s = np.linspace(-1, 1, 100)
    x, y = np.r_[s, s, 0 * s - 0.6, 0 * s + 0.6], np.r_[0 * s - 0.6, 0 * s + 0.6, s, s]
    assert exact["u"](x, y, t) == pytest.approx(1, abs=1e-5)
    assert exact["v"](x, y, t) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("make", PARTS)
def test_a_part_is_accepted_and_holds_the_points_of_its_figures(make):
    case = make()
    domain = case.problem.domain
    formulate(case.problem).collocate(domain.sample(400))

    def inside(*columns):
        X = np.column_stack(columns)
        nudges = 1e-7 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1], [1, 0], [-1, 0]])
        assert np.any([domain.contains(X + nudge) for nudge in nudges], axis=0).all()
        return np.zeros(len(X))

    field = Known(inside, dict(zip("xy", 1e-12 * np.eye(2), strict=True)))
    for measure, _ in case.figures.values():
        measure(dict.fromkeys("uvp", field))
