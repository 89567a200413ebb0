"""Linear problems as a user of DOLFINx writes them, for ``Preconditioner``."""

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_vi4 as vi4

CG = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_max_it": 200, "ksp_error_if_not_converged": True}


def zero_on_boundary(space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    nodes = fem.locate_dofs_topological(space, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return [fem.dirichletbc(0.0, nodes, space)]


def laplacian(u, v) -> ufl.Form:
    return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def clamped_biharmonic(u, v) -> ufl.Form:
    return vi4.c0ip_form(u, v, clamped=ufl.ds)


def under_unit_load(form, space, bcs, **options) -> LinearProblem:
    """With conjugate gradients and ``Preconditioner``, unless the PETSc ``options`` say otherwise."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    options = CG | {"pc_type": "python"} | options
    problem = LinearProblem(
        form(u, v), v * ufl.dx, bcs=bcs, petsc_options_prefix="own_", petsc_options=options
    )
    if options["pc_type"] == "python":
        problem.solver.pc.setPythonContext(vi4.Preconditioner(space, bcs))
    return problem
