"""Meshes whose opposite sides share their vertices, but not their nodes."""

import numpy as np
from dolfinx import cpp, fem, mesh

from cases import from_arrays
from cases.meshes import grid


def glued(points, cells, vertices, cell="triangle"):
    """The mesh in which point k is the vertex ``vertices[k]``. Each cell has nodes of its own."""
    joined = from_arrays(points, vertices[cells], cell)
    dofmap = fem.functionspace(joined, ("DG", 1)).dofmap
    # DOLFINx keeps the order of each cell's corners.
    x = np.empty((dofmap.list.size, 2))
    x[dofmap.list] = points[cells[joined.topology.original_cell_index]]
    numbers = dofmap.index_map.local_to_global(np.arange(len(x), dtype=np.int32))
    geometry = mesh.create_geometry(dofmap.index_map, dofmap.list, joined.geometry.cmaps[0], x, numbers)
    whole = cpp.mesh.Mesh_float64(joined.comm, joined.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(whole, type(joined.ufl_domain())(joined.ufl_domain().ufl_coordinate_element()))


def periodic_square(n, axes=(0,), cell="triangle", place=lambda points: points, seed=None):
    """The unit square, with its points then moved by ``place``. A seed turns and mirrors the cells."""
    points, cells = grid(n)
    steps = np.rint(points * n).astype(int)
    numbers = np.empty((n + 1, n + 1), int)
    numbers[*steps.T] = np.arange(len(points))
    if cell == "quadrilateral":
        cells = np.array([numbers[i : i + 2, j : j + 2].ravel() for i, j in np.ndindex(n, n)])
    if seed is not None:
        orders = (
            [[0, 1, 2], [1, 2, 0], [0, 2, 1]]
            if cell == "triangle"
            else [[0, 1, 2, 3], [1, 3, 0, 2], [0, 2, 1, 3]]
        )
        cells = np.take_along_axis(np.array(cells), np.random.default_rng(seed).choice(orders, len(cells)), 1)
    steps[:, list(axes)] %= n
    return glued(place(points), np.array(cells), numbers[*steps.T], cell)


def sector(points):
    """A sixth of the ring 1 < r < 2."""
    z = (1 + points[:, 1]) * np.exp(1j * np.pi / 3 * points[:, 0])
    return np.column_stack([z.real, z.imag])
