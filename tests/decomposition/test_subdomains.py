"""Overlapping subdomains, their spaces and their colours."""

import numpy as np
import pytest
from dolfinx import mesh

import dolfinx_vi4 as vi4
from cases import COMM, disc, largest, paper_plate, square
from cases.schwarz import paper_problem, unknowns_of, whole_matrix

pytestmark = pytest.mark.parallel


def merged(by_subdomain):
    return {k: value for share in COMM.allgather(by_subdomain) for k, value in share.items()}


def local_unknowns(problem, subdomains):
    """For each subdomain, the global indices of its unknowns."""
    parts = subdomains.restrict(0)
    ordinals = {k: np.arange(1.0, len(part) + 1) for k, part in parts.items()}
    for k in range(len(subdomains)):
        x = unknowns_of(problem, subdomains.extend({k: ordinals[k]} if k in parts else {})).round()
        yield np.flatnonzero(x)[np.argsort(x[x != 0])]


@pytest.mark.parametrize("overlap", [1, 2, 4])
def test_boxes_are_the_papers_subdomains(overlap):
    problem = paper_problem("plate", 24)
    subdomains = vi4.Subdomains(problem, (3, 3), overlap)
    sizes = merged({k: len(part) for k, part in subdomains.restrict(0).items()})
    domain = problem.u.function_space.mesh
    assert len(subdomains) == 9
    assert len(set(subdomains.colours)) == 4
    for k, corner in enumerate(np.ndindex(3, 3)):
        low, high = (8 * np.array(corner) - overlap).clip(0), (8 * np.array(corner) + 8 + overlap).clip(0, 24)
        centres = 24 * mesh.compute_midpoints(domain, 2, subdomains.cells(k))[:, :2]
        assert np.all((low < centres) & (centres < high))
        assert COMM.allreduce(len(centres)) == np.prod(high - low)
        assert sizes[k] == 4 * np.prod(high - low - 1)


@pytest.mark.parametrize("layout", [(4, 4), 7])
@pytest.mark.parametrize("element", [vi4.C0IP(), vi4.Morley()], ids=["P2", "Morley"])
def test_local_spaces_cover_and_those_of_one_colour_are_orthogonal(element, layout):
    problem = vi4.PlateProblem(disc(8), element=element)
    subdomains = vi4.Subdomains(problem, layout, overlap=1)
    matrix, matrices = whole_matrix(problem).toarray(), merged(subdomains.matrices())
    spaces = list(local_unknowns(problem, subdomains))
    assert set(np.concatenate(spaces)) == set(range(len(matrix)))
    for k, rows in enumerate(spaces):
        assert np.array_equal(matrices[k].toarray(), matrix[np.ix_(rows, rows)])
        for other in np.flatnonzero(subdomains.colours[:k] == subdomains.colours[k]):
            assert np.abs(matrix[np.ix_(rows, spaces[other])]).max() < 1e-10 * matrix.max()


def test_restriction_is_the_transpose_of_extension():
    problem = paper_problem("plate", 8)
    subdomains = vi4.Subdomains(problem, 3, overlap=1)
    v = problem.solve(vi4.ActiveSet())
    restricted, rng = subdomains.restrict(v), np.random.default_rng(COMM.rank)
    parts = {k: rng.normal(size=len(part)) for k, part in restricted.items()}
    extended = unknowns_of(problem, subdomains.extend(parts))
    assert extended @ unknowns_of(problem, v) == pytest.approx(
        COMM.allreduce(sum(parts[k] @ restricted[k] for k in parts))
    )
    assert largest(subdomains.extend({}).x.array) == 0


def test_a_count_gives_balanced_parts_and_empty_boxes_are_left_out():
    problem = vi4.PlateProblem(disc(12))
    parts = vi4.Subdomains(problem, 6, overlap=1)
    sizes = [COMM.allreduce(len(parts.cells(k))) for k in range(len(parts))]
    assert len(sizes) == 6
    assert max(sizes) < 1.5 * min(sizes)
    # Of 10 × 10 boxes, the three at each corner miss the disc.
    assert len(vi4.Subdomains(problem, (10, 10))) <= 100 - 12


def test_bad_arguments_are_refused_on_every_rank():
    with pytest.raises(TypeError, match="problem must be"):
        vi4.Subdomains(square(4), (2, 2))
    subdomains = vi4.Subdomains(paper_plate(square(4)), (2, 2))
    with pytest.raises(ValueError, match=r"parts\[0\]"):
        subdomains.extend({0: np.zeros(1000)} if COMM.rank == 0 else {})
