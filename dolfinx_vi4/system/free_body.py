"""A part of a mesh that has rigid motions of zero energy."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask

#: Points that stray from a line by less than this fraction of the plate's size lie on it. A mesh file may
#: place them to no more than seven digits.
IN_LINE = 1e-6


@dataclass(frozen=True, eq=False)
class FreeBody:
    """A null space of the operator, on one piece of the mesh or on pieces that share vertices.

    A motion is a vector of k amplitudes. Every method is collective.

    Attributes:
        members: The owned unknowns of the body.
        modes: Shape (members, k): the null vectors, whose values are of order one.
        is_value: Which members are values, not derivatives.
        linear_parts: Shape (pieces, 1 + d, k): each mode as c₀ + c·(point − centre)/radius on each piece.
        centres, half_sizes: Of the pieces' bounding boxes. The radius is the largest half size.
        is_whole: Whether the body is the whole mesh, in one piece.
    """

    comm: MPI.Comm
    members: Ints
    modes: Floats
    is_value: Mask
    linear_parts: Floats
    centres: Floats
    half_sizes: Floats
    is_whole: bool

    def work(self, force: Floats) -> Floats:
        """The work of a force on the unknowns, in each mode."""
        return np.asarray(self.comm.allreduce(np.einsum("i,ik", force[self.members], self.modes)))

    def displacement(self, motion: Floats) -> Floats:
        """Of the members."""
        return np.einsum("ik,k", self.modes, motion)

    def left_free(self, fixed: Mask) -> Floats:
        """Orthonormal columns that span the motions which do not move the ``fixed`` unknowns."""
        rows = self.modes[fixed[self.members]]
        squares, motions = np.linalg.eigh(self.comm.allreduce(np.einsum("ij,ik", rows, rows)))
        return motions[:, squares <= IN_LINE**2 * max(self.comm.allreduce(len(rows)), 1)]

    def pins(self, fixed: Mask) -> Mask:
        """A few values, far apart, that leave no motion if they are fixed as well."""
        pins = np.zeros(len(fixed), bool)
        for _ in range(self.modes.shape[1]):
            free = self.left_free(fixed | pins)
            if not free.size:
                break
            reach = np.abs(self.displacement(free[:, 0])) * self.is_value
            if np.argmax(self.comm.allgather(reach.max(initial=0.0))) == self.comm.rank:
                pins[self.members[np.argmax(reach)]] = True
        return pins
