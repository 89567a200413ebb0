"""Mixed cells, plates in other planes, and surfaces that touch or overlap."""

import re

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import dolfinx_vi4 as vi4
from cases import COMM, P2, paper_plate, square
from dolfinx_vi4.mesh import checks
from mesh_files import area, cell_count, corners, gmsh_text, grid, length, written

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]


def surfaces(folder, *parts, lines=()):
    """A file of several pairs (points, triangles) that share no node. Their tags count from 1."""
    points, elements = [], [(1, *line) for line in lines]
    for tag, (own, cells) in enumerate(parts, 1):
        elements += [(2 if len(cell) == 3 else 9, tag, *(cell + len(points) + 1)) for cell in np.array(cells)]
        points += [(*point, 0)[:3] for point in own]
    return written(folder / "plate.msh", gmsh_text(points, elements))


def vertex_count(data):
    return data.mesh.topology.index_map(0).size_global


@pytest.mark.key
def test_quadrilaterals_among_triangles_are_split_and_keep_their_tags(tmp_path):
    """A square in two groups, a dart that has one valid diagonal, and a triangle written with four nodes."""
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (3, 0.5, 0), (2.5, 0.5, 0), (0.5, 2, 0)]
    elements = [
        (3, 1, 1, 2, 3, 4),
        (3, 5, 2, 3, 4, 1),
        (3, 2, 2, 5, 3, 6),
        (2, 3, 2, 6, 3),
        (3, 4, 4, 3, 7, 7),
    ]
    data = vi4.read_mesh(written(tmp_path / "mixed.msh", gmsh_text(points, [*elements, (1, 9, 4, 1)])))
    assert (data.mesh.topology.cell_name(), cell_count(data), length(data, 9)) == ("triangle", 6, 1)
    areas = [area(data.mesh, data.cell_tags.find(tag)) for tag in range(1, 6)]
    assert areas == pytest.approx([1, 0.25, 0.75, 0.5, 1])


@pytest.mark.parametrize("kind", [16, 10])
def test_a_curved_quadrilateral_keeps_its_edges_when_it_is_split(kind, tmp_path):
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.15), (1, 0.5), (0.5, 1), (0, 0.5), (0.5, 0.45)]
    points = [(*point, 0) for point in [*points, (2, 0), (1.5, 0), (1.5, 0.5)]]
    elements = [(kind, 1, *range(1, 9 if kind == 16 else 10)), (9, 2, 2, 10, 3, 11, 12, 6)]
    data = vi4.read_mesh(written(tmp_path / "curved.msh", gmsh_text(points, elements)))
    assert (area(data.mesh, data.cell_tags.find(1)), area(data.mesh)) == pytest.approx((1.1, 1.6))


@pytest.mark.parallel
@pytest.mark.parametrize(("columns", "axes"), [([0, 2], "x = X and y = Z"), ([1, 2], "x = Y and y = Z")])
def test_a_plate_in_another_coordinate_plane(columns, axes, tmp_path):
    flat, cells = grid(2, 2, (3, 5), (2, 1))
    points = np.full((len(flat), 3), 7.0)
    points[:, columns] = flat
    with pytest.warns(UserWarning, match=axes) as caught:
        data = vi4.read_mesh(surfaces(tmp_path, (points, cells), lines=[(4, 1, 2)]))
    assert [warning.filename for warning in caught] == [__file__]
    ends = np.concatenate(COMM.allgather(corners(data.mesh, 1, data.facet_tags.find(4))))
    assert sorted(ends[0].tolist()) == [[3, 5], [3, 5.5]]


@pytest.mark.parametrize("seed", range(6))
def test_any_plane_is_laid_flat_as_the_warning_says(seed, tmp_path):
    flat, cells = grid(3, 2, size=(2, 1))
    points = Rotation.random(rng=seed).apply(np.pad(flat, [(0, 0), (0, 1)])) + np.array([4, -2, 1])
    points = points.astype(np.float32).astype(float) if seed % 2 else points
    with pytest.warns(UserWarning, match="laid") as caught:
        data = vi4.read_mesh(surfaces(tmp_path, (points, cells)))
    assert area(data.mesh) == pytest.approx(2, rel=1e-6 if seed % 2 else 1e-13)
    formulas = re.search(r"x = (.*) and y = (.*)\. Give", str(caught[0].message)).groups()
    names = dict(zip("XYZ", points[data.mesh.geometry.input_global_indices].T, strict=True))
    stated = [eval(re.sub(r"(\d) ([XYZ])", r"\1 * \2", formula), names) for formula in formulas]
    assert pytest.approx(np.array(stated), abs=1e-7) == data.mesh.geometry.x[:, :2].T


