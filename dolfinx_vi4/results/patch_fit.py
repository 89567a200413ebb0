"""Polynomial moment tensors, fitted by least squares to the fluxes and cell moments of vertex patches.

This is patch recovery, as Zienkiewicz and Zhu's is, but from the quantities that the method keeps in
equilibrium. The polynomials Pᵥ of a cell's vertices are blended by their hat functions λᵥ:

    M = Σ λᵥ Pᵥ,    Q = Σ λᵥ div Pᵥ.

A symmetric tensor is stored as (xx, yy, xy).
"""

from typing import NamedTuple

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints, Mask
from dolfinx_vi4.linalg.jit import inlined, kernel

# In a patch's own coordinates, a coefficient that the samples determine well has a pivot like those of the
# constant terms. Below this part of them, as across a thin strip, it would only amplify errors, and is zero.
_LEAST_PIVOT = 2e-3


class Samples(NamedTuple):
    """What is known of the moments M in each cell.

    Attributes:
        cell_points: The quadrature points (cell, point, 2).
        tests: Orthonormal polynomials times the quadrature weights (test, point).
        cell_values: ``tests`` applied to M (cell, test, 3).
        edge_points, normals: Gauss points on the edges, and the unit normals there (cell, point, 2).
        fluxes: n·M n at those points (cell, point).
        weights: The weight of each flux in the sum of squares; zero if it is unknown.
    """

    cell_points: Floats
    tests: Floats
    cell_values: Floats
    edge_points: Floats
    normals: Floats
    fluxes: Floats
    weights: Floats


class PatchRule(NamedTuple):
    """How to form the patches.

    Attributes:
        sectors: A label (cell, corner) for each vertex star, or part of one, that has its own polynomial.
        least_cells, layers: A sector grows into a patch by whole layers of cells, until it reaches either.
        narrow: On a patch of these cells alone, the polynomial varies along its length only.
    """

    sectors: Ints
    least_cells: int
    layers: int
    narrow: Mask


class _Members(NamedTuple):
    """The corners of sector s are ``corners[starts[s]:starts[s + 1]]``, as flat indices that ascend."""

    starts: Ints
    corners: Ints


def fit_and_blend(samples: Samples, patches: PatchRule, degree: int, nodes: Floats, hats: Floats) -> Floats:
    """M and Q (cell, node, 5) at the ``nodes`` (cell, node, 2) of the first cells; corners come first.

    Args:
        degree: That of the polynomials.
        hats: The hat functions at the nodes (node, corner).
    """
    starts = np.concatenate([[0], np.cumsum(np.bincount(patches.sectors.ravel()))])
    blended = np.zeros((*nodes.shape[:2], 5))
    _fit_and_blend(
        Samples(*(np.ascontiguousarray(part) for part in samples)),
        patches,
        _Members(starts, np.argsort(patches.sectors, axis=None, kind="stable")),
        np.array([(total - k, k) for total in range(degree + 1) for k in range(total + 1)]),
        np.ascontiguousarray(nodes),
        np.ascontiguousarray(hats.T),
        blended,
    )
    return blended


