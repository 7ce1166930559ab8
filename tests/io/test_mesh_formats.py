"""Each format's tags become the right parts, and each valid form of a file the same region."""

import gzip
import itertools
import re
import struct

import meshio
import numpy as np
import pytest

from kfpde.errors import ProblemError
from kfpde.geometry.faces import area_vectors
from kfpde.io.mesh_tags import restore_tags
from kfpde.io.meshes import read_mesh

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
CUBE = np.vstack([SQUARE, SQUARE + [0, 0, 1]])
WEDGE = CUBE[[0, 1, 3, 4, 5, 7]]
NAMES = b'$PhysicalNames\n2\n1 1 "cold wall"\n2 1 "cold wall"\n$EndPhysicalNames\n'


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_mesh(path)


def sizes(domain):
    """The length or area of the whole boundary, and of each part."""
    size = np.linalg.norm(area_vectors(domain.vertices[domain.facets]), axis=1)
    header, arrays = domain.to_state()
    parts = dict(zip(header["names"], size @ arrays["tags"], strict=True))
    return pytest.approx({"boundary": size.sum()} | parts)


def gmsh_file(order, **sections):
    """A section is rows of (layout, *numbers). `order` is the byte order, or "" for text."""
    content = b"$MeshFormat\n4.1 %d 8\n" % bool(order)
    content += (struct.pack(order + "i", 1) + b"\n" if order else b"") + b"$EndMeshFormat\n" + NAMES
    for name, rows in sections.items():
        packed = (struct.pack(order + layout, *row) for layout, *row in rows)
        text = "\n".join(" ".join(map(str, row)) for _, *row in rows).encode()
        body = b"".join(packed) if order else text
        content += b"$%s\n%s\n$End%s\n" % (name.encode(), body, name.encode())
    return content


def entity(groups, *start):
    layout = ("i" if len(start) == 1 else "3iQi") + f"6dQ{len(groups)}iQ"
    return (layout, *start, *[0] * 6, len(groups), *groups, 0)


def cells(*blocks):
    rows = [("4Q", len(blocks), len(blocks), 1, len(blocks))]
    for k, (dimension, tag, code, nodes) in enumerate(blocks, 1):
        rows += [("3iQ", dimension, tag, code, 1), (f"{len(nodes) + 1}Q", k, *nodes)]
    return rows


# A 2 by 1 plate, whose nodes have parameters, and numbers that are neither in order nor dense.
NODES = [("4Q", 1, 4, 10, 40), ("3iQ", 2, 1, 1, 4), ("4Q", 40, 20, 30, 10)]
NODES += [("5d", x, y, 0, 0.5, 0.5) for x, y in [(0, 0), (2, 0), (2, 1), (0, 1)]]
LEFT, RIGHT, BASE, LOWER, UPPER = [10, 40], [20, 30], [40, 20], [40, 20, 30], [40, 30, 10]
ENTITIES = [
    ("4Q", 0, 3, 1, 0),
    entity([1, 8], 1),
    entity([7, -8], 2),
    entity([], 3),
    entity([1], 1),
]
PLATE = {"boundary": 6, "cold wall": 1, "7": 1, "8": 2}


@pytest.mark.parametrize("order", ["", "<", ">"])
def test_gmsh_with_parametric_nodes_and_any_number_of_groups(tmp_path, order):
    lines = (1, 1, 1, LEFT), (1, 2, 1, RIGHT), (1, 3, 1, BASE)
    elements = cells(*lines, (2, 1, 2, LOWER), (2, 1, 2, UPPER))
    content = gmsh_file(order, Entities=ENTITIES, Nodes=NODES, Elements=elements)
    assert sizes(read(tmp_path / "a.msh", content)) == PLATE
    with pytest.raises(ProblemError, match="Elements has too few numbers"):
        read(tmp_path / "a.msh", gmsh_file(order, Nodes=NODES, Elements=elements[:-1]))
    with pytest.raises(ProblemError, match="nodes that it does not have"):
        read(
            tmp_path / "a.msh",
            gmsh_file(order, Nodes=NODES, Elements=cells((2, 1, 2, [10, 20, 99]))),
        )


@pytest.mark.parametrize("order", ["", "<"])
def test_gmsh_in_partitions(tmp_path, order):
    pieces = [("2Q2i", 2, 1, 9, 1), ("4Q", 0, 2, 2, 0)]
    pieces += [entity([1, 8], 4, 1, 1, 1, 2), entity([7, 8], 5, 1, 2, 1, 1)]
    pieces += [entity([1], 2, 2, 1, 1, 1), entity([1], 3, 2, 1, 1, 2)]
    sections = {"Entities": ENTITIES, "PartitionedEntities": pieces, "Nodes": NODES}
    first, second = [(1, 5, 1, RIGHT), (2, 2, 2, LOWER)], [(1, 4, 1, LEFT), (2, 3, 2, UPPER)]
    whole = gmsh_file(order, **sections, Elements=cells(*first, *second))
    assert sizes(read(tmp_path / "a.msh", whole)) == PLATE
    with pytest.raises(ProblemError, match="only some of the mesh's partitions.*SplitMeshFiles"):
        read(tmp_path / "a_1.msh", gmsh_file(order, **sections, Elements=cells(*first)))


