"""Stopping every loose motion of a porous body, at no cost in energy.

A strut between two rollers carries load, and yet can slide. If no force acts along such a motion,
holding one more dof for each changes nothing else.
"""

from itertools import product

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.linalg import eigh, qr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_slod._fem.comm import collective
from dolfinx_slod._fem.mechanisms import contact_penalty
from dolfinx_slod._fem.periodic import Periodicity
from dolfinx_slod._fem.pieces import Pieces
from dolfinx_slod._fem.vectors import (
    node_coordinates,
    rigid_motions,
    summed_over_ranks,
    with_ghosts,
)

_NO_PENALTY = 1e-12


def find_pins(
    V: fem.FunctionSpace, free: NDArray, pieces: Pieces, periodic: Periodicity
) -> NDArray:
    """Marks the owned dofs to hold, beside those that are not ``free``, so that no piece is loose.

    The form is taken to feel all but the rigid motions, as in elasticity and diffusion.
    """
    comm, bs, x = V.mesh.comm, V.dofmap.index_map_bs, node_coordinates(V)
    cell_nodes = V.dofmap.list[: len(pieces.labels)]
    piece, nodes = np.divmod(
        np.unique(pieces.labels[:, None] * len(x) + cell_nodes), max(len(x), 1)
    )
    uses = fem.create_vector(V)
    uses.array[:] = np.bincount(nodes, minlength=len(x)).repeat(bs)
    shared = with_ghosts(V, summed_over_ranks(uses) * periodic.copies)[::bs] > 1
    fixed = with_ghosts(V, periodic.average(1.0 - free)).reshape(-1, bs) > 0
    # A piece is best pinned at its far corners, and a flat one needs more than those.
    chosen = shared[nodes] | fixed[nodes].any(axis=1)
    candidate = np.zeros(len(nodes), dtype=bool)
    for direction in product((-1.0, 0.01, 1.0), repeat=x.shape[1]):
        order = np.lexsort((x[nodes] @ direction, piece))
        candidate[order[np.unique(piece[order], return_index=True)[1]]] = True
    chosen |= candidate
    piece, nodes = piece[chosen], nodes[chosen]
    low, high = pieces.extents[piece].transpose(1, 0, 2)
    scaled = (x[nodes] - (low + high) / 2) / (high - low).max(axis=1, initial=0.0)[:, None]
    parts = comm.gather((periodic.masters[nodes], piece, scaled, fixed[nodes], candidate[chosen]))
    with collective(comm):
        dofs = parts and _choose(*map(np.concatenate, zip(*parts, strict=True)))
    return np.isin(V.dofmap.index_map.local_range[0] * bs + np.arange(len(free)), comm.bcast(dofs))


def _choose(
    numbers: NDArray, pieces: NDArray, x: NDArray, fixed: NDArray, candidate: NDArray
) -> list[int]:
    """The global dofs to pin, from nodes with their pieces and their places in those."""
    bs = fixed.shape[1]
    samples = rigid_motions(x, bs).reshape(len(x), bs, -1)
    width, (_, first, nodes) = samples.shape[2], np.unique(numbers, True, True)
    data, rows, columns = contact_penalty(nodes, pieces, samples, fixed[first])
    count = pieces.max() + 1
    form = csr_array((data, (rows, columns)), (count * width,) * 2)
    links = csr_array((np.ones(len(rows)), (rows // width, columns // width)), (count, count))
    groups, dofs = connected_components(links, directed=False)[1], []
    for group in range(groups.max() + 1):
        members = np.flatnonzero(groups == group)
        unknowns = (members[:, None] * width + np.arange(width)).ravel()
        block = form[unknowns][:, unknowns].toarray()
        scale = np.maximum(block.diagonal().reshape(-1, width).sum(axis=1), 1).repeat(width) ** -0.5
        loose = eigh(scale[:, None] * block * scale, subset_by_value=(-np.inf, _NO_PENALTY))[1]
        if loose.size:
            loose = np.linalg.qr(scale[:, None] * loose)[0].reshape(len(members), width, -1)
            at = np.flatnonzero(candidate & (groups[pieces] == group))
            values = (samples[at] @ loose[members.searchsorted(pieces[at])]).reshape(
                len(at) * bs, -1
            )
            best = qr(values.T, mode="r", pivoting=True)[1][: loose.shape[2]]
            dofs += (numbers[at[best // bs]] * bs + best % bs).tolist()
    return dofs
