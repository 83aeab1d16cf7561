"""Refusing a body, or a loose or hinged piece of it, that can move without energy.

Patches cannot see this, as their rims hold them. On a *piece*, a set of cells joined by facets,
such a motion is affine. So we find each piece's affine fields without energy, and ask if some
choice of them is continuous and vanishes on the supports. Each rank makes its own pieces, and
only a few numbers for each are brought together.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, identity
from scipy.sparse.linalg import splu

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.comm import Route, collective, count_before
from dolfinx_slod._fem.elements import ElementMatrices
from dolfinx_slod._fem.geometry import describe_point
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.pieces import local_pieces
from dolfinx_slod._fem.vectors import with_ghosts
from dolfinx_slod._kernels.hashing import generic_vectors

_CHUNK = 4096
# Energies and penalties this small, relative to their terms, are round-off.
_NO_ENERGY, _NO_PENALTY = 1e-15, 1e-14
_LITTLE_ENERGY = 1e-9


def check_supports(
    layout: Layout, elements: ElementMatrices, pins: NDArray, may_float: bool
) -> bool:
    """Refuse a mechanism, given the element matrices of all owned fine cells.

    ``pins`` marks further dofs to hold, and ``may_float`` says whether the user set ``free``.

    Returns:
        Whether some motion is nearly free, as on very soft springs.
    """
    pieces = _Pieces(layout, layout.free & (layout.periodic.average(1.0 * pins) == 0))
    # Leaving cells out can only add motions, so a sample is enough to clear most bodies.
    for stride in (61, 1):
        energies, motions = pieces.motions(elements, stride)
        if pieces.find_mechanism(motions * (energies <= _LITTLE_ENERGY)) is None:
            return False
    if (centre := pieces.find_mechanism(motions * (energies <= _NO_ENERGY))) is None:
        return True
    remedy = "Add supports that stop every rigid translation and rotation, or pass free=True; and"
    if may_float:
        remedy = "A free body must move as one:"
    raise SLODError(
        f"The body, or a loose piece of it, can move freely (around {describe_point(centre)}), "
        f"so the form is singular. {remedy} remove or attach any loose piece."
    )


class _Pieces:
    """This rank's pieces, and their *contacts*: the nodes on a support or on another piece."""

    def __init__(self, layout: Layout, free: NDArray) -> None:
        V, self._comm, self._x = layout.V, layout.comm, layout.node_coordinates
        index_map = V.dofmap.index_map
        self._nodes = V.dofmap.list[: len(layout.cell_hashes)]
        self._count, self._piece = local_pieces(V.mesh, layout.fine_cells)
        self._fixed = with_ghosts(V, free).reshape(-1, V.dofmap.index_map_bs) == 0

        if self._count > 1:
            pairs = np.unique(self._piece[:, None].astype(np.int64) * len(self._x) + self._nodes)
        else:
            pairs = np.flatnonzero(np.bincount(self._nodes.ravel()))
        pieces, nodes = np.divmod(pairs, max(len(self._x), 1))
        starts = np.searchsorted(pieces, np.arange(self._count))
        low, high = (end.reduceat(self._x[nodes], starts) for end in (np.minimum, np.maximum))
        self._centres, self._sizes = (low + high) / 2, (high - low).max(axis=1)

        numbers = layout.periodic.masters[nodes]
        owners = np.cumsum(self._comm.allgather(index_map.size_local)).searchsorted(
            numbers, "right"
        )
        route = Route(self._comm, owners)
        arrived = route.forward(numbers) - index_map.local_range[0]
        contact = route.back(np.bincount(arrived)[arrived] > 1) | self._fixed[nodes].any(axis=1)
        self._contacts = pieces[contact], nodes[contact]
        self._to_owners = route = Route(self._comm, owners[contact])
        self._arrived_nodes = route.forward(numbers[contact]) - index_map.local_range[0]
        self._arrived_pieces = route.forward(
            pieces[contact] + count_before(self._comm, self._count)
        )

    def motions(self, elements: ElementMatrices, stride: int) -> tuple[NDArray, NDArray]:
        """Each piece's affine fields as columns, after their energies on every nth cell."""
        bs = self._fixed.shape[1]
        width = (1 + self._x.shape[1]) * bs
        energy, noise = np.zeros((2, self._count, width * width))
        for start in range(0, len(elements.cells), _CHUNK * stride):
            chunk = slice(start, start + _CHUNK * stride, stride)
            piece, matrices = self._piece[chunk], elements[chunk]
            fields = self._affine(piece[:, None], self._nodes[chunk])
            each = np.arange(len(piece))
            members = csr_array((np.ones(len(piece)), (piece, each)), (self._count, len(piece)))
            energy += members @ _affine_energies(matrices, fields)
            weights = np.einsum("eiikk->ei", matrices)[..., None] / bs
            squares = (fields * weights).transpose(0, 2, 1) @ fields
            noise += members @ np.kron(squares, np.eye(bs)).reshape(len(piece), -1)
        # Each field is measured against its own round-off, which is small for one that hardly
        # moves, such as the twist of a slender bar.
        energy, noise = (part.reshape(self._count, width, width) for part in (energy, noise))
        sizes, axes = np.linalg.eigh(noise)
        floor = np.where(sizes[:, -1:] > 0, 1e-12 * sizes[:, -1:], 1.0)
        axes /= np.sqrt(np.maximum(sizes, floor))[:, None, :]
        values, vectors = np.linalg.eigh(axes.transpose(0, 2, 1) @ energy @ axes)
        # The free fields come first, so the factorisation keeps their span.
        return values[:, None, :], np.linalg.qr(axes @ vectors)[0]

    def find_mechanism(self, motions: NDArray) -> NDArray | None:
        """The centre of a piece that these motions can move, if there is one. Collective."""
        (pieces, nodes), bs, width = self._contacts, self._fixed.shape[1], motions.shape[1]
        shapes = motions.reshape(self._count, width // bs, bs, width)[pieces]
        samples = self._to_owners.forward(
            np.einsum("np,npkm->nkm", self._affine(pieces, nodes), shapes)
        )
        penalty = contact_penalty(self._arrived_nodes, self._arrived_pieces, samples, self._fixed)
        gathered, centre = self._comm.gather((penalty, self._centres, motions.any(axis=1))), None
        with collective(self._comm):
            if gathered is not None:
                centre = _null_motion(*zip(*gathered, strict=True))
        return self._comm.bcast(centre)

    def _affine(self, pieces: NDArray, nodes: NDArray) -> NDArray:
        scaled = (self._x[nodes] - self._centres[pieces]) / self._sizes[pieces][..., None]
        return np.concatenate([np.ones((*nodes.shape, 1)), scaled], axis=-1)


def _affine_energies(elements: NDArray, affine: NDArray) -> NDArray:
    """Each element's energy matrix for affine fields."""
    count, width, _, bs, _ = elements.shape
    left = affine.transpose(0, 2, 1)
    half = (left @ elements.reshape(count, width, -1)).reshape(count, -1, width, bs * bs)
    energies = (left[:, None] @ half).reshape(count, len(left[0]), -1, bs, bs)
    return energies.transpose(0, 1, 3, 2, 4).reshape(count, -1)


def contact_penalty(
    nodes: NDArray, pieces: NDArray, samples: NDArray, fixed: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """The quadratic form, as entries, that sums squared values on supports and jumps elsewhere."""
    count, bs, width = samples.shape
    present, local = np.unique(pieces, return_inverse=True)
    first, group = np.unique(nodes, return_index=True, return_inverse=True)[1:]
    rows = np.repeat(np.arange(count * bs), width)
    columns = np.broadcast_to(local[:, None, None] * width + np.arange(width), samples.shape)
    values = csr_array(
        (samples.ravel(), (rows, columns.ravel())), (count * bs, len(present) * width)
    )
    reference = values[(first[group][:, None] * bs + np.arange(bs)).ravel()]
    gaps = values - reference.multiply(~fixed[nodes].reshape(-1, 1))
    form = coo_array(gaps.T @ gaps)
    numbers = (present[:, None] * width + np.arange(width)).ravel()
    return form.data, numbers[form.row], numbers[form.col]


def _null_motion(penalties: tuple, centres: tuple, movable: tuple) -> NDArray | None:
    """Where the motion with no penalty is largest, found by inverse iteration."""
    data, rows, columns = (np.concatenate(part) for part in zip(*penalties, strict=True))
    moves = np.concatenate(movable)
    unknowns = np.flatnonzero(moves)
    if len(unknowns) == 0:
        return None
    form = csr_array((data, (rows, columns)), (moves.size,) * 2)[unknowns][:, unknowns]
    # One scale for each piece, so that a motion that meets only round-off stays small.
    pieces = unknowns // moves.shape[1]
    scale = 1 / np.sqrt(np.maximum(np.bincount(pieces, form.diagonal()), 1.0))[pieces]
    form = csr_array(form.multiply(scale[:, None]).multiply(scale))
    solve = splu((form + _NO_PENALTY * identity(len(scale))).tocsc()).solve
    motion = generic_vectors(len(scale), 1)[:, 0]
    for _ in range(3):
        motion = solve(motion)
        motion /= np.linalg.norm(motion)
    if motion @ (form @ motion) > _NO_PENALTY:
        return None
    return np.concatenate(centres)[pieces[np.abs(motion).argmax()]]
