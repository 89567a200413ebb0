"""Mesh files for tests, and measures of what is read from them."""

import tracemalloc
from pathlib import Path

import basix
import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import COMM

MESHES = Path(__file__).parent / "meshes"


def gmsh_text(points, elements, numbers=None):
    """A file in format 2.2. An element is Gmsh's type, a physical tag and the numbers of its nodes."""
    numbers = range(1, len(points) + 1) if numbers is None else numbers
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [" ".join(map(str, (number, *point))) for number, point in zip(numbers, points, strict=True)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for number, (kind, tag, *nodes) in enumerate(elements, 1):
        lines.append(" ".join(map(str, (number, kind, 2, tag, 1, *nodes))))
    return "\n".join(map(str, [*lines, "$EndElements", ""])).encode()


def on_first_rank(action):
    COMM.Barrier()
    if COMM.rank == 0:
        action()
    COMM.Barrier()


def written(path, content):
    on_first_rank(lambda: path.write_bytes(content))
    return path


def assert_refused_without_allocating(path, cause):
    tracemalloc.start()
    with pytest.raises(ValueError, match=cause):
        vi4.read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def corners(domain, dimension, entities):
    """The coordinates of the vertices of those of the entities that this rank owns."""
    domain.topology.create_connectivity(dimension, 2)
    owned = entities[entities < domain.topology.index_map(dimension).size_local]
    count = dimension + 1 + (dimension == 2 and domain.topology.cell_name() == "quadrilateral")
    return domain.geometry.x[mesh.entities_to_geometry(domain, dimension, owned)[:, :count], :2]


def length(data, tag):
    ends = corners(data.mesh, 1, data.facet_tags.find(tag))
    return COMM.allreduce(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum())


def area(domain, cells=None):
    """By quadrature of the Jacobian determinant, which spares compiling a form for each kind of cell."""
    element = domain.ufl_domain().ufl_coordinate_element().sub_elements[0]
    points, weights = basix.make_quadrature(element.cell_type, 6)
    owned = np.arange(domain.topology.index_map(2).size_local)
    nodes = domain.geometry.dofmaps[0][owned if cells is None else np.intersect1d(cells, owned)]
    jacobians = np.einsum("dqn,cnx->cqxd", element.tabulate(1, points)[1:], domain.geometry.x[nodes, :2])
    return COMM.allreduce((np.abs(np.linalg.det(jacobians)) @ weights).sum())


def assert_has_the_tags_of_the_plate(data):
    assert [length(data, tag) for tag in (1, 2, 4)] == pytest.approx([6, 1, 0.6])
    rim = corners(data.mesh, 1, data.facet_tags.find(3))
    assert np.linalg.norm(rim - 0.5, axis=2) == pytest.approx(0.2)
    assert area(data.mesh, data.cell_tags.find(2)) == pytest.approx(1)


def cell_count(data):
    return data.mesh.topology.index_map(2).size_global


def named_length(data, name):
    dimension, tag = data.physical_groups[name]
    assert dimension == 1
    return length(data, tag)


def grid(columns, rows, origin=(0, 0), size=(1, 1)):
    """The points of a rectangle, and its triangles."""
    x, y = np.meshgrid(np.linspace(0, size[0], columns + 1), np.linspace(0, size[1], rows + 1), indexing="ij")
    firsts = [(rows + 1) * i + j for i in range(columns) for j in range(rows)]
    cells = [(k, k + side, k + rows + 2) for k in firsts for side in (1, rows + 1)]
    return np.column_stack([x.ravel(), y.ravel()]) + origin, np.array(cells)


def xdmf_item(values, extra=""):
    values = np.asarray(values)
    kind = "Float" if values.dtype.kind == "f" else "Int"
    shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
    return f'<DataItem Dimensions="{shape}" DataType="{kind}" {extra}>{text}</DataItem>'
