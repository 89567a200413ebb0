"""The decomposition of the convergence proofs."""

import gc

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import dome, largest, paper_plate, square
from cases.elements import ELEMENTS, distorted
from cases.internals import discrete_of
from cases.schwarz import gathered, paper_problem, unknowns_of, whole_matrix


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "layout", "coarse"),
    [
        *((name, (3, 3), True) for name in ELEMENTS),
        pytest.param("Morley", (2, 3), True, marks=pytest.mark.parallel),
        pytest.param("P2", 5, False, marks=pytest.mark.parallel),
    ],
)
def test_the_parts_add_up_are_local_and_are_feasible(name, layout, coarse):
    domain = distorted(name, 12)
    problem = vi4.PlateProblem(domain, 1e3, lower=-0.1, upper=dome, element=ELEMENTS[name])
    # From one solution to another, so that both ends touch the obstacles.
    other = vi4.PlateProblem(
        domain, lambda x: 2e4 * (x[0] - 0.6), lower=-0.1, upper=dome, element=ELEMENTS[name]
    )
    v = problem.solve(vi4.ActiveSet())
    w = v.copy()
    w.x.array[:] = other.solve(vi4.ActiveSet()).x.array - v.x.array
    split = vi4.stable_decomposition(problem, v, w, layout, overlap=1, coarse=coarse)

    parts = [split.coarse, *split.local]
    assert largest(sum(part.x.array for part in parts) - w.x.array) < 1e-12
    assert (largest(split.coarse.x.array) > 0) == coarse
    system, matrix = discrete_of(problem).system(), whole_matrix(problem)
    start, step, *steps = (unknowns_of(problem, f) for f in (v, w, *parts))
    assert np.all(start + steps <= gathered(system.upper) + 1e-13)
    assert np.all(start + steps >= gathered(system.lower) - 1e-13)
    assert split.constant == pytest.approx(2 * sum(x @ matrix @ x for x in steps) / (step @ matrix @ step))
    if coarse:
        subdomains = vi4.Subdomains(problem, layout, overlap=1)
        for k, part in enumerate(split.local):
            own = {j: x for j, x in subdomains.restrict(part).items() if j == k}
            assert largest(subdomains.extend(own).x.array - part.x.array) < 1e-12


def test_the_constant_is_bounded_with_two_levels_and_grows_with_one():
    def w(x):
        return -((np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])) ** 2)

    problems = [paper_problem("plate", n) for n in (16, 32, 64)]
    one, two = (
        np.array(
            [
                vi4.stable_decomposition(p, 0, w, (4 << i, 4 << i), 1, coarse).constant
                for i, p in enumerate(problems)
            ]
        )
        for coarse in (False, True)
    )
    # The paper's bound is 1/(Hδ³).
    assert np.log2(one[1:] / one[:-1]) == pytest.approx([4, 4], abs=0.3)
    assert two[2] / two[1] == pytest.approx(1, abs=0.25)


@pytest.mark.parallel
def test_infeasible_ends_are_refused():
    problem = paper_plate(square(4))
    with pytest.raises(ValueError, match=r"v must lie between"):
        vi4.stable_decomposition(problem, 1, -1)
    with pytest.raises(ValueError, match=r"v \+ w must lie between"):
        vi4.stable_decomposition(problem, 0, 1)


@pytest.mark.parallel
@pytest.mark.parametrize("enforce", ["nodes", "everywhere"])
def test_parts_keep_the_signs_of_every_bounded_unknown(enforce):
    problem = vi4.PlateProblem(square(12), element=vi4.C0IP(3), enforce=enforce)
    space = discrete_of(problem).subspace

    def w(x):
        """It dips between the vertices, where J_H does not look."""
        return np.sin(np.pi * x[:2]).prod(axis=0) ** 2 * (1 - 0.5 * np.sin(12 * np.pi * x[0]) ** 2)

    whole = discrete_of(problem).unknowns_of(w)
    parts = vi4.stable_decomposition(problem, 0, w, (4, 4))
    positive = vi4.CoarseSpace(problem, (4, 4)).interpolate_positive(w)
    unknowns = np.array([space.sample(part) for part in (positive, parts.coarse, *parts.local)])
    assert np.all((whole.clip(max=0) - 1e-12 <= unknowns) & (unknowns <= whole.clip(min=0) + 1e-12))
    assert unknowns[1:].sum(axis=0) == pytest.approx(whole, abs=1e-12)
    assert largest(unknowns[1]) > 0.2


def test_a_coarse_space_keeps_its_problem_alive():
    coarse = vi4.CoarseSpace(
        vi4.PlateProblem(square(8, "quadrilateral"), element=vi4.BognerFoxSchmit()), (4, 4)
    )
    gc.collect()
    assert largest(coarse.interpolate_positive(1.0).x.array) == pytest.approx(1)
