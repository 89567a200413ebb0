"""Second derivatives in ``extra_form``: in cells, where C0IP needs edge terms for them, and on edges."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import perturbed_square, square
from cases.internals import discrete_of
from cases.meshes import line, quadratic_disc
from cases.reductions import distance

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]
HINGED = [vi4.SimplySupported()]
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (20, 2))


def xx(w):
    return w.dx(0).dx(0)


def solved(domain, load=1, **options):
    plate = vi4.PlateProblem(domain, load, **options)
    plate.solve(vi4.ActiveSet())
    return plate


def error(function, exact):
    """The largest at some points, over the largest exact value there."""
    exact = vi4.evaluate(exact, POINTS) if isinstance(exact, fem.Function) else exact
    return np.abs(vi4.evaluate(function, POINTS) - exact).max() / np.abs(exact).max()


def navier(stiffness, terms=41):
    """The amplitudes of sin mπx sin nπy under unit pressure, given twice the energy density of each."""
    m, n = np.meshgrid(*[np.pi * np.arange(1, terms, 2)] * 2, indexing="ij")
    return m, n, 16 / (m * n * stiffness(m, n))


def at_points(m, n, amplitudes, along_x=np.sin):
    x, y = POINTS.T[..., None, None]
    return (amplitudes * along_x(m * x) * np.sin(n * y)).sum(axis=(1, 2))


def test_smeared_ribs_have_the_deflection_and_the_moments_of_the_series():
    domain = square(8)
    ribs = fem.Constant(domain, 0.0)
    plate = solved(
        domain,
        supports=HINGED,
        poisson=0.3,
        element=vi4.C0IP(3),
        extra_form=lambda u, v: ribs * xx(u) * xx(v) * ufl.dx,
    )
    for ribs.value in (10, -0.5):
        m, n, w = navier(lambda m, n: (m * m + n * n) ** 2 + float(ribs) * m**4)
        assert error(plate.solve(), at_points(m, n, w)) < 2e-3
        own = at_points(m, n, (m * m + 0.3 * n * n) * w)
        assert np.abs(vi4.evaluate(plate.moments, POINTS)[:, 0, 0] - own).max() < 2e-2 * own.max()
        m, n, w = navier(lambda m, n: (m * m + n * n) ** 2 + float(ribs) * m**4, terms=201)
        own = at_points(m, n, m * (m * m + n * n) * w, np.cos)
        assert np.abs(vi4.evaluate(plate.shear_forces, POINTS)[:, 0] - own).max() < 0.1 * np.abs(own).max()
        assert plate.reactions == pytest.approx([-1])
    ribs.value = -2
    with pytest.raises(ValueError, match="positive definite"):
        plate.solve()


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "penalty"), [("triangle", None), ("quadrilateral", 20)])
def test_dominant_oblique_ribs_are_an_orthotropic_plate(cell, penalty):
    domain, along = perturbed_square(4, cell=cell), ufl.as_vector([np.cos(0.4), np.sin(0.4)])
    supports = [vi4.Clamped(slope=lambda x: 1e-3 * x[1]), vi4.Guided(line(0, 1)), vi4.Clamped(line(0, 0))]
    options = {"supports": supports, "element": vi4.C0IP(2, penalty)}

    def ribs(u, v):
        bend_u, bend_v = (ufl.dot(ufl.grad(ufl.grad(w)) * along, along) for w in (u, v))
        return 1e4 * bend_u * bend_v * ufl.dx

    ribbed = solved(domain, extra_form=ribs, **options)
    expected = solved(domain, stiffness=vi4.Orthotropic(1 + 1e4, 1, 0, 0.5, angle=0.4), **options)
    assert distance(ribbed.u, expected.u) < 1e-6
    assert ribbed.report.energy == pytest.approx(expected.report.energy, rel=1e-6)
    assert ribbed.reactions == pytest.approx(expected.reactions, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["measure", "conditional", "conditional of tensors"])
def test_a_thickened_and_heated_half_is_like_those_data(how):
    domain = square(4)
    cells = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.501)
    dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, cells, 7))
    is_left = ufl.lt(ufl.SpatialCoordinate(domain)[0], 0.5)

    def half(u, v):
        density = ufl.inner(9 * ufl.grad(ufl.grad(u)) - 0.1 * ufl.Identity(2), ufl.grad(ufl.grad(v)))
        if how == "conditional of tensors":
            return ufl.tr(ufl.conditional(is_left, ufl.Identity(2) / 2, 0 * ufl.Identity(2))) * density * dx
        return density * dx(7) if how == "measure" else ufl.conditional(is_left, 1, 0) * density * dx

    data = {
        "stiffness": lambda x: np.where(x[0] < 0.5, 10, 1),
        "curvature": lambda x: np.where(x[0] < 0.5, 0.01, 0),
    }
    assert distance(solved(domain, extra_form=half).u, solved(domain, **data).u) < 1e-6


@pytest.mark.slow
def test_mixed_and_varying_terms_agree_with_a_conforming_element():
    def terms(u, v):
        x, y = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
        strain_u, strain_v = (xx(w) + 2 * w.dx(1) + 5 * w for w in (u, v))
        return (10 * (1 + x * y) * strain_u * strain_v - 0.1 * y * v.dx(0).dx(1)) * ufl.dx

    domain = square(6, "quadrilateral")
    options = {
        "supports": [
            vi4.SimplySupported(),
            vi4.Clamped(line(0, 0), slope=lambda x: 0.01 * x[1] * (1 - x[1])),
        ],
        "extra_form": terms,
    }
    plate = solved(domain, element=vi4.C0IP(3), **options)
    conforming = solved(domain, element=vi4.BognerFoxSchmit(), **options)
    assert error(plate.u, conforming.u) < 2e-3
    assert plate.report.energy == pytest.approx(conforming.report.energy, rel=2e-3)


@pytest.mark.slow
def test_a_form_with_edge_terms_of_its_own_is_taken_as_written():
    domain = square(4)

    def whole(u, v):
        return vi4.c0ip_form(u, v, stiffness=9, clamped=ufl.ds)

    assert distance(solved(domain, extra_form=whole).u, solved(domain, stiffness=10).u) < 1e-6
    with pytest.warns(UserWarning, match="not for all its second derivatives"):
        vi4.PlateProblem(domain, extra_form=lambda u, v: whole(u, v) + xx(u) * xx(v) * ufl.dx)


def rib_on(domain):
    facets = mesh.locate_entities(domain, 1, line(1, 0.5))
    dS = ufl.Measure("dS", domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1))
    return lambda u, v: 5 * ufl.avg(xx(u)) * ufl.avg(xx(v)) * dS(1)


@pytest.mark.study
@pytest.mark.parametrize(
    ("element", "cell"), [(vi4.Argyris(), "triangle"), (vi4.BognerFoxSchmit(), "quadrilateral")]
)
def test_a_rib_is_right_with_continuous_slopes(element, cell):
    domain = square(6, cell)
    plate = solved(domain, supports=HINGED, element=element, extra_form=rib_on(domain))
    # Ritz's method with sines. For each m the rib adds a matrix of rank one.
    m, n, bare = navier(lambda m, n: (m * m + n * n) ** 2, terms=201)
    on_rib, rib = np.sin(n / 2), 2 * 5 * m**4
    yielding = on_rib / (m * m + n * n) ** 2
    sag, give = ((each * on_rib).sum(axis=1, keepdims=True) for each in (bare, yielding))
    assert error(plate.u, at_points(m, n, bare - yielding * rib * sag / (1 + rib * give))) < 3e-3


@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Morley()])
def test_a_rib_on_other_elements_is_warned_of(element):
    domain = square(2)
    for rib in rib_on(domain), lambda u, v: xx(v) * ufl.ds:
        with pytest.warns(UserWarning, match="rib.*Argyris.*BognerFoxSchmit"):
            plate = vi4.PlateProblem(domain, element=element, extra_form=rib)
        assert any(term.needs_c1 for term in discrete_of(plate).discretisation.terms)


@pytest.mark.parametrize(
    "term",
    [
        lambda u, v: xx(u).dx(0) * xx(v).dx(0) * ufl.dx,
        lambda u, v: xx(v).dx(1) * ufl.dx,
        lambda u, v: xx(u) * xx(v) * ufl.ds,
    ],
)
def test_terms_that_no_element_can_take_are_warned_of(term):
    with pytest.warns(UserWarning, match="no element is right"):
        vi4.PlateProblem(square(2), element=vi4.Argyris(), extra_form=term)


@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Morley(), vi4.Argyris()])
def test_springs_and_tension_on_edges_need_no_warning(element):
    def springs(u, v):
        density = u * v + ufl.dot(ufl.grad(u), ufl.grad(v))
        return (density - v.dx(0)) * ufl.ds + ufl.avg(density) * ufl.dS

    plate = vi4.PlateProblem(square(2), element=element, extra_form=springs)
    assert not any(term.needs_c1 for term in discrete_of(plate).discretisation.terms)


@pytest.mark.slow
def test_adapt_reaches_the_series_for_smeared_ribs():
    plate = vi4.PlateProblem(
        square(2), 1, supports=HINGED, extra_form=lambda u, v: 10 * xx(u) * xx(v) * ufl.dx
    )
    exact = at_points(*navier(lambda m, n: (m * m + n * n) ** 2 + 10 * m**4))
    assert error(plate.adapt(2e-2).u, exact) < 2e-3


@pytest.mark.slow
def test_a_further_plate_on_curved_cells_adds_its_stiffness():
    domain, options = quadratic_disc(2), {"poisson": 0.3}
    doubled = solved(domain, extra_form=lambda u, v: vi4.hessian_form(u, v, poisson=0.3), **options)
    expected = solved(domain, stiffness=2, **options)
    assert distance(doubled.u, expected.u) < 1e-6
    assert 2 * doubled.moments.x.array == pytest.approx(expected.moments.x.array, abs=1e-7)


ENDS = [vi4.SimplySupported(lambda x: line(0, 0)(x) | line(0, 1)(x))]
ACROSS = np.array([0.2, 0.45, 0.499, 0.501, 0.55, 0.8])


def moments_across(plate):
    return vi4.evaluate(plate.moments, np.column_stack([ACROSS, 0.4 + 0 * ACROSS]))[:, 0, 0]


def test_the_plates_own_moment_jumps_where_ribs_end():
    domain = square(4)
    ribs = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.5, 100, 0)
    plate = solved(
        domain, supports=ENDS, element=vi4.C0IP(4), extra_form=lambda u, v: ribs * xx(u) * xx(v) * ufl.dx
    )
    assert moments_across(plate) == pytest.approx(
        ACROSS * (1 - ACROSS) / 2 / np.where(ACROSS < 0.5, 101, 1), rel=1e-5
    )


def test_the_moment_jumps_under_a_line_moment_that_no_tags_name():
    domain = square(4)
    moment = ufl.conditional(abs(ufl.SpatialCoordinate(domain)[0] - 0.5) < 1e-9, 1, 0)
    plate = solved(
        domain,
        0,
        supports=ENDS,
        element=vi4.C0IP(4),
        extra_form=lambda u, v: -moment * ufl.avg(v.dx(0)) * ufl.dS,
    )
    assert moments_across(plate) == pytest.approx((ACROSS > 0.5) - ACROSS, rel=1e-5)


@pytest.mark.slow
def test_a_spring_that_stands_for_a_clamp_is_rigid_beside_stiff_ribs():
    supports = [*ENDS, vi4.ElasticSupport(ENDS[0].where, rotational=1e20)]
    plate = solved(
        square(4),
        supports=supports,
        element=vi4.C0IP(4),
        extra_form=lambda u, v: 1e6 * xx(u) * xx(v) * ufl.dx,
    )
    assert vi4.evaluate(plate.u, (0.5, 0.5)) == pytest.approx([1e-6 / 384], rel=1e-4)
