"""Essential boundary conditions."""

from dataclasses import dataclass

import numpy as np

from dolfinx_vi4.arrays import Ints
from dolfinx_vi4.mesh.facets import boundary_facets
from dolfinx_vi4.model.fields import Field
from dolfinx_vi4.parallel.collective import anywhere, require


@dataclass(frozen=True, eq=False)
class BoundaryCondition:
    """A given deflection, a given slope, or both, on some edges.

    Attributes:
        facets: Sorted local indices, ghosts included, on the boundary or inside the plate.
        value: The deflection, or ``None`` if it is free.
        slope: The outward normal derivative, or ``None`` if the edges may rotate.
    """

    facets: Ints
    value: Field | None
    slope: Field | None

    def refresh(self) -> None:
        """Read the data again. Collective."""
        if self.value is not None:
            self.value.refresh()
        if self.slope is None:
            return
        self.slope.refresh()
        mesh = self.slope.mesh
        inside = self.facets[~boundary_facets(mesh)[self.facets]]
        if anywhere(mesh.comm, len(inside)):
            slopes = [values for *_, values in self.slope.on(inside).on_edges(np.array([0.2, 0.5, 0.8]))]
            require(
                mesh.comm,
                not np.concatenate(slopes).any(),
                f"{self.slope.name} must be zero on lines inside the plate, which have no outward normal. "
                "Give those lines an entry of their own.",
            )
