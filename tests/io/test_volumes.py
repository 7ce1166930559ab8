"""Tagged volumes of a mesh file as regions."""

import itertools

import meshio
import numpy as np
import pytest

import kfpde as kf

# Three unit squares in a row. The group "all" repeats the cells, and "joint" is an interface.
# The left side and the left square both have the tag 3.
ROW = (
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n3\n"
    '1 2 "joint"\n2 1 "all"\n2 2 "cast iron"\n$EndPhysicalNames\n'
    "$Nodes\n8\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 3 0 0\n5 0 1 0\n6 1 1 0\n7 2 1 0\n8 3 1 0\n$EndNodes\n"
    "$Elements\n9\n1 1 2 3 1 1 5\n2 1 2 2 2 2 6\n"
    "3 3 2 1 1 1 2 6 5\n4 2 2 1 2 2 3 7\n5 2 2 1 2 2 7 6\n"
    "6 3 2 3 1 1 2 6 5\n7 2 2 2 2 2 3 7\n8 2 2 2 2 2 7 6\n9 3 2 0 3 3 4 8 7\n$EndElements\n"
)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_each_cell_goes_to_its_smallest_group(tmp_path, encoding, newline):
    (tmp_path / "row.msh").write_text(ROW, encoding, newline=newline)
    row = kf.read_mesh(tmp_path / "row.msh", regions=True)
    spans = {name: row.region(name).bounds[:, 0].tolist() for name in row.regions}
    assert spans == {"3_region": [0, 1], "cast iron": [1, 2], "untagged": [2, 3]}
    assert row.parts == ("boundary", "3")
    points = row.sample(300)
    x, y = points.on("boundary").T
    assert (np.isin(x, (0, 3)) | np.isin(y, (0, 1))).all() and not points.on("3")[:, 0].any()


def test_solids_fit_along_a_warped_face(tmp_path):
    nodes = np.array(list(itertools.product((0.0, 1, 2), (0, 1), (0, 1))))
    nodes[4, 0] = 1.2
    # The two cells start their common face at different corners.
    cells = [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6], [5, 7, 6, 4, 9, 11, 10, 8]])]
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(nodes, cells, cell_data={"CellEntityIds": [[1, 2]]})
    )
    bar = kf.read_mesh(tmp_path / "a.vtu", regions=True)
    X = np.random.default_rng(0).uniform((0.9, 0, 0), (1.3, 1, 1), (2000, 3))
    assert (bar.region("1").contains(X) ^ bar.region("2").contains(X)).all()
    assert bar.contains(X).all() and bar.pieces_between("1", "2")


def test_a_file_without_tagged_volumes_is_refused(tmp_path):
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(np.eye(3) * [1, 1, 0], [("triangle", [[0, 1, 2]])])
    )
    with pytest.raises(kf.ProblemError, match="no tagged volumes"):
        kf.read_mesh(tmp_path / "a.vtu", regions=True)
