"""The coarse mesh T_H: a Cartesian grid over the fine mesh, and its partition of unity."""

from numbers import Integral

import numpy as np

from dolfinx_vi4.arrays import Floats, Ints
from dolfinx_vi4.parallel.collective import bounding_box
from dolfinx_vi4.solvers.schwarz.cell_sets import Cells

# A point this near a grid line, in cells, lies on it: rounding must not put a support inside a patch.
_ON_LINE = 1e-6


def checked_shape(name: str, shape: object) -> tuple[int, int]:
    counts = list(shape) if isinstance(shape, tuple | list | np.ndarray) else []
    if len(counts) != 2 or not all(isinstance(n, Integral) and not isinstance(n, bool) for n in counts):
        raise TypeError(f"{name} must be a pair of integers (nx, ny), not {shape!r}.")
    if min(counts) < 1:
        raise ValueError(f"{name} must be at least 1 each way, not {shape!r}.")
    return int(counts[0]), int(counts[1])


def square_boxes(cells: Cells, count: float) -> tuple[int, int]:
    """The shape of a grid of nearly square boxes, about ``count`` of which cover the mesh. Collective."""
    low, high = bounding_box(cells.comm, cells.nodes.reshape(-1, 2))
    side = np.sqrt(cells.comm.allreduce(cells.areas.sum()) / count)
    nx, ny = np.maximum(np.floor((high - low) / side + 0.5 + _ON_LINE), 1)
    return int(nx), int(ny)


class Boxes:
    """nx × ny equal boxes on the mesh's bounding box. Node (i, j) has the number i(ny + 1) + j."""

    def __init__(self, cells: Cells, shape: tuple[int, int]) -> None:
        self.shape = np.array(shape)
        self.node_count = (shape[0] + 1) * (shape[1] + 1)
        self._origin, far = bounding_box(cells.comm, cells.nodes.reshape(-1, 2))
        self.spacing: Floats = (far - self._origin) / self.shape

    def coordinates(self, points: Floats) -> Floats:
        """In units of boxes."""
        exact = (points - self._origin) / self.spacing
        return np.where(np.abs(exact - np.rint(exact)) < _ON_LINE, np.rint(exact), exact).clip(0, self.shape)

    def boxes(self, points: Floats) -> Ints:
        """The position (i, j) of the box around each point."""
        return np.minimum(self.coordinates(points).astype(np.int64), self.shape - 1)

    def number(self, positions: Ints) -> Ints:
        """Of nodes, and of boxes by their lowest node."""
        return positions[..., 0] * (self.shape[1] + 1) + positions[..., 1]

    def patches(self, points: Floats) -> tuple[Ints, Floats]:
        """The four nodes around each point, and the point's offsets (ξ, η) from them, in boxes."""
        positions = self.boxes(points)[:, None] + np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
        return self.number(positions), self.coordinates(points)[:, None] - positions


def monomial_powers(degree: int) -> list[tuple[int, int]]:
    """The powers of ξ and η in the basis of a patch's polynomials, lowest first."""
    return [(total - power, power) for total in range(degree + 1) for power in range(total + 1)]


def monomials(offsets: Floats, degree: int, derivative: tuple[int, ...] = (0, 0)) -> Floats:
    """A derivative of each monomial, along a new last axis."""
    return _tabulate(np.array([1.0]), offsets, degree, derivative)


def shape_functions(offsets: Floats, degree: int, derivative: tuple[int, ...]) -> Floats:
    """A derivative of φ times each monomial, where φ = b(ξ)b(η) and b(t) = 1 − 3t² + 2|t|³."""
    return _tabulate(np.array([1.0, 0.0, -3.0, 2.0]), offsets, degree, derivative)


def _tabulate(even_factor: Floats, offsets: Floats, degree: int, derivative: tuple[int, ...]) -> Floats:
    """``even_factor`` has the coefficients of a polynomial in |t|, which multiplies each power of t."""
    polynomial = np.polynomial.polynomial
    factors = []
    for axis, order in enumerate(derivative):
        t = offsets[..., axis]
        sign = np.where(t < 0, -1.0, 1.0)
        derived = [
            polynomial.polyder(np.r_[np.zeros(power), even_factor], order) for power in range(degree + 1)
        ]
        factors.append(
            [sign ** (p + order) * polynomial.polyval(np.abs(t), c) for p, c in enumerate(derived)]
        )
    return np.stack([factors[0][i] * factors[1][j] for i, j in monomial_powers(degree)], axis=-1)
