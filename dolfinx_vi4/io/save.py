"""Results in files that ParaView opens."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, la
from dolfinx.mesh import Mesh

from dolfinx_vi4.arrays import Floats
from dolfinx_vi4.io.named_results import Result, lattice_space, named_results
from dolfinx_vi4.parallel.collective import failing_together
from dolfinx_vi4.problems.problem import Problem, discrete_of, solution_of


def save(
    problem: Problem,
    path: str | os.PathLike[str],
    result: fem.Function | Sequence[fem.Function] | None = None,
) -> None:
    """Write a solved problem for ParaView. Collective.

    The fields are ``u``, ``contact_force`` and ``contact_set``. A plate adds ``moment_xx``, ``moment_yy``,
    ``moment_xy``, ``shear_x`` and ``shear_y``, and on a foundation ``foundation_pressure`` and
    ``foundation_contact``. A control problem adds ``control``, ``control_set`` if that has bounds, and with
    ``LumpedP1`` ``adjoint``.

    Args:
        problem: A problem that has been solved.
        path: A name ending in ``.bp`` gives VTX, which keeps the solution's degree and every jump between
            cells. One ending in ``.xdmf`` gives values at the mesh's nodes, with jumps averaged, and a
            ``.h5`` file beside it. Missing folders are made.
        result: A scalar Function on ``problem.mesh``, or a list such as ``plate.modes(...).shapes``. These
            are then the fields, under their own names, and the problem need not have been solved.
    """
    if result is None:
        results, functions = named_results(solution_of(problem, "save()")), [problem.u]
    else:
        functions = _checked_functions(discrete_of(problem).mesh, result)
        results = {each.name: Result(each.name, partial(fem.Function.copy, each)) for each in functions}
    mesh, target = problem.mesh, output_path(path, [".bp", ".xdmf"])
    geometry_degree = mesh.ufl_domain().ufl_coordinate_element().degree
    if target.suffix.lower() == ".bp":
        if not dolfinx.has_adios2:
            raise ValueError("This DOLFINx lacks ADIOS2, which .bp files need. Let path end in .xdmf.")
        _make_room(mesh.comm, target, is_folder=True)
        degree = max(geometry_degree, *(each.ufl_element().degree for each in functions))
        _write_vtx(target, lattice_space(mesh, degree), _fields(results, degree))
    else:
        if geometry_degree > 2:
            raise ValueError("XDMF has no cells of order above 2. Let path end in .bp.")
        _make_room(mesh.comm, target, is_folder=False)
        _write_xdmf(target, mesh, geometry_degree, _fields(results, geometry_degree))


def output_path(path: str | os.PathLike[str], suffixes: list[str]) -> Path:
    """The path, if it ends in one of the suffixes."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}.")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"path must end in one of {', '.join(suffixes)}, which {str(path)!r} does not.")
    return Path(path)


def _make_room(comm: MPI.Comm, path: Path, *, is_folder: bool) -> None:
    """Check the path first: DOLFINx's writers may fail on some ranks only, and leave the rest waiting."""
    with failing_together(comm):
        if comm.rank == 0:
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.exists() and path.is_dir() != is_folder:
                raise FileExistsError(f"{path} exists, and is not a {'folder' if is_folder else 'file'}.")
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise PermissionError(f"Cannot write {path}: permission denied.")


def _checked_functions(mesh: Mesh, result: object) -> list[fem.Function]:
    functions: list[Any] = list(result) if isinstance(result, list | tuple) else [result]
    if not functions or not all(isinstance(each, fem.Function) and not each.ufl_shape for each in functions):
        raise TypeError("result must be a scalar Function, or a list of them.")
    if any(each.function_space.mesh.ufl_domain() != mesh.ufl_domain() for each in functions):
        raise ValueError("result has a Function on another mesh. After adapt, take it from the new problem.")
    if len({each.name for each in functions}) < len(functions):
        raise ValueError("result has two Functions of the same name. Give each its own: f.name = ...")
    return functions


def _fields(results: dict[str, Result], degree: int) -> dict[str, Floats]:
    """Each field's values, by cell and by node of a lattice."""
    fields = {name: result.on_lattice(degree) for name, result in results.items()}
    for name in fields.keys() & {"contact_set", "control_set", "foundation_contact"}:
        fields[name] = fields[name].round(12)  # exactly ±1 at the vertices
    return fields


def _write_vtx(path: Path, space: fem.FunctionSpace, fields: dict[str, Floats]) -> None:
    functions = [fem.Function(space, name=name) for name in fields]
    for function in functions:
        function.x.array[space.dofmap.list] = fields[function.name]
    with io.VTXWriter(space.mesh.comm, path, functions) as writer:
        writer.write(0.0)


def _write_xdmf(path: Path, mesh: Mesh, degree: int, fields: dict[str, Floats]) -> None:
    space = fem.functionspace(mesh, ("Lagrange", degree))
    owned = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]

    def summed(name: str, values: Floats) -> fem.Function:
        function = fem.Function(space, name=name)
        np.add.at(function.x.array, owned, values[: len(owned)])
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        return function

    cells_at_node = summed("cells", np.ones(owned.shape))
    with io.XDMFFile(mesh.comm, path, "w") as file:
        file.write_mesh(mesh)
        for name, values in fields.items():
            function = summed(name, values)
            function.x.array[:] /= cells_at_node.x.array
            file.write_function(function)
