"""Solves that cannot succeed say why, and what to do."""

import jax.numpy as jnp
import numpy as np
import pytest

import kfpde as kf
from benchmarks.cases import paper
from benchmarks.cases.case import unit_square
from kfpde.runtime import capacity

KERNEL = kf.Matern(3.5, 0.3)


def with_equation(residual, **field):
    conditions = [kf.Equation(residual), kf.Dirichlet(0.0)]
    return kf.Problem(unit_square(), conditions, {"u": kf.Field(**field)})


def bratu(strength):
    return with_equation(lambda u: u.laplacian + strength * jnp.exp(u.value))


@pytest.mark.parametrize("count", [900, 200_000])
def test_a_problem_with_no_solution(count):
    with pytest.raises(kf.ConvergenceError, match="may have no solution") as caught:
        kf.solve(bratu(10.0), count, max_steps=12)
    last = caught.value.solution
    assert not last.converged and "NOT converged" in repr(last)
    assert len(last.points) < 20_000 and np.isfinite(last["u"]([[0.5, 0.5]])).all()


def test_its_neighbour_with_a_solution():
    assert kf.solve(bratu(6.0), 900)["u"]([[0.5, 0.5]])[0] == pytest.approx(0.7971, abs=5e-4)


def test_too_few_steps_keep_the_last_iterate():
    case = paper.elliptic(KERNEL)
    with pytest.raises(kf.ConvergenceError, match="max_steps=2") as caught:
        kf.solve(case.problem, 600, max_steps=2)
    assert len(caught.value.solution.history) == 2
    assert case.relative_error(caught.value.solution) < 0.02


def test_an_equation_that_is_flat_at_the_first_guess():
    with pytest.raises(kf.ConvergenceError, match="does not change with the unknowns"):
        kf.solve(with_equation(lambda u: u.grad @ u.grad - 1), 200)


def test_an_equation_that_is_not_finite_at_the_first_guess():
    with pytest.raises(kf.ProblemError, match="not finite"):
        kf.solve(with_equation(lambda u: u.laplacian + jnp.log(u.value)), 200)


def test_too_few_points_warn():
    with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
        kf.solve(paper.elliptic(amplitudes={9: 1.0}).problem, 150)


def warmed(offset, waves):
    def heat(x, y, u):
        shape = jnp.sin(waves * jnp.pi * x) * jnp.sin(waves * jnp.pi * y)
        return u.laplacian + 2 * (waves * jnp.pi) ** 2 * shape

    return kf.Problem(unit_square(), [kf.Equation(heat), kf.Dirichlet(offset)])


@pytest.mark.parametrize("offset", [0.0, 293.0])
def test_an_offset_hides_no_lack_of_points(offset):
    with pytest.warns(kf.AccuracyWarning, match="do not resolve"):
        solution = kf.solve(warmed(offset, 7), 150)
    assert np.abs(solution["u"]([[0.5, 0.5]]) - offset - 1) > 0.02


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("waves", [0, 1])
def test_an_offset_raises_no_false_alarm(waves):
    value = kf.solve(warmed(293.0, waves), 400)["u"]([[0.5, 0.5]])[0]
    assert value == pytest.approx(293 + waves, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 0}, "whole number"),
        ({"points": 10.5}, "whole number"),
        ({"points": np.zeros((5, 2))}, "kf.PointCloud"),
        ({"points": kf.Box(t=(0, 1)).sample(5)}, "over x, y"),
        ({"backend": "gpu"}, "no back end"),
        ({"backend": kf.Dense({"v": 1e-8})}, "no field"),
        ({"learn": "magic"}, "likelihood"),
        ({"accuracy": 5}, "relative"),
        ({"tolerance": -1}, "positive"),
        ({"max_steps": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"cache": {}}, "kf.Cache"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(kf.ProblemError, match=message):
        kf.solve(bratu(1.0), **options)


def test_a_kernel_too_rough_for_the_equation():
    with pytest.raises(kf.ProblemError, match="too rough.*nu = 3.5"):
        kf.solve(paper.elliptic(kf.Matern(1.5, 0.3)).problem)


@pytest.mark.parametrize(("count", "backend"), [(10**10, "auto"), (10**6, "dense")])
def test_what_will_not_fit_is_refused_before_it_allocates(count, backend):
    with pytest.raises(kf.CapacityError, match="GB of memory"):
        kf.solve(bratu(1.0), count, backend=backend)


def test_scattered_points_need_more_room_than_a_grid(monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda: 4.25e8)
    case = paper.elliptic(KERNEL)
    assert case.relative_error(kf.solve(case.problem, unit_square().sample(60_000, "grid"))) < 1e-6
    with pytest.raises(kf.CapacityError, match="GB of memory"):
        kf.solve(case.problem, unit_square().sample(60_000, "random"))


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8_192_000),
        ({"memory.max": "max"}, 8_192_000),
        ({"memory.max": "5000", "memory.stat": "anon 1000\nfile 3000"}, 4000),
        ({"jobs/memory.max": "7000", "jobs/mine/memory.max": "max"}, 7000),
        ({"memory/memory.limit_in_bytes": "6000", "memory/memory.stat": "total_rss 500"}, 5500),
    ],
)
def test_a_containers_limit_is_respected(tmp_path, files, expected):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    contents |= {"proc/meminfo": "MemAvailable: 8000 kB", "proc/self/cgroup": "0::/jobs/mine"}
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert capacity.available_bytes(tmp_path) == expected
