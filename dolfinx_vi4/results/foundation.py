"""The force and the contact area of a foundation."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.assembly.lumped_foundation import LumpedFoundation
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.model.foundations import BondedFoundation, Foundation
from dolfinx_vi4.parallel.ghosts import reduce_over_ghosts


def fill_foundation_force(
    function: fem.Function, foundation: Foundation | LumpedFoundation | None, u: fem.Function
) -> None:
    """The foundation's pressure on the plate u, integrated against each hat function. Collective."""
    space, forces = function.function_space, function.x.array
    if isinstance(foundation, LumpedFoundation):
        forces[:] = foundation.nodes.to_vertices(foundation.forces)
    elif isinstance(foundation, BondedFoundation):
        forces[:] = fem.assemble_vector(
            fem.form(foundation.pressure(u) * ufl.TestFunction(space) * ufl.dx)
        ).array
        reduce_over_ghosts(space.mesh.comm, space.dofmap.index_map, forces, MPI.SUM)


def bearing(foundation: Foundation, u: fem.Function, space: fem.FunctionSpace) -> Floats:
    """1 at the nodes of ``space`` where the plate lies on the foundation, and else 0. Collective."""
    bears = foundation.modulus.at_nodes(space) > 0
    if not isinstance(foundation, BondedFoundation):
        bears &= Field("u", u, space.mesh).at_nodes(space) <= foundation.level.at_nodes(space)
    return bears.astype(np.float64)
