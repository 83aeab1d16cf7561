"""The microstructures that a case can ask for by name."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

import dolfinx_slod as slod
from dolfinx_slod._cli.case.schema import Case, Geometry
from dolfinx_slod._cli.errors import CaseError, blame
from dolfinx_slod._cli.labels import match_materials
from dolfinx_slod._cli.limits import check_cells
from dolfinx_slod._cli.voxels import Voxels

# Smoothing costs the radius times the cells, of which at least _FEW_CELLS count. A radius beyond
# the sample is refused if that is over _MOST_SMOOTHING, which takes some seconds.
_MOST_SMOOTHING, _FEW_CELLS = 1e9, 1000


def generate(case: Case) -> Voxels:
    """The material of each fine cell. A body of one material gets a single voxel."""
    geometry = case.geometry
    cells = geometry.cells or ()
    check_cells("geometry.cells", math.prod(cells), "use fewer")
    size = geometry.size or tuple(n / max(cells) for n in cells)
    labels = np.zeros((1,) * len(cells), dtype=np.uint8)
    if geometry.microstructure == "paper":
        return Voxels(labels, size)
    if geometry.microstructure == "foam":
        labels = _foam(geometry)
    if geometry.microstructure == "inclusions":
        keys = {key: getattr(geometry, key) for key in ("radius", "fraction", "seed", "periodic")}
        too_large = geometry.periodic and min(cells) < 2 * geometry.radius + 2
        with blame("geometry.radius" if too_large else "geometry.fraction"):
            labels = slod.random_inclusions(cells, **keys)
    source = f'"{geometry.microstructure}"'
    return Voxels(match_materials(labels, list(case.materials), source), size)


def _foam(geometry: Geometry) -> NDArray:
    """Walls where a smooth random field is near zero."""
    cells = geometry.cells or ()
    if geometry.radius > max(*cells, _MOST_SMOOTHING / max(math.prod(cells), _FEW_CELLS)):
        raise CaseError(
            "geometry.radius",
            f"{geometry.radius:g} cells is far larger than the sample; use a smaller radius",
        )
    noise = np.random.default_rng(geometry.seed).normal(size=cells)
    mode = "wrap" if geometry.periodic else "reflect"
    field = np.abs(ndimage.gaussian_filter(noise, geometry.radius, mode=mode))
    return (field < np.quantile(field, geometry.fraction)).astype(np.uint8)