@pytest.mark.parametrize("version", [2, 4])
@pytest.mark.parametrize(
    ("code", "corners", "middles", "area"),
    [
        (11, CUBE[[0, 1, 3, 4]], "01 12 02 03 23 13", 1.5 + 3**0.5 / 2),
        (17, CUBE, "01 03 04 12 15 23 26 37 45 47 56 67", 6),
        (18, WEDGE, "01 02 03 12 14 25 34 35 45", 3 + 2**0.5),
        (13, WEDGE, "01 02 03 12 14 25 34 35 45 0134 0235 1245", 3 + 2**0.5),
        (19, CUBE[:5], "01 03 04 12 14 23 24 34", 2 + 2**0.5),
        (14, CUBE[:5], "01 03 04 12 14 23 24 34 0123", 2 + 2**0.5),
    ],
)
def test_the_middle_nodes_of_gmsh_solids(tmp_path, version, code, corners, middles, area):
    points = [*corners, *(corners[list(map(int, word))].mean(0) for word in middles.split())]
    tags = range(1, len(points) + 1)
    if version == 4:
        nodes = [("", 1, len(tags), 1, len(tags)), ("", 3, 1, 0, len(tags)), ("", *tags)]
        nodes += [("", *point) for point in points]
        content = gmsh_file("", Nodes=nodes, Elements=cells((3, 1, code, tags)))
    else:
        nodes = [("", len(tags)), *(("", tag, *points[tag - 1]) for tag in tags)]
        content = gmsh_file("", Nodes=nodes, Elements=[("", 1), ("", 1, code, 2, 1, 1, *tags)])
        content = content.replace(b"4.1 0 8", b"2.2 0 8")
    assert sizes(read(tmp_path / "a.msh", content)) == {"boundary": area}


def test_parametric_nodes_in_version_2_are_named(tmp_path):
    content = gmsh_file("", ParametricNodes=[("", 0)], Elements=[("", 0)])
    with pytest.raises(ProblemError, match="parametric nodes.*version 4.1"):
        read(tmp_path / "a.msh", content.replace(b"4.1 0 8", b"2.2 0 8"))


SU2 = (
    "NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\nNPOIN= 4\n0 0 0\n2 0 1\n2 1 2\n0 1 3\nNMARK= 2\n"
    "MARKER_TAG= Außen\nMARKER_ELEMS= 1\n3 3 0\nMARKER_TAG= {}\nMARKER_ELEMS= 1\n3 0 1\n"
)
NETGEN = (
    "# A plate\nmesh3d\ndimension\n2\ngeomtype\n12\n\nfacedescriptors\n1\n1 0 0 1 1\n\n"
    "# surfnr bcnr\nsurfaceelements\n1\n 2 1 0 0 4 1 2 3 4\n\nvolumeelements\n0\n\n{}\n"
    "points\n4\n 0 0 0\n 2 0 0\n 2 1 0\n 0 1 0\n\nmaterials\n1\n1 steel\n\n"
    "bcnames\n3\n1\tlong side\n2\t\n3\tlong side\n\nendmesh\n\nTextOutArchive\npoints\n"
)
OLD_EDGES = "edgesegmentsgi2\n3\n 1 0 1 2 -1 -1\n 2 0 2 3 -1 -1\n 3 0 3 4 -1 -1\n"
NEW_EDGES = "edgesegmentsgi3\n3\n 1 2 -1 -1 0 1 0\n 2 3 -1 -1 0 1 1\n 3 4 -1 -1 0 1 2\n"
WEDGE_ROWS = [" ".join(map(str, point)) + "\n" for point in WEDGE]
UGRID = "6 1 1 0 0 1 0\n" + "".join(WEDGE_ROWS) + "1 2 3\n1 2 5 4\n4\n9\n1 2 3 4 5 6\n"
FLAC3D = "".join(f"G {k} {row}" for k, row in enumerate(WEDGE_ROWS, 1)) + (
    'Z W6 1 1 2 4 3 5 6\nZGROUP "rock" SLOT 1\n1\n* FACES\n'
    "F T3 1 1 2 3\nF Q4 2 1 2 5 4\nF T3 3 4 5 6\n"
    'FGROUP "ends" SLOT 1\n1 3\nFGROUP "front" SLOT 2\n2\n'
)
NASTRAN = "".join(f"GRID,{k},0,{x},{y},{z}\n" for k, (x, y, z) in enumerate(WEDGE, 1)) + (
    "CQUAD4,1,9,1,2,5,4\nCPENTA,2,1,1,2,3,4,5,6\nENDDATA\n"
)
AVS = "6 2 0 0 0\n" + "".join(f"{k} {row}" for k, row in enumerate(WEDGE_ROWS, 1))
AVS += "1 9 quad 1 2 5 4\n2 1 prism 1 2 3 4 5 6\n"
OBJ = "".join(f"v {row}" for row in WEDGE_ROWS) + (
    "f 1 3 6 4\ng ends\nf 1 2 3\ng front wet\nf 1 2 5 4\ng wet\nf 2 3 6 5\ng ends\nf 4 5 6\n"
)
SKIN = {"boundary": 3 + 2**0.5}
TAGGED = {
    "names.su2": (SU2.format("base"), {"boundary": 6, "Außen": 1, "base": 2, "1": 1, "2": 2}),
    "mixed.su2": (SU2.format("1"), {"boundary": 6, "Außen": 1, "1": 2}),
    "old.vol": (NETGEN.format(OLD_EDGES), {"boundary": 6, "long side": 4, "2": 1}),
    "new.vol.gz": (NETGEN.format(NEW_EDGES), {"boundary": 6, "long side": 4, "2": 1}),
    "a.ugrid": (UGRID, SKIN | {"4": 0.5, "9": 1}),
    "a.f3grid": (FLAC3D, SKIN | {"ends": 1, "face:ends:1": 1, "front": 1, "face:front:2": 1}),
    "a.bdf": (NASTRAN, SKIN | {"9": 1}),
    "a.avs": (AVS, SKIN | {"9": 1}),
    "a.obj": (OBJ, SKIN | {"ends": 1, "front": 1, "wet": 1 + 2**0.5}),
}


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("name", TAGGED)
def test_tags_are_parts(tmp_path, name, newline):
    text, expected = TAGGED[name]
    content = text.replace("\n", newline).encode()
    content = gzip.compress(content) if name.endswith(".gz") else content
    assert sizes(read(tmp_path / name, content)) == expected


