"""The choice of steps, the solution that they give, and what they refuse."""

import _thread
import logging
import pickle
import threading
import time

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import kfpde as kf

ROD = kf.SpaceTime(kf.Box(x=(0, 1)), t=(0, 0.2))
HEAT = kf.Equation(lambda u: u.d("t") - u.laplacian)
FIRST = kf.Dirichlet(lambda x: jnp.sin(np.pi * x), on="initial")
LAST = kf.Dirichlet(lambda x: jnp.sin(np.pi * x), on="final")
WALLS = kf.Dirichlet(0.0)
COOLING = kf.Problem(ROD, [HEAT, FIRST, WALLS])
PROBES = ROD.sample_inside(300)


def exact(X):
    return np.sin(np.pi * X[:, 0]) * np.exp(-(np.pi**2) * X[:, 1])


@pytest.fixture(scope="module")
def cooled():
    return kf.solve(COOLING, accuracy=1e-4)


def test_steps_are_the_default_and_a_count_means_slabs(cooled):
    assert "time steps" in str(cooled)
    in_slabs, capped = kf.solve(COOLING, 200), kf.solve(COOLING, 200, time="steps")
    assert in_slabs.history and not capped.history
    np.testing.assert_allclose(in_slabs["u"](PROBES), capped["u"](PROBES), atol=1e-2)


def test_derivatives_and_integrals(cooled):
    u, values = cooled["u"], exact(PROBES)
    np.testing.assert_allclose(u.d("t")(PROBES), -(np.pi**2) * values, atol=1e-2)
    np.testing.assert_allclose(u.d("x", "x")(PROBES), -(np.pi**2) * values, atol=1e-3)
    total = cooled.integrate(lambda u: u.value, at={"t": 0.1})
    assert total == pytest.approx(2 / np.pi * np.exp(-0.1 * np.pi**2), rel=1e-4)


def test_the_deviation_has_the_size_of_the_error(cooled):
    errors, deviations = abs(cooled["u"](PROBES) - exact(PROBES)), cooled["u"].std(PROBES)
    assert np.mean(errors < 2 * deviations) > 0.9
    assert deviations.mean() < 30 * errors.mean()
    drawn = cooled["u"].sample(PROBES[:20], 2000).std(axis=0)
    np.testing.assert_allclose(drawn, deviations[:20], rtol=0.1)


def test_saving_and_pickling_keep_values_and_deviations(cooled, tmp_path):
    cooled.save(tmp_path / "rod.kfpde")
    for copy in kf.load(tmp_path / "rod.kfpde"), pickle.loads(pickle.dumps(cooled)):
        np.testing.assert_array_equal(copy["u"](PROBES), cooled["u"](PROBES))
        np.testing.assert_array_equal(copy["u"].std(PROBES), cooled["u"].std(PROBES))
        assert copy.error_estimate == cooled.error_estimate


def test_a_series_and_an_animation_have_each_instant(cooled, tmp_path):
    table = np.loadtxt(cooled.export(tmp_path / "u.csv", times=3), delimiter=",", skiprows=1)
    np.testing.assert_allclose(table[:, 2], exact(table), atol=1e-4)
    assert np.unique(table[:, 1]).tolist() == [0, 0.1, 0.2]
    ax = plt.figure(figsize=(2, 2)).add_subplot()
    cooled.animate(ax=ax, times=[0, 0.1]).save(tmp_path / "u.gif", writer="pillow")
    x, shown = ax.lines[0].get_data()
    np.testing.assert_allclose(shown, exact(np.column_stack([x, 0 * x + 0.1])), atol=1e-4)
    assert cooled.plot_history().lines[0].get_ydata().sum() == pytest.approx(0.2)
    with pytest.raises(kf.ProblemError, match="times="):
        cooled.animate(at={"t": 0.1})
    plt.close("all")


def test_a_blow_up_names_its_time_and_keeps_the_solution():
    conditions = [kf.Equation(lambda u: u.d("t") - u.value**2), kf.Dirichlet(1.0, on="t_min")]
    with pytest.raises(kf.ConvergenceError, match="blows up at t = 1,") as caught:
        kf.solve(kf.Problem(kf.Box(t=(0, 2)), conditions))
    assert not caught.value.solution.converged
    np.testing.assert_allclose(caught.value.solution["u"]([0.5, 0.99]), [2, 100], rtol=1e-5)


def test_an_accuracy_beyond_the_cap_raises():
    problem = kf.Problem(ROD, [HEAT, kf.Dirichlet(1.0, on="initial"), WALLS])
    with pytest.raises(kf.ConvergenceError, match="cap on points"):
        kf.solve(problem, 60, accuracy=1e-5, time="steps")


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        ([kf.Equation(lambda u: u.d("t") + u.laplacian), FIRST, WALLS], {}, "backward heat"),
        ([HEAT, LAST, WALLS], {}, "backward heat"),
        ([HEAT, WALLS], {}, "initial value of u is missing"),
        ([HEAT, FIRST, WALLS], {"time": "step"}, '"steps" or "slabs"'),
        ([HEAT, LAST, WALLS], {"time": "slabs"}, "needs time steps"),
        ([HEAT, FIRST, LAST, WALLS], {}, "both"),
        ([HEAT, FIRST, WALLS], {"time": "steps", "points": 20}, "too few"),
        ([HEAT, FIRST, WALLS], {"time": "steps", "backend": "dense"}, "for slabs"),
        (
            [HEAT, WALLS, kf.Observations(PROBES, exact(PROBES), 0.1)],
            {"time": "steps"},
            "later data",
        ),
    ],
)
def test_what_is_refused(conditions, options, message):
    with pytest.raises(kf.ProblemError, match=message):
        kf.solve(kf.Problem(ROD, conditions), **options)


def test_a_first_state_that_breaks_a_constraint():
    conditions = [
        kf.Equation(lambda a, b: (a.d("t") + b.value, a.value + b.value - 1)),
        kf.Equation(lambda a, b: (a.value - 1, b.value - 1), on="t_min"),
    ]
    with pytest.raises(kf.ProblemError, match="breaks a constraint.* b would have to change by 1"):
        kf.solve(kf.Problem(kf.Box(t=(0, 1)), conditions, {"a": kf.Field(), "b": kf.Field()}))


def test_a_long_march_shows_its_time_and_stops_at_ctrl_c(caplog):
    conditions = [
        kf.Equation(lambda u: u.d("t", "t") + u.value),
        kf.Equation(lambda u: (u.value - 1, u.d("t")), on="t_min"),
    ]
    sent = []

    def interrupt():
        while not any("t = " in message for message in caplog.messages):
            time.sleep(0.02)
        sent.append(time.monotonic())
        _thread.interrupt_main()

    caplog.set_level(logging.DEBUG, "kfpde")
    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        kf.solve(kf.Problem(kf.Box(t=(0, 1e6)), conditions))
    assert time.monotonic() - sent[0] < 3
