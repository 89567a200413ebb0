"""Files written by Gmsh, meshio and DOLFINx, against the closed-form geometry of meshes/plate.geo."""

import codecs

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh

import dolfinx_vi4 as vi4
from cases import COMM, P2, paper_plate, square
from mesh_files import MESHES, area, assert_has_the_tags_of_the_plate, corners, gmsh_text, length, written

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("name", "cell", "hole", "tolerance"),
    [
        ("linear_2.2", "triangle", 0.08, 1e-9),  # an inscribed square
        ("linear_4.1", "triangle", 0.08, 1e-9),
        ("all_parametric_4.1_binary", "triangle", 0.08, 1e-9),
        ("partitioned_4.1_binary", "triangle", 0.08, 1e-9),
        ("quadratic_2.2_binary", "triangle", 0.08 + 0.32 / 3 * (2**0.5 - 1), 1e-8),  # and four parabolas
        ("cubic_4.1_binary", "triangle", 0.04 * np.pi, 3e-4),
        ("quadrilaterals_2.2", "quadrilateral", 0.08 * 2**0.5, 1e-9),  # an octagon
        ("quadrilaterals_8_4.1_binary", "quadrilateral", 0.04 * np.pi, 2e-4),
        ("quadrilaterals_9_4.1_binary", "quadrilateral", 0.04 * np.pi, 2e-4),
    ],
)
def test_files_from_gmsh(name, cell, hole, tolerance, capfd):
    data = vi4.read_mesh(MESHES / f"{name}.msh")
    assert capfd.readouterr() == ("", "")
    assert (data.mesh.topology.cell_name(), data.mesh.geometry.dim) == (cell, 2)
    assert area(data.mesh) == pytest.approx(2 - hole, abs=tolerance)
    assert area(data.mesh, data.cell_tags.find(1)) == pytest.approx(area(data.mesh))
    assert_has_the_tags_of_the_plate(data)
    assert np.concatenate(COMM.allgather(corners(data.mesh, 0, data.ridge_tags.indices))).tolist() == [
        [[2, 0]]
    ]
    groups = data.physical_groups
    assert (groups["left side"].dim, groups["left side"].tag, groups["stål"], len(groups)) == (
        1,
        2,
        (2, 2),
        8,
    )


def test_overlapping_groups_work_in_measures_and_values_name_the_smallest():
    data = vi4.read_mesh(MESHES / "linear_4.1.msh")
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    assert COMM.allreduce(fem.assemble_scalar(fem.form(1 * ds(1) + 10 * ds(2)))) == pytest.approx(16)
    on_the_right = mesh.compute_midpoints(data.mesh, 2, data.cell_tags.indices)[:, 0] > 1
    assert np.array_equal(data.cell_tags.values, 1 + on_the_right)


@pytest.mark.key
def test_ghost_cells_and_edges_are_tagged_too():
    data = vi4.read_mesh(MESHES / "quadrilaterals_2.2.msh")
    cells = data.mesh.topology.index_map(2)
    assert len(data.cell_tags.indices) == cells.size_local + cells.num_ghosts
    assert cells.num_ghosts > 0 or COMM.size == 1
    edges = data.mesh.topology.index_map(1)
    x = mesh.compute_midpoints(data.mesh, 1, np.arange(edges.size_local + edges.num_ghosts, dtype=np.int32))
    on_the_rib = np.isclose(x[:, 0], 1.5, atol=1e-9, rtol=0) & (np.abs(x[:, 1] - 0.5) < 0.3)
    assert np.array_equal(data.facet_tags.find(4), np.flatnonzero(on_the_rib))