def test_an_su2_file_edited_on_two_systems(tmp_path):
    text, expected = TAGGED["names.su2"]
    content = re.sub(r"(.*)\n(.*\n)", "\\1\r\n\\2", text).encode()
    assert sizes(read(tmp_path / "a.su2", content)) == expected


def test_the_groups_of_a_med_file_come_from_its_families():
    mesh = meshio.Mesh(
        SQUARE, [("line", [[0, 1], [1, 2], [2, 3]])], {}, {"cell_tags": [[-1, 0, -2]]}
    )
    mesh.cell_tags = {-1: ["wall"], -2: ["wall", "lid"]}
    restore_tags(mesh, "med", b"")
    assert {k: v[0].tolist() for k, v in mesh.cell_sets.items()} == {"wall": [0, 2], "lid": [2]}


def stl_solid(name, triangles):
    corners = ("".join(f"vertex {x} {y} {z}\n" for x, y, z in each) for each in triangles)
    facets = (f"facet normal 0 0 0\nouter loop\n{each}endloop\nendfacet\n" for each in corners)
    return f"solid {name}\n{''.join(facets)}endsolid {name}\n"


def test_the_solids_of_an_stl_file_are_parts(tmp_path):
    skin = CUBE[np.array([[0, 1, 3], [0, 1, 4], [0, 3, 4], [1, 3, 4]])]
    domain = read(tmp_path / "a.stl", stl_solid("Walls", skin[:3]) + stl_solid("Lid", skin[3:]))
    assert sizes(domain) == {"boundary": 1.5 + 3**0.5 / 2, "Walls": 1.5, "Lid": 3**0.5 / 2}


def surfaces(path, cubes):
    """The sides of unit squares or cubes, each once and wound at random, turned off the axes."""
    dimension, rng = len(cubes[0]), np.random.default_rng(0)
    unit = np.array(list(itertools.product((0, 1), repeat=dimension)))
    halves = [[0, 1, 3], [0, 2, 3]] if dimension == 3 else [[0, 1]]
    facets = np.concatenate([unit[row == end][halves] for row in unit.T for end in (0, 1)])
    facets = np.unique(np.concatenate([facets + cube for cube in cubes]), axis=0)
    points, nodes = np.unique(facets.reshape(-1, dimension), axis=0, return_inverse=True)
    points = points @ np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    nodes = rng.permuted(nodes.reshape(-1, dimension), axis=1)
    kind = "triangle" if dimension == 3 else "line"
    meshio.write(path, meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dimension)]), [(kind, nodes)]))
    return path


RING = [(i, j, 0) for i in range(3) for j in range(3) if (i, j) != (1, 1)]


@pytest.mark.parametrize(
    ("cubes", "size"),
    [
        ([(0, 0), (1, 0), (0, 1), (1, 1), (2, 1)], 10),
        ([(0, 0, 0), (1, 0, 0)], 10),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (5, 0, 0)], 22),
        (RING, 32),
    ],
)
def test_walls_between_solids_are_left_out(tmp_path, cubes, size):
    assert sizes(read_mesh(surfaces(tmp_path / "a.vtu", cubes))) == {"boundary": size}


def test_a_space_among_solids_is_not_guessed_at(tmp_path):
    with pytest.raises(ProblemError, match="may be a solid or a cavity"):
        read_mesh(surfaces(tmp_path / "a.vtu", [cube[:2] for cube in RING]))
