"""Imports point one way, and importing the package changes nothing for the caller."""

import ast
import json
import os
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# What each part may import, besides itself and the errors.
ALLOWED = {
    "errors": [],
    "kernels": [],
    "factor": ["kernels"],
    "cholesky": ["kernels.compiled", "kernels.kdtree", "kernels.threads"],
    "geometry": ["factor.ordering", "factor.maximin_order", "kernels.kdtree", "kernels.ranks"],
    "problem": ["geometry", "kernels"],
    "backends": ["kernels", "factor", "cholesky", "geometry.spacing", "runtime.capacity"],
    "io": ["geometry"],
    "solution": ["geometry", "kernels", "factor", "backends", "io", "problem"],
    "runtime": ["factor", "kernels.ranks", "kernels.threads"],
}
# Each of these may import every part before it.
for _part in "discretize", "nonlinear", "learning", "adapt", "stepping", "solver":
    ALLOWED[_part] = list(ALLOWED)

PROBE = """
import json, logging, os, warnings

# What the dependencies do on their own import is not ours to prevent.
import jax, numba, numpy, pykdtree.kdtree, scipy.linalg, scipy.sparse, scipy.special, threadpoolctl

def settings():
    ours = logging.getLogger("kfpde")
    return {
        "x64": jax.config.jax_enable_x64,
        "jax": repr(sorted(jax.config.values.items())),
        "environment": dict(os.environ),
        "errors": numpy.geterr(),
        "printing": repr(numpy.get_printoptions()),
        "warnings": list(map(repr, warnings.filters)),
        "logging": repr([(each.level, each.handlers) for each in (logging.root, ours)]),
        "threads": sorted(each["num_threads"] for each in threadpoolctl.threadpool_info()),
    }

before = settings()
import kfpde, sys
assert "mpi4py" not in sys.modules
print(json.dumps([before, settings()]))
"""


def imported_names(source, package):
    """Every dotted name that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden(source, package, part):
    allowed = tuple(f"kfpde.{each}." for each in (part, "errors", *ALLOWED[part]))
    ours = (name for name in imported_names(source, package) if name.split(".")[0] == "kfpde")
    return [name for name in ours if not f"{name}.".startswith(allowed)]


def sources():
    for path in sorted((ROOT / "kfpde").rglob("*.py")):
        relative = path.relative_to(ROOT).with_suffix("")
        if relative.parts[1] != "__init__":
            yield relative, path.read_text(encoding="utf-8")


def test_every_part_has_a_rule():
    assert {path.parts[1] for path, _ in sources()} == set(ALLOWED)


@pytest.mark.parametrize("part", ALLOWED)
def test_imports_point_one_way(part):
    broken = [
        f"{path}.py imports {name}"
        for path, source in sources()
        if path.parts[1] == part
        for name in forbidden(source, ".".join(path.parent.parts), part)
    ]
    assert broken == []


def test_the_geometry_has_no_circle_of_imports():
    needs = {
        path.name: {
            name.split(".")[2]
            for name in imported_names(source, "kfpde.geometry")
            if name.startswith("kfpde.geometry.")
        }
        for path, source in sources()
        if path.parts[1] == "geometry"
    }
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("domain") < order.index("combination") < order.index("box")


def test_relative_and_deferred_imports_are_seen():
    source = "from . import box\ndef f():\n    from ..solver import api\n    import kfpde"
    assert forbidden(source, "kfpde.geometry", "geometry") == ["kfpde.solver.api", "kfpde"]


def test_importing_changes_no_setting():
    # This process has imported the package, so its own variables could hide a change.
    names = {"PATH", "HOME", "SYSTEMROOT", "USERPROFILE", "LD_LIBRARY_PATH", "PYTHONPATH"}
    environment = {name: os.environ[name] for name in names & set(os.environ)}
    output = subprocess.check_output([sys.executable, "-c", PROBE], cwd=ROOT, env=environment)
    before, after = json.loads(output)
    assert after == before
    assert after["x64"] is False
