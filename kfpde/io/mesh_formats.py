"""Calling meshio so that any file gives either a mesh or a clear refusal."""

from __future__ import annotations

import io
import re
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from kfpde.errors import CapacityError, ProblemError, import_optional
from kfpde.io.decoding import marked_encoding
from kfpde.io.files import reading

# meshio takes some files that are cut short for whole ones, and waits for ever on others.
_ENDINGS = {"gmsh": rb"\$EndElements", "tetgen": rb"(?m)^\s*\d", "wkt": rb"\)\s*\)\s*\)\s*$"}
# The formats whose readers may wait, and whether each wants its file opened as text.
_WAITS_AS_TEXT = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}


class _Finite(io.FileIO):
    """A file that stops a reader which keeps asking for more at its end."""

    _misses = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._misses += not count
        if self._misses > 100:
            raise EOFError("it is cut short")
        return count


def parse_mesh(path: Path) -> Any:
    """The file as a meshio.Mesh."""
    with reading(path) as file:
        content = file.read()
    meshio = import_optional("meshio", "Reading a mesh file")
    suffixes = ("".join(path.suffixes[-2:]).lower(), path.suffix.lower())
    formats = [name for end in suffixes for name in meshio.extension_to_filetypes.get(end, [])]
    if not formats:
        raise ProblemError(
            f"{path} is not of a known mesh format. Mesh the part, and save it under a name that "
            "ends in .msh, .stl, .vtk, .vtu or another ending that meshio reads."
        )
    if not content.strip():
        raise ProblemError(f"{path} is empty. Export the mesh again.")
    try:
        name, plain = _prepared(content, formats)
        if plain == content:
            return _read_quietly(meshio, path, name)
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(plain)
            return _read_quietly(meshio, copy, name)
    except ImportError as error:
        import_optional(error.name or "h5py", f"Reading {path.name}")
        raise
    except MemoryError as error:
        raise CapacityError(f"{path} is too large, or damaged. Export a coarser mesh.") from error
    except Exception as error:  # meshio lets through whatever its parsers raise.
        cause = f"{error!s:.150}" or type(error).__name__
        remedy = "It may be damaged or of another format: export the mesh again."
        if "Incompatible cell data" in cause:
            remedy = "In Gmsh, save it as ASCII, or turn Mesh.SaveAll off and tag the region too."
        elif isinstance(error, UnicodeError):
            remedy = "If it is text, save it as UTF-8; if not, export the mesh again."
        raise ProblemError(f"Cannot read {path} as a mesh ({cause}). {remedy}") from error


def _prepared(content: bytes, formats: list[str]) -> tuple[str, bytes]:
    """The file's format, and its content in the one spelling that meshio expects."""
    if encoding := marked_encoding(content):
        content = content.decode(encoding).removeprefix("\ufeff").encode()
    is_text, name = b"\0" not in content, formats[0]
    if "gmsh" in formats and not content.lstrip().startswith(b"("):
        name = "gmsh"
    if is_text and b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    if name in _ENDINGS and not re.search(_ENDINGS[name], content):
        raise ValueError(f"it is not a whole {name} file")
    if name == "stl" and is_text:
        lines = content.decode("ascii", "ignore").lower().splitlines()
        content = "\n".join(line for line in lines if line.strip()).encode()
    elif name == "stl" and len(content) != 84 + 50 * int.from_bytes(content[80:84], "little"):
        raise ValueError("its length does not match its count of triangles")
    elif name == "vtk":
        # The second line is a title, in any encoding; Gmsh leaves off the last line's end.
        version, _, rest = content.split(b"\n", 2)
        content = version + b"\nmesh\n" + rest + b"\n"
    elif name == "gmsh" and is_text and re.search(rb"\$MeshFormat\s+4\.1", content):
        content = re.sub(rb"(?s)(?<=\$Entities).*?(?=\$EndEntities)", _tag_all, content, count=1)
    return name, content


def _tag_all(section: re.Match[bytes]) -> bytes:
    """Entities outside every physical group get the tag 0: meshio needs one on all or none."""
    counts, *entities = (line.split() for line in section[0].strip().splitlines() if line.strip())
    for number, words in enumerate(entities):
        column = 4 if number < int(counts[0]) else 7
        if words[column] == b"0":
            words[column] = b"1 0"
    return b"\n" + b"".join(b" ".join(words) + b"\n" for words in (counts, *entities))


def _read_quietly(meshio: Any, path: Path, name: str) -> Any:
    reason = io.StringIO()
    try:
        with redirect_stdout(reason), redirect_stderr(io.StringIO()), np.errstate(all="ignore"):
            if name not in _WAITS_AS_TEXT:
                return meshio.read(path, name)
            with io.BufferedReader(_Finite(path)) as file:
                as_text = _WAITS_AS_TEXT[name]
                return meshio.read(io.TextIOWrapper(file, "utf-8") if as_text else file, name)
    except SystemExit:  # This is how meshio refuses a file, after printing why.
        raise ValueError(reason.getvalue().strip() or f"it is not a valid {name} file") from None
