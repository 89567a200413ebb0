"""The features of XDMF and HDF5, and tags in a second file."""

import re

import numpy as np
import pytest
from dolfinx import io

import dolfinx_vi4 as vi4
from cases import COMM
from mesh_files import MESHES, area, cell_count, corners, grid, length, written, xdmf_item

POINTS, CELLS = np.array([(0.0, 0), (2, 0), (2, 1), (0, 1), (9, 9)]), np.array([(0, 1, 2), (0, 2, 3)])
GEOMETRY = f'<Geometry GeometryType="XY">{xdmf_item(POINTS)}</Geometry>'


def topology(cells=CELLS, kind="Triangle", extra=""):
    return f'<Topology TopologyType="{kind}" {extra}>{xdmf_item(cells)}</Topology>'


def attribute(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{xdmf_item(values)}</Attribute>'


def document(*grids, before=""):
    return f"<Xdmf><Domain>{before}{''.join(f'<Grid>{grid}</Grid>' for grid in grids)}</Domain></Xdmf>"


PLAIN = document(GEOMETRY + topology())
SHARED = xdmf_item(POINTS, 'Name="p"')
READABLE = {
    "BaseOffset": document(GEOMETRY + topology(CELLS + 1, extra='BaseOffset="1"')),
    "X_Y": document(f'<Geometry Type="X_Y">{"".join(map(xdmf_item, POINTS.T))}</Geometry>' + topology()),
    "one list": document(f'<Geometry Type="XY">{xdmf_item(POINTS.ravel())}</Geometry>' + topology()),
    "Reference": document(
        '<Geometry Type="XY"><DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="p"]</DataItem></Geometry>'
        + topology(),
        before=SHARED,
    ),
    "Reference of a geometry": document(
        '<Geometry Reference="/Xdmf/Domain/Geometry[1]"/>' + topology(), before=GEOMETRY
    ),
    "polygons": document(GEOMETRY + topology([3, 3, 0, 1, 2, 4, 0, 2, 3], "Mixed")),
    "spatial collection": document("".join(f"<Grid>{GEOMETRY}{topology([c])}</Grid>" for c in CELLS)),
}
UNSUPPORTED = {
    "Order": document(GEOMETRY + topology(extra='Order="0 2 1"')),
    "VXVY": PLAIN.replace('"XY"', '"VXVY"'),
    "HyperSlab": PLAIN.replace(xdmf_item(POINTS), f'<DataItem ItemType="HyperSlab">{SHARED}</DataItem>'),
    "polylines of 3": document(GEOMETRY + topology([4, 0, 1, 2, 2, 3, 0, 1, 2], "Mixed")),
    "Reference": PLAIN.replace(GEOMETRY, '<Geometry Reference="/Xdmf/Domain/Grid/Geometry"/>'),
}


@pytest.mark.parametrize("text", READABLE.values(), ids=READABLE)
def test_features_that_are_read(text, tmp_path):
    data = vi4.read_mesh(written(tmp_path / "a.xdmf", text.encode()))
    assert (cell_count(data), area(data.mesh)) == (2, pytest.approx(2))


@pytest.mark.parametrize("feature", UNSUPPORTED)
def test_other_features_are_named(feature, tmp_path):
    with pytest.raises(ValueError, match=f"a.xdmf: .*{feature}") as refusal:
        vi4.read_mesh(written(tmp_path / "a.xdmf", UNSUPPORTED[feature].encode()))
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "utf-8-sig", "cp1252"])
@pytest.mark.parametrize("declared", ["UTF-16", "UTF-8"])
def test_any_encoding_whatever_is_declared(encoding, declared, tmp_path):
    text = f'<?xml version="1.0" encoding="{declared}"?>\n<!-- stål -->{PLAIN}'
    assert area(vi4.read_mesh(written(tmp_path / "a.xdmf", text.encode(encoding))).mesh) == pytest.approx(2)


@pytest.mark.parametrize("separate", [False, True])
def test_integers_are_taken_for_tags_before_real_numbers(separate, tmp_path):
    start, real, integer = (
        GEOMETRY + topology(),
        attribute("thickness", [2.0, 3.0]),
        attribute("part", [5, 6]),
    )
    text = document(start + real, start + integer) if separate else document(start + real + integer)
    data = vi4.read_mesh(written(tmp_path / "a.xdmf", text.encode()))
    assert [area(data.mesh, data.cell_tags.find(tag)) for tag in (2, 5, 6)] == pytest.approx([0, 1, 1])


def test_binary_arrays_that_share_a_file(tmp_path):
    written(tmp_path / "a.bin", POINTS.astype(">f8").tobytes() + CELLS.astype("<i2").tobytes())
    text = PLAIN
    for values, how in [(POINTS, 'Precision="8" Endian="Big"'), (CELLS, 'Precision="2" Seek="80"')]:
        item = re.sub(">.*<", ">a.bin<", xdmf_item(values, f'Format="Binary" {how}'))
        text = text.replace(xdmf_item(values), item)
    assert area(vi4.read_mesh(written(tmp_path / "a.xdmf", text.encode())).mesh) == pytest.approx(2)


