"""A plate's natural vibrations and its buckling. Every function is collective."""

from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Integral
from typing import Self

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Mask
from dolfinx_vi4.assembly.assembler import Assembler
from dolfinx_vi4.assembly.bilinear_form import matrix_of
from dolfinx_vi4.assembly.discretisation import Discretisation
from dolfinx_vi4.data.sources import Datum
from dolfinx_vi4.discrete.discrete_problem import DiscreteProblem, Solution
from dolfinx_vi4.elements.subspace import Subspace
from dolfinx_vi4.model.inertia import Inertia
from dolfinx_vi4.model.materials import Tension
from dolfinx_vi4.model.term import Term
from dolfinx_vi4.parallel.collective import anywhere, dot, require, warn
from dolfinx_vi4.parallel.products import multiply
from dolfinx_vi4.solvers.driver import check_symmetric
from dolfinx_vi4.solvers.eigen.pencil import Pencil, slepc
from dolfinx_vi4.solvers.eigen.spectrum import least_eigenpairs, pins_against, rigid_motions
from dolfinx_vi4.system.nonlinear import Hessian
from dolfinx_vi4.system.operator import Operator
from dolfinx_vi4.system.system import System

# Forces on a rigid motion are rounding if they are below this fraction of the largest entry of the matrix.
_NO_FORCE = 1e-9
# The energy of a motion that counts as rigid must be below this fraction of the first elastic mode's.
_NO_ENERGY = 1e-2
# A mesh is plainly too coarse for a shape that changes within one cell by this much of its peak, times
# (degree − 1)^1.5. With quadratics, a clamped square's frequency is then 4% off, and its factor 8%.
_STEEP = 0.4
# So it is if there are fewer unknowns than this for each shape.
_UNKNOWNS_PER_SHAPE = 8


@dataclass(frozen=True, eq=False)
class Modes:
    """Natural vibrations, from the slowest.

    Attributes:
        frequencies: In cycles per unit of time. Those of rigid motions are exactly zero.
        shapes: A Function for each, whose value of largest magnitude at a node is +1.
    """

    frequencies: Floats
    shapes: list[fem.Function]


@dataclass(frozen=True, eq=False)
class Buckling:
    """The ways in which a flat plate buckles, from the first.

    Attributes:
        factors: The multiples of ``tension`` at which it does.
        shapes: A Function for each, whose value of largest magnitude at a node is +1.
    """

    factors: Floats
    shapes: list[fem.Function]


@dataclass(frozen=True, eq=False)
class RestState:
    """What vibrations need of a system. Its load and its bounds can then be freed.

    Attributes:
        hessian: At the solution, or at the flat plate.
        held: The unknowns that do not move.
        is_obstructed: Whether any unknown has an obstacle or a one-sided support.
        touches_if_flat: Whether the flat plate touches one.
    """

    hessian: Hessian
    held: Mask
    is_nonlinear: bool
    is_obstructed: bool
    touches_if_flat: bool

    @classmethod
    def of(cls, system: System, solution: Solution | None) -> Self:
        comm, lower, upper = system.comm, system.lower, system.upper
        return cls(
            system.hessian_at(np.zeros(len(lower)) if solution is None else solution.x),
            lower == upper if solution is None else solution.active != 0,
            bool(system.nonlinear),
            anywhere(comm, system.is_obstructed),
            anywhere(comm, (lower < upper) & ((lower >= 0) | (upper <= 0))),
        )


class TurnsFreelyError(ValueError):
    """The buckling factor is zero."""


def check_count(comm: MPI.Comm, count: object) -> None:
    is_integer = isinstance(count, Integral) and not isinstance(count, bool)
    require(comm, is_integer, f"count must be an integer, not {count!r}.", TypeError)
    require(comm, len(set(comm.allgather(count))) == 1, "count must be the same on every rank.")
    require(comm, isinstance(count, Integral) and int(count) > 0, f"count must be at least 1, not {count}.")


def inertia_of(mesh: Mesh, mass: Datum, degree: int) -> Inertia:
    inertia = Inertia(mesh, mass, degree)
    inertia.refresh()
    return inertia


