"""What each unknown means, in terms that are the same for every element."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats, Ints, Mask


def derivatives(dimension: int) -> tuple[tuple[int, ...], ...]:
    """Orders of differentiation along each axis: the value, the gradient, then the Hessian row by row."""
    axes = range(dimension)
    choices = (chosen for order in range(3) for chosen in combinations_with_replacement(axes, order))
    return tuple(tuple(chosen.count(axis) for axis in axes) for chosen in choices)


#: Those in the plane: 1, ∂x, ∂y, ∂xx, ∂xy and ∂yy.
DERIVATIVES = derivatives(2)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """This rank's unknowns. Those that a support fixes are not among them.

    The i-th unknown of a smooth function v is Σₖ functionals[i, k] ∂ᵏv(points[i]), with ∂ᵏ from
    ``derivatives(d)``. Elements scale each derivative by a length, so every unknown has the unit of v.

    Attributes:
        mesh: The mesh.
        points: Shape (n, d).
        functionals: Shape (n, 3), (n, 6) or (n, 10), as d is 1, 2 or 3.
        entity_dimensions: That of the vertex, edge, face or cell that the unknown belongs to. Its basis
            function vanishes outside the cells round that entity.
        entities: The entity's local index. This rank owns it.
        is_vertex_value: Whether the unknown is the value at its vertex.
        is_bounded: Whether the unknown can carry a bound.
        supported_points: Shape (m, d): points, of those known here, where a support gives the value.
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
