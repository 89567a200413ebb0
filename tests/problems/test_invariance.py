"""What must not change the moments of random plates: a rigid motion, or stating them as a UFL form."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_vi4 as vi4
from cases import COMM, largest, perturbed_square
from cases.meshes import line

PROBES = np.random.default_rng(0).uniform(0.02, 0.98, (40, 2))
SIDES = [(0, 0), (0, 1), (1, 0), (1, 1)]


def moved_plate(seed, settlement=0.0, tilt=(0.0, 0.0)):
    """A solved random plate, all of whose supports, bed and obstacle are moved by one plane."""
    rng = np.random.default_rng(seed)

    def plane(x):
        return settlement + tilt[0] * x[0] + tilt[1] * x[1]

    has_tension, supports = rng.random() < 0.5, []
    for axis, end in SIDES:
        where, slope = line(axis, end), (2 * end - 1) * tilt[axis]
        # A tension would pull an edge sideways if that were tilted and free to move.
        kinds = [[vi4.Clamped(where, plane, slope)], [vi4.SimplySupported(where, plane)]]
        kinds += [] if has_tension else [[vi4.Guided(where, slope)], [vi4.Resting(where, plane)], []]
        supports += kinds[rng.integers(len(kinds))]
    supports.append(vi4.PointSupport(rng.uniform(0.2, 0.8, 2), plane, [None, 300][rng.integers(2)]))
    patch = rng.uniform(0.1, 0.6, 2) + np.array([(0, 0), (0.2, 0), (0.2, 0.1), (0, 0.1)])
    modulus, tension, centre = 10 ** rng.uniform(1, 5), 10 ** rng.uniform(0, 3) * has_tension, rng.random(2)
    depth = 0.5 / (modulus + 20 * tension + 300)
    if seed >= 10:
        for only, stiffness in ("up", None), ("up", 1e3), ("down", 1e3):
            supports.append(
                vi4.PointSupport(rng.uniform(0.1, 0.9, 2), lambda x: plane(x) - depth / 4, stiffness, only)
            )
    plate = vi4.PlateProblem(
        perturbed_square(6, seed),
        -1,
        lower=(lambda x: plane(x) - depth * (1 + ((x[:2].T - centre) ** 2).sum(axis=1)))
        if seed % 3
        else None,
        supports=supports,
        loads=[vi4.PatchLoad(patch, -20), vi4.LineLoad(rng.uniform(0.1, 0.9, (2, 2)), -0.5)],
        poisson=0.3,
        foundation=vi4.Winkler(modulus, plane, tensionless=bool(rng.random() < 0.4)),
        tension=tension,
        element=vi4.C0IP(2 + seed % 2),
    )
    plate.solve()
    return plate


@pytest.mark.study
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), *range(1, 12)])
def test_a_settlement_or_a_tilt_leaves_the_moments_and_the_estimate(seed):
    plate = moved_plate(seed)
    moments = vi4.evaluate(plate.moments, PROBES)
    for moved in moved_plate(seed, settlement=-3), moved_plate(seed, tilt=(0.4, -0.2)):
        assert vi4.evaluate(moved.moments, PROBES) == pytest.approx(moments, abs=1e-3 * np.abs(moments).max())
        assert moved.estimate_error().relative == pytest.approx(plate.estimate_error().relative, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), *range(1, 10)])
def test_the_form_written_out_and_assembled_by_dolfinx_gives_the_same_moments(seed):
    rng, domain = np.random.default_rng(seed), perturbed_square(6, seed)
    space, penalty = fem.functionspace(domain, ("Lagrange", 2)), 20.0
    d, ratio, level, load, spring = rng.uniform([0.5, 0, -1e-3, -2, 10], [2, 0.5, 0, -1, 1000])
    modulus, factor = 10 ** rng.uniform(0, 4), rng.normal(size=(2, 2))
    tension = 10 ** rng.uniform(0, 2) * factor @ factor.T
    domain.topology.create_connectivity(1, 2)
    sides = [mesh.locate_entities_boundary(domain, 1, line(*side)) for side in SIDES]
    clamped, hinged, elastic, loaded = (sides[k] for k in rng.permutation(4))

    depth = 0.5 / (modulus + 300)

    def lower(x):
        return -depth * (1 + x[0] * x[1])

    plate = vi4.PlateProblem(
        domain,
        load,
        lower=lower,
        supports=[vi4.Clamped(clamped), vi4.SimplySupported(hinged), vi4.ElasticSupport(elastic, spring)],
        loads=[vi4.LineLoad(loaded, load)],
        stiffness=d,
        poisson=ratio,
        foundation=vi4.Winkler(modulus, level),
        tension=tension,
        element=vi4.C0IP(2, penalty),
    )

    facets = np.concatenate([clamped, elastic, loaded])
    marks, order = (
        np.repeat(np.int32([1, 2, 3]), [len(clamped), len(elastic), len(loaded)]),
        np.argsort(facets),
    )
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, 1, facets[order], marks[order]))
    d, ratio, level, load, spring, modulus, tension = (
        fem.Constant(domain, each) for each in (d, ratio, level, load, spring, modulus, tension)
    )
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(domain)

    def moment(w):
        return d * ((1 - ratio) * ufl.grad(ufl.grad(w)) + ratio * ufl.div(ufl.grad(w)) * ufl.Identity(2))

    def on_edges(combine, mean):
        (kink_u, kink_v), (mean_u, mean_v) = (
            [combine(ufl.grad(w)) for w in (u, v)],
            [mean(ufl.dot(moment(w) * n, n)) for w in (u, v)],
        )
        return penalty * d / mean(ufl.FacetArea(domain)) * kink_u * kink_v - mean_u * kink_v - mean_v * kink_u

    a = (ufl.inner(moment(u), ufl.grad(ufl.grad(v))) + ufl.dot(tension * ufl.grad(u), ufl.grad(v))) * ufl.dx
    a += modulus * u * v * ufl.dx + spring * u * v * ds(2)
    a += on_edges(lambda g: ufl.jump(g, n), ufl.avg) * ufl.dS + on_edges(
        lambda g: ufl.dot(g, n), lambda m: m
    ) * ds(1)
    fixed = fem.locate_dofs_topological(space, 1, np.concatenate([clamped, hinged]))
    written = vi4.VIProblem(
        a,
        (load + modulus * level) * v * ufl.dx + load * v * ds(3),
        bcs=[fem.dirichletbc(0.0, fixed, space)],
        lower=lower,
    )

    ours, theirs = (fem.Function(fem.functionspace(domain, ("DG", 0, (2, 2)))) for _ in range(2))
    for moments, answer in (ours, plate.solve()), (theirs, written.solve(vi4.ActiveSet())):
        moments.interpolate(
            fem.Expression(moment(answer), moments.function_space.element.interpolation_points, COMM)
        )
    assert largest(ours.x.array - theirs.x.array) <= 1e-5 * largest(theirs.x.array)
