"""Mesh files for tests."""

from pathlib import Path

from cases import COMM

MESHES = Path(__file__).parent / "meshes"


def gmsh_text(points, elements, numbers=None):
    """A file in format 2.2. An element is Gmsh's type, a physical tag and the numbers of its nodes."""
    numbers = range(1, len(points) + 1) if numbers is None else numbers
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [" ".join(map(str, (number, *point))) for number, point in zip(numbers, points, strict=True)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for number, (kind, tag, *nodes) in enumerate(elements, 1):
        lines.append(" ".join(map(str, (number, kind, 2, tag, 1, *nodes))))
    return "\n".join(map(str, [*lines, "$EndElements", ""])).encode()


def on_first_rank(action):
    COMM.Barrier()
    if COMM.rank == 0:
        action()
    COMM.Barrier()


def written(path, content):
    on_first_rank(lambda: path.write_bytes(content))
    return path