def test_hdf5_with_a_user_block_or_another_filter():
    assert area(vi4.read_mesh(MESHES / "user_block.xdmf").mesh) == pytest.approx(2)
    with pytest.raises(ValueError, match="filter scaleoffset, which is not supported"):
        vi4.read_mesh(MESHES / "scale_offset.xdmf")


def recipe(path, points, kind, cells, tags):
    """As meshio's usual recipe for DOLFINx writes a file."""
    geometry = f'<Geometry GeometryType="{"XYZ"[: points.shape[1]]}">{xdmf_item(points)}</Geometry>'
    elements = topology(cells, {"line": "Polyline", "triangle": "Triangle"}[kind])
    return written(path, document(geometry + elements + attribute("name_to_read", tags)).encode())


@pytest.mark.key
@pytest.mark.parametrize("renumbered", [False, True])
def test_tags_in_a_second_file_when_an_unused_node_is_dropped(renumbered, tmp_path):
    points, cells = grid(3, 3)
    points = np.vstack([(0.5, 0.5), points])
    plate = recipe(tmp_path / "mesh.xdmf", points, "triangle", cells + 1, np.full(18, 3))
    lines = np.array([(1, 2), (2, 3), (3, 4), (13, 14)])
    if renumbered:
        points, lines = np.pad(points[::-1], [(0, 1), (0, 1)]).astype(np.float32), 16 - lines
    data = vi4.read_mesh(plate, tags=recipe(tmp_path / "lines.xdmf", points, "line", lines, [7, 7, 7, 8]))
    assert (length(data, 7), length(data, 8)) == pytest.approx((1, 1 / 3))
    assert not corners(data.mesh, 1, data.facet_tags.find(7))[..., 0].any()
    assert area(data.mesh, data.cell_tags.find(3)) == pytest.approx(1)


@pytest.mark.parallel
def test_tags_that_dolfinx_wrote_to_files_of_their_own(tmp_path):
    source = vi4.read_mesh(MESHES / "quadratic_2.2_binary.msh")
    with io.XDMFFile(COMM, tmp_path / "mesh.xdmf", "w") as file:
        file.write_mesh(source.mesh)
    paths = [tmp_path / "edges.xdmf", tmp_path / "cells.xdmf"]
    for path, tags in zip(paths, (source.facet_tags, source.cell_tags), strict=True):
        with io.XDMFFile(COMM, path, "w") as file:
            file.write_meshtags(tags, source.mesh.geometry)
    COMM.Barrier()
    data = vi4.read_mesh(tmp_path / "mesh.xdmf", tags=paths)
    assert (length(data, 4), area(data.mesh, data.cell_tags.find(2))) == pytest.approx((0.6, 1))
    assert cell_count(data) == cell_count(source)


def test_a_second_file_replaces_tags_and_may_leave_edges_unmarked(tmp_path):
    plate = recipe(tmp_path / "mesh.xdmf", POINTS, "triangle", CELLS, [1, 1])
    cells = recipe(tmp_path / "cells.xdmf", POINTS, "triangle", [(3, 2, 0)], [2])
    lines = recipe(tmp_path / "lines.xdmf", POINTS, "line", [(0, 1), (1, 2)], np.uint64([4, 2**64 - 1]))
    data = vi4.read_mesh(plate, tags=[cells, lines])
    assert (data.cell_tags.values.tolist(), data.facet_tags.values.tolist(), length(data, 4)) == ([2], [4], 2)


@pytest.mark.parallel
def test_bad_files_of_tags(tmp_path):
    plate = recipe(tmp_path / "mesh.xdmf", POINTS, "triangle", CELLS, [1, 1])
    for content, cause in [
        ((1.5 * POINTS, "line", [(0, 1)], [1]), "another mesh"),
        ((POINTS, "triangle", [(0, 1, 3)], [1]), "no cells of the mesh"),
        ((POINTS, "line", [(1, 3)], [1]), "not an edge"),
        ((POINTS, "line", [(0, 1)], [0.5]), "holds no tags"),
    ]:
        with pytest.raises(ValueError, match=f"tags.xdmf: .*{cause}"):
            vi4.read_mesh(plate, tags=recipe(tmp_path / "tags.xdmf", *content))
    with pytest.raises(ValueError, match="tags=path"):
        vi4.read_mesh(tmp_path / "tags.xdmf")
    with pytest.raises(FileNotFoundError, match="absent"):
        vi4.read_mesh(plate, tags=tmp_path / "absent.xdmf")
    with pytest.raises(TypeError, match="tags must be"):
        vi4.read_mesh(plate, tags=7)
    with pytest.raises(TypeError, match="merge must be"):
        vi4.read_mesh(plate, merge=1e-3)
