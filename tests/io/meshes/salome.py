"""Writes the MED files beside this one with MEDCoupling 9.15, the library that Salome uses. Run it here."""

import medcoupling as mc


def group(name, members):
    array = mc.DataArrayInt(members)
    array.setName(name)
    return array


def plate(name):
    """A 3 by 2 plate of squares, with nodes 0 to 3 along its bottom, and edges on its left and right."""
    grid = mc.MEDCouplingCMesh(name)
    grid.setCoords(mc.DataArrayDouble([0.0, 1.0, 2.0, 3.0]), mc.DataArrayDouble([0.0, 1.0, 2.0]))
    cells = grid.buildUnstructured()
    edges = mc.MEDCouplingUMesh(name, 1)
    edges.setCoords(cells.getCoords())
    edges.allocateCells()
    for ends in [(0, 4), (4, 8), (3, 7), (7, 11)]:
        edges.insertNextCell(mc.NORM_SEG2, ends)
    mesh = mc.MEDFileUMesh()
    mesh[0], mesh[-1] = cells, edges
    mesh.setGroupsAtLevel(0, [group("slab", list(range(6))), group("soft part", [0, 1])])
    mesh.setGroupsAtLevel(-1, [group("left wall", [0, 1]), group("sides", [0, 1, 2, 3])])
    mesh.setGroupsAtLevel(
        1, [group("slab", list(range(12))), group("bottom", [0, 1, 2, 3]), group("pin", [11])]
    )
    return mesh


plate("plate").write("salome.med", 2)
plate("plate").write("two_meshes.med", 2)
plate("tool").write("two_meshes.med", 0)