@pytest.mark.parallel
def test_unjoined_surfaces_warn_and_merge_gives_the_whole_plate(tmp_path):
    """The paper's plate at 1/h = 16, whose energy is from an independent program."""
    halves = [grid(8, 16, (left, 0), (0.5, 1)) for left in (0, 0.5 + 1e-13)]
    path = surfaces(tmp_path, *halves, lines=[(7, 137, 138), (7, 154, 155)])  # one edge from each side
    with pytest.warns(UserWarning, match=r"17 nodes coincide.*\(0.5, 0\).*merge=True"):
        slit = vi4.read_mesh(path)
    joined = vi4.read_mesh(path, merge=True)
    assert (vertex_count(slit), vertex_count(joined)) == (18 * 17, 17 * 17)
    assert (length(slit, 7), length(joined, 7)) == pytest.approx((1 / 8, 1 / 16))
    assert area(joined.mesh, joined.cell_tags.find(2)) == pytest.approx(0.5)
    problem = paper_plate(joined.mesh, P2)
    problem.solve()
    assert problem.report.energy == pytest.approx(-136.8013365964, rel=1e-9)


def test_merge_joins_loose_triangles_and_the_nodes_on_curved_edges(tmp_path):
    points, cells = grid(3, 3)
    parts = []
    for nodes in points[cells]:
        nodes = np.vstack([nodes, (nodes + np.roll(nodes, -1, axis=0)) / 2])
        parts.append((nodes + 0.2 * nodes[:, ::-1] ** 2 * np.array([1, 0]), [range(6)]))
    data = vi4.read_mesh(surfaces(tmp_path, *parts), merge=True)
    assert (vertex_count(data), data.mesh.geometry.index_map().size_global) == (16, 49)
    assert area(data.mesh) == pytest.approx(1)


@pytest.mark.parametrize("shift", [0, 0.123])
def test_touching_surfaces_whose_nodes_do_not_match(shift, tmp_path):
    path = surfaces(tmp_path, grid(2, 2), grid(3, 3, (1, shift)))
    with pytest.warns(UserWarning, match="hanging nodes"):
        assert area(vi4.read_mesh(path).mesh) == pytest.approx(2)
    with pytest.raises(ValueError, match=r"hanging nodes.*BooleanFragments"):
        vi4.read_mesh(path, merge=True)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_narrow_gap_and_an_island_in_a_hole_are_left_alone(scale, tmp_path):
    points, cells = grid(3, 3)
    parts = [(points, np.delete(cells, [8, 9], axis=0)), grid(2, 2, (0.34, 0.34), (0.32, 0.32))]
    parts.append(grid(3, 3, (1.0001, 0)))
    path = surfaces(tmp_path, *[(scale * points, cells) for points, cells in parts])
    assert vertex_count(vi4.read_mesh(path, merge=True)) == 16 + 9 + 16


OVERLAPS = {
    "inside": (grid(2, 2), grid(1, 1, (0.1, 0.2), (0.05, 0.05))),
    "twice": (grid(2, 2), grid(2, 2)),
    "twice, meshed differently": (grid(2, 2), grid(3, 3)),
    "by whole cells": (grid(2, 2), grid(2, 2, (0.5, 0))),
    "by a strip": (grid(2, 2), grid(2, 2, (0.99, 0))),
    "at a corner": (grid(1, 1), grid(1, 1, (0.99, 0.99))),
    "a cross": (grid(1, 1, (0, 0.2), (1, 0.01)), grid(1, 1, (0.2, 0), (0.01, 1))),
}


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("parts", OVERLAPS.values(), ids=OVERLAPS)
def test_overlapping_surfaces_are_refused(parts, merge, tmp_path):
    with pytest.raises(ValueError, match="overlap near"):
        vi4.read_mesh(surfaces(tmp_path, *parts), merge=merge)


def test_random_rectangles_are_refused_exactly_if_they_overlap(tmp_path):
    """Two convex sets are apart if an edge of one separates them."""
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        parts = []
        for _ in range(2):
            points, cells = grid(*rng.integers(1, 4, 2), size=rng.uniform(0.05, 1, 2))
            turn = Rotation.from_rotvec([0, 0, rng.uniform(0, 7)]).as_matrix()[:2, :2]
            parts.append((points @ turn + rng.uniform(0, 0.6, 2), cells))
        pairs = [(parts[0][0], parts[1][0]), (parts[1][0], parts[0][0])]
        apart = any((a @ edge[:2] + edge[2]).min() > 0 for a, b in pairs for edge in ConvexHull(b).equations)
        outcomes.add(apart)
        if apart:
            assert cell_count(vi4.read_mesh(surfaces(tmp_path, *parts))) == sum(len(c) for _, c in parts)
        else:
            with pytest.raises(ValueError, match="overlap"):
                vi4.read_mesh(surfaces(tmp_path, *parts))
    assert outcomes == {False, True}


@pytest.mark.parallel
def test_a_mesh_is_checked_once_unless_it_moves(tmp_path, monkeypatch):
    calls, check = [], checks._check_shapes
    monkeypatch.setattr(checks, "_check_shapes", lambda domain: calls.append(check(domain)))
    made, read = square(2), vi4.read_mesh(surfaces(tmp_path, grid(2, 2))).mesh
    for domain in (made, made, read):
        checks.check_mesh(domain)
    assert len(calls) == 1
    read.geometry.x[(read.geometry.x == (0.5, 0.5, 0)).all(axis=1), 1] = 1e-9
    with pytest.raises(ValueError, match="degenerate"):
        checks.check_mesh(read)
