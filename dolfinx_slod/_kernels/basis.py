"""Compiled loops on the functions of one patch, stored as [function, component, node].

A patch's nodes come in *runs*, each given as a row (start, size) in the nodes of a region. With
the repair, component c of function j is φ + w t_j · λ_c, where w = |φ|² at the node. Without it,
t has no columns. Fields on a region are indexed [row, node], and λ [node, component, motion].
The functions may be stored in single precision, but all arithmetic on them is in double.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod._kernels.compiling import kernel
from dolfinx_slod._kernels.tiles import add_product, load, store, zeros

#: The functions are repaired on so many nodes at a time, which stay in the fastest cache.
STRETCH = 64


@kernel
def inside_runs(
    members: NDArray, bounds: NDArray, runs: NDArray, sharers: NDArray, seen: NDArray
) -> NDArray:
    """The runs whose cells are all in ``members``, in order of first use. ``seen`` must be zero."""
    found, count = np.empty(len(members) * 32, np.int32), 0
    for cell in members:
        for run in runs[bounds[cell] : bounds[cell + 1]]:
            seen[run] += 1
    for cell in members:
        for run in runs[bounds[cell] : bounds[cell + 1]]:
            if seen[run] == sharers[run]:
                if count == len(found):
                    found = np.concatenate((found, found))
                found[count] = run
                count += 1
            seen[run] = 0
    return found[:count].copy()


@kernel
def compact(
    rows: NDArray,
    members: NDArray,
    bounds: NDArray,
    entries: NDArray,
    runs: NDArray,
    bs: int,
    place: NDArray,
) -> NDArray:
    """Copy functions from the free dofs of each cell in turn to the nodes of ``runs``.

    ``entries`` has the node and the component of each free dof. ``place`` is scratch, and holds -1.
    """
    size = 0
    for run in range(len(runs)):
        for node in range(runs[run, 0], runs[run, 0] + runs[run, 1]):
            place[node] = size
            size += 1
    values = np.zeros((len(rows), bs, size), rows.dtype)
    for j in range(len(rows)):
        column = 0
        for cell in members:
            for dof in range(bounds[cell], bounds[cell + 1]):
                if place[entries[dof, 0]] >= 0:
                    values[j, entries[dof, 1], place[entries[dof, 0]]] = rows[j, column]
                column += 1
    for run in range(len(runs)):
        place[runs[run, 0] : runs[run, 0] + runs[run, 1]] = -1
    return values


@kernel
def on_cell(
    values: NDArray, t: NDArray, runs: NDArray, multipliers: NDArray, dof_of: NDArray, out: NDArray
) -> None:
    """Write the repaired functions into the rows of ``out``, at the columns ``dof_of[node, c]``.

    An entry of -1 marks a Dirichlet dof. One of -2 means that the node's whole run is off the cell.
    """
    (count, bs, _), column = values.shape, 0
    for run in range(len(runs)):
        start, size = runs[run, 0], runs[run, 1]
        for i in range(size if dof_of[start, 0] > -2 else 0):
            for j in range(count):
                w = 0.0
                for c in range(bs):
                    w += np.float64(values[j, c, column + i]) ** 2
                for c in range(bs):
                    if dof_of[start + i, c] >= 0:
                        change = 0.0
                        for k in range(t.shape[1]):
                            change += t[j, k] * multipliers[start + i, c, k]
                        out[j, dof_of[start + i, c]] = values[j, c, column + i] + w * change
        column += size


@kernel
def add_functions(values: NDArray, t: NDArray, runs: NDArray, x: NDArray, fields: NDArray) -> None:
    """Add Σ x_j φ_j to the first rows of ``fields``, and Σ x_j w_j t_j to the others."""
    count, bs, size = values.shape
    sums, w = np.zeros((bs + t.shape[1], size)), np.empty(size)
    for j in range(count):
        for c in range(bs):
            _add_multiple(sums[c], x[j], values[j, c])
        if t.shape[1]:
            _square(values[j], w)
        for k in range(t.shape[1]):
            _add_multiple(sums[bs + k], x[j] * t[j, k], w)
    _scatter(sums, runs, fields)


@kernel
def weigh_functions(
    values: NDArray, t: NDArray, runs: NDArray, x: NDArray, fields: NDArray
) -> None:
    """The transpose of :func:`add_functions`, which fills ``x``."""
    count, bs, size = values.shape
    local, w = np.empty((len(fields), size)), np.empty(size)
    for row in range(len(fields)):
        source, target, column = fields[row], local[row], np.uint64(0)
        for run in range(len(runs)):
            start, length = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
            for i in range(length):
                target[column + i] = source[start + i]
            column += length
    for j in range(count):
        x[j] = 0.0
        for c in range(bs):
            x[j] += _dot(values[j, c], local[c])
        if t.shape[1]:
            _square(values[j], w)
        for k in range(t.shape[1]):
            x[j] += t[j, k] * _dot(w, local[bs + k])


@kernel
def add_moments(values: NDArray, t: NDArray, runs: NDArray, fields: NDArray) -> None:
    """Add Σ φ_j t_j, component by component; and then the lower triangle of Σ w_j t_jᵀ t_j."""
    (count, bs, size), motions = values.shape, t.shape[1]
    sums, w = np.zeros((len(fields), size)), np.empty(size)
    for j in range(count):
        _square(values[j], w)
        for k in range(motions):
            for c in range(bs):
                _add_multiple(sums[c * motions + k], t[j, k], values[j, c])
            for l in range(k + 1):
                _add_multiple(sums[bs * motions + k * (k + 1) // 2 + l], t[j, k] * t[j, l], w)
    _scatter(sums, runs, fields)


@kernel
def _scatter(sums: NDArray, runs: NDArray, fields: NDArray) -> None:
    for row in range(len(sums)):
        source, target, column = sums[row], fields[row], np.uint64(0)
        for run in range(len(runs)):
            start, length = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
            for i in range(length):
                target[start + i] += source[column + i]
            column += length


@kernel
def _square(function: NDArray, w: NDArray) -> None:
    for i in range(len(w)):
        w[i] = 0.0
    for component in function:
        for i in range(len(w)):
            w[i] += np.float64(component[i]) * np.float64(component[i])


@kernel
def _add_multiple(total: NDArray, factor: float, x: NDArray) -> None:
    for i in range(len(total)):
        total[i] += factor * x[i]


@kernel
def _dot(x: NDArray, y: NDArray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def add_to_panels(
    values: NDArray, t: NDArray, runs: NDArray, multipliers: NDArray, x: NDArray, panels: NDArray
) -> None:
    """Add Σ x_j φ_j for many columns at once.

    The tiles of ``x`` are indexed [panel, function], and those of ``panels`` [panel, dof], with the
    dofs by component and then by node. ``multipliers`` are indexed [component, motion, node].
    """
    (count, bs, _), column, nodes = values.shape, 0, multipliers.shape[2]
    part = np.empty((bs, count, STRETCH), multipliers.dtype)
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 0] + runs[run, 1], STRETCH):
            size = min(STRETCH, runs[run, 0] + runs[run, 1] - start)
            repaired_part(values, t, multipliers, column, start, size, part)
            column += size
            for p in range(len(panels)):
                weights, panel = x[p], panels[p]
                for c in range(bs):
                    for i in range(np.uint64(size)):
                        dof = np.uint64(c * nodes + start) + i
                        tile = load(panel, dof)
                        for j in range(np.uint64(count)):
                            tile = add_product(tile, part[c, j, i], load(weights, j))
                        store(panel, dof, tile)


@kernel
def weigh_panels(
    values: NDArray, t: NDArray, runs: NDArray, multipliers: NDArray, x: NDArray, panels: NDArray
) -> None:
    """The transpose of :func:`add_to_panels`, which adds to ``x``."""
    (count, bs, _), column, nodes = values.shape, 0, multipliers.shape[2]
    # Four functions at a time share each tile that is loaded, and keep four sums in flight.
    part = np.zeros((bs, count + 3, STRETCH), multipliers.dtype)
    for run in range(len(runs)):
        for start in range(runs[run, 0], runs[run, 0] + runs[run, 1], STRETCH):
            size = min(STRETCH, runs[run, 0] + runs[run, 1] - start)
            repaired_part(values, t, multipliers, column, start, size, part)
            column += size
            for p in range(len(panels)):
                sums, panel = x[p], panels[p]
                for j in range(0, count, 4):
                    s0, s1, s2, s3 = load(sums, j), zeros(sums), zeros(sums), zeros(sums)
                    for c in range(bs):
                        f0, f1, f2, f3 = part[c, j], part[c, j + 1], part[c, j + 2], part[c, j + 3]
                        for i in range(np.uint64(size)):
                            tile = load(panel, np.uint64(c * nodes + start) + i)
                            s0, s1 = add_product(s0, f0[i], tile), add_product(s1, f1[i], tile)
                            s2, s3 = add_product(s2, f2[i], tile), add_product(s3, f3[i], tile)
                    store(sums, j, s0)
                    for k, more in ((j + 1, s1), (j + 2, s2), (j + 3, s3)):
                        if k < count:
                            store(sums, k, add_product(load(sums, k), 1.0, more))


@kernel
def repaired_part(
    values: NDArray,
    t: NDArray,
    multipliers: NDArray,
    column: int,
    start: int,
    size: int,
    out: NDArray,
) -> None:
    """The functions on consecutive nodes, as [component, function, node]."""
    (count, bs, _), first, node = values.shape, np.uint64(column), np.uint64(start)
    for j in range(count):
        for c in range(bs):
            for i in range(np.uint64(size)):
                out[c, j, i] = 0.0
            for k in range(t.shape[1]):
                factor = t[j, k]
                for i in range(np.uint64(size)):
                    out[c, j, i] += factor * multipliers[c, k, node + i]
        for i in range(np.uint64(size)):
            w = out.dtype.type(0.0)
            for c in range(bs):
                w += out.dtype.type(values[j, c, first + i]) ** 2
            for c in range(bs):
                out[c, j, i] = values[j, c, first + i] + w * out[c, j, i]
