"""A clamped beam pressed on to a floor. Drawn out into a cube with free sides, it is a solid."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4

LOAD = 2000.0
#: The length over which it lifts, from each end.
LIFT = (72 / LOAD) ** 0.25
CONTACT_FORCE = LOAD * (1 - 4 * LIFT / 3)


def deflection(x):
    s = np.minimum(np.minimum(x[0], 1 - x[0]) / LIFT, 1)
    return -6 * s**2 + 8 * s**3 - 3 * s**4


def curvature_error(u: fem.Function) -> float:
    """In the L² norm of the Hessian, cell by cell, over that of the exact one."""
    domain = u.function_space.mesh
    x, along = ufl.SpatialCoordinate(domain)[0], ufl.unit_vector(0, domain.topology.dim)
    s = ufl.min_value(ufl.min_value(x, 1 - x) / LIFT, 1)
    error = ufl.grad(ufl.grad(u)) + 12 * (1 - s) * (1 - 3 * s) / LIFT**2 * ufl.outer(along, along)
    square = fem.assemble_scalar(fem.form(ufl.inner(error, error) * ufl.dx(degree=6)))
    return np.sqrt(domain.comm.allreduce(square) / (192 / 5 / LIFT**3))


def beam_forms(domain: mesh.Mesh, degree: int = 2, penalty: float | None = None):
    """a, L and bcs, on a mesh whose ends are at x = 0 and x = 1."""
    space, facet = fem.functionspace(domain, ("Lagrange", degree)), domain.topology.dim - 1
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    ends = np.sort(mesh.locate_entities(domain, facet, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1)))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, facet, ends, 1))
    domain.topology.create_connectivity(facet, facet + 1)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, facet, ends), space)]
    return vi4.c0ip_form(u, v, penalty=penalty, clamped=ds(1)), -LOAD * v * ufl.dx, bcs


def beam(domain: mesh.Mesh, degree: int = 2, penalty: float | None = None, **options) -> vi4.VIProblem:
    a, L, bcs = beam_forms(domain, degree, penalty)
    return vi4.VIProblem(a, L, bcs=bcs, **{"lower": -1, "enforce": "nodes"} | options)
