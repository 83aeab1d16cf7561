"""The coarse matrix after a small change, by replacing the terms of the changed cells."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dolfinx_slod._parallel.comm import any_rank
from dolfinx_slod._parallel.petsc import destroying, summed_matrix
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.construction import Construction
from dolfinx_slod._space.levels import Levels

# Amending pays only up to these shares of the patches and of the cells.
_FEW_PATCHES, _FEW_CELLS = 1 / 8, 1 / 2


def may_amend(
    before: Construction, old: Basis, built: Construction, new: Basis, same_layers: bool
) -> bool:
    """Whether the patches keep their sizes and their motions, and few enough have changed."""
    same = same_layers and np.array_equal(before.assembly.motions, built.assembly.motions)
    rebuilt = sum(a is not b for a, b in zip(old.functions, new.functions, strict=True))
    few = new.comm.allreduce(rebuilt) <= _FEW_PATCHES * built.assembly.layout.coarse.num_cells
    return not any_rank(new.comm, not same) and few


def amended(
    before: Construction, levels: Levels, built: Construction, new: Basis
) -> tuple[Basis, PETSc.Mat] | None:
    """The new basis in the old one's scales, and its matrix; None if too many cells are touched."""
    old, layout = levels.basis, built.assembly.layout
    changed = [
        patch.cells
        for k, patch in enumerate(new.patches)
        if old.functions[k] is not new.functions[k]
        or not np.array_equal(old.t[old.rows[k]], new.t[new.rows[k]])
    ]
    touched = built.graph.share(set().union(*changed), built.cells)
    if (
        new.comm.allreduce(len(touched & layout.cells.keys()))
        > _FEW_CELLS * layout.coarse.num_cells
    ):
        return None
    alike, scales = old.counts == new.counts, new.scales.copy()
    scales[alike.repeat(new.counts)] = old.scales[alike.repeat(old.counts)]
    new = replace(new, scales=scales)
    rest, pattern = levels.stiffness.copy(), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
    with destroying(before.stiffness(old, touched)) as outdated:
        rest.axpy(-1.0, outdated, pattern)
    if any_rank(new.comm, not alike.all()):
        with destroying(rest) as in_old_numbers:
            rest = _renumbered(in_old_numbers, old, new)
        pattern = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
    with destroying(built.stiffness(new, touched)) as part:
        rest.axpy(1.0, part, pattern)
    return new, rest


def _renumbered(matrix: PETSc.Mat, old: Basis, new: Basis) -> PETSc.Mat:
    """A matrix in the numbers of the new basis, less the patches that gained or lost a function."""
    resized = np.column_stack([old.first, old.counts, new.counts])[old.counts != new.counts]
    first, before, now = np.array(sorted(new.comm.allreduce(resized.tolist()))).T
    shifts, ends = np.append(0, (now - before).cumsum()), np.append(0, first + before)

    def numbers(indices: NDArray) -> NDArray:
        passed = first.searchsorted(indices, side="right")
        return np.where(indices < ends[passed], -1, indices + shifts[passed])

    indptr, indices, data = matrix.getValuesCSR()
    rows, columns = numbers(np.arange(*matrix.owner_range)), numbers(indices)
    keep = (columns >= 0) & (rows >= 0).repeat(np.diff(indptr))
    indptr = np.append(0, keep.cumsum())[indptr[np.append(rows >= 0, True)]]
    values = csr_array((data[keep], columns[keep], indptr), (len(indptr) - 1, new.dim))
    return summed_matrix(new.comm, rows[rows >= 0], values, (new.sizes[1],) * 2)