def modes(problem: DiscreteProblem, state: RestState, inertia: Inertia, count: int) -> Modes:
    """Solve H x = ω² M x."""
    slepc()
    hessian, held = state.hessian, state.held
    comm, operator = hessian.operator.comm, hessian.operator
    size = _size_for(comm, held, count)
    is_doubtful = problem.discretisation.why_indefinite() is not None
    if is_doubtful:
        check_symmetric(operator)
    with ExitStack() as objects:
        mass = _upper_triangle(inertia, problem.subspace)
        objects.callback(mass.destroy)
        rigid = rigid_motions(operator, hessian, held)
        fixed = held | pins_against(operator, rigid)
        rigid = np.linalg.solve(np.linalg.cholesky(_gram(comm, rigid, mass)), rigid)
        # One is sought even if only rigid motions are asked for, since that shows the plate to be stable.
        wanted = max(count - len(rigid), 1)
        pencil = Pencil(hessian, mass, fixed, rigid)
        pairs = least_eigenpairs(pencil, wanted, is_doubtful or state.is_nonlinear)
    squares = ([0.0] * len(rigid) + [pair.value for pair in pairs])[:count]
    if len(squares) < count:
        raise ValueError(f"Only {len(squares)} frequencies can be told in double precision. Ask for fewer.")
    shapes = _shapes(problem.subspace, [*rigid, *(pair.vector for pair in pairs)][:count], "mode")
    _warn_if_not_rigid(hessian, rigid, pairs[0].value)
    _warn_if_in_contact(shapes, problem.subspace.function(held.astype(float)))
    _warn_if_coarse(shapes[len(rigid) :], size, "frequency")
    return Modes(np.sqrt(squares) / (2 * np.pi), shapes)


def buckling(
    problem: DiscreteProblem, tension: Tension | None, count: int, is_quiet: bool = False
) -> Buckling:
    """Solve K x = −λ G x, where G is the matrix of ``tension`` and K that of the other terms."""
    if tension is None or tension.why_indefinite() is None:
        raise ValueError(
            "tension compresses the plate nowhere, so no multiple of it buckles the plate. Compression is "
            "negative: tension=[[-1, 0], [0, 0]] is a unit force per length along x."
        )
    slepc()
    subspace, comm = problem.subspace, problem.mesh.comm
    size = _size_for(comm, np.zeros(len(subspace.unknowns), bool), count)
    others = [term for term in problem.discretisation.terms if term is not tension]
    unstressed = Discretisation(subspace, others, problem.discretisation.near_supports)
    with ExitStack() as objects:
        assembler = Assembler(unstressed, problem.options.prefix)
        objects.callback(assembler.release)
        operator, is_doubtful = assembler.operator(), unstressed.why_indefinite() is not None
        if is_doubtful:
            check_symmetric(operator)
        compression = _upper_triangle(tension, subspace)
        objects.callback(compression.destroy)
        compression.scale(-1.0)
        pairs = least_eigenpairs(_buckling_pencil(operator, compression), count, is_doubtful)
    if len(pairs) < count:
        raise ValueError(
            f"On this mesh the plate has {len(pairs)} ways to buckle, and count is {count}. Refine the mesh "
            "where tension compresses it: a slight or narrow compression makes short waves."
        )
    shapes = _shapes(subspace, [pair.vector for pair in pairs], "buckling_mode")
    if not is_quiet:
        _warn_if_coarse(shapes, size, "factor")
    return Buckling(np.array([pair.value for pair in pairs]), shapes)


def factor_in_words(problem: DiscreteProblem, tension: Tension | None) -> str:
    """A sentence for the refusal of a plate that is not stable, if its ``tension`` is the cause."""
    try:
        factor = buckling(problem, tension, 1, is_quiet=True).factors[0]
    except TurnsFreelyError:
        return " Its buckling factor is 0, since it can turn as a rigid body."
    except (ValueError, ImportError, RuntimeError, MemoryError):
        return ""  # the refusal itself matters more
    return f" Its buckling factor is {factor:.5g}: the flat plate buckles at that multiple of tension."


def warn_of_state(problem: DiscreteProblem, state: RestState, solution: Solution | None) -> None:
    """Warn if the modes depend on a solution, and there is none that fits."""
    if solution is None:
        if state.touches_if_flat:
            warn(
                "The plate touches an obstacle or a one-sided support, but has not been solved, so these "
                "modes hold no contact. Call solve() first, with the load that presses it down."
            )
    elif solution.failure:
        warn("These modes are about the last solution, which did not converge. Solve again first.")
    elif (state.is_nonlinear or state.is_obstructed) and problem.data_have_changed():
        warn(
            "The data have changed since the last solve, and these modes are still about that solution, with "
            "its contact and its membrane forces. Call solve() first."
        )


def warn_of_contact(problem: DiscreteProblem, has_springs: bool) -> None:
    """Warn if something that buckling leaves out acts on the flat plate."""
    lower, upper = problem.bounds.on_unknowns(problem.subspace.lift())
    if has_springs or anywhere(problem.mesh.comm, (lower >= 0) | (upper <= 0)):
        warn(
            "buckling() leaves out obstacles, one-sided supports and a tensionless foundation, from which "
            "the plate can lift. With them it may bear more than these factors say."
        )


