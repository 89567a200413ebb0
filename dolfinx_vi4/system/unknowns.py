"""What each unknown means, in terms that are the same for every element."""

from dataclasses import dataclass

from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask

#: Orders of differentiation in x and y, for the columns of ``Unknowns.functionals``.
DERIVATIVES = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))


@dataclass(frozen=True, eq=False)
class Unknowns:
    """This rank's unknowns. Those that a support fixes are not among them.

    The i-th unknown of a smooth function v is Σₖ functionals[i, k] ∂ᵏv(points[i]), with ∂ᵏ from
    ``DERIVATIVES``. Elements scale each derivative by a length, so every unknown has the unit of v.

    Attributes:
        mesh: The mesh.
        points: Shape (n, 2).
        functionals: Shape (n, 6).
        entity_dimensions: 0, 1 or 2, as the unknown belongs to a vertex, an edge or a cell. Its basis
            function vanishes outside the cells round that entity.
        entities: The entity's local index. This rank owns it.
        is_vertex_value: Whether the unknown is the value at its vertex.
        is_bounded: Whether the unknown can carry a bound.
        supported_points: Shape (m, 2): points, of those known here, where a support gives the value.
        supported_slopes: For each, whether the support is known to give the slope too, even weakly.
    """

    mesh: Mesh
    points: Floats
    functionals: Floats
    entity_dimensions: Ints
    entities: Ints
    is_vertex_value: Mask
    is_bounded: Mask
    supported_points: Floats
    supported_slopes: Mask

    def __len__(self) -> int:
        return len(self.points)
