"""Abaqus, Nastran, VTK, Medit and DOLFIN XML files, as meshio and DOLFINx write them or people type them."""

import gzip
import re
import subprocess
import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io

import dolfinx_vi4 as vi4
from mesh_files import (
    MESHES,
    area,
    assert_refused_without_allocating,
    cell_count,
    corners,
    grid,
    length,
    named_length,
    on_first_rank,
    written,
)

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]

WRITERS = {
    "plate.inp": {},
    "plate.bdf": {},
    "free.nas": {"point_format": "free"},
    "large.bdf": {"cell_format": "fixed-large"},
    "plate.vtu": {},
    "text.vtu": {"binary": False},
    "plate.vtk": {},
    "text.vtk": {"file_format": "vtk42", "binary": False},
    "plate.mesh": {},
    "plate.meshb": {},
    "plate.xml": {},
}


def from_meshio(path):
    """A 2 by 1 plate with the tag 7 on its left side, and the tags 1 and 2 on its halves."""
    points, cells = grid(4, 2, size=(2, 1))
    blocks, tags = [("line", [(0, 1), (1, 2)]), ("triangle", cells)], [[7, 7], np.repeat([1, 2], 8)]
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), blocks, cell_data={"nastran:ref": tags})
    if path.suffix == ".inp":
        mesh.cell_sets = {"left": [[], np.arange(8)], "right": [[], np.arange(8, 16)], "wall": [[0, 1], []]}
        mesh.cell_sets = {
            name: [np.array(rows, int) for rows in sets] for name, sets in mesh.cell_sets.items()
        }
    elif path.suffix == ".xml":
        mesh = meshio.Mesh(points, blocks[1:], cell_data={"part": tags[1:]})
    on_first_rank(lambda: mesh.write(path, **WRITERS[path.name]))
    return path


@pytest.mark.parallel
@pytest.mark.parametrize("name", WRITERS)
def test_files_from_meshio(name, tmp_path, capfd):
    path = from_meshio(tmp_path / name)
    capfd.readouterr()
    data = vi4.read_mesh(path)
    assert capfd.readouterr() == ("", "")
    assert (cell_count(data), area(data.mesh)) == (16, pytest.approx(2))
    right = data.cell_tags.find(data.physical_groups["right"].tag if path.suffix == ".inp" else 2)
    assert area(data.mesh, right) == pytest.approx(1)
    assert (corners(data.mesh, 2, right)[..., 0] >= 1).all()
    if path.suffix != ".xml":
        assert length(data, data.physical_groups["wall"].tag if path.suffix == ".inp" else 7) == 1


@pytest.mark.parametrize(
    "name", ["plate.inp", "plate.bdf", "text.vtu", "text.vtk", "plate.mesh", "plate.xml"]
)
def test_text_as_editors_save_it(name, tmp_path):
    text = from_meshio(tmp_path / name).read_text()
    for content in [
        text.encode("utf-16"),
        text.replace("nastran:ref", "stål").encode("cp1252"),
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        ("\n" + text.replace("\n", " \n")).rstrip().encode(),
        gzip.compress(text.encode()),
    ]:
        data = vi4.read_mesh(written(tmp_path / f"copy{name[name.index('.') :].upper()}", content))
        assert area(data.mesh) == pytest.approx(2)


@pytest.mark.parametrize("name", WRITERS)
def test_truncated_files_are_refused_in_silence(name, tmp_path, capfd):
    content = from_meshio(tmp_path / name).read_bytes()
    capfd.readouterr()
    is_nastran = name.endswith((".bdf", ".nas"))
    # What follows the elements is optional in these two formats.
    last = re.search(rb"\*ELSET|CELL_DATA|\Z", content).start() - 20
    for end in np.linspace(30, last - 30 * name.endswith(".inp"), 12, dtype=int):
        # Nastran's last line is often left out, so its absence gives a warning, which is raised here.
        with pytest.raises(
            (ValueError, UserWarning) if is_nastran else ValueError, match=r"truncated|damaged"
        ):
            vi4.read_mesh(written(tmp_path / name, content[:end].rstrip()))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("count", [10**9, 10**15])
@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("text.vtk", rb"POINTS "),
        ("plate.vtk", rb"CELLS "),
        ("text.vtu", rb'NumberOfPoints="'),
        ("plate.vtu", rb'NumberOfCells="'),
        ("plate.mesh", rb"Vertices\s+"),
        ("plate.mesh", rb"Triangles\s+"),
        ("plate.xml", rb'<vertices size="'),
        ("plate.xml", rb'<cells size="'),
    ],
)
def test_absurd_counts_are_refused_without_allocating(name, place, count, tmp_path):
    content = from_meshio(tmp_path / name).read_bytes()
    path = written(tmp_path / name, re.sub(rb"(%s)\d+" % place, rb"\g<1>%d" % count, content))
    assert_refused_without_allocating(path, f"declares {count}")


