"""What a loop's machine code depends on, besides what Numba's disk cache checks itself."""

from __future__ import annotations

import ast
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path

from llvmlite import binding

_PACKAGE = Path(__file__).parents[1]


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


# Two registers to a vector: four accumulators then hide the latency of a multiply-add.
LANES = 16 if _has_wide_registers() else 8


def cache_key(source: Path) -> str:
    """Changes with the vector width, and with any file whose code the source's loops can hold."""
    digests = sorted(_scan(path)[0] for path in dependencies(source))
    return f"x{LANES}_{hashlib.sha256(b''.join(digests)).hexdigest()[:12]}"


def dependencies(source: Path) -> set[Path]:
    """The source, and the package's files that it imports, directly or through others."""
    found, pending = set(), {source}
    while pending:
        found |= pending
        pending = {imported for path in pending for imported in _scan(path)[1]} - found
    return found


@functools.cache
def _scan(source: Path) -> tuple[bytes, list[Path]]:
    """A file's digest, and the package's files that it imports itself."""
    try:
        text = source.read_bytes()
    except OSError:  # A frozen program has no sources. Numba checks its executable instead.
        return b"", []
    names = _imported_names(ast.parse(text), source)
    return hashlib.sha256(text).digest(), [path for name in names if (path := _file_of(name))]


def _imported_names(parent: ast.AST, source: Path) -> Iterator[Path]:
    """Each imported name as a path: kfpde.factor.prior.Prior is .../kfpde/factor/prior/Prior."""
    for node in ast.iter_child_nodes(parent):
        if isinstance(node, ast.Import):
            yield from (_PACKAGE.parent.joinpath(*each.name.split(".")) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = source.parents[node.level - 1] if node.level else _PACKAGE.parent
            module = start.joinpath(*(node.module or "").split("."))
            yield from (module / each.name for each in node.names)
        elif not isinstance(node, ast.expr):
            yield from _imported_names(node, source)


def _file_of(name: Path) -> Path | None:
    """The package's file that is the named module, or else that holds the name."""
    modules = (each for each in (name, name.parent) if each.is_relative_to(_PACKAGE))
    files = (file for each in modules for file in (each.with_suffix(".py"), each / "__init__.py"))
    return next(filter(Path.is_file, files), None)
