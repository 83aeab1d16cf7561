"""Builds the functions of patches, and keeps what can be used again."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from weakref import WeakValueDictionary

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_slod._fem.changes import Snapshot
from dolfinx_slod._fem.comm import any_rank, collective
from dolfinx_slod._fem.compiler import Compiler
from dolfinx_slod._fem.element_checks import check_against_dolfinx, check_elements, is_grounded
from dolfinx_slod._fem.elements import ElementAssembler
from dolfinx_slod._fem.halo import CoarseGraph
from dolfinx_slod._fem.layout import Layout
from dolfinx_slod._fem.mechanisms import check_supports
from dolfinx_slod._fem.solver import SolverOptions
from dolfinx_slod._fem.submesh_solver import solve_on_submeshes
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import Choice
from dolfinx_slod._method.enriched import choose_enriched
from dolfinx_slod._method.lod import choose_lod
from dolfinx_slod._method.patches import PatchCells, PatchFunctions, PatchSolver
from dolfinx_slod._method.responses import Responses
from dolfinx_slod._method.slod import choose_slod
from dolfinx_slod._reuse.condensation import solve_condensed
from dolfinx_slod._reuse.repeats import Catalogue, patch_key
from dolfinx_slod._space.balancing import Workload
from dolfinx_slod._space.cell_loads import CellLoads
from dolfinx_slod._space.cell_problems import create_problem
from dolfinx_slod._space.cost_model import CostModel
from dolfinx_slod._space.options import Options
from dolfinx_slod._space.progress import progress_bar


def choose_functions(responses: Responses, own: slice, options: Options) -> Choice:
    """A function for each of the companions ``own``, by the method that the options name."""
    if options.method == "slod":
        return choose_slod(responses, own, options.delta)
    return (choose_lod if options.method == "lod" else choose_enriched)(responses, own)


class Construction:
    """The cell problems of a form, and the patches solved so far. All methods are collective.

    Attributes:
        cells: The owned coarse cells, and those of other ranks that own patches reach.
        problems: The problem on each of those.
        integrals: Of each shape function, over each slot's coarse cell.
        solved: The functions of own patches, by centre and number of cells.
        patches_solved: How many of its patches this rank has had solved, repeats counted once.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        layout: Layout,
        loads: CellLoads,
        options: Options,
        compiler: Compiler,
        solver_options: SolverOptions,
    ) -> None:
        self.a = a
        self.bcs = bcs
        self.layout = layout
        self.options = options
        self.compiler = compiler
        self.solver_options = solver_options
        self.loads = loads
        self._load_snapshot = Snapshot(layout.V.mesh, list(loads.forms.values()))
        self.assembler = ElementAssembler(layout.V, compiler)
        self.graph = CoarseGraph(layout.comm, layout.cells)
        self.cells = dict(layout.cells)
        self.problems: dict[int, CellProblem] = {}
        self.integrals = np.zeros(layout.num_slots)
        self.solved: dict[tuple[int, int], PatchFunctions] = {}
        self.patches_solved = 0
        self._catalogue = Catalogue()
        self._repeats: WeakValueDictionary[Hashable, PatchFunctions] = WeakValueDictionary()
        self._grounded = np.zeros(len(layout.cell_hashes), dtype=bool)

    def assemble_cells(
        self, fine_cells: NDArray | None = None, companions: Mapping[int, NDArray] | None = None
    ) -> None:
        """Make the problems of all owned coarse cells, or of those that ``fine_cells`` make up."""
        layout, degree, everywhere = self.layout, self.options.degree, fine_cells is None
        if fine_cells is None:
            fine_cells = layout.fine_cells
        self.snapshot = Snapshot(layout.V.mesh, [self.a])
        elements = self.assembler.matrices(self.a, fine_cells)
        check_elements(layout, elements, fine_cells)
        check_against_dolfinx(self.a, layout, elements, fine_cells, self.compiler)
        if everywhere:
            check_supports(layout, elements)
        self._grounded[fine_cells] = is_grounded(elements)

        prescribed, origins = self._lifted_values(), None
        if degree:
            centres = {t: cell.coordinates.mean(axis=0) for t, cell in layout.cells.items()}
            origins = layout.to_fine_cells(centres, layout.V.mesh.geometry.dim, fine_cells)
        moments = self.assembler.moments(degree, origins, fine_cells)
        arrived = layout.by_cell(fine_cells, elements, moments)
        del elements
        with collective(layout.comm):
            for cell, (matrices, integrals) in arrived:
                slots, integrals = layout.slots[cell.index], cell.assemble_vectors(integrals)
                self.integrals[slots] = integrals[:, 0]
                loads = (self.loads.forces[slots], prescribed[slots])
                self.problems[cell.index] = create_problem(
                    cell,
                    matrices,
                    integrals,
                    loads if self.options.method == "enriched" else None,
                    self._catalogue,
                    companions[cell.index] if companions else None,
                )

    def offsets(self) -> NDArray:
        """The rigid motions as rows, if the form resists them, as with springs or a mass term."""
        if any_rank(self.layout.comm, self._grounded.any()):
            return self.layout.rigid_motions().T
        return np.zeros((0, len(self.layout.free)))

    def split_offset(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Split a field into a translation, which its Dirichlet values set, and the rest.

        A wall at 300 K, or a support that settles, would otherwise put far more energy into the
        lifting than the solution has. Nothing is split off if translations cost energy.
        """
        layout = self.layout
        if any_rank(layout.comm, self._grounded.any()) or not any_rank(layout.comm, values.any()):
            return np.zeros_like(values), values.copy()
        offset = layout.rigid_offset(values)
        return offset, values - offset

    def _lifted_values(self) -> NDArray:
        """The Dirichlet values to resolve, without their offsets and with, indexed [slot, ...]."""
        prescribed, layout = self.loads.prescribed, self.layout
        if not any_rank(layout.comm, prescribed.any()):
            return np.dstack([prescribed, prescribed])
        rests = [self.split_offset(layout.to_owned(v))[1] for v in np.moveaxis(prescribed, 2, 0)]
        return np.dstack([*(layout.to_slots(v * ~layout.free) for v in rests), prescribed])

    def patches(self, layers: Mapping[int, int]) -> list[PatchCells]:
        """The patches of the owned cells, with the data on all their cells at hand."""
        members = self.graph.grow(layers)
        needed = set().union(*members.values())
        self.cells.update(self.graph.fetch(needed - self.cells.keys(), self.cells))
        fetched = self.graph.fetch(needed - self.problems.keys(), self.problems)
        self.problems.update({t: self._catalogue.intern(p) for t, p in fetched.items()})
        ordered = sorted(needed, key=lambda t: self.cells[t].key)
        position = {t: k for k, t in enumerate(ordered)}.__getitem__
        return [PatchCells(t, tuple(sorted(members.pop(t), key=position))) for t in layers]

    def functions(self, patches: Sequence[PatchCells], layers: int) -> list[PatchFunctions]:
        """The functions of each patch, of at most this many layers. Only new ones are solved."""
        uses = Counter(self.problems.values())
        equal: dict[Hashable, list[PatchCells]] = {}
        for patch in patches:
            problem = self.problems[patch.centre]
            if problem.num_companions == 0:
                self.solved[patch.name] = PatchFunctions.none()
            elif patch.name not in self.solved:
                key = patch_key(patch, self.cells, self.problems) if uses[problem] > 1 else patch
                if (known := self._repeats.get(key)) is not None:
                    self.solved[patch.name] = known
                else:
                    equal.setdefault(key, []).append(patch)

        new = [group[0] for group in equal.values()]
        solved = self._solve(new, self._patch_solver(new, patches, layers))
        for key, group in equal.items():
            functions = solved[group[0].centre]
            self.solved.update({twin.name: functions for twin in group})
            if key is not group[0]:
                self._repeats[key] = functions
        self.patches_solved += len(new)
        return [self.solved[patch.name] for patch in patches]

    def updated(self, patches: Sequence[PatchCells]) -> "Construction | None":
        """A copy for the present coefficients, without what they outdate; None if none changed.

        ``patches`` are the largest that have been solved. If this raises, nothing is lost.
        """
        layout = self.layout
        new = copy(self)
        compiler = self.compiler if self._load_snapshot.is_stale() else None
        new.loads = self.loads.refreshed(layout, self.bcs, compiler)
        new._load_snapshot = Snapshot(layout.V.mesh, list(self.loads.forms.values()))
        touched = self.snapshot.changed_cells()
        changed = layout.coarse_cells_of(np.flatnonzero(touched))
        changed |= layout.cells_where_unequal(new.loads.forces, self.loads.forces)
        changed |= layout.cells_where_unequal(new._lifted_values(), self._lifted_values())
        if not any_rank(layout.comm, changed) and not self.snapshot.is_stale():
            self._load_snapshot = new._load_snapshot
            return None

        marks = {t: t in changed for t in layout.cells}
        fine_cells = np.flatnonzero(layout.to_fine_cells(marks, 1, layout.fine_cells))
        new.problems, new.patches_solved = dict(self.problems), 0
        new.integrals, new._grounded = self.integrals.copy(), self._grounded.copy()
        # A change of elastic supports concerns the whole body: it may have come loose.
        supports_changed = any_rank(layout.comm, self._grounded[touched].any())
        new.assemble_cells(None if supports_changed else fine_cells)
        if not supports_changed and any_rank(layout.comm, (new._grounded != self._grounded).any()):
            new.assemble_cells()

        outdated = {t: True for t in layout.cells if new.problems[t] is not self.problems[t]}
        for index in self.graph.fetch(self.problems.keys() - layout.cells.keys(), outdated):
            outdated[index] = True
            del new.problems[index]
        hit = {patch.centre for patch in patches if not outdated.keys().isdisjoint(patch.cells)}
        new.solved = {name: value for name, value in self.solved.items() if name[0] not in hit}
        return new

    def forget_larger_than(self, patches: Sequence[PatchCells]) -> None:
        """Keep these patches, and the smaller ones by which an update would grow them again."""
        sizes = dict(patch.name for patch in patches)
        self.solved = {(t, n): value for (t, n), value in self.solved.items() if n <= sizes[t]}

    def _solve(
        self, patches: Sequence[PatchCells], solver: PatchSolver
    ) -> dict[int, PatchFunctions]:
        """The functions of the patches, by centre. Ranks with few help those with many."""
        comm, options = self.layout.comm, self.options
        work = Workload(comm, patches, self.cells, self.problems)
        with collective(comm), progress_bar(comm, len(work.patches)) as bar:

            def choose(patch: PatchCells, responses: Responses) -> Choice:
                bar.update()
                own = patch.own_companions(work.problems)
                return choose_functions(responses, own, options)

            results = solver(work.patches, work.cells, work.problems, choose)
            solved = {patch.centre: functions for patch, functions in results}
        work.hand_back(solved)
        return solved

    def _patch_solver(
        self, new: Sequence[PatchCells], patches: Sequence[PatchCells], layers: int
    ) -> PatchSolver:
        """Refuse the patches if they cannot fit in memory, and otherwise choose their solver."""
        counts = [self.problems[patch.centre].num_companions for patch in patches]
        model = CostModel.measure(self.layout, self.graph, layers, sum(counts), patches, new)
        model.require_memory(self.options.patch_solver)
        if model.choose_solver(self.options.patch_solver) == "submesh":
            return partial(solve_on_submeshes, V=self.layout.V)
        budget = self.options.cache_bytes
        return partial(solve_condensed, cache_bytes=model.cache_bytes if budget is None else budget)
