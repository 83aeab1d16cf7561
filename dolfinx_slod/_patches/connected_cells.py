"""Making each connected piece of a box or part a coarse cell of its own.

A branch that swings on a thin neck has a rigid motion of its own. Functions that also cover its
neighbour cannot follow it, so a space on boxes can miss the lowest modes of a foam by far.
"""

from collections import Counter, defaultdict
from heapq import heapify, heappop, heappush

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from dolfinx_slod._body.pieces import Pieces, facet_names
from dolfinx_slod._kernels.graphs import join_by_facets
from dolfinx_slod._kernels.hashing import scramble
from dolfinx_slod._parallel.comm import Route

# A piece under this share of a full box or of its part is a crumb, which would add functions and
# gain nothing. With 1/11, the worst of a foam's 50 lowest frequencies is several times as far off.
_CRUMB = 1 / 20


def connected_labels(mesh: Mesh, labels: NDArray, full: float) -> NDArray | None:
    """A label for each owned fine cell, which tells the pieces of the given cells apart.

    Args:
        mesh: The fine mesh.
        labels: The box or part of each owned fine cell, numbered from zero.
        full: The number of fine cells that would fill a box; zero for parts.

    Returns:
        The labels, with each crumb joined to a neighbour; None if that changes no cell.
    """
    pieces = Pieces(mesh, within=labels)
    sizes = pieces.total(np.ones(len(labels)))
    parents = np.rint(pieces.total(labels) / sizes).astype(np.int64)
    least = _CRUMB * np.maximum(np.bincount(parents, sizes)[parents], full)
    owners = _join_crumbs(sizes, least, _shared_facets(mesh, pieces.labels))
    if pieces.count == parents.max() + 1 and (owners == np.arange(pieces.count)).all():
        return None
    return (parents * pieces.count + np.arange(pieces.count))[owners][pieces.labels]


def _shared_facets(mesh: Mesh, labels: NDArray) -> dict[int, Counter[int]]:
    """For each piece, how many facets it shares with each other one, on every rank."""
    comm, names = mesh.comm, facet_names(mesh, np.arange(len(labels)))
    outer = join_by_facets(names ^ scramble(labels)[:, None])[1]
    rows = np.column_stack([names[outer].view(np.int64), labels[outer.nonzero()[0]]])
    rows = Route(comm, rows[:, 0] % comm.size).forward(rows)
    names, sides = rows[rows[:, 0].argsort()].T
    meet = (names[1:] == names[:-1]) & (sides[1:] != sides[:-1])
    pairs = Counter(zip(sides[:-1][meet].tolist(), sides[1:][meet].tolist(), strict=True))
    shared: dict[int, Counter[int]] = defaultdict(Counter)
    for part in comm.allgather(pairs):
        for (first, second), count in part.items():
            shared[first][second] += count
            shared[second][first] += count
    return shared


def _join_crumbs(sizes: NDArray, least: NDArray, shared: dict[int, Counter[int]]) -> NDArray:
    """The piece that each ends up in. The smallest crumb joins the neighbour it touches most."""
    sizes, owners = sizes.copy(), np.arange(len(sizes))
    crumbs = [(sizes[k], k) for k in np.flatnonzero(sizes < least).tolist()]
    heapify(crumbs)
    while crumbs:
        size, crumb = heappop(crumbs)
        if size != sizes[crumb] or not shared[crumb]:
            continue
        touched = shared.pop(crumb)
        host = max(touched, key=lambda k: (touched[k], sizes[k], k))
        for other, count in touched.items():
            del shared[other][crumb]
            if other != host:
                shared[other][host] += count
                shared[host][other] += count
        owners[crumb] = host
        sizes[host] += size
        if sizes[host] < least[host]:
            heappush(crumbs, (sizes[host], host))
    while (owners[owners] != owners).any():
        owners = owners[owners]
    return owners
