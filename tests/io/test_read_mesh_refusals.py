"""Every bad file is refused on every rank, with its cause."""

import struct

import numpy as np
import pytest
from dolfinx import io, mesh

import dolfinx_vi4 as vi4
from cases import COMM, square
from mesh_files import MESHES, assert_refused_without_allocating, gmsh_text, on_first_rank, written

pytestmark = pytest.mark.parallel

SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
HALVES = [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4)]
GOOD = gmsh_text(SQUARE, HALVES)
TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]

BAD_FILES = {
    "solid": (gmsh_text([*TRIANGLE, (0, 0, 1)], [(2, 1, 1, 2, 3), (4, 1, 1, 2, 3, 4)]), "solid"),
    "bent": (gmsh_text([*SQUARE[:3], (0, 1, 1e-3)], HALVES), "not planar"),
    "two orders": (
        gmsh_text([*SQUARE, (0.5, 0, 0), (1, 0.5, 0), (0.5, 0.5, 0)], [(9, 1, 1, 2, 3, 5, 6, 7), HALVES[1]]),
        "mixed cells of different orders",
    ),
    "thin": (gmsh_text([*TRIANGLE[:2], (0.5, 1e-9, 0)], HALVES[:1]), "degenerate"),
    "huge tag": (gmsh_text(TRIANGLE, [(2, 2**31, 1, 2, 3)]), "tag 2147483648"),
    "no area": (gmsh_text([*SQUARE, (2, 0, 0)], [*HALVES, (2, 1, 1, 5, 2)]), r"degenerate cells \(1 of 3\)"),
    "no area, far away": (
        gmsh_text([(1e6 + k * 0.1, 1e6 + k * 0.3, 0) for k in range(3)], HALVES[:1]),
        "degenerate",
    ),
    "repeated node": (gmsh_text(SQUARE, [HALVES[0], (2, 1, 1, 3, 3)]), "degenerate"),
    "bow tie": (gmsh_text(SQUARE, [(3, 1, 1, 2, 4, 3)]), "degenerate"),
    "dart": (gmsh_text([*TRIANGLE, (0.2, 0.2, 0)], [(3, 1, 1, 2, 4, 3)]), "not convex"),
    "curved too far": (
        gmsh_text([*TRIANGLE, (0.5, 0.6, 0), (0.5, 0.5, 0), (0, 0.5, 0)], [(9, 1, 1, 2, 3, 4, 5, 6)]),
        "fold over",
    ),
    "overlap": (gmsh_text(SQUARE, [HALVES[0], (2, 1, 1, 2, 4)]), r"overlap at the edge near \(0.5, 0\)"),
    "nan": (gmsh_text([*SQUARE[:3], (np.nan, 1, 0)], HALVES), "not finite"),
    "only lines": (gmsh_text(SQUARE, [(1, 1, 1, 2)]), "Physical Surface"),
    "loose line": (gmsh_text(SQUARE, [*HALVES, (1, 9, 2, 4)]), "tag 9.*not an edge"),
    "unknown node": (gmsh_text(SQUARE, [(2, 1, 1, 2, 7)]), "node 7"),
    "node listed twice": (gmsh_text(SQUARE, HALVES, [1, 2, 3, 3]), "node 3 more than once"),
    "high order": (gmsh_text(SQUARE, [(23, 1, *[1] * 15)]), "type 23"),
    "decimal comma": (GOOD.replace(b"2 1 0 0", b"2 1,0 0 0"), "decimal point"),
    "lost element": (GOOD.replace(b"$Elements\n2", b"$Elements\n3"), "declares 3 elements but holds 2"),
    "spare node": (GOOD.replace(b"$Nodes\n4", b"$Nodes\n3"), "more than it declares"),
    "old version": (GOOD.replace(b"2.2 0 8", b"4 0 8"), "version 4 .*msh41"),
    "empty": (b"", "empty"),
    "script": ((MESHES / "plate.geo").read_bytes(), "not a Gmsh mesh"),
}


