"""Anderson acceleration of a fixed-point iteration."""

import math

from mpi4py import MPI

import numpy as np

from dolfinx_vi4.arrays import Floats

_MEMORY = 8
_REGULARISATION = 1e-8


class Anderson:
    """Type II Anderson acceleration, which restarts when an extrapolation raises the residual. Collective."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._residual_changes: list[Floats] = []
        self._image_changes: list[Floats] = []
        self._gram = np.zeros((0, 0))
        self._last: tuple[Floats, Floats] | None = None
        self._norm = math.inf

    def next_point(self, image: Floats, residual: Floats) -> Floats:
        """The point to map next, given the latest point's image and its residual, in Euclidean scaling."""
        norm = math.sqrt(self._products([residual], residual)[0])
        if self._last is not None and self._image_changes and norm > self._norm:
            fallback, self._last = self._last[0], None
            self._residual_changes, self._image_changes, self._gram = [], [], np.zeros((0, 0))
            return fallback
        if self._last is not None:
            self._remember(image - self._last[0], residual - self._last[1])
        self._last, self._norm = (image, residual), norm
        if not self._image_changes:
            return image
        # Where the iteration only drifts, the residual hardly changes; the last term keeps the step finite.
        damping = np.diag(_REGULARISATION * (self._gram.diagonal() + norm**2))
        weights = np.linalg.solve(self._gram + damping, self._products(self._residual_changes, residual))
        point = image.copy()
        for weight, change in zip(weights, self._image_changes, strict=True):
            point -= weight * change
        return point

    def _remember(self, image_change: Floats, residual_change: Floats) -> None:
        self._image_changes = [*self._image_changes, image_change][-_MEMORY:]
        self._residual_changes = [*self._residual_changes, residual_change][-_MEMORY:]
        kept = len(self._gram) + 1 - len(self._image_changes)
        self._gram = np.pad(self._gram[kept:, kept:], (0, 1))
        self._gram[-1] = self._gram[:, -1] = self._products(self._residual_changes, residual_change)

    def _products(self, vectors: list[Floats], other: Floats) -> Floats:
        return np.asarray(self._comm.allreduce(np.array([np.einsum("i,i", each, other) for each in vectors])))
