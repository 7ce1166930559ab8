"""Clocks, and measurements in processes of their own."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

ROOT = Path(__file__).resolve().parents[2]


def timed(function, *arguments, **options):
    """The seconds that the call took, and its result."""
    start = perf_counter()
    result = function(*arguments, **options)
    return perf_counter() - start, result


def best_time(function, repeats: int = 3) -> float:
    """Other work on the machine only ever adds time, so the least is the truest."""
    return min(timed(function)[0] for _ in range(repeats))


def python(code: str, **environment: str) -> str:
    """What the code prints in a new interpreter. Its errors go to our stderr."""
    command, variables = [sys.executable, "-c", code], os.environ | environment
    return subprocess.check_output(command, cwd=ROOT, env=variables, text=True)


def measure(function, isolated: bool, **options):
    """The function's result; if isolated, from a new process, whose peak memory is its own."""
    if not isolated:
        return function(**options)
    call = function.__module__, function.__name__, options
    return json.loads(python(f"from {__name__} import answer; answer{call!r}").splitlines()[-1])


def answer(module: str, name: str, options: dict) -> None:
    print(json.dumps(getattr(importlib.import_module(module), name)(**options)))
