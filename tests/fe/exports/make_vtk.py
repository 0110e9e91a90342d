"""Writes the files in vtk/ with VTK's own writers. Needs `pip install vtk`."""

from pathlib import Path

import numpy as np
import vtk
from vtk.util import numpy_support

FOLDER = Path(__file__).parent / "vtk"


def cube(cell_type, order=1):
    """10 mm a side, with the stress of `made.stress_at`."""
    source = vtk.vtkCellTypeSource(cell_type=cell_type, cell_order=order)
    source.SetBlocksDimensions(2, 2, 2)
    source.Update()
    grid = vtk.vtkUnstructuredGrid()
    grid.CopyStructure(source.GetOutput())
    points = numpy_support.vtk_to_numpy(grid.GetPoints().GetData())
    points *= 5
    stress = (1 + points @ [1, -2, 3])[:, None] * np.arange(1.0, 7)
    array = numpy_support.numpy_to_vtk(stress, deep=True)
    array.SetName("S")
    grid.GetPointData().AddArray(array)
    return grid


def write(writer, name, data, **settings):
    writer.SetFileName(str(FOLDER / name))
    if isinstance(data, vtk.vtkAlgorithm):
        writer.SetInputConnection(data.GetOutputPort())
    else:
        writer.SetInputData(data)
    for key, value in settings.items():
        getattr(writer, f"Set{key}")(value)
    writer.Write()


FOLDER.mkdir(exist_ok=True)
plain, parallel = vtk.vtkXMLUnstructuredGridWriter, vtk.vtkXMLPUnstructuredGridWriter
tets, lz4 = cube(vtk.VTK_TETRA), vtk.vtkXMLWriter.LZ4
write(plain(), "lz4.vtu", tets, CompressorType=lz4, EncodeAppendedData=False, BlockSize=256)
write(plain(), "lagrange_hex.vtu", cube(vtk.VTK_LAGRANGE_HEXAHEDRON, 2))
write(plain(), "lagrange_tet.vtu", cube(vtk.VTK_LAGRANGE_TETRAHEDRON, 2))
write(plain(), "lagrange_wedge.vtu", cube(vtk.VTK_LAGRANGE_WEDGE, 1))
write(vtk.vtkUnstructuredGridWriter(), "lagrange_hex.vtk", cube(72, 2), FileType=vtk.VTK_BINARY)

split = vtk.vtkExtractUnstructuredGridPiece()
split.SetInputData(tets)
write(plain(), "pieces.vtu", split, NumberOfPieces=3)
write(parallel(), "ghosts.pvtu", split, NumberOfPieces=2, EndPiece=1, GhostLevel=1)

blocks = vtk.vtkMultiBlockDataSet()
for k, name in enumerate(("left", "right")):
    split.UpdatePiece(k, 2, 0)
    half = vtk.vtkUnstructuredGrid()
    half.DeepCopy(split.GetOutput())
    blocks.SetBlock(k, half)
    blocks.GetMetaData(k).Set(vtk.vtkCompositeDataSet.NAME(), name)
write(vtk.vtkXMLMultiBlockDataWriter(), "blocks.vtm", blocks)
