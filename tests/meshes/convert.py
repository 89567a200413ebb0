"""Writes the meshio_* files beside this one; they come from meshio 5.3.5. Run it in this folder.

The tests cannot do so themselves, because h5py may fail to load beside DOLFINx's HDF5.
"""

import meshio

meshio.read("quadratic_2.2_binary.msh", "gmsh").write("meshio_hdf.xdmf")
meshio.read("linear_2.2.msh", "gmsh").write("meshio_xml.xdmf", data_format="XML")
meshio.read("linear_2.2.msh", "gmsh").write("meshio_binary.xdmf", data_format="Binary")

points, cells = [(0.0, 0.0), (2.0, 0.0), (2.0, 1.0), (0.0, 1.0)], [("triangle", [(0, 1, 2), (0, 2, 3)])]
meshio.Mesh(points, cells, cell_data={"thickness": [[0.1, 0.2]], "part": [[0, 1]]}).write("meshio_cells.xdmf")
meshio.Mesh(points, cells).write("meshio_cells_2.2.msh", "gmsh22", binary=True)
meshio.Mesh(points, cells).write("meshio_cells_4.1.msh", "gmsh", binary=True)
