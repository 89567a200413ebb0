"""Finds the rigid motions of zero energy, from the operator's action on linear functions.

Only the operator is asked, so in-plane forces, springs and users' own forms count as they should.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from scipy.linalg import qr

from dolfinx_vi4.arrays import EPSILON, Floats, Ints
from dolfinx_vi4.mesh.cells import entities_of_cells
from dolfinx_vi4.mesh.topology import boundary_facets, connected_pieces, vertices_of
from dolfinx_vi4.parallel.collective import anywhere, dot
from dolfinx_vi4.parallel.halo import local_size, reduce_over_ghosts
from dolfinx_vi4.system.free_body import IN_LINE, FreeBody
from dolfinx_vi4.system.operator import IndefiniteError, Operator
from dolfinx_vi4.system.unknowns import Unknowns

# An energy is zero if this many roundings of each entry could explain it.
_ROUNDINGS = 1000


def free_bodies(operator: Operator) -> list[FreeBody]:
    """The parts of the mesh on which some linear function has no energy. Collective.

    Raises:
        IndefiniteError: Some linear function shows the operator not to be semidefinite.
    """
    unknowns, comm = operator.unknowns, operator.comm
    if _is_supported_all_round(unknowns):
        return []
    count, pieces = _pieces_of_unknowns(unknowns)
    groups = _coupled_groups(operator, count, pieces)
    centres, half_sizes = _boxes(comm, count, pieces, unknowns.points)
    radii = half_sizes.max(axis=1)
    width = 1 + unknowns.points.shape[1]
    linears = unknowns.functionals[:, :width] / radii[pieces, None]
    linears[:, 0] = unknowns.functionals[:, 0]
    linears[:, 1:] += linears[:, :1] * (unknowns.points - centres[pieces]) / radii[pieces, None]

    # Groups do not feel each other, so one product serves a linear function on one piece of each.
    places = np.array([np.count_nonzero(groups[:piece] == groups[piece]) for piece in range(count)])
    candidates = [linear * (places[pieces] == at) for at in range(places.max() + 1) for linear in linears.T]
    products = [operator.apply(candidate) for candidate in candidates]
    bodies = []
    for group in np.unique(groups):
        members, ours = np.flatnonzero(groups[pieces] == group), np.flatnonzero(groups == group)
        basis, forces = (
            np.array([each[members] for each in vectors[: width * len(ours)]])
            for vectors in (candidates, products)
        )
        resolution = EPSILON * (1 + (np.abs(centres[ours]) / radii[ours, None]).max())
        motions = _null_motions(operator, members, basis, forces, resolution)
        if motions.size:
            motions = _balanced(comm, basis, motions)
            modes, is_value = np.einsum("ji,jk", basis, motions), linears[members, 0] > 0.5
            parts = motions.reshape(len(ours), width, -1)
            bodies.append(
                FreeBody(comm, members, modes, is_value, parts, centres[ours], half_sizes[ours], count == 1)
            )
    return bodies


def _null_motions(
    operator: Operator, members: Ints, basis: Floats, forces: Floats, resolution: float
) -> Floats:
    """Columns of coefficients that combine the rows of ``basis`` to null vectors.

    Args:
        forces: The operator times each row.
        resolution: The rounding error of the entries of ``basis``.
    """
    comm, diagonal = operator.comm, operator.diagonal[members]

    def gram(left: Floats, right: Floats) -> Floats:
        return np.asarray(comm.allreduce(np.einsum("ji,ki", left, right)))

    def extended(motion: Floats) -> Floats:
        vector = np.zeros(len(operator.diagonal))
        vector[members] = np.einsum("ji,j", basis, motion)
        return vector

    # A piece with a few unknowns cannot tell all linear functions apart.
    squares, motions = np.linalg.eigh(gram(basis, basis))
    motions = motions[:, squares > 10 * EPSILON * squares[-1]]
    # The constant comes first, and only its forces are free of cancellation. So they give its couplings.
    works = np.tril(gram(basis, forces))
    energies, combinations = np.linalg.eigh(motions.T @ (works + np.tril(works, -1).T) @ motions)
    motions = (motions @ combinations)[:, energies <= 10 * IN_LINE**2 * comm.allreduce(diagonal.sum())]
    if not motions.size:
        return motions

    # The large energies of the other motions have blurred these, so they are measured again by themselves.
    vectors = np.array([extended(motion) for motion in motions.T])
    motions = motions @ np.linalg.eigh(gram(vectors, np.array([operator.apply(v) for v in vectors])))[1]
    softest = comm.allreduce(diagonal.min(initial=np.inf), MPI.MIN)
    # Supports that are in line only to a few digits resist a turn about that line a little.
    on_constant = operator.on_constant[members]
    totals = comm.allreduce(np.array([on_constant.sum(), np.minimum(np.abs(on_constant), softest).sum()]))
    crookedness = IN_LINE**2 * np.abs(totals).min()
    storage = resolution**2 * comm.allreduce(diagonal.sum())
    is_null = []
    for vector in map(extended, motions.T):
        force = operator.apply(vector)
        in_entries = comm.allreduce(operator.energy_noise(vector).sum())
        noise = _ROUNDINGS * (in_entries + storage) + crookedness
        energy, unbalance = dot(comm, vector, force), dot(comm, force / operator.diagonal, force)
        # With a semidefinite operator, a function of little energy causes little force.
        if energy < -noise or (energy <= noise and unbalance > 100 * noise):
            raise IndefiniteError
        # A support shows in the forces even where rounding hides it in the energy, as on a slender
        # cantilever.
        is_null.append(
            energy <= noise and unbalance <= _ROUNDINGS * (1e-7 * in_entries + storage) + 10 * crookedness
        )
    # Messages name the first of the modes that serves, so a translation comes first, then turns about the
    # axes.
    null = motions[:, is_null]
    return null @ qr(null.T * 0.99 ** np.arange(len(null)), pivoting=True)[0] if null.size else null


def _balanced(comm: MPI.Comm, basis: Floats, motions: Floats) -> Floats:
    """Combinations whose vectors are orthogonal and reach one, however narrow the body is."""
    modes = np.einsum("ji,jk", basis, motions)
    inverse = np.linalg.inv(np.linalg.cholesky(comm.allreduce(modes.T @ modes))).T
    return motions @ inverse / comm.allreduce(np.abs(modes @ inverse).max(axis=0, initial=0.0), np.maximum)


def _is_supported_all_round(unknowns: Unknowns) -> bool:
    boundary = vertices_of(unknowns.mesh, boundary_facets(unknowns.mesh))
    is_free = boundary[unknowns.entities[unknowns.is_vertex_value]]
    # A mesh that is periodic both ways has no boundary.
    return anywhere(unknowns.mesh.comm, boundary) and not anywhere(unknowns.mesh.comm, is_free)


def _pieces_of_unknowns(unknowns: Unknowns) -> tuple[int, Ints]:
    """The number of pieces of the mesh, and a piece that each unknown lies in."""
    count, of_cells = connected_pieces(unknowns.mesh)
    pieces = np.zeros(len(unknowns), np.int64)
    for dimension in range(unknowns.mesh.topology.dim + 1 if count > 1 else 0):
        chosen = unknowns.entity_dimensions == dimension
        pieces[chosen] = _of_entities(unknowns.mesh, dimension, of_cells)[unknowns.entities[chosen]]
    return count, pieces


def _of_entities(mesh: Mesh, dimension: int, of_cells: Ints) -> Ints:
    entities = entities_of_cells(mesh, dimension)
    index_map = mesh.topology.index_map(dimension)
    labels = np.zeros(local_size(index_map), np.int64)
    labels[entities[: len(of_cells)]] = of_cells[:, None]
    reduce_over_ghosts(mesh.comm, index_map, labels, MPI.MAX)
    return labels


def _coupled_groups(operator: Operator, count: int, pieces: Ints) -> Ints:
    """A label for each piece, which pieces share if the matrix couples them."""
    groups = np.arange(count)
    if count > 1:
        matrix, labels = operator.rows.matrix, operator.rows.halo.extended(pieces.astype(np.int32))
        here, there = labels[matrix.row_of_entries()], labels[matrix.columns]
        links = np.unique(np.array([here[here != there], there[here != there]]), axis=1)
        for first, second in np.hstack(operator.comm.allgather(links)).T:
            groups[groups == groups[second]] = groups[first]
    return groups


def _boxes(comm: MPI.Comm, count: int, pieces: Ints, points: Floats) -> tuple[Floats, Floats]:
    """The centre of each piece's bounding box, and half its sides, of which one is positive."""
    corners = np.full((2 * points.shape[1], count), -np.inf)
    for corner, coordinate in zip(corners, [*points.T, *-points.T], strict=True):
        np.maximum.at(corner, pieces, coordinate)
    comm.Allreduce(MPI.IN_PLACE, corners, MPI.MAX)
    high, negated_low = np.nan_to_num(corners, neginf=0.0).reshape(2, -1, count)
    half_sizes = (high + negated_low).T / 2
    return (high - negated_low).T / 2, np.where(half_sizes.any(axis=1, keepdims=True), half_sizes, 1.0)
