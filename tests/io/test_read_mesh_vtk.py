"""VTK files in each of the encodings that VTK itself writes."""

import base64
import itertools
import lzma
import zlib

import numpy as np
import pytest

import dolfinx_vi4 as vi4
from mesh_files import area, length, written

pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]

# Four rectangles of the areas 1, 2, 2 and 4.
POINTS = np.array([(x, y, 0) for y in (0, 1, 3) for x in (0, 1, 3)], "f4")
QUADS = np.array([(k, k + 1, k + 4, k + 3) for k in (0, 1, 3, 4)])
REGIONS = np.array([1, 2, 1, 2], "i4")


def assert_is_the_plate(data):
    assert [area(data.mesh, data.cell_tags.find(tag)) for tag in (1, 2)] == pytest.approx([3, 6])


def vtu(storage, compressor, header, order):
    """Arrays of equal length stand side by side, so that any confusion of offsets gives other tags."""
    sections = {
        "CellData": {
            **dict.fromkeys(["sxx", "syy", "sxy"], np.full(4, 0.5, "f4")),
            "region": REGIONS,
            "material": np.full(4, 77, "i4"),
        },
        "Points": {"Points": POINTS},
        "Cells": {"connectivity": QUADS, "offsets": np.arange(4, 17, 4), "types": np.full(4, 9, "u1")},
    }

    def encoded(values):
        data = values.astype(values.dtype.newbyteorder(order)).tobytes()
        sizes, blocks = [len(data)], [data]
        if compressor:
            compress = {"ZLib": zlib.compress, "LZMA": lzma.compress}[compressor]
            blocks = [compress(data[start : start + 64]) for start in range(0, len(data), 64)]
            sizes = [len(blocks), 64, len(data) % 64, *map(len, blocks)]
        parts = [np.array(sizes, f"{order}u{header // 8}").tobytes(), b"".join(blocks)]
        if storage == "raw":
            return b"".join(parts)
        return b"".join(map(base64.b64encode, parts if compressor else [b"".join(parts)]))

    piece, appended = "", b""
    for section, arrays in sections.items():
        piece += f"<{section}>"
        for name, values in arrays.items():
            kind = values.dtype.name.title().replace("Ui", "UI")
            piece += (
                f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{3 if name == "Points" else 1}" '
            )
            if storage in ("raw", "base64"):
                piece += f'format="appended" offset="{len(appended)}"   >'
                appended += encoded(values)
            else:
                text = encoded(values).decode() if storage == "binary" else " ".join(map(str, values.ravel()))
                piece += f'format="{storage}">\n{text}\n'
            piece += '<InformationKey name="RANGE"><Value index="0">5</Value></InformationKey></DataArray>'
        piece += f"</{section}>"
    packing = f'compressor="vtk{compressor}DataCompressor"' if compressor else ""
    markup = f"""<VTKFile type="UnstructuredGrid" version="2.2" header_type="UInt{header}"
byte_order="{"Big" if order == ">" else "Little"}Endian" {packing}>
<UnstructuredGrid><FieldData><Array type="String" Name="Title" format="ascii">109 121 0</Array></FieldData>
<Piece NumberOfPoints="9" NumberOfCells="4">{piece}</Piece></UnstructuredGrid>"""
    ending = b'<AppendedData encoding="%s">\n _%s\n</AppendedData>' % (storage.encode(), appended)
    return markup.encode() + (ending if appended else b"") + b"</VTKFile>"


@pytest.mark.study
@pytest.mark.parametrize(
    "storage", [pytest.param("raw", marks=pytest.mark.parallel), "base64", "binary", "ascii"]
)
def test_vtu_in_every_encoding(storage, tmp_path):
    for options in itertools.product(["", "ZLib", "LZMA"], [32, 64], "<>"):
        assert_is_the_plate(vi4.read_mesh(written(tmp_path / "a.vtu", vtu(storage, *options))))


@pytest.mark.parametrize("compressor", ["", "ZLib"])
def test_vtu_that_has_lost_appended_bytes(compressor, tmp_path):
    head, end, tail = vtu("raw", compressor, 64, "<").partition(b"\n</AppendedData>")
    with pytest.raises(ValueError, match="types is truncated"):
        vi4.read_mesh(written(tmp_path / "a.vtu", head[:-3] + end + tail))