@pytest.mark.parametrize(("content", "cause"), BAD_FILES.values(), ids=BAD_FILES)
def test_bad_mesh(content, cause, tmp_path, capfd):
    with pytest.raises(ValueError, match=f"bad.msh: .*{cause}"):
        vi4.read_mesh(written(tmp_path / "bad.msh", content))
    assert capfd.readouterr() == ("", "")


@pytest.mark.key
def test_missing_file_and_wrong_type(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        vi4.read_mesh(tmp_path / "absent.msh")
    with pytest.raises(TypeError, match="path must be"):
        vi4.read_mesh(COMM)


FORMATS = ["linear_2.2", "linear_4.1", "quadratic_2.2_binary", "cubic_4.1_binary"]


@pytest.mark.parametrize("name", FORMATS)
def test_truncated_anywhere(name, tmp_path):
    content = (MESHES / f"{name}.msh").read_bytes()
    for end in [*np.linspace(12, len(content) - 2, 15, dtype=int), content.index(b"$Elements")]:
        with pytest.raises(ValueError, match="truncated"):
            vi4.read_mesh(written(tmp_path / "cut.msh", content[:end]))


@pytest.mark.parametrize("name", FORMATS)
def test_random_damage_is_refused_or_loses_no_cell(name, tmp_path):
    """A cut within a comment, a name or the digits of a coordinate leaves a valid file."""

    def cell_count(path):
        return vi4.read_mesh(path).mesh.topology.index_map(2).size_global

    content, rng = (MESHES / f"{name}.msh").read_bytes(), np.random.default_rng(0)
    expected = cell_count(MESHES / f"{name}.msh")
    for start in rng.integers(len(content), size=30):
        damaged = content[:start] + content[start + rng.integers(1, 40) :]
        try:
            assert cell_count(written(tmp_path / "damaged.msh", damaged)) == expected
        except ValueError as error:
            assert "damaged.msh: it" in str(error) or "damaged.msh: a" in str(error)


@pytest.mark.parametrize("count", [10**9, 10**15])
@pytest.mark.parametrize("section", ["Nodes", "Elements"])
@pytest.mark.parametrize("name", FORMATS)
def test_inflated_count_is_refused_without_allocating(name, section, count, tmp_path):
    head, opening, rest = (MESHES / f"{name}.msh").read_bytes().partition(f"${section}\n".encode())
    if name == "cubic_4.1_binary":
        rest = rest[:8] + struct.pack("<Q", count) + rest[16:]
    else:
        line, _, rest = rest.partition(b"\n")
        words = line.split()
        words[len(words) > 1] = str(count).encode()
        rest = b" ".join(words) + b"\n" + rest
    path = written(tmp_path / "inflated.msh", head + opening + rest)
    assert_refused_without_allocating(path, f"declares {count} {section.lower()}")


def xdmf(path, domain):
    with io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(domain)
    COMM.Barrier()
    return path


def test_solid_xdmf(tmp_path):
    with pytest.raises(ValueError, match="solid"):
        vi4.read_mesh(xdmf(tmp_path / "cube.xdmf", mesh.create_unit_cube(COMM, 2, 2, 2)))


def test_damaged_xdmf(tmp_path):
    path, heavy = xdmf(tmp_path / "square.xdmf", square(4)), tmp_path / "square.h5"
    text, data = path.read_bytes(), heavy.read_bytes()
    with pytest.raises(ValueError, match="truncated"):
        vi4.read_mesh(written(tmp_path / "cut.xdmf", text[:-40]))
    with pytest.raises(ValueError, match="declares 1000000000000 × 2"):
        vi4.read_mesh(written(tmp_path / "inflated.xdmf", text.replace(b'"25 2"', b'"1000000000000 2"')))
    for end in (100, len(data) // 2, len(data) - 400):
        written(heavy, data[:end])
        with pytest.raises(ValueError, match=r"square\.h5 is missing, truncated"):
            vi4.read_mesh(path)
    on_first_rank(heavy.unlink)
    with pytest.raises(FileNotFoundError, match=r"square\.h5"):
        vi4.read_mesh(path)
