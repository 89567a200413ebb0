"""The greatest and least values of a Function, between its nodes too."""

from itertools import product
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.data.fields import cell_by_cell
from dolfinx_vi4.mesh.cells import into_reference_cell, lattice, owned_cells, scattered_positions
from dolfinx_vi4.mesh.checks import check_cell_type
from dolfinx_vi4.parallel.collective import anywhere, warn
from dolfinx_vi4.parallel.lifetime import hold_communicator
from dolfinx_vi4.results.unbounded import SingularFunction

# Samples along a cell, for each degree of its polynomial.
_SAMPLES = 4
# By Markov's inequality, samples this close miss a peak by well under this share of their range in its cell.
_MARGIN = 0.5
_SAMPLES_AT_ONCE, _MOST_STEPS, _LEAST_STEP = 2**18, 200, 1e-8


class Extremum(NamedTuple):
    """A Function's greatest or least ``value``, and a ``point`` at which it is taken."""

    value: float
    point: Floats


def maximum(function: fem.Function) -> Extremum:
    """The greatest ``value`` of a scalar Function, between its nodes too, and its ``point``. Collective.

    Every rank gets the same answer. Where the Function jumps, the greater side counts. It warns if the
    Function is a plate's result whose exact maximum is infinite.
    """
    return _extremum("maximum", function, 1)


def minimum(function: fem.Function) -> Extremum:
    """The least ``value`` of a scalar Function, between its nodes too, and its ``point``. Collective.

    Every rank gets the same answer. Where the Function jumps, the lesser side counts. It warns as
    ``maximum`` does.
    """
    return _extremum("minimum", function, -1)


def _extremum(name: str, function: fem.Function, sign: int) -> Extremum:
    if not isinstance(function, fem.Function):
        raise TypeError(
            f"{name} takes a dolfinx.fem.Function, not {type(function).__name__}. Interpolate an expression "
            "into one first."
        )
    if function.ufl_shape:
        raise ValueError(
            f"{name} takes a scalar Function, but this one has shape {function.ufl_shape}. Pass a component, "
            "such as function.sub(0)."
        )
    mesh = function.function_space.mesh
    check_cell_type(mesh)
    hold_communicator(mesh)
    if anywhere(mesh.comm, ~np.isfinite(function.x.array)):
        raise ValueError(f"{name} needs finite values, but the Function '{function.name}' has inf or nan.")
    degree = function.ufl_element().embedded_superdegree
    nodal = cell_by_cell(function, mesh, degree)
    space = nodal.function_space
    element = space.element.basix_element
    coefficients = sign * nodal.x.array[space.dofmap.list[owned_cells(mesh)]]
    divisions = _SAMPLES * degree if degree > 1 else 1
    samples = lattice(mesh, divisions)
    basis = element.tabulate(0, samples)[0, ..., 0]

    best, place, size = -np.inf, np.zeros(mesh.geometry.dim), 0.0
    at_once = _SAMPLES_AT_ONCE // len(samples) + 1
    for first in range(0, len(coefficients), at_once):
        values = coefficients[first : first + at_once] @ basis.T
        highest = values.max(axis=1)
        at_most = highest + _MARGIN * np.ptp(values, axis=1)
        rows = np.flatnonzero((at_most >= highest.max()) & (at_most > best))
        if len(rows):
            cells, starts = first + rows, samples[values[rows].argmax(axis=1)]
            peaks, points = _climb(space, coefficients[cells], starts, 1 / divisions)
            if peaks.max() > best:
                top: Ints = peaks.argmax(keepdims=True)
                best, place = peaks.max(), scattered_positions(mesh, points[top], cells[top])[:, 0]
                size = mesh.h(mesh.topology.dim, cells[top].astype(np.int32))[0]
    best, place, size = max(mesh.comm.allgather((best, place, size)), key=lambda found: found[0])
    is_known = isinstance(function, SingularFunction) and best
    if is_known and (reason := function.infinities.why_no_extremum(sign, place, size)) is not None:
        warn(reason)
    return Extremum(sign * float(best), place)


def _climb(
    space: fem.FunctionSpace, coefficients: Floats, points: Floats, step: float
) -> tuple[Floats, Floats]:
    """A compass search in each cell, from these reference points: the peaks, and where they are.

    Its directions include those of the cell's edges, so it finds a peak on the boundary too.
    """
    element, d = space.element.basix_element, points.shape[1]
    directions = np.array(list(product((0, 1, -1), repeat=d)))
    peaks, steps = np.empty(len(points)), np.full(len(points), step)
    for _ in range(_MOST_STEPS):
        if not len(rows := np.flatnonzero(steps > _LEAST_STEP)):
            break
        trials = into_reference_cell(space.mesh, points[rows, None] + steps[rows, None, None] * directions)
        basis = element.tabulate(0, trials.reshape(-1, d))[0].reshape(len(rows), len(directions), -1)
        values = np.einsum("cpn,cn->cp", basis, coefficients[rows])
        choice = values.argmax(axis=1)
        points[rows], peaks[rows] = trials[np.arange(len(rows)), choice], values.max(axis=1)
        steps[rows[choice == 0]] /= 2
    return peaks, points
