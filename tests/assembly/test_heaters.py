"""Data of a lumped control problem that jump along edges of the mesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_vi4 as vi4
from cases import COMM, largest, owned, perturbed_square, square
from cases.meshes import line
from cases.reductions import nodes_of

KINDS = ["DG0", "open", "closed", "UFL"]


def patch(kind, domain, low, high, inside, outside=0.0):
    """``inside`` on the square (low, high)², and ``outside`` elsewhere."""
    if kind == "UFL":
        x, y = ufl.SpatialCoordinate(domain)
        a, b, first, second = (fem.Constant(domain, float(each)) for each in (low, high, inside, outside))
        within = ufl.And(ufl.ge(ufl.min_value(x, y), a), ufl.lt(ufl.max_value(x, y), b))
        return ufl.conditional(within, first, second)
    before = np.less_equal if kind == "closed" else np.less

    def values(x):
        return np.where((before(low, x[:2]) & before(x[:2], high)).all(axis=0), inside, outside)

    if kind != "DG0":
        return values
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(values)
    return function


def integral(function):
    return COMM.allreduce(fem.assemble_scalar(fem.form(function * ufl.dx)))


def graded(cell):
    """Cells of unequal areas, with lines of the mesh at (i/8)²."""
    domain = square(8, cell)
    domain.geometry.x[:] **= 2
    return domain


def saturated(domain, sign=1, **data):
    problem = vi4.ControlProblem(domain, sign * 1e3, beta=1e-4, **data)
    problem.solve()
    return problem


@pytest.mark.study
@pytest.mark.parametrize("kind", [pytest.param("closed", marks=pytest.mark.key), "DG0", "open", "UFL"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_saturated_heater_or_cooler_has_its_power(kind, cell):
    domain = graded(cell)
    for width, sign in ((1, 1), (2, -1), (4, 1)):
        low, high = (3 / 8) ** 2, ((3 + width) / 8) ** 2
        bound = {"control_upper" if sign > 0 else "control_lower": patch(kind, domain, low, high, 5.0 * sign)}
        assert integral(saturated(domain, sign, **bound).control) == pytest.approx(
            5 * sign * (high - low) ** 2, rel=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "neumann", [None, lambda x: line(0, 0)(x) | line(1, 0)(x)], ids=["cold", "insulated"]
)
def test_a_heater_at_the_boundary_acts_as_a_source_does(kind, neumann):
    domain = square(8)
    heater, other = (patch(each, domain, 0, 0.25, 5.0) for each in (kind, "closed"))
    wanted = saturated(domain, source=heater, control_lower=0, control_upper=0, neumann=neumann).u.x.array
    for lower in (0, other):
        problem = saturated(domain, control_lower=lower, control_upper=heater, neumann=neumann)
        assert largest(problem.u.x.array - wanted) < 1e-6 * largest(wanted)
        # At a Dirichlet dof the adjoint vanishes, and so does a control that is free to.
        if neumann is not None or lower is other:
            assert integral(problem.control) == pytest.approx(5 / 16, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_heater_of_any_power_may_be_one_cell_wide(kind):
    domain = square(8)
    problem = saturated(domain, control_lower=0, control_upper=patch(kind, domain, 0.5, 0.625, np.inf))
    on_heater = (np.abs(nodes_of(problem.control)[:2] - 0.5625) < 0.07).all(axis=0)
    assert np.array_equal(problem.control.x.array > 0, on_heater)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["DG0", "open"])
def test_adapt_keeps_the_power(kind):
    domain = square(4, "quadrilateral")
    problem = saturated(domain, control_upper=patch(kind, domain, 0.25, 0.5, 5.0)).adapt(0.3)
    assert problem.mesh is not domain
    assert integral(problem.control) == pytest.approx(5 / 16, rel=1e-9)


@pytest.mark.parallel
def test_a_continuous_bound_holds_exactly_at_the_vertices():
    def bound(x):
        return 2 + np.sin(9 * x[0]) * np.cos(7 * x[1]) + np.abs(x[0] - 0.4)

    control = saturated(perturbed_square(12), control_lower=bound, control_upper=bound).control
    space = control.function_space
    vertices = np.empty((len(control.x.array), 3))
    vertices[space.dofmap.list] = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0]]
    assert np.array_equal(control.x.array, bound(vertices.T))


def test_a_nodal_bound_holds_beside_an_infinite_one():
    domain = square(4)
    bound = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    bound.x.array[:] = np.where(line(0, 0.5)(nodes_of(bound)), 1, np.inf)
    assert (owned(saturated(domain, control_upper=bound).control) <= owned(bound)).all()


def test_bounds_that_cross_on_one_cell_are_refused():
    domain = square(8)
    with pytest.raises(ValueError, match=r"control_lower is 1\.5 and control_upper is 1 at"):
        saturated(domain, control_lower=patch("open", domain, 0.5, 0.625, 1.5), control_upper=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["target", "source", "weight", "reaction", "conductivity", "flux"])
def test_other_data_are_the_same_in_every_kind(name):
    domain, states = square(8), []
    for kind in KINDS:
        data = {"target": 1, "neumann": line(0, 0), name: patch(kind, domain, -1, 0.125, 5.0, 1.0)}
        states.append(vi4.ControlProblem(domain, beta=1e-3, **data).solve(vi4.ActiveSet()).x.array)
    assert largest(np.array(states) - states[0]) < 1e-9 * largest(states[0])


def test_the_estimate_covers_the_control_at_a_heaters_rim():
    domain = square(8)
    problem = saturated(domain, control_lower=0, control_upper=patch("open", domain, 0.25, 0.5, 10.0))
    exact = patch("DG0", domain, 0.25, 0.5, 10.0)
    error = (integral((problem.control - exact) ** 2) / integral(exact**2)) ** 0.5
    assert 1 <= problem.estimate_error().relative / error <= 3
