"""Colours for subdomains, such that two of one colour are orthogonal in the energy inner product."""

import numpy as np
from scipy.sparse import csr_array

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.parallel.products import local_rows, product, summed
from dolfinx_vi4.system.operator import Operator

# Entries of the matrix below this, relative to its diagonal, are zeros that assembly stored or rounded.
_NEGLIGIBLE = 1e-10
_RECOLOURINGS = 8


def colour(operator: Operator, members: csr_array, classes: Ints) -> Ints:
    """Greedy colours, from 0, for the subdomains that are the columns of ``members``. Collective.

    Visiting the vertices of a graph class by class never takes more colours than there are classes, if
    those are a colouring. So the hint ``classes`` is kept where it is valid, and each repetition can only
    improve on the one before (Culberson's iterated greedy method).
    """
    graph = summed(operator.comm, members.T @ product(operator.comm, _coupled(operator), members))
    neighbours = np.split(graph.indices, graph.indptr[1:-1])
    for _ in range(_RECOLOURINGS):
        order = np.lexsort((-np.diff(graph.indptr), -classes))
        classes = np.full(len(classes), -1)
        for vertex in order:
            taken = set(classes[neighbours[vertex]].tolist())
            classes[vertex] = min(set(range(len(taken) + 1)) - taken)
    return classes


def _coupled(operator: Operator) -> csr_array:
    """Ones where this rank's rows of the matrix are not zero."""
    scaled, scale = operator.matrix.copy(), operator.matrix.createVecLeft()
    scale.array_w[:] = operator.diagonal**-0.5
    scaled.diagonalScale(scale, scale)
    rows = local_rows(scaled)
    scaled.destroy()
    scale.destroy()
    return csr_array(abs(rows) > _NEGLIGIBLE)