@pytest.mark.key
def test_fewer_cells_than_ranks(tmp_path):
    text = gmsh_text([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [(2, 5, 1, 2, 3), (1, 7, 2, 3)])
    data = vi4.read_mesh(written(tmp_path / "one.msh", text))
    assert (area(data.mesh, data.cell_tags.find(5)), length(data, 7)) == pytest.approx((0.5, 2**0.5))


@pytest.mark.parametrize("name", ["linear_2.2", "linear_4.1"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: (
            ("\n$Comments\n$Nodes?\n$EndComments\n" + text.replace("\n", " \t\n\n")).strip().encode()
        ),
    ],
    ids=["crlf", "cr", "bom", "utf-16", "cp1252", "comments-and-spaces"],
)
def test_text_as_editors_save_it(name, saved, tmp_path):
    data = vi4.read_mesh(written(tmp_path / "plate.MSH", saved((MESHES / f"{name}.msh").read_text("utf-8"))))
    assert_has_the_tags_of_the_plate(data)
    assert data.physical_groups["stål"] == (2, 2)


def test_names_are_trimmed(tmp_path):
    content = (MESHES / "linear_4.1.msh").read_bytes().replace(b'"rib"', b'" rib      "')
    assert vi4.read_mesh(written(tmp_path / "padded.msh", content)).physical_groups["rib"] == (1, 4)


def test_numbering_orientation_and_unused_nodes_do_not_change_the_answer(tmp_path):
    """The paper's plate at 1/h = 16, whose energy is from an independent program."""
    rng = np.random.default_rng(0)
    points = [(i / 16, j / 16, 3.0) for i in range(17) for j in range(17)] + [(9, 9, 9)]
    numbers = rng.permutation(len(points)) * 1_000_000_007 + 1
    origins = [17 * i + j for i in range(16) for j in range(16)]
    cells = [(k, k + side, k + 18) for k in origins for side in (1, 17)]
    elements = [(2, 0, *numbers[rng.permutation(cell)]) for cell in cells]
    data = vi4.read_mesh(written(tmp_path / "square.msh", gmsh_text(points, elements, numbers)))
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    problem = paper_plate(data.mesh, P2)
    problem.solve()
    assert problem.report.energy == pytest.approx(-136.8013365964, rel=1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e6, 0), (1e-2, 1e5)])
def test_any_unit_and_origin(scale, shift, tmp_path):
    points = scale * np.array([(0, 0, 0), (1, 0, 0), (1, 1, 1e-15), (0, 1, 0)]) + shift
    data = vi4.read_mesh(written(tmp_path / "a.msh", gmsh_text(points, [(2, 0, 1, 2, 3), (2, 0, 1, 3, 4)])))
    assert area(data.mesh) / scale**2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("linear_4.1", "HDF5"), ("quadratic_2.2_binary", "HDF5"), ("quadrilaterals_9_4.1_binary", "HDF5")]
    + [("quadrilaterals_2.2", "ASCII")] * (COMM.size == 1),  # DOLFINx writes text only serially
)
def test_xdmf_from_dolfinx(name, encoding, tmp_path):
    source = vi4.read_mesh(MESHES / f"{name}.msh")
    source.mesh.name = "not the default"
    with io.XDMFFile(COMM, tmp_path / "plate.xdmf", "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(source.mesh)
        file.write_meshtags(source.facet_tags, source.mesh.geometry)
        file.write_meshtags(source.cell_tags, source.mesh.geometry)
        file.write_function(fem.Function(fem.functionspace(source.mesh, ("DG", 0))))
    COMM.Barrier()
    data = vi4.read_mesh(tmp_path / "plate.xdmf")
    assert area(data.mesh) == pytest.approx(area(source.mesh))
    assert [length(data, tag) for tag in (1, 2, 4)] == pytest.approx([5, 1, 0.6])  # XDMF has one tag an edge
    assert area(data.mesh, data.cell_tags.find(2)) == pytest.approx(1)


def test_xdmf_without_tags(tmp_path):
    with io.XDMFFile(COMM, tmp_path / "square.xdmf", "w") as file:
        file.write_mesh(square(3))
    COMM.Barrier()
    data = vi4.read_mesh(str(tmp_path / "square.xdmf"))
    assert (area(data.mesh), data.cell_tags, data.facet_tags) == (pytest.approx(1), None, None)


@pytest.mark.parametrize("storage", ["hdf", "xml", "binary"])
def test_xdmf_converted_by_meshio(storage):
    assert_has_the_tags_of_the_plate(vi4.read_mesh(MESHES / f"meshio_{storage}.xdmf"))


@pytest.mark.parametrize("name", ["meshio_cells.xdmf", "meshio_cells_2.2.msh", "meshio_cells_4.1.msh"])
def test_cells_alone_from_meshio(name):
    data = vi4.read_mesh(MESHES / name)
    assert (area(data.mesh), data.facet_tags) == (pytest.approx(2), None)
    if name.endswith(".xdmf"):  # outside Gmsh, zero is a tag like any other
        assert area(data.mesh, data.cell_tags.find(0)) == pytest.approx(1)
    else:
        assert data.cell_tags is None
