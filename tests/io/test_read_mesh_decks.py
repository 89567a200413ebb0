"""The files of structural programs, with the habits of Salome, Abaqus/CAE and Nastran."""

import gzip
import sys

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import COMM
from mesh_files import MESHES, area, cell_count, corners, named_length, on_first_rank, written

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]


def read(folder, files):
    """The first of the files, after writing them all."""
    for name, text in files.items():
        on_first_rank(lambda name=name: (folder / name).parent.mkdir(parents=True, exist_ok=True))
        written(folder / name, text if isinstance(text, bytes) else text.encode())
    return vi4.read_mesh(folder / next(iter(files)))


def named_area(data, name):
    dimension, tag = data.physical_groups[name]
    assert dimension == 2
    return area(data.mesh, data.cell_tags.find(tag))


def named_points(data, name):
    points = corners(data.mesh, 0, data.ridge_tags.find(data.physical_groups[name].tag))
    return sorted(np.concatenate(COMM.allgather(points)).reshape(-1, 2).round(9).tolist())


def unv_rows(numbers):
    lines = [numbers[start : start + 8] for start in range(0, len(numbers), 8)]
    return "".join("".join(f"{number:10d}" for number in line) + "\n" for line in lines)


def unv(points, elements, groups=(), dataset=2467):
    """An element is a descriptor, a material and nodes. A group is a number, a name, nodes and elements."""
    bodies = {164: "         1  SI: Meter (newton)         2\n", 2411: "", 2412: "", dataset: ""}
    for label, point in enumerate(points, 1):
        bodies[2411] += unv_rows([label, 1, 1, 11]) + "".join(f"{x:25.16E}" for x in (*point, 0)) + "\n"
    for label, (descriptor, material, *nodes) in enumerate(elements, 1):
        bodies[2412] += unv_rows([label, descriptor, 2, material, 7, len(nodes)])
        bodies[2412] += unv_rows([0, 1, 1] if descriptor < 40 else []) + unv_rows(nodes)
    padding = [0, 0] if dataset >= 2435 else []
    for number, name, nodes, members in groups:
        pairs = [(7, node) for node in nodes] + [(8, member) for member in members]
        bodies[dataset] += unv_rows([number, *[0] * 6, len(pairs)]) + f"{name}\n"
        bodies[dataset] += unv_rows([word for pair in pairs for word in (*pair, *padding)]) or "\n"
    return "".join(f"    -1\n{number:6d}\n{body}    -1\n" for number, body in bodies.items())


STRIP = [(0, 0), (1, 0), (3, 0), (0, 1), (1, 1), (3, 1)]
STRIP_ELEMENTS = [(11, 1, 1, 4), (11, 1, 3, 6), (11, 1, 1, 2), (44, 1, 1, 2, 5, 4), (44, 2, 2, 3, 6, 5)]


@pytest.mark.parametrize("dataset", [2429, 2435, 2452, pytest.param(2467, marks=pytest.mark.parallel), 2477])
def test_unv_groups_keep_their_own_members_and_whole_names(dataset, tmp_path):
    groups = [
        (0, "left wall", [], [1]),
        (1, "left walls", [], [1, 2]),
        (2, "nothing", [], []),
        (3, "slab", [1, 2, 4, 5], []),
        (4, "slab", [], [4]),
        (1, "top", [4, 5, 6], []),
        (5, "pin", [3], [99]),  # as Gmsh writes a point
    ]
    data = read(tmp_path, {"a.unv": unv(STRIP, STRIP_ELEMENTS, groups, dataset).replace("\n", "\r\n")})
    assert list(data.physical_groups) == ["left wall", "left walls", "slab", "top", "pin"]
    assert [named_length(data, name) for name in ("left wall", "left walls", "top")] == [1, 2, 3]
    assert (named_area(data, "slab"), named_points(data, "pin")) == (pytest.approx(1), [[3, 0]])
    assert [data.physical_groups[name].tag for name in ("left wall", "left walls", "slab")] == [0, 1, 4]


def test_unv_materials_tag_the_cells_if_no_group_does(tmp_path):
    data = read(tmp_path, {"a.unv": unv(STRIP, STRIP_ELEMENTS, [(1, "wall", [], [2])])})
    assert [area(data.mesh, data.cell_tags.find(tag)) for tag in (1, 2)] == pytest.approx([1, 2])
    assert data.facet_tags.values.tolist() == [1]


@pytest.mark.parametrize("nodes", [(42, 1, 1, 2, 3, 8, 7, 9), (45, 1, 1, 2, 3, 4, 5, 6, 7, 9)])
def test_parabolic_unv_elements(nodes, tmp_path):
    points = [(0, 0), (1, -0.3), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (1, 1), (0, 1)]
    data = read(tmp_path, {"a.unv": unv(points, [(22, 1, 1, 2, 3), nodes], [(1, "arc", [], [1])])})
    assert area(data.mesh) == pytest.approx((2 if nodes[0] == 42 else 4) + 2 / 3 * 2 * 0.3)
    assert named_length(data, "arc") == pytest.approx(2)


