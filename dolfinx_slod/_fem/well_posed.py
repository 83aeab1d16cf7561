"""Refusing problems that have no unique solution, and saying where the fault lies."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, identity
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dolfinx_slod._errors import SLODError
from dolfinx_slod._fem.comm import Route, collective, count_before
from dolfinx_slod._fem.geometry import describe_point
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.vectors import with_ghosts
from dolfinx_slod._local import kernels
from dolfinx_slod._local.cell import generic_vectors

_FAULTS = {
    kernels.NOT_FINITE: "The stiffness is NaN or infinite in {where}. Check the coefficients "
    "there (is ν = 0.5?), and that the cells are not flat.",
    kernels.UNSYMMETRIC: "The form is not symmetric, in {where}. Only symmetric positive definite "
    "forms are supported: remove convection or other unsymmetric terms.",
    kernels.NEGATIVE: "The stiffness is negative in {where}, so the form is indefinite. Check the "
    "sign of the coefficients there. The form must be positive definite.",
    kernels.VOID: "The stiffness is zero in {where}. Give voids a small stiffness instead, such as "
    "1e-6 of the solid's, or remove them from the mesh; and check that dx(tag) covers every cell.",
    kernels.INDEFINITE: "The form is indefinite: some deformation has negative stiffness in "
    "{where}. It must be positive definite: check that -1 < ν < 0.5, and the sign of each term.",
}
_ROUND_OFF = 1e-10
_CHUNK = 4096


def check_elements(layout: Layout, elements: NDArray, fine_cells: NDArray) -> None:
    """Refuse element matrices that are not symmetric and positive semidefinite."""
    comm = layout.comm
    verdicts = kernels.classify_elements(elements, _ROUND_OFF)
    counts = comm.allreduce(np.bincount(verdicts, minlength=1 + len(_FAULTS)))
    for verdict, message in _FAULTS.items():
        if counts[verdict]:
            points = layout.midpoints[fine_cells[verdicts == verdict]]
            first = comm.allreduce(min(points.tolist(), default=[np.inf]), op=MPI.MIN)
            cells = "the cell" if counts[verdict] == 1 else f"{counts[verdict]} cells, the first"
            raise SLODError(message.format(where=f"{cells} at {describe_point(first)}"))


def is_grounded(elements: NDArray) -> NDArray:
    """Whether each element resists a translation, as an elastic support does."""
    count, width, _, bs, _ = elements.shape
    rows = elements.reshape(count, (width * bs) ** 2)
    trace = np.eye(bs).ravel()
    probes = np.column_stack([np.tile(trace, width**2), np.kron(np.eye(width).ravel(), trace)])
    translation, diagonal = (rows @ probes).T
    return translation > 1e-13 * diagonal


def check_supports(layout: Layout, elements: NDArray) -> None:
    """Refuse a body, or a loose or hinged piece of it, that can move without energy.

    Patches cannot see this, as their rims hold them. On a *piece*, a set of cells joined by
    facets, such a motion is affine. So we find each piece's affine fields without energy, and
    ask if some choice of them is continuous and vanishes on the supports. Each rank makes its own
    pieces, and only a few numbers for each are brought together.

    Args:
        layout: The layout.
        elements: The element matrices of all owned fine cells.
    """
    comm, V = layout.comm, layout.V
    index_map, bs = V.dofmap.index_map, V.dofmap.index_map_bs
    nodes, x = V.dofmap.list[: len(elements)], layout.node_coordinates
    count, piece = _pieces(layout, nodes)
    offset = count_before(comm, count)

    # The value of each piece's energy-free fields at its nodes on supports and on other pieces.
    keys = (
        np.unique(piece[:, None].astype(np.int64) * len(x) + nodes)
        if count > 1
        else np.flatnonzero(np.bincount(nodes.ravel()))
    )
    key_pieces, key_nodes = np.divmod(keys, max(len(x), 1))
    low, high = np.full((count, x.shape[1]), np.inf), np.full((count, x.shape[1]), -np.inf)
    for axis in range(x.shape[1]):
        np.minimum.at(low[:, axis], key_pieces, x[key_nodes, axis])
        np.maximum.at(high[:, axis], key_pieces, x[key_nodes, axis])
    centres, sizes = (low + high) / 2, (high - low).max(axis=1)

    def affine(pieces: NDArray, at: NDArray) -> NDArray:
        scaled = (x[at] - centres[pieces]) / sizes[pieces][..., None]
        return np.concatenate([np.ones((*at.shape, 1)), scaled], axis=-1)

    width = (1 + x.shape[1]) * bs
    energy, noise = np.zeros((count, width * width)), np.zeros(count)
    for start in range(0, len(elements), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        energies, scales = _affine_energies(
            elements[chunk], affine(piece[chunk, None], nodes[chunk])
        )
        members = csr_array(
            (np.ones(len(scales)), (piece[chunk], np.arange(len(scales)))), (count, len(scales))
        )
        energy += members @ energies
        noise += members @ scales
    values, fields = np.linalg.eigh(energy.reshape(count, width, width))
    motions = fields * (values <= 1e-15 * noise[:, None])[:, None, :]

    numbers = np.concatenate([np.arange(index_map.size_local), index_map.ghosts])
    owners = np.append(np.full(index_map.size_local, comm.rank), index_map.owners)
    numbers[: index_map.size_local] += index_map.local_range[0]
    route = Route(comm, owners[key_nodes])
    arrived = route.forward(numbers[key_nodes]) - index_map.local_range[0]
    fixed = with_ghosts(V, layout.free).reshape(-1, bs) == 0
    needed = route.back(np.bincount(arrived)[arrived] > 1) | fixed[key_nodes].any(axis=1)
    key_pieces, key_nodes = key_pieces[needed], key_nodes[needed]
    shapes = motions.reshape(count, width // bs, bs, width)[key_pieces]
    samples = np.einsum("np,npkm->nkm", affine(key_pieces, key_nodes), shapes)

    route = Route(comm, owners[key_nodes])
    arrived = route.forward(numbers[key_nodes]) - index_map.local_range[0]
    penalty = _penalty(arrived, route.forward(key_pieces + offset), route.forward(samples), fixed)
    gathered = comm.gather((penalty, centres, motions.any(axis=1)))
    with collective(comm):
        if gathered is not None:
            _refuse_mechanisms(*zip(*gathered, strict=True))


def _pieces(layout: Layout, nodes: NDArray) -> tuple[int, NDArray]:
    """Label the owned cells by the facet-connected piece that they are in."""
    topology, count = layout.V.mesh.topology, len(nodes)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    facets = topology.connectivity(topology.dim, topology.dim - 1)
    if count == 0:
        return 0, np.zeros(0, dtype=np.int32)
    offsets = facets.offsets[: count + 1]
    links = facets.array[: offsets[-1]]
    some_cell = np.empty(links.max() + 1, dtype=np.int32)
    some_cell[links] = np.repeat(np.arange(count, dtype=np.int32), np.diff(offsets))
    graph = csr_array((np.ones(len(links)), some_cell[links], offsets), (count, count))
    return connected_components(graph, directed=False)


def _affine_energies(elements: NDArray, affine: NDArray) -> tuple[NDArray, NDArray]:
    """Each element's energy matrix for affine fields, and the size of the terms that make it up."""
    count, width, _, bs, _ = elements.shape
    left = affine.transpose(0, 2, 1)
    half = (left @ elements.reshape(count, width, -1)).reshape(count, -1, width, bs * bs)
    energies = (left[:, None] @ half).reshape(count, len(left[0]), -1, bs, bs)
    return energies.transpose(0, 1, 3, 2, 4).reshape(count, -1), np.einsum("eiikk->e", elements)


