"""This module reads scans and meshes, in all the formats that the command reads.

A file that cannot be read raises a ``SLODError``, which starts with the argument at fault. What is
odd about a file, or is not used, draws a ``SLODWarning``. The library for a format is imported
when a file needs it.
"""

from dolfinx_slod._io.groups import Group
from dolfinx_slod._io.image import ImageData, read_image
from dolfinx_slod._io.mesh import MeshData, read_mesh

__all__ = ["Group", "ImageData", "MeshData", "read_image", "read_mesh"]
