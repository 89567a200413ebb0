"""Writes the meshio_* and HDF5 files beside this one, with meshio 5.3.5 and h5py 3.16. Run it here.

The tests cannot do so themselves, because h5py may fail to load beside DOLFINx's HDF5.
"""

from pathlib import Path

import h5py
import meshio

meshio.read("quadratic_2.2_binary.msh", "gmsh").write("meshio_hdf.xdmf")
meshio.read("linear_2.2.msh", "gmsh").write("meshio_xml.xdmf", data_format="XML")
meshio.read("linear_2.2.msh", "gmsh").write("meshio_binary.xdmf", data_format="Binary")

points, cells = [(0.0, 0.0), (2.0, 0.0), (2.0, 1.0), (0.0, 1.0)], [("triangle", [(0, 1, 2), (0, 2, 3)])]
meshio.Mesh(points, cells, cell_data={"thickness": [[0.1, 0.2]], "part": [[0, 1]]}).write("meshio_cells.xdmf")
meshio.Mesh(points, cells).write("meshio_cells_2.2.msh", "gmsh22", binary=True)
meshio.Mesh(points, cells).write("meshio_cells_4.1.msh", "gmsh", binary=True)

XDMF = """<Xdmf><Domain><Grid>
<Geometry Type="XY"><DataItem Dimensions="4 2" Format="HDF">{0}.h5:/points</DataItem></Geometry>
<Topology Type="Triangle"><DataItem Dimensions="2 3" Format="HDF">{0}.h5:/cells</DataItem></Topology>
</Grid></Domain></Xdmf>
"""
for name, user_block, scale_offset in [("user_block", 512, None), ("scale_offset", 0, 2)]:
    with h5py.File(f"{name}.h5", "w", userblock_size=user_block) as file:
        file.create_dataset("points", data=points, scaleoffset=scale_offset)
        file["cells"] = cells[0][1]
    Path(f"{name}.xdmf").write_text(XDMF.format(name))
