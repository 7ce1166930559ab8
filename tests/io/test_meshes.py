"""Reading regions and their tagged boundaries from mesh files."""

import sys

import meshio
import numpy as np
import pytest

from kfpde.errors import AccuracyWarning, MissingPackageError, ProblemError
from kfpde.geometry import Ball
from kfpde.io.meshes import read_mesh

# A 2 by 1 plate. In version 2 the cells are in two groups; in 4 some entities are in none.
NAMES = '$PhysicalNames\n2\n1 1 "cold wall"\n2 1 "steel"\n$EndPhysicalNames\n'
GMSH_2 = (
    f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{NAMES}"
    "$Nodes\n4\n1 0 0 0\n2 2 0 0\n3 2 1 0\n4 0 1 0\n$EndNodes\n"
    "$Elements\n6\n1 1 2 1 1 4 1\n2 1 2 7 2 2 3\n3 2 2 1 1 1 2 3\n4 2 2 1 1 1 3 4\n"
    "5 2 2 2 1 1 2 3\n6 2 2 2 1 1 3 4\n$EndElements\n"
)
GMSH_4 = (
    f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{NAMES}"
    "$Entities\n0 3 1 0\n1 0 0 0 0 1 0 1 1 0\n2 2 0 0 2 1 0 1 7 0\n3 0 0 0 2 0 0 0 0\n"
    "1 0 0 0 2 1 0 1 1 0\n$EndEntities\n"
    "$Nodes\n1 4 1 4\n2 1 0 4\n1\n2\n3\n4\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n$EndNodes\n"
    "$Elements\n4 5 1 5\n1 1 1 1\n1 4 1\n1 2 1 1\n2 2 3\n1 3 1 1\n3 1 2\n"
    "2 1 2 2\n4 1 2 3\n5 1 3 4\n$EndElements\n"
)
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CUBE = np.vstack([SQUARE, SQUARE + [0, 0, 1]])
TETRA = CUBE[[0, 1, 3, 4]]
SKIN = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]


def saved(path, points, cells, **options):
    meshio.write(path, meshio.Mesh(points, cells), **options)
    return path


def volume(domain):
    X = np.random.default_rng(0).uniform(*domain.bounds, (20_000, len(domain.axes)))
    return domain.contains(X).mean() * np.ptp(domain.bounds, axis=0).prod()


def with_middles(corners, edges):
    return np.vstack([corners, [corners[list(map(int, edge))].mean(0) for edge in edges.split()]])


@pytest.mark.parametrize("text", [GMSH_2, GMSH_4], ids=["2", "4"])
@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")],
)
def test_gmsh_tags_are_parts(tmp_path, text, encoding, newline):
    (tmp_path / "plate.MSH").write_text(text, encoding, newline=newline)
    plate = read_mesh(tmp_path / "plate.MSH")
    points = plate.sample(231, "grid")
    assert (plate.axes, plate.parts) == (("x", "y"), ("boundary", "cold wall", "7"))
    assert (set(points.on("cold wall")[:, 0]), set(points.on("7")[:, 0])) == ({0}, {2})
    assert np.ptp(points.on("7")[:, 1]) == 1 and volume(plate) == 2


def test_a_reserved_name_is_kept_apart(tmp_path):
    (tmp_path / "a.msh").write_text(GMSH_2.replace("cold wall", "boundary"))
    assert read_mesh(tmp_path / "a.msh").parts == ("boundary", "boundary_tag", "7")


def test_a_tagged_face_of_a_solid_in_binary_gmsh(tmp_path):
    tags = dict.fromkeys(("gmsh:physical", "gmsh:geometrical"), [[4], [1]])
    cells = [("quad", [[7, 6, 5, 4]]), ("hexahedron", [range(8)])]
    mesh = meshio.Mesh(CUBE, cells, cell_data=tags, field_data={"lid": np.array([4, 2])})
    meshio.write(tmp_path / "a.msh", mesh, "gmsh22", binary=True)
    lid = read_mesh(tmp_path / "a.msh").sample(1000, "grid").on("lid")
    assert set(lid[:, 2]) == {1} and 80 <= len(lid) <= 110


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])
@pytest.mark.parametrize(
    ("kind", "points", "expected"),
    [
        ("line", SQUARE[:2], 1),
        ("triangle", SQUARE[:3], 1 / 2),
        ("quad", SQUARE, 1),
        ("tetra", TETRA, 1 / 6),
        ("pyramid", CUBE[:5], 1 / 3),
        ("wedge", CUBE[[0, 1, 3, 4, 5, 7]], 1 / 2),
        ("hexahedron", CUBE, 1),
        ("hexahedron", CUBE[[0, 1, 3, 3, 4, 5, 7, 7]], 1 / 2),
        ("quad8", with_middles(SQUARE, "01 12 23 30"), 1),
        ("tetra10", with_middles(TETRA, "01 12 20 03 13 23"), 1 / 6),
        ("hexahedron20", with_middles(CUBE, "01 12 23 30 45 56 67 74 04 15 26 37"), 1),
    ],
)
def test_each_kind_of_cell_fills_its_volume(tmp_path, name, kind, points, expected):
    nodes, cell = np.unique(points, axis=0, return_inverse=True)
    domain = read_mesh(saved(tmp_path / name, nodes, [(kind, [cell])]))
    assert volume(domain) == pytest.approx(expected, rel=0.04)