def legacy(dataset, version, binary):
    """The plate and, unless it is structured, a line of two edges along its bottom, with the tag 7."""

    def array(header, values, code):
        values = np.ravel(values).astype(">" + code)
        return (
            f"{header}\n".encode()
            + (values.tobytes() if binary else " ".join(map(str, values)).encode())
            + b"\n"
        )

    def cell_list(keyword, cells):
        if version < 5:
            words = [word for cell in cells for word in (len(cell), *cell)]
            return array(f"{keyword} {len(cells)} {len(words)}", words, "i4")
        offsets = np.cumsum([0, *map(len, cells)])
        header = f"{keyword} {len(offsets)} {offsets[-1]}\nOFFSETS vtktypeint64"
        return array(header, offsets, "i8") + array("CONNECTIVITY vtktypeint64", np.concatenate(cells), "i8")

    metadata = b"METADATA\nCOMPONENT_NAMES\nux\n\n\n"
    metadata += b"INFORMATION 1\nNAME N LOCATION vtk\nDATA 2\n\n"
    strings = b"\xc6POINTS\xc0\x80\x40" + b"x" * 64 + b"\n" if binary else b"POINTS\n\nmy%20plate\n"
    points, line = array("POINTS 9 float", POINTS, "f4") + metadata, [(0, 1, 2)]
    axes = [
        array(f"{name}_COORDINATES {n} double", [0, 1, 3][:n], "f8")
        for name, n in zip("XYZ", (3, 3, 1), strict=True)
    ]
    geometry = {
        "UNSTRUCTURED_GRID": points
        + cell_list("CELLS", [*line, *QUADS])
        + array("CELL_TYPES 5", [4, 9, 9, 9, 9], "i4"),
        "POLYDATA": points + cell_list("POLYGONS", QUADS) + cell_list("LINES", line),
        "STRUCTURED_GRID": b"DIMENSIONS 3 3 1\n" + points,
        "RECTILINEAR_GRID": b"DIMENSIONS 3 3 1\n" + b"".join(axes),
    }[dataset]
    tags = REGIONS if geometry.startswith(b"DIMENSIONS") else [7, *REGIONS]
    return b"".join(
        [
            f"# vtk DataFile Version {version}\n\n{'BINARY' if binary else 'ASCII'}\n".encode(),
            f"DATASET {dataset}\n".encode(),
            b"FIELD FieldData 1\nTitle 1 3 string\n" + strings + geometry,
            array("POINT_DATA 9\nVECTORS my%20disp double", POINTS, "f8") + metadata,
            array(f"CELL_DATA {len(tags)}\nSCALARS t float\nLOOKUP_TABLE default", np.ones(len(tags)), "f4"),
            array(f"FIELD FieldData 2\nNULL_ARRAY\nregion 1 {len(tags)} int", tags, "i4"),
        ]
    )


@pytest.mark.parametrize(
    "dataset",
    [
        "UNSTRUCTURED_GRID",
        pytest.param("POLYDATA", marks=pytest.mark.parallel),
        "STRUCTURED_GRID",
        "RECTILINEAR_GRID",
    ],
)
def test_legacy_files_with_strings_and_metadata(dataset, tmp_path):
    for version, binary in itertools.product([4.2, 5.1], [False, True]):
        data = vi4.read_mesh(written(tmp_path / "a.vtk", legacy(dataset, version, binary)))
        assert_is_the_plate(data)
        if dataset in ("UNSTRUCTURED_GRID", "POLYDATA"):
            assert length(data, 7) == 3


def test_a_uniform_grid(tmp_path):
    text = b"# vtk DataFile Version 2.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
    text += b"DIMENSIONS 4 3 1\nSPACING 2 .5 1\n"
    assert area(vi4.read_mesh(written(tmp_path / "a.vtk", text)).mesh) == pytest.approx(6)


@pytest.mark.parametrize(("version", "binary"), [(4.2, False), (5.1, True)])
def test_a_legacy_file_that_is_cut_anywhere_is_refused_or_has_all_its_cells(version, binary, tmp_path):
    content = legacy("UNSTRUCTURED_GRID", version, binary)
    for end in range(16, len(content), 7):
        try:
            assert area(vi4.read_mesh(written(tmp_path / "a.vtk", content[:end])).mesh) == pytest.approx(9)
        except ValueError as error:
            assert "truncated" in str(error)
