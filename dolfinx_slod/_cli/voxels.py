"""From the image of a case to the material of each voxel."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod import io
from dolfinx_slod._cli.case.parse import given
from dolfinx_slod._cli.case.schema import Geometry, Unset
from dolfinx_slod._cli.errors import CaseError
from dolfinx_slod._cli.files import as_warning, in_case_terms, path_of
from dolfinx_slod._cli.labels import match_greys, match_materials
from dolfinx_slod._cli.limits import MAX_CELLS, check_cells
from dolfinx_slod._io.names import fold


@dataclass(frozen=True)
class Voxels:
    """A box of voxels, indexed [x, y, z] with y upwards."""

    materials: NDArray  # The position of each voxel's material in the case.
    size: tuple[float, ...]
    files: tuple[Path, ...] = ()
    voxel_size: float | tuple[float, ...] | None = None  # Set if the file gave it.
    warning: str | None = None
    greys: NDArray | None = None  # Set if a modulus is a table.


def read_voxels(
    geometry: Geometry, materials: list[str], folder: Path, *, graded: bool = False
) -> Voxels:
    """The cropped image, with a material for each voxel; if ``graded``, with its grey value too."""
    path, crop, raw = path_of(geometry.image or "", folder), geometry.crop, geometry.raw
    segmented = geometry.thresholds is None and not graded
    dtype = np.dtype(raw.type).newbyteorder("<" if raw.byte_order == "little" else ">")
    with in_case_terms(geometry, path) as said:
        image = io.read_image(
            path,
            slices=crop.slices or crop.slice,
            rows=crop.rows,
            columns=crop.columns,
            subsample=geometry.subsample,
            bin=geometry.bin,
            voxel_size=None if isinstance(geometry.voxel_size, Unset) else geometry.voxel_size,
            axes=geometry.axes,
            labels=segmented,
            pixel_values=geometry.pixel_values,
            array=geometry.array,
            shape=raw.shape,
            dtype=dtype if given(raw) else None,
            header_bytes=raw.header_bytes,
            max_voxels=MAX_CELLS,
        )
    values = image.values if image.axes[0] == "x" else image.values.T
    values = np.ascontiguousarray(np.flip(values, axis=1) if image.axes == "image" else values)
    cells = values.size * geometry.refine**values.ndim
    check_cells("geometry.image", cells, "use geometry.crop, bin or subsample, or refine less")
    if geometry.thresholds is not None:
        labels = np.digitize(values, np.ravel(geometry.thresholds))
        index = match_materials(labels, materials, str(path))
    elif segmented:
        index = match_materials(values, materials, str(path), image, geometry.pixel_values)
    elif "default" in map(fold, materials):
        index = match_greys(values, materials)
    else:
        cause = "missing; put a table of grey values there, or set geometry.thresholds"
        raise CaseError("materials.default", cause)
    edges = image.file_voxel_size or geometry.voxel_size
    size = tuple((np.multiply(index.shape, edges) * geometry.subsample * geometry.bin).tolist())
    warning, greys = as_warning(path, said), values if graded else None
    return Voxels(index, size, image.files, image.file_voxel_size, warning, greys)
