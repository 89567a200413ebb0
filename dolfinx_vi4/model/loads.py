"""Linear functionals on a carrier space.

Each is called on every rank, and gives this rank's terms for every node that it knows, ghosts included.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import basis_values, batches, determinants, is_affine, jacobians, owned_cells
from dolfinx_vi4.mesh.location import Locator, point_text
from dolfinx_vi4.model.fields import Datum, Field
from dolfinx_vi4.parallel.collective import failing_together, require
from dolfinx_vi4.parallel.ghosts import local_size

type Load = Callable[[], Floats]
type PointLoad = tuple[Sequence[float], Datum]

# Data of unknown degree are integrated as if they had this one.
_ASSUMED_DEGREE = 6


def form_load(form: ufl.Form) -> Load:
    compiled = fem.form(form)
    return lambda: fem.assemble_vector(compiled).array


def distributed_load(space: fem.FunctionSpace, density: Field) -> Load:
    """∫ density·v. It is summed batch by batch, so needs neither a compiler nor storage for its samples."""
    mesh, element = space.mesh, space.element.basix_element
    degree = element.degree + (_ASSUMED_DEGREE if density.degree is None else density.degree)
    curvature = 0 if is_affine(mesh) else 2 * mesh.geometry.cmaps[0].degree - 1
    points, weights = density.rule or basix.make_quadrature(mesh.basix_cell(), degree + curvature)
    weighted_basis = weights[:, None] * basis_values(element, points)

    def assemble() -> Floats:
        vector = np.zeros(local_size(space.dofmap.index_map))
        for cells in batches(mesh.comm, owned_cells(mesh)):
            area = np.abs(determinants(jacobians(mesh, points if curvature else points[:1], cells)))
            terms = (density.sample(points, cells) * area) @ weighted_basis
            np.add.at(vector, space.dofmap.list[cells].ravel(), terms.ravel())
        return vector

    return assemble


def concentrated_loads(space: fem.FunctionSpace, point_loads: Iterable[PointLoad]) -> list[Load]:
    """Σ force·v(point), if there are any. A force is shared equally by the cells that meet at its point."""
    mesh = space.mesh
    x, forces = _parsed(mesh, point_loads)
    if not forces:
        return []
    rows, cells, points, _ = Locator(mesh).find(x)
    sharers = mesh.comm.allreduce(np.bincount(rows, minlength=len(x)))
    for missed in np.flatnonzero(sharers == 0):
        raise ValueError(f"point_loads[{missed}] is at {point_text(x[missed])}, which is off the plate.")
    shares = basis_values(space.element.basix_element, points) / sharers[rows, None]

    def assemble() -> Floats:
        values = np.array([force.value() for force in forces])
        vector = np.zeros(local_size(space.dofmap.index_map))
        np.add.at(vector, space.dofmap.list[cells], values[rows, None] * shares)
        return vector

    return [assemble]


def _parsed(mesh: Mesh, point_loads: Any) -> tuple[Floats, list[Field]]:
    with failing_together(mesh.comm):
        try:
            pairs = [(np.array(point, float), force) for point, force in point_loads]
        except (TypeError, ValueError):
            raise TypeError("point_loads must be a list of ((x, y), force), even if there is one.") from None
        for index, (point, _) in enumerate(pairs):
            if point.shape not in ((2,), (3,)) or not np.isfinite(point).all() or point[2:].any():
                raise ValueError(f"point_loads[{index}] must be at finite coordinates (x, y), not {point}.")
    x = np.array([point[:2] for point, _ in pairs]).reshape(-1, 2)
    same = np.array_equal(x, mesh.comm.bcast(x))
    require(
        mesh.comm, same, "point_loads differs between ranks. Give each the whole list: a load counts once."
    )
    forces = [Field(f"the force of point_loads[{k}]", force, mesh) for k, (_, force) in enumerate(pairs)]
    for force in forces:
        require(mesh.comm, force.is_uniform, f"{force.name} must be a number or a Constant.", TypeError)
    return x, forces
