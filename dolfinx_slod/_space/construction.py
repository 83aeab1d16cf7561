"""Builds the functions of patches, and keeps what can be used again."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from weakref import WeakValueDictionary

from petsc4py import PETSc

import numpy as np

from dolfinx_slod._body.geometry import cell_points
from dolfinx_slod._errors import SLODError
from dolfinx_slod._method.cell import Cell
from dolfinx_slod._method.cell_problem import CellProblem
from dolfinx_slod._method.choice import ALL_DIGITS, Choice
from dolfinx_slod._method.method import choose_functions, require_function
from dolfinx_slod._method.patches import PatchCells, PatchFunctions, PatchSolver
from dolfinx_slod._method.responses import Responses
from dolfinx_slod._parallel.comm import any_rank, collective
from dolfinx_slod._parallel.progress import progress_bar, say
from dolfinx_slod._patches.condensation import solve_condensed
from dolfinx_slod._patches.half_solver import solve_on_half_mesh
from dolfinx_slod._patches.halo import CoarseGraph
from dolfinx_slod._patches.layout import Layout
from dolfinx_slod._patches.reach import first_layers
from dolfinx_slod._patches.region import Region
from dolfinx_slod._patches.repeats import patch_key
from dolfinx_slod._patches.submesh_solver import solve_on_submeshes
from dolfinx_slod._space.assembly import Assembly
from dolfinx_slod._space.balancing import Workload
from dolfinx_slod._space.basis import Basis
from dolfinx_slod._space.cost_model import CostModel
from dolfinx_slod._space.galerkin import galerkin_matrix

# A round of patches that takes more seconds than this is announced.
_LONG = 60
# The stiffness of faint springs as a share of the diagonal, without and with the repair. The
# repair magnifies round-off, so it needs stiffer springs, whose effect it also corrects.
_FAINT = {False: 1e-9, True: 1e-7}
# Patches of up to 125 cells in 3D, and else 9, leave tractions far above round-off.
_SMALL_PATCH_3D, _SMALL_PATCH = 125, 9
# The digits to which the tractions are resolved, in those small patches.
_FEW_DIGITS = 7
# A fine cell wider than this share of the box leaves room for fewer than three along that axis.
_WIDE_CELL = 0.49


class Construction:
    """The patches of an assembly that have been solved so far. All methods are collective.

    Args:
        assembly: The problems on the owned coarse cells.
        before: An earlier construction on the same cells, whose knowledge of them is kept.

    Attributes:
        graph: Which coarse cells touch, and who owns them.
        cells: The owned coarse cells, and those of other ranks that own patches reach.
        problems: The problem on each of those.
        solved: The functions of own patches, by centre and number of cells.
        patches_solved: How many of its patches this rank has had solved, repeats counted once.
    """

    graph: CoarseGraph
    cells: dict[int, Cell]
    _repeats: WeakValueDictionary[Hashable, PatchFunctions]
    _first_layers: dict[int, set[int]] | None

    def __init__(self, assembly: Assembly, before: "Construction | None" = None) -> None:
        self.assembly, self.problems, self.patches_solved = assembly, dict(assembly.problems), 0
        self.solved: dict[tuple[int, int], PatchFunctions] = {}
        if before:
            self.graph, self.cells = before.graph, before.cells
            self._repeats, self._first_layers = before._repeats, before._first_layers
        else:
            layout, self.cells = assembly.layout, dict(assembly.cells)
            self.graph = CoarseGraph(layout.comm, layout.cells)
            self._repeats, self._first_layers = WeakValueDictionary(), None

    def stiffness(self, basis: Basis, only: Set[int] | None = None) -> PETSc.Mat:
        """The Galerkin matrix of the form, or the terms of some cells in it."""
        return galerkin_matrix(basis, lambda t: self.problems[t].matrix, symmetric=True, only=only)

    def patches(self, layers: Mapping[int, float]) -> list[PatchCells]:
        """Grow the patches of the owned cells, and fetch their cells' data from other ranks."""
        if self.assembly.options.repairs and self._first_layers is None:
            self._first_layers = first_layers(self.assembly.layout, self.graph, self.cells)
        members = self.graph.grow(layers, self._first_layers, self.cells)
        needed = set().union(*members.values())
        self.cells.update(self.graph.fetch(needed - self.cells.keys(), self.cells))
        fetched = self.graph.fetch(needed - self.problems.keys(), self.problems)
        self.problems.update({t: self.assembly.catalogue.intern(p) for t, p in fetched.items()})
        ordered = sorted(needed, key=lambda t: self.cells[t].key)
        position = {t: k for k, t in enumerate(ordered)}.__getitem__
        return [PatchCells(t, tuple(sorted(members.pop(t), key=position))) for t in layers]

    def functions(
        self, patches: Sequence[PatchCells], layers: float, advice: str, share: bool = True
    ) -> tuple[list[PatchFunctions], CostModel]:
        """The functions of each patch, of at most this many layers; and the model of the cost.

        Only new patches are solved. If that will take long, a note with ``advice`` is printed.
        With ``share``, equal patches are solved once, unless the method asks where they lie.
        """
        uses = Counter(self.problems.values())
        equal: dict[Hashable, list[PatchCells]] = {}
        for patch in patches:
            problem = self.problems[patch.centre]
            if problem.num_companions == 0:
                self.solved[patch.name] = PatchFunctions.none()
            elif patch.name not in self.solved:
                repeats = share and uses[problem] > 1
                key = patch_key(patch, self.cells, self.problems) if repeats else patch
                if (known := self._repeats.get(key)) is not None:
                    self.solved[patch.name] = known
                else:
                    equal.setdefault(key, []).append(patch)

        new = [group[0] for group in equal.values()]
        count = sum(self.problems[patch.centre].num_companions for patch in patches)
        model = CostModel.measure(
            self.assembly.layout, self.graph, self.assembly.options, layers, count, patches, new
        )
        solved = self._solve(new, self._patch_solver(model, advice))
        for key, group in equal.items():
            functions = self.solved[group[0].name] = solved[group[0].centre]
            if key is not group[0] and functions.choice.shareable:
                self.solved.update({twin.name: functions for twin in group})
                self._repeats[key] = functions
        self.patches_solved += len(new)
        if any_rank(self.assembly.layout.comm, any(p.name not in self.solved for p in patches)):
            return self.functions(patches, layers, advice, share=False)
        return [self.solved[patch.name] for patch in patches], model

    def after_changes(self, patches: Sequence[PatchCells]) -> "Construction | None":
        """A copy for the present coefficients, less the outdated patches; None if none changed.

        ``patches`` are the largest that have been solved. If this raises, ``self`` is unchanged.
        """
        if (assembly := self.assembly.updated()) is None:
            return None
        require_function((options := assembly.options).method)
        new, own = Construction(assembly, self), assembly.problems
        if options.repairs != options.method.repair:
            # An enriched space of format 1 has other companions and patches, so it starts afresh.
            return new.afresh(repair=True)
        outdated = {t: True for t in own if own[t] is not self.problems[t]}
        outdated |= self.graph.fetch(self.problems.keys() - own.keys(), outdated)
        new.problems |= {t: p for t, p in self.problems.items() if t not in outdated}
        hit = {patch.centre for patch in patches if not outdated.keys().isdisjoint(patch.cells)}
        new.solved = {name: value for name, value in self.solved.items() if name[0] not in hit}
        return new

    def afresh(self, **changes: bool) -> "Construction":
        """A construction of the same problem with other options, and no patch solved yet."""
        old = self.assembly
        options = replace(old.options, **changes)  # type: ignore[arg-type]
        return Construction(Assembly.of(old.form, old.layout, old.bcs, old.loads, options))

    def forget_larger_than(self, patches: Sequence[PatchCells]) -> None:
        """Forget patches larger than these. Smaller ones stay, as an update grows from them."""
        sizes = dict(patch.name for patch in patches)
        self.solved = {(t, n): value for (t, n), value in self.solved.items() if n <= sizes[t]}

    def _solve(
        self, patches: Sequence[PatchCells], solver: PatchSolver
    ) -> dict[int, PatchFunctions]:
        """The functions of the patches, by centre. Ranks with few help those with many."""
        layout, options, system = (
            self.assembly.layout,
            self.assembly.options,
            self.assembly.fine.system,
        )
        comm = layout.comm
        few = _SMALL_PATCH_3D if layout.dim == 3 else _SMALL_PATCH
        whole = any(len(patch.cells) == layout.coarse.num_cells for patch in patches)
        singular = system.nearly_free or (system.null and any_rank(comm, whole))
        work = Workload(comm, patches, self.cells, self.problems)
        with collective(comm), progress_bar(comm, len(work.patches)) as bar:

            def choose(patch: PatchCells, responses: Responses) -> Choice:
                bar.update()
                own = patch.own_companions(work.problems)
                digits = _FEW_DIGITS if len(patch.cells) <= few else ALL_DIGITS
                place = patch.place(work.cells, work.problems)
                return choose_functions(
                    responses, own, options.method, options.delta, digits, place
                )

            region = Region(work.cells, work.patches)
            problems: Mapping[int, CellProblem] = work.problems
            if singular:
                problems = _stiffened(problems, _FAINT[options.repairs])
            solved = {
                patch.centre: PatchFunctions(region.compact(patch, values), choice)
                for patch, choice, values in solver(work.patches, work.cells, problems, choose)
            }
        work.hand_back(solved)
        return solved

    def _patch_solver(self, model: CostModel, advice: str) -> PatchSolver:
        """Refuse the patches if they cannot fit in memory, and otherwise choose their solver."""
        options, layout = self.assembly.options, self.assembly.layout
        model.require_memory(options.patch_solver)
        solver = model.choose_solver(options.patch_solver)
        if layout.periodic and solver == "submesh" and _is_thin(layout):
            if options.patch_solver == "submesh":
                raise SLODError(
                    "A submesh cannot wrap around fewer than three fine cells. Refine the mesh "
                    'along the periodic axes, or use patch_solver="auto".'
                )
            solver = "condensed"
        if advice and (seconds := model.seconds(solver)) > _LONG:
            wait = f"{model.layers:g} layers will take about {seconds / 60:.0f} min"
            say(layout.comm, f"patches of {wait}. {advice}")
        if solver == "submesh":
            return partial(solve_on_submeshes, V=layout.V)
        return partial(
            solve_on_half_mesh if solver == "half_mesh" else solve_condensed,
            cache_bytes=model.cache_bytes if options.cache_bytes is None else options.cache_bytes,
        )


def _is_thin(layout: Layout) -> bool:
    axes = ["xyz".index(name) for name in layout.periodic.axes]
    widths = np.ptp(cell_points(layout.V.mesh), axis=0) / layout.box.size
    return any_rank(layout.comm, (widths[:, axes] > _WIDE_CELL).any())


def _stiffened(problems: Mapping[int, CellProblem], share: float) -> dict[int, CellProblem]:
    """The problems with faint springs, without which a patch of a whole free body is singular."""
    copies = {
        p: replace(p, matrix=p.matrix.with_larger_diagonal(share)) for p in set(problems.values())
    }
    return {index: copies[problem] for index, problem in problems.items()}
