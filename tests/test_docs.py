"""The manual's code and the docstrings' examples run, and the reference is complete."""

import doctest
import importlib
import inspect
import operator
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import kfpde as kf

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PUBLIC = [*kf.__all__, *(f"factor.{name}" for name in kf.factor.__all__)]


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


def generated():
    """The names whose entries in the reference are their docstrings."""
    return re.findall(r"^::: kfpde\.(\S+)", read("docs/reference.md"), re.MULTILINE)


@pytest.mark.parametrize("name", sorted({*PUBLIC} & {*generated()}))
def test_a_docstring_has_each_argument_and_an_example(name):
    public = operator.attrgetter(name)(kf)
    text = inspect.cleandoc(public.__doc__)
    assert "Examples:\n    >>> " in text
    # Users do not make a factor themselves, and most errors take what Python's own do.
    if inspect.isfunction(public) or ("__init__" in vars(public) and name != "factor.Factor"):
        listed = re.findall(r"^    \**(\w+): ", text, re.MULTILINE)
        assert listed == list(inspect.signature(public).parameters)


@pytest.mark.parametrize("name", sorted({*PUBLIC} - {*generated()}))
def test_the_reference_has_each_other_name_with_its_arguments(name):
    entries = re.findall(rf"`kf\.{name}(?:\((.*?)\))?`", read("docs/reference.md"))
    assert entries
    for arguments in filter(None, entries):
        listed = re.findall(r"(?:^|, )\**(\w+)", arguments)
        assert listed == list(inspect.signature(getattr(kf, name)).parameters)


def test_the_gallery_has_every_example():
    listed = set(re.findall(r"`(\w+\.py)`", read("docs/gallery.md")))
    assert listed == {Path(path).name for path in files("examples/*.py")}
