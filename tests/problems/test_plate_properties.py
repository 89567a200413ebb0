"""Random combinations of supports, loads, foundations and materials balance, turn with the axes, and do not
depend on the number of ranks.
"""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import dolfinx_vi4 as vi4
from cases import COMM, owned, perturbed_square, square
from cases.internals import discrete_of
from cases.meshes import quadratic_disc

PROBES = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
EXACT = vi4.MultilevelSchwarz(rtol=1e-10)


class Job:
    """A random plate on the unit square, turned by an angle about the origin."""

    def __init__(self, seed, angle=0.0, comm=COMM):
        rng = np.random.default_rng(seed)
        self.turn = turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        domain = perturbed_square(8, seed, comm=comm)
        domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ turn.T

        def side(axis, value):
            return lambda x: np.isclose((turn.T @ x[:2])[axis], value)

        def tensor():
            factor = turn @ rng.normal(size=(2, 2))
            return factor @ factor.T

        patch = rng.uniform(0.1, 0.4, 2) + np.array([(0, 0), (0.4, 0), (0.4, 0.2), (0, 0.2)])
        line, point = rng.uniform(0.1, 0.9, (2, 2)), rng.uniform(0.1, 0.9, 2)
        forces = rng.uniform(-2, -0.5, 5) * [1, 0.08, np.hypot(*(line[1] - line[0])), 1, 1]
        centres = np.array([(0.5, 0.5), patch.mean(axis=0), line.mean(axis=0), point, (0.5, 1)]) @ turn.T
        self.load = forces @ np.column_stack([np.ones(5), centres])
        choices = [
            vi4.SimplySupported(side(0, 0), value=-1e-3),
            vi4.Resting(side(0, 1), value=-1e-3),
            vi4.ElasticSupport(side(1, 0), stiffness=rng.uniform(10, 100)),
            vi4.PointSupport(rng.uniform(0.2, 0.8, (2, 2)) @ turn.T, value=-1e-3, stiffness=200),
            vi4.PointSupport(rng.uniform(0.2, 0.8, 2) @ turn.T, value=-2e-3),
        ]
        chosen = rng.random(len(choices)) < 0.6
        self.supports = [vi4.PointSupport(np.array([(0, 0), (1, 0), (0.5, 1)]) @ turn.T, stiffness=20)]
        self.supports += [support for support, is_chosen in zip(choices, chosen, strict=True) if is_chosen]
        if seed >= 12:
            # A generator of their own leaves the other draws as they are.
            places = np.random.default_rng([seed, 1]).uniform(0.05, 0.95, (4, 2, 2)) @ turn.T
            kinds = [(-2e-3, None, "up"), (-1e-3, 500, "up"), (-3e-3, None, "down"), (-4e-3, 500, "down")]
            self.supports += [vi4.PointSupport(at, *kind) for at, kind in zip(places, kinds, strict=True)]
        materials = [
            {"poisson": 0.3},
            {"stiffness": vi4.Orthotropic(2, 0.5, 0.3, 0.4, rng.uniform(0, 3) + angle)},
        ]
        element, enforce = [
            (vi4.C0IP(2), None), (vi4.C0IP(3), "nodes"), (vi4.C0IP(3), "everywhere"), (vi4.Morley(), None)
        ][seed % 4]  # fmt: skip
        self.plate = vi4.PlateProblem(
            domain,
            forces[0],
            lower=lambda x: -4e-3 - 0.02 * (turn.T @ x[:2])[0] ** 2,
            supports=self.supports,
            point_loads=[(turn @ point, forces[3])],
            loads=[
                vi4.PatchLoad(patch @ turn.T, forces[1] / 0.08),
                vi4.LineLoad(line @ turn.T, forces[2] / np.hypot(*(line[1] - line[0]))),
                vi4.LineLoad(side(1, 1), forces[4]),
            ],
            foundation=vi4.Winkler(rng.uniform(20, 200), level=-2e-3, tensionless=rng.random() < 0.6),
            curvature=0.01 * tensor(),
            element=element,
            enforce=enforce,
            **materials[seed // 4 % 2],
        )
        self.plate.solve(EXACT)

    def answers(self):
        deflections = vi4.evaluate(self.plate.u, PROBES @ self.turn.T)
        return np.concatenate([100 * deflections, self.plate.reactions, self.plate.point_reactions])


def resultant(forces):
    """The total force and its two first moments."""
    space, values = forces.function_space, owned(forces)
    points = space.tabulate_dof_coordinates()[: len(values), :2]
    return space.mesh.comm.allreduce(values @ np.column_stack([np.ones(len(values)), points]))


@pytest.mark.study
@pytest.mark.parametrize("seed", range(16))
def test_forces_and_moments_balance_and_the_answer_turns_with_the_problem(seed):
    job, turned = Job(seed), Job(seed, angle=0.4 + seed)
    plate = turned.plate
    forces = [
        resultant(each) for each in (plate.support_reactions, plate.foundation_force, plate.contact_force)
    ]
    assert turned.load + sum(forces) == pytest.approx(np.zeros(3), abs=1e-7)
    assert plate.reactions.shape == (len(turned.supports),)
    assert plate.reactions.sum() == pytest.approx(forces[0][0], abs=1e-10)
    assert turned.answers() == pytest.approx(job.answers(), abs=1e-6)


@pytest.mark.study
@pytest.mark.key
@pytest.mark.parametrize("seed", [*range(4), 13])
def test_ranks_agree(seed):
    assert Job(seed).answers() == pytest.approx(Job(seed, comm=MPI.COMM_SELF).answers(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [vi4.ActiveSet(), vi4.AdditiveSchwarz((2, 2), acceleration="momentum")], ids=type
)
@pytest.mark.parametrize("seed", [1, 2, 12])
def test_solvers_agree(solver, seed):
    job = Job(seed)
    expected = job.answers()
    job.plate.solve(solver, initial=0)
    assert job.answers() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("element", "cell"),
    [(vi4.C0IP(3), "triangle"), (vi4.Argyris(), "triangle"), (vi4.BognerFoxSchmit(), "quadrilateral")],
    ids=str,
)
def test_a_quarter_with_guided_edges_is_the_whole_plate(element, cell):
    supports = [vi4.SimplySupported(), vi4.Guided(lambda x: np.isclose(x[0], 0.5) | np.isclose(x[1], 0.5))]
    plate = vi4.PlateProblem(square(8, cell, high=0.5), 1, supports=supports, poisson=0.3, element=element)
    assert vi4.evaluate(plate.solve(), (0.5, 0.5)) == pytest.approx([4.062352661e-3], rel=1e-4)
    assert plate.reactions == pytest.approx([-0.25, 0], abs=1e-6)


@pytest.mark.parametrize("element", [vi4.C0IP(2), vi4.Morley(), vi4.Argyris()], ids=str)
def test_a_guided_edge_takes_its_slope(element):
    supports = [
        vi4.SimplySupported(lambda x: np.isclose(x[0], 0)),
        vi4.Guided(lambda x: np.isclose(x[0], 1), 0.5),
    ]
    plate = vi4.PlateProblem(square(4), supports=supports, element=element)
    assert vi4.evaluate(plate.solve(), [(1, 0.3), (0.4, 1)]) == pytest.approx([0.5, 0.2], rel=1e-6)


def test_a_rotational_spring_joins_an_earlier_support():
    """A strip on two supports with springs c: the end moments are (1/12)/(1 + 2/c)."""

    def ends(x):
        return np.isclose(x[0], 0) | np.isclose(x[0], 1)

    for first in (vi4.SimplySupported(ends), vi4.Clamped(ends)):
        plate = vi4.PlateProblem(
            square(8), 1, supports=[first, vi4.ElasticSupport(ends, rotational=4)], element=vi4.C0IP(3)
        )
        assert vi4.evaluate(plate.solve(), (0.5, 0.5)) == pytest.approx([5 / 384 - 1 / 18 / 8], rel=1e-3)
    with pytest.warns(UserWarning, match=r"supports\[0\] has no effect"):
        vi4.PlateProblem(square(4), supports=[vi4.ElasticSupport(rotational=4), vi4.SimplySupported()])


@pytest.mark.parallel
def test_supports_that_meet_share_the_corner_and_repeated_points_share_their_force():
    sides = [vi4.SimplySupported(lambda x, k=k: np.isclose(x[k // 2], k % 2)) for k in range(4)]
    pins = [vi4.PointSupport((0.3, 0.3))] * 2 + [vi4.PointSupport((0.7, 0.7)), vi4.PointSupport((0.51, 0))]
    plate = vi4.PlateProblem(
        square(6, "quadrilateral"), 1, supports=sides + pins, element=vi4.BognerFoxSchmit()
    )
    plate.solve(EXACT)
    edge, pin = plate.reactions[[0, 6]]
    assert plate.reactions == pytest.approx([edge] * 4 + [pin / 2, pin / 2, pin, 0])
    assert 4 * edge + 2 * pin == pytest.approx(-1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("element", "cell"), [(vi4.C0IP(2), "triangle"), (vi4.BognerFoxSchmit(), "quadrilateral")], ids=str
)
def test_an_extra_form_is_like_the_terms_that_it_restates(element, cell):
    def answer(**options):
        plate = vi4.PlateProblem(
            square(8, cell), upper=2e-3, supports=[vi4.Clamped()], element=element, **options
        )
        return np.append(100 * vi4.evaluate(plate.solve(EXACT), PROBES), plate.reactions)

    def extra_form(u, v):
        return (300 * (u - 0.01) * v + 5 * ufl.dot(ufl.grad(u), ufl.grad(v)) - 2 * v) * ufl.dx

    expected = answer(load=2, foundation=vi4.Winkler(300, level=0.01), tension=5)
    assert answer(extra_form=extra_form) == pytest.approx(expected, abs=1e-8)


def test_an_orthotropic_law_contains_the_isotropic_one_at_any_angle():
    def answer(**material):
        plate = vi4.PlateProblem(perturbed_square(6), 1, supports=[vi4.SimplySupported()], **material)
        return vi4.evaluate(plate.solve(EXACT), PROBES)

    expected = answer(stiffness=2, poisson=0.25)
    assert answer(stiffness=vi4.Orthotropic(2, 2, 0.5, 0.75, 0.7)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_the_automatic_penalty_is_coercive_for_strong_orthotropy(seed):
    rng = np.random.default_rng(seed)
    d22, d66 = 10.0 ** rng.uniform(-4, 0, 2)
    stiffness = vi4.Orthotropic(1, d22, rng.uniform(-0.99, 0.99) * d22**0.5, d66, rng.uniform(0, np.pi))
    domain = perturbed_square(4, seed, comm=MPI.COMM_SELF)
    plate = vi4.PlateProblem(domain, stiffness=stiffness, element=vi4.C0IP(2 + seed % 2))
    assert np.linalg.eigvalsh(discrete_of(plate).system().operator.matrix[:, :]).min() > 0


@pytest.mark.parallel
@pytest.mark.parametrize("solver", [None, vi4.ActiveSet()], ids=["default", "active-set"])
def test_compression_is_refused_beyond_buckling(solver):
    """A simply supported square buckles at 4π² along one axis."""
    force = np.array([[-0.95 * 4 * np.pi**2, 0], [0, 0]])
    plate = vi4.PlateProblem(
        square(8), 1, supports=[vi4.SimplySupported()], tension=force, element=vi4.C0IP(3)
    )
    before = vi4.evaluate(plate.solve(solver), (0.5, 0.5))
    assert before == pytest.approx([20 * 16 / (4 * np.pi**6)], rel=1e-2)
    force *= 1.1
    with pytest.raises(ValueError, match="buckl"):
        plate.solve(solver)
    assert vi4.evaluate(plate.u, (0.5, 0.5)) == before


def test_a_point_support_on_a_supported_edge_takes_half_of_its_vertex():
    plate = vi4.PlateProblem(square(8), 1, supports=[vi4.SimplySupported(), vi4.PointSupport((0, 0.5))])
    plate.solve(EXACT)
    half = vi4.evaluate(plate.support_reactions, (0, 0.5))[0] / 2
    assert half < 0
    assert plate.reactions == pytest.approx([-1 - half, half])


@pytest.mark.slow
@pytest.mark.parallel
def test_a_disc_stands_on_three_points_of_its_true_rim_at_their_own_heights():
    angles = 2 * np.pi * np.arange(3) / 3
    rim, heights = np.column_stack([np.cos(angles), np.sin(angles)]), np.array([0, 0.1, 0.2])
    supports = [vi4.PointSupport(rim, heights)]
    plate = vi4.PlateProblem(quadratic_disc(6), 1, supports=supports, poisson=0.25, element=vi4.C0IP(3))
    for _ in range(2):
        assert vi4.evaluate(plate.solve(), rim) == pytest.approx(heights, abs=1e-12)
        # Timoshenko and Woinowsky-Krieger give 0.0362 of the total load, for ν = 0.25.
        assert vi4.evaluate(plate.u, (0, 0)) - heights.mean() == pytest.approx([0.0362 * np.pi], rel=1e-2)
        heights *= -1


@pytest.mark.slow
def test_springs_of_any_stiffness_act_as_rigid_supports():
    def answer(*supports):
        plate = vi4.PlateProblem(square(6), 1, supports=supports, element=vi4.Argyris())
        return np.append(1e3 * vi4.evaluate(plate.solve(vi4.ActiveSet()), PROBES), plate.reactions)

    column, edges = vi4.PointSupport((0.41, 0.37)), vi4.Clamped()
    springs = vi4.ElasticSupport(None, 1e20, 1e20), vi4.PointSupport((0.41, 0.37), stiffness=1e20)
    assert answer(*springs) == pytest.approx(answer(edges, column), abs=1e-5)
