"""How a body can move without energy. No other module decides that.

On a *piece*, a set of cells joined by facets, such a motion is affine. So the element matrices are
asked which affine fields cost nothing on each piece. A choice of these is a motion of the body if
it is continuous where pieces touch, and vanishes on the supports. A motion of the whole body is
*open* if the user allows it; any other is a *mechanism*, and is refused or pinned.
"""

from dataclasses import replace
from itertools import permutations, product

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from scipy.linalg import eigh, qr
from scipy.sparse import csr_array, identity
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dolfinx_slod._body.affine import (
    affine_fields,
    monomials,
    planes,
    rigid_weights,
    rotation,
    translations,
)
from dolfinx_slod._body.body import Body
from dolfinx_slod._body.contacts import Contacts
from dolfinx_slod._body.elements import ElementMatrices
from dolfinx_slod._body.geometry import describe_point
from dolfinx_slod._body.null_space import OpenMotions
from dolfinx_slod._body.vectors import free_dofs, supports_on
from dolfinx_slod._errors import IndefiniteError, SLODError
from dolfinx_slod._kernels.elements import add_affine_energies
from dolfinx_slod._kernels.hashing import generic_vectors
from dolfinx_slod._parallel.comm import any_rank, collective

#: An energy this small, relative to the diagonal terms in it, is round-off.
NO_ENERGY = 1e-15
# A looser bound on round-off, for a single element and for a body that the user calls free.
_NEXT_TO_NO_ENERGY = 100 * NO_ENERGY
# A motion with less energy than this, as on very soft springs, makes patch matrices singular.
_LITTLE_ENERGY = 1e-9
# A motion of unit size is not stopped if its mean squared gap at the contacts is under this.
_NO_GAP = 1e-13
# Leaving cells out can only add motions, so every 61st cell is enough to clear most bodies.
_STRIDES = (61, 1)
# About so many cells vote on whether a rotation costs energy.
_VOTERS = 256
# Hourglass modes come from the quadrature, so a few element matrices show them.
_TESTED_KINDS = 4
# A unit field is new if this much of its length lies outside the known ones, far above round-off.
_NEW_LENGTH = 0.1
_LEAST_PIVOT = 1e-2  # A smaller pivot would magnify the round-off in a basis.
_LEAST_DIAGONAL = 1e-12  # A floor, relative to the largest, so that no field is divided by zero.
# Inverse iteration with a shift under _NO_GAP brings out a loose motion in a few steps.
_SHIFT, _INVERSE_STEPS = _NO_GAP / 10, 3