@pytest.mark.parametrize("name", ["linear_4.1", "quadratic_2.2_binary", "quadrilaterals_9_4.1_binary"])
def test_vtu_from_dolfinx(name, tmp_path):
    source = vi4.read_mesh(MESHES / f"{name}.msh", MPI.COMM_SELF).mesh
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "plate.pvd", "w") as file:
        file.write_mesh(source)
    data = vi4.read_mesh(next(tmp_path.glob("*.vtu")))
    assert (area(data.mesh), data.cell_tags) == (pytest.approx(area(source)), None)


def test_vtu_of_which_meshio_would_drop_a_part(tmp_path):
    text = from_meshio(tmp_path / "text.vtu").read_text()
    piece = text[text.index("<Piece") : text.index("</Piece>") + 8]
    with pytest.raises(ValueError, match="2 pieces"):
        vi4.read_mesh(written(tmp_path / "a.vtu", text.replace(piece, 2 * piece).encode()))
    strip = re.sub(r'(Name="types"[^>]*>\s*3\s+3\s+)5', r"\g<1>6", text)
    with pytest.raises(ValueError, match=r"unsupported.*type 6"):
        vi4.read_mesh(written(tmp_path / "a.vtu", strip.encode()))


def test_the_command_for_another_format_works(tmp_path):
    points, cells = grid(2, 2)
    meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), [("triangle", cells)]).write(tmp_path / "plate.off")
    with pytest.raises(ValueError, match="meshio convert") as refusal:
        vi4.read_mesh(tmp_path / "plate.off")
    arguments = str(refusal.value).split(": meshio ")[1].split()
    program = "import meshio._cli; meshio._cli.main()"
    subprocess.run([sys.executable, "-c", program, *arguments], cwd=tmp_path, check=True)
    assert area(vi4.read_mesh(tmp_path / arguments[-1]).mesh) == pytest.approx(1)


# Nodes 11 to 14, 21 to 24 and 31 to 34 are the rows of a 3 by 2 plate.
ABAQUS_NODES = "".join(f"{10 * j + i + 11}, {i}., {j}.D0,\n" for j in range(3) for i in range(4))
ABAQUS = """*Heading
 typed, with a comma
*Part, name=Plate
*Node, nset=All
*Include, input=nodes.inp
*Node
99, 7., 7., 0., 0., 0., 1.
*Element, type=s4r,
 elset=Quads
1, 11, 12, 22, 21
** A comment does not end the list.
2, 12, 13,
   23, 22
*Element, type=CPE3
5, 13, 14, 24
6, 13, 24, 23
*ELEMENT, TYPE=M3D4, ELSET=QUADS
7, 21, 22, 32, 31
8, 22, 23, 33, 32
9, 23, 24, 34, 33
*Elset, elset="Two parts", generate
5, 999999999999
*Elset, elset=Union
Quads, 5
*Nset, nset=Rib
12, 22, 32
*Nset, nset=Corner
11, 12, 13, 14, 24, 34
*Nset, nset=Tip
34,
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Node
11, 5., 5., 5.
*Nset, nset=Wall, instance=Plate-1, generate
11, 31, 10
*Elset, elset=Wall, instance=Plate-1
1, 7
*Elset, elset=_Top, internal, instance=Plate-1
7, 8
*Surface, type=ELEMENT, name=Top
_Top, E3
*End Assembly
*Step
*Node Output
U
*End Step
"""


def abaqus(folder, text):
    written(folder / "nodes.inp", ABAQUS_NODES.encode())
    return vi4.read_mesh(written(folder / "job.inp", text.encode()))


