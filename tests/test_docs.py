"""The manual's code and the docstrings' examples run, and the reference is complete."""

import doctest
import importlib
import inspect
import operator
import re
import runpy
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kfpde as kf
from kfpde.solution.arrays import SolvedArray
from kfpde.solution.solved import Solved
from kfpde.solution.unknowns import SolvedField, SolvedParameter

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PUBLIC = sorted({*kf.__all__} - {"factor"} | {f"factor.{name}" for name in kf.factor.__all__})


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def files(pattern):
    return sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern))


def script(page):
    """The page's blocks, each at its own lines, so that a traceback gives the line of the page."""
    text, code = read(page), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(1)) - code.count("\n")) + block[1]
    return code


@pytest.mark.parametrize("page", [p for p in ["README.md", *files("docs/*.md")] if script(p)])
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    path = tmp_path / f"{Path(page).stem}_page.py"
    path.write_text(script(page), encoding="utf-8")
    runpy.run_path(str(path), run_name="__main__")
    plt.close("all")


@pytest.mark.parametrize("path", [each for each in files("kfpde/**/*.py") if ">>>" in read(each)])
def test_docstring_examples(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


def test_the_reference_has_every_public_name():
    assert {*PUBLIC} <= {*re.findall(r"^::: kfpde\.(\S+)", read("docs/reference.md"), re.MULTILINE)}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_each_argument_and_an_example(name):
    public = operator.attrgetter(name)(kf)
    text = inspect.cleandoc(public.__doc__)
    assert "Examples:\n    >>> " in text
    # Users do not make these themselves, and most errors take what Python's own do.
    is_made = name not in ("factor.Factor", "Solution") and not name.endswith(("Error", "Warning"))
    if name == "ConvergenceError" or (is_made and public.__init__ is not object.__init__):
        listed = re.findall(r"^    \**(\w+): ", text, re.MULTILINE)
        assert listed == list(inspect.signature(public).parameters)


def test_the_type_of_a_result_has_what_fields_and_parameters_offer():
    def offered(kind):
        return {name for name in [*vars(kind), *inspect.get_annotations(kind)] if name[0] != "_"}

    kinds = SolvedField, SolvedArray, SolvedParameter
    assert typing.get_type_hints(kf.Solution.__getitem__)["return"] is Solved
    assert offered(Solved) == {"axes", "shape"}.union(*map(offered, kinds))


def test_the_gallery_has_every_example():
    listed = set(re.findall(r"`(\w+\.py)`", read("docs/gallery.md")))
    assert listed == {Path(path).name for path in files("examples/*.py")}