def _penalty(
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


def _refuse_mechanisms(penalties: tuple, centres: tuple, movable: tuple) -> None:
    data, rows, columns = (np.concatenate(part) for part in zip(*penalties, strict=True))
    moves = np.concatenate(movable)
    unknowns = np.flatnonzero(moves)
    if len(unknowns) == 0:
        return
    form = csr_array((data, (rows, columns)), (moves.size,) * 2)[unknowns][:, unknowns]
    # One scale for each piece, so that a motion that meets only round-off stays small.
    pieces = unknowns // moves.shape[1]
    scale = 1 / np.sqrt(np.maximum(np.bincount(pieces, form.diagonal()), 1.0))[pieces]
    form = csr_array(form.multiply(scale[:, None]).multiply(scale))
    solve = splu((form + 1e-14 * identity(len(scale))).tocsc()).solve
    motion = generic_vectors(len(scale), 1)[:, 0]
    for _ in range(3):
        motion = solve(motion)
        motion /= np.linalg.norm(motion)
    if motion @ (form @ motion) < 1e-14:
        centre = np.concatenate(centres)[pieces[np.abs(motion).argmax()]]
        raise SLODError(
            f"The body, or a loose piece of it, can move freely (around {describe_point(centre)}), "
            "so the form is singular. Add supports that stop every rigid translation and "
            "rotation, or remove or attach the loose piece."
        )
