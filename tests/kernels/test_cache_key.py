"""A cached loop is compiled again exactly when something that it can depend on has changed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kfpde
from kfpde.kernels.cache_key import dependencies

PACKAGE = Path(kfpde.__file__).parent
SOURCES = {
    "__init__.py": "",
    "kernels/__init__.py": "",
    "constants.py": "STEP = 100",
    "solver.py": "from kfpde.outer import loop",
    "inner.py": """
from kfpde.kernels.compiled import compiled_part
from . import constants

@compiled_part
def part(x):
    return x + constants.STEP
""",
    "outer.py": """
from kfpde.inner import part
from kfpde.kernels.compiled import compiled
from kfpde.kernels.simd import filled, total

@compiled
def loop(x):
    return part(total(filled(x)))
""",
}
PROGRAM = """
import sys
from llvmlite import binding
binding.get_host_cpu_features = lambda: {"avx512f": sys.argv[1] == "wide"}
from kfpde.solver import loop
print(loop(1.0), len(loop.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    """A small package with the real decorators."""
    folder = tmp_path / "kfpde"
    shutil.copytree(PACKAGE / "kernels", folder / "kernels", ignore=lambda *_: ["__pycache__"])
    shutil.copy(PACKAGE / "errors.py", folder)
    for name, text in SOURCES.items():
        (folder / name).write_text(text)
    return folder


def result_and_hits(package, registers="narrow"):
    # With a generic target, as for a shared cache, Numba's own key is the same on all processors.
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic", "PYTHONPATH": str(package.parent)}
    command = [sys.executable, "-B", "-c", PROGRAM, registers]
    result, hits = subprocess.check_output(command, cwd=package.parent, env=environment).split()
    return float(result), int(hits)


def test_a_loop_follows_the_files_that_it_imports_and_no_others(package):
    assert result_and_hits(package) == (108, 0)
    (package / "solver.py").write_text(SOURCES["solver.py"] + "\nSTEPS = 3")
    assert result_and_hits(package) == (108, 1)
    (package / "inner.py").write_text(SOURCES["inner.py"].replace("x +", "x -"))
    assert result_and_hits(package) == (-92, 0)
    (package / "constants.py").write_text("STEP = 200")
    assert result_and_hits(package) == (-192, 0)


def test_two_vector_widths_share_a_cache(package):
    assert result_and_hits(package, "narrow") == (108, 0)
    assert result_and_hits(package, "wide") == (116, 0)
    assert result_and_hits(package, "narrow") == (108, 1)


def test_the_factor_depends_on_the_kernels_and_not_on_the_solver():
    found = {path.relative_to(PACKAGE) for path in dependencies(PACKAGE / "factor" / "sweeps.py")}
    assert {Path("kernels/simd.py"), Path("kernels/tables.py"), Path("factor/single.py")} <= found
    assert {path.parts[0] for path in found} <= {"factor", "kernels", "errors.py"}
