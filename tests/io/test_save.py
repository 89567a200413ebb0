"""Saved fields are read back and compared with closed forms."""

from xml.etree import ElementTree

import dolfinx
import numpy as np
import pyfive
import pytest
from dolfinx import io

import dolfinx_vi4 as vi4
from cases import COMM, P2, paper_control, paper_plate, square
from mesh_files import MESHES, written

pytestmark = pytest.mark.parallel


def read_xdmf(path):
    """The points and the named fields of a file, found as ParaView finds them."""
    COMM.Barrier()
    root = ElementTree.parse(path)
    with pyfive.File(str(path.with_suffix(".h5"))) as file:

        def data(element):
            return np.array(file[element.find("DataItem").text.split(":")[1]][...])

        fields = {each.get("Name"): data(each).ravel() for each in root.iter("Attribute")}
        return data(root.find(".//Geometry")), fields


def save_vtx(problem, path, monkeypatch):
    """The same for VTX, taken on the way to the writer, since reading needs ADIOS2's Python package."""
    functions = []

    class Recorder(io.VTXWriter):
        def __init__(self, comm, name, output):
            functions.extend(output)
            super().__init__(comm, name, output)

    monkeypatch.setattr(io, "VTXWriter", Recorder)
    vi4.save(problem, path)
    COMM.Barrier()
    assert b"contact_force" in b"".join(part.read_bytes() for part in path.iterdir())
    return functions[0].function_space.tabulate_dof_coordinates(), {f.name: f.x.array for f in functions}


def quadratic(x):
    return x[0] ** 2 + 3 * x[0] * x[1] - 2 * x[1] ** 2


def quadratic_slope(x):
    """On the sides of the unit square."""
    along_x, along_y = 2 * x[0] + 3 * x[1], 3 * x[0] - 4 * x[1]
    on_upright_side = np.abs(x[0] - 0.5) > np.abs(x[1] - 0.5)
    return np.where(on_upright_side, np.sign(x[0] - 0.5) * along_x, np.sign(x[1] - 0.5) * along_y)


@pytest.mark.study
@pytest.mark.parametrize("suffix", [".xdmf", ".bp"])
@pytest.mark.parametrize(
    ("element", "cell"),
    [
        (P2, "triangle"),
        (vi4.Morley(), "triangle"),
        (vi4.Argyris(), "triangle"),
        (vi4.BognerFoxSchmit(), "quadrilateral"),
    ],
    ids=lambda each: each if isinstance(each, str) else type(each).__name__,
)
def test_a_plate_in_pure_bending(element, cell, suffix, tmp_path, monkeypatch):
    """Every element contains a quadratic exactly, and its moments are −D[(1 − ν)∇²u + νΔu I]."""
    supports = [vi4.Clamped(value=quadratic, slope=quadratic_slope)]
    problem = vi4.PlateProblem(square(3, cell), supports=supports, stiffness=2, poisson=0.25, element=element)
    problem.solve(vi4.ActiveSet())
    path = tmp_path / "new folder" / f"plate{suffix}"
    if suffix == ".bp":
        points, fields = save_vtx(problem, path, monkeypatch)
    else:
        vi4.save(problem, path)
        points, fields = read_xdmf(path)
    expected = {"u": quadratic(points.T), "contact_force": 0, "contact_set": 0}
    expected |= {"moment_xx": -2, "moment_yy": 7, "moment_xy": -4.5, "shear_x": 0, "shear_y": 0}
    assert fields.keys() == expected.keys()
    for name, values in expected.items():
        assert fields[name] == pytest.approx(values, abs=1e-7), name


def test_contact_is_saved_silently_and_a_file_may_be_replaced(tmp_path, capfd):
    problem = paper_plate(square(32))
    problem.solve(vi4.ActiveSet())
    capfd.readouterr()
    for name in ("plate.bp", "plate.xdmf") * 2:
        vi4.save(problem, str(tmp_path / name))
    assert capfd.readouterr() == ("", "")
    _, fields = read_xdmf(tmp_path / "plate.xdmf")
    # Both values are from an independent program.
    assert fields["contact_force"].sum() == pytest.approx(-160.568955)
    assert np.count_nonzero(fields["contact_set"] == 1) == np.count_nonzero(fields["contact_set"]) == 47


