"""The integral of a datum against the basis functions, with finer rules where the datum is rough."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import Field
from dolfinx_vi4.data.sources import ASSUMED_DEGREE
from dolfinx_vi4.mesh.cells import (
    basis_values,
    batches,
    cell_nodes,
    cell_rule,
    determinants,
    entities_of_cells,
    in_sub_cells,
    is_affine,
    jacobians,
    owned_cells,
)
from dolfinx_vi4.mesh.location import point_text
from dolfinx_vi4.mesh.topology import entity_mask
from dolfinx_vi4.parallel.halo import local_size

# A cell is rough if a polynomial misses this fraction of the variation of its samples.
_ROUGH = 1e-2
# Errors, relative to ∫|density|: above the first, finer rules are used; above the second, it warns.
_TOLERANCE, _UNRESOLVED = 1e-4, 5e-3
# Each finer rule divides the cell this many times more, each way. The error falls at least as fast.
_REFINEMENT = 4
# On this few cells a second look is cheap, and finds a load that lies between all points of the first.
_SCANNED_CELLS = 1024
# Fewer cells than this do not stand for the others.
_LEAST_SURVEYED = 100
_SAMPLES_AT_ONCE = 2**16
# A solid with too many cells to afford the usual rule has a datum's degree taken to be this.
_DEGREE_ON_FINE_SOLIDS = 4
# On an interval the usual rule has so few points that a cubic fits them, whatever the density.
_FURTHER_ON_INTERVALS = 8

#: From a density's samples (cell, point) at reference points in some cells, those of another integrand.
type Companion = Callable[[Floats, Floats, Ints], Floats]


class AreaIntegral:
    """∫ density·v over some owned cells. It needs no compiler, and stores no samples. Collective.

    Args:
        companion: Another integrand that follows from the same samples, so that they are taken only once.

    Attributes:
        why_unresolved: A warning, if the latest call could not integrate the density well.
        of_companion: This rank's share of the companion's integral, in the latest call.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        density: Field,
        cells: Ints | None = None,
        companion: Companion | None = None,
    ) -> None:
        self._space, self._density, self._companion = space, density, companion
        self._mesh = mesh = space.mesh
        self._cells = owned_cells(mesh) if cells is None else cells
        d, degree = mesh.topology.dim, space.element.basix_element.degree
        degree += 0 if is_affine(mesh) else d * mesh.geometry.cmaps[0].degree - 1
        assumed = ASSUMED_DEGREE if density.degree is None else density.degree
        self._may_be_rough = density.degree is None and density.rule is None
        if self._may_be_rough and d == 1:
            degree += _FURTHER_ON_INTERVALS
        if self._may_be_rough and d == 3:
            count = mesh.topology.index_map(d).size_global
            if not density.affords(count, len(cell_rule(mesh, degree + assumed)[1])):
                assumed = _DEGREE_ON_FINE_SOLIDS
        self._rule = density.rule or cell_rule(mesh, degree + assumed)
        if self._may_be_rough:
            points, weights = self._rule
            basis = basix.tabulate_polynomials(
                basix.PolynomialType.legendre, mesh.basix_cell(), assumed // 2, points
            )
            # Samples times the columns of this are their parts in an orthonormal basis, the smooth first.
            scale = np.sqrt(weights / weights.sum())[:, None]
            self._spectrum = scale * np.linalg.qr(scale * basis.T, "complete")[0]
            self._smooth = len(basis)
        self.why_unresolved: str | None = None
        self.of_companion = 0.0

    def __call__(self) -> Floats:
        """This rank's share of the integral, for each basis function v."""
        terms, errors, others = self._integrate(self._cells, 1)
        if self._may_be_rough:
            self._improve(terms, errors, others)
        self.of_companion = float(others.sum())
        dofmap = self._space.dofmap
        dofs = dofmap.list.take(self._cells, axis=0)
        return np.bincount(dofs.ravel(), terms.ravel(), local_size(dofmap.index_map)).astype(
            float, copy=False
        )

    def _improve(self, terms: Floats, errors: Floats, others: Floats) -> None:
        """Integrate the cells with an error again, by ever finer rules, while the samples are affordable."""
        mesh, comm, cells = self._mesh, self._mesh.comm, self._cells
        total, error, divisions = (
            comm.allreduce(np.abs(terms).sum()),
            comm.allreduce(errors.sum()),
            _REFINEMENT,
        )
        is_scanned = self._density.is_callable and (comm.allreduce(len(cells)) <= _SCANNED_CELLS or not total)
        if is_scanned:
            chosen = np.arange(len(cells))
        elif error > _TOLERANCE * total:
            # What cuts a cell may clip its neighbour's corner, and miss all points there.
            vertices = entities_of_cells(mesh, 0)[cells]
            chosen = np.flatnonzero(entity_mask(mesh, 0, vertices[errors > 0].ravel())[vertices].any(axis=1))
        else:
            chosen = cells[:0]
        # In a solid, the errors of a cell's many pieces fall faster, but for the part that has one sign.
        gain, biases = _REFINEMENT ** max(mesh.topology.dim - 1, 1), np.zeros(len(cells))
        while (count := comm.allreduce(len(chosen))) and self._density.affords(
            count, divisions**mesh.topology.dim * len(self._rule[1])
        ):
            finer, _, others[chosen] = self._integrate(cells[chosen], divisions)
            changes = np.abs(finer - terms[chosen]).sum(axis=1)
            biases[chosen] = (finer - terms[chosen]).sum(axis=1) / _REFINEMENT
            terms[chosen], errors[chosen] = finer, changes / gain
            total = comm.allreduce(np.abs(terms).sum())
            error = max(comm.allreduce(errors.sum()), abs(comm.allreduce(biases.sum())))
            chosen = chosen[(changes * count > _TOLERANCE * total) & (error > _TOLERANCE * total)]
            divisions *= _REFINEMENT
        if divisions == _REFINEMENT and error > _UNRESOLVED * total:
            error = min(error, self._surveyed_error(terms, np.flatnonzero(errors)))
        self.why_unresolved = self._complaint(errors, error / total) if error > _UNRESOLVED * total else None

    def _surveyed_error(self, terms: Floats, rough: Ints) -> float:
        """The integral's error, from a finer rule on as many ``rough`` cells as are affordable, at random.

        A jump across a solid cuts too many cells to refine them all, and most of their errors cancel.
        """
        comm, points = self._mesh.comm, _REFINEMENT**self._mesh.topology.dim * len(self._rule[1])
        count = taken = comm.allreduce(len(rough))
        while not self._density.affords(taken, points):
            if (taken := taken // 2) < _LEAST_SURVEYED:
                return np.inf
        chosen = rough[np.random.default_rng(comm.rank).random(len(rough)) < taken / count]
        changes = self._integrate(self._cells[chosen], _REFINEMENT)[0] - terms[chosen]
        return abs(comm.allreduce(changes.sum())) * count / taken

    def _integrate(self, cells: Ints, divisions: int) -> tuple[Floats, Floats, Floats]:
        """The terms (cell, basis function); each cell's error, for the plain rule; and its companion."""
        mesh, (points, weights) = self._mesh, self._rule
        if divisions > 1:
            pieces = in_sub_cells(mesh, points, divisions)
            points = pieces.reshape(-1, mesh.topology.dim)
            weights = np.tile(weights / len(pieces), len(pieces))
        weighted_basis = weights[:, None] * basis_values(self._space.element.basix_element, points)
        terms, (errors, others) = np.empty((len(cells), weighted_basis.shape[1])), np.zeros((2, len(cells)))
        for rows in batches(mesh.comm, np.arange(len(cells)), max(_SAMPLES_AT_ONCE // len(points), 1)):
            area = np.abs(
                determinants(jacobians(mesh, points[:1] if is_affine(mesh) else points, cells[rows]))
            )
            samples = self._density.sample(points, cells[rows])
            terms[rows] = (samples * area) @ weighted_basis
            if self._companion is not None:
                others[rows] = (self._companion(samples, points, cells[rows]) * area) @ weights
            if self._may_be_rough and divisions == 1:
                squares = ((samples - samples[:, :1]) @ self._spectrum) ** 2
                missed, variation = np.sqrt(
                    squares @ (np.arange(len(points))[:, None] >= [self._smooth, 1])
                ).T
                errors[rows] = np.where(missed > _ROUGH * variation, missed * area[:, 0] * weights.sum(), 0)
        return terms, errors, others

    def _complaint(self, errors: Floats, relative: float) -> str:
        worst = np.argsort(errors)[-1:]
        centres = cell_nodes(self._mesh, self._cells[worst]).mean(axis=2).T
        candidates = np.vstack(self._mesh.comm.allgather(np.column_stack([errors[worst], centres])))
        where = point_text(candidates[candidates[:, 0].argmax(), 1:])
        return (
            f"The mesh does not resolve {self._density.name} near {where}, so its integral may be off by "
            f"{relative:.1%}. Refine the mesh there, or use adapt()."
        )
