"""The displacement of a plate in its own plane, which relieves what it can of a given strain.

Strains are (ε_xx, ε_yy, 2ε_xy) and forces (N_xx, N_yy, N_xy), at the points of a quadrature rule.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.assembly.cell_quadrature import CellQuadrature, Gradients
from dolfinx_vi4.assembly.matrix_sum import LocalMatrices, MatrixSum
from dolfinx_vi4.mesh.cells import edge_ends, entities_of_cells, jacobians, reference_corners
from dolfinx_vi4.mesh.topology import connected_pieces, entity_mask, periodic_facets
from dolfinx_vi4.model.membrane import InPlaneEdges
from dolfinx_vi4.parallel.collective import anywhere, bounding_box, require
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.solvers.direct import Factorisation
from dolfinx_vi4.system.free_body import IN_LINE

# Lines of symmetry that meet at less than about 20° stand for one curve: this is tan² of half that angle.
_CORNER = 0.03
# The strain's component that ∂ⱼuᵢ adds to.
_COMPONENTS = np.array([[0, 2], [2, 1]])


class PlaneStress:
    """Plane stress with Lagrange elements of some degree. Every method is collective.

    The matrix depends on the moduli alone, so it is factorised once for all the solves of a plate. Strains
    load a body with no net force or moment, so the nodes that stop its rigid motions carry no force.
    """

    def __init__(self, rule: CellQuadrature, degree: int, edges: InPlaneEdges, options_prefix: str) -> None:
        self._rule, self._prefix = rule, options_prefix + "membrane_"
        self._space = space = fem.functionspace(rule.mesh, ("Lagrange", degree))
        self._gradients = Gradients(space, rule)
        self._free = _without_rigid_motions(space, _free_directions(space, rule, edges))
        owned = self._free[: space.dofmap.index_map.size_local]
        self._held = np.flatnonzero((owned != np.eye(2)).any(axis=(1, 2)))
        self._moduli: Floats | None = None
        self._solver: tuple[Factorisation, PETSc.Mat] | None = None

    def forces(self, moduli: Floats, strain: Floats) -> Floats:
        """C(strain + ε(v)), for the displacement v that puts these forces in equilibrium."""
        comm, gradients = self._rule.mesh.comm, self._gradients
        forces = applied(moduli, strain)
        if not anywhere(comm, strain):
            return forces
        load = -np.column_stack([gradients.tested(forces[row]) for row in _COMPONENTS])
        load[self._held] = np.einsum("nij,nj->ni", self._free[self._held], load[self._held])
        if anywhere(comm, ~np.isfinite(load)):
            return np.full_like(forces, np.nan)
        displacement = self._factors(moduli).solve(load.ravel()).reshape(-1, 2)
        (xx, xy), (yx, yy) = (gradients.of(component) for component in displacement.T)
        return applied(moduli, strain + np.array([xx, yy, xy + yx]))

    def release(self) -> None:
        """Free the factors. They are made again when next needed."""
        for each in self._solver or ():
            each.destroy()
        self._solver = self._moduli = None

    def _factors(self, moduli: Floats) -> Factorisation:
        factorised = moduli if self._moduli is None else self._moduli
        if moduli is not factorised and anywhere(
            self._rule.mesh.comm, not np.array_equal(moduli, factorised)
        ):
            self.release()
        if self._solver is None:
            matrix = self._matrix(moduli)
            self._solver = Factorisation(matrix, "definite", self._prefix), matrix
        self._moduli = moduli
        return self._solver[0]

    def _matrix(self, moduli: Floats) -> PETSc.Mat:
        """ΠKΠ, where Π projects each node on its free directions, with a spring in the others."""
        comm, nodes, dofs = self._rule.mesh.comm, self._space.dofmap.index_map, self._gradients.dofs
        order = dofs.shape[1]
        moduli = np.broadcast_to(moduli, (3, 3, *self._rule.weights.shape))
        is_held = (self._free != np.eye(2)).any(axis=(1, 2))[dofs].any(axis=1)

        def fill(cells: Ints, triangles: Floats) -> None:
            blocks, local = np.empty((len(cells), order, 2, order, 2)), moduli[:, :, cells]
            for i, j in np.ndindex(2, 2):
                blocks[:, :, i, :, j] = self._gradients.matrices(
                    local[_COMPONENTS[i]][:, _COMPONENTS[j]], cells
                )
            held = np.flatnonzero(is_held[cells])
            free, springs = (
                self._free[dofs[cells[held]]],
                np.einsum("cniNi,nN->cn", blocks[held], np.eye(order)),
            )
            projected = np.einsum("cnij,cnjmk,cmkl->cniml", free, blocks[held], free, optimize=True)
            blocks[held] = projected + np.einsum(
                "cn,cnij,nm->cnimj", springs, np.eye(2) - free, np.eye(order)
            )
            triangles[:] = blocks.reshape(len(cells), 2 * order, 2 * order)[:, *np.tril_indices(2 * order)]

        ghosts = (2 * nodes.ghosts[:, None] + np.arange(2)).ravel()
        pairs = IndexMap(comm, 2 * nodes.size_local, ghosts, np.repeat(nodes.owners, 2), 1)
        both = (2 * dofs[:, :, None] + np.arange(2, dtype=np.int32)).reshape(len(dofs), 2 * order)
        total = MatrixSum(comm, pairs, [LocalMatrices(both, fill)])
        matrix = total.submatrix(np.arange(2 * nodes.size_local)).to_petsc()
        matrix.setBlockSize(2)
        # Algebraic multigrid, which the user's options may choose, needs the rigid motions.
        coordinates = matrix.createVecLeft()
        coordinates.array_w[:] = self._space.tabulate_dof_coordinates()[: nodes.size_local, :2].ravel()
        rigid_motions = PETSc.NullSpace().createRigidBody(coordinates)
        matrix.setNearNullSpace(rigid_motions)
        for each in coordinates, rigid_motions:
            each.destroy()
        return matrix


def applied(moduli: Floats, strain: Floats) -> Floats:
    """The product of a 3×3 matrix and a vector, at each point."""
    if moduli.shape[2:] == (1, 1):
        return np.tensordot(moduli[..., 0, 0], strain, 1)
    return np.einsum("ijcq,jcq->icq", moduli, strain)


def _free_directions(space: fem.FunctionSpace, rule: CellQuadrature, edges: InPlaneEdges) -> Floats:
    """For each local node, the projection (2, 2) on the directions in which the edges let it move."""
    mesh, dofmap = space.mesh, space.dofmap
    fixed, guided = (entity_mask(mesh, 1, each)[entities_of_cells(mesh, 1)[rule.cells]] for each in edges)
    normals = np.zeros((local_size(dofmap.index_map), 2, 2))
    for edge, (start, end) in enumerate(reference_corners(mesh)[edge_ends(mesh)]):
        nodes = dofmap.dof_layout.entity_closure_dofs(1, edge)
        normals[dofmap.list[rule.cells[fixed[:, edge]]][:, nodes]] += np.eye(2)
        cells = rule.cells[guided[:, edge]]
        x, y = np.einsum(
            "iacq,a->icq", jacobians(mesh, space.element.interpolation_points[nodes], cells), end - start
        )
        normal = np.stack([y, -x], axis=2) / np.hypot(x, y)[..., None]
        np.add.at(normals, dofmap.list[cells][:, nodes], normal[..., None] * normal[..., None, :])
    for i, j in np.ndindex(2, 2):
        entries = normals[:, i, j].copy()
        reduce_over_ghosts(mesh.comm, dofmap.index_map, entries, MPI.SUM)
        normals[:, i, j] = entries
    free, held = np.tile(np.eye(2), (len(normals), 1, 1)), np.flatnonzero(normals.any(axis=(1, 2)))
    weights, axes = np.linalg.eigh(normals[held])
    along = axes[:, :, 0] * (weights[:, :1] < _CORNER * weights[:, 1:])
    free[held] = along[:, :, None] * along[:, None]
    return free


def _without_rigid_motions(space: fem.FunctionSpace, free: Floats) -> Floats:
    """With one direction of one node held for each rigid motion that a piece of the mesh still has."""
    mesh, nodes = space.mesh, space.dofmap.index_map
    comm, points, (count, of_cells) = (
        mesh.comm,
        space.tabulate_dof_coordinates()[:, :2],
        connected_pieces(mesh),
    )
    highest, negated_lowest = labels = np.full((2, len(free)), -count)
    for label, sign in zip(labels, (1, -1), strict=True):
        np.maximum.at(label, space.dofmap.list[: len(of_cells)], sign * of_cells[:, None])
        reduce_over_ghosts(comm, nodes, label, MPI.MAX)
    # A periodic displacement cannot turn.
    kinds = 2 if anywhere(comm, periodic_facets(mesh)) else 3
    for piece in range(count):
        members = np.flatnonzero(highest[: nodes.size_local] == piece)
        low, high = bounding_box(comm, points[members])
        x, y = ((points[members] - (low + high) / 2) / (high - low).max()).T
        modes = np.moveaxis(np.array([[1 + 0 * x, 0 * x, -y], [0 * x, 1 + 0 * x, x]]), 2, 0)[..., :kinds]
        for _ in range(kinds):
            stopped = (modes - free[members] @ modes).reshape(-1, kinds)
            squares, motions = np.linalg.eigh(comm.allreduce(stopped.T @ stopped))
            if squares[0] > IN_LINE**2 * max(squares[-1], 1):
                break
            require(
                comm,
                (highest == -negated_lowest).all(),
                "large_deflection is not available for pieces of a mesh that meet at a single vertex, unless "
                'each is held in its plane. Join or part them, or give each an edge with in_plane="fixed".',
            )
            moves = free[members] @ modes @ motions[:, 0]
            reach = np.linalg.norm(moves, axis=1)
            if np.argmax(comm.allgather(reach.max(initial=0.0))) == comm.rank:
                direction = moves[reach.argmax()] / reach.max()
                free[members[reach.argmax()]] -= np.outer(direction, direction)
    for i, j in np.ndindex(2, 2):
        entries = free[:, i, j].copy()
        entries[nodes.size_local :] = 0
        reduce_over_ghosts(comm, nodes, entries, MPI.SUM)
        free[:, i, j] = entries
    return free
