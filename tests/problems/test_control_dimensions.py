"""Optimal control on intervals, tetrahedra and hexahedra, against closed forms and against Clarabel."""

import numpy as np
import pytest
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import from_arrays, largest
from cases.control_reference import at_vertices, solve_reference
from cases.exact_bounded_control import relative_error
from cases.reductions import distance
from cases.solids import DIMENSIONS, Radial, box, box_arrays, drilled_arrays, notched_cube, solid_control

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:The solution passes a bound"),
]


def errors_of(problem, exact):
    problem.solve()
    pairs = (problem.u, exact.state), (problem.control, exact.control), (problem.adjoint, exact.adjoint)
    return np.array([relative_error(*pair) for pair in pairs])


@pytest.mark.parallel
@pytest.mark.parametrize("is_robin", [False, True], ids=["Dirichlet", "Robin"])
@pytest.mark.parametrize(
    ("cell", "n"),
    [
        pytest.param("interval", 64, marks=pytest.mark.key),
        pytest.param("triangle", 16, marks=pytest.mark.slow),
        pytest.param("tetrahedron", 8, marks=pytest.mark.slow),
        pytest.param("hexahedron", 8, marks=pytest.mark.slow),
    ],
)
def test_state_control_and_adjoint_converge_at_second_order(cell, n, is_robin):
    exact = Radial(DIMENSIONS[cell], is_robin, desired=lambda x: 2 + np.sin(x[0]))
    coarse, fine = (errors_of(exact.problem(box(size, cell, low=-1)), exact) for size in (n, 2 * n))
    assert np.log2(coarse / fine) == pytest.approx([2, 2, 2], abs=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize("beta", [1e-3, pytest.param(1e-7, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("cell", "n"), [("interval", 40), ("tetrahedron", 5)])
def test_every_datum_at_once_agrees_with_clarabel(cell, n, beta):
    points, cells = box_arrays(n, cell, jitter=0.2)
    data = {
        "target": lambda x: 3 - 4 * x[0],
        "beta": beta,
        "upper": 1,
        "lower": -0.2,
        "control_lower": -8,
        "control_upper": 25,
        "desired_control": lambda x: 30 * x[0],
        "conductivity": lambda x: 1 + x[0],
        "velocity": (2, -1, 0.5)[: DIMENSIONS[cell]],
        "reaction": 0.5,
        "source": 1,
        "boundary_value": 0.1,
        "neumann": lambda x: x[0] < 0.99,
        "robin": lambda x: 1 + x[0],
        "flux": 0.3,
    }
    problem = vi4.ControlProblem(from_arrays(points, cells, cell), **data)
    problem.solve()
    reference = solve_reference(points, cells, **data)
    assert largest(problem.contact_set.x.array) == 1 and np.isclose(reference.control, 25).any()
    assert at_vertices(problem.u, points) == pytest.approx(reference.state, abs=1e-6)
    free = reference.free
    assert at_vertices(problem.control, points)[free] == pytest.approx(reference.control[free], abs=1e-3)
    assert problem.cost == pytest.approx(reference.cost, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    "changes",
    [{}, {"control_lower": 0, "control_upper": 90}, {"neumann": lambda x: x[0] > -1}],
    ids=["state", "both", "insulated"],
)
def test_an_unstructured_solid_agrees_with_the_direct_solver(changes):
    pytest.importorskip("gmsh")
    problem = solid_control(from_arrays(*drilled_arrays(0.08), "tetrahedron"), **changes)
    state, control = problem.solve().copy(), problem.control.copy()
    assert largest(problem.contact_set.x.array) == 1
    assert distance(problem.solve(vi4.ActiveSet(), initial=0), state) < 1e-6
    assert distance(problem.control, control) < 1e-5


@pytest.mark.slow
def test_a_solid_with_a_notch_takes_few_cycles():
    problem = solid_control(notched_cube(24))
    problem.solve()
    assert problem.report.cycles <= 30


class Waves:
    """y = 3 + Π cos πxᵢ on the unit cube, whose boundary is insulated."""

    def __init__(self, d):
        self.d, self.eigenvalue = d, d * np.pi**2

    def control(self, x):
        return self.eigenvalue * np.cos(np.pi * x[: self.d]).prod(axis=0)

    def problem(self, domain, beta=0.01):
        def target(x):
            return 3 + (1 / self.eigenvalue + beta * self.eigenvalue) * self.control(x)

        boundary = mesh.locate_entities_boundary(domain, self.d - 1, lambda x: x[0] > -1)
        return vi4.ControlProblem(domain, target, beta=beta, neumann=boundary)


@pytest.mark.study
@pytest.mark.parametrize(("cell", "n"), [("interval", 8), ("tetrahedron", 5), ("hexahedron", 5)])
def test_the_estimate_is_one_to_three_times_the_error(cell, n):
    exact = Waves(DIMENSIONS[cell])
    problem = exact.problem(box(n, cell, jitter=0.1))
    problem.solve()
    assert 1 <= problem.estimate_error().relative / relative_error(problem.control, exact.control) <= 3


@pytest.mark.study
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "tolerance"), [("interval", 1e-4), ("tetrahedron", 0.12), ("hexahedron", 0.12)]
)
def test_adapt_delivers_the_error_in_the_control(cell, tolerance):
    exact = Waves(DIMENSIONS[cell])
    fine = exact.problem(box(3, cell)).adapt(tolerance)
    assert len(fine.history) > 1
    assert tolerance / 6 <= relative_error(fine.control, exact.control) <= tolerance


def test_adapt_follows_bounds_and_cellwise_data_on_an_interval():
    domain, exact = box(4, "interval", low=-1), Radial(1, is_robin=True)
    conductivity = fem.Function(fem.functionspace(domain, ("DG", 0)))
    conductivity.x.array[:] = 1
    fine = exact.problem(domain, conductivity=conductivity, control_lower=0).adapt(1e-3)
    assert relative_error(fine.control, exact.control) <= 1e-3


@pytest.mark.slow
@pytest.mark.parallel
def test_an_adapted_solid_does_not_depend_on_the_unit_of_length(tmp_path):
    """With a re-entrant edge, a Robin face and both kinds of bound."""

    def adapted(metre):
        domain = notched_cube(5, "hexahedron")
        domain.geometry.x[:] *= metre
        return vi4.ControlProblem(
            domain,
            2,
            beta=3e-3 * metre**4,
            upper=0.3,
            control_upper=25 / metre**2,
            desired_control=5 / metre**2,
            neumann=lambda x: x[2] < 1e-9 * metre,
            robin=lambda x: (1 + x[0] / metre) / metre,
        ).adapt(0.3)

    plain, tiny = adapted(1.0), adapted(2.0**-20)
    assert len(plain.history) > 1 and largest(plain.contact_set.x.array) == 1
    assert [step.unknowns for step in tiny.history] == [step.unknowns for step in plain.history]
    assert tiny.cost == pytest.approx(plain.cost * 2.0**-60, rel=1e-6, abs=0)
    vi4.save(tiny, tmp_path / "solid.xdmf")
    assert 'Name="adjoint"' in (tmp_path / "solid.xdmf").read_text()


@pytest.mark.parametrize("cell", ["interval", "tetrahedron"])
def test_varying_coefficients_without_convection_agree_with_clarabel(cell):
    """Their matrices are not the form compiler's."""
    points, cells = box_arrays(4, cell, jitter=0.2)
    data = {"target": 2, "beta": 1e-3, "upper": 1, "boundary_value": 0.3}
    data |= {name: lambda x: 1 + 3 * x[0] for name in ("conductivity", "reaction", "weight")}
    problem = vi4.ControlProblem(from_arrays(points, cells, cell), **data)
    reference = solve_reference(points, cells, **data)
    assert at_vertices(problem.solve(), points) == pytest.approx(reference.state, abs=1e-6)
    assert problem.cost == pytest.approx(reference.cost)


@pytest.mark.parametrize("d", [1, 3])
def test_a_resonance_is_refused_in_any_dimension(d):
    domain = box(8, "interval" if d == 1 else "tetrahedron")
    with pytest.raises(ValueError, match="no unique solution"):
        vi4.ControlProblem(domain, 1, beta=1, reaction=-d * np.pi**2).solve()
    vi4.ControlProblem(domain, 1, beta=1, reaction=-0.7 * d * np.pi**2).solve()


def test_a_linear_state_passes_a_curved_bound_but_not_its_interpolant():
    def bowl(x):
        return 0.1 + ((x - 0.5) ** 2).sum(axis=0)

    domain = box(4, "tetrahedron")
    interpolant = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    interpolant.interpolate(bowl)
    curved, linear = (solid_control(domain, upper=each) for each in (bowl, interpolant))
    curved.solve()
    linear.solve()
    # Halfway along the diagonal of a cube of side h, the interpolant is 3h²/4 above the bowl.
    assert curved.penetration == pytest.approx(3 / 64)
    assert linear.penetration == pytest.approx(0, abs=1e-14)