@pytest.mark.key
def test_abaqus_sets_become_tags(tmp_path):
    data = abaqus(tmp_path, ABAQUS)
    groups = data.physical_groups
    areas = [area(data.mesh, data.cell_tags.find(groups[n].tag)) for n in ("Quads", "Two parts", "Union")]
    assert [area(data.mesh), *areas] == pytest.approx([6, 5, 4, 5.5])
    assert [named_length(data, name) for name in ("Wall", "Rib", "Corner", "Top")] == pytest.approx(
        [2, 2, 5, 2]
    )
    assert (groups["All"].dim, groups["Tip"].dim) == (0, 0)
    tips = corners(data.mesh, 0, data.ridge_tags.find(groups["Tip"].tag))
    assert np.concatenate(MPI.COMM_WORLD.allgather(tips)).ravel() == pytest.approx([8, 3])
    assert corners(data.mesh, 1, data.facet_tags.find(groups["Top"].tag))[..., 0] == pytest.approx(8)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("CPE3", "C3D4", "solid"),
        ("CPE3", "U1", "type 'U1'"),
        ("*End Part", "*Ngen\n1, 5\n*End Part", r"\*NGEN"),
        ("*End Assembly", "*Instance, name=B, part=Plate\n*End Instance", "several meshed parts"),
        ("99, 7.", "12, 7.", "node 12 more than once"),
        ("6, 13, 24, 23", "6, 13, 24, 77", "node 77"),
        ("Quads, 5", "Other", "set 'OTHER'"),
        ("nodes.inp", "job.inp", "includes itself"),
    ],
)
def test_abaqus_refusals(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        abaqus(tmp_path, ABAQUS.replace(old, new))


def test_beams_and_lost_elements_give_warnings(tmp_path):
    with pytest.warns(UserWarning, match="beams"):
        data = abaqus(
            tmp_path, ABAQUS.replace("*End Part", "*Element, type=B31, elset=B\n50, 11, 99\n*End Part")
        )
    assert area(data.mesh) == pytest.approx(6)
    points, cells = grid(3, 3)
    meshio.Mesh(points, [("triangle", np.delete(cells, 8, axis=0))]).write(tmp_path / "lost.inp")
    with pytest.warns(UserWarning, match="hole of one triangle"):
        vi4.read_mesh(tmp_path / "lost.inp")


NASTRAN = """SOL 101
CEND
begin bulk
$ small, free and large fields, tabs, blanks for zeros and short exponents
GRID           1
grid,2,,1.,0.,0.
GRID*                  3               0           10.-1          1.0D+0+G3
*G3                  0.0
GRID\t4\t\t0.\t1.\t0.  $ a comment
include 'more.dat'
CQUAD4         1      11       1       2       3       4     30.     0.1+Q1
+Q1                          0.1     0.1     0.1     0.1
CTRIA3*                2              12               2               5
*                      3
CBAR           3       7       4       1      0.      0.      1.
PSHELL        11       1     0.1
ENDDATA
"""


def nastran(folder, text):
    written(folder / "more.dat", b"GRID,5,,.2+1\n")
    return vi4.read_mesh(written(folder / "model.dat", text.encode()))


def test_nastran_in_all_its_field_formats(tmp_path):
    data = nastran(tmp_path, NASTRAN)
    assert [area(data.mesh, data.cell_tags.find(tag)) for tag in (11, 12)] == pytest.approx([1, 0.5])
    assert length(data, 7) == 1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("grid,2,,", "grid,2,5,", "coordinate system 5"),
        ("PSHELL", "CTETRA", "solid"),
        ("PSHELL ", "CTRIAX6", "CTRIAX6 cards"),
        ("grid,2,", "grid,9,", "node 2"),
    ],
)
def test_nastran_refusals(old, new, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        nastran(tmp_path, NASTRAN.replace(old, new))


def test_medit_with_other_sections_keeps_double_precision(tmp_path):
    text = """MeshVersionFormatted 1 # as FreeFEM writes it
Dimension
2
Identifier
"G=plate;1, Date: 01/02/03"
Vertices 3
0 0 0  0.123456789012 0 5  0 1 0
Edges 1
3 1 4
Triangles 1
1 2 3 0
SubDomainFromGeom 1
2 1 1 0
End"""
    data = vi4.read_mesh(written(tmp_path / "a.mesh", text.encode()))
    assert (area(data.mesh), length(data, 4)) == pytest.approx((0.123456789012 / 2, 1), rel=1e-14)
    assert (data.cell_tags, data.ridge_tags.values.tolist()) == (None, [5])


def test_markers_of_dolfin_xml(tmp_path):
    path = from_meshio(tmp_path / "plate.xml")
    # The first cell has the vertices (0, 0), (0, 0.5) and (0.5, 0.5).
    collection = """<mesh_value_collection type="uint" dim="1" size="1">
        <value cell_index="0" local_entity="1" value="3"/></mesh_value_collection>"""
    inside = path.read_text().replace("</mesh>", f"<domains>{collection}</domains></mesh>")
    assert length(vi4.read_mesh(written(tmp_path / "a.xml", inside.encode())), 3) == pytest.approx(0.5**0.5)
    tags = written(tmp_path / "edges.xml", f"<dolfin>{collection}</dolfin>".encode())
    assert length(vi4.read_mesh(path, tags=tags), 3) == pytest.approx(0.5**0.5)

    numbered = (
        b'<dolfin><mesh_function dim="1" size="1"><entity index="0" value="1"/></mesh_function></dolfin>'
    )
    written(tmp_path / "plate_facet_region.xml", numbered)
    with pytest.warns(UserWarning, match="plate_facet_region.xml were not read"):
        assert vi4.read_mesh(path).facet_tags is None
