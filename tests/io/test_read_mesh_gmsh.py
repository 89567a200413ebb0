"""The formats that are read through Gmsh, and what Gmsh writes in the others."""

import importlib.util
import re
import subprocess
import sys

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from cases import COMM
from dolfinx_vi4.io.meshes import gmsh_process
from mesh_files import area, cell_count, length, named_length, on_first_rank, written

pytestmark = [
    pytest.mark.skipif(importlib.util.find_spec("gmsh") is None, reason="needs Gmsh"),
    pytest.mark.filterwarnings("error::UserWarning"),
]

SQUARES = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\nRectangle(2) = {1, 0, 0, 1, 1};\n'
PLATE = f"""{SQUARES}BooleanFragments{{Surface{{1, 2}}; Delete;}}{{}}
Physical Curve("wall", 7) = Curve In BoundingBox{{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1}};
Physical Surface("left", 1) = {{1}};
Physical Surface("right", 2) = {{2}};
Recombine Surface{{2}};
Mesh.MeshSizeMax = 0.4;
"""
EXPORTS = f"""{PLATE}Mesh 2;
Mesh.SaveElementTagType = 2;
Save "plate.unv"; Save "plate.bdf"; Save "plate.vtk"; Save "plate.mesh";
Mesh.SaveGroupsOfNodes = 1; Save "plate.inp";
Mesh.MshFileVersion = 4.0; Save "old.msh"; Mesh.MshFileVersion = 4.1;
Mesh.SecondOrderIncomplete = 1; Mesh.ElementOrder = 2; Delete Meshes; Mesh 2;
Save "second.inp"; Save "second.unv";
Mesh.SecondOrderIncomplete = 0; Delete Meshes; Mesh 2;
Save "complete.unv";
Mesh.ElementOrder = 3; Delete Meshes; Mesh 2;
Save "third.msh"; Save "third.unv";
Delete Meshes; Delete Physicals;
Disk(9) = {{0.5, 0.5, 0, 0.2}};
BooleanDifference{{Surface{{1}}; Delete;}}{{Surface{{9}}; Delete;}}
Save "plate.step";
"""


def run_gmsh(folder, *arguments):
    program = "import gmsh, sys; gmsh.initialize(sys.argv, run=True); gmsh.finalize()"
    command = [sys.executable, "-c", program, *arguments, "-v", "1"]
    on_first_rank(lambda: subprocess.run(command, cwd=folder, check=True))


def export_med(folder):
    program = "import gmsh; gmsh.initialize(); print(gmsh.option.getString('General.BuildOptions'))"
    options = subprocess.check_output([sys.executable, "-c", program]) if COMM.rank == 0 else None
    if b"Med" not in COMM.bcast(options).split():
        pytest.skip("this Gmsh cannot write MED")
    run_gmsh(folder, "plate.geo", "-2", "-o", "plate.med")


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = COMM.bcast(tmp_path_factory.mktemp("gmsh"))
    written(folder / "plate.geo", PLATE.encode())
    run_gmsh(folder, written(folder / "exports.geo", EXPORTS.encode()).name, "-parse_and_exit")
    return folder


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(f"plate.{suffix}", marks=pytest.mark.parallel) for suffix in ("geo", "unv", "med")),
        *("complete.unv", "third.unv"),
        *("plate.inp", "plate.bdf", "plate.vtk", "plate.mesh", "second.inp", "second.unv", "third.msh"),
    ],
)
def test_one_plate_in_every_format(name, exported, capfd):
    if name.endswith("med"):
        export_med(exported)
    data = vi4.read_mesh(exported / name)
    assert capfd.readouterr() == ("", "")
    assert (data.mesh.topology.cell_name(), area(data.mesh)) == ("triangle", pytest.approx(2))
    if name.endswith(("bdf", "vtk", "mesh")):  # these have numbers and no names
        wall, right = length(data, 7), 2
    else:
        wall, right = named_length(data, "wall"), data.physical_groups["right"].tag
    assert (wall, area(data.mesh, data.cell_tags.find(right))) == pytest.approx((1, 1))


@pytest.mark.parametrize("prefix", [b".MILLI.", b"$"])
def test_step_is_meshed_with_curved_cells_in_its_own_unit(prefix, exported, tmp_path):
    content = (exported / "plate.step").read_bytes().replace(b".MILLI.", prefix)
    data = vi4.read_mesh(written(tmp_path / "plate.STP", content), merge=True)
    assert area(data.mesh) == pytest.approx(2 - 0.04 * np.pi, abs=1e-6)


