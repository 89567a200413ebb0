"""The terms of loads."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.model.point_sets import PointSet
from dolfinx_vi4.model.quadrature import distributed_load
from dolfinx_vi4.model.term import Functional, Term
from dolfinx_vi4.parallel.collective import failing_together, require


class DistributedLoad(Term):
    """∫ density·v over the whole mesh."""

    def __init__(self, density: Field) -> None:
        self.density = density

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        return None if self.density.is_zero else distributed_load(space, self.density)


class PointLoads(Term):
    """Σ force·v(point)."""

    def __init__(self, mesh: Mesh, point_loads: Any) -> None:
        self.x, self._forces = _parsed(mesh, point_loads)
        self._points = (
            PointSet(mesh, self.x, lambda index: f"point_loads[{index}] is") if len(self.x) else None
        )

    def functional(self, space: fem.FunctionSpace) -> Functional | None:
        if (points := self._points) is None:
            return None
        return lambda: points.spread(space, np.array([force.value() for force in self._forces]))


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
