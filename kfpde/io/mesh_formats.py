"""Calling meshio so that any file gives either a mesh or a clear refusal."""

from __future__ import annotations

import gzip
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
from kfpde.io.gmsh import in_meshio_order, read_gmsh
from kfpde.io.mesh_tags import restore_tags, with_numbered_markers

# meshio takes some files that are cut short for whole ones, and waits for ever on others.
_ENDINGS = {
    "gmsh": rb"\$EndElements",
    "netgen": rb"endmesh",
    "tetgen": rb"(?m)^\s*\d",
    "wkt": rb"\)\s*\)\s*\)\s*$",
}
# The formats whose readers may wait, and whether each wants its file opened as text.
_WAITS_AS_TEXT = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
_NETGEN_SECTIONS = re.compile(
    rb"mesh3d|dimension|points|edgesegments|(surface|volume)elements|surf1"
)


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
        return _parsed(meshio, path, content, formats)
    except ProblemError as error:
        raise ProblemError(f"Cannot use the mesh in {path}. {error}") from None
    except ImportError as error:
        import_optional(error.name or "h5py", f"Reading {path.name}")
        raise
    except MemoryError as error:
        raise CapacityError(f"{path} is too large, or damaged. Export a coarser mesh.") from error
    except Exception as error:  # meshio lets through whatever its parsers raise.
        cause = f"{error!s:.150}" or type(error).__name__
        remedy = (
            "It may be damaged, or use a part of its format that meshio does not read: export the "
            "mesh again, best as .msh or .vtu."
        )
        if "Incompatible cell data" in cause:
            remedy = "In Gmsh, save it in version 4.1 of the format."
        elif isinstance(error, UnicodeError):
            remedy = "If it is text, save it as UTF-8; if not, export the mesh again."
        raise ProblemError(f"Cannot read {path} as a mesh ({cause}). {remedy}") from error


def _parsed(meshio: Any, path: Path, content: bytes, formats: list[str]) -> Any:
    # meshio has readers for these two, but no entry that lets it hold them.
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)
    is_packed = path.suffix.lower() == ".gz"
    name, plain = _identified(gzip.decompress(content) if is_packed else content, formats)
    if name == "gmsh" and re.search(rb"\$MeshFormat\s+4\.1", plain):
        return read_gmsh(meshio, plain)
    prepared = _prepared(name, plain)
    if prepared == content:
        mesh = _read_quietly(meshio, path, name)
    else:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.stem if is_packed else path.name)
            copy.write_bytes(prepared)
            mesh = _read_quietly(meshio, copy, name)
    for cells in mesh.cells:
        if name == "gmsh" and cells.type in ("wedge18", "pyramid14"):  # meshio orders all others.
            cells.data = in_meshio_order(cells.type, cells.data)
    restore_tags(mesh, name, plain)
    return mesh


def _identified(content: bytes, formats: list[str]) -> tuple[str, bytes]:
    """The file's format, and its content in UTF-8 with line feeds."""
    if encoding := marked_encoding(content):
        content = content.decode(encoding).removeprefix("\ufeff").encode()
    name = "gmsh" if "gmsh" in formats and not content.lstrip().startswith(b"(") else formats[0]
    if b"\0" not in content and b"\n" not in content:
        content = content.replace(b"\r", b"\n")
    if name in _ENDINGS and not re.search(_ENDINGS[name], content):
        raise ValueError(f"it is not a whole {name} file")
    return name, content


def _prepared(name: str, content: bytes) -> bytes:
    """The content in the one spelling that meshio expects."""
    if name == "stl" and b"\0" not in content:
        lines = content.decode("ascii", "ignore").lower().splitlines()
        return "\n".join(line for line in lines if line.strip()).encode()
    if name == "stl" and len(content) != 84 + 50 * int.from_bytes(content[80:84], "little"):
        raise ValueError("its length does not match its count of triangles")
    if name == "vtk":
        # The second line is a title, in any encoding; Gmsh leaves off the last line's end.
        version, _, rest = content.split(b"\n", 2)
        return version + b"\nmesh\n" + rest + b"\n"
    if name == "nastran" and b"BEGIN BULK" not in content:  # A file of bulk data alone.
        return b"BEGIN BULK\n" + content
    if name == "gmsh" and b"$ParametricNodes" in content:
        raise ProblemError(
            "It has parametric nodes. In Gmsh, save it in version 4.1 of the format."
        )
    if name == "netgen":
        return _classic_netgen(content)
    # meshio loses its place in an SU2 file that has two kinds of line end.
    return with_numbered_markers(content.replace(b"\r\n", b"\n")) if name == "su2" else content


def _classic_netgen(content: bytes) -> bytes:
    """The nodes and cells alone, since meshio stops at any section that it does not know."""
    sections = re.split(
        rb"(?m)^(?=[a-z])", content[: content.index(b"endmesh")].replace(b"\r", b"")
    )
    kept = []
    for section in filter(_NETGEN_SECTIONS.match, sections):
        if section.startswith(b"edgesegmentsgi3"):
            # These rows begin with the two nodes, and end with the edge's number, from 0.
            count, *rows = (line.split() for line in re.findall(rb"(?m)^ *\d.*", section))
            lines = (b"%d 0 %s %s\n" % (int(row[-1]) + 1, *row[:2]) for row in rows)
            section = b"edgesegments\n%s\n%s" % (count[0], b"".join(lines))
        kept.append(section)
    return b"".join([*kept, b"endmesh\n"])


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