def test_the_command_for_old_msh_works(exported):
    with pytest.raises(ValueError, match="Convert it: gmsh") as refusal:
        vi4.read_mesh(exported / "old.msh")
    run_gmsh(exported, *str(refusal.value).split(": gmsh ")[1].split())
    assert area(vi4.read_mesh(exported / "new.msh").mesh) == pytest.approx(2)


def test_a_script_in_utf16_that_includes_another_and_leaves_out_a_surface(tmp_path):
    written(tmp_path / "squares.geo", SQUARES.encode())
    script = 'Include "squares.geo";\nPhysical Surface("stål") = {2};\n'.encode("utf-16")
    with pytest.warns(UserWarning, match="surfaces 1 are in no Physical Surface"):
        data = vi4.read_mesh(written(tmp_path / "plate.geo", script))
    assert (area(data.mesh), list(data.physical_groups)) == (pytest.approx(1), ["stål"])


def test_the_last_statement_counts_without_a_line_end(tmp_path):
    script = SQUARES + "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    assert area(vi4.read_mesh(written(tmp_path / "plate.geo", script.encode())).mesh) == pytest.approx(1)


def test_a_script_needs_no_physical_surface(tmp_path):
    script = re.sub("Physical Surface.*|Recombine.*", "", PLATE) + "Mesh 2;\n"
    coarse, fine = (
        vi4.read_mesh(written(tmp_path / "plate.geo", (script + last).encode()))
        for last in ("", "RefineMesh;\n")
    )
    assert (named_length(fine, "wall"), cell_count(fine)) == (pytest.approx(1), 4 * cell_count(coarse))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        pytest.param(SQUARES + "Lien(3) = {1, 2};\n", "line 4.*syntax error", marks=pytest.mark.parallel),
        (SQUARES + "Box(1) = {0, 0, 0, 1, 1, 1};\n", "solid"),
        (SQUARES + "Mesh.MeshSizeMax = 1e-7;\n", "4e\\+14 cells"),
        (SQUARES + "Exit;\n", "Exit"),
        ("Point(1) = {0, 0, 0};\n", "no surface"),
        ("For i In {1:1e15}\nEndFor\n", "did not finish in 1 s"),
    ],
)
def test_bad_scripts(script, cause, tmp_path, capfd, monkeypatch):
    if "For" in script:
        monkeypatch.setattr(gmsh_process, "_MESHING_SECONDS", 1)
    with pytest.raises(ValueError, match=f"bad.geo: .*{cause}"):
        vi4.read_mesh(written(tmp_path / "bad.geo", script.encode()))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["unv", "step"])
def test_truncated_files(suffix, exported, tmp_path, capfd):
    content = (exported / f"plate.{suffix}").read_bytes()
    with pytest.raises(ValueError, match=r"truncated|damaged"):
        vi4.read_mesh(written(tmp_path / f"cut.{suffix}", content[: len(content) * 2 // 3]))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "place", [rb"2412\n.{50}", rb"2477\n.{70}"], ids=["nodes of a cell", "size of a group"]
)
def test_absurd_counts_in_unv(place, exported, tmp_path, capfd):
    content = re.sub(rb"(%s).{10}" % place, rb"\g<1> 999999999", (exported / "plate.unv").read_bytes())
    with pytest.raises(ValueError, match="damaged"):
        vi4.read_mesh(written(tmp_path / "inflated.unv", content))
    assert capfd.readouterr() == ("", "")


def test_a_unv_group_of_nodes_tags_them(exported, tmp_path):
    group = (
        b"%10d" * 8 % (99, 0, 0, 0, 0, 0, 0, 2) + b"\npins\n" + b"%10d" * 8 % (7, 1, 0, 0, 7, 2, 0, 0) + b"\n"
    )
    content = (exported / "plate.unv").read_bytes().replace(b"  2477\n", b"  2477\n" + group)
    data = vi4.read_mesh(written(tmp_path / "pins.unv", content))
    assert len(data.ridge_tags.find(data.physical_groups["pins"].tag)) == 2
    assert named_length(data, "wall") == pytest.approx(1)


def test_a_missing_gmsh_or_system_library_names_the_remedy(exported, tmp_path, monkeypatch):
    written(tmp_path / "gmsh.py", b"raise OSError('libGLU.so.1: cannot open shared object file')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"libGLU\.so\.1.*apt-get install libglu1-mesa"):
        vi4.read_mesh(exported / "plate.geo")
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match="pip install gmsh"):
        vi4.read_mesh(exported / "plate.geo")
