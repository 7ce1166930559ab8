"""Functions of a solution in pictures, in files and on interfaces."""

import meshio
import numpy as np
import pytest

import kfpde as kf


def flux(u, k):
    return k * u.grad


@pytest.fixture(scope="module")
def plate():
    """u = x² + y², so that the flux out of any part is four times its area."""
    regions = kf.Regions(rest=kf.Box(x=(0, 2), y=(0, 1)), disc=kf.Ball((1, 0.5), 0.3))
    conditions = [
        kf.Equation(lambda u, k: kf.div(flux(u, k)) - 12),
        kf.Dirichlet(lambda x, y: x**2 + y**2),
    ]
    given = {"k": {"rest": 3.0, "disc": 3.0}}
    return kf.solve(kf.Problem(regions, conditions, given=given), 400)


def test_the_flux_across_an_interface_has_the_sign_of_its_side(plate):
    for sides, sign in (("disc", "rest"), 1), (("rest", "disc"), -1):
        found = plate.integrate(lambda u, k: k * u.dn, between=sides)
        assert found == pytest.approx(sign * 12 * np.pi * 0.09, rel=1e-6)


@pytest.mark.parametrize("between", [("disc", "disc"), ("disc", "rim"), "disc"])
def test_an_interface_needs_two_regions(plate, between):
    with pytest.raises(kf.ProblemError, match="two of rest, disc"):
        plate.integrate(lambda u: u.value, between=between)


def test_a_function_takes_the_given_value_outside(plate):
    found = plate.evaluate(flux, [[0.5, 0.25], [3, 0]], outside=np.nan)
    np.testing.assert_allclose(found, [[3, 1.5], [np.nan, np.nan]], rtol=1e-6)
    assert np.isnan(plate.evaluate(flux, [[3, 0]], outside=np.nan)).all()


def test_a_function_is_plotted(plate):
    x, y = plate.plot(lambda u, k: flux(u, k)[0], at={"y": 0.5}).lines[0].get_data()
    np.testing.assert_allclose(y, 6 * x, atol=1e-6)
    with pytest.raises(kf.ProblemError, match="one real number"):
        plate.plot(flux)


def test_functions_are_exported(plate, tmp_path):
    also = {"flux": flux, "bend": lambda u: u.hessian}
    mesh = meshio.read(plate.export(tmp_path / "plate.vtu", also=also))
    np.testing.assert_allclose(mesh.point_data["flux"], 6 * mesh.points, atol=1e-6)
    np.testing.assert_allclose(mesh.point_data["bend"] - [2, 0, 0, 2], 0, atol=1e-4)
    with pytest.raises(kf.ProblemError, match="names other than"):
        plate.export(tmp_path / "plate.vtu", also={"u": flux})