def _buckling_pencil(operator: Operator, compression: PETSc.Mat) -> Pencil:
    """A rigid motion must be one that the in-plane forces resist, or else one that they do not feel."""
    comm, hessian = operator.comm, Hessian.of(operator)
    rigid = rigid_motions(operator, hessian, np.zeros(len(operator.diagonal), bool))
    pins = pins_against(operator, rigid)
    works, combinations = np.linalg.eigh(_gram(comm, rigid, compression))
    rigid, rounding = combinations.T @ rigid, _NO_FORCE * compression.norm(PETSc.NormType.INFINITY)
    is_resisted = works < -rounding
    for motion in rigid[~is_resisted]:
        if anywhere(comm, np.abs(multiply(compression, motion)) > rounding):
            raise TurnsFreelyError(
                "The supports let the plate turn as a rigid body, and any multiple of tension turns it: the "
                "buckling factor is zero. Support it against that, or give it a bonded foundation. "
                "Obstacles, one-sided supports and a tensionless foundation do not count."
            )
    return Pencil(hessian, compression, pins, rigid[is_resisted])


def _upper_triangle(term: Term, subspace: Subspace) -> PETSc.Mat:
    """A new matrix for the term, in PETSc's symmetric format, which takes half the memory."""
    whole = matrix_of(term, subspace)
    try:
        whole.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return whole.convert("sbaij", PETSc.Mat())
    finally:
        whole.destroy()


def _size_for(comm: MPI.Comm, held: Mask, count: int) -> int:
    """The number of unknowns that can move, if it is enough."""
    size = int(comm.allreduce(np.count_nonzero(~held)))
    if count > size:
        raise ValueError(f"count is {count}, but only {size} unknowns are free to move. Refine the mesh.")
    return size


def _gram(comm: MPI.Comm, rows: Floats, matrix: PETSc.Mat) -> Floats:
    products = np.array([multiply(matrix, row) for row in rows]).reshape(rows.shape)
    return np.asarray(comm.allreduce(np.einsum("ji,ki", rows, products)))


def _shapes(subspace: Subspace, vectors: list[Floats], name: str) -> list[fem.Function]:
    shapes = [subspace.function(vector) for vector in vectors]
    comm = subspace.carrier.mesh.comm
    for number, shape in enumerate(shapes, 1):
        values, shape.name = shape.x.array, f"{name}_{number}"
        values /= max(np.ravel(comm.allgather((values.max(initial=0.0), values.min(initial=0.0)))), key=abs)
    return shapes


def _warn_if_not_rigid(hessian: Hessian, rigid: Floats, least_square: float) -> None:
    """The ``rigid`` motions have unit mass. Rounding may hide a support's hold on some, but not on all."""
    energies = [dot(hessian.operator.comm, motion, hessian.apply(motion)) for motion in rigid]
    if max(energies, default=0.0) > _NO_ENERGY * least_square:
        warn(
            "The plate is held so weakly that rounding hides it in some motions. Their frequencies are given "
            "as zero, and others near zero are wrong. Stiffen the springs, bed or tension, or leave them out."
        )


def _warn_if_in_contact(shapes: list[fem.Function], held: fem.Function) -> None:
    """Warn of a shape that bulges between the held vertices of a cell, as no real plate does."""
    mesh, dofs = held.function_space.mesh, held.function_space.dofmap.list
    corners = dofs[:, : mesh.ufl_cell().num_vertices]
    in_contact = dofs[np.isclose(held.x.array[corners], 1).all(axis=1)]
    for shape in shapes:
        if anywhere(mesh.comm, np.abs(shape.x.array[in_contact]) > 0.5):
            warn(
                f"In {shape.name.replace('_', ' ')} the plate moves where it is in contact, between the "
                "nodes that are held. So that frequency, and any later one, is the mesh's and not the "
                "plate's. Refine the mesh or ask for fewer. A plate in contact everywhere has no modes."
            )
            return


def _warn_if_coarse(shapes: list[fem.Function], size: int, quantity: str) -> None:
    for number, shape in enumerate(shapes, 1):
        space = shape.function_space
        changes = np.ptp(shape.x.array[space.dofmap.list], axis=1)
        is_steep = anywhere(space.mesh.comm, changes > _STEEP * (space.ufl_element().degree - 1) ** 1.5)
        if is_steep or size < _UNKNOWNS_PER_SHAPE * number:
            warn(
                f"The mesh is too coarse for {shape.name.replace('_', ' ')}, whose waves span only a few "
                f"cells. Its {quantity}, and any later one, may be off by several per cent or more. Refine "
                "the mesh, or raise the degree, as with element=C0IP(4)."
            )
            return
