"""Integrals, cell by cell."""

from collections.abc import Callable

import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.mesh.cells import owned_cells


class CellSums:
    """Each owned cell's part of a functional, which ``form`` makes of that cell's indicator. Collective."""

    def __init__(self, mesh: Mesh, form: Callable[[ufl.Argument], ufl.Form]) -> None:
        constants = fem.functionspace(mesh, ("DG", 0))
        self._form = fem.form(form(ufl.TestFunction(constants)))
        self._dofs = constants.dofmap.list[owned_cells(mesh), 0]

    def __call__(self) -> Floats:
        vector = fem.assemble_vector(self._form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self._dofs]


def cell_function(mesh: Mesh, values: Floats, name: str | None = None) -> fem.Function:
    """The DG0 Function with these values on the owned cells. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name=name)
    function.x.array[function.function_space.dofmap.list[owned_cells(mesh), 0]] = values
    function.x.scatter_forward()
    return function