@kernel
def _fit_and_blend(
    samples: Samples,
    patches: PatchRule,
    members: _Members,
    powers: Ints,
    nodes: Floats,
    hats: Floats,
    blended: Floats,
) -> None:
    corners_per_cell, size = patches.sectors.shape[1], 3 * len(powers)
    cells, visitor = np.empty(len(patches.sectors), np.int64), np.empty(len(patches.sectors), np.int64)
    visitor[:] = -1
    # The last row holds the right-hand side, and then the coefficients: 3 for each monomial.
    system = np.empty((size + 1, size + 1))
    for sector in range(len(members.starts) - 1):
        first, last = members.starts[sector], members.starts[sector + 1]
        cell, corner = divmod(members.corners[first], corners_per_cell)
        if cell >= len(nodes):
            continue
        patch = cells[: _collect(patches, members, sector, cells, visitor)]
        frame = _principal_frame(samples.edge_points, patches.narrow, patch, nodes[cell, corner])
        _set_flux_equations(samples, patch, frame, powers, system)
        _add_cell_equations(samples, patch, frame, powers, system)
        # A few cells that cuts have isolated would extrapolate their errors, so they get a lower degree.
        degree = powers[-1, 1] - (len(patch) < 3) - (len(patch) < min(max(patches.least_cells // 2, 3), 6))
        _solve(system, 3 * (degree + 1) * (degree + 2) // 2, _LEAST_PIVOT * (system[0, 0] + system[1, 1]))
        for entry in range(first, last):
            cell, corner = divmod(members.corners[entry], corners_per_cell)
            if cell < len(nodes):
                cells[0] = cell
                monomials = _monomials(nodes, cells[:1], frame, powers)
                _add_values(system[size], monomials, frame, powers, hats[corner], blended[cell])


#: The centre (x, y), the cosine and sine of the first axis, and the reciprocal of the spread along each axis.
type _Frame = tuple[float, float, float, float, float, float]


@inlined
def _collect(patches: PatchRule, members: _Members, sector: int, cells: Ints, visitor: Ints) -> int:
    """List the cells of a sector's patch, and return their number."""
    done, count = 0, _add_sector(patches, members, sector, sector, cells, 0, visitor)
    for _ in range(patches.layers - 1):
        if count >= patches.least_cells:
            break
        begin, done = done, count
        for place in range(begin, done):
            for neighbour in patches.sectors[cells[place]]:
                count = _add_sector(patches, members, neighbour, sector, cells, count, visitor)
    return count


@inlined
def _add_sector(
    patches: PatchRule, members: _Members, sector: int, patch: int, cells: Ints, count: int, visitor: Ints
) -> int:
    for entry in range(members.starts[sector], members.starts[sector + 1]):
        cell = members.corners[entry] // patches.sectors.shape[1]
        if visitor[cell] != patch:
            visitor[cell], cells[count] = patch, cell
            count += 1
    return count


@inlined
def _principal_frame(points: Floats, narrow: Mask, patch: Ints, vertex: Floats) -> _Frame:
    """Coordinates in which the patch's points have mean 0 and covariance 1, however thin or small it is."""
    count = len(patch) * points.shape[1]
    x0, y0 = vertex[0], vertex[1]
    mx = my = xx = yy = xy = 0.0
    is_narrow = True
    for cell in patch:
        is_narrow &= narrow[cell]
        for point in range(points.shape[1]):
            x, y = points[cell, point, 0] - x0, points[cell, point, 1] - y0
            mx, my, xx, yy, xy = mx + x, my + y, xx + x * x, yy + y * y, xy + x * y
    mx, my = mx / count, my / count
    xx, yy, xy = xx / count - mx * mx, yy / count - my * my, xy / count - mx * my
    # On a square patch rounding would choose the axes, so the direction from its vertex to its centre does.
    angle = np.arctan2(2 * (xy + 1e-4 * mx * my), xx - yy + 1e-4 * (mx * mx - my * my)) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    along, across, _ = _rotated(xx, yy, xy, cos, sin)
    per_width = 0.0 if is_narrow else 1 / np.sqrt(max(across, 1e-15 * along))
    return x0 + mx, y0 + my, cos, sin, 1 / np.sqrt(along), per_width


@inlined
def _rotated(xx: float, yy: float, xy: float, cos: float, sin: float) -> tuple[float, float, float]:
    """A tensor's components along the axes (cos, sin) and (−sin, cos)."""
    mean, half = (xx + yy) / 2, (xx - yy) / 2
    cos2, sin2 = cos * cos - sin * sin, 2 * cos * sin
    return mean + half * cos2 + xy * sin2, mean - half * cos2 - xy * sin2, xy * cos2 - half * sin2


@inlined
def _monomials(points: Floats, patch: Ints, frame: _Frame, powers: Ints) -> Floats:
    """Rows of 1, s, t, s², st, t², … at the patch's points, in the frame's coordinates (s, t)."""
    count, (x0, y0, cos, sin, per_s, per_t) = points.shape[1], frame
    rows = np.empty((len(powers), len(patch) * count))
    for place, cell in enumerate(patch):
        for point in range(count):
            x, y, column = points[cell, point, 0] - x0, points[cell, point, 1] - y0, place * count + point
            rows[0, column] = 1
            rows[1, column], rows[2, column] = (cos * x + sin * y) * per_s, (cos * y - sin * x) * per_t
    for k in range(3, len(powers)):
        total = powers[k, 0] + powers[k, 1]
        factor, lower = (1, k - total) if powers[k, 0] else (2, k - total - 1)
        for column in range(rows.shape[1]):
            rows[k, column] = rows[factor, column] * rows[lower, column]
    return rows


@inlined
def _dot(rows: Floats, i: int, j: int) -> float:
    total = 0.0
    for column in range(rows.shape[1]):
        total += rows[i, column] * rows[j, column]
    return total


@inlined
def _set_flux_equations(samples: Samples, patch: Ints, frame: _Frame, powers: Ints, system: Floats) -> None:
    """The lower triangle of the normal equations of Σ weight·(n·P n − flux)²."""
    monomials, count = _monomials(samples.edge_points, patch, frame, powers), samples.fluxes.shape[1]
    rows = np.empty((len(system), monomials.shape[1]))
    for place, cell in enumerate(patch):
        for point in range(count):
            column, root = place * count + point, np.sqrt(samples.weights[cell, point])
            nx, ny = samples.normals[cell, point, 0], samples.normals[cell, point, 1]
            ss, tt, st = _rotated(nx * nx, ny * ny, nx * ny, frame[2], frame[3])
            rows[0, column], rows[1, column], rows[2, column] = root * ss, root * tt, 2 * root * st
            rows[len(rows) - 1, column] = root * samples.fluxes[cell, point]
    for i in range(3, len(rows) - 1):
        for column in range(rows.shape[1]):
            rows[i, column] = rows[i % 3, column] * monomials[i // 3, column]
    for i in range(len(rows)):
        for j in range(i + 1):
            system[i, j] = _dot(rows, i, j)


@inlined
def _add_cell_equations(samples: Samples, patch: Ints, frame: _Frame, powers: Ints, system: Floats) -> None:
    """Add the normal equations of Σ |test(P) − value|², in the Frobenius norm."""
    monomials, (tests, count) = _monomials(samples.cell_points, patch, frame, powers), samples.tests.shape
    size = len(powers)
    rows = np.empty((size + 3, len(patch) * tests))
    for place, cell in enumerate(patch):
        for test in range(tests):
            column, values = place * tests + test, samples.cell_values
            for k in range(size):
                total = 0.0
                for point in range(count):
                    total += samples.tests[test, point] * monomials[k, place * count + point]
                rows[k, column] = total
            rows[size, column], rows[size + 1, column], rows[size + 2, column] = _rotated(
                values[cell, test, 0], values[cell, test, 1], values[cell, test, 2], frame[2], frame[3]
            )
    for i in range(size):
        for j in range(i + 1):
            product = _dot(rows, i, j)
            for component, repeats in enumerate((1, 1, 2)):
                system[3 * i + component, 3 * j + component] += repeats * product
        for component, repeats in enumerate((1, 1, 2)):
            system[3 * size, 3 * i + component] += repeats * _dot(rows, i, size + component)


@inlined
def _solve(system: Floats, count: int, least_pivot: float) -> None:
    """Cholesky's method in place, for the first ``count`` unknowns.

    The others are zero, and so is any with too small a pivot, unless it is a constant term.
    """
    size = len(system) - 1
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            entry = system[i, j]
            for k in range(j):
                entry -= system[i, k] * system[j, k]
            if j < i:
                system[i, j] = entry / system[j, j]
            else:
                system[i, i] = np.sqrt(entry) if i < 3 or (i < count and entry > least_pivot) else np.inf
    for i in range(size - 1, -1, -1):
        system[size, i] /= system[i, i]
        for j in range(i):
            system[size, j] -= system[i, j] * system[size, i]


@inlined
def _add_values(
    coefficients: Floats, monomials: Floats, frame: _Frame, powers: Ints, hat: Floats, sums: Floats
) -> None:
    """Add ``hat`` times P and div P at a cell's nodes to ``sums``."""
    _, _, cos, sin, per_s, per_t = frame
    for node in range(len(hat)):
        ss = tt = st = div_s = div_t = 0.0
        for k in range(len(powers)):
            a, b, c = coefficients[3 * k], coefficients[3 * k + 1], coefficients[3 * k + 2]
            value, total = monomials[k, node], powers[k, 0] + powers[k, 1]
            by_s = powers[k, 0] * per_s * monomials[k - total, node]
            by_t = powers[k, 1] * per_t * monomials[max(k - total - 1, 0), node]
            ss, tt, st = ss + a * value, tt + b * value, st + c * value
            div_s, div_t = div_s + a * by_s + c * by_t, div_t + c * by_s + b * by_t
        xx, yy, xy = _rotated(ss, tt, st, cos, -sin)
        for k, value in enumerate((xx, yy, xy, cos * div_s - sin * div_t, sin * div_s + cos * div_t)):
            sums[node, k] += hat[node] * value
