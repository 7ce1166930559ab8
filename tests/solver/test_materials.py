"""Regions, sources and waves at default settings, against exact and finite element answers."""

import pickle

import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import materials, sources, vectors
from benchmarks.cases.case import unit_square
from kfpde.discretize.cells import triangulate
from kfpde.discretize.integrals import face_areas

pytestmark = pytest.mark.filterwarnings("error::kfpde.AccuracyWarning")


@pytest.fixture(scope="module")
def joint():
    return kf.solve(materials.contact().problem)


def test_a_contact_resistance_gives_each_side_its_value(joint):
    assert materials.contact().variation_error(joint) < 1e-7
    lower, upper = (joint["u"]([[0.3, 0.5]], region=name)[0] for name in ("lower", "upper"))
    assert upper - lower == pytest.approx(20, rel=1e-7)
    assert joint.integrate(lambda u, k: k * u.d("y"), on="lower") == pytest.approx(100, rel=1e-7)


def test_regions_and_their_data_are_saved_and_pickled(joint, tmp_path):
    joint.save(tmp_path / "joint.kfpde")
    for copy in kf.load(tmp_path / "joint.kfpde"), pickle.loads(pickle.dumps(joint)):
        assert copy["u"]([[0.3, 0.5]], region="lower") == pytest.approx(293.15 + 100 / 1.38)
        assert copy.integrate(lambda u, k: k * u.dn, on="y_min") == pytest.approx(-200)


@pytest.mark.parametrize(
    ("make", "bound"),
    [
        (materials.inclusion, 1e-3),
        (sources.source, 1e-3),
        (vectors.cantilever, 3e-3),
    ],
)
def test_a_default_solve(make, bound):
    case = make()
    solution = kf.solve(case.problem)
    assert not case.exact or case.variation_error(solution) < bound
    for figure, value in case.figures.values():
        assert figure(solution) == pytest.approx(value, rel=bound)


def test_graded_interfaces_lose_no_heat():
    """The two sides must integrate the flux at the same points, however close those are."""
    case = materials.junction()
    assert case.variation_error(kf.solve(case.problem, accuracy=3e-5)) < 3e-5


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_cells_of_graded_points_have_every_boundary_point(dimension):
    box, least = kf.Box(**dict.fromkeys("xyz"[:dimension], (0, 1))), 1e-5
    points = box.sample_graded(lambda X: least + 0.3 * np.linalg.norm(X, axis=1), 1.0)
    X, on_boundary = points.coordinates, points._on_boundary()
    faces = triangulate(X, on_boundary, box.contains).outer_faces
    assert np.array_equal(np.unique(faces), np.flatnonzero(on_boundary))
    area = np.linalg.norm(face_areas(X, faces), axis=1).sum() / (dimension - 1)
    assert area == pytest.approx(2 * dimension)


def test_a_region_on_both_sides_of_a_thin_layer_is_named():
    domain = kf.Regions(wood=unit_square(), glue=kf.Box(x=(0, 1), y=(0.495, 0.505)))
    problem = kf.Problem(domain, [materials.CONDUCTION, kf.Dirichlet(lambda y: y)], given={"k": 1})
    with pytest.warns(kf.AccuracyWarning, match="'wood' lies on both sides of a thin layer"):
        kf.solve(problem, 300)


def test_a_flow_drags_the_walls_with_the_force_that_drives_it():
    stated = vectors.cylinder().problem
    equation, inflow, _, outlet = stated.conditions
    walls = kf.Dirichlet(0.0, on=["y_min", "y_max"], field="v")
    channel = kf.Box(x=(0, 1), y=(0, 0.41))
    problem = kf.Problem(channel, [equation, inflow, walls, outlet], stated.unknowns)
    drag = kf.solve(problem, 400).integrate(lambda v: -1e-3 * v.dn, on=["y_min", "y_max"])
    np.testing.assert_allclose(drag, [2.4e-3 / 0.41, 0], atol=1e-8)


def test_a_vector_flow_without_an_outlet_is_refused():
    stated = vectors.cylinder().problem
    walls = kf.Dirichlet(0.0, on=["y_min", "y_max", "x_max"], field="v")
    conditions = [*stated.conditions[:2], walls, kf.Dirichlet(0.0, kf.At([[0.5, 0.2]]), "p")]
    with pytest.raises(kf.ProblemError, match="cannot flow out"):
        kf.solve(kf.Problem(kf.Box(x=(0, 1), y=(0, 0.41)), conditions, stated.unknowns))