def test_a_curved_edge_passes_through_its_middle_node(tmp_path):
    points = with_middles(SQUARE[:3], "01 12 20")
    points[3, 1] = -0.2
    domain = read_mesh(saved(tmp_path / "a.vtu", points, [("triangle6", [range(6)])]))
    assert volume(domain) == pytest.approx(0.6, rel=0.02)


@pytest.mark.parametrize("binary", [False, True])
def test_an_stl_surface_may_be_wound_any_way(tmp_path, binary):
    domain = read_mesh(saved(tmp_path / "a.stl", TETRA, [("triangle", SKIN)], binary=binary))
    points = domain.sample(300)
    index, _, normal = points.contacts
    assert (np.einsum("ij,ij->i", points.coordinates[index] - 0.25, normal) > 0.14).all()
    assert (np.bincount(index) == 3).sum() == 4


def test_an_edited_stl_file(tmp_path):
    path = saved(tmp_path / "a.stl", TETRA, [("triangle", SKIN + SKIN[:1])], binary=False)
    path.write_bytes(b"solid Geh\xe4use" + path.read_bytes()[5:].upper() + b"\n \n")
    assert volume(read_mesh(path)) == pytest.approx(1 / 6, rel=0.04)


def test_a_faceted_bore_is_one_smooth_piece_and_can_be_cut(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    rings = [
        np.c_[r * np.cos(angle), r * np.sin(angle), z + 0 * angle]
        for z in (0, 0.5)
        for r in (0.04, 1)
    ]
    k, after = np.arange(48), (np.arange(48) + 1) % 48
    base = np.c_[k, k + 48, after + 48, after]
    cells = [("hexahedron", np.c_[base, base + 96])]
    tube = read_mesh(saved(tmp_path / "a.vtu", np.vstack(rings), cells))
    points = tube.sample(3000)
    bore = points.on("boundary")[np.hypot(*points.on("boundary")[:, :2].T) < 0.0401]
    assert len(points.parts["boundary"]) == 4
    assert 16 <= (bore[:, 2] == 0).sum() <= 24 and len(bore) > 150
    assert tube.thin_gap(points, 1.0) is None
    assert volume(tube - Ball((0.5, 0, 0), 0.4)) == pytest.approx(1.564 - 0.134, rel=0.02)


def test_an_outline_in_another_plane(tmp_path):
    cells = [("line", [[0, 1], [2, 1], [2, 3], [3, 0]])]
    path = saved(tmp_path / "a.vtu", SQUARE[:, [0, 2, 1]] + 5, cells)
    assert read_mesh(path).axes == ("x", "z")
    assert read_mesh(path, axes=("r", "h")).bounds.tolist() == [[5, 5], [6, 6]]


def test_cells_that_touch_are_joined_with_a_warning(tmp_path):
    cells = [("quad", np.arange(8).reshape(2, 4))]
    with pytest.warns(AccuracyWarning, match="2 sides"):
        domain = read_mesh(saved(tmp_path / "a.vtu", np.r_[SQUARE, SQUARE + [1, 0, 0]], cells))
    assert len(domain.parts) == 1 and len(domain.facets) == 6


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (TETRA, [("triangle", SKIN[:3])], "not closed: it has 3 loose edges"),
        (SQUARE, [("line", [[0, 1], [1, 2]])], "not closed"),
        (TETRA, [("line", [[0, 1], [2, 3]])], "encloses nothing"),
        (TETRA, [("vertex", [[0], [1]])], "encloses nothing"),
        (TETRA, [("triangle", [[0, 1, 9]])], "nodes that it does not have"),
        (TETRA + [0, 0, np.nan], [("triangle", SKIN)], "must be finite"),
    ],
)
def test_bad_meshes_are_refused(tmp_path, points, cells, message):
    with pytest.raises(ProblemError, match=rf"a\.vtu.*{message}"):
        read_mesh(saved(tmp_path / "a.vtu", points, cells))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.step", b"ISO-10303-21;", "known mesh format"),
        ("a.msh", b"", "is empty"),
        ("a.msh", GMSH_2[:-30].encode(), "not a whole gmsh file"),
        ("a.msh", GMSH_2.replace("cold", "kühl").encode("cp1252"), "UTF-8"),
        ("a.stl", bytes(80) + b"\x09" + bytes(60), "count of triangles"),
        ("a.off", b"OFF\n", "cut short"),
        ("a.vtu", b"<html>", "export the mesh again"),
        ("a.vtk", b"one line", "export the mesh again"),
    ],
)
def test_unreadable_files_are_refused_quietly(tmp_path, capsys, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ProblemError, match=message):
        read_mesh(tmp_path / name)
    assert capsys.readouterr() == ("", "")


def test_a_missing_file_or_package_is_named(tmp_path, monkeypatch):
    with pytest.raises(ProblemError, match="no file"):
        read_mesh(tmp_path / "a.msh")
    (tmp_path / "a.msh").write_text(GMSH_2)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(MissingPackageError, match="pip install meshio"):
        read_mesh(tmp_path / "a.msh")
