"""Writes this folder's files with VTK and SimpleITK, which fe2 does not need.

Each holds the grey values 1000 + 100 x + 10 y + z on 5 x 4 x 3 voxels of 0.5 x 1 x 1.5.
"""

import numpy as np
import SimpleITK as sitk
import vtk
from vtk.util.numpy_support import numpy_to_vtk

x, y, z = np.indices((5, 4, 3))
GREY = (1000 + 100 * x + 10 * y + z).astype(np.uint16)
SPACING = (0.5, 1.0, 1.5)

image = sitk.GetImageFromArray(GREY.T)
image.SetSpacing(SPACING)
turned = sitk.DICOMOrient(image, "AIL")  # the same body in space, stored along other axes
for ending in ("mha", "nrrd"):
    sitk.WriteImage(image, f"packed.{ending}", useCompression=True)
    sitk.WriteImage(turned, f"turned.{ending}")
    sitk.WriteImage(image[:, :, 0], f"plane.{ending}")
sitk.WriteImage(image, "detached.mhd", useCompression=True)
sitk.WriteImage(image, "detached.nhdr")


def write_vti(name, source, on_points, *settings):
    size = np.add(source.GetSize(), 0 if on_points else 1)
    grid = vtk.vtkImageData()
    grid.SetExtent(-2, size[0] - 3, 1, size[1], 0, size[2] - 1)
    grid.SetSpacing(source.GetSpacing())
    grid.SetDirectionMatrix(source.GetDirection())
    values = numpy_to_vtk(sitk.GetArrayFromImage(source).ravel(), deep=True)
    values.SetName("grey")
    (grid.GetPointData() if on_points else grid.GetCellData()).SetScalars(values)
    writer = vtk.vtkXMLImageDataWriter()
    writer.SetInputData(grid)
    writer.SetFileName(name)
    for setting in settings:
        getattr(writer, setting)()
    writer.Write()


write_vti("cells.vti", image, False)
write_vti("points.vti", image, True, "EncodeAppendedDataOff", "SetByteOrderToBigEndian")
write_vti("turned.vti", turned, True, "SetDataModeToBinary", "SetHeaderTypeToUInt64")
write_vti("text.vti", image, False, "SetDataModeToAscii")
write_vti("plane.vti", image[:, :, :1], True, "SetCompressorTypeToLZMA")