def test_a_layer_gives_up_its_conductivity():
    k = kf.solve(materials.hidden_layer().problem)["k"]
    # Twelve values with a noise of 0.05 fix a rise of about 70.
    assert 2e-4 < k.std < 5e-4 and abs(k.value - 1.38) < 2 * k.std


def test_a_source_beside_an_insulated_wall_is_doubled_by_it(tmp_path):
    def exact(x, y):
        return -np.log(np.hypot(x - 0.43, y - 0.004) * np.hypot(x - 0.43, y + 0.004)) / (2 * np.pi)

    conditions = [
        kf.Equation(lambda u: kf.div(3 * u.grad) + 3 * kf.delta((0.43, 0.004))),
        kf.Flux(0.0, on="y_min"),
        kf.Dirichlet(lambda rim: rim, on=["x_min", "x_max", "y_max"]),
    ]
    solution = kf.solve(kf.Problem(unit_square(), conditions, given={"rim": exact}))
    solution.save(tmp_path / "wall.kfpde")
    X = np.array([[0.5, 0.1], [0.2, 0.0]])
    for copy in solution, kf.load(tmp_path / "wall.kfpde"), pickle.loads(pickle.dumps(solution)):
        np.testing.assert_allclose(copy["u"](X), exact(*X.T), rtol=1e-3)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_a_closed_form_is_the_potential_of_its_bump(dimension):
    from kfpde.problem.potentials import Potentials
    from kfpde.problem.sources import Bump

    bump = Bump(np.full(dimension, 0.1), 0.5, False)
    potential = Potentials(bump.center[None], np.array([bump.deviation]), np.array([2.0]), 1.0)
    X = np.linspace(0.1, 1.5, 30)[:, None] * np.ones(dimension)
    first, step = np.eye(dimension, dtype=int), 1e-6
    laplacian = sum(potential(X, tuple(2 * each)) for each in first)
    np.testing.assert_allclose(-laplacian, 2 * bump(X), atol=1e-9 * bump(X).max())
    for orders in 0 * first[0], first[-1]:
        ahead, behind = (potential(X + h * first[0], tuple(orders)) for h in (step, -step))
        slope = potential(X, tuple(orders + first[0]))
        np.testing.assert_allclose((ahead - behind) / (2 * step), slope, rtol=1e-5, atol=1e-7)


def test_a_wave_is_reflected_and_damped_by_a_second_material():
    air, foam = 4.0, 8 + 1j
    domain = kf.Regions(air=kf.Box(x=(-1, 0)), foam=kf.Box(x=(0, 1)))
    reflected = (air - foam) / (air + foam)

    def exact(x):
        before = np.exp(1j * air * x) + reflected * np.exp(-1j * air * x)
        return np.where(x < 0, before, (1 + reflected) * np.exp(1j * foam * x))

    conditions = [
        kf.Equation(lambda u, k: kf.div(u.grad) + k**2 * u.value),
        kf.Dirichlet(complex(exact(-1.0)), on="x_min"),
        kf.Neumann(complex(1j * foam * exact(1.0)), on="x_max"),
    ]
    unknowns, given = {"u": kf.Field(complex=True)}, {"k": {"air": air, "foam": foam}}
    u, x = kf.solve(kf.Problem(domain, conditions, unknowns, given))["u"], np.linspace(-1, 1, 41)
    np.testing.assert_allclose(u(x), exact(x), atol=1e-3)


def test_a_coating_thinner_than_the_spacing_is_judged_truly():
    core, k = kf.Ball((0, 0), 1), 0.01
    domain = kf.Regions(core=core, coat=kf.Ball((0, 0), 1.002) - core)

    def in_coat(x, y):
        return x * (1 + 1 / k + (1 - 1 / k) / (x**2 + y**2)) / 2

    conditions = [materials.CONDUCTION, kf.Dirichlet(in_coat)]
    solution = kf.solve(kf.Problem(domain, conditions, given={"k": {"core": 1.0, "coat": k}}), 500)
    X = core.sample_inside(500)
    error = np.sqrt(np.mean((solution["u"](X) - X[:, 0]) ** 2)) / X[:, 0].std()
    assert error < 1e-4 and 1 / 3 < solution.error_estimate / error < 3