class Motions:
    """The motions of a body that cost a form little or nothing. Collective.

    Motions are columns of affine weights, in the coordinates of :meth:`Body.affine`.

    Args:
        body: The body.
        elements: The matrices of all its owned cells.
        may_float: Whether the user has allowed the motions that the supports leave open.

    Attributes:
        grounded: Whether the form resists a translation, as springs or a mass term do.
        slow: The motions that strain no cell: the translations, the rotations if the form is
            like that of elasticity, and any other affine field without energy.
        cheap: Those of them that repeat across the periodic sides.
        cells_wrinkle: Whether single cells have further motions without energy.
        open: The allowed motions that nothing holds.
        null: The open motions as fields on the fine mesh.
    """

    def __init__(self, body: Body, elements: ElementMatrices, may_float: bool) -> None:
        self._body, self._may_float = body, may_float
        feels = _resists_shifts if elements.doubt else is_grounded
        self.grounded = any_rank(body.comm, feels(elements.table).any())
        elements = _without_penalties(body, elements)
        shifts, turns = translations(body.dim, body.bs), _unfelt_rotations(body, elements)
        self.slow = np.column_stack([shifts, *turns])
        if not elements.doubt:
            self.slow = np.column_stack([self.slow, _further_motions(body, elements, self.slow)])
        self.cheap = repeating(body, self.slow)
        self.cells_wrinkle = any_rank(body.comm, _free_modes(elements) > self.slow.shape[1])
        self.open = shifts[:, :0]
        if may_float or body.periodic:
            self.open = _open_motions(body, elements, self.cheap if may_float else shifts)
        self.null = OpenMotions.of(body, self.open)

    def refuse_mechanisms(self, elements: ElementMatrices) -> bool:
        """Refuse all motions without energy but the open ones. Patches cannot see them.

        Returns:
            Whether some motion is nearly free, as on very soft springs.
        """
        body, pieces = self._body, self._body.pieces
        contacts = Contacts(body.holding(self.null.pins()))
        elements = _without_penalties(body, elements)
        for stride in _STRIDES:
            sums = _energies(body, elements, stride, pieces.labels, contacts.frames)
            energies, fields = _by_energy(*sums)
            if _loose_piece(contacts, fields * (energies[:, None] <= _LITTLE_ENERGY)) is None:
                return False
        piece = _loose_piece(contacts, fields * (energies[:, None] <= NO_ENERGY))
        if piece is None:
            return True
        if elements.doubt and energies[piece].min() < -_NEXT_TO_NO_ENERGY:
            raise IndefiniteError(elements.doubt)
        remedy = "Add supports that stop every rigid translation and rotation, or pass free=True;"
        remedy = "A free body must move as one:" if self._may_float else remedy + " and"
        raise SLODError(
            "The body, or a loose piece of it, can move freely (around "
            f"{describe_point(contacts.frames[piece, :-1])}), so the form is singular. {remedy} "
            "remove or attach any loose piece."
        )

    def offsets(self) -> NDArray:
        """The cheap motions as rows, if the form is grounded: their energy can hide an error."""
        body = self._body
        return body.affine(self.cheap if self.grounded else self.cheap[:, :0]).T

    def split_offset(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Split a field into a translation, which its Dirichlet values set, and the rest.

        A wall at 300 K, or a support that settles, would otherwise put far more energy into the
        lifting than the solution has. Nothing is split off if translations cost energy.
        """
        if self.grounded or not any_rank(self._body.comm, values.any()):
            return np.zeros_like(values), values.copy()
        offset = self._body.rigid_offset(values)
        return offset, values - offset


def is_grounded(elements: NDArray) -> NDArray:
    """Whether each element resists a translation, as an elastic support does."""
    translation, diagonal = _translation_energies(elements)
    return translation > _NEXT_TO_NO_ENERGY * diagonal


def _resists_shifts(elements: NDArray) -> NDArray:
    """The same for indefinite elements, in which a translation without energy can cause forces."""
    forces = np.abs(np.einsum("eijkl->eikl", elements)).sum(axis=(1, 2, 3))
    return forces > _NEXT_TO_NO_ENERGY * np.einsum("eiikk->e", elements)


def _translation_energies(elements: NDArray) -> NDArray:
    """Each element's energy, summed over the unit translations; and its trace."""
    count, width, _, bs, _ = elements.shape
    rows = elements.reshape(count, (width * bs) ** 2)
    trace = np.eye(bs).ravel()
    probes = np.column_stack([np.tile(trace, width**2), np.kron(np.eye(width).ravel(), trace)])
    return (rows @ probes).T


def _mostly_springs(table: NDArray) -> tuple[NDArray, NDArray]:
    """Marks the matrices that are so, and gives the trace of each."""
    translation, trace = _translation_energies(table)
    return translation > trace / 2, trace


def away_from_penalties(body: Body, elements: ElementMatrices) -> ElementMatrices | None:
    """Zero the cells that are mostly springs; None, if all or none are. Collective."""
    springs, _ = _mostly_springs(elements.table)
    marks = springs[elements.kinds]
    if not (any_rank(body.comm, marks.any()) and any_rank(body.comm, not marks.all())):
        return None
    return replace(elements, table=elements.table * ~springs[:, None, None, None, None], split=None)


def _without_penalties(body: Body, elements: ElementMatrices) -> ElementMatrices:
    """Scale cells that are mostly springs down to the stiffest other cell.

    They hold the same motions then, but their round-off no longer hides the energy of the rest.
    """
    springs, trace = _mostly_springs(elements.table)
    if not any_rank(body.comm, springs.any()):
        return elements
    sizes = trace[elements.kinds] * elements.scales
    cap = body.comm.allreduce(sizes[~springs[elements.kinds]].max(initial=0.0), op=MPI.MAX)
    scales = elements.scales / np.maximum(sizes / (cap or np.inf), 1.0)
    return replace(elements, scales=scales, split=None)


def repeating(body: Body, motions: NDArray) -> NDArray:
    """The motions that are periodic, which leaves out the rotations across a periodic side."""
    if not body.periodic:
        return motions
    return motions[:, [body.periodic.repeats(body.affine(m[:, None])[:, 0]) for m in motions.T]]


def pin_mechanisms(
    V: fem.FunctionSpace, bcs: list[fem.DirichletBC]
) -> tuple[list[fem.DirichletBC], list[list[float]]]:
    """Conditions that hold the dofs of :func:`find_pins`, and the coordinates of all pins."""
    body = Body(V, free_dofs(V, bcs))
    pins = find_pins(body)
    places = body.comm.allreduce(body.node_coordinates[pins.nonzero()[0] // body.bs].tolist())
    return supports_on(fem.Function(V), pins) if places else [], places


def find_pins(body: Body) -> NDArray:
    """Marks one owned dof for each mechanism, so that none is left if those are held too.

    A strut between two rollers carries load, and yet can slide. If no force acts along such a
    motion, a pin changes nothing else. Only rigid motions are taken to cost no energy.
    """
    contacts, rigid = Contacts(body), rigid_weights(body.dim, body.bs)
    gaps = contacts.gaps(np.broadcast_to(rigid, (body.pieces.count, *rigid.shape)))
    with collective(body.comm):
        groups = None if gaps is None else _all_mechanisms(gaps, rigid.shape[1])
    dofs: list[int] = []
    if groups := body.comm.bcast(groups):
        numbers, pieces, x = contacts.far_corners()
        samples = affine_fields(x, rigid).reshape(len(x), body.bs, -1)
        for members, loose in groups if body.comm.rank == 0 else ():
            at = np.flatnonzero(np.isin(pieces, members))
            values = samples[at] @ loose[members.searchsorted(pieces[at])]
            best = qr(values.reshape(-1, loose.shape[2]).T, mode="r", pivoting=True)[1]
            node, component = np.divmod(best[: loose.shape[2]], body.bs)
            dofs += (numbers[at[node]] * body.bs + component).tolist()
    first = body.V.dofmap.index_map.local_range[0] * body.bs
    return np.isin(first + np.arange(len(body.free)), body.comm.bcast(dofs))


def _unfelt_rotations(body: Body, elements: ElementMatrices) -> list[NDArray]:
    """The rotations that cost most cells under half the energy of the shear in their plane."""
    dim, bs = body.dim, body.bs
    if min(dim, bs) == 1:
        return []
    cells = body.voters(_VOTERS)
    x = body.node_coordinates[body.cell_nodes[cells]]
    terms = monomials(x - x.mean(axis=1, keepdims=True))

    def is_unfelt(weights: NDArray) -> bool:
        fields = (terms @ w.reshape(-1, bs) for w in (weights, np.abs(weights)))
        turned, sheared = (np.einsum("eik,eijkl,ejl->e", u, elements[cells], u) for u in fields)
        return body.comm.allreduce(np.sum(np.sign(sheared - 2 * turned))) > 0

    if bs == dim and is_unfelt(rigid_weights(dim, bs)[:, bs]):
        return list(rigid_weights(dim, bs).T[bs:])
    pairs = product(planes(dim), permutations(range(bs), 2))
    return list(filter(is_unfelt, (rotation(dim, bs, plane, pair) for plane, pair in pairs)))


def _free_modes(elements: ElementMatrices) -> int:
    """The most motions without energy that one of the first few element matrices has."""
    matrices = elements.table[:_TESTED_KINDS].transpose(0, 1, 3, 2, 4)
    size = matrices.shape[1] * matrices.shape[2]
    values = np.linalg.eigvalsh(matrices.reshape(len(matrices), size, size))
    return int((values <= _NEXT_TO_NO_ENERGY * values[:, -1:]).sum(axis=1).max(initial=0))


def _further_motions(body: Body, elements: ElementMatrices, known: NDArray) -> NDArray:
    """The affine fields without energy that the ``known`` ones do not span, as a plate's tilt."""
    for stride in _STRIDES:
        energies, fields = _by_energy(*_energies_of_body(body, elements, stride))
        new = fields[:, energies <= NO_ENERGY]
        axes, sizes, _ = np.linalg.svd(new - known @ np.linalg.pinv(known) @ new, False)
        if not (sizes > _NEW_LENGTH).any():
            break
    return body.comm.bcast(_canonical(axes[:, sizes > _NEW_LENGTH]))


def _open_motions(body: Body, elements: ElementMatrices, allowed: NDArray) -> NDArray:
    """The mixtures of the ``allowed`` motions that meet no support and have no energy."""
    nodes, components = np.divmod(np.flatnonzero(~body.free), body.bs)
    values = body.affine(allowed, body.node_coordinates[nodes])
    held = values[np.arange(len(nodes)) * body.bs + components]
    sizes, axes = np.linalg.eigh(body.comm.allreduce(held.T @ held))
    mixtures = axes[:, sizes <= _NO_GAP * max(sizes.max(initial=0.0), 1.0)]
    if mixtures.size:
        unheld = allowed @ mixtures
        sums = (unheld.T @ part @ unheld for part in _energies_of_body(body, elements, 1))
        energies, fields = _by_energy(*sums)
        mixtures = mixtures @ fields[:, energies <= _NEXT_TO_NO_ENERGY]
    return body.comm.bcast(allowed @ _canonical(mixtures))


def _canonical(columns: NDArray) -> NDArray:
    """An orthonormal basis that depends on the span of orthonormal columns, not on round-off."""
    rest, basis = columns @ columns.T, [columns[:, :0]]
    for k in range(len(rest)):
        if rest[k, k] > _LEAST_PIVOT:
            basis.append(rest[:, k : k + 1] / np.sqrt(rest[k, k]))
            rest = rest - basis[-1] @ basis[-1].T
    return np.hstack(basis)


def _energies_of_body(body: Body, elements: ElementMatrices, stride: int) -> NDArray:
    frame = np.append((body.box.low + body.box.high) / 2, body.box.size.max())
    labels = np.zeros(len(body.fine_cells), dtype=np.int64)
    return _energies(body, elements, stride, labels, frame[None])[:, 0]


def _energies(
    body: Body, elements: ElementMatrices, stride: int, labels: NDArray, frames: NDArray
) -> NDArray:
    """The energy matrix of each piece's affine fields, and the same for the diagonal alone."""
    width = (1 + body.dim) * body.bs
    sums = np.zeros((2, len(frames), width, width))
    # A sample could miss a small piece.
    cells = np.bincount(labels)[labels] < stride
    cells[::stride] = True
    kinds, scales, pieces, nodes = (
        x[cells] for x in (elements.kinds, elements.scales, labels, body.cell_nodes)
    )
    x = np.ascontiguousarray(body.node_coordinates)
    add_affine_energies(elements.table, kinds, scales, pieces, nodes, x, frames, sums)
    return body.comm.allreduce(sums)


def _by_energy(energy: NDArray, diagonal: NDArray) -> tuple[NDArray, NDArray]:
    """Ascending relative energies, and orthonormal fields whose first ones span the cheapest.

    Each field is measured against its own round-off, which is small for one that hardly moves,
    such as the twist of a slender bar.
    """
    sizes, axes = np.linalg.eigh(diagonal)
    floor = np.where(sizes[..., -1:] > 0, _LEAST_DIAGONAL * sizes[..., -1:], 1.0)
    axes /= np.sqrt(np.maximum(sizes, floor))[..., None, :]
    values, vectors = np.linalg.eigh(axes.mT @ (energy + energy.mT) / 2 @ axes)
    return values, np.linalg.qr(axes @ vectors)[0]


def _loose_piece(contacts: Contacts, fields: NDArray) -> int | None:
    """A piece that can move with these fields, if there is one, found by inverse iteration."""
    gaps, piece = contacts.gaps(fields), None
    unknowns = np.flatnonzero(fields.any(axis=1))
    with collective(contacts.comm):
        if gaps is not None and len(unknowns):
            gaps = gaps[unknowns][:, unknowns]
            solve = splu((gaps + _SHIFT * identity(len(unknowns))).tocsc()).solve
            motion = generic_vectors(len(unknowns), 1)[:, 0]
            for _ in range(_INVERSE_STEPS):
                motion = solve(motion)
                motion /= np.linalg.norm(motion)
            if motion @ (gaps @ motion) <= _NO_GAP:
                piece = unknowns[np.abs(motion).argmax()] // fields.shape[2]
    return contacts.comm.bcast(piece)


def _all_mechanisms(gaps: csr_array, width: int) -> list[tuple[NDArray, NDArray]]:
    """Each group of touching pieces that can move, with its motions: [piece, field, motion]."""
    entries, count = gaps.tocoo(), gaps.shape[0] // width
    links = (np.ones(entries.nnz), (entries.row // width, entries.col // width))
    groups, found = connected_components(csr_array(links, (count, count)), directed=False)[1], []
    for members in np.split(groups.argsort(kind="stable"), np.bincount(groups).cumsum()[:-1]):
        unknowns = (members[:, None] * width + np.arange(width)).ravel()
        loose = eigh(gaps[unknowns][:, unknowns].toarray(), subset_by_value=(-np.inf, _NO_GAP))[1]
        if loose.size:
            found.append((members, loose.reshape(len(members), width, -1)))
    return found
