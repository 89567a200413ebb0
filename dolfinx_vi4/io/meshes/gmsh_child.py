"""A program that meshes a geometry with Gmsh, and saves it as MSH 4.1.

``gmsh_process`` runs it by its path, so it imports nothing from the package. Like Gmsh, it reports on lines
that start with "Error :". Lines that start with "Note :" become warnings.
"""

import contextlib
import math
import sys
from typing import Any

_ABSURD_CELL_COUNT = 1e8
# A CAD model has no mesh size of its own.
_CELLS_ALONG_DIAGONAL = 32
_EDGES_ON_A_CIRCLE = 32


def main(source: str, target: str, kind: str, unit: str, seconds: str, memory: str) -> None:
    """``kind`` is "script", "model", or "fused model" for one whose faces are to be joined."""
    _limit(int(seconds), int(memory))
    try:
        import gmsh

        gmsh.initialize(readConfigFiles=False)
    except Exception as error:
        sys.exit(f"Import : {error}")
    try:
        gmsh.option.setNumber("General.Verbosity", 2)
        gmsh.option.setString("Geometry.OCCTargetUnit", unit)
        gmsh.open(source)
        _mesh(gmsh, kind)
        _save(gmsh, target, kind)
    except Exception as error:
        sys.exit(f"Error : {error}")


def _limit(seconds: int, memory: int) -> None:
    import resource

    for which, value in [
        (resource.RLIMIT_CORE, 0),
        (resource.RLIMIT_CPU, seconds),
        (resource.RLIMIT_AS, memory),
    ]:
        with contextlib.suppress(ValueError, OSError):  # a lower limit is in force, or the system has none
            resource.setrlimit(which, (value, resource.getrlimit(which)[1]))


def _mesh(gmsh: Any, kind: str) -> None:
    model, option = gmsh.model, gmsh.option
    if model.getEntities(3) and not (model.getPhysicalGroups(2) and not model.getPhysicalGroups(3)):
        sys.exit("Solid :")
    if not model.getEntities(2):
        raise ValueError("it defines no surface")
    if kind == "fused model":
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
    if kind != "script":
        box = model.getBoundingBox(-1, -1)
        option.setNumber("Mesh.MeshSizeMax", math.dist(box[:3], box[3:]) / _CELLS_ALONG_DIAGONAL)
        option.setNumber("Mesh.MeshSizeFromCurvature", _EDGES_ON_A_CIRCLE)
        if not all(_is_straight(model, tag) for _, tag in model.getEntities(1)):
            option.setNumber("Mesh.ElementOrder", 2)
    if not len(model.mesh.getElementTypes(2)):  # a script may have meshed itself
        if (count := _least_cell_count(gmsh)) > _ABSURD_CELL_COUNT:
            raise ValueError(f"its mesh size asks for about {count:.0e} cells")
        model.mesh.generate(2)


def _is_straight(model: Any, curve: int) -> bool:
    (low,), (high,) = model.getParametrizationBounds(1, curve)
    curvatures = model.getCurvature(1, curve, [low + (high - low) * k / 16 for k in range(17)])
    return bool(max(map(abs, curvatures)) * model.occ.getMass(1, curve) < 1e-9)


def _least_cell_count(gmsh: Any) -> float:
    """An estimate from the largest mesh size and the bounding boxes of the surfaces."""
    model, number = gmsh.model, gmsh.option.getNumber
    size = number("Mesh.MeshSizeMax")
    at_points = model.mesh.getSizes(model.getEntities(0))
    if number("Mesh.MeshSizeFromPoints") and min(at_points, default=0) > 0:
        size = min(size, max(at_points))
    size = max(size, number("Mesh.MeshSizeMin")) * number("Mesh.MeshSizeFactor")
    boxes = [model.getBoundingBox(*surface) for surface in model.getEntities(2)]
    area = sum(math.prod(sorted(box[k + 3] - box[k] for k in range(3))[1:]) for box in boxes)
    return float(2 * area / size**2)


def _save(gmsh: Any, target: str, kind: str) -> None:
    model = gmsh.model
    # As in `gmsh -2`, the physical surfaces of a script say which surfaces are the mesh.
    save_all = kind != "script" or not model.getPhysicalGroups(2) or gmsh.option.getNumber("Mesh.SaveAll")
    omitted = [
        str(tag) for _, tag in model.getEntities(2) if not len(model.getPhysicalGroupsForEntity(2, tag))
    ]
    if omitted and not save_all:
        print(f"Note : the surfaces {', '.join(omitted)} are in no Physical Surface, so they were left out.")
    for name, value in [("SaveAll", save_all), ("MshFileVersion", 4.1), ("Binary", 1), ("Format", 1)]:
        gmsh.option.setNumber(f"Mesh.{name}", float(value))
    gmsh.write(target)


if __name__ == "__main__":
    main(*sys.argv[1:])