@pytest.mark.parametrize("tensionless", [False, True])
def test_shear_forces_and_a_foundation(tensionless, tmp_path):
    """The supports tilt the plate to u = x − ½, and the bed is too soft to bend it."""
    ends = vi4.SimplySupported(lambda x: np.isclose(x[0] % 1, 0), value=lambda x: x[0] - 0.5)
    bed = vi4.Winkler(1e-6, tensionless=tensionless)
    problem = vi4.PlateProblem(square(5), 1e-3, supports=[ends], foundation=bed, element=vi4.C0IP(3))
    problem.solve(vi4.ActiveSet())
    vi4.save(problem, tmp_path / "bed.xdmf")
    points, fields = read_xdmf(tmp_path / "bed.xdmf")
    depth = 0.5 - points[:, 0]
    bears = depth > 0 if tensionless else np.ones(len(depth), bool)
    assert fields["foundation_pressure"] == pytest.approx(1e-6 * depth * bears, abs=1e-10)
    assert np.array_equal(fields["foundation_contact"], bears)
    assert fields["shear_x"] == pytest.approx(1e-3 * depth, abs=3e-5)
    assert fields["shear_y"] == pytest.approx(0 * depth, abs=3e-5)


@pytest.mark.filterwarnings("ignore:The solution passes a bound")
def test_the_control_is_minus_the_laplacian_of_the_state(tmp_path, monkeypatch):
    problem = paper_control(square(4))
    problem.solve(vi4.ActiveSet())
    points, fields = save_vtx(problem, tmp_path / "control.bp", monkeypatch)
    assert fields.keys() == {"u", "contact_force", "contact_set", "control"}
    for cell in np.arange(len(points)).reshape(-1, 6):
        x, y, _ = points[cell].T
        monomials = np.column_stack([x**2, y**2, x * y, x, y, 1 + 0 * x])
        laplacian = 2 * np.linalg.solve(monomials, fields["u"][cell])[:2].sum()
        assert fields["control"][cell] == pytest.approx(-laplacian, abs=1e-8)


def test_curved_cells_keep_their_shape(tmp_path):
    problem = vi4.PlateProblem(vi4.read_mesh(MESHES / "quadratic_2.2_binary.msh").mesh, 1)
    problem.solve(vi4.ActiveSet())
    vi4.save(problem, tmp_path / "curved.xdmf")
    points, fields = read_xdmf(tmp_path / "curved.xdmf")
    on_the_rim = np.isclose(np.linalg.norm(points - 0.5, axis=1), 0.2)
    assert fields["u"][on_the_rim] == pytest.approx(np.zeros(8), abs=1e-15)
    assert fields["u"].max() == pytest.approx(max(COMM.allgather(problem.u.x.array.max())))


@pytest.mark.key
@pytest.mark.filterwarnings("ignore:The solution passes a bound")
def test_refusals(tmp_path, monkeypatch):
    problem = paper_plate(square(1))
    with pytest.raises(RuntimeError, match=r"save\(\) needs a solution"):
        vi4.save(problem, tmp_path / "a.bp")
    u = problem.solve(vi4.ActiveSet())
    vi4.save(problem, tmp_path / "two_cells.bp")
    vi4.save(problem, tmp_path / "two_cells.xdmf")
    with pytest.raises(TypeError, match="not Function"):
        vi4.save(u, tmp_path / "a.bp")
    with pytest.raises(ValueError, match=r"\.bp, \.xdmf"):
        vi4.save(problem, tmp_path / "a.vtk")
    with pytest.raises(FileExistsError):
        vi4.save(problem, written(tmp_path / "file", b"") / "a.xdmf")
    with pytest.raises(FileExistsError, match="is not a folder"):
        vi4.save(problem, written(tmp_path / "file.bp", b""))
    monkeypatch.setattr(dolfinx, "has_adios2", False)
    with pytest.raises(ValueError, match="ADIOS2"):
        vi4.save(problem, tmp_path / "a.bp")