def test_what_a_unv_file_loses_is_named(tmp_path):
    with pytest.warns(UserWarning, match="type 161 were left out"):
        read(tmp_path, {"a.unv": unv(STRIP, [*STRIP_ELEMENTS, (161, 1, 3)], [(1, "mass", [], [6])])})
    with pytest.warns(UserWarning, match="group wall has members that the file does not list"):
        read(tmp_path, {"a.unv": unv(STRIP, STRIP_ELEMENTS, [(1, "wall", [], [1, 9])])})
    with pytest.raises(ValueError, match="solid"):
        read(tmp_path, {"a.unv": unv(STRIP, [(111, 1, 1, 2, 3, 4)])})


@pytest.mark.parallel
def test_med_groups_of_cells_edges_and_nodes_need_no_gmsh(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    data = vi4.read_mesh(MESHES / "salome.med")
    assert [named_area(data, name) for name in ("slab", "soft part")] == pytest.approx([6, 2])
    assert [named_length(data, name) for name in ("left wall", "sides", "bottom")] == [2, 4, 3]
    assert named_points(data, "pin") == [[3, 2]]


def test_med_refusals(tmp_path):
    with pytest.raises(ValueError, match=r"2 meshes \(plate, tool\)"):
        vi4.read_mesh(MESHES / "two_meshes.med")
    content = (MESHES / "salome.med").read_bytes()
    for end in (20, len(content) * 2 // 3, len(content) - 8):
        with pytest.raises(ValueError, match="truncated"):
            read(tmp_path, {"cut.med": content[:end]})


def cae(assembly, instance="Part-1-1", placement=""):
    """A 2 by 2 plate whose rows of nodes are 1 to 3, 4 to 6 and 7 to 9, beside a rigid tool."""
    nodes = "".join(f"{3 * j + i + 1}, {i}., {j}.\n" for j in range(3) for i in range(3))
    cells = "".join(f"{n}, {k}, {k + 1}, {k + 4}, {k + 3}\n" for n, k in enumerate([1, 2, 4, 5], 1))
    return f"""*Part, name=Part-1
*Node
{nodes}*Element, type=S4R
{cells}*Nset, nset=Set-1, generate
1, 9, 1
*Elset, elset=Set-1, generate
1, 4, 1
*Nset, nset="t=0.5, top"
7, 8, 9
*Nset, nset=edge.1
1, 2
*End Part
*Part, name=Tool
*End Part
*Assembly, name=Assembly
*Instance, name={instance}, part=PART-1
{placement}*End Instance
*Instance, name=Tool-1, part=Tool
*Node
3, 0., 0., 1.
*Nset, nset=edge.1
3,
*End Instance
*Node
9, 5., 5., 5.
{assembly}
*End Assembly
"""


@pytest.mark.parallel
def test_an_assembly_and_its_part_keep_their_sets_apart(tmp_path):
    sets = "*Nset, nset=SET-1, instance=Part-1-1\n1, 4, 7\n*Elset, elset=SET-1, instance=Part-1-1\n1, 3"
    data = read(tmp_path, {"job.inp": cae(sets)})
    assert (named_length(data, "SET-1"), named_area(data, "Part-1-1.Set-1")) == pytest.approx((2, 4))
    assert named_length(data, "t=0.5, top") == 2


@pytest.mark.parametrize(
    ("instance", "sets"),
    [
        ("Part-1-1", "*Nset, nset=wall\nPart-1-1.1, part-1-1.2, Assembly.Part-1-1.3"),
        ("Part-1-1", "*Nset, nset=wall\nPart-1-1.EDGE.1, Part-1-1.3, Tool-1.6, Tool-1.edge.1, 9"),
        ('"My plate.2"', '*Nset, nset=wall\n"My plate.2".1, "My plate.2.2", "My plate.2".3'),
        ("P", "*Nset, nset=wall, instance=p\nedge.1, 3\n*Nset, nset=wall, instance=Tool-1\n6, edge.1"),
        ("P", "*Nset, nset=Set-1, instance=P\n1, 2, 3\n*Nset, nset=wall\nSet-1"),
        ("P", "*NSET, NSET = wall,\n INSTANCE = P, GEN\n1, 3"),
        ("P", "*Nset, nset=wall, generate\nP.1, P.3, 1"),
        ("P", "*Surface, name=wall\nP.1, S1\nP.2, S1"),
        ("P", "*Nset, nset=n, instance=P\n1, 2, 3\n*Surface, name=wall, type=NODE\nn, 1."),
    ],
)
def test_members_of_an_assembly_set(instance, sets, tmp_path):
    data = read(tmp_path, {"job.inp": cae(sets, instance, placement="10., 20.\n")})
    assert named_length(data, "wall") == 2
    assert (corners(data.mesh, 1, data.facet_tags.find(data.physical_groups["wall"].tag))[..., 1] == 20).all()


def test_what_an_assembly_adds_is_not_lost_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="SPRING1 were left out"):
        read(tmp_path, {"job.inp": cae("*Element, type=Spring1, elset=S\n1, Part-1-1.5")})
    with pytest.raises(ValueError, match="the assembly itself"):
        read(tmp_path, {"job.inp": cae("*Element, type=S3\n1, Part-1-1.3, 9, Part-1-1.6")})


@pytest.mark.parametrize(
    "line",
    [
        "*INCLUDE,INPUT=parts/all.inp",
        '* Include,\n\tinput\t= "Parts\\ALL.inp" ',
        "*include, input=parts/all.inp,",
    ],
)
def test_abaqus_includes(line, tmp_path):
    files = {
        "job.inp": f"*Heading\n{line}\n*Step\n",
        "parts/all.inp": "*Include, input=sub/a.inp",
        "sub/a.inp": cae(""),
    }
    assert cell_count(read(tmp_path, files)) == 4


GRIDS = "".join(f"GRID,{label},,{x}.,{y}.\n" for label, (x, y) in enumerate(STRIP, 1))
LEFT, RIGHT = "CQUAD4,1,1,1,2,5,4\n", "CQUAD4  2       2       2       3       6       5\n"


def deck(cards):
    return f"SOL 101\nINCLUDE 'absent.dat'\nCEND\nBEGIN BULK\n{GRIDS}{cards}\n{LEFT}ENDDATA\n"


@pytest.mark.parametrize(
    "line",
    [
        pytest.param("INCLUDE 'sub/right half.blk'  $ it's the right half", marks=pytest.mark.parallel),
        "INCLUDE\t'sub/right half.blk'",
        '\tinclude"sub/right half.blk"',
        "INCLUDE 'sub/\n         right half\n  .blk'",
        "INCLUDE sub/,\n   right half.blk $ no quotes",
        "INCLUDE = SUB\\Right half.BLK",
        "INCLUDE 'C:\\work\\right.gz'",
        "INCLUDE 'parts/beside_main.blk'",
        "INCLUDE 'sub/beside_itself.blk'",
        f"$ INCLUDE 'absent.blk'\n{RIGHT}DEQATN  1       F(A,B)=A+B;\n        G=MAX(F,1.)\nPARAM POST -1",
        "CQUAD4  2       2       2       3       6       5                       +A,1",
        "CQUAD4,2,2,\n2,3,6,5\nSPC1,1,123,1,\n4",
        "GRID*,7,,9.,9.,9.\nCQUAD4*,2,2,2,3,+\n*,6,5",
    ],
)
def test_nastran_includes_and_other_cards(line, tmp_path):
    files = {
        "main.bdf": deck(line) + "INCLUDE 'absent.blk'\n",
        "sub/right half.blk": RIGHT.rstrip(),
        "right.gz": gzip.compress(f"BEGIN BULK\n{RIGHT}".encode()),
        "parts/beside_main.blk": "INCLUDE 'sub/right half.blk'\n",
        "sub/beside_itself.blk": "INCLUDE 'right half.blk'\n",
    }
    data = read(tmp_path, files)
    assert [area(data.mesh, data.cell_tags.find(tag)) for tag in (1, 2)] == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("files", "words", "count"),
    [
        pytest.param({"a.bdf": GRIDS + LEFT + RIGHT.rstrip()}, "no ENDDATA", 2, marks=pytest.mark.parallel),
        ({"a.bdf": deck("INCLUDE 'b'"), "b": RIGHT + "ENDDATA\n"}, "after an ENDDATA", 1),
        ({"a.bdf": LEFT + "INCLUDE 'b'\n", "b": f"BEGIN BULK\n{GRIDS}{RIGHT}ENDDATA"}, "before BEGIN", 1),
        ({"a.bdf": deck("INCLUDE 's/b'"), "s/b": "INCLUDE 'c'", "c": RIGHT, "s/c": ""}, "c may mean", 2),
    ],
)
def test_nastran_files_that_may_be_incomplete_are_read_with_a_warning(files, words, count, tmp_path):
    with pytest.warns(UserWarning, match=words):
        assert cell_count(read(tmp_path, files)) == count


def test_no_include_is_skipped(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.blk"):
        read(tmp_path, {"a.bdf": deck("INCLUDE\t'absent.blk' $ lost")})
    with pytest.raises(ValueError, match="includes itself"):
        read(tmp_path, {"a.bdf": deck("INCLUDE 'b'"), "b": "INCLUDE 'b'"})
    with pytest.raises(ValueError, match="superelements"):
        read(tmp_path, {"a.bdf": deck("BEGIN SUPER=1")})
